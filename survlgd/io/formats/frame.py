"""Finds the table inside a sheet or text file: below its titles, above its totals, without blank rows."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from survlgd.errors import InputError, listed
from survlgd.io.limits import MAX_COLUMNS, MAX_TITLE_ROWS
from survlgd.io.raw import Array, Note, RawTable, distinct, is_number, is_text, matches, to_numpy
from survlgd.io.roles import roles_among, roles_named
from survlgd.io.values.numbers import read_numbers

_TOTAL = (
    r"((grand|sub)[ -]?)?totals?( general| "
    r"général)?|totale|totaux|totaal|sum|summe|summa|suma|somme|gesamt\w*"
    r"|razem|ogółem|celkem|итого|всего"
)
TOTALS = re.compile(rf"(?i)\W*({_TOTAL})\W*")
_LIKE_TOTALS = re.compile(rf"(?i)\b({_TOTAL}|all)\b")  # a totals row only if it also adds up
_UNNAMED = "\0unnamed "


def header_row(rows: Sequence[Sequence[str]], mapping: Mapping[str, str]) -> int:
    """The first row that names most roles; where none does, the first row as wide as the table."""
    head = rows[: MAX_TITLE_ROWS + 1]
    filled = [sum(bool(cell.strip()) for cell in row) for row in head]
    wide = [position for position, count in enumerate(filled) if 2 * count > max(filled)]
    scores = {position: len(roles_among(head[position], mapping)) for position in wide}
    best = max(scores, key=lambda position: scores[position], default=0)
    # One match may be a category such as 'cash' in a file of covariates alone.
    return best if scores.get(best, 0) > 1 or not wide else wide[0]


def column_names(cells: Sequence[str], where: str) -> list[str]:
    if len(cells) > MAX_COLUMNS:
        raise InputError(f"{where} has {len(cells):,} columns; the limit is {MAX_COLUMNS:,}. Remove some.")
    names = [" ".join(cell.split()) or f"{_UNNAMED}{position + 1}" for position, cell in enumerate(cells)]
    twice = [name for name, count in Counter(names).items() if count > 1]
    if twice:
        raise InputError(f"{where}: the header names {listed(map(repr, twice))} twice. Rename or remove one.")
    return names


def trim(table: RawTable, mapping: Mapping[str, str]) -> RawTable:
    """Take out unnamed columns, blank rows and a totals row, and note each."""
    for name in table.columns:
        if name.startswith(_UNNAMED):
            if table.data[name].null_count < len(table):
                rule = f"{table.name}: column {name.removeprefix(_UNNAMED)} has no name and is not used"
                table = table.with_note(Note(rule, rows=len(table) - table.data[name].null_count))
            table = replace(table, data=table.data.drop_columns([name]))
    if len(table) and table.columns and all(column.null_count for column in table.data.columns):
        blank = np.logical_and.reduce([to_numpy(column.is_null()) for column in table.data.columns])
        if blank.any():
            where = np.flatnonzero(blank)
            note = Note(f"{table.name}: blank rows skipped", rows=len(where), examples=table.examples(where))
            table = table.with_note(note).take(np.flatnonzero(~blank))
    if len(table) > 1 and len(totals := _totals_rows(table, mapping)):
        note = Note(f"{table.name}: totals row skipped", rows=len(totals), examples=table.examples(totals))
        if totals[0] == len(table) - 1:
            return replace(table.with_note(note), data=table.data.slice(0, len(table) - 1))
        return table.with_note(note).take(np.delete(np.arange(len(table)), totals))
    return table


def _totals_rows(table: RawTable, mapping: Mapping[str, str]) -> Array:
    """The last row; and among accounts, where it would pass for one, any row whose id says so."""
    ids = [name for name in table.columns if "account_id" in roles_named(name, mapping)]
    found = np.zeros(len(table), bool)
    if ids and is_text(table.data[ids[0]]) and "ead" in roles_among(table.columns, mapping):
        found |= matches(table.data[ids[0]].cast(pa.string()), rf"(?i)^[^\pL\d]*({_TOTAL})[^\pL\d]*$")
    found[-1] |= _ends_in_totals(table, ids)
    return np.flatnonzero(found)


def _ends_in_totals(table: RawTable, ids: list[str]) -> bool:
    last = {name: table.data[name][-1].as_py() for name in table.columns}
    labelled = [name for name, cell in last.items() if isinstance(cell, str) and TOTALS.fullmatch(cell)]
    named = [str(last[name]) for name in ids if last[name] is not None and name not in labelled]
    if labelled and not named:  # without ids, 'total' may be a category: then the row is as full as any other
        return bool(ids) or None in last.values()
    suspect = bool(ids) and len(table) > 2 and all(map(_LIKE_TOTALS.search, named))
    return suspect and any(_is_sum(table.data[name]) for name in table.columns if name not in ids)


def _is_sum(column: pa.ChunkedArray) -> bool:
    readings = [to_numpy(column.cast(pa.float64(), safe=False))] if is_number(column) else []
    if is_text(column) and column[-1].is_valid:
        texts, codes = distinct(column)
        readings = [values[codes] for values in read_numbers(texts).values.values()]
    return any(values[-1] != 0 and abs(np.nansum(values[:-1]) - values[-1]) < 0.006 for values in readings)
