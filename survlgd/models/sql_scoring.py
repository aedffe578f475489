"""A model's recovery rate in SQL."""

import ast
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from survlgd.design.formula import called, operands
from survlgd.design.matrix import Design, Factor
from survlgd.design.sample import MISSING, label
from survlgd.design.variables import Levels
from survlgd.errors import InputError
from survlgd.models.sql_arithmetic import (
    Query,
    Sql,
    Value,
    all_of,
    among,
    as_sql,
    at_most,
    case,
    clip,
    exp,
    expit,
    fill,
    ln,
    text,
    total,
)
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates

# A design's matrix in SQL: imputation, clipping, the formula's functions, bins and levels.

_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=", ast.NotEq: "<>"}


def _indicator(condition: Sql) -> Sql:
    return case([(condition, 1.0)], 0.0)


_FUNCTIONS: dict[Any, Callable[..., Sql]] = {
    "log": ln,
    "log1p": lambda x: ln(1 + x),
    "log2": lambda x: ln(x) / np.log(2),
    "log10": lambda x: ln(x) / np.log(10),
    "exp": exp,
    "sqrt": lambda x: fill("SQRT({})", x),
    "abs": lambda x: fill("ABS({})", x),
    "floor": lambda x: fill("FLOOR({})", x),
    "square": lambda x: x * x,
    "clip": clip,
    "where": lambda test, one, other: case([(fill("{} <> 0", test), one)], other),
    "minimum": lambda x, y: clip(x, high=y),
    "maximum": clip,
    **dict.fromkeys(("power", ast.Pow), lambda x, y: fill("POWER({}, {})", x, y)),
    **dict.fromkeys(("I", "tame", ast.UAdd), lambda x: x),
    ast.Add: lambda x, y: x + y,
    ast.Sub: lambda x, y: x - y,
    ast.Mult: lambda x, y: x * y,
    ast.Div: lambda x, y: x / y,
    ast.USub: lambda x: -x,
    ast.FloorDiv: lambda x, y: fill("FLOOR({})", x / y),
    ast.Mod: lambda x, y: x - y * fill("FLOOR({})", x / y),
    ast.BitAnd: lambda x, y: _indicator(fill("{} <> 0 AND {} <> 0", x, y)),
    ast.BitOr: lambda x, y: _indicator(fill("{} <> 0 OR {} <> 0", x, y)),
}


class Table:
    """The columns of the table that is scored. `names` has those that are called otherwise there."""

    def __init__(self, query: Query, names: Mapping[str, str]) -> None:
        self.query = query
        self.names = names

    def column(self, name: str) -> Sql:
        return self.query.column(self.names.get(name, name))

    def number(self, name: str) -> Sql:
        return self.query.keep(fill("CAST({} AS DOUBLE)", self.column(name)))

    def label(self, name: str) -> Sql:
        """As `design.sample.label` spells it, as far as every engine can."""
        spelling = fill("CAST({} AS VARCHAR(4000))", self.column(name))
        for old in ("\u00a0", "   ", "  ", "  "):
            spelling = fill("REPLACE({}, {}, ' ')", spelling, text(old))
        return self.query.keep(fill("COALESCE(NULLIF(TRIM({}), ''), {})", spelling, text(MISSING)))


def is_level(value: Sql, name: str) -> Sql:
    """In any spelling that a table may have for it: 7 and 7.0, true and 1, and both Unicode forms."""
    name = label(name)
    spellings = [name, unicodedata.normalize("NFD", name)]
    if name.lstrip("-").isdecimal():
        flags = {"1": ["true", "True", "TRUE"], "0": ["false", "False", "FALSE"]}
        spellings += [f"{name}.0", *flags.get(name, [])]
    return among(value, [text(each) for each in dict.fromkeys(spellings)])


class DesignSql:
    def __init__(self, design: Design, table: Table) -> None:
        self.design = design
        self.table = table
        self.query = table.query

    def matrix(self) -> list[Sql]:
        columns = []
        for coding in self.design.codings:
            pieces = [self._columns(self.design.factors[name], full) for name, full in coding]
            columns += [self.query.keep(reduce(Sql.__mul__, parts)) for parts in product(*pieces)]
        return columns + self._indicators()

    def unencoded(self) -> list[Sql]:
        columns = []
        for factor in self.design.factors.values():
            columns += self._numbers(factor) if factor.levels is None else [self._code(factor, factor.levels)]
        return [*map(self.query.keep, columns), *self._indicators()]

    def _indicators(self) -> list[Sql]:
        return [
            self.query.keep(_indicator(fill("{} IS NULL", self.table.number(name))))
            for name in self.design.indicators
        ]

    def _columns(self, factor: Factor, full: bool) -> list[Sql]:
        levels = factor.levels
        if levels is None:
            return self._numbers(factor)
        code = self._code(factor, levels)
        means = levels.shares / levels.shares.sum()
        return [
            case([(among(code, [float(at)]), 1.0), (among(code, [float(len(levels.names))]), means[at])], 0.0)
            for at in range(not full, len(levels.names))
        ]

    def _code(self, factor: Factor, levels: Levels) -> Sql:
        expression = factor.expression
        other = float(len(levels.names) - levels.has_pool)
        codes = {name: float(at) for at, name in enumerate(levels.names)}
        if factor.bins is not None:
            (value,) = self._evaluate(factor, self.table.number)
            value = self.query.keep(value)
            *bins, missing = (codes.get(name, other) for name in factor.bins.names)
            known = all_of([fill("{} IS NOT NULL", self.table.number(name)) for name in expression.variables])
            branches = [
                (at_most(value, cut), code) for cut, code in zip(factor.bins.cuts, bins, strict=False)
            ]
            return self.query.keep(case([(fill("NOT ({})", known), missing), *branches], bins[-1]))
        if expression.bare_column is not None:
            value = self.table.label(expression.bare_column)
            tests = [(is_level(value, name), code) for name, code in codes.items()]
        else:
            value = self.query.keep(self._numbers(factor)[0])
            tests = [(among(value, [_as_given(name)]), code) for name, code in codes.items() if code != other]
        return self.query.keep(case(tests, other))

    def _numbers(self, factor: Factor) -> list[Sql]:
        def variable(name: str) -> Sql:
            if name not in self.design.numbers:
                return self.table.label(name)
            number = self.design.numbers[name]
            imputed = fill("COALESCE({}, {})", self.table.number(name), number.median)
            return clip(imputed, float(number.low), float(number.high))

        return self._evaluate(factor, variable)

    def _evaluate(self, factor: Factor, variable: Callable[[str], Sql]) -> list[Sql]:
        tree, names = factor.expression.tree

        def columns(node: ast.expr) -> list[Sql]:
            if isinstance(node, ast.Call) and (state := factor.state.get(ast.unparse(node))) is not None:
                return _stateful_transform(called(node), self.query.keep(value(node.args[0])), state)
            if isinstance(node, ast.Name):
                return [variable(names[node.id])]
            if isinstance(node, ast.Constant):
                return [text(node.value) if isinstance(node.value, str) else as_sql(float(node.value))]  # type: ignore[arg-type]
            values = list(map(value, operands(node)))
            if isinstance(node, ast.Compare):
                return [_indicator(fill(f"{{}} {_COMPARISONS[type(node.ops[0])]} {{}}", *values))]
            return [_FUNCTIONS[called(node) if isinstance(node, ast.Call) else type(node.op)](*values)]  # type: ignore[attr-defined]

        def value(node: ast.expr) -> Sql:
            first, *others = columns(node)
            if others:
                raise InputError(
                    f"SQL cannot express {factor.expression.text}: write poly and bs as terms of their own."
                )
            return first

        return columns(tree)


def _as_given(name: str) -> Value:
    try:
        return float(name)
    except ValueError:
        return text(name)


def _stateful_transform(name: str, x: Sql, state: Mapping[str, Any]) -> list[Sql]:
    if name == "poly":
        alpha, norms = state["alpha"], state["norms2"]
        basis = [as_sql(1.0), x - alpha[0]]
        for degree in range(1, len(alpha)):
            basis.append((x - alpha[degree]) * basis[-1] - norms[degree] / norms[degree - 1] * basis[-2])
        return [column / np.sqrt(norms[degree]) for degree, column in enumerate(basis) if degree]
    if name == "bs":
        return _spline(x, state["knots"])
    centred = x - state["center"]
    return [centred if state.get("scale") is None else centred / state["scale"]]


def _spline(x: Sql, knots: Sequence[float]) -> list[Sql]:
    """Each cubic B-spline but the first, as a polynomial on each interval. The outer ones run on."""
    from scipy.interpolate import BSpline

    count = len(knots) - 4
    starts = np.unique(knots)[:-1]
    splines = BSpline(np.array(knots), np.eye(count), 3)
    taylor = [splines(starts, power) / factorial for power, factorial in enumerate((1, 1, 2, 6))]
    columns = []
    for at in range(1, count):
        pieces = [
            total(
                reduce(Sql.__mul__, [x - start] * power, as_sql(taylor[power][piece, at]))
                for power in range(4)
            )
            for piece, start in enumerate(starts)
        ]
        branches = [(fill("{} < {}", x, end), piece) for end, piece in zip(starts[1:], pieces, strict=False)]
        columns.append(case(branches, pieces[-1]))
    return columns


# What a model writes its recovery rate in SQL with: its columns, linear indices, links and trees.

Leaves = list[tuple[list[Sql], float]]  # in order; each with only the left turns on its way

# Hart's rational approximation of the normal tail, and the |z| from which a continued fraction takes over.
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
_HART_LIMIT = 7.07
_HART_FRACTION_END = 0.65  # it stands for the fraction's later terms


@dataclass(frozen=True)
class ModelSql:
    """One model's view of the table that is scored."""

    table: Table
    design: Design | None
    encoded: bool = True  # or else each category is one column of codes

    @cached_property
    def X(self) -> list[Sql]:
        if self.design is None:
            return []
        design = DesignSql(self.design, self.table)
        return design.matrix() if self.encoded else design.unencoded()

    def keep(self, value: Value) -> Sql:
        """For a value that is used more than once, so that it is written and computed once."""
        return self.table.query.keep(value)

    def linear(self, intercept: float, slopes: Array, X: Sequence[Sql]) -> Sql:
        terms = [slope * column for slope, column in zip(slopes, X, strict=False) if slope]
        return self.keep(total([intercept, *terms]))

    def index(self, estimates: Estimates, part: str = "main", X: Sequence[Sql] | None = None) -> Sql:
        """a + x'b of one part."""
        X = self.X if X is None else X
        width = max(len(X), estimates.columns.max(initial=0) + 1)
        return self.linear(estimates.intercepts(part).sum(), estimates.slopes(part, width), X)

    def inverse_link(self, name: str, z: Sql) -> Sql:
        if name == "probit":
            return self.normal_cdf(z)
        return {"logit": expit(z), "loglog": exp(-exp(-z)), "cloglog": 1 - exp(-exp(z))}[name]

    def normal_cdf(self, value: Value) -> Sql:
        """Few engines have it. This is right to about 1e-15."""
        value = self.keep(value)
        z = self.keep(fill("ABS({})", value))
        near = _polynomial(_HART_TOP, z) / _polynomial(_HART_BOTTOM, z)
        far = 1 / (z + 1 / (z + 2 / (z + 3 / (z + 4 / (z + _HART_FRACTION_END))))) / np.sqrt(2 * np.pi)
        tail = self.keep(case([(at_most(z, _HART_LIMIT), near)], far) * exp(-0.5 * z * z))
        return case([(at_most(value, 0.0), tail)], 1 - tail)


def leaf_value(leaves: Leaves) -> Sql:
    """Flat, since engines limit how deeply a CASE may nest. A right turn is any that no earlier leaf took."""
    *earlier, (_, last) = leaves
    return case([(all_of(turns), value) for turns, value in earlier], last)


def _polynomial(coefficients: Sequence[float], z: Sql) -> Sql:
    return total(
        fill(" * ".join(["{}"] * (power + 1)), weight, *[z] * power)
        for power, weight in enumerate(coefficients)
    )
