"""Coverage and test size under the default stopping rule, with no cap on the sweeps."""

import functools

import numpy as np
import pandas as pd
from scipy import special

import pmi
from studies._harness import binomial_band, replicate, runs, show

FULL, NULL = "y ~ x + b + z + w", "y ~ x + b"
TRUTH = pd.Series({"Intercept": 0.0, "x": 0.4, "b": 0.5, "z": 0.0, "w": 0.0})
# The rows, and the share that each incomplete column lacks. With b incomplete, the model is latent.
DESIGNS = {
    "normal, 90%": (600, {"y": 0.9}),
    "mixed, 30%": (300, {"y": 0.3, "z": 0.3, "b": 0.3}),
    "mixed, 90%": (600, {"y": 0.9, "z": 0.1, "b": 0.1}),
}


def one(name: str, rng: np.random.Generator) -> dict[str, float]:
    n, shares = DESIGNS[name]
    x, z, w, noise = rng.normal(size=(4, n))
    b = 1.0 * (0.5 * x + rng.normal(size=n) > 0)
    table = pd.DataFrame({"x": x, "b": b, "z": z + x / 2, "w": w, "y": 0.4 * x + 0.5 * b + noise})
    for column, share in shares.items():
        table.loc[rng.random(n) < special.expit(special.logit(share) + x / 2), column] = np.nan
    imp = pmi.impute(table, rng=rng, progress=False)
    pooled, run = pmi.pool(imp, FULL).summary(), imp.provenance["convergence"]
    covered = (pooled.ci_low <= TRUTH) & (TRUTH <= pooled.ci_high)  # noqa: SIM300
    return {
        **covered.astype(float),
        "size": pmi.nested_test(imp, FULL, NULL).pvalue < 0.05,
        "fmi": pooled.fmi.mean(),
        "converged": run["converged"],
        "sweeps": run["sweeps"],
    }


def main() -> None:
    count = runs(400)
    means = {
        name: replicate(functools.partial(one, name), count, seed).mean()
        for seed, name in enumerate(DESIGNS)
    }
    bands = f"coverage {binomial_band(0.95, count)}, size {binomial_band(0.05, count)}"
    show(f"{count} data sets each; binomial bands: {bands}", pd.DataFrame(means).T)


if __name__ == "__main__":
    main()
