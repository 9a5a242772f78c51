"""What the imputations and the diagnostics need from a fitted model."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._provenance import Declared

if TYPE_CHECKING:
    import xarray as xr

type Point = dict[str, Array]
"""Values of a model's parameters."""

type Draw = Mapping[str, Array]
"""One draw of the stored posterior."""


class Unavailable(Exception):
    """A model cannot replicate its data, or has no likelihood by row. The text says why."""


class FittedModel(Protocol):
    """What can be had from a posterior draw, of a built-in model or of a user's own."""

    description: str
    """A sentence for the user: what is modelled, and how."""

    declared: Declared

    def review(self, posterior: "xr.Dataset") -> None:
        """Warn of anything that the sampled posterior shows to be wrong with the model."""

    def draw_missing(self, draw: Draw, rng: np.random.Generator) -> dict[Hashable, Array]:
        """Draw, by column, a value for each missing cell in row order."""

    def replicate(self, draw: Draw, rng: np.random.Generator) -> pd.DataFrame:
        """Draw a table in which every modelled cell, observed or not, is new."""

    def log_likelihood(self, draw: Draw) -> Array:
        """Return each row's observed-data log-likelihood."""
