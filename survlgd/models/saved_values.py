"""The kinds of value in a saved file: how each is written as plain JSON, and checked when it is read."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from survlgd.errors import Finding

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
