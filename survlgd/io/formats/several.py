"""Several files or sheets as one table, with their columns united by name."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError, listed
from survlgd.io.raw import Note, RawTable, is_number
from survlgd.io.roles import plain, roles_named


def united(tables: Sequence[RawTable], name: str, mapping: Mapping[str, str]) -> RawTable:
    if len(tables) == 1:
        return tables[0]
    spelling: dict[str, str] = {}
    for table in tables:
        if spelling and not spelling.keys() & set(map(plain, table.columns)):
            raise InputError(
                f"{table.name} has no column in common with {tables[0].name}. Give only parts of one table."
            )
        for column in table.columns:
            spelling.setdefault(plain(column) or column, column)
    by_key = [{plain(column) or column: table.data[column] for column in table.columns} for table in tables]
    for table, own in zip(tables, by_key, strict=True):
        if len(own) < len(table.columns):
            raise InputError(
                f"{table.name} has two columns whose names differ only in case or signs. Rename one."
            )
    notes = [note for table in tables for note in table.notes]
    columns = {}
    for key, column in spelling.items():
        pieces = [
            own.get(key, pa.chunked_array([pa.nulls(len(t))])) for t, own in zip(tables, by_key, strict=True)
        ]
        columns[column] = joined(pieces)
        if lacking := [
            table for table, own in zip(tables, by_key, strict=True) if key not in own and len(table)
        ]:
            notes.append(
                Note(
                    f"column {column!r} is blank in {listed(table.name for table in lacking)}, which lack it",
                    rows=sum(map(len, lacking)),
                    kind="warning" if roles_named(column, mapping) else "note",
                    advice="If it has another name there, rename it.",
                )
            )
    files, kept = _numbered_on(tables)
    return RawTable(
        name,
        pa.table(columns),
        first_row=tables[0].first_row,
        kept=kept,
        untyped=any(table.untyped for table in tables),
        point_is_usual=all(table.point_is_usual for table in tables),
        point_is_proven=all(table.point_is_proven for table in tables),
        notes=tuple(notes),
        detected=tuple(pair for table in tables for pair in table.detected),
        files=files,
        siblings=tuple(sibling for table in tables for sibling in table.siblings),
    )


def _numbered_on(tables: Sequence[RawTable]) -> tuple[tuple[tuple[str, int], ...], np.ndarray | None]:
    last_rows = [
        int(table.row_numbers(np.array([len(table) - 1]))[0]) if len(table) else 0 for table in tables
    ]
    before = np.cumsum([0, *last_rows[:-1]]).tolist()
    files = tuple((table.name, start) for table, start in zip(tables, before, strict=True))
    if all(table.kept is None and table.first_row == 1 for table in tables):
        return files, None
    numbers = [
        start + table.row_numbers(np.arange(len(table))) for table, start in zip(tables, before, strict=True)
    ]
    return files, np.concatenate(numbers) - tables[0].first_row


def joined(pieces: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """In the one type that holds them all; as text where there is none."""
    filled = [piece for piece in pieces if piece.null_count < len(piece)] or pieces[:1]
    kinds = {piece.type for piece in filled}
    if len(kinds) == 1:
        (kind,) = kinds
    elif all(map(is_number, filled)):
        kind = pa.int64() if all(map(pa.types.is_integer, kinds)) else pa.float64()
    else:
        kind = pa.large_string()
    chunks = [chunk for piece in pieces for chunk in _as(kind, piece).chunks]
    return pa.chunked_array(chunks, kind)


def _as(kind: pa.DataType, piece: pa.ChunkedArray) -> pa.ChunkedArray:
    if piece.null_count == len(piece):
        return pa.chunked_array([pa.nulls(len(piece), kind)])
    cast = piece.cast(kind, safe=False)
    if kind == pa.large_string() and pa.types.is_floating(piece.type):
        # With an exponent, a stored number reads the same whatever decimal mark the texts beside it have.
        return pc.replace_substring_regex(cast, r"^(-?\d+\.\d+)$", r"\1e0")
    return cast
