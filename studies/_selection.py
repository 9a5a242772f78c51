"""Which candidate each correction selects."""

from collections.abc import Sequence

import numpy as np

from pmi.inference._selection import _criteria


def choices(
    source: _criteria.Source,
    analyses: Sequence[object],
    family: str | None = None,
    corrections: Sequence[str] = tuple(_criteria.CORRECTIONS),
    criteria: Sequence[str] = ("aic",),
) -> dict[tuple[str, str], int]:
    """`pmi.compare`'s best model, without its jackknife. The last analysis is the anchor."""
    models = [_criteria.candidate(source, analysis, family) for analysis in analyses]
    found = {}
    for correction in corrections:
        fits = [
            c.deviance(None) + _criteria.correction_of(c, correction, models[-1]) for c in models
        ]
        for criterion in criteria:
            penalties = [_criteria.penalty(model, criterion) for model in models]
            found[criterion, correction] = int(np.argmin(np.add(fits, penalties)))
    return found
