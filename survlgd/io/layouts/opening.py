"""Opens the one or two tables of a book, and chooses among a workbook's sheets."""

from dataclasses import replace
from typing import Any

from survlgd.errors import InputError
from survlgd.io.formats.sources import choose, open_tables, unread_siblings
from survlgd.io.raw import RawTable, ReadingLog
from survlgd.io.roles import (
    check_mapped_columns_exist,
    check_mapping,
    roles_among,
)
from survlgd.io.values.cells import Cells
from survlgd.io.values.missing import without_missing
from survlgd.options import ReadOptions


def open_book(accounts: Any, payments: Any, options: ReadOptions, whole: bool = True) -> Cells:
    """The one or two tables of a book, as cells."""
    check_mapping(options.columns)
    log = ReadingLog()
    sources = [without_missing(table, options) for table in _open(accounts, payments, options, log)]
    for table in sources:
        log.notes.extend(table.notes)
        for option, value in table.detected:
            log.detect(option, value)
    log.notes.extend(unread_siblings(sources, options))
    check_mapped_columns_exist(sources, options.columns, log)
    if whole and not len(sources[0]):
        raise InputError(*log.problems, f"{sources[0].name} has a header but no rows. Add the accounts.")
    return Cells(sources, options, log, whole)


def _open(accounts: Any, payments: Any, options: ReadOptions, log: ReadingLog) -> list[RawTable]:
    def attempt(source: Any, label: str, own: ReadOptions) -> list[RawTable]:
        try:
            return open_tables(source, label, own)
        except InputError as error:
            log.problems.extend(error.problems)
            return []

    if payments is None and options.payments_sheet:
        payments = accounts
    first = attempt(accounts, "accounts", options)
    of_payments = replace(options, sheet=options.payments_sheet, names=options.payments_names)
    second = [] if payments is None else attempt(payments, "payments", of_payments)
    log.stop_at_problems()
    main = choose(first, "sheet", options.columns, "ead")
    if main.sheet is not None:
        log.detect("sheet", main.sheet)
    if payments is None:  # a workbook may hold both tables
        second = [
            table
            for table in first
            if table is not main and {"account_id", "amount"} <= roles_among(table.columns, options.columns)
        ]
    if not second:
        return [main]
    ledger = choose(second, "payments_sheet", options.columns, "amount")
    if ledger.sheet is not None:
        log.detect("payments_sheet", ledger.sheet)
    return [main, ledger]
