"""Who has the cores: our threads or BLAS's, never both. SURVLGD_THREADS limits how many are used."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
_state = threading.local()


def cores() -> int:
    if (given := os.environ.get("SURVLGD_THREADS", "")).isdecimal() and int(given) > 0:
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    return int(getattr(_state, "threads", None) or cores())


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """For work that already runs beside other work."""
    before = getattr(_state, "threads", None)
    _state.threads = count
    try:
        yield
    finally:
        _state.threads = before


def on_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Results in the items' order. NumPy, SciPy and Arrow release the interpreter while they work."""
    workers = min(threads(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    errors = np.geterr()

    def run(item: Item) -> Result:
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
