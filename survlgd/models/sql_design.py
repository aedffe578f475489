"""A design's matrix in SQL: missing values, clipping, the formula's functions, bins and levels.

No expression here can stop a query. NULL stands for NumPy's NaN, and a huge number for its infinity.
"""

import ast
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from survlgd.design.formula import called, operands
from survlgd.design.matrix import Design, Factor
from survlgd.design.sample import MISSING, MissingCodes, label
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
    fill,
    ln,
    text,
    total,
)

_INFINITY = 1e100  # SQL Server has none, and the product of three of these is still a double
_MAX_FINITE = 1e40  # so that a multiple or a root of that infinity is still taken for one
_MAX_LOG = float(np.log(_INFINITY))
_NOT_A_NUMBER = ("NaN", "nan", "Nan")  # as engines spell it in a column of numbers
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "="}


class Table:
    """The columns of the table that is scored. `names` has those that are called otherwise there.

    Each engine reads a column in its own way, so a query only says which form of it is wanted.
    """

    def __init__(self, query: Query, names: Mapping[str, str], codes: MissingCodes) -> None:
        self.query = query
        self.names = names
        self.codes = codes
        self.reads: dict[str, tuple[str, str]] = {}  # by the text that stands for it: the form and the column

    def read(self, name: str, form: str) -> Sql:
        """As it is ("given"), as a "number" or NULL, as "text", or as "stray" text where it is no number."""
        column = self.names.get(name, name)
        self.reads[f"{form} of {column}"] = form, column
        return self.query.keep(Sql(f"{form} of {column}"), f"{name} {form}", "inputs")

    def number(self, name: str) -> Sql:
        """NULL where it is missing."""
        blanks = [text(word) for word in (*_NOT_A_NUMBER, *self.codes.words)]
        stray = fill("NOT {}", among(self.read(name, "stray"), blanks))
        self.query.refusals[f"{name} must hold numbers"] = stray
        value = self.read(name, "number")
        if self.codes.numbers and name != "ead":
            value = fill("CASE WHEN NOT {} THEN {} END", among(value, self.codes.numbers), value)
        # PostgreSQL stops at a product that overflows, and at one that underflows.
        in_range = "CASE WHEN ABS({0}) < {1} THEN 0e0 WHEN ABS({0}) > {2} THEN SIGN({0}) * {2} ELSE {0} END"
        value = self.query.keep(value, f"{name} or null", "cleaned")
        return self.query.keep(fill(in_range, value, 1 / _INFINITY, _INFINITY), f"{name} in range", "cleaned")

    def label(self, name: str) -> Sql:
        """As `design.sample.label` spells it, as far as every engine can."""
        spelling = self.read(name, "text")
        for old in (Sql("CHR(10)"), Sql("CHR(13)"), *map(text, ("\u00a0", "\t", "    ", "  ", "  "))):
            spelling = fill("REPLACE({}, {}, ' ')", spelling, old)
        spelling = fill("COALESCE(NULLIF(TRIM({}), ''), {})", spelling, text(MISSING))
        spelling = self.query.keep(spelling, f"{name} label", "cleaned")
        codes = [among(spelling, list(map(text, self.codes.words)))] if self.codes.words else []
        codes += [among(self.read(name, "number"), self.codes.numbers)] if self.codes.numbers else []
        return self.query.keep(case([(code, text(MISSING)) for code in codes], spelling), name, "cleaned")

    def level(self, name: str, values: Mapping[str, float], otherwise: float) -> Sql:
        """The value of each row's level, in any spelling that a table may have for it.

        Those are both Unicode forms, true for 1, and 12.00 for 12 in a column of decimals.
        """
        given = self.label(name)
        others = {"1": ["true", "True", "TRUE"], "0": ["false", "False", "FALSE"], MISSING: _NOT_A_NUMBER}
        tests = []
        later = []
        for level, value in values.items():
            level = label(level)
            forms = dict.fromkeys([level, unicodedata.normalize("NFD", level)])
            tests.append((among(given, list(map(text, forms))), value))
            if level in others:
                later.append((among(given, list(map(text, others[level]))), value))
            number = _as_given(level)
            if isinstance(number, float) and np.isfinite(number) and label(number) == level:
                as_decimal = "{0} <> REPLACE({0}, '.', '') AND {1} = {2}"
                later.append((fill(as_decimal, given, self.read(name, "number"), number), value))
        return case(tests + later, otherwise)


def _indicator(condition: Sql) -> Sql:
    return case([(condition, 1.0)], 0.0)


def _known(result: Value, *values: Sql) -> Sql:
    """Several engines' GREATEST and LEAST pass over a NULL."""
    return fill("CASE WHEN {} THEN {} END", all_of([fill("{} IS NOT NULL", each) for each in values]), result)


def _log(x: Sql) -> Sql:
    template = "CASE WHEN {0} >= {1} THEN {2} WHEN {0} > 0 THEN {3} WHEN {0} = 0 THEN -{2} END"
    return fill(template, x, _MAX_FINITE, _INFINITY, ln(x))


def _floor(x: Sql) -> Sql:
    """Spark's own gives a whole number, which cannot hold a huge one."""
    return fill("CASE WHEN ABS({0}) < 1e15 THEN FLOOR({0}) ELSE {0} END", x)


def _divide(x: Sql, y: Sql) -> Sql:
    template = (
        "CASE WHEN ABS({0}) >= {2} AND ABS({1}) >= {2} THEN NULL WHEN {1} <> 0 THEN {0} / NULLIF({1}, 0) "
        "WHEN {1} = 0 AND {0} <> 0 THEN SIGN({0}) * {3} END"
    )
    return fill(template, x, y, _MAX_FINITE, _INFINITY)


def _power(x: Sql, y: Sql) -> Sql:
    template = (
        "CASE WHEN {0} = 0 THEN CASE WHEN {1} < 0 THEN {2} WHEN {1} = 0 THEN 1e0 WHEN {1} > 0 THEN 0e0 END "
        "WHEN {0} < 0 AND {1} <> FLOOR({1}) THEN NULL WHEN {1} * LN(ABS({0})) > {3} THEN {2} "
        "WHEN {1} * LN(ABS({0})) < -{3} THEN 0e0 ELSE POWER({0}, {1}) END"
    )
    return fill(template, x, y, _INFINITY, _MAX_LOG)


def _add(x: Sql, y: Sql) -> Sql:
    opposed = (
        "CASE WHEN ({0} >= {2} AND {1} <= -{2}) OR ({0} <= -{2} AND {1} >= {2}) THEN NULL ELSE {0} + {1} END"
    )
    return fill(opposed, x, y, _MAX_FINITE)


def _multiply(x: Sql, y: Sql) -> Sql:
    template = "CASE WHEN ({0} = 0 OR {1} = 0) AND ABS({0} + {1}) >= {2} THEN NULL ELSE {0} * {1} END"
    return fill(template, x, y, _MAX_FINITE)


_ON_FINITE: dict[Any, Callable[..., Sql]] = {  # the plain forms, for numbers that are sure to be finite
    ast.Add: lambda x, y: x + y,
    ast.Sub: lambda x, y: x - y,
    ast.Mult: lambda x, y: x * y,
}
_FUNCTIONS: dict[Any, Callable[..., Sql]] = {
    "log": _log,
    "log1p": lambda x: _log(1 + x),
    "log2": lambda x: _log(x) / np.log(2),
    "log10": lambda x: _log(x) / np.log(10),
    "exp": lambda x: _known(exp(x), x),
    "sqrt": lambda x: fill("CASE WHEN {0} >= 0 THEN SQRT({0}) END", x),
    "abs": lambda x: fill("ABS({})", x),
    "floor": _floor,
    "square": lambda x: x * x,
    "clip": lambda x, low, high: _known(clip(x, low, high), x, low, high),
    "where": lambda test, one, other: case([(fill("{} = 0", test), other)], one),
    "minimum": lambda x, y: _known(clip(x, high=y), x, y),
    "maximum": lambda x, y: _known(clip(x, y), x, y),
    **dict.fromkeys(("power", ast.Pow), _power),
    **dict.fromkeys(("I", "tame", ast.UAdd), lambda x: x),
    ast.Add: _add,
    ast.Sub: lambda x, y: _add(x, -y),
    ast.Mult: _multiply,
    ast.Div: _divide,
    ast.USub: lambda x: -x,
    ast.FloorDiv: lambda x, y: _floor(_divide(x, y)),
    ast.Mod: lambda x, y: fill("CASE WHEN {} <> 0 THEN {} END", y, x - y * _floor(_divide(x, y))),
    ast.BitAnd: lambda x, y: 1 - _indicator(fill("{} = 0 OR {} = 0", x, y)),
    ast.BitOr: lambda x, y: 1 - _indicator(fill("{} = 0 AND {} = 0", x, y)),
}


class DesignSql:
    def __init__(self, design: Design, table: Table) -> None:
        self.design = design
        self.table = table
        self.query = table.query

    def matrix(self) -> list[Sql]:
        columns = []
        for coding in self.design.codings:
            pieces = [self._columns(self.design.factors[name], full) for name, full in coding]
            columns += [reduce(Sql.__mul__, parts) for parts in product(*pieces)]
        named = zip(columns, self.design.names, strict=False)
        return [self.query.keep(column, name, "terms") for column, name in named] + self._indicators()

    def unencoded(self) -> list[Sql]:
        columns = []
        for factor in self.design.factors.values():
            columns += self._numbers(factor) if factor.levels is None else [self._code(factor, factor.levels)]
        return columns + self._indicators()

    def _indicators(self) -> list[Sql]:
        return [
            self.query.keep(
                _indicator(fill("{} IS NULL", self.table.number(name))), f"{name}[missing]", "terms"
            )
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
        """The position of the row's level, the reference being 0."""
        expression = factor.expression
        other = float(len(levels.names) - levels.has_pool)
        codes = {name: float(at) for at, name in enumerate(levels.names)}
        if factor.bins is not None:
            (value,) = self._evaluate(factor, self.table.number)
            value = self.query.keep(value, f"{expression.text} value", "prepared")
            *bins, missing = (codes.get(name, other) for name in factor.bins.names)
            gaps = [
                (fill("{} IS NULL", each), missing)
                for each in (value, *map(self.table.number, expression.variables))
            ]
            branches = [
                (at_most(value, cut), code) for cut, code in zip(factor.bins.cuts, bins, strict=False)
            ]
            code = case([*dict(gaps).items(), *branches], bins[-1])
        elif expression.bare_column is not None:
            code = self.table.level(expression.bare_column, codes, other)
        else:
            value = self.query.keep(self._evaluate(factor, self._variable)[0], expression.text, "prepared")
            known = {name: code for name, code in codes.items() if code != other and name != MISSING}
            tests = [(among(value, [_as_given(name)]), code) for name, code in known.items()]
            code = case([(fill("{} IS NULL", value), codes.get(MISSING, other)), *tests], other)
        return self.query.keep(code, f"{expression.text} level", "prepared")

    def _variable(self, name: str) -> Sql:
        if name not in self.design.numbers:
            return self.table.label(name)
        number = self.design.numbers[name]
        imputed = fill("COALESCE({}, {})", self.table.number(name), number.median)
        return self.query.keep(
            clip(imputed, float(number.low), float(number.high)), f"{name} filled", "prepared"
        )

    def _numbers(self, factor: Factor) -> list[Sql]:
        named = zip(self._evaluate(factor, self._variable), factor.names(False), strict=True)
        return [self._finite(value, name, factor) for value, name in named]

    def _finite(self, value: Sql, title: str, factor: Factor) -> Sql:
        """NULL, and the row refused, where it is no finite number."""
        value = self.query.keep(value, f"{title} unchecked", "prepared")
        value = self.query.keep(
            fill("CASE WHEN ABS({0}) < {1} THEN {0} END", value, _MAX_FINITE), title, "terms"
        )
        self.query.refusals.setdefault(
            f"{factor.expression.text} is not a finite number", fill("{} IS NULL", value)
        )
        return value

    def _evaluate(self, factor: Factor, variable: Callable[[str], Sql]) -> list[Sql]:
        tree, names = factor.expression.tree

        def columns(node: ast.expr) -> list[Sql]:
            if isinstance(node, ast.Call) and (state := factor.state.get(ast.unparse(node))) is not None:
                argument = self._finite(value(node.args[0]), f"{factor.expression.text} input", factor)
                return _stateful_transform(called(node), argument, state)
            if isinstance(node, ast.Name):
                return [variable(names[node.id])]
            if isinstance(node, ast.Constant):
                return [text(node.value) if isinstance(node.value, str) else as_sql(float(node.value))]  # type: ignore[arg-type]
            parts = operands(node)
            values = list(map(value, parts))
            if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.NotEq):
                return [1 - _indicator(fill("{} = {}", *values))]
            if isinstance(node, ast.Compare):
                return [_indicator(fill(f"{{}} {_COMPARISONS[type(node.ops[0])]} {{}}", *values))]
            function = called(node) if isinstance(node, ast.Call) else type(node.op)  # type: ignore[attr-defined]
            divisor = parts[-1] if function in (ast.Mod, ast.FloorDiv) else None
            if isinstance(divisor, ast.Constant) and isinstance(divisor.value, float) and divisor.value % 1:
                raise InputError(
                    f"SQL cannot express {factor.expression.text}: engines round a remainder of a fraction "
                    "otherwise than Python does. Use bin(), or a whole divisor."
                )
            if function in _ON_FINITE and all(isinstance(part, ast.Name | ast.Constant) for part in parts):
                return [_ON_FINITE[function](*values)]
            # Kept, since a guard reads its operands several times.
            title = f"{factor.expression.text} part"
            return [
                _FUNCTIONS[function](
                    *(self.query.keep(v, title, "prepared") if v.uses else v for v in values)
                )
            ]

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
