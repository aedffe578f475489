"""Tables that hold no ledger: accounts to score, covariates to join, and estimates to validate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError, listed, warn
from survlgd.io.formats.sources import choose, open_tables, unread_siblings
from survlgd.io.layouts.accounts import RESERVED, id_index, read_rates
from survlgd.io.layouts.tables import Tables
from survlgd.io.raw import Note, ReadingLog, sentence_of
from survlgd.io.roles import (
    check_mapped_columns_exist,
    check_mapping,
    find_roles,
    plain,
    require,
    roles_named,
)
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.covariates import read_covariate
from survlgd.io.values.dates import as_timestamps
from survlgd.io.values.missing import without_missing
from survlgd.options import ReadOptions

SCORING_ROLES = ("account_id", "ead", "rate", "default_date")


def open_plain(
    source: Any,
    label: str,
    options: ReadOptions,
    roles: Sequence[str],
    usual: Mapping[str, str] | None = None,
) -> tuple[Cells, dict[str, str]]:
    """`usual` names columns that play their roles if the table has them."""
    check_mapping(options.columns)
    table = choose(open_tables(source, label, options), "sheet", options.columns, *roles[:2])
    table = without_missing(table, options)
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. Add some.")
    cells = Cells([table], options, ReadingLog(notes=[*table.notes, *unread_siblings([table], options)]))
    mapping = {role: column for role, column in options.columns.items() if role.split(".")[-1] in roles}
    check_mapped_columns_exist([table], mapping, cells.log)
    spelt = {plain(name): name for name in table.columns}
    found = {
        role: name if name in table.columns else spelt.get(plain(name))
        for role, name in (usual or {}).items()
    }
    mapping = {role: name for role, name in found.items() if name} | mapping
    return cells, find_roles(table, roles, mapping, cells.log, "accounts")


def finish(cells: Cells) -> None:
    cells.log.stop_at_problems()
    for note in cells.log.notes:
        if note.kind == "warning":
            warn(sentence_of(note))


def by_role(frame: pd.DataFrame, usual: Mapping[str, str]) -> pd.DataFrame:
    """Accounts in memory, by their ids where they have some, with each role also under its own name."""
    names = [name for name in frame if isinstance(name, str)]
    for role in SCORING_ROLES:
        found = (
            [usual[role]]
            if usual.get(role) in names
            else [name for name in names if role in roles_named(name, {})]
        )
        if role not in names and role != frame.index.name and len(found) == 1:
            frame = frame.assign(**{role: frame[found[0]]})
    return frame.set_index("account_id") if "account_id" in frame else frame


def read_accounts(
    source: Any, options: ReadOptions, kinds: Mapping[str, str], usual: Mapping[str, str], dated: bool = False
) -> pd.DataFrame:
    """Accounts to score, with those of the covariates in `kinds` that the table has."""
    cells, roles = open_plain(source, "accounts", options, SCORING_ROLES, usual)
    (table,) = cells.tables
    require(table, roles, cells.log, "account_id")
    columns: dict[str, Any] = {}
    for name, kind in kinds.items():
        if name == "ead" and name in roles:
            columns[name] = cells.money(table, roles[name], "ead", blank="Give the exposure.")
        elif name == "rate" and name in roles:
            columns[name] = read_rates(cells, table, roles[name])
        elif kind == "date" and name in table.columns:
            columns[name] = as_timestamps(cells.dates(table, name, month_end=False))
        elif name in table.columns:
            columns[name] = read_covariate(cells, table, name, kind)
        elif len(alike := [column for column in table.columns if plain(column) == plain(name)]) == 1:
            columns[name] = read_covariate(cells, table, alike[0], kind)
    if "default_date" in roles and (dated or set(kinds) - set(columns)):  # macroeconomic values go by it
        columns["default_date"] = as_timestamps(cells.dates(table, roles["default_date"], month_end=False))
    cells.log.stop_at_problems()
    ids = account_ids.trimmed(account_ids.read_ids(cells, table, roles["account_id"]))
    account_ids.check_account_ids(cells, table, roles["account_id"], ids, account_ids.repeated_ids(ids))
    finish(cells)
    return pd.DataFrame(columns, index=id_index(ids))


def read_covariates_by_id(
    source: Any, options: ReadOptions, book: Tables
) -> tuple[dict[str, Any], list[Note]]:
    """Each column of a table, in the order of the book's accounts, and the notes for the log."""
    if isinstance(source, pd.Series):
        if source.name is None:
            raise InputError("The Series of covariates has no name. Give it one with .rename('NAME').")
        source = source.to_frame()
    usual = {"account_id": book.columns.get("account_id", "account_id")}
    if isinstance(source, pd.DataFrame) and source.index.name == usual["account_id"]:
        source = source.rename_axis("account_id")
    cells, roles = open_plain(source, "covariates", options, ("account_id",), usual)
    (table,) = cells.tables
    require(table, roles, cells.log, "account_id")
    cells.log.stop_at_problems()
    names = [name for name in table.columns if name != roles["account_id"]]
    if taken := [name for name in names if name in RESERVED]:
        raise InputError(
            f"{table.name}: {listed(map(repr, taken))} is the name of a role, not of a covariate. "
            "Rename it, or correct the input and read the book again."
        )
    if not names:
        raise InputError(f"{table.name} has ids but no other column. Add the covariates.")
    ids = account_ids.trimmed(account_ids.read_ids(cells, table, roles["account_id"]))
    account_ids.check_account_ids(cells, table, roles["account_id"], ids, account_ids.repeated_ids(ids))
    columns = {name: read_covariate(cells, table, name) for name in names}
    cells.log.stop_at_problems()
    known = book.covariates.index
    account = account_ids.locate(cells, table, ids, pa.chunked_array([pa.array(known.to_numpy())]))
    if (account < 0).all():
        raise InputError(
            f"{table.name}: none of its ids is in the book. They look like {ids[0].as_py()!r}, "
            f"the book's like {known[:1].tolist()[0]!r}. Check that both use the same id."
        )
    cells.note(table, "rows of no account in the book are not used", account < 0)
    row = np.full(len(known), -1)
    row[account[account >= 0]] = np.flatnonzero(account >= 0)
    if (row < 0).any():
        rule = f"{table.name} has no row for account {listed(known[row < 0], 3)}, whose values are missing"
        cells.log.notes.append(Note(rule, int((row < 0).sum()), kind="warning", advice="Add their rows."))
    if replaced := [name for name in names if name in book.covariates]:
        cells.log.notes.append(Note(f"{table.name}: takes the place of the covariate {listed(replaced)}"))
    joined = {name: pd.api.extensions.take(values, row, allow_fill=True) for name, values in columns.items()}
    return joined, cells.log.notes
