"""From each earlier format of a saved file to the next."""

from typing import Any

import numpy as np

from survlgd.errors import warn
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
