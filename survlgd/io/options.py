"""The options that settle what a file leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from survlgd.errors import InputError, check_choice

FLOW_TYPES = ("recovery", "reversal", "cost", "drawing", "ignore")
_CHOICES = {
    "delimiter": (",", ";", "\t", "tab", "|"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "date_origin": ("excel", "sas"),
    "blanks": ("zero", "unobserved"),
    "cumulative": (True, False),
    "receipts": ("positive", "negative"),
    "costs": ("positive", "negative"),
    "drawings": ("positive", "negative"),
    "repeated": ("keep", "drop"),
    "rate_unit": ("fraction", "percent"),
}


@dataclass(frozen=True)
class ReadOptions:
    """None means: decide from the data, and ask where it cannot tell."""

    columns: Mapping[str, str] = field(default_factory=dict)
    types: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None
    payments_sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    date_origin: str | None = None
    blanks: str | None = None
    cumulative: bool | None = None
    receipts: str | None = None
    costs: str | None = None
    drawings: str | None = None
    repeated: str | None = None
    rate_unit: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), (None, *choices))
        for name in ("columns", "types"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must map names to names, such as {{'ead': 'TOA'}}.")
        for value, kind in self.types.items():
            check_choice(f"The type of {value!r}", kind, FLOW_TYPES)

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
