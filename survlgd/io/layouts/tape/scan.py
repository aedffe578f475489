"""Runs through a tape twice, and keeps the rows of the loans that may default and each other loan's last."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError
from survlgd.io.formats.batches import Batches
from survlgd.io.formats.several import joined, united
from survlgd.io.layouts.preparing import chosen_rows
from survlgd.io.layouts.tape.shape import Shape
from survlgd.io.layouts.tape.values import quietly, read_status, read_sum, with_monthly_order
from survlgd.io.raw import Array, RawTable, distinct, is_text
from survlgd.io.roles import MONEY_ROLES, plain
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import month_of
from survlgd.io.values.missing import without_missing

_ZERO = 300  # months are kept as small positive numbers, from before 1950
_MONTHS = 2000


@dataclass(frozen=True)
class Screen:
    """What a loan must show before its rows are worth keeping."""

    roles: tuple[str, ...]
    marks: Callable[[Mapping[str, Array]], Array | bool]  # of each row, from those roles' values
    least: int = 1  # rows so marked


@dataclass(frozen=True)
class Scanned:
    table: RawTable  # the rows kept
    loan: Array  # of each of them
    ids: pa.ChunkedArray  # of each loan
    rows_by_month: pd.Series  # of the whole tape
    cells: Cells  # with what the scan learned of the dates


def scan(batches: Batches, shape: Shape, cells: Cells, screen: Screen) -> Scanned:
    loans = _Loans()
    dates = _Dates()
    numbers = []
    marked = []
    for table in _long_batches(batches, shape, cells, ("account_id", "date", *screen.roles)):
        own = Cells([table], cells.options, cells.log)
        numbers.append(loans.numbers(account_ids.read_ids(own, table, shape.roles["account_id"][0])))
        dates.add(own, table, shape.roles["date"][0])
        marks = screen.marks(
            {role: _values(quietly(cells, table), table, shape, role) for role in screen.roles}
        )
        marked.append(numbers[-1][np.broadcast_to(marks, len(table))])
        cells.log.stop_at_problems()
    if loans.ids is None or not len(loans.ids):
        raise InputError(f"{cells.tables[0].name} has a header but no rows. Add the loans.")
    cells = dates.settle(cells)
    count = len(loans.ids)
    wanted = sum(np.bincount(rows, minlength=count) for rows in marked) >= np.full(count, screen.least)
    last = np.zeros(count, np.int16)
    for loan, month in zip(numbers, dates.months, strict=True):
        np.maximum.at(last, loan, month)
    last[wanted] = 0
    kept = []
    for at, table in enumerate(_long_batches(batches, shape, cells, None)):
        rows = np.flatnonzero(dates.months[at] >= last.take(numbers[at]))
        kept.append(table if len(rows) == len(table) else table.take(rows))
        numbers[at] = numbers[at][rows]
    by_month = sum(np.bincount(months, minlength=_MONTHS) for months in dates.months)
    listed = pd.Series(by_month, np.arange(_MONTHS) - _ZERO)
    table = united(kept, kept[0].name if len(batches.files) < 2 else "the tape", cells.options.columns)
    return Scanned(table, np.concatenate(numbers), loans.ids, listed[listed > 0], cells)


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
            own = quietly(cells, table)
            table = table.without(~chosen_rows(own, table, None), "rows left out by where")
            cells.log.problems += own.log.problems
        yield table


def _values(cells: Cells, table: RawTable, shape: Shape, role: str) -> Array:
    names = shape.roles[role]
    if role in MONEY_ROLES:
        return read_sum(cells, table, role, names)
    if role == "default_date":
        return np.asarray(table.data[names[0]].is_valid())
    return read_status(cells, table, role, names[0], shape.roles["account_id"][0])


class _Loans:
    """Numbers the loans in the order in which they appear."""

    def __init__(self) -> None:
        self.ids: pa.ChunkedArray | None = None

    def numbers(self, ids: pa.ChunkedArray) -> Array:
        heads, run = account_ids.runs(ids)
        heads = account_ids.trimmed(heads)
        known = 0 if self.ids is None else len(self.ids)
        found = np.full(len(heads), -1, np.int32)
        if self.ids is not None and known:
            found = account_ids.positions(heads, self.ids).astype(np.int32)
        new = np.flatnonzero(found < 0)
        if len(new):
            fresh = heads.take(new)
            codes = account_ids.group(fresh)
            found[new] = known + codes
            first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
            self.ids = fresh.take(first) if self.ids is None else joined([self.ids, fresh.take(first)])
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
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        self.waiting[len(self.months)] = replace(table, data=table.data.select([name])).take(first)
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
    return np.zeros(len(days), np.int16) if cells.log.problems else (month_of(days) + _ZERO).astype(np.int16)
