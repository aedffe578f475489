"""Account ids: kept as spelt, and matched across the two tables."""

from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.io.raw import EXACT_INTEGERS, Array, RawTable, is_text, matches, to_numpy
from survlgd.io.roles import ID_ROLES, patterns_of
from survlgd.io.values.cells import Cells
from survlgd.parallel import on_threads
from survlgd.wording import of_reading as wording

# Spelt out so that Spark can send an account's rows to one partition by the same rule.
POINT_ZERO = r"^(-?\d+)[.,](?:00?|0{4,})$"  # 1.000 may be a thousand
LEADING_ZEROS = r"^0+(\d+)$"
_NO_ID = ["", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N"]
_PIECE = 500_000
_MAX_RUNS_PER_ROW = 0.8  # with more, looking up by run saves too little. It affects only the speed
_SMALLEST = np.array([0, 0, *(10**digits for digits in range(1, 18))])  # by number of digits


def read_ids(cells: Cells, table: RawTable, column: str) -> pa.ChunkedArray:
    """Text from a text file or a sheet; otherwise the source's own type."""
    ids = table.data[column]
    if pa.types.is_floating(ids.type):
        too_long = to_numpy(pc.fill_null(pc.greater_equal(pc.abs(ids), float(EXACT_INTEGERS)), False))
        cause = "this id is stored as a number too long to keep its digits. Export the ids as text."
        cells.complain(table, column, too_long, cause)
    if is_text(ids) or table.untyped:
        ids = as_text(ids)
    if ids.null_count:
        cells.complain(table, column, to_numpy(ids.is_null()), "no id. Give each row its account.")
    return ids


def as_text(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_floating(ids.type) and pc.all(pc.equal(pc.floor(ids), ids)).as_py():
        ids = ids.cast(pa.int64(), safe=False)
    return ids if pa.types.is_string(ids.type) else ids.cast(pa.string())


def trimmed(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim_whitespace(ids) if is_text(ids) else ids


def are_blank(ids: pa.ChunkedArray) -> Array:
    """Also where R, pandas or a database has written its word for none."""
    return to_numpy(pc.is_in(ids, pa.array(_NO_ID, ids.type))) if is_text(ids) else np.zeros(len(ids), bool)


def with_joined_ids(table: RawTable, mapping: Mapping[str, str], keep: Collection[str] = ()) -> RawTable:
    """An id of several columns becomes one, such as "X 1", which has the name that `mapping` gives it."""
    parts: list[str] = []
    for role, wanted in mapping.items():
        if role.split(".")[-1] in ID_ROLES and len(patterns := patterns_of(wanted)) > 1:
            names = [name for pattern in patterns for name in table.columns if pattern.fullmatch(name)]
            if len(names) == len(patterns) and wanted not in table.columns:
                texts = [trimmed(as_text(table.data[name])) for name in names]
                texts = [pc.if_else(are_blank(text), None, text) for text in texts]
                table = table.with_column(wanted, pc.binary_join_element_wise(*texts, " "))
                parts += names
    return table.drop(name for name in parts if name not in keep and name not in mapping.values())


def check_account_ids(cells: Cells, table: RawTable, column: str, ids: pa.ChunkedArray, twice: Array) -> None:
    """None of those marked `twice`, none blank, and none that a spreadsheet has rounded."""
    if is_text(ids):
        cells.complain(table, column, are_blank(ids), "no id. Fill it in.")
        if pc.any(pc.match_substring(ids, "+")).as_py():
            cause = "a spreadsheet has rounded this id. Export the ids as text."
            cells.complain(table, column, matches(ids, r"(?i)^\d[.,]\d+e\+\d+$"), cause)
    cause = "the same id twice. Give each default one row, and a loan's later default its own default_date."
    cells.complain(table, column, twice, cause)


def repeated_ids(ids: pa.ChunkedArray) -> Array:
    numbers = _as_integers(ids)
    if numbers is not None and ((np.diff(numbers) > 0).all() or np.diff(np.sort(numbers)).all()):
        return np.zeros(len(ids), bool)
    codes = group(ids)
    return np.asarray((np.bincount(codes)[codes] > 1) & ~to_numpy(ids.is_null()))


def group(ids: pa.ChunkedArray) -> Array:
    """A number for each distinct id, in order of first appearance."""
    heads, run = runs(ids)
    codes = to_numpy(_key(heads).combine_chunks().dictionary_encode(null_encoding="encode").indices)
    return codes if run is None else np.repeat(codes, run)


def locate(cells: Cells, table: RawTable, ids: pa.ChunkedArray, accounts: pa.ChunkedArray) -> Array:
    """The position of each row's account, or -1."""
    heads, run = runs(ids)
    found = positions(heads, accounts)
    if (found < 0).any():
        heads = _key(as_text(heads))
        accounts = _key(as_text(accounts))
        found = positions(heads, accounts)
    if (found < 0).any():
        mended = _without_leading_zeros(heads, accounts, found)
        changed = mended != found
        rows = changed if run is None else np.repeat(changed, run)
        cells.note_rows(table, wording.leading_zeros_ignored(table.name), rows)
        found = mended
    return found if run is None else np.repeat(found, run)


def runs(ids: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Array | None]:
    """A ledger usually lists an account's rows together, so each run needs one look-up."""

    def starts(part: pa.ChunkedArray) -> Array:
        def changes(start: int) -> Array:
            piece = part[start : start + _PIECE + 1]
            return to_numpy(pc.fill_null(pc.not_equal(piece[1:], piece[:-1]), True))

        return np.concatenate([[True], *on_threads(changes, range(0, len(part) - 1, _PIECE))])

    if len(ids) < 2 or pa.types.is_null(ids.type) or starts(ids[:2000]).mean() > _MAX_RUNS_PER_ROW:
        return ids, None
    first = starts(ids)
    return ids.filter(first), np.diff(np.flatnonzero(first), append=len(ids))


def _key(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    ids = trimmed(ids)
    # Asked first, since the pattern costs more than the look-up that it serves.
    if is_text(ids) and not pc.all(pc.ascii_is_alnum(ids)).as_py():
        return pc.replace_substring_regex(ids, POINT_ZERO, r"\1")
    return ids


def _as_integers(ids: pa.ChunkedArray) -> Array | None:
    """The ids as integers, where that loses nothing of their spelling."""
    if ids.null_count or not len(ids):
        return None
    if pa.types.is_integer(ids.type):
        return to_numpy(ids.cast(pa.int64(), safe=False))
    chunks = on_threads(_digits, ids.chunks) if is_text(ids) else [None]
    whole = [chunk for chunk in chunks if chunk is not None]
    return np.concatenate(whole) if len(whole) == len(chunks) else None


def _digits(ids: pa.Array) -> Array | None:
    lengths = to_numpy(pc.binary_length(ids))
    if lengths.max(initial=0) > 18 or not pc.all(pc.ascii_is_decimal(ids), min_count=0).as_py():
        return None
    numbers = to_numpy(ids.cast(pa.int64()))
    return numbers if (numbers >= _SMALLEST.take(lengths)).all() else None  # else there are leading zeros


def positions(ids: pa.ChunkedArray, accounts: pa.ChunkedArray) -> Array:
    known = _as_integers(accounts)
    wanted = None if known is None else _as_integers(ids)
    if known is not None and wanted is not None:
        low = int(min(known.min(), wanted.min()))
        high = int(max(known.max(), wanted.max()))
        if high - low < 8 * (len(known) + len(wanted)):  # close numbers index a table directly
            places = np.full(high - low + 1, -1, np.int32)
            places[known - low] = np.arange(len(known), dtype=np.int32)
            return places.take(wanted - low)
        ids = pa.chunked_array([wanted])
        accounts = pa.chunked_array([known])
    if ids.type != accounts.type:
        ids = as_text(ids)
        accounts = as_text(accounts)
    return to_numpy(pc.fill_null(pc.index_in(ids, accounts.combine_chunks(), skip_nulls=True), -1))


def _without_leading_zeros(ids: pa.ChunkedArray, accounts: pa.ChunkedArray, found: Array) -> Array:
    """Match 123 to 00123, if only one account can be meant and nothing else claims it."""
    short = pc.replace_substring_regex(accounts, LEADING_ZEROS, r"\1")
    codes = group(short)
    free = np.append(np.bincount(codes)[codes] == 1, False)
    free[found[found >= 0]] = False
    second = positions(pc.replace_substring_regex(ids, LEADING_ZEROS, r"\1"), short)
    return np.where((found < 0) & free[second], second, found)
