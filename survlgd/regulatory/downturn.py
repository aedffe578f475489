"""Downturn LGD by the best method that the data allows, and the reference value (EBA/GL/2019/03)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survlgd.numerics.blocks import Array

FALLBACK_ADD_ON = 0.15
FALLBACK_CAP = 1.05
FEWEST_OBSERVED = 10  # finished workouts of a downturn period, for their average to stand


@dataclass(frozen=True)
class Downturn:
    estimate: float  # before it is held at the long-run average
    method: str
    defaults: int  # the finished workouts of the period
    error: float | None = None  # None where it is the long-run average's


def periods_of(years: Sequence[int]) -> list[list[int]]:
    """Years that follow each other are one period."""
    ordered = np.unique(years)
    return [
        part.tolist() for part in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if len(part)
    ]


def period_name(period: Sequence[int]) -> str:
    return "" if not period else str(period[0]) if len(period) == 1 else f"{period[0]}-{period[-1]}"


def finished_in(defaults: pd.DataFrame, period: Sequence[int]) -> pd.Series:
    """Open workouts would be projected at the calm years' pattern, and so are left out (27)."""
    chosen = defaults["year"].isin(period) & ~defaults["projected"] if period else []
    return defaults.loc[chosen, "final_lgd"]


def downturn(defaults: pd.DataFrame, period: Sequence[int], stress: Array | None) -> Downturn:
    """`stress` is each default's rise in predicted LGD under the scenario."""
    average = defaults["final_lgd"].mean()
    hit = finished_in(defaults, period)
    if len(hit) >= FEWEST_OBSERVED:
        spread = hit.std() if hit.std() > 1e-12 else 0.5  # workouts that all ended alike prove no certainty
        return Downturn(hit.mean(), "observed", len(hit), spread / np.sqrt(len(hit)))
    if stress is not None:
        return Downturn(average + stress.mean(), "model", len(hit))
    return Downturn(min(average + FALLBACK_ADD_ON, FALLBACK_CAP), "fallback", len(hit))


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
