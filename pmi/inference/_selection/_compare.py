"""`pmi.compare`: AIC and BIC after imputation."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import PmiError, listing
from pmi._results import Result
from pmi._typing import Array
from pmi.analyses._protocol import Analysis
from pmi.data._contents import Contents
from pmi.data._imputations import contents_of
from pmi.inference import _binding, _term_check
from pmi.inference._selection import _criteria
from pmi.inference._selection._candidate import Candidate, ImputedCandidate
from pmi.inference._selection._criteria import Source
from pmi.inference._selection._exact_normal import ExactNormal
from pmi.rules._corrections import MAPS
from pmi.rules._information import jackknife_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEAR_TIE = 2.0
_REJECTED = 0.001
_STRONG_RIDGE = 0.05

NO_SCALE_NOTE = (
    "Outside the theory: the corrections were derived for models that estimate a scale, and these "
    "do not. In simulations of logistic regression they worked as well as in linear regression."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ModelComparison(Result):
    """`summary()` has a row for each model, in the order given.

    criterion = deviance + a penalty for each parameter + correction. `delta` is its excess over
    that of the `best` model, `delta_error` the Monte Carlo error of that, and `weight` is
    proportional to exp(−delta / 2). `cautions` holds any of "uncongenial", "no-scale",
    "non-nested" and "near-tie", which the notes explain. On the exact route `m` is None.
    """

    best: str
    criterion: str
    correction: str
    anchor: str | None
    m: int | None
    cautions: tuple[str, ...]
    notes: tuple[str, ...]
    _table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        return self._table.copy()

    def plot(self) -> "Figure":
        """Each model's distance from the best, with and without its correction."""
        from pmi.report import _figures, _result_plots

        return _figures.shown(_result_plots.comparison(self._table, self.criterion.upper()))

    def _shown(self) -> pd.DataFrame:
        digits = {
            name: 3 if name == "weight" else 2 for name in self._table if name != "parameters"
        }
        return self._table.assign(
            **{n: self._table[n].map(f"{{:.{d}f}}".format) for n, d in digits.items()}
        )

    def _title(self) -> str:
        source = "the exact route" if self.m is None else f"{self.m} imputations"
        method = f"{self.criterion.upper()} on {source}, correction '{self.correction}'"
        return f"{method}. Best: {self.best}"

    def _fields(self) -> dict[str, Any]:
        names = ("best", "criterion", "correction", "anchor", "m", "cautions")
        return {**{name: getattr(self, name) for name in names}, "models": self._table}


def compare(
    imputations: Source,
    candidates: Mapping[str, str | Analysis] | Sequence[str | Analysis],
    *,
    family: str | None = None,
    criterion: str = "aic",
    correction: str = "trace",
    anchor: str | Analysis | None = None,
) -> ModelComparison:
    """Rank models by an information criterion, all on the same imputations.

    The deviance is that of the stacked fit, not the mean of the m deviances. Every parameter is
    counted, a residual variance too, as in R.

    Parameters
    ----------
    imputations
        `Imputations`, or the result of `pmi.exact_normal`.
    candidates
        Formulas or objects from `pmi.analyses`, in a list or in a dict by name.
    criterion
        "aic" or "bic".
    correction
        For the missing information: "none", "trace", "mean", "two-moment" or "equating".
    anchor
        For the last three, a model that contains every candidate, or the name of one that does.
        The default is the union of the candidates.

    Examples
    --------
    >>> import pmi
    >>> imp = pmi.impute(pmi.datasets.load("airquality"), rng=1)
    >>> pmi.compare(imp, {"small": "ozone ~ temp", "big": "ozone ~ temp + wind"}).best
    'big'
    """
    _criteria.check_options(criterion, correction)
    models = _named(imputations, candidates, family)
    base = _anchor(imputations, models, anchor, correction, family)

    def values(without: int | None) -> Array:
        return np.array(
            [_criteria.value(c, criterion, correction, base, without) for c in models.values()]
        )

    criteria, m = values(None), None if isinstance(imputations, ExactNormal) else imputations.m
    best = int(criteria.argmin())
    delta, error = criteria - criteria[best], np.zeros(len(models))
    if m == 2:
        error[np.arange(len(models)) != best] = np.nan
    elif m is not None:
        without_each = np.array([values(i) for i in range(m)])
        error = jackknife_error(without_each - without_each[:, [best]])
    columns = {
        "deviance": [c.deviance(None) for c in models.values()],
        "parameters": [c.parameters for c in models.values()],
        "correction": [_criteria.correction_of(c, correction, base) for c in models.values()],
        "criterion": criteria,
        "delta": delta,
        "delta_error": error,
        "weight": special.softmax(-delta / 2),
    }
    table = pd.DataFrame(columns, index=pd.Index(models, name="model"))
    cautions = _cautions(imputations, models, table, correction, base)
    notes = [_criteria.CORRECTIONS[correction], *([f"Anchor: {base.label}."] if base else [])]
    if criterion == "bic":
        notes.append(f"Each parameter costs log n, with n = {models[table.index[0]].n:g}.")
    elif correction == "trace" and table.correction.any():
        notes.append("With AIC, correction='two-moment' comes nearer to the complete-data choice.")
    if m == 2:
        notes.append("Monte Carlo errors need 3 or more imputations.")
    return ModelComparison(
        best=table.index[best],
        criterion=criterion,
        correction=correction,
        anchor=base.label if base else None,
        m=m,
        cautions=tuple(cautions),
        notes=(
            *notes,
            *cautions.values(),
            *(imputations.notes if isinstance(imputations, ExactNormal) else [_binding.ASSUMPTION]),
        ),
        _table=table,
    )


def _named(source: Source, given: Any, family: str | None) -> dict[str, Candidate]:
    if isinstance(given, str) or not isinstance(given, Mapping | Sequence) or len(given) < 2:
        raise PmiError("candidates must be two or more models, in a list or in a dict by name.")
    analyses = list(given.values() if isinstance(given, Mapping) else given)
    models = [_criteria.candidate(source, analysis, family) for analysis in analyses]
    names = [a if isinstance(a, str) else c.label for a, c in zip(analyses, models, strict=True)]
    names = list(map(str, given)) if isinstance(given, Mapping) else names
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise PmiError(f"Several candidates are called {listing(repeated)}. Name them in a dict.")
    for model in models[1:]:
        models[0].check_same_data(model)
    return dict(zip(names, models, strict=True))


def _anchor(
    source: Source,
    models: dict[str, Candidate],
    given: str | Analysis | None,
    correction: str,
    family: str | None,
) -> Candidate | None:
    if correction not in MAPS:
        _binding.refuse_options(f"the corrections {listing(MAPS)}", anchor=given)
        return None
    if given is None:
        if anchor := _criteria.find_anchor(source, list(models.values())):
            return anchor
        raise PmiError(
            f"correction={correction!r} needs a model that contains every candidate, and their "
            "union cannot be built or fitted. Give one as anchor=, or use correction='trace'."
        )
    is_name = isinstance(given, str) and given in models
    anchor = models[str(given)] if is_name else _criteria.candidate(source, given, family)
    if outside := [name for name, model in models.items() if not anchor.contains(model)]:
        raise PmiError(
            f"The anchor {anchor.label} does not contain {listing(outside)}. Enlarge it."
        )
    return anchor


def _cautions(
    source: Source,
    models: dict[str, Candidate],
    table: pd.DataFrame,
    correction: str,
    anchor: Candidate | None,
) -> dict[str, str]:
    best, found = table.criterion.idxmin(), {}
    others = table.drop(index=best)
    if not isinstance(source, ExactNormal) and (doubts := _doubts(contents_of(source), models)):
        found["uncongenial"] = f"Do not trust the correction, or the ranking. {' '.join(doubts)}"
    if any(model.trace(None) > 0 for model in models.values()):  # Else nothing was corrected.
        if correction != "none" and not all(model.estimates_scale for model in models.values()):
            found["no-scale"] = NO_SCALE_NOTE
        if far := [n for n in others.index if _dissimilar(source, models[best], models[n], anchor)]:
            found["non-nested"] = (
                f"Outside the theory: {best!r} and {listing(far)} are not known to be nested, "
                "and may fit differently. Under MAR their difference keeps a bias of order "
                "one, which no correction removes; it matters if delta is small."
            )
    noisy = others.index[others.delta < 2 * others.delta_error]
    if len(close := others.index[others.delta < _NEAR_TIE].union(noisy, sort=False)):
        found["near-tie"] = (
            f"Near tie: {listing(close)} cannot be told from {best!r}, and no correction "
            "calibrates so small a difference."
            + (
                " It is within twice its Monte Carlo error: use more imputations."
                * bool(len(noisy))
            )
        )
    return found


def _doubts(contents: Contents, models: dict[str, Candidate]) -> list[str]:
    """The corrections assume proper imputations from a model that contains every candidate."""
    bound = [c.model for c in models.values() if isinstance(c, ImputedCandidate)]
    doubts = list(_term_check.warn_of_gaps(contents, bound))
    imputer, run = contents.provenance.imputer, contents.provenance.convergence
    if not any(model.varies for model in bound):
        return doubts
    if imputer and (ridge := imputer.ridge) > _STRONG_RIDGE * len(contents.table):
        doubts.append(f"The imputer's ridge of {ridge:g} rows weakens the associations it imputes.")
    if run and not run.converged:
        doubts.append("The imputer's chains did not converge.")
    if any(
        model.varies and not c.trace(None) > 1e-9
        for model, c in zip(bound, models.values(), strict=True)
    ):
        doubts.append("The imputations are all alike, so they show no missing information.")
    return doubts


def _dissimilar(source: Source, one: Candidate, other: Candidate, anchor: Candidate | None) -> bool:
    """Not nested, and not both consistent with a model that contains them."""
    if one.contains(other) or other.contains(one):
        return False
    anchor = _criteria.find_anchor(source, [one, other]) or anchor
    try:
        return anchor is None or any(
            special.chdtrc(
                anchor.parameters - c.parameters, _criteria.anchored(c, anchor, "equating", None)
            )
            < _REJECTED
            for c in (one, other)
        )
    except PmiError:  # Nested on a boundary, where similarity cannot be judged.
        return True
