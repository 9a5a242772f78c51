"""`Mixed`, and the linear mixed model with one grouping factor."""

import copy
import dataclasses
import functools
import math
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg

from pmi._errors import PmiError, check_choice, listing
from pmi._typing import Array
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._design import Design
from pmi.analyses._formulas._variables import Variables, column_labels
from pmi.analyses._multilevel._logistic import LogisticMixed
from pmi.analyses._multilevel._mixed_clusters import Clusters, Grouping, Point, join, reduce
from pmi.analyses._multilevel._mixed_formula import RandomTerm, grouping_columns, separate
from pmi.analyses._multilevel._mixed_search import climb
from pmi.analyses._multilevel._with_effects import WithEffects
from pmi.analyses._newton import NoMaximum
from pmi.analyses._protocol import (
    BoundAnalysis,
    Derivatives,
    Fit,
    FitFailure,
    Predictor,
    Stack,
)
from pmi.analyses._regression import FormulaAnalysis
from pmi.data._contents import Contents

MIXED_FAMILIES = ("gaussian", "binomial")


@dataclasses.dataclass(frozen=True)
class Mixed(FormulaAnalysis):
    """A linear or logistic mixed model with one grouping factor, in lme4's notation.

    Random terms are `(1 | g)`, `(1 + x | g)` or `(0 + x | g)`. Separate terms are uncorrelated, and
    `(x || g)` is short for `(1 | g) + (0 + x | g)`. The complete-data df are taken to be infinite
    unless `dfcom=` gives them. The imputer must allow for the clusters too.

    Parameters
    ----------
    family
        "gaussian", or "binomial" with a response as for `GLM`. The logistic model is fitted by
        adaptive Gauss-Hermite quadrature, and may have up to four random effects.
    reml
        Whether `pool` and Wald tests of a linear model use REML. Likelihood methods always use
        maximum likelihood.
    components
        Whether `pool` shows the variances and covariances after the fixed effects.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pmi
    >>> rng = np.random.default_rng(1)
    >>> g, x = np.repeat(np.arange(30), 5), rng.normal(size=150)
    >>> table = pd.DataFrame({"g": g, "x": x, "y": rng.normal(x + rng.normal(size=30)[g])})
    >>> table.loc[::7, "y"] = np.nan
    >>> model = pmi.analyses.Mixed("y ~ x + (1 | g)", components=True)
    >>> pmi.pool(pmi.impute(table, analysis=model, m=5, rng=1), model).terms
    ('Intercept', 'x', 'var(Intercept | g)', 'sigma2')
    """

    _: dataclasses.KW_ONLY
    family: str = "gaussian"
    reml: bool = True
    components: bool = False

    def __post_init__(self) -> None:
        check_choice("family", self.family, MIXED_FAMILIES)
        if self.weights is not None:
            raise PmiError("Mixed takes no weights. Remove weights=, or use a GLM.")
        for option in ("reml", "components"):
            if not isinstance(value := getattr(self, option), bool):
                raise PmiError(f"{option} must be True or False, not {value!r}.")

    def _parts(self, contents: Contents) -> tuple[_formula.Sides, list[RandomTerm]]:
        whole = _formula.split(self.formula, column_labels(contents))
        fixed, terms = separate(whole.predictors)
        return _formula.Sides(whole.response, fixed), terms

    def _sides(self, contents: Contents) -> _formula.Sides:
        return self._parts(contents)[0]

    def _with_predictors(self, contents: Contents, predictors: str) -> Self:
        terms = map(str, self._parts(contents)[1])
        return super()._with_predictors(contents, " + ".join([predictors, *terms]))

    def _design(self, contents: Contents) -> Design:
        sides, terms = self._parts(contents)
        return Design(contents, sides, extra={str(i): t.effects for i, t in enumerate(terms)})

    def _bind(self, contents: Contents) -> BoundAnalysis:
        terms = self._parts(contents)[1]
        codes = _cluster_codes(contents, grouping_columns(terms, column_labels(contents)))
        if self.family == "binomial":
            return LogisticMixed(self._design(contents), terms, codes, self.components)
        return _Mixed(self._design(contents), terms, codes, self.reml, self.components)


def _cluster_codes(contents: Contents, names: tuple[str, ...]) -> Array:
    """Numbered by first appearance, so that equal partitions have equal codes."""
    # A resample's clusters have labels of their own.
    variables = Variables(dataclasses.replace(contents, reference=None), names, as_levels=names)
    if variables.imputed_rows().any():
        raise PmiError(
            f"The grouping factor {listing(names)} has imputed cells, but Mixed needs each row's "
            "cluster to be known. Remove the rows without one before imputing."
        )
    frame = variables.frame(np.arange(len(contents.table)), [0])
    codes = pd.factorize(frame.groupby(list(frame), observed=True).ngroup())[0]
    if not 1 < codes.max() + 1 < len(codes):
        found = "one cluster" if codes.max() == 0 else "a cluster for each row"
        raise PmiError(
            f"The grouping factor {listing(names)} has {found}, so its variance cannot be "
            "estimated. Group by another column, or drop the random terms."
        )
    return codes


class _Mixed(WithEffects):
    """The coefficients, the entries of G, and σ². mitml's D3 averages the same parameters."""

    def __init__(
        self, design: Design, terms: list[RandomTerm], codes: Array, reml: bool, components: bool
    ) -> None:
        if design.response.levels() is not None or len(design.response.names) != 1:
            raise PmiError(
                f"The response {design.sides.response} has levels or several columns, but a "
                "linear mixed model needs one number a row. Use a numeric response."
            )
        super().__init__(design, "mixed", terms, codes, components, ("sigma2",))
        self._grouping = Grouping(codes)
        method = "Estimates and Wald tests use REML, likelihood methods ML." if reml else "ML fits."
        self.notes = (f"{self.notes[0]} {method}", *self.notes[1:])
        first = design.table(0)
        # Cross-products of residuals from a preliminary fit lose nothing to cancellation.
        self._centre = first.x.T @ (first.y[:, 0] - first.offset) / self.n
        self._size = float(np.mean((first.y[:, 0] - first.offset) ** 2))
        self._tables: dict[int, Clusters] = {}
        self._wants_reml, self._reml, self._several_maxima = reml, False, False

    @functools.cached_property
    def _restricted(self) -> "_Mixed":
        twin = copy.copy(self)
        twin._fits, twin._reml, twin._several_maxima = {}, True, False
        return twin

    def _with_design(self, design: Design) -> BoundAnalysis:
        return _Mixed(design, self._terms, self._codes, reml=False, components=False)

    def for_wald(self) -> BoundAnalysis:
        return self._restricted if self._wants_reml and not self._reml else self

    def _reduce(self, imputation: int) -> tuple[Clusters, Array]:
        rows = self.design.table(imputation)
        xy = np.column_stack([rows.x, rows.y[:, 0] - rows.offset - rows.x @ self._centre])
        return reduce(self._grouping, self.effects.z(rows), xy, self.effects.patterns)

    def _clusters(self, stack: Stack) -> Clusters:
        for i in set(stack).difference(self._tables):
            self._tables[i] = self._reduce(i)[0]
        return join([self._tables[i] for i in stack])

    def _point(self, clusters: Clusters, parameters: Array) -> Point:
        coefficients, components = np.split(parameters, [len(self._centre)])
        return Point(clusters, components, self._reml, coefficients - self._centre)

    def _value(self, point: Point) -> float:
        """The restricted likelihood depends on the coordinates: give that of the named ones."""
        return point.value + self._reml * float(np.log(np.diag(self.design.basis)).sum())

    def _maximise(self, stack: Stack) -> Fit:
        clusters, starts = self._clusters(stack), []
        if len(stack) > 1:
            members = [self._cached_fit((i,)).estimates for i in stack]
            starts.append(np.mean(members, axis=0)[len(self._centre) :])
        if len(stack) == 1 or self._several_maxima:
            starts += self._fresh_starts(clusters, stack[0])
        evaluate = functools.partial(Point, clusters, reml=self._reml)
        try:
            peaks = [climb(evaluate, self.effects, start) for start in starts]
        except (NoMaximum, np.linalg.LinAlgError):
            raise FitFailure(
                f"the estimates of {listing(self.effects.names)} do not converge. Use fewer "
                "random effects, or centre their columns."
            ) from None
        best = max(peaks, key=lambda peak: peak.value)
        self._several_maxima |= any(peak.value < best.value - 1e-6 for peak in peaks)
        return Fit(
            np.append(self._centre + best.coefficients, best.components),
            linalg.block_diag(best.covariance, np.linalg.inv(best.expected_information())),
            self._value(best),
        )

    def _fresh_starts(self, clusters: Clusters, imputation: int) -> list[Array]:
        """Small and large variances, since few clusters can give a maximum near each."""
        total = clusters.within + np.einsum("apj,arj->pr", clusters.between, clusters.between)
        rows = self.n * clusters.tables
        if len(total) > 1 and np.linalg.eigvalsh(total[:-1, :-1])[0] < 1e-10 * rows:
            self.design.check_rank(imputation)
        spread, noise = (_residual_squares(p, rows) / rows for p in (total, clusters.within))
        if noise <= max(1e-13 * total[-1, -1] / rows, 1e-26 * self._size):
            raise FitFailure(
                f"the terms give {self.design.sides.response} exactly within each cluster, as when "
                "it is constant there or the clusters are too small. Use fewer random effects, or "
                "analyse one row for each cluster."
            )
        unit = self.effects.entries(np.eye(len(clusters.between)))
        self._check_identified(Point(clusters, np.append(unit, 1.0), self._reml), imputation)
        return [np.append(unit * spread * 1e-3, spread), np.append(unit * spread, noise)]

    def _check_identified(self, point: Point, imputation: int) -> None:
        scales = np.sqrt(np.diag(point.known_mean_information))
        scales[scales == 0] = 1
        values, axes = np.linalg.eigh(point.expected_information() / np.outer(scales, scales))
        if values[0] < 1e-13:
            self.effects.check_rank(imputation)
            raise FitFailure(
                f"the data cannot tell {listing(self._components_along(axes[:, 0] / scales))} from "
                "the other parameters, as when a random slope's column is constant in each "
                "cluster, or the clusters are also fixed effects. Drop that term."
            )

    def _components_along(self, direction: Array) -> list[str]:
        basis = self.effects.basis
        sizes = np.abs(basis @ direction[:-1]) / np.linalg.norm(basis, axis=1)
        return [self.effects.names[j] for j in np.flatnonzero(sizes >= 0.1 * sizes.max())]

    def derivatives(self, parameters: Array, stack: Stack) -> Derivatives:
        h, inside = len(parameters), np.isfinite(parameters).all() and parameters[-1] > 0
        if not inside or not self.effects.is_covariance(parameters[len(self._centre) : -1]):
            return Derivatives(-math.inf, np.full(h, np.nan), np.full((h, h), np.nan))
        point = self._point(self._clusters(stack), parameters)
        return Derivatives(
            self._value(point),
            np.append(point.coefficient_score, point.score()),
            linalg.block_diag(point.precision, point.expected_information()),
        )

    def row_scores(self, parameters: Array, imputation: int) -> Array:
        """Only their sums within `row_groups` are independent."""
        clusters, rest = self._reduce(imputation)
        return self._point(clusters, parameters).row_scores(self._grouping, rest)

    def predictor(self, new: pd.DataFrame) -> Predictor:
        x, offset = self.design.encode_new(new)
        return Predictor(
            "the mean over clusters", lambda parameters: x @ parameters[: x.shape[1]] + offset
        )


def _residual_squares(product: Array, rows: int) -> float:
    """Of the last column on the others, whose squares sum to about `rows` or less."""
    values, axes = np.linalg.eigh(product[:-1, :-1])
    kept = values > 1e-14 * rows
    return float(product[-1, -1] - ((product[-1, :-1] @ axes[:, kept]) ** 2 / values[kept]).sum())
