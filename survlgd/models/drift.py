"""How far the accounts being scored have moved from those that a model learned on."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.sample import Sample
from survlgd.design.variables import bin_counts
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted
from survlgd.numerics.blocks import Array
from survlgd.numerics.stability import LARGE_SHIFT, psi


def drift(model: PortfolioModel, data: Any) -> pd.DataFrame:
    """How far some accounts have moved from those that a model learned on.

    Args:
        model: a fitted model.
        data: a `Portfolio`, or a table of accounts, defaulted or not.

    Returns:
        A row for each covariate: its population stability index psi; drifted, for an index above 0.25 that
        chance does not explain; the counts of missing, unseen and clipped values; and the unseen_levels.
    """
    fitted = Fitted(model, "drift")
    design = fitted.design
    sample = Sample(fitted.intake.frame(data))
    rows = []

    def add(
        name: str, shares: Array, counts: Array, missing: int, unseen: dict[str, int], clipped: int
    ) -> None:
        trained = model.training_.accounts
        index = psi(np.round(shares * trained, 6), counts)
        bins = np.count_nonzero(shares + counts)
        by_chance = special.chdtri(max(bins - 1, 1), 0.001) * (1 / trained + 1 / len(sample))
        drifted = bool(index > max(LARGE_SHIFT, by_chance))
        rows.append(
            (name, index, drifted, missing, sum(unseen.values()), ", ".join(list(unseen)[:20]), clipped)
        )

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
        rows, columns=["covariate", "psi", "drifted", "missing", "unseen", "unseen_levels", "clipped"]
    )
