"""The size and the power of the default test, D1 and D4, for analyses other than the linear one.

The imputer regresses a covariate on summaries of the response. That is exact under the null, and
right to first order near it.
"""

import functools
import itertools
import os

import numpy as np
import pandas as pd
from scipy import special

from pmi.inference import _methods
from pmi.inference._nested_test import gather
from studies import _exact_imputers
from studies._harness import binomial_band, replicate, runs, show

N, M, CLUSTER_SIZE = 300, 20, 6
TESTS = {name: _methods.choose(name, {}) for name in ("auto", "d1", "d4")}
# By analysis: the family, the null formula, the tested terms, and their effect when it is false.
ANALYSES = {
    "logistic": ("binomial", "y ~ z", "abcd", 0.25),
    "cox": ("cox", "Surv(time, dead) ~ z", "abcd", 0.14),
    "multinomial": ("multinomial", "y ~ z", "ad", 0.4),
    "mixed": ("gaussian", "y ~ z + (1 | g)", "abcd", 0.12),
}


def response(name: str, eta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the response's columns, and its summaries for the imputer."""
    if name == "logistic":
        return {"y": rng.binomial(1, special.expit(eta))}
    if name == "multinomial":
        y = (np.array([0 * eta, eta, eta / 2]) + rng.gumbel(size=(3, N))).argmax(axis=0)
        return {"y": y, "second": 1 * (y == 1)}
    if name == "cox":
        death, end = rng.exponential(np.exp(-eta)), rng.exponential(3, N)
        time, dead = np.minimum(death, end), 1 * (death < end)
        at_risk = (time[:, None] <= time).sum(axis=1)
        return {"time": time, "dead": dead, "hazard": (time[:, None] >= time) @ (dead / at_risk)}
    g = np.arange(N) // CLUSTER_SIZE
    y = rng.normal(eta + 0.7 * rng.normal(size=N // CLUSTER_SIZE)[g])
    return {"y": y, "g": g, "mean": np.bincount(g, y)[g] / CLUSTER_SIZE}


def one(name: str, equal: bool, is_null: bool, rng: np.random.Generator) -> dict[str, float]:
    """With equal odds, 40% of the rows lack every tested covariate. Otherwise 80% lack the last."""
    family, null, tested, effect = ANALYSES[name]
    table = pd.DataFrame(rng.normal(size=(N, len(tested) + 1)), columns=["z", *tested])
    eta = 0.5 * table.z + (0 if is_null else effect) * table[list(tested)].sum(axis=1)
    table = table.assign(**response(name, eta.to_numpy(), rng))
    rows = rng.permutation(N)[: round(N * (0.4 if equal else 0.8))]
    table.loc[rows, list(tested if equal else tested[-1])] = np.nan
    full = " + ".join([null, *tested])
    evidence = gather(_exact_imputers.monotone(table, M, rng), full, null, family)
    return {method: test(evidence).pvalue < 0.05 for method, test in TESTS.items()}


def main() -> None:
    count, rates = runs(1000), {}
    chosen = os.environ.get("ANALYSES", ",".join(ANALYSES)).split(",")
    for seed, (name, equal) in enumerate(itertools.product(ANALYSES, (True, False))):
        if name in chosen:
            size = replicate(functools.partial(one, name, equal, True), count, seed)
            power = replicate(functools.partial(one, name, equal, False), count // 4, 100 + seed)
            found = pd.concat(
                [size.mean().add_prefix("size, "), power.mean().add_prefix("power, ")]
            )
            rates[name, "equal" if equal else "unequal"] = found
            print(name, equal, found.round(3).to_dict(), flush=True)
    title = (
        f"Size in {count} runs (binomial band {binomial_band(0.05, count)}), power in {count // 4}"
    )
    show(title, pd.DataFrame(rates).T.rename_axis(["analysis", "odds"]))


if __name__ == "__main__":
    main()
