"""A PyMC step method that runs an imputer's own Gibbs sweep."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep, StepMethodState

from pmi.imputers._protocol import Point


class SweepStep(BlockedStep):
    """`sweep(point, rng)` returns new values of `vars`, and keeps no state between calls."""

    name = "gibbs"
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        sweep: Callable[[Point, np.random.Generator], Point],
        **_from_pymc: Any,
    ) -> None:
        self.vars = list(vars)
        self.var_names = [variable.name for variable in vars]
        self.rng = np.random.default_rng(0)  # pm.sample hands each chain its own.
        self._sweep = sweep

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        return {**point, **self._sweep(point, self.rng)}, [{}]
