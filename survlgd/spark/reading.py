"""Two Spark tables to the ordinary tidy tables, one pair for each share of the accounts."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import PySparkException
from pyspark.sql import functions
from pyspark.sql.pandas.types import from_arrow_schema

from survlgd.errors import InputError, check_whole, listed
from survlgd.io.layouts.reading import read_tables
from survlgd.io.layouts.tables import Tables
from survlgd.io.options import ReadOptions, spelt
from survlgd.io.raw import RawTable, ReadingLog, is_text
from survlgd.io.roles import ALIASES, check_mapping, find_roles, require, roles_named
from survlgd.io.values.ids import LEADING_ZEROS, POINT_ZERO
from survlgd.io.values.zones import local_times
from survlgd.spark.partitions import PACKED, Partitions, packed, run

_ACCOUNTS_EACH = 200_000
SHARE = "survlgd share"


def as_frame(spark: Any, source: Any, label: str, zone: str | None = None) -> Any:
    frame = source if hasattr(source, "sparkSession") else _read_parquet(spark, source, label, zone)
    # An instant's day is the one in the session's time zone, as Spark shows it, and not the one in UTC.
    instants = [name for name, kind in frame.dtypes if kind == "timestamp"]
    if zone or not instants:  # given a zone, the reader takes each instant to its day there
        return frame
    return frame.withColumns({name: frame[f"`{name}`"].cast("date") for name in instants})


def _read_parquet(spark: Any, source: Any, label: str, zone: str | None) -> Any:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{label} is a {type(source).__name__}. Give a Spark DataFrame or a Parquet path.")
    local = _dated_by_arrow(os.fspath(source))
    if local is not None:
        return _read_with_arrow(spark, local, zone)
    try:
        frame = spark.read.parquet(os.fspath(source))
        frame.schema  # noqa: B018 (Spark Connect opens the files only now)
    except Exception as error:  # Java's own, of many kinds
        cause = error.getCondition() if isinstance(error, PySparkException) else None
        raise InputError(
            f"Spark cannot read {source} ({cause or 'it is no Parquet, or is damaged'}). "
            "Give a Parquet file or folder that it can reach."
        ) from error
    return frame


def _dated_by_arrow(path: str) -> Any:
    """The files as a dataset, if Spark would refuse their nanoseconds or lose their time zone."""
    from pyarrow import dataset

    try:
        files = dataset.dataset(os.path.abspath(path), partitioning="hive")
    except (OSError, pa.ArrowException):  # Spark's own attempt names the fault
        return None
    if b"org.apache.spark.version" in (files.schema.metadata or {}):
        return None
    instants = [kind for kind in files.schema.types if pa.types.is_timestamp(kind)]
    return files if any(kind.unit == "ns" or kind.tz for kind in instants) else None


def _as_spark_takes(table: pa.Table, zone: str | None) -> pa.Table:
    columns = []
    for values in table.columns:
        kind = values.type
        if pa.types.is_timestamp(kind):
            # Times without a zone: UTC if the reader is to apply one, and else the column's own.
            local = local_times(values, zone and "UTC")[0]
            columns.append(local.cast(pa.timestamp("us"), safe=False))
            continue
        if pa.types.is_dictionary(kind):
            kind = kind.value_type
        if is_text(pa.nulls(0, kind)) or pa.types.is_null(kind):
            kind = pa.string()
        columns.append(values.cast(pa.int64() if pa.types.is_unsigned_integer(kind) else kind))
    return pa.table(columns, table.column_names)


def _read_with_arrow(spark: Any, files: Any, zone: str | None) -> Any:
    """The executors read a row group each, so that no setting of the session has to change."""
    schema = files.schema
    pieces = [piece for file in files.get_fragments() for piece in file.split_by_row_group()]

    def read(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for at in batch["id"].to_pylist():
                yield from _as_spark_takes(pieces[at].to_table(schema=schema), zone).to_batches()

    taken = _as_spark_takes(schema.empty_table(), zone).schema
    return spark.range(len(pieces)).mapInArrow(read, from_arrow_schema(taken, prefer_timestamp_ntz=True))


def id_column(frame: Any, label: str, options: ReadOptions, aliases: Mapping[str, set[str]] = ALIASES) -> str:
    check_mapping(options.columns)
    header = RawTable(label, pa.table([pa.nulls(0)] * len(frame.columns), frame.columns))
    log = ReadingLog()
    roles = find_roles(header, ("account_id", "facility_id"), options.columns, log, label, aliases)
    require(header, roles, log, "account_id")
    log.stop_at_problems()
    return roles["account_id"]


def count_shares(frame: Any, label: str, partitions: int | None, rows_each: int) -> int:
    count = frame.count()
    if not count:
        raise InputError(f"{label} has no rows. Add the accounts.")
    if partitions is not None:
        return check_whole("partitions", partitions, 1, 1_000_000)
    context = getattr(frame.sparkSession, "sparkContext", None)  # Spark Connect has none
    return int(max(2 if context is None else context.defaultParallelism, -(-count // rows_each)))


def by_share(frame: Any, column: str, shares: int) -> Any:
    """Spellings of an id that the reader would match fall in one share."""
    ids = frame[f"`{column}`"]
    ids = ids.cast("decimal(38, 10)") if dict(frame.dtypes)[column] in ("float", "double") else ids
    key = functions.regexp_replace(ids.cast("string"), r"(?U)^\s+|\s+$", "")
    for pattern in (POINT_ZERO, LEADING_ZEROS):
        key = functions.regexp_replace(key, pattern, "$1")
    frame = frame.withColumn(SHARE, functions.pmod(functions.xxhash64(key), functions.lit(shares)))
    return frame.groupBy(SHARE)


def _read_share(options: ReadOptions, accounts: pa.Table, payments: pa.Table) -> Tables:
    accounts = accounts.drop_columns(SHARE)
    payments = payments.drop_columns(SHARE)
    for at, name in enumerate(accounts.column_names):
        # Text is a category by its type, since one share's values cannot speak for the others'.
        if is_text(accounts[name]) and not roles_named(name, options.columns):
            accounts = accounts.set_column(at, name, pc.dictionary_encode(accounts[name].combine_chunks()))
    try:
        tables = read_tables(accounts, payments, options, whole=False)
    except InputError as error:
        raise InputError(
            *(f"{problem} (Rows count within one partition.)" for problem in error.problems)
        ) from None
    assert tables.payments is not None
    notes = tuple(replace(note, examples=()) for note in tables.notes)
    return replace(tables, payments=replace(tables.payments, row=None), notes=notes)


def read_shares(
    accounts: Any, payments: Any, options: ReadOptions, partitions: int | None, staging: str | None
) -> Partitions[Tables]:
    columns = id_column(accounts, "accounts", options), id_column(payments, "payments", options)
    shares = count_shares(accounts, "accounts", partitions, _ACCOUNTS_EACH)
    left, right = (
        by_share(frame, column, shares) for frame, column in zip((accounts, payments), columns, strict=True)
    )

    def read(accounts: pa.Table, payments: pa.Table) -> pa.Table:
        return packed(run(partial(_read_share, options, accounts), payments))

    return Partitions(left.cogroup(right).applyInArrow(read, PACKED).repartition(shares), staging)


def check_same_conventions(detected: Sequence[dict[str, list[Any]]]) -> None:
    for option in ("decimal", "date_order"):
        found = {tuple(sorted(each[option])) for each in detected if option in each}
        if len(found) > 1:
            values = sorted({value for values in found for value in values})
            raise InputError(
                f"Partitions read the text in different ways, as {listed(values)}. "
                f"Say which, as {spelt(option, values[0])}."
            )
