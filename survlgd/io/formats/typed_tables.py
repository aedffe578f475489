"""Tables whose columns have types: those in memory, Parquet, Delta, SAS and Stata."""

import datetime
import re
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError, import_extra
from survlgd.io.formats.headers_footers import column_names
from survlgd.io.raw import EXACT_INTEGERS, Note, NoteKind, RawTable, is_number, matches
from survlgd.io.roles import plain, roles_among, roles_named
from survlgd.options import ReadOptions
from survlgd.wording import of_reading as wording

_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_MAX_TIME_STEPS = 1e15  # milliseconds for 30,000 years: more is no date, and might overflow
# By SAS's or Stata's display format, the unit that is counted from 1960.
_UNITS = {
    r"%-?(td|d).*": "D",
    r"%-?t[cC].*": "ms",
    r"%-?tm.*": "M",
    r"%-?tq.*": "3M",
    r"%-?th.*": "6M",
    r"(?i)(datetime|dateampm|mdyampm|dt[a-z]+|nldatm[a-z]*|(e|b|is)8601d[tnzx]|eurdfdt)[\d.]*": "s",
    r"(?i)(date|(ddmmyy|mmddyy|yymmdd|yymm|mmyy|yyqr?)[bcdnps]?|monyy|yymon|word(date|datx)|week(date|datx)"
    r"|julian|nldate[a-z]*|(e|b|is)8601da|eurdf(dd|de|my|wdx|wkx))[\d.]*": "D",
}


def from_memory(source: Any, name: str, mapping: Mapping[str, str]) -> RawTable:
    """A pandas, Polars or Arrow table."""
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
        if cell.is_integer() and abs(cell) < EXACT_INTEGERS:
            return str(int(cell))
        # With an exponent, a stored number reads the same whatever decimal mark the texts beside it have.
        return str(cell) if "e" in str(cell) else f"{cell}e0"
    return str(cell)


def united(tables: Sequence[RawTable], name: str, mapping: Mapping[str, str]) -> RawTable:
    """Several files or sheets as one table, with their columns united by name."""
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
    parts = [(table, {plain(column) or column: column for column in table.columns}) for table in tables]
    for table, own in parts:
        if len(own) < len(table.columns):
            raise InputError(
                f"{table.name} has two columns whose names differ only in case or signs. Rename one."
            )
    notes = [note for table in tables for note in table.notes]
    columns = {}
    for key, column in spelling.items():
        columns[column] = joined(
            [table.data[own[key]] if key in own else blank_column(len(table)) for table, own in parts]
        )
        if lacking := [table for table, own in parts if key not in own and len(table)]:
            finding = wording.column_lacking_in_parts(column, [table.name for table in lacking])
            kind: NoteKind = "warning" if roles_named(column, mapping) else "note"
            notes.append(Note(finding, rows=sum(map(len, lacking)), kind=kind))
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


def blank_column(rows: int, kind: pa.DataType = None) -> pa.ChunkedArray:
    return pa.chunked_array([pa.nulls(rows, kind)])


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
        return blank_column(len(piece), kind)
    cast = piece.cast(kind, safe=False)
    if kind == pa.large_string() and pa.types.is_floating(piece.type):
        # With an exponent, a stored number reads the same whatever decimal mark the texts beside it have.
        return pc.replace_substring_regex(cast, r"^(-?\d+\.\d+)$", r"\1e0")
    return cast


def read_parquet(path: Path, mapping: Mapping[str, str], name: str | None = None) -> RawTable:
    from pyarrow import parquet

    with parquet.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
        table = file.read()
    table.validate(full=True)  # Parquet's reader takes damaged text as it is
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        # pandas stores an index of evenly spaced numbers as a description, not as a column.
        if isinstance(index, dict) and index["name"] and roles_named(str(index["name"]), mapping):
            table = table.append_column(
                index["name"], [np.arange(index["start"], index["stop"], index["step"])]
            )
    unnamed_index = [column for column in table.column_names if column.startswith("__index_level_")]
    return from_arrow(table.drop_columns(unnamed_index), name or path.name)


def read_parquet_folder(folder: Path, files: Sequence[Path], mapping: Mapping[str, str]) -> RawTable:
    """As Spark and Hive write one. File by file, since Arrow would give all the first one's columns."""
    parts = []
    keys = set()
    for file in files:
        relative = file.relative_to(folder)
        part = read_parquet(file, mapping, f"{folder.name}/{relative.as_posix()}")
        for key, _, value in (unquote(level).partition("=") for level in relative.parts[:-1] if "=" in level):
            if key not in part.columns:
                cell = pa.scalar(None if value == _NO_KEY else value, pa.string())
                part = part.with_column(key, pa.repeat(cell, len(part)))
                keys.add(key)
        parts.append(part)
    table = united(parts, folder.name, mapping)
    for key in keys:
        values = table.data[key].unique().drop_null()
        if matches(values, r"^-?(0|[1-9]\d{0,17})$").all():
            table = table.with_column(key, table.data[key].cast(pa.int64()))
        elif matches(values, r"^-?(0|[1-9]\d*)(\.\d+)?$").all():
            table = table.with_column(key, table.data[key].cast(pa.float64()))
    return table


def read_delta(folder: Path) -> RawTable:
    """A Delta folder keeps superseded files, and only its log says which ones count."""
    deltalake = import_extra("deltalake", "delta", f"Reading the Delta table {folder.name}")
    try:
        delta = deltalake.DeltaTable(str(folder))
        table = pa.table(deltalake.QueryBuilder().register("t", delta).execute("select * from t").read_all())
    except deltalake.exceptions.DeltaError as error:
        raise InputError(
            f"{folder.name} cannot be read as a Delta table ({str(error).splitlines()[0]}). "
            "Export it as Parquet."
        ) from error
    return from_arrow(table, folder.name).with_note(Note(wording.delta_version(folder.name, delta.version())))


def read_statistics_file(path: Path, options: ReadOptions) -> RawTable:
    """SAS and Stata both store a date as a number, and only its display format says of what."""
    pyreadstat = import_extra("pyreadstat", "sas", f"Reading {path.name}")
    read = pyreadstat.read_dta if path.suffix.lower() == ".dta" else pyreadstat.read_sas7bdat
    try:
        # It sets aside memory for as many rows as the header claims.
        rows = read(str(path), encoding=options.encoding, metadataonly=True)[1].number_rows or 0
        if not 0 <= rows <= path.stat().st_size:
            raise RuntimeError(f"its header claims {rows:,} rows")
        # It converts only the formats on a list of its own.
        frame, about = read(str(path), encoding=options.encoding, disable_datetime_conversion=True)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise RuntimeError(error) from error
    dates = {
        name: _dates(frame[name], unit)
        for name, shown in about.original_variable_types.items()
        for pattern, unit in _UNITS.items()
        if shown and re.fullmatch(pattern, shown)
    }
    if about.variable_value_labels:  # Stata keeps categories as labelled numbers
        frame = pyreadstat.set_value_labels(frame, about, formats_as_category=False)
    frame = with_whole_numbers(frame)
    table = from_memory(frame.mask(frame == ""), path.name, options.columns)
    for name, values in dates.items():
        table = table.with_column(name, values)
    return table


def with_whole_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """SAS and R keep whole numbers as doubles, and an id must not come back as 123.0."""
    numbers = frame.select_dtypes("float")
    whole = numbers.columns[((numbers % 1 == 0) & (numbers.abs() < EXACT_INTEGERS)).all()]
    return frame.astype(dict.fromkeys(whole, "int64"))


def _dates(counts: pd.Series, unit: str) -> pa.Array:
    values = pd.to_numeric(counts, errors="coerce").to_numpy(float)
    blank = ~(np.abs(values) < _MAX_TIME_STEPS)
    steps = np.floor(np.where(blank, 0, values)).astype(np.int64).astype(f"timedelta64[{unit}]")
    if unit.endswith("M"):  # as text without a day, so that each role takes its own end of the month
        return pa.array(np.datetime_as_string(np.datetime64("1960-01") + steps, "M"), mask=blank)
    return pa.array((np.datetime64("1960-01-01") + steps).astype("datetime64[D]"), mask=blank)
