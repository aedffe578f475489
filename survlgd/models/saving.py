"""A fitted model as one JSON file. Loading builds only the types listed here, and runs no code from the file.

The names of fitted attributes and of these types' fields are the format. To change one, raise FORMAT_VERSION
and add a step to `_MIGRATIONS`.
"""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from survlgd import regressors
from survlgd._version import __version__
from survlgd.design.formula import Expression, parse
from survlgd.design.matrix import Design, Factor
from survlgd.design.variables import Levels, Number
from survlgd.errors import InputError, SurvlgdError
from survlgd.io.atomic import write_text
from survlgd.models.base import PortfolioModel, Training
from survlgd.models.boosting.learner import Learner
from survlgd.models.registry import MODELS
from survlgd.models.regressions.base import RegressionModel
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.threshold import HighLow
from survlgd.numerics.tree import Node

FORMAT = "survlgd-model"
FORMAT_VERSION = 1
# From each older version to the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_RECORDS = {
    kind.__name__: kind
    for kind in (Training, Design, Factor, Expression, Levels, Number, Estimates, HighLow, Node, Learner)
}
_REGRESSORS = {name: getattr(regressors, name) for name in regressors.__all__}
_ARRAYS = {"f": np.float64, "i": np.int64, "b": np.bool_, "U": np.str_}
_BRIDGE = "RegressionModel"


def save_model(model: PortfolioModel, path: str | os.PathLike[str]) -> None:
    model._fitted()
    name = _BRIDGE if type(model) is RegressionModel else model.name
    if name != _BRIDGE and MODELS.get(name) is not type(model):
        raise _cannot_save(model)
    content = {"model": name, **_estimator(model)}
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "survlgd": __version__,
        "checksum": _checksum(content),
    }
    write_text(path, json.dumps(header | content, allow_nan=False) + "\n")


def load_model(path: str | os.PathLike[str]) -> PortfolioModel:
    """Open a model that `model.save` or `survlgd fit` wrote, with this release or an earlier one."""
    try:
        stored = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}). Check the name and the folder."
        ) from error
    except (ValueError, RecursionError) as error:
        raise _damaged(path, "it is not whole JSON") from error
    version = (
        stored.get("format_version") if isinstance(stored, dict) and stored.get("format") == FORMAT else None
    )
    if not isinstance(version, int) or version < 1:
        raise _damaged(path, "it does not name the format and its version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this release's {FORMAT_VERSION}. "
            "Upgrade survlgd."
        )
    content = {key: stored.get(key) for key in ("model", "settings", "fitted")}
    if stored.get("checksum") != _checksum(content):
        raise _damaged(path, "its content does not match its checksum")
    for older in range(version, FORMAT_VERSION):
        content = _MIGRATIONS[older](content)
    try:
        model: PortfolioModel = _build(
            RegressionModel if content["model"] == _BRIDGE else MODELS[content["model"]], content
        )
        parse(model.formula_)
        for factor in model.design_.factors.values() if model.design_ else ():
            assert factor.expression.variables  # reading them checks the expression
    except SurvlgdError as error:
        raise _damaged(path, str(error).rstrip(".")) from error
    except (KeyError, TypeError, ValueError, AttributeError, AssertionError, RecursionError) as error:
        raise _damaged(path, f"a part is missing or of the wrong kind: {error}") from error
    return model


def _damaged(path: object, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged or is no saved model: {cause}. Restore it, or fit and save it again."
    )


def _cannot_save(value: object) -> InputError:
    return InputError(
        f"A {type(value).__name__} cannot be saved: the file holds survlgd's own models and no code. "
        "Keep it with its own library's tools."
    )


def _checksum(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _estimator(estimator: Any) -> dict[str, Any]:
    fitted = {name: value for name, value in vars(estimator).items() if name.endswith("_") and name[0] != "_"}
    return {"settings": _fields(estimator.get_params(deep=False)), "fitted": _fields(fitted)}


def _build(kind: type, stored: Mapping[str, Any]) -> Any:
    estimator = kind(**_read_fields(stored["settings"]))
    vars(estimator).update(
        {name: value for name, value in _read_fields(stored["fitted"]).items() if name.endswith("_")}
    )
    return estimator


def _fields(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _encode(value) for name, value in values.items()}


def _read_fields(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _decode(value) for name, value in stored.items()}


def _encode(value: Any) -> Any:
    name = type(value).__name__
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return {
            "type": "array",
            "kind": value.dtype.kind,
            "shape": list(value.shape),
            "values": _encode(value.ravel().tolist()),
        }
    if isinstance(value, list):
        return list(map(_encode, value))
    if isinstance(value, tuple):
        return {"type": "tuple", "values": _encode(list(value))}
    if isinstance(value, Mapping):  # as pairs: the order matters, and keys may be numbers
        return {"type": "mapping", "values": [_encode([key, item]) for key, item in value.items()]}
    if _RECORDS.get(name) is type(value):
        return {
            "type": name,
            "fields": _fields({part.name: getattr(value, part.name) for part in dataclasses.fields(value)}),
        }
    if _REGRESSORS.get(name) is type(value):
        return {"type": name, **_estimator(value)}
    raise _cannot_save(value)


def _decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return list(map(_decode, stored))
    if not isinstance(stored, dict):
        return stored
    match stored["type"]:
        case "float":
            return float(stored["value"])
        case "array":
            return np.array(_decode(stored["values"]), _ARRAYS[stored["kind"]]).reshape(stored["shape"])
        case "tuple":
            return tuple(_decode(stored["values"]))
        case "mapping":
            return dict(_decode(stored["values"]))
        case name if name in _RECORDS:
            return _RECORDS[name](**_read_fields(stored["fields"]))
    return _build(_REGRESSORS[stored["type"]], stored)
