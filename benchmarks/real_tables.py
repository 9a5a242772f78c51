"""`pmi.impute` with its defaults and one core on public tables, from CSV: forty beside mice."""

import collections
import signal
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import pmi
from benchmarks import _possible, _rdatasets
from benchmarks._harness import R, chosen, conclude, run
from studies._harness import show

# In seconds. A run of mice that is stopped gives a lower bound on its time. One of pmi is a hang.
MICE_LIMIT = 30
OTHERS_LIMIT = 3600


class TimeIsUp(Exception):
    pass


def _stop(*_: object) -> None:
    raise TimeIsUp


def with_pmi(path: Path, limit: int = 0) -> tuple[dict[str, Any], pd.DataFrame | None]:
    """Return what came of imputing a file, and the columns that were modelled."""
    signal.signal(signal.SIGALRM, _stop)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.PmiWarning)
        try:
            table = pmi.read_table(path)
            signal.alarm(limit)
            start = time.perf_counter()
            imp = pmi.impute(table, rng=1, cores=1, progress=False)
            seconds = time.perf_counter() - start
        except pmi.PmiError as error:
            return {"outcome": "refused", "remark": str(error)[:120]}, None
        except TimeIsUp:
            return {"outcome": f"still running after {limit} s"}, None
        except Exception:
            return {"outcome": "traceback", "remark": traceback.format_exc()[-600:]}, None
        finally:
            signal.alarm(0)
    checks, faults = imp.provenance.get("convergence"), _possible.faults(imp)
    outcome = "nothing to sample"
    if checks:
        outcome = "converged" if checks["converged"] else "did not converge"
    row = {
        "rows": len(table),
        "columns": table.shape[1],
        "outcome": outcome,
        "sweeps": checks["sweeps"] if checks else 0,
        "pmi, s": seconds,
        "impossible": sum(not fault.startswith("far out") for fault in faults.values()),
        "far out": sum(fault.startswith("far out") for fault in faults.values()),
        "remark": "; ".join(f"{name}: {fault}" for name, fault in list(faults.items())[:2]),
    }
    return row, table.iloc[:, imp.provenance.get("modelled", [])]


def forty(folder: Path) -> list[str]:
    rows = {}
    for name in (*_rdatasets.FORTY, _rdatasets.BOYS):
        row, modelled = with_pmi(_rdatasets.write_csv(name, folder))
        if modelled is not None:
            modelled.to_csv(path := folder / "modelled.csv", index=False)
            limit = max(MICE_LIMIT, row["pmi, s"] + 5)
            mice = run(R, "mice real", path, str(limit), once=True)
            row |= {"mice": mice.answer, "mice, s": mice.seconds}
        rows[name] = row
        print(name, row, flush=True)
    found = pd.DataFrame.from_dict(rows, orient="index")
    show("Forty tables and boys", found.drop(columns="remark"), 1)
    timed = found[found["mice"] != "failed"]
    ratios = timed["mice, s"] / timed["pmi, s"]
    print(
        f"\nOn the {len(timed)} tables where mice does not fail, its time over pmi's has the "
        f"median {ratios.median():.1f}, and the least {ratios.min():.1f} ({ratios.idxmin()})."
    )
    wrong = (found["outcome"] != "converged") | (found["impossible"] > 0)
    return [f"{name} did not converge, or has impossible values" for name in found.index[wrong]]


def others(folder: Path) -> list[str]:
    rows = {}
    for name in _rdatasets.others():
        rows[name] = with_pmi(_rdatasets.write_csv(name, folder), OTHERS_LIMIT)[0]
        print(name, rows[name], flush=True)
    counts = collections.Counter(row["outcome"] for row in rows.values())
    for kind in ("impossible", "far out"):
        counts[f"with a value that is {kind}"] = sum(bool(row.get(kind)) for row in rows.values())
    show(f"The other {len(rows)} tables", pd.Series(counts, name="tables").to_frame())
    return [f"{name} raised" for name, row in rows.items() if row["outcome"] == "traceback"]


def main() -> None:
    cases = {"forty": forty, "others": others}
    # The first imputation of a process loads the compiled steps, as R's loads its packages.
    pmi.impute(pmi.datasets.load("nhanes2"), rng=1)
    with tempfile.TemporaryDirectory() as folder:
        conclude([fault for name in chosen(cases) for fault in cases[name](Path(folder))])


if __name__ == "__main__":
    main()
