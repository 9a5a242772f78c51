"""From the options of `MultivariateNormal` to structures, and from several structures back."""

import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, check_choice, listing
from pmi._linalg import is_positive_definite
from pmi._typing import Array
from pmi.analyses._multivariate._normal_covariances import (
    Autoregressive,
    CompoundSymmetry,
    Covariance,
    Known,
    Pattern,
)
from pmi.analyses._multivariate._normal_means import Mean
from pmi.analyses._multivariate._normal_structure import NormalStructure

COVARIANCES = ("free", "diagonal", "compound-symmetry", "ar1")


def snapshot(value: Any) -> Any:
    """A copy in tuples and, where there are labels, dicts."""
    if isinstance(value, pd.DataFrame | pd.Series | Mapping):
        labels = [str(label) for label, _ in value.items()]
        _check_distinct(labels, "A mean or covariance")
        return {str(label): snapshot(item) for label, item in value.items()}
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return tuple(snapshot(item) for item in value)
    return value


def _check_distinct(names: Sequence[str], option: str) -> None:
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise PmiError(f"{option} names {repeated!r} twice. Give each column once.")


def column_names(columns: Any) -> tuple[str, ...]:
    if not isinstance(columns, tuple) or not columns:
        raise PmiError(f"columns must be a list of names, such as ['a', 'b'], not {columns!r}.")
    names = tuple(map(str, columns))
    _check_distinct(names, "columns")
    return names


def _positions(names: Iterable[object], columns: tuple[str, ...], option: str) -> list[int]:
    texts = [str(name) for name in names]
    for name in texts:
        if name not in columns:
            raise PmiError(
                f"{option} names {name!r}, which is not in the model. "
                f"Use its columns: {listing(columns, 20)}."
            )
    _check_distinct(texts, option)
    return [columns.index(name) for name in texts]


def _groups(groups: Any, columns: tuple[str, ...], option: str) -> list[list[int]]:
    if not isinstance(groups, tuple) or not all(isinstance(g, tuple) and g for g in groups):
        raise PmiError(
            f"{option} must be a list of lists of columns, such as [['a', 'b']], not {groups!r}."
        )
    return [_positions(group, columns, option) for group in groups]


def _disjoint_groups(groups: Any, columns: tuple[str, ...], option: str) -> list[list[int]]:
    found = _groups(groups, columns, option)
    _positions(itertools.chain(*groups), columns, option)
    return found


def _is_number(value: object) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and bool(np.isfinite(np.array(value, dtype=float)))


def _cut(parts: Iterable[str]) -> str:
    shown = list(parts)
    return ", ".join(shown if len(shown) <= 6 else [*shown[:6], f"{len(shown) - 6} more"])


def _sets(groups: Iterable[Iterable[int]], columns: tuple[str, ...]) -> str:
    return _cut(f"({_cut(columns[j] for j in group)})" for group in groups)


def describe(structure: NormalStructure) -> str:
    parts = (_cut(structure.columns), structure.mean.label, structure.covariance.label)
    return f"normal({'; '.join(parts)})"


def read_mean(mean: Any, columns: tuple[str, ...]) -> Mean:
    p = len(columns)
    if isinstance(mean, str):
        check_choice("mean", mean, ("free", "equal"))
        return Mean(p, f"{mean} means", groups=[range(p)] if mean == "equal" else [])
    if isinstance(mean, tuple) and any(isinstance(item, tuple) for item in mean):
        groups = _disjoint_groups(mean, columns, "mean")
        return Mean(p, f"equal means in {_sets(groups, columns)}", groups=groups)
    values = list(mean.values() if isinstance(mean, dict) else mean) if _many(mean) else [mean] * p
    if not all(map(_is_number, values)):
        raise PmiError(
            f"mean={mean!r} is not understood. Give 'free', 'equal', finite numbers to fix the "
            "means at, or groups of equal means such as [['a', 'b']]."
        )
    positions = _positions(mean, columns, "mean") if isinstance(mean, dict) else range(p)
    if len(values) != len(positions):
        raise PmiError(
            f"mean has {len(values)} values for {p} columns. Give one for each, or a mapping "
            "from columns to values."
        )
    fixed = dict(zip(positions, map(float, values), strict=True))
    label = _cut(f"{columns[j]} = {value:g}" for j, value in fixed.items())
    return Mean(p, f"means {label}" if fixed else "free means", fixed=fixed)


def _many(value: object) -> bool:
    return isinstance(value, dict | tuple)


def read_covariance(
    covariance: Any, zeros: Any, blocks: Any, columns: tuple[str, ...]
) -> Covariance:
    p = len(columns)
    if isinstance(covariance, str):
        check_choice("covariance", covariance, COVARIANCES)
    if covariance == "free":
        return _pattern(zeros, blocks, columns)
    if zeros != () or blocks != ():
        raise PmiError("zeros= and blocks= apply only to covariance='free'. Remove one of them.")
    if not isinstance(covariance, str):
        return Known(_matrix(covariance, columns))
    if covariance == "diagonal":
        return Pattern.of(np.eye(p, dtype=bool), "diagonal covariance")
    if p < 2:
        raise PmiError(f"covariance={covariance!r} needs two or more columns. Use 'free'.")
    lags = np.abs(np.arange(p)[:, None] - np.arange(p))
    return Autoregressive(lags) if covariance == "ar1" else CompoundSymmetry(np.minimum(lags, 1))


def _pattern(zeros: Any, blocks: Any, columns: tuple[str, ...]) -> Pattern:
    pairs, groups = _groups(zeros, columns, "zeros"), _disjoint_groups(blocks, columns, "blocks")
    support = np.full((len(columns), len(columns)), not groups)
    for group in groups:
        support[np.ix_(group, group)] = True
    if left_out := list(itertools.compress(columns, ~support.diagonal())):
        raise PmiError(
            f"blocks leaves out {listing(left_out)}. Put every column in a block, if need be alone."
        )
    for pair in pairs:
        if len(pair) != 2:
            raise PmiError(
                f"zeros takes pairs of columns, not {_sets([pair], columns)}. "
                "For independent sets of columns, use blocks=."
            )
        support[pair, pair[::-1]] = False
    labels = [f"independent blocks {_sets(groups, columns)}"] if groups else []
    labels += [f"zero covariance in {_sets(pairs, columns)}"] if pairs else []
    return Pattern.of(support, "; ".join(labels) or "free covariance")


def _matrix(given: Any, columns: tuple[str, ...]) -> Array:
    def ordered(values: Any) -> list[Any]:
        if isinstance(values, dict):
            _positions(values, columns, "covariance")
            return [values.get(name) for name in columns]
        return list(values) if _many(values) else []

    p, rows = len(columns), [ordered(row) for row in ordered(given)]
    if len(rows) != p or not all(len(row) == p and all(map(_is_number, row)) for row in rows):
        raise PmiError(
            f"covariance must be one of {listing(COVARIANCES)}, or a {p} by {p} matrix of finite "
            f"numbers for {listing(columns)}."
        )
    matrix = np.array(rows, dtype=float)
    if not (is_positive_definite(matrix) and Known(matrix).equals(matrix.T)):
        raise PmiError("A fixed covariance must be symmetric and positive definite. Check it.")
    return (matrix + matrix.T) / 2


def common_mean(structures: Sequence[NormalStructure], columns: tuple[str, ...]) -> Any:
    """A `mean=` that keeps the fixed values, or else the equalities, that all of them share."""

    def role(structure: NormalStructure, name: str) -> float | str:
        mean, j = structure.mean, structure.columns.index(name)
        return float(mean.offset[j]) if mean.fixed[j] else f"group {mean.design[j].argmax()}"

    groups: dict[tuple[float | str, ...], list[str]] = {}
    fixed = {}
    for name in columns:
        roles = tuple(role(structure, name) for structure in structures)
        groups.setdefault(roles, []).append(name)
        if len(set(roles)) == 1 and isinstance(roles[0], float):
            fixed[name] = roles[0]
    if len(columns) - len(fixed) <= len(groups):
        return fixed or "free"
    return "equal" if len(groups) == 1 else [names for names in groups.values() if len(names) > 1]


def covariances_in_order(
    structures: Sequence[NormalStructure], columns: tuple[str, ...]
) -> list[Covariance]:
    return [
        structure.covariance.reordered(np.array([structure.columns.index(c) for c in columns]))
        for structure in structures
    ]


def common_zeros(covariances: Sequence[Covariance], columns: tuple[str, ...]) -> Any:
    never = ~np.any([covariance.support for covariance in covariances], axis=0)
    return [(columns[a], columns[b]) for a, b in np.argwhere(np.triu(never))]
