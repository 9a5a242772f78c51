"""The bias of each estimate against a richer imputer, and the harm that it does."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import counted, listing
from pmi._results import format_number
from pmi._typing import Array
from pmi.diagnostics import _findings as f
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._second_opinion import SecondOpinion
from pmi.inference._pooled import Pooled
from pmi.rules._harm import equivalence_pvalue, implied_coverage, variance_from_parameters
from pmi.rules._rubin import moments

COLUMNS = (
    "estimate",
    "std_error",
    "richer",
    "richer_std_error",
    "complete_rows",
    "complete_rows_std_error",
    "bias",
    "bias_error",
    "bias_in_se",
    "variance_ratio",
    "coverage",
    "conclusion_changes",
)
# Biases in standard errors. A harmful one moves a 95% interval's coverage to 92%.
_TRIVIAL, _NOTICEABLE, _SUSPECT, _HARMFUL = 0.1, 0.2, 0.35, 0.5
_LOW_COVERAGE, _TOO_LOW_COVERAGE = 0.92, 0.89
# A harmful bias goes unflagged at most this often.
_MISSED = 0.1
_PRINTED_ROWS = 12


def empty_table() -> pd.DataFrame:
    return pd.DataFrame(index=pd.Index([], name="term"), columns=list(COLUMNS), dtype=float)


def worst_rows(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Keep the most biased terms, in their own order."""
    return table[table.bias_in_se.abs().rank(ascending=False, method="first") <= count]


def printed(table: pd.DataFrame) -> str:
    shown = worst_rows(table, _PRINTED_ROWS)
    columns = [
        "estimate",
        "richer",
        "complete_rows",
        "bias",
        "bias_error",
        "bias_in_se",
        "coverage",
    ]
    text = shown[columns].to_string(
        float_format=format_number,
        formatters={"bias_in_se": "{:+z.2f}".format, "coverage": "{:.2f}".format},
        index_names=False,
    )
    if len(shown) < len(table):
        text += f"\nThese are the {len(shown)} most biased of {len(table)}."
    return text


class Bias:
    """`draws` are estimates from the first imputer: its m, or hundreds more if it has a posterior.

    The two ratios are the parts of the stated variance over the true one.
    """

    def __init__(
        self,
        pooled: Pooled,
        draws: Array,
        richer: SecondOpinion,
        imputer_ratio: Array | float,
        analysis_ratio: Array | float,
    ) -> None:
        self.richer, self._m, self.draws = richer, pooled.m, len(draws)
        now, first = pooled.summary(), moments(draws, pooled.within[None])
        bias = first.mean - richer.pooled.mean
        self._noise = self._monte_carlo(np.diag(first.between))
        self._sampling, most_sampling = self._sampling_variances(np.diag(first.between))
        error = np.sqrt(self._noise + self._sampling)

        # A parameter that the analysis holds fixed has no error, and no bias.
        scale = np.where(now.std_error > 0, now.std_error, np.inf)
        self._size, self._error = bias / scale, error / scale
        self._most_error = np.sqrt(self._noise + most_sampling) / scale
        self._coverage = implied_coverage(self._size, np.asarray(imputer_ratio), pooled.level)
        ratio = np.broadcast_to(imputer_ratio * np.asarray(analysis_ratio), bias.shape)
        richer_error = np.sqrt(richer.variances)
        critical = (now.ci_high - now.estimate).to_numpy() / scale
        self._conclusion = _conclusion(pooled.estimate, critical * now.std_error.to_numpy())
        self._richer_conclusion = _conclusion(pooled.estimate - bias, critical * richer_error)

        complete, covariance = richer.refits.fit_complete_rows()
        columns = (
            now.estimate,
            now.std_error,
            richer.pooled.mean,
            richer_error,
            complete[: len(bias)],
            np.sqrt(np.diag(covariance))[: len(bias)],
            bias,
            error,
            self._size,
            ratio,
            implied_coverage(self._size, ratio, pooled.level),
            self._conclusion != self._richer_conclusion,
        )
        self.table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), index=now.index)

    def _monte_carlo(self, between: Array) -> Array:
        """A few imputations can agree by chance, so they vary at least as the richer ones do."""
        between = np.maximum(between, np.diag(self.richer.pooled.between))
        return between / self.draws + self.richer.monte_carlo

    def _sampling_variances(self, between: Array) -> Array:
        """Return a low and a high estimate of what sampling adds to the variance of the bias.

        The richer imputer estimates more parameters, so even a right one differs from it by their
        noise. They are the coefficients that the first lacks, and any others that show as a
        greater variance between its imputations. That excess is known only to within an error.
        """
        within, own = self.richer.pooled.within, self.richer.pooled.between
        lacking = self.richer.enlargement.lacking
        error = np.diag(own) * np.sqrt(2 / (self.draws - 1) + 2 / self.richer.sizes)
        from_all = variance_from_parameters(within, own, np.ones(len(lacking), bool))
        excess = np.clip(np.diag(own) - between + [-error, error], 0, from_all)
        return np.maximum(variance_from_parameters(within, own, lacking), excess)

    def _is_clear(self, j: int) -> bool:
        """Whether a bias is surely more than trivial, allowing for the number of terms."""
        margin = -special.ndtri(f.SUSPECT / len(self._size)) * self._most_error[j]
        return bool(abs(self._size[j]) - margin > _TRIVIAL)

    def _is_open(self, j: int) -> bool:
        """Whether a harmful bias cannot be ruled out."""
        return bool(equivalence_pvalue(self._size[j], self._error[j], _HARMFUL) > _MISSED)

    def status(self, j: int) -> f.Status:
        size, changes = abs(self._size[j]), self.table.conclusion_changes.iloc[j]
        coverage = self._coverage[j] if size >= _NOTICEABLE else 1.0
        is_harmful = size >= _HARMFUL or coverage < _TOO_LOW_COVERAGE
        status = f.graded(
            fail=is_harmful and self._is_clear(j) and self.richer.enlargement.is_better[j],
            warn=size >= _SUSPECT
            or self._is_open(j)
            or coverage < _LOW_COVERAGE
            or (changes and size >= _NOTICEABLE),
        )
        return "note" if status == "pass" and changes else status

    def findings(self, advice: str) -> Iterator[Finding]:
        for j, term in enumerate(self.table.index):
            own_advice = advice
            if self._is_noise(j):
                own_advice = f"Make more imputations than {self._m}, and diagnose again."
            status = self.status(j)
            evidence = self._evidence(j, status)
            yield f.found("bias", term, self._size[j], status, evidence, "biased", own_advice)

    def findings_of_summaries(self, advice: str) -> Iterator[Finding]:
        """Nobody may publish these many figures, so only a clear and large gap is a warning."""
        for j, term in enumerate(self.table.index):
            status = f.graded(fail=False, warn=self.status(j) == "fail")
            evidence = self._evidence(j, status)
            yield f.found("bias", term, self._size[j], status, evidence, "biased", advice)

    def _is_noise(self, j: int) -> bool:
        """Whether the few imputations alone could have caused the difference."""
        is_within = abs(self.table.bias.iloc[j]) < 3 * np.sqrt(self._noise[j])
        return bool(self.draws == self._m and is_within and self._noise[j] > self._sampling[j])

    def _evidence(self, j: int, status: f.Status) -> str:
        row = self.table.iloc[j]
        sentences = [
            f"The estimate is {format_number(row.estimate)}, and {format_number(row.richer)} under "
            f"a richer imputer. Its bias is {self._size[j]:+z.2f} ± {self._error[j]:.2f} standard "
            "errors."
        ]
        if status == "warn" and abs(self._size[j]) < 2 * self._error[j]:
            sentences.append(f"That may be chance, but a bias of {_HARMFUL} is not ruled out.")
        elif status == "warn" and not self.richer.enlargement.is_better[j]:
            sentences.append("Either model may lack something that the other has.")
        if status != "pass" and row.conclusion_changes:
            names = {
                -1: "significantly negative",
                0: "not significant",
                1: "significantly positive",
            }
            sentences.append(
                f"It is {names[self._conclusion[j]]} now, and would be "
                f"{names[self._richer_conclusion[j]]}."
            )
        return " ".join(sentences)

    def in_words(self) -> str:
        """The worst bias, the least coverage, and the conclusions that would change."""
        table = self.table
        if not self.richer.enlargement.has_terms:
            return (
                f"The estimates differ by up to {np.abs(self._size).max():.1f} standard errors "
                "from those under pmi's default model, which may lack the analysis's terms."
            )
        statuses = [self.status(j) for j in range(len(table))]
        worst = max(
            range(len(table)), key=lambda j: (f.ORDER.index(statuses[j]), abs(self._size[j]))
        )
        size, term = abs(self._size[worst]), table.index[worst]
        if statuses[worst] not in f.FAULTS:
            most = max(np.ceil(20 * np.abs(self._size).max()) / 20, 0.05)
            bias = f"No estimate is biased by more than about {most:.2g} standard errors."
        elif self._is_clear(worst) and self.richer.enlargement.is_better[worst]:
            side = "high" if self._size[worst] > 0 else "low"
            bias = f"The estimate of {term} is too {side} by about {size:.1f} standard errors."
        else:
            bias = (
                f"The estimate of {term} may be biased, by {size:.1f} ± {self._error[worst]:.1f} "
                "standard errors."
            )
        if (others := sum(status in f.FAULTS for status in statuses) - 1) > 0:
            bias += f" {counted(others, 'other')} may be biased too."
        least = table.coverage.min()
        coverage = f"The 95% intervals cover about {least:.0%} of the time, or more."
        if least < _LOW_COVERAGE:
            coverage = (
                f"The 95% interval of {table.coverage.idxmin()} would cover about {least:.0%} of "
                "the time."
            )
        conclusion = "No conclusion would change."
        if len(changing := table.index[table.conclusion_changes]):
            conclusion = f"At the 5% level, the conclusion on {listing(changing, 3)} would change."
        return f"{bias} {coverage} {conclusion}"


def _conclusion(estimate: Array, margin: Array) -> Array:
    """The sign of each estimate whose interval excludes zero, and 0 for the others."""
    return np.where(np.abs(estimate) > margin, np.sign(estimate), 0).astype(int)
