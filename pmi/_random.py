"""The single entry of randomness: any `rng` argument becomes a seed that can be recorded."""

import numpy as np

from pmi._errors import PmiError
from pmi._typing import Seed


def resolve_seed(rng: Seed) -> int:
    """An integer that reproduces the run when it is passed as `rng`."""
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        # Below 2**53, so that the seed survives any JSON reader.
        return int(np.random.default_rng(rng).integers(2**53))
    raise PmiError(f"rng must be a whole number from 0 up, or a NumPy Generator, not {rng!r}.")
