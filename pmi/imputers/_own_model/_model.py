"""A user's model bound to its table: what the imputations and the diagnostics draw from."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pmi._errors import PmiError, listing, warn
from pmi._typing import Array
from pmi.data._columns import is_numeric
from pmi.data._provenance import Declared
from pmi.imputers._own_model._declaration import Declaration
from pmi.imputers._own_model._sources import OBSERVED, UNOBSERVED, Source
from pmi.imputers._own_model._storing import storable
from pmi.imputers._protocol import Draw, Unavailable
from pmi.imputers._sampler import _convergence

if TYPE_CHECKING:
    from pmi.imputers._own_model._graph import Graph

type Reader = Callable[[Draw, np.random.Generator], Sequence[Array]]
"""The value of each source's variable, in one draw."""

# A shorter vector is taken for parameters, even if there are just as many missing cells.
_FEWEST_CELLS = 20
_DRAWS_REVIEWED = 200


class OwnModel:
    """`graph` is the PyMC model, or else the reason that there is none."""

    advice = (
        "Scale the predictors, tighten vague priors or reparametrise the model; for divergences, "
        "raise target_accept."
    )

    def __init__(
        self,
        table: pd.DataFrame,
        declared: Declaration,
        sources: Sequence[Source],
        graph: "Graph | str",
        read: Reader,
        title: str,
    ) -> None:
        self._table, self._sources, self._graph, self._read = table.copy(), sources, graph, read
        self.terms, self.cluster = declared.terms, declared.cluster
        own = [(name,) for source in sources for name in source.table]
        terms = None if declared.terms is None else [*declared.terms, *own]
        self.declared = Declared(terms, declared.logged, cluster=declared.cluster)
        variables = {tuple(source.table): source.name for source in sources}
        self.record = dataclasses.replace(declared, variables=variables).record()
        pairs = [f"{listing(s.table)} from its variable {s.name!r}" for s in sources]
        self.description = f"{title}: {'; '.join(pairs)}."
        missing = [int(source.missing.sum()) for source in sources]
        counts = [*missing, *(s.missing.size - k for s, k in zip(sources, missing, strict=True))]
        self._lengths = {len(table), *(count for count in counts if count >= _FEWEST_CELLS)}

    def is_by_cell(self, name: Hashable, shape: tuple[int, ...]) -> bool:
        """Whether a variable grows with the table, and so is no parameter."""
        return (
            str(name).endswith((OBSERVED, UNOBSERVED))
            or any(name == source.name for source in self._sources)
            or not self._lengths.isdisjoint(shape)
        )

    def verify(self, values: Sequence[Array], data: Mapping[str, Array]) -> None:
        """Check one draw of the sources' variables against the table and the model's `data`."""
        for source, value in zip(self._sources, values, strict=True):
            source.cells(value)
            if not source.is_whole(value.shape):
                source.check_part(data)

    def parameters(self, posterior: xr.Dataset) -> xr.Dataset:
        """The part of the posterior that is stored."""
        names = [name for name, v in posterior.items() if not self.is_by_cell(name, v.shape[2:])]
        return storable(posterior[names])

    def check(self, posterior: xr.Dataset, stats: xr.Dataset) -> _convergence.Checks:
        """The checks of every parameter, and of the mean of each variable that goes by cell.

        The worst of thousands of cells would fail by chance. What is the same in every draw of
        every chain, as the diagonal of a correlation matrix is, has nothing to check.
        """
        labels, columns = [], []
        for name, variable in posterior.items():
            values = variable.to_numpy().reshape(*variable.shape[:2], -1).astype(float)
            moving = ~(np.ptp(values, axis=(0, 1)) <= 1e-14 * np.abs(values).max(axis=(0, 1)))
            if not self.is_by_cell(name, variable.shape[2:]):
                labels += [_convergence.label([variable], int(i)) for i in np.flatnonzero(moving)]
                columns.append(values[..., moving])
            elif moving.any():
                mean = values[..., moving].mean(axis=2, keepdims=True)
                # Centred cells have a constant mean, and are represented by the first of them.
                steady = np.ptp(mean) <= 1e-9 * np.ptp(values[..., moving.argmax()])
                labels.append(f"the cells of {name}")
                columns.append(values[..., [moving.argmax()]] if steady else mean)
        if not labels:
            labels, columns = ["every variable"], [np.zeros((*_chains_and_draws(posterior), 1))]
        watched = np.moveaxis(np.concatenate(columns, axis=2), 2, 0)
        return _convergence.check_draws(watched, labels.__getitem__, stats)

    def review(self, posterior: xr.Dataset) -> None:
        """Refuse cells that were filled with constants, and so would carry no uncertainty."""
        arrays = {str(name): values.to_numpy() for name, values in posterior.items()}
        shape, rng = _chains_and_draws(posterior), np.random.default_rng(0)
        first: dict[Hashable, Array] = {}
        fixed: dict[Hashable, Array] = {}
        for position in rng.permutation(math.prod(shape))[:_DRAWS_REVIEWED]:
            at = np.unravel_index(position, shape)
            cells = self.draw_missing({name: values[at] for name, values in arrays.items()}, rng)
            first = first or cells
            fixed = {n: fixed.get(n, True) & (values == first[n]) for n, values in cells.items()}
            if not any(_suspect(first[name], same) for name, same in fixed.items()):
                return
        for name in (name for name, same in fixed.items() if _suspect(first[name], same)):
            message = (
                f"{fixed[name].sum():,} of the {len(fixed[name]):,} missing cells of {name!r} "
                "are the same in every draw, so their imputations carry no uncertainty. If they "
                "were filled in before the model saw them, pass them as NaN."
            )
            if fixed[name].all() and is_numeric(self._table[name]) and self._is_filled(name):
                raise PmiError(message)
            warn(message)

    def _is_filled(self, name: Hashable) -> bool:
        """A measurement is never certain, but a rare count can be 0 in every draw."""
        return not _are_whole(self._table[name].dropna().to_numpy(dtype=float))

    def draw_missing(self, draw: Draw, rng: np.random.Generator) -> dict[Hashable, Array]:
        cells: dict[Hashable, Array] = {}
        for source, values in zip(self._sources, self._read(draw, rng), strict=True):
            cells |= source.cells(np.asarray(values))
        return cells

    def replicate(self, draw: Draw, rng: np.random.Generator) -> pd.DataFrame:
        return self._replicator(draw, rng)

    def log_likelihood(self, draw: Draw) -> Array:
        return self._likelihood(draw)

    def _known_graph(self) -> "Graph":
        if isinstance(self._graph, str):
            raise Unavailable(self._graph)
        if potentials := [potential.name for potential in self._graph.model.potentials]:
            raise Unavailable(
                f"The model has the Potential {listing(potentials)}, which belongs to no row and "
                "cannot be drawn from."
            )
        return self._graph

    @cached_property
    def _replicator(self) -> Callable[[Draw, np.random.Generator], pd.DataFrame]:
        graph = self._known_graph()
        from pmi.imputers._own_model._replicating import Replicator

        return Replicator(graph, self._table, self._sources)

    @cached_property
    def _likelihood(self) -> Callable[[Draw], Array]:
        graph = self._known_graph()
        if self.cluster is not None:
            raise Unavailable(f"The rows are not independent within {self.cluster!r}.")
        from pmi.imputers._own_model._likelihood import RowLikelihood

        return RowLikelihood(graph, self._table, self._sources, self.is_by_cell)


def _chains_and_draws(posterior: xr.Dataset) -> tuple[int, int]:
    return posterior.sizes["chain"], posterior.sizes["draw"]


def _are_whole(values: Array) -> bool:
    return values.dtype == object or bool((values == np.rint(values)).all())


def _suspect(values: Array, fixed: Array) -> bool:
    """Some discrete cells may well never change; a continuous one always should."""
    return bool(fixed.all()) or not _are_whole(values[fixed])


@dataclass(frozen=True)
class Live:
    """The model and its whole posterior, which exist only in the process that made them."""

    model: OwnModel
    posterior: xr.Dataset

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def __deepcopy__(self, memo: object) -> Self:
        return self
