"""The deviance corrections in linear and logistic regression with missing covariates."""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy import special

from studies import _exact_imputers
from studies._harness import replicate, runs, show
from studies._selection import choices

N, M = 500, 20
CANDIDATES = [f"y ~ x1{more}" for more in ("", " + x2", " + x3", " + x2 + x3", " + x2 + x3 + x4")]
COVARIANCE = 0.3 + 0.7 * np.eye(4)
# The slope of x2. A logistic slope has about twice the standard error of a linear one.
SIGNALS = {"strong": 0.3, "weak": 0.12, "none": 0.0}


def complete_table(family: str, signal: float, rng: np.random.Generator) -> pd.DataFrame:
    """Covariates are normal given y, so the regression imputer is right for both families."""
    x = rng.multivariate_normal(np.zeros(4), COVARIANCE, N)
    if family == "gaussian":
        y = x @ [0.4, signal, 0, 0] + rng.normal(size=N)
    else:
        y = rng.integers(2, size=N).astype(float)
        x += np.outer(y - 0.5, COVARIANCE @ [0.8, 2 * signal, 0, 0])
    return pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"]).assign(y=y)


def one(family: str, signal: float, rng: np.random.Generator) -> dict[tuple[str, str], bool]:
    """x2, x3 and x4 lose about 30%, 45% and 60% in a monotone pattern, by y and x1."""
    table = complete_table(family, signal, rng)
    risk = (table.y - table.y.mean()) / table.y.std() / 2 + table.x1 / 2
    luck, incomplete = rng.random(N), table.copy()
    for name, shift in {"x2": -1.0, "x3": -0.25, "x4": 0.45}.items():
        incomplete.loc[luck < special.expit(risk + shift), name] = np.nan
    options = {"family": family, "criteria": ("aic", "bic")}
    best = choices(
        _exact_imputers.monotone(table, 2, rng), CANDIDATES, corrections=["none"], **options
    )
    found = {(criterion, "complete"): choice for (criterion, _), choice in best.items()}
    found |= choices(_exact_imputers.monotone(incomplete, M, rng), CANDIDATES, **options)
    return {key: choice == (1 if signal else 0) for key, choice in found.items()}


def main() -> None:
    count, rates = runs(1000), {}
    for seed, (family, name) in enumerate(itertools.product(("gaussian", "binomial"), SIGNALS)):
        found = replicate(functools.partial(one, family, SIGNALS[name]), count, seed)
        rates[family, name] = found.mean()
    table = pd.DataFrame(rates).T.rename_axis(["family", "signal"])
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    for criterion in ("aic", "bic"):
        show(f"True model selected by {criterion.upper()}, {count} runs", table[criterion])


if __name__ == "__main__":
    main()
