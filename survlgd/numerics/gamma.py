"""Gamma-function sums that SciPy has only slowly, or not to full precision."""

import numpy as np
from scipy import special

from survlgd.numerics.blocks import Array

_SERIES_FROM = 100


def _log_gamma_tail(z: Array) -> Array:
    return np.asarray((1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z)


def _digamma_tail(z: Array) -> Array:
    return np.asarray(-0.5 / z - (1 / 12 - (1 / 120 - 1 / (252 * z**2)) / z**2) / z**2)


def _trigamma_tail(z: Array) -> Array:
    """trigamma(z) - 1/z, by Stirling's series."""
    s = 1 / (z * z)
    return np.asarray(s * (0.5 + (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66)))) / z))


def trigamma(z: Array) -> Array:
    """To 1e-12, by recurrence up to the series. SciPy's goes through the zeta function, many times slower."""
    total = np.zeros_like(z)
    shifted = z.copy()
    for _ in range(9):
        total += 1 / (shifted * shifted)
        shifted += 1
    return np.asarray(total + 1 / shifted + _trigamma_tail(shifted))


def efron_sums(count: Array, share: Array) -> tuple[Array, Array, Array]:
    """With u = 1 - share * k / count, the sums of log u, 1/u and 1/u² over k = 0 .. count - 1.

    In closed form, so that a month with a million payments costs no more than a month with two.
    """
    scale = count / np.maximum(share, 1e-100)
    low = scale - count + 1
    high = scale + 1
    ratio = np.log1p(count / low)
    far = low >= _SERIES_FROM
    # For large arguments the plain differences cancel, so their leading terms are subtracted by hand.
    logs = np.where(
        far,
        (low - 0.5) * ratio
        + count * (np.log1p(1 / scale) - 1)
        + _log_gamma_tail(high)
        - _log_gamma_tail(low),
        special.gammaln(high) - special.gammaln(low) - count * np.log(scale),
    )
    first = np.where(
        far, ratio + _digamma_tail(high) - _digamma_tail(low), special.psi(high) - special.psi(low)
    )
    second = np.where(
        far, count / (low * high) + _trigamma_tail(low) - _trigamma_tail(high), trigamma(low) - trigamma(high)
    )
    return logs, scale * first, scale**2 * second
