"""Bias and coverage under MAR of the imputers that `pmi.impute` chooses for real types."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

import pmi
from studies._accuracy import against, show_accuracy
from studies._harness import replicate, runs

N, M = 400, 10
type Generator = Callable[[int, np.random.Generator], pd.DataFrame]


def mixed_types(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Logistic, multinomial and Poisson draws, so that the latent model is only approximate."""
    x = rng.normal(size=n)
    b = rng.random(n) < special.expit(0.6 * x)
    g = np.array(list("abc"))[
        (np.outer(x, [0, 0.5, -0.5]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
    ]
    o = np.digitize(0.6 * x + 0.5 * b + rng.logistic(size=n), [-1, 0.3, 1.5])
    c = rng.poisson(np.exp(1 + 0.25 * x))
    y = 0.4 * x + 0.5 * b + 0.4 * (g == "b") + 0.2 * o + 0.1 * c + rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": y, "b": b * 1.0, "g": g, "o": o * 1.0, "c": c * 1.0})


def skewed(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """A log-normal and a gamma column, with a Gaussian copula."""
    z = rng.multivariate_normal(np.zeros(4), 0.4 + 0.6 * np.eye(4), n)
    gamma = special.gammaincinv(1.5, special.ndtr(z[:, 3]))
    return pd.DataFrame({"x": z[:, 0], "y": z[:, 1], "u": np.exp(0.8 * z[:, 2]), "v": gamma})


def skewed_and_linear(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Not a Gaussian copula: the incomplete u is a skewed complete column plus skewed noise."""
    x = np.exp(0.8 * rng.normal(size=n))
    return pd.DataFrame({"x": x, "y": rng.normal(size=n), "u": x + rng.gamma(4, 0.25, n)})


def categories(n: int, rng: np.random.Generator) -> pd.DataFrame:
    x, b = rng.integers(2, size=(2, n))
    y = rng.random(n) < special.expit(-0.5 + 0.5 * x + 0.5 * b - x * b)
    return pd.DataFrame({"x": x, "b": b, "y": y * 1}).astype("category")


# The generator, the incomplete columns, the analysis and its family.
SCENARIOS: dict[str, tuple[Generator, str, str, str]] = {
    "mixed types": (mixed_types, "bgoc", "y ~ x + b + g + o + c", "gaussian"),
    "skewed": (skewed, "uv", "y ~ x + log(u) + v", "gaussian"),
    "categories": (categories, "b", "y ~ x * b", "binomial"),
    "skewed and linear": (skewed_and_linear, "u", "u ~ x + y", "gaussian"),
}
# Here the intervals are also compared with those of `curves=False`.
LINEAR = ("mixed types", "skewed")


def one(name: str, truth: pd.Series, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    """Each incomplete column loses about 25%, by the complete x and y."""
    generator, columns, formula, family = SCENARIOS[name]
    table = generator(N, rng)
    risk = table[["x", "y"]].astype(float).sum(axis=1)
    chance = special.expit(-1.2 + 0.7 * (risk - risk.mean()) / risk.std())
    for column in columns:
        table.loc[rng.random(N) < chance, column] = np.nan
    imp = pmi.impute(table, m=M, rng=rng, progress=False)
    found = against(truth, pmi.pool(imp, formula, family=family))
    if name in LINEAR:
        linear = pmi.impute(table, curves=False, m=M, rng=rng, progress=False)
        errors = pmi.pool(linear, formula, family=family).summary().std_error
        found |= {("linear", term): error for term, error in errors.items()}
    return found


def main() -> None:
    count = runs(500)
    for seed, (name, (generator, _, formula, family)) in enumerate(SCENARIOS.items()):
        population = generator(2_000_000, np.random.default_rng(100 + seed))
        whole = pmi.Imputations.from_frames([population] * 2)
        truth = pmi.pool(whole, formula, family=family).summary().estimate
        show_accuracy(name, replicate(functools.partial(one, name, truth), count, seed))


if __name__ == "__main__":
    main()
