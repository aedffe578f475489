"""Dates as people write them, and the calendar arithmetic on day and month numbers.

A day is counted from 1970-01-01 and a month from January 1970, as NumPy counts them.
"""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from survlgd.errors import InputError
from survlgd.io.raw import Array
from survlgd.io.values.month_names import month_number

NEVER = np.iinfo(np.int32).max  # a missing date: later than any as-of date
FIRST_YEAR = 1950
LAST_YEAR = 2100
_CENTURY_TURNS = 70  # '69' is 2069 and '70' is 1970
_TIME = (
    r"(?:(?:t|[ :_,]+)(?:[01]?\d|2[0-4]):[0-5]\d(?::[0-6]\d(?:[.,]\d+)?)?\s*(?:[ap]m)?"
    r"|(?<=\d) \d\d\.\d\d\.\d\d(?:[.,]\d+| ?(?=[ap]m)) ?(?:[ap]m)?)"
    r"\s*(?:z|utc|[+-]\d\d:?(?:\d\d)?)?$"
)
_SEP = r"[-/.] ?"
_GAP = r"[-/., ]*"
_NAME = r"(?P<m>[^\W\d_]{3,13})"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_PLAIN_FORMS = (
    rf"(?P<y>\d{{4}}){_SEP}(?P<m>\d\d?){_SEP}(?P<d>\d\d?)\.?",
    r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)?(?:\.0+)?",
    r"(?P<y>\d{4})[-/m](?P<m>\d\d?)",
    r"(?P<y>\d{4})\.(?P<m>0\d|1[0-2])",
    r"(?P<m>\d\d?)[-/.](?P<y>\d{4})",
    rf"(?P<d>\d\d?)(?:st|nd|rd|th|er)?{_GAP}(?:de )?{_NAME}{_GAP}(?:de )?{_YEAR}(?: r\.)?",
    rf"{_NAME}{_GAP}(?P<d>\d\d?)(?:st|nd|rd|th)?[-/., ]+{_YEAR}",
    rf"{_NAME}{_GAP}(?:de )?{_YEAR}",
    rf"(?P<y>\d{{4}}){_GAP}{_NAME}(?:{_GAP}(?P<d>\d\d?))?\.?",
)
_ORDERED_FORMS = {
    "dmy": rf"(?P<d>\d\d?){_SEP}(?P<m>\d\d?){_SEP}{_YEAR}\.?",
    "mdy": rf"(?P<m>\d\d?){_SEP}(?P<d>\d\d?){_SEP}{_YEAR}",
    "ymd": rf"(?P<y>\d\d){_SEP}(?P<m>\d\d){_SEP}(?P<d>\d\d)",
}
_ORIGINS = {"excel": -25569, "sas": -3653}
# Day 32874 is 1990 to Excel and 2050 to SAS. A smaller number could be either.
_ONLY_EXCEL = 32874
_LONGEST_SPAN = 100_000  # days


def month_of(days: Array) -> Array:
    """By a table over the span of the days, which is far quicker than converting each."""
    if not len(days):
        return np.zeros(0, np.int32)
    first = int(days.min())
    if int(days.max()) - first > _LONGEST_SPAN:  # as where one of them is NEVER
        return np.asarray(days).astype("datetime64[D]").astype("datetime64[M]").astype(np.int32)
    span = np.arange(first, int(days.max()) + 1).astype("datetime64[D]")
    return span.astype("datetime64[M]").astype(np.int32).take(days - first)


def month_start(months: Array) -> Array:
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[D]").astype(np.int32)


def month_end(months: Array) -> Array:
    return month_start(np.asarray(months) + 1) - 1


def last_whole_month(day: int) -> int:
    return int(month_of(np.array([day + 1]))[0]) - 1


def as_timestamps(days: Array) -> Array:
    nanoseconds = np.where(days == NEVER, np.iinfo(np.int64).min, days.astype(np.int64) * 86_400_000_000_000)
    return nanoseconds.view("datetime64[ns]")


def as_days(timestamps: pd.Series) -> Array:
    days = timestamps.to_numpy("datetime64[D]")
    return np.where(np.isnat(days), NEVER, days.view(np.int64)).astype(np.int32)


def setting_as_day(name: str, value: object, month_end: bool = True) -> int:
    """A date given as a setting. Only year-first text is taken, so that no order is guessed."""
    text = f"{value:%Y-%m-%d}" if isinstance(value, datetime.date) and value == value else str(value)
    day = _day_of(text, month_end) if re.match(r"\d{4}", text) else NEVER
    if day == NEVER:
        raise InputError(f"{name} is {value!r}. Write a date as 2024-12-31.")
    return day


@lru_cache  # trying every form takes milliseconds, and a model asks for its as-of date at each prediction
def _day_of(text: str, month_end: bool) -> int:
    readings = read_dates([text])
    days = readings.days["dmy"]
    return int((readings.at_month_end(days) if month_end and days[0] != NEVER else days)[0])


@dataclass(frozen=True)
class DateReadings:
    days: dict[str, Array]  # by order of day, month and year; NEVER where the text is no date in that order
    needs_order: Array
    needs_origin: Array
    month_only: Array  # the day is then the month's first
    numeric: Array
    dashed: bool

    def possible_orders(self) -> list[str]:
        """The orders under which most texts are dates.

        Without dashes, year-first is unusual: it counts only where day-first spreads over many more years.
        """
        read = {order: days[days != NEVER] for order, days in self.days.items()}
        span = {order: np.ptp(days) if len(days) else 0 for order, days in read.items()}
        unusual = not self.dashed and span["dmy"] <= max(3 * span["ymd"], 8 * 365)
        counts = {order: len(days) for order, days in read.items() if order != "ymd" or not unusual}
        return [order for order, count in counts.items() if count == max(counts.values())]

    def at_month_end(self, days: Array) -> Array:
        days, monthly = days.copy(), self.month_only & (days != NEVER)
        days[monthly] = month_end(month_of(days[monthly]))
        return days


def read_dates(texts: Iterable[str], origin: str | None = None) -> DateReadings:
    clean = (
        pd.Series(list(texts), dtype=object)
        .str.normalize("NFC")
        .str.lower()
        .str.replace(_TIME, "", regex=True)
    )
    days = np.full(len(clean), NEVER, np.int32)
    month_only = np.zeros(len(clean), bool)
    for form in _PLAIN_FORMS:
        unread = np.flatnonzero(days == NEVER)
        days[unread], month_only[unread] = _read_form(clean.iloc[unread], form)
    serial = pd.to_numeric(clean.str.extract(r"^(\d{5})(?:[.,]\d*(?:e0)?)?$")[0]).to_numpy(float)
    needs_origin = (serial < _ONLY_EXCEL) & (origin is None)
    counted = serial + _ORIGINS[origin or "excel"]
    usable = in_range(counted) & ~needs_origin
    days[usable] = counted[usable]
    ordered = {order: _read_form(clean, form)[0] for order, form in _ORDERED_FORMS.items()}
    needs_order = np.logical_or.reduce([reading != NEVER for reading in ordered.values()])
    return DateReadings(
        {order: np.minimum(days, reading) for order, reading in ordered.items()},
        needs_order,
        needs_origin,
        month_only,
        numeric=clean.str.fullmatch(r"-?\d+(\.0+)?").to_numpy(bool),
        dashed=bool(clean[needs_order].str.contains("-").all()),
    )


def period_starts(texts: Iterable[str]) -> Array:
    """The first day of a year such as 2023, or of a quarter such as 2023-Q1 or Q1 2023.

    NEVER for other texts.
    """
    clean = (
        pd.Series(list(texts), dtype=object)
        .str.upper()
        .str.replace(r"^([QTK]\d)\W*(\d{4})$", r"\2\1", regex=True)
    )
    parts = clean.str.extract(r"^(\d{4})(?:\.0|\W*[QTK]([1-4]))?$").astype(float)
    months = (parts[0] - 1970) * 12 + (parts[1].fillna(1) - 1) * 3
    valid = parts[0].between(FIRST_YEAR, LAST_YEAR).to_numpy()
    return np.where(valid, month_start(months.where(valid, 0).to_numpy(np.int64)), NEVER).astype(np.int32)


def in_range(days: Array) -> Array:
    first, end = month_start(np.array([FIRST_YEAR - 1970, LAST_YEAR + 1 - 1970]) * 12)
    return np.asarray((days >= first) & (days < end))


def looks_like_dates(texts: Iterable[str]) -> bool:
    sample = list(texts)[:50]
    if not sample or not all(re.search(r"\d\d", text) for text in sample):
        return False
    readings = read_dates(sample)
    return not readings.numeric.any() and any((days != NEVER).all() for days in readings.days.values())


def _read_form(texts: pd.Series, form: str) -> tuple[Array, Array]:
    parts = texts.str.extract(f"^{form}$")
    year = pd.to_numeric(parts["y"]).to_numpy(float)
    year = np.where(year < _CENTURY_TURNS, year + 2000, np.where(year < 100, year + 1900, year))
    month = parts["m"].map(month_number, na_action="ignore") if _NAME in form else pd.to_numeric(parts["m"])
    month = month.to_numpy(float)
    day = pd.to_numeric(parts["d"]).to_numpy(float) if "d" in parts else np.full(len(texts), np.nan)
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12) & (day != 0)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    days = month_start(months) + np.nan_to_num(day, nan=1).astype(np.int32) - 1
    valid &= days <= month_end(months)
    return np.where(valid, days, NEVER).astype(np.int32), valid & np.isnan(day)
