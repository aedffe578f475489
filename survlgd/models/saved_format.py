"""The saved file of a model, which docs/saved-models.md describes.

Each key of the file is declared once, beside the attribute that it comes from and the kind of its value. That
one declaration both writes and reads. An attribute can be renamed freely; a change of a key or of its meaning
needs a new `FORMAT_VERSION` and a migration.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from survlgd._version import __version__
from survlgd.design.bins import Bins
from survlgd.design.formula import Expression
from survlgd.design.matrix import Design, Factor
from survlgd.design.variables import Levels, Number
from survlgd.errors import InputError
from survlgd.io.atomic import check_replaceable, starts_with, write_text
from survlgd.models.saved_values import (
    FLAG,
    NUMBER,
    NUMBERS,
    TEXT,
    WHOLE,
    Fields,
    Kind,
    by_name,
    many,
    matrix,
    named_list,
    optional,
    plain,
    read_fields,
    record,
    rectangle,
    row,
    vector,
    write_fields,
)
from survlgd.models.training import Training
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.measures import HighLow
from survlgd.portfolio.economy import Series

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
