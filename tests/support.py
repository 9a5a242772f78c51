"""Data and paths that several test modules share."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pmi
from pmi.imputers._choosing import Choice
from pmi.imputers._joint_model import JointModel

FIXTURES = Path(__file__).parent / "fixtures"
ROOT = Path(__file__).parent.parent
# The options that give each of mitml's tests. D1's depend on the fixture's degrees of freedom.
MITML_OPTIONS = {
    "d2_wald": {"method": "d2"},
    "d2_likelihood": {"method": "d2", "statistic": "lr"},
    "d3": {"method": "d3"},
    "d4_raw": {"method": "d4", "riv": "raw"},
    "d4_positive": {"method": "d4", "riv": "positive"},
    "d4_robust": {"method": "d4"},
}


def complete_table(n=120, seed=0):
    """Covariates x, z, g and exposure t; responses y (normal), b (binary) and c (counts)."""
    rng = np.random.default_rng(seed)
    x, z = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], n).T
    g = rng.choice(["a", "b", "c"], n)
    t = rng.uniform(1, 3, n)
    eta = 0.3 + 0.5 * x + 0.2 * z + 0.3 * (g == "b")
    y, b = eta + rng.normal(size=n), rng.binomial(1, special.expit(eta))
    c = rng.poisson(t * np.exp(eta / 2))
    return pd.DataFrame({"x": x, "z": z, "g": g, "t": t, "y": y, "b": b, "c": c})


def hot_deck(table, columns, m=5, share=0.25, seed=1):
    """Imputations that vary and keep to each column's support. They are not proper."""
    rng = np.random.default_rng(seed)
    holes = {name: rng.random(len(table)) < share for name in columns}
    original, frames = table.copy(), [table.copy() for _ in range(m)]
    for name, mask in holes.items():
        original[name] = table[name].mask(mask)
        for frame in frames:
            frame.loc[mask, name] = rng.choice(table[name].to_numpy()[~mask], mask.sum())
    return pmi.Imputations.from_frames(frames, original)


def stack(imp, members=None):
    """The literal stack of some imputations, or of all."""
    members = range(imp.m) if members is None else members
    return pd.concat([imp[i] for i in members], ignore_index=True)


def regression_table(n=400, seed=0, interaction=0.0, spread=0.0, lost="y"):
    """y on x and z, with an error that grows with z by `spread`. One column lacks 40%, by z."""
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=(3, n))
    y = (x + z) / 2 + interaction * x * z + np.exp(spread * z) * noise
    table = pd.DataFrame({"x": x, "z": z, "y": y})
    return table.assign(**{lost: table[lost].mask(rng.random(n) < special.expit(z - 0.5))})


def joint_model(table, model=None, **options):
    """The model that `pmi.impute` would sample."""
    return JointModel(Choice(model, table, **options).plan(table)[0], table)
