"""Masses at 0 and 1 with a beta between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from survlgd import regressors
from survlgd.errors import InputError
from survlgd.models.regressions.base import Regression
from survlgd.regressors.base import Regressor
from survlgd.regressors.beta import BEINF_PARTS, INFLATED_BETA_PARTS, BetaLink
from survlgd.regressors.interface import Unchecked


@dataclass(eq=False, repr=False, kw_only=True)
class Mixture(Regression):
    """`formulas` gives any part a formula of its own, as {"dispersion": "1"}; the others use `formula`."""

    formulas: Mapping[str, str] | None = None

    def _part_formulas(self) -> Mapping[str, str]:
        if not isinstance(self.formulas or {}, Mapping):
            raise InputError("formulas must map parts to formulas, such as {'dispersion': '1'}.")
        return self.formulas or {}

    def _columns(self, parts: Sequence[str]) -> dict[str, list[int]]:
        return {part: self._design.columns(part) for part in (*parts, *self._part_formulas())}

    def predict_distribution(
        self,
        data: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        scenario: Any = None,
    ) -> pd.DataFrame:
        """By account: mean, variance, p_zero, p_one, and a column such as q0.05 for each quantile."""
        sample = self._intake.sample(data, scenario)
        return (
            Unchecked(self.regressor_)
            .distribution(self._matrix(sample), quantiles)
            .set_axis(sample.frame.index)
        )


class InflatedBeta(Mixture):
    """Calabrese's masses at 0 and 1 with a beta between: parts boundary, full, mean and dispersion."""

    name = "inflated-beta"
    _fixed = False

    def _regressor(self) -> Regressor:
        return regressors.InflatedBetaRegressor(self._fixed, self._columns(INFLATED_BETA_PARTS))


class InflatedBetaFixed(InflatedBeta):
    """The inflated beta with the chance of 0 or 1 fixed at its sample frequency."""

    name = "inflated-beta-fixed"
    _fixed = True


@dataclass(eq=False, repr=False, kw_only=True)
class Beinf(Mixture):
    """Chalupka's inflated beta: parts mu, sigma, nu and tau, with a logit, loglog or cloglog link for mu."""

    link: BetaLink = "logit"
    name = "beinf"

    def _regressor(self) -> Regressor:
        return regressors.BeinfRegressor(self.link, self._columns(BEINF_PARTS))
