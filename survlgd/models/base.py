"""`PortfolioModel`: the public methods that every model has, and the hooks that a family fills in."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self, overload

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from survlgd.design.matrix import Design
from survlgd.design.sample import Sample
from survlgd.display import as_text, html_table, p_value
from survlgd.errors import FitError, InputError, SurvlgdError, collecting_warnings, warn
from survlgd.io.values.dates import setting_as_day
from survlgd.models import self_check
from survlgd.models.remainder import (
    Remainder,
    check_same_basis,
    check_same_horizon,
    pace_among_curves,
    sample_by_weight,
    share_along_curves,
)
from survlgd.models.saved_format import ESTIMATES, Fields, model_content, write_content
from survlgd.models.scoring import Preprocessor, unwrapped
from survlgd.models.sql_arithmetic import Value
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import (
    Cohort,
    Training,
    TrainingBook,
    check_followed,
    learn_design,
    members,
    shared,
    sharing,
    training_book,
)
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.options import public, with_shared_arguments
from survlgd.parallel import single_blas
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Scenario
from survlgd.portfolio.ledger import Weighting, check_weighting
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.runoff import r2_on_final
from survlgd.regressors.estimator import coefficient_table, solver_notes, term_names
from survlgd.wording import of_models

Family = Literal["survival", "regression", "boosting", "benchmark"]

_LIFELINES_NAMES = {
    "term": "covariate",
    "estimate": "coef",
    "std_error": "se(coef)",
    "p_value": "p",
    "low": "coef lower 95%",
    "high": "coef upper 95%",
}


class _NotFitted(SurvlgdError, NotFittedError):
    pass


@public
@dataclass(eq=False, repr=False)
class PortfolioModel(BaseEstimator):
    """The base of every model of the recovery rate.

    A model is made with its settings, fitted on a `Portfolio`, and then predicts for any table of accounts.
    scikit-learn can clone it.

    Args:
        formula: the right-hand side. By default log(ead) and every usable covariate, with heavy tails tamed.
        winsorise: clip each number at this quantile of the training accounts, on both sides. With 0, nothing
            is clipped, not even by the default formula.

    Attributes:
        notes_: what the fit imputed, clipped, pooled, dropped or doubts, in sentences.
    """

    formula: str | None = None
    weighting: Weighting = "exposure"
    winsorise: float | None = None

    name: ClassVar[str]
    _family: ClassVar[Family] = "survival"
    _needs_payments: ClassVar[bool] = True
    _cohorts: ClassVar[str] = "complete and partial"
    _fits_from_sums: ClassVar[bool] = False  # and so also on a cluster
    _follows_economy: ClassVar[bool] = False  # it takes current(x)
    _parameters: ClassVar[Fields] = {}  # what a saved file holds of the fit

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__doc__ = with_shared_arguments(cls)

    def fit(self, book: Portfolio | Book, y: None = None) -> Self:
        """Learn from a book, and warn where the predictions then miss that book's own recovery.

        Args:
            book: a `Portfolio`; for `cox` and the fractional models, also a `SparkPortfolio`.
            y: not used. It is there for scikit-learn.

        Returns:
            The model itself, now fitted.
        """
        if y is not None:
            raise InputError(f"{self.name}.fit takes a Portfolio alone. For X and y, see survlgd.regressors.")
        check_weighting(self.weighting)
        with closing(training_book(book, f"{self.name}.fit")) as data, single_blas(), sharing():
            self._check_can_learn_from(data)
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)  # a fit that fails must not leave the last one's answers behind
            self.notes_: list[str] = []
            self.design_: Design | None = None
            training = Training.of(data, self.weighting)
            self._fit(data, training)
            self.training_ = training
            self._fit_pace(data.head)
            if self_check.enabled.get():
                self._note_and_warn(*self._bias_findings(data.head))
        if not training.complete:
            self._note_and_warn(of_models.FIT_WITHOUT_COMPLETE_ACCOUNTS)
        return self

    @overload
    def predict(
        self,
        data: Any,
        scenario: Any = None,
        *,
        by_scenario: Literal[False] = False,
        default_dates: None = None,
    ) -> pd.Series: ...

    @overload
    def predict(
        self,
        data: Any,
        scenario: Any = None,
        *,
        by_scenario: bool = ...,
        default_dates: Sequence[Any] | None = ...,
    ) -> pd.DataFrame: ...

    def predict(
        self,
        data: Any,
        scenario: Any = None,
        *,
        by_scenario: bool = False,
        default_dates: Sequence[Any] | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The recovery rate at the horizon, from what is known at default. Payments are never read.

        Args:
            data: a Portfolio, or a table of accounts, defaulted or not.
            scenario: values that replace covariates, such as {"unemployment": 11}; or a table or file with
                `date`, macroeconomic columns, and optionally `scenario` and `weight`.
            by_scenario: give a column for each scenario, and one for their `weighted` result.
            default_dates: give a column for each of these dates, for a default that happens then.

        Returns:
            A Series `recovery_rate` by account_id, weighted over the scenarios. LGD is 1 less that. With
            `by_scenario` or `default_dates`, a table.

        Examples:
            >>> book = survlgd.simulate(1000).portfolio()
            >>> model = survlgd.Cox("log(ead) + utilisation").fit(book)
            >>> loans = pandas.DataFrame({"account_id": [1, 2], "ead": 20_000, "utilisation": [0.5, 1.0]})
            >>> rates = model.predict(loans)
            >>> bool(rates[1] > rates[2])
            True
        """
        data = unwrapped(data)

        def rates(sample: Sample) -> pd.Series:
            values = self._rate(sample) if len(sample) else np.zeros(0)
            return pd.Series(values, sample.frame.index, name="recovery_rate")

        if default_dates is None:
            return self._over_scenarios(data, scenario, by_scenario, rates)
        days = [pd.Timestamp(setting_as_day("A default date", date), unit="D") for date in default_dates]
        columns = {day: self._over_scenarios(data, scenario, by_scenario, rates, day) for day in days}
        return pd.concat(columns, axis=1, names=["default_date"])

    def predict_curve(self, data: Any, scenario: Any = None, *, by_scenario: bool = False) -> pd.DataFrame:
        """The share of the exposure recovered by each month, from what is known at default.

        Returns:
            A row for each account_id, and a column for each month from 1 to the horizon.
        """
        return self._over_scenarios(
            data, scenario, by_scenario, lambda sample: by_month(self._curve(sample), sample.frame.index)
        )

    def project(self, book: Portfolio) -> pd.DataFrame:
        """Each account's recovery so far, continued by what the model still expects of it.

        Returns:
            Shares of the exposure: a row for each account_id, and a column for each month to the horizon.
        """
        known = sealed(book, "project")
        return by_month(self._remainder(known).curves(known.ledger), known.ids)

    def score(self, book: Portfolio, y: None = None) -> float:
        """R² on final recovery, as `compare` measures it. On the training book, it flatters the model.

        Args:
            book: a `Portfolio` at the model's horizon, with some complete accounts.
            y: not used. It is there for scikit-learn.

        Returns:
            The score, under the model's weighting. It is NaN where the complete accounts' rates do not vary.
        """
        known = sealed(book, "score")
        ledger = known.ledger
        check_same_basis(self._fitted().training_, known)
        if y is not None or not ledger.complete.any():
            raise InputError("score takes a Portfolio alone, with complete accounts. Give an older book.")
        weights = ledger.weights(self.weighting) * (ledger.observed > 0)
        predicted = self._rate(self._preprocessor.rows_of(known))[None, None]
        return float(
            r2_on_final(ledger, weights, predicted, np.zeros(len(known), int), np.ones((1, 1))).item()
        )

    def print_summary(self) -> None:
        """Print what the model learned from, its coefficients and its notes, as lifelines does."""
        lines = [self.name, *(f"{name:>10} = {value}" for name, value in self._facts().items())]
        if len(table := self._summary_table()):
            lines += ["", self._coefficients_title(), as_text(table).to_string(index=False)]
        print("\n".join([*lines, "", *self.notes_]).rstrip())

    def coefficients(self) -> pd.DataFrame:
        """The coefficients, with errors clustered by loan.

        Returns:
            A row for each: part, term, estimate, std_error, z, p_value, and the 95% limits low and high. A
            model without coefficients has no rows.
        """
        self._fitted()
        return coefficient_table(*self._estimates())

    def bins(self, by_year: bool = False) -> pd.DataFrame:
        """The bins that were learned for each `bin(x)` in the formula.

        Args:
            by_year: give each bin in each default year, to show its stability.

        Returns:
            A row for each bin: term, bin, low, high, accounts, exposure and lgd. By year: term, year, bin,
            accounts, share and lgd.
        """
        design = self._fitted().design_
        tables = {
            text: factor.bins.table(by_year)
            for text, factor in (design.factors.items() if design else ())
            if factor.bins
        }
        if not tables:
            raise InputError("This model's formula has no bin(x). Write one, such as 'log(ead) + bin(age)'.")
        return pd.concat(tables, names=["term"]).reset_index(0).reset_index(drop=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model as one JSON file, for `survlgd.load_model`.

        Args:
            path: the file to write.
        """
        write_content(self._saved_content(), path)

    @property
    def horizon_(self) -> int:
        """The horizon of the training book, in months."""
        return self._fitted().training_.horizon

    @property
    def formula_(self) -> str:
        """The formula that was used, also where none was given."""
        design = self._fitted().design_
        return design.formula if design else "1"

    # A model gives `_fit`, `_rate` or `_curve`, and `_rate_sql`.

    def _fit(self, data: TrainingBook, training: Training) -> None:
        raise NotImplementedError

    def _rate(self, sample: Sample) -> Array:
        return self._curve(sample)[:, -1]

    def _curve(self, sample: Sample) -> Array:
        """A model with no time axis scales the training book's curve to its prediction."""
        curve = self.training_.curve
        if curve is None:
            raise InputError(
                "A curve needs payments, and this model was fitted on outcomes only. Use predict."
            )
        return np.outer(self._rate(sample), curve / curve[-1] if curve[-1] > 0 else np.ones(len(curve)))

    def _rate_sql(self, sql: ModelSql) -> Value:
        """`_rate` of a loan that defaults now, with the economy held as the model last knew it."""
        raise InputError(f"SQL cannot express {self.name}, which is not one of survlgd's own models.")

    def _share_to_come(self, sample: Sample, book: Book, rows: Array) -> Array:
        """Accounts x months: the share of today's balance paid by each later month."""
        return share_along_curves(self._curve(sample), book.ledger.observed[rows], self.training_)

    def _estimates(self) -> tuple[Estimates, list[str]]:
        """The coefficients, and each one's term."""
        return Estimates.none(), []

    def _economy_slopes(self) -> tuple[Array, Array]:
        """Of the log rate of payment in each column that the design follows, and their covariance."""
        return np.zeros(0), np.zeros((0, 0))

    def _bias_benchmark(self, book: Book) -> tuple[Cohort, Array | None]:
        """The accounts that the predictions must match, and their final rates; or None for their curve."""
        return ("complete", book.ledger.recovery_rate) if book.ledger.paid is None else ("observed", None)

    def _bias(self, book: Book, kinds: Mapping[str, str], screened: bool = False) -> pd.DataFrame:
        cohort, final = self._bias_benchmark(book)
        chosen = members(book.ledger, cohort)
        if not chosen.any():
            raise InputError(
                f"This book has no {cohort} account to hold {self.name} to. Shorten the horizon."
            )
        sample = self._preprocessor.cohort_of(book, cohort)
        if self.design_ is not None:
            self.design_.check_columns(sample)
        predicted = np.zeros(len(book))
        predicted[chosen] = self._rate(sample)
        weights = book.ledger.weights(self.weighting) * chosen
        return self_check.BiasTest(book, weights, predicted, final).table(kinds, screened)

    def _remedy_for_bias(self) -> of_models.Remedy:
        return "model"

    # What the families build on.

    def _fit_pace(self, book: Book) -> None:
        """For a model whose curves differ by account, and which projects along them."""
        along_curves = type(self)._share_to_come is PortfolioModel._share_to_come  # noqa: SLF001
        if not along_curves or book.ledger.paid is None or self.design_ is None or not self.design_.names:
            return
        rows, weights = sample_by_weight(book, self.weighting)
        try:
            with collecting_warnings():  # what scoring has to say of these accounts, `predict` says
                curves = self._curve(self._preprocessor.rows_of(book, rows))
        except SurvlgdError:  # a regression may be unable to score the open accounts, and so to project them
            return
        pace = pace_among_curves(curves, book.ledger, rows, weights, self.training_)
        self.training_ = replace(self.training_, open_pace=pace)

    def _bias_findings(self, book: Book) -> list[str]:
        kinds = self._preprocessor.kinds
        try:
            with collecting_warnings():  # what scoring has to say of these accounts, `predict` says
                table = self._bias(book, kinds, screened=True)
        except SurvlgdError:
            return []
        if book.settings.known_later.keys() & kinds.keys():  # no advice rests on what may be an outcome
            return []
        return self_check.findings(table, book, kinds, self.name, self._remedy_for_bias())

    def _over_scenarios(
        self,
        data: Any,
        scenario: Any,
        by_scenario: bool,
        predict: Callable[[Sample], Any],
        default_date: pd.Timestamp | None = None,
    ) -> Any:
        """The weighted mean of a Series or a table; or by scenario, a table of them all."""
        samples = self._preprocessor.samples(data, scenario, default_date)
        with single_blas():
            results = {each: predict(sample) for each, sample in samples.items()}
        weighted: Any = sum(each.weight * result for each, result in results.items())
        if not np.isfinite(weighted.to_numpy(float)).all():
            raise InputError(f"{self.name} gives no number for some accounts. Look for extreme covariates.")
        if not by_scenario:
            return weighted
        named = {each.name: result for each, result in results.items()} | {"weighted": weighted}
        return pd.DataFrame(named) if weighted.ndim == 1 else pd.concat(named, names=["scenario"])

    def _check_can_learn_from(self, data: TrainingBook) -> None:
        if not self._fits_from_sums:
            data.whole(self.name)
        if self._needs_payments and data.head.ledger.paid is None:
            raise FitError(
                "This model needs payments, and the book has outcomes only. "
                "Use a regression, such as fractional-logit."
            )
        if not data.count("observed"):
            raise FitError("No account has been watched for a whole month. Choose a later as-of date.")

    def _learn_design(
        self, data: TrainingBook, cohort: Cohort, part_formulas: Mapping[str, str] | None = None
    ) -> Design:
        learned = learn_design(
            data, cohort, self.formula, part_formulas or {}, self.winsorise, self.weighting
        )
        self.notes_ += check_followed(learned.design, data.head, self.name, self._follows_economy)
        self.design_ = learned.design
        self.notes_ += learned.notes
        self._note_and_warn(*learned.warnings)
        return learned.design

    def _note_and_warn(self, *findings: str) -> None:
        for finding in findings:
            self.notes_.append(finding)
            warn(finding)

    @property
    def _design(self) -> Design:
        if self.design_ is None:
            raise AttributeError(f"{self.name} reads no covariate, and so has no design.")
        return self.design_

    @property
    def _preprocessor(self) -> Preprocessor:
        return Preprocessor(self._fitted().design_, self.training_)

    def _matrix(self, sample: Sample) -> Array:
        return shared(("matrix", self._design, sample), lambda: self._design.matrix(sample))

    def _remainder(self, book: Book, scenario: Scenario | None = None) -> Remainder:
        preprocessor = self._preprocessor
        book.payments_for("A forecast")
        check_same_horizon(self.training_, book.horizon)
        if book.ledger.common_rate != self.training_.rate:
            warn(of_models.MODEL_DISCOUNT_RATE_DIFFERS)
        rows = np.flatnonzero(book.ledger.running)
        if not len(rows):
            return Remainder(rows, np.zeros((0, book.horizon)))
        with single_blas():
            sample = Sample(preprocessor.accounts_of(book), rows, preprocessor.economy_of(book))
            sample = preprocessor.checked(preprocessor.under(scenario or Scenario(), sample))
            return Remainder.of(book.ledger, self._share_to_come(sample, book, rows))

    def _saved_content(self) -> dict[str, Any]:
        return model_content(self._fitted(), self.name, self.get_params(deep=False), self._parameters)

    def _fitted(self) -> Self:
        if not self.__sklearn_is_fitted__():
            raise _NotFitted(f"This {self.name} model is not fitted. Call fit(book) first.")
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "training_")

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _repr_html_(self) -> str:
        if not self.__sklearn_is_fitted__():
            return html_table(self.name, {"not fitted:": repr(self)})
        table = self.coefficients()
        title = f"{self.name}, with shrunken estimates" if self._is_shrunken else self.name
        return html_table(title, self._facts(), table if len(table) else None)

    def _facts(self) -> dict[str, str]:
        return {
            "formula": self.formula_,
            "horizon": f"{self.horizon_} months",
            "weighting": self.weighting,
            "accounts": f"{self.training_.accounts:,}",
            "complete": f"{self.training_.complete:,}",
        }

    @property
    def _is_shrunken(self) -> bool:
        return bool(np.any(getattr(self, "penalty_", 0)))

    def _coefficients_title(self) -> str:
        shrunken = "Shrunken coefficients" if self._is_shrunken else "Coefficients"
        return f"{shrunken}, with errors clustered by loan"

    def _summary_table(self) -> pd.DataFrame:
        """Under lifelines' names."""
        table = self.coefficients().rename(columns=_LIFELINES_NAMES)
        table["p"] = table["p"].map(p_value)
        return table if table["part"].nunique() > 1 else table.drop(columns="part")


class ModelWithEstimates(PortfolioModel):
    """A model whose coefficients come straight from the solver."""

    _parameters: ClassVar[Fields] = {"estimates": ("estimates_", ESTIMATES)}

    @property
    def _column_names(self) -> list[str]:
        return [*self._design.names, *(f"current({name})" for name in self._design.followed)]

    def _store_estimates(self, estimates: Estimates) -> None:
        self.estimates_ = estimates
        self.notes_ += solver_notes(estimates, self._column_names)

    def _estimates(self) -> tuple[Estimates, list[str]]:
        return self.estimates_, term_names(self.estimates_, self._column_names)


def by_month(values: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index, pd.RangeIndex(1, values.shape[1] + 1, name="month"), copy=False)
