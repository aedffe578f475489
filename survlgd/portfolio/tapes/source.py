"""Opens a tape and its loans' terms, and gives the covariates of any of its rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import listed
from survlgd.io.formats.batches import Batches
from survlgd.io.formats.sources import choose, open_tables, unread_siblings
from survlgd.io.layouts.accounts import read_covariates, read_rates
from survlgd.io.layouts.tape.rows import TapeRows, in_one_currency, read_rows
from survlgd.io.layouts.tape.scan import scan
from survlgd.io.layouts.tape.shape import Shape
from survlgd.io.raw import Array, Note, RawTable, ReadingLog
from survlgd.io.roles import TAPE_ALIASES, check_mapped_columns_exist, check_mapping, find_roles, require
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import NEVER
from survlgd.io.values.missing import without_missing
from survlgd.options import ReadOptions
from survlgd.portfolio.tapes.rules import TapeRules

_DRIVERS = ("days_past_due", "months_past_due")  # roles that are covariates too


@dataclass(frozen=True)
class TapeSource:
    rows: TapeRows
    rows_by_month: pd.Series
    rules: TapeRules
    shape: Shape
    cells: Cells
    loans: RawTable | None  # the fixed terms, without the columns that play a role
    position: Array  # of each loan among those terms, or -1

    @classmethod
    def open(cls, tape: Any, terms: Any, rules: TapeRules, options: ReadOptions) -> "TapeSource":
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
        for option, value in (pair for table in tables for pair in table.detected):
            log.detect(option, value)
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
    cells.log.notes += rows.note(
        f"loans with no row in {loans.name} get blank terms",
        rows.first[position < 0],
        kind="warning",
        advice="Add their rows.",
    )
    if unused := len(ids) - int((position >= 0).sum()):
        cells.log.notes.append(Note(f"{loans.name}: loans that are not on the tape", unused))
    return position
