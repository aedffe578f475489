"""Inverse links G, in the forms that stay accurate far out in both tails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from survlgd.numerics.blocks import Array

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
