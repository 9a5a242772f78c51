"""What the sampler and the diagnostics need from an imputation model."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from pmi._typing import Array

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

type Point = dict[str, Array]
"""Values of the PyMC model's own free variables."""

type Draw = Mapping[str, Array]
"""One draw of the reported posterior, in the table's units."""


class TableModel(Protocol):
    """An imputer bound to one incomplete table."""

    description: str
    """A sentence for the user: what is modelled, and how."""

    advice: str
    """What to try when the chains do not converge."""

    terms: tuple[tuple[Hashable, ...], ...]
    """The terms that the model conditions on, each as the columns whose product it is."""

    def build(self) -> "pm.Model":
        """A model whose logp is the observed-data posterior."""

    def step(self, model: "pm.Model") -> Any:
        """A PyMC step method for all of `model`'s variables, or None for NUTS."""

    def start(self, rng: np.random.Generator) -> Point:
        """A dispersed starting point."""

    def report(self, points: Mapping[str, Array]) -> "xr.Dataset":
        """Points over (chain, draw) as the posterior that is checked, stored and drawn from."""

    def review(self, posterior: "xr.Dataset") -> None:
        """Warn of anything that the sampled posterior shows to be wrong with the model."""

    def draw_missing(self, draw: Draw, rng: np.random.Generator) -> dict[Hashable, Array]:
        """By column, a value for each missing cell in row order."""

    def replicate(self, draw: Draw, rng: np.random.Generator) -> pd.DataFrame:
        """A table in which every modelled cell, observed or not, is drawn anew."""

    def log_likelihood(self, draw: Draw) -> Array:
        """Each row's observed-data log-likelihood."""


@runtime_checkable
class Imputer(Protocol):
    def _bind(self, table: pd.DataFrame) -> TableModel:
        """Check that the table suits the model, and prepare it."""

    def _specification(self) -> dict[str, Any]:
        """The model's name and options, as JSON."""
