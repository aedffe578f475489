"""`load_model`: opens a saved model of any release. It builds only declared parts, and runs no code."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.formula import parse
from survlgd.design.sample import Sample
from survlgd.errors import InputError, SurvlgdError, collecting_warnings, warn
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted, Traits
from survlgd.models.rating_system import SYSTEM, RatingSystem
from survlgd.models.registry import MODELS, RegressionModel
from survlgd.models.regression_model import read_unfitted
from survlgd.models.saved_format import (
    FORMAT,
    FORMAT_VERSION,
    HEADER,
    Malformed,
    checksum,
    fitted_attributes,
    read_fields,
)
from survlgd.numerics.estimates import MAX_TERMS
from survlgd.options import public
from survlgd.wording import of_models

# From format version 1, which named each value by its attribute and tagged it with its type, to version 2.
#
# The names on both sides are those of the two formats, not of today's code, and so never change.

# By type, the keys that changed by more than the loss of a closing underscore.
_KEYS = {
    "Training": {
        "rate": "discount_rate",
        "complete": "complete_accounts",
        "curve": "recovery_curve",
        "columns": "role_columns",
    },
    "Design": {"codings": "terms"},
    "Number": {"edges": "bin_edges", "shares": "bin_shares"},
    "Factor": {"state": "learned"},
    "HighLow": {"low": "low_mean", "high": "high_mean"},
    "regressor": {
        "n_features_in_": "width",
        "names_": "column_names",
        "scale_": "residual_sd",
        "pairs_": "products",
    },
    "model": {"hazard_": "cumulative_hazard"},
}


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    fitted = _renamed("model", content["fitted"])
    common = {key: fitted.pop(key) for key in ("training", "design", "notes")}
    if common["design"] is not None:
        common["design"]["current"] = {}
        for factor in common["design"]["factors"]:
            factor["bins"] = None
    if content["model"] == "boosted":
        fitted["economy"] = None
    return {
        "model": content["model"],
        "settings": _renamed("settings", content["settings"]),
        **common,
        "parameters": fitted,
    }


def _renamed(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    keys = _KEYS.get(kind, {})
    return {keys.get(name, name.removesuffix("_")): _untagged(value) for name, value in fields.items()}


def _untagged(stored: Any) -> Any:
    if isinstance(stored, list):
        return list(map(_untagged, stored))
    if not isinstance(stored, dict):
        return stored
    match stored["type"]:
        case "float":
            return stored["value"]
        case "array":
            return np.array(_untagged(stored["values"]), object).reshape(stored["shape"]).tolist()
        case "tuple":
            return _untagged(stored["values"])
        case "mapping":
            return dict(_untagged(stored["values"]))
        case name if name.endswith("Regressor"):
            settings = _renamed("settings", stored["settings"])
            return {"regressor": name, "settings": settings, **_renamed("regressor", stored["fitted"])}
    return _reshaped(stored["type"], _renamed(stored["type"], stored["fields"]))


def _reshaped(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    if kind == "Training":  # version 1 knew only the floor, and did not record lags
        curve = fields["recovery_curve"]
        seen = fields["horizon"] if fields["complete_accounts"] or not curve else int(np.argmax(curve)) + 1
        return fields | {
            "negative_months": "floor",
            "macro_lags": {},
            "macro_series": {},
            "months_seen": seen,
        }
    if kind == "Number":  # it did not record the range, so the deciles stand in, widened
        first, last = fields["bin_edges"][0], fields["bin_edges"][-1]
        width = (last - first) or max(abs(last), 1.0)
        least, greatest = (float(f"{end:.2g}") for end in (first - width / 2, last + 2 * width))
        return fields | {"least": least, "greatest": greatest}
    if kind == "Design":
        return fields | {
            "numbers": [{"column": name} | number for name, number in fields["numbers"].items()],
            "factors": [{"name": name} | factor for name, factor in fields["factors"].items()],
            "terms": [
                [{"factor": name, "all_levels": full} for name, full in term] for term in fields["terms"]
            ],
        }
    if kind == "Factor":
        for state in fields["learned"].values():
            for key in {"alpha", "norms2"} & set(state):
                state[key] = [value for _, value in sorted(state[key].items())]
    if kind == "Estimates":
        keys = ("part", "column", "reason")
        return fields | {"dropped": [dict(zip(keys, entry, strict=True)) for entry in fields["dropped"]]}
    return fields


# From format version 2 to version 3, which tells whether a `competing-risks` model has swapped slopes.
#
# Version 0.2.0 listed a severity's columns with the month's two first. Where that list held every column, it
# fitted them in the matrix's own order, so the slope in place j belongs to column j.

_SEVERITIES = ("rate_if_cured", "rate_if_paid", "rate_if_lost")
_MAX_CONDITION_NUMBER = 1e14  # beyond this, rounding hides a direction from the solver


def from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    is_system = content["model"] == "rating-system"
    model = content["pool_model"] if is_system else content
    for holder in filter(None, (content, model)):
        holder["training"]["book_settings"] = None
    if model is None or model["model"] != "competing-risks":
        return content
    estimates = model["parameters"]["estimates"]
    swapped = _swapped_places(estimates)
    converged = all(_converged(estimates, places) for places in swapped)
    # A rating system's cuts and figures rest on the wrong predictions, and would not fit the right ones.
    repair = bool(swapped) and converged and not is_system
    if repair:
        for places in swapped:
            for column, place in enumerate(places):
                estimates["columns"][place] = column
        finding = of_models.SWAPPED_SLOPES_REPAIRED
        model["notes"].append(finding)
        warn(finding)
    model["parameters"]["swapped_slopes"] = bool(swapped) and not repair
    return content


def _swapped_places(estimates: dict[str, Any]) -> list[list[int]]:
    """For each severity that has the fault, where its slopes stand among the estimates."""
    swapped = []
    for severity in _SEVERITIES:
        labels = enumerate(zip(estimates["parts"], estimates["columns"], strict=True))
        columns = {place: column for place, (part, column) in labels if part == severity and column >= 0}
        listed = list(columns.values())
        none_dropped = all(entry["part"] != severity for entry in estimates["dropped"])
        every_column = none_dropped and sorted(listed) == list(range(len(listed)))
        if every_column and listed != sorted(listed):
            swapped.append(list(columns))
    return swapped


def _converged(estimates: dict[str, Any], places: list[int]) -> bool:
    """Each column was also scaled as another, which could stop the solver short."""
    with_intercept = [places[0] - 1, *places]
    if not estimates["converged"] or any(estimates["unbounded"][place] for place in with_intercept):
        return False
    covariance = np.array(estimates["covariance"], float)[np.ix_(with_intercept, with_intercept)]
    return bool(np.isfinite(covariance).all() and np.linalg.cond(covariance) < _MAX_CONDITION_NUMBER)


# From each older version to the next.
_MIGRATIONS = {1: from_version_1, 2: from_version_2}
# What content of the wrong shape raises as it is read.
_SHAPE_ERRORS = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    AssertionError,
    RecursionError,
)


@public
def load_model(path: str | os.PathLike[str]) -> PortfolioModel | RatingSystem:
    """Open a saved model or rating system that was written with this release or an earlier one.

    Args:
        path: the JSON file.

    Returns:
        A fitted model, or a `RatingSystem`.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> survlgd.Cox().fit(book).save("cox.json")
        >>> survlgd.load_model("cox.json").name
        'cox'
    """
    version, content = _read_file(path)
    try:
        for older in range(version, FORMAT_VERSION):
            content = _MIGRATIONS[older](content)
        loaded = _system_from(content) if content["model"] == RatingSystem.name else _model_from(content)
    except (SurvlgdError, Malformed) as error:
        raise _damaged(path, str(error).rstrip(".")) from error
    except _SHAPE_ERRORS as error:
        raise _damaged(path, f"a part is missing or of the wrong kind: {error}") from error
    model = loaded.model if isinstance(loaded, RatingSystem) else loaded
    if getattr(model, "swapped_slopes_", False):
        finding = of_models.swapped_slopes_in_model if model is loaded else of_models.swapped_slopes_in_pools
        warn(finding(str(path)))
    return loaded


def _system_from(content: dict[str, Any]) -> RatingSystem:
    model = None if content["pool_model"] is None else _model_from(content["pool_model"])
    return RatingSystem(model=model, **read_fields({"floor_column": None} | content, SYSTEM))


def _model_from(content: dict[str, Any]) -> PortfolioModel:
    settings = dict(content["settings"])
    if content["model"] == RegressionModel.__name__:
        model: PortfolioModel = RegressionModel(read_unfitted(settings.pop("regressor")), **settings)
    else:
        model = MODELS[content["model"]](**settings)
    model.__dict__.update(fitted_attributes(content, Traits.of(type(model)).parameters))
    parse(model.formula_)
    for factor in model.design_.factors.values() if model.design_ else ():
        if not factor.expression.variables:  # reading them checks the expression
            raise Malformed(f"the factor {factor.expression.text!r} names no column")
    _check_predicts(model)
    return model


def _check_predicts(model: PortfolioModel) -> None:
    """Parts that do not fit together fail here, on a typical account, and not in a later prediction."""
    design = model.design_
    values: dict[str, Any] = {}
    if design is not None:
        if not all(0 < factor.width <= MAX_TERMS for factor in design.factors.values()):
            raise Malformed("a factor has an impossible width")
        values = {
            name: design.numbers[name].median if name in design.numbers else "" for name in design.kinds
        }
    sample = Sample(pd.DataFrame(values, index=[0]), None, model.training_.economy)
    # A formula may rightly refuse that account, and a machine may lack a library that only scoring needs.
    with contextlib.suppress(SurvlgdError), collecting_warnings(), np.errstate(over="raise", invalid="raise"):
        if not np.isfinite(Fitted(model).rates(sample)).all():
            raise Malformed("it predicts no number")


def _read_file(path: str | os.PathLike[str]) -> tuple[int, dict[str, Any]]:
    """The format version, and what stands below the header."""
    try:
        stored = json.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}). Check the name and the folder."
        ) from error
    except (ValueError, RecursionError) as error:
        raise _damaged(path, "it is not whole JSON") from error
    is_model = isinstance(stored, dict) and stored.get("format") == FORMAT
    version = stored.get("format_version") if is_model else None
    if not isinstance(version, int) or version < 1:
        raise _damaged(path, "it does not name the format and its version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this release's {FORMAT_VERSION}. "
            "Upgrade survlgd."
        )
    keys = ("model", "settings", "fitted") if version == 1 else [key for key in stored if key not in HEADER]
    content = {key: stored.get(key) for key in keys}
    if stored.get("checksum") != checksum(content):
        raise _damaged(path, "its content does not match its checksum")
    return version, content


def _damaged(path: object, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged or is no saved model: {cause}. Restore it, or fit and save it again."
    )
