"""The rows that a scan kept, typed, and in order of loan and month."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import listed
from survlgd.io.layouts.accounts import read_outcome_words
from survlgd.io.layouts.currency import Currencies, exchange_factors
from survlgd.io.layouts.payments import Payments, as_increments, stable_order
from survlgd.io.layouts.tape.scan import Scanned
from survlgd.io.layouts.tape.shape import STATUS_ROLES, SUM_ROLES, Shape
from survlgd.io.layouts.tape.values import read_status, read_sum
from survlgd.io.raw import Array, Note, RawTable, to_numpy
from survlgd.io.roles import FLOW_ROLES
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import month_of


@dataclass(frozen=True)
class TapeRows:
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

    def note(self, rule: str, rows: Array, amount: float = 0.0, **more: Any) -> list[Note]:
        """One note that names a few of these rows' loans, or none if there are no rows."""
        if not len(rows):
            return []
        loans = np.unique(self.loan[rows])
        rule = f"{rule}, such as loan {listed(self.ids.take(loans[:3]).to_pylist())}"
        return [
            Note(rule, len(loans), float(amount), len(rows), self.table.examples(self.place[rows]), **more)
        ]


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
    copies = np.logical_and.reduce(
        [
            np.isclose(column[again], column[again + 1], 0, 0, True)
            for column in (rows.day, *rows.values.values())
        ]
    )
    cells.log.notes += rows.note("exact copies of a tape's row left out", again[copies])
    others = again[~copies]
    same_day = others[rows.day[others] == rows.day[others + 1]]
    if len(doubtful := same_day if cells.options.repeated else others):
        (note,) = rows.note("two rows for one month disagree", doubtful)
        remedy = "Keep one row for each loan and month."
        if not len(same_day):
            remedy += (
                " --repeated keep takes the month's latest row with all its cash, and drop only that row."
            )
        cells.log.problems.append(
            f"{rows.table.name}: {note.rule} (see {'; '.join(note.examples)}). {remedy}"
        )
        cells.log.stop_at_problems()
    cells.log.notes += rows.note("rows before the month's latest left out, as given", others)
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
