"""Relations that give levels: recodings, categories cut from a number, and one-hot sets."""

import math
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.imputers._detection._evidence import Observed, entropy
from pmi.imputers._logic._relations import Cut, Recoding, Relation

_MOST_LEVELS = 50
_MOST_BANDS = 20
_FEWEST_ROWS = 20
_REPEATS = 3


def candidates(
    names: list[Hashable], wanted: set[Hashable], observed: Observed
) -> Iterator[tuple[Hashable, Hashable]]:
    """Yield (column, source), of which one is `wanted`, if the column may follow from the source.

    Sorted by the source, such a column changes seldom, or only where the source does.
    """
    counts = {name: len(observed.distinct(name)) for name in names}
    targets = [name for name in names if 1 < counts[name] <= _MOST_LEVELS]
    if not targets:
        return
    codes = {name: pd.factorize(observed.values[name][observed.sample])[0] for name in targets}
    matrix = np.array(list(codes.values()), dtype=np.int8).T
    levels = np.array([counts[name] for name in targets])
    is_wanted = np.array([name in wanted for name in targets])
    for source in (name for name in names if observed.is_number(name) or name in codes):
        keys = (
            observed.values[source][observed.sample]
            if observed.is_number(source)
            else codes[source]
        )
        rows = np.flatnonzero(observed.seen[source][observed.sample])
        rows = rows[np.argsort(keys[rows], kind="stable")]
        own = matrix[rows]
        is_pair = (own[1:] >= 0) & (own[:-1] >= 0)
        changes, is_tie = is_pair & (own[1:] != own[:-1]), np.diff(keys[rows]) == 0
        is_likely = ~changes[is_tie].any(axis=0) & is_pair.any(axis=0) & (levels <= counts[source])
        if source not in codes:
            is_likely &= (changes.sum(axis=0) < levels) & (levels <= _MOST_BANDS)
        for j in np.flatnonzero(is_likely & (is_wanted | (source in wanted))):
            if targets[j] != source:
                yield targets[j], source


def function_of(column: Hashable, source: Hashable, observed: Observed) -> Relation | None:
    """Return a column as a recoding or a cut of a source, unless that fails or is doubtful."""
    rows = observed.together(column, source)
    codes, results = pd.factorize(observed.values[column][rows])
    # A value that is seen only without the source could not be given by any.
    if len(rows) < _FEWEST_ROWS or len(results) < len(observed.distinct(column)):
        return None
    keys, levels = pd.factorize(observed.values[source][rows], sort=observed.is_number(source))
    by_level = np.zeros(len(levels), int)
    by_level[keys] = codes
    if (by_level[keys] != codes).any():
        return None
    surprises = -np.log(np.bincount(codes) / len(rows))
    is_number, changes = observed.is_number(column), np.flatnonzero(np.diff(by_level))
    if observed.is_number(source) and len(changes) == len(results) - 1 < len(levels) - 1:
        # The first row of each value could have been anywhere, and so could each cut.
        evidence = surprises[codes].sum() - len(changes) * math.log(len(levels) * len(results))
        if evidence < observed.needed_evidence or len(results) > _MOST_BANDS:
            return None
        # If most holes lie at values that repeat, and that are never seen with the column, those
        # may be levels of their own.
        holes = observed.values[source][~observed.seen[column] & observed.seen[source]]
        unseen = holes[~np.isin(holes, levels)]
        if len(unseen) > max(len(holes) / 2, _REPEATS * len(np.unique(unseen))):
            return None
        return Cut(
            column=column,
            sources=(source,),
            is_number=is_number,
            cuts=tuple(_cut_between(levels[k], levels[k + 1]) for k in changes),
            results=tuple(results[by_level[[*changes, -1]]].tolist()),
        )
    evidence = surprises[codes].sum() - surprises[by_level].sum()
    if evidence < observed.needed_evidence or len(levels) < len(observed.distinct(source)):
        return None
    # A measurement could be imputed at a value that has no result.
    if len(levels) > (
        10 if observed.is_number(source) and source in observed.incomplete else _MOST_LEVELS
    ):
        return None
    return Recoding(
        column=column,
        sources=(source,),
        is_number=is_number,
        levels=tuple(levels.tolist()),
        results=tuple(results[by_level].tolist()),
    )


def _cut_between(below: float, above: float) -> float:
    """Return the roundest number in a gap. If that is its upper end, the cut lies just below."""
    highest = math.ceil(math.log10(max(abs(below), abs(above))))
    for power in range(highest + 1, highest - 16, -1):
        for unit in (10.0**power, 10.0**power / 2):
            if (cut := round(math.ceil(below / unit - 1e-9) * unit, 1 - power)) <= above:
                return max(cut, below) if cut < above else float(np.nextafter(above, -np.inf))
    return float(below)


def one_hot_sets(
    names: list[Hashable], observed: Observed
) -> Iterator[tuple[list[Hashable], bool]]:
    """Yield indicators of which a row has at most one, and whether it always has one.

    A set that lacks its reference level counts only if its columns are missing together.
    """
    names = [name for name in names if _is_indicator(name, observed)]
    if len(names) < 2:
        return
    ones = np.array([observed.values[name] == 1 for name in names], dtype=np.float32).T
    is_exclusive, is_free = ones.T @ ones == 0, np.ones(len(names), bool)
    for first in range(len(names)):
        members = [first]
        for j in sorted(
            np.flatnonzero(is_exclusive[first] & is_free), key=lambda j: abs(j - first)
        ):
            members += [int(j)] if is_exclusive[j, members].all() else []
        if not is_free[first] or len(members) < 2:
            continue
        for chosen in (
            members,
            [j for j in members if _same_holes(names[j], names[first], observed)],
        ):
            rows = observed.together(*(names[j] for j in chosen))
            own = ones[np.ix_(rows, chosen)]
            is_whole = bool((own.sum(axis=1) == 1).all())
            is_set = is_whole or all(_same_holes(names[j], names[first], observed) for j in chosen)
            if is_set and len(rows) >= _FEWEST_ROWS and _exclusion(own) > observed.needed_evidence:
                is_free[chosen] = False
                yield [names[j] for j in sorted(chosen)], is_whole
                break


def _is_indicator(name: Hashable, observed: Observed) -> bool:
    return len(values := observed.distinct(name)) == 2 and set(values.tolist()) == {0, 1}


def _same_holes(first: Hashable, second: Hashable, observed: Observed) -> bool:
    return first in observed.incomplete and np.array_equal(
        observed.seen[first], observed.seen[second]
    )


def _exclusion(ones: Array) -> float:
    """Return the log odds against independent columns never having two ones in a row."""
    level = ones @ np.arange(1, ones.shape[1] + 1)
    return len(ones) * (sum(map(entropy, ones.T)) - entropy(level))
