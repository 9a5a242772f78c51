"""From cells of text to typed columns, refusing what could be misread."""

import pandas as pd

from pmi._errors import PmiError, counted, listing
from pmi.io._reading._grid import Cells
from pmi.io._reading._numbers import as_numbers, decimal_marks, is_number
from pmi.io._reading._options import Reading, option
from pmi.io._reading._spellings import without_unit

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", ".")
# These could be levels. Among numbers they can only mean missing, and then do so in every column.
_AMONG_NUMBERS = (
    "na",
    "Na",
    "N/a",
    "n.a.",
    "N.A.",
    "NULL",
    "null",
    "Null",
    "None",
    "NAN",
    "#NV",
    "#N/D",
    "#NULL!",
    "\\N",
)
_BOOLEANS = {word: word[0] in "Tt" for word in ("TRUE", "True", "true", "FALSE", "False", "false")}
_IDS = ("", ".id", ".imp")
_MOST_CODES = 20
_MOST_RECURRING = 12
_RECURRENCES = 4


def typed_table(cells: Cells, reading: Reading) -> pd.DataFrame:
    reading.check_names(cells.text)
    factors = _quoted_as_text(cells, reading)
    texts = {name: _with_holes(name, cells, name in factors, reading) for name in cells.text}
    texts |= {n: without_unit(texts[n]) for n, kind in reading.types.items() if kind == "numeric"}
    numeric = {
        name: is_number(text.dropna()) for name, text in texts.items() if name not in factors
    }
    texts = _with_further_holes(texts, numeric, reading)
    candidates = {
        name: (found := texts[name].dropna())[(mask[found.index] & ~cells.exact[name][found.index])]
        for name, mask in numeric.items()
        if reading.types.get(name, "numeric") == "numeric" and 2 * mask.sum() >= texts[name].count()
    }
    marks, columns = decimal_marks(candidates, cells.delimiter, reading), {}
    for name, text in texts.items():
        if reading.types.get(name) == "text":
            columns[name] = text
        elif name in factors:
            columns[name] = _factor(text, reading)
        else:
            columns[name] = _typed(text, cells.exact[name], marks.get(name, "."), reading)
    table = pd.DataFrame(columns).reset_index(drop=True)
    if cells.emptied:
        rows = counted(len(cells.emptied), "wholly empty row")
        message = f"{rows} left out (line {listing(cells.emptied)})."
        if table.isna().any(axis=None) and reading.options.get("empty_rows") is None:
            reading.warn(
                f"{message} To keep such rows as all missing, set {option('empty_rows')} to 'keep'."
            )
        else:
            reading.notes.append(message)
    return table


def _quoted_as_text(cells: Cells, reading: Reading) -> set[str]:
    """Where numbers are unquoted, as R writes them, a column in quotes is text."""
    if not cells.quoted.any(axis=None) or not any(
        is_number(text[~cells.quoted[name]].head(1000)).any() for name, text in cells.text.items()
    ):
        return set()
    factors = set()
    for name, text in cells.text.items():
        quoted, holes = text[cells.quoted[name]], [*MISSING, *reading.spellings("na", name)]
        # A number with the delimiter in it has no choice but to be quoted.
        forced = (
            cells.delimiter is not None and quoted.str.contains(cells.delimiter, regex=False).all()
        )
        if name in _IDS or reading.types.get(name) == "numeric" or quoted.isin(MISSING[:1]).all():
            continue
        if text[~cells.quoted[name]].isin(holes).all() and not (forced and is_number(quoted).all()):
            factors.add(name)
    return factors


def _with_holes(name: str, cells: Cells, is_factor: bool, reading: Reading) -> pd.Series:
    text, kept = cells.text[name], reading.spellings("not_na", name)
    usual = text.isin([word for word in MISSING if word not in kept])
    if is_factor:
        usual &= ~cells.quoted[name] | (text == "")
    return text.mask(usual | text.isin(reading.spellings("na", name)))


def _with_further_holes(
    texts: dict[str, pd.Series], numeric: dict[str, pd.Series], reading: Reading
) -> dict[str, pd.Series]:
    further: set[str] = set()
    for name, mask in numeric.items():
        words = set(texts[name][mask.index[~mask]].unique()) if mask.any() else set()
        if words <= set(_AMONG_NUMBERS) and name not in reading.types:
            further |= words - set(reading.spellings("not_na", name))
    if not further:
        return texts
    reading.notes.append(f"{listing(sorted(further))} means missing.")
    result = dict(texts)
    for name, mask in numeric.items():
        holes = texts[name].isin(further - set(reading.spellings("not_na", name)))
        result[name] = texts[name].mask(holes)
        # Among numbers, None may be a count of zero.
        if len(lost := [w for w in texts[name][holes].unique() if w == "None" or not mask.any()]):
            reading.warn(
                f"{listing(lost)} stands among numbers, and so is read as missing in {name!r}. "
                f"Confirm that with {option('na')}, or keep it with {option('not_na')}."
            )
    return result


def _factor(text: pd.Series, reading: Reading) -> pd.Series:
    """Labels that are numbers become categories in numeric order. Other text stays as it is."""
    labels = text.dropna().drop_duplicates()
    numbers = is_number(labels, ".")
    if (
        numbers.sum() > _MOST_CODES
        and 2 * numbers.sum() > len(labels)
        and text.name not in reading.types
    ):
        reading.warn(
            f"{text.name!r} is in quotes, and so is read as categories, though {numbers.sum():,} "
            "of them are numbers. If it is a measurement, make it 'numeric' with "
            f"{option('types')}."
        )
    if not labels.str.fullmatch(r"[-+]?[0-9.]*[0-9]").all() or not numbers.all():
        return text
    return text.astype(pd.CategoricalDtype(sorted(labels, key=float)))


def _typed(text: pd.Series, exact: pd.Series, decimal: str, reading: Reading) -> pd.Series:
    observed, declared = text.dropna(), reading.types.get(text.name)
    if len(observed) and observed.isin(list(_BOOLEANS)).all():
        return text.map(_BOOLEANS).astype("boolean" if text.hasnans else bool)
    numeric = is_number(observed, decimal) | exact[observed.index]
    if numeric.all():
        values = as_numbers(text, exact, decimal)
        is_spelt = values.nunique() < observed.nunique() or observed.str.match("0[0-9]").any()
        return text if is_spelt and declared not in (None, "numeric", "ordered") else values
    if declared not in (None, "numeric"):
        return text
    words, numbers = observed[~numeric], observed[numeric]
    # A few short codes such as 1, 2, 3+ are categories; many numbers beside few words are not.
    measured = numbers.nunique() > 5 or numbers.str.contains("[.,]").any()
    strays = len(numbers) > len(words) and not words.str.contains("[0-9]").any()
    if not declared and _are_codes(numbers, words):
        reading.warn(
            f"{text.name!r} is read as categories, because of {listing(words.unique())} among a "
            f"few recurring numbers. If that means missing, declare it with {option('na')}; if "
            f"not, {option('types')} silences this."
        )
        return text
    if declared or strays or (measured and numbers.nunique() > words.nunique()):
        raise PmiError(
            f"Column {text.name!r} of {reading.path} is numeric except for "
            f"{listing(words.unique())}, first in data row "
            f"{text.index.get_loc(words.index[0]) + 1} (line {words.index[0]}). Correct that; or "
            f"declare it missing with {option('na')}; or make the column 'categorical' with "
            f"{option('types')}."
        )
    if len(numbers) and 4 * len(numbers) >= len(words):
        reading.warn(
            f"{text.name!r} is read as categories, because of {listing(words.unique()[:3])}. If it "
            f"is a measurement, remove those marks or declare them missing with {option('na')}; "
            f"if not, {option('types')} silences this."
        )
    return text


def _are_codes(numbers: pd.Series, words: pd.Series) -> bool:
    """Whether a few recurring whole or half numbers stand beside words, as grades beside "other".

    A mark such as "?" is no word, and more likely means missing.
    """
    few = 0 < numbers.nunique() <= min(_MOST_RECURRING, len(numbers) / _RECURRENCES)
    are_words = words.str.contains(r"[^\W\d_]").all()
    return bool(few and are_words and numbers.str.fullmatch(r"[-+]?[0-9]+([.,][05]0*)?").all())
