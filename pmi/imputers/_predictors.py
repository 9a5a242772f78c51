"""The complete columns of a table, as a well-conditioned matrix of predictors."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import linalg

from pmi._errors import PmiError, listing
from pmi._linalg import dependent_columns
from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric


class Predictors:
    """`basis` is [1, centred predictors] made orthogonal, each column with mean square 1.

    A predictor that the earlier ones determine adds nothing to the span; it is `redundant`.
    """

    def __init__(self, complete: pd.DataFrame) -> None:
        n = len(complete)
        self._levels: dict[Hashable, pd.Categorical] = {}
        names, columns = ["Intercept"], [np.ones(n)]
        for name, column in complete.items():
            if is_numeric(column):
                names.append(str(name))
                columns.append(as_floats(column))
                continue
            levels = self._levels[name] = pd.Categorical(column).remove_unused_categories()
            for code, level in list(enumerate(levels.categories))[1:]:
                names.append(f"{name}[{level}]")
                columns.append((levels.codes == code).astype(float))
        matrix = np.column_stack(columns)
        # Subtracting a value first makes a constant column exactly zero.
        matrix[:, 1:] -= matrix[0, 1:]
        matrix[:, 1:] -= matrix[:, 1:].mean(axis=0)
        dependent = dependent_columns(matrix)
        self.redundant = [names[j] for j in dependent]
        self.names = [name for j, name in enumerate(names) if j not in dependent]
        matrix = np.delete(matrix, dependent, axis=1)
        root = np.linalg.qr(matrix, mode="r") / np.sqrt(n)
        self.root = root * np.sign(np.diag(root))[:, None]
        self.basis = np.ascontiguousarray(linalg.solve_triangular(self.root, matrix.T, trans="T").T)

    def check_identified(self, response: Hashable, observed: Array) -> None:
        """Refuse a response whose observed rows say nothing about some predictor's effect."""
        for name, levels in self._levels.items():
            seen = np.bincount(levels.codes[observed], minlength=len(levels.categories))
            if not seen.all():
                raise PmiError(
                    f"{response!r} is never observed where {name!r} is "
                    f"{listing(levels.categories[seen == 0])}, so its values there cannot be "
                    f"learned. Merge that level with another, or exclude {name!r}."
                )
        rows = self.basis[observed]
        if np.linalg.eigvalsh(rows.T @ rows)[0] < 1e-12 * len(observed):
            last = np.abs(np.linalg.eigh(rows.T @ rows)[1][:, 0]) > 1e-5
            culprit = self.names[np.flatnonzero(last)[-1]]
            raise PmiError(
                f"Where {response!r} is observed, {culprit!r} is constant or follows from other "
                f"columns, so its effect on {response!r} cannot be learned. Exclude it."
            )
