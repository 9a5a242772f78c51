"""`pmi.impute`: from an incomplete table to imputations."""

import platform
from collections.abc import Hashable, Iterable
from importlib import metadata

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmi._errors import PmiError, check_count, counted, warn
from pmi._random import resolve_seed
from pmi._results import strict_json
from pmi._typing import Array, Seed
from pmi._version import __version__
from pmi.data._cells import Cells
from pmi.data._contents import Contents, Provenance
from pmi.data._imputations import Imputations
from pmi.imputers._normal import Normal
from pmi.imputers._protocol import Imputer
from pmi.imputers._roles import modelled_columns

_LIBRARIES = ("pymc", "pytensor", "nutpie", "arviz", "xarray", "pandas", "numpy", "scipy")


def impute(
    table: pd.DataFrame,
    *,
    model: Imputer | None = None,
    m: int = 20,
    rng: Seed = None,
    exclude: Iterable[Hashable] | Hashable = None,
    chains: int = 4,
    cores: int = 1,
    max_sweeps: int = 16_000,
    progress: bool | None = None,
) -> Imputations:
    """Draw m completions of `table` from a Bayesian model's posterior predictive distribution.

    The chains run until ArviZ's checks pass and the m draws are practically independent. If that
    takes more than `max_sweeps`, a `PmiWarning` says so.

    Parameters
    ----------
    model
        An imputer from `pmi.imputers`. The default is `Normal()`.
    rng
        A seed or a NumPy Generator. The seed used is recorded in `imp.provenance`.
    exclude
        Columns to carry along unmodelled. Their missing cells stay missing.
    chains, cores, max_sweeps
        The number of chains, of processes to run them in, and the most sweeps of each chain.
        The imputations do not depend on `cores`.
    progress
        Whether to show a progress bar. The default is to show one on a terminal.

    Examples
    --------
    >>> import pmi
    >>> imp = pmi.impute(pmi.datasets.load("airquality"), m=5, rng=1)
    >>> bool(imp[0].isna().any(axis=None))
    False
    """
    m, seed = check_count("m", m, 1), resolve_seed(rng)
    chains, cores = check_count("chains", chains, 2), check_count("cores", cores, 1)
    max_sweeps = check_count("max_sweeps", max_sweeps, 100)
    model = Normal() if model is None else model
    if isinstance(model, type) or not isinstance(model, Imputer):
        raise PmiError(f"model must be an imputer such as pmi.imputers.Normal(), not {model!r}.")
    modelled = modelled_columns(table, exclude)
    if not modelled.isna().any(axis=None):
        note = "No modelled column has a missing cell, so every imputation equals the table."
        return Imputations(Contents(table.copy(), {}, m, Provenance({"notes": [note]})))

    from pmi.imputers._sampling import sample

    chain_rng, cell_rng = np.random.default_rng(seed).spawn(2)
    # A threaded BLAS adds in an order that depends on the number of cores.
    with threadpool_limits(1, user_api="blas"):
        bound = model._bind(modelled)
        sampled = sample(
            bound,
            m,
            chain_rng,
            chains=chains,
            cores=cores,
            max_sweeps=max_sweeps,
            progress=progress,
        )
        bound.review(sampled.posterior)
        posterior = {str(name): values.to_numpy() for name, values in sampled.posterior.items()}
        drawn = [
            bound.draw_missing({name: v[chain, draw] for name, v in posterior.items()}, cell_rng)
            for chain, draw in sampled.chosen
        ]
    cells = {
        name: Cells(
            np.flatnonzero(table[name].isna()),
            _in_dtype(np.concatenate([one.pop(name) for one in drawn]), table[name]),
        )
        for name in list(drawn[0])
    }
    record = {
        "imputer": strict_json(model._specification()),
        "modelled": [int(table.columns.get_loc(name)) for name in modelled],
        "seed": seed,
        "convergence": sampled.record,
        "versions": _versions(),
        "notes": [bound.description, f"{sampled.note} Seed {seed}."],
    }
    draws = {"posterior": sampled.posterior, "sample_stats": sampled.sample_stats}
    return Imputations(Contents(table.copy(), cells, m, Provenance(record, draws)))


def _in_dtype(values: Array, column: pd.Series) -> pd.Series:
    """Draws as valid values of the column: an integer dtype takes the nearest one it can hold."""
    if column.dtype.kind in "iu":
        limits = np.iinfo(column.dtype.numpy_dtype)
        rounded = np.rint(values)
        values = np.clip(rounded, limits.min, np.floor(np.nextafter(limits.max + 1.0, 0)))
        if clipped := int((values != rounded).sum()):
            warn(
                f"{counted(clipped, 'imputed value')} of {column.name!r} did not fit its dtype "
                f"{column.dtype} and took its limit, which biases estimates. Make it float."
            )
    return pd.Series(values, copy=False).astype(column.dtype)


def _versions() -> dict[str, str]:
    versions = {"pmi": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _LIBRARIES}
