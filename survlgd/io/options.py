"""The options that settle what a file leaves open."""

import zoneinfo
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args, get_origin

from survlgd.errors import InputError, check_between, check_choice

FlowType = Literal["recovery", "reversal", "cost", "drawing", "ignore"]
Outcome = Literal["paid", "cured", "written_off", "sold", "other", "open"]
MoneyRole = Literal["ead", "cure_balance", "amount", "cost", "drawing", "balance", "interest", "write_off"]
Sign = Literal["positive", "negative"]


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
    blanks: Literal["zero", "unobserved", None] = None
    cumulative: Literal[True, False, None] = None
    receipts: Literal[Sign, None] = None
    costs: Literal[Sign, None] = None
    drawings: Literal[Sign, None] = None
    repeated: Literal["keep", "drop", None] = None
    rate_unit: Literal["fraction", "percent", None] = None
    where: Mapping[str, Sequence[Any]] = field(default_factory=dict)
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
        for name in ("columns", "types", "where", "outcomes", "scale", "exchange"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must be a mapping, as in columns={{'ead': 'TOA'}}.")
            self._set(name, dict(getattr(self, name)))
        for name in ("missing", "unused", "names", "payments_names"):
            self._set(name, _as_tuple(getattr(self, name)))
        self._set(
            "columns", {role: " + ".join(map(str, _as_tuple(given))) for role, given in self.columns.items()}
        )
        self._set("where", {str(column): _as_tuple(values) for column, values in self.where.items()})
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

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value not in (None, {}, ())}

    def shared(self) -> "ReadOptions":
        """For a table that goes with the book: the user's word on numbers and dates holds for it too."""
        names = ("decimal", "date_order", "date_origin", "rate_unit", "missing", "time_zone")
        return ReadOptions.of(**{name: getattr(self, name) for name in names})

    @classmethod
    def of(cls, **options: Any) -> "ReadOptions":
        for name in options:
            check_choice("An option for reading", name, READ_OPTIONS)
        return cls(**{name: value for name, value in options.items() if value is not None})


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


def spelt(name: str, value: str) -> str:
    """An option as both the command line and Python write it, for messages."""
    return f"--{name.replace('_', '-')} {value} ({name}={value!r})"
