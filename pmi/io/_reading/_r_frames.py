"""An R data frame, from the objects that the rdata library makes of its parts."""

import collections
import zoneinfo
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.io._reading import _special_missing
from pmi.io._reading._options import Reading, option
from pmi.io._reading._packages import plain, with_labels

# Of these classes, an object's first decides how it is read.
KNOWN_CLASSES = ("data.frame", "factor", "ts", "Date", "POSIXct", "integer64", "haven_labelled")


@dataclass(frozen=True)
class Classed:
    """An object of one of the known classes, which is converted only if its table is wanted."""

    kind: str
    values: Any
    attributes: Mapping[str, Any]


def is_frame(value: object) -> bool:
    return isinstance(value, Classed) and value.kind == "data.frame"


def table_from(frame: Classed, reading: Reading) -> pd.DataFrame:
    columns, tags, labels = {}, {}, {}
    index = _row_labels(frame.attributes["row.names"])
    for name, value in _flattened(frame, "", reading):
        values = _array(value.values if isinstance(value, Classed) else value)
        if name in columns:
            raise PmiError(f"{reading.path} has several columns named {name!r}. Rename them.")
        if values is None or values.shape != index.shape:
            raise PmiError(
                f"Column {name!r} of {reading.path} is a list or an array, and has not one value "
                "for each row. Remove it in R, or unnest it."
            )
        classed = value if isinstance(value, Classed) else Classed("", value, {})
        columns[name] = _column(name, values, classed, reading)
        if classed.kind != "integer64" and (letters := _haven_tags(values)).notna().any():
            tags[name], labels[name] = letters, _labels(classed.attributes)
    table = _special_missing.settled(pd.DataFrame(columns), tags, labels, reading)
    return table.set_axis(index)


def _flattened(frame: Classed, prefix: str, reading: Reading) -> Iterator[tuple[str, Any]]:
    """Give each column of a matrix or of a data frame within a name, as `write.csv` does."""
    names = collections.Counter(map(str, frame.attributes.get("names", ())))
    if repeated := [name for name, count in names.items() if count > 1]:
        raise PmiError(
            f"{reading.path} has several columns named {listing(repeated)}. Rename them."
        )
    for label, value in frame.values.items():
        name = prefix + str(label)
        inner = value.values if isinstance(value, Classed) else value
        if is_frame(value):
            yield from _flattened(value, f"{name}.", reading)
        elif (matrix := _array(inner)) is not None and matrix.ndim == 2:
            coords, numbers = getattr(inner, "coords", {}), range(1, matrix.shape[1] + 1)
            parts = coords[inner.dims[1]].values if coords and inner.dims[1] in coords else numbers
            for j, part in enumerate(parts):
                yield f"{name}.{part}" if len(parts) > 1 else name, matrix[:, j]
        else:
            yield name, value


def _array(value: Any) -> Array | None:
    """rdata gives a vector with names as an xarray, and a list as a list or a dict."""
    values = value.values if hasattr(value, "dims") else value
    return values if isinstance(values, np.ndarray) else None


def _series(values: Array) -> pd.Series:
    if values.dtype.kind == "b":
        return pd.Series(pd.arrays.BooleanArray(np.ma.getdata(values), np.ma.getmaskarray(values)))
    if values.dtype.kind in "if":
        return pd.Series(np.ma.filled(values.astype(float), np.nan))
    return pd.Series(values.astype(object), dtype=object)


def _column(name: str, values: Array, classed: Classed, reading: Reading) -> pd.Series:
    column, attributes = _series(values).rename(name), classed.attributes
    match classed.kind:
        case "factor":
            return _factor(column, attributes, reading)
        case "Date":
            return pd.to_datetime(column, unit="D")
        case "POSIXct":
            return _in_its_zone(pd.to_datetime(column, unit="s"), attributes, reading)
        case "integer64":  # bit64 keeps each integer in a double's bits, with the least for NA.
            whole = np.asarray(values, dtype=np.float64).view(np.int64).copy()
            return plain(pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)))
        case "haven_labelled":
            declared = column.isin([*attributes.get("na_values", ()), *reading.codes(name)])
            if "na_range" in attributes:
                declared |= column.between(*attributes["na_range"])
            return with_labels(column.mask(declared), _labels(attributes), False, reading)
    return plain(column)


def _factor(codes: pd.Series, attributes: Mapping[str, Any], reading: Reading) -> pd.Series:
    levels = list(attributes["levels"])
    if any(level is None for level in levels):  # From addNA(), which makes it a level like any.
        label = "<NA>" if "NA" in levels else "NA"
        levels = [label if level is None else level for level in levels]
        reading.notes.append(
            f"{label} is a level of {codes.name!r}, as in R. To impute it, give {option('na')}."
        )
    positions, is_ordered = codes.fillna(0).astype(int) - 1, "ordered" in attributes["class"]
    return pd.Series(pd.Categorical.from_codes(positions, list(map(str, levels)), is_ordered))


def _in_its_zone(times: pd.Series, attributes: Mapping[str, Any], reading: Reading) -> pd.Series:
    """R stores an instant, and shows it on the clock of a zone."""
    zone = str(next(iter(attributes.get("tzone", ())), None) or "")
    if zone in ("UTC", "GMT"):
        return times
    try:
        return times.dt.tz_localize("UTC").dt.tz_convert(zoneinfo.ZoneInfo(zone))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        reading.warn(
            f"{times.name!r} names no known time zone, so its times are in UTC, and may differ "
            "from those that R shows. To keep those, set its attribute tzone in R."
        )
        return times


def _labels(attributes: Mapping[str, Any]) -> dict[Any, str]:
    """Return haven's value labels by their code. That of a tagged NA is its letter."""
    if (given := attributes.get("labels")) is None:
        return {}
    if isinstance(given, Mapping):
        return {code: str(label) for label, code in given.items()}
    codes = _haven_tags(given.values).fillna(pd.Series(given.values, dtype=object))
    return dict(zip(codes, map(str, given[given.dims[0]].values), strict=True))


def _haven_tags(values: Array) -> pd.Series:
    """haven keeps Stata's .a to .z as a letter in the fifth byte of an NA."""
    letters = pd.Series(None, range(len(values)), dtype=object)
    if values.dtype.kind == "f":
        fifth = np.asarray(values, dtype=np.float64).copy().view(np.uint64) >> 32 & 0xFF
        tagged = np.flatnonzero(np.isnan(values) & (fifth >= ord("A")) & (fifth <= ord("z")))
        letters[tagged] = [chr(byte) for byte in fifth[tagged]]
    return letters


def _row_labels(labels: Array) -> pd.Index:
    """Row numbers, from 0 or from 1, are no labels. R abridges them to NA and their count."""
    if len(labels) == 2 and np.ma.getmaskarray(labels)[0]:
        return pd.RangeIndex(abs(int(labels[1])))
    numbers = pd.to_numeric(pd.Index(labels.tolist(), dtype=object), errors="coerce")
    if any(np.array_equal(numbers, np.arange(len(labels)) + start) for start in (0, 1)):
        return pd.RangeIndex(len(labels))
    return pd.Index(labels.tolist())
