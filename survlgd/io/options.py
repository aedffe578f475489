"""The options that settle what a file leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args, get_origin

from survlgd.errors import InputError, check_choice

FlowType = Literal["recovery", "reversal", "cost", "drawing", "ignore"]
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

    def __post_init__(self) -> None:
        for option in fields(self):
            if get_origin(option.type) is Literal:
                check_choice(option.name, getattr(self, option.name), get_args(option.type))
        for name in ("columns", "types"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must map names to names, such as {{'ead': 'TOA'}}.")
            object.__setattr__(self, name, dict(getattr(self, name)))  # the caller may edit theirs later
        for value, kind in self.types.items():
            check_choice(f"The type of {value!r}", kind, get_args(FlowType))

    def shared(self) -> "ReadOptions":
        """For a table that goes with the book: the user's word on numbers and dates holds for it too."""
        names = ("decimal", "date_order", "date_origin", "rate_unit")
        return ReadOptions.of(**{name: getattr(self, name) for name in names})

    @classmethod
    def of(cls, **options: Any) -> "ReadOptions":
        for name in options:
            check_choice("An option for reading", name, READ_OPTIONS)
        return cls(**{name: value for name, value in options.items() if value is not None})


READ_OPTIONS = tuple(option.name for option in fields(ReadOptions))


def spelt(name: str, value: str) -> str:
    """An option as both the command line and Python write it, for messages."""
    return f"--{name.replace('_', '-')} {value} ({name}={value!r})"
