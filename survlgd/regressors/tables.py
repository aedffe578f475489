"""Estimates as tables and notes, with terms by name."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from survlgd.errors import InputError, listed, warn
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import INTERCEPT, Estimates

Z_95 = float(special.ndtri(0.975))


def term_names(estimates: Estimates, names: Sequence[str]) -> list[str]:
    return ["Intercept" if column == INTERCEPT else names[column] for column in estimates.columns]


def inference(estimate: Array, std_error: Array) -> dict[str, Array]:
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(estimate == 0, 0.0, estimate / std_error)
    return {
        "estimate": estimate,
        "std_error": std_error,
        "z": z,
        "p_value": 2 * special.ndtr(-np.abs(z)),
        "low": estimate - Z_95 * std_error,
        "high": estimate + Z_95 * std_error,
    }


def coefficient_table(estimates: Estimates, terms: Sequence[str]) -> pd.DataFrame:
    labels = {"part": estimates.parts.tolist(), "term": list(terms)}
    return pd.DataFrame(labels | inference(estimates.values, estimates.std_errors))


def distribution_table(
    mean: Array,
    variance: Array,
    zero: Array,
    one: Array,
    quantile: Callable[[float], Array],
    levels: Sequence[float],
) -> pd.DataFrame:
    if not all(0 < level < 1 for level in levels):
        raise InputError(f"The quantiles are {list(levels)}. Give levels between 0 and 1, such as 0.05.")
    moments = {"mean": mean, "variance": variance, "p_zero": zero, "p_one": one}
    return pd.DataFrame(moments | {f"q{level:g}": quantile(level) for level in levels})


def solver_notes(estimates: Estimates, names: Sequence[str]) -> list[str]:
    """What was dropped, separated or unsettled. The last two are also raised as warnings."""

    def label(part: str, term: str) -> str:
        return term if part == "main" else f"{term} ({part})"

    notes = []
    for reason in dict.fromkeys(reason for *_, reason in estimates.dropped):
        terms = [label(part, names[column]) for part, column, why in estimates.dropped if why == reason]
        notes.append(f"Dropped as {reason}: {listed(terms, 20)}.")
    pairs = zip(estimates.parts, term_names(estimates, names), estimates.unbounded, strict=True)
    moving = listed(dict.fromkeys(label(part, term) for part, term, unbounded in pairs if unbounded), 6)
    if not estimates.converged:
        notes.append(
            f"The fit did not converge{f', and {moving} was still moving' if moving else ''}. "
            "Do not rely on its coefficients; use a shorter formula."
        )
    elif moving:
        notes.append(
            f"Separation in {moving}: its accounts all share one outcome, so the best coefficient is "
            "infinite. Predictions for them are extreme and the standard error is shown as inf. Merge or "
            "remove the term."
        )
    if notes and (moving or not estimates.converged):
        warn(notes[-1])
    return notes
