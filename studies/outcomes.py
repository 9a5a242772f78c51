"""Compatible imputation for each kind of analysis, judged against the truth that made the data.

Every design has a product or a square of a covariate x, whose loss depends on the response.
`DESIGNS=cox,mixed` chooses some.
"""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pmi
from studies._harness import binomial_band, replicate, runs, show

M = 20
TERMS = {"x": 0.5, "z": 0.5, "I(x ** 2)": 0.25, "x:z": 0.4}
PREDICTORS = "x * z + I(x**2)"

type Made = tuple[pd.DataFrame, np.ndarray]
"""A complete table, and each row's log odds of losing x."""


@dataclass(frozen=True)
class Design:
    make: Callable[[np.random.Generator], Made]
    formula: str
    runs: int = 200
    options: dict[str, Any] = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=TERMS.copy)


def covariates(rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    z = rng.binomial(1, 0.5, n)
    x = rng.normal(0.5 * z - 0.25)
    return pd.DataFrame({"x": x, "z": z}), np.column_stack([x, z, x**2, x * z]) @ [*TERMS.values()]


def cox(rng: np.random.Generator, n: int = 500) -> Made:
    """The baseline is Weibull's, and about a third of the rows are censored."""
    table, eta = covariates(rng, n)
    death, end = (5 * rng.exponential(np.exp(-eta))) ** (2 / 3), rng.uniform(0, 6, n)
    dead = 1 * (death < end)
    return table.assign(time=np.minimum(death, end), status=dead), dead - 1.1


def competing(rng: np.random.Generator, n: int = 500) -> Made:
    """Two strata have hazards of different shapes. A rival cause and censoring depend on x too."""
    table, eta = covariates(rng, n)
    site, x = rng.integers(2, size=n), table.x.to_numpy()
    first = (4 * rng.exponential(np.exp(-eta))) ** np.where(site, 0.6, 1.2)
    waits = np.array([8 * rng.exponential(np.exp(-x / 2)), first, 5 * rng.exponential(np.exp(x))])
    status = np.where(waits.min(axis=0) < 4, waits.argmin(axis=0), 0)
    table = table.assign(site=site, time=waits.min(axis=0).clip(max=4), status=status)
    return table, (status == 1) - 0.9


def multinomial(rng: np.random.Generator, n: int = 600) -> Made:
    table, eta = covariates(rng, n)
    level = (np.array([0 * eta, eta - 0.5, -eta / 2]) + rng.gumbel(size=(3, n))).argmax(axis=0)
    return table.assign(y=np.array(list("abc"))[level]), (level == 1) - 0.9


def ordinal(rng: np.random.Generator, n: int = 500) -> Made:
    table, eta = covariates(rng, n)
    y = np.digitize(eta + rng.logistic(size=n), [-0.7, 0.5, 1.8])
    return table.assign(y=y), 0.4 * y - 1


def negative_binomial(rng: np.random.Generator, n: int = 400) -> Made:
    table, eta = covariates(rng, n)
    y = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n))
    return table.assign(y=y), 0.8 * (y > 1) - 0.8


def weighted(rng: np.random.Generator, n: int = 500) -> Made:
    """A quarter of the population gives half of the sample, and has another slope."""
    table, eta = covariates(rng, n)
    rare = rng.random(n) < 0.5
    y = eta + np.where(rare, 0.6, -0.2) * table.x + rng.normal(size=n)
    return table.assign(y=y, w=np.where(rare, 1.0, 3.0)), 0.4 * y + 0.5 * rare - 0.9


def clustered(rng: np.random.Generator, count: int, size: int) -> tuple[pd.DataFrame, np.ndarray]:
    """x and z differ within clusters, and x between them too. Its slope is random."""
    g = np.repeat(np.arange(count), size)
    level, intercept, slope = rng.normal(size=(3, count))[:, g]
    z = rng.binomial(1, 0.5, len(g))
    x = rng.normal(0.5 * z - 0.25 + 0.5 * level, 0.85)
    eta = 0.5 * x + 0.5 * z + 0.4 * x * z + 0.7 * intercept + 0.3 * slope * x
    return pd.DataFrame({"g": g, "x": x, "z": z, "eta": eta}), 0.3 * slope * x


def mixed(rng: np.random.Generator) -> Made:
    table, _ = clustered(rng, 60, 8)
    y = rng.normal(table.pop("eta"))
    return table.assign(y=y), 0.4 * y - 0.7


def logistic_mixed(rng: np.random.Generator) -> Made:
    table, of_slopes = clustered(rng, 80, 8)
    y = rng.binomial(1, special.expit(table.pop("eta") - of_slopes - 0.3))
    return table.assign(y=y), y - 0.9


_LINEAR = {term: value for term, value in TERMS.items() if term != "I(x ** 2)"}
_BY_LEVEL = {f"{k}: {term}": s * v for k, s in (("b", 1), ("c", -0.5)) for term, v in TERMS.items()}
DESIGNS = {
    "cox": Design(cox, f"Surv(time, status) ~ {PREDICTORS}", 500),
    "mixed": Design(mixed, "y ~ x * z + (1 + x | g)", 500, truth=_LINEAR),
    "competing": Design(competing, f"Surv(time, status == 1) ~ {PREDICTORS} + strata(site)"),
    "multinomial": Design(
        multinomial, f"y ~ {PREDICTORS}", 200, {"family": "multinomial"}, _BY_LEVEL
    ),
    "ordinal": Design(ordinal, f"y ~ {PREDICTORS}", options={"family": "ordinal"}),
    "negative_binomial": Design(
        negative_binomial, f"y ~ {PREDICTORS}", options={"family": "negative_binomial"}
    ),
    "weighted": Design(weighted, f"y ~ {PREDICTORS}", options={"weights": "w"}),
    "logistic_mixed": Design(
        logistic_mixed, "y ~ x * z + (1 | g)", 200, {"family": "binomial"}, _LINEAR
    ),
}


def incomplete(made: Made, rng: np.random.Generator) -> pd.DataFrame:
    table, log_odds = made
    return table.assign(x=table.x.mask(rng.random(len(table)) < special.expit(log_odds)))


def judged(pooled: pd.DataFrame, truth: dict[str, float]) -> dict[tuple[str, str], float]:
    true, rows = pd.Series(truth), pooled.loc[list(truth)]
    found = {
        "error": rows.estimate - true,
        "std_error": rows.std_error,
        "coverage": (rows.ci_low <= true) & (true <= rows.ci_high),
    }
    return {(kind, term): float(v) for kind, row in found.items() for term, v in row.items()}


def one(name: str, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    design = DESIGNS[name]
    made, formula, options = design.make(rng), design.formula, design.options
    imp = pmi.impute(
        incomplete(made, rng), analysis=formula, m=M, rng=rng, progress=False, **options
    )
    row = judged(pmi.pool(imp, formula, **options).summary(), design.truth)
    whole = pmi.pool(pmi.Imputations.from_frames([made[0]] * 2), formula, **options).summary()
    row |= {
        (f"complete {kind}", term): v for (kind, term), v in judged(whole, design.truth).items()
    }
    return row | {("converged", ""): imp.provenance["convergence"]["converged"]}


def report(name: str, found: pd.DataFrame) -> None:
    found.columns = pd.MultiIndex.from_tuples(found.columns)
    means = found.astype(float).mean()
    table = {
        "bias / SE": means["error"] / means["std_error"],
        "with complete data": means["complete error"] / means["std_error"],
        "SE / SD": means["std_error"] / found["error"].std(),
        "coverage": means["coverage"],
        "with complete data ": means["complete coverage"],
    }
    show(
        f"{name}: {len(found)} data sets, of which {means['converged'].iloc[0]:.1%} converged; "
        f"binomial band {binomial_band(0.95, len(found))}",
        pd.DataFrame(table),
    )


def main() -> None:
    for name in os.environ.get("DESIGNS", ",".join(DESIGNS)).split(","):
        seed = list(DESIGNS).index(name)
        report(name, replicate(functools.partial(one, name), runs(DESIGNS[name].runs), seed))


if __name__ == "__main__":
    main()
