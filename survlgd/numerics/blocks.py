"""Sums over blocks of accounts. Every likelihood is written against `Blocks`, in memory or on a cluster."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, reduce
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Sums = tuple[Any, ...]
Block = TypeVar("Block")
Block_co = TypeVar("Block_co", covariant=True)
Result = TypeVar("Result")

# About a core's cache of 8-byte cells. It depends on nothing of the machine, so neither do the sums.
_BLOCK_CELLS = 160_000
_state = threading.local()


class Blocks(Protocol[Block_co]):
    def sum(self, function: Callable[[Block_co], Sums]) -> Sums: ...

    def map(self, function: Callable[[Block_co], Result]) -> "Blocks[Result]": ...


class LocalBlocks(Blocks[Block]):
    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks

    def sum(self, function: Callable[[Block], Sums]) -> Sums:
        return reduce(add, on_threads(function, self.blocks))

    def map(self, function: Callable[[Block], Result]) -> "LocalBlocks[Result]":
        return LocalBlocks(on_threads(function, self.blocks))


def add(left: Sums, right: Sums) -> Sums:
    return tuple(one + other for one, other in zip(left, right, strict=True))


def slices(rows: int, width: int, at_least: int = 2048) -> list[slice]:
    size = max(at_least, _BLOCK_CELLS // max(width, 8))
    count = max(1, round(rows / size))
    return [slice(rows * block // count, rows * (block + 1) // count) for block in range(count)]


def cores() -> int:
    if (given := os.environ.get("SURVLGD_THREADS", "")).isdecimal() and int(given) > 0:
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    return int(getattr(_state, "threads", None) or cores())


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """For work that already runs beside other work."""
    before, _state.threads = getattr(_state, "threads", None), count
    try:
        yield
    finally:
        _state.threads = before


def on_threads(function: Callable[[Block], Result], items: Sequence[Block]) -> list[Result]:
    """Results in the items' order. NumPy, SciPy and Arrow release the interpreter while they work."""
    workers = min(threads(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    errors = np.geterr()

    def run(item: Block) -> Result:
        with limited_threads(1), np.errstate(**errors):
            return function(item)

    return list(_pool(os.getpid(), threads()).map(run, items))


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Per process, since a forked child inherits the pool without its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="survlgd")


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it brings its own BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_blas() -> Iterator[None]:
    """The blocks have the threads. One BLAS thread also makes sums the same on any number of cores."""
    with _blas().limit(limits=1):
        yield
