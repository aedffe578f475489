"""The rows of a tape that matter, typed and in order of loan and month."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import Finding, InputError, listed
from survlgd.io.formats.sources import Batches
from survlgd.io.formats.typed_tables import joined, united
from survlgd.io.layouts.accounts import Currencies, exchange_factors, read_months, read_outcome_words
from survlgd.io.layouts.columns import prepared, rows_with
from survlgd.io.layouts.payments import Payments, as_increments, split_by_type, stable_order
from survlgd.io.layouts.tape_columns import (
    STATUS_ROLES,
    SUM_ROLES,
    Shape,
    asking_for_first_month,
    read_status,
    read_sum,
    with_monthly_order,
)
from survlgd.io.raw import (
    EXAMPLES,
    Array,
    Note,
    NoteKind,
    RawTable,
    ReadingLog,
    distinct,
    is_text,
    matches,
    to_numpy,
)
from survlgd.io.roles import FLOW_ROLES, MONEY_ROLES, plain
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import NO_VALUE, Cells
from survlgd.io.values.dates import month_end, month_of
from survlgd.options import option
from survlgd.wording import of_reading as wording

ACCOUNTED = ("amount", "cost", "write_off")  # the roles whose money the log accounts for
_FALL_TOLERANCE = 0.2  # of a write-off, for the month's interest and fees; a judgement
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
    month_zero: int | None  # the calendar month of the number 0, where months are numbered
    unkept: Mapping[str, Array]  # by role and loan, the money in the other rows
    chosen: Mapping[str, Array]  # by column of `accounts_where` and loan, whether any row has such a value


def scan(batches: Batches, shape: Shape, cells: Cells, screen: Screen) -> Scanned:
    """Runs through a tape twice, and keeps the rows of the loans that may default and each other's last."""
    loans = _Loans()
    dates = _Dates(shape.first_month)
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
    by_month = sum(np.bincount(months, minlength=_MONTH_SLOTS) for months in dates.months)
    counts = pd.Series(by_month, np.arange(_MONTH_SLOTS) - _MONTH_OFFSET)
    count = len(loans.ids)
    last = np.zeros(count, np.int16)
    for loan, month in zip(numbers, dates.months, strict=True):
        np.maximum.at(last, loan, month)
    last[np.concatenate(marked)] = 0
    # Joined, since a source may cut its batches elsewhere when other columns are read.
    wanted = np.concatenate([month >= last.take(n) for n, month in zip(numbers, dates.months, strict=True)])
    loan = np.concatenate(numbers)
    numbers.clear()
    on_tape = set(map(plain, cells.tables[0].columns))
    filters = {name: kept for name, kept in cells.options.accounts_where.items() if plain(name) in on_tape}
    chosen = {name: np.zeros(count, bool) for name in filters}
    unkept: dict[str, Array] = {role: np.zeros(count) for role in ("amount", "cost") if role in shape.roles}
    parts = []
    start = 0
    for table in _long_batches(batches, shape, cells, None):
        batch = slice(start, start + len(table))
        start = batch.stop
        rows = np.flatnonzero(wanted[batch])
        parts.append(table if len(rows) == len(table) else table.take(rows))
        own = Cells([table], cells.options, ReadingLog(), whole=False)
        for name, values in filters.items():
            chosen[name][loan[batch][rows_with(own, table, "accounts_where", {name: values})]] = True
        for role in unkept if len(rows) < len(table) else ():
            sums = read_sum(own, table, role, shape.roles[role])
            unkept[role] += np.bincount(loan[batch], np.where(wanted[batch] | np.isnan(sums), 0, sums), count)
    table = united(parts, parts[0].name if len(batches.files) < 2 else "the tape", cells.options.columns)
    return Scanned(
        table, loan[wanted], loans.ids, counts[counts > 0], cells, dates.month_zero, unkept, chosen
    )


def _long_batches(
    batches: Batches, shape: Shape, cells: Cells, roles: tuple[str, ...] | None
) -> Iterator[RawTable]:
    options = cells.options
    # With the roles named, a text file's sums and dates are converted while it is parsed.
    named = replace(options, columns=shape.given | dict(options.columns))
    spelling = {plain(name): name for name in cells.tables[0].columns}
    columns = None if roles is None else shape.columns_for(roles)
    for table in batches.read(named, columns):
        names = [spelling.get(plain(name), name) for name in table.columns]
        if names != table.columns and len(set(names)) == len(names):
            table = replace(table, data=table.data.rename_columns(names))
        table = prepared(shape.long(table), named, keep_rows=True)
        if lacking := [name for name in columns or () if name not in table.columns]:
            raise InputError(
                f"{table.name} has no column {lacking[0]!r}, as the tape's first file has. Add it."
            )
        yield table


def _values(cells: Cells, table: RawTable, shape: Shape, role: str) -> Array:
    names = shape.roles[role]
    if role in MONEY_ROLES:
        return read_sum(cells, table, role, names)
    if role == "outcome":
        return read_outcome_words(cells, table, names[0])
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

    def __init__(self, first_month: int | None) -> None:
        self.first_month = first_month
        self.month_zero: int | None = None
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
        table = cells.tables[0]
        numbered = False
        if self.waiting:
            table = united(list(self.waiting.values()), next(iter(self.waiting.values())).name, {})
            texts = distinct(table.data[0])[0]
            numbered = bool(matches(texts, r"^(-?\d{1,3}(\.0+)?)?$").all() and matches(texts, r"\d").any())
        if numbered and self.first_month is None:
            raise InputError(asking_for_first_month(table))
        if self.first_month is not None and not numbered:
            raise InputError(f"{table.name}: its months are dated. Leave out {option('first_month')}.")
        if not self.waiting:
            return cells
        if self.first_month is None:
            cells = with_monthly_order(cells, texts)
        else:
            self.month_zero = self.first_month - int(np.nanmin(cells.numbers(table, table.columns[0])))
        months = _months(cells, table, table.columns[0], self.month_zero)
        cells.log.stop_at_problems()
        start = 0
        for at, rows in self.waiting.items():
            self.months[at] = months[start : start + len(rows)].take(self.months[at])
            start += len(rows)
        return cells


def _days(cells: Cells, table: RawTable, name: str, month_zero: int | None) -> Array:
    if month_zero is None:
        return cells.dates(table, name, month_end=True, blank="Give each row its month.")
    return month_end(read_months(cells, table, name) + month_zero)


def _months(cells: Cells, table: RawTable, name: str, month_zero: int | None = None) -> Array:
    days = _days(cells, table, name, month_zero)
    if cells.log.problems:
        return np.zeros(len(days), np.int16)
    return (month_of(days) + _MONTH_OFFSET).astype(np.int16)


@dataclass(frozen=True)
class SetAside:
    """Money of the file that no row of `TapeRows` holds."""

    role: str
    why: Literal["never", "unchosen", "repeated", "carried"]
    by_loan: Array


@dataclass(frozen=True)
class TapeRows:
    """The rows that a scan kept, typed, and in order of loan and month."""

    ids: pa.ChunkedArray  # of each loan, sorted, so that the tape's row order changes nothing
    loan: Array
    day: Array
    values: Mapping[str, Array]  # by role
    table: RawTable
    place: Array  # of each row in that table
    set_aside: tuple[SetAside, ...] = ()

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

    def times(self, role: str, factor: Array | float) -> "TapeRows":
        """With a role's money multiplied, by one factor or by each row's."""
        by_loan = factor[self.last] if isinstance(factor, np.ndarray) else factor
        set_aside = tuple(
            replace(each, by_loan=each.by_loan * by_loan) if each.role == role else each
            for each in self.set_aside
        )
        return replace(self, values={**self.values, role: self.values[role] * factor}, set_aside=set_aside)

    def of_loans(self, kept: Array) -> tuple["TapeRows", dict[str, float]]:
        """Only the loans marked, and the others' money by role."""
        left = {
            role: float(self.values[role] @ ~kept[self.loan]) for role in ACCOUNTED if role in self.values
        }
        for each in self.set_aside:
            left[each.role] += float(each.by_loan @ ~kept)
        rows = self.take(np.flatnonzero(kept[self.loan]))
        set_aside = tuple(replace(each, by_loan=each.by_loan[kept]) for each in self.set_aside)
        loan = (np.cumsum(kept, dtype=np.int32) - 1)[rows.loan]
        return replace(rows, ids=self.ids.filter(kept), loan=loan, set_aside=set_aside), left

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
            status = read_status(cells, table, role, names[role], names["account_id"])
            values[role] = _with_blanks_current(cells, table, names[role], status)
    for role in ("default_date", "close_date"):
        if role in names:
            values[role] = cells.dates(table, names[role], month_end=True)
    if "outcome" in names:
        values["outcome"] = read_outcome_words(cells, table, names["outcome"])
    day = _days(cells, table, names["date"], scanned.month_zero)
    cause = "no id. Give each row its loan, or remove the row."
    cells.complain(table, names["account_id"], account_ids.are_blank(scanned.ids)[scanned.loan], cause)
    by_id = to_numpy(pc.sort_indices(scanned.ids)).astype(np.intp)
    loan = np.argsort(by_id).astype(np.int32)[scanned.loan]
    set_aside = [SetAside(role, "never", sums[by_id]) for role, sums in scanned.unkept.items()]
    if "amount" in values and (cells.options.where or "type" in names):
        gross = np.nan_to_num(values["amount"])
        values |= _cash_that_counts(cells, table, names, values, loan)
        set_aside.append(SetAside("amount", "unchosen", np.bincount(loan, gross - values["amount"])))
    cells.log.stop_at_problems()
    order = stable_order(loan.astype(np.int64) * (np.ptp(day) + 1) + (day - day.min()))
    rows = TapeRows(scanned.ids.take(by_id), loan, day, values, table, np.arange(len(table)), (*set_aside,))
    return _with_plain_sums(cells, _one_for_each_month(cells, rows.take(order)))


def _with_blanks_current(cells: Cells, table: RawTable, name: str, status: Array) -> Array:
    """Loan systems keep arrears only for loans in arrears, so that an export has blanks in place of 0."""
    if cells.options.blanks == "unobserved" or (status == 0).any() or not np.isnan(status).any():
        return status
    texts, codes = distinct(table.data[name])
    blank = matches(texts, NO_VALUE)[codes]
    cells.note_rows(table, wording.blank_status_is_current(table.name, name), blank)
    return np.where(blank, 0, status)


def _cash_that_counts(
    cells: Cells, table: RawTable, names: Mapping[str, str], values: Mapping[str, Array], loan: Array
) -> dict[str, Array]:
    """The flows as `where` and the types decide. Every row keeps its balance and its status."""
    if cells.options.cumulative:
        raise InputError(
            f"{table.name}: a running total has no one type. Give monthly amounts to choose among them."
        )
    flows = {role: np.nan_to_num(values[role]) for role in FLOW_ROLES if role in values}
    for name, kept in cells.options.where.items():
        chosen = rows_with(cells, table, "where", {name: kept})
        share = np.bincount(loan, chosen) / np.bincount(loan)
        if np.isin(share, (0, 1)).all() and flows["amount"][~chosen].any():
            cells.log.notes.append(Note(wording.where_chooses_loans(table.name, name), kind="warning"))
        flows["amount"] = flows["amount"] * chosen
    if "type" in names:
        paid = np.flatnonzero(flows["amount"])
        parts = {role: column[paid] for role, column in flows.items()}
        for role, column in split_by_type(cells, table.take(paid), names, parts).items():
            flows.setdefault(role, np.zeros(len(table)))[paid] = column
    return flows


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
    for role in rows.values.keys() & set(SUM_ROLES):
        rows = rows.times(role, factor[source])
    return rows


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
    dropped = again[copies] if cells.options.repeated == "keep" else again
    set_aside = [
        SetAside(
            role, "repeated", np.bincount(rows.loan[dropped], np.nan_to_num(sums[dropped]), len(rows.ids))
        )
        for role, sums in rows.values.items()
        if role in ACCOUNTED
    ]
    result = replace(rows.take(kept), set_aside=(*rows.set_aside, *set_aside))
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
    cells.log.stop_at_problems()
    signs = {"amount": cells.options.receipts, "cost": cells.options.costs}
    set_aside = tuple(
        replace(each, by_loan=-each.by_loan) if signs.get(each.role) == "negative" else each
        for each in rows.set_aside
        if not (cells.options.cumulative and each.role in FLOW_ROLES)  # the last running total holds it all
    )
    rows = replace(rows, values=values, set_aside=set_aside)
    # Write-offs may be written with their sign. A reversal follows what it reverses, so the first one tells.
    written = np.flatnonzero(rows.sums("write_off"))
    firsts = written[np.diff(rows.loan[written], prepend=-1) != 0]
    if rows.sums("write_off")[firsts].sum() < 0:
        rows = rows.times("write_off", -1.0)
    return _with_write_offs_once(cells, rows) if len(written) else rows


def _with_write_offs_once(cells: Cells, rows: TapeRows) -> TapeRows:
    """Many tapes carry a write-off forward. An equal one is new only if the balance falls by it."""
    given = rows.values["write_off"]
    previous = np.where(np.diff(rows.loan, prepend=-1) == 0, np.roll(given, 1), 0)
    fall = np.nan_to_num(np.roll(rows.values["balance"], 1) - rows.values["balance"]) - rows.sums("amount")
    again = (given == previous) & (given > 0) & (np.abs(fall - given) > _FALL_TOLERANCE * given)
    if not again.any():
        return rows
    if cells.options.cumulative:
        own = np.where(given == 0, 0, given - previous)
    else:
        own = np.where(again, 0, given)
        cells.log.notes += rows.note_rows(wording.write_offs_repeated, np.flatnonzero(again))
    carried = SetAside("write_off", "carried", np.bincount(rows.loan, given - own))
    return replace(rows, values={**rows.values, "write_off": own}, set_aside=(*rows.set_aside, carried))
