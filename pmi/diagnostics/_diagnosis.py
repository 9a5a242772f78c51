"""The result of `pmi.diagnose`."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from pmi._errors import PmiError, check_choice, counted, listing
from pmi._files import replacing
from pmi._typing import PathLike
from pmi.data._imputations import Imputations
from pmi.diagnostics import _findings as f
from pmi.diagnostics import _variance_gaps
from pmi.diagnostics._checklist import Checklist, by_check, judge
from pmi.diagnostics._exhibits import CAPTIONS, Exhibits
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._methods_paragraph import methods_paragraph
from pmi.imputers._protocol import Unavailable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHECKS = {
    "bias": "Do the estimates stay as they are under a richer imputer?",
    "standard errors": "Are they as large as under that imputer?",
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

        `ratio` is the product of `analysis_ratio`, which complete data would have too, and
        `imputer_ratio`, which the imputer adds. It has no rows if that check did not run.
        """
        if self._exhibits.variance is None:
            columns = list(_variance_gaps.COLUMNS)
            return pd.DataFrame(index=pd.Index([], name="term"), columns=columns, dtype=float)
        return self._exhibits.variance.copy()

    @property
    def methods(self) -> str:
        """A paragraph on the missing data and their imputation, for a paper's methods section.

        Returns
        -------
        str
            The missingness, the model, the number of imputations, the checks with their outcome,
            and the versions of the software. For imputations made elsewhere, square brackets mark
            what you must fill in.

        Examples
        --------
        >>> import pmi
        >>> imp = pmi.impute(pmi.datasets.load("airquality"), rng=1)
        >>> pmi.diagnose(imp, "log(ozone) ~ wind + temp").methods[:42]
        'Of 153 rows, 42 (27%) had a missing value.'
        """
        exhibits = self._exhibits
        return methods_paragraph(exhibits.contents, exhibits.model, self._findings, self._bias)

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

        The kinds are "bias", "replicated", "forest", "odds", "missingness", "imputed", "loo-pit",
        "chains" and "ranks".
        """
        from pmi.report import _figures

        plots = self._exhibits.plots()
        if kind is None:
            overview = ("bias", "missingness", "imputed", "replicated")
            kinds = [name for name in overview if name in plots]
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

        figures = {kind: (*CAPTIONS[kind], plot()) for kind, plot in self._exhibits.plots().items()}
        page = _page.diagnosis(
            result=self,
            problems=self._problems(),
            bias_statuses={one.target: one.status for one in self._findings if one.check == "bias"},
            bias_notes=self._exhibits.harm.notes() if self._exhibits.harm else [],
            remarks=self._with_status("note"),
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
        own = {name: getattr(self, name) for name in ("analysis", "m", "variance", "methods")}
        return super()._fields() | own


def conclude(
    findings: Sequence[Finding],
    left_out: Mapping[str, str],
    excused: Collection[str],
    exhibits: Exhibits,
    seed: int,
) -> Diagnosis:
    """`left_out` are the checks that the user did not ask for, with the reason."""
    rows = [*findings, *(f.not_checked(name, reason) for name, reason in left_out.items())]
    model, harm, m = exhibits.model, exhibits.harm, exhibits.contents.m
    fields = judge(rows, CHECKS, excused, harm.in_words() if harm else "")
    if model is None and exhibits.contents.cells:
        fields["verdict"] += " Give an analysis, to check whether the imputer suits it."
    draws = (
        f"{len(exhibits.redraws.completed)} posterior draws, seed" if exhibits.redraws else "Seed"
    )
    notes = [f"{draws} {seed}. P-values are adjusted for their number within each check.", MNAR]
    if harm:
        fields["_bias"] = harm.bias.table
        notes = [*harm.notes(), *notes]
    return Diagnosis(
        **fields,
        title=f"Diagnosis of {counted(m, 'imputation')}" + (f" for {model.label}" if model else ""),
        analysis=model.label if model else None,
        m=m,
        notes=tuple(notes),
        _exhibits=exhibits,
    )
