"""The mean recovery rate of a lost account with collateral, and its quasi-likelihood."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from survlgd.numerics.blocks import Array
from survlgd.numerics.likelihoods import Derivatives, Likelihood

USUAL_LOG_SPREAD = float(np.log(0.3))
_USUAL_REST = -4.0
_FIRMNESS = 0.1  # of the prior on the log spread, against one account's quasi-likelihood


def secured_share(index: Array, spread: Array | float) -> tuple[Array, Array, Array]:
    """E[min(1, h)] where log h is normal around `index`, and its slopes in the index and the log spread."""
    index = np.clip(index, -50, 50)
    z = index / spread
    below = np.exp(index + np.square(spread) / 2 + special.log_ndtr(-z - spread))
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(z) + below, below, spread * (spread * below - density)


def secured_rate(accounts: int) -> Likelihood:
    """Its indices are log(proceeds / value), the log of their spread, and the logit of the rest's rate.

    y has the rate and the log of the cover. The information is the expected one, so the steps are Fisher's.
    """
    firmness = _FIRMNESS / accounts

    def rows(indices: Sequence[Array], y: Array) -> Derivatives:
        rate, cover = y.T
        share, by_index, by_spread = secured_share(indices[0] + cover, np.exp(np.clip(indices[1], -5, 2)))
        rest = special.expit(indices[2])
        mean = np.clip(share + (1 - share) * rest, 1e-12, 1 - 1e-12)
        slopes = [by_index * (1 - rest), by_spread * (1 - rest), (1 - share) * rest * (1 - rest)]
        variance = mean * (1 - mean)
        score = [(rate - mean) / variance * slope for slope in slopes]
        information = [
            [one * other / variance for other in slopes[: at + 1]] for at, one in enumerate(slopes)
        ]
        value = rate * np.log(mean) + (1 - rate) * np.log1p(-mean)
        # The spread shows only near full cover, and the rest at thin cover. A weak prior keeps both finite.
        for at, usual, weight in ((1, USUAL_LOG_SPREAD, firmness), (2, _USUAL_REST, firmness / 10)):
            score[at] = score[at] - weight * (indices[at] - usual)
            information[at][at] = information[at][at] + weight
            value = value - weight * (indices[at] - usual) ** 2 / 2
        return Derivatives(value, score, information)

    return rows
