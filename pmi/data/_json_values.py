"""Labels and cell values as JSON, with a tag for each type that JSON lacks."""

import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def encode(value: Any) -> Any:
    """Raises TypeError for a value that could not be restored without running code."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    match value:
        case None | bool() | int() | str():
            return value
        case float():
            return value if math.isfinite(value) else {"float": repr(value)}
        case tuple():
            return {"tuple": [encode(item) for item in value]}
        case pd.Interval():
            return {"interval": [encode(value.left), encode(value.right), value.closed]}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case decimal.Decimal():
            return {"decimal": str(value)}
        case bytes():
            return {"bytes": value.hex()}
        case _ if value is pd.NA or value is pd.NaT:
            return None
        case datetime.datetime() | np.datetime64():
            return {"timestamp": pd.Timestamp(value).isoformat()}
        case datetime.timedelta() | np.timedelta64():
            return {"timedelta": pd.Timedelta(value).isoformat()}
        case datetime.date():
            return {"date": value.isoformat()}
        case datetime.time():
            return {"time": value.isoformat()}
    raise TypeError(f"values of type {type(value).__name__}")


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": lambda items: tuple(decode(item) for item in items),
    "interval": lambda parts: pd.Interval(decode(parts[0]), decode(parts[1]), parts[2]),
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
}


def decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _DECODERS[tag](content)
