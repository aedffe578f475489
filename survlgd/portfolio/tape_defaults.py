"""A tape's defaults as the two ordinary tables, with the log that leads to them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError, listed
from survlgd.io.formats.sources import Batches, choose, open_tables, unread_siblings
from survlgd.io.layouts.accounts import OUTCOMES, id_index, read_covariates, read_rates
from survlgd.io.layouts.keys import numbered_ids
from survlgd.io.layouts.payments import Payments
from survlgd.io.layouts.tape_columns import Shape
from survlgd.io.layouts.tape_rows import TapeRows, in_one_currency, read_rows, scan
from survlgd.io.layouts.tidy_tables import Tables, with_dates_as_given
from survlgd.io.raw import Array, Note, NoteKind, RawTable, ReadingLog
from survlgd.io.roles import TAPE_ALIASES, check_mapped_columns_exist, check_mapping, find_roles, require
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.covariates import without_missing
from survlgd.io.values.dates import NEVER, as_timestamps, month_end, month_of
from survlgd.io.values.ids import as_text
from survlgd.options import ReadOptions, either, option
from survlgd.portfolio.audit.end_of_data import without_strays
from survlgd.portfolio.flows import CURED, MATERIALITY, PAID
from survlgd.portfolio.tape_rules import Movements, Spells, TapeRules, find_spells, last_known, left_truncated
from survlgd.wording import of_books

TAPE = "tape"
_DRIVERS = ("days_past_due", "months_past_due")  # roles that are covariates too
_ROUNDING = 0.011  # a cent and a little, for each month
_MAX_DROPOUT = 0.03  # of the defaults, by judgement: more whose rows just stop may bias the curve
_MONTH_KEYS = 4096  # more than any month's number, so that a loan and a month make one key


@dataclass(frozen=True)
class _TapeSource:
    """An open tape with its loans' terms, which gives the covariates of any of its rows."""

    rows: TapeRows
    rows_by_month: pd.Series
    rules: TapeRules
    shape: Shape
    cells: Cells
    loans: RawTable | None  # the fixed terms, without the columns that play a role
    position: Array  # of each loan among those terms, or -1

    @classmethod
    def open(cls, tape: Any, terms: Any, rules: TapeRules, options: ReadOptions) -> "_TapeSource":
        check_mapping(options.columns)
        log = ReadingLog()
        batches = Batches(tape, "tape")
        head = batches.head(options)
        if batches.files and terms is not None and _is_more_tape(head, terms, options):
            return cls.open([*batches.files, *Batches(terms, "tape").files], None, rules, options)
        loans = _open_terms(tape if terms is None and options.payments_sheet else terms, options)
        tables = [head] if loans is None else [head, loans]
        check_mapped_columns_exist(tables, options.columns, log)
        cells = Cells(tables, options, log)
        shape = Shape.of(cells, head, rules.first_month)
        fixed: dict[str, str] = {}
        if loans is not None:
            wanted = ["account_id"] if "default_date" in shape.roles else ["account_id", "default_date"]
            fixed = find_roles(loans, wanted, options.columns, log, "payments", TAPE_ALIASES)
            require(loans, fixed, log, "account_id")
        log.stop_at_problems()
        rules = rules.settled([*shape.roles, *fixed], head.name)
        scanned = scan(batches, shape, cells, rules.screen(shape.roles))
        tables[0] = scanned.table
        cells = Cells(tables, scanned.cells.options, log)
        log.notes += [note for table in tables for note in table.notes] + unread_siblings(tables, options)
        for name, value in (pair for table in tables for pair in table.detected):
            log.detect(name, value)
        rows = read_rows(scanned, shape, cells)
        position = np.full(len(rows.ids), -1)
        if loans is not None:
            position = _positions(cells, rows, loans, fixed["account_id"])
            if "default_date" in fixed:
                days = np.append(cells.dates(loans, fixed["default_date"], month_end=True), NEVER)
                rows = replace(rows, values={**rows.values, "default_date": days[position][rows.loan]})
            twice = [name for name in loans.columns if name in rows.table.columns or name in fixed.values()]
            loans = replace(loans, data=loans.data.drop_columns(twice))
        rows = in_one_currency(cells, rows, loans, position, shape.given)
        log.stop_at_problems()
        return cls(rows, scanned.rows_by_month, rules, shape, cells, loans, position)

    def covariates(self, rows: Array, known: Array) -> dict[str, Any]:
        """Those of these rows and their loans. The tape's own are blank where `known` is False."""
        played = {name for role, names in self.shape.roles.items() if role not in _DRIVERS for name in names}
        own = self.rows.table
        own = replace(own, data=own.data.select([name for name in own.columns if name not in played]))
        parts = [(own, np.where(known, self.rows.place[rows], -1))]
        if self.loans is not None:
            parts.append((self.loans, self.position[self.rows.loan[rows]]))
        found = {}
        for table, places in parts:
            if not table.columns:
                continue
            kept = table.row_numbers(np.maximum(places, 0)) - table.first_row
            chosen = replace(table, data=table.data.take(pa.array(places, mask=places < 0)), kept=kept)
            rate = find_roles(chosen, ["rate"], self.cells.options.columns, self.cells.log).get("rate")
            if rate:
                found["rate"] = read_rates(self.cells, chosen, rate)
            found |= read_covariates(self.cells, chosen, [name for name in chosen.columns if name != rate])
        for role in _DRIVERS:
            if role in self.shape.roles:
                found[self.shape.roles[role][0]] = np.where(known, self.rows.values[role][rows], np.nan)
        self.cells.log.stop_at_problems()
        return found


def _is_more_tape(head: RawTable, second: Any, options: ReadOptions) -> bool:
    """A shell expands `tape_*.csv` to one file and then others."""
    files = Batches(second, "tape").files
    if not files or options.payments_names or options.payments_sheet:
        return False
    return set(head.columns) <= set(Batches(files[0], "tape").head(options).columns)


def _open_terms(source: Any, options: ReadOptions) -> RawTable | None:
    if source is None:
        return None
    own = replace(options, sheet=options.payments_sheet, names=options.payments_names)
    table = choose(open_tables(source, "loans", own), "payments_sheet", options.columns, "account_id")
    return without_missing(table, options, keep_rows=True)


def _positions(cells: Cells, rows: TapeRows, loans: RawTable, column: str) -> Array:
    ids = account_ids.trimmed(account_ids.read_ids(cells, loans, column))
    cause = "the same loan twice. Give each loan one row of fixed terms."
    cells.complain(loans, column, account_ids.repeated_ids(ids), cause)
    cells.log.stop_at_problems()
    position = account_ids.locate(cells, rows.table.take(rows.place[rows.first]), rows.ids, ids)
    if (position < 0).all():
        cells.log.problems.append(
            f"{loans.name} has none of the tape's loans, such as {listed(rows.ids[:3].to_pylist())}. "
            "Check that both tables use the same id."
        )
    without_terms = partial(of_books.loans_without_terms, loans.name)
    cells.log.notes += rows.note_rows(without_terms, rows.first[position < 0], kind="warning")
    if unused := len(ids) - int((position >= 0).sum()):
        cells.log.notes.append(Note(of_books.terms_without_loans(loans.name), unused))
    return position


@dataclass(frozen=True)
class TapeDefaults:
    tables: Tables
    rules: TapeRules  # as settled
    performing: pd.DataFrame
    reconciliation: pd.DataFrame
    name: str
    last_month: int

    def book_tables(self) -> Tables:
        if not len(self.tables.covariates):
            shows_log = either("`survlgd defaults`", "`read_tape`")
            raise InputError(
                f"{self.name} has no default whose start is seen. {shows_log} shows its log. Check "
                f"{option('default_when')}, which is first-row for a tape of workouts only."
            )
        return self.tables


def find_defaults(tape: Any, loans: Any, rules: TapeRules, options: ReadOptions) -> TapeDefaults:
    source = _TapeSource.open(tape, loans, rules, options)
    rows = source.rows
    rules = source.rules
    moves = Movements.of(rows, rules)
    every_spell = find_spells(rows, moves, rules)
    truncated = left_truncated(rows, every_spell, rules)
    spells = every_spell.take(~truncated)
    unexplained = spells.end[moves.unexplained[spells.end] & (spells.outcome >= 0)]
    _refuse_unexplained_closures(rows, unexplained, rules)
    days = source.rows_by_month.set_axis(month_end(source.rows_by_month.index.to_numpy()))
    days, notes = without_strays(days, int(rows.day[spells.start].max(initial=0)))
    last_month = int(month_of(days.index.to_numpy())[-1])

    loan = rows.loan[spells.start]
    number = np.arange(len(loan)) - np.searchsorted(loan, loan) + 1
    index = id_index(numbered_ids(rows.ids.take(loan), number))
    performing = _performing_rows(rows, every_spell, moves)
    drivers, known = _driver_rows(rows, spells.start, rules.drivers_lag)
    # Read together, so that a column is of one kind in both.
    both = pd.DataFrame(
        source.covariates(np.append(drivers, performing), np.append(known, np.ones(len(performing), bool))),
        pd.RangeIndex(len(loan) + len(performing)),
    )
    covariates = both.iloc[: len(loan)].set_axis(index)
    terms = _terms(rows, spells, last_month)
    if "rate" in covariates:
        terms["rate"] = covariates.pop("rate").to_numpy()
    reconciliation = _reconcile(rows, spells, moves).set_axis(index)
    notes += _counts(source, every_spell.take(truncated), spells, len(performing))
    notes += _doubts(rows, spells, rules, last_month, unexplained, spells.start[~known])
    notes += _mismatches(reconciliation, "interest" in rows.values)
    log = source.cells.log
    for name in ("default_when", "cash"):
        log.detect(name, getattr(rules, name))
    tables = Tables(
        terms,
        covariates,
        _payments(rows, spells, moves),
        (*notes, *log.notes),
        TAPE,
        source.shape.given,
        log.detected,
    )
    today = both.iloc[len(loan) :].reset_index(drop=True)
    today.insert(0, "account_id", as_text(rows.ids.take(rows.loan[performing])).to_pandas())
    today.insert(1, "ead", rows.values["balance"][performing])
    # As if each were to default now, which is what a macroeconomic table is joined by.
    today.insert(2, "default_date", as_timestamps(rows.day[performing]))
    pa.default_memory_pool().release_unused()
    return TapeDefaults(
        with_dates_as_given(tables, options), rules, today, reconciliation, rows.table.name, last_month
    )


def _refuse_unexplained_closures(rows: TapeRows, unexplained: Array, rules: TapeRules) -> None:
    """Where cash is inferred from the balance, a write-off would pass for a repayment."""
    if rules.cash != "amount" and "outcome" not in rows.values and len(unexplained):
        loans = rows.ids.take(rows.loan[unexplained]).to_pylist()
        outcome = option("columns", {"outcome": "NAME"})
        write_off = either("write_off=NAME", option("columns", {"write_off": "NAME"}))
        raise InputError(
            f"{rows.table.name}: the balance of loan {listed(loans)} falls to 0, and nothing says whether "
            f"it was paid or written off. Name a column with {outcome} or {write_off}; or if "
            f"all end alike, say {option('closed_as', 'paid')}, or written_off."
        )


def _flow_days(rows: TapeRows, moves: Movements | None, chosen: Array) -> Array:
    """A closing row is dated at its close date."""
    if "close_date" not in rows.values:
        return np.asarray(rows.day[chosen])
    closed = rows.values["close_date"][chosen]
    dated = (closed != NEVER) if moves is None else (closed != NEVER) & (moves.ending[chosen] >= 0)
    return np.where(dated, closed, rows.day[chosen])


def _terms(rows: TapeRows, spells: Spells, last_month: int) -> dict[str, Array]:
    balance = rows.values["balance"]
    start = rows.day[spells.start]
    ended = spells.outcome >= 0
    cured = spells.outcome == CURED
    close = np.where(cured, rows.day[spells.end], np.maximum(_flow_days(rows, None, spells.end), start))
    watched_to = np.where(ended, last_month, np.minimum(rows.month[spells.end], last_month))
    return {
        "ead": balance[spells.start],
        "default_date": start,
        "months_observed": np.maximum(watched_to - rows.month[spells.start], 0).astype(np.int32),
        "close_date": np.where(ended, close, NEVER).astype(np.int32),
        "outcome": spells.outcome.astype(np.int8),
        "cure_balance": np.where(cured, np.maximum(last_known(rows, balance)[spells.end], 0), np.nan),
        "facility_id": as_text(rows.ids.take(rows.loan[spells.start])).to_numpy(),
    }


def _payments(rows: TapeRows, spells: Spells, moves: Movements) -> Payments:
    chosen, account = spells.rows_after_start(spells.last_cash)
    sums: dict[str, Any] = {"amount": moves.cash[chosen]}
    sums |= {role: rows.values[role][chosen] for role in ("cost", "drawing") if role in rows.values}
    payments = Payments(
        account.astype(np.int32),
        day=np.maximum(_flow_days(rows, moves, chosen), rows.day[spells.start][account]),
        row=rows.table.row_numbers(rows.place[chosen]),
        origin=rows.table.origin,
        **sums,
    )
    return payments.select(np.flatnonzero(np.logical_or.reduce([values != 0 for values in sums.values()])))


def _driver_rows(rows: TapeRows, start: Array, lag: int) -> tuple[Array, Array]:
    """The loan's latest row at least `lag` months before, and whether it has one."""
    key = rows.loan.astype(np.int64) * _MONTH_KEYS + rows.month
    earlier = np.searchsorted(key, key[start] - lag, side="right") - 1
    known = earlier >= rows.first[rows.loan[start]]
    return np.where(known, earlier, start), known


def _performing_rows(rows: TapeRows, spells: Spells, moves: Movements) -> Array:
    """The last row of each loan that still owes and is not in default."""
    live = (rows.values["balance"][rows.last] > 0) & np.isin(moves.ending[rows.last], (-1, CURED))
    loan = rows.loan[spells.start]
    live[loan[(spells.last_cash == rows.last[loan]) & (spells.outcome != CURED)]] = False
    return np.asarray(rows.last[live])


def _reconcile(rows: TapeRows, spells: Spells, moves: Movements) -> pd.DataFrame:
    """EAD + interest + drawings - cash - write-off should be the balance in the row that ends the default.

    `unexplained` is what that closing balance has beyond the sum.
    """
    chosen, default = spells.rows_after_start(spells.end)

    def total(values: Array) -> Array:
        return np.bincount(default, values[chosen], len(spells.start))

    closed = (spells.outcome >= 0) & (spells.outcome != CURED)
    table = pd.DataFrame(
        {
            "months": spells.end - spells.start,
            "ead": rows.values["balance"][spells.start],
            "interest": total(moves.interest),
            "drawings": total(rows.sums("drawing")),
            "cash": total(moves.cash),
            "write_off": total(rows.sums("write_off")),
            "closing_balance": np.where(closed, 0, last_known(rows, rows.values["balance"])[spells.end]),
        }
    )
    left = table["ead"] + table["interest"] + table["drawings"] - table["cash"] - table["write_off"]
    # Where a loss is stated but its amount is not, the amount is what was left.
    implied = closed & (spells.outcome != PAID) & ~moves.unexplained[spells.end] & (table["write_off"] == 0)
    table.loc[implied, "write_off"] = left.clip(lower=0)
    left = left.mask(implied, left.clip(upper=0))
    return table.assign(unexplained=table["closing_balance"] - left)


def _counts(source: _TapeSource, truncated: Spells, spells: Spells, performing: int) -> Iterator[Note]:
    rows = source.rows
    balance = rows.values["balance"]
    ead = balance[spells.start]
    ever_in_default = len(np.unique(rows.loan[np.append(spells.start, truncated.start)]))
    yield Note(of_books.TAPE_LOANS, len(rows.ids), rows=int(source.rows_by_month.sum()))
    yield Note(of_books.TAPE_NEVER_DEFAULTED, len(rows.ids) - ever_in_default)
    if count := len(truncated.start):
        owed = float(balance[truncated.start].sum())
        yield Note(
            of_books.tape_left_truncated(), count, owed, kind="warning" if count > len(ead) else "note"
        )
    yield Note(of_books.TAPE_DEFAULTED_LOANS, len(np.unique(rows.loan[spells.start])))
    yield Note(of_books.tape_defaults(source.rules.default_when), len(ead), float(ead.sum()))
    for code, outcome in enumerate(("open", *OUTCOMES), -1):
        chosen = spells.outcome == code
        if chosen.any():
            yield Note(of_books.tape_outcome(outcome), int(chosen.sum()), float(ead[chosen].sum()))
    yield Note(of_books.TAPE_PERFORMING, performing)


def _doubts(
    rows: TapeRows, spells: Spells, rules: TapeRules, last_month: int, unexplained: Array, no_drivers: Array
) -> Iterator[Note]:
    balance = last_known(rows, rows.values["balance"])
    dropouts = spells.end[(spells.outcome < 0) & (rows.month[spells.end] < last_month)]
    kind: NoteKind = "warning" if len(dropouts) > _MAX_DROPOUT * len(spells.start) else "note"
    yield from rows.note_rows(of_books.tape_rows_stop, dropouts, balance[dropouts].sum(), kind)
    chosen, _ = spells.rows_after_start(spells.end)
    chosen = np.append(chosen, spells.start[spells.start > rows.first[rows.loan[spells.start]]])
    after_gaps = np.sort(chosen[rows.month[chosen] - rows.month[chosen - 1] > 1])
    yield from rows.note_rows(of_books.tape_months_missing, after_gaps, kind="warning")
    vanished = np.nansum(balance[unexplained - 1])
    yield from rows.note_rows(of_books.unexplained_closures, unexplained, vanished)
    yield from rows.note_rows(partial(of_books.no_lagged_drivers, rules.drivers_lag), no_drivers)
    if rules.cash != "amount" and "interest" not in rows.values:
        yield Note(of_books.interest_missed(), kind="warning")


def _mismatches(reconciliation: pd.DataFrame, has_interest: bool) -> Iterator[Note]:
    for higher in (True, False):
        gap = reconciliation["unexplained"] * (1 if higher else -1)
        wrong = gap > _ROUNDING * (reconciliation["months"] + 1)
        if wrong.any():
            amount = float(gap[wrong].sum())
            # Interest that is not shown takes nothing from the cash, so it moves no recovery rate.
            matters = amount > MATERIALITY * reconciliation["ead"].sum() and (has_interest or not higher)
            finding = of_books.balances_unreconciled(higher, gap.nlargest(min(3, wrong.sum())).index.tolist())
            yield Note(finding, int(wrong.sum()), amount, kind="warning" if matters else "note")
