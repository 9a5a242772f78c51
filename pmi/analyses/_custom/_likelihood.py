"""A user's own log-likelihood."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping
from typing import Self

import numpy as np

from pmi._errors import PmiError, listing, suggestion, warn
from pmi._typing import Array
from pmi.analyses._custom._differences import NoRoom, Stencil, directions_of, first_directions
from pmi.analyses._custom._likelihood_function import Caller, UserFunction
from pmi.analyses._custom._likelihood_search import Search, Space
from pmi.analyses._protocol import (
    Analysis,
    BoundAnalysis,
    Derivatives,
    Embedding,
    Fit,
    FitFailure,
    IrregularEmbedding,
    LinearEmbedding,
    Stack,
    each_imputation,
)
from pmi.data._contents import Contents

_VOUCHED = IrregularEmbedding(
    "The nesting of these models is assumed, not verified. The p-value holds only if the null is "
    "a smooth restriction in the interior of the full model, with the same constants."
)


@dataclasses.dataclass(frozen=True)
class Likelihood(Analysis):
    """A model given by its log-likelihood, which is maximised and differentiated numerically.

    Parameters
    ----------
    function
        `function(parameters, frame)` takes a dict of floats and one completed table. It returns
        that table's log-likelihood, as a number or as a term for each row. It is never given
        stacked tables, so rows may be dependent. NaN or -inf marks impossible parameters, so sum
        NumPy arrays: pandas' `sum` skips NaN.
    start
        A starting value for each parameter, by name.
    fixed
        Parameters that are held at a value and not estimated. They override `start`.
    bounds
        `(lower, upper)` by name, with None for no limit. `function` is not called beyond them.
    assume_nested
        For a null model: vouch that it lies inside the full one although their parameters do not
        match by name. Only likelihood-ratio methods can then test it.

    Examples
    --------
    >>> import numpy as np
    >>> import pmi
    >>> def exponential(p, d):
    ...     log_mean = p["level"] + p["slope"] * (d["temp"].to_numpy() - 78)
    ...     return -log_mean - d["wind"].to_numpy() / np.exp(log_mean)
    >>> imp = pmi.impute(pmi.datasets.load("airquality"), m=3, rng=1)
    >>> full = pmi.analyses.Likelihood(exponential, {"level": 1, "slope": 0})
    >>> pmi.nested_test(imp, full, full.restricted(slope=0)).df1
    1
    """

    function: UserFunction
    start: Mapping[str, float]
    _: dataclasses.KW_ONLY
    fixed: Mapping[str, float] | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    assume_nested: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise PmiError("Likelihood needs a function(parameters, frame) as its first argument.")
        if not isinstance(self.assume_nested, bool):
            raise PmiError(f"assume_nested must be True or False, not {self.assume_nested!r}.")
        start = _values("start", self.start)
        fixed = {} if self.fixed is None else _values("fixed", self.fixed)
        if not start and not fixed:
            raise PmiError("start is empty. Give each parameter a value, as in {'mean': 0.0}.")
        bounds = {} if self.bounds is None else _bounds(self.bounds, start, fixed)
        for field, value in {"start": start, "fixed": fixed, "bounds": bounds}.items():
            object.__setattr__(self, field, value)

    def restricted(self, /, **values: float) -> Self:
        """The same model with some parameters held at these values: a null model to test."""
        fixed = self.fixed or {}
        free = [name for name in self.start if name not in fixed]
        if not values:
            raise PmiError("restricted() needs parameters to fix, as in restricted(slope=0).")
        for name in values:
            if name not in free:
                hint = suggestion(name, free, "free parameters")
                raise PmiError(f"{name!r} is no free parameter, so it cannot be fixed. {hint}")
        return dataclasses.replace(self, fixed={**fixed, **values})

    def _bind(self, contents: Contents) -> BoundAnalysis:
        return _Custom(self, contents)


def _values(option: str, given: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise PmiError(f"{option} must be a dict of numbers by name, as in {{'mean': 0.0}}.")
    for name, value in given.items():
        if not (isinstance(name, str) and isinstance(value, numbers.Real) and math.isfinite(value)):
            raise PmiError(f"{option} has {name!r}: {value!r}. Give a name and a finite number.")
    return {name: float(value) for name, value in given.items()}


def _bounds(
    given: object, start: Mapping[str, float], fixed: Mapping[str, float]
) -> dict[str, tuple[float, float]]:
    if not isinstance(given, Mapping):
        raise PmiError("bounds must be a dict of pairs by name, as in {'sd': (0, None)}.")
    values, bounds = {**start, **fixed}, {}
    for name, pair in given.items():
        if name not in values:
            hint = suggestion(name, values, "parameters")
            raise PmiError(f"bounds names {name!r}, which is no parameter. {hint}")
        try:
            low, high = pair
            low = -math.inf if low is None else float(low)
            high = math.inf if high is None else float(high)
        except (TypeError, ValueError):
            raise PmiError(
                f"The bounds of {name!r} are {pair!r}. Give (lower, upper), with None for no limit."
            ) from None
        if not (low <= values[name] <= high if name in fixed else low < values[name] < high):
            raise PmiError(
                f"{name!r} {'is fixed' if name in fixed else 'starts'} at {values[name]:g}, which "
                f"is not inside its bounds ({low:g}, {high:g}). Change the value or the bounds."
            )
        bounds[name] = low, high
    return bounds


class _Custom(BoundAnalysis):
    """The inner coordinates are the named ones over powers of two, which keeps bounds exact."""

    def __init__(self, model: Likelihood, contents: Contents) -> None:
        super().__init__()
        self._fixed, self._vouched = dict(model.fixed or {}), model.assume_nested
        self.names = tuple(name for name in model.start if name not in self._fixed)
        held = "".join(f", {name} = {value:g}" for name, value in self._fixed.items())
        title = getattr(model.function, "__name__", "likelihood").replace("<lambda>", "likelihood")
        self.label = f"{title}({(', '.join(self.names) + held).removeprefix(', ')})"
        self.reported, self.n, self.m = len(self.names), len(contents.table), contents.m
        self.dfcom = self.exact_df = math.inf
        self.varies = bool(contents.imputed_rows(list(contents.table)).any())
        limits = [(model.bounds or {}).get(name, (-math.inf, math.inf)) for name in self.names]
        start = np.array([model.start[name] for name in self.names])
        self._space = Space(self.names, start, *np.array(limits, dtype=float).reshape(-1, 2).T)
        self._caller = Caller(model.function, self.label, self._space, self._fixed, contents)
        self._named_fits: dict[Stack, Fit] = {}
        self._warned: set[str] = set()

        try:
            self._pilot = self._named_fit((0,))
        except FitFailure:
            each_imputation(self.m, lambda i: self._named_fit((i,)), self.label)
            raise
        spreads = np.sqrt(self.n * np.diag(self._pilot.covariance))
        spreads = np.where(spreads > 0, spreads, np.abs(start - self._pilot.estimates))
        self._units = 2.0 ** np.round(np.log2(spreads))
        self.basis = np.diag(self._units)

    def _named_fit(self, stack: Stack) -> Fit:
        if stack in self._named_fits:
            return self._named_fits[stack]
        function = functools.partial(self._caller.average, stack=stack)
        # Each imputation starts afresh, so that their order cannot choose among local maxima.
        point, covariance = self._space.start, None
        if len(stack) > 1:
            members = [self._named_fit((i,)) for i in stack]
            mean = self._snapped(np.mean([fit.estimates for fit in members], axis=0))
            if math.isfinite(function(mean)):
                point, covariance = mean, np.mean([fit.covariance for fit in members], axis=0)
        if covariance is None and not math.isfinite(function(point)):
            raise FitFailure(
                f"the log-likelihood is not finite at the start, {self._caller.describe(point)}. "
                "Choose a start at which every row is possible, and check for missing cells."
            )
        with np.errstate(all="ignore"):
            self._named_fits[stack] = Search(function, self._space, point, covariance).run()
        return self._named_fits[stack]

    def _snapped(self, point: Array) -> Array:
        """A mean of values on a bound can round to either side of it."""
        for edge in (self._space.lower, self._space.upper):
            point = np.where(np.isclose(point, edge, rtol=1e-14, atol=0), edge, point)
        return point

    def _maximise(self, stack: Stack) -> Fit:
        fit = self._named_fit(stack)
        held = [self.names[j] for j in np.flatnonzero(self._space.on_bound(fit.estimates))]
        if not self._warned.issuperset(held):
            self._warned.update(held)
            warn(
                f"In some fits of {self.label}, {listing(held)} lies on a bound. Those fits treat "
                "it as known, so its standard error and Wald tests are not valid. Test it by "
                "likelihood ratio, or fix it with restricted()."
            )
        covariance = fit.covariance / np.outer(self._units, self._units)
        return Fit(fit.estimates / self._units, covariance, fit.log_likelihood)

    def _stencil(self, point: Array, value: float, stack: Stack) -> Stencil:
        if not math.isfinite(value):
            raise NoRoom(point)
        directions = directions_of(self._pilot.covariance)
        if directions.shape[1] < len(point):
            directions = first_directions(point)
        return Stencil(lambda p: self._caller.average(p, stack), point, value, directions)

    def derivatives(self, parameters: Array, stack: Stack) -> Derivatives:
        """On a bound there is only the value."""
        point, h = self._snapped(parameters * self._units), len(parameters)
        value = self._caller.average(point, stack)
        try:
            if self._space.on_bound(point).any():
                raise NoRoom(point)
            stencil = self._stencil(point, value, stack)
            information = stencil.information()
        except NoRoom:
            return Derivatives(value, np.full(h, np.nan), np.full((h, h), np.nan))
        per_unit = np.linalg.inv(stencil.steps / self._units[:, None])
        return Derivatives(value, stencil.gradient @ per_unit, per_unit.T @ information @ per_unit)

    def row_scores(self, parameters: Array, imputation: int) -> Array:
        point, stack = self._snapped(parameters * self._units), (imputation,)
        terms = functools.partial(self._caller.terms, imputation=imputation)
        try:
            if self._space.on_bound(point).any():
                raise NoRoom(point)
            stencil = self._stencil(point, self._caller.average(point, stack), stack)
        except NoRoom:
            raise PmiError(
                f"{self.label} has no row scores at {self._caller.describe(point)}, the edge of "
                "its parameter space. Fix the parameter at the edge with restricted()."
            ) from None
        if not len(point):
            return np.empty((self.n, 0))
        return stencil.slopes(terms) @ np.linalg.inv(stencil.steps / self._units[:, None])

    def check_comparable(self, other: BoundAnalysis) -> None:
        if not isinstance(other, _Custom):
            raise PmiError(
                f"{self.label} is a Likelihood and {other.label} is not, so their constants may "
                "differ. Write both as a Likelihood."
            )

    def embedding(self, null: BoundAnalysis) -> Embedding | None:
        assert isinstance(null, _Custom)
        if len(null.names) > len(self.names):
            return None
        if null._vouched and len(null.names) < len(self.names):
            return _VOUCHED
        if not set(null.names) <= set(self.names):
            raise PmiError(
                f"{null.label} has parameters that {self.label} lacks, so it is not known to be "
                "nested. Make the null with restricted() or, if you know that it is nested, give "
                "it assume_nested=True."
            )
        chosen = np.array([[mine == name for name in null.names] for mine in self.names], float)
        chosen = chosen.reshape(len(self.names), len(null.names))
        named = LinearEmbedding(chosen, np.array([null._fixed.get(n, 0.0) for n in self.names]))
        self._verify(null, named)
        if edge := self._tested_at_edge(null, named):
            return IrregularEmbedding(
                f"The null model puts {listing(edge)} at the edge of its range, where the usual "
                "reference does not hold. The p-value then tends to be conservative."
            )
        matrix = chosen * null._units / self._units[:, None]
        return LinearEmbedding(matrix, named.shift / self._units)

    def _verify(self, null: "_Custom", named: LinearEmbedding) -> None:
        """The two must agree at the null's start, and at and beside each of its estimates."""
        trials = [(0, null._space.start)]
        for i in range(self.m if self.varies else 1):
            try:
                fit = null._named_fit((i,))
            except FitFailure:
                continue  # Every test fits the null again, and then reports all its failures.
            aside = np.sqrt(np.diag(fit.covariance)) * np.cos(np.arange(len(null.names)) + i)
            trials += [(i, fit.estimates), (i, fit.estimates + aside)]
        for i, point in trials:
            theirs = null._caller.average(point, (i,))
            mine = self._caller.average(named(point), (i,))
            if math.isfinite(theirs) and abs(mine - theirs) > 1e-7 + 1e-11 * abs(theirs):
                raise PmiError(
                    f"The models are not nested by name: at {self._caller.describe(named(point))} "
                    f"in imputation {i + 1}, {self.label} gives {mine:.10g} but {null.label} gives "
                    f"{theirs:.10g}. Keep the same constants and bounds in both, and give the null "
                    "fixed= values for the parameters that it lacks, unless they are zero."
                )

    def _tested_at_edge(self, null: "_Custom", named: LinearEmbedding) -> list[str]:
        point = named(null._pilot.estimates)
        nudges = np.diag(1e-8 * self._units + 1e-14 * np.abs(point))
        return [
            name
            for name, nudge in zip(self.names, nudges, strict=True)
            if name not in null.names
            and min(self._caller.average(point + k * nudge, (0,)) for k in (1, -1)) == -math.inf
        ]
