"""Opens what the user gave: a file of any format that is read, a Parquet folder, or a table in memory."""

import gzip
import mmap
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError, import_extra, listed
from survlgd.io import limits
from survlgd.io.formats.frame import column_names, trim
from survlgd.io.formats.text import read_text
from survlgd.io.formats.workbook import cell_text, mixed_column, read_workbook
from survlgd.io.options import ReadOptions, spelt
from survlgd.io.raw import RawTable
from survlgd.io.roles import roles_among

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def open_tables(source: Any, label: str, options: ReadOptions, sheet: str | None = None) -> list[RawTable]:
    """Every table in the source. A workbook or a zip file may hold several; `sheet` picks one."""
    if not isinstance(source, str | os.PathLike):
        return [trim(_from_memory(source, label, options.columns), options.columns)]
    path = Path(source).expanduser()
    try:
        tables = _from_path(path, options, sheet)
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from error
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, pa.ArrowException, RuntimeError) as error:
        raise InputError(
            f"{path.name} cannot be read ({error}). It is damaged, cut short or locked. Export it again."
        ) from error
    if not tables:
        raise InputError(f"{path.name} is empty. Give a file with a header row and data.")
    if sheet is not None and tables[0].sheet is not None:
        names = [table.sheet for table in tables]
        if sheet not in names:
            raise InputError(
                f"{path.name} has no sheet {sheet!r}. Choose among {listed(map(repr, names), 20)}."
            )
        tables = [tables[names.index(sheet)]]
    return [trim(table, options.columns) for table in tables]


def choose(tables: list[RawTable], option: str, mapping: Mapping[str, str], *roles: str) -> RawTable:
    """The only table, or the only one with a column for one of `roles`."""
    fitting = [table for table in tables if roles_among(table.columns, mapping) & set(roles)]
    if len(tables) > 1 and len(fitting) != 1:
        raise InputError(
            f"{listed(table.name for table in fitting or tables)}: which of these is meant? "
            f"Say so with {spelt(option, str((fitting or tables)[0].sheet))}."
        )
    return (fitting or tables)[0]


def _from_path(path: Path, options: ReadOptions, sheet: str | None) -> list[RawTable]:
    suffix = path.suffix.lower()
    if path.is_dir():
        return [_from_parquet(path)]
    with path.open("rb") as file:
        if not path.is_file():  # a pipe
            return [read_text(file.read(), path.name, options)]
        magic = file.read(4)
        if not magic:
            return []
        if magic == b"PAR1" or suffix in (".parquet", ".pq"):
            return [_from_parquet(path)]
        if suffix in (".sas7bdat", ".dta"):
            return [_from_statistics_package(path, options)]
        if magic == b"PK\3\4":
            return _from_zip(path, options, sheet)
        if magic == b"\xd0\xcf\x11\xe0" or suffix in (".xlsx", ".xlsb"):
            return read_workbook(path, options, sheet)
        if magic[:2] == b"\x1f\x8b":
            with gzip.open(path) as packed:
                return [read_text(_unpack(packed, path), path.name, options)]
        return [read_text(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), path.name, options)]


def _from_parquet(path: Path) -> RawTable:
    from pyarrow import parquet

    table = parquet.read_table(path, pre_buffer=False)
    if not table.num_columns:
        raise InputError(f"{path} holds no Parquet file. Give a file, or a folder of Parquet files.")
    unnamed_index = [name for name in table.column_names if name.startswith("__index_level_")]
    return _from_arrow(table.drop_columns(unnamed_index), path.name)


def _from_zip(path: Path, options: ReadOptions, sheet: str | None) -> list[RawTable]:
    with zipfile.ZipFile(path) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()), path)
        names = archive.namelist()
        if path.suffix.lower() in _WORKBOOKS or "[Content_Types].xml" in names:
            return read_workbook(path, options, sheet)
        files = [name for name in names if not name.endswith("/") and not Path(name).name.startswith(".")]
        texts = [name for name in files if Path(name).suffix.lower() in (".csv", ".tsv")] or files
        return [
            replace(read_text(archive.read(name), f"{path.name} [{name}]", options), sheet=name)
            for name in ([sheet] if sheet in files else texts)
        ]


def _unpack(packed: IO[bytes] | gzip.GzipFile, path: Path) -> bytes:
    pieces = []
    size = 0
    while piece := packed.read(16 << 20):
        size += len(piece)
        _check_unpacked(size, path)
        pieces.append(piece)
    return b"".join(pieces)


def _check_unpacked(size: int, path: Path) -> None:
    by_ratio = max(limits.ANY_RATIO_BYTES, limits.MAX_PACKING_RATIO * path.stat().st_size)
    most = min(limits.MAX_UNPACKED_BYTES, by_ratio)
    if size > most:
        raise InputError(
            f"{path.name} unpacks to more than {most >> 20:,} MiB, the limit for a file of its size. "
            "If that is right, unpack it first or convert it to Parquet."
        )


def _from_statistics_package(path: Path, options: ReadOptions) -> RawTable:
    pyreadstat = import_extra("pyreadstat", "sas", f"Reading {path.name}")
    read = pyreadstat.read_dta if path.suffix.lower() == ".dta" else pyreadstat.read_sas7bdat
    try:
        frame, about = read(str(path), encoding=options.encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise RuntimeError(error) from error
    if about.variable_value_labels:  # Stata keeps categories as labelled numbers
        frame = pyreadstat.set_value_labels(frame, about, formats_as_category=False)
    numbers = frame.select_dtypes("float")  # SAS has no integers, and an id must not come back as 123.0
    whole = numbers.columns[((numbers % 1 == 0) & (numbers.abs() < 2**53)).all()]
    frame = frame.astype(dict.fromkeys(whole, "int64"))
    return _from_memory(frame.mask(frame == ""), path.name, options.columns)


def _from_memory(source: Any, name: str, mapping: Mapping[str, str]) -> RawTable:
    if isinstance(source, pd.DataFrame):
        levels = [name for name in source.index.names if isinstance(name, str) and name not in source.columns]
        if roles_among(levels, mapping):
            source = source.reset_index(levels)
        names = column_names([cell_text(column) for column in source.columns], name)
        columns = [mixed_column(source.iloc[:, position]) for position in range(len(names))]
        return _from_arrow(pa.table(columns, names), name)
    if hasattr(source, "__arrow_c_stream__"):
        return _from_arrow(source if isinstance(source, pa.Table) else pa.table(source), name)
    raise InputError(f"{name} is a {type(source).__name__}. Give a path, or a pandas, Polars or Arrow table.")


def _from_arrow(table: pa.Table, name: str) -> RawTable:
    """With one spelling for each kind of column, and for a missing number."""
    columns = []
    for column in table.columns:
        kind = column.type
        if pa.types.is_dictionary(kind):
            text = pa.types.is_string_view(kind.value_type)
            # Categories that are numbers were made categories on purpose.
            values = pa.large_string() if text or pa.types.is_integer(kind.value_type) else kind.value_type
            chunks = [
                pa.DictionaryArray.from_arrays(chunk.indices.cast(pa.int32()), chunk.dictionary.cast(values))
                for chunk in column.chunks
            ]
            column = pa.chunked_array(chunks, pa.dictionary(pa.int32(), values))
            column = (
                column if pa.types.is_string(values) or values == pa.large_string() else column.cast(values)
            )
        elif pa.types.is_string_view(kind):
            column = column.cast(pa.large_string())
        elif pa.types.is_floating(kind) and pc.any(pc.is_nan(column)).as_py():
            column = pc.if_else(pc.is_nan(column), None, column)
        columns.append(column)
    return RawTable(name, pa.table(columns, column_names(table.column_names, name)))
