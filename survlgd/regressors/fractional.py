"""Bernoulli likelihoods: on the rate itself, and on whether it reaches a threshold."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import special

from survlgd.errors import FitError, check_choice
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array, Blocks
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.links import LINKS, LinkName
from survlgd.numerics.newton import CLOSE, ROUGH, as_start
from survlgd.numerics.regression import IndexProblem, Rows, fit_fractional
from survlgd.numerics.scaling import MAX_TERMS
from survlgd.numerics.threshold import choose_threshold, reaches
from survlgd.regressors.base import SingleIndex, all_columns, check_groups


class FractionalRegressor(SingleIndex):
    """Papke and Wooldridge's fractional response: E[y] = G(a + x'b).

    Args:
        link: the G: "logit", "probit", "loglog" or "cloglog".

    Examples:
        >>> regressor = survlgd.regressors.FractionalRegressor().fit([[0], [0], [1], [1]], [0, 0.4, 0.6, 1])
        >>> regressor.predict([[0], [1]]).round(6).tolist()
        [0.2, 0.8]
    """

    def __init__(self, link: LinkName = "logit") -> None:
        self.link = link

    def _fit(self, rows: Rows) -> Estimates:
        return self._fit_blocks(rows.blocks())

    def _fit_blocks(self, blocks: Blocks[Rows]) -> Estimates:
        check_choice("link", self.link, LINKS)
        return fit_fractional(blocks, np.arange(self.n_features_in_), LINKS[self.link])

    def _predict(self, X: Array) -> Array:
        return LINKS[self.link].mean(self.estimates_.index("main", X))


class LogitRegressor(SingleIndex):
    """A logit on rate >= threshold, turned back into a rate by the means of the two sides.

    Args:
        threshold: by default the best by R² among 0.05, 0.10, ... 1.
        products: add the product of each pair of columns.
        terms: lists of column positions; two columns of one term are not multiplied.
    """

    _has_likelihood = True

    def __init__(
        self,
        threshold: float | None = None,
        products: bool = False,
        terms: Sequence[Sequence[int]] | None = None,
    ) -> None:
        self.threshold = threshold
        self.products = products
        self.terms = terms

    @property
    def threshold_(self) -> float:
        """The threshold that was given or chosen."""
        return self.split_.threshold

    @property
    def coef_(self) -> Array:
        """The slopes, one for each column of X and then one for each product."""
        return self.estimates_.slopes("main", len(self.names_))

    def _fit(self, rows: Rows) -> Estimates:
        self.pairs_ = self._pairs(rows)
        self.names_ += [f"{self.names_[one]}:{self.names_[other]}" for one, other in self.pairs_]
        rows = Rows(self._expanded(rows.X), rows.y, rows.weights, rows.cluster)
        problem = IndexProblem(rows.blocks(), {"main": all_columns(rows)})
        bernoulli = likelihoods.bernoulli(LINKS["logit"])
        last = None

        def likelihood_at(threshold: float) -> likelihoods.Likelihood:
            return lambda indices, y: bernoulli(indices, reaches(y, threshold).astype(float))

        def log_odds(threshold: float) -> float:
            return float(special.logit(rows.mean(reaches(rows.y, threshold))))

        def chance_of_high(threshold: float, rough: bool) -> Array:
            nonlocal last
            start = problem.start(log_odds(threshold)) if last is None else last
            solution = problem.solve(likelihood_at(threshold), start, enough=ROUGH if rough else CLOSE)
            last = as_start(solution)
            coefficients = problem.coefficients(solution)
            return np.asarray(special.expit(coefficients[0] + rows.X @ coefficients[1:]))

        self.split_, self.search_ = choose_threshold(self.threshold, rows.y, rows.weights, chance_of_high)
        return problem.fit(likelihood_at(self.threshold_), log_odds(self.threshold_))

    def _pairs(self, rows: Rows) -> Array:
        width = rows.X.shape[1]
        if not self.products:
            return np.zeros((0, 2), np.int64)
        terms = check_groups("terms", self.terms, width)
        within = {pair for term in terms for pair in combinations(sorted(term), 2)}
        total = width * (width + 1) // 2 - len(within)
        if total > min(MAX_TERMS, len(rows.y) - 2):
            raise FitError(
                f"With products there are {total:,} terms: too many for {len(rows.y):,} accounts or the "
                f"limit of {MAX_TERMS:,}. Give a shorter formula."
            )
        return np.array(
            [pair for pair in combinations(range(width), 2) if pair not in within], np.int64
        ).reshape(-1, 2)

    def _expanded(self, X: Array) -> Array:
        return np.hstack([X, X[:, self.pairs_[:, 0]] * X[:, self.pairs_[:, 1]]]) if len(self.pairs_) else X

    def _chance(self, X: Array) -> Array:
        return np.asarray(special.expit(self.estimates_.index("main", self._expanded(X))))

    def _predict(self, X: Array) -> Array:
        return self.split_.rate(self._chance(X))

    def _probability_interval(self, X: Array, y: Array) -> tuple[Array, Array]:
        low = 1 - self._chance(X)
        high = reaches(y, self.threshold_)
        return np.where(high, low, 0.0), np.where(high, 1.0, low)
