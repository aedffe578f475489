"""Sums that are taken before they are asked for, in a pass that had to be made anyway."""

import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from survlgd.numerics.blocks import Summable, Sums, add

Part = TypeVar("Part")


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
