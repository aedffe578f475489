"""Deals the rows of Spark tables into shares of the accounts, with one shuffle of Arrow batches."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import functions
from pyspark.sql.pandas.types import to_arrow_schema

from survlgd.errors import InputError, check_whole
from survlgd.io.values.ids import LEADING_ZEROS, POINT_ZERO
from survlgd.spark.partitions import PACKED, packed, run

_SHARE = "survlgd share"
_WHOLE_NUMBERS = ("tinyint", "smallint", "int", "bigint")
_DEALT_AT_ONCE = 1_000_000  # rows


@dataclass(frozen=True)
class Keyed:
    frame: Any
    id_column: str

    @property
    def id_type(self) -> str:
        return str(dict(self.frame.dtypes)[self.id_column])


def count_shares(rows: int, label: str, partitions: int | None, rows_each: int, spark: Any) -> int:
    if not rows:
        raise InputError(f"{label} has no rows. Add the accounts.")
    if partitions is not None:
        return check_whole("partitions", partitions, 1, 1_000_000)
    context = getattr(spark, "sparkContext", None)  # Spark Connect has none
    cores = 2 if context is None else context.defaultParallelism
    return int(cores * -(-rows // (cores * rows_each)))


def by_share(tables: Sequence[Keyed], shares: int, read: Callable[[list[pa.Table]], Any]) -> Any:
    """A DataFrame of what `read` makes of each share's rows of these tables."""
    as_numbers = all(table.id_type in _WHOLE_NUMBERS for table in tables)
    pieces = None
    for side, table in enumerate(tables):
        share = functions.pmod(functions.xxhash64(_key(table, as_numbers)), functions.lit(shares))
        marked = table.frame.withColumn(_SHARE, share.cast("int"))
        dealt = marked.mapInArrow(partial(_deal, side), "share int, side int, rows binary")
        pieces = dealt if pieces is None else pieces.union(dealt)
    assert pieces is not None
    # Before Spark 4.1, shares are placed by their hash, so some partitions get several.
    place = pieces.repartitionById if hasattr(type(pieces), "repartitionById") else pieces.repartition
    schemas = [to_arrow_schema(table.frame.schema) for table in tables]
    return place(shares, "share").mapInArrow(partial(_gather, schemas, read), PACKED)


def _key(table: Keyed, as_number: bool) -> Any:
    """Spellings of an id that the reader would match get one key."""
    ids = table.frame[f"`{table.id_column}`"]
    if as_number:
        return ids.cast("bigint")
    ids = ids.cast("decimal(38, 10)") if table.id_type in ("float", "double") else ids
    key = functions.regexp_replace(ids.cast("string"), r"(?U)^\s+|\s+$", "")
    for pattern in (POINT_ZERO, LEADING_ZEROS):
        key = functions.regexp_replace(key, pattern, "$1")
    return key


def _in_heaps(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    heap = []
    rows = 0
    for batch in filter(len, batches):
        heap.append(batch)
        rows += len(batch)
        if rows >= _DEALT_AT_ONCE:
            yield pa.Table.from_batches(heap)
            heap = []
            rows = 0
    if heap:
        yield pa.Table.from_batches(heap)


def _deal(side: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Spark then moves a few large values, which is many times quicker than sorting and moving the rows."""
    for heap in _in_heaps(batches):
        share = heap[_SHARE].to_numpy()
        ordered = heap.drop_columns(_SHARE).take(np.argsort(share, kind="stable"))
        counts = np.bincount(share)
        starts = np.cumsum(counts) - counts
        for at in np.flatnonzero(counts):
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, ordered.schema) as stream:
                stream.write_table(ordered.slice(starts[at], counts[at]))
            labels = {"share": pa.array([at], pa.int32()), "side": pa.array([side], pa.int32())}
            yield pa.record_batch(labels | {"rows": [sink.getvalue().to_pybytes()]})


def _gather(
    schemas: Sequence[pa.Schema], read: Callable[[list[pa.Table]], Any], batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    pieces: dict[int, dict[int, list[pa.Table]]] = defaultdict(lambda: defaultdict(list))
    for batch in batches:
        for row in batch.to_pylist():
            pieces[row["share"]][row["side"]].append(pa.ipc.open_stream(row["rows"]).read_all())
    for share in sorted(pieces):
        sides = pieces.pop(share)
        tables = [
            pa.concat_tables(sides[side] or [schema.empty_table()]) for side, schema in enumerate(schemas)
        ]
        yield from packed(run(read, tables)).to_batches()
