"""The saved file of a model, which docs/saved-models.md describes.

Each key of the file is declared once, beside the attribute that it comes from and the kind of its value. That
one declaration both writes and reads. An attribute can be renamed freely; a change of a key or of its meaning
needs a new `FORMAT_VERSION` and a migration.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from survlgd._version import __version__
from survlgd.design.bins import Bins
from survlgd.design.formula import Expression
from survlgd.design.matrix import Design, Factor
from survlgd.design.variables import Levels, Number
from survlgd.errors import Finding, InputError
from survlgd.io.atomic import check_replaceable, starts_with, write_text
from survlgd.models.training import Training
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.measures import HighLow
from survlgd.portfolio.economy import Series

# The kinds of value in a saved file: how each is written as plain JSON, and checked when it is read.

_NOT_FINITE = ("inf", "-inf", "nan")  # JSON has no numbers for these


class Malformed(Exception):
    """A stored value is missing or of the wrong kind."""


@dataclass(frozen=True)
class Kind:
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


# For each key in the file: the attribute that holds it in memory, and its kind.
Fields = Mapping[str, tuple[str, Kind]]


def write_fields(holder: object, fields: Fields) -> dict[str, Any]:
    return {key: kind.write(getattr(holder, attribute)) for key, (attribute, kind) in fields.items()}


def read_fields(stored: Any, fields: Fields) -> dict[str, Any]:
    """By attribute."""
    values = {}
    for key, (attribute, kind) in fields.items():
        if key not in _checked(stored, dict):
            raise Malformed(f"{key} is missing")
        try:
            values[attribute] = kind.read(stored[key])
        except Malformed as error:
            raise Malformed(f"{key}: {error}") from None
    return values


def _checked(stored: Any, *types: type) -> Any:
    if type(stored) not in types:
        raise Malformed(f"{str(stored)[:40]!r} is no {types[0].__name__}")
    return stored


def _write_number(value: Any) -> float | str:
    return float(value) if np.isfinite(value) else str(float(value))


def _read_number(stored: Any) -> float:
    return float(stored if stored in _NOT_FINITE else _checked(stored, float, int))


def _read_positive(stored: Any) -> float:
    if not (number := _read_number(stored)) > 0:
        raise Malformed(f"{number:g} is not above 0")
    return number


def plain(value: Any) -> Any:
    """A setting as JSON has it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple | range) else value


NUMBER = Kind(_write_number, _read_number)
POSITIVE = Kind(_write_number, _read_positive)
WHOLE = Kind(int, lambda stored: _checked(stored, int))
FLAG = Kind(bool, lambda stored: _checked(stored, bool))
TEXT = Kind(str, lambda stored: _checked(stored, str, Finding))  # a migration may add a note
NUMBER_OR_WORD = Kind(plain, lambda stored: _checked(stored, float, int, str))


def optional(kind: Kind) -> Kind:
    return Kind(
        lambda value: None if value is None else kind.write(value),
        lambda stored: None if stored is None else kind.read(stored),
    )


def many(kind: Kind, collect: Callable[[list[Any]], Any] = tuple) -> Kind:
    return Kind(
        lambda values: [kind.write(value) for value in values],
        lambda stored: collect([kind.read(item) for item in _checked(stored, list)]),
    )


def vector(kind: Kind, dtype: type) -> Kind:
    return many(kind, lambda values: np.array(values, dtype))


def matrix(kind: Kind, dtype: type, width: int | None = None) -> Kind:
    """As a list of rows. Without `width` it is square."""
    return many(many(kind), lambda rows: np.array(rows, dtype).reshape(len(rows), width or len(rows)))


def rectangle(kind: Kind, dtype: type) -> Kind:
    """A matrix of any shape."""
    rows = many(many(kind))
    return Kind(lambda values: rows.write(values.tolist()), lambda stored: np.array(rows.read(stored), dtype))


NUMBERS = vector(NUMBER, float)


def by_name(kind: Kind) -> Kind:
    """An object whose order of names does not matter."""
    return Kind(
        lambda values: {name: kind.write(value) for name, value in values.items()},
        lambda stored: {name: kind.read(item) for name, item in _checked(stored, dict).items()},
    )


def named_list(key: str, kind: Kind) -> Kind:
    """A dict whose order matters, as a list of objects that each have their name under `key`."""

    def read(stored: Any) -> dict[str, Any]:
        names = (read_fields(item, {key: (key, TEXT)})[key] for item in _checked(stored, list))
        return {name: kind.read(item) for name, item in zip(names, stored, strict=True)}

    return Kind(lambda values: [{key: name} | kind.write(value) for name, value in values.items()], read)


def record(make: Callable[..., Any], fields: Fields) -> Kind:
    return Kind(lambda value: write_fields(value, fields), lambda stored: make(**read_fields(stored, fields)))


def row(**kinds: Kind) -> Kind:
    """A tuple, as an object with these keys."""

    def write(values: Iterable[Any]) -> dict[str, Any]:
        return {key: kind.write(value) for (key, kind), value in zip(kinds.items(), values, strict=True)}

    fields = {key: (key, kind) for key, kind in kinds.items()}
    return Kind(write, lambda stored: tuple(read_fields(stored, fields).values()))


FORMAT = "survlgd-model"
FORMAT_VERSION = 3
HEADER = ("format", "format_version", "survlgd", "checksum")

# The parts of a saved file that the models share. Each model declares the rest in its `_parameters`.

TRAINING = record(
    Training,
    {
        "horizon": ("horizon", WHOLE),
        "as_of": ("as_of", optional(TEXT)),
        "discount_rate": ("rate", optional(NUMBER)),
        "negative_months": ("negative_months", TEXT),
        "macro_lags": ("macro_lags", by_name(WHOLE)),
        "macro_series": (
            "macro",
            by_name(record(Series, {"first_month": ("first", WHOLE), "values": ("values", NUMBERS)})),
        ),
        "months_seen": ("months_seen", WHOLE),
        "accounts": ("accounts", WHOLE),
        "complete_accounts": ("complete", WHOLE),
        "simulated": ("simulated", FLAG),
        "recovery_curve": ("curve", optional(NUMBERS)),
        "open_pace": ("open_pace", optional(NUMBERS)),
        "role_columns": ("columns", by_name(TEXT)),
        "book_settings": ("book_settings", optional(by_name(Kind(plain, plain)))),
    },
)

# What center, scale, poly and bs have learned. formulaic keeps poly's two series by position.
_SERIES = Kind(
    lambda values: NUMBERS.write([values[at] for at in range(len(values))]),
    lambda stored: dict(enumerate(NUMBERS.read(stored))),
)
_LEARNED = {
    "center": NUMBER,
    "scale": optional(NUMBER),
    "ddof": WHOLE,
    "alpha": _SERIES,
    "norms2": _SERIES,
    "lower_bound": NUMBER,
    "upper_bound": NUMBER,
    "knots": many(NUMBER, list),
}


def _write_learned(state: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _LEARNED[key].write(value) for key, value in state.items()}


def _read_learned(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _LEARNED[key].read(value) for key, value in stored.items()}


_NUMBER = record(
    Number,
    {
        "median": ("median", NUMBER),
        "low": ("low", NUMBER),
        "high": ("high", NUMBER),
        "missing": ("missing", WHOLE),
        "least": ("least", NUMBER),
        "greatest": ("greatest", NUMBER),
        "bin_edges": ("edges", NUMBERS),
        "bin_shares": ("shares", NUMBERS),
    },
)
_LEVELS = record(
    Levels, {"names": ("names", many(TEXT)), "shares": ("shares", NUMBERS), "rare": ("rare", many(TEXT))}
)
_BINS = record(
    Bins,
    {
        "cuts": ("cuts", NUMBERS),
        "accounts": ("accounts", vector(WHOLE, np.int64)),
        "exposure": ("exposure", NUMBERS),
        "lgd": ("lgd", NUMBERS),
        "years": ("years", vector(WHOLE, np.int64)),
        "accounts_by_year": ("accounts_by_year", rectangle(WHOLE, np.int64)),
        "lgd_by_year": ("lgd_by_year", rectangle(NUMBER, float)),
    },
)
_FACTOR = record(
    Factor,
    {
        "expression": ("expression", record(Expression, {"text": ("text", TEXT), "code": ("code", TEXT)})),
        "levels": ("levels", optional(_LEVELS)),
        "bins": ("bins", optional(_BINS)),
        "width": ("width", WHOLE),
        "learned": ("state", by_name(Kind(_write_learned, _read_learned))),
    },
)
_DESIGN = record(
    Design,
    {
        "formula": ("formula", TEXT),
        "numbers": ("numbers", named_list("column", _NUMBER)),
        "factors": ("factors", named_list("name", _FACTOR)),
        "terms": ("codings", many(many(row(factor=TEXT, all_levels=FLAG)))),
        "parts": ("parts", by_name(many(WHOLE))),
        "current": ("current", by_name(many(TEXT))),
        "left_out": ("left_out", by_name(TEXT)),
    },
)
ESTIMATES = record(
    Estimates,
    {
        "parts": ("parts", vector(TEXT, str)),
        "columns": ("columns", vector(WHOLE, np.int64)),
        "values": ("values", NUMBERS),
        "covariance": ("covariance", matrix(NUMBER, float)),
        "unbounded": ("unbounded", vector(FLAG, bool)),
        "converged": ("converged", FLAG),
        "log_likelihood": ("log_likelihood", NUMBER),
        "dropped": ("dropped", many(row(part=TEXT, column=WHOLE, reason=TEXT))),
        "steps": ("steps", WHOLE),
    },
)
HIGH_LOW = record(
    HighLow,
    {"threshold": ("threshold", NUMBER), "low_mean": ("low", NUMBER), "high_mean": ("high", NUMBER)},
)
SEARCH = matrix(NUMBER, float, 2)  # each setting that was tried, and its R²
NOTES = many(TEXT, list)

_EVERY_MODEL: Fields = {
    "training": ("training_", TRAINING),
    "design": ("design_", optional(_DESIGN)),
    "notes": ("notes_", NOTES),
}


def cannot_save(value: object) -> InputError:
    return InputError(
        f"A {type(value).__name__} cannot be saved: the file holds survlgd's own models and no code. "
        "Keep it with its own library's tools."
    )


def checksum(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def model_content(model: Any, name: str, settings: Mapping[str, Any], parameters: Fields) -> dict[str, Any]:
    if not type(model).__module__.startswith("survlgd."):
        raise cannot_save(model)
    return {
        "model": name,
        "settings": plain(settings),
        **write_fields(model, _EVERY_MODEL),
        "parameters": write_fields(model, parameters),
    }


def fitted_attributes(content: Mapping[str, Any], parameters: Fields) -> dict[str, Any]:
    """What `model_content` wrote of the fit."""
    return read_fields(content, _EVERY_MODEL) | read_fields(content["parameters"], parameters)


def write_content(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    header = dict(zip(HEADER, (FORMAT, FORMAT_VERSION, __version__, checksum(content)), strict=True))
    check_model_file(path)
    write_text(path, json.dumps(header | content, allow_nan=False) + "\n")


def check_model_file(path: str | os.PathLike[str]) -> None:
    check_replaceable(Path(path).expanduser(), starts_with(json.dumps({"format": FORMAT})[:-1]))
