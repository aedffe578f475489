"""Parquet files, the folders of them that Spark and Hive write, and Delta tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from survlgd.errors import InputError, import_extra
from survlgd.io.formats.memory import from_arrow
from survlgd.io.formats.several import united
from survlgd.io.raw import Note, RawTable, matches
from survlgd.io.roles import roles_named

_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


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
    """File by file, since Arrow would take the first one's columns and types for all."""
    parts = []
    keys = set()
    for file in files:
        relative = file.relative_to(folder)
        part = read_parquet(file, mapping, f"{folder.name}/{relative.as_posix()}")
        for key, _, value in (unquote(level).partition("=") for level in relative.parts[:-1] if "=" in level):
            if key not in part.columns:
                part = part.with_column(
                    key, pa.repeat(pa.scalar(None if value == _NO_KEY else value, pa.string()), len(part))
                )
                keys.add(key)
        parts.append(part)
    table = united(parts, folder.name, mapping)
    for key in keys:
        values = table.data[key].unique().drop_null()
        for pattern, kind in (
            (r"^-?(0|[1-9]\d{0,17})$", pa.int64()),
            (r"^-?(0|[1-9]\d*)(\.\d+)?$", pa.float64()),
        ):
            if matches(values, pattern).all():
                table = table.with_column(key, table.data[key].cast(kind))
                break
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
    return from_arrow(table, folder.name).with_note(
        Note(f"{folder.name}: version {delta.version()} of the Delta table")
    )
