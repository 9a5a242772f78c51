"""How often `pmi.diagnose` flags a sound imputer and a faulty one, and its robust variance."""

import functools

import numpy as np
import pandas as pd

import pmi
from studies._congeniality_cases import CONGENIAL, FAULTY, M, by_regression
from studies._harness import replicate, runs, show

CASES = CONGENIAL | FAULTY
# The true variance is cheap, since these cases have an exact posterior to draw from.
TRUTH_RUNS_EACH = 40


def one(name: str, rng: np.random.Generator) -> dict[str, float]:
    case = CASES[name]
    # To save time, LOO runs only where it could raise a false alarm.
    options = {"draws": 80 if case.quick else None, "skip": ["loo", "loo-pit"] * (name in FAULTY)}
    imp = case.impute(case.make(rng), rng)
    found = pmi.diagnose(imp, case.formula, family=case.family, **options)
    rows = found.summary()
    faults = rows[rows.status.isin(["warn", "fail"])]
    result = {"flagged": len(faults) > 0, "fail": found.status == "fail"}
    result["worst bias"] = found.bias.bias_in_se.abs().max()
    result |= {f"by {check}": 1 for check in faults.check}
    if case.term:
        result |= dict(found.variance.loc[case.term, ["rubin", "robust"]])
    return {key: float(value) for key, value in result.items()}


def estimate(name: str, rng: np.random.Generator) -> dict[str, float]:
    """The pooled estimate, by NumPy alone."""
    case = CASES[name]
    table = case.make(rng)
    design = table.assign(y=1.0)
    if ":" in case.term:
        design[case.term] = table.x * table.z
    mean = by_regression(table, M, rng, proper=True).mean(axis=0)
    return {"estimate": np.linalg.lstsq(design, mean)[0][design.columns.get_loc(case.term)]}


def main() -> None:
    count, rates, ratios = runs(500), {}, {}
    for seed, (name, case) in enumerate(CASES.items()):
        rows = replicate(functools.partial(one, name), count, seed).fillna(0)
        rates[name] = rows.mean().drop(["rubin", "robust"], errors="ignore")
        print(name, rates[name].round(3).to_dict(), flush=True)
        if case.term:
            truth = replicate(
                functools.partial(estimate, name), TRUTH_RUNS_EACH * count, 100 + seed
            ).estimate.var()
            ratios[name] = {
                "Rubin / true": rows.rubin.mean() / truth,
                "robust / true": rows.robust.mean() / truth,
                "its error": np.hypot(
                    rows.robust.sem() / truth, (2 / (TRUTH_RUNS_EACH * count)) ** 0.5
                ),
            }
    show(f"Shares of {count} data sets", pd.DataFrame(rates).T.fillna(0))
    show("Variances", pd.DataFrame(ratios).T, 2)


if __name__ == "__main__":
    main()
