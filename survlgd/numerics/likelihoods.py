"""Each model's log-likelihood by account, with its derivatives in the linear indices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from survlgd.numerics.blocks import Array

# Inverse links G, in the forms that stay accurate far out in both tails.

LinkName = Literal["logit", "probit", "loglog", "cloglog"]
LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Tails:
    """At z, with g the derivative of G."""

    log_below: Array  # log G
    log_above: Array  # log(1 - G)
    over_below: Array  # g / G
    over_above: Array  # g / (1 - G)
    bend: Array  # g' / g

    @property
    def density(self) -> Array:
        return np.asarray(self.over_below * np.exp(self.log_below))


@dataclass(frozen=True)
class Link:
    mean: Callable[[Array], Array]
    index: Callable[[Array], Array]
    tails: Callable[[Array], Tails]
    canonical: bool = False


def _logit(z: Array) -> Tails:
    odds = np.exp(np.minimum(z, 700))
    above = 1 / (1 + odds)
    below = odds * above
    log_above = np.log(above) - np.maximum(z - 700, 0)
    return Tails(log_above + z, log_above, above, below, above - below)


def _probit(z: Array) -> Tails:
    log_below = special.log_ndtr(z)
    log_above = special.log_ndtr(-z)
    log_density = -z * z / 2 - LOG_ROOT_TWO_PI
    return Tails(log_below, log_above, np.exp(log_density - log_below), np.exp(log_density - log_above), -z)


def _hazard(z: Array) -> Array:
    return np.asarray(np.exp(np.clip(z, -300, 300)))


def _cloglog(z: Array) -> Tails:
    hazard = _hazard(z)
    below = -np.expm1(-hazard)
    return Tails(np.log(below), -hazard, hazard * np.exp(-hazard) / below, hazard, 1 - hazard)


def _loglog(z: Array) -> Tails:
    mirror = _cloglog(-z)
    return Tails(mirror.log_above, mirror.log_below, mirror.over_above, mirror.over_below, -mirror.bend)


LINKS = {
    "logit": Link(special.expit, special.logit, _logit, canonical=True),
    "probit": Link(special.ndtr, special.ndtri, _probit),
    "loglog": Link(lambda z: np.exp(-_hazard(-z)), lambda p: -np.log(-np.log(p)), _loglog),
    "cloglog": Link(lambda z: -np.expm1(-_hazard(z)), lambda p: np.log(-np.log1p(-p)), _cloglog),
}


# Gamma-function sums that SciPy has only slowly, or not to full precision.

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


# Each regression's log-likelihood for one account, with derivatives in its linear indices.


@dataclass(frozen=True)
class Derivatives:
    value: Array
    score: Sequence[Array]  # by index
    information: Sequence[Sequence[Array]]  # minus the second derivatives: row j holds indices 0..j
    expected: Sequence[Sequence[Array]] | None = (
        None  # where the sandwich's bread is the expected information
    )


Family = Literal["weibull", "loglogistic"]
Likelihood = Callable[[Sequence[Array], Array], Derivatives]


def least_squares(indices: Sequence[Array], y: Array) -> Derivatives:
    residual = y - indices[0]
    return Derivatives(-(residual**2) / 2, [residual], [[np.ones(len(y))]])


def bernoulli(link: Link) -> Likelihood:
    """Also Papke and Wooldridge's quasi-likelihood, where y lies between 0 and 1."""

    def rows(indices: Sequence[Array], y: Array) -> Derivatives:
        tails = link.tails(indices[0])
        rest = 1 - y
        up = y * tails.over_below
        down = rest * tails.over_above
        value = y * tails.log_below + rest * tails.log_above
        expected = tails.over_below * tails.over_above
        if link.canonical:  # observed and expected information are one
            return Derivatives(value, [up - down], [[expected]])
        observed = up * (tails.over_below - tails.bend) + down * (tails.over_above + tails.bend)
        return Derivatives(value, [up - down], [[observed]], [[expected]])

    return rows


def trinomial(indices: Sequence[Array], y: Array) -> Derivatives:
    """The log odds of a rate of 0, and of 1, against a rate inside."""
    total = np.logaddexp(0, np.logaddexp(indices[0], indices[1]))
    zero = np.exp(indices[0] - total)
    one = np.exp(indices[1] - total)
    value = (y == 0) * indices[0] + (y == 1) * indices[1] - total
    return Derivatives(
        value, [(y == 0) - zero, (y == 1) - one], [[zero * (1 - zero)], [-zero * one, one * (1 - one)]]
    )


def precision(form: str, index: Array) -> tuple[Array, Array, Array]:
    """The beta's phi and its two derivatives: exp(-index), or 1/sigma² - 1 with sigma = expit(index)."""
    e = np.exp(-index)
    if form == "dispersion":
        return e, -e, e
    return e * (2 + e), -2 * e * (1 + e), 2 * e * (1 + 2 * e)


def beta(link: Link, form: str) -> Likelihood:
    def rows(indices: Sequence[Array], y: Array) -> Derivatives:
        tails = link.tails(indices[0])
        phi, phi_1, phi_2 = precision(form, indices[1])
        mu = np.exp(tails.log_below)
        rest = np.exp(tails.log_above)
        mu_1 = tails.density
        p = mu * phi
        q = rest * phi
        log_y = np.log(y)
        log_rest = np.log1p(-y)
        gamma_p, psi_p, curve_p = log_gamma_and_derivatives(p)
        gamma_q, psi_q, curve_q = log_gamma_and_derivatives(q)
        gamma_phi, psi_phi, curve_phi = log_gamma_and_derivatives(phi)
        value = gamma_phi - gamma_p - gamma_q + (p - 1) * log_y + (q - 1) * log_rest
        by_p = log_y - psi_p
        by_q = log_rest - psi_q
        by_mu = phi * (by_p - by_q)
        by_phi = mu * by_p + rest * by_q + psi_phi
        mean = phi**2 * (curve_p + curve_q) * mu_1**2 - by_mu * mu_1 * tails.bend
        cross = (p * curve_p - q * curve_q - (by_p - by_q)) * mu_1 * phi_1
        spread = (mu**2 * curve_p + rest**2 * curve_q - curve_phi) * phi_1**2 - by_phi * phi_2
        return Derivatives(value, [by_mu * mu_1, by_phi * phi_1], [[mean], [cross, spread]])

    return rows


def tobit(indices: Sequence[Array], y: Array) -> Derivatives:
    """A normal with mean and log scale as its indices, censored at 0 and at 1."""
    scale = np.exp(indices[1])
    inside = (y > 0) & (y < 1)
    side = np.where(y == 1, -1.0, 1.0)
    z = side * (y - indices[0]) / scale
    tails = LINKS["probit"].tails(z)
    value = np.where(inside, -z * z / 2 - LOG_ROOT_TWO_PI - indices[1], tails.log_below)
    slope = np.where(inside, -z, tails.over_below)  # of the value in z
    curve = np.where(inside, 1.0, tails.over_below * (tails.over_below + z))
    cross = side * (curve * z - slope) / scale
    score = [-side * slope / scale, -slope * z - inside]
    return Derivatives(value, score, [[curve / scale**2], [cross, z * (curve * z - slope)]])


def ordinal(link: Link, grades: int) -> Likelihood:
    """y is the grade, from 0. The indices are at its upper cut and at its lower cut."""

    def rows(indices: Sequence[Array], y: Array) -> Derivatives:
        upper = link.tails(indices[0])
        lower = link.tails(indices[1])
        capped = y < grades - 1
        floored = y > 0
        # Subtract in whichever tail is the smaller, to keep the digits.
        from_below = np.exp(upper.log_below * capped) - np.exp(lower.log_below) * floored
        from_above = np.exp(lower.log_above * floored) - np.exp(upper.log_above) * capped
        chance = np.where(floored & (indices[1] > 0), from_above, from_below)
        up = upper.density * capped / chance
        down = lower.density * floored / chance
        information = [[up * (up - upper.bend)], [-up * down, down * (down + lower.bend)]]
        return Derivatives(np.log(chance), [up, -down], information)

    return rows


def pseudo_survival(indices: Sequence[Array], y: Array) -> Derivatives:
    """Least squares of a rate, y[:, 0], on 1 - exp(-hazard * exp(index)), with the hazard in y[:, 1]."""
    hazard = y[:, 1] * np.exp(np.minimum(indices[0], 300))
    residual = y[:, 0] + np.expm1(-hazard)
    slope = hazard * np.exp(-hazard)
    return Derivatives(-(residual**2) / 2, [residual * slope], [[slope * (slope - residual * (1 - hazard))]])


def accelerated(family: Family) -> Likelihood:
    """Times known only to the month, with log scale and log shape as the indices.

    y has two columns per month: the account's share paid then, and its share censored then. With H the
    cumulative hazard, a payment in month m adds log(S(m - 1) - S(m)) = log(1 - exp(-step)) - H(m - 1), where
    step = H(m) - H(m - 1). What is censored at m adds -H(m).
    """

    def rows(indices: Sequence[Array], y: Array) -> Derivatives:
        paid, censored = np.hsplit(y, 2)
        shape = np.exp(indices[1])
        z = (np.log(np.arange(1, paid.shape[1] + 1)) - indices[0][:, None]) * shape[:, None]
        if family == "weibull":
            hazard = slope = bend = np.exp(z)  # H, and its two derivatives in z
        else:
            hazard = np.logaddexp(0, z)
            slope = special.expit(z)
            bend = slope * (1 - slope)
        step = np.where(paid > 0, _steps(hazard), 1.0)
        odds = 1 / np.expm1(np.minimum(step, 700))
        survived = censored + _next_month(paid)
        value = (paid * np.log(-np.expm1(-step)) - survived * hazard).sum(axis=1)
        # The value's derivative in each H(m), and minus its second derivative in each step.
        pull = paid * odds - _next_month(paid * odds) - survived
        stiffness = paid * odds * (1 + odds)
        # z falls by the shape with the log scale, and rises by z itself with the log shape.
        by_scale = _steps(slope)
        by_shape = _steps(slope * z)
        turn = pull * (bend * z + slope)
        score = [-shape * (pull * slope).sum(axis=1), (pull * slope * z).sum(axis=1)]
        of_scale = shape**2 * (stiffness * by_scale**2 - pull * bend).sum(axis=1)
        cross = shape * (turn - stiffness * by_scale * by_shape).sum(axis=1)
        of_shape = (stiffness * by_shape**2 - turn * z).sum(axis=1)
        return Derivatives(value, score, [[of_scale], [cross, of_shape]])

    return rows


def _steps(by_month: Array) -> Array:
    return np.diff(by_month, axis=1, prepend=0)


def _next_month(by_month: Array) -> Array:
    return np.pad(by_month[:, 1:], ((0, 0), (0, 1)))


def offset_logit(indices: Sequence[Array], y: Array) -> Derivatives:
    """The fractional logit of y[:, 0], with a known part of the index in y[:, 1]."""
    return bernoulli(LINKS["logit"])([indices[0] + y[:, 1]], y[:, 0])


# The mean recovery rate of a lost account with collateral, and its quasi-likelihood.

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
