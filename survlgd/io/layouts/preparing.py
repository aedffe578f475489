"""What the user's options do to a table before its roles are read: rows are chosen and columns joined."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from survlgd.errors import listed
from survlgd.io.raw import Array, Note, RawTable, ReadingLog, distinct, to_numpy
from survlgd.io.roles import MONEY_ROLES, find_roles, matching, plain
from survlgd.io.values.cells import Cells, word_key

NOT_CHOSEN = "payment rows left out by where"


def with_sums(cells: Cells, table: RawTable, side: str) -> RawTable:
    """A role that names several columns gets one, of that name, with their sum."""
    mapping = cells.options.columns
    for role in MONEY_ROLES:
        wanted = mapping.get(f"{side}.{role}", mapping.get(role, ""))
        if len(names := matching(wanted, table.columns)) > 1:
            total = sum_of(
                [cells.numbers(table, name, money=1 if role == "amount" else -1) for name in names]
            )
            table = _replaced(table, names, wanted, total)
    return table


def sum_of(columns: Sequence[Array]) -> Array:
    """Blank only where all are."""
    if len(columns) == 1:
        return columns[0]
    return np.where(np.isnan(columns).all(axis=0), np.nan, np.nansum(columns, axis=0))


def _replaced(table: RawTable, names: Sequence[str], name: str, values: Array) -> RawTable:
    table = replace(table, data=table.data.drop_columns(list(names)))
    return table.with_column(name, pa.array(values, from_pandas=True))


def with_net_of_sides(cells: Cells, table: RawTable) -> RawTable:
    """A ledger with a credit and a debit column and no amount: the amount is the one less the other."""
    sides = find_roles(table, ("credit", "debit", "amount"), cells.options.columns, ReadingLog(), "payments")
    if "amount" in sides or "credit" not in sides:
        return table
    mapped = {name for wanted in cells.options.columns.values() for name in matching(wanted, table.columns)}
    credits = cells.numbers(table, sides["credit"], money=1)
    if "debit" not in sides or (sides["debit"] in mapped and "debit" not in cells.options.columns):
        return _replaced(table, [sides["credit"]], "amount", credits)
    debits = cells.numbers(table, sides["debit"], money=-1)
    if np.nansum(debits) < 0:  # written with their sign
        debits = -debits
    if total := float(np.nansum(debits)):
        cells.log.notes.append(
            Note(
                f"{table.name}: the debits in {sides['debit']!r} are set against the credits, as reversals",
                amount=total,
                rows=int(np.count_nonzero(np.nan_to_num(debits))),
                kind="warning",
                advice=f"If they are costs, say --column cost={sides['debit']}; "
                "if they are interest or other "
                f"charges to the borrower, --column amount={sides['credit']} --unused {sides['debit']}.",
            )
        )
    return _replaced(table, list(sides.values()), "amount", sum_of([credits, -debits]))


def chosen_rows(cells: Cells, table: RawTable, amount: str | None) -> Array:
    """Which rows `where` keeps. The others' cash is a step of the log."""
    keep = np.ones(len(table), bool)
    for wanted, values in cells.options.where.items():
        names = [name for name in table.columns if plain(name) == plain(wanted)]
        if not names:
            offered = listed(map(repr, table.columns), 12)
            cells.log.problems.append(
                f"{table.name}: where names no column {wanted!r}. Choose among {offered}."
            )
            continue
        texts, codes = distinct(table.data[names[0]])
        found = [word_key(text) for text in texts.to_pylist()]
        kept = np.isin(found, [word_key("" if value is None else value) for value in values])
        if len(table) and not kept.any() and cells.whole:
            cells.log.problems.append(
                f"{table.name}, column {names[0]!r}: no row has {listed(map(repr, values))}. "
                f"Its values are {listed(map(repr, texts.to_pylist()), 12)}."
            )
        keep &= kept[codes]
    if not keep.all():
        out = np.flatnonzero(~keep)
        cash = cash_in(cells, table.take(out), amount).sum()
        cells.log.notes.append(Note(NOT_CHOSEN, 0, 0.0 - float(cash), len(out), table.examples(out), "step"))
    return keep


def cash_in(cells: Cells, table: RawTable, amount: str | None) -> Array:
    """For a note. A cell that cannot be read counts as 0, and is not complained of here."""
    if amount is None:
        return np.zeros(len(table))
    cash = np.nan_to_num(Cells(cells.tables, cells.options, ReadingLog()).money(table, amount, "amount"))
    return -cash if cells.options.receipts == "negative" else cash


def with_calendar_months(cells: Cells, table: RawTable, year: str, month: str, name: str) -> RawTable:
    """A year and a month of the year become one column of dates."""
    years = cells.numbers(table, year, blank="Give each row its year.")
    months = cells.numbers(table, month, blank="Give each row its month.")
    cells.complain(table, month, ~np.isin(months, np.arange(1, 13)), "not a month from 1 to 12. Correct it.")
    stamps = np.clip(np.nan_to_num(years * 100 + months), 0, 1e9).astype(np.int64)
    return replace(table, data=table.data.drop_columns([year, month])).with_column(name, pa.array(stamps))


def has_cash(table: RawTable, names: Sequence[str]) -> Array:
    return np.asarray(np.logical_or.reduce([to_numpy(table.data[name].is_valid()) for name in names]))
