"""R's .rds and .RData files."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pmi._errors import PmiError, listing, suggestion
from pmi.io._reading._options import Reading, option
from pmi.io._reading._r_frames import KNOWN_CLASSES, Classed, is_frame, table_from

# The class of mice's object in R's serialisation: a character vector of "mids" alone.
_MIDS = b"\0\0\0\x10\0\0\0\x01\0\x04\0\x09\0\0\0\x04mids"


def _name_text_labels(node: Any) -> None:
    """rdata drops the names of a text vector but keeps a list's, and haven's labels are names."""
    from rdata.parser import RObject, RObjectType

    pending = [node]
    while pending:
        if not isinstance(node := pending.pop(), RObject):
            continue
        pending.append(node.attributes)
        if node.info.type in (RObjectType.VEC, RObjectType.LIST):
            pending += node.value
        if node.info.type is RObjectType.LIST and node.tag is not None:
            symbol, value = node.tag.referenced_object or node.tag, node.value[0]
            if symbol.value.value == b"labels" and value.info.type is RObjectType.STR:
                value.info.type = RObjectType.VEC


def _refuse_mids(content: bytes, reading: Reading) -> None:
    if _MIDS in content:
        raise PmiError(
            f"{reading.path} holds mice's own object. In R, save the result of complete(imp, "
            "'long', include = TRUE) in a file by itself."
        )


def table_of(content: bytes, reading: Reading, *, workspace: bool) -> pd.DataFrame:
    """The rdata library parses R's serialisation, and evaluates nothing."""
    import rdata

    constructors = {kind: functools.partial(Classed, kind) for kind in KNOWN_CLASSES}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # Of classes such as a tibble's.
        try:
            parsed = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds")
        except ValueError:  # As at the compiled functions in mice's object.
            _refuse_mids(content, reading)
            raise
        _name_text_labels(parsed.object)
        found = rdata.conversion.convert(
            parsed, constructors, default_encoding=reading.options.get("encoding") or "utf-8"
        )
    if not workspace and isinstance(found, Mapping):
        _refuse_mids(content, reading)
    objects = found if isinstance(found, Mapping) else {"": found}
    tables = {str(name): one for name, one in objects.items() if is_frame(one)}
    wanted = reading.options.get("sheet")
    if wanted is not None and wanted not in tables:
        raise PmiError(
            f"{reading.path} has no data frame {wanted!r}. "
            f"{suggestion(wanted, tables, 'data frames')}"
        )
    if wanted is None and len(tables) != 1:
        found = (
            f"the data frames {listing(tables, 12)}. Choose one with {option('sheet')}"
            if tables
            else "no data frame. Save one"
        )
        raise PmiError(f"{reading.path} holds {found}.")
    return table_from(tables[wanted or next(iter(tables))], reading)
