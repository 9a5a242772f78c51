"""Were the imputations drawn from converged chains, independently, and with new parameters?"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
from scipy import special, stats

from pmi._errors import counted
from pmi._linalg import dependent_columns
from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric
from pmi.data._contents import Contents
from pmi.diagnostics import _findings as f
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._regressions import Matrices
from pmi.diagnostics._values import drawn_columns
from pmi.imputers._protocol import Unavailable
from pmi.imputers._sampler._convergence import MIN_ESS, SPACING

# Past these, chains are not merely short: they disagree, or have barely moved.
_BAD_RHAT, _BAD_ESS = 1.1, 50
_FEWEST_PAIRS = 8
_LEAST_POWER = 0.5


def convergence(contents: Contents) -> Iterator[Finding]:
    if (run := contents.provenance.convergence) is None:
        raise Unavailable("These imputations hold no chains.")
    advice = "Impute again with a higher max_sweeps, or with a simpler model."
    of = "of the parameters" if run.rule == "parameters" else "of the completed table's estimates"
    if run.chains == 1:
        yield f.not_checked("convergence", "One chain has no R-hat.", "R-hat")
    else:
        is_high = run.rhat > run.rhat_limit
        status = f.graded(fail=is_high and run.rhat > _BAD_RHAT, warn=is_high)
        evidence = f"The worst R-hat {of} is {run.rhat:.3f}; it should be at most {run.rhat_limit}."
        yield f.found("convergence", "R-hat", run.rhat, status, evidence, "biased", advice)
    size, needed = run.ess_bulk, max(run.ess_needed, SPACING * contents.m)
    is_low = size < needed
    if run.rule == "parameters":
        size = min(size, run.ess_tail)
        is_low = is_low or size < MIN_ESS
    status = f.graded(fail=is_low and size < _BAD_ESS, warn=is_low)
    evidence = f"The least effective sample size {of} is {size:.0f}; it should be {needed} or more."
    yield f.found("convergence", "ESS", size, status, evidence, "overconfident", advice)
    if run.sampler != "gibbs":
        count = run.divergences
        status = f.graded(fail=count > 0.01 * run.chains * run.sweeps, warn=count > 0)
        evidence, advice = f"There were {counted(count, 'divergence')}.", "Raise target_accept."
        yield f.found("convergence", "divergences", count, status, evidence, "biased", advice)


def autocorrelation(contents: Contents, estimates: Mapping[str, Array]) -> Iterator[Finding]:
    """Between neighbours in a chain: of the estimates, or else of the cells' means."""
    series, run = dict(estimates), contents.provenance.convergence
    for name in () if estimates else drawn_columns(contents):
        if is_numeric(values := contents.cells[name].values):
            series[f"mean of {name}"] = as_floats(values).reshape(contents.m, -1).mean(axis=1)
    series = {name: v - v.mean() for name, v in series.items() if np.ptp(v) > 1e-12 * abs(v).max()}
    lag = run.chains if run else 1
    if (pairs := contents.m - lag) < _FEWEST_PAIRS or not series:
        if run is None:
            raise Unavailable("There are too few imputations, or no number that varies over them.")
        times = run.spacing / run.autocorrelation_time
        evidence = f"The draws lie {times:.1f} autocorrelation times of the slowest quantity apart."
        status = f.graded(fail=False, warn=times < 1 and contents.m > lag)
        yield f.found(
            "autocorrelation", "", times, status, evidence, "overconfident", "Sample longer."
        )
        return
    found = {name: float(v[lag:] @ v[:-lag] / pairs / v.var()) for name, v in series.items()}
    name = max(found, key=found.__getitem__)
    pvalue = f.adjusted(
        special.ndtr(-(found[name] + 1 / contents.m) * math.sqrt(pairs)), len(found)
    )
    status = f.graded(
        fail=pvalue < f.CLEAR and found[name] > 0.7, warn=pvalue < f.SUSPECT and found[name] > 0.3
    )
    evidence = f"Its correlation between neighbouring imputations is {found[name]:.2f}"
    evidence += f", the highest of {len(found)} ({f.p_text(pvalue)})."
    advice = "Run more iterations between imputations, or a separate chain for each."
    yield f.found("autocorrelation", name, found[name], status, evidence, "overconfident", advice)


def parameter_draws(
    contents: Contents, matrices: Matrices, used: Sequence[Hashable]
) -> Iterator[Finding]:
    """New parameters move a column's imputed cells together, along its predictors.

    That excess over independent noise is compared with the least that a regression on the `used`
    columns would give. This check is this project's own.
    """
    names = [name for name in drawn_columns(contents) if name in matrices.names]
    names = [name for name in names if matrices.block(name, 0).shape[1] == 1]
    if matrices.clusters is not None:
        raise Unavailable("The rows are clustered, so their imputed cells move together anyway.")
    if not names or contents.m < 2:
        raise Unavailable("It needs several imputations of a numeric or binary column.")
    for name in names:
        others = [other for other in used if other != name and other in matrices.names]
        excess, expected = _excess(contents.m, matrices, name, others)
        df, inflation = (contents.m - 1) * len(expected), 1 + expected
        critical = stats.chi2.ppf(f.SUSPECT / len(names), max(df, 1))
        if not df or stats.chi2.cdf(critical / np.mean(1 / inflation), df) < _LEAST_POWER:
            reason = "Too few imputations or imputed cells to tell whether parameters were drawn."
            yield f.not_checked("parameter draws", reason, name)
            continue
        statistic = (contents.m - 1) * ((1 + excess) / inflation).sum()
        pvalue = f.adjusted(stats.chi2.cdf(statistic, df), len(names))
        share = (excess / inflation).sum() / (expected / inflation).sum()
        status = f.graded(
            fail=pvalue < f.CLEAR and share < 0.35, warn=pvalue < f.SUSPECT and share < 0.6
        )
        evidence = (
            f"The imputed cells move together by {max(share, 0):.0%} of what drawing a "
            f"regression's parameters would cause ({f.p_text(pvalue)})."
        )
        advice = "Draw the parameters anew for each imputation, from a posterior or a bootstrap."
        yield f.found("parameter draws", name, share, status, evidence, "overconfident", advice)


def _excess(
    m: int, matrices: Matrices, name: Hashable, others: list[Hashable]
) -> tuple[Array, Array]:
    """Found and expected, as shares of the noise, in directions that are independent."""
    imputed = matrices.imputed(name)
    x = np.mean([matrices.of(others, i) for i in range(min(m, 5))], axis=0)
    for rows in (imputed, ~imputed):
        x = np.delete(x, dependent_columns(x[rows]), axis=1)
    cells = np.array([matrices.block(name, i)[imputed, 0] for i in range(m)])
    deviations, lacking = cells - cells.mean(axis=0), x[imputed]
    if min(imputed.sum(), (~imputed).sum()) < 5 * x.shape[1] or not deviations.any():
        return np.empty(0), np.empty(0)
    spread = np.linalg.inv(x[~imputed].T @ x[~imputed])
    noise = (deviations**2).sum(axis=0) / (m - 1) / (1 + ((lacking @ spread) * lacking).sum(axis=1))
    gram = lacking.T @ lacking
    values, axes = np.linalg.eigh((lacking.T * noise) @ lacking)
    whiten = axes[:, values > 1e-9 * values[-1]] / np.sqrt(values[values > 1e-9 * values[-1]])
    expected, axes = np.linalg.eigh(whiten.T @ gram @ spread @ gram @ whiten * np.median(noise))
    return ((deviations @ lacking @ whiten @ axes) ** 2).sum(axis=0) / (m - 1) - 1, expected
