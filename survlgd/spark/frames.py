"""A SparkSession and its DataFrames, from what the user gave."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession, functions
from pyspark.sql.pandas.types import from_arrow_schema

from survlgd.errors import InputError, SurvlgdError
from survlgd.io.raw import is_text
from survlgd.io.values.dates import local_times

# Types for which a file's footer gives Spark's schema, so that Spark needs no job to infer it.
_PLAIN = (pa.int32(), pa.int64(), pa.float64(), pa.bool_(), pa.date32(), pa.timestamp("us"))


def _check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        where = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise SurvlgdError(
            f"Spark needs Java, and there is none {where}. Install Java 17 or later, such as OpenJDK 17."
        )


@contextmanager
def session_at(master: str) -> Iterator[Any]:
    """For callers that bring no SparkSession."""
    _check_java()
    builder = (
        SparkSession.builder.master(master).appName("survlgd").config("spark.ui.showConsoleProgress", "false")
    )
    if master.startswith("local"):
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)  # the Python that has survlgd
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("SPARK_SCALA_VERSION", "2.13")
        # A local master runs the tasks in the driver, whose own default of 1 GiB holds few accounts.
        # Spark reads this variable only where the user's configuration gives no size.
        os.environ.setdefault("SPARK_DRIVER_MEMORY", "8g")
        builder = builder.config("spark.ui.enabled", "false")
    try:
        spark = builder.config("spark.log.level", "ERROR").getOrCreate()
    except Exception as error:  # Java's own, of many kinds
        cause = " ".join(line.strip() for line in str(error).splitlines()[:2])
        raise SurvlgdError(
            f"Spark did not start at {master!r}: {cause} Check the master, such as local[4], and Java 17."
        ) from error
    try:
        yield spark
    except Py4JJavaError as error:
        cause = str(error.java_exception).splitlines()[0]
        raise SurvlgdError(
            f"Spark failed: {cause} If memory ran out, give it more in spark-defaults.conf."
        ) from error
    finally:
        spark.stop()


def as_frame(spark: Any, source: Any, label: str, zone: str | None = None) -> Any:
    """With each timestamp on the day that memory would give it."""
    frame = source if hasattr(source, "sparkSession") else _read_parquet(spark, source, label, zone)
    # An instant's day is the one in the session's time zone, as Spark shows it, and not the one in UTC.
    instants = [name for name, kind in frame.dtypes if kind == "timestamp"]
    if zone or not instants:  # given a zone, the reader takes each instant to its day there
        return frame
    return frame.withColumns({name: frame[f"`{name}`"].cast("date") for name in instants})


def count_rows(frame: Any, source: Any) -> int:
    """From the footers of local files, or else in one job. Spark's own count takes two."""
    if isinstance(source, str | os.PathLike) and (files := _local_files(os.fspath(source))):
        return int(files.count_rows())

    def count(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield pa.record_batch({"rows": [sum(map(len, batches))]})

    return sum(row[0] for row in frame.select(functions.lit(True)).mapInArrow(count, "rows long").collect())


def _read_parquet(spark: Any, source: Any, label: str, zone: str | None) -> Any:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{label} is a {type(source).__name__}. Give a Spark DataFrame or a Parquet path.")
    local = _local_files(os.fspath(source))
    if local is not None and _needs_arrow(local.schema):
        return _read_with_arrow(spark, local, zone)
    reader = spark.read
    if local is not None and all(map(_is_plain, local.schema.types)):
        reader = reader.schema(_spark_schema(local.schema, None))
    try:
        frame = reader.parquet(os.fspath(source))
        frame.schema  # noqa: B018 (Spark Connect opens the files only now)
    except Exception as error:  # Java's own, of many kinds
        cause = error.getCondition() if isinstance(error, PySparkException) else None
        raise InputError(
            f"Spark cannot read {source} ({cause or 'it is no Parquet, or is damaged'}). "
            "Give a Parquet file or folder that it can reach."
        ) from error
    return frame


def _local_files(path: str) -> Any:
    from pyarrow import dataset

    try:
        files = dataset.dataset(os.path.abspath(path), partitioning="hive")
    except (OSError, pa.ArrowException):  # Spark's own attempt names the fault
        return None
    return files if files.schema else None


def _needs_arrow(schema: pa.Schema) -> bool:
    """Whether Spark would refuse the files' nanoseconds or lose their time zone."""
    if b"org.apache.spark.version" in (schema.metadata or {}):
        return False
    return any(pa.types.is_timestamp(kind) and (kind.unit == "ns" or kind.tz) for kind in schema.types)


def _is_plain(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in _PLAIN or is_text(pa.nulls(0, kind))


def _spark_schema(schema: pa.Schema, zone: str | None) -> Any:
    return from_arrow_schema(_as_spark_takes(schema.empty_table(), zone).schema, prefer_timestamp_ntz=True)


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

    return spark.range(len(pieces)).mapInArrow(read, _spark_schema(schema, zone))
