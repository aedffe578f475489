"""A large source a few million rows at a time, for a reader that keeps only some of them."""

import gzip
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from survlgd.io.formats.furniture import trim
from survlgd.io.formats.memory import from_arrow
from survlgd.io.formats.parquet import read_parquet_folder
from survlgd.io.formats.sources import choose, damage_as_errors, is_parquet, open_tables
from survlgd.io.formats.text import read_text
from survlgd.io.provenance import data_files, expanded
from survlgd.io.raw import RawTable
from survlgd.options import ReadOptions

LARGE_BYTES = 32 << 20
BATCH_ROWS = 2 << 20
BATCH_BYTES = 96 << 20
_HEAD_SHARE = 256  # of a batch: enough to see the columns
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".gz")


class Batches:
    """It may be run through more than once, and gives the same rows in the same batches each time."""

    def __init__(self, source: Any, label: str) -> None:
        self.source = expanded(source)
        self.label = label
        self.files = _files_of(self.source)
        self.large = sum(file.stat().st_size for file in self.files) > LARGE_BYTES
        self._whole: RawTable | None = None

    def head(self, options: ReadOptions) -> RawTable:
        """The first rows of a large source, and all of a small one."""
        if self.large:
            return next(self._of_file(self.files[0], options, None, _HEAD_SHARE))
        if self._whole is None:
            tables = open_tables(self.source, self.label, options)
            self._whole = choose(tables, "sheet", options.columns, "date", "balance")
        return self._whole

    def read(self, options: ReadOptions, columns: Sequence[str] | None = None) -> Iterator[RawTable]:
        """`columns` are those needed. Others may come too."""
        if not self.large:
            yield self.head(options)
            return
        for file in self.files:
            yield from self._of_file(file, options, columns, 1)

    def _of_file(
        self, file: Path, options: ReadOptions, columns: Sequence[str] | None, share: int
    ) -> Iterator[RawTable]:
        with damage_as_errors(file):
            if is_parquet(file) and "=" in file.parent.name and file != self.source:
                yield read_parquet_folder(self.source, [file], options.columns)
            elif is_parquet(file):
                yield from _of_parquet(file, columns, BATCH_ROWS // share)
            elif file.suffix.lower() in _TEXT and _splits_at_line_feeds(file, options):
                yield from _of_text(file, options, BATCH_BYTES // share)
            else:
                yield choose(
                    open_tables(file, self.label, options), "sheet", options.columns, "date", "balance"
                )


def _files_of(source: Any) -> list[Path]:
    """None for what can only be read whole, such as a table in memory or a Delta folder."""
    if isinstance(source, list):
        files = list(map(expanded, source))
        return files if all(isinstance(file, Path) and file.is_file() for file in files) else []
    if not isinstance(source, Path) or (source / "_delta_log").is_dir():
        return []
    return data_files(source) if source.is_dir() else [source] if source.is_file() else []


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
                options = ReadOptions.of(
                    **options.given()
                    | {"names": table.columns, "delimiter": found["delimiter"], "encoding": encoding}
                )
            next_row = table.first_row + (
                len(table) if table.kept is None else int(table.kept.max(initial=-1)) + 1
            )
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
