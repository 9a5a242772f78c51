"""P-value functions, and confidence regions by inverting a test (Chan 2022, Section 5.2)."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmi._errors import PmiError, PmiWarning, check_count, check_level, listing, warn
from pmi._results import Result
from pmi._typing import Array
from pmi.analyses._protocol import Analysis
from pmi.data._imputations import Imputations
from pmi.inference import _binding, _estimates, _hypotheses, _methods
from pmi.inference._device_checks import check_scaling
from pmi.inference._devices import DeviceEvidence, Stacker, UndefinedStatistic
from pmi.inference._evidence import Evidence
from pmi.inference._nested_test import restricted
from pmi.inference._pool import number_array
from pmi.inference._test_result import TestResult
from pmi.rules._rubin import moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GROWTH = 1.5
_STEPS = 60


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ConfidenceRegion(Result):
    """The values that a test does not reject. `boundary` has a row for each point on its edge.

    `summary()` gives each term's extent. For two terms that is a simultaneous interval, as far as
    the boundary's points resolve it.
    """

    level: float
    method: str
    notes: tuple[str, ...]
    _estimate: pd.Series
    _boundary: pd.DataFrame

    @property
    def boundary(self) -> pd.DataFrame:
        return self._boundary.copy()

    def summary(self) -> pd.DataFrame:
        edges = {"ci_low": self._boundary.min(), "ci_high": self._boundary.max()}
        return pd.DataFrame({"estimate": self._estimate, **edges}).rename_axis("term")

    def _title(self) -> str:
        return f"{100 * self.level:g}% confidence region, by inverting {self.method.upper()}"

    def _fields(self) -> dict[str, Any]:
        fields = {"level": self.level, "method": self.method, "terms": self.summary()}
        return {**fields, "boundary": self._boundary.to_numpy()}


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PValueFunction:
    """Call it with a value for each of `terms` to get the p-value of that hypothesis."""

    terms: tuple[str, ...]
    _centre: Array
    _root: Array
    _evidence: Callable[[Array], Evidence]
    _run: Callable[[Evidence], TestResult]

    def test(self, values: ArrayLike) -> TestResult:
        """The whole test of these values."""
        if isinstance(values, pd.Series | Mapping) and set(values.keys()) == set(self.terms):
            values = [values[term] for term in self.terms]
        point = np.atleast_1d(number_array("values", values))
        if point.shape != (len(self.terms),) or not np.isfinite(point).all():
            raise PmiError(f"Give one number for each of {listing(self.terms)}; or use curve().")
        return self._run(self._evidence(point))

    def __call__(self, values: ArrayLike) -> float:
        try:
            return self.test(values).pvalue
        except UndefinedStatistic:
            return 0.0

    def curve(self, points: ArrayLike) -> pd.DataFrame:
        """A table of p-values, for a list of points."""
        grid = number_array("points", points)
        if grid.shape[1:] != (len(self.terms),) and (grid.ndim, len(self.terms)) != (1, 1):
            raise PmiError(f"points must have a row for each point, of {listing(self.terms)}.")
        table = pd.DataFrame(grid.reshape(len(grid), -1), columns=list(self.terms))
        table.insert(
            len(self.terms), "pvalue", [self(point) for point in grid], allow_duplicates=True
        )
        return table

    def confidence_region(self, level: float = 0.95, *, points: int = 36) -> ConfidenceRegion:
        """The interval of one term, or the region of two, traced along `points` rays."""
        level, k = check_level(level), len(self.terms)
        if k > 2:
            raise PmiError(
                f"A region in {k} dimensions cannot be traced. Take one or two terms; a point is "
                "inside whenever its p-value is at least 1 - level."
            )
        at_centre = self.test(self._centre)
        if at_centre.pvalue <= 1 - level:
            raise PmiError(
                f"The starting point {self._centre.tolist()} is rejected itself "
                f"(p = {at_centre.pvalue:.2g}). Start from the estimate."
            )
        angles = np.linspace(0, 2 * math.pi, check_count("points", points, 4), endpoint=False)
        rays = (
            np.column_stack([np.cos(angles), np.sin(angles)]) if k == 2 else np.array([[-1], [1]])
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PmiWarning)  # Those at the centre were given above.
            edge = np.array([self._edge(self._root @ ray, 1 - level) for ray in rays])
        notes = [
            at_centre.notes[0],
            "Each ray from the estimate is followed to its first rejection.",
        ]
        if not np.isfinite(edge).all():
            notes.append("The region is unbounded: in some direction the test never rejects.")
            warn(notes[-1])
        return ConfidenceRegion(
            level=level,
            method=at_centre.method,
            notes=(*notes, _binding.ASSUMPTION),
            _estimate=pd.Series(self._centre, index=list(self.terms)),
            _boundary=pd.DataFrame(edge, columns=list(self.terms)),
        )

    def plot(self, level: float = 0.95) -> "Figure":
        """The p-values of one term's values, or the confidence regions of two terms."""
        from pmi.report import _figures, _result_plots

        if len(self.terms) > 1:
            levels = sorted({0.5, 0.8, check_level(level)})
            edges = {one: self.confidence_region(one).boundary for one in levels}
            return _figures.shown(_result_plots.regions(edges, self._centre))
        ends = self.confidence_region(level).boundary.to_numpy().ravel()
        reach = np.where(
            np.isfinite(ends), np.abs(ends - self._centre), 4 * self._root.item()
        ).max()
        curve = self.curve(self._centre + 1.7 * reach * np.linspace(-1, 1, 81))
        return _figures.shown(_result_plots.pvalue_curve(curve, ends, level))

    def _edge(self, ray: Array, size: float) -> Array:
        from scipy import optimize

        def excess(distance: float) -> float:
            return math.log(max(self(self._centre + distance * ray), 1e-300) / size)

        inside, outside = 0.0, 1.5
        for _ in range(_STEPS):
            if excess(outside) < 0:
                return self._centre + ray * optimize.brentq(excess, inside, outside, xtol=1e-7)
            inside, outside = outside, outside * _GROWTH
        return np.where(
            np.abs(ray) > 1e-12 * np.abs(ray).max(), np.copysign(math.inf, ray), self._centre
        )

    def __repr__(self) -> str:
        return f"P-value function of {listing(self.terms)}"


def pvalue_function(
    imputations: Imputations,
    analysis: str | Analysis | Callable[[pd.DataFrame, Array], Any],
    terms: str | Sequence[str] | Mapping[str, float],
    *,
    family: str | None = None,
    weights: str | None = None,
    cov: str | None = None,
    cluster: str | None = None,
    method: str = "auto",
    **options: Unpack[_methods.Options],
) -> PValueFunction:
    """The p-value as a function of hypothesised values, by the methods of `pmi.nested_test`.

    Parameters
    ----------
    analysis, terms
        A formula or analysis, with some of its terms or linear combinations such as "x - z".
        Or a device `(frame, values) -> chi-square`, with a dict of rough estimates by name; where
        the device gives NaN or infinity the p-value is 0.

    Examples
    --------
    >>> import pmi
    >>> imp = pmi.impute(pmi.datasets.load("airquality"), rng=1)
    >>> p = pmi.pvalue_function(imp, "ozone ~ wind + temp", "wind")
    >>> interval = p.confidence_region().summary().loc["wind"]
    >>> round(p(interval.ci_high), 4)
    0.05
    """
    if callable(analysis) and method == "d4" and options.get("riv") is None:
        options["riv"] = "positive"  # A device gives no log-likelihood for the robust r.
    run = _methods.choose(method, options)
    if callable(analysis):
        _binding.refuse_options("pmi's own analyses", family=family, weights=weights, cov=cov)
        return _of_device(Stacker(imputations, cluster, None), analysis, terms, run)
    if isinstance(terms, Mapping):
        raise PmiError("terms is a dict only for a device. Give the names of the terms alone.")
    model = _binding.bind(imputations, analysis, family, weights, cov, cluster)
    estimates = _estimates.of_model(model)
    functions = _hypotheses.read(terms, estimates.terms, estimates.values[0], equations=False)
    if not functions.linear:
        raise PmiError("terms must be linear in the parameters. For others, use pooled.contrast.")
    rows, offset = functions.as_restrictions()
    chosen = estimates.transformed(functions)
    pooled = moments(chosen.values, chosen.covariances)

    def evidence(values: Array) -> Evidence:
        text = ", ".join(f"{t} = {v:g}" for t, v in zip(functions.labels, values, strict=True))
        return restricted(model, rows, values + offset, text)

    root = np.linalg.cholesky(pooled.total)
    return PValueFunction(
        terms=functions.labels, _centre=pooled.mean, _root=root, _evidence=evidence, _run=run
    )


def _of_device(
    stacker: Stacker,
    device: Callable[[pd.DataFrame, Array], Any],
    terms: object,
    run: Callable[[Evidence], TestResult],
) -> PValueFunction:
    if not isinstance(terms, Mapping) or not terms:
        raise PmiError("For a device, give terms as rough estimates by name, such as {'p': 0.3}.")
    centre = number_array("terms", list(terms.values()))

    def evidence(values: Array) -> DeviceEvidence:
        return DeviceEvidence(stacker, lambda frame: device(frame, values.copy()), len(centre))

    root = np.diag(np.where(centre == 0, 0.01, np.abs(centre) / 20))
    for doubt in check_scaling(evidence(centre).device(None), stacker.contents.m):
        warn(doubt)
    return PValueFunction(
        terms=tuple(map(str, terms)), _centre=centre, _root=root, _evidence=evidence, _run=run
    )
