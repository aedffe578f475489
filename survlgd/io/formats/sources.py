"""Opens what the user gave: a file, a folder, a pattern or a list of files, or a table in memory."""

import fnmatch
import gzip
import json
import mmap
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from survlgd import limits
from survlgd.errors import InputError, counted, listed
from survlgd.io.formats.furniture import trim
from survlgd.io.formats.memory import from_memory
from survlgd.io.formats.parquet import read_delta, read_parquet, read_parquet_folder
from survlgd.io.formats.several import united
from survlgd.io.formats.statistics import read_statistics_file
from survlgd.io.formats.text import read_text
from survlgd.io.formats.workbook import read_workbook
from survlgd.io.provenance import data_files, expanded
from survlgd.io.raw import Note, RawTable, Sibling
from survlgd.io.roles import roles_among
from survlgd.options import ReadOptions, spelt

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".gz", ".zip", ".parquet", ".pq", ".sas7bdat", ".dta", *_WORKBOOKS)
_DAMAGE = (
    OSError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
    pa.ArrowException,
    RuntimeError,
    UnicodeError,
    json.JSONDecodeError,
)


@contextmanager
def damage_as_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from error
    except _DAMAGE as error:
        raise InputError(
            f"{path.name} cannot be read ({error}). It is damaged, cut short or locked. Export it again."
        ) from error


def open_tables(source: Any, label: str, options: ReadOptions) -> list[RawTable]:
    """Every table in the source. A workbook or a zip file may hold several; `options.sheet` picks."""
    source = expanded(source)
    if isinstance(source, list):
        if not source:
            raise InputError(f"{label} is an empty list. Give at least one file.")
        role = "amount" if label == "payments" else "ead"
        option = "payments_sheet" if label == "payments" else "sheet"
        parts = [choose(open_tables(part, label, options), option, options.columns, role) for part in source]
        return [united(parts, f"{label} ({counted(len(parts), 'file')})", options.columns)]
    if not isinstance(source, Path):
        return [trim(from_memory(source, label, options.columns), options.columns)]
    with damage_as_errors(source):
        if source.is_dir():
            return [_from_folder(source, label, options)]
        tables = _from_file(source, options)
    if not tables:
        raise InputError(f"{source.name} is empty. Give a file with a header row and data.")
    if options.sheet is None or tables[0].sheet is None:
        return [trim(table, options.columns) for table in tables]
    named = [trim(table, options.columns) for table in _named(tables, options.sheet, source)]
    return [united(named, f"{source.name} [{options.sheet}]", options.columns)]


def _named(tables: Sequence[RawTable], sheet: str, path: Path) -> list[RawTable]:
    found = [table for table in tables if table.sheet == sheet]
    found = found or [table for table in tables if fnmatch.fnmatchcase(str(table.sheet), sheet)]
    if not found:
        offered = listed((repr(table.sheet) for table in tables), 20)
        raise InputError(f"{path.name} has no sheet {sheet!r}. Choose among {offered}.")
    return found


def choose(tables: list[RawTable], option: str, mapping: Mapping[str, str], *roles: str) -> RawTable:
    """The only table, or the only one with a column for one of `roles`."""
    fitting = [table for table in tables if roles_among(table.columns, mapping) & set(roles)]
    if len(tables) > 1 and len(fitting) != 1:
        raise InputError(
            f"{listed(table.name for table in fitting or tables)}: which of these is meant? "
            f"Say so with {spelt(option, str((fitting or tables)[0].sheet))}; a * in the name joins several."
        )
    return (fitting or tables)[0]


def unread_siblings(used: Sequence[RawTable], options: ReadOptions) -> list[Note]:
    """A note for each sheet or archived file beside those used; a warning where it could be one of them."""
    names = {name for table in used for name in (table.name, *(name for name, _ in table.files))}
    siblings = dict.fromkeys(sibling for table in used for sibling in table.siblings)
    chosen = bool(options.sheet or options.payments_sheet)
    return [
        Note(
            f"{sibling.name} was not read",
            rows=sibling.rows,
            kind="warning" if sibling.has_roles and not chosen else "note",
            advice="--sheet and --payments-sheet say which to read, and a * in the name joins several.",
        )
        for sibling in siblings
        if sibling.name not in names
    ]


def _from_folder(folder: Path, label: str, options: ReadOptions) -> RawTable:
    if (folder / "_delta_log").is_dir():
        return trim(read_delta(folder), options.columns)
    files = data_files(folder)
    parquet = [file for file in files if is_parquet(file)]
    used = [file for file in files if file in parquet or file.suffix.lower() in _TABLES]
    if not used:
        raise InputError(f"{folder} holds no table. Give a file, or a folder of CSV, Parquet or Excel files.")
    if used == parquet:
        table = trim(read_parquet_folder(folder, parquet, options.columns), options.columns)
    else:
        (table,) = open_tables(used, label, options)
    if unread := [file.name for file in files if file not in used]:
        advice = (
            "If it is part of the table, give it the ending of its format, such as .csv; if not, move it."
        )
        table = table.with_note(
            Note(f"{folder.name}: {listed(unread)} was not read", kind="warning", advice=advice)
        )
    return table


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1" or path.suffix.lower() in (".parquet", ".pq")


def _from_file(path: Path, options: ReadOptions) -> list[RawTable]:
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        if not path.is_file():  # a pipe
            return [read_text(file.read(), path.name, options)]
        magic = file.read(4)
        if not magic:
            return []
        if is_parquet(path):
            return [read_parquet(path, options.columns)]
        if suffix in (".sas7bdat", ".dta"):
            return [read_statistics_file(path, options)]
        if magic == b"PK\3\4":
            return _from_zip(path, options)
        if magic == b"\xd0\xcf\x11\xe0" or suffix in (".xlsx", ".xlsb"):
            return read_workbook(path, options)
        if magic[:2] == b"\x1f\x8b":
            with gzip.open(path) as packed:
                return [read_text(_unpack(packed, path), path.name, options)]
        return [read_text(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), path.name, options)]


def _from_zip(path: Path, options: ReadOptions) -> list[RawTable]:
    with zipfile.ZipFile(path) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()), path)
        names = archive.namelist()
        if path.suffix.lower() in _WORKBOOKS or "[Content_Types].xml" in names:
            return read_workbook(path, options)
        files = [name for name in names if not name.endswith("/") and not Path(name).name.startswith(".")]
        texts = [name for name in files if Path(name).suffix.lower() in (".csv", ".tsv")] or files
        siblings = tuple(Sibling(f"{path.name} [{name}]", 0, name in texts) for name in files)
        return [
            replace(
                read_text(archive.read(name), f"{path.name} [{name}]", options), sheet=name, siblings=siblings
            )
            for name in ([options.sheet] if options.sheet in files else texts)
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
