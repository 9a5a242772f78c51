"""One side of a formula, as terms for formulaic to encode.

formulaic confuses names that are not plain identifiers, such as `CD4+` with `CD4-`, so it only
ever sees aliases of them.
"""

import keyword
import re
import unicodedata
from collections.abc import Collection

from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from pmi._errors import PmiError
from pmi.analyses._formulas import _conditions, _expressions, _formula, _notation
from pmi.analyses._formulas._expressions import CONTEXT, Reading

_ALIAS = re.compile(r"_pmi_\d+_")


class Terms:
    """`logical` are the boolean columns. If it is given, conditions are factors, as in R."""

    def __init__(
        self, text: str, columns: Collection[str], logical: Collection[str] | None = None
    ) -> None:
        self.text = text
        self.aliases = {
            name: name if _is_plain(name) else f"_pmi_{j}_" for j, name in enumerate(columns)
        }
        self._names = {alias: name for name, alias in self.aliases.items()}
        self._logical = None if logical is None else {self.aliases[name] for name in logical}
        self._as_written: dict[str, str] = {}
        self.parsed = self._parse()
        self.readings: dict[Factor, Reading] = {}
        factors = dict.fromkeys(factor for term in self.parsed for factor in term.factors)
        admitted = {factor: self._admit(factor) for factor in factors}
        terms = [Term([admitted[factor] for factor in term.factors]) for term in self.parsed]
        self.formula = SimpleFormula(terms, _ordering="none")

    def restore(self, text: object, *, quoted: bool = False) -> str:
        """formulaic's name for something, in the user's words."""

        def name(match: re.Match[str]) -> str:
            found = self._names.get(match[0], match[0])
            return f"`{found}`" if quoted or found == "Intercept" else found

        restored = str(text)
        for code in sorted(self._as_written, key=len, reverse=True):
            restored = restored.replace(code, self._as_written[code])
        return _ALIAS.sub(name, restored)

    def source(self, term: Term) -> str:
        """Text that gives one of the `parsed` terms again."""
        factors = [
            f.expr
            if re.fullmatch(r"[\w.]+(\([^()]*(\([^()]*\)[^()]*)*\))?", f.expr)
            else f"{{{f.expr}}}"
            for f in term.factors
        ]
        return self.restore(":".join(factors), quoted=True)

    def _parse(self) -> SimpleFormula:
        tokens = [token for token, _ in _formula.tokenise(self.text, self.aliases) if token.strip()]
        pairs = zip(tokens, [*tokens[1:], ""], strict=False)
        try:
            products = _notation.expand([self._alias(*pair) for pair in pairs], self._factor_text)
        except (SyntaxError, RecursionError) as error:
            reason = self.restore(getattr(error, "msg", "It is nested too deeply.")).rstrip(".")
            raise PmiError(
                f"Cannot read {self.text.removeprefix('0 + ')!r} in the formula: {reason}. "
                "Put a name that holds spaces or symbols between backticks."
            ) from error
        terms = [Term([self._factor(text) for text in product or ("1",)]) for product in products]
        return SimpleFormula(terms, _ordering="none")

    def _factor_text(self, tokens: list[str]) -> str:
        if len(tokens) > 1:
            return _conditions.normal_form(tokens[1:-1] if tokens[0] == "{" else tokens)
        if tokens[0] not in self._names:
            raise _expressions.unknown_column(tokens[0], self.aliases)
        return tokens[0]

    def _factor(self, text: str) -> Factor:
        method = "literal" if text == "1" else "lookup" if text in self._names else "python"
        return Factor(text, eval_method=method)

    def _alias(self, token: str, after: str) -> str:
        if token.startswith("`") and len(token) > 1:
            if token[1:-1] not in self.aliases:
                raise _expressions.unknown_column(token[1:-1], self.aliases)
            return self.aliases[token[1:-1]]
        head, dot, rest = token.partition(".")
        is_function = head in ("np", "contr") if dot else after in ("(", "=")
        if not _is_name(token) or is_function or head not in self.aliases:
            return token
        return self.aliases[head] + dot + rest

    def _admit(self, factor: Factor) -> Factor:
        """Read a factor, and return it as it is to be evaluated."""
        if factor.expr == "1":
            return factor
        reading = _expressions.read(factor.expr, self._names, self._logical or (), self.restore)
        code = reading.code
        if self._logical is not None and reading.logical:
            code = f"_pmi_logical({code})"
        if code != factor.expr:
            self._as_written[code] = factor.expr
            factor = Factor(code, eval_method="python")
        self.readings[factor] = reading
        return factor


def _is_plain(name: str) -> bool:
    reserved = name in CONTEXT or name in TRANSFORMS or name == "Intercept"
    usable = name.isidentifier() and unicodedata.normalize("NFKC", name) == name
    return usable and not reserved and not keyword.iskeyword(name) and not _ALIAS.search(name)


def _is_name(token: str) -> bool:
    return token[:1].isalpha() or token[:1] == "_"
