"""Ridge penalties that choose their own strength, and the Cox model with slopes by span of months."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from survlgd.numerics.blocks import Array, ratio, squares
from survlgd.numerics.estimates import Estimates, Scaling, clustered_meat, meat_sums
from survlgd.numerics.newton import ROUGH_GAIN, Evaluation, Solution, maximise
from survlgd.numerics.partial_likelihood import CoxProblem
from survlgd.numerics.regression import Rows
from survlgd.numerics.risk_sets import Calendar, CoxRows, Records

# Strengths are against a likelihood in which the average account weighs 1.
_STRENGTHS = 2.0 ** np.arange(13)  # from one that only prevents separation, to one that leaves no slope
_PILOT_STRENGTH = 8.0  # of the first fit, around which the likelihood is taken to be quadratic
_FLAG_DEVIATION = 0.5  # so that a rare level is shrunk as a common one is (Gelman and others, 2008)
_COLLINEAR = 1e-10  # an eigenvalue below this share of the largest is rounding


def unit_penalty(X: Array, Z: Array, weights: Array) -> Array:
    """The matrix S for which theta'S theta is |b|², where b gives X the index that theta gives Z.

    Z is centred. b is on X's standardised columns, and is the shortest such vector where they are collinear.
    """
    scaling = Scaling.learn(Rows(X, weights, weights).blocks())
    is_flag = ((X == 0) | (X == 1)).all(axis=0)
    deviation = np.where(is_flag & (scaling.spread > 0), _FLAG_DEVIATION, scaling.spread)
    scaled = (X - scaling.mean) * ratio(1.0, deviation)
    weighted = scaled.T * weights
    return squares(np.linalg.pinv(weighted @ scaled, _COLLINEAR, hermitian=True) @ (weighted @ Z))


def maximise_penalised(
    evaluate: Callable[[Array], Evaluation],
    sandwich: Callable[[Array], tuple[Array, Array]],
    start: Array,
    penalties: Array,
    strengths: Array | None,
) -> tuple[Solution, Array, Array, Array]:
    """Maximises the likelihood less theta'P theta / 2, where P is the sum of strengths x penalties.

    `sandwich` gives the exact information and the sum of the accounts' squared scores. Without `strengths`,
    they are chosen. Returns the solution, the sandwich's bread with the penalty, its meat, and the strengths.
    """

    def solve(penalty: Array, start: Array, min_gain: float = -np.inf) -> Solution:
        def penalised(theta: Array) -> Evaluation:
            value, score, information = evaluate(theta)
            return value - theta @ penalty @ theta / 2, score - penalty @ theta, information + penalty

        return maximise(penalised, start, min_gain)

    if strengths is None:
        start = solve(_PILOT_STRENGTH * penalties.sum(axis=0), start, ROUGH_GAIN).theta
        strengths = _best_strengths(start, evaluate(start)[1], *sandwich(start), penalties)
    penalty = np.tensordot(strengths, penalties, 1)
    solution = solve(penalty, start)
    information, meat = sandwich(solution.theta)
    return solution, information + penalty, meat, strengths


def _best_strengths(theta: Array, score: Array, information: Array, meat: Array, penalties: Array) -> Array:
    """By Takeuchi's criterion, which approximates leave-one-out cross-validation without a further fit.

    It is the likelihood at the penalised maximum, less trace((information + penalty)⁻¹ meat).
    """

    def criterion(strengths: Array) -> float:
        inverse = np.linalg.inv(information + np.tensordot(strengths, penalties, 1))
        step = inverse @ (information @ theta + score) - theta
        return float(score @ step - step @ information @ step / 2 - (inverse * meat).sum())

    strengths = np.full(len(penalties), _PILOT_STRENGTH)
    for at in reversed(range(len(penalties))):
        trials = np.where(np.arange(len(penalties)) == at, _STRENGTHS[:, None], strengths)
        strengths = max(trials, key=criterion)
    return strengths


class SpanProblem:
    """One Cox kernel for each span of months, on that span's records. `ends` has each one's last month.

    The coefficients are each span's slopes in turn, and then the calendar's, which all spans share.
    """

    def __init__(self, rows: CoxRows, ends: Sequence[int], calendar: Calendar | None) -> None:
        self.rows = rows
        self.ends = ends
        self.whole = CoxProblem(rows.blocks(), "efron", calendar)
        self.spans = self._kernels(rows.records)
        width = len(self.whole.kept)
        shared = len(ends) * width + np.arange(len(self.whole.start) - width)
        self.places = [np.append(span * width + np.arange(width), shared) for span in range(len(ends))]
        self.start = np.zeros(len(ends) * width + len(shared))

    def _kernels(self, records: Records) -> list[CoxProblem]:
        kernels = []
        for after, last in pairwise([0, *self.ends]):
            kernels.append(copy.copy(self.whole))
            kernels[-1].use_records(records.within(after, last, self.ends[-1]))
        return kernels

    def penalties(self, unit: Array) -> Array:
        """For |b|² and for the sum of |d|², where a span's slopes are b + d and the d add up to 0."""
        count = len(self.spans)
        mean = np.full((count, count), 1 / count)
        free = np.zeros((len(self.start) - count * len(unit),) * 2)
        return np.array(
            [block_diag(np.kron(among, unit), free) for among in (mean / count, np.eye(count) - mean)]
        )

    def evaluate(self, theta: Array) -> Evaluation:
        value = 0.0
        score = np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        for span, place in zip(self.spans, self.places, strict=True):
            own_value, own_score, own_information = span.evaluate(theta[place])
            value += own_value
            score[place] += own_score
            information[np.ix_(place, place)] += own_information
        return value, score, information

    def sandwich(self, theta: Array) -> tuple[Array, Array]:
        total = self.whole.scaling.weight
        information = np.zeros((len(theta), len(theta)))
        scores = np.zeros((len(self.rows.X), len(theta)))
        for span, place in zip(self.spans, self.places, strict=True):
            information[np.ix_(place, place)] += span.information(theta[place])
            scores[:, place] += span.score_residuals(theta[place])
        return information / total, clustered_meat(*meat_sums(scores, self.rows.cluster)) / total**2

    def estimates(self, solution: Solution, bread: Array, meat: Array, parts: Sequence[str]) -> Estimates:
        """`parts` name the spans."""
        back, labels = self.whole.unscaling(parts)
        estimates = Estimates.of(solution, bread, meat, back, labels)
        if self.whole.calendar is not None:
            by_cell = np.zeros((*self.whole.calendar.month.shape, len(solution.theta)))
            for span, place in zip(self.spans, self.places, strict=True):
                by_cell[..., place] += span.scores_by_cell(solution.theta[place])
            by_month = self.whole.calendar.meat(by_cell) / self.whole.scaling.weight**2
            other = Estimates.of(solution, bread, by_month, back, labels)
            estimates = estimates.with_larger_errors(other, estimates.parts == "current")
        dropped = estimates.with_dropped(self.whole.scaling, {parts[0]: self.whole.offered}).dropped
        return replace(estimates, dropped=tuple(("main", column, why) for _, column, why in dropped))

    def baseline(self, theta: Array, records: Records) -> Array:
        """Each month's product-limit hazard at the mean covariates, on records that may be weighted anew."""
        steps = []
        for span, place, (after, last) in zip(
            self._kernels(records), self.places, pairwise([0, *self.ends]), strict=True
        ):
            steps.append(span.baseline_steps(theta[place])[after:last])
        return np.concatenate(steps)
