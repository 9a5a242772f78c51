"""SMI's two spectra and D1 as n grows without bound, and the projected trace."""

import functools
import math

import numpy as np
import pandas as pd
from scipy import special

import pmi
from pmi.inference import _methods
from pmi.inference._evidence import WaldEvidence
from studies._harness import replicate, runs, show

CASES = [((0, 0, 0, 4), 30), ((0, 0, 0, 4), 10), ((1,) * 6, 10), ((0.1, 3), 5)]
TESTS = {
    "D1": _methods.choose("d1", {}),
    "moments": _methods.choose("smi", {"spectrum": "moments"}),
    "shrunk": _methods.choose("smi", {}),
}


def one(odds: tuple[float, ...], m: int, rng: np.random.Generator) -> dict[str, float]:
    """Estimates drawn from Theorem 3.1 of Chan (2022), under the null."""
    r, k = np.array(odds), len(odds)
    estimates = np.sqrt(1 + r) * rng.normal(size=k) + np.sqrt(r) * rng.normal(size=(m, k))
    evidence = WaldEvidence("", estimates, np.tile(np.eye(k), (m, 1, 1)), math.inf)
    results = {name: test(evidence) for name, test in TESTS.items()}
    row = {name: float(result.pvalue < 0.05) for name, result in results.items()}
    for name in ("moments", "shrunk"):
        row[f"error, {name}"] = ((np.sort(results[name].odds) - np.sort(r)) ** 2).sum()
    return row


def traces(rng: np.random.Generator) -> dict[str, float]:
    """Waldman's design for telling the two traces apart: X1 is missing with Φ(0.8 + 1.2 X3)."""
    n, correlation = 20_000, np.eye(4)
    for (i, j), value in {(0, 1): 0.6, (0, 2): 0.3, (1, 3): 0.3, (2, 3): 0.5}.items():
        correlation[i, j] = correlation[j, i] = value
    table = pd.DataFrame(rng.multivariate_normal(np.zeros(4), correlation, n), columns=list("abcd"))
    table.loc[rng.random(n) < special.ndtr(0.8 + 1.2 * table.c), "a"] = np.nan
    imp = pmi.impute(table, m=200, rng=rng, progress=False)
    model = pmi.analyses.MultivariateNormal
    info = pmi.missing_information(imp, model(), model(mean={"a": 0}))
    return {"projected": info.trace, "naive": info.naive_difference}


def main() -> None:
    count = runs(8000)
    rows = {
        (", ".join(map(str, odds)), m): replicate(
            functools.partial(one, odds, m), count, seed
        ).mean()
        for seed, (odds, m) in enumerate(CASES)
    }
    show(f"Size and squared error, {count} runs", pd.DataFrame(rows).T.rename_axis(["odds", "m"]))
    show("Traces, 20 data sets", replicate(traces, 20, seed=9).agg(["mean", "sem"]), digits=2)


if __name__ == "__main__":
    main()
