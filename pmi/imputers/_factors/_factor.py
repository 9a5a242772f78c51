"""What the joint model needs from each of its factors."""

import abc
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pmi._typing import Array
from pmi.imputers._plan._predictors import Given, Predictor, design_names
from pmi.imputers._protocol import Draw, Point

if TYPE_CHECKING:
    import xarray as xr

type Columns = dict[Hashable, Array]
type Evaluate = Callable[[Callable[[Given], Array]], Any]
"""Turns a matrix that depends on the earlier factors' cells into a tensor of the PyMC model."""


@dataclass(frozen=True)
class Tensors:
    """A factor's unknown cells in the PyMC model, and the completion that their values give."""

    variables: Sequence[Any]
    completion: Callable[..., Any]


@dataclass(frozen=True)
class Watched:
    """Describes a completed matrix whose means and covariances the stopping rule watches.

    Its first column is the intercept.
    """

    names: Sequence[str]
    sources: Sequence[tuple[Hashable, ...]]
    """For each of its columns, the table's columns behind it."""

    rows: int

    @classmethod
    def of(
        cls, predictors: Sequence[Predictor], own: Sequence[tuple[str, Hashable]], rows: int
    ) -> "Watched":
        """Describe a design, followed by a factor's `own` columns as (name, table's column)."""
        sources = [predictor.columns for predictor in predictors for _ in predictor.names]
        names = [*design_names(predictors), *(name for name, _ in own)]
        return cls(names, [(), *sources, *((column,) for _, column in own)], rows)


@dataclass(frozen=True)
class Chances:
    """The probabilities of a column's levels, over (row, level), by its own regression."""

    levels: Sequence[Any]
    probabilities: Array

    def over(self, levels: Sequence[Any] | Array) -> Array:
        """Return the probabilities of these levels, among which are all of its own."""
        found = np.zeros((len(self.probabilities), len(levels)))
        found[:, [list(levels).index(level) for level in self.levels]] = self.probabilities
        return found


@dataclass(frozen=True)
class Confined:
    """The missing cells of which the table's logic knows something."""

    cells: Mapping[Hashable, Array]
    """A mask of the table's rows, for each column."""

    rows: Array
    """The positions of the rows that have any."""

    ends: Mapping[Hashable, tuple[Array, Array]]
    """By column, the least and the greatest value in each of those rows."""


class Factor[State, Completion](abc.ABC):
    """The distribution of some `columns` given those that it `reads`, bound to a table's rows.

    A state is what one chain holds: parameters and unknown cells. A completion holds every cell on
    its working scale, where no parameter moves it. `given` maps each column to its values, with
    the cells of earlier factors filled in.

    A factor is held if a later one reads its columns. Its `update` then leaves their values as
    they are, and they move by Metropolis steps: this factor proposes, and the later ones follow.
    """

    columns: tuple[Hashable, ...]
    reads: tuple[Hashable, ...] = ()
    dims: Mapping[str, tuple[str, ...]]
    """Of each variable in the posterior, beside chain and draw."""

    coords: Mapping[str, Sequence[Any]]
    watched: Sequence[Watched] = ()
    has_latents = False
    """Whether the likelihood of a row needs integration."""

    settling_sweeps = (0, 0)
    """How many updates draw the cells given parameters: from scratch, and from a near draw's."""

    has_constraints = False
    """Whether `update` leaves some missing cells to the step for constraints."""

    proposes: tuple[bool, ...] = (False,)
    """For each proposal of a sweep, whether it moves the cells of clusters, or those of rows."""

    work = 0
    """Roughly what an update costs, in passes over one cell of a complete predictor."""

    @abc.abstractmethod
    def start(self, given: Given, rng: np.random.Generator) -> State:
        """Return a dispersed state for a new chain."""

    @abc.abstractmethod
    def state_at(self, draw: Draw, given: Given, near: Completion | None) -> State:
        """Return a state with these parameters, and with the cells of `near` if it is given."""

    @abc.abstractmethod
    def update(self, state: State, rng: np.random.Generator, *, parameters: bool) -> State:
        """Draw the unknown cells, and then the `parameters`. The state may change in place."""

    @abc.abstractmethod
    def parameters(self, state: State) -> Point: ...

    def resting(self, state: State) -> State:
        """Return the state without whatever memory only a running chain needs."""
        return state

    def woken(self, state: State) -> State:
        """Return a resting state, ready to run."""
        return state

    @abc.abstractmethod
    def complete(self, state: State, rng: np.random.Generator) -> Completion:
        """Draw the cells that the state integrates out."""

    @abc.abstractmethod
    def cells(self, completion: Completion) -> Columns:
        """Return each incomplete column's missing cells, in row order."""

    @abc.abstractmethod
    def simulate(self, draw: Draw, given: Given, rng: np.random.Generator) -> tuple[Any, Columns]:
        """Draw every cell anew. Return the completion, if it has latents, and the whole columns."""

    @abc.abstractmethod
    def log_likelihood(self, draw: Draw, given: Given) -> Array:
        """Return the log density of each row's observed cells."""

    @abc.abstractmethod
    def add_to_model(self, evaluate: Evaluate) -> Tensors | None:
        """Add the priors and the likelihood to the current PyMC model."""

    def density_of(self, completion: Completion, given: Given) -> Callable[[Draw], Array]:
        """Return a completion's log density by row, less anything that no parameter enters."""
        return lambda draw: self.log_likelihood(draw, given)

    def completed(self, state: State, rng: np.random.Generator) -> list[Array]:
        """Return the matrices that `watched` describes."""
        return []

    def review(self, posterior: "xr.Dataset") -> None:  # noqa: B027
        """Warn of anything that the posterior shows to be wrong with this factor."""

    def chances(
        self, column: Hashable, draw: Draw, given: Given, completion: Completion
    ) -> Chances | None:
        """Return those of one of its columns, if that has levels and differs between rows."""
        return None

    def in_rows(self, state: State, rows: Array) -> State:
        """Return the part in some independent rows of the state of another table."""
        raise NotImplementedError

    def propose(
        self, state: State, correlations: Array, rng: np.random.Generator, *, of_clusters: bool
    ) -> State:
        """Move each row's or cluster's missing cells, reversibly under this factor's density.

        Where its correlation is 0, the new cells do not depend on the old.
        """
        raise NotImplementedError

    def follow(
        self, state: State, given: Given, rng: np.random.Generator, *, of_clusters: bool = False
    ) -> tuple[State, Array]:
        """Return the state under other earlier cells, and each row's log acceptance ratio."""
        raise NotImplementedError

    def constrained_move(self, state: State, rng: np.random.Generator, *, parameters: bool) -> Any:
        """Begin a proposal for the constrained cells, which may take the `parameters` along."""
        raise NotImplementedError

    def constrained_part(self, state: State) -> Any:
        """Return the part of a state that a `constrained_move` works on."""
        return state

    def with_constrained_part(self, state: State, part: Any) -> State:
        return part

    def accept(self, state: State, moved: State, rows: Array, sources: Array) -> None:
        """Copy the `sources` rows of a proposal into some rows of the state."""
        raise NotImplementedError


def log_ratio(new: Array, old: Array) -> Array:
    """Subtract log densities, of which NaN means that a term is undefined in that row."""
    return np.fmax(new, -1e200) - np.fmax(old, -1e200)
