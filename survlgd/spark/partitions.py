"""Python objects that stay on the cluster, one for each share of the accounts."""

import operator
import pickle
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import cloudpickle
from pyspark.errors import PySparkException

from survlgd.design.sample import Sample
from survlgd.errors import SurvlgdError, collecting_warnings, warn
from survlgd.numerics.blocks import Array, Blocks, LocalBlocks, Sums, add
from survlgd.parallel import limited_threads, single_blas

Part = TypeVar("Part")
Result = TypeVar("Result")
PACKED = "part binary"
_STEPS = np.linspace(0, 1, 1025)


def run(function: Callable[[Any], Any], part: Any) -> Any:
    """A user's error travels as a value, so that the driver can raise it as itself and not as Java's."""
    if isinstance(part, SurvlgdError):
        return part
    try:
        with limited_threads(1), single_blas(), np.errstate(all="ignore"), collecting_warnings():
            return function(part)
    except SurvlgdError as error:
        return error


def packed(value: object) -> pa.Table:
    return pa.table({"part": pa.array([cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL)], pa.binary())})


def _merge(combine: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    errors = [side for side in (left, right) if isinstance(side, SurvlgdError)]
    return errors[0] if errors else combine(left, right)


def _through(steps: Sequence[Callable[[Any], Any]], batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    """Each stored part after the steps. A step leaves a part out by returning None."""
    for batch in batches:
        for cell in batch["part"]:
            part = pickle.loads(cell.as_buffer())
            for step in steps:
                part = None if part is None else run(step, part)
            if part is not None:
                yield part


class Partitions(Generic[Part]):
    """A DataFrame with one pickled part in each row, and the steps still to be applied to them.

    It uses only the DataFrame API and Arrow batches, which Spark Connect has too.
    """

    def __init__(
        self,
        frame: Any,
        staging: str | None = None,
        steps: tuple[Callable[[Any], Any], ...] = (),
        kept: list[Any] | None = None,
    ) -> None:
        self.frame = frame
        self.staging = staging
        self.steps = steps
        self._kept = [] if kept is None else kept

    def map(self, function: Callable[[Part], Result]) -> "Partitions[Result]":
        return Partitions(self.frame, self.staging, (*self.steps, function), self._kept)

    def where(self, chosen: Callable[[Part], object]) -> "Partitions[Part]":
        step = (*self.steps, lambda part: part if chosen(part) else None)
        return Partitions(self.frame, self.staging, step, self._kept)

    def keep(self) -> "Partitions[Part]":
        """In the staging folder; or in the cluster's cache until `release`, where it allows one."""
        steps = self.steps

        def store(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for part in _through(steps, batches):
                yield from packed(part).to_batches()

        frame = self.frame.mapInArrow(store, PACKED) if steps else self.frame
        if self.staging is not None:
            path = f"{self.staging.rstrip('/')}/survlgd-{uuid.uuid4().hex}"
            frame.write.parquet(path)
            frame = frame.sparkSession.read.schema(PACKED).parquet(path)
        else:
            try:
                self._kept.append(frame.persist())
            except PySparkException:  # as on serverless compute
                warn(
                    "This cluster refuses to cache, so each pass reads the tables again. Give staging=FOLDER."
                )
        return Partitions(frame, self.staging, (), self._kept)

    def scope(self) -> "Partitions[Part]":
        """The same parts. Its `release` frees only what is kept from here on."""
        return Partitions(self.frame, self.staging, self.steps)

    def release(self) -> None:
        while self._kept:
            self._kept.pop().unpersist()

    def reduce(
        self, function: Callable[[Part], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        """One Spark job. Each task sends the driver one result."""
        steps = (*self.steps, function)
        merge = partial(_merge, combine)

        def combined(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            if results := list(_through(steps, batches)):
                yield from packed(reduce(merge, results)).to_batches()

        rows = self.frame.mapInArrow(combined, PACKED).collect()
        result: Result = reduce(merge, (pickle.loads(row[0]) for row in rows))
        if isinstance(result, SurvlgdError):
            raise result
        return result

    def sum(self, function: Callable[[Part], Sums]) -> Sums:
        return self.reduce(function, add)

    def collect(self, function: Callable[[Part], Result]) -> list[Result]:
        return self.reduce(lambda part: [function(part)], operator.add)


class ClusterBlocks(Blocks[Part]):
    """What the likelihoods sum over: each partition's own blocks."""

    def __init__(self, partitions: Partitions[LocalBlocks[Part]]) -> None:
        self.partitions = partitions.keep()

    def sum(self, function: Callable[[Part], Sums]) -> Sums:
        return self.partitions.sum(lambda blocks: blocks.sum(function))

    def map(self, function: Callable[[Part], Result]) -> "ClusterBlocks[Result]":
        return ClusterBlocks(self.partitions.map(lambda blocks: blocks.map(function)))


class ClusterSample(Sample):
    """What a design is learned from. `frame` has the columns and no rows."""

    in_memory = False

    def __init__(self, samples: Partitions[Sample], frame: pd.DataFrame) -> None:
        super().__init__(frame)
        self.samples = samples

    def sum(self, function: Callable[[Sample], Sums]) -> Sums:
        return self.samples.sum(function)

    def declared_order(self, name: str) -> list[str]:
        if self.kind(name) == "number":
            return []
        return sorted(self.sum(lambda part: (part.labels(name).counts(),))[0])

    def order_statistics(self, ranks: Mapping[str, Array]) -> dict[str, Array]:
        """Exact, by narrowing a range around each rank, so that no column comes to the driver."""
        found = {}
        edges = {name: np.tile([-np.inf, np.inf], (len(at), 1)) for name, at in ranks.items()}
        while edges:
            around = self.samples.reduce(partial(_around, edges), _merge_around)
            for name, (counts, below, above) in zip(list(edges), around, strict=True):
                rows = np.arange(len(counts))
                passed = (counts <= ranks[name][:, None]).sum(axis=1)
                high = below[rows, passed]
                low = np.where(passed > 0, above[rows, passed - 1], high)
                edges[name] = np.clip(
                    low[:, None] + np.outer(high - low, _STEPS), low[:, None], high[:, None]
                )
                edges[name][:, -1] = high
                if (low == high).all():
                    found[name] = low
                    del edges[name]
        return {name: found[name] for name in ranks}


_Around = Sequence[tuple[Array, Array, Array]]


def _around(edges: Mapping[str, Array], sample: Sample) -> _Around:
    """At each edge: how many values lie at or below it, their largest, and the smallest of the rest."""
    found = []
    for name, at in edges.items():
        values = sample.numbers(name)
        values = np.sort(values[~np.isnan(values)])
        counts = np.searchsorted(values, at, "right")
        padded = np.concatenate([[-np.inf], values, [np.inf]])
        found.append((counts, padded[counts], padded[counts + 1]))
    return found


def _merge_around(left: _Around, right: _Around) -> _Around:
    return [
        (a[0] + b[0], np.maximum(a[1], b[1]), np.minimum(a[2], b[2]))
        for a, b in zip(left, right, strict=True)
    ]
