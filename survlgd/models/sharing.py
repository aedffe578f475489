"""Lets the models of one fold share work that is the same for them all, such as a design matrix."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")
# Only within `sharing`, so that a matrix is freed once its fold is done.
_kept: ContextVar[dict[Hashable, Any] | None] = ContextVar("kept", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    outer = _kept.get()
    token = _kept.set({} if outer is None else outer)
    try:
        yield
    finally:
        _kept.reset(token)


def shared(key: Hashable, make: Callable[[], Value]) -> Value:
    """An array is made read-only, so that no model can spoil it for the next."""
    kept = _kept.get()
    if kept is None:
        return make()
    if key not in kept:
        kept[key] = make()
        if isinstance(kept[key], np.ndarray):
            kept[key].flags.writeable = False
    value: Value = kept[key]
    return value
