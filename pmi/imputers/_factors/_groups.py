"""A joint model of its own for each group of rows."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.data._columns import level_codes
from pmi.imputers._factors._factor import Chances, Columns, Evaluate, Factor, Watched
from pmi.imputers._logic._relations import blanks
from pmi.imputers._plan._formula_terms import as_array
from pmi.imputers._plan._margins import as_objects
from pmi.imputers._plan._plan import GroupsPlan, Plan
from pmi.imputers._plan._predictors import Given
from pmi.imputers._protocol import Draw, Point

if TYPE_CHECKING:
    import xarray as xr

    from pmi.imputers._joint_model import JointModel

type PerGroup = list[Any]


class Groups(Factor[PerGroup, PerGroup]):
    """A group's variables have the prefix group1_, group2_ and so on, in the levels' order."""

    def __init__(
        self,
        plan: GroupsPlan,
        table: pd.DataFrame,
        bind: Callable[[Plan, pd.DataFrame], "JointModel"],
    ) -> None:
        self._table, self.columns = table, tuple(table)
        if table[plan.column].hasnans:
            raise PmiError(f"{plan.column!r} chooses a row's model. Give every row its value.")
        codes = level_codes(table[plan.column], as_objects(plan.levels))
        self.models: list[JointModel] = []
        self.rows: list[Array] = []
        self._prefixes: list[str] = []
        self.watched = []
        for k in np.unique(codes):
            place = f"here {plan.column!r} is {listing([plan.levels[k]])}"
            rows = np.flatnonzero(codes == k)
            try:
                model = bind(plan.plans[k], table.iloc[rows])
            except PmiError as error:
                raise PmiError(f"W{place}: {error}") from error
            self.models.append(model)
            self.rows.append(rows)
            self._prefixes.append(f"group{k + 1}_")
            self.watched += [
                Watched([f"{name} w{place}" for name in one.names], one.sources, one.rows)
                for one in model.watched
            ]
        pairs = list(zip(self._prefixes, self.models, strict=True))
        self.dims = {
            prefix + name: tuple(prefix + dim for dim in dims)
            for prefix, model in pairs
            for name, dims in model.dims.items()
        }
        self.coords = {prefix + dim: v for prefix, m in pairs for dim, v in m.coords.items()}
        self.has_latents = any(model.has_latents for model in self.models)
        self.settling_sweeps = max(model.settling_sweeps for model in self.models)
        self.work = sum(model.work for model in self.models)

    def _draws(self, draw: Draw) -> list[tuple["JointModel", Draw]]:
        return [
            (model, {name: draw[prefix + name] for name in model.dims})
            for prefix, model in zip(self._prefixes, self.models, strict=True)
        ]

    def stays_missing(self) -> dict[Hashable, Array]:
        masks: dict[Hashable, Array] = {}
        for rows, model in zip(self.rows, self.models, strict=True):
            for name, mask in model.stays_missing().items():
                masks.setdefault(name, np.zeros(len(self._table), bool))[rows] = mask
        return masks

    def _by_row(self, parts: Sequence[Array]) -> Array:
        whole = np.empty(len(self._table))
        for rows, part in zip(self.rows, parts, strict=True):
            whole[rows] = part
        return whole

    def start(self, given: Given, rng: np.random.Generator) -> PerGroup:
        return [model.start(rng) for model in self.models]

    def state_at(self, draw: Draw, given: Given, near: PerGroup | None) -> PerGroup:
        # The generator only completes the cells that a later factor starts from.
        rng = np.random.default_rng(0)
        pairs = zip(self._draws(draw), near or [None] * len(self.models), strict=True)
        return [model.state_at(own, start, rng) for (model, own), start in pairs]

    def update(self, state: PerGroup, rng: np.random.Generator, *, parameters: bool) -> PerGroup:
        for model, states in zip(self.models, state, strict=True):
            model.sweep(states, rng, parameters=parameters)
        return state

    def parameters(self, state: PerGroup) -> Point:
        return {
            prefix + name: values
            for prefix, model, states in zip(self._prefixes, self.models, state, strict=True)
            for name, values in model.parameters(states).items()
        }

    def complete(self, state: PerGroup, rng: np.random.Generator) -> PerGroup:
        return [m.complete(states, rng) for m, states in zip(self.models, state, strict=True)]

    def completed(self, state: PerGroup, rng: np.random.Generator) -> list[Array]:
        pairs = zip(self.models, state, strict=True)
        return [matrix for model, states in pairs for matrix in model.completed(states, rng)]

    def cells(self, completion: PerGroup) -> Columns:
        parts = [model.cells(own) for model, own in zip(self.models, completion, strict=True)]
        cells = {}
        for name in dict.fromkeys(name for part in parts for name in part):
            column = self._table[name]
            missing = column.isna().to_numpy()
            whole = blanks(len(column), as_array(column[:0]).dtype.kind == "f")
            for rows, part in zip(self.rows, parts, strict=True):
                if name in part:
                    whole[rows[missing[rows]]] = part[name]
            cells[name] = whole[missing]
        return cells

    def chances(
        self, column: Hashable, draw: Draw, given: Given, completion: PerGroup
    ) -> Chances | None:
        """A group with no model of the column has no missing cell of it either."""
        parts = zip(self.rows, self._draws(draw), completion, strict=True)
        found = [(rows, model.chances(column, own, done)) for rows, (model, own), done in parts]
        levels = list(dict.fromkeys(level for _, one in found if one for level in one.levels))
        probabilities = np.zeros((len(self._table), len(levels)))
        for rows, one in found:
            probabilities[rows] = one.over(levels) if one else 0
        return Chances(levels, probabilities) if levels else None

    def simulate(self, draw: Draw, given: Given, rng: np.random.Generator) -> tuple[Any, Columns]:
        parts = [model.simulate_columns(own, rng) for model, own in self._draws(draw)]
        columns: dict[Hashable, Array] = {}
        for rows, (_, part) in zip(self.rows, parts, strict=True):
            for name, values in part.items():
                if name not in columns:
                    columns[name] = as_array(self._table[name]).copy()
                columns[name][rows] = values
        return [completions for completions, _ in parts], columns

    def log_likelihood(self, draw: Draw, given: Given) -> Array:
        return self._by_row([model.log_likelihood(own) for model, own in self._draws(draw)])

    def density_of(self, completion: PerGroup, given: Given) -> Callable[[Draw], Array]:
        densities = [m.density_of(own) for m, own in zip(self.models, completion, strict=True)]
        return lambda draw: self._by_row(
            [density(own) for density, (_, own) in zip(densities, self._draws(draw), strict=True)]
        )

    def review(self, posterior: "xr.Dataset") -> None:
        for prefix, model in zip(self._prefixes, self.models, strict=True):
            names: Mapping[Hashable, str] = {prefix + n: n for n in (*model.dims, *model.coords)}
            own = posterior[[prefix + name for name in model.dims]]
            model.review(
                own.rename({old: new for old, new in names.items() if old in own.variables})
            )

    def add_to_model(self, evaluate: Evaluate) -> None:
        raise NotImplementedError("No imputer's `build` makes groups.")
