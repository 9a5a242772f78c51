"""Impute, save, load and test long tables: the peak memory, and how the cost grows."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import pmi
from benchmarks._harness import ROOT, chosen, conclude, peak_bytes
from benchmarks._tables import formulas, incomplete_table
from studies._harness import show

LARGEST = (1_000_000, 100)
SMALLER = {"rows": (100_000, 100), "imputations": (1_000_000, 10)}
MIXED = (1_000_000, 20)


def whole_job(rows: int, m: int, mixed: int = 0) -> dict[str, float]:
    """In one process, which keeps the table but drops the first imputations before it loads."""
    pmi.nested_test(pmi.impute(incomplete_table(500, 10), rng=0), *formulas("gaussian"))  # Imports.
    table, marks = incomplete_table(rows, 10, mixed=bool(mixed)), {"start": time.perf_counter()}
    with tempfile.TemporaryDirectory() as folder:
        imp = pmi.impute(table, m=m, rng=1, progress=False)
        conclude(["the chains did not converge"] * (not imp.provenance["convergence"]["converged"]))
        marks["impute, s"] = time.perf_counter()
        imp.save(path := Path(folder, "imp.nc"))
        marks["save, s"] = time.perf_counter()
        del imp
        imp = pmi.load(path)
        marks["load, s"] = time.perf_counter()
        pmi.nested_test(imp, *formulas("gaussian"))
        marks["test, s"] = time.perf_counter()
    seconds = pd.Series(marks).diff().dropna()
    return {**seconds, "all, s": seconds.sum(), "peak GB": peak_bytes() / 1e9}


def in_own_process(*arguments: int) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.scale", "--one", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def mixed() -> None:
    table = pd.DataFrame({MIXED: in_own_process(*MIXED, 1)}).T.rename_axis(["rows", "m"])
    show("Ten mixed columns", table, 2)


def numeric() -> None:
    found = {size: in_own_process(*size) for size in (*SMALLER.values(), LARGEST)}
    table = pd.DataFrame(found).T.rename_axis(["rows", "m"])
    show("Ten columns", table, 2)
    growth = {name: table.loc[LARGEST] / table.loc[size] for name, size in SMALLER.items()}
    show("The cost of ten times the", pd.DataFrame(growth).T, 1)


def main() -> None:
    cases = {"numeric": numeric, "mixed": mixed}
    for name in chosen(cases):
        cases[name]()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(whole_job(*map(int, sys.argv[2:]))))
    else:
        main()
