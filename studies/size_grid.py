"""The size of every test over n, m and the odds of missing information, under a true null."""

import functools
import itertools

import numpy as np
import pandas as pd

from pmi.inference import _methods
from pmi.inference._nested_test import gather
from studies import _exact_imputers
from studies._harness import replicate, runs, show

SIZES, IMPUTATIONS = (25, 50, 100, 200, 5000), (5, 20, 50)
MAIN = {
    "auto": ("auto", {}),
    "d1": ("d1", {}),
    "d2": ("d2", {}),
    "d3": ("d3", {}),
    "d4": ("d4", {}),
    "smi": ("smi", {}),
}
OTHERS = {
    "d1, large-sample df (wt-2)": ("wt-2", {}),
    "d2, lr": ("d2", {"statistic": "lr"}),
    "d4, positive (lrt-2)": ("lrt-2", {}),
    "d4, raw (lrt-5)": ("lrt-5", {}),
    "smi, wald": ("smi", {"statistic": "wald"}),
    "smi, score": ("smi", {"statistic": "score"}),
    "smi, moments": ("smi", {"spectrum": "moments"}),
    **{f"smi, {name}": ("smi", {"reference": name}) for name in ("t1", "t2", "t3")},
    **{name: (name, {}) for name in ("wt-1", "wt-3", "wt-4", "wt-5", "wt-6", "lrt-4", "median-p")},
}
TESTS = {name: _methods.choose(*method) for name, method in (MAIN | OTHERS).items()}


def one(equal: bool, n: int, m: int, rng: np.random.Generator) -> dict[str, float]:
    """Four slopes are tested. Losing 40% of y gives each the odds 2/3; losing 80% of one
    predictor, or all but 10 of its values, gives about (0, 0, 0, 4)."""
    table = pd.DataFrame(rng.normal(size=(n, 5)), columns=["y", "a", "b", "c", "d"])
    table.loc[round(0.6 * n) if equal else max(10, n // 5) :, "y" if equal else "d"] = np.nan
    # One comparison serves all the tests, so that each stack is fitted once.
    evidence = gather(_exact_imputers.monotone(table, m, rng), "y ~ a + b + c + d", "y ~ 1")
    return {name: test(evidence).pvalue < 0.05 for name, test in TESTS.items()}


def main() -> None:
    count, rates = runs(1000), {}
    for seed, cell in enumerate(itertools.product((True, False), SIZES, IMPUTATIONS)):
        found = replicate(functools.partial(one, *cell), count, seed)
        rates["equal" if cell[0] else "unequal", *cell[1:]] = found.mean()
    grid = pd.DataFrame(rates).T.rename_axis(["odds", "n", "m"])
    show(f"Size at nominal 5%, {count} runs a cell", grid[[*MAIN]])
    small = np.where(grid.index.get_level_values("n") <= 100, "n ≤ 100", "n ≥ 200")
    ranges = grid.groupby([grid.index.get_level_values("odds"), small]).agg(
        lambda sizes: f"{sizes.min():.3f}-{sizes.max():.3f}"
    )
    ranges.index = [", ".join(key) for key in ranges.index]
    show("Ranges over the grid", ranges.T.assign(**{"worst error": (grid - 0.05).abs().max()}))


if __name__ == "__main__":
    main()
