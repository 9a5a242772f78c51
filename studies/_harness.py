"""Seeded replications on all cores, and Markdown tables of their rates."""

import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import stats

type Replication = Callable[[np.random.Generator], Mapping[str, float]]


def runs(default: int) -> int:
    """The number of replications: the command line's one argument, or else `default`."""
    return int(sys.argv[1]) if len(sys.argv) > 1 else default


def replicate(one: Replication, count: int, seed: int) -> pd.DataFrame:
    """A row for each replication. The rows do not depend on the number of processes."""
    generators = np.random.default_rng(seed).spawn(count)
    return pd.DataFrame(in_parallel(one, [(rng,) for rng in generators], chunk=10))


def in_parallel[T](function: Callable[..., T], calls: Iterable[tuple], chunk: int = 1) -> list[T]:
    """Call a function with each tuple of arguments, without its warnings."""
    with ProcessPoolExecutor(int(os.environ.get("JOBS", os.cpu_count() or 1))) as pool:
        return list(pool.map(functools.partial(_run, function), calls, chunksize=chunk))


def _run[T](function: Callable[..., T], arguments: tuple) -> T:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments)


def binomial_band(rate: float, count: int, confidence: float = 0.95) -> str:
    low, high = stats.binom.interval(confidence, count, rate)
    return f"{low / count:.3f} to {high / count:.3f}"


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    def cell(value: object) -> str:
        return f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    table = table.reset_index(names=[name or "" for name in table.index.names])
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy()]
    print(f"\n{title}\n", *("| " + " | ".join(map(cell, row)) + " |" for row in rows), sep="\n")
    sys.stdout.flush()
