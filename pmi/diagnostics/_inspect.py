"""`pmi.inspect`: how a table was read, what would be modelled, and what is missing."""

import dataclasses
import html
import textwrap
import warnings
from typing import Any, Unpack

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmi import _limits
from pmi._errors import PmiError, PmiWarning, counted, listing
from pmi._files import readable
from pmi._results import Result
from pmi._typing import PathLike
from pmi.data._columns import Kind, as_floats, check_table, is_numeric, kind_of, observed_levels
from pmi.imputers._planning._roles import check_size, is_modelled, modelled_columns
from pmi.io._reading._options import Reading, ReadOptions
from pmi.io._tables import read

_SHOWN_PATTERNS = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Inspection(Result):
    """`summary()` has a row for each column: its type, missing cells, distinct values and range.

    `plan` says how `pmi.impute` would model it, with the defaults.

    `relations` lists, as text, the columns that follow from others in all observed rows.
    `pmi.impute` keeps those that have an incomplete column.

    `patterns` has a row for each set of columns that are missing together, commonest first.
    """

    rows: int
    plan: str
    notes: tuple[str, ...]
    relations: tuple[str, ...] = ()
    _columns: pd.DataFrame
    _patterns: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        return self._columns.copy()

    @property
    def patterns(self) -> pd.DataFrame:
        return self._patterns.copy()

    def _title(self) -> str:
        return f"{counted(self.rows, 'row')} and {counted(len(self._columns), 'column')}"

    def _fields(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "plan": self.plan,
            "relations": self.relations,
            "columns": self._columns,
            "patterns": self._patterns.to_dict("records"),
        }

    def _lines(self) -> list[str]:
        shown, rest = self._patterns[:_SHOWN_PATTERNS], self._patterns[_SHOWN_PATTERNS:]
        lines = [
            f"{count:>9,}  {listing(names, 8) or 'nothing'}" for names, count in shown.to_numpy()
        ]
        more = [f"{rest['rows'].sum():>9,}  in {counted(len(rest), 'other pattern')}"] * bool(
            len(rest)
        )
        return [f"{'rows':>9}  missing", *lines, *more]

    def __repr__(self) -> str:
        table = self._columns.assign(share=self._columns.share.map("{:.0%}".format))
        width = table["values"].str.len().max()
        table["values"] = table["values"].str.ljust(width)
        shown = table.rename(columns={"values": "values".ljust(width)}).to_string(index_names=False)
        notes = [
            textwrap.fill(note, 100, subsequent_indent="  ") for note in (self.plan, *self.notes)
        ]
        found = [
            textwrap.fill(one, 100, initial_indent="  ", subsequent_indent="    ")
            for one in self.relations
        ]
        found = ["In all observed rows:", *found, ""] if found else []
        lines = [self._title(), "", *shown.splitlines(), "", *self._lines(), "", *found, *notes]
        return "\n".join(line.rstrip() for line in lines).rstrip()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def inspect(table: pd.DataFrame | PathLike, **options: Unpack[ReadOptions]) -> Inspection:
    """Describe a table, or a file as `pmi.read_table` reads it with these options.

    Examples
    --------
    >>> import pmi
    >>> pmi.inspect(pmi.datasets.load("nhanes2")).summary().missing.tolist()
    [0, 9, 8, 10]
    """
    notes: list[str] = []
    if not isinstance(table, pd.DataFrame):
        reading = Reading(readable(table), options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PmiWarning)  # They are among the notes.
            table, notes = read(reading), reading.notes
    elif any(value is not None for value in options.values()):
        raise PmiError("Those options apply to a file, and not to a DataFrame. Remove them.")
    missing = check_table(table).isna()
    columns = pd.DataFrame(
        [_describe(column) for _, column in table.items()],
        pd.Index(list(table), name="column", tupleize_cols=False),
    )
    counts = pd.Series(
        list(map(bytes, np.packbits(missing.to_numpy(), axis=1))), dtype=object
    ).value_counts()
    masks = [
        np.unpackbits(np.frombuffer(key, np.uint8), count=table.shape[1]) > 0
        for key in counts.index
    ]
    patterns = pd.DataFrame(
        {"missing": [tuple(table.columns[mask]) for mask in masks], "rows": counts.to_numpy()}
    )
    if (columns.type == "not modelled").any():
        notes.append("Ids, free text and dates are carried along, and not modelled.")
    few = [n for n, row in columns.iterrows() if row.type == "numeric" and 2 < row.distinct <= 10]
    if codes := [name for name in few if not (as_floats(table[name].dropna()) % 1).any()]:
        notes.append(
            f"{listing(codes)} will be used as numbers in order. If they are codes for groups, "
            "make them 'categorical' with types= (--type)."
        )
    return Inspection(
        rows=len(table),
        plan=_plan_of(table),
        notes=tuple(notes),
        relations=_relations_of(table),
        _columns=columns,
        _patterns=patterns,
    )


def _relations_of(table: pd.DataFrame) -> tuple[str, ...]:
    from pmi.imputers._detection._search import find_relations

    usable = [
        name for name, column in table.items() if column.notna().any() and is_modelled(column)
    ]
    if not 0 < len(usable) <= _limits.PREDICTORS:
        return ()
    with threadpool_limits(1, user_api="blas"):
        finite = table[usable].replace([np.inf, -np.inf], np.nan)
        return tuple(find_relations(finite, everywhere=True).descriptions())


def _plan_of(table: pd.DataFrame) -> str:
    from pmi.imputers._choosing import Choice

    with warnings.catch_warnings(), threadpool_limits(1, user_api="blas"):
        warnings.simplefilter("ignore", PmiWarning)  # `impute` gives them.
        try:
            modelled = modelled_columns(table, ())
            if not modelled.isna().any(axis=None):
                return "Plan: no modelled column has a missing cell."
            check_size(modelled, 1, ())
            return f"Plan: {Choice(None, table).plan(modelled)[0].description}"
        except PmiError as error:
            return f"No plan: {error}"


def _describe(column: pd.Series) -> dict[str, Any]:
    observed, kind = column.dropna(), kind_of(column)
    if observed.empty:
        name, values = "empty", ""
    elif is_numeric(column):
        name, values = "numeric", f"{observed.min():.6g} to {observed.max():.6g}"
    elif is_modelled(column):
        ordered = getattr(column.dtype, "ordered", False)
        name = "ordered" if ordered else "categorical"
        values = (" < " if ordered else ", ").join(map(str, observed_levels(column)))
    else:
        name, values = "not modelled", ", ".join(map(str, observed[:3]))
    values = " ".join(values.split())
    return {
        "type": name,
        "missing": len(column) - len(observed),
        "share": 1 - len(observed) / len(column),
        "distinct": (observed if kind is not Kind.OTHER else observed.astype(str)).nunique(),
        "values": values if len(values) <= 40 else f"{values[:37]}...",
    }
