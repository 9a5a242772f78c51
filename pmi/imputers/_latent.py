"""The latent normal imputer, for columns of mixed types."""

import copy
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, check_choice, counted, listing, warn
from pmi._typing import Array
from pmi.data._columns import check_columns
from pmi.imputers import _margin_choice
from pmi.imputers._latent_state import LatentNormal, lay_out, rows_by_depth
from pmi.imputers._margins import TRANSFORMS
from pmi.imputers._predictors import Coding, unseen_levels
from pmi.imputers._protocol import Draw, Imputer, Point
from pmi.imputers._roles import as_labels

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

_MOST_LATENTS = 200


@dataclass(frozen=True, kw_only=True)
class Latent(Imputer):
    """One latent normal model for continuous, binary, ordinal, nominal and count columns.

    The latents are jointly normal, with means linear in the complete columns. Each incomplete
    column is treated by its type, and the printed imputations say how.

    Parameters
    ----------
    copula
        The numeric columns whose shape is learned, so that a skewed one stays skewed and a
        positive one positive: a list, True for all, or False for none. The default is those that
        are never negative, but that a normal model would take below zero.
    transform
        By column, "log" or "logit": the scale on which it is normal.
    bounds
        By column, (low, high), with None for no bound. A value at a bound counts as censored
        there, and imputations beyond it take its value.

    Examples
    --------
    >>> import pmi
    >>> model = pmi.imputers.Latent(transform={"chl": "log"}, bounds={"bmi": (15, None)})
    >>> imp = pmi.impute(pmi.datasets.load("nhanes2"), model=model, m=5, rng=1)
    >>> sorted(set(imp[0].hyp))
    ['no', 'yes']
    """

    copula: bool | Sequence[Hashable] | None = None
    transform: Mapping[Hashable, str] = field(default_factory=dict)
    bounds: Mapping[Hashable, tuple[float | None, float | None]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for option in ("transform", "bounds"):
            if not isinstance(getattr(self, option), Mapping):
                raise PmiError(f"{option} must be a dict by column name. See help(Latent).")
        for name in self.transform.values():
            check_choice("transform", name, TRANSFORMS)
        if not isinstance(self.copula, bool | None):
            object.__setattr__(self, "copula", tuple(as_labels(self.copula)))
        object.__setattr__(self, "transform", dict(self.transform))
        object.__setattr__(self, "bounds", {n: _read_bounds(n, b) for n, b in self.bounds.items()})

    def _bind(self, table: pd.DataFrame) -> "_LatentModel":
        return _LatentModel(table, self)

    def _specification(self) -> dict[str, Any]:
        # As pairs, because a JSON object's keys could not hold a column labelled by a number.
        pairs = {name: list(getattr(self, name).items()) for name in ("transform", "bounds")}
        return {"name": "Latent", "copula": self.copula, **pairs}


def _read_bounds(name: Hashable, pair: Any) -> tuple[float, float]:
    if isinstance(pair, tuple | list) and len(pair) == 2:
        low, high = (
            -math.inf if pair[0] is None else pair[0],
            math.inf if pair[1] is None else pair[1],
        )
        if all(isinstance(side, numbers.Real) for side in (low, high)) and low < high:
            return float(low), float(high)
    raise PmiError(f"The bounds of {name!r} must be (low, high), such as (0, None), not {pair!r}.")


class _LatentModel:
    advice = (
        "Rare levels, and categories that other columns predict almost perfectly, slow the chains: "
        "merge such levels, or exclude the column."
    )
    hidden: tuple[str, ...] = ("latent",)

    def __init__(self, table: pd.DataFrame, options: Latent) -> None:
        self.terms: tuple[tuple[Hashable, ...], ...] = tuple((name,) for name in table)
        holes = table.isna().sum()
        # The most incomplete columns come last, where their missing cells integrate out.
        names = list(holes[holes > 0].sort_values(kind="stable").index)
        listed = () if isinstance(options.copula, bool | None) else options.copula
        for option, given in {
            "copula": listed,
            "transform": options.transform,
            "bounds": options.bounds,
        }.items():
            check_columns(given, table.columns, option)
            if complete := [name for name in given if name not in names]:
                raise PmiError(
                    f"{option} names {listing(complete)}, which has no missing cell and so enters "
                    "as it is. Remove it; to predict from its log, put the log in the table."
                )
        self._margins = {name: self._margin(table[name], options) for name in names}
        latents = [latent for margin in self._margins.values() for latent in margin.names]
        if len(latents) > _MOST_LATENTS:
            raise PmiError(
                f"The incomplete columns need {counted(len(latents), 'latent variable')}, above "
                f"the limit of {_MOST_LATENTS}. Merge rare levels, or exclude some columns."
            )
        given = table.drop(columns=names)
        self._latents, self._coding = latents, Coding(given)
        spreads = np.where(self._coding.is_level, 1.0, self._coding.matrix(given).std(axis=0))
        self._spreads = np.where(spreads > 0, spreads, 1.0)
        self._state = LatentNormal(lay_out(self._read(table), [*self._margins.values()]))
        for name in names:
            for other, levels in unseen_levels(given, table[name].notna().to_numpy()):
                warn(
                    f"{name!r} is never observed where {other!r} is {listing(levels)}, so its "
                    "imputations there come from a wide prior. Merge that level with another."
                )
        kinds = ", ".join(f"{n!r} ({self._margins[n].description})" for n in table if n in names)
        self.description = f"Latent normal model for {kinds}"
        self.description += f"; linear in {listing(given, 12)}." if given.shape[1] else "."

    def _read(self, table: pd.DataFrame) -> dict[str, Array]:
        edges = [margin.edges(table[name]) for name, margin in self._margins.items()]
        self._table, self._log_jacobian = table, sum(e.log_jacobian for e in edges)
        low, high = np.hstack([e.low for e in edges]), np.hstack([e.high for e in edges])
        rows, self._order = rows_by_depth(self._coding.matrix(table) / self._spreads, low, high)
        return rows

    def for_rows(self, table: pd.DataFrame) -> "_LatentModel":
        other = copy.copy(self)
        other._state = LatentNormal(self._state.layout._replace(**other._read(table)))
        return other

    @staticmethod
    def _margin(column: pd.Series, options: Latent) -> Any:
        name, copula = column.name, options.copula
        if copula is True:
            copula = column.dtype.kind in "iuf" and column.nunique() > 2
        elif copula:
            copula = name in copula
        bounds: Any = options.bounds.get(name)
        wanted = None if copula is None else bool(copula)
        return _margin_choice.choose(column, options.transform.get(name), bounds, wanted)

    def build(self) -> "pm.Model":
        from pmi.imputers._latent_pymc import build_model

        return build_model(self._state)

    def step(self, model: "pm.Model") -> Any:
        from pmi.imputers._steps import SweepStep

        return SweepStep(model.value_vars, sweep=self._state.sweep, model=model)

    def start(self, rng: np.random.Generator) -> Point:
        return self._state.start(rng)

    def report(self, points: Mapping[str, Array]) -> "xr.Dataset":
        import xarray as xr

        state, latents = self._state, self._latents
        terms = [*self._coding.names, *latents]
        labels = {
            "coef": (
                "link",
                [f"{latents[j]} ~ {terms[a]}" for j, a in np.argwhere(state.layout.parents)],
            ),
            "variance": ("response", [latents[j] for j in np.flatnonzero(state.free_variances)]),
            "bend": ("knot", [f"{latents[j]} {k + 1}" for j, k in np.argwhere(state.free_bends)]),
        }
        variables = {name: (("chain", "draw", labels[name][0]), v) for name, v in points.items()}
        return xr.Dataset(variables, dict(labels[name] for name in points))

    def review(self, posterior: "xr.Dataset") -> None:
        """The priors are proper, so there is nothing for them to hide."""

    def _columns(self, working: Array) -> dict[Hashable, Array]:
        working = working[np.argsort(self._order)]
        ends = np.cumsum([len(margin.names) for margin in self._margins.values()])
        parts = zip(self._margins.items(), np.split(working, ends[:-1], axis=1), strict=True)
        return {name: margin.values(part) for (name, margin), part in parts}

    def draw_missing(self, draw: Draw, rng: np.random.Generator) -> dict[Hashable, Array]:
        columns = self._columns(self._state.draw_given_data(self._state.unpack(draw), rng))
        return {name: values[self._table[name].isna()] for name, values in columns.items()}

    def replicate(self, draw: Draw, rng: np.random.Generator) -> pd.DataFrame:
        table = self._table.copy()
        for name, values in self._columns(
            self._state.draw_anew(self._state.unpack(draw), rng)
        ).items():
            table[name] = pd.array(values, dtype=table[name].dtype)
        return table

    def log_likelihood(self, draw: Draw) -> Array:
        density = self._state.log_density(self._state.unpack(draw))[np.argsort(self._order)]
        return density + self._log_jacobian
