"""The one solver: Newton's method with step halving, for coefficients of standardised covariates."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from survlgd.errors import FitError
from survlgd.numerics.blocks import Array

# Value, score and information, each per unit of weight, so that no tolerance depends on the currency.
Evaluation = tuple[float, Array, Array]

# All of these are judgements. Steps are on the standard scale, and a step's gain is score · step.
STEP_TOLERANCE = 1e-8
ROUGH_GAIN = 1e-5  # a gain small enough for a fit that only ranks settings, or starts another fit
CLOSE_GAIN = 1e-9  # and for one that decides between the best of those settings
_MAX_STEPS = 80
_MAX_HALVINGS = 30
_VALUE_TOLERANCE = 1e-13  # a relative fall in the value that is only rounding
_FLAT_GAIN = 1e-10  # the likelihood has converged after `_FLAT_STEPS` gains below this in a row
_FLAT_STEPS = 3
_DIVERGING_STEP = 1e-4  # a coefficient that then still moves by more is separated
_TRUST_RADIUS = 10.0  # the longest step of any coefficient, until longer ones have held
_RADIUS_GROWTH = 4
_MAX_WARM_START = 5.0  # a coefficient beyond this is a poor start for another fit
_SAMPLE_PRIOR_PRECISION = 3e-3  # as a share of the sample's information
_EIGENVALUE_FLOOR = 1e-15  # as a share of the largest: the limit of a float's digits
_MIN_INFORMATION = 1e-3  # stands in for the largest eigenvalue where all are near 0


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
    min_gain: float = -np.inf,
    tolerance: float = STEP_TOLERANCE,
) -> Solution:
    """It takes a last step once that is shorter than `tolerance`, or would gain less than `min_gain`.

    With `min_gain`, it does not look for separation. The information is that from before the last step.
    """
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then halved
        theta = start.astype(float)
        current = evaluate(start)
        flat_steps = 0
        radius = _TRUST_RADIUS
        if not _finite(current):
            raise FitError("The likelihood cannot be computed. Look for extreme values among the covariates.")
        for count in range(1, _MAX_STEPS + 1):
            value, score, information = current
            step = invert(information) @ score
            longest = np.abs(step).max(initial=0)
            if longest < tolerance or score @ step < min_gain:
                last = theta + step if longest < 1 else theta  # a long step needs a trial first
                return Solution(last, value, information, np.zeros_like(step), True, count)
            flat_steps = flat_steps + 1 if score @ step < _FLAT_GAIN else 0
            better = None if flat_steps == _FLAT_STEPS else _halve_step(evaluate, theta, step, value, radius)
            if better is None:
                break
            # A long flat ridge, as separation makes, would take hundreds of short steps.
            radius = max(_TRUST_RADIUS, _RADIUS_GROWTH * np.abs(better[0] - theta).max())
            theta, current = better
    drift = np.where(np.abs(step) > _DIVERGING_STEP, step, 0.0)
    return Solution(theta, current[0], current[2], drift, flat_steps > 0, count)


def warm_start(solution: Solution) -> Array | None:
    """For the fit of a similar problem. None where the coefficients have run too far to come back from."""
    usable = solution.converged and np.abs(solution.theta).max(initial=0) < _MAX_WARM_START
    return solution.theta if usable else None


def penalised(evaluation: Evaluation, theta: Array, ridge: Array) -> Evaluation:
    """Less the ridge penalty, the sum of ridge · theta² / 2."""
    value, score, information = evaluation
    return value - ridge @ theta**2 / 2, score - ridge * theta, information + np.diag(ridge)


def maximise_from_sample(
    evaluate: Callable[[Array], Evaluation],
    on_sample: Callable[[Array], Evaluation],
    start: Array,
    tolerance: float = STEP_TOLERANCE,
) -> Solution:
    """The same maximum in fewer passes over all the accounts, by starting at that of a sample of them."""
    with suppress(FitError), np.errstate(all="ignore"):
        # A weak prior holds the coefficient of a level that the sample lacks, or seems to separate.
        curvature = np.abs(np.diag(on_sample(start)[2])).mean() if len(start) else 0.0
        precision = np.full(len(start), _SAMPLE_PRIOR_PRECISION * curvature)

        def with_prior(theta: Array) -> Evaluation:
            return penalised(on_sample(theta), theta - start, precision)

        warm_start = maximise(with_prior, start, min_gain=ROUGH_GAIN).theta
        solution = maximise(evaluate, warm_start, tolerance=tolerance)
        if solution.converged:
            return solution
    return maximise(evaluate, start)


def _halve_step(
    evaluate: Callable[[Array], Evaluation], theta: Array, step: Array, value: float, radius: float
) -> tuple[Array, Evaluation] | None:
    length = min(1.0, radius / np.abs(step).max())
    for _ in range(_MAX_HALVINGS):
        trial = evaluate(theta + length * step)
        if _finite(trial) and trial[0] >= value - _VALUE_TOLERANCE * (1 + abs(value)):
            return theta + length * step, trial
        length /= 2
    return None


def _finite(evaluation: Evaluation) -> bool:
    return all(np.isfinite(part).all() for part in evaluation)


def invert(information: Array) -> Array:
    """The inverse. Where the curvature is negative or nil, its size is used, so that a step still climbs."""
    values, vectors = np.linalg.eigh(information)
    size = np.abs(values)
    floor = _EIGENVALUE_FLOOR * size.max(initial=_MIN_INFORMATION)
    return np.asarray((vectors / np.maximum(size, floor)) @ vectors.T)
