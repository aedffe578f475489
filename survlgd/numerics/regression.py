"""Fits any likelihood that depends on the covariates through linear indices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
from scipy.linalg import block_diag

from survlgd.errors import FitError
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import (
    Array,
    Blocks,
    LocalBlocks,
    Shared,
    Sums,
    shared_rows,
    slices,
    weighted_product,
    with_cross_products,
)
from survlgd.numerics.estimates import INTERCEPT, Estimates, Scaling
from survlgd.numerics.likelihoods import Derivatives, Likelihood, Link
from survlgd.numerics.measures import best_of
from survlgd.numerics.newton import Evaluation, Solution, maximise, maximise_from_sample

_SETTLED = 1e-6  # after so short a step, Newton's error is about its square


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
class _Scaled:
    matrices: Sequence[Array]  # one per index
    y: Array
    weights: Array
    cluster: Array | None


class IndexProblem:
    """Standardised covariates, ready for any number of fits. `parts` gives each index its columns of X."""

    def __init__(
        self, blocks: Blocks[Rows], parts: Mapping[str, Array], scaling: Scaling | None = None
    ) -> None:
        self.scaling = scaling or Scaling.learn(blocks)
        self.offered = parts
        self.kept = {part: self.scaling.independent(columns) for part, columns in parts.items()}
        self.labels = [(part, int(at)) for part, kept in self.kept.items() for at in (INTERCEPT, *kept)]
        self.back = block_diag(*(self.scaling.back(kept) for kept in self.kept.values()))
        ends = np.cumsum([len(kept) + 1 for kept in self.kept.values()])
        self.places = [
            slice(end - len(kept) - 1, end) for end, kept in zip(ends, self.kept.values(), strict=True)
        ]
        self.blocks = blocks.map(
            partial(_standardise, self.scaling, list(self.kept.values()), self.scaling.weight)
        )

    def start(self, *intercepts: float) -> Array:
        theta = np.zeros(len(self.labels))
        theta[[at for at, (_, column) in enumerate(self.labels) if column == INTERCEPT]] = intercepts
        return theta

    def evaluate(self, likelihood: Likelihood, theta: Array, ridge: float = 0.0) -> Evaluation:
        value, score, information = _evaluate(self.blocks, likelihood, self.places, theta)
        if ridge:
            shrink = ridge * np.array([column != INTERCEPT for _, column in self.labels])
            return value - shrink @ theta**2 / 2, score - shrink * theta, information + np.diag(shrink)
        return value, score, information

    def _check_enough_rows(self) -> None:
        if len(self.labels) > 1:
            self.scaling.check_enough_rows(len(self.labels), sum(map(len, self.offered.values())))

    def solve(
        self, likelihood: Likelihood, start: Array, ridge: float = 0.0, enough: float = -np.inf
    ) -> Solution:
        if not ridge:
            self._check_enough_rows()
        return maximise(partial(self.evaluate, likelihood, ridge=ridge), start, enough)

    def estimates(self, likelihood: Likelihood, solution: Solution) -> Estimates:
        with np.errstate(all="ignore"):
            meat, bread, shared = self.blocks.sum(partial(_sandwich, likelihood, self.places, solution.theta))
        meat = with_cross_products(meat, shared)
        return Estimates.of(solution, bread, meat, self.back, self.labels).noting_dropped(
            self.scaling, self.offered
        )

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
        on_sample = partial(_evaluate, sample, likelihood, self.places)
        solution = maximise_from_sample(partial(self.evaluate, likelihood), on_sample, start, _SETTLED)
        return self.estimates(likelihood, solution)


def fit_fractional(blocks: Blocks[Rows], columns: Array, link: Link, part: str = "main") -> Estimates:
    problem = IndexProblem(blocks, {part: columns})
    mean = blocks.sum(lambda rows: (rows.weights @ rows.y,))[0] / problem.scaling.weight
    if not 0 < mean < 1 - 1e-14:
        raise FitError(
            f"Every recovery rate is {mean:.0f}, so there is nothing to model. Use the mean model."
        )
    return problem.fit(likelihoods.bernoulli(link), float(link.index(mean)))


class OrdinalProblem(IndexProblem):
    """y is the grade, from 0. Its two indices share the slopes, and each picks its own cut."""

    def __init__(self, blocks: Blocks[Rows], columns: Array, grades: int) -> None:
        super().__init__(blocks, {"main": columns})
        self.labels = [("cuts", INTERCEPT)] * (grades - 1) + self.labels[1:]
        self.back = self.scaling.back(self.kept["main"], grades - 1)
        self.places = [slice(0, len(self.labels))] * 2
        self.blocks = self.blocks.map(partial(_with_cuts, grades))


def _standardise(scaling: Scaling, parts: Sequence[Array], total: float, rows: Rows) -> _Scaled:
    matrices: dict[bytes, Array] = {}
    for columns in parts:
        if columns.tobytes() not in matrices:
            matrices[columns.tobytes()] = scaling.standardise(rows.X, columns)
    return _Scaled(
        [matrices[columns.tobytes()] for columns in parts], rows.y, rows.weights / total, rows.cluster
    )


def _with_cuts(grades: int, block: _Scaled) -> _Scaled:
    cuts = np.arange(grades - 1)
    slopes = block.matrices[0][:, 1:]
    matrices = [
        np.asfortranarray(np.hstack([grade[:, None] == cuts, slopes])) for grade in (block.y, block.y - 1)
    ]
    return replace(block, matrices=matrices)


def _derivatives(
    likelihood: Likelihood, places: Sequence[slice], theta: Array, block: _Scaled
) -> Derivatives:
    return likelihood([Z @ theta[place] for Z, place in zip(block.matrices, places, strict=True)], block.y)


def _products(block: _Scaled, places: Sequence[slice], curvature: Sequence[Sequence[Array]]) -> Array:
    """The sum over accounts of Z_j' curvature_jk Z_k, for every pair of indices."""
    total = np.zeros((places[-1].stop, places[-1].stop))
    for j, row in enumerate(curvature):
        for k, cells in enumerate(row):
            piece = weighted_product(block.matrices[j], block.weights * cells, block.matrices[k])
            total[places[j], places[k]] += piece
            if j != k:
                total[places[k], places[j]] += piece.T
    return total


def _sums(likelihood: Likelihood, places: Sequence[slice], theta: Array, block: _Scaled) -> Sums:
    rows = _derivatives(likelihood, places, theta, block)
    score = np.zeros(len(theta))
    for Z, place, slope in zip(block.matrices, places, rows.score, strict=True):
        score[place] += np.dot(block.weights * slope, Z)
    return block.weights @ rows.value, score, _products(block, places, rows.information)


def _evaluate(
    blocks: Blocks[_Scaled], likelihood: Likelihood, places: Sequence[slice], theta: Array
) -> Evaluation:
    value, score, information = blocks.sum(partial(_sums, likelihood, places, theta))
    return value, score, information


def _sandwich(likelihood: Likelihood, places: Sequence[slice], theta: Array, block: _Scaled) -> Sums:
    rows = _derivatives(likelihood, places, theta, block)
    squares = [
        [block.weights * one * other for other in rows.score[: j + 1]] for j, one in enumerate(rows.score)
    ]
    shared: Shared = []
    if block.cluster is not None:
        chosen = shared_rows(block.cluster)
        scores = np.zeros((len(chosen), len(theta)))
        for Z, place, slope in zip(block.matrices, places, rows.score, strict=True):
            scores[:, place] += Z[chosen] * (block.weights * slope)[chosen, None]
        shared = [(block.cluster[chosen], scores)]
    return (
        _products(block, places, squares),
        _products(block, places, rows.expected or rows.information),
        shared,
    )


# Stepwise least squares on whole terms, from one matrix of correlations.

Criterion = Literal["bic", "aic"]
CRITERIA = get_args(Criterion)


def penalty(criterion: str, effective_rows: float) -> float:
    """What each coefficient adds to the criterion."""
    return float(np.log(effective_rows)) if criterion == "bic" else 2.0


def select_terms(rows: Rows, terms: Sequence[Sequence[int]], criterion: str) -> Array:
    """From the constant alone, add or drop the term that helps most, until none does. Returns the columns."""
    scaling = Scaling.learn(Rows(np.column_stack([rows.X, rows.y]), rows.y, rows.weights).blocks())
    size = scaling.effective_rows

    def columns_of(chosen: frozenset[int]) -> Array:
        return np.array(sorted({column for term in chosen for column in terms[term]}), np.intp)

    def merit(chosen: frozenset[int]) -> float:
        kept = scaling.independent(columns_of(chosen))
        if len(kept) > size / 2:  # near a perfect fit the criterion falls without limit
            return -np.inf
        with_y = scaling.correlation[kept, -1]
        left = 1 - with_y @ np.linalg.solve(scaling.correlation[np.ix_(kept, kept)], with_y)
        return float(-size * np.log(max(left, 1e-12)) - penalty(criterion, size) * len(kept))

    chosen: frozenset[int] = frozenset()
    while True:
        moves = [chosen, *(chosen ^ {term} for term in range(len(terms)))]
        best = best_of(np.array([merit(move) for move in moves]))
        if best == 0:
            return columns_of(chosen)
        chosen = moves[best]
