"""Each model's log-likelihood by account, with its derivatives in the linear indices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from survlgd.numerics.blocks import MAX_EXPONENT, Array

LinkName = Literal["logit", "probit", "loglog", "cloglog"]
Family = Literal["weibull", "loglogistic"]

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_MAX_LOG_HAZARD = 300  # so that a hazard's square is finite too
_GAMMA_SHIFT = 10  # from 10 on, Stirling's series is good to 1e-12
_CANCELLATION_FROM = 100  # from this argument on, differences of log gamma lose too many digits
_MIN_EVENT_SHARE = 1e-100  # so that (count / share)² is finite

# The secured rate's weak normal priors, and limits that keep its trial steps finite. All are judgements.
PRIOR_LOG_SPREAD = float(np.log(0.3))  # the prior mean: log proceeds have a deviation of 0.3
_PRIOR_UNSECURED_LOGIT = -4.0  # the prior mean: about 2% of what collateral leaves is recovered
_PRIOR_PRECISION = 0.1  # on the log spread, against one account's quasi-likelihood; a tenth on the logit
_LOG_SPREAD_LIMITS = (-5, 2)
_MAX_LOG_COVER = 50
_MIN_MEAN = 1e-12


# Inverse links G, in the forms that stay accurate far out in both tails.


@dataclass(frozen=True)
class Tails:
    """At z, with g the derivative of G."""

    log_cdf: Array  # log G
    log_sf: Array  # log(1 - G)
    reversed_hazard: Array  # g / G
    hazard: Array  # g / (1 - G)
    log_slope: Array  # g' / g

    @property
    def density(self) -> Array:
        return np.asarray(self.reversed_hazard * np.exp(self.log_cdf))


@dataclass(frozen=True)
class Link:
    mean: Callable[[Array], Array]
    index: Callable[[Array], Array]
    tails: Callable[[Array], Tails]
    canonical: bool = False


def _logit(z: Array) -> Tails:
    odds = np.exp(np.minimum(z, MAX_EXPONENT))
    above = 1 / (1 + odds)
    below = odds * above
    log_sf = np.log(above) - np.maximum(z - MAX_EXPONENT, 0)
    return Tails(log_sf + z, log_sf, above, below, above - below)


def _probit(z: Array) -> Tails:
    log_cdf = special.log_ndtr(z)
    log_sf = special.log_ndtr(-z)
    log_density = -z * z / 2 - LOG_ROOT_TWO_PI
    return Tails(log_cdf, log_sf, np.exp(log_density - log_cdf), np.exp(log_density - log_sf), -z)


def _hazard(z: Array) -> Array:
    return np.asarray(np.exp(np.clip(z, -_MAX_LOG_HAZARD, _MAX_LOG_HAZARD)))


def _cloglog(z: Array) -> Tails:
    hazard = _hazard(z)
    below = -np.expm1(-hazard)
    return Tails(np.log(below), -hazard, hazard * np.exp(-hazard) / below, hazard, 1 - hazard)


def _loglog(z: Array) -> Tails:
    mirror = _cloglog(-z)
    return Tails(mirror.log_sf, mirror.log_cdf, mirror.hazard, mirror.reversed_hazard, -mirror.log_slope)


LINKS = {
    "logit": Link(special.expit, special.logit, _logit, canonical=True),
    "probit": Link(special.ndtr, special.ndtri, _probit),
    "loglog": Link(lambda z: np.exp(-_hazard(-z)), lambda p: -np.log(-np.log(p)), _loglog),
    "cloglog": Link(lambda z: -np.expm1(-_hazard(z)), lambda p: np.log(-np.log1p(-p)), _cloglog),
}


# Gamma-function sums that SciPy has only slowly, or not to full precision.


def _log_gamma_series(z: Array) -> Array:
    s = 1 / (z * z)
    return np.asarray((1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / z)


def _digamma_series(z: Array) -> Array:
    s = 1 / (z * z)
    return np.asarray(-0.5 / z - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132)))))


def _trigamma_series(z: Array) -> Array:
    """trigamma(z) - 1/z, by Stirling's series."""
    s = 1 / (z * z)
    return np.asarray(s * (0.5 + (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66)))) / z))


def log_gamma_and_derivatives(z: Array) -> tuple[Array, Array, Array]:
    """log gamma, digamma and trigamma to 1e-12, from one recurrence up to Stirling's series.

    SciPy's three take several times as long, since its trigamma goes through the zeta function.
    """
    # The recurrence's factors z + k go in pairs from both ends, whose products differ only by a constant.
    ends = z * (z + (_GAMMA_SHIFT - 1))
    product = ends.copy()
    first = 1 / ends
    second = first * first
    for k in range(1, _GAMMA_SHIFT // 2):
        pair = ends + k * (_GAMMA_SHIFT - 1 - k)
        product *= pair
        np.reciprocal(pair, out=pair)
        first += pair
        pair *= pair
        second += pair
    pair_sum = 2 * z + (_GAMMA_SHIFT - 1)
    far = z + _GAMMA_SHIFT
    log_far = np.log(far)
    return (
        (far - 0.5) * log_far - far + LOG_ROOT_TWO_PI + _log_gamma_series(far) - np.log(product),
        log_far + _digamma_series(far) - pair_sum * first,
        1 / far + _trigamma_series(far) + pair_sum * pair_sum * second - 2 * first,
    )


def efron_sums(count: Array, share: Array) -> tuple[Array, Array, Array]:
    """With u = 1 - share * k / count, the sums of log u, 1/u and 1/u² over k = 0 .. count - 1.

    In closed form, so that a month with a million payments costs no more than a month with two.
    """
    scale = count / np.maximum(share, _MIN_EVENT_SHARE)
    low = scale - count + 1
    high = scale + 1
    log_ratio = np.log1p(count / low)
    far = low >= _CANCELLATION_FROM
    near = np.where(far, 1.0, [low, high])
    log_gamma, digamma, trigamma = (pair[1] - pair[0] for pair in log_gamma_and_derivatives(near))
    # For large arguments the plain differences cancel, so their leading terms are subtracted by hand.
    leading = (low - 0.5) * log_ratio + count * (np.log1p(1 / scale) - 1)
    by_series = leading + _log_gamma_series(high) - _log_gamma_series(low)
    logs = np.where(far, by_series, log_gamma - count * np.log(scale))
    first = np.where(far, log_ratio + _digamma_series(high) - _digamma_series(low), digamma)
    second = np.where(far, count / (low * high) + _trigamma_series(low) - _trigamma_series(high), -trigamma)
    return logs, scale * first, scale**2 * second


# The likelihoods.


@dataclass(frozen=True)
class Derivatives:
    value: Array
    score: Sequence[Array]  # by index
    information: Sequence[Sequence[Array]]  # minus the second derivatives: row j holds indices 0..j
    expected: Sequence[Sequence[Array]] | None = None  # the expected information, where it is the bread


Likelihood = Callable[[Sequence[Array], Array], Derivatives]


def least_squares(indices: Sequence[Array], y: Array) -> Derivatives:
    residual = y - indices[0]
    return Derivatives(-(residual**2) / 2, [residual], [[np.ones(len(y))]])


def bernoulli(link: Link) -> Likelihood:
    """Also Papke and Wooldridge's quasi-likelihood, where y lies between 0 and 1."""

    def derivatives(indices: Sequence[Array], y: Array) -> Derivatives:
        tails = link.tails(indices[0])
        rest = 1 - y
        up = y * tails.reversed_hazard
        down = rest * tails.hazard
        value = y * tails.log_cdf + rest * tails.log_sf
        expected = tails.reversed_hazard * tails.hazard
        if link.canonical:  # observed and expected information are one
            return Derivatives(value, [up - down], [[expected]])
        observed = up * (tails.reversed_hazard - tails.log_slope) + down * (tails.hazard + tails.log_slope)
        return Derivatives(value, [up - down], [[observed]], [[expected]])

    return derivatives


def offset_logit(indices: Sequence[Array], y: Array) -> Derivatives:
    """The fractional logit of y[:, 0], with a known part of the index in y[:, 1]."""
    return bernoulli(LINKS["logit"])([indices[0] + y[:, 1]], y[:, 0])


def trinomial(indices: Sequence[Array], y: Array) -> Derivatives:
    """The log odds of a rate of 0, and of 1, against a rate inside."""
    total = np.logaddexp(0, np.logaddexp(indices[0], indices[1]))
    zero = np.exp(indices[0] - total)
    one = np.exp(indices[1] - total)
    value = (y == 0) * indices[0] + (y == 1) * indices[1] - total
    information = [[zero * (1 - zero)], [-zero * one, one * (1 - one)]]
    return Derivatives(value, [(y == 0) - zero, (y == 1) - one], information)


def precision(form: str, index: Array) -> tuple[Array, Array, Array]:
    """The beta's phi and its two derivatives: exp(-index), or 1/sigma² - 1 with sigma = expit(index)."""
    e = np.exp(-index)
    if form == "dispersion":
        return e, -e, e
    return e * (2 + e), -2 * e * (1 + e), 2 * e * (1 + 2 * e)


def beta(link: Link, form: str) -> Likelihood:
    """Beta(mu·phi, (1 - mu)·phi). A suffix 1 or 2 marks a derivative in the parameter's own index."""

    def derivatives(indices: Sequence[Array], y: Array) -> Derivatives:
        tails = link.tails(indices[0])
        phi, phi_1, phi_2 = precision(form, indices[1])
        mu = np.exp(tails.log_cdf)
        rest = np.exp(tails.log_sf)
        mu_1 = tails.density
        p = mu * phi
        q = rest * phi
        log_y = np.log(y)
        log_rest = np.log1p(-y)
        log_gamma_p, psi_p, trigamma_p = log_gamma_and_derivatives(p)
        log_gamma_q, psi_q, trigamma_q = log_gamma_and_derivatives(q)
        log_gamma_phi, psi_phi, trigamma_phi = log_gamma_and_derivatives(phi)
        value = log_gamma_phi - log_gamma_p - log_gamma_q + (p - 1) * log_y + (q - 1) * log_rest
        by_p = log_y - psi_p
        by_q = log_rest - psi_q
        by_mu = phi * (by_p - by_q)
        by_phi = mu * by_p + rest * by_q + psi_phi
        of_mean = phi**2 * (trigamma_p + trigamma_q) * mu_1**2 - by_mu * mu_1 * tails.log_slope
        cross = (p * trigamma_p - q * trigamma_q - (by_p - by_q)) * mu_1 * phi_1
        of_precision = (mu**2 * trigamma_p + rest**2 * trigamma_q - trigamma_phi) * phi_1**2 - by_phi * phi_2
        return Derivatives(value, [by_mu * mu_1, by_phi * phi_1], [[of_mean], [cross, of_precision]])

    return derivatives


def tobit(indices: Sequence[Array], y: Array) -> Derivatives:
    """A normal with mean and log scale as its indices, censored at 0 and at 1."""
    scale = np.exp(indices[1])
    inside = (y > 0) & (y < 1)
    side = np.where(y == 1, -1.0, 1.0)
    z = side * (y - indices[0]) / scale
    tails = LINKS["probit"].tails(z)
    value = np.where(inside, -z * z / 2 - LOG_ROOT_TWO_PI - indices[1], tails.log_cdf)
    slope = np.where(inside, -z, tails.reversed_hazard)  # of the value in z
    curvature = np.where(inside, 1.0, tails.reversed_hazard * (tails.reversed_hazard + z))
    cross = side * (curvature * z - slope) / scale
    score = [-side * slope / scale, -slope * z - inside]
    return Derivatives(value, score, [[curvature / scale**2], [cross, z * (curvature * z - slope)]])


def ordinal(link: Link, grades: int) -> Likelihood:
    """y is the grade, from 0. The indices are at its upper cut and at its lower cut."""

    def derivatives(indices: Sequence[Array], y: Array) -> Derivatives:
        upper = link.tails(indices[0])
        lower = link.tails(indices[1])
        capped = y < grades - 1
        floored = y > 0
        # Subtract in whichever tail is the smaller, to keep the digits.
        from_below = np.exp(upper.log_cdf * capped) - np.exp(lower.log_cdf) * floored
        from_above = np.exp(lower.log_sf * floored) - np.exp(upper.log_sf) * capped
        chance = np.where(floored & (indices[1] > 0), from_above, from_below)
        up = upper.density * capped / chance
        down = lower.density * floored / chance
        information = [[up * (up - upper.log_slope)], [-up * down, down * (down + lower.log_slope)]]
        return Derivatives(np.log(chance), [up, -down], information)

    return derivatives


def pseudo_survival(indices: Sequence[Array], y: Array) -> Derivatives:
    """Least squares of a rate, y[:, 0], on 1 - exp(-hazard * exp(index)), with the hazard in y[:, 1]."""
    hazard = y[:, 1] * np.exp(np.minimum(indices[0], _MAX_LOG_HAZARD))
    residual = y[:, 0] + np.expm1(-hazard)
    slope = hazard * np.exp(-hazard)
    return Derivatives(-(residual**2) / 2, [residual * slope], [[slope * (slope - residual * (1 - hazard))]])


def accelerated(family: Family) -> Likelihood:
    """Times known only to the month, with log scale and log shape as the indices.

    y has two columns per month: the account's share paid then, and its share censored then. With H the
    cumulative hazard, a payment in month m adds log(S(m - 1) - S(m)) = log(1 - exp(-step)) - H(m - 1), where
    step = H(m) - H(m - 1). What is censored at m adds -H(m).
    """

    def derivatives(indices: Sequence[Array], y: Array) -> Derivatives:
        paid, censored = np.hsplit(y, 2)
        shape = np.exp(indices[1])
        z = (np.log(np.arange(1, paid.shape[1] + 1)) - indices[0][:, None]) * shape[:, None]
        if family == "weibull":
            hazard = slope = second = np.exp(z)  # H, and its two derivatives in z
        else:
            hazard = np.logaddexp(0, z)
            slope = special.expit(z)
            second = slope * (1 - slope)
        step = np.where(paid > 0, _increments(hazard), 1.0)
        odds = 1 / np.expm1(np.minimum(step, MAX_EXPONENT))
        survived = censored + _next_month(paid)
        value = (paid * np.log(-np.expm1(-step)) - survived * hazard).sum(axis=1)
        # The value's derivative in each H(m), and minus its second derivative in each step.
        gradient = paid * odds - _next_month(paid * odds) - survived
        curvature = paid * odds * (1 + odds)
        # z falls by the shape with the log scale, and rises by z itself with the log shape.
        by_scale = _increments(slope)
        by_shape = _increments(slope * z)
        gradient_change = gradient * (second * z + slope)
        score = [-shape * (gradient * slope).sum(axis=1), (gradient * slope * z).sum(axis=1)]
        of_scale = shape**2 * (curvature * by_scale**2 - gradient * second).sum(axis=1)
        cross = shape * (gradient_change - curvature * by_scale * by_shape).sum(axis=1)
        of_shape = (curvature * by_shape**2 - gradient_change * z).sum(axis=1)
        return Derivatives(value, score, [[of_scale], [cross, of_shape]])

    return derivatives


def _increments(by_month: Array) -> Array:
    return np.diff(by_month, axis=1, prepend=0)


def _next_month(by_month: Array) -> Array:
    return np.pad(by_month[:, 1:], ((0, 0), (0, 1)))


def secured_share(index: Array, spread: Array | float) -> tuple[Array, Array, Array]:
    """E[min(1, h)] where log h is normal around `index`, and its slopes in the index and the log spread."""
    index = np.clip(index, -_MAX_LOG_COVER, _MAX_LOG_COVER)
    z = index / spread
    below = np.exp(index + np.square(spread) / 2 + special.log_ndtr(-z - spread))
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(z) + below, below, spread * (spread * below - density)


def secured_rate(accounts: int) -> Likelihood:
    """The Bernoulli quasi-likelihood of a lost account with collateral, by Fisher scoring.

    The indices are log(proceeds / value), the log of their spread, and the logit of the unsecured part's
    rate. y has the rate and the log of the cover.
    """
    # The spread shows only near full cover, and the unsecured rate at thin cover. Priors keep both finite.
    per_account = _PRIOR_PRECISION / accounts
    priors = {1: (PRIOR_LOG_SPREAD, per_account), 2: (_PRIOR_UNSECURED_LOGIT, per_account / 10)}

    def derivatives(indices: Sequence[Array], y: Array) -> Derivatives:
        rate, cover = y.T
        spread = np.exp(np.clip(indices[1], *_LOG_SPREAD_LIMITS))
        share, by_index, by_spread = secured_share(indices[0] + cover, spread)
        unsecured = special.expit(indices[2])
        mean = np.clip(share + (1 - share) * unsecured, _MIN_MEAN, 1 - _MIN_MEAN)
        lost = 1 - unsecured
        slopes = [by_index * lost, by_spread * lost, (1 - share) * unsecured * lost]
        variance = mean * (1 - mean)
        score = [(rate - mean) / variance * slope for slope in slopes]
        information = [[slopes[j] * slopes[k] / variance for k in range(j + 1)] for j in range(3)]
        value = rate * np.log(mean) + (1 - rate) * np.log1p(-mean)
        for at, (prior_mean, prior_precision) in priors.items():
            score[at] -= prior_precision * (indices[at] - prior_mean)
            information[at][at] += prior_precision
            value -= prior_precision * (indices[at] - prior_mean) ** 2 / 2
        return Derivatives(value, score, information)

    return derivatives
