"""Expand the notation of Wilkinson and Rogers (1973) into terms, by R's rules.

From the loosest to the tightest, the operators are + and −, then * and /, then :, then a sign,
then ^. A 0 or a 1 is no term. It sets the intercept wherever it stands, and the last one counts.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence

from pmi import _limits
from pmi._errors import PmiError

type Product = tuple[str, ...]
"""A term, as its factors in the order in which they were written."""

_CLOSING = {"(": ")", "[": "]", "{": "}"}
_CONDITION_SIGNS = ("<", ">", "<=", ">=", "==", "!=", "&", "!")
_FEWER_TERMS = "For interactions up to the second order only, write (a + b + c)^2."


def expand(tokens: Sequence[str], factor: Callable[[list[str]], str]) -> list[Product]:
    """Return the terms by their degree. The intercept is the empty product.

    `factor` turns the tokens of a name, a call or an expression in braces into the factor's text.
    A formula that cannot be read raises `SyntaxError`.
    """
    parser = _Parser(tokens, factor)
    terms = parser.sum()
    parser.expect("")
    return [()] * parser.has_intercept + sorted(terms, key=len)


def _distinct(terms: Iterable[Product]) -> list[Product]:
    """Keep the first of the terms that have the same factors."""
    kept: dict[frozenset[str], Product] = {}
    for term in terms:
        kept.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        _limits.check(len(kept), _limits.TERMS, "The formula's terms number at least", _FEWER_TERMS)
    return list(kept.values())


def _products(left: list[Product], right: list[Product]) -> list[Product]:
    if not left or not right:
        raise PmiError(
            "0 and 1 stand for the intercept, and cannot be crossed. Add or subtract it."
        )
    what = "The pairs of terms that the formula crosses number"
    _limits.check(len(left) * len(right), 100 * _limits.TERMS, what, _FEWER_TERMS)
    return _distinct(first + second for first, second in itertools.product(left, right))


class _Parser:
    def __init__(self, tokens: Sequence[str], factor: Callable[[list[str]], str]) -> None:
        self._tokens = [*tokens, ""]
        self._position = 0
        self._factor = factor
        self._is_subtracting = False
        self._added_ones = 0
        self.has_intercept = True

    @property
    def _next(self) -> str:
        return self._tokens[self._position]

    def _take(self) -> str:
        if not (token := self._next):
            raise SyntaxError("It ends too soon.")
        self._position += 1
        return token

    def expect(self, token: str) -> None:
        if self._next == token:
            self._position += bool(token)
        elif self._next == "|":
            raise PmiError(
                "The formula has a '|'. Random effects, as in (1 | g), belong to the linear "
                "mixed model only; for 'or', write I(a > 0 | b > 0)."
            )
        elif self._next in _CONDITION_SIGNS:
            raise PmiError(f"The formula has a bare '{self._next}'. Write a condition as I(x > 0).")
        elif self._tokens[self._position : self._position + 2] == ["%", "in"]:
            raise PmiError("Formulas have no %in%. For R's a %in% b, write b:a.")
        else:
            unexpected = self._take()
            if unexpected[0].isalpha():
                self._factor([unexpected])  # It may be the second word of a column's name.
            raise SyntaxError(f"{unexpected!r} is out of place.")

    def sum(self) -> list[Product]:
        terms = self._crossing()
        while self._next in ("+", "-"):
            if self._take() == "-":
                removed = set(map(frozenset, self._subtracted(self._crossing)))
                terms = [term for term in terms if frozenset(term) not in removed]
            else:
                terms = _distinct([*terms, *self._crossing()])
        return terms

    def _subtracted(self, operand: Callable[[], list[Product]]) -> list[Product]:
        self._is_subtracting = not self._is_subtracting
        terms = operand()
        self._is_subtracting = not self._is_subtracting
        if any(factor.startswith("offset(") for term in terms for factor in term):
            raise PmiError("An offset cannot be subtracted. Write + offset(-t).")
        return terms

    def _crossing(self) -> list[Product]:
        terms = self._interaction()
        while self._next in ("*", "/"):
            is_nested = self._take() == "/"
            if not (right := self._interaction()):
                continue
            if is_nested:
                whole = [tuple(itertools.chain(*terms))] if terms else []
                terms = _distinct([*terms, *_products(whole, right)])
            else:
                terms = _distinct([*terms, *right, *_products(terms, right)])
        return terms

    def _interaction(self) -> list[Product]:
        ones = self._added_ones
        terms = self._signed()
        while self._next == ":":
            self._take()
            terms = _products(terms, self._signed())
            if self._added_ones > ones:
                raise PmiError(
                    "R reads (1 + x):g as x:g, and Python's formulas as g + x:g. Write either."
                )
        return terms

    def _signed(self) -> list[Product]:
        if self._next not in ("+", "-"):
            return self._power()
        is_first = self._position == 0 or self._tokens[self._position - 1] == "("
        if self._take() == "+":
            return self._signed()
        if self._subtracted(self._signed) and not is_first:
            raise PmiError(
                "A minus sign after another operator removes nothing in R. Write a - b to remove "
                "a term, or I(-b) to negate it."
            )
        return []

    def _power(self) -> list[Product]:
        is_group = self._next in ("(", "[")
        terms = crossed = self._operand()
        if self._next != "**":
            return terms
        if not is_group:
            raise PmiError(
                "In a formula, x^2 crosses x with itself and so is just x. "
                "For the power, write I(x**2)."
            )
        self._take()
        if not (order := self._take()).isdecimal() or int(order) < 1:
            raise SyntaxError("A group of terms can be raised only to a whole number from 1.")
        for _ in range(min(int(order), len(terms)) - 1):
            crossed = _products(crossed, terms)
        return crossed

    def _operand(self) -> list[Product]:
        first = self._next
        if first in ("(", "["):
            self._take()
            terms = self.sum()
            self.expect(_CLOSING[first])
            return terms
        if first in ("0", "1"):
            self.has_intercept = (self._take() == "1") != self._is_subtracting
            self._added_ones += self.has_intercept
            return []
        if first[:1].isdigit() or first[:1] in ('"', "'"):
            raise PmiError(f"{first} is no term. To scale a column, write I(2 * x).")
        if first != "{" and not (first[:1].isalpha() or first[:1] == "_"):
            self.expect("a term")
        tokens = self._bracketed() if first == "{" else [self._take()]
        while first != "{" and (self._next in ("(", "[") or self._next.startswith(".")):
            tokens += self._bracketed() if self._next in _CLOSING else [self._take()]
        return [(self._factor(tokens),)]

    def _bracketed(self) -> list[str]:
        """Take the tokens up to the bracket that closes the next one."""
        tokens = [self._take()]
        while self._next not in _CLOSING.values():
            tokens += self._bracketed() if self._next in _CLOSING else [self._take()]
        self.expect(_CLOSING[tokens[0]])
        return [*tokens, _CLOSING[tokens[0]]]
