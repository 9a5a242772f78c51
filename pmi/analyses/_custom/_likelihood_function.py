"""Calls to a user's log-likelihood: each on a fresh table, with its answer checked."""

import collections
import math
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.analyses._custom._likelihood_search import Space
from pmi.analyses._protocol import Stack
from pmi.data._contents import Contents

type UserFunction = Callable[[dict[str, float], pd.DataFrame], ArrayLike]

_CACHED_CELLS = 50_000_000


class Caller:
    """Points are the named values of the free parameters."""

    def __init__(
        self,
        function: UserFunction,
        label: str,
        space: Space,
        fixed: Mapping[str, float],
        contents: Contents,
    ) -> None:
        self._function, self._label, self._space = function, label, space
        self._fixed, self._contents = fixed, contents
        self._frames: dict[int, pd.DataFrame] = {}

    def average(self, point: Array, stack: Stack) -> float:
        """(2.1) in Chan and Meng (2022), or -inf outside the parameter space."""
        if not self._space.contains(point):
            return -math.inf
        total = 0.0
        with np.errstate(all="ignore"):
            for i, count in collections.Counter(stack).items():
                total += count * float(self._checked(self._call(point, i), i).sum())
                if not math.isfinite(total):
                    return -math.inf
        return total / len(stack)

    def terms(self, point: Array, imputation: int) -> Array:
        with np.errstate(all="ignore"):
            answer = self._call(point, imputation)
        terms = self._checked(answer, imputation)
        index = self._contents.table.index
        if terms.ndim == 0 or (isinstance(answer, pd.Series) and not answer.index.equals(index)):
            raise PmiError(
                f"Row scores need a term for each row, in the table's order, which {self._label} "
                "does not return. If the rows are independent, return their terms unsummed."
            )
        return terms

    def describe(self, point: Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self._named(point).items())

    def _named(self, point: Array) -> dict[str, float]:
        return {**dict(zip(self._space.names, point.tolist(), strict=True)), **self._fixed}

    def _frame(self, imputation: int) -> pd.DataFrame:
        frame, table = self._frames.get(imputation), self._contents.table
        if frame is None:
            frame = self._contents.stack([imputation]).set_axis(table.index.copy(deep=True)).copy()
            if len(self._frames) * table.size < _CACHED_CELLS:
                self._frames[imputation] = frame
        return frame.copy()

    def _call(self, point: Array, imputation: int) -> ArrayLike:
        frame = self._frame(imputation)
        try:
            return self._function(self._named(point), frame)
        except Exception as error:
            # A bound may be open, as in log(0), and a trial step may be far too long.
            open_bound = isinstance(error, ArithmeticError | ValueError)
            open_bound = open_bound and bool(self._space.on_bound(point).any())
            if open_bound or isinstance(error, OverflowError):
                return -math.inf
            raise PmiError(
                f"{self._label} raised {error!r} in imputation {imputation + 1}, at "
                f"{self.describe(point)}. Mend the function or, if those values are impossible, "
                "give bounds= or return -inf for them."
            ) from error

    def _checked(self, answer: ArrayLike, imputation: int) -> Array:
        n = len(self._contents.table)
        try:
            values = answer.to_numpy() if isinstance(answer, pd.Series) else np.asarray(answer)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "fiu":
            found = f"a {type(answer).__name__} that does not hold real numbers"
        elif values.dtype.kind == "f" and values.dtype.itemsize < 8:
            found = f"{values.dtype} values, too coarse to differentiate"
        elif values.shape not in ((), (n,)):
            found = f"an array of shape {values.shape}"
        else:
            return values.astype(float)
        raise PmiError(
            f"{self._label} returned {found} in imputation {imputation + 1}. Return the table's "
            f"log-likelihood as one float64, or as {n:,} terms, one for each row."
        )
