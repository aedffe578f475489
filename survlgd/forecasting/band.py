"""The band around expected cash. It comes from the book's history, so that every model has one.

Its variance has three parts: the process variance of the accounts' own randomness; the parameter variance,
from a bootstrap; and the systemic variance of drift, economy and tail.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from survlgd.errors import warn
from survlgd.forecasting.drift import DRAWS
from survlgd.forecasting.projection import Cohorts, Projection
from survlgd.forecasting.tail import NEGLIGIBLE, relative_errors
from survlgd.models.chain_ladder import ChainLadder
from survlgd.numerics.blocks import Array, ratio
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Scenario
from survlgd.portfolio.ledger import Ledger
from survlgd.portfolio.runoff import Runoff, bootstrap_groups
from survlgd.wording import of_answers

_COLUMNS = ["expected", "low", "high", "receipts", "costs", "cures", "extrapolated"]
_CERTAIN = 1e-20  # a squared coefficient of variation that is only rounding
_MAX_LOG_ERROR = 5  # from the economy, so that a wild slope cannot overflow
# These are judgements.
_MIN_PROCESS_SHARE = 0.1  # the share of the mean square that the model's own spread never explains
_MAX_LADDER_ERROR = 0.25
_MAX_WIDTH = 2  # times the figure, beyond which a band is called too wide to use
# A bulk sale closes so many accounts in a month, this share of the open ones, and so many times the usual.
_MIN_SOLD = 20
_SOLD_SHARE = 0.25
_SOLD_RATIO = 4
_MAX_ACCOUNTS = 20_000  # from which the dispersions are taken
_DISPERSION_SHRINKAGE = 0.05  # the weight of the mean stretch of the same length in each one's dispersion
# One slope or factor stands for an effect on all kinds of cash, and so is less sure than its error says.
_SLOPE_RELATIVE_ERROR = 0.2


class Uncertainty:
    def __init__(
        self,
        projection: Projection,
        level: float,
        history: Book | None = None,
        level_variance: float = 0.0,
        leverage: float = 0.0,
    ) -> None:
        """Learns from the book's history how far its cash can be from what is expected.

        Args:
            history: has the past cash of the kind that is forecast, if that is not the ledger's own.
            level_variance: a further relative variance, common to all months.
            leverage: the squared Mahalanobis distance of these accounts' mean from the book's.
        """
        self.projection = projection
        self.level = level
        self.level_variance = level_variance
        self.leverage = leverage
        history = projection.history if history is None else history
        self.ledger = history.ledger
        self.group, self.counts = bootstrap_groups(self.ledger, projection.book.loan_rank, projection.seed)
        self.dispersion = _dispersions(self.ledger, history.systematic_sample(_MAX_ACCOUNTS))
        self.errors = self._relative_errors(np.ones(len(history), bool))

    def schedule(
        self,
        futures: Mapping[Scenario, Cohorts],
        slots: Array,
        segment: Array | None = None,
        unit_value: Array | float = 1.0,
    ) -> pd.DataFrame:
        """A row for each slot and a last one for the total, weighted over the scenarios.

        Args:
            segment: marks the book's accounts whose own history bears on the error.
            unit_value: what a unit of each month's cash counts for.
        """
        if not next(iter(futures.values())).to_come.any():
            return pd.DataFrame(0.0, range(len(slots) + 1), _COLUMNS)
        errors = [self.errors] if segment is None else [self.errors, self._relative_errors(segment)]
        extrapolated = np.arange(self.projection.until) >= self.projection.seen
        sums = []
        variances = []
        for scenario, cohorts in futures.items():
            layout = cohorts.layout(slots)
            valued = layout * np.broadcast_to(unit_value, cohorts.cash.shape).ravel()
            parts = (cohorts.cash, cohorts.lone, cohorts.costs, cohorts.cures, cohorts.cash * extrapolated)
            sums.append([valued @ part.ravel() for part in parts])
            mean = sums[-1][0]
            # A segment's level is known no better than its own history shows it.
            parameter = np.max([self._parameter_variance(cohorts, valued, each) for each in errors], axis=0)
            process = (
                self._process_variance(cohorts, layout) * ratio(mean, layout @ cohorts.cash.ravel()) ** 2
            )
            systemic = self._systemic_variance(cohorts, valued, scenario) + self.level_variance * mean**2
            systemic += self._shock_variance(mean[:-1])
            of_ladder = (_ladder_error(self.projection, self.ledger, cohorts) * mean) ** 2
            variances.append(parameter * (1 + self.leverage) + process + systemic + of_ladder)
        weights = np.array([scenario.weight for scenario in futures])
        weights = ratio(weights, weights.sum())
        cash, lone, costs, cures, beyond = np.tensordot(weights, sums, 1)
        # The law of total variance: within the scenarios, and between them.
        variance = weights @ (variances + (np.array(sums)[:, 0] - cash) ** 2)
        max_cash = layout @ cohorts.max_cash.ravel()
        max_cash[-1] = (cohorts.max_cash * cohorts.to_come).max(axis=1).sum()  # an account is settled once
        low, high = gamma_limits(cash, variance, self.level)
        high = np.minimum(high, np.maximum(max_cash, cash))
        expected = cash - lone
        if lone.any():  # it varies on its own, as a compound Poisson sum
            spread = special.ndtri((1 + self.level) / 2) * np.sqrt(lone * self.projection.mix.lone_dispersion)
            low = expected - np.hypot(cash - low, spread)
            high = expected + np.hypot(high - cash, np.minimum(spread, lone))
        columns = (expected, low, high, expected + costs - cures, costs, cures, beyond)
        return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))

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
        months = np.arange(self.projection.until)
        squares = layout @ (cohorts.cash_times_ead * self._dispersion(months, months + 1)).ravel()
        explained = layout @ cohorts.cash_squared.ravel()
        squares[-1] = cohorts.total_times_ead @ self._dispersion(cohorts.to_come.argmax(axis=1), cohorts.last)
        explained[-1] = cohorts.total_squared.sum()
        return np.asarray(
            np.maximum(squares - explained, _MIN_PROCESS_SHARE * np.maximum(squares, explained))
        )

    def _dispersion(self, age: Array, last: Array) -> Array:
        """A stretch that ends past the history is like the last one of its length."""
        beyond = np.maximum(last - self.ledger.horizon, 0)
        return np.asarray(self.dispersion[np.maximum(age - beyond, 0), last - beyond])

    def _shock_variance(self, monthly: Array) -> Array:
        """A passing shock moves cash from later months, so the total feels it only as far as none is left."""
        experience = self.projection.experience
        in_total = monthly * ratio(np.cumsum(monthly), monthly.sum())
        squares = np.append(monthly**2, in_total @ in_total)
        return np.asarray(squares * (0.0 if experience is None else experience.factors.shock_variance))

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
        strength = np.random.default_rng([projection.seed, 5]).normal(0, _SLOPE_RELATIVE_ERROR, DRAWS)
        squares = np.zeros(layout.shape[0])
        for draw in range(DRAWS):
            scale = np.ones(ahead.shape)
            if experience is not None:
                scale *= experience.multipliers(starts, projection.until, draw + 1) / estimate
                scale *= estimate ** strength[draw]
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


def _dispersions(ledger: Ledger, rows: Array) -> Array:
    """Age x last month: E[y²] / E[y], y being the share of EAD that is paid between the two."""
    paid_by = np.pad(np.cumsum(ledger.monthly_rates(rows), axis=1), ((0, 0), (1, 0)))
    months = np.arange(ledger.horizon + 1)
    weights = (ledger.observed[rows, None] >= months) * ledger.ead[rows, None]
    sums = (weights * paid_by).sum(axis=0) - paid_by.T @ weights
    squares = (
        (weights * paid_by**2).sum(axis=0) - 2 * paid_by.T @ (weights * paid_by) + paid_by.T**2 @ weights
    )
    # A stretch may have had next to no cash, so each is shrunk towards all those of its length.
    length = (months - months[:, None]).clip(0)
    count = np.bincount(length.ravel())
    squares, sums = (
        table + _DISPERSION_SHRINKAGE * (np.bincount(length.ravel(), table.ravel()) / count)[length]
        for table in (np.triu(squares, 1), np.triu(sums, 1))
    )
    return np.where(sums > NEGLIGIBLE * weights.sum(), ratio(squares, sums), 1).clip(0, 1)


def sale_timing_variance(book: Book) -> float:
    """Where workouts are sold in bulk: the relative variance that comes of not knowing when the next sale is.

    At each past month end, the open accounts' later cash is set against the book's run-off. It is the mean
    square of that error, less what the accounts' own randomness explains.
    """
    ledger = book.ledger
    if ledger.ages.default_month is None:
        return 0.0
    rows = book.systematic_sample(_MAX_ACCOUNTS)
    ages = np.arange(ledger.horizon)
    month = ledger.ages.default_month[rows, None] - ledger.ages.default_month.min() + ages
    last = ledger.observed[rows]
    was_open = ages < np.minimum(ledger.close_month[rows], last)[:, None]

    def by_month(values: Array) -> Array:
        return np.bincount(month[was_open], values[was_open])

    closing = by_month(ledger.close_month[rows, None] == ages + 1)
    share = ratio(closing, np.bincount(month[was_open]))
    if not ((closing >= _MIN_SOLD) & (share > _SOLD_SHARE) & (share > _SOLD_RATIO * np.median(share))).any():
        return 0.0
    paid = ledger.monthly_rates(rows)
    before = np.cumsum(paid, axis=1) - paid
    expected = (1 - before) * Runoff.of(ledger, "account").conditional_recovery()[:, last - 1].T
    error = ledger.recovery_rate[rows, None] - before - expected
    excess = (by_month(error) ** 2 - by_month(error**2)).sum()
    return max(float(ratio(excess, (by_month(expected) ** 2).sum())), 0.0)


def _ladder_error(projection: Projection, history: Ledger, cohorts: Cohorts) -> float:
    """What the open balances would pay by the book's own run-off, over the chain ladder's figure, less 1.

    The ladder multiplies each vintage's cash so far, so a vintage that has had no lump yet gets next to
    nothing. Every other model reads the open balances themselves, and has no such error.
    """
    if not isinstance(projection.fitted.model, ChainLadder):
        return 0.0
    months = min(projection.months, history.horizon)
    shares = np.diff(Runoff.of(history, "exposure").conditional_recovery(), axis=1, prepend=0)
    rows = cohorts.age < months
    to_come = cohorts.to_come[rows, :months]
    by_runoff = (cohorts.max_cash[rows, :1] * shares[cohorts.age[rows], :months] * to_come).sum()
    by_ladder = (cohorts.cash[rows, :months] * to_come).sum()
    return float(ratio(by_runoff - by_ladder, cohorts.cash.sum()))


def warn_of_thin_ladder(projection: Projection, history: Ledger, cohorts: Cohorts) -> bool:
    """Returns whether it has warned."""
    error = _ladder_error(projection, history, cohorts)
    is_thin = abs(error) > _MAX_LADDER_ERROR
    if is_thin:
        warn(of_answers.too_thin_for_chain_ladder(error))
    return is_thin


def warn_of_band(uncertainty: Uncertainty, cohorts: Cohorts, total: pd.Series) -> None:
    if warn_of_thin_ladder(uncertainty.projection, uncertainty.ledger, cohorts):
        return
    if total["high"] - total["low"] > _MAX_WIDTH * total["expected"] > 0:
        warn(of_answers.band_too_wide(total["low"] / total["expected"], total["high"] / total["expected"]))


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
