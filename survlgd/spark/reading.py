"""Two Spark tables to the ordinary tidy tables, one pair for each share of the accounts."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import PySparkException
from pyspark.sql import functions

from survlgd.errors import InputError, check_whole, listed
from survlgd.io.layouts.reading import read_tables
from survlgd.io.layouts.tables import Tables
from survlgd.io.options import ReadOptions, spelt
from survlgd.io.raw import RawTable, ReadingLog, is_text
from survlgd.io.roles import check_mapping, find_roles, require, roles_named
from survlgd.io.values.ids import LEADING_ZEROS, POINT_ZERO
from survlgd.spark.partitions import PACKED, Partitions, packed, run

_ACCOUNTS_EACH = 200_000
_SHARE = "survlgd share"


def as_frame(spark: Any, source: Any, label: str) -> Any:
    frame = source if hasattr(source, "sparkSession") else _read_parquet(spark, source, label)
    # An instant's day is the one in the session's time zone, as Spark shows it, and not the one in UTC.
    instants = [name for name, kind in frame.dtypes if kind == "timestamp"]
    return frame.withColumns({name: frame[f"`{name}`"].cast("date") for name in instants})


def _read_parquet(spark: Any, source: Any, label: str) -> Any:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{label} is a {type(source).__name__}. Give a Spark DataFrame or a Parquet path.")
    nanoseconds = _nanosecond_columns(os.fspath(source))
    if nanoseconds:  # pandas writes dates so, and Spark reads them only as whole numbers
        spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", "true")
    try:
        frame = spark.read.parquet(os.fspath(source))
    except Exception as error:  # Java's own, of many kinds
        cause = (
            error.getCondition() if isinstance(error, PySparkException) else "it is no Parquet, or is damaged"
        )
        raise InputError(
            f"Spark cannot read {source} ({cause}). Give a Parquet file or folder that it can reach."
        ) from error
    days = "date_from_unix_date(cast(floor(`{}` / 86400000000000BD) as int))"
    return frame.withColumns({name: functions.expr(days.format(name)) for name in nanoseconds})


def _nanosecond_columns(path: str) -> list[str]:
    from pyarrow import dataset

    try:
        schema = dataset.dataset(path).schema if os.path.exists(path) else []
    except (OSError, pa.ArrowException):  # Spark's own attempt names the fault
        return []
    return [field.name for field in schema if field.type == pa.timestamp("ns")]


def id_column(frame: Any, label: str, options: ReadOptions) -> str:
    check_mapping(options.columns)
    header = RawTable(label, pa.table([pa.nulls(0)] * len(frame.columns), frame.columns))
    log = ReadingLog()
    roles = find_roles(header, ("account_id", "facility_id"), options.columns, log, label)
    require(header, roles, log, "account_id")
    log.stop_at_problems()
    return roles["account_id"]


def _with_share(frame: Any, column: str, shares: int) -> Any:
    """Spellings of an id that the reader would match fall in one share."""
    ids = frame[f"`{column}`"]
    ids = ids.cast("decimal(38, 10)") if dict(frame.dtypes)[column] in ("float", "double") else ids
    key = functions.regexp_replace(ids.cast("string"), r"(?U)^\s+|\s+$", "")
    for pattern in (POINT_ZERO, LEADING_ZEROS):
        key = functions.regexp_replace(key, pattern, "$1")
    return frame.withColumn(_SHARE, functions.pmod(functions.xxhash64(key), functions.lit(shares))).groupBy(
        _SHARE
    )


def _read_share(options: ReadOptions, accounts: pa.Table, payments: pa.Table) -> Tables:
    accounts = accounts.drop_columns(_SHARE)
    payments = payments.drop_columns(_SHARE)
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
    accounts: Any, payments: Any, options: ReadOptions, partitions: int | None
) -> Partitions[Tables]:
    columns = id_column(accounts, "accounts", options), id_column(payments, "payments", options)
    count = accounts.count()
    if not count:
        raise InputError("accounts has no rows. Add the accounts.")
    shares = max(accounts.sparkSession.sparkContext.defaultParallelism, -(-count // _ACCOUNTS_EACH))
    shares = shares if partitions is None else check_whole("partitions", partitions, 1, 1_000_000)
    left, right = (
        _with_share(frame, column, shares)
        for frame, column in zip((accounts, payments), columns, strict=True)
    )

    def read(accounts: pa.Table, payments: pa.Table) -> pa.Table:
        return packed(run(partial(_read_share, options, accounts), payments))

    return Partitions.unpack(left.cogroup(right).applyInArrow(read, PACKED).repartition(shares))


def check_same_conventions(detected: Sequence[dict[str, list[Any]]]) -> None:
    for option in ("decimal", "date_order"):
        found = {tuple(sorted(each[option])) for each in detected if option in each}
        if len(found) > 1:
            values = sorted({value for values in found for value in values})
            raise InputError(
                f"Partitions read the text in different ways, as {listed(values)}. "
                f"Say which, as {spelt(option, values[0])}."
            )
