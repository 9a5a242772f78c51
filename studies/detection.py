"""The relations that are found in random tables that have none, and in forty real tables."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pmi
from benchmarks import _rdatasets
from pmi.imputers._detection._search import find_relations
from pmi.imputers._planning._roles import modelled_columns
from studies._harness import replicate, runs

KINDS = {
    "normal": lambda z, rng: z,
    "rounded": lambda z, rng: np.round(50 + 10 * z, rng.integers(2)),
    "skewed": lambda z, rng: np.round(np.exp(z), 2),
    "count": lambda z, rng: rng.poisson(np.exp(z / 2 + rng.normal())) * 1.0,
    "rating": lambda z, rng: 1.0 + np.digitize(z, [-1.5, -0.5, 0.5, 1.5]),
    "indicator": lambda z, rng: 1.0 * (z > rng.uniform(0, 2)),
    "amount": lambda z, rng: np.round(np.maximum(z, 0) * 20),
    "category": lambda z, rng: np.array(list("abcd"))[np.digitize(z, [-0.7, 0.2, 1])],
}


def random_table(rng: np.random.Generator) -> pd.DataFrame:
    """5 to 2,000 rows of 2 to 30 mixed columns, with latent correlations of up to 0.9."""
    rows, width = round(np.exp(rng.uniform(np.log(5), np.log(2000)))), rng.integers(2, 31)
    share = rng.uniform(0, 0.9)
    latents = np.sqrt(share) * rng.normal(size=rows) + np.sqrt(1 - share) * rng.normal(
        size=(width, rows)
    )
    kinds = rng.choice(list(KINDS), width)
    table = pd.DataFrame({f"{k}{j}": KINDS[k](latents[j], rng) for j, k in enumerate(kinds)})
    return table.mask(rng.random(table.shape) < rng.uniform(0, 0.4))


def one(rng: np.random.Generator) -> dict:
    table = random_table(rng).dropna(axis=1, how="all")
    found = find_relations(table, everywhere=True).descriptions()
    for text in found:
        print(f"In {len(table)} rows: {text}")
    return {"rows": len(table), "found": len(found)}


def main() -> None:
    found = replicate(one, runs(1000), seed=1)
    print(
        f"Of {len(found)} random tables, {(found.rows < 30).sum()} of them with under 30 rows, "
        f"{(found.found > 0).sum()} have a relation."
    )
    warnings.simplefilter("ignore", pmi.PmiWarning)
    with tempfile.TemporaryDirectory() as folder:
        for name in _rdatasets.FORTY:
            table = modelled_columns(pmi.read_table(_rdatasets.write_csv(name, Path(folder))), ())
            start = time.perf_counter()
            relations = find_relations(table).descriptions()
            print(f"{name}, {time.perf_counter() - start:.3f} s:", *relations, sep="\n    ")


if __name__ == "__main__":
    main()
