"""Dates and times as Stata, SPSS and SAS store them: numbers whose format tells their unit."""

import datetime
import re

import numpy as np
import pandas as pd

from pmi._typing import Array

_DAY = 86_400
_ORIGINS = {"Stata": "1960-01-01", "SAS": "1960-01-01", "SPSS": "1582-10-14"}
# A double holds SPSS's seconds since 1582 to about two microseconds.
_MICROSECONDS_RESOLVED = {"Stata": 1, "SAS": 1, "SPSS": 10}
_SAS_DATES = (
    "DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|"
    "MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|(E|B|IS)8601DA|NLDATE[A-Z]*"
)
_WIDTH = r"[\d.]*"
# For each package and unit, the display formats that have it.
_FORMATS = {
    "Stata": {
        "day": r"%-?t?d.*",
        "time of day in ms": r"%-?tc(?:HH|Hh|hH|hh|MM|mm|SS|ss|[.:_s]|[ap]\.?m\.?|[AP]\.?M\.?)+",
        "ms": r"%-?tc.*",
        "ms with leap seconds": r"%-?tC.*",
        "week": r"%-?tw.*",
        "month": r"%-?tm.*",
        "quarter": r"%-?tq.*",
        "half-year": r"%-?th.*",
    },
    "SPSS": {
        "second": rf"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}",
        "duration": rf"[DM]?TIME{_WIDTH}",
    },
    "SAS": {
        "day": rf"({_SAS_DATES}){_WIDTH}",
        "second": rf"(DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|(E|B|IS)8601D[NTXZ]|NLDATM[A-Z]*){_WIDTH}",
        "duration": rf"(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601T[MZ]){_WIDTH}",
    },
}
_MONTHS = {"month": 1, "quarter": 3, "half-year": 6}
# The years in which a leap second came just before 1 January, and just before 1 July.
_LEAP_YEARS = {
    "01": (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017),
    "07": (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015),
}


def decoded(column: pd.Series, package: str, display_format: str) -> pd.Series:
    """Return a column as dates, times of day or durations, if its format says that it is such."""
    units = (u for u, form in _FORMATS[package].items() if re.fullmatch(form, display_format))
    if (unit := next(units, None)) is None or column.dtype.kind not in "iuf":
        return column
    numbers = column.to_numpy(dtype=float)
    if unit == "ms with leap seconds":
        numbers = numbers - 1000 * _leap_seconds_before(numbers / 1000)
    if unit in ("week", *_MONTHS):
        numbers, unit = _first_days(numbers, unit), "day"
    seconds_each = _DAY if unit == "day" else 1 if unit in ("second", "duration") else 0.001
    elapsed = _elapsed(numbers, seconds_each, _MICROSECONDS_RESOLVED[package])
    is_within_day = not ((numbers < 0) | (numbers * seconds_each >= _DAY)).any()
    if unit in ("duration", "time of day in ms") and is_within_day:
        return pd.Series(np.datetime64(datetime.date.min) + elapsed, column.index).dt.time
    if unit == "duration":
        return pd.Series(elapsed, column.index)
    return pd.Series(np.datetime64(_ORIGINS[package]) + elapsed, column.index)


def encoded(column: pd.Series, package: str) -> tuple[pd.Series, str]:
    """Return times without a zone as Stata's or SPSS's numbers, and the format that shows them."""
    unit, display_format = ("ms", "%tc") if package == "Stata" else ("s", "DATETIME20")
    elapsed = column.to_numpy().astype("datetime64[us]") - np.datetime64(_ORIGINS[package])
    whole, rest = np.divmod(elapsed.astype(np.int64), 1000 if unit == "ms" else 1_000_000)
    numbers = whole + rest / (1000 if unit == "ms" else 1_000_000)
    return pd.Series(numbers, column.index).mask(column.isna()), display_format


def _elapsed(numbers: Array, seconds_each: float, resolution: int) -> Array:
    """The whole part is scaled as an integer, so that no microsecond is lost."""
    is_known, each = np.isfinite(numbers), round(1_000_000 * seconds_each)
    whole, rest = np.divmod(np.where(is_known, numbers, 0), 1)
    if (np.abs(whole) * each >= 2**62).any():
        raise OverflowError("a date or time is out of range")
    fraction = np.round(rest * each / resolution).astype(np.int64) * resolution
    elapsed = (whole.astype(np.int64) * each + fraction).astype("timedelta64[us]")
    return np.where(is_known, elapsed, np.timedelta64("NaT", "us"))


def _first_days(periods: Array, unit: str) -> Array:
    """Return the day since 1960 on which each begins. Stata's years have 52 weeks."""
    count = np.floor(np.nan_to_num(periods)).astype(np.int64)
    months, days = (
        (count // 52 * 12, count % 52 * 7) if unit == "week" else (count * _MONTHS[unit], 0)
    )
    origin = np.datetime64("1960-01")
    first = (origin + months.astype("timedelta64[M]")).astype("datetime64[D]")
    return np.where(np.isnan(periods), np.nan, (first - origin).astype(np.int64) + days)


def _leap_seconds_before(seconds: Array) -> Array:
    days = sorted(f"{year}-{month}-01" for month, years in _LEAP_YEARS.items() for year in years)
    plain = (np.array(days, "datetime64[s]") - np.datetime64(_ORIGINS["Stata"])).astype(float)
    return np.searchsorted(plain + np.arange(1, len(days) + 1), seconds, "right")
