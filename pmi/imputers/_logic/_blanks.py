"""What a blank says of a condition that was not observed.

A blank is certain where the question is skipped. Where it is asked, a blank has the chance
expit(α + η). The slopes in η are fitted to the rows known to be asked. The intercept α belongs to
the rows whose condition is missing, since a refusal of one question often extends to the next.
"""

import numpy as np
from scipy import special

from pmi._typing import Array
from pmi.imputers._logic._deduction import Deduction
from pmi.imputers._logic._logic import Skip
from pmi.imputers._plan._predictors import design

_INTERCEPTS = np.linspace(-7, 7, 141)


class BlankOdds:
    """`rows` are those of the constraints' step. New rows add to what the fitted ones showed."""

    def __init__(self, skip: Skip, deduction: Deduction, rows: Array) -> None:
        assert skip.blanks is not None
        x = design(skip.blanks.predictors, deduction.table, deduction.rows)[:, 1:]
        slopes_part = x @ np.array(skip.blanks.coef)
        self._log_chances = special.log_expit(_INTERCEPTS[:, None] + slopes_part[rows])
        answered = slopes_part[deduction.revealed[skip.column]]
        # The prior is uniform on the chance at η = 0.
        blank_count, answered_count = np.add(skip.blanks.counts if deduction.fitted else (0, 0), 1)
        self._log_fixed = (
            blank_count * special.log_expit(_INTERCEPTS)
            + answered_count * special.log_expit(-_INTERCEPTS)
            + special.log_expit(-_INTERCEPTS[:, None] - answered).sum(axis=1)
        )

    def log_chances(self, is_asked: Array, rng: np.random.Generator) -> Array:
        """Draw α on its grid, given the blank rows that are now asked. Return each row's chance."""
        log_posterior = self._log_fixed + self._log_chances @ is_asked
        return self._log_chances[np.argmax(log_posterior + rng.gumbel(size=len(_INTERCEPTS)))]
