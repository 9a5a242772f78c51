"""Type aliases shared by every layer."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type PathLike = str | os.PathLike[str]
type Seed = int | np.random.Generator | np.random.SeedSequence | None
