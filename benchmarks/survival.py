"""Impute compatibly with a Cox model that has a square and an interaction, beside R's smcfcs.

Both have their defaults, and m = 20. The pooled estimates must agree.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._harness import PYTHON, R, chosen, conclude, run
from benchmarks.imputing import agreement
from studies import outcomes
from studies._harness import show

ROWS, TABLES = 1000, 3
FORMULA = "Surv(time, status) ~ x * z + I(x^2)"
# The share of the binary z that is missing too. The normal x always lacks about 40%.
CASES = {"one": 0.0, "two": 0.3}


def main() -> None:
    faults, rows = [], {}
    for name in chosen(CASES):
        for seed in range(TABLES):
            rng = np.random.default_rng(seed)
            table = outcomes.incomplete(outcomes.cox(rng, ROWS), rng)
            table["z"] = table.z.mask(rng.random(ROWS) < CASES[name])
            with tempfile.TemporaryDirectory() as folder:
                table.to_csv(path := Path(folder, "table.csv"), index=False, na_rep="NA")
                ours = run(PYTHON, "compatible", path, FORMULA)
                theirs = run(R, "smcfcs", path, FORMULA, once=True)
            times = {"pmi, s": ours.seconds, "smcfcs, s": theirs.seconds}
            checks = ours.answer["convergence"]
            row = times | {"times pmi's": theirs.seconds / ours.seconds, "sweeps": checks["sweeps"]}
            rows[name, seed] = row = row | agreement(ours, theirs)
            faults += [f"smcfcs disagrees on {name}, {seed}"] * (not row["agrees"])
            faults += [f"pmi did not converge on {name}, {seed}"] * (not checks["converged"])
    table = pd.DataFrame(rows, dtype=object).T.rename_axis(["incomplete covariates", "table"])
    show(f"A Cox model of {ROWS:,} rows", table, 2)
    conclude(faults)


if __name__ == "__main__":
    main()
