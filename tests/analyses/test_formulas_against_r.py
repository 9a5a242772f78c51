"""Generated formulas have the design that R gives them, or are refused for a stated reason."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import pmi
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._encoder import Encoder
from pmi.data._contents import Contents
from pmi.imputers._plan._formula_terms import FormulaTerms
from tests.analyses.random_formulas import formulas
from tests.support import FIXTURES

TABLE = pd.read_csv(FIXTURES / "formulas.csv")
ANSWERS = json.loads((FIXTURES / "formulas.json").read_text())
AMBIGUOUS = r"cannot be crossed|R reads \(1 \+ x\):g|without its margin"


def predictors(text):
    return _formula.split(f"y ~ {text}", list(TABLE)).predictors


def assert_same_span(design, answer, text):
    residuals = TABLE.y - design @ np.linalg.lstsq(design, TABLE.y)[0]
    assert (np.linalg.matrix_rank(design) if design.size else 0) == answer["rank"], text
    assert residuals @ residuals == pytest.approx(answer["squares"], rel=1e-8), text


@pytest.mark.parametrize("kind", formulas())
def test_an_analysis_has_the_design_of_r(kind):
    refusals = []
    for text in formulas()[kind]:
        try:
            encoder = Encoder(Contents(TABLE, {}, 2), predictors(text))
        except pmi.PmiError as error:
            refusals.append(str(error))
            continue
        design, answer = encoder.encode(np.arange(len(TABLE)), [0]), ANSWERS[text]
        assert_same_span(design, answer, text)
        # Where R's columns are redundant it drops some after coding, and pmi codes fewer.
        if len(answer["columns"]) == answer["rank"]:
            columns = np.sort(TABLE.y.to_numpy() @ design)
            np.testing.assert_allclose(columns, answer["columns"], 1e-8, 1e-8, err_msg=text)
    assert all(re.search(AMBIGUOUS, message) for message in refusals), refusals
    assert len(refusals) <= (0.2 * len(formulas()[kind]) if kind == "terms" else 0)


@pytest.mark.parametrize("kind", ["transforms", "conditions", "arithmetic"])
def test_an_imputer_has_the_span_of_r(kind):
    for text in formulas()[kind]:
        if re.search(r"(max|min|sum)\(", text):  # A row then has no likelihood of its own.
            continue
        terms = FormulaTerms.fitted(predictors(text), TABLE, logical_as_levels=True)
        assert_same_span(terms.matrix(TABLE), ANSWERS[text], text)
