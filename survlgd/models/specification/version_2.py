"""From format version 2 to version 3, which tells whether a `competing-risks` model has swapped slopes.

Version 0.2.0 listed a severity's columns with the month's two first. Where that list held every column, it
fitted them in the matrix's own order, so the slope in place j belongs to column j.
"""

from typing import Any

import numpy as np

from survlgd.errors import warn

_SEVERITIES = ("rate_if_cured", "rate_if_paid", "rate_if_lost")
_WORST_CONDITION = 1e14  # beyond this, rounding hides a direction from the solver
_REPAIRED = (
    "This competing-risks model was saved by version 0.2.0 with its severity's slopes on the wrong terms. "
    "They were put right on loading, so its earlier predictions and any SQL exported before were wrong."
)


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    is_system = content["model"] == "rating-system"
    model = content["pool_model"] if is_system else content
    if model is None or model["model"] != "competing-risks":
        return content
    estimates = model["parameters"]["estimates"]
    swapped = _swapped_places(estimates)
    settled = all(_reached_its_maximum(estimates, places) for places in swapped)
    # A rating system's cuts and figures rest on the wrong predictions, and would not fit the right ones.
    repair = bool(swapped) and settled and not is_system
    if repair:
        for places in swapped:
            for column, place in enumerate(places):
                estimates["columns"][place] = column
        model["notes"].append(_REPAIRED)
        warn(_REPAIRED)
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


def _reached_its_maximum(estimates: dict[str, Any], places: list[int]) -> bool:
    """Each column was also scaled as another, which could stop the solver short."""
    with_intercept = [places[0] - 1, *places]
    if not estimates["converged"] or any(estimates["unbounded"][place] for place in with_intercept):
        return False
    covariance = np.array(estimates["covariance"], float)[np.ix_(with_intercept, with_intercept)]
    return bool(np.isfinite(covariance).all() and np.linalg.cond(covariance) < _WORST_CONDITION)
