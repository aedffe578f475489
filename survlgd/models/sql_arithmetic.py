"""Arithmetic that writes SQL. It is written in DuckDB's dialect, and SQLGlot turns it into the others."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, count

import numpy as np

STEPS = ("inputs", "cleaned", "prepared", "terms", "scores")
_MAX_NAME = 50  # PostgreSQL allows 63 bytes, and a number may follow
_MAX_LITERAL = 1e300  # SQL has no portable infinity
_MAX_EXPONENT = 300.0  # the product of two such powers is still a double
_TERMS_PER_SUM = 20


@dataclass(frozen=True)
class Sql:
    """An expression. Every operation puts its own brackets, and every number is a double."""

    text: str
    uses: frozenset[str] = frozenset()  # the kept columns that it reads

    def __add__(self, other: "Value") -> "Sql":
        return fill("({} + {})", self, other)

    def __radd__(self, other: "Value") -> "Sql":
        return fill("({} + {})", other, self)

    def __sub__(self, other: "Value") -> "Sql":
        return fill("({} - {})", self, other)

    def __rsub__(self, other: "Value") -> "Sql":
        return fill("({} - {})", other, self)

    def __mul__(self, other: "Value") -> "Sql":
        return fill("({} * {})", self, other)

    def __rmul__(self, other: "Value") -> "Sql":
        return fill("({} * {})", other, self)

    def __truediv__(self, other: "Value") -> "Sql":
        return fill("({} / {})", self, other)

    def __rtruediv__(self, other: "Value") -> "Sql":
        return fill("({} / {})", other, self)

    def __neg__(self) -> "Sql":
        return fill("(-{})", self)

    __array_ufunc__ = None  # so that a NumPy number on the left gives way to these


Value = Sql | float


def as_sql(value: Value) -> Sql:
    if isinstance(value, Sql):
        return value
    digits = repr(float(np.clip(value, -_MAX_LITERAL, _MAX_LITERAL)))
    digits = digits if "e" in digits else f"{digits}e0"
    return Sql(f"({digits})" if digits.startswith("-") else digits)


def fill(template: str, *values: Value) -> Sql:
    parts = list(map(as_sql, values))
    uses = frozenset().union(*(part.uses for part in parts))
    return Sql(template.format(*(part.text for part in parts)), uses)


def text(value: str) -> Sql:
    """Users' text stays text: a quote is doubled, and nothing else in a DuckDB string has a meaning."""
    return Sql("'" + value.replace("'", "''") + "'")


def total(terms: Iterable[Value]) -> Sql:
    """In short runs, since engines limit the depth of an expression."""
    parts = list(terms) or [0.0]
    while len(parts) > 1:
        runs = (parts[start : start + _TERMS_PER_SUM] for start in range(0, len(parts), _TERMS_PER_SUM))
        parts = [fill(f"({' + '.join(['{}'] * len(run))})", *run) for run in runs]
    return as_sql(parts[0])


def case(branches: Iterable[tuple[Sql, Value]], otherwise: Value) -> Sql:
    flat = [part for branch in branches for part in branch]
    if not flat:
        return as_sql(otherwise)
    return fill(f"CASE{' WHEN {} THEN {}' * (len(flat) // 2)} ELSE {{}} END", *flat, otherwise)


def all_of(conditions: Sequence[Sql]) -> Sql:
    return fill(" AND ".join(["{}"] * len(conditions)), *conditions)


def among(value: Sql, choices: Sequence[Value]) -> Sql:
    return fill(f"{{}} IN ({', '.join(['{}'] * len(choices))})", value, *choices)


def at_most(value: Value, limit: Value) -> Sql:
    return fill("{} <= {}", value, limit)


def clip(value: Value, low: Value = -np.inf, high: Value = np.inf) -> Sql:
    value = value if isinstance(low, float) and low == -np.inf else fill("GREATEST({}, {})", value, low)
    return as_sql(value) if isinstance(high, float) and high == np.inf else fill("LEAST({}, {})", value, high)


def exp(value: Value) -> Sql:
    """Some engines stop at an overflow, and at an underflow too."""
    return fill("EXP({})", clip(value, -_MAX_EXPONENT, _MAX_EXPONENT))


def ln(value: Value) -> Sql:
    return fill("LN({})", value)


def expit(value: Value) -> Sql:
    return 1 / (1 + exp(-as_sql(value)))


@dataclass(frozen=True)
class Kept:
    """A value that is computed once, as a column of one of the query's steps."""

    name: str
    value: Sql
    step: int  # among STEPS
    remark: str


@dataclass(frozen=True)
class Layer:
    """One SELECT: the columns that it computes, and the names of those that it only passes on."""

    step: str
    computed: list[Kept]
    passed: list[str]


class Query:
    """A chain of SELECTs. A value that is used several times, or that a reader should see, is a column."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self._kept: dict[str, Kept] = {}
        self._names: dict[str, str] = {}  # by expression
        self._taken = set(reserved)
        self.refusals: dict[str, Sql] = {}  # by reason, the rows that `predict` would refuse

    def keep(self, value: Value, title: str = "value", step: str = "scores") -> Sql:
        """The column is named after `title`, which is also its remark where the name cannot spell it."""
        value = as_sql(value)
        if value.text[1:-1] in self._kept:
            return value
        if value.text not in self._names:
            name = self._names[value.text] = self._free_name(title)
            position = max([STEPS.index(step), *(self._kept[used].step for used in value.uses)])
            is_spelt = re.fullmatch(r"[a-z0-9_ ]+", title) and len(title) <= _MAX_NAME
            self._kept[name] = Kept(name, value, position, "" if is_spelt else title)
        name = self._names[value.text]
        return Sql(f'"{name}"', frozenset([name]))

    def _free_name(self, title: str) -> str:
        letters = unicodedata.normalize("NFKD", title.replace("[T.", "[")).encode("ascii", "ignore").decode()
        stem = "_".join(re.findall(r"[a-z0-9]+", letters.lower()))[:_MAX_NAME] or "value"
        names = chain([stem], (f"{stem}_{number}" for number in count(2)))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name

    def layers(self, outputs: Iterable[Sql]) -> list[Layer]:
        """From the table onwards, with only the columns that the outputs need."""
        place: dict[str, tuple[int, int]] = {}  # the step, and the depth within it
        for name, kept in self._kept.items():
            depths = (place[used][1] for used in kept.value.uses if place[used][0] == kept.step)
            place[name] = kept.step, 1 + max(depths, default=0)
        needed = frozenset().union(*(value.uses for value in outputs))
        layers = []
        while needed:
            last = max(place[name] for name in needed)
            names = [name for name in self._kept if name in needed]
            computed = [self._kept[name] for name in names if place[name] == last]
            passed = [name for name in names if place[name] != last]
            layers.append(Layer(STEPS[last[0]], computed, passed))
            needed = frozenset(passed).union(*(kept.value.uses for kept in computed))
        return layers[::-1]
