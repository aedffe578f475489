"""The rows of a tape that matter, typed and in order of loan and month."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import Finding, InputError, listed
from survlgd.io.formats.sources import Batches
from survlgd.io.formats.typed_tables import joined, united
from survlgd.io.layouts.accounts import Currencies, exchange_factors, read_outcome_words
from survlgd.io.layouts.columns import chosen_rows
from survlgd.io.layouts.payments import Payments, as_increments, stable_order
from survlgd.io.layouts.tape_columns import (
    STATUS_ROLES,
    SUM_ROLES,
    Shape,
    read_status,
    read_sum,
    with_monthly_order,
)
from survlgd.io.raw import EXAMPLES, Array, Note, NoteKind, RawTable, distinct, is_text, to_numpy
from survlgd.io.roles import FLOW_ROLES, MONEY_ROLES, plain
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.covariates import without_missing
from survlgd.io.values.dates import month_of
from survlgd.options import option
from survlgd.wording import of_reading as wording

_MONTH_OFFSET = 300  # months are kept as small positive numbers, from before 1950
_MONTH_SLOTS = 2000  # and to after 2100


@dataclass(frozen=True)
class Screen:
    """What a loan must show before its rows are worth keeping."""

    roles: tuple[str, ...]
    marks: Callable[[Mapping[str, Array]], Array | bool]  # of each row, from those roles' values


@dataclass(frozen=True)
class Scanned:
    table: RawTable  # the rows kept
    loan: Array  # of each of them
    ids: pa.ChunkedArray  # of each loan
    rows_by_month: pd.Series  # of the whole tape
    cells: Cells  # with what the scan learned of the dates


def scan(batches: Batches, shape: Shape, cells: Cells, screen: Screen) -> Scanned:
    """Runs through a tape twice, and keeps the rows of the loans that may default and each other's last."""
    loans = _Loans()
    dates = _Dates()
    numbers = []
    marked = []
    for table in _long_batches(batches, shape, cells, ("account_id", "date", *screen.roles)):
        own = Cells([table], cells.options, cells.log)
        numbers.append(loans.numbers(account_ids.read_ids(own, table, shape.roles["account_id"][0])))
        dates.add(own, table, shape.roles["date"][0])
        marks = screen.marks({role: _values(cells.quiet(table), table, shape, role) for role in screen.roles})
        marked.append(numbers[-1][np.broadcast_to(marks, len(table))])
        cells.log.stop_at_problems()
    if loans.ids is None or not len(loans.ids):
        raise InputError(f"{cells.tables[0].name} has a header but no rows. Add the loans.")
    cells = dates.settle(cells)
    last = np.zeros(len(loans.ids), np.int16)
    for loan, month in zip(numbers, dates.months, strict=True):
        np.maximum.at(last, loan, month)
    last[np.concatenate(marked)] = 0
    kept = []
    for at, table in enumerate(_long_batches(batches, shape, cells, None)):
        rows = np.flatnonzero(dates.months[at] >= last.take(numbers[at]))
        kept.append(table if len(rows) == len(table) else table.take(rows))
        numbers[at] = numbers[at][rows]
    by_month = sum(np.bincount(months, minlength=_MONTH_SLOTS) for months in dates.months)
    counts = pd.Series(by_month, np.arange(_MONTH_SLOTS) - _MONTH_OFFSET)
    table = united(kept, kept[0].name if len(batches.files) < 2 else "the tape", cells.options.columns)
    return Scanned(table, np.concatenate(numbers), loans.ids, counts[counts > 0], cells)


def _long_batches(
    batches: Batches, shape: Shape, cells: Cells, roles: tuple[str, ...] | None
) -> Iterator[RawTable]:
    options = cells.options
    # With the roles named, a text file's sums and dates are converted while it is parsed.
    named = replace(options, columns=shape.given | dict(options.columns))
    spelling = {plain(name): name for name in cells.tables[0].columns}
    columns = None if roles is None or options.where else shape.columns_for(roles)
    for table in batches.read(named, columns):
        names = [spelling.get(plain(name), name) for name in table.columns]
        if names != table.columns and len(set(names)) == len(names):
            table = replace(table, data=table.data.rename_columns(names))
        if lacking := [name for name in columns or () if name not in table.columns]:
            raise InputError(
                f"{table.name} has no column {lacking[0]!r}, as the tape's first file has. Add it."
            )
        table = without_missing(shape.long(table), named, keep_rows=True)
        if options.where:
            own = cells.quiet(table)
            table = table.without(~chosen_rows(own, table, None), wording.tape_rows_not_chosen(table.name))
            cells.log.problems += own.log.problems
        yield table


def _values(cells: Cells, table: RawTable, shape: Shape, role: str) -> Array:
    names = shape.roles[role]
    if role in MONEY_ROLES:
        return read_sum(cells, table, role, names)
    if role == "default_date":
        return np.asarray(table.data[names[0]].is_valid())
    return read_status(cells, table, role, names[0], shape.roles["account_id"][0])


def _first_appearances(codes: Array) -> Array:
    """The first row of each code, where codes are numbered in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


class _Loans:
    """Numbers the loans in the order in which they appear."""

    def __init__(self) -> None:
        self.ids: pa.ChunkedArray | None = None

    def numbers(self, ids: pa.ChunkedArray) -> Array:
        heads, run = account_ids.runs(ids)
        heads = account_ids.trimmed(heads)
        known = 0 if self.ids is None else len(self.ids)
        found = np.full(len(heads), -1, np.int32)
        if known:
            found = account_ids.positions(heads, self.ids).astype(np.int32)
        new = np.flatnonzero(found < 0)
        if len(new):
            fresh = heads.take(new)
            codes = account_ids.group(fresh)
            found[new] = known + codes
            fresh = fresh.take(_first_appearances(codes))
            self.ids = fresh if self.ids is None else joined([self.ids, fresh])
        return found if run is None else np.repeat(found, run)


class _Dates:
    """Dates written as text wait for the whole tape, since one month's file cannot show their order."""

    def __init__(self) -> None:
        self.months: list[Array] = []
        self.waiting: dict[int, RawTable] = {}  # by batch: a row for each of its distinct texts

    def add(self, cells: Cells, table: RawTable, name: str) -> None:
        if pa.types.is_temporal(table.data[name].type):
            self.months.append(_months(cells, table, name))
            return
        column = table.data[name]
        codes = distinct(column if is_text(column) else account_ids.as_text(column))[1]
        first = _first_appearances(codes)
        self.waiting[len(self.months)] = table.select([name]).take(first)
        self.months.append(codes.astype(np.min_scalar_type(len(first))))

    def settle(self, cells: Cells) -> Cells:
        if not self.waiting:
            return cells
        table = united(list(self.waiting.values()), next(iter(self.waiting.values())).name, {})
        cells = with_monthly_order(cells, distinct(table.data[0])[0])
        months = _months(cells, table, table.columns[0])
        cells.log.stop_at_problems()
        start = 0
        for at, rows in self.waiting.items():
            self.months[at] = months[start : start + len(rows)].take(self.months[at])
            start += len(rows)
        return cells


def _months(cells: Cells, table: RawTable, name: str) -> Array:
    days = cells.dates(table, name, month_end=True, blank="Give each row its month.")
    if cells.log.problems:
        return np.zeros(len(days), np.int16)
    return (month_of(days) + _MONTH_OFFSET).astype(np.int16)


@dataclass(frozen=True)
class TapeRows:
    """The rows that a scan kept, typed, and in order of loan and month."""

    ids: pa.ChunkedArray  # of each loan, sorted, so that the tape's row order changes nothing
    loan: Array
    day: Array
    values: Mapping[str, Array]  # by role
    table: RawTable
    place: Array  # of each row in that table

    def __len__(self) -> int:
        return len(self.loan)

    @cached_property
    def month(self) -> Array:
        return month_of(self.day)

    @cached_property
    def first(self) -> Array:
        """Each loan's first row."""
        return np.flatnonzero(np.diff(self.loan, prepend=-1))

    @cached_property
    def last(self) -> Array:
        return np.asarray(np.append(self.first[1:], len(self)) - 1)

    def sums(self, role: str) -> Array:
        """0 where the cell is blank or the tape has no such column."""
        return self.values[role] if role in self.values else np.zeros(len(self))

    def take(self, rows: Array) -> "TapeRows":
        values = {role: column[rows] for role, column in self.values.items()}
        return replace(self, loan=self.loan[rows], day=self.day[rows], values=values, place=self.place[rows])

    def first_loans(self, rows: Array) -> list[Any]:
        """The ids of the first few loans among these rows."""
        return list(self.ids.take(np.unique(self.loan[rows])[:EXAMPLES]).to_pylist())

    def note_rows(
        self, words: Callable[[list[Any]], Finding], rows: Array, amount: float = 0.0, kind: NoteKind = "note"
    ) -> list[Note]:
        """One note, or none if there are no rows. `words` makes its finding from a few of their loans."""
        if not len(rows):
            return []
        note = self.table.note(words(self.first_loans(rows)), self.place[rows], kind, float(amount))
        return [replace(note, accounts=len(np.unique(self.loan[rows])))]


def read_rows(scanned: Scanned, shape: Shape, cells: Cells) -> TapeRows:
    table = scanned.table
    names = {role: columns[0] for role, columns in shape.roles.items()}
    values = {role: read_sum(cells, table, role, shape.roles[role]) for role in SUM_ROLES if role in names}
    for role in STATUS_ROLES:
        if role in names:
            values[role] = read_status(cells, table, role, names[role], names["account_id"])
    for role in ("default_date", "close_date"):
        if role in names:
            values[role] = cells.dates(table, names[role], month_end=True)
    if "outcome" in names:
        values["outcome"] = read_outcome_words(cells, table, names["outcome"])
    day = cells.dates(table, names["date"], month_end=True, blank="Give each row its month.")
    cells.log.stop_at_problems()
    by_id = to_numpy(pc.sort_indices(scanned.ids)).astype(np.intp)
    loan = np.argsort(by_id).astype(np.int32)[scanned.loan]
    order = stable_order(loan.astype(np.int64) * (np.ptp(day) + 1) + (day - day.min()))
    rows = TapeRows(scanned.ids.take(by_id), loan, day, values, table, np.arange(len(table))).take(order)
    return _with_plain_sums(cells, _one_for_each_month(cells, rows))


def in_one_currency(
    cells: Cells, rows: TapeRows, loans: RawTable | None, position: Array, taken: Mapping[str, str]
) -> TapeRows:
    """`position` is each loan's row among the loans' terms."""
    currencies = Currencies.of(cells, rows.table, "accounts", taken)
    source = rows.place
    if currencies is None and loans is not None and (position >= 0).all():
        currencies = Currencies.of(cells, loans, "payments", taken)
        source = position[rows.loan]
    (factor,) = exchange_factors(cells, currencies)
    if factor is None:
        return rows
    converted = {role: rows.values[role] * factor[source] for role in SUM_ROLES if role in rows.values}
    return replace(rows, values={**rows.values, **converted})


def _one_for_each_month(cells: Cells, rows: TapeRows) -> TapeRows:
    again = np.flatnonzero((np.diff(rows.loan) == 0) & (np.diff(rows.month) == 0))
    if not len(again):
        return rows
    copies = np.ones(len(again), bool)
    for column in (rows.day, *rows.values.values()):
        copies &= np.isclose(column[again], column[again + 1], rtol=0, atol=0, equal_nan=True)
    cells.log.notes += rows.note_rows(wording.tape_copies_dropped, again[copies])
    others = again[~copies]
    same_day = others[rows.day[others] == rows.day[others + 1]]
    if len(doubtful := same_day if cells.options.repeated else others):
        remedy = "Keep one row for each loan and month."
        if not len(same_day):
            remedy += (
                f" {option('repeated', 'keep')} takes the month's latest row with all its cash, "
                "and drop only that row."
            )
        cells.log.problems.append(
            f"{rows.table.name}: two rows for one month disagree, such as loan "
            f"{listed(rows.first_loans(doubtful))} "
            f"(see {'; '.join(rows.table.examples(rows.place[doubtful]))}). {remedy}"
        )
        cells.log.stop_at_problems()
    cells.log.notes += rows.note_rows(wording.superseded_rows_dropped, others)
    kept = np.delete(np.arange(len(rows)), again)
    result = rows.take(kept)
    if cells.options.repeated != "keep":
        return result
    added = {
        role: np.nan_to_num(column[kept])
        + np.bincount(np.searchsorted(kept, others), np.nan_to_num(column[others]), len(kept))
        for role, column in rows.values.items()
        if role in SUM_ROLES[1:]
    }
    return replace(result, values={**result.values, **added})


def _with_plain_sums(cells: Cells, rows: TapeRows) -> TapeRows:
    """A blank sum is 0, and signs and running totals are those of any ledger."""
    values = dict(rows.values)
    flows: dict[str, Any] = {role: values[role] for role in FLOW_ROLES if role in values}
    ledger = Payments(
        rows.loan, **{"amount": np.zeros(len(rows))} | flows, day=rows.day, origin=rows.table.origin
    )
    ledger = as_increments(cells, ledger)
    values |= {role: getattr(ledger, role) for role in flows}
    for role in values.keys() & set(SUM_ROLES[1:]):
        values[role] = np.nan_to_num(values[role])
    if 2 * (values["balance"] < 0).sum() > len(rows):
        cells.log.problems.append(
            f"{rows.table.name}: most balances are negative. Give what is owed as a positive amount."
        )
    if values.get("write_off", np.zeros(0)).sum() < 0:  # written with its sign
        values["write_off"] = -values["write_off"]
    cells.log.stop_at_problems()
    return replace(rows, values=values)
