"""Bias and coverage of pooled estimates, over replications."""

import pandas as pd

import pmi
from studies._harness import binomial_band, show


def against(truth: pd.Series, result: pmi.Pooled) -> dict[tuple[str, str], float]:
    pooled = result.summary()
    truth = truth[pooled.index]
    found = {
        "error": pooled.estimate - truth,
        "std_error": pooled.std_error,
        "coverage": (pooled.ci_low <= truth) & (truth <= pooled.ci_high),
    }
    return {(kind, term): float(v) for kind, column in found.items() for term, v in column.items()}


def show_accuracy(name: str, rows: pd.DataFrame) -> None:
    means = rows.mean()
    means.index = pd.MultiIndex.from_tuples(means.index)
    table = {"bias / SE": means["error"] / means["std_error"], "coverage": means["coverage"]}
    if "linear" in means:
        table["SE / linear model's"] = means["std_error"] / means["linear"]
    title = f"{name}: {len(rows)} data sets; binomial band {binomial_band(0.95, len(rows))}"
    show(title, pd.DataFrame(table).T)
