"""`pmi.equal_odds_test`: do the tested parameters all lack the same share of information?"""

import math

import numpy as np

from pmi._errors import PmiError, check_choice, check_count
from pmi._random import resolve_seed
from pmi._typing import Seed
from pmi.analyses._protocol import Analysis
from pmi.data._imputations import Imputations
from pmi.inference._hypotheses import Hypothesis
from pmi.inference._nested_test import gather
from pmi.inference._test_result import TestResult, result_of
from pmi.rules import _references, _rubin, _spectrum, _stacked


def equal_odds_test(
    imputations: Imputations,
    full: str | Analysis,
    null: str | Analysis | Hypothesis,
    *,
    family: str | None = None,
    statistic: str | None = None,
    rule: str = "jackknife",
    draws: int = 10_000,
    rng: Seed = 0,
) -> TestResult:
    """Test the assumption of D1 to D4, that the tested parameters have equal odds.

    The statistic is σ²/μ², the squared coefficient of variation of the odds of missing information,
    from (4.5) of Chan (2022). It is referred to `draws` simulations of its large-sample law.
    """
    check_choice("rule", rule, _stacked.RULES)
    draws, seed = check_count("draws", draws, 100), resolve_seed(rng)
    evidence = gather(imputations, full, null, family)
    k, m = evidence.k, evidence.m
    if k < 2 or m < 3:
        raise PmiError(
            f"Equal odds can be tested for 2 or more parameters with 3 or more imputations, but "
            f"there are {k} and {m}. One parameter always has equal odds."
        )
    contrasts = _stacked.contrasts(evidence.device(statistic), rule, m)
    value, pvalue = 0.0, 1.0
    if contrasts.mean() > 0:
        value = float(_references.inequality(contrasts, k, m))
        generator = np.random.default_rng(seed)
        law = _references.inequality_under_equal_odds(rule, k, m, draws, generator)
        pvalue = (int((law >= value).sum()) + 1) / (draws + 1)
    note = (
        f"Equal odds of missing information: the statistic is their squared coefficient of "
        f"variation, against {draws:,} draws of its large-sample law (seed {seed}). With few "
        "imputations the test has little power."
    )
    riv = _rubin.finite_m_factor(m) * max(contrasts.mean(), 0) / k
    odds = _spectrum.shrunk(evidence.eigenvalues(statistic), m)
    return result_of(evidence, "equal-odds", value, math.inf, pvalue, riv, [note], odds)
