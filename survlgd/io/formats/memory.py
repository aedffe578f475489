"""Tables that are already in memory: pandas, Polars and Arrow."""

import datetime
import uuid
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError
from survlgd.io.formats.frame import column_names
from survlgd.io.raw import RawTable
from survlgd.io.roles import roles_among


def from_memory(source: Any, name: str, mapping: Mapping[str, str]) -> RawTable:
    if isinstance(source, pd.DataFrame):
        levels = [name for name in source.index.names if isinstance(name, str) and name not in source.columns]
        if roles_among(levels, mapping):
            source = source.reset_index(levels)
        names = column_names([cell_text(column) for column in source.columns], name)
        columns = [mixed_column(source.iloc[:, position]) for position in range(len(names))]
        return from_arrow(pa.table(columns, names), name)
    if hasattr(source, "__arrow_c_stream__"):
        return from_arrow(source if isinstance(source, pa.Table) else pa.table(source), name)
    raise InputError(f"{name} is a {type(source).__name__}. Give a path, or a pandas, Polars or Arrow table.")


def from_arrow(table: pa.Table, name: str) -> RawTable:
    return RawTable(name, pa.table(list(map(_plain, table.columns)), column_names(table.column_names, name)))


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """With one spelling for each kind of column, and for a missing number."""
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType) and not kind.extension_name.startswith("pandas"):
        return _plain(pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type))
    if pa.types.is_dictionary(kind):
        return _plain_categories(column)
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind):
        return _as_text(column)
    if pa.types.is_decimal(kind) and kind.scale > 0:  # databases export ids and dates as NUMBER(38, 10)
        try:
            return column.cast(pa.int64())
        except pa.ArrowInvalid:
            return column
    if pa.types.is_floating(kind) and pc.any(pc.is_nan(column)).as_py():
        return pc.if_else(pc.is_nan(column), None, column)
    return column


def _plain_categories(column: pa.ChunkedArray) -> pa.ChunkedArray:
    values = column.type.value_type
    # Categories that are whole numbers were made categories on purpose.
    if pa.types.is_string_view(values) or pa.types.is_integer(values):
        values = pa.large_string()
    chunks = [
        pa.DictionaryArray.from_arrays(chunk.indices.cast(pa.int32()), chunk.dictionary.cast(values))
        for chunk in column.chunks
    ]
    column = pa.chunked_array(chunks, pa.dictionary(pa.int32(), values))
    return column if values in (pa.string(), pa.large_string()) else _plain(column.cast(values))


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Hive and Impala store text as bytes. Bytes that are no text are keys, such as UUIDs."""
    column = column.cast(pa.large_binary())
    try:
        return column.cast(pa.large_string())
    except pa.ArrowInvalid:
        coded = column.combine_chunks().dictionary_encode()
        keys = [
            str(uuid.UUID(bytes=key)) if len(key) == 16 else key.hex() for key in coded.dictionary.to_pylist()
        ]
        return pa.chunked_array([pa.array(keys, pa.large_string()).take(coded.indices)])


def mixed_column(cells: pd.Series) -> pa.Array:
    """Cells of one type keep it. A mixture becomes text, which is then read like a text file's."""
    cells = _in_plain_type(cells)
    if cells.dtype == object and pd.api.types.infer_dtype(cells).startswith(("mixed", "unknown")):
        numbers = pd.api.types.infer_dtype(cells) == "mixed-integer-float"
        cells = cells.astype(float) if numbers else cells.map(cell_text, na_action="ignore")
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array(cells.astype(object).map(cell_text, na_action="ignore"), from_pandas=True)


def _in_plain_type(cells: pd.Series) -> pd.Series:
    """pandas' own types, which Arrow would store as bare numbers or not at all."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.strftime("%Y-%m") if cells.dtype == "period[M]" else cells.dt.start_time
    if isinstance(cells.dtype, pd.SparseDtype):
        return cells.sparse.to_dense()
    if isinstance(cells.dtype, pd.CategoricalDtype) and isinstance(
        cells.cat.categories, pd.IntervalIndex | pd.PeriodIndex
    ):
        return cells.cat.rename_categories(str)
    return cells / pd.Timedelta(days=1) if pd.api.types.is_timedelta64_dtype(cells) else cells


def cell_text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return f"{cell:%Y-%m-%d}"
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 2**53:
            return str(int(cell))
        # With an exponent, a stored number reads the same whatever decimal mark the texts beside it have.
        return str(cell) if "e" in str(cell) else f"{cell}e0"
    return str(cell)
