"""`pmi.validate`: a simulation study of an imputer."""

import contextlib
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from pmi._errors import PmiError, check_count, listing, suggestion, warn
from pmi._parallel import Workers
from pmi._progress import progress_bar
from pmi._random import resolve_seed
from pmi._typing import PathLike, Seed
from pmi._version import __version__
from pmi.analyses._protocol import Analysis
from pmi.inference._binding import refuse_options
from pmi.validation._built_in import BUILT_IN
from pmi.validation._journal import Journal, close
from pmi.validation._replication import Design, Record, settle
from pmi.validation._scenario import Generate, Scenario
from pmi.validation._subject import subject_of
from pmi.validation._validation import Validation, concluded

_REPLICATIONS, _M = 500, 10


def validate(
    imputer: object,
    scenario: str | Scenario | pd.DataFrame | Generate = "linear",
    *,
    analysis: str | Analysis | Callable[[pd.DataFrame], Any] | None = None,
    family: str | None = None,
    replications: int | None = None,
    m: int | None = None,
    rng: Seed = None,
    options: Mapping[str, Any] | None = None,
    baseline: Validation | PathLike | None = None,
    checkpoint: PathLike | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Validation:
    """Impute many simulated tables, and judge the results against the truth.

    Parameters
    ----------
    imputer
        One from `pmi.imputers`, a function that builds a PyMC model, None for `pmi.impute`'s own
        choice, or any function `(table, m, rng)` that returns m completed DataFrames.
    scenario
        "linear", "logistic", "interaction", "mixed", "categories" or "clustered"; a `Scenario`; or
        its data alone, with `analysis` and `family`.
    replications, m
        500 and 10 by default. A pass needs at least 100 replications.
    options
        More arguments for `pmi.impute`, such as `{"cluster": "g"}`.
    baseline
        An earlier result, or its file. Its seeds are used, and nothing may be worse than in it.
    checkpoint
        A file that takes each replication as it ends. Run the same call again to resume.
    n_jobs, executor
        A number of processes, with -1 for all cores; or any `concurrent.futures` executor, or a
        dask Client. The result does not depend on them.
    progress
        Whether to show a progress bar. The default is to show one on a terminal.

    Examples
    --------
    >>> import pmi
    >>> def by_means(table, m, rng):
    ...     return [table.fillna(table.mean())] * m
    >>> pmi.validate(by_means, "linear", replications=5, rng=1).status
    'fail'
    """
    subject, workers = subject_of(imputer, options), Workers(n_jobs, executor)
    chosen = scenario_of(scenario, analysis, family)
    journal = None if checkpoint is None else Journal(checkpoint)
    earlier: Mapping[str, Any] = (journal and journal.settings) or {}
    if baseline is not None:
        baseline = baseline if isinstance(baseline, Validation) else Validation.load(baseline)
        earlier = baseline._settings() | {"replications": baseline.replications}
    seed = resolve_seed(earlier.get("seed") if rng is None else rng)
    m = check_count("m", earlier.get("m", _M) if m is None else m, 2)
    count = earlier.get("replications", _REPLICATIONS) if replications is None else replications
    count = check_count("replications", count, 2)
    design = settle(chosen, subject, m, seed)
    settings = {
        "imputer": subject.name,
        "scenario": chosen.name,
        "m": m,
        "seed": seed,
        "truth": design.truth,
    }
    if baseline is not None:
        given = settings | {"replications": count}
        if differing := [
            k for k in ("seed", "m", "replications", "truth") if not close(given[k], earlier[k])
        ]:
            raise PmiError(
                f"The baseline has another {listing(differing)}. Give its scenario, and leave out "
                "rng=, m= and replications=, which it supplies."
            )
    if journal is not None:
        journal.begin(settings)
    return concluded(settings, _run(design, count, workers, journal, progress), baseline)


def scenario_of(scenario: object, analysis: Any, family: str | None) -> Scenario:
    if isinstance(scenario, str | Scenario):
        refuse_options(
            "a table or a function; a scenario has its own", analysis=analysis, family=family
        )
        if isinstance(scenario, str) and scenario not in BUILT_IN:
            raise PmiError(
                f"There is no scenario {scenario!r}. {suggestion(scenario, BUILT_IN, 'scenarios')}"
            )
        return BUILT_IN[scenario] if isinstance(scenario, str) else scenario
    if analysis is None:
        raise PmiError("With your own data, give the analysis to judge by, as in analysis='y ~ x'.")
    return Scenario(scenario, analysis, family=family)


def _check_resumable(design: Design, journal: Journal, saved: Record) -> None:
    """The name of an imputer says nothing of its code, but its results do."""
    again = design(saved["number"])
    if close({**again, "warnings": None}, {**saved, "warnings": None}):
        return
    same_data = all(close(again.get(key), saved.get(key)) for key in ("data", "complete"))
    if not (same_data and design.subject.is_sampled_by_pmi and journal.version != __version__):
        raise journal.mismatch("another imputer or scenario, or one that ignores its rng")
    warn(
        f"{journal.path} was begun by another release of pmi, whose imputations differ. Its "
        "replications are kept, so the result describes both releases. To judge this one alone, "
        "name another file."
    )


def _run(
    design: Design, count: int, workers: Workers, journal: Journal | None, progress: bool | None
) -> list[Record]:
    records = {n: r for n, r in journal.records.items() if n < count} if journal else {}
    if journal and records:
        _check_resumable(design, journal, records[min(records)])
    waiting = [number for number in range(count) if number not in records]
    with progress_bar(progress) as bar, contextlib.closing(workers.run(design, waiting)) as results:
        task = bar.add_task("Validating", total=count, completed=len(records))
        for number, record in results:
            records[number] = record
            if journal:
                journal.add(record)
            bar.advance(task)
    return [records[number] for number in range(count)]
