"""Sums over blocks of accounts. Every likelihood is written against `Blocks`, in memory or on a cluster."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from survlgd.parallel import on_threads

Array = NDArray[Any]
Sums = tuple[Any, ...]
Block = TypeVar("Block")
Block_co = TypeVar("Block_co", covariant=True)
Result = TypeVar("Result")

TINY = 1e-300  # near the smallest float: a floor that keeps a log or a quotient finite
MAX_EXPONENT = 700  # exp overflows just short of 710
RATE_TOLERANCE = 1e-9  # rates this close differ only by rounding, in any currency
# About a core's cache of 8-byte cells. It depends on nothing of the machine, so neither do the sums.
_BLOCK_CELLS = 160_000
_SAMPLE_EVERY = 7  # one block in so many gives a fit its start; a judgement that affects only the speed


class Summable(Protocol[Block_co]):
    def sum(self, function: Callable[[Block_co], Sums]) -> Sums: ...


class Blocks(Summable[Block_co], Protocol[Block_co]):
    def map(self, function: Callable[[Block_co], Result]) -> "Blocks[Result]": ...

    def sample(self) -> "Blocks[Block_co] | None":
        """Some of the accounts, in memory, to start a fit from. None where all are quickly summed."""


class LocalBlocks(Blocks[Block]):
    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks

    def sum(self, function: Callable[[Block], Sums]) -> Sums:
        return reduce(add, on_threads(function, self.blocks))

    def map(self, function: Callable[[Block], Result]) -> "LocalBlocks[Result]":
        return LocalBlocks(on_threads(function, self.blocks))

    def sample(self) -> "LocalBlocks[Block] | None":
        if len(self.blocks) < _SAMPLE_EVERY:
            return None
        return LocalBlocks(self.blocks[_SAMPLE_EVERY // 2 :: _SAMPLE_EVERY])


def add(left: Sums, right: Sums) -> Sums:
    return tuple(one + other for one, other in zip(left, right, strict=True))


def slices(rows: int, width: int, at_least: int = 2048) -> list[slice]:
    size = max(at_least, _BLOCK_CELLS // max(width, 8))
    count = max(1, round(rows / size))
    return [slice(rows * block // count, rows * (block + 1) // count) for block in range(count)]


def is_every(positions: Array, count: int) -> bool:
    """Whether taking these positions changes nothing, so that the copy can be spared."""
    return len(positions) == count and np.array_equal(positions, np.arange(count))


def ratio(top: Array | float, bottom: Array | float) -> Array:
    """top / bottom, and 0 where the bottom is 0."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    return np.asarray(np.divide(top, bottom, out=np.zeros(shape), where=np.not_equal(bottom, 0)))


def tail_sums(values: Array, axis: int = -1) -> Array:
    """Each entry plus all that follow it, as a risk set is of those who leave then or later."""
    return np.flip(np.cumsum(np.flip(values, axis), axis), axis)


def squares(rows: Array) -> Array:
    """rows' rows. For so small a result, `@` keeps the other threads waiting, and `np.dot` does not."""
    return np.asarray(np.dot(rows.T, rows))


def weighted_product(left: Array, weights: Array, right: Array) -> Array:
    """left' diag(weights) right."""
    if left is right and weights.min(initial=0) >= 0:  # a symmetric product is half the work
        return squares(left * np.sqrt(weights)[:, None])
    return np.asarray(np.dot(left.T * weights, right))
