"""The parts of a saved file that the families share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from survlgd.design.bins import Bins
from survlgd.design.formula import Expression
from survlgd.design.matrix import Design, Factor
from survlgd.design.variables import Levels, Number
from survlgd.models.specification.kinds import (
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
    record,
    rectangle,
    row,
    vector,
)
from survlgd.models.training import Training
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.threshold import HighLow
from survlgd.portfolio.economy import Series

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
DESIGN = record(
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

EVERY_MODEL: Fields = {
    "training": ("training_", TRAINING),
    "design": ("design_", optional(DESIGN)),
    "notes": ("notes_", NOTES),
}
