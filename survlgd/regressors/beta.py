"""Masses at 0 and 1 with a beta between them, in Calabrese's form and in Chalupka's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from survlgd.errors import FitError, check_choice
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.likelihoods import LINKS
from survlgd.numerics.regression import IndexProblem, Rows, fit_fractional
from survlgd.regressors.estimator import Regressor, all_columns, check_groups, distribution_table

BetaLink = Literal["logit", "loglog", "cloglog"]
INFLATED_BETA_PARTS = ("boundary", "full", "mean", "dispersion")
BEINF_PARTS = ("mu", "sigma", "nu", "tau")
_NONE = np.zeros(0, np.intp)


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
        return np.maximum(self.mu * self.phi, 1e-300), np.maximum((1 - self.mu) * self.phi, 1e-300)

    def quantile(self, level: float) -> Array:
        within = np.clip((level - self.zero) / np.maximum(self.inside, 1e-300), 0, 1)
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
        chosen = {
            part: np.unique(check_groups("columns", [given[part]], width)[0]).astype(np.intp)
            if part in given
            else all_columns(rows)
            for part in parts
        }
        for part in reversed(parts):
            if len(chosen[part]) and len(rows.y) < 2 * sum(len(columns) + 1 for columns in chosen.values()):
                self.notes_.append(
                    f"Only {len(rows.y):,} accounts inform the part {part!r}, so it is a constant."
                )
                chosen[part] = _NONE
        return chosen

    def _fit_beta(self, rows: Rows, link: str, mean_part: str, spread_part: str) -> Estimates:
        if len(rows.y) < 3 or np.ptp(rows.y) < 1e-9:
            raise FitError(
                f"The {len(rows.y):,} recovery rates inside 0 to 1 are too few or all alike, so no beta "
                "distribution fits them. Use a fractional model."
            )
        mean = rows.mean(rows.y)
        phi = max(mean * (1 - mean) / rows.mean((rows.y - mean) ** 2) - 1, 0.01)
        start = -np.log(phi) if spread_part == "dispersion" else special.logit(1 / np.sqrt(1 + phi))
        parts = self._columns_of(rows, mean_part, spread_part)
        for spread in (parts[spread_part], _NONE):
            problem = IndexProblem(rows.blocks(), parts | {spread_part: spread})
            likelihood = likelihoods.beta(LINKS[link], spread_part)
            estimates = problem.fit(likelihood, float(LINKS[link].index(np.array(mean))), start)
            if not len(spread) or (estimates.converged and not estimates.unbounded.any()):
                break
            self.notes_.append(
                f"The part {spread_part!r} is a constant: with its terms the likelihood has no maximum, "
                "as happens when a level has one rate inside 0 to 1."
            )
        return estimates

    def _note_absent(self, y: Array) -> tuple[bool, bool, bool]:
        present = bool((y == 0).any()), bool((y == 1).any()), bool(((y > 0) & (y < 1)).any())
        if np.ptp(y) == 0:
            raise FitError(
                "Every recovery rate is the same, so there is nothing to model. Use the mean model."
            )
        for there, where in zip(present, ("is exactly 0", "is exactly 1", "lies inside 0 to 1"), strict=True):
            if not there:
                self.notes_.append(f"No recovery rate {where}, so that mass drops out.")
        return present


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
        zeros, ones, inside = self._note_absent(rows.y)
        at_edge = (rows.y == 0) | (rows.y == 1)
        edge_share = rows.mean(at_edge)
        pieces = []
        # used where the part drops out
        self.boundary_share_ = edge_share
        self.full_share_ = float(ones)
        if (zeros or ones) and inside:
            columns = _NONE if self.fixed_boundary else self._columns_of(rows, "boundary")["boundary"]
            blocks = Rows(rows.X, at_edge.astype(float), rows.weights, rows.cluster).blocks()
            pieces.append((fit_fractional(blocks, columns, LINKS["logit"], "boundary"), 1.0))
        if zeros and ones:
            edge = rows.where(at_edge)
            columns = self._columns_of(edge, "full")["full"]
            pieces.append((fit_fractional(edge.blocks(), columns, LINKS["logit"], "full"), edge_share))
        if inside:
            pieces.append(
                (self._fit_beta(rows.where(~at_edge), "logit", "mean", "dispersion"), 1 - edge_share)
            )
        return Estimates.joined(*zip(*pieces, strict=True))

    def _mixture(self, X: Array) -> InflatedBetas:
        def chance(part: str, otherwise: float) -> Array:
            fitted = self.estimates_.has(part)
            return np.asarray(
                special.expit(self.estimates_.index(part, X)) if fitted else np.full(len(X), otherwise)
            )

        boundary = chance("boundary", self.boundary_share_)
        full = chance("full", self.full_share_)
        phi = likelihoods.precision("dispersion", np.clip(self.estimates_.index("dispersion", X), -100, 100))[
            0
        ]
        return InflatedBetas(boundary * (1 - full), boundary * full, chance("mean", 0.5), phi)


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
        zeros, ones, any_inside = self._note_absent(rows.y)
        if not any_inside:
            raise FitError(
                "No recovery rate lies inside 0 to 1, and nu and tau are odds against that. Use logit."
            )
        inside = (rows.y > 0) & (rows.y < 1)
        pieces = [self._fit_beta(rows.where(inside), self.link, "mu", "sigma")]
        if zeros and ones:
            odds = (np.log(rows.mean(rows.y == edge) / rows.mean(inside)) for edge in (0, 1))
            pieces.append(
                IndexProblem(rows.blocks(), self._columns_of(rows, "nu", "tau")).fit(
                    likelihoods.trinomial, *odds
                )
            )
        elif zeros or ones:
            part = "nu" if zeros else "tau"
            blocks = Rows(rows.X, (~inside).astype(float), rows.weights, rows.cluster).blocks()
            pieces.append(fit_fractional(blocks, self._columns_of(rows, part)[part], LINKS["logit"], part))
        return Estimates.joined(pieces, [rows.mean(inside), 1.0][: len(pieces)])

    def _mixture(self, X: Array) -> InflatedBetas:
        index = self.estimates_.index
        odds = [
            index(part, X) if self.estimates_.has(part) else np.full(len(X), -np.inf)
            for part in ("nu", "tau")
        ]
        zero, one, _ = special.softmax([*odds, np.zeros(len(X))], axis=0)
        phi = likelihoods.precision("sigma", np.clip(index("sigma", X), -100, 100))[0]
        return InflatedBetas(zero, one, LINKS[self.link].mean(index("mu", X)), phi)
