"""The options of the public calls: their types, checks and descriptions, and how a message spells them."""

import difflib
import inspect
import re
import zoneinfo
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from typing import Any, Literal, TypedDict, TypeVar, Unpack, cast, dataclass_transform, get_args, get_origin

from survlgd.errors import InputError, OptionError, check_between, check_choice

Public = TypeVar("Public", bound=Callable[..., Any])
Model = TypeVar("Model")
FlowType = Literal["recovery", "reversal", "cost", "drawing", "ignore"]
Outcome = Literal["paid", "cured", "written_off", "sold", "other", "open"]
MoneyRole = Literal["ead", "cure_balance", "amount", "cost", "drawing", "balance", "interest", "write_off"]
Sign = Literal["positive", "negative"]
DefaultWhen = Literal["either", "past-due", "flag", "date", "missed", "first-row"]
RateUnit = Literal["fraction", "percent", "basis-points"]
Cash = Literal["amount", "balance", "both"]
NegativeMonths = Literal["net", "floor"]
Horizon = int | Literal["auto"]


class TableOptions(TypedDict, total=False):
    """What `**options` takes wherever a table is read. `ReadOptions` is their checked form."""

    columns: Mapping[str, str | Sequence[str]]
    types: Mapping[str, FlowType]
    sheet: str | None
    payments_sheet: str | None
    encoding: str | None
    delimiter: Literal[",", ";", "\t", "tab", "|", None]
    decimal: Literal[".", ",", None]
    date_order: Literal["dmy", "mdy", "ymd", None]
    date_origin: Literal["excel", "sas", None]
    date_format: str | Mapping[str, str] | None
    blanks: Literal["zero", "unobserved", None]
    cumulative: bool | None
    receipts: Sign | None
    costs: Sign | None
    drawings: Sign | None
    repeated: Literal["keep", "drop", None]
    rate_unit: RateUnit | None
    where: Mapping[str, Any]
    accounts_where: Mapping[str, Any]
    outcomes: Mapping[Any, Outcome]
    missing: Any
    unused: Sequence[str]
    covered_from: Any
    whole_months: bool | None
    time_zone: str | None
    scale: Mapping[MoneyRole, float]
    exchange: Any
    names: Sequence[str]
    payments_names: Sequence[str]


class TapeOptions(TableOptions, total=False):
    """For a table that may be a servicing tape. `read_tape` explains each."""

    default_when: DefaultWhen | None
    default_days: int
    probation: int
    least_balance: float
    drivers_lag: int
    cash: Cash | None
    first_month: Any
    closed_as: Literal["paid", "written_off", None]


class BookOptions(TapeOptions, total=False):
    """All that `read_portfolio` takes."""

    horizon: Horizon | None
    as_of: Any
    rate: float | None
    negative_months: NegativeMonths


@dataclass(frozen=True)
class ReadOptions:
    """None means: decide from the data, and ask where it cannot tell."""

    columns: Mapping[str, str] = field(default_factory=dict)
    types: Mapping[str, FlowType] = field(default_factory=dict)
    sheet: str | None = None
    payments_sheet: str | None = None
    encoding: str | None = None
    delimiter: Literal[",", ";", "\t", "tab", "|", None] = None
    decimal: Literal[".", ",", None] = None
    date_order: Literal["dmy", "mdy", "ymd", None] = None
    date_origin: Literal["excel", "sas", None] = None
    date_format: str | Mapping[str, str] | None = None
    blanks: Literal["zero", "unobserved", None] = None
    cumulative: Literal[True, False, None] = None
    receipts: Literal[Sign, None] = None
    costs: Literal[Sign, None] = None
    drawings: Literal[Sign, None] = None
    repeated: Literal["keep", "drop", None] = None
    rate_unit: Literal[RateUnit, None] = None
    where: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    accounts_where: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    outcomes: Mapping[Any, Outcome] = field(default_factory=dict)
    missing: Sequence[Any] = ()
    unused: Sequence[str] = ()
    covered_from: Any = None
    whole_months: Literal[True, False, None] = None
    time_zone: str | None = None
    scale: Mapping[str, float] = field(default_factory=dict)
    exchange: Mapping[str, float] = field(default_factory=dict)
    names: Sequence[str] = ()
    payments_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        for option in fields(self):
            if get_origin(option.type) is Literal:
                check_choice(option.name, getattr(self, option.name), get_args(option.type))
        # Copies throughout, since the caller may edit theirs later.
        for name in ("columns", "types", "where", "accounts_where", "outcomes", "scale", "exchange"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must be a mapping, as in columns={{'ead': 'TOA'}}.")
            self._set(name, dict(getattr(self, name)))
        for name in ("missing", "unused", "names", "payments_names"):
            self._set(name, _as_tuple(getattr(self, name)))
        self._set(
            "columns", {role: " + ".join(map(str, _as_tuple(given))) for role, given in self.columns.items()}
        )
        for name in ("where", "accounts_where"):
            self._set(name, {str(column): _as_tuple(kept) for column, kept in getattr(self, name).items()})
        if isinstance(self.date_format, Mapping):
            self._set("date_format", dict(self.date_format))
        for pattern in self.date_formats.values():
            if not isinstance(pattern, str) or not re.search("%[Yy]", pattern):
                raise InputError(f"date_format is {pattern!r}. Give a pattern with a year, such as '%m%Y'.")
        for value, kind in self.types.items():
            check_choice(f"The type of {value!r}", kind, get_args(FlowType))
        for value, outcome in self.outcomes.items():
            check_choice(f"The outcome {value!r}", outcome, get_args(Outcome))
        for role, factor in self.scale.items():
            check_choice("A role in scale", role, get_args(MoneyRole))
            check_between(f"The scale of {role}", factor, 1e-12, 1e12)
        for currency, rate in self.exchange.items():
            check_between(f"The exchange rate of {currency}", rate, 1e-12, 1e12)
        if self.time_zone is not None:
            _check_zone(self.time_zone)

    @property
    def date_formats(self) -> Mapping[str, str]:
        """By column. The empty name stands for any."""
        if self.date_format is None or isinstance(self.date_format, Mapping):
            return self.date_format or {}
        return {"": self.date_format}

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value not in (None, {}, ())}

    def for_side_table(self, **options: Any) -> "ReadOptions":
        """For a table that goes with the book: the user's word on numbers and dates holds for it too.

        Each of its own `options` takes the place of the book's option of that name, and of no other.
        """
        for name in _given(options):
            if name in _OF_LEDGERS:
                raise InputError(
                    f"{option(name)} is for a book's payments, and this table has none. Leave it out."
                )
        shared = ["decimal", "rate_unit", "missing", "unused", "exchange"]
        shared += ["date_order", "date_origin", "date_format", "time_zone"]
        return replace(ReadOptions.of(**{name: getattr(self, name) for name in shared}), **_given(options))

    @classmethod
    def of(cls, **options: Any) -> "ReadOptions":
        check_names(options, READ_OPTIONS, "Reading")
        return cls(**_given(options))


_OF_LEDGERS = (
    *("types", "outcomes", "where", "blanks", "cumulative", "receipts", "costs", "drawings"),
    *("covered_from", "whole_months", "payments_sheet", "payments_names"),
)


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _as_tuple(values: object) -> tuple[Any, ...]:
    if values is None:
        return ()
    return tuple(values) if isinstance(values, Iterable) and not isinstance(values, str) else (values,)


def _check_zone(name: str) -> None:
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise InputError(f"time_zone is {name!r}. Give a name such as 'Europe/Berlin'.") from None


READ_OPTIONS = tuple(option.name for option in fields(ReadOptions))


def split_off_tape(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those given that define a tape's defaults, and the others."""
    names = TapeOptions.__optional_keys__ - TableOptions.__optional_keys__
    of_tape = _given({name: value for name, value in options.items() if name in names})
    return of_tape, {name: value for name, value in options.items() if name not in names}


def check_names(given: Iterable[str], allowed: Collection[str], caller: str) -> None:
    for name in given:
        if name in allowed:
            continue
        close = difflib.get_close_matches(name, allowed, 1) or [
            each for each in allowed if name in each.split("_")
        ]
        if name in TableOptions.__optional_keys__:
            remedy = "Give it where the book is read, and clean any other table first."
        elif name in TapeOptions.__optional_keys__:
            remedy = "It defines a tape's defaults, so give it to read_tape or read_portfolio."
        elif name in BookOptions.__optional_keys__:
            remedy = (
                "It is a setting of the book, so give it to read_portfolio or to a tape's portfolio method."
            )
        else:
            remedy = f"Its options are {', '.join(allowed)}." if allowed else "It takes none."
        hint = (
            f"Did you mean {close[0]!r}? "
            if close and (name in close[0] or name not in BookOptions.__optional_keys__)
            else ""
        )
        raise OptionError(f"{caller} has no option {name!r}. {hint}{remedy}")


# A docstring's prose, its arguments and its later sections; and one argument with its further lines.
_DOCSTRING = re.compile(r"\A(.*?)(?:\n\nArgs:(.*?))?(\n\n(?:Returns|Attributes|Examples):.*)?\Z", re.DOTALL)
_ARGUMENT = re.compile(r"(\n {4}\**(\w+): .*(?:\n {8}.*)*)")
# What these arguments mean wherever a docstring does not say otherwise.
_SHARED_ARGUMENTS = {
    "book": "a `Portfolio`.",
    "model": "a fitted model.",
    "data": "a `Portfolio`, or a table of accounts, defaulted or not.",
    "formula": 'the covariates, such as "log(ead) + age". By default log(ead) and every usable one.',
    "weighting": '"exposure", or "account" for each account to count once.',
    "winsorise": "the share of the training accounts to clip at each end of every number.",
    "sample": 'learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.',
    "ties": '"efron" or "breslow", the rule for events in the same month.',
    "engine": '"lifelines" takes the coefficients from that library, as a second opinion.',
    "scenario": "constants, or a dated table or file of futures, as `predict` takes them.",
    "by_scenario": "give each scenario's result, and their `weighted` one.",
    "quantiles": "the levels wanted, between 0 and 1.",
    "seed": "of the random draws.",
    "options": "the options for reading, as in `read_portfolio`.",
    "ax": "the Matplotlib axes to draw on, which are returned. By default new ones.",
}


def public(value: Public) -> Public:
    """Marks a function, or a class with its methods, as one that users call.

    A misplaced or misspelt option then gets a clear error, and the docstring gains the shared arguments.
    """
    if not isinstance(value, type):
        return cast(Public, _checking_names(value))
    for name, member in list(vars(value).items()):
        if inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
            setattr(value, name, _checking_names(member))
    if hasattr(value, "get_params"):  # users make models themselves, and other objects through functions
        value.__doc__ = with_shared_arguments(value)
    return value


@dataclass_transform(eq_default=False, kw_only_default=True)
def has_settings(model: type[Model]) -> type[Model]:
    """For a public model class whose annotated attributes are keyword arguments of its constructor."""
    return public(dataclass(eq=False, repr=False, kw_only=True)(model))


def _checking_names(function: Callable[..., Any]) -> Callable[..., Any]:
    allowed = []
    for parameter in inspect.signature(function).parameters.values():
        if get_origin(parameter.annotation) is Unpack:
            allowed += list(get_args(parameter.annotation)[0].__annotations__)
        elif parameter.name not in ("self", "cls"):
            allowed.append(parameter.name)

    @wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        is_constructor = function.__name__ == "__init__"
        check_names(options, allowed, (type(arguments[0]) if is_constructor else function).__name__)
        return function(*arguments, **options)

    checked.__doc__ = with_shared_arguments(function)
    return checked


def with_shared_arguments(function: Callable[..., Any]) -> str | None:
    """Its docstring, with a line under "Args:" for each shared argument that has none."""
    if function.__doc__ is None:
        return None
    text, own, sections = _DOCSTRING.findall(inspect.cleandoc(function.__doc__))[0]
    entries = dict.fromkeys(inspect.signature(function).parameters, "")
    for name in entries.keys() & _SHARED_ARGUMENTS.keys():
        entries[name] = f"\n    {'**options' if name == 'options' else name}: {_SHARED_ARGUMENTS[name]}"
    entries |= {name: entry for entry, name in _ARGUMENT.findall(own)}
    arguments = "".join(entries.values())
    return f"{text}\n\nArgs:{arguments}{sections}" if arguments else function.__doc__


_FLAGS = {"columns": "column", "types": "type"}  # those that differ from the option's name
_on_command_line = False


@contextmanager
def spelling_flags(flags: bool = True) -> Iterator[None]:
    """Within this, messages name the command line's flags and not Python's arguments."""
    global _on_command_line  # for every thread
    before = _on_command_line
    _on_command_line = flags
    try:
        yield
    finally:
        _on_command_line = before


def spells_flags() -> bool:
    return _on_command_line


def either(flag: str, python: str) -> str:
    """For a remedy that Python and the command line offer in different forms."""
    return flag if _on_command_line else python


def option(name: str, value: object = None) -> str:
    """An option as this user would type it: --column ead=TOA, or columns={'ead': 'TOA'}."""
    flag = _FLAGS.get(name, name).replace("_", "-")
    if value is None:
        return either(f"--{flag}", f"{name}=")
    if isinstance(value, bool):
        typed = f"--{flag}" if value else f"--no-{flag}"
    elif isinstance(value, Mapping):
        pairs = (f"{key}={item}" for key, item in value.items())
        typed = " ".join(f"--{flag} {_quoted(pair)}" for pair in pairs)
    else:
        typed = f"--{flag} {_quoted(','.join(map(str, _as_tuple(value))))}"
    return either(typed, f"{name}={value!r}")


def _quoted(word: str) -> str:
    return f"'{word}'" if set(word) & set(" *;|") else word
