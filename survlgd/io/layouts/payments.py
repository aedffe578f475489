"""Rows of cash, from a ledger or a panel, to signed flows in order of account."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from survlgd.errors import Finding
from survlgd.io.layouts.accounts import read_months
from survlgd.io.raw import (
    EXAMPLES,
    Array,
    Note,
    NoteKind,
    Origin,
    RawTable,
    distinct,
    is_number,
    is_text,
    matches,
    to_numpy,
)
from survlgd.io.roles import FLOW_ROLES, plain, roles_named
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import YEAR, looks_like_dates
from survlgd.options import either, option
from survlgd.parallel import limited_threads, on_threads, threads
from survlgd.wording import of_reading as wording

_TYPE_WORDS = {
    "recovery": "recovery, recoveries, payment, repayment, receipt, collection",
    "reversal": "reversal, reversed payment, payment reversal",
    "cost": "cost, costs, expense, expenses, legal cost, direct cost",
    "drawing": "drawing, drawings, drawdown, advance",
}
TYPES = {plain(word): kind for kind, words in _TYPE_WORDS.items() for word in words.split(",")}
_SIGN_OPTIONS = {"amount": "receipts", "cost": "costs", "drawing": "drawings"}
_CHARGES = ("cost", "drawing")
_UNNAMED = Origin("payments")
# These are judgements. Each only decides whether to warn or to ask, and changes no amount.
_USUAL_LONE_CHARGE_SHARE = 0.1  # of the rows with a cost or a drawing, those with a blank amount
_MIN_NEGATIVES_IN_SHARE = 20  # a small share of a book may hold nothing but a few reversals
_CUMULATIVE_SAMPLE_ROWS = 20_000
_CUMULATIVE_MIN_STEPS = 30  # from one of an account's amounts to its next
_CUMULATIVE_MAX_FALLS = 0.02  # as a share of those steps: a reversal lowers a running total too
_CUMULATIVE_MIN_RISES = 0.2  # equal instalments never fall either


@dataclass(frozen=True)
class Payments:
    """Either `day` (a day number) or `month` (months since default) says when."""

    account: Array  # the account's position
    amount: Array
    day: Array | None = None
    month: Array | None = None
    cost: Array | None = None
    drawing: Array | None = None
    row: Array | None = None  # in the source, for the log's examples
    origin: Origin = _UNNAMED

    def __len__(self) -> int:
        return len(self.account)

    @property
    def when(self) -> Array:
        when = self.month if self.day is None else self.day
        assert when is not None
        return when

    @classmethod
    def joined(cls, pieces: Sequence["Payments"], starts: Array) -> "Payments":
        """`starts` is the position of each piece's first account."""
        moved = [
            replace(piece, account=piece.account + int(start))
            for piece, start in zip(pieces, starts, strict=False)
        ]
        columns: dict[str, Any] = {}
        for name in ("account", "day", "month", *FLOW_ROLES):
            values = [getattr(piece, name) for piece in moved]
            if any(part is not None for part in values):
                filled = (np.zeros(len(p)) if v is None else v for p, v in zip(moved, values, strict=True))
                columns[name] = np.concatenate(list(filled))
        return cls(**columns)

    def flows(self) -> dict[str, Any]:
        """The sums of money that it has, by role."""
        return {role: values for role in FLOW_ROLES if (values := getattr(self, role)) is not None}

    def select(self, rows: Array | slice) -> "Payments":
        names = list(self.columns())
        with limited_threads(1 if isinstance(rows, slice) or len(rows) < 100_000 else threads()):
            columns = on_threads(lambda name: getattr(self, name)[rows], names)
        return replace(self, **dict(zip(names, columns, strict=True)))

    def renumbered(self, positions: Array) -> "Payments":
        """With each account at its new position, in that order. Those at -1 are left out."""
        moved = replace(self, account=positions.astype(np.int32)[self.account])
        return moved.select(np.flatnonzero(moved.account >= 0)).by_account()

    def by_account(self) -> "Payments":
        if (self.account[1:] >= self.account[:-1]).all():
            return self
        return self.select(stable_order(self.account))

    def note(self, rule: Finding, rows: Array, amounts: Array, kind: NoteKind = "note") -> Note:
        """A log line on the given rows, which are in order of account."""
        accounts = int(np.count_nonzero(np.diff(self.account[rows], prepend=-2)))
        return Note(rule, accounts, float(amounts.sum()), len(rows), self.examples(rows), kind)

    def examples(self, rows: Array) -> tuple[str, ...]:
        return () if self.row is None else self.origin.rows(dict.fromkeys(self.row[rows[:EXAMPLES]]))

    def columns(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}


def stable_order(keys: Array) -> Array:
    """A stable argsort of non-negative keys. Key and position sort quicker as one integer."""
    count = len(keys)
    bits = max(1, count.bit_length())
    if 0 < count < 2**31 and keys.max() < count:  # turning a matrix with one entry a row is a counting sort
        entries = (
            np.ones(count, bool),
            keys.astype(np.int32, copy=False),
            np.arange(count + 1, dtype=np.int32),
        )
        return np.asarray(sparse.csr_array(entries).tocsc().indices.astype(np.intp))
    if count and int(keys.max()).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    packed = (keys.astype(np.int64) << bits) | np.arange(count)
    packed.sort()
    return packed & ((1 << bits) - 1)


def settle_timing(cells: Cells, table: RawTable, roles: dict[str, str]) -> None:
    """Leave one of `date` and `month` in `roles`. The look of a number never decides which."""
    for role in ("month", "period"):
        if role in roles and "date" not in roles:
            column = table.data[roles[role]]
            texts = distinct(column[:500])[0].to_pylist() if is_text(column) else []
            if looks_like_dates(filter(None, texts)) or pa.types.is_temporal(column.type):
                roles["date"] = roles.pop(role)
    period = roles.pop("period", None)
    if period is not None and not {"date", "month"} & set(roles):
        cells.log.problems.append(
            f"{table.name}, column {period!r}: are these numbers dates or months since default? "
            f"Say {option('columns', {'date': period})} or {option('columns', {'month': period})}."
        )
        roles["month"] = period
    mapped = {role.split(".")[-1] for role in cells.options.columns}
    month_is_guessed = "month" in roles and "date" not in roles and "month" not in mapped
    if month_is_guessed and (year := _year_beside(table, roles)):
        cells.log.problems.append(
            f"{table.name}, column {roles['month']!r}: beside {year!r}, it may be the month of the year. If "
            f"so, say {option('columns', {'year': year})}; "
            f"if it counts from default, say {option('columns', {'month': roles['month']})}."
        )
    if "date" in roles and "month" in roles:
        del roles["date" if "month" in mapped and "date" not in mapped else "month"]


def _year_beside(table: RawTable, roles: Mapping[str, str]) -> str | None:
    """A column of years, whatever its name, where no month is past 12."""

    def all_match(name: str, pattern: str) -> bool:
        column = table.data[name][:5000].drop_null()
        readable = len(column) > 0 and (is_text(column) or is_number(column))
        return readable and bool(matches(distinct(column)[0], pattern).all())

    months = distinct(table.data[roles["month"]])[0]
    if not matches(months, r"^(0?[1-9]|1[0-2])?(\.0+)?$").all():
        return None
    others = (
        name for name in table.columns if name not in roles.values() and not roles_named(name, {}) - {"year"}
    )
    return next((name for name in others if all_match(name, YEAR)), None)


def read_rows(cells: Cells, table: RawTable, roles: Mapping[str, str]) -> Payments | None:
    """A ledger's rows, with no accounts yet. None where a needed column is missing."""
    sums = {role: cells.money(table, roles[role], role) for role in FLOW_ROLES if role in roles}
    timing = {}
    if "date" in roles:
        timing["day"] = cells.dates(table, roles["date"], month_end=True, blank="Give each payment its date.")
    elif "month" in roles:
        timing["month"] = read_months(cells, table, roles["month"])
    if "amount" not in sums or not timing:
        return None
    if np.isnan(sums["amount"]).any():
        _check_blank_amounts(cells, table, roles["amount"], sums)
    if cells.options.cumulative is not True:  # there a blank carries the total forward
        sums = {
            role: np.nan_to_num(values) if np.isnan(values).any() else values for role, values in sums.items()
        }
    if "type" in roles:
        sums = split_by_type(cells, table, roles, sums)
    elif cells.options.types:
        cells.log.problems.append(
            f"{table.name}: {either('--type', 'types')} is given, but no column of types. "
            f"Say {option('columns', {'type': 'NAME'})}."
        )
    rows = table.row_numbers(np.arange(len(table), dtype=np.int32))
    return Payments(rows, row=rows, origin=table.origin, **sums, **timing)


def _check_blank_amounts(cells: Cells, table: RawTable, column: str, sums: Mapping[str, Array]) -> None:
    """Beside a cost, an empty cell is usual, unless it says NaN or few costs stand alone."""
    charged = np.zeros(len(table), bool)
    for role in _CHARGES:
        charged |= np.nan_to_num(sums.get(role, 0)) != 0
    blank = np.isnan(sums["amount"])
    alone = blank & charged & to_numpy(table.data[column].is_null())
    if cells.options.blanks is None and alone.sum() < _USUAL_LONE_CHARGE_SHARE * charged.sum():
        cells.note_rows(table, wording.blanks_beside_costs_zeroed(table.name), alone, "warning")
    if cells.options.blanks == "zero":
        cells.note_rows(table, wording.blank_amounts_zeroed(table.name), blank & ~alone)
    else:
        cause = f"no amount. Fill it in; if a blank means no cash, say {option('blanks', 'zero')}."
        cells.complain(table, column, blank & ~alone, cause)


def split_by_type(
    cells: Cells, table: RawTable, roles: Mapping[str, str], sums: Mapping[str, Array]
) -> dict[str, Array]:
    remedy = (
        f"Say what each is with {option('types', {'VALUE': 'recovery'})}, reversal, cost, drawing or ignore; "
        f"if every row is a recovery, say {option('columns', {'type': ''})}."
    )
    kinds, codes = cells.words(table, roles["type"], TYPES, cells.options.types, remedy)
    amount = sums["amount"]
    other = np.nan if cells.options.cumulative else 0.0
    ignored = np.flatnonzero((kinds == "ignore")[codes])
    if len(ignored):
        total = float(np.nansum(amount[ignored]))
        cells.log.notes.append(table.note(wording.ignored_type_rows(table.name), ignored, amount=total))
    # A reversal undoes a receipt, whichever sign it is written with.
    undone = np.abs(amount) * (1 if cells.options.receipts == "negative" else -1)
    split = dict(sums)
    split["amount"] = np.select(
        [(kinds == "recovery")[codes], (kinds == "reversal")[codes]], [amount, undone], other
    )
    for role in _CHARGES:
        if role in kinds:
            split[role] = np.where((kinds == role)[codes], amount, other) + sums.get(role, 0.0)
    return split


def as_increments(cells: Cells, payments: Payments) -> Payments:
    """Receipts, costs and drawings as positive sums per row, whatever the signs or running totals."""
    options = cells.options
    problems = cells.log.problems
    min_negatives = 1 if cells.whole else _MIN_NEGATIVES_IN_SHARE
    for role, setting in _SIGN_OPTIONS.items():
        values = getattr(payments, role)
        sign = getattr(options, setting)
        if values is not None and sign == "negative":
            payments = replace(payments, **{role: 0.0 - values})
        elif values is not None and sign is None and _mostly_negative(values, min_negatives):
            problems.append(
                f"{payments.origin.name}: most values of {role} are negative. If the ledger signs them so, "
                f"say {option(setting, 'negative')}; if they are reversals, {option(setting, 'positive')}."
            )
    if options.cumulative:
        return _differenced(_by_time(payments))
    if options.cumulative is None and _looks_cumulative(payments):
        problems.append(
            f"{payments.origin.name}: no account's amount ever falls, as if these were running totals. "
            f"Say {option('cumulative', True)} or {option('cumulative', False)}."
        )
    return payments


def _mostly_negative(values: Array, min_count: int) -> bool:
    negative = np.count_nonzero(values < 0)
    return bool(negative >= min_count and negative > np.count_nonzero(values > 0) and np.nansum(values) < 0)


def _by_time(payments: Payments) -> Payments:
    return payments.select(np.lexsort((np.nan_to_num(payments.amount), payments.when, payments.account)))


def _looks_cumulative(payments: Payments) -> bool:
    payments = _by_time(payments.select(slice(_CUMULATIVE_SAMPLE_ROWS)))
    follows = (np.diff(payments.account) == 0) & (np.diff(payments.when) > 0) & (payments.amount[:-1] > 0)
    steps = np.diff(payments.amount)[follows]
    if len(steps) < _CUMULATIVE_MIN_STEPS:
        return False
    return bool((steps < 0).mean() < _CUMULATIVE_MAX_FALLS and (steps > 0).mean() > _CUMULATIVE_MIN_RISES)


def _differenced(payments: Payments) -> Payments:
    increments: dict[str, Any] = {}
    for role, totals in payments.flows().items():
        known = np.flatnonzero(~np.isnan(totals))
        first = np.diff(payments.account[known], prepend=-1) != 0
        increments[role] = np.zeros(len(payments))
        increments[role][known] = np.where(first, totals[known], np.diff(totals[known], prepend=0))
    return replace(payments, **increments)


def repeated_rows(payments: Payments) -> Array:
    """Rows that equal an earlier one in account, date and every sum."""
    same_account = payments.account[1:] == payments.account[:-1]
    gap = np.diff(payments.when)
    suspects = np.unique(payments.account[1:][same_account & (gap <= 0)])
    if not len(suspects):
        return np.zeros(0, np.intp)
    is_suspect = np.zeros(int(payments.account[-1]) + 1, bool)
    is_suspect[suspects] = True
    rows = np.flatnonzero(is_suspect[payments.account])
    when = payments.when[rows].astype(np.int64)
    key = payments.account[rows] * (np.ptp(when) + 1) + when - when.min()
    order = stable_order(key)
    tied = np.diff(key[order]) == 0
    rows = rows[order[np.append(tied, False) | np.append(False, tied)]]
    sums = [values[rows] for values in payments.flows().values()]
    keys = np.array([*sums, payments.when[rows], payments.account[rows]])
    order = np.lexsort(keys)
    keys = keys[:, order]
    again = (np.diff(keys) == 0).all(axis=0) & keys[: len(sums), 1:].any(axis=0)
    return np.sort(rows[order[1:][again]])
