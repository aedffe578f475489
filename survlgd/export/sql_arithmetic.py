"""Arithmetic that writes SQL. It is written in DuckDB's dialect, and SQLGlot turns it into the others."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from survlgd.errors import InputError

_SOURCE = "t0"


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
    digits = repr(float(np.clip(value, -1e300, 1e300)))
    digits = digits if "e" in digits else f"{digits}e0"
    return Sql(f"({digits})" if digits.startswith("-") else digits)


def fill(template: str, *values: Value) -> Sql:
    parts = list(map(as_sql, values))
    return Sql(
        template.format(*(part.text for part in parts)), frozenset().union(*(part.uses for part in parts))
    )


def text(value: str) -> Sql:
    """Users' text stays text: a quote is doubled, and nothing else in a DuckDB string has a meaning."""
    return Sql("'" + value.replace("'", "''") + "'")


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def total(terms: Iterable[Value]) -> Sql:
    """In short runs, since engines limit the depth of an expression."""
    parts = list(terms) or [0.0]
    while len(parts) > 1:
        runs = (parts[start : start + 20] for start in range(0, len(parts), 20))
        parts = [fill(f"({' + '.join(['{}'] * len(run))})", *run) for run in runs]
    return as_sql(parts[0])


def case(branches: Iterable[tuple[Sql, Value]], otherwise: Value) -> Sql:
    flat = [part for branch in branches for part in branch]
    return (
        fill(f"CASE{' WHEN {} THEN {}' * (len(flat) // 2)} ELSE {{}} END", *flat, otherwise)
        if flat
        else as_sql(otherwise)
    )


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
    return fill("EXP({})", clip(value, -300.0, 300.0))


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
        return Sql(f"{_SOURCE}.{quoted(name)}")

    def keep(self, value: Value) -> Sql:
        value = as_sql(value)
        if re.fullmatch(r"v\d+", value.text):
            return value
        name = self._names.setdefault(value.text, f"v{len(self._names)}")
        self._kept[name] = (self._depth(value) + 1, value)
        return Sql(name, frozenset([name]))

    def _depth(self, value: Sql) -> int:
        return max((self._kept[name][0] for name in value.uses), default=0)

    def select(self, outputs: Mapping[str, Value], table: Sequence[str], widest: int, fence: str) -> str:
        """`fence` stops an engine from folding the inner SELECTs into the outer ones."""
        results = {name: as_sql(value) for name, value in outputs.items()}
        layers = [[f"{value.text} AS {name}" for name, value in results.items()]]
        needed = frozenset().union(*(value.uses for value in results.values()))
        for depth in range(max(map(self._depth, results.values())), 0, -1):
            names = sorted(needed, key=lambda name: int(name[1:]))
            if len(names) > widest:
                raise InputError(
                    f"This model needs {len(names):,} columns in one SELECT, "
                    f"and the dialect allows {widest:,}. Use a shorter formula or horizon."
                )
            own = {name: self._kept[name][1] for name in names if self._kept[name][0] == depth}
            layers.append([f"{own[name].text} AS {name}" if name in own else name for name in names])
            needed = (needed - own.keys()).union(*(value.uses for value in own.values()))
        self.identifiers.update(table)
        source = f"{'.'.join(map(quoted, table))} AS {_SOURCE}"
        for depth, columns in enumerate(reversed(layers[1:]), 1):
            source = f"(SELECT {', '.join(columns)} FROM {source}{fence}) AS t{depth}"
        return f"SELECT {', '.join(layers[0])} FROM {source}"

    def normal_tail(self, value: Value) -> tuple[Sql, Sql]:
        """|z|, and P(Z > |z|) / exp(-z²/2), by Hart's rational function and then a continued fraction."""
        z = self.keep(fill("ABS({})", value))
        near = _polynomial(_HART_TOP, z) / _polynomial(_HART_BOTTOM, z)
        far = 1 / (z + 1 / (z + 2 / (z + 3 / (z + 4 / (z + 0.65))))) / np.sqrt(2 * np.pi)
        return z, case([(at_most(z, 7.07), near)], far)

    def normal(self, value: Value) -> Sql:
        """The normal distribution function, which few engines have. It is right to about 1e-15."""
        value = self.keep(value)
        z, ratio = self.normal_tail(value)
        tail = self.keep(ratio * exp(-0.5 * z * z))
        return case([(at_most(value, 0.0), tail)], 1 - tail)


_HART_TOP = (
    220.206867912376,
    221.213596169931,
    112.079291497871,
    33.912866078383,
    6.37396220353165,
    0.700383064443688,
    0.0352624965998911,
)
_HART_BOTTOM = (
    440.413735824752,
    793.826512519948,
    637.333633378831,
    296.564248779674,
    86.7807322029461,
    16.064177579207,
    1.75566716318264,
    0.0883883476483184,
)


def _polynomial(coefficients: Sequence[float], z: Sql) -> Sql:
    return total(
        fill(" * ".join(["{}"] * (power + 1)), weight, *[z] * power)
        for power, weight in enumerate(coefficients)
    )
