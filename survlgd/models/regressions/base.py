"""The bridge from a `Portfolio` to any regressor, and the regressions by name."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from survlgd import regressors
from survlgd.design.sample import Sample
from survlgd.errors import FitError, InputError, check_choice, warn
from survlgd.models.base import PortfolioModel, Training
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.regression import Rows
from survlgd.numerics.tree import MAX_DEPTH
from survlgd.portfolio.portfolio import Portfolio
from survlgd.regressors.base import Regressor

SAMPLES = ("complete", "closed", "projected")


@dataclass(eq=False, repr=False)
class Regression(PortfolioModel):
    """A model of the final rate alone.

    Args:
        sample: "complete" accounts; "closed" adds the partial accounts that have closed; "projected" adds
            every partial account, with open workouts completed by `boosted`.
        seed: for that projection.
    """

    _: KW_ONLY
    sample: str = "complete"
    seed: int = 0

    _needs_payments: ClassVar[bool] = False
    _uses: ClassVar[str] = "complete"

    def _regressor(self) -> Any:
        raise NotImplementedError

    def _part_formulas(self) -> Mapping[str, str]:
        return {}

    def _outcomes(self, book: Portfolio) -> tuple[Array, Array]:
        """Which accounts are used, and every account's final rate."""
        check_choice("sample", self.sample, SAMPLES)
        ledger = book._ledger
        if self.sample == "complete" or ledger.complete.all():
            return ledger.complete, ledger.recovery_rate
        if self.sample == "closed":
            return ledger.complete | ledger.closed, ledger.recovery_rate
        from survlgd.models.boosting.boosted import completed_rates

        return ledger.observed > 0, completed_rates(book, self.formula, self.weighting, self.seed)

    def _fit(self, book: Portfolio, weights: Array, training: Training) -> None:
        chosen, rates = self._outcomes(book)
        if not chosen.any():
            raise FitError(
                f"No account is complete: the oldest has {book._ledger.observed.max()} of the "
                f"{book.horizon} months. "
                "Shorten the horizon."
            )
        added = int(chosen.sum()) - training.complete
        if added and self.sample == "closed":
            self._caution(
                f"{added:,} closed partial accounts were added. "
                "Early closures are not typical, so expect a bias."
            )
        elif added:
            self.notes_.append(
                f"{added:,} partial accounts were added, the open ones at their expected final rate. "
                "Standard errors "
                "treat those as observed, and the masses at 0 and 1 are understated."
            )
        X = self._design_matrix(book, chosen, self._part_formulas())
        self._fit_regressor(
            Rows(X, rates[chosen], weights[chosen]), Sample(book.accounts, np.flatnonzero(chosen))
        )

    def _fit_regressor(self, rows: Rows, sample: Sample) -> None:
        assert self.design_ is not None
        self._adopt(self._regressor()._fit_rows(rows, self.design_.names))

    def _adopt(self, regressor: Any) -> None:
        self.regressor_ = regressor
        self.notes_ += regressor.notes_

    def _rate(self, sample: Sample) -> Array:
        return np.asarray(self.regressor_._predict(self._matrix(sample)))

    def _estimates(self) -> tuple[Estimates, list[str]]:
        if not isinstance(self.regressor_, Regressor):
            return super()._estimates()
        return self.regressor_.estimates_, self.regressor_._terms()

    def _term_columns(self) -> list[list[int]]:
        assert self.design_ is not None
        return list(self.design_.terms().values())


class RegressionModel(Regression):
    """Makes a portfolio model of any scikit-learn regressor. The other settings are a regression's."""

    def __init__(
        self,
        regressor: Any,
        formula: str | None = None,
        weighting: str = "exposure",
        winsorise: float | None = None,
        *,
        sample: str = "complete",
        seed: int = 0,
    ) -> None:
        super().__init__(formula, weighting, winsorise, sample=sample, seed=seed)
        self.regressor = regressor

    @property
    def name(self) -> str:  # type: ignore[override]
        return type(self.regressor).__name__

    def _regressor(self) -> Any:
        if not (hasattr(self.regressor, "fit") and hasattr(self.regressor, "predict")):
            raise InputError(
                f"RegressionModel got a {self.name}, which has no fit and predict. Give a regressor."
            )
        return clone(self.regressor, safe=False)

    def _fit_regressor(self, rows: Rows, sample: Sample) -> None:
        if isinstance(self.regressor, Regressor):
            return super()._fit_regressor(rows, sample)
        regressor = self._regressor()
        weighted = {}
        if self.weighting == "exposure":
            step, last = regressor.steps[-1] if hasattr(regressor, "steps") else ("", regressor)
            if not has_fit_parameter(last, "sample_weight"):
                raise FitError(f"{type(last).__name__} takes no sample_weight. Use weighting='account'.")
            # With mean 1, so that a penalty means the same in any currency.
            weighted[f"{step}__" * bool(step) + "sample_weight"] = rows.weights / rows.weights.mean()
        regressor.fit(rows.X, rows.y, **weighted)
        self.regressor_ = regressor

    def _rate(self, sample: Sample) -> Array:
        if isinstance(self.regressor_, Regressor):
            return super()._rate(sample)
        rates = np.asarray(self.regressor_.predict(self._matrix(sample)), float).reshape(len(sample))
        if not np.isfinite(rates).all():
            raise FitError(f"{self.name} predicts no number for account {sample.ids(~np.isfinite(rates))}.")
        if clipped := int(((rates < 0) | (rates > 1)).sum()):
            warn(f"{self.name}: {clipped:,} predictions lay outside 0 to 1 and were clipped.")
        return np.asarray(np.clip(rates, 0, 1))


class Mean(Regression):
    """The historical average: the benchmark. It reads no covariate."""

    name = "mean"

    def _design_matrix(
        self, book: Portfolio, chosen: Array, part_formulas: Mapping[str, str] | None = None
    ) -> Array:
        return np.zeros((int(chosen.sum()), 0))

    def _matrix(self, sample: Sample) -> Array:
        return np.zeros((len(sample), 0))

    def _fit_regressor(self, rows: Rows, sample: Sample) -> None:
        self._adopt(regressors.MeanRegressor()._fit_rows(rows, []))


class Linear(Regression):
    """Least squares, with predictions clipped to 0..1."""

    name = "linear"

    def _regressor(self) -> Regressor:
        return regressors.LinearRegressor()


@dataclass(eq=False, repr=False, kw_only=True)
class LinearStepwise(Regression):
    """Least squares on the whole terms that BIC or AIC keeps."""

    criterion: str = "bic"
    name = "linear-stepwise"

    def _regressor(self) -> Regressor:
        return regressors.StepwiseRegressor(self.criterion, self._term_columns())


class Tobit(Regression):
    """The two-limit Tobit, predicting the censored mean."""

    name = "tobit"

    def _regressor(self) -> Regressor:
        return regressors.TobitRegressor()


@dataclass(eq=False, repr=False, kw_only=True)
class Logit(Regression):
    """A logit on whether the rate reaches a threshold, by default the best by R²."""

    threshold: float | None = None
    name = "logit"
    _products: ClassVar[bool] = False

    def _regressor(self) -> Regressor:
        return regressors.LogitRegressor(self.threshold, self._products, self._term_columns())

    @property
    def threshold_(self) -> float:
        return float(self.regressor_.threshold_)

    def search(self) -> pd.DataFrame:
        """R² on the training accounts at each threshold tried."""
        return pd.DataFrame(self._fitted().regressor_.search_, columns=["threshold", "r2"])


class LogitProducts(Logit):
    """The threshold logit, with the products of pairs of terms."""

    name = "logit-products"
    _products = True


class FractionalLogit(Regression):
    """Papke and Wooldridge's fractional response, logit link."""

    name = "fractional-logit"
    _link = "logit"

    def _regressor(self) -> Regressor:
        return regressors.FractionalRegressor(self._link)


class FractionalProbit(FractionalLogit):
    """The fractional response with the probit link."""

    name = "fractional-probit"
    _link = "probit"


class FractionalLoglog(FractionalLogit):
    """The fractional response with the log-log link."""

    name = "fractional-loglog"
    _link = "loglog"


class FractionalCloglog(FractionalLogit):
    """The fractional response with the complementary log-log link."""

    name = "fractional-cloglog"
    _link = "cloglog"


@dataclass(eq=False, repr=False, kw_only=True)
class Mixture(Regression):
    """`formulas` gives any part a formula of its own, as {"dispersion": "1"}; the others use `formula`."""

    formulas: Mapping[str, str] | None = None

    def _part_formulas(self) -> Mapping[str, str]:
        if not isinstance(self.formulas or {}, Mapping):
            raise InputError("formulas must map parts to formulas, such as {'dispersion': '1'}.")
        return self.formulas or {}

    def _columns(self, parts: Sequence[str]) -> dict[str, list[int]]:
        assert self.design_ is not None
        return {part: self.design_.columns(part) for part in (*parts, *self._part_formulas())}

    def predict_distribution(
        self,
        data: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        scenario: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """By account: mean, variance, p_zero, p_one, and a column such as q0.05 for each quantile."""
        sample = self._sample(data, scenario)
        return self.regressor_._distribution(self._matrix(sample), quantiles).set_axis(sample.frame.index)


class InflatedBeta(Mixture):
    """Calabrese's masses at 0 and 1 with a beta between: parts boundary, full, mean and dispersion."""

    name = "inflated-beta"
    _fixed = False

    def _regressor(self) -> Regressor:
        return regressors.InflatedBetaRegressor(
            self._fixed, self._columns(regressors.InflatedBetaRegressor._parts)
        )


class InflatedBetaFixed(InflatedBeta):
    """The inflated beta with the chance of 0 or 1 fixed at its sample frequency."""

    name = "inflated-beta-fixed"
    _fixed = True


@dataclass(eq=False, repr=False, kw_only=True)
class Beinf(Mixture):
    """Chalupka's inflated beta: parts mu, sigma, nu and tau, with a logit, loglog or cloglog link for mu."""

    link: str = "logit"
    name = "beinf"

    def _regressor(self) -> Regressor:
        return regressors.BeinfRegressor(self.link, self._columns(regressors.BeinfRegressor._parts))


class OrdinalLogit(Regression):
    """The cumulative model of six LGD grades, logit link."""

    name = "ordinal-logit"
    _link = "logit"

    def _regressor(self) -> Regressor:
        return regressors.OrdinalRegressor(self._link)

    def predict_grades(self, data: Any, scenario: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """By account: the chance of each LGD grade, in columns 1 (below 10%) to 6 (90% and over)."""
        sample = self._sample(data, scenario)
        return self.regressor_._grade_table(self._matrix(sample)).set_axis(sample.frame.index)


class OrdinalCloglog(OrdinalLogit):
    """The model of LGD grades with the complementary log-log link."""

    name = "ordinal-cloglog"
    _link = "cloglog"


class OrdinalLoglog(OrdinalLogit):
    """The model of LGD grades with the log-log link."""

    name = "ordinal-loglog"
    _link = "loglog"


@dataclass(eq=False, repr=False, kw_only=True)
class Tree(Regression):
    """Bastos's regression tree, split by standard-deviation reduction and pruned bottom-up."""

    min_accounts: int | None = None
    max_depth: int = MAX_DEPTH
    prune: bool = True
    name = "tree"

    def _fit_regressor(self, rows: Rows, sample: Sample) -> None:
        assert self.design_ is not None
        X, names, self.levels_ = self.design_.unencoded(sample)
        categorical = [column for column, name in enumerate(names) if name in self.levels_]
        tree = regressors.TreeRegressor(self.min_accounts, self.max_depth, self.prune, categorical)
        self._adopt(tree._fit_rows(Rows(X, rows.y, rows.weights), names))

    def _matrix(self, sample: Sample) -> Array:
        assert self.design_ is not None
        return self.design_.unencoded(sample)[0]

    def rules(self) -> str:
        """One line for each leaf."""
        return str(self._fitted().regressor_._rules(self.levels_))

    def __str__(self) -> str:
        return self.rules() if self.__sklearn_is_fitted__() else repr(self)
