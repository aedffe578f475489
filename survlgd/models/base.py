"""What every portfolio model shares: fitting, predicting, and projecting an open account's remainder."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from survlgd.design.candidates import outcome_warnings
from survlgd.design.matrix import Design, with_scenario
from survlgd.design.sample import Sample
from survlgd.display import html_table
from survlgd.errors import FitError, InputError, SurvlgdError, check_between, warn
from survlgd.io.layouts.plain import SCORING_ROLES, by_role, read_accounts
from survlgd.io.options import ReadOptions
from survlgd.models.sharing import shared
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.parallel import single_blas
from survlgd.portfolio.ledger import Ledger
from survlgd.portfolio.portfolio import Portfolio, check_is_book
from survlgd.portfolio.runoff import Runoff
from survlgd.regressors.tables import coefficient_table

_OUTCOME_CHECK_ACCOUNTS = 1000


class _NotFitted(SurvlgdError, NotFittedError):
    pass


@dataclass(frozen=True)
class Training:
    """What a model keeps of the book that it was fitted on. None of it is about one account."""

    horizon: int
    as_of: str | None
    rate: float | None  # None where it is by account
    accounts: int
    complete: int
    simulated: bool
    curve: Array | None  # None where the book had outcomes only
    open_pace: Array | None
    columns: dict[str, str]  # what the accounts' roles were called, so that the same file can be scored

    @classmethod
    def of(cls, book: Portfolio, runoff: Runoff | None, accounts: int, complete: int) -> "Training":
        rate = book._ledger.rate
        return cls(
            book.horizon,
            None if book.as_of is None else f"{book.as_of:%Y-%m-%d}",
            None if isinstance(rate, np.ndarray) else float(rate),
            accounts,
            complete,
            book._settings.simulated,
            None if runoff is None else runoff.curve(),
            None if runoff is None else runoff.open_pace(),
            {role: name for role, name in book._tables.columns.items() if role in SCORING_ROLES},
        )


def runoff_of(book: Portfolio, weighting: str) -> Runoff:
    return shared(
        book, ("runoff", weighting), lambda: Runoff.of(book._ledger, book._ledger.weights(weighting))
    )


@dataclass(eq=False, repr=False)
class PortfolioModel(BaseEstimator):
    """A model of the recovery rate, fitted on a `Portfolio`.

    Args:
        formula: the right-hand side. By default log(ead) and every usable covariate.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: clip each number at this quantile of the training accounts, on both sides.

    Attributes:
        notes_: what the fit imputed, pooled, dropped or doubts.
    """

    formula: str | None = None
    weighting: str = "exposure"
    winsorise: float | None = None

    name: ClassVar[str]
    _needs_payments: ClassVar[bool] = True
    _uses: ClassVar[str] = "complete and partial"

    def fit(self, book: Portfolio, y: None = None) -> Self:
        if y is not None:
            raise InputError(f"{self.name}.fit takes a Portfolio alone. For X and y, see survlgd.regressors.")
        if hasattr(book, "_fit_model"):  # a SparkPortfolio
            book._fit_model(self)
            return self
        ledger = check_is_book(book, f"{self.name}.fit")._ledger
        weights = ledger.weights(self.weighting)
        if ledger.paid is None and self._needs_payments:
            raise FitError(f"{self.name} needs payments, and this book has outcomes only. Use a regression.")
        if not (ledger.observed > 0).any():
            raise FitError("No account has been watched for a whole month. Choose a later as-of date.")
        self._begin()
        runoff = None if ledger.paid is None else runoff_of(book, self.weighting)
        training = Training.of(book, runoff, len(book), int(ledger.complete.sum()))
        with single_blas():
            self._fit(book, weights, training)
        return self._end(training)

    def _begin(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)  # a fit that fails must not leave the last one's answers behind
        self.notes_: list[str] = []
        self.design_: Design | None = None

    def _end(self, training: Training) -> Self:
        self.training_ = training
        if not training.complete:
            self._caution(
                "No account is complete, so the last months of the horizon are unseen. Shorten the horizon."
            )
        return self

    def _fit(self, book: Portfolio, weights: Array, training: Training) -> None:
        raise NotImplementedError

    def _caution(self, sentence: str) -> None:
        self.notes_.append(sentence)
        warn(sentence)

    def _design_matrix(
        self, book: Portfolio, chosen: Array, part_formulas: Mapping[str, str] | None = None
    ) -> Array:
        """Learns `design_` on the chosen accounts, and returns their matrix."""
        parts = dict(part_formulas or {})
        tail = self.winsorise
        if tail is not None:
            check_between("winsorise", tail, 0, 0.25)

        def build() -> tuple[Design, Array, list[str], list[str]]:
            sample = Sample(book.accounts, np.flatnonzero(chosen))
            ledger = book._ledger
            design = Design.learn(sample, self.formula, parts, tail)
            known = np.flatnonzero(ledger.complete if ledger.complete.sum() >= 30 else chosen)
            known = known[:: 1 + len(known) // _OUTCOME_CHECK_ACCOUNTS]
            suspects = outcome_warnings(
                Sample(book.accounts, known), design.kinds, ledger.recovery_rate[known], ledger.ead[known]
            )
            return design, design.matrix(sample), design.notes() + design.winsorised(sample), suspects

        key = (repr(self.formula), repr(parts), tail, np.packbits(chosen).tobytes())
        self.design_, X, notes, suspects = shared(book, key, build)
        self.notes_ += notes
        for sentence in suspects:
            self._caution(sentence)
        return X

    def _fitted(self) -> Self:
        if not self.__sklearn_is_fitted__():
            raise _NotFitted(f"This {self.name} model is not fitted. Call fit(book) first.")
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "training_")

    @property
    def horizon_(self) -> int:
        return self._fitted().training_.horizon

    @property
    def formula_(self) -> str:
        """The formula that was used, also where none was given."""
        design = self._fitted().design_
        return design.formula if design else "1"

    def _frame(self, data: Any) -> pd.DataFrame:
        horizon = self.horizon_
        if isinstance(data, Portfolio):
            if data.horizon != horizon and data._ledger.paid is not None:
                warn(f"The model predicts at {horizon} months, but this book's horizon is {data.horizon}.")
            return data.accounts
        if hasattr(data, "_fit_model") or hasattr(data, "sparkSession"):
            raise InputError("These accounts are on a cluster. Use survlgd.spark.predict(model, accounts).")
        if isinstance(data, pd.DataFrame):
            return by_role(data, self.training_.columns)
        return self._read(data, ReadOptions())

    def _read(self, source: Any, options: ReadOptions) -> pd.DataFrame:
        return read_accounts(
            source, options, self.design_.kinds if self.design_ else {}, self.training_.columns
        )

    def _sample(
        self, data: Any, scenario: Mapping[str, Any] | None = None, rows: Array | None = None
    ) -> Sample:
        frame = self._frame(data)
        return self._checked(
            Sample(with_scenario(frame, scenario, self.design_) if scenario else frame, rows)
        )

    def _checked(self, sample: Sample) -> Sample:
        for sentence in self.design_.surprises(sample) if self.design_ else ():
            warn(sentence)
        return sample

    def _matrix(self, sample: Sample) -> Array:
        design = self.design_
        assert design is not None
        return shared(sample, id(design), lambda: design.matrix(sample))

    def predict(self, data: Any, scenario: Mapping[str, Any] | None = None) -> pd.Series:
        """The recovery rate at the horizon, from what is known at default. Payments are never read.

        Args:
            data: a Portfolio, or a table of accounts, defaulted or not.
            scenario: values that replace covariates, such as {"unemployment": 11}.
        """
        sample = self._sample(data, scenario)
        with single_blas():
            return pd.Series(
                self._rate(sample) if len(sample) else np.zeros(0), sample.frame.index, name="recovery_rate"
            )

    def predict_curve(self, data: Any, scenario: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Accounts x months: the share recovered by each month, from what is known at default."""
        sample = self._sample(data, scenario)
        with single_blas():
            return by_month(self._curve(sample), sample.frame.index)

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

    def _at_ages(self, sample: Sample, ages: Array) -> tuple[Array, Array]:
        """The predicted rate at each account's age, from 1, and at the horizon."""
        if (ages == self.horizon_).all():
            final = self._rate(sample)
            return final, final
        curve = self._curve(sample)
        return curve[np.arange(len(ages)), ages - 1], curve[:, -1].copy()

    def project(self, book: Portfolio) -> pd.DataFrame:
        """Accounts x months: the share recovered so far, and from there on the share expected."""
        rows, future = self._project(book)
        monthly = book._ledger.monthly_rates()
        monthly[rows] += future
        return by_month(np.minimum(np.cumsum(monthly, axis=1), 1), book.accounts.index)

    def _check_horizon(self, horizon: int) -> None:
        if horizon != self.horizon_:
            raise InputError(
                f"The model has a horizon of {self.horizon_} months and the book of {horizon}. Fit it again."
            )

    def _project(self, book: Portfolio) -> tuple[Array, Array]:
        """The accounts that may still pay, and the share of EAD expected from each in each month."""
        ledger = check_is_book(book, "project")._ledger
        book._payments_for("A forecast")
        self._check_horizon(book.horizon)
        rate = None if isinstance(ledger.rate, np.ndarray) else ledger.rate
        if rate != self.training_.rate:
            warn(
                "The model was fitted at another discount rate than this book's, "
                "so its amounts are on another basis."
            )
        rows = np.flatnonzero(ledger.running)
        if not len(rows):
            return rows, np.zeros((0, book.horizon))
        with single_blas():
            paid_by = self._share_to_come(self._sample(book, rows=rows), ledger, rows)
        paid_by = np.where(np.arange(book.horizon) < ledger.observed[rows, None], 0.0, np.clip(paid_by, 0, 1))
        return rows, np.maximum(np.diff(paid_by, axis=1, prepend=0), 0) * (
            1 - ledger.recovery_rate[rows, None]
        )

    def _share_to_come(self, sample: Sample, ledger: Ledger, rows: Array) -> Array:
        """Accounts x months: the share of today's balance paid by each later month."""
        left = 1 - self._curve(sample)
        age = ledger.observed[rows]
        left_now = np.where(age > 0, left[np.arange(len(rows)), age - 1], 1.0)[:, None]
        ratio = np.divide(left, left_now, out=np.zeros(left.shape), where=left_now > 0)
        assert self.training_.open_pace is not None
        return np.asarray(1 - np.clip(ratio, 0, 1) ** self.training_.open_pace[age, None])

    def _estimates(self) -> tuple[Estimates, list[str]]:
        """The coefficients, and each one's term."""
        return Estimates.none(), []

    def coefficients(self) -> pd.DataFrame:
        """Part, term, estimate, standard error clustered by account, z, p-value and 95% interval."""
        return coefficient_table(*self._fitted()._estimates())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model as one JSON file, for `survlgd.load_model`."""
        from survlgd.models.saving import save_model

        save_model(self, path)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _repr_html_(self) -> str:
        if not self.__sklearn_is_fitted__():
            return html_table(self.name, {"not fitted:": repr(self)})
        facts = {"formula": self.formula_, "horizon": f"{self.horizon_} months", "weighting": self.weighting}
        table = self.coefficients()
        return html_table(
            self.name, facts | {"accounts": f"{self.training_.accounts:,}"}, table if len(table) else None
        )


def by_month(values: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index, pd.RangeIndex(1, values.shape[1] + 1, name="month"), copy=False)
