"""Finds the table inside a sheet or text file: its header, and what a report prints around it."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError, listed
from survlgd.io.raw import Array, Note, RawTable, as_floats, distinct, is_number, is_text, matches, to_numpy
from survlgd.io.roles import roles_among, roles_named
from survlgd.io.values.numbers import read_numbers
from survlgd.limits import MAX_COLUMNS, MAX_TITLE_ROWS
from survlgd.wording import of_reading as wording

_UNNAMED = "\0unnamed "
_TOTAL = (
    r"((grand|sub)[ -]?)?totals?( general| général)?|totale|totaux|totaal|sum|summe|summa|suma|somme"
    r"|gesamt\w*|zwischensumme|sous-total|razem|ogółem|celkem|итого|всего"
)
_TOTALS = re.compile(rf"(?i)\W*({_TOTAL})\W*")
_HAS_TOTAL = rf"(?i)(^|[^\pL])({_TOTAL}|all|average|mean)([^\pL]|$)"
_RULE = r"^[\s|+]*[-=_*~]{3,}[-=_*~|+\s]*$"
# A database's count of rows, a page number, or a line of words.
_WORDS = re.compile(r"\(\d+ rows?(\(s\))?( affected)?\)|(?=.*[^\W\d]{3}).*\S\s+\S.*")
_ROUNDING = 0.006  # a total may be rounded to cents: half a cent, and some room for floating point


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
    names = [
        " ".join(str(cell).split()) or f"{_UNNAMED}{position + 1}" for position, cell in enumerate(cells)
    ]
    twice = [name for name, count in Counter(names).items() if count > 1]
    if twice:
        raise InputError(f"{where}: the header names {listed(map(repr, twice))} twice. Rename or remove one.")
    return names


def is_decoration(line: str, delimiter: str) -> bool:
    """Whether a line with another number of fields than the header is a blank, a rule, a total or words."""
    cells = line.split(delimiter)
    if not "".join(cells).strip(" \t\f\x1a") or re.match(_RULE, line) or _TOTALS.fullmatch(cells[0]):
        return True
    filled = [cell for cell in cells if cell.strip()] or [""]
    # A line with other delimiters is a row of another file's, and one with a comma may be a row cut short.
    is_row = len(filled) > 1 or len(re.findall(r"[,;\t|]", filled[0])) > 1
    return not is_row and bool(_WORDS.fullmatch(filled[0].strip()))


def trim(table: RawTable, mapping: Mapping[str, str]) -> RawTable:
    """Without blank rows, page headers, rules, footers and totals. Each kind that is found gets a note."""
    for name in table.columns:
        if name.startswith(_UNNAMED):
            if filled := len(table) - table.data[name].null_count:
                finding = wording.unnamed_column(table.name, int(name.removeprefix(_UNNAMED)))
                table = table.with_note(Note(finding, rows=filled))
            table = table.drop([name])
    if not len(table) or not table.columns:
        return table
    if all(column.null_count for column in table.data.columns):
        table = table.without(_filled_cells(table) == 0, wording.blank_rows_skipped(table.name))
    if table.untyped and all(is_text(each) or pa.types.is_null(each.type) for each in table.data.columns):
        table = table.without(_page_lines(table), wording.page_lines_skipped(table.name))
    return _without_totals(table, mapping) if len(table) > 1 else table


def _filled_cells(table: RawTable) -> Array:
    return np.asarray(sum(to_numpy(column.is_valid()).astype(np.int16) for column in table.data.columns))


def _page_lines(table: RawTable) -> Array:
    names = [name for name in table.columns if is_text(table.data[name])]
    if len(names) < 2:
        return np.zeros(len(table), bool)
    first, second = (pc.utf8_trim(table.data[name], " \t\f\ufeff") for name in names[:2])
    header = to_numpy(pc.fill_null(pc.and_(pc.equal(first, names[0]), pc.equal(second, names[1])), False))
    found = header | (matches(first, _RULE) & (matches(second, _RULE) | to_numpy(second.is_null())))
    if len(names) > 2 and second.null_count:  # a page's title or number, alone in its row
        found |= (_filled_cells(table) == 1) & matches(first, r"\pL{3}.*\s\S|\s.*\pL{3}")
    return np.asarray(found)


def _without_totals(table: RawTable, mapping: Mapping[str, str]) -> RawTable:
    by_role = {role: name for name in reversed(table.columns) for role in roles_named(name, mapping)}
    found = np.zeros(len(table), bool)
    found[-1] = _ends_in_totals(table, mapping)
    skipped = wording.totals_row_skipped(table.name)
    money = by_role.get("ead", by_role.get("amount"))
    if "account_id" not in by_role or money is None:
        return table.without(found, skipped)
    ids = table.data[by_role["account_id"]]
    dates = [table.data[by_role[role]] for role in ("default_date", "date", "month") if role in by_role]
    suspects = _suspects(ids, dates, "ead" in by_role)
    if not len(suspects):
        return table.without(found, skipped)
    labels = ids.take(suspects).cast(pa.string())
    # Such an id is no account's, whatever stands beside it.
    found[suspects] |= matches(labels, rf"(?i)^[^\pL\d]*({_TOTAL})[^\pL\d]*$")
    named = matches(labels, _HAS_TOTAL)
    for values in _readings(table.data[money]):
        found[suspects] |= _add_up(values, suspects, named)
    doubtful = suspects[matches(labels, rf"(?i)(^|\s)({_TOTAL}):?$") & ~found[suspects]]
    if len(doubtful):
        table = table.with_note(table.note(wording.doubtful_totals_kept(table.name), doubtful, "warning"))
    return table.without(found, skipped)


def _suspects(ids: pa.ChunkedArray, dates: list[pa.ChunkedArray], has_accounts: bool) -> Array:
    """The rows with no id or no date; among accounts, also those whose id is words among codes."""
    marked = np.zeros(len(ids), bool)
    for column in (ids, *dates):
        if 0 < column.null_count <= len(column) / 2:
            marked |= to_numpy(column.is_null())
    if has_accounts and is_text(ids):
        ids = ids.cast(pa.string())
        if not pc.all(pc.ascii_is_decimal(ids)).as_py():
            wordy = matches(ids, r"^\D*$|\S\s+\S")
            if wordy.mean() > 0.5:  # then words are usual, and only these say something
                wordy[wordy] = matches(ids.filter(wordy), _HAS_TOTAL)
            marked |= wordy
    return np.flatnonzero(marked)


def _add_up(values: Array, suspects: Array, named: Array) -> Array:
    """Which suspects hold the sum of the rows since an earlier suspect or the top, or the mean of all."""
    own = values[suspects]
    others = np.nan_to_num(values)
    others[suspects] = 0
    sums = np.cumsum(others)[suspects]
    rows_before = suspects - np.arange(len(suspects))
    found = named & (np.abs(own - sums / np.maximum(rows_before, 1)) < _ROUNDING)
    starts, first = np.unique(np.append(0, sums), return_index=True)
    start = np.minimum(np.searchsorted(starts, sums - own - _ROUNDING), len(starts) - 1)
    rows = rows_before - np.append(0, rows_before)[first[start]]
    # One row may equal the next by chance, so there the id must say "total" too.
    found |= (np.abs(sums - own - starts[start]) < _ROUNDING) & (rows >= np.where(named, 1, 2)) & (own != 0)
    return np.asarray(found)


def _ends_in_totals(table: RawTable, mapping: Mapping[str, str]) -> bool:
    ids = [name for name in table.columns if "account_id" in roles_named(name, mapping)]
    last = {
        name: table.data[name][-1].as_py()
        for name in table.columns
        if is_text(table.data[name]) or name in ids
    }
    labelled = [name for name, cell in last.items() if isinstance(cell, str) and _TOTALS.fullmatch(cell)]
    if any(last[name] is not None and name not in labelled for name in ids):
        return False
    if labelled:  # without ids, 'total' may be a category: then the row is as full as any other
        return bool(ids) or not all(column[-1].is_valid for column in table.data.columns)
    others = (table.data[name] for name in table.columns if name not in ids)
    return bool(ids) and len(table) > 2 and any(map(_ends_in_its_sum, others))


def _ends_in_its_sum(column: pa.ChunkedArray) -> bool:
    readings = _readings(column) if column[-1].is_valid else []
    return any(
        values[-1] != 0 and abs(np.nansum(values[:-1]) - values[-1]) < _ROUNDING for values in readings
    )


def _readings(column: pa.ChunkedArray) -> list[Array]:
    """The column's numbers under each decimal mark."""
    if is_number(column):
        return [as_floats(column)]
    if not is_text(column):
        return []
    texts, codes = distinct(column)
    return [values[codes] for values in read_numbers(texts).values.values()]
