"""The result of `pmi.diagnose`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from pmi._errors import PmiError, check_choice, counted, listing
from pmi._files import replacing
from pmi._typing import PathLike
from pmi.data._imputations import Imputations
from pmi.diagnostics import _findings as f
from pmi.diagnostics._checklist import Checklist, by_check, judge
from pmi.diagnostics._exhibits import CAPTIONS, Exhibits
from pmi.diagnostics._findings import Finding
from pmi.imputers._protocol import Unavailable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHECKS = {
    "terms": "Does the imputer declare the analysis's columns, terms and clusters?",
    "replicated": "Do tables simulated from the imputer give the analyst's estimates?",
    "variance": "Does Rubin's variance match a robust one?",
    "imputed rows": "Are the coefficients alike in complete and in imputed rows?",
    "convergence": "Did the chains converge?",
    "autocorrelation": "Are the imputations independent draws?",
    "variation": "Do the imputations differ?",
    "parameter draws": "Were the parameters drawn anew for each imputation?",
    "loo": "Does any one row or cluster sway the imputer?",
    "loo-pit": "Does the imputer predict observed cells with the right uncertainty?",
    "propensity": "Are imputed values like observed ones that were as likely to be missing?",
    "values": "Are the imputed values possible?",
    "relations": "Do imputed rows keep the relations that hold in all observed ones?",
}
NO_ANALYSIS = "No analysis was given."
MNAR = (
    "No check of observed data can show that values are missing at random. To see how much that "
    "matters, use pmi.tipping_point."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Diagnosis(Checklist):
    """The checks of `pmi.diagnose`, with their variances, plots and report."""

    analysis: str | None
    m: int
    _exhibits: Exhibits

    @property
    def variance(self) -> pd.DataFrame:
        """By term, Rubin's variance, the robust one, their ratio and its standard error.

        It has no rows if that check did not run.
        """
        if self._exhibits.variance is None:
            columns = ["rubin", "robust", "ratio", "ratio_error"]
            return pd.DataFrame(index=pd.Index([], name="term"), columns=columns, dtype=float)
        return self._exhibits.variance.copy()

    def loo(self) -> Any:
        """ArviZ's PSIS-LOO of the imputer, by row or by cluster, for at most 2,000 rows."""
        if self._exhibits.loo is None:
            raise PmiError(f"There is no LOO here. {self.not_checked.get('loo', '')}")
        try:
            return self._exhibits.loo.elpd()
        except Unavailable as reason:
            raise PmiError(f"There is no elpd here. {reason}") from None

    def plot(self, kind: str | None = None) -> "Figure":
        """A matplotlib figure. With no `kind`, an overview.

        The kinds are "replicated", "forest", "odds", "missingness", "imputed", "loo-pit", "chains"
        and "ranks".
        """
        from pmi.report import _figures

        plots = self._exhibits.plots()
        if kind is None:
            kinds = [name for name in ("missingness", "imputed", "replicated") if name in plots]
            return _figures.shown(_figures.stacked({CAPTIONS[k][0]: plots[k]() for k in kinds}))
        check_choice("kind", kind, CAPTIONS)
        if kind not in plots:
            raise PmiError(
                f"The plot {kind!r} needs an analysis or a posterior that this diagnosis lacks. "
                f"It has {listing(plots, 10)}."
            )
        return _figures.shown(plots[kind]())

    def to_html(self, path: PathLike) -> None:
        """Write a report that needs no other file, and no network."""
        from pmi.report import _page

        figures = [(*CAPTIONS[kind], plot()) for kind, plot in self._exhibits.plots().items()]
        page = _page.diagnosis(
            result=self,
            problems=self._problems(),
            checks=[
                (name, CHECKS[name], *group) for name, group in by_check(self._findings).items()
            ],
            imputations=repr(Imputations(self._exhibits.contents))
            .replace("\n  ", " ")
            .splitlines(),
            figures=figures,
        )
        with replacing(path) as temporary:
            temporary.write_text(page, encoding="utf-8")

    def _fields(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("analysis", "m", "variance")}
        return super()._fields() | own


def conclude(
    findings: Sequence[Finding], left_out: Mapping[str, str], exhibits: Exhibits, seed: int
) -> Diagnosis:
    """`left_out` are the checks that the user did not ask for, with the reason."""
    rows = [*findings, *(f.not_checked(name, reason) for name, reason in left_out.items())]
    fields = judge(rows, CHECKS, [name for name, why in left_out.items() if why == NO_ANALYSIS])
    model, m = exhibits.model, exhibits.contents.m
    if model is None and exhibits.contents.cells:
        fields["verdict"] += " Give an analysis, to check whether the imputer suits it."
    draws = (
        f"{len(exhibits.redraws.completed)} posterior draws, seed" if exhibits.redraws else "Seed"
    )
    return Diagnosis(
        **fields,
        title=f"Diagnosis of {counted(m, 'imputation')}" + (f" for {model.label}" if model else ""),
        analysis=model.label if model else None,
        m=m,
        notes=(f"{draws} {seed}. P-values are adjusted for their number within each check.", MNAR),
        _exhibits=exhibits,
    )
