"""What a saved file holds of each regressor."""

from typing import Any

import numpy as np

from survlgd import regressors
from survlgd.errors import InputError
from survlgd.models.specification.kinds import (
    NUMBER,
    NUMBERS,
    TEXT,
    WHOLE,
    Fields,
    Kind,
    many,
    matrix,
    optional,
    plain,
    read_fields,
    record,
    vector,
    write_fields,
)
from survlgd.models.specification.records import ESTIMATES, HIGH_LOW, NOTES, SEARCH
from survlgd.numerics.tree import Node

_BRANCH = optional(Kind(lambda node: _NODE.write(node), lambda stored: _NODE.read(stored)))
_NODE: Kind = record(
    Node,
    {
        "mean": ("mean", NUMBER),
        "accounts": ("accounts", WHOLE),
        "share": ("share", NUMBER),
        "column": ("column", WHOLE),
        "threshold": ("threshold", NUMBER),
        "left_levels": ("left_levels", many(NUMBER)),
        "right_levels": ("right_levels", many(NUMBER)),
        "left": ("left", _BRANCH),
        "right": ("right", _BRANCH),
    },
)
_EVERY_REGRESSOR: Fields = {
    "width": ("n_features_in_", WHOLE),
    "column_names": ("names_", many(TEXT, list)),
    "accounts": ("accounts_", WHOLE),
    "effective_accounts": ("effective_accounts_", NUMBER),
    "notes": ("notes_", NOTES),
    "estimates": ("estimates_", ESTIMATES),
}
_LEAST_SQUARES: Fields = {"residual_sd": ("scale_", NUMBER)}
_OWN: dict[str, Fields] = {
    "MeanRegressor": _LEAST_SQUARES,
    "LinearRegressor": _LEAST_SQUARES,
    "StepwiseRegressor": _LEAST_SQUARES,
    "TobitRegressor": {},
    "FractionalRegressor": {},
    "LogitRegressor": {
        "products": ("pairs_", matrix(WHOLE, np.int64, 2)),
        "split": ("split_", HIGH_LOW),
        "search": ("search_", SEARCH),
    },
    "InflatedBetaRegressor": {
        "boundary_share": ("boundary_share_", NUMBER),
        "full_share": ("full_share_", NUMBER),
    },
    "BeinfRegressor": {},
    "OrdinalRegressor": {
        "grades": ("grades_", vector(WHOLE, np.int64)),
        "grade_rates": ("grade_rates_", NUMBERS),
    },
    "TreeRegressor": {"root": ("root_", _NODE)},
}


def cannot_save(value: object) -> InputError:
    return InputError(
        f"A {type(value).__name__} cannot be saved: the file holds survlgd's own models and no code. "
        "Keep it with its own library's tools."
    )


def write_unfitted(regressor: Any) -> dict[str, Any]:
    name = type(regressor).__name__
    if name not in _OWN or not type(regressor).__module__.startswith("survlgd."):
        raise cannot_save(regressor)
    return {"regressor": name, "settings": plain(regressor.get_params())}


def read_unfitted(stored: Any) -> Any:
    kinds = {name: getattr(regressors, name) for name in _OWN}
    return kinds[stored["regressor"]](**stored["settings"])


def _write(regressor: Any) -> dict[str, Any]:
    stored = write_unfitted(regressor)
    return stored | write_fields(regressor, {**_EVERY_REGRESSOR, **_OWN[stored["regressor"]]})


def _read(stored: Any) -> Any:
    regressor = read_unfitted(stored)
    vars(regressor).update(read_fields(stored, {**_EVERY_REGRESSOR, **_OWN[stored["regressor"]]}))
    return regressor


REGRESSOR = Kind(_write, _read)
