"""Sample until the chains pass their checks, then choose the draws to impute from."""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmi._errors import PmiError, counted, warn
from pmi._progress import progress_bar
from pmi._typing import Array
from pmi.data._provenance import Convergence
from pmi.imputers._sampler import _convergence
from pmi.imputers._sampler._convergence import Checks

BURN_IN = 0.2
_FIRST_LENGTH = {"imputations": 160, "parameters": 500}
_KEPT_PER_CHAIN = 1000
# The shortfall is an estimate: aim a little past it, and distrust a large one from short chains.
_OVERSHOOT = 1.2
_MOST_GROWTH = 4
# Chains this long that would need several times `max_sweeps` are not run any further.
_TELLING_LENGTH = 2000
_HOPELESS = 2.5
_MOST_SWEEPS = 16_000
# By default a chain does no more work than this, which takes a minute or two. A large table still
# gets sweeps enough to lengthen its chains once.
_MOST_WORK = 3e9
_LEAST_SWEEPS = 400


@dataclass(frozen=True)
class Sampled:
    """The checked posterior, and the (chain, draw) behind each imputation."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    chosen: Array
    record: Convergence
    note: str


class Runner(abc.ABC):
    """Several chains of one model."""

    sampler: str
    rule = "parameters"
    resumes = False
    """Whether a longer run goes on from the last one, or starts anew."""

    @abc.abstractmethod
    def run_to(
        self, length: int, keep: int, advance: Callable[[int], None]
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """Return the posterior and the sampler's statistics, from chains of `length` sweeps.

        At most `keep` evenly spaced draws of each are kept. `advance` is told of the sweeps made.
        """

    def check(self, posterior: xr.Dataset, stats: xr.Dataset) -> Checks:
        return _convergence.check_parameters(posterior, stats)

    def candidates(self) -> list[int] | None:
        """Return the stored draws that can give an imputation, or None if all can."""
        return None


def default_max_sweeps(work: int = 0) -> int:
    """Return the longest that a chain may run, if a sweep takes so much `work`."""
    return int(np.clip(round(_MOST_WORK / max(work, 1), -2), _LEAST_SWEEPS, _MOST_SWEEPS))


def sample(
    runner: Runner,
    advice: Callable[[Checks | None], str],
    m: int,
    chains: int,
    max_sweeps: int,
    progress: bool | None,
) -> Sampled:
    """Lengthen the chains by what they still lack, until they converge or reach `max_sweeps`."""
    keep = draws_to_keep(m, chains)
    shortest = math.ceil(m / chains / (1 - BURN_IN)) + 2  # One draw for each imputation.
    length = max(min(_FIRST_LENGTH[runner.rule], max_sweeps), shortest)
    with progress_bar(progress) as bar:
        task = bar.add_task("Sampling", total=chains * length)
        while True:
            try:
                posterior, stats = runner.run_to(length, keep, lambda n: bar.advance(task, n))
            except np.linalg.LinAlgError as error:
                raise PmiError(f"The sampler met a singular covariance. {advice(None)}") from error
            checks = runner.check(posterior, stats)
            needed = length * checks.shortfall(m)
            is_hopeless = length >= _TELLING_LENGTH and needed > _HOPELESS * max_sweeps
            if not checks.problems(m) or length >= max_sweeps or (is_hopeless and runner.resumes):
                break
            least_growth = 1.25 if runner.resumes else 2
            target = np.clip(_OVERSHOOT * needed, least_growth * length, _MOST_GROWTH * length)
            done, length = length * runner.resumes, min(math.ceil(target), max_sweeps)
            # The bar runs to the length expected in the end, so that its time left does too.
            expected = max(length, min(_OVERSHOOT * needed, max_sweeps))
            description = f"Sampling longer, for {checks.slowest}"
            bar.update(
                task, total=chains * expected, completed=chains * done, description=description
            )

    remedy = f"{advice(checks)} Or raise max_sweeps." if checks.problems(m) else ""
    if checks.divergences:
        remedy = advice(checks)
    return conclude(
        posterior, stats, checks, m, runner.sampler, length, remedy, runner.candidates(), max_sweeps
    )


def draws_to_keep(m: int, chains: int) -> int:
    """Return the most draws of each chain that are stored."""
    return max(_KEPT_PER_CHAIN, 4 * _convergence.SPACING * math.ceil(m / chains))


def conclude(
    posterior: xr.Dataset,
    stats: xr.Dataset,
    checks: Checks,
    m: int,
    sampler: str,
    length: int,
    advice: str,
    candidates: Sequence[int] | None = None,
    max_sweeps: int | None = None,
) -> Sampled:
    """Spread the m draws evenly over the chains, and say whether those converged."""
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    usable, each = np.array(candidates or range(draws))[::-1], math.ceil(m / chains)
    picked = usable[np.arange(each) * len(usable) // each]
    chosen = np.array([(i % chains, picked[i // chains]) for i in range(m)])
    problems = checks.problems(m)
    if chains == 1:
        problems = ["one chain has no R-hat", *(p for p in problems if "R-hat" not in p)]
    if checks.divergences:
        problems.append(f"NUTS had {counted(checks.divergences, 'divergence')}")
    figures = f"worst R-hat {checks.rhat:.3f}, least ESS "
    if checks.rule == "parameters":
        figures += f"{min(checks.ess_bulk, checks.ess_tail):.0f}"
    else:
        figures += f"{checks.ess_bulk:.0f} of the completed table's estimates"
    name = (sampler[0].upper() + sampler[1:]).replace("Nuts", "NUTS")
    verdict = "NOT converged" if problems else "converged"
    note = f"{name} sampler, {chains} chains of {length:,} sweeps: {figures}; {verdict}."
    if problems:
        warn(
            f"The chains did not converge in {length:,} sweeps: {'; '.join(problems)}. The "
            f"imputations may be wrong. {advice}"
        )
    record = Convergence(
        converged=not problems,
        rule=checks.rule,
        sampler=sampler,
        chains=chains,
        sweeps=length,
        max_sweeps=max_sweeps,
        spacing=int(np.min(-np.diff(picked), initial=draws)),
        autocorrelation_time=float(checks.autocorrelation_time),
        rhat=checks.rhat,
        rhat_limit=checks.rhat_limit,
        ess_bulk=checks.ess_bulk,
        ess_tail=checks.ess_tail,
        ess_needed=checks.ess_needed(m),
        slowest=checks.slowest,
        divergences=checks.divergences,
    )
    labels = {"chain": np.arange(chains), "draw": np.arange(draws)}
    imputation = np.zeros((chains, draws), dtype=int)
    imputation[*chosen.T] = np.arange(1, m + 1)
    stats = stats.assign_coords(labels).assign(imputation=(("chain", "draw"), imputation))
    return Sampled(posterior.assign_coords(labels), stats, chosen, record, note)
