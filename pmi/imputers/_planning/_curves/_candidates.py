"""The curves and the two-way interactions that a regression could be given."""

import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pmi._typing import Array
from pmi.imputers._plan._plan import LatentTerm, Part
from pmi.imputers._plan._predictors import (
    WINSORISED,
    Curve,
    Interaction,
    Logarithm,
    Number,
    Predictor,
)

# The quantiles of the hinges, and of the ends beyond which a curve adds no more.
_KNOTS = (0.005, 0.2, 0.5, 0.8, 0.995)
_LEAST_SPREAD = 0.03


@dataclass(frozen=True, eq=False)
class Source:
    """A regressor that terms can be made of. `values` are standardised, and NaN if unknown."""

    name: str
    column: Hashable
    position: int
    values: Array
    is_alone: bool
    """Whether it is its column's only indicator, or no indicator."""

    predictor: tuple[Predictor, int] | None = None
    """For a complete column, the predictor and the position in its matrix."""

    by_bin: Array | None = None
    """For a numeric latent, the value in each of its bins."""

    @functools.cached_property
    def basis(self) -> tuple[Array, Array]:
        """Return knots, and the values there of up to three curves, the smoothest first.

        They are the principal components of three hinges, less their fit by a line.
        """
        seen = self.values[~np.isnan(self.values)]
        knots = np.unique(np.quantile(seen, _KNOTS, method="nearest"))
        if len(knots) < 3:
            return knots, np.empty((0, len(knots)))

        def line_and_hinges(u: Array) -> tuple[Array, Array]:
            return np.column_stack([np.ones(len(u)), u]), np.maximum(u[:, None] - knots[1:-1], 0)

        line, hinges = line_and_hinges(np.clip(seen, knots[0], knots[-1]))
        slopes = np.linalg.lstsq(line, hinges)[0]
        _, sizes, directions = np.linalg.svd(hinges - line @ slopes, full_matrices=False)
        kept = sizes > _LEAST_SPREAD * np.sqrt(len(seen))
        line, hinges = line_and_hinges(knots)
        curves = directions[kept] @ (hinges - line @ slopes).T
        return knots, curves * np.sqrt(len(seen)) / sizes[kept, None]

    def part(self) -> Part:
        if self.by_bin is None:
            return Part(self.position)
        return Part(self.position, tuple(np.clip(self.by_bin, -WINSORISED, WINSORISED).tolist()))


@dataclass(frozen=True)
class Candidate:
    """The curve of some `order` in one source, or the product of two."""

    sources: tuple[Source, ...]
    order: int = 0

    @property
    def is_complete(self) -> bool:
        return all(source.predictor for source in self.sources)

    @property
    def name(self) -> str:
        names = ":".join(source.name for source in self.sources)
        return f"curve({names})" if len(self.sources) == 1 else names

    def _raw(self) -> Array:
        first, *others = self.sources
        if not others:
            return np.interp(first.values, first.basis[0], first.basis[1][self.order])
        clipped = [np.clip(source.values, -WINSORISED, WINSORISED) for source in self.sources]
        return clipped[0] * clipped[1]

    def values(self) -> Array:
        """Return it centred, and at 0 where it is unknown."""
        return np.nan_to_num((raw := self._raw()) - _mean(raw))

    def predictor(self) -> Predictor:
        """Return it as a function of complete columns."""
        first, *others = (source.predictor for source in self.sources if source.predictor)
        if others:
            return Interaction(*first, *others[0], _mean(self._raw()))
        knots, curves = self.sources[0].basis
        return Curve(
            first[0], self.order, tuple(knots.tolist()), tuple(curves[self.order].tolist())
        )

    def latent_term(self) -> LatentTerm:
        first, *others = self.sources
        if others:
            return LatentTerm(self.name, first.part(), others[0].part(), _mean(self._raw()))
        assert first.by_bin is not None
        steps = np.interp(first.by_bin, first.basis[0], first.basis[1][self.order])
        name = f"curve {self.order + 1}({first.name})"
        return LatentTerm(name, Part(first.position, tuple(steps.tolist())), Part(0), 0.0)


def _mean(values: Array) -> float:
    return float(np.nansum(values) / max(np.count_nonzero(~np.isnan(values)), 1))


def curves_of(source: Source) -> list[Candidate]:
    is_number = source.by_bin is not None or (
        source.predictor is not None and isinstance(source.predictor[0], Number | Logarithm)
    )
    return [Candidate((source,), order) for order in range(len(source.basis[1]) * is_number)]


def complete_sources(predictors: Sequence[Predictor], x: Array) -> Iterator[Source]:
    """Yield the columns of the design `x`. Of a skewed column, only the log counts."""
    logged = {one.column for one in predictors if isinstance(one, Logarithm)}
    position = 1
    for predictor in predictors:
        (column,) = predictor.columns
        for k, name in enumerate(predictor.names):
            if not (isinstance(predictor, Number) and column in logged):
                is_alone = len(predictor.names) == 1
                yield Source(name, column, position, x[:, position], is_alone, (predictor, k))
            position += 1
