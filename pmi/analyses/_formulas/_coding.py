"""Checks on how a formula's categorical factors are coded, made before any column is built."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from pmi import _limits
from pmi._errors import PmiError
from pmi.analyses._formulas._notation import Product

_MOST_FACTORS_IN_A_TERM = 12


def check_coding(
    terms: Sequence[Product], levels: Mapping[str, int], restore: Callable[[str], str]
) -> None:
    """`levels` counts those of each categorical factor. The intercept is the empty product."""
    remedy = "Use fewer interactions or levels."
    for term in terms:
        count = sum(factor in levels for factor in term)
        _limits.check(count, _MOST_FACTORS_IN_A_TERM, "A term's categorical factors number", remedy)
    fewest = sum(math.prod(levels.get(factor, 2) - 1 for factor in term) for term in terms)
    _limits.check(fewest, _limits.TERMS, "The formula's coefficients number at least", remedy)
    if lacking := _left_out_by_r(terms, levels):
        name = restore(":".join(lacking))
        raise PmiError(
            f"The formula has an interaction without its margin {name}, and R's coding would then "
            f"give a smaller model than pmi's. Add the term {name}, and the two agree."
        )


def _left_out_by_r(terms: Sequence[Product], levels: Mapping[str, int]) -> Product:
    """Return a margin that the terms imply, but that R's columns would not span.

    R codes a factor by contrasts if the rest of its term lies within an earlier term. That fails
    where the earlier term has a further numeric factor, as in x:z + x:g.
    """
    present = set(map(frozenset, terms))
    implied: dict[frozenset[str], Product] = {}
    spanned: set[frozenset[str]] = set()
    needs_indicators = () not in terms  # With no intercept, the first factor gets every level.
    first_use = {name: k for k, name in enumerate(dict.fromkeys(itertools.chain(*terms)))}
    for position, term in enumerate(terms):
        categorical = sorted((name for name in term if name in levels), key=first_use.__getitem__)
        indicated = []
        for name in categorical:
            rest = frozenset(term) - {name}
            is_within = not rest or rest in present or any(map(rest.issubset, terms[:position]))
            if needs_indicators or not is_within:
                indicated.append(name)
            needs_indicators = False
        spanned.update(map(frozenset, _margins(term, indicated)))
        if any(frozenset(term) - {name} not in present for name in categorical):
            implied |= {frozenset(margin): margin for margin in _margins(term, categorical)}
    return next((margin or ("1",) for key, margin in implied.items() if key not in spanned), ())


def _margins(term: Product, optional: Sequence[str]) -> Iterable[Product]:
    for count in range(len(optional) + 1):
        for dropped in itertools.combinations(optional, count):
            yield tuple(name for name in term if name not in dropped)
