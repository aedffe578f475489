"""Masses at 0 and 1 with a beta between them, in Calabrese's form and in Chalupka's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from survlgd.errors import FitError, check_choice
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import RATE_TOLERANCE, TINY, Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.likelihoods import LINKS, Link
from survlgd.numerics.regression import IndexProblem, Rows, fit_fractional
from survlgd.options import public
from survlgd.regressors.estimator import (
    NO_COLUMNS,
    Regressor,
    all_columns,
    check_positions,
    distribution_table,
)
from survlgd.wording import of_designs

BetaLink = Literal["logit", "loglog", "cloglog"]
INFLATED_BETA_PARTS = ("boundary", "full", "mean", "dispersion")
BEINF_PARTS = ("mu", "sigma", "nu", "tau")

_MIN_ACCOUNTS_PER_PARAMETER = 2  # a judgement: the least that can inform a part
_MIN_START_PRECISION = 0.01  # the method of moments gives about 0 where the rates hug 0 and 1
_MAX_PRECISION_INDEX = 100  # keeps phi finite and above 0 in a prediction


@dataclass(frozen=True)
class InflatedBetas:
    zero: Array
    one: Array
    mu: Array
    phi: Array

    @property
    def inside(self) -> Array:
        return np.asarray(np.maximum(1 - self.zero - self.one, 0))

    @property
    def mean(self) -> Array:
        return np.asarray(np.clip(self.one + self.inside * self.mu, 0, 1))

    @property
    def variance(self) -> Array:
        square = self.one + self.inside * (self.mu**2 + self.mu * (1 - self.mu) / (self.phi + 1))
        return np.asarray(np.maximum(square - self.mean**2, 0))

    def _shape(self) -> tuple[Array, Array]:
        return np.maximum(self.mu * self.phi, TINY), np.maximum((1 - self.mu) * self.phi, TINY)

    def quantile(self, level: float) -> Array:
        within = np.clip((level - self.zero) / np.maximum(self.inside, TINY), 0, 1)
        return np.asarray(special.betaincinv(*self._shape(), within))

    def below(self, y: Array | float) -> Array:
        """P(Y <= y), without the mass at 1."""
        return np.asarray(self.zero + self.inside * special.betainc(*self._shape(), y))


class MixtureRegressor(Regressor):
    _has_likelihood = True
    _parts: tuple[str, ...]
    columns: Mapping[str, Sequence[int]] | None

    def _mixture(self, X: Array) -> InflatedBetas:
        raise NotImplementedError

    def _predict(self, X: Array) -> Array:
        return self._mixture(X).mean

    def predict_distribution(self, X: Any, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """The predicted distribution of each row's recovery rate.

        Args:
            X: rows x covariates, all numbers.
            quantiles: the levels wanted, between 0 and 1.

        Returns:
            A row for each row of X: mean, variance, p_zero, p_one, and a column such as q0.05 for each
            quantile.
        """
        return self._distribution(self._checked(X), quantiles)

    def _distribution(self, X: Array, quantiles: Sequence[float]) -> pd.DataFrame:
        mixture = self._mixture(X)
        return distribution_table(
            mixture.mean, mixture.variance, mixture.zero, mixture.one, mixture.quantile, quantiles
        )

    def _probability_interval(self, X: Array, y: Array) -> tuple[Array, Array]:
        below = self._mixture(X).below(y)
        return np.where(y == 0, 0.0, below), np.where(y == 1, 1.0, below)

    def _columns_of(self, rows: Rows, *parts: str) -> dict[str, Array]:
        """Each part's columns; none where the accounts that inform it are too few for them."""
        given = dict(self.columns or {})
        for part in given:
            check_choice("A part", part, self._parts)
        width = rows.X.shape[1]
        chosen = dict.fromkeys(parts, all_columns(rows))
        for part in given.keys() & parts:
            chosen[part] = np.unique(check_positions("columns", given[part], width)).astype(np.intp)
        for part in reversed(parts):
            parameters = sum(len(columns) + 1 for columns in chosen.values())
            if len(chosen[part]) and len(rows.y) < _MIN_ACCOUNTS_PER_PARAMETER * parameters:
                self.notes_.append(of_designs.too_few_for_part(part, len(rows.y)))
                chosen[part] = NO_COLUMNS
        return chosen

    def _fit_logit(self, rows: Rows, outcome: Array, part: str, constant: bool = False) -> Estimates:
        columns = NO_COLUMNS if constant else self._columns_of(rows, part)[part]
        return fit_fractional(replace(rows, y=outcome.astype(float)).blocks(), columns, LINKS["logit"], part)

    def _fit_beta(self, rows: Rows, link: Link, mean_part: str, precision_part: str) -> Estimates:
        if len(rows.y) < 3 or np.ptp(rows.y) < RATE_TOLERANCE:
            raise FitError(
                f"The {len(rows.y):,} recovery rates inside 0 to 1 are too few or all alike, so no beta "
                "distribution fits them. Use a fractional model."
            )
        mean = rows.mean(rows.y)
        phi = max(mean * (1 - mean) / rows.mean((rows.y - mean) ** 2) - 1, _MIN_START_PRECISION)
        start = -np.log(phi) if precision_part == "dispersion" else special.logit(1 / np.sqrt(1 + phi))
        parts = self._columns_of(rows, mean_part, precision_part)
        likelihood = likelihoods.beta(link, precision_part)
        intercepts = float(link.index(np.array(mean))), start
        estimates = IndexProblem(rows.blocks(), parts).fit(likelihood, *intercepts)
        if not len(parts[precision_part]) or (estimates.converged and not estimates.unbounded.any()):
            return estimates
        self.notes_.append(of_designs.precision_unbounded(precision_part))
        return IndexProblem(rows.blocks(), parts | {precision_part: NO_COLUMNS}).fit(likelihood, *intercepts)

    def _precision(self, part: str, X: Array) -> Array:
        index = np.clip(self.estimates_.index(part, X), -_MAX_PRECISION_INDEX, _MAX_PRECISION_INDEX)
        return likelihoods.precision(part, index)[0]

    def _masses_present(self, y: Array) -> list[bool]:
        """Whether any rate is 0, any is 1, and any lies inside. It notes those that are absent."""
        if np.ptp(y) == 0:
            raise FitError(
                "Every recovery rate is the same, so there is nothing to model. Use the mean model."
            )
        present = {"zero": (y == 0).any(), "one": (y == 1).any(), "inside": ((y > 0) & (y < 1)).any()}
        self.notes_ += [of_designs.mass_absent(mass) for mass, found in present.items() if not found]
        return [bool(found) for found in present.values()]


@public
class InflatedBetaRegressor(MixtureRegressor):
    """Calabrese's model, with parts `boundary`, `full`, `mean` and `dispersion`.

    Args:
        fixed_boundary: the chance of 0 or 1 is the sample's frequency, as in her 2012 paper.
        columns: for any part, the column positions that it uses. By default each uses all.
    """

    _parts = INFLATED_BETA_PARTS

    def __init__(
        self, fixed_boundary: bool = False, columns: Mapping[str, Sequence[int]] | None = None
    ) -> None:
        self.fixed_boundary = fixed_boundary
        self.columns = columns

    def _fit(self, rows: Rows) -> Estimates:
        zeros, ones, inside = self._masses_present(rows.y)
        at_boundary = (rows.y == 0) | (rows.y == 1)
        self.boundary_share_ = rows.mean(at_boundary)  # this and the next serve where their part drops out
        self.full_share_ = float(ones)
        pieces = []  # each factor of the likelihood, with its share of the weight
        if (zeros or ones) and inside:
            pieces.append((self._fit_logit(rows, at_boundary, "boundary", self.fixed_boundary), 1.0))
        if zeros and ones:
            boundary = rows.where(at_boundary)
            pieces.append((self._fit_logit(boundary, boundary.y, "full"), self.boundary_share_))
        if inside:
            beta = self._fit_beta(rows.where(~at_boundary), LINKS["logit"], "mean", "dispersion")
            pieces.append((beta, 1 - self.boundary_share_))
        return Estimates.joined(*zip(*pieces, strict=True))

    def _mixture(self, X: Array) -> InflatedBetas:
        def chance(part: str, otherwise: float) -> Array:
            if not self.estimates_.has(part):
                return np.full(len(X), otherwise)
            return np.asarray(special.expit(self.estimates_.index(part, X)))

        boundary = chance("boundary", self.boundary_share_)
        full = chance("full", self.full_share_)
        phi = self._precision("dispersion", X)
        return InflatedBetas(boundary * (1 - full), boundary * full, chance("mean", 0.5), phi)


@public
class BeinfRegressor(MixtureRegressor):
    """Chalupka's inflated beta, with parts `mu`, `sigma`, `nu` and `tau`.

    Args:
        link: of `mu`: logit, loglog or cloglog.
        columns: for any part, the column positions that it uses. By default each uses all.
    """

    _parts = BEINF_PARTS

    def __init__(self, link: BetaLink = "logit", columns: Mapping[str, Sequence[int]] | None = None) -> None:
        self.link = link
        self.columns = columns

    def _fit(self, rows: Rows) -> Estimates:
        check_choice("link", self.link, get_args(BetaLink))
        zeros, ones, any_inside = self._masses_present(rows.y)
        if not any_inside:
            raise FitError(
                "No recovery rate lies inside 0 to 1, and nu and tau are odds against that. Use logit."
            )
        inside = (rows.y > 0) & (rows.y < 1)
        pieces = [self._fit_beta(rows.where(inside), LINKS[self.link], "mu", "sigma")]
        if zeros and ones:
            odds = (np.log(rows.mean(rows.y == edge) / rows.mean(inside)) for edge in (0, 1))
            problem = IndexProblem(rows.blocks(), self._columns_of(rows, "nu", "tau"))
            pieces.append(problem.fit(likelihoods.trinomial, *odds))
        elif zeros or ones:
            pieces.append(self._fit_logit(rows, ~inside, "nu" if zeros else "tau"))
        return Estimates.joined(pieces, [rows.mean(inside), 1.0][: len(pieces)])

    def _mixture(self, X: Array) -> InflatedBetas:
        index = self.estimates_.index
        odds = [
            index(part, X) if self.estimates_.has(part) else np.full(len(X), -np.inf)
            for part in ("nu", "tau")
        ]
        zero, one, _ = special.softmax([*odds, np.zeros(len(X))], axis=0)
        return InflatedBetas(zero, one, LINKS[self.link].mean(index("mu", X)), self._precision("sigma", X))
