"""Fits any likelihood that depends on the covariates through linear indices, and selects their terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Literal, get_args

import numpy as np
from scipy.linalg import block_diag

from survlgd.errors import FitError
from survlgd.numerics.blocks import Array, Blocks, LocalBlocks, Sums, slices, weighted_product
from survlgd.numerics.estimates import INTERCEPT, Estimates, Scaling, clustered_meat, clustered_rows
from survlgd.numerics.likelihoods import Derivatives, Likelihood, Link, bernoulli
from survlgd.numerics.measures import best_of
from survlgd.numerics.newton import Evaluation, Solution, maximise, maximise_from_sample, penalised

Criterion = Literal["bic", "aic"]
CRITERIA = get_args(Criterion)

_STEP_TOLERANCE = 1e-6  # after so short a step, Newton's error is about its square
_MAX_MEAN = 1 - 1e-14  # above this, a weighted mean of rates is 1 but for rounding
_MIN_UNEXPLAINED = 1e-12  # of the variance: below it a fit is perfect but for rounding


@dataclass(frozen=True)
class Rows:
    X: Array
    y: Array
    weights: Array
    cluster: Array | None = None

    def where(self, chosen: Array | slice) -> "Rows":
        cluster = None if self.cluster is None else self.cluster[chosen]
        return Rows(self.X[chosen], self.y[chosen], self.weights[chosen], cluster)

    def blocks(self) -> LocalBlocks["Rows"]:
        return LocalBlocks([self.where(rows) for rows in slices(*self.X.shape)])

    def mean(self, values: Array) -> float:
        return float(self.weights @ values / self.weights.sum())


@dataclass(frozen=True)
class _Block:
    matrices: Sequence[Array]  # standardised, one for each index
    places: Sequence[slice]  # of each index's coefficients in theta
    y: Array
    weights: Array
    cluster: Array | None

    def sums(self, likelihood: Likelihood, theta: Array) -> Sums:
        """The value, the score and the information."""
        rows = self._derivatives(likelihood, theta)
        score = np.zeros(len(theta))
        for Z, place, slope in zip(self.matrices, self.places, rows.score, strict=True):
            score[place] += np.dot(self.weights * slope, Z)
        return self.weights @ rows.value, score, self._products(rows.information)

    def sandwich(self, likelihood: Likelihood, theta: Array) -> Sums:
        """The bread, the meat by account, and the scores of the accounts in clusters."""
        rows = self._derivatives(likelihood, theta)
        bread = self._products(rows.expected or rows.information)
        weighted = [self.weights * slope for slope in rows.score]
        meat = self._products(
            [[one * other for other in rows.score[: j + 1]] for j, one in enumerate(weighted)]
        )
        if self.cluster is None:
            return bread, meat, []
        chosen = clustered_rows(self.cluster)
        scores = np.zeros((len(chosen), len(theta)))
        for Z, place, slope in zip(self.matrices, self.places, weighted, strict=True):
            scores[:, place] += Z[chosen] * slope[chosen, None]
        return bread, meat, [(self.cluster[chosen], scores)]

    def _derivatives(self, likelihood: Likelihood, theta: Array) -> Derivatives:
        indices = [Z @ theta[place] for Z, place in zip(self.matrices, self.places, strict=True)]
        return likelihood(indices, self.y)

    def _products(self, curvature: Sequence[Sequence[Array]]) -> Array:
        """The sum over accounts of Z_j' curvature_jk Z_k, for every pair of indices."""
        places = self.places
        total = np.zeros((places[-1].stop, places[-1].stop))
        for j, row in enumerate(curvature):
            for k, cells in enumerate(row):
                piece = weighted_product(self.matrices[j], self.weights * cells, self.matrices[k])
                total[places[j], places[k]] += piece
                if j != k:
                    total[places[k], places[j]] += piece.T
        return total


class IndexProblem:
    """Standardised covariates, ready for any number of fits. `parts` gives each index its columns of X."""

    def __init__(self, blocks: Blocks[Rows], parts: Mapping[str, Array]) -> None:
        self.scaling = Scaling.learn(blocks)
        self.offered = parts
        self.kept = {part: self.scaling.independent(columns) for part, columns in parts.items()}
        self.labels = [(part, int(at)) for part, kept in self.kept.items() for at in (INTERCEPT, *kept)]
        self.back = block_diag(*(self.scaling.back(kept) for kept in self.kept.values()))
        self.blocks = blocks.map(partial(_standardise, self.scaling, list(self.kept.values())))

    def start(self, *intercepts: float) -> Array:
        theta = np.zeros(len(self.labels))
        theta[[at for at, (_, column) in enumerate(self.labels) if column == INTERCEPT]] = intercepts
        return theta

    def evaluate(self, likelihood: Likelihood, theta: Array, ridge: float = 0.0) -> Evaluation:
        evaluation = _evaluate(self.blocks, likelihood, theta)
        if not ridge:
            return evaluation
        is_slope = np.array([column != INTERCEPT for _, column in self.labels])
        return penalised(evaluation, theta, ridge * is_slope)

    def _check_enough_rows(self) -> None:
        if len(self.labels) > 1:
            self.scaling.check_enough_rows(len(self.labels), sum(map(len, self.offered.values())))

    def solve(
        self, likelihood: Likelihood, start: Array, ridge: float = 0.0, min_gain: float = -np.inf
    ) -> Solution:
        if not ridge:
            self._check_enough_rows()
        return maximise(partial(self.evaluate, likelihood, ridge=ridge), start, min_gain)

    def sandwich(self, likelihood: Likelihood, theta: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            bread, meat, clustered = self.blocks.sum(lambda block: block.sandwich(likelihood, theta))
        return bread, clustered_meat(meat, clustered)

    def estimates(self, likelihood: Likelihood, solution: Solution) -> Estimates:
        estimates = Estimates.of(solution, *self.sandwich(likelihood, solution.theta), self.back, self.labels)
        return estimates.with_dropped(self.scaling, self.offered)

    def coefficients(self, solution: Solution) -> Array:
        """For one index: the intercept, then a slope for every column of X."""
        coefficients = np.zeros(len(self.scaling.mean) + 1)
        coefficients[[column + 1 for _, column in self.labels]] = self.back @ solution.theta
        return coefficients

    def fit(self, likelihood: Likelihood, *intercepts: float) -> Estimates:
        start = self.start(*intercepts)
        sample = self.blocks.sample()
        if sample is None:
            return self.estimates(likelihood, self.solve(likelihood, start))
        self._check_enough_rows()
        on_sample = partial(_evaluate, sample, likelihood)
        solution = maximise_from_sample(partial(self.evaluate, likelihood), on_sample, start, _STEP_TOLERANCE)
        return self.estimates(likelihood, solution)


class OrdinalProblem(IndexProblem):
    """y is the grade, from 0. Its two indices share the slopes, and each picks its own cut."""

    def __init__(self, blocks: Blocks[Rows], columns: Array, grades: int) -> None:
        super().__init__(blocks, {"main": columns})
        self.labels = [("cuts", INTERCEPT)] * (grades - 1) + self.labels[1:]
        self.back = self.scaling.back(self.kept["main"], grades - 1)
        self.blocks = self.blocks.map(partial(_with_cuts, grades))


def _standardise(scaling: Scaling, parts: Sequence[Array], rows: Rows) -> _Block:
    distinct = {columns.tobytes(): columns for columns in parts}  # indices with the same columns share one
    scaled = {key: scaling.standardise(rows.X, columns) for key, columns in distinct.items()}
    matrices = [scaled[columns.tobytes()] for columns in parts]
    ends = accumulate((Z.shape[1] for Z in matrices), initial=0)
    places = [slice(start, stop) for start, stop in pairwise(ends)]
    return _Block(matrices, places, rows.y, rows.weights / scaling.weight, rows.cluster)


def _with_cuts(grades: int, block: _Block) -> _Block:
    cuts = np.arange(grades - 1)
    slopes = block.matrices[0][:, 1:]
    upper = np.asfortranarray(np.hstack([block.y[:, None] == cuts, slopes]))
    lower = np.asfortranarray(np.hstack([block.y[:, None] - 1 == cuts, slopes]))
    return replace(block, matrices=[upper, lower], places=[slice(0, upper.shape[1])] * 2)


def _evaluate(blocks: Blocks[_Block], likelihood: Likelihood, theta: Array) -> Evaluation:
    value, score, information = blocks.sum(lambda block: block.sums(likelihood, theta))
    return value, score, information


def fit_fractional(blocks: Blocks[Rows], columns: Array, link: Link, part: str = "main") -> Estimates:
    problem = IndexProblem(blocks, {part: columns})
    return problem.fit(bernoulli(link), float(link.index(np.array(mean_rate(blocks)))))


def mean_rate(blocks: Blocks[Rows]) -> float:
    """Where a fractional model starts."""
    recovered, weight = blocks.sum(lambda rows: (rows.weights @ rows.y, rows.weights.sum()))
    mean = float(recovered / weight)
    if not 0 < mean < _MAX_MEAN:
        raise FitError(
            f"Every recovery rate is {mean:.0f}, so there is nothing to model. Use the mean model."
        )
    return mean


def penalty(criterion: str, effective_rows: float) -> float:
    """What each coefficient adds to the criterion."""
    return float(np.log(effective_rows)) if criterion == "bic" else 2.0


def select_terms(rows: Rows, terms: Sequence[Sequence[int]], criterion: str) -> Array:
    """The columns that stepwise least squares keeps, by n·log(1 - R²) plus the penalty for each.

    From the constant alone, it adds or drops the term that helps most, until none does.
    """
    scaling = Scaling.learn(Rows(np.column_stack([rows.X, rows.y]), rows.y, rows.weights).blocks())
    size = scaling.effective_rows

    def columns_of(chosen: frozenset[int]) -> Array:
        return np.array(sorted({column for term in chosen for column in terms[term]}), np.intp)

    def merit(chosen: frozenset[int]) -> float:
        kept = scaling.independent(columns_of(chosen))
        if len(kept) > size / 2:  # near a perfect fit the criterion falls without limit
            return -np.inf
        with_y = scaling.correlation[kept, -1]
        unexplained = 1 - with_y @ np.linalg.solve(scaling.correlation[np.ix_(kept, kept)], with_y)
        return float(
            -size * np.log(max(unexplained, _MIN_UNEXPLAINED)) - penalty(criterion, size) * len(kept)
        )

    chosen: frozenset[int] = frozenset()
    while True:
        moves = [chosen, *(chosen ^ {term} for term in range(len(terms)))]
        best = best_of(np.array([merit(move) for move in moves]))
        if best == 0:
            return columns_of(chosen)
        chosen = moves[best]
