"""The Metropolis step for the missing cells that later factors read.

Their own factor proposes, and so cancels from the ratio. Each later factor follows, and multiplies
a proposal's weight w by the ratio of its densities, so that the present cells have the weight 1.

Most rows get several independent proposals. One is picked by its weight, and accepted with the
probability Σw / (Σw − w + 1) (Liu, Liang and Wong 2000). The other rows get one short step, which
serves where the later factors leave a cell little room.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from pmi._typing import Array
from pmi.imputers._plan._predictors import Given

if TYPE_CHECKING:
    from pmi.imputers._joint_model import JointModel, PerFactor

# A proposal's correlation with the present latents is one of these.
_CORRELATIONS = np.array([0.0] * 10 + [0.8, 0.98])
_STEPS_IF_CLUSTERED = 2
# The proposals number about twice the rows, which keeps their cost near that of the other steps.
_TRIES, _LEAST_ROWS = (2, 8), 900
_LARGEST_LOG_WEIGHT = 300.0


class HeldCells:
    """Those of factor k. `copies` is the model of the rows that have any, once for each try.

    Clustered rows depend on one another, so they take several steps of one try, in the `model`.
    """

    def __init__(self, model: "JointModel", k: int, lacking: Array) -> None:
        self._model, self._k = model, k
        self._steps = model.factors[k].proposes
        if model.declared.cluster is None:
            self._rows = np.flatnonzero(lacking)
            self._tries = int(
                np.clip(2 * max(len(lacking), _LEAST_ROWS) / len(self._rows), *_TRIES)
            )
            self._copied = np.tile(self._rows, self._tries)
            self._copies = model.for_rows(model.table.iloc[self._copied])
        else:
            self._rows, self._tries, self._copies = np.arange(len(lacking)), 1, model
            self._steps *= _STEPS_IF_CLUSTERED

    def move(self, states: "PerFactor", rng: np.random.Generator) -> None:
        model, rows, shape = self._model, self._rows, (self._tries, len(self._rows))
        for of_clusters in self._steps:
            units = model.units if of_clusters else np.arange(len(rows))
            chosen = len(_CORRELATIONS) * rng.random(units.max() + 1)
            correlations = _CORRELATIONS[chosen.astype(int)]
            moved, log_weights = self._proposals(states, correlations, of_clusters, rng)
            if of_clusters:
                log_weights = np.bincount(units, log_weights)
            weights = np.exp(np.minimum(log_weights, _LARGEST_LOG_WEIGHT)).reshape(shape[0], -1)
            weights[1:] *= correlations == 0
            picked = _picked(weights, rng)[units]
            accepted = np.flatnonzero(picked >= 0)
            sources = picked[accepted] * len(rows) + accepted
            for k in range(self._k, len(states)):
                model.factors[k].accept(states[k], moved[k], rows[accepted], sources)

    def _proposals(
        self, states: "PerFactor", correlations: Array, of_clusters: bool, rng: np.random.Generator
    ) -> tuple["PerFactor", Array]:
        """Return the states of the `copies` with a proposal in each row, and its log weight."""
        log_weights = np.zeros(self._tries * len(self._rows))
        correlations = np.tile(correlations, self._tries)

        def move(k: int, given: Given) -> Any:
            factor, state = self._copies.factors[k], states[k]
            if self._copies is not self._model:
                state = factor.in_rows(state, self._copied)
            if k == self._k:
                return factor.propose(state, correlations, rng, of_clusters=of_clusters)
            if k > self._k:
                state, own = factor.follow(state, given, rng, of_clusters=of_clusters)
                log_weights[:] += own
            return state

        return self._copies.in_turn(move, rng), log_weights


def _picked(weights: Array, rng: np.random.Generator) -> Array:
    """Return the try that each unit accepts, or −1."""
    totals, chances = weights.cumsum(axis=0), rng.random((2, weights.shape[1]))
    picked = (totals[:-1] < chances[0] * totals[-1]).sum(axis=0)
    others = totals[-1] - weights[picked, np.arange(len(picked))]
    return np.where(chances[1] * (others + 1) < totals[-1], picked, -1)
