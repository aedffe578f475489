"""Zhang and Thomas's model: Cox with the recovery rate as its time."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.errors import check_between, check_choice
from survlgd.models import saved_format as saved
from survlgd.models.cox import COX_PARAMETERS, MAX_SQL_HAZARD, CoxFamily, complete_cohort
from survlgd.models.self_check import NO_RECOVERY, BiasTest
from survlgd.models.sql_arithmetic import Value, at_most, case, exp, total
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import Training, TrainingBook
from survlgd.numerics.blocks import Array, slices
from survlgd.numerics.measures import best_of, r_squared
from survlgd.numerics.partial_likelihood import CoxProblem, survival
from survlgd.numerics.risk_sets import Records
from survlgd.options import has_settings
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import TOLERANCE
from survlgd.portfolio.ledger import Ledger
from survlgd.regressors.estimator import distribution_table
from survlgd.wording import of_models

Finished = Literal["closed_or_complete", "closed"]
_MIN_QUANTILE = 1e-6  # a level of 0 or 1 has no finite hazard


@has_settings
class ZhangThomas(CoxFamily):
    """Cox with the recovery rate in the place of time.

    A finished workout is an event at its rate, and an open one is censored at its rate so far. That gives
    each account a whole distribution:

        P(rate > r) = S0(r) ^ exp(x'b)

    A positive coefficient therefore lowers recovery. The prediction is a quantile of that distribution, or
    its mean.

    Source: Zhang and Thomas's model, as described in Prívara, Kolman and Witzany, Recovery Rates in Consumer
    Lending.

    Args:
        quantile: a level between 0 and 1, or "mean". By default the level with the best R².
        finished: which workouts have ended: "closed_or_complete", or "closed" as the paper words it.
    """

    quantile: float | Literal["mean"] | None = None
    finished: Finished = "closed_or_complete"
    name = "zhang-thomas"
    _needs_payments: ClassVar[bool] = False
    _grouped: ClassVar[bool] = False
    # The baseline is kept on this many equal steps, so that a saved model does not list the accounts' rates.
    _steps: ClassVar[int] = 1000
    _parameters: ClassVar[saved.Fields] = {
        **COX_PARAMETERS,
        "quantile": ("quantile_", saved.NUMBER_OR_WORD),
        "search": ("search_", saved.SEARCH),
    }

    def _records(self, ledger: Ledger) -> tuple[Records, Array]:
        check_choice("finished", self.finished, get_args(Finished))
        seen = ledger.observed > 0
        ended = (ledger.close_month <= ledger.observed) | (ledger.complete & (self.finished != "closed"))
        rates = ledger.recovery_rate[seen]
        rounded = _to_step(rates, self._steps) / self._steps if self._grouped else rates
        values, codes = np.unique(rounded, return_inverse=True)
        new = np.diff(values, prepend=-1) > TOLERANCE  # rates that differ only by rounding are ties
        time = (np.cumsum(new) - 1)[codes]
        weights = ledger.weights(self.weighting)[seen]
        return Records.single(time, ended[seen] & (rates < 1), weights, int(new.sum())), values[new]

    def _fit(self, data: TrainingBook, training: Training) -> None:
        book = data.whole(self.name)
        ledger = book.ledger
        records, times = self._records(ledger)
        self._learn_design(data, "observed")
        rows = self._rows(book, records)
        self._solve(CoxProblem(rows.blocks(), self.ties), data)
        last = np.searchsorted(_to_step(times, self._steps), np.arange(self._steps + 1), "right")
        self.hazard_ = np.append(0, self.hazard_)[last]
        self.search_ = np.zeros((0, 2))
        self.quantile_ = self.quantile
        if self.quantile is None:
            complete = complete_cohort(ledger, "the scores that choose the quantile")
            levels = np.arange(1, 100) / 100
            index = self._index(rows.X[complete[ledger.observed > 0]])
            order = np.argsort(-index)  # in order, each search is quick
            rates = ledger.recovery_rate[complete][order]
            weights = ledger.weights(self.weighting)[complete][order]
            scores = np.array(
                [r_squared(rates, self._quantile(index[order], level), weights) for level in levels]
            )
            self.quantile_ = float(levels[best_of(scores)])
            self.search_ = np.column_stack([levels, scores])
        elif self.quantile != "mean":
            check_between("quantile (or 'mean')", self.quantile, _MIN_QUANTILE, 1 - _MIN_QUANTILE)
        if self.quantile_ != "mean":
            self.notes_.append(of_models.quantile_is_no_mean(self.quantile_))

    def _bias(self, book: Book, kinds: Mapping[str, str], screened: bool = False) -> pd.DataFrame:
        """Also of the mass at 0, which is too small where open workouts have not paid yet."""
        ledger = book.ledger
        seen = ledger.observed > 0
        chance = np.zeros(len(book))
        index = self._index(self._matrix(self._preprocessor.cohort_of(book, "observed")))
        chance[seen] = 1 - survival(self.hazard_[:1], index)[:, 0]
        nothing = _to_step(ledger.recovery_rate, self._steps) == 0
        weights = ledger.weights(self.weighting) * ledger.complete
        at_zero = BiasTest(book, weights, chance, nothing.astype(float)).table({})
        tables = [super()._bias(book, kinds, screened), at_zero.assign(covariate=NO_RECOVERY)]
        return pd.concat(tables, ignore_index=True)

    def _remedy_for_bias(self) -> of_models.Remedy:
        return "model" if self.quantile_ == "mean" else "mean"

    def search(self) -> pd.DataFrame:
        """How well each quantile that was tried fits the complete training accounts.

        Returns:
            A row for each: quantile and r2. There are none if the quantile was given.
        """
        return pd.DataFrame(self._fitted().search_, columns=["quantile", "r2"])

    def _times(self) -> pd.Index:
        return pd.Index(np.arange(self._steps + 1) / self._steps, name="recovery_rate")

    def _quantile(self, index: Array, level: float) -> Array:
        """What the events leave unaccounted for lies at 1."""
        needed = -np.log1p(-level) * np.exp(-index) * (1 - TOLERANCE)
        return np.asarray(np.minimum(np.searchsorted(self.hazard_, needed), self._steps) / self._steps)

    def _moments(self, index: Array) -> Array:
        """The mean and the mean square, as areas under the survival function."""
        grid = self._times().to_numpy()
        areas = np.column_stack([np.diff(grid), np.diff(grid**2)])
        blocks = slices(len(index), self._steps)
        return np.vstack([survival(self.hazard_[:-1], index[rows]) @ areas for rows in blocks])

    def _rate(self, sample: Sample) -> Array:
        index = self._index(self._matrix(sample))
        if isinstance(self.quantile_, str) or self.quantile_ is None:
            return np.clip(self._moments(index)[:, 0], 0, 1)
        return self._quantile(index, self.quantile_)

    def _rate_sql(self, sql: ModelSql) -> Value:
        hazard = np.minimum(self.hazard_, MAX_SQL_HAZARD)
        steps = len(hazard) - 1
        hazard_ratio = self._hazard_ratio_sql(sql)
        levels, first, counts = np.unique(hazard[:-1], return_index=True, return_counts=True)
        if isinstance(self.quantile_, str) or self.quantile_ is None:
            widths = zip(levels, counts / steps, strict=True)
            return total(width * exp(-level * hazard_ratio) for level, width in widths)
        needed = sql.keep(-np.log1p(-self.quantile_) * (1 - TOLERANCE) / hazard_ratio)
        rates = zip(levels, first / steps, strict=True)
        return case([(at_most(needed, level), rate) for level, rate in rates], 1.0)

    def predict_distribution(
        self,
        data: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        scenario: Any = None,
    ) -> pd.DataFrame:
        """The predicted distribution of each account's recovery rate.

        Returns:
            A row for each account: mean, variance, p_zero, p_one, and a column such as q0.05 for each
            quantile.
        """
        sample = self._preprocessor.sample(data, scenario)
        index = self._index(self._matrix(sample))
        mean, square = self._moments(index).T
        above = survival(self.hazard_[[0, -2]], index)
        moments = mean, np.maximum(square - mean**2, 0), 1 - above[:, 0], above[:, 1]
        table = distribution_table(*moments, partial(self._quantile, index), quantiles)
        return table.set_axis(sample.frame.index)


class ZhangThomasGrouped(ZhangThomas):
    """Zhang and Thomas's model with rates rounded to steps of 0.05.

    It is `ZhangThomas`, P(rate > r) = S0(r) ^ exp(x'b), on 21 values of r.

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Args:
        quantile: as in `ZhangThomas`.
        finished: as in `ZhangThomas`.
    """

    name = "zhang-thomas-grouped"
    _grouped = True
    _steps = 20


def _to_step(rates: Array, steps: int) -> Array:
    """The nearest step. A half goes up, whatever rounding has done to it."""
    return np.asarray(np.floor((rates + TOLERANCE) * steps + 0.5))
