"""Downturn LGD by the best method that the data allows, and the reference value."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from survlgd.numerics.blocks import Array

FALLBACK_ADD_ON = 0.15
FALLBACK_CAP = 1.05
FEWEST_OBSERVED = 10  # defaults in the downturn years, for their average to stand


def downturn(defaults: pd.DataFrame, years: Sequence[int], stress: Array | None) -> tuple[float, str, int]:
    """The estimate, its method, and the defaults in the downturn years.

    `stress` is each default's rise in predicted LGD under the scenario.
    """
    average = defaults["final_lgd"].mean()
    hit = defaults.loc[defaults["year"].isin(years), "final_lgd"] if years else ()
    if len(hit) >= FEWEST_OBSERVED:
        estimate = np.mean(hit)
        method = "observed"
    elif stress is not None:
        estimate = average + stress.mean()
        method = "model"
    else:
        estimate = min(average + FALLBACK_ADD_ON, FALLBACK_CAP)
        method = "fallback"
    return float(max(estimate, average)), method, len(hit)


def by_year(defaults: pd.DataFrame) -> pd.DataFrame:
    """By default year: the average LGD, and total loss over total exposure. Open workouts are projected."""
    years = defaults.assign(loss=defaults["final_lgd"] * defaults["ead"]).groupby("year")
    table = years.agg(defaults=("ead", "size"), open=("projected", "sum"), average_lgd=("final_lgd", "mean"))
    return table.assign(loss_rate=years["loss"].sum() / years["ead"].sum())


def reference_value(defaults: pd.DataFrame) -> float:
    """NaN with fewer than two default years."""
    if "year" not in defaults or defaults["year"].nunique() < 2:
        return np.nan
    return float(by_year(defaults).nlargest(2, "loss_rate")["average_lgd"].mean())
