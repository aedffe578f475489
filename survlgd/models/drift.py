"""How far the accounts being scored have moved from those that a model learned on."""

from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.design.variables import bin_counts
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted
from survlgd.numerics.blocks import Array
from survlgd.numerics.stability import Stability
from survlgd.options import checks_names


@checks_names
def drift(model: PortfolioModel, data: Any) -> pd.DataFrame:
    """How far some accounts have moved from those that a model learned on.

    Args:
        model: a fitted model.
        data: a `Portfolio`, or a table of accounts, defaulted or not.

    Returns:
        A row for each covariate: its population stability index psi; drifted, for an index above 0.25 that
        chance does not explain; the counts of missing, unseen and clipped values; and the unseen_levels.
    """
    table = shifts(model, data)
    table.insert(2, "drifted", table.pop("light") == "red")
    return table


def shifts(model: PortfolioModel, data: Any) -> pd.DataFrame:
    """The table of `drift`, with each covariate's traffic light."""
    fitted = Fitted(model, "drift")
    design = fitted.design
    sample = Sample(fitted.intake.frame(data))
    rows = []

    def add(
        name: str, shares: Array, counts: Array, missing: int, unseen: dict[str, int], clipped: int
    ) -> None:
        shift = Stability.of(np.round(shares * model.training_.accounts, 6), counts)
        named = ", ".join(list(unseen)[:20])
        rows.append((name, shift.psi, shift.light, missing, sum(unseen.values()), named, clipped))

    if design is not None and len(sample):
        design.check_columns(sample)
        for name, number in design.numbers.items():
            values = sample.numbers(name)
            counts = bin_counts(values, number.edges)
            add(name, number.shares, counts, int(counts[-1]), {}, number.count_clipped(values))
        for text, factor in design.factors.items():
            if (levels := factor.levels) is not None:
                labels = design.labels(sample, text)
                counts = np.bincount(levels.codes(labels), minlength=len(levels.names) + 1)
                shares = np.append(levels.shares, max(1 - levels.shares.sum(), 0))
                add(text, shares, counts, labels.counts()[labels.names[-1]], levels.unseen(labels), 0)
    return pd.DataFrame(
        rows, columns=["covariate", "psi", "light", "missing", "unseen", "unseen_levels", "clipped"]
    )
