"""Dates as people write them, and the calendar arithmetic on day and month numbers."""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError
from survlgd.io.raw import Array, is_text, matches

NEVER = np.iinfo(np.int32).max  # a missing date: later than any as-of date
FIRST_YEAR = 1950
LAST_YEAR = 2100
YEAR = r"^(19[5-9]\d|20\d\d)(?:\.0+)?$"
_PIVOT_YEAR = 70  # '69' is 2069 and '70' is 1970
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
    r"(?P<m>\d\d)(?P<y>\d{4})",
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
_ENGLISH = "january february march april may june july august september october november december"
_LANGUAGES = "de de_AT fr es it pt nl pl cs sk hu ro sv da nb fi el tr ru uk bg"
_IN_ENGLISH = {
    spelling: number
    for number, name in enumerate(_ENGLISH.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_INSTANT = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[+-]\d\d(:?\d\d)?)$"
_IN_UTC = r"(Z|\+00(:?00)?)$"
_SAMPLE = 2000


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
        days = days.copy()
        monthly = self.month_only & (days != NEVER)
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


def as_year_first(texts: pa.Array, pattern: str) -> pa.Array:
    """Those that fit a strptime pattern as 2024-12-31, or as 2024-12 or 2024 if it has no more."""
    clean = texts.to_pandas().astype(object).str.removesuffix(".0")
    try:
        stamps = pd.to_datetime(clean, format=pattern, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"date_format is {pattern!r}: {error}. Give a pattern such as '%m%Y'.") from None
    form = "%Y-%m-%d" if re.search("%[dj]", pattern) else "%Y-%m" if re.search("%[mbB]", pattern) else "%Y"
    return pa.array(stamps.dt.strftime(form).astype(object), pa.string(), from_pandas=True)


def completed(texts: pa.Array, month_end: bool) -> pa.Array:
    """For forms that only a whole column shows: bare years, and MMYYYY that has lost its leading zero."""
    dated = texts.filter(matches(texts, "[1-9]"))
    if matches(dated, YEAR).all():
        return pc.replace_substring_regex(texts, YEAR, r"\1-12" if month_end else r"\1-01")
    month_first = r"^(1[0-2]|0?[1-9])(19[5-9]\d|20\d\d)(?:\.0+)?$"
    months = pc.replace_substring_regex(dated, month_first, r"\1")
    if matches(dated, month_first).all() and len(months.unique()) > 1:  # 42010 alone is a day to Excel
        return pc.replace_substring_regex(texts, month_first, r"\2-\1")
    return texts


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
    year = np.where(year < _PIVOT_YEAR, year + 2000, np.where(year < 100, year + 1900, year))
    month = parts["m"].map(_month_number, na_action="ignore") if _NAME in form else pd.to_numeric(parts["m"])
    month = month.to_numpy(float)
    day = pd.to_numeric(parts["d"]).to_numpy(float) if "d" in parts else np.full(len(texts), np.nan)
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12) & (day != 0)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    days = month_start(months) + np.nan_to_num(day, nan=1).astype(np.int32) - 1
    valid &= days <= month_end(months)
    return np.where(valid, days, NEVER).astype(np.int32), valid & np.isnan(day)


def _month_number(name: str) -> float:
    """NaN for a word that is no month, or is a different one in two languages. English comes first."""
    return _IN_ENGLISH.get(name) or _in_other_languages().get(_folded(name), float("nan"))


@cache
def _in_other_languages() -> dict[str, int]:
    from babel import Locale

    numbers = defaultdict(set, mrz={3})  # Windows and SAP abbreviate März so
    shortened = defaultdict(set)
    for language in _LANGUAGES.split():
        for context in ("format", "stand-alone"):  # Slavic months change their ending after a day
            for width in ("wide", "abbreviated"):
                for number, name in Locale.parse(language).months[context][width].items():
                    numbers[_folded(name)].add(number)
                    shortened[_folded(name)[:3]].add(number)
    return {name: min(found) for name, found in (shortened | numbers).items() if len(found) == 1}


def _folded(name: str) -> str:
    """Without accents, case or a closing point."""
    return "".join(filter(str.isalpha, unicodedata.normalize("NFD", name.casefold())))


def local_times(cells: pa.ChunkedArray, zone: str | None) -> tuple[pa.ChunkedArray, list[str]]:
    """The cells in `zone`, or else in their own; and their times of day, if those suggest a missing zone.

    A timestamp without a zone is UTC where `zone` is given, since that is how Spark and Hive store one.
    """
    if is_text(cells):
        head = cells[:_SAMPLE].drop_null().cast(pa.string())
        if not len(head) or not matches(head, _INSTANT).all() or not (zone or matches(head, _IN_UTC).all()):
            return cells, []
        try:
            cells = cells.cast(pa.string()).cast(pa.timestamp("us", "UTC"))
        except pa.ArrowInvalid:  # the reader of dates names the cell
            return cells, []
    if not pa.types.is_timestamp(cells.type):
        return cells, []
    if zone:
        return pc.local_timestamp(cells.cast(pa.timestamp(cells.type.unit, zone))), []
    if cells.type.tz not in (None, "UTC", "Etc/UTC", "+00:00"):
        return pc.local_timestamp(cells), []
    cells = cells.cast(pa.timestamp(cells.type.unit))
    times = cells[:_SAMPLE].drop_null().cast(pa.time64("us"), safe=False).unique().to_pylist()
    afternoon = [time for time in times if time.hour > 12]
    on_half_hours = all(time.minute in (0, 30) and not time.second for time in times)
    # Summer and winter differ by an hour, and one of them may be UTC's own midnight.
    shifted = 0 < len(afternoon) == sum(time.hour > 0 for time in times) and len(times) <= 3 and on_half_hours
    return cells, [f"{time:%H:%M}" for time in sorted(times)] if shifted else []
