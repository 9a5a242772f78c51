"""`pmi.impute` with its defaults beside mice, Amelia and jomo, on the same tables."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks._harness import PYTHON, R, Run, chosen, conclude, run
from benchmarks._tables import incomplete_table
from studies._harness import show

FORMULA = "x1 ~ x0 + x2 + x3 + x4"
# The chance that two correct imputers' estimates, or their spreads, are said to disagree.
LEVEL = 0.001
# How far the mean complete-data standard errors may differ.
WITHIN = 0.05


@dataclass(frozen=True)
class Case:
    rows: int
    columns: int
    peers: tuple[str, ...]
    mixed: bool = False


CASES = {
    "1000x5": Case(1000, 5, ("Amelia", "mice norm")),
    "10000x10": Case(10_000, 10, ("Amelia", "mice norm")),
    "100000x10": Case(100_000, 10, ("Amelia", "mice norm", "mice defaults")),
    "5000x50": Case(5000, 50, ("Amelia", "mice norm")),
    "10000x10-mixed": Case(10_000, 10, ("mice defaults", "jomo"), mixed=True),
    "100000x10-mixed": Case(100_000, 10, ("mice defaults",), mixed=True),
    "2000x200-mixed": Case(2000, 200, ("mice quickpred",), mixed=True),
}


def pooled(found: Run) -> pd.DataFrame:
    """Rubin's rules, and the Monte Carlo variance of each estimate."""
    estimates, errors = (np.array(found.answer[name]) for name in ("estimates", "errors"))
    m, between = len(estimates), estimates.var(axis=0, ddof=1)
    error = np.sqrt((errors**2).mean(axis=0) + (1 + 1 / m) * between)
    columns = {"estimate": estimates.mean(axis=0), "error": error, "noise": between / m}
    columns["within"] = errors.mean(axis=0)
    return pd.DataFrame(columns, found.answer["terms"]).sort_index()


def agreement(ours: Run, theirs: Run) -> dict[str, object]:
    """Estimates, and their spreads, agree if they differ by no more than two seeds' might."""
    a, b, m = pooled(ours), pooled(theirs), len(ours.answer["estimates"])
    gaps, ratios = (a.estimate - b.estimate).abs(), a.error / b.error
    allowed = stats.t.isf(LEVEL / 2 / len(a), 2 * m - 2) * np.sqrt(a.noise + b.noise)
    spreads = np.maximum(a.noise / b.noise, b.noise / a.noise)
    alike = spreads <= stats.f.isf(LEVEL / 2 / len(a), m - 1, m - 1)
    alike &= (a.within / b.within - 1).abs() <= WITHIN
    return {
        "worst gap, SE": (gaps / a.error).max(),
        "SE ratios": f"{ratios.min():.2f} to {ratios.max():.2f}",
        "agrees": bool(((gaps <= allowed) & alike).all()),
    }


def main() -> None:
    faults = []
    for name in chosen(CASES):
        case = CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            table = incomplete_table(case.rows, case.columns, mixed=case.mixed)
            table.to_csv(path := Path(folder, "table.csv"), index=False, na_rep="NA")
            cold = run(PYTHON, "impute", path, FORMULA, cold=True)
            ours = run(PYTHON, "impute", path, FORMULA)
            rows = {"pmi": ours.row()}
            if case.mixed:
                rows["pmi, two cores"] = run(
                    PYTHON, "impute", path, FORMULA, "imputations", "2"
                ).row()
            for peer in case.peers:
                theirs = run(R, peer, path, FORMULA)
                speed = {"times pmi's": theirs.seconds / ours.seconds}
                rows[peer] = theirs.row() | speed | agreement(ours, theirs)
                faults += [f"{peer} disagrees on {name}"] * (not rows[peer]["agrees"])
        show(f"Impute {name}", pd.DataFrame(rows, dtype=object).T.fillna(""), 2)
        checks = ours.answer["convergence"]
        print(
            f"\npmi: {cold.whole:.1f} s with cold caches. {checks['chains']} chains of "
            f"{checks['sweeps']} sweeps, R-hat {checks['rhat']:.4f}, least ESS "
            f"{min(checks['ess_bulk'], checks['ess_tail']):.0f}, converged: {checks['converged']}."
        )
        faults += [f"pmi did not converge on {name}"] * (not checks["converged"])
    conclude(faults)


if __name__ == "__main__":
    main()
