"""A tape's defaults as the two ordinary tables, with the log that leads to them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError, listed
from survlgd.io.formats.sources import Batches, choose, open_tables, unread_siblings
from survlgd.io.layouts.accounts import id_index, read_covariates, read_rates
from survlgd.io.layouts.columns import made_constant, prepared, refuse_idle_options, rows_with
from survlgd.io.layouts.keys import numbered_ids
from survlgd.io.layouts.payments import Payments
from survlgd.io.layouts.tape_columns import Shape
from survlgd.io.layouts.tape_rows import Scanned, TapeRows, in_one_currency, read_rows, scan
from survlgd.io.layouts.tidy_tables import Tables, with_dates_as_given
from survlgd.io.raw import Array, Note, RawTable, ReadingLog, to_numpy
from survlgd.io.roles import (
    TAPE_ALIASES,
    check_mapped_columns_exist,
    check_mapping,
    find_roles,
    plain,
    require,
)
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import NEVER, as_timestamps, month_end, month_of
from survlgd.io.values.ids import as_text, with_joined_ids
from survlgd.options import ReadOptions, either, option
from survlgd.portfolio import tape_log
from survlgd.portfolio.audit.end_of_data import without_strays
from survlgd.portfolio.flows import CURED
from survlgd.portfolio.tape_rules import (
    Movements,
    Spells,
    TapeRules,
    copied_back,
    find_spells,
    last_known,
    left_truncated,
)
from survlgd.wording import of_books, of_reading

TAPE = "tape"
_DRIVERS = ("days_past_due", "months_past_due")  # roles that are covariates too
_KNOWN_BEFORE = 0.9  # of the defaults; a few may lack any value in a given month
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
    loan_count: int  # with those that `accounts_where` leaves out
    money_of_others: dict[str, float]  # theirs, by role

    @classmethod
    def open(cls, tape: Any, terms: Any, rules: TapeRules, options: ReadOptions) -> "_TapeSource":
        check_mapping(options.columns)
        log = ReadingLog()
        batches = Batches(tape, "tape")
        head = batches.head(options)
        if batches.files and terms is not None and _is_more_tape(head, terms, options):
            return cls.open([*batches.files, *Batches(terms, "tape").files], None, rules, options)
        head = with_joined_ids(head, options.columns, [*options.where, *options.accounts_where])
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
            if unused := [name for name in twice if name not in fixed.values()]:
                log.notes.append(Note(of_reading.columns_on_both(loans.name, unused)))
            loans = replace(loans, data=loans.data.drop_columns(twice))
        count = len(rows.ids)
        others: dict[str, float] = {}
        if options.accounts_where:
            kept = _chosen_loans(cells, scanned, loans, position)
            rows, others = rows.of_loans(kept)
            position = position[kept]
            log.notes.append(Note(of_reading.ACCOUNTS_NOT_CHOSEN, count - len(rows.ids)))
        rows = in_one_currency(cells, rows, loans, position, shape.given)
        log.stop_at_problems()
        refuse_idle_options(cells, "a tape", {*_roles_read(shape, rules), *fixed})
        log.stop_at_problems()
        return cls(rows, scanned.rows_by_month, rules, shape, cells, loans, position, count, others)

    @property
    def drivers(self) -> list[str]:
        """The tape's own columns that are covariates and play no role."""
        played = [name for names in self.shape.roles.values() for name in names]
        passed_over = {*map(plain, self.cells.options.where), *made_constant(self.cells.options)}
        return [
            name for name in self.rows.table.columns if name not in played and plain(name) not in passed_over
        ]

    def known_before(self, start: Array) -> frozenset[str]:
        """The drivers that already had a value in the row before these defaults, wherever they have one."""
        rows = self.rows
        start = start[start > rows.first[rows.loan[start]]]

        def filled(name: str, at: Array) -> int:
            return len(at) - int(rows.table.data[name].take(rows.place[at]).null_count)

        return frozenset(
            name for name in self.drivers if filled(name, start - 1) > _KNOWN_BEFORE * filled(name, start)
        )

    def covariates(self, rows: Array, known: Array) -> dict[str, Any]:
        """Those of these rows and their loans. The tape's own are blank where `known` is False."""
        parts = [(self.rows.table.select(self.drivers), np.where(known, self.rows.place[rows], -1))]
        if self.loans is not None:
            constant = made_constant(self.cells.options)
            terms = self.loans.select(name for name in self.loans.columns if plain(name) not in constant)
            parts.append((terms, self.position[self.rows.loan[rows]]))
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


def _roles_read(shape: Shape, rules: TapeRules) -> set[str]:
    """With the kinds of rows that the tape has, as `refuse_idle_options` takes them."""
    roles = {*shape.roles, "rate", "currency"}
    if not shape.blocks:
        roles |= {"tape rows", "month", "period"}
    if rules.cash == "balance":
        return roles - {"type"}
    return roles | ({"monthly amounts"} if shape.blocks else {"monthly amounts", "payment rows"})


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
    return prepared(table, options, keep_rows=True)


def _chosen_loans(cells: Cells, scanned: Scanned, loans: RawTable | None, position: Array) -> Array:
    """Those that `accounts_where` keeps, in order of id."""
    by_id = to_numpy(pc.sort_indices(scanned.ids))
    kept = np.ones(len(by_id), bool)
    for name, values in cells.options.accounts_where.items():
        if name in scanned.chosen and scanned.chosen[name].any():
            kept &= scanned.chosen[name][by_id]
        else:
            table = scanned.table if loans is None or name in scanned.chosen else loans
            chosen = rows_with(cells, table, "accounts_where", {name: values})
            cells.log.stop_at_problems()
            kept &= np.append(chosen, False)[position]
    if not kept.any():
        raise InputError(f"{option('accounts_where')} keeps no loan of {scanned.table.name}. Widen it.")
    return kept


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
                f"{self.name} has no default whose start is seen. {shows_log} shows its log. "
                f"For a tape of workouts only, say {option('default_when', 'first-row')}."
            )
        return self.tables


def find_defaults(tape: Any, loans: Any, rules: TapeRules, options: ReadOptions) -> TapeDefaults:
    source = _TapeSource.open(tape, loans, rules, options)
    rows = source.rows
    rules = source.rules
    log = source.cells.log
    if "outcome" in rows.values and (copied := copied_back(rows, rules)).any():
        log.notes += rows.note_rows(of_books.tape_outcome_copied_back, np.flatnonzero(copied))
        rows = replace(rows, values={**rows.values, "outcome": np.where(copied, -1, rows.values["outcome"])})
    moves = Movements.of(rows, rules)
    every_spell = find_spells(rows, moves, rules)
    truncated = left_truncated(rows, every_spell, rules)
    spells = every_spell.take(~truncated)
    _refuse_unexplained_closures(rows, tape_log.unexplained_closures(spells, moves), rules)
    days = source.rows_by_month.set_axis(month_end(source.rows_by_month.index.to_numpy()))
    days, notes = without_strays(days, int(rows.day[spells.start].max(initial=0)))
    last_month = int(month_of(days.index.to_numpy())[-1])

    loan = rows.loan[spells.start]
    number = np.arange(len(loan)) - np.searchsorted(loan, loan) + 1
    index = id_index(numbered_ids(rows.ids.take(loan), number))
    performing = _performing_rows(rows, every_spell, moves)
    # A row that writes a loan off or closes it shows what came after the default, so the one before speaks.
    after_the_event = (spells.first_cash == spells.start) & (spells.start > rows.first[loan])
    lag = np.maximum(rules.drivers_lag, after_the_event)
    drivers, known = _driver_rows(rows, spells.start, lag)
    # Read together, so that a column is of one kind in both.
    both = pd.DataFrame(
        source.covariates(np.append(drivers, performing), np.append(known, np.ones(len(performing), bool))),
        pd.RangeIndex(len(loan) + len(performing)),
    )
    covariates = both.iloc[: len(loan)].set_axis(index)
    terms = _terms(rows, spells, moves, last_month)
    if "rate" in covariates:
        terms["rate"] = covariates.pop("rate").to_numpy()
    reconciliation = tape_log.reconcile(rows, spells, moves).set_axis(index)
    unseen = every_spell.take(truncated)
    notes += [
        Note(of_books.TAPE_LOANS, source.loan_count, rows=int(source.rows_by_month.sum())),
        *tape_log.counts(rows, moves, unseen, spells, rules),
        Note(of_books.TAPE_PERFORMING, len(performing)),
        *tape_log.money(rows, rules, unseen, spells, terms["ead"].sum(), source.money_of_others),
        *tape_log.doubts(rows, moves, spells, rules, last_month),
        *rows.note_rows(partial(of_books.no_lagged_drivers, rules.drivers_lag), spells.start[~known]),
        *tape_log.mismatches(reconciliation, "interest" in rows.values),
    ]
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
        known_before_default=source.known_before(spells.start),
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


def _terms(rows: TapeRows, spells: Spells, moves: Movements, last_month: int) -> dict[str, Array]:
    balance = rows.values["balance"]
    start = rows.day[spells.start]
    ended = spells.outcome >= 0
    cured = spells.outcome == CURED
    close = np.where(cured, rows.day[spells.end], np.maximum(_flow_days(rows, None, spells.end), start))
    watched_to = np.where(ended, last_month, np.minimum(rows.month[spells.end], last_month))
    return {
        "ead": moves.ead[spells.start],
        "default_date": start,
        "months_observed": np.maximum(watched_to - rows.month[spells.start], 0).astype(np.int32),
        "close_date": np.where(ended, close, NEVER).astype(np.int32),
        "outcome": spells.outcome.astype(np.int8),
        "cure_balance": np.where(cured, np.maximum(last_known(rows, balance)[spells.end], 0), np.nan),
        "facility_id": as_text(rows.ids.take(rows.loan[spells.start])).to_numpy(),
    }


def _payments(rows: TapeRows, spells: Spells, moves: Movements) -> Payments:
    chosen, account = spells.rows_until(spells.last_kept)
    sums: dict[str, Any] = {"amount": moves.cash[chosen]}
    sums |= {role: rows.values[role][chosen] for role in ("cost", "drawing") if role in rows.values}
    if "drawing" in sums:  # the EAD holds the starting row's
        sums["drawing"] = sums["drawing"] * (chosen > spells.start[account])
    payments = Payments(
        account.astype(np.int32),
        day=np.maximum(_flow_days(rows, moves, chosen), rows.day[spells.start][account]),
        row=rows.table.row_numbers(rows.place[chosen]),
        origin=rows.table.origin,
        **sums,
    )
    return payments.select(np.flatnonzero(np.logical_or.reduce([values != 0 for values in sums.values()])))


def _driver_rows(rows: TapeRows, start: Array, lag: Array) -> tuple[Array, Array]:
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
