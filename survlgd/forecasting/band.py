"""The band around expected cash. It comes from the book's history, so that every model has one.

Its variance has four parts: the process variance of the accounts' own randomness; the parameter variance,
from a bootstrap; what sparse months may hide; and the systemic variance of drift, economy and tail.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from survlgd.forecasting.drift import DRAWS
from survlgd.forecasting.projection import Cohorts, Projection
from survlgd.forecasting.tail import NEGLIGIBLE, relative_errors
from survlgd.numerics.blocks import Array, ratio, tail_sums
from survlgd.portfolio.economy import Scenario
from survlgd.portfolio.ledger import Ledger
from survlgd.portfolio.runoff import Runoff, bootstrap_groups

_COLUMNS = ["expected", "low", "high", "receipts", "costs", "cures", "extrapolated"]
_CERTAIN = 1e-20  # a squared coefficient of variation that is only rounding
_MAX_LOG_ERROR = 5  # from the economy, so that a wild slope cannot overflow
# These are judgements.
_MIN_PROCESS_SHARE = 0.1  # the share of the mean square that the model's own spread never explains
_MIN_OLD_ACCOUNTS = 100  # the oldest, whose whole run-off shows the dispersion of what is to come
_MIN_OLD_HISTORY = 0.75  # of the longest history, for an account to be one of those
_SMOOTHING_KERNEL = (0.5, 1, 0.5)  # over neighbouring months
_DISPERSION_SHRINKAGE = 0.01  # the weight of the mean month in each month's dispersion
# One slope stands for the economy's effect on all kinds of cash, and so is less sure than its error says.
_SLOPE_RELATIVE_ERROR = 0.2


class Uncertainty:
    def __init__(self, projection: Projection, level: float) -> None:
        self.projection = projection
        self.level = level
        self.ledger = ledger = projection.history.ledger
        self.group, self.counts = bootstrap_groups(ledger, projection.book.loan_rank, projection.seed)
        self.monthly_dispersion, self.remaining_dispersion = _dispersions(ledger)
        self.errors = self._relative_errors(np.ones(len(ledger.ead), bool))
        self.month = np.minimum(np.arange(projection.until), ledger.horizon - 1)  # the nearest that was seen

    def schedule(
        self,
        futures: Mapping[Scenario, Cohorts],
        slots: Array,
        segment: Array | None = None,
        unit_value: Array | float = 1.0,
        level_variance: float = 0.0,
    ) -> pd.DataFrame:
        """A row for each slot and a last one for the total, weighted over the scenarios.

        Args:
            segment: marks the book's accounts whose own history bears on the error.
            unit_value: what a unit of each month's cash counts for.
            level_variance: a further relative variance, common to all months.
        """
        if not len(next(iter(futures.values())).cash):
            return pd.DataFrame(0.0, range(len(slots) + 1), _COLUMNS)
        errors = [self.errors] if segment is None else [self.errors, self._relative_errors(segment)]
        mix = self.projection.mix
        shares = {
            "expected": 1,
            "receipts": mix.receipts,
            "costs": mix.costs,
            "cures": mix.cures,
            "extrapolated": np.arange(self.projection.until) >= self.projection.seen,
        }
        sums = []
        variances = []
        for scenario, cohorts in futures.items():
            layout = cohorts.layout(slots)
            valued = layout * np.broadcast_to(unit_value, cohorts.cash.shape).ravel()
            sums.append([valued @ (cohorts.cash * share).ravel() for share in shares.values()])
            mean = sums[-1][0]
            # A segment's level is known no better than its own history shows it.
            parameter = np.max([self._parameter_variance(cohorts, valued, each) for each in errors], axis=0)
            process = (
                self._process_variance(cohorts, layout) * ratio(mean, layout @ cohorts.cash.ravel()) ** 2
            )
            systemic = self._systemic_variance(cohorts, valued, scenario) + level_variance * mean**2
            variances.append(parameter + process + self._sparse_month_variance(cohorts, valued) + systemic)
        weights = np.array([scenario.weight for scenario in futures])
        weights = ratio(weights, weights.sum())
        table = pd.DataFrame(np.tensordot(weights, sums, 1).T, columns=list(shares))
        expected = table["expected"].to_numpy()
        # The law of total variance: within the scenarios, and between them.
        variance = weights @ (variances + (np.array(sums)[:, 0] - expected) ** 2)
        max_cash = layout @ cohorts.max_cash.ravel()
        max_cash[-1] = (cohorts.max_cash * cohorts.to_come).max(axis=1).sum()  # an account is settled once
        low, high = gamma_limits(expected, variance, self.level)
        return table.assign(low=low, high=np.minimum(high, np.maximum(max_cash, expected)))[_COLUMNS]

    def _relative_errors(self, chosen: Array) -> Array:
        """Draws x age x month: the bootstrap's relative error in what accounts open at that age pay."""
        count = self.counts.shape[1]
        apart = Runoff.of(self.ledger, "exposure", np.where(chosen, self.group, count), count + 1)
        groups = Runoff(apart.paid[:count], apart.censored[:count])
        counts = np.vstack([np.ones(count), self.counts])
        return relative_errors(
            np.diff(groups.resampled(counts).conditional_recovery(), axis=-1, prepend=0), NEGLIGIBLE
        )

    def _parameter_variance(self, cohorts: Cohorts, layout: sparse.csr_array, errors: Array) -> Array:
        months = self.ledger.horizon
        cohort, month = np.nonzero(cohorts.to_come & (np.arange(self.projection.until) < months))
        places = (cohort * self.projection.until + month, cohorts.age[cohort] * months + month)
        cash = sparse.csr_array((cohorts.cash[cohort, month], places), (cohorts.cash.size, months**2))
        return np.asarray(((layout @ cash) @ errors.reshape(len(errors), -1).T).var(axis=1))

    def _process_variance(self, cohorts: Cohorts, layout: sparse.csr_array) -> Array:
        """The mean square of each account's cash, less the square of its mean."""
        squares = layout @ (cohorts.cash_times_ead * self.monthly_dispersion[self.month]).ravel()
        explained = layout @ cohorts.cash_squared.ravel()
        squares[-1] = cohorts.total_times_ead @ self.remaining_dispersion[self.month[cohorts.age]]
        explained[-1] = cohorts.total_squared.sum()
        return np.asarray(
            np.maximum(squares - explained, _MIN_PROCESS_SHARE * np.maximum(squares, explained))
        )

    def _sparse_month_variance(self, cohorts: Cohorts, layout: sparse.csr_array) -> Array:
        """A month seen on n accounts may well have missed one typical payment among n + 1.

        A bootstrap cannot tell.
        """
        reached = tail_sums(np.bincount(self.ledger.observed, minlength=self.ledger.horizon + 1))[1:]
        sample_size = reached[self.month]
        modelled = slice(self.projection.months)
        sample_size[modelled] = np.maximum(
            sample_size[modelled], self.projection.fitted.model.training_.complete
        )
        missed = cohorts.max_cash * np.median(self.monthly_dispersion) / (sample_size + 1)
        months = np.tile(np.arange(self.projection.until), len(missed))
        by_month = sparse.csr_array(
            (missed.ravel(), (np.arange(missed.size), months)), (missed.size, self.projection.until)
        )
        return np.asarray(((layout @ by_month) ** 2).sum(axis=1))

    def _systemic_variance(self, cohorts: Cohorts, layout: sparse.csr_array, scenario: Scenario) -> Array:
        projection = self.projection
        experience = projection.experience
        swings = self._economy_errors(scenario)
        if experience is None and swings is None and projection.tail is None:
            return np.zeros(layout.shape[0])
        starts, vintage = np.unique(cohorts.start, return_inverse=True)
        months = np.arange(projection.until)
        cell = (vintage[:, None] * projection.until + months).ravel()
        cash = layout @ sparse.csr_array(
            (cohorts.cash.ravel(), (np.arange(len(cell)), cell)), (len(cell), len(starts) * len(months))
        )
        ahead = np.clip(starts[:, None] + months + 1, 0, projection.months)
        estimate = 1.0 if experience is None else experience.multipliers(starts, projection.until)
        squares = np.zeros(layout.shape[0])
        for draw in range(DRAWS):
            scale = np.ones(ahead.shape)
            if experience is not None:
                scale *= experience.multipliers(starts, projection.until, draw + 1) / estimate
            if swings is not None:
                scale *= np.exp(swings[draw, ahead])
            if projection.tail is not None:
                scale *= 1 + projection.tail.errors[draw, : projection.until] * (months >= projection.months)
            squares += (cash @ (scale - 1).ravel()) ** 2
        return squares / DRAWS

    @cached_property
    def _past_swings(self) -> Array:
        """Draws x months ahead x columns: how far the economy has moved in as many months, either way."""
        fitted = self.projection.fitted
        economy = fitted.preprocessor.economy_of(self.projection.book)
        assert economy is not None
        assert fitted.design is not None
        series = [economy.series[name] for name in fitted.design.followed]
        first = max(each.first for each in series)
        random = np.random.default_rng([self.projection.seed, 3])
        length = max(economy.today - first, 1)
        months = self.projection.months
        start = first + random.integers(length - min(months, length // 2), size=(DRAWS // 2, 1))
        moves = np.stack([each.at(start + np.arange(months + 1)) - each.at(start) for each in series], -1)
        return np.vstack([moves, -moves])

    def _economy_errors(self, scenario: Scenario) -> Array | None:
        """Draws x months ahead: the log error from the slopes of current(x), and from any x that is held."""
        fitted = self.projection.fitted
        slopes, covariance = fitted.economy_slopes()
        past = fitted.preprocessor.economy_of(self.projection.book)
        if not len(slopes) or past is None or fitted.design is None:
            return None
        names = fitted.design.followed
        future = scenario.applied_to(past, fitted.model.training_.macro_lags)
        ahead = past.today + np.arange(self.projection.months + 1)
        gaps = np.column_stack(
            [future.series[name].at(ahead) - past.series[name].values.mean() for name in names]
        )
        random = np.random.default_rng([self.projection.seed, 4])
        covariance = covariance + _SLOPE_RELATIVE_ERROR**2 * np.outer(slopes, slopes)
        errors = random.multivariate_normal(np.zeros(len(names)), covariance, DRAWS, check_valid="ignore")
        held = np.array([name not in scenario.columns for name in names])
        log_errors = errors @ gaps.T + self._past_swings @ (slopes * held)
        return np.asarray(np.clip(log_errors, -_MAX_LOG_ERROR, _MAX_LOG_ERROR))


def _dispersions(ledger: Ledger) -> tuple[Array, Array]:
    """Sum of cash² over sum of cash x EAD: for each month's cash, and by age for all that is to come."""
    assert ledger.paid is not None
    paid = ledger.paid
    months = ledger.horizon
    monthly = [
        np.bincount(paid.indices, paid.data * by, months) for by in (paid.data, ledger.ead[ledger.payer])
    ]
    old_enough = np.sort(ledger.observed)[-_MIN_OLD_ACCOUNTS:][0]
    oldest = np.flatnonzero(ledger.observed >= max(old_enough, _MIN_OLD_HISTORY * ledger.observed.max()))
    later = tail_sums(ledger.monthly_rates(oldest))
    later *= ledger.close_month[oldest, None] > np.arange(months)
    remaining = [ledger.ead[oldest] ** 2 @ power for power in (later**2, later)]
    return _smoothed_ratio(*monthly), _smoothed_ratio(*remaining)


def _smoothed_ratio(top: Array, bottom: Array) -> Array:
    """A few large debts may make a sum, so each becomes (s[t - 1] + s[t + 1]) / 2 + s[t] + k mean(s)."""
    top, bottom = (
        np.convolve(sums, _SMOOTHING_KERNEL)[1:-1] + _DISPERSION_SHRINKAGE * sums.mean()
        for sums in (top, bottom)
    )
    return np.where(bottom > 0, ratio(top, bottom), 1)


def gamma_limits(mean: Array, variance: Array, level: float) -> tuple[Array, Array]:
    """Cash is skewed and never negative, and so is a gamma with the same two moments."""
    uncertain = (mean > 0) & (variance > _CERTAIN * mean**2)
    shape = np.where(uncertain, ratio(mean**2, variance), 1)
    low, high = (
        np.where(uncertain, special.gammaincinv(shape, tail) / shape, 1)
        for tail in ((1 - level) / 2, (1 + level) / 2)
    )
    # With a spread far above its mean, a gamma puts nearly all its weight at 0, and would claim certainty.
    normal_high = (variance > mean**2) * (mean + special.ndtri((1 + level) / 2) * np.sqrt(variance))
    return mean * np.minimum(low, 1), np.maximum(mean * np.maximum(high, 1), normal_high)
