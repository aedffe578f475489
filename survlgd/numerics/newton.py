"""The one solver: Newton's method with step halving, for coefficients of standardised covariates."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from survlgd.errors import FitError
from survlgd.numerics.blocks import Array

# Value, score and information, each per unit of weight, so that no tolerance depends on the currency.
Evaluation = tuple[float, Array, Array]
MAX_STEPS = 80
SETTLED_STEP = 1e-8
_FLAT_GAIN = 1e-10
_FLAT_STEPS = 3
_MOVING_STEP = 1e-4
_FIRST_REACH = 10.0  # the longest step of any coefficient, until longer ones have held
_FAR = 5.0  # a coefficient beyond this is a poor start for another fit
_SAMPLE_PRIOR = 3e-3  # as a share of the sample's information
# Gains that are small enough for a fit that only ranks settings, or starts another fit.
ROUGH = 1e-5
CLOSE = 1e-9


@dataclass(frozen=True)
class Solution:
    theta: Array
    value: float
    information: Array
    drift: Array  # the last step of each coefficient that was still moving, else 0
    converged: bool  # whether the likelihood settled; a coefficient that drifts even so is separated
    steps: int


def maximise(
    evaluate: Callable[[Array], Evaluation],
    start: Array,
    enough: float = -np.inf,
    settled: float = SETTLED_STEP,
) -> Solution:
    """It takes a last step once that is shorter than `settled`, or would gain less than `enough`.

    With `enough`, it does not look for separation. The information is that from before the last step.
    """
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then halved
        theta = start.astype(float)
        now = evaluate(start)
        flat = 0
        reach = _FIRST_REACH
        if not _finite(now):
            raise FitError("The likelihood cannot be computed. Look for extreme values among the covariates.")
        for count in range(1, MAX_STEPS + 1):
            value, score, information = now
            step = invert(information) @ score
            longest = np.abs(step).max(initial=0)
            if longest < settled or score @ step < enough:
                last = theta + step if longest < 1 else theta  # a long step needs a trial first
                return Solution(last, value, information, np.zeros_like(step), True, count)
            flat = flat + 1 if score @ step < _FLAT_GAIN else 0
            better = None if flat == _FLAT_STEPS else _search(evaluate, theta, step, value, reach)
            if better is None:
                break
            # A long flat ridge, as separation makes, would take hundreds of short steps.
            reach = max(_FIRST_REACH, 4 * np.abs(better[0] - theta).max())
            theta, now = better
    drift = np.where(np.abs(step) > _MOVING_STEP, step, 0.0)
    return Solution(theta, now[0], now[2], drift, flat > 0, count)


def as_start(solution: Solution) -> Array | None:
    """For the fit of a similar problem. None where the coefficients have run too far to come back from."""
    return solution.theta if solution.converged and np.abs(solution.theta).max(initial=0) < _FAR else None


def maximise_from_sample(
    evaluate: Callable[[Array], Evaluation],
    on_sample: Callable[[Array], Evaluation],
    start: Array,
    settled: float = SETTLED_STEP,
) -> Solution:
    """The same maximum in fewer passes over all the accounts, by starting at that of a sample of them."""
    with suppress(FitError), np.errstate(all="ignore"):
        # A weak prior holds the coefficient of a level that the sample lacks, or seems to separate.
        prior = _SAMPLE_PRIOR * np.abs(np.diag(on_sample(start)[2])).mean() if len(start) else 0.0

        def with_prior(theta: Array) -> Evaluation:
            value, score, information = on_sample(theta)
            pull = prior * (theta - start)
            return value - pull @ (theta - start) / 2, score - pull, information + prior * np.eye(len(theta))

        solution = maximise(evaluate, maximise(with_prior, start, enough=ROUGH).theta, settled=settled)
        if solution.converged:
            return solution
    return maximise(evaluate, start)


def _search(
    evaluate: Callable[[Array], Evaluation], theta: Array, step: Array, value: float, reach: float
) -> tuple[Array, Evaluation] | None:
    length = min(1.0, reach / np.abs(step).max())
    for _ in range(30):
        trial = evaluate(theta + length * step)
        if _finite(trial) and trial[0] >= value - 1e-13 * (1 + abs(value)):
            return theta + length * step, trial
        length /= 2
    return None


def _finite(evaluation: Evaluation) -> bool:
    return all(np.isfinite(part).all() for part in evaluation)


def invert(information: Array) -> Array:
    """The inverse. Where the curvature is negative or nil, its size is used, so that a step still climbs."""
    values, vectors = np.linalg.eigh(information)
    size = np.abs(values)
    return np.asarray((vectors / np.maximum(size, 1e-15 * size.max(initial=1e-3))) @ vectors.T)
