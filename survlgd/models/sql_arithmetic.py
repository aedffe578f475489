"""Arithmetic that writes SQL. It is written in DuckDB's dialect, and SQLGlot turns it into the others."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from survlgd.errors import InputError

_SOURCE = "t0"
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


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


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


class Query:
    """Nested SELECTs. A value that is used several times is kept as a column of an inner one."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[int, Sql]] = {}  # by name: its depth from the table, and its expression
        self._names: dict[str, str] = {}  # by expression
        self.identifiers: set[str] = set()

    def column(self, name: str) -> Sql:
        """Of the table. It must be kept before it meets a kept value."""
        self.identifiers.add(name)
        return Sql(f"{_SOURCE}.{_quoted(name)}")

    def keep(self, value: Value) -> Sql:
        value = as_sql(value)
        if re.fullmatch(r"v\d+", value.text):
            return value
        name = self._names.setdefault(value.text, f"v{len(self._names)}")
        self._kept[name] = (self._depth(value) + 1, value)
        return Sql(name, frozenset([name]))

    def _depth(self, value: Sql) -> int:
        return max((self._kept[name][0] for name in value.uses), default=0)

    def select(self, outputs: Mapping[str, Value], table: Sequence[str], max_columns: int, fence: str) -> str:
        """`fence` stops an engine from folding the inner SELECTs into the outer ones."""
        results = {name: as_sql(value) for name, value in outputs.items()}
        layers = [[f"{value.text} AS {name}" for name, value in results.items()]]
        needed = frozenset().union(*(value.uses for value in results.values()))
        for depth in range(max(map(self._depth, results.values())), 0, -1):
            names = sorted(needed, key=lambda name: int(name[1:]))
            if len(names) > max_columns:
                raise InputError(
                    f"This model needs {len(names):,} columns in one SELECT, "
                    f"and the dialect allows {max_columns:,}. Use a shorter formula or horizon."
                )
            own = {name: self._kept[name][1] for name in names if self._kept[name][0] == depth}
            layers.append([f"{own[name].text} AS {name}" if name in own else name for name in names])
            needed = (needed - own.keys()).union(*(value.uses for value in own.values()))
        self.identifiers.update(table)
        source = f"{'.'.join(map(_quoted, table))} AS {_SOURCE}"
        for depth, columns in enumerate(reversed(layers[1:]), 1):
            source = f"(SELECT {', '.join(columns)} FROM {source}{fence}) AS t{depth}"
        return f"SELECT {', '.join(layers[0])} FROM {source}"
