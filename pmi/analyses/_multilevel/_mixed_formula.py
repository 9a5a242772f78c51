"""The random terms of a formula in lme4's notation, such as (1 + x | g)."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from pmi._errors import PmiError, listing
from pmi.analyses._formulas._expressions import unknown_column
from pmi.analyses._formulas._formula import tokenise

_NAME = r"`[^`]*`|[\w.]+"


@dataclass(frozen=True)
class RandomTerm:
    effects: str
    correlated: bool
    group: str

    def __str__(self) -> str:
        return f"({self.effects} {'|' if self.correlated else '||'} {self.group})"


def has_random_terms(formula: str) -> bool:
    """Whether a bar stands in plain parentheses. In a call, as in I(a | b), it means 'or'."""
    return any(_bars([token for token, _ in tokenise(formula.partition("~")[2], ())]))


def separate(predictors: str) -> tuple[str, list[RandomTerm]]:
    """The fixed predictors, and the random terms."""
    pairs = list(tokenise(predictors, ()))
    tokens, terms = [token for token, _ in pairs], []
    fixed, done = "", 0
    for opening, bar in _bars(tokens):
        if bar < done:
            continue
        closing = next((i for i in range(bar, len(pairs)) if pairs[i] == (")", 0)), 0)
        double = tokens[bar + 1 : bar + 2] == ["|"]
        effects, group = tokens[opening + 1 : bar], tokens[bar + 1 + double : closing]
        term = RandomTerm("".join(effects).strip(), not double, "".join(group).strip())
        fixed = (fixed + "".join(tokens[done:opening])).strip()
        following = "".join(tokens[closing + 1 :]).strip()
        added = fixed[-1:] in ("", "+") and following[:1] in ("", "+", "-")
        if not (added and term.effects and term.group):
            raise PmiError(
                f"Cannot read the random terms of {predictors!r}. Add each to the other terms "
                "with '+', as in 'y ~ x + (1 + x | g)'."
            )
        fixed, done = fixed.removesuffix("+").strip() or "1", closing + 1
        terms.append(term)
    if not terms:
        raise PmiError(
            f"{predictors!r} has no random term. Add one in parentheses, such as (1 | g), "
            "or use a plain formula."
        )
    return (fixed + "".join(tokens[done:])).strip(), terms


def grouping_columns(terms: list[RandomTerm], columns: Collection[str]) -> tuple[str, ...]:
    """The one grouping factor: a column, or several whose combinations are the clusters."""
    found = {tuple(sorted(_columns(term.group, columns))) for term in terms}
    if len(found) > 1:
        raise PmiError(
            f"The random terms have the grouping factors {listing({t.group: 0 for t in terms})}, "
            "but Mixed fits just one, not crossed or nested factors. Keep one, and enter the "
            "others as fixed effects."
        )
    return found.pop()


def _columns(group: str, columns: Collection[str]) -> Iterator[str]:
    bare = re.sub(rf"\b(?:C|factor)\(\s*({_NAME})\s*\)", r"\1", group)
    if not re.fullmatch(rf"({_NAME})(\s*:\s*({_NAME}))*", bare):
        raise PmiError(
            f"Cannot group by {group!r}: Mixed fits one grouping factor, not crossed or nested "
            "factors. Name one column, or write a:b for the combinations of two."
        )
    for quoted in re.findall(_NAME, bare):
        if (name := quoted.strip("`")) not in columns:
            raise unknown_column(name, columns)
        yield name


def _bars(tokens: list[str]) -> Iterator[tuple[int, int]]:
    """The position of each bar that is in parentheses but in no call, after that of its '('."""
    enclosing: list[int | None] = []
    previous = ""
    for position, token in enumerate(tokens):
        if token in "([{":
            plain = token == "(" and previous in ("", "+", "-", "*", "/", ":", "(")
            enclosing.append(position if plain else None)
        elif token in ")]}":
            del enclosing[-1:]
        elif token == "|" and enclosing and None not in enclosing:
            yield enclosing[-1] or 0, position
        previous = token.strip() or previous
