"""R² with its interval, from a bootstrap over accounts that refits nothing and is paired across models."""

from itertools import permutations

import numpy as np
import pandas as pd

from survlgd.evaluation.scored import Scored
from survlgd.numerics.blocks import Array
from survlgd.numerics.resampling import draw_counts, random_groups

_DRAWS = 2000
_MOST_GROUPS = 1000
_NO_SPREAD = 1e-24


def r2_from(errors: Array, spread: Array | float, weight: float) -> Array:
    """From sums of weighted squares. NaN where the outcomes do not vary around the benchmark."""
    return np.asarray(1 - errors / np.where(spread > _NO_SPREAD * weight, spread, np.nan))


def r2_draws(scored: Scored, seed: int) -> tuple[Array, Array]:
    """Each model's R², and draws x models of it. Each cohort is resampled on its own."""
    losses = np.vstack(
        [((scored.predicted - scored.actual) ** 2).mean(axis=1), (scored.benchmark - scored.actual) ** 2]
    )
    losses *= scored.weights / scored.weights.sum()
    sums = np.zeros((_DRAWS, len(losses)))
    for cohort in np.unique(scored.cohort).tolist():
        random = np.random.default_rng([seed, cohort])
        rows = np.flatnonzero(scored.cohort == cohort)
        group, count = random_groups(scored.loan_rank[rows], _MOST_GROUPS, random)
        totals = np.column_stack([np.bincount(group, loss[rows], count) for loss in losses])
        sums += draw_counts(count, _DRAWS, random) @ totals
    total = losses.sum(axis=1)
    draws = r2_from(sums[:, :-1], sums[:, -1:], 1)
    return r2_from(total[:-1], total[-1], 1), draws[~np.isnan(draws[:, 0])]


def interval(draws: Array) -> Array:
    """The 95% limits along the first axis."""
    return np.asarray(
        np.quantile(draws, (0.025, 0.975), axis=0) if len(draws) else np.full((2, *draws.shape[1:]), np.nan)
    )


def differences(names: list[str], r2: Array, draws: Array) -> pd.DataFrame:
    """For each ordered pair: R² of `model` less that of `other`, and whether the interval lies above 0."""
    one, other = np.array(list(permutations(range(len(names)), 2)), np.intp).reshape(-1, 2).T
    low, high = interval(draws[:, one] - draws[:, other])
    labels = np.array(names, object)
    pairs = {"model": labels[one], "other": labels[other], "difference": r2[one] - r2[other]}
    return pd.DataFrame(pairs | {"difference_low": low, "difference_high": high, "better": low > 1e-12})
