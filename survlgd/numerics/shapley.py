"""Shapley values: each input's mean contribution, over the orders in which the inputs can be switched on."""

from collections.abc import Callable

import numpy as np
from scipy import special

from survlgd.numerics.blocks import Array

_MAX_EXACT = 12  # inputs, whose subsets are 4,096
_ORDERS = 200  # drawn beyond that, each also in reverse


def shapley_values(value: Callable[[Array], Array], count: int) -> tuple[float, Array]:
    """The value with no input on, and effects that lead from it exactly to the value with all.

    `value` takes a row of flags for each subset.
    """
    if count > _MAX_EXACT:
        drawn = np.random.default_rng(0).permuted(np.tile(np.arange(count), (_ORDERS, 1)), axis=1)
        ranks = np.vstack([drawn, count - 1 - drawn])
        flags = ranks[:, None, :] < np.arange(count + 1)[:, None]
        paths = value(flags.reshape(-1, count)).reshape(len(ranks), count + 1)
        return float(paths[0, 0]), np.take_along_axis(np.diff(paths), ranks, axis=1).mean(axis=0)
    subsets = np.arange(2**count)
    flags = (subsets[:, None] >> np.arange(count) & 1).astype(bool)
    values = value(flags)
    effects = np.zeros(count)
    for at in range(count):
        without = subsets[~flags[:, at]]
        weights = 1 / (count * special.comb(count - 1, flags[without].sum(axis=1)))
        effects[at] = weights @ (values[without + 2**at] - values[without])
    return float(values[0]), effects
