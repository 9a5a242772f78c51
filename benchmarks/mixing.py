"""Effective draws a second on 1,000 rows of 10 mixed columns: pmi beside jomo."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from benchmarks._harness import PYTHON, R, run
from benchmarks._tables import incomplete_table
from benchmarks.imputing import FORMULA
from studies._harness import show

# An effective sample size below this is too uncertain to divide by.
LEAST_ESS = 100


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = incomplete_table(1000, 10, mixed=True)
        table.to_csv(path := Path(folder, "table.csv"), index=False, na_rep="NA")
        ours = run(PYTHON, "impute", path, FORMULA, "parameters")
        theirs = run(R, "jomo chain", path)
    checks, chain = ours.answer["convergence"], np.array(theirs.answer)
    draws = chain[:, chain.shape[1] // 5 :]  # The same share of warm-up as pmi's.
    sizes = array_stats.ess(draws[draws.std(axis=1) > 1e-9][:, None, :], method="bulk")
    found = pd.DataFrame(
        {
            "pmi": [ours.seconds, checks["chains"] * checks["sweeps"], checks["ess_bulk"]],
            "jomo": [theirs.seconds, chain.shape[1], sizes.min()],
        },
        index=["s", "sweeps", "least ESS"],
    )
    show("Mixing on 1,000 rows of 10 mixed columns", found.T, 1)
    rates = found / found.loc["s"]
    ratios = rates["pmi"] / rates["jomo"]
    print(f"\npmi makes {ratios['sweeps']:.0f} times jomo's sweeps a second.")
    if found.loc["least ESS"].min() < LEAST_ESS:
        print(f"An ESS is below {LEAST_ESS}, too uncertain for a ratio of effective draws.")
    else:
        print(f"pmi makes {ratios['least ESS']:.0f} times jomo's effective draws a second.")


if __name__ == "__main__":
    main()
