"""An interaction and a square of a covariate that is 40% missing, under three imputers."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pmi
from studies._harness import binomial_band, replicate, runs, show

N, M, SEED = 300, 10, 1
FORMULA = "y ~ x * z + I(x**2)"
TRUTH = pd.Series({"Intercept": 0.0, "x": 0.5, "z": 0.5, "I(x ** 2)": 0.4, "x:z": 0.4})


def incomplete_table(rng: np.random.Generator) -> pd.DataFrame:
    x, z = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], N).T
    y = np.column_stack([np.ones(N), x, z, x**2, x * z]) @ TRUTH + rng.normal(size=N)
    lost = rng.random(N) < special.expit(-0.65 + 0.4 * y)
    return pd.DataFrame({"x": np.where(lost, np.nan, x), "z": z, "y": y})


def _judged(name: str, pooled: pd.DataFrame) -> dict[tuple[str, str, str], float]:
    found = {
        "error": pooled.estimate - TRUTH,
        "std_error": pooled.std_error,
        "coverage": (pooled.ci_low <= TRUTH) & (pooled.ci_high >= TRUTH),
    }
    return {(kind, name, term): float(v) for kind, row in found.items() for term, v in row.items()}


def one(rng: np.random.Generator) -> dict[tuple[str, str, str], float]:
    table, row = incomplete_table(rng), {}
    for name, options in {"compatible": {"analysis": FORMULA}, "normal": {"curves": False}}.items():
        imp = pmi.impute(table, m=M, rng=rng, progress=False, **options)
        row |= _judged(name, pmi.pool(imp, FORMULA).summary())
    return row


def by_mice(count: int) -> pd.DataFrame:
    seeds = np.random.SeedSequence(SEED).spawn(count)
    tables = [incomplete_table(np.random.default_rng(s)).assign(set=i) for i, s in enumerate(seeds)]
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "in.csv"), Path(folder, "out.csv")
        pd.concat(tables).to_csv(given, index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), given, found], check=True)
        names = {"std.error": "std_error", "2.5 %": "ci_low", "97.5 %": "ci_high"}
        pooled = pd.read_csv(found).rename(columns=names)
    each = pooled.groupby(pooled.index // len(TRUTH))
    return pd.DataFrame(_judged("mice", rows.set_axis(TRUTH.index)) for _, rows in each)


def main() -> None:
    count = runs(500)
    parts = [replicate(one, count, SEED)]
    if shutil.which("Rscript"):
        parts.append(by_mice(count))
    else:
        print("R is not installed, so mice is left out.")
    means = pd.concat([part.mean() for part in parts])
    means.index = pd.MultiIndex.from_tuples(means.index)
    band = binomial_band(0.95, count)
    show(
        f"Coverage in {count} data sets; binomial band {band}",
        means["coverage"].unstack(sort=False),
    )
    show("Bias / SE", (means["error"] / means["std_error"]).unstack(sort=False), digits=2)


if __name__ == "__main__":
    main()
