"""The imputer's fit to the observed cells, by ArviZ's PSIS-LOO and LOO-PIT."""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import stats

from pmi._errors import counted, listing
from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric, level_codes, observed_levels, with_holes
from pmi.diagnostics import _findings as f
from pmi.diagnostics._findings import Finding
from pmi.imputers._fitted import Fitted
from pmi.imputers._protocol import Unavailable
from pmi.inference._redraws import DRAWS

_MOST_ROWS, _FEWEST_CELLS = 2000, 20
_HIGH_K = 0.7


class LeaveOneOut:
    """Leaves out a row, or a cluster. Of a long table, only a sample of them is looked at.

    The log-likelihoods of these draws, over (draw, row), may be `known` already.
    """

    def __init__(
        self, fitted: Fitted, draws: int, rng: np.random.Generator, known: Array | None = None
    ) -> None:
        self._fitted, self._batches, self._rng = fitted, fitted.batches(draws), rng
        n, clusters = len(fitted.table), fitted.clusters
        units = np.arange(n) if clusters is None else clusters
        chosen = rng.permutation(units.max() + 1)[: math.ceil((units.max() + 1) * _MOST_ROWS / n)]
        self._rows = np.flatnonzero(np.isin(units, chosen))
        self._units = pd.factorize(units[self._rows])[0]
        self._table = fitted.table.iloc[self._rows].copy()
        if (cluster := fitted.model.declared.cluster) is not None:
            # As new clusters, or the fitted rows would give the held-out cells away.
            self._table[cluster] = pd.Series(
                [("held out", g) for g in self._units], self._table.index
            )
        self._is_own = not hasattr(fitted.model, "for_rows")
        self._model = (
            fitted.model if self._is_own or len(self._rows) == n else self._for(self._table)
        )
        if known is not None and clusters is None:
            self._values = known[:, self._rows].T
        else:
            values: list[Array] = []
            for batch, source in zip(self._batches, fitted.sources(rng, self._model), strict=False):
                values += [self._by_unit(source.log_likelihood(draw)) for draw in batch]
            self._values = np.array(values).T
        if not np.isfinite(self._values).all():
            raise Unavailable("The likelihood of some rows is zero in some draws.")
        # A row with nothing observed has a constant likelihood, and no tail to fit.
        self._informative = np.ptp(self._values, axis=1) > 1e-9
        self._log_weights, self.pareto_k = np.zeros_like(self._values), np.zeros(len(self._values))
        with np.errstate(all="ignore"):
            smoothed = array_stats.psislw(self._values[self._informative])
        self._log_weights[self._informative], self.pareto_k[self._informative] = smoothed

    def _for(self, table: pd.DataFrame, *, held_out: bool = False) -> Any:
        return self._fitted.model.for_rows(table, held_out=held_out)  # type: ignore[attr-defined]

    def _by_unit(self, rows: Array) -> Array:
        return np.bincount(
            self._units, rows[self._rows] if self._is_own else rows[-len(self._rows) :]
        )

    def finding(self) -> Finding:
        high, index = np.flatnonzero(self.pareto_k > _HIGH_K), self._table.index
        unit = "row" if self._fitted.clusters is None else "cluster"
        evidence = (
            f"{len(high)} of {counted(len(self.pareto_k), unit)} have a Pareto k above {_HIGH_K}, "
            "and so sway the imputer."
        )
        if not self._fitted.has_latents:  # With latents, Monte Carlo noise would swell the count.
            effective = self._values.var(axis=1, ddof=1).sum()
            evidence += f" The {unit}s inform about {effective:.1f} parameters in all."
        # One tail in a hundred is estimated this high by chance, and more from fewer draws.
        noise = max(1, DRAWS / self._values.shape[1])
        allowed = (0.01 * noise if unit == "row" else 0.2) * len(self.pareto_k)
        extreme = unit == "row" and noise == 1 and self.pareto_k.max() > 1.2
        status = f.graded(fail=False, warn=len(high) > allowed or extreme)
        first = [index[self._units == g][0] for g in high[np.argsort(-self.pareto_k[high])]]
        advice = f"Look for errors or outliers at index {listing(first)}, or use fewer predictors."
        return f.found("loo", "", self.pareto_k.max(), status, evidence, "biased", advice)

    def elpd(self) -> Any:
        """ArviZ's result. The likelihood's constants are worked out only here."""
        import xarray as xr
        from arviz_stats import loo

        values = self._values[self._informative]
        if self._fitted.has_latents:
            constants = self._by_unit(self._model.log_likelihood(self._fitted.centre))
            values = values + constants[self._informative, None]
        data = xr.Dataset({"observed": (("chain", "draw", "unit"), values.T[None])})
        return loo(xr.DataTree.from_dict({"log_likelihood": data}), pointwise=True, reff=1.0)

    def pit(self) -> dict[Hashable, Array]:
        """By column, where held-out cells fall in their law given the rest of their rows."""
        held = self._choose_cells()
        if self._is_own and len(held) > 1:
            raise Unavailable("A model of your own cannot predict one column from the others.")
        levels = {name: observed_levels(self._fitted.table[name]) for name in held}

        def numbers(name: Hashable, values: Any) -> Array:
            if is_numeric(self._table[name]):
                return as_floats(pd.Series(values))
            return level_codes(pd.Series(values, dtype=object), levels[name])

        predictions = list(self._predictions(held))
        found = {}
        for name, rows in held.items():
            drawn = numbers(name, np.concatenate([one[name] for one in predictions]))
            drawn = drawn.reshape(len(predictions), -1).T
            if self._table[name].dtype.kind in "iu":
                drawn = np.rint(drawn)
            observed, weights = (
                numbers(name, self._table[name][rows]),
                self._log_weights[self._units[rows]],
            )
            pit = array_stats.loo_pit(
                drawn[:, None], observed, weights[:, None], random_state=self._rng
            )
            # A rank among S draws, spread over its own (S + 1)th of the line.
            found[name] = (pit * len(predictions) + self._rng.random(len(pit))) / (
                len(predictions) + 1
            )
        return found

    def _choose_cells(self) -> dict[Hashable, Array]:
        """One observed cell of an incomplete column, in each row that has one."""
        table = self._table
        names = [name for name in table if self._fitted.table[name].hasnans and self._tied(name)]
        if not names:
            raise Unavailable("No incomplete column has cells that can be held out by themselves.")
        if self._fitted.clusters is not None:
            names = [name for name in names if table[name].groupby(self._units).nunique().max() > 1]
        if not names:
            raise Unavailable("Only columns that describe whole clusters are incomplete.")
        # The turn does not depend on what the row has, which might depend on the cell's value.
        turn = self._rng.integers(len(names), size=len(table))
        return {name: (turn == j) & table[name].notna().to_numpy() for j, name in enumerate(names)}

    def _tied(self, name: Hashable) -> list[Hashable]:
        """Return the columns that are held out with one, so that none gives it away."""
        return [name] if self._is_own else self._fitted.model.held_out_with(name)  # type: ignore[attr-defined]

    def _predictions(self, held: dict[Hashable, Array]) -> Iterator[dict[Hashable, Array]]:
        if self._is_own:
            for draw in (draw for batch in self._batches for draw in batch):
                table = self._model.replicate(draw, self._rng).iloc[self._rows]
                yield {name: table[name].to_numpy()[rows] for name, rows in held.items()}
            return
        table = self._table.copy()
        for name, rows in held.items():
            for tied in self._tied(name):
                table[tied] = with_holes(table[tied], rows)
        model = self._for(table, held_out=True)
        among = {n: rows[table[n].isna()] for n, rows in held.items()}
        sources = self._fitted.sources(self._rng, model)
        for batch, source in zip(self._batches, sources, strict=False):
            for draw in batch:
                cells = source.draw_missing(draw, self._rng)
                yield {name: cells.get(name, np.empty(0))[rows] for name, rows in among.items()}


def calibration(pit: dict[Hashable, Array]) -> Iterator[Finding]:
    for name, values in pit.items():
        if len(values) < _FEWEST_CELLS:
            yield f.not_checked("loo-pit", "Too few of its cells could be held out.", name)
            continue
        pvalue = f.adjusted(array_stats.uniformity_test(values)[0], len(pit))
        distance = stats.kstest(values, "uniform").statistic
        inside = np.mean(np.abs(values - 0.5) < 0.45)
        evidence = (
            f"Of {len(values):,} held-out cells, {inside:.0%} fall in their 90% intervals. Their "
            f"ranks are up to {distance:.2f} from uniform ({f.p_text(pvalue)})."
        )
        status = f.graded(fail=False, warn=pvalue < f.SUSPECT and distance > 0.05)
        advice = (
            f"The model has the wrong shape for {name!r}. That harms quantiles and tails more than "
            "means. Try a transform, a copula or more terms."
        )
        yield f.found("loo-pit", name, distance, status, evidence, "biased", advice)
