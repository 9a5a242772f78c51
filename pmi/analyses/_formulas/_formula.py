"""The text of a formula: its two sides, with R's spellings put into formulaic's."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from pmi._errors import PmiError

_TOKEN = re.compile(
    r"""  "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | `[^`]*`
        | [\d.]+[eE][+-]\d+ | \d[\w.]* | [\w.]+ | \*\* | [=!<>]= | // | \s+ | .""",
    re.VERBOSE | re.DOTALL,
)
_PATSY_QUOTE = re.compile(r"""\bQ\(\s*(["'])([^`"']*)\1\s*\)""")
_SPELLINGS = {"^": "**", "as.factor": "factor"}


@dataclass(frozen=True)
class Sides:
    response: str
    """A Python expression, as in R: `a + b ~ x` models the sum."""

    predictors: str


def split(formula: object, columns: Collection[str]) -> Sides:
    if not isinstance(formula, str):
        raise PmiError(f"A formula is text such as 'y ~ x + g', not a {type(formula).__name__}.")
    tokens = list(tokenise(formula, columns))
    tildes = [i for i, (token, depth) in enumerate(tokens) if token == "~" and depth == 0]
    left, right = (tokens[: tildes[0]], tokens[tildes[0] + 1 :]) if tildes else ([], [])
    if len(tildes) != 1 or not _text(left) or not _text(right):
        raise PmiError(
            f"The formula {formula!r} must have a response, one '~' and predictors, "
            "as in 'y ~ x + g', or 'y ~ 1' for no predictors."
        )
    solid = [token for token, _ in left if token.strip()]
    in_response = {
        t.strip("`") for t, after in zip(solid, [*solid[1:], ""], strict=True) if after != "("
    }
    rest = " + ".join(f"`{name}`" for name in columns if name not in in_response)
    right = [(f"({rest or 1})" if token == "." else token, depth) for token, depth in right]
    return Sides(_text(left), _text(right))


def expression(text: str, columns: Collection[str]) -> str:
    """A column's name, or an expression in columns, as the one term of a formula."""
    text = f"`{text}`" if text in columns else _text(list(tokenise(text, columns)))
    return text if re.fullmatch(r"`[^`]*`", text) else f"{{{text}}}"


def tokenise(text: str, columns: Collection[str]) -> Iterator[tuple[str, int]]:
    """Each token, and how many brackets enclose it."""
    depth = 0
    for token in _TOKEN.findall(_PATSY_QUOTE.sub(r"`\2`", text)):
        depth -= token in ")]}"
        dotted_name = "." in token and token in columns and token[0] not in "\"'`"
        yield (f"`{token}`" if dotted_name else _SPELLINGS.get(token, token)), depth
        depth += token in "([{"


def _text(tokens: list[tuple[str, int]]) -> str:
    return "".join(token for token, _ in tokens).strip()
