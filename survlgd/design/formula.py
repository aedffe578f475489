"""Formulas: formulaic expands the terms, and expressions are computed here from a closed set of functions.

Nothing is passed to `eval`, so a formula from a saved model or a settings file cannot run code.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from survlgd.errors import InputError, SurvlgdError, check_whole
from survlgd.numerics.blocks import Array

_ELEMENTWISE: dict[str, tuple[Callable[..., Any], int]] = {  # the function, and how many arguments it takes
    "log": (np.log, 1),
    "log1p": (np.log1p, 1),
    "log2": (np.log2, 1),
    "log10": (np.log10, 1),
    "exp": (np.exp, 1),
    "sqrt": (np.sqrt, 1),
    "abs": (np.abs, 1),
    "floor": (np.floor, 1),
    "square": (np.square, 1),
    "I": (lambda value: value, 1),
    "clip": (np.clip, 3),
    "where": (np.where, 3),
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
    "power": (np.power, 2),
    "tame": (lambda value: value, 1),  # a mark: the design clips the column itself
    "current": (lambda value: value, 1),  # a mark: the model follows the column through the workout
}
# The transforms that learn from the training accounts, with the range of any size that they take.
_LEARNED = {"center": {}, "scale": {}, "poly": {"degree": (1, 20)}, "bs": {"df": (3, 20)}}
_FUNCTIONS = (*_ELEMENTWISE, *_LEARNED, "C", "bin")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}
_TREATMENT_CONTRASTS = ("contr.treatment", "Treatment")  # how formulaic and patsy name the reference level
# Limits far beyond any real formula, so that none takes for ever to expand.
_MAX_LENGTH = 50_000
_MAX_PRODUCTS = 200
_MAX_CUT = 1e300


class _Parsed(NamedTuple):
    tree: ast.expr  # without an outer C() or bin()
    columns: dict[str, str]  # behind each name in the tree
    options: dict[str, Any]  # of that C() or bin()


@dataclass(frozen=True)
class Expression:
    """One factor of a formula. `text` names it, as written; `code` is Python with `quoted names`."""

    text: str
    code: str

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(name, f"`{name}`")

    @classmethod
    def tamed_column(cls, name: str) -> "Expression":
        """Its coefficient keeps the column's name."""
        return cls(name, f"tame(`{name}`)")

    @cached_property
    def _parsed(self) -> _Parsed:
        quoted: dict[str, str] = {}

        def stand_in(match: re.Match[str]) -> str:
            quoted[f"_quoted_{len(quoted)}"] = match[1]
            return f"_quoted_{len(quoted) - 1}"

        try:
            tree = ast.parse(re.sub(r"`([^`]*)`", stand_in, self.code).strip(), mode="eval").body
            options = {}
            if isinstance(tree, ast.Call) and called(tree) == "C" and tree.args:
                options = self._category_options(tree)
                tree = tree.args[0]
            elif isinstance(tree, ast.Call) and called(tree) == "bin" and tree.args:
                options = {"cuts": self._cuts(tree)}
                tree = tree.args[0]
            names = {name: quoted.get(name, name) for name in self._names(tree)}
        except SurvlgdError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.refusal("it is not an expression") from None
        return _Parsed(tree, names, options)

    def _calls(self, *functions: str) -> list[ast.Call]:
        nodes = ast.walk(self._parsed.tree)
        return [node for node in nodes if isinstance(node, ast.Call) and called(node) in functions]

    @property
    def tree(self) -> tuple[ast.expr, dict[str, str]]:
        """Without an outer C() or bin(); and the column behind each name in it."""
        return self._parsed.tree, self._parsed.columns

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(self._parsed.columns.values()))

    @property
    def bare_column(self) -> str | None:
        """The column's name, where the factor is just that column or C() of it."""
        return self.variables[0] if isinstance(self._parsed.tree, ast.Name) and not self.is_binned else None

    @property
    def is_binned(self) -> bool:
        return "cuts" in self._parsed.options

    @property
    def category_options(self) -> dict[str, Any]:
        """Empty unless the factor is C(...) or bin(...)."""
        return self._parsed.options

    @property
    def learns(self) -> bool:
        return bool(self._calls(*_LEARNED))

    @property
    def tamed(self) -> list[str]:
        """The columns that it marks with tame()."""
        return [self._parsed.columns[ast.unparse(call.args[0])] for call in self._calls("tame")]

    @property
    def has_current(self) -> bool:
        return bool(self._calls("current"))

    @property
    def is_tamed_column(self) -> bool:
        tree = self._parsed.tree
        return isinstance(tree, ast.Call) and called(tree) == "tame"

    @property
    def spelling(self) -> str:
        """As a formula would have it."""
        if self.is_tamed_column:
            return f"tame({Expression.column(self.text).spelling})"
        if self == Expression.column(self.text):
            return self.text if re.fullmatch(r"[A-Za-z_]\w*", self.text) else self.code
        is_call = self.category_options or isinstance(self._parsed.tree, ast.Call)
        return self.text if is_call else f"{{{self.code}}}"

    @property
    def steps(self) -> bool:
        """Whether it is a step function of its columns anywhere."""
        jumps = (
            isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod) for node in ast.walk(self._parsed.tree)
        )
        return any(jumps) or bool(self._calls("floor", "where"))

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"In the formula, {self.text!r} cannot be used: {cause}. A formula may hold columns, numbers, "
            f"arithmetic, comparisons and {', '.join(_FUNCTIONS)}."
        )

    def _category_options(self, call: ast.Call) -> dict[str, Any]:
        options: dict[Any, ast.expr] = {keyword.arg: keyword.value for keyword in call.keywords}
        usage = "C takes base=LEVEL and min_accounts=N"
        for contrast in call.args[1:]:
            if not isinstance(contrast, ast.Call) or ast.unparse(contrast.func) not in _TREATMENT_CONTRASTS:
                raise self.refusal(usage)
            for value in _arguments(contrast):
                options["base"] = value
        if set(options) - {"base", "min_accounts"}:
            raise self.refusal(usage)
        given = {name: ast.literal_eval(node) for name, node in options.items()}
        return {"base": None, "min_accounts": None} | given

    def _cuts(self, call: ast.Call) -> list[float] | None:
        given = _arguments(call)[1:]
        if not given:
            return None
        cuts = ast.literal_eval(given[0])
        numbers = isinstance(cuts, list | tuple) and all(
            type(cut) in (int, float) and abs(cut) < _MAX_CUT for cut in cuts
        )
        if len(given) > 1 or any(keyword.arg != "cuts" for keyword in call.keywords) or not numbers:
            raise self.refusal("bin takes one number, and cuts=[A, B]")
        return [float(cut) for cut in cuts]

    def _names(self, node: ast.expr) -> list[str]:
        """The names that a node reads, having checked that it holds only what is allowed."""
        if isinstance(node, ast.Name):
            return [node.id]
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return []
        if isinstance(node, ast.Call) and called(node) in _LEARNED and node.args:
            self._size(node)
            return self._names(node.args[0])
        if isinstance(node, ast.Call):
            name = called(node)
            if name not in _ELEMENTWISE or node.keywords or len(node.args) != _ELEMENTWISE[name][1]:
                raise self.refusal(
                    f"{ast.unparse(node.func)} is not one of the functions, or not with these arguments"
                )
            if name in ("tame", "current") and not isinstance(node.args[0], ast.Name):
                raise self.refusal(f"{name} takes one column")
        elif _operation(node) is None:
            raise self.refusal(f"{ast.unparse(node)} is not allowed")
        return [name for child in operands(node) for name in self._names(child)]

    def _size(self, call: ast.Call) -> dict[str, int]:
        allowed = _LEARNED[called(call)]
        sizes = _arguments(call)[1:]
        if len(sizes) != len(allowed) or any(keyword.arg not in allowed for keyword in call.keywords):
            raise self.refusal(f"{called(call)} takes {' and '.join(['one column', *allowed])}")
        return {
            name: check_whole(f"In {self.text}, {name}", ast.literal_eval(size), *allowed[name])
            for name, size in zip(allowed, sizes, strict=True)
        }

    def evaluate(self, column: Callable[[str], Any], state: dict[str, Any]) -> Any:
        """`state` holds what center, scale, poly and bs learn; it is filled where empty."""
        tree, names, _ = self._parsed

        def value(node: ast.expr) -> Any:
            if isinstance(node, ast.Name):
                return column(names[node.id])
            if isinstance(node, ast.Constant):  # a float, so that 9**9**9 overflows and does not run for ever
                return node.value if isinstance(node.value, str) else np.float64(node.value)  # type: ignore[arg-type]
            if isinstance(node, ast.Call) and called(node) in _LEARNED:
                learned = state.setdefault(ast.unparse(node), {})
                return _transform(called(node), value(node.args[0]), self._size(node), learned)
            function = _ELEMENTWISE[called(node)][0] if isinstance(node, ast.Call) else _operation(node)
            assert function is not None
            result = function(*map(value, operands(node)))
            return result.astype(float) if getattr(result, "dtype", None) == np.bool_ else result

        try:
            with np.errstate(all="ignore"):  # what is not finite is reported by account, later
                return value(tree)
        except (TypeError, ValueError, OverflowError) as error:
            raise self.refusal(f"it does not suit its columns, of which one may be text ({error})") from error


def called(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.")


def _arguments(call: ast.Call) -> list[ast.expr]:
    return [*call.args, *(keyword.value for keyword in call.keywords)]


def _operation(node: ast.expr) -> Callable[..., Any] | None:
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        return _OPERATORS.get(type(node.ops[0]))
    return _OPERATORS.get(type(node.op)) if isinstance(node, ast.BinOp | ast.UnaryOp) else None


def operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return list(node.args)
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _transform(name: str, values: Array, size: Mapping[str, int], state: dict[str, Any]) -> Array:
    from formulaic import transforms

    if name == "poly":
        return np.asarray(transforms.poly(values, _state=state, **size))
    if name == "bs":
        basis = transforms.basis_spline(values, extrapolation="extend", _state=state, **size)
        return np.column_stack(list(basis.values()))
    return np.asarray(transforms.scale(values, scale=name == "scale", _state=state))


Term = tuple[Expression, ...]


def parse(formula: object) -> tuple[Term, ...]:
    """The terms, in the formula's order, without the constant."""
    if not isinstance(formula, str) or len(formula) > _MAX_LENGTH:
        raise InputError(
            f"The formula must be text of at most {_MAX_LENGTH:,} characters, such as 'log(ead) + age'."
        )
    return _parse(formula.strip().removeprefix("~"))


@lru_cache(maxsize=256)
def _parse(formula: str) -> tuple[Term, ...]:
    from formulaic import Formula, SimpleFormula

    operators = re.sub(r"`[^`]*`|\w\((?:[^()]|\([^()]*\))*\)|\{[^}]*\}", "x", formula)  # outside any call
    if re.search(r"(\*\*|\^)\s*([4-9]|\d\d)", operators) or operators.count("*") > _MAX_PRODUCTS:
        raise InputError("The formula expands to too many terms. Write a power of a column as I(x**4).")
    try:
        parsed = Formula(formula, _ordering="degree")
    except Exception as error:  # formulaic lets Python's own errors through
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(
            f"The formula {formula!r} cannot be read: {cause} Write it as 'log(ead) + age', with `backticks` "
            "around a name that has spaces."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"The formula {formula!r} has several parts. Give the right-hand side only.")
    if "1" not in [str(term) for term in parsed]:
        raise InputError(
            f"The formula {formula!r} removes the constant, which every model keeps. Leave that out."
        )
    return tuple(
        tuple(_expression(formula, factor) for factor in term.factors) for term in parsed if str(term) != "1"
    )


def _expression(formula: str, factor: Any) -> Expression:
    if factor.eval_method.value == "lookup":
        return Expression.column(factor.expr)
    # formulaic respaces the code; the term keeps the user's own spelling.
    token = factor.token
    spelling = "" if token is None else formula[token.source_start : token.source_end + 1]
    same = re.sub(r"\s", "", spelling).replace('"', "'") == re.sub(r"\s", "", factor.expr)
    expression = Expression(spelling if same else factor.expr, factor.expr)
    if not expression.variables:
        raise expression.refusal("it names no column")
    return Expression.tamed_column(expression.variables[0]) if expression.is_tamed_column else expression


def split_current(terms: Iterable[Term]) -> tuple[list[Term], list[str]]:
    """The terms that are known at default, and the columns that are followed through the workout."""
    fixed = []
    current = []
    for term in terms:
        code = term[0].code
        if not any(factor.has_current for factor in term):
            fixed.append(term)
        elif len(term) == len(term[0].variables) == 1 and code.startswith("current(") and code.endswith(")"):
            current += term[0].variables
        else:
            raise InputError(
                f"In the formula, {written([term])} cannot be used: current(x) must be a term of its own. "
                "Put any function of x into the macroeconomic table as a column."
            )
    return fixed, current


def written(terms: Iterable[Term]) -> str:
    """A formula that gives these terms."""
    return " + ".join(":".join(factor.spelling for factor in term) for term in terms) or "1"


def term_name(term: Term) -> str:
    """For tables, where a tamed column goes by its own name."""
    plain = (Expression.column(factor.text) if factor.is_tamed_column else factor for factor in term)
    return written([tuple(plain)])
