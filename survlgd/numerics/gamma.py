"""Gamma-function sums that SciPy has only slowly, or not to full precision."""

import numpy as np

from survlgd.numerics.blocks import Array
from survlgd.numerics.links import LOG_ROOT_TWO_PI

_SERIES_FROM = 100
_SHIFT = 10


def _log_gamma_tail(z: Array) -> Array:
    s = 1 / (z * z)
    return np.asarray((1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / z)


def _digamma_tail(z: Array) -> Array:
    s = 1 / (z * z)
    return np.asarray(-0.5 / z - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132)))))


def _trigamma_tail(z: Array) -> Array:
    """trigamma(z) - 1/z, by Stirling's series."""
    s = 1 / (z * z)
    return np.asarray(s * (0.5 + (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66)))) / z))


def log_gamma_and_derivatives(z: Array) -> tuple[Array, Array, Array]:
    """log gamma, digamma and trigamma to 1e-12, from one recurrence up to Stirling's series.

    SciPy's three take several times as long, since its trigamma goes through the zeta function.
    """
    # The recurrence's factors z + k go in pairs from both ends, whose products differ only by a constant.
    ends = z * (z + (_SHIFT - 1))
    product = ends.copy()
    first = 1 / ends
    second = first * first
    for k in range(1, _SHIFT // 2):
        pair = ends + k * (_SHIFT - 1 - k)
        product *= pair
        np.reciprocal(pair, out=pair)
        first += pair
        pair *= pair
        second += pair
    pair_sum = 2 * z + (_SHIFT - 1)
    far = z + _SHIFT
    log_far = np.log(far)
    return (
        (far - 0.5) * log_far - far + LOG_ROOT_TWO_PI + _log_gamma_tail(far) - np.log(product),
        log_far + _digamma_tail(far) - pair_sum * first,
        1 / far + _trigamma_tail(far) + pair_sum * pair_sum * second - 2 * first,
    )


def efron_sums(count: Array, share: Array) -> tuple[Array, Array, Array]:
    """With u = 1 - share * k / count, the sums of log u, 1/u and 1/u² over k = 0 .. count - 1.

    In closed form, so that a month with a million payments costs no more than a month with two.
    """
    scale = count / np.maximum(share, 1e-100)
    low = scale - count + 1
    high = scale + 1
    ratio = np.log1p(count / low)
    far = low >= _SERIES_FROM
    near = np.where(far, 1.0, [low, high])
    log_gamma, digamma, trigamma = (pair[1] - pair[0] for pair in log_gamma_and_derivatives(near))
    # For large arguments the plain differences cancel, so their leading terms are subtracted by hand.
    logs = np.where(
        far,
        (low - 0.5) * ratio
        + count * (np.log1p(1 / scale) - 1)
        + _log_gamma_tail(high)
        - _log_gamma_tail(low),
        log_gamma - count * np.log(scale),
    )
    first = np.where(far, ratio + _digamma_tail(high) - _digamma_tail(low), digamma)
    second = np.where(far, count / (low * high) + _trigamma_tail(low) - _trigamma_tail(high), -trigamma)
    return logs, scale * first, scale**2 * second
