"""The timed work in Python. `_harness` describes the exchange, and peers.R is R's side of it."""

import json
import os
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pmi
from benchmarks._harness import peak_bytes

M = 20
# Work that takes longer is timed once: what a first run adds is then a small part of it.
LONG = 15
type Task = tuple[Callable[[], Any], Callable[[Any], Any], Callable[[Any], Any]]
"""Three steps, of which the second is timed: read the input, work, and extract the answer."""


def impute(given: str, formula: str, convergence: str = "imputations", cores: str = "1") -> Task:
    def read() -> pd.DataFrame:
        table = pd.read_csv(given)
        for name, column in table.select_dtypes("str").items():
            table[name] = pd.Categorical(column, ordered=name == "x8")
        return table

    def answer(imp: pmi.Imputations) -> dict[str, Any]:
        from statsmodels.formula.api import ols

        fits = [ols(formula, completed).fit() for completed in imp]
        return {
            "terms": [term.replace("[T.", "").rstrip("]") for term in fits[0].params.index],
            "estimates": [fit.params.tolist() for fit in fits],
            "errors": [fit.bse.tolist() for fit in fits],
            "convergence": imp.provenance["convergence"],
        }

    def work(table: pd.DataFrame) -> pmi.Imputations:
        return pmi.impute(
            table, m=M, rng=1, convergence=convergence, cores=int(cores), progress=False
        )

    return read, work, answer


def compatible(given: str, formula: str) -> Task:
    def answer(imp: pmi.Imputations) -> dict[str, Any]:
        pairs = (pmi.Imputations.from_frames([completed] * 2) for completed in imp)
        fits = [pmi.pool(pair, formula).summary() for pair in pairs]
        return {
            "terms": list(fits[0].index),
            "estimates": [fit.estimate.tolist() for fit in fits],
            "errors": [fit.std_error.tolist() for fit in fits],
            "convergence": imp.provenance["convergence"],
        }

    def work(table: pd.DataFrame) -> pmi.Imputations:
        return pmi.impute(table, analysis=formula, m=M, rng=1, cores=1, progress=False)

    return lambda: pd.read_csv(given), work, answer


def test(given: str, full: str, null: str, family: str, method: str) -> Task:
    def work(imp: pmi.Imputations) -> Any:
        return pmi.nested_test(imp, full, null, family=family, method=method)

    return lambda: pmi.load(given), work, _statistics


def stack(given: str, full: str, null: str, family: str) -> Task:
    """SMI with each stack built and fitted by statsmodels. pmi only combines the statistics."""
    import statsmodels.api as sm

    model = {"gaussian": sm.OLS, "binomial": sm.Logit}[family]
    response = full.split(" ~ ")[0]
    larger, smaller = (formula.split(" ~ ")[1].split(" + ") for formula in (full, null))

    def likelihood_ratio(table: pd.DataFrame) -> float:
        y, ones = table[response].to_numpy(float), np.ones(len(table))
        designs = (np.column_stack([ones, table[terms]]) for terms in (larger, smaller))
        fits = (model(y, x).fit(**({"disp": 0} if family == "binomial" else {})) for x in designs)
        first, second = (fit.llf for fit in fits)
        return 2 * (first - second)

    def work(imp: pmi.Imputations) -> Any:
        return pmi.stacked_test(imp, likelihood_ratio, k=len(larger) - len(smaller))

    return lambda: pmi.load(given), work, _statistics


def _statistics(found: Any) -> dict[str, float]:
    return {"statistic": found.statistic, "riv": found.riv}


def main(task: str, given: str, found: str, *arguments: str) -> None:
    tasks = {"impute": impute, "compatible": compatible, "test": test, "stack": stack}
    read, work, answer = tasks[task](given, *arguments)

    def timed() -> tuple[float, Any]:
        fresh, start = read(), time.perf_counter()
        result = work(fresh)
        return time.perf_counter() - start, result

    seconds, result = timed()
    report = {"finished": time.time(), "peak": peak_bytes()}
    if repeats := int(os.environ.get("REPEATS", 3 * (seconds < LONG))):
        seconds = statistics.median(timed()[0] for _ in range(repeats))
    Path(found).write_text(json.dumps(report | {"seconds": seconds, "answer": answer(result)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
