"""Build and sample the model that a `Custom` imputer describes."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmi._errors import PmiError
from pmi._parallel import Workers
from pmi._typing import Array
from pmi.imputers._own_model._custom import Custom
from pmi.imputers._own_model._density import Density, leaves
from pmi.imputers._own_model._graph import Graph
from pmi.imputers._own_model._model import OwnModel
from pmi.imputers._own_model._samplers import Chain
from pmi.imputers._own_model._sources import check_codes, find_sources
from pmi.imputers._own_model._user_code import blaming_the_model
from pmi.imputers._sampler._convergence import Checks, thinned
from pmi.imputers._sampler._stopping import BURN_IN, Runner, Sampled, sample


def fit(
    custom: Custom,
    table: pd.DataFrame,
    m: int,
    rng: np.random.Generator,
    *,
    chains: int,
    cores: int,
    max_sweeps: int,
    progress: bool | None,
) -> tuple[OwnModel, Sampled]:
    declared, built = custom._declare(table), custom.build(table)
    with blaming_the_model():
        graph = Graph(built)
        check_codes(table, [*(graph.data[name] for name in graph.observed), *graph.indices()])
        sources = find_sources(table, declared.variables, graph.unknowns)
        if not graph.free:
            raise PmiError("The model has no unknowns. Pass the incomplete columns as observed=.")
        names = [source.name for source in sources]
        drawn = leaves(graph, names)
        density = Density(graph, drawn)
        read = graph.evaluator([built[name] for name in names], drawn)
        name = custom._options()["function"]
        model = OwnModel(table, declared, sources, graph, read, f"The PyMC model of {name}()")

        # Mistakes are found before the time is spent on compiling and sampling.
        reals, integers = density.centre()
        centre = {n: v[0] for n, v in density.constrain(reals[None], integers[None]).items()}
        try:
            first = read(centre, np.random.default_rng(0))
        except ValueError as error:
            raise density.impossible() from error
        if not all(np.isfinite(values).all() for values in (*centre.values(), *first)):
            raise density.impossible()
        data = {str(i): values for i, values in enumerate(graph.constants())} | graph.data
        model.verify(first, data)
        cellwise = {name for name, v in centre.items() if model.is_by_cell(name, v.shape)}

        runner = _Runner(density, model, graph, cellwise, custom, chains, cores, rng)
        return model, sample(runner, lambda _: model.advice, m, chains, max_sweeps, progress)


class _Runner(Runner):
    def __init__(
        self,
        density: Density,
        model: OwnModel,
        graph: Graph,
        cellwise: set[str],
        custom: Custom,
        chains: int,
        cores: int,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._model, self._graph, self._cellwise = density, model, graph, cellwise
        self._target, self._target_accept = density.compile(), custom.target_accept
        self._chains, self._cores, self._rng = chains, cores, rng
        self.sampler = "nuts and Metropolis" if len(self._target.levels) else "nuts"

    def check(self, posterior: xr.Dataset, stats: xr.Dataset) -> Checks:
        return self._model.check(posterior, stats)

    def run_to(
        self, length: int, keep: int, advance: Callable[[int], None]
    ) -> tuple[xr.Dataset, xr.Dataset]:
        draws = round(length * (1 - BURN_IN))
        stride = math.ceil(draws / keep)
        chains = [
            Chain(
                self._target,
                self._density.start(self._target, self._cellwise, self._rng),
                self._density.centre()[1],
                tune=max(min(length, 500), length - draws),
                draws=draws,
                stride=stride,
                target_accept=self._target_accept,
                seed=int(self._rng.integers(2**62)),
            )
            for _ in range(self._chains)
        ]
        finished = {}
        workers = Workers(min(self._cores, len(chains)))
        for number, trace in workers.run(lambda k: chains[k].run(), range(len(chains))):
            finished[number] = trace
            advance(length)
        traces = [finished[number] for number in range(len(chains))]
        joined = {name: np.concatenate([trace[name] for trace in traces]) for name in traces[0]}
        points = self._density.constrain(joined.pop("reals"), joined.pop("integers"))
        points |= self._deterministics(points)
        stats = {name: (("chain", "draw"), self._by_chain(v)) for name, v in joined.items()}
        points = {name: self._by_chain(values) for name, values in points.items()}
        return self._labelled(points), thinned(xr.Dataset(stats), stride)

    def _by_chain(self, values: Array) -> Array:
        return values.reshape(self._chains, len(values) // self._chains, *values.shape[1:])

    def _deterministics(self, points: Mapping[str, Array]) -> dict[str, Array]:
        """The model's functions of its parameters, such as a correlation."""
        graph, parameters = self._graph, set(points) - self._cellwise
        wanted = [v for v in graph.model.deterministics if graph.sources([v]) <= parameters]
        if not wanted:
            return {}
        draws = [dict(zip(points, row, strict=True)) for row in zip(*points.values(), strict=True)]
        first = zip(wanted, graph.evaluator(wanted)(draws[0]), strict=True)
        if not (small := [v for v, one in first if not self._model.is_by_cell(v.name, one.shape)]):
            return {}
        columns = zip(*map(graph.evaluator(small), draws), strict=True)
        return {v.name: np.array(values) for v, values in zip(small, columns, strict=True)}

    def _labelled(self, points: Mapping[str, Array]) -> xr.Dataset:
        model, variables = self._graph.model, {}
        coordinates: dict[str, list[Any]] = {}
        for name, values in points.items():
            given = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 2)
            dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(given)]
            variables[name] = (("chain", "draw", *dims), values)
            coordinates |= {d: list(model.coords[d]) for d in dims if model.coords.get(d)}
        labels = {d: pd.Index(v, tupleize_cols=False).to_numpy() for d, v in coordinates.items()}
        return xr.Dataset(variables, labels)
