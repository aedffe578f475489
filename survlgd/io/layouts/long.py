"""The long panel: a row for each account and month."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.io.layouts.accounts import is_open
from survlgd.io.layouts.payments import Payments
from survlgd.io.raw import Array, Note, RawTable, distinct, is_text, one_spelling, to_numpy
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells


def one_row_per_account(
    cells: Cells, table: RawTable, account: Array, roles: Mapping[str, str], names: list[str]
) -> RawTable:
    """A long panel's account fields. One that changes over the months was not known at default."""
    count = int(account.max(initial=-1)) + 1

    def first_rows(rows: Array) -> Array:
        first = np.full(count, len(table))
        np.minimum.at(first, account[rows], rows)
        return first

    accounts = table.take(first_rows(np.arange(len(table))))
    columns = {}
    for name in names:
        column = table.data[name]
        if name == roles.get("outcome") and is_text(column):  # open until it ends
            column = pc.if_else(is_open(cells, table, name), None, column.cast(pa.string()))
        comparable = column
        if is_text(column):
            texts, codes = distinct(column)
            spellings = one_spelling(texts).dictionary_encode().indices
            comparable = spellings.take(pa.array(codes, mask=to_numpy(column.is_null())))
        if pa.types.is_null(column.type):
            columns[name] = accounts.data[name]
            continue
        first = first_rows(np.flatnonzero(to_numpy(column.is_valid())))
        chosen = pa.array(first, mask=first == len(table))
        changes = to_numpy(
            pc.fill_null(pc.not_equal(comparable, comparable.take(chosen).take(account)), False)
        )
        if name not in roles.values():  # nor was one that is filled in later
            changes |= to_numpy(column.is_valid()) & ~to_numpy(accounts.data[name].is_valid())[account]
        if not changes.any() or name == roles["account_id"]:
            columns[name] = column.take(chosen)
        elif name in roles.values():
            cause = (
                "it differs from the account's first row. An account has one value here: correct it, "
                "or if it is a running balance, say --column balance=NAME."
            )
            cells.complain(table, name, changes, cause)
            columns[name] = column.take(chosen)
        else:
            where = np.flatnonzero(changes)
            rule = f"{table.name}: column {name!r} changes within accounts, so it is no covariate at default"
            note = Note(rule, len(np.unique(account[where])), 0.0, len(where), table.examples(where))
            cells.log.notes.append(note)
    return replace(accounts, data=pa.table(columns))


def months_listed(cells: Cells, payments: Payments, count: int) -> Array:
    """Where a long panel does not say, an account was watched for the months that it has rows for."""
    last = np.zeros(count, np.int32)
    listed_months = np.zeros(count, np.int32)
    np.maximum.at(last, payments.account, payments.when)
    cells_seen = np.unique((payments.account.astype(np.int64) * 2048 + payments.when)[payments.when > 0])
    np.add.at(listed_months, cells_seen // 2048, 1)
    if (listed_months != last).any() or not (payments.amount == 0).any():
        cells.log.problems.append(
            f"{payments.origin.name}: it does not say how long each account was watched. Add default_date or "
            "months_observed, or list every observed month, with 0 where nothing was paid."
        )
    cells.log.notes.append(Note("months observed taken from each account's last row", accounts=count))
    return last


def defaults_of(cells: Cells, table: RawTable, roles: Mapping[str, str]) -> Array:
    """A number for each row's default. A loan has several where its rows have several default dates."""
    loan = account_ids.group(account_ids.read_ids(cells, table, roles["account_id"]))
    if "default_date" not in roles or table.data[roles["default_date"]].null_count:
        return loan
    day = distinct(table.data[roles["default_date"]])[1]
    return account_ids.group(pa.chunked_array([loan.astype(np.int64) * (day.max(initial=0) + 1) + day]))
