"""Columns to numbers and dates. A column that cannot tell its convention asks the others, then the user."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import Finding, listed
from survlgd.io.raw import (
    Array,
    Note,
    NoteKind,
    RawTable,
    ReadingLog,
    as_floats,
    distinct,
    is_number,
    is_text,
    matches,
    to_numpy,
)
from survlgd.io.roles import DATE_ROLES, ID_ROLES, MONEY_ROLES, plain, roles_named
from survlgd.io.values.dates import (
    FIRST_YEAR,
    LAST_YEAR,
    NEVER,
    YEAR,
    DateReadings,
    as_year_first,
    completed,
    in_range,
    local_times,
    read_dates,
)
from survlgd.io.values.numbers import NumberReadings, read_numbers
from survlgd.options import ReadOptions, option
from survlgd.wording import of_reading as wording

NO_VALUE = r"(?i)^(|na|n/a|#n/a|n\.a\.|nan|nat|null|none|<na>|\\n|\.|-)$"
# What systems write for "no date": a year far past any workout, or the day from which they count.
_NO_DATE = (
    r"(?i)^(210[1-9]|21[1-9]\d|2[2-9]\d\d|[3-9]\d{3})\D?(12\D?3[01]|01\D?01)|^9999\D?12|\D9999\b|^2262\D04\D11"
    r"|^(31\W?(12|\pL{3})|12\W31)\W?(210[1-9]|21[1-9]\d|2[2-9]\d\d|[3-9]\d{3})\b"
    r"|^(1900|1753|1601|0001)\D?01\D?0[01]|^0?[01]\W?(0?[01]|jan)\W?(1900|1753|1601|0001)\b"
    r"|^1899\D?12\D?3[01]|^(3[01]\W12|12\W3[01])\W1899|^[0./-]+$"
)
_EPOCHS = np.array(["1960-01-01", "1970-01-01"], "datetime64[D]").astype(np.int32)
_ISO_CODES = {"€": "EUR", "£": "GBP", "zł": "PLN", "Kč": "CZK", "Ft": "HUF", "lei": "RON"}
WHOLE_IN = {None: 1, "fraction": 1, "percent": 100, "basis-points": 10_000}
_NOT_NUMBERS = {*ID_ROLES, *DATE_ROLES, "month"}


class Cells:
    def __init__(
        self, tables: Sequence[RawTable], options: ReadOptions, log: ReadingLog, whole: bool = True
    ) -> None:
        """`whole` is False for a slice of a larger book, which may be empty or hold only strays."""
        self.whole = whole
        self.tables = tables
        self.options = options
        self.log = log
        self._marks: dict[str, set[tuple[str, bool]]] = {}
        self._currencies: set[str] = set()
        self._symbols: set[str] = set()

    def quiet(self, *tables: RawTable) -> "Cells":
        """For a first look, at these tables or else the same. What it finds reaches no log."""
        return Cells(tables or self.tables, self.options, ReadingLog())

    def complain(self, table: RawTable, column: str, wrong: Array, cause: str) -> None:
        if wrong.any():
            self.log.problems.append(f"{table.place(column, wrong)}: {cause}")

    def note_rows(self, table: RawTable, finding: Finding, marked: Array, kind: NoteKind = "note") -> None:
        if marked.any():
            self.log.notes.append(table.note(finding, np.flatnonzero(marked), kind))

    def money(self, table: RawTable, column: str, role: str, *, blank: str = "", dash: float = 0.0) -> Array:
        """In the book's unit."""
        values = self.numbers(table, column, role=role, blank=blank, dash=dash)
        return values * self.options.scale[role] if role in self.options.scale else values

    def numbers(
        self, table: RawTable, column: str, *, role: str | None = None, blank: str = "", dash: float = 0.0
    ) -> Array:
        """Floats, NaN where blank.

        Args:
            role: for sums of money, their role.
            blank: the remedy to give where blanks are not allowed.
            dash: what a lone dash among sums of money stands for.
        """
        values, unreadable = self.parse_numbers(table, column, role, dash)
        if unreadable.any():
            self.complain(table, column, unreadable, "not a number. Correct it, for example to 1234.50.")
            values = np.where(unreadable, 0.0, values)  # reported once; later checks need not see it again
        if blank:
            self.complain(table, column, np.isnan(values), f"no value. {blank}")
        return values

    def parse_numbers(
        self, table: RawTable, column: str, role: str | None, dash: float = 0.0
    ) -> tuple[Array, Array]:
        """The values, and which cells are neither a number nor blank."""
        cells = table.data[column]
        if is_number(cells) or pa.types.is_null(cells.type):
            values = as_floats(cells)
            unreadable = ~np.isfinite(values)
            return values, unreadable & to_numpy(cells.is_valid()) if cells.null_count else unreadable
        if not is_text(cells):
            return np.full(len(table), np.nan), to_numpy(cells.is_valid())
        texts, codes = distinct(cells)
        readings = read_numbers(texts)
        values = self.under_decimal_mark(table, column, readings, codes, money=role is not None)
        if role is not None:
            values = np.where(readings.dash, dash, np.where(readings.percent, np.nan, values))
            self._check_one_currency(table, column, readings)
            # On a loan's account a credit is cash in, and a debit balance is owed.
            sign = readings.side if role == "amount" else -readings.side
            values = self._by_side(table, column, values, sign, codes)
        return values[codes], (np.isnan(values) & ~matches(texts, NO_VALUE))[codes]

    def _by_side(self, table: RawTable, column: str, values: Array, sign: Array, codes: Array) -> Array:
        """Where only one side is marked, the unmarked sums are the other."""
        if not sign.any():
            return values
        unmarked = (sign == 0) & (values > 0)
        if (sign >= 0).all():
            finding = wording.unmarked_side_assumed(table.name, column)
            self.note_rows(table, finding, unmarked[codes], "warning")
            sign = np.where(unmarked, -1, sign)
        return np.where(sign == 0, values, sign * np.abs(values))

    def under_decimal_mark(
        self, table: RawTable, column: str, readings: NumberReadings, codes: Array, money: bool = False
    ) -> Array:
        """The distinct texts' values under the column's decimal mark."""
        counts = {mark: int(readings.only_under(mark)[codes].sum()) for mark in ".,"}
        mark: str | None = self.options.decimal
        if mark is None and any(counts.values()):
            mark = max(counts, key=lambda candidate: counts[candidate])
        if mark is None and readings.ambiguous.any():
            mark = self._mark_of_other_columns(table, readings, money)
            if mark is None:
                question = "is that mark a decimal mark or a thousands mark? Name the decimal mark with "
                choices = f"{option('decimal', '.')} or {option('decimal', ',')}."
                self.complain(table, column, readings.ambiguous[codes], question + choices)
        if mark is not None:
            self.log.detect("decimal", mark)
        return readings.values[mark or "."]

    def _mark_of_other_columns(self, table: RawTable, readings: NumberReadings, money: bool) -> str | None:
        ambiguous = readings.ambiguous
        has_comma = (np.abs(readings.values["."][ambiguous]) > np.abs(readings.values[","][ambiguous])).any()
        own = self._marks_in(table)
        shown = own or {pair for other in self.tables for pair in self._marks_in(other)}
        marks = {mark for mark, _ in shown}
        if table.point_is_usual and not has_comma and not own and not any(readings.currency):
            marks.add(".")
        elif money and not has_comma and not table.point_is_usual and shown == {(".", False)}:
            return None  # money rarely has three decimals, and that other column's 47.11 may be a code
        return next(iter(marks)) if len(marks) == 1 else None

    def _marks_in(self, table: RawTable) -> set[tuple[str, bool]]:
        """The decimal marks that its columns prove, each with whether that column is money."""
        if table.name not in self._marks:
            whole = next((other for other in self.tables if other.name == table.name), table)
            marks = {(".", True)} if table.point_is_proven else set()
            for name, texts in _text_columns(whole):
                if not (roles := roles_named(name, self.options.columns)) & _NOT_NUMBERS:
                    readings = read_numbers(texts)
                    for mark in ".,":
                        numeric = np.isfinite(readings.values[mark]) | matches(texts, NO_VALUE)
                        if numeric.all() and readings.only_under(mark).any():
                            marks.add((mark, bool(roles & set(MONEY_ROLES))))
            self._marks[table.name] = marks
        return self._marks[table.name]

    def _check_one_currency(self, table: RawTable, column: str, readings: NumberReadings) -> None:
        found = set(readings.currency[readings.numeric]) - {""}
        # Across columns, EUR beside € is one currency, and a sign such as $ or kr may be any of several.
        codes = {_ISO_CODES.get(sign, sign) for sign in found}
        self._currencies |= {code for code in codes if len(code) == 3 and code.isalpha()}
        self._symbols |= {sign for sign in found if len(sign) == 1}
        for signs in (found, self._currencies, self._symbols):
            if found and len(signs) > 1:
                self.log.problems.append(
                    f"{table.name}, column {column!r}: the amounts mix {listed(sorted(signs))}. Convert them "
                    "all to one currency; or give each row's currency in a column, and the rates with "
                    f"{option('exchange')}."
                )
                return

    def fractions(self, table: RawTable, column: str, *, blank: str) -> Array:
        """A rate as a fraction. `rate_unit` speaks of bare numbers: 5% is 0.05 whatever it says."""
        values = self.numbers(table, column, blank=blank)
        if self.options.rate_unit in (None, "fraction"):
            return values
        signed = matches(table.data[column].cast(pa.string()), "%")
        return np.where(signed, values, values / WHOLE_IN[self.options.rate_unit])

    def dates(self, table: RawTable, column: str, *, month_end: bool, blank: str = "") -> Array:
        """Day numbers, NEVER where blank. A date without a day is its month's first or last day."""
        cells, times = local_times(table.data[column], self.options.time_zone)
        if times:
            self.log.notes.append(
                Note(wording.time_zone_suspected(table.name, column, times), kind="warning")
            )
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            whole_days = cells.cast(pa.date32(), safe=False).cast(pa.int32())
            days = to_numpy(pc.fill_null(whole_days, NEVER) if cells.null_count else whole_days)
            if not len(days) or (days.min() > _EPOCHS[-1] and in_range(days.max())):
                return days
            empty = days == NEVER
            unreadable = ~in_range(days) & ~empty
            outside = np.datetime_as_string(days[unreadable].astype("datetime64[D]"))
            placeholder = np.zeros(len(days), bool)
            placeholder[unreadable] = matches(pa.array(outside), _NO_DATE)
        else:
            texts, codes = distinct(cells if is_text(cells) else cells.cast(pa.string()))
            texts = self._in_given_format(table, column, texts, codes)
            if matches(texts, YEAR).any() and (matches(texts, YEAR) | matches(texts, NO_VALUE)).all():
                self.log.notes.append(Note(wording.years_as_dates(table.name, column, month_end)))
            readings = read_dates(completed(texts, month_end).to_pylist(), self.options.date_origin)
            days = readings.days[self.order(table, column, readings, codes)]
            days = (readings.at_month_end(days) if month_end else days)[codes]
            empty = matches(texts, NO_VALUE)[codes]
            placeholder = matches(texts, _NO_DATE)[codes]
            unreadable = (days == NEVER) & ~empty & ~self._ask_about_numbers(table, column, readings, codes)
        epoch = np.isin(days, _EPOCHS)
        cause = f"not a date from {FIRST_YEAR} to {LAST_YEAR} like the others. Correct it, as in 2024-12-31"
        cause += f", or give the pattern of all with {option('date_format', '%d%m%Y')}."
        if blank:
            self.complain(table, column, empty, f"no date. {blank}")
            self.note_rows(table, wording.epoch_dates_kept(table.name, column), epoch, "warning")
        else:
            placeholder |= epoch
            days = np.where(epoch, NEVER, days)
            self.note_rows(table, wording.placeholder_dates_blanked(table.name, column), placeholder & ~empty)
            unreadable &= ~placeholder
            cause += f" If it means no date, name it with {option('missing')}."
        self.complain(table, column, unreadable, cause)
        return np.where(in_range(days), days, NEVER).astype(np.int32)

    def _in_given_format(self, table: RawTable, column: str, texts: pa.Array, codes: Array) -> pa.Array:
        """A pattern for all columns is passed over in one that has no such date."""
        formats = {plain(name): pattern for name, pattern in self.options.date_formats.items()}
        key = plain(column) if plain(column) in formats else ""
        if key not in formats:
            return texts
        rewritten = as_year_first(texts, formats[key])
        if not key and rewritten.null_count == len(texts):
            return texts
        self.log.formats_used.add(key)
        misfit = to_numpy(rewritten.is_null()) & ~matches(texts, NO_VALUE) & ~matches(texts, _NO_DATE)
        self.complain(table, column, misfit[codes], f"not a date of the form {formats[key]}. Correct it.")
        return pc.coalesce(rewritten, texts.cast(pa.string()))

    def _ask_about_numbers(self, table: RawTable, column: str, readings: DateReadings, codes: Array) -> Array:
        cause = (
            "a count of days, but Excel counts from 1900 and SAS from 1960. "
            f"Say which with {option('date_origin', 'sas')} or {option('date_origin', 'excel')}."
        )
        self.complain(table, column, readings.needs_origin[codes], cause)
        ages = readings.numeric & ~readings.needs_origin & (readings.days["dmy"] == NEVER)
        if ages.all() and "date" in roles_named(column, self.options.columns):
            remedy = option("columns", {"month": column})
            cause = f"numbers, not dates. If they are months since default, say {remedy}."
            self.complain(table, column, ages[codes], cause)
            return np.asarray(ages[codes])
        return np.asarray(readings.needs_origin[codes])

    def order(self, table: RawTable, column: str | None, readings: DateReadings, codes: Array) -> str:
        """The order of day, month and year in a column, or in the header where `column` is None."""
        if self.options.date_order or not readings.needs_order.any():
            return self.options.date_order or "dmy"
        orders = readings.possible_orders()
        differ = np.logical_or.reduce([readings.days[o] != readings.days[orders[0]] for o in orders])
        if differ.any():
            shown = self._orders_of_other_columns([table]) or self._orders_of_other_columns(self.tables)
            if len(shown) == 1 and shown <= set(orders):
                orders = list(shown)
            else:
                where = table.place(column, differ[codes]) if column else f"{table.name}, header"
                choices = " or ".join(option("date_order", order) for order in orders)
                self.log.problems.append(
                    f"{where}: no date shows whether the day or the month comes first. Say so with {choices}."
                )
                return orders[0]
        if len(orders) == 1:
            self.log.detect("date_order", orders[0])
        return orders[0]

    def _orders_of_other_columns(self, tables: Sequence[RawTable]) -> set[str]:
        shown: set[str] = set()
        for table in tables:
            for _, texts in _text_columns(table):
                candidates = texts.filter(matches(texts, r"^\d\d?[-/.] ?\d\d?[-/.] ?\d\d"))
                if 2 * len(candidates) >= len(texts) > 0:
                    orders = read_dates(candidates.to_pylist()).possible_orders()
                    shown.update(orders if len(orders) == 1 else ())
        return shown

    def words(
        self, table: RawTable, column: str, usual: Mapping[str, str], given: Mapping[Any, str], cause: str
    ) -> tuple[Array, Array]:
        """The meaning of each distinct word in a column, and each row's position among them."""
        texts, codes = distinct(table.data[column])
        own = {word_key(word): meaning for word, meaning in given.items()}
        meanings = [own.get(word_key(text), usual.get(plain(text), "?")) for text in texts.to_pylist()]
        found = np.array(meanings, dtype=object)
        unknown = found == "?"
        if unknown.any():
            shown = listed(map(repr, texts.filter(unknown).to_pylist()), 8)
            self.complain(table, column, unknown[codes], f"the meaning of {shown} is not known. {cause}")
        return found, codes


def word_key(word: object) -> str:
    """What a user's word or code shares with the cells that it means: 1 is 1.0 and 01, and W-off is w off."""
    text = str(word).strip()
    if re.fullmatch(r"[-+]?\d+([.,]0*)?", text):
        return str(int(re.split("[.,]", text)[0]))
    return plain(unicodedata.normalize("NFC", text)) or text


def _text_columns(table: RawTable) -> Iterator[tuple[str, pa.Array]]:
    for name in table.columns:
        if is_text(table.data[name]):
            yield name, distinct(table.data[name])[0]
