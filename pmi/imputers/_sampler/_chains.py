"""Run a joint model's chains, to any length that the checks ask for."""

import math
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pmi._typing import Array
from pmi.imputers._factors._factor import Columns
from pmi.imputers._joint_model import JointModel, PerFactor
from pmi.imputers._protocol import Point
from pmi.imputers._sampler import _convergence
from pmi.imputers._sampler._convergence import Checks
from pmi.imputers._sampler._estimates import Moments
from pmi.imputers._sampler._stopping import BURN_IN, Runner

# The most numbers that are kept, of the parameters and of spare completions.
_ROOM = 20_000_000
_FEWEST_KEPT = 50
# A completion after this many sweeps fixes the units of the estimates.
_PILOT_SWEEPS = 10
# The default rule works out its estimates at each kept draw, which costs about half a sweep.
_KEPT_WITH_ESTIMATES = 200
_WORK_FOR_THREADS = 60_000


@dataclass
class _Chain:
    """What is kept is by the number of the sweep."""

    states: PerFactor
    rng: np.random.Generator
    parameters: dict[int, Point] = field(default_factory=dict)
    estimates: dict[int, Array] = field(default_factory=dict)
    cells: dict[int, Columns] = field(default_factory=dict)


def _default_cores(model: JointModel, chains: int) -> int:
    """Threads pay only if most of a sweep is in compiled steps, which free Python's lock."""
    import loky

    return min(chains, loky.cpu_count()) if model.work >= _WORK_FOR_THREADS else 1


class Chains(Runner):
    """With latents, the chains' own completions become the m imputations. m = 0 keeps none."""

    sampler = "gibbs"
    resumes = True

    def __init__(
        self,
        model: JointModel,
        count: int,
        cores: int | None,
        m: int,
        rule: str,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._cores = model, cores or _default_cores(model, count)
        self._chains = [_Chain(model.resting(model.start(own)), own) for own in rng.spawn(count)]
        self._length = 0
        self._moments: list[Moments] = []
        self._stopped = threading.Event()
        if rule == "imputations" and model.watched:
            first = self._chains[0]
            first.states = model.woken(first.states)
            for _ in range(_PILOT_SWEEPS):
                model.sweep(first.states, first.rng)
            pairs = zip(model.watched, model.completed(first.states, first.rng), strict=True)
            first.states = model.resting(first.states)
            incomplete = {name for part in model.parts for name in part.missing}
            self._moments = [Moments(one, matrix, incomplete) for one, matrix in pairs]
        self.rule = "imputations" if self._moments else "parameters"

        self._each = math.ceil(m / count)
        size = sum(values.size for values in model.parameters(self._chains[0].states).values())
        self._most_kept = max(_ROOM // (size * count), _FEWEST_KEPT)
        if self._moments:
            self._most_kept = min(self._most_kept, _KEPT_WITH_ESTIMATES)
        # Spare completions let the imputations be spread more evenly over a chain that has grown.
        cells = sum(int(mask.sum()) for mask in model.missing.values())
        spare = 2 if 4 * m * cells < _ROOM else 1
        self._completions = self._each * spare * model.has_latents

    def run_to(
        self, length: int, keep: int, advance: Callable[[int], None]
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """Strides are powers of 2, so that a longer run can use what a shorter one kept."""
        keep = min(keep, max(self._most_kept, 4 * _convergence.SPACING * self._each))
        burn_in = math.ceil(BURN_IN * length)
        stride = 2 ** max(0, math.ceil(math.log2((length - burn_in) / keep)))
        kept = {sweep for sweep in range(burn_in, length) if sweep % stride == 0}
        completed: set[int] = set()
        if self._completions:
            stride = 2 ** max(0, math.floor(math.log2((length - burn_in) / self._completions)))
            completed = {sweep for sweep in kept if sweep % stride == 0}
        self._run(length, kept, completed, advance)
        draws = [list(chain.parameters.values()) for chain in self._chains]
        stacked = {n: np.array([[one[n] for one in own] for own in draws]) for n in draws[0][0]}
        sweeps = [list(chain.parameters) for chain in self._chains]
        return self._model.posterior(stacked), xr.Dataset({"sweep": (("chain", "draw"), sweeps)})

    def further_imputations(self, count: int, stride: int) -> list[Columns]:
        """Go on for `count` times `stride` sweeps. Return `count` imputations of each chain."""
        length = self._length + count * stride
        completed = set(range(self._length + stride - 1, length, stride))
        self._run(length, set(), completed, lambda _: None)
        return [cells for chain in self._chains for cells in chain.cells.values()]

    def _run(
        self, length: int, kept: set[int], completed: set[int], advance: Callable[[int], None]
    ) -> None:
        def extend(chain: _Chain) -> None:
            try:
                self._extend(chain, range(self._length, length), kept, completed, advance)
            except BaseException:
                self._stopped.set()
                raise

        # One core uses a thread too: Ctrl-C while Numba reads a generator would crash Python.
        with ThreadPoolExecutor(self._cores) as pool:
            try:
                list(pool.map(extend, self._chains))
            except BaseException:
                self._stopped.set()
                raise
        self._length = length

    def _extend(
        self,
        chain: _Chain,
        sweeps: range,
        kept: set[int],
        completed: set[int],
        advance: Callable[[int], None],
    ) -> None:
        model = self._model
        chain.parameters = {s: one for s, one in chain.parameters.items() if s in kept}
        chain.estimates = {s: one for s, one in chain.estimates.items() if s in kept}
        chain.cells = {s: one for s, one in chain.cells.items() if s in completed}
        chain.states = model.woken(chain.states)
        for sweep in sweeps:
            if self._stopped.is_set():
                return
            model.sweep(chain.states, chain.rng)
            if sweep in kept:
                chain.parameters[sweep] = model.parameters(chain.states)
            if sweep in kept and self._moments:
                chain.estimates[sweep] = self._estimates(chain)
            if sweep in completed:
                chain.cells[sweep] = model.imputation(chain.states, chain.rng)
            advance(1)
        chain.states = model.resting(chain.states)

    def _estimates(self, chain: _Chain) -> Array:
        pairs = zip(self._moments, self._model.completed(chain.states, chain.rng), strict=True)
        return np.concatenate([moments(matrix) for moments, matrix in pairs], dtype=np.float32)

    def check(self, posterior: xr.Dataset, stats: xr.Dataset) -> Checks:
        if not self._moments:
            return _convergence.check_parameters(posterior, stats)
        estimates = np.array([list(chain.estimates.values()) for chain in self._chains])
        sweeps = self._length - math.ceil(BURN_IN * self._length)
        return _convergence.check_estimates(np.moveaxis(estimates, 2, 0), sweeps, self._describe)

    def _describe(self, position: int) -> tuple[str, tuple[Hashable, ...]]:
        for moments in self._moments:
            if position < moments.size:
                break
            position -= moments.size
        return moments.describe(position)

    def candidates(self) -> list[int] | None:
        chain = self._chains[0]
        return [draw for draw, sweep in enumerate(chain.parameters) if sweep in chain.cells] or None

    def take_cells(self, chain: int, draw: int, rng: np.random.Generator) -> Columns:
        """Return the imputation that goes with a stored draw, and let go of it."""
        sweep, point = list(self._chains[chain].parameters.items())[draw]
        return self._chains[chain].cells.pop(sweep, None) or self._model.draw_missing(point, rng)
