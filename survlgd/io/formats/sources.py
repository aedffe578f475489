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
from survlgd.io.formats.headers_footers import trim
from survlgd.io.formats.r_files import R_FILES, read_r_file
from survlgd.io.formats.text import read_text
from survlgd.io.formats.typed_tables import (
    from_arrow,
    from_memory,
    read_delta,
    read_parquet,
    read_parquet_folder,
    read_statistics_file,
    united,
)
from survlgd.io.formats.workbook import read_workbook
from survlgd.io.provenance import data_files, expanded
from survlgd.io.raw import Note, RawTable, Sibling
from survlgd.io.roles import roles_among
from survlgd.options import ReadOptions, option
from survlgd.wording import of_reading as wording

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".gz")
_TABLES = (*_TEXT, ".zip", ".parquet", ".pq", ".sas7bdat", ".dta", *R_FILES, *_WORKBOOKS)
LARGE_BYTES = 32 << 20  # a larger source is read in batches
BATCH_ROWS = 2 << 20
BATCH_BYTES = 96 << 20
_HEAD_DIVISOR = 256  # this part of a batch is enough to see the columns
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
def _damage_as_errors(path: Path) -> Iterator[None]:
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
        setting = "payments_sheet" if label == "payments" else "sheet"
        parts = [choose(open_tables(part, label, options), setting, options.columns, role) for part in source]
        return [united(parts, f"{label} ({counted(len(parts), 'file')})", options.columns)]
    if not isinstance(source, Path):
        return [trim(from_memory(source, label, options.columns), options.columns)]
    with _damage_as_errors(source):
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


def choose(tables: list[RawTable], setting: str, mapping: Mapping[str, str], *roles: str) -> RawTable:
    """The only table, or the only one with a column for one of `roles`. The option `setting` picks one."""
    fitting = [table for table in tables if roles_among(table.columns, mapping) & set(roles)]
    if len(tables) > 1 and len(fitting) != 1:
        candidates = fitting or tables
        raise InputError(
            f"{listed(table.name for table in candidates)}: which of these is meant? "
            f"Say so with {option(setting, str(candidates[0].sheet))}; a * in the name joins several."
        )
    return (fitting or tables)[0]


def unread_siblings(used: Sequence[RawTable], options: ReadOptions) -> list[Note]:
    """A note for each sheet or archived file beside those used; a warning where it could be one of them."""
    names = {name for table in used for name in (table.name, *(name for name, _ in table.files))}
    siblings = dict.fromkeys(sibling for table in used for sibling in table.siblings)
    chosen = bool(options.sheet or options.payments_sheet)
    return [
        Note(
            wording.sheet_not_read(sibling.name),
            rows=sibling.rows,
            kind="warning" if sibling.has_roles and not chosen else "note",
        )
        for sibling in siblings
        if sibling.name not in names
    ]


def _from_folder(folder: Path, label: str, options: ReadOptions) -> RawTable:
    if (folder / "_delta_log").is_dir():
        return trim(read_delta(folder), options.columns)
    files = data_files(folder)
    parquet = [file for file in files if _is_parquet(file)]
    used = [file for file in files if file in parquet or file.suffix.lower() in _TABLES]
    if not used:
        raise InputError(f"{folder} holds no table. Give a file, or a folder of CSV, Parquet or Excel files.")
    if used == parquet:
        table = trim(read_parquet_folder(folder, parquet, options.columns), options.columns)
    else:
        (table,) = open_tables(used, label, options)
    if unread := [file.name for file in files if file not in used]:
        table = table.with_note(Note(wording.files_not_read(folder.name, unread), kind="warning"))
    return table


def _is_parquet(path: Path) -> bool:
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
        if _is_parquet(path):
            return [read_parquet(path, options.columns)]
        if suffix in (".sas7bdat", ".dta"):
            return [read_statistics_file(path, options)]
        if suffix in R_FILES:
            return read_r_file(path, options)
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
    limit = min(limits.MAX_UNPACKED_BYTES, by_ratio)
    if size > limit:
        raise InputError(
            f"{path.name} unpacks to more than {limit >> 20:,} MiB, the limit for a file of its size. "
            "If that is right, unpack it first or convert it to Parquet."
        )


class Batches:
    """A large source a few million rows at a time, for a reader that keeps only some of them.

    It may be run through more than once. It then gives the same rows in order, but maybe in other batches.
    """

    def __init__(self, source: Any, label: str) -> None:
        self.source = expanded(source)
        self.label = label
        self.files = _files_of(self.source)
        self.large = sum(file.stat().st_size for file in self.files) > LARGE_BYTES
        self._whole: RawTable | None = None

    def head(self, options: ReadOptions) -> RawTable:
        """The first rows of a large source, and all of a small one."""
        if self.large:
            return next(self._of_file(self.files[0], options, None, _HEAD_DIVISOR))
        if self._whole is None:
            self._whole = self._read_whole(self.source, options)
        return self._whole

    def read(self, options: ReadOptions, columns: Sequence[str] | None = None) -> Iterator[RawTable]:
        """`columns` are those needed. Others may come too."""
        if not self.large:
            yield self.head(options)
            return
        for file in self.files:
            yield from self._of_file(file, options, columns, 1)

    def _of_file(
        self, file: Path, options: ReadOptions, columns: Sequence[str] | None, divisor: int
    ) -> Iterator[RawTable]:
        with _damage_as_errors(file):
            if _is_parquet(file) and "=" in file.parent.name and file != self.source:
                yield read_parquet_folder(self.source, [file], options.columns)
            elif _is_parquet(file):
                yield from _of_parquet(file, columns, BATCH_ROWS // divisor)
            elif file.suffix.lower() in _TEXT and _splits_at_line_feeds(file, options):
                yield from _of_text(file, options, BATCH_BYTES // divisor)
            else:
                yield self._read_whole(file, options)

    def _read_whole(self, source: Any, options: ReadOptions) -> RawTable:
        return choose(open_tables(source, self.label, options), "sheet", options.columns, "date", "balance")


def _files_of(source: Any) -> list[Path]:
    """No files for what can only be read whole, such as a table in memory or a Delta folder."""
    if isinstance(source, list):
        files = list(map(expanded, source))
        return files if all(isinstance(file, Path) and file.is_file() for file in files) else []
    if not isinstance(source, Path) or (source / "_delta_log").is_dir():
        return []
    if source.is_dir():
        return data_files(source)
    return [source] if source.is_file() else []


def _of_parquet(path: Path, columns: Sequence[str] | None, rows: int) -> Iterator[RawTable]:
    from pyarrow import parquet

    with parquet.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        if columns is not None and set(columns) <= set(names):
            names = list(columns)
        if not file.metadata.num_rows:
            yield from_arrow(file.read(names), path.name)
        first_row = 1
        for batch in file.iter_batches(max(rows, 1), columns=names):
            yield replace(from_arrow(pa.table(batch), path.name), first_row=first_row)
            first_row += len(batch)


def _opened(path: Path) -> Any:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _splits_at_line_feeds(path: Path, options: ReadOptions) -> bool:
    """UTF-16 does not."""
    with _opened(path) as file:
        head = file.read(1 << 16)
    return b"\0" not in head and b"\n" in head and "16" not in (options.encoding or "")


def _of_text(path: Path, options: ReadOptions, size: int) -> Iterator[RawTable]:
    next_row = 0
    with _opened(path) as file:
        while data := _whole_lines(file, size):
            table = read_text(data, path.name, options)
            if next_row:
                table = replace(table, first_row=next_row)
            else:  # later batches have no header
                found = dict(table.detected)
                encoding = None if found["encoding"] == "utf-8" else found["encoding"]
                learned = {"names": table.columns, "delimiter": found["delimiter"], "encoding": encoding}
                options = ReadOptions.of(**options.given() | learned)
            rows = len(table) if table.kept is None else int(table.kept.max(initial=-1)) + 1
            next_row = table.first_row + rows
            yield trim(table, options.columns)


def _whole_lines(file: Any, size: int) -> bytearray:
    """Never cut inside quotes."""
    data = bytearray(size)
    del data[file.readinto(data) :]
    data += file.readline()
    quotes = data.count(b'"') if b'"' in data else 0
    while quotes % 2 and len(data) < 2 * size and (line := file.readline()):
        data += line
        quotes += line.count(b'"')
    return data
