"""Lets the models of one fold share work that is the same for them all, such as a design matrix."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Value = TypeVar("Value")
# Only within `sharing`: outside it a user may edit a book between fits, and a kept result would be stale.
_kept: ContextVar[dict[Hashable, tuple[object, Any]] | None] = ContextVar("kept", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def shared(owner: object, key: Hashable, make: Callable[[], Value]) -> Value:
    kept = _kept.get()
    if kept is None:
        return make()
    if (id(owner), key) not in kept:
        kept[id(owner), key] = owner, make()  # holding the owner keeps its id from being reused
    value: Value = kept[id(owner), key][1]
    return value
