"""The five reference-based strategies on the antidepressant trial, with both variances."""

import numpy as np
import pandas as pd

import pmi
from studies._harness import runs, show

VISITS = ["change4", "change5", "change6", "change7"]
FORMULA, TERM = "change7 ~ therapy + basval", "therapy[T.PLACEBO]"
STRATEGIES = ("mar", "jump", "copy", "increments", "last-mean")
DRAWS = 2000


def main() -> None:
    trial, rows = pmi.datasets.load("antidepressant").drop(columns=["patient", "gender"]), {}
    for strategy in STRATEGIES:
        model = pmi.imputers.ReferenceBased(
            VISITS, arm="therapy", reference="PLACEBO", strategy=strategy
        )
        imp = pmi.impute(trial, model=model, m=runs(1000), rng=1, progress=False)
        anchored = pmi.pool(imp, FORMULA, variance="information-anchored")
        frequentist = pmi.pool(imp, FORMULA, variance="frequentist", draws=DRAWS)
        k = anchored.terms.index(TERM)
        rows[strategy] = {
            "drug less placebo": -anchored.estimate[k],
            "Monte Carlo error": np.sqrt(anchored.between[k, k] / imp.m),
            "information-anchored SE": anchored.summary().std_error[TERM],
            "frequentist SE": frequentist.summary().std_error[TERM],
        }
    show(f"{FORMULA}, with m = {imp.m}", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
