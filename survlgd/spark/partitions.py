"""Python objects that stay on the cluster, one for each share of the accounts."""

import operator
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, Generic, TypeVar

import numpy as np
import pyarrow as pa
from pyspark import cloudpickle
from pyspark.errors import PySparkException

from survlgd.errors import SurvlgdError, collecting_warnings, warn
from survlgd.numerics.blocks import Blocks, LocalBlocks, Summable, Sums, add
from survlgd.parallel import limited_threads, single_blas
from survlgd.wording import of_books

Part = TypeVar("Part")
Result = TypeVar("Result")
PACKED = "part binary"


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
                warn(of_books.CLUSTER_CANNOT_CACHE)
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
    """What the likelihoods sum over: each partition's own blocks, and those of an excerpt on the driver."""

    def __init__(self, partitions: Partitions[LocalBlocks[Part]], excerpt: LocalBlocks[Part] | None) -> None:
        self.partitions = partitions
        self.excerpt = excerpt

    def sum(self, function: Callable[[Part], Sums]) -> Sums:
        return self.partitions.sum(lambda blocks: blocks.sum(function))

    def map(self, function: Callable[[Part], Result]) -> "ClusterBlocks[Result]":
        """A fit maps its blocks once, and then sums over the result many times, so that is what is kept."""
        mapped = self.partitions.map(lambda blocks: blocks.map(function)).keep()
        return ClusterBlocks(mapped, None if self.excerpt is None else self.excerpt.map(function))

    def sample(self) -> LocalBlocks[Part] | None:
        return self.excerpt


# Sums that are taken before they are asked for, in a pass that had to be made anyway.


@dataclass
class Answers:
    """By function and arguments. Added over the partitions, only those that all of them have remain."""

    sums: dict[bytes, Sums] = field(default_factory=dict)

    def __add__(self, other: "Answers") -> "Answers":
        return Answers(
            {key: add(own, other.sums[key]) for key, own in self.sums.items() if key in other.sums}
        )


def _key(function: Callable[[Any], Sums]) -> bytes:
    try:
        return pickle.dumps(function)
    except (pickle.PicklingError, AttributeError):  # a lambda, which nobody can have foreseen
        return b""


class Rehearsal(Generic[Part]):
    """Stands for the whole book on one partition, and keeps its answers."""

    def __init__(self, part: Part, functions: Iterable[Callable[[Part], Sums]] = ()) -> None:
        self.part = part
        self.answers = Answers()
        for function in functions:
            self.sum(function)

    def sum(self, function: Callable[[Part], Sums]) -> Sums:
        sums = function(self.part)
        if key := _key(function):
            self.answers.sums[key] = sums
        return sums


@dataclass(frozen=True)
class Foreseen(Generic[Part]):
    """Makes a pass only for a sum that the partitions have not all rehearsed."""

    parts: Summable[Part]
    answers: Answers

    def sum(self, function: Callable[[Part], Sums]) -> Sums:
        return self.answers.sums.get(_key(function)) or self.parts.sum(function)
