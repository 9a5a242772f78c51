"""`pmi.impute`: from an incomplete table to imputations."""

import dataclasses
import functools
import platform
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmi._errors import PmiError, check_choice, check_count
from pmi._random import resolve_seed
from pmi._typing import Array, Seed
from pmi._version import __version__
from pmi.analyses._protocol import Analysis
from pmi.data._columns import check_table
from pmi.data._contents import Contents
from pmi.data._imputations import Imputations, contents_of
from pmi.data._provenance import Provenance, Specification
from pmi.imputers._choosing import Choice
from pmi.imputers._delta._adjustment import Adjustment
from pmi.imputers._delta._shifts import Shift
from pmi.imputers._factors._factor import Columns
from pmi.imputers._filling import (
    Where,
    at_draw,
    draw_cells,
    from_posterior,
    read_where,
    warn_of_constants_left_out,
    warn_of_negative_draws,
    without,
)
from pmi.imputers._joint_model import JointModel
from pmi.imputers._options import Imputer
from pmi.imputers._own_model._custom import Custom
from pmi.imputers._plan import _json
from pmi.imputers._plan._plan import NormalPlan, Plan
from pmi.imputers._planning._request import Slopes
from pmi.imputers._planning._roles import as_labels, check_size, modelled_columns
from pmi.imputers._protocol import FittedModel

if TYPE_CHECKING:
    from pmi.imputers._sampler._stopping import Sampled

_LIBRARIES = ("pymc", "pytensor", "nutpie", "arviz", "xarray", "pandas", "numpy", "scipy", "numba")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    """How to sample. The fields are arguments of `impute`."""

    m: int
    seed: int
    convergence: str
    chains: int
    cores: int | None
    max_sweeps: int | None
    progress: bool | None


def impute(
    table: pd.DataFrame,
    *,
    model: Imputer | Custom | Callable[[pd.DataFrame], Any] | None = None,
    analysis: str | Analysis | Sequence[str | Analysis] | None = None,
    family: str | None = None,
    weights: str | None = None,
    cluster: Hashable = None,
    slopes: Slopes | None = None,
    bounds: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
    derived: Mapping[Hashable, str | Callable[[pd.DataFrame], Any]] | None = None,
    applies: Mapping[Hashable, Any] | None = None,
    censored: Mapping[Hashable, tuple[Any, Any]] | None = None,
    by: Hashable = None,
    delta: Mapping[Hashable, Any] | None = None,
    detect: bool | None = None,
    curves: bool = True,
    predictors: Mapping[Hashable, Iterable[Hashable]] | None = None,
    m: int = 20,
    rng: Seed = None,
    exclude: Iterable[Hashable] | Hashable = None,
    where: Where = None,
    convergence: str = "imputations",
    chains: int = 4,
    cores: int | None = None,
    max_sweeps: int | None = None,
    progress: bool | None = None,
) -> Imputations:
    """Draw m completions of `table` from a Bayesian model's posterior predictive distribution.

    The chains run until ArviZ's checks pass and the m draws are practically independent. If that
    would take more than `max_sweeps`, a `PmiWarning` says so, and names the slow columns.

    Parameters
    ----------
    table
        The incomplete table.
    model
        An imputer from `pmi.imputers`, or a function that builds a `pm.Model` from the table (see
        `pmi.imputers.Custom`). The default is chosen from the columns, and the printed result says
        which it was.
    analysis, family, weights
        The regression that will be fitted, as for `pmi.pool`, or a list of them. It becomes part of
        the model, so that its interactions and nonlinear terms are respected. It may be linear,
        logistic, Poisson, negative binomial, multinomial, ordinal, Cox or mixed. `family` and
        `weights` describe those that are given as formulas.
    cluster, slopes
        The column that labels clusters of rows, and the random slopes, as for
        `pmi.imputers.Multilevel`. An analysis such as "y ~ x + (1 + x | g)" implies both.
    bounds
        By column, the (low, high) that no imputation may pass, with None for no bound. They
        replace the limits that the observed values suggest. Whole numbers stay whole.
    derived
        By column, the expression that gives it, such as `{"bmi": "kg / m**2"}`, or a function of
        the table. It is computed in every imputation and, where it is observed, informs its
        missing sources. A column that the table lacks is added.
    applies
        By column, the condition under which it is asked, such as `{"cigs": "smoker == 'yes'"}`, or
        a function of the table. Its model is fitted where that holds. Its missing cells elsewhere
        stay missing or, given a pair such as `("smoker == 'yes'", 0)`, take that value.
    censored
        By column, the (low, high) between which its missing cells lie. Each end is a number, a
        column, or None. A missing end is no limit.
    by
        A complete column, each of whose levels gets a model of its own.
    delta
        By column, a shift of its imputed cells away from missing at random, which the other imputed
        cells follow. It is a number or, to differ by group, an expression such as
        `"-2 * (arm == 'drug')"` or a function of the table. A column of numbers moves in its own
        units. One of two levels, or of ordered ones, moves toward the later levels on the probit
        scale. For unordered levels, name the one to move toward: `{"smoker": {"current": 0.5}}`.
    detect
        Whether to look for columns that follow from others in all observed rows, and to keep those
        relations. The default is to look, unless `model` is `Normal()` or `Categorical()`.
    curves
        Whether the default model learns curves and two-way interactions. The printed result names
        them. With False, its regressions are linear.
    predictors
        By incomplete column, the only columns that predict it, as for `pmi.imputers.Latent`.
    m
        The number of imputations.
    rng
        A seed or a NumPy Generator. The seed used is recorded in `imp.provenance`.
    exclude
        Columns to carry along unmodelled. Their missing cells stay missing.
    where
        By column, a mask that is False for missing cells to leave missing. A dict or a DataFrame
        of booleans, or a function that makes one. The model is still fitted to all rows.
    convergence
        "imputations" checks the completed table's means and covariances, in units of their
        standard errors. "parameters" checks every parameter, which is stricter and slower; choose
        it to study the posterior itself. NUTS and `Categorical` always check the parameters.
    chains, cores, max_sweeps
        The number of chains, of cores to run them on, and the most sweeps of each chain.
        By default a large table gets a core for each chain, if there are so many. The imputations
        do not depend on `cores`. `max_sweeps` is by default 16,000, or as few as
        400 on a table so large that more would take hours.
    progress
        Whether to show a progress bar with the time left. The default is to show one on a terminal.

    Returns
    -------
    Imputations
        The table, its m completions, and the model's plan and posterior.

    Examples
    --------
    >>> import pmi
    >>> table = pmi.datasets.load("airquality")
    >>> imp = pmi.impute(table, bounds={"solar": (0, 400)}, m=5, rng=1)
    >>> bool(imp[0].solar.between(0, 400).all())
    True
    """
    check_choice("convergence", convergence, ("imputations", "parameters"))
    run = Run(
        m=check_count("m", m, 1),
        seed=resolve_seed(rng),
        convergence=convergence,
        chains=check_count("chains", chains, 2),
        cores=None if cores is None else check_count("cores", cores, 1),
        max_sweeps=None if max_sweeps is None else check_count("max_sweeps", max_sweeps, 100),
        progress=progress,
    )
    if callable(model) and not isinstance(model, type):
        model = Custom(model)
    if not isinstance(model, Imputer | Custom | None):
        raise PmiError(
            "model must be an imputer such as pmi.imputers.Normal(), or a function that builds a "
            f"pm.Model from the table, not {model!r}."
        )
    logic: dict[str, Any] = {"derived": derived, "applies": applies, "censored": censored, "by": by}
    logic |= {"predictors": predictors, "weights": weights, "delta": delta}
    if isinstance(model, Custom):
        options = {"analysis": analysis, "family": family, "cluster": cluster, "slopes": slopes}
        options |= {"bounds": bounds, **logic, "detect": detect or None}
        if given := [f"{name}=" for name, value in options.items() if value is not None]:
            raise PmiError(
                f"Options such as {', '.join(given)} build a model, so they do not apply to one of "
                "your own. Write them into it, and remove them here."
            )
        modelled = own_columns(table, exclude)
        identifiers = tuple(modelled)
    else:
        choice = Choice(
            model,
            table,
            analysis,
            family,
            cluster,
            slopes,
            bounds,
            **logic,
            detect=detect,
            curves=curves,
        )
        table, identifiers = choice.table, choice.identifiers
        modelled = choice.modelled(exclude)
    wanted = read_where(where, table)
    warn_of_constants_left_out(table, {n: v for n, v in wanted.items() if n not in (applies or {})})
    if not modelled.isna().any(axis=None):
        return unchanged(table, run.m)
    check_size(modelled, run.m, identifiers)
    # A threaded BLAS adds in an order that depends on the number of cores.
    with threadpool_limits(1, user_api="blas"):
        if isinstance(model, Custom):
            return _with_own_model(model, table, modelled, wanted, run)
        return with_plan(
            *choice.plan(modelled, wanted), table, modelled, wanted, run, choice.shifts
        )


def _with_own_model(
    model: Custom,
    table: pd.DataFrame,
    modelled: pd.DataFrame,
    wanted: Mapping[Hashable, Array],
    run: Run,
) -> Imputations:
    from pmi.imputers._own_model._fitting import fit
    from pmi.imputers._sampler._stopping import default_max_sweeps

    chain_rng, cell_rng = np.random.default_rng(run.seed).spawn(2)
    own, sampled = fit(
        model,
        modelled,
        run.m,
        chain_rng,
        chains=run.chains,
        cores=run.cores or 1,
        max_sweeps=run.max_sweeps or default_max_sweeps(),
        progress=run.progress,
    )
    imputer = Specification("Custom", model._options() | own.record)
    draw = from_posterior(own, sampled.posterior, cell_rng)
    provenance = Provenance(imputer=imputer, seed=run.seed)
    return assemble(own, sampled, draw, table, modelled, wanted, provenance)


def with_plan(
    plan: Plan,
    imputer: Specification,
    table: pd.DataFrame,
    modelled: pd.DataFrame,
    wanted: Mapping[Hashable, Array],
    run: Run,
    shifts: Sequence[Shift] = (),
) -> Imputations:
    """Sample the joint model that a plan describes."""
    from pmi.imputers._sampler import _chains, _slow_chains, _stopping

    model = JointModel(plan, modelled)
    wanted = without(wanted, model.stays_missing())
    chain_rng, cell_rng = np.random.default_rng(run.seed).spawn(2)
    adjustment = Adjustment(model, shifts, wanted)
    provenance = Provenance(
        imputer=imputer, plan=_json.encode(plan), seed=run.seed, shifted=bool(shifts)
    )
    if not model.dims:
        fixed = model.draw_missing({}, cell_rng)
        cells = draw_cells(lambda *_: fixed, np.empty((run.m, 0)), table, wanted)
        provenance = dataclasses.replace(
            provenance,
            modelled=[int(table.columns.get_loc(name)) for name in modelled],
            declared=model.declared.as_text(),
            notes=[plan.description],
            model_notes=[plan.description],
        )
        return Imputations(Contents(table.copy(), cells, run.m, provenance))
    advice = functools.partial(_slow_chains.advice, modelled)
    settings = (
        run.m,
        run.chains,
        run.max_sweeps or _stopping.default_max_sweeps(model.whole_work),
        run.progress,
    )
    if isinstance(first := plan.factors[0], NormalPlan) and first.sampler == "nuts":
        from pmi.imputers._sampler._nuts import Nuts

        sampled = _stopping.sample(
            Nuts(model, run.chains, run.cores or 1, chain_rng), advice, *settings
        )
        draw = from_posterior(model, sampled.posterior, cell_rng)
    else:
        chains = _chains.Chains(model, run.chains, run.cores, run.m, run.convergence, chain_rng)
        sampled = _stopping.sample(chains, advice, *settings)
        draw = functools.partial(chains.take_cells, rng=cell_rng)
    if not shifts:
        return assemble(model, sampled, draw, table, modelled, wanted, provenance)
    point, (shift_rng,) = at_draw(sampled.posterior), cell_rng.spawn(1)

    def adjusted(*at: int) -> Columns:
        return adjustment(dict(draw(*at)), point(*at), shift_rng)

    contents = contents_of(assemble(model, sampled, adjusted, table, modelled, wanted, provenance))
    notes = [*contents.provenance.notes, *adjustment.report()]
    provenance = dataclasses.replace(contents.provenance, notes=notes)
    return Imputations(dataclasses.replace(contents, provenance=provenance))


def own_columns(table: pd.DataFrame, exclude: Iterable[Hashable] | Hashable) -> pd.DataFrame:
    """A user's model may need ids and dates, so it gets every column that is not excluded."""
    exclude = as_labels(exclude)
    return modelled_columns(table, exclude, [n for n in check_table(table) if n not in exclude])


def unchanged(table: pd.DataFrame, m: int) -> Imputations:
    note = "No modelled column has a missing cell, so every imputation equals the table."
    return Imputations(Contents(table.copy(), {}, m, Provenance(notes=[note])))


def assemble(
    model: FittedModel,
    sampled: "Sampled",
    draw: Callable[[int, int], Mapping[Hashable, Array]],
    table: pd.DataFrame,
    modelled: pd.DataFrame,
    wanted: Mapping[Hashable, Array],
    provenance: Provenance,
) -> Imputations:
    """Collect the cells of a sampled model, and complete the record of where they came from."""
    from pmi.imputers._own_model._model import Live, OwnModel

    assert provenance.imputer is not None
    model.review(sampled.posterior)
    table = table.copy()  # Before the cells, while there is room for the copy's scratch space.
    cells = draw_cells(draw, sampled.chosen, table, wanted)
    warn_of_negative_draws(table, cells, provenance.imputer)
    posterior, live = sampled.posterior, None
    if isinstance(model, OwnModel):
        posterior, live = model.parameters(posterior), Live(model, posterior)
    seed = "" if provenance.seed is None else f" Seed {provenance.seed}."
    notes = [model.description, sampled.note + seed]
    provenance = dataclasses.replace(
        provenance,
        modelled=[int(table.columns.get_loc(name)) for name in modelled],
        declared=model.declared.as_text(),
        convergence=sampled.record,
        versions=_versions(),
        notes=notes,
        model_notes=notes,
        draws={"posterior": posterior, "sample_stats": sampled.sample_stats},
        live=live,
    )
    return Imputations(Contents(table, cells, len(sampled.chosen), provenance))


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"pmi": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _LIBRARIES}
