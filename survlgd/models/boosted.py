"""`boosted`: the share still to come, learned from covariates and from how each account has paid so far.

1. Two learners score an account: one at default, one at any later age. Each learns from every stretch of
   months that has been observed, against what an average open account pays in that stretch.
2. Backwards from the horizon, each age's scores are calibrated to final outcomes, known or already
   projected, so that the totals agree; the accounts of that age are then projected in turn.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.formula import term_name
from survlgd.design.sample import Sample
from survlgd.errors import check_seed
from survlgd.models import saved_format as saved
from survlgd.models.base import PortfolioModel
from survlgd.models.boosting_features import (
    ECONOMY_EFFECT,
    FEATURES,
    LINEAR_SOURCES,
    AverageToCome,
    EconomyEffect,
    History,
    history_of,
    linear_form,
    log_odds,
)
from survlgd.models.boosting_learner import FOLDS, Learner, TrainingRows, learn, ridge_path
from survlgd.models.interface import Fitted
from survlgd.models.sql_arithmetic import Value, clip, expit, total
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import Training, TrainingBook, matrix_of, runoff_of, shared
from survlgd.numerics.blocks import Array, ratio
from survlgd.numerics.regression import Rows
from survlgd.options import has_settings
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.wording import of_models

# The sizes are judgements, the same for every book.
_MAX_ROWS = 300_000  # account-months; past this, more rows add time and next to no accuracy
_THIN_FROM_ROWS = 10_000
_THIN_TO_ROWS = 60_000
_PRIOR_ACCOUNTS = 200  # the weight of the prior that a calibration slope is 1
_MAX_AGE_VARYING = 8  # columns whose effect may change in default; more would only add noise and time
_MIDDLE_AGE = 7  # months, at which that change is measured
_SHAP_ACCOUNTS = 1000
_ROUNDING = 1e-12  # a contribution that varies by less is constant
_MAX_Z = 5.0  # standard deviations: past that, a straight line would give one account an absurd score
_LEARNER = saved.record(
    Learner, {"coefficients": ("coefficients", saved.NUMBERS), "trees": ("trees", saved.many(saved.TEXT))}
)


@has_settings
class Boosted(PortfolioModel):
    """LightGBM on covariates and payment history, shrinking to a logit on small books.

    It learns the share of a balance that is still to come, at default and at every later age, from each
    stretch of months that has been observed:

        logit(share) = logit(an average open account's share) + ridge logit + trees

    The trees stay only where they clearly help on unseen accounts. The scores are then calibrated, age by
    age, so that they add up to the money that came. There is nothing to tune.

    Source: this project's own design, on LightGBM's trees.

    Args:
        seed: of the inner folds and the trees.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> model = survlgd.Boosted().fit(book)
        >>> model.drivers(book)["stage"].unique().tolist()
        ['at default', 'in default']
    """

    seed: int = 0

    name = "boosted"
    _family = "boosting"
    _follows_economy = True
    _parameters: ClassVar[saved.Fields] = {
        "centre": ("centre_", saved.NUMBERS),
        "spread": ("spread_", saved.vector(saved.POSITIVE, float)),
        "to_come": ("to_come_", saved.matrix(saved.NUMBER, float)),
        "economy": ("economy_", saved.optional(ECONOMY_EFFECT)),
        "at_default": ("at_default_", _LEARNER),
        "in_default": ("in_default_", saved.optional(_LEARNER)),
        "calibration": ("calibration_", saved.matrix(saved.NUMBER, float, 2)),
    }

    def _fit(self, data: TrainingBook, training: Training) -> None:
        book = data.whole(self.name)
        ledger = book.ledger
        seed = check_seed(self.seed)
        seen = ledger.observed > 0
        # The trees draw columns by position, and the ridge shrinks towards the reference levels.
        self.design_ = self._learn_design(data, "observed").in_fixed_order()
        X = matrix_of(self.design_, "observed", book)
        order = book.value_order
        rows = np.random.default_rng(seed).permutation(order[seen[order]])[:_MAX_ROWS]
        if len(rows) < seen.sum():
            self.notes_.append(of_models.boosting_subsampled(len(rows), int(seen.sum())))
        X = X[(np.cumsum(seen) - 1)[rows]]
        self.centre_ = X.mean(axis=0)
        self.spread_ = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
        self.to_come_ = runoff_of(self.weighting, book).conditional_recovery()
        self.economy_ = None
        if followed := self._design.followed:
            self.economy_ = EconomyEffect.learn(book, self.formula, self.winsorise, followed)
        average = self._average(Sample(book.accounts, None, book.economy))
        average = replace(average, vintage=average.vintage[rows])
        self._learn(_TrainingAccounts(book, rows, self.weighting, average), self._standardised(X), seed)
        if not self.at_default_.trees and not (self.in_default_ and self.in_default_.trees):
            self.notes_.append(of_models.BOOSTING_WITHOUT_TREES)

    def _average(self, sample: Sample) -> AverageToCome:
        return AverageToCome.of(self.to_come_, self.economy_, sample, self._design.followed)

    def _economy_slopes(self) -> tuple[Array, Array]:
        if self.economy_ is None:
            return super()._economy_slopes()
        return self.economy_.slopes, self.economy_.covariance

    def _standardised(self, X: Array) -> Array:
        return np.asarray(np.clip((X - self.centre_) / self.spread_, -_MAX_Z, _MAX_Z))

    def _learn(self, accounts: "_TrainingAccounts", Z: Array, seed: int) -> None:
        everyone = np.arange(len(Z))
        self.at_default_, first = learn(accounts.training_rows(everyone, 0 * everyone, Z, Z), seed)
        # The accounts are in random order, so the first rows are a fair sample.
        account, age = (values[:_MAX_ROWS] for values in accounts.later_ages())
        self.in_default_: Learner | None = None
        later = np.zeros(0)
        if len(account):
            inputs = _inputs(accounts.history, account, age, Z, first, self._age_varying())
            rows = accounts.training_rows(account, age, *inputs)
            # The score at default is an offset, so that its slope shrinks towards 1, and not towards 0.
            learner, departure = learn(replace(rows, offset=rows.offset + first[account]), seed)
            later = first[account] + departure
            slopes = learner.coefficients.copy()
            slopes[1] += 1
            self.in_default_ = replace(learner, coefficients=slopes)
        final = accounts.rate.copy()
        self.calibration_ = np.zeros((len(self.to_come_), 2))
        for month in reversed(range(len(self.to_come_))):
            known, score = (account[age == month], later[age == month]) if month else (everyone, first)
            shift = accounts.average.shift(self.to_come_, known, month)
            self.calibration_[month] = accounts.calibrate(
                known, month, score, final, self.to_come_[month, -1], shift
            )
            due = np.flatnonzero(accounts.open & (accounts.observed == month))
            if len(due):
                ages = accounts.observed[due]
                share = self._share(accounts.history, accounts.average, due, ages, Z, first[None])
                final[due] += share * (1 - final[due])

    def _age_varying(self) -> Array:
        """The columns that count most at default. A model that an earlier release saved has none."""
        count = _MAX_AGE_VARYING
        if self.in_default_ is not None:
            count = (len(self.in_default_.coefficients) - 2 - len(LINEAR_SOURCES)) // 2
        return np.argsort(-np.abs(self.at_default_.coefficients[1:]), kind="stable")[:count]

    def _share(
        self, history: History, average: AverageToCome, account: Array, age: Array, Z: Array, first: Array
    ) -> Array:
        """The share of the balance at that age that is paid by the horizon."""
        shift = average.shift(self.to_come_, account, age)
        share = self._calibrated(first[:, account], age, shift)
        later = age > 0
        if self.in_default_ is not None and later.any():
            inputs = _inputs(history, account[later], age[later], Z, first.mean(axis=0), self._age_varying())
            share[later] = self._calibrated(self.in_default_.scores(*inputs), age[later], shift[later])
        return share

    def _calibrated(self, scores: Array, age: Array | int, shift: Array) -> Array:
        # Each fold's score is what was calibrated. Averaging log odds first would shrink the totals.
        level, slope = self.calibration_[age].T
        share = special.expit(level + shift + slope * scores).mean(axis=0)
        return np.asarray(share * (self.to_come_[age, -1] > 0))

    def _rate(self, sample: Sample) -> Array:
        Z = self._standardised(self._matrix(sample))
        shift = self._average(sample).shift(self.to_come_, np.arange(len(Z)), 0)
        return self._calibrated(self.at_default_.scores(Z, Z), 0, shift)

    def _rate_sql(self, sql: ModelSql) -> Value:
        if not self.to_come_[0, -1] > 0:
            return 0.0
        Z = [
            sql.keep(
                clip((x - centre) / spread, -_MAX_Z, _MAX_Z) if np.isfinite(spread) else 0.0,
                f"{name} standardised",
            )
            for x, name, centre, spread in zip(
                sql.X, self._design.names, self.centre_, self.spread_, strict=True
            )
        ]
        level, slope = self.calibration_[0]
        now = Sample(pd.DataFrame(index=[0]), None, self.training_.economy)
        level += self._average(now).shift(self.to_come_, np.zeros(1, int), 0)[0]
        scores = self.at_default_.scores_sql(Z, sql)
        return total(expit(level + slope * score) for score in scores) / len(scores)

    def _curve(self, sample: Sample) -> Array:
        if self.economy_ is None:
            return super()._curve(sample)
        return np.asarray(self._rate(sample)[:, None] * self._average(sample).timing(0))

    def _share_to_come(self, sample: Sample, book: Book, rows: Array) -> Array:
        Z = self._standardised(self._matrix(sample))
        age = book.ledger.observed[rows]
        average = self._average(sample)
        history = history_of(book, rows, average.macro_factor)
        share = self._share(history, average, np.arange(len(rows)), age, Z, self.at_default_.scores(Z, Z))
        return np.asarray(share[:, None] * average.timing(age))

    def drivers(self, book: Portfolio) -> pd.DataFrame:
        """What moves the scores of a book's accounts, at default and in default.

        Returns:
            A row for each stage and term. `effect` is the mean absolute contribution to the log odds (SHAP
            values for the trees), `share` its part of the stage's total, and `direction` the correlation of a
            number with its contribution.
        """
        known = sealed(book, "drivers")
        ledger = known.ledger
        preprocessor = self._preprocessor
        terms = {term_name(term): columns for term, columns in self._design.terms().items()}
        tables = []
        for stage, eligible in (("at default", None), ("in default", ledger.running & (ledger.observed > 0))):
            rows = known.systematic_sample(_SHAP_ACCOUNTS, eligible)
            sample = preprocessor.rows_of(known, rows)
            Z = self._standardised(self._matrix(sample))
            if stage == "at default":
                values = Z
                parts = self.at_default_.contributions(Z, Z, range(Z.shape[1]))
            elif self.in_default_ is not None and len(rows):
                history = history_of(known, rows, self._average(sample).macro_factor)
                width = Z.shape[1]
                first = self.at_default_.scores(Z, Z).mean(axis=0)
                varying = self._age_varying()
                linear, values = _inputs(
                    history, np.arange(len(rows)), ledger.observed[rows], Z, first, varying
                )
                sources = [width, *(width + 1 + at for at in LINEAR_SOURCES), *varying, *varying]
                parts = self.in_default_.contributions(linear, values, sources)
                terms = terms | {name: [at] for at, name in enumerate(["score at default", *FEATURES], width)}
            else:
                continue
            tables.append(_driver_table(stage, terms, values, parts))
        return pd.concat(tables, ignore_index=True)


def _driver_table(stage: str, terms: dict[str, list[int]], values: Array, parts: Array) -> pd.DataFrame:
    rows = []
    for name, columns in terms.items():
        part = parts[:, columns].sum(axis=1)
        part = part - part.mean()
        value = values[:, columns[:1]].sum(axis=1)
        ordered = len(columns) == 1 and np.ptp(part) > _ROUNDING and np.ptp(value) > 0
        rows.append((stage, name, np.abs(part).mean(), np.corrcoef(value, part)[0, 1] if ordered else np.nan))
    table = pd.DataFrame(rows, columns=["stage", "term", "effect", "direction"])
    table.insert(3, "share", ratio(table["effect"].to_numpy(float), table["effect"].sum()))
    return table.sort_values("effect", ascending=False)


def _inputs(
    history: History, account: Array, age: Array, Z: Array, first: Array, varying: Array
) -> tuple[Array, Array]:
    """The linear terms and the trees' features in default. `first` is each account's score at default.

    What drives early cures need not drive later payments, so the columns `varying` have slopes of their own,
    which move with the log of the age.
    """
    features = history.features(account, age)
    own = Z[:, varying][account]
    by_age = own * np.log(age / _MIDDLE_AGE)[:, None]
    linear = np.column_stack([first[account], linear_form(features), own, by_age])
    return linear, np.column_stack([Z[account], first[account], features])


class _TrainingAccounts:
    """The training accounts, in random order."""

    def __init__(self, book: Book, rows: Array, weighting: Weighting, average: AverageToCome) -> None:
        ledger = book.ledger
        self.average = average
        weights = ledger.weights(weighting)
        self.history = history_of(book, rows, average.macro_factor)
        self.rate = ledger.recovery_rate[rows]
        self.observed = ledger.observed[rows]
        self.close_month = ledger.close_month[rows]
        self.open = ledger.running[rows]
        self.weights = weights[rows] / weights[rows].mean()

    def later_ages(self) -> tuple[Array, Array]:
        """Each account and age from 1 at which it was open and after which it was still watched."""
        end = np.minimum(self.observed, self.close_month)
        account, age = np.nonzero(np.arange(1, self.observed.max()) < end[:, None])
        return account, age + 1

    def _share(self, account: Array, age: Array, final: Array) -> Array:
        """Of the balance at that age. It is negative where earlier receipts were taken back."""
        since = final[account] - self.history.paid[account, age]
        return np.asarray(since / self.history.balance(account, age))

    def training_rows(self, account: Array, age: Array, linear: Array, features: Array) -> TrainingRows:
        # The root of the balance: at full weight a few large debts would decide the fit, and the
        # calibration restores the totals.
        weights = np.sqrt(self.weights[account] * self.history.balance(account, age))
        offset = log_odds(self.average.at(account, age, self.observed[account] - 1))
        # An account's neighbouring months say nearly the same, so a few of them are enough to learn from.
        accounts = account.max() + 1
        wanted = np.clip(_THIN_TO_ROWS, 2 * accounts, 4 * accounts)
        fitted_on = (account // FOLDS + age) % max(1, round(len(age) / wanted)) == 0
        fitted_on |= len(age) < _THIN_FROM_ROWS
        share = np.clip(self._share(account, age, self.rate), 0, 1)
        return TrainingRows(linear, features, share, offset, weights, account, fitted_on)

    def calibrate(
        self, account: Array, month: int, score: Array, final: Array, average: float, shift: Array
    ) -> tuple[float, float]:
        """The level and slope that make these scores add up to the money that was still to come."""
        level = float(log_odds(average))
        if not len(account):
            return level, 1.0
        age = np.full(len(account), month)
        signed = self._share(account, age, final)
        share = np.clip(signed, 0, 1)
        money = self.weights[account] * self.history.balance(account, age)
        # The slope on tempered weights, or one huge debt would set it; then the level on the money itself.
        weights = np.sqrt(money)
        ridge = _PRIOR_ACCOUNTS * (weights @ weights) / weights.sum() ** 2
        y = np.column_stack([share, level + shift + score])
        slope_change = ridge_path(Rows(score[:, None], y, weights), [ridge])[0][1]
        # Scaled so that the total also bears what later negative months took back.
        share *= np.clip(ratio(money @ signed, money @ share), 0, 1)
        y = np.column_stack([share, level + shift + (1 + slope_change) * score])
        level_change = ridge_path(Rows(np.zeros((len(y), 0)), y, money), [ridge])[0][0]
        return level + level_change, 1 + slope_change


def completed_rates(book: Book, formula: str | None, weighting: Weighting, seed: int) -> Array:
    """Every account's final rate: known, or projected by `boosted` from this book alone."""

    def complete() -> Array:
        model = Boosted(formula, weighting, seed=seed).fit(book)
        return Fitted(model).remainder(book).final_rates(book.ledger)

    return shared(("completed", book, formula, weighting, seed), complete)
