"""The book's activity by calendar month, and the as-of date that it supports.

A scan statistic tries every window of months against what the accounts' ages predict. The thresholds are
judgements. The tests hold them to finding each planted fault and sparing clean books.
"""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from survlgd.io.layouts.tidy_tables import Tables
from survlgd.io.raw import Array, Note
from survlgd.io.values.dates import NEVER, month_end, month_of, month_start
from survlgd.numerics.blocks import Summable, Sums, ratio, tail_sums
from survlgd.portfolio.flows import CURED, Flows, Monthly, Timing, ages_at
from survlgd.wording import of_books

_GAP_RATIO = 0.6  # of the payers expected: lower than a slump or a weak December goes
_IN_PERIOD = 0.98  # of the payers, in the one month of each period
_PEAK_RATIO = 2.5  # times the median month's payers
_MAX_PEAKS = 0.2  # of the months; more are the book's usual level
_LOW_SEASON = 0.8  # of those expected, in the same months of every year
_ENDED_RATIO = 0.25  # of those expected: what is left is promised payments or typos
_SIZE_SHIFT = np.log(1.6)  # below the doubling that overlapping extracts cause
_CANDIDATE_LLR = 2.0  # log-likelihood ratios: one that is worth a closer look,
_CRITICAL_LLR = 9.0  # and one that convinces, which is high because every window is tried
_MAX_CANDIDATES = 8
_CORRELATION = 0.3  # between one account's paying in one month and in another,
_CORRELATED_MONTHS = 6  # over at most so many months
_MIN_DISPERSION = 0.3  # of a Poisson count's, however sure the payers are
_MIN_LOG_VARIANCE = 0.01  # of payment sizes, which is 0 where all pay the same instalment
_STRAY_PAYERS = 0.002  # of all the book's, that may lie outside its ledger's true span
_NEIGHBOURS = 6  # months on each side of a window's edge
_MANY_PAYERS = 30
_ROUNDING = 1e-9  # left by a difference of running sums
_LONG_SILENCE = 12  # months without any date
_STRAY_DATES = 0.05  # of all dates
_MAX_SHARE_BY_THEN = 0.85  # of a month's dates: too few follow a later day to be missed
_SURE_P_VALUE = 0.002
_DOUBTFUL_P_VALUE = 0.02


def today() -> int:
    return (datetime.date.today() - datetime.date(1970, 1, 1)).days


def month_name(month: int) -> str:
    return str(np.datetime64(month, "M"))


def _day_name(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def activity_of(tables: Tables, as_of: int) -> pd.DataFrame:
    """A row for each vintage and age. Those of several parts of a book may be stacked.

    `log_size` and `log_size_squared` are the sums of log(receipts / EAD) over the payers, and of its square.
    """
    tables = tables.excerpt()
    payments = tables.payments
    assert payments is not None
    ages = ages_at(tables, as_of, None)
    assert ages.default_month is not None
    last = np.minimum(ages.months_since_default, ages.close_month)
    # Many ledgers hold nothing for an account that cured, so its silence says nothing.
    has_rows = np.bincount(payments.account, minlength=len(last)) > 0
    last[(ages.outcome == CURED) & ~has_rows] = 0
    width = int(last.max(initial=0)) + 1
    vintages, vintage = np.unique(ages.default_month, return_inverse=True)
    cells = len(vintages) * width
    ending = np.bincount(vintage * width + last, minlength=cells).reshape(-1, width)
    timing = Timing.of(payments, ages)
    flows = Flows(payments.account, timing.month, {"receipt": payments.amount})
    flows = flows.where(timing.counts & (payments.amount > 0) & (timing.month <= last[payments.account]))
    paid = Monthly.of(flows, flows.recovered, tables.terms["ead"], width)
    cell = vintage[paid.account] * width + paid.month
    log_size = np.log(paid.amount) - np.log(paid.ead[paid.account])
    table = pd.DataFrame(
        {
            "vintage": np.repeat(vintages, width),
            "age": np.tile(np.arange(width), len(vintages)),
            "at_risk": tail_sums(ending).ravel(),
            "payers": np.bincount(cell, minlength=cells),
            "log_size": np.bincount(cell, log_size, cells),
            "log_size_squared": np.bincount(cell, log_size**2, cells),
        }
    )
    return table[(table["age"] > 0) & (table["at_risk"] > 0)]


@dataclass(frozen=True)
class Window:
    first: int  # month numbers
    last: int
    ratio: float  # observed over expected


class Activity:
    """An age-period-cohort table, with one entry for each cell. `trusted` and `inside` mark months."""

    def __init__(self, parts: Sequence[pd.DataFrame]) -> None:
        table = pd.concat(parts).groupby(["vintage", "age"], as_index=False).sum()
        self.age = table["age"].to_numpy(np.intp)
        calendar = table["vintage"].to_numpy(np.intp) + self.age
        self.first_month = int(calendar.min()) if len(calendar) else 0
        self.month = calendar - self.first_month
        self.months = int(self.month.max(initial=-1)) + 1
        self.last_month = self.first_month + self.months - 1
        self.vintage = pd.factorize(table["vintage"])[0]
        self.at_risk = table["at_risk"].to_numpy(float)
        self.payers = table["payers"].to_numpy(float)
        self.log_size = table["log_size"].to_numpy(float)
        self.log_size_squared = table["log_size_squared"].to_numpy(float)

    def _by_month(self, values: Array) -> Array:
        return np.bincount(self.month, values, self.months)

    def _by_age(self, values: Array, trusted: Array) -> Array:
        return np.bincount(self.age, values * trusted[self.month])

    def _window(self, inside: Array, to_expected: float) -> Window:
        months = np.flatnonzero(inside) + self.first_month
        return Window(int(months[0]), int(months[-1]), to_expected)

    def period(self) -> int:
        """The months from one payment date to the next, where cash is recorded by quarter, half or year."""
        payers = self._by_month(self.payers * (self.age > 1))  # month 1 also has the month of default's cash
        for period in (12, 6, 3):
            by_place = np.bincount(np.arange(self.months) % period, payers, period)
            dates = np.count_nonzero(payers[by_place.argmax() :: period])
            if dates > 1 and by_place.max() >= max(_IN_PERIOD * payers.sum(), _MANY_PAYERS):
                return period
        return 1

    def _usual_months(self) -> Array:
        """Those with payers, but for the few in which a bulk sale makes nearly every account one."""
        payers = self._by_month(self.payers)
        paying = payers > 0
        level = ratio(payers, self._by_month(self._expected_payers(paying)))
        peaks = (level > _PEAK_RATIO * np.median(level[paying] if paying.any() else 0)) & (
            payers >= _MANY_PAYERS
        )
        return np.asarray(paying & ~peaks if peaks.sum() <= _MAX_PEAKS * paying.sum() else paying)

    def gaps(self) -> list[Window]:
        """The windows in which far fewer accounts pay than their ages predict. The strongest prevail."""
        if self.period() > 1:
            return []
        trusted = self._usual_months()
        tried = np.zeros(self.months, bool)
        gaps: list[Window] = []
        for _ in range(_MAX_CANDIDATES if trusted.any() else 0):
            inside = self._weakest_window(trusted, tried)
            if inside is None:
                break
            tried |= inside
            to_expected = self._confirmed_ratio(inside, trusted & ~inside)
            if to_expected is None or self._is_season(inside, trusted & ~inside, to_expected):
                continue
            trusted &= ~inside
            gap = self._window(self._to_the_edges(inside, trusted), to_expected)
            if not any(gap.first <= other.last and other.first <= gap.last for other in gaps):
                gaps.append(gap)
        return sorted(gaps, key=lambda gap: gap.first)

    def _is_season(self, inside: Array, trusted: Array, to_expected: float) -> bool:
        """Whether the same months of other years are about as low."""
        of_year = np.arange(self.months) % 12
        same = np.isin(of_year, of_year[inside]) & trusted
        expected = self._by_month(self._expected_payers(trusted)) @ same
        usual = float(ratio(self._by_month(self.payers) @ same, expected))
        return 0 < usual < _LOW_SEASON and to_expected > _GAP_RATIO * usual

    def _expected_payers(self, trusted: Array) -> Array:
        """Indirect standardisation: those at risk times the share that paid at that age, if trusted."""
        payers = self._by_age(self.payers, trusted)
        at_risk = self._by_age(self.at_risk, trusted)
        rate = ratio(payers, at_risk)
        # In a book of one vintage, a missing month is an unseen age. Busy ages around it say what to expect.
        seen = np.flatnonzero(at_risk)
        for age in np.flatnonzero(at_risk == 0) if len(seen) > 3 else ():
            at = int(np.searchsorted(seen, age))
            around = seen[max(at - 3, 0) : at + 3]
            close = at and age - seen[at - 1] <= 12 and np.ptp(around) <= 18
            if close and payers[around].min() >= _MANY_PAYERS:
                rate[age] = rate[around].min()
        return np.asarray(self.at_risk * rate[self.age])

    def _weakest_window(self, trusted: Array, tried: Array) -> Array | None:
        """Kulldorff's Poisson scan statistic: each window's payers against the other trusted months'."""
        payers = self._by_month(self.payers)
        predicted = self._by_month(self._expected_payers(trusted))
        observed = _window_sums(payers)
        expected = _window_sums(predicted)
        rest = payers @ trusted - _window_sums(payers * trusted)
        rest_expected = predicted @ trusted - _window_sums(predicted * trusted)
        with np.errstate(all="ignore"):
            llr = _log_likelihood_ratio(observed, expected, rest, rest_expected)
            low = observed / expected < _GAP_RATIO * rest / rest_expected
        eligible = (expected > 0) & (rest_expected > _ROUNDING) & (_window_sums(tried) == 0)
        return _best_window(np.where(low & eligible, llr, 0), _CANDIDATE_LLR)

    def _confirmed_ratio(self, inside: Array, trusted: Array) -> float | None:
        """Observed over expected payers, if it is a sudden fall that chance does not explain."""
        predicted = self._expected_payers(trusted)
        cells = inside[self.month] & (predicted > 0)
        observed = self.payers[cells].sum()
        expected = predicted[cells].sum()
        if not observed < _GAP_RATIO * expected:
            return None
        # Quasi-Poisson: the design effect 1 + rho (m - 1) of an account's m months, times the binomial 1 - p.
        months = self.at_risk[cells].sum() / self._by_month(self.at_risk * cells).max()
        chance = (predicted[cells] ** 2 / self.at_risk[cells]).sum() / expected
        design_effect = 1 + _CORRELATION * min(months - 1, _CORRELATED_MONTHS)
        dispersion = design_effect * max(1 - chance, _MIN_DISPERSION)
        rest = self.payers[trusted[self.month]].sum()
        if _log_likelihood_ratio(observed, expected, rest, rest) < _CRITICAL_LLR * dispersion:
            return None
        # A fault in the data hits the same vintages suddenly. A slump or a worse vintage does not.
        for within, beside in _across_the_edges(inside, trusted):
            predicted_beside = np.bincount(self.vintage, predicted * beside[self.month])
            level = ratio(np.bincount(self.vintage, self.payers * beside[self.month]), predicted_beside)
            edge = within[self.month] & (predicted_beside > 0)[self.vintage]
            at_that_level = (predicted * level[self.vintage])[edge].sum()
            if at_that_level > 0 and self.payers[edge].sum() >= _GAP_RATIO * at_that_level:
                return None
        return float(observed / expected)

    def _to_the_edges(self, inside: Array, trusted: Array) -> Array:
        """A window reaches the book's first or last month where next to nothing lies beyond it."""
        observed = self._by_month(self.payers)
        expected = self._by_month(self._expected_payers(trusted))
        strays = 2 + _STRAY_PAYERS * observed.sum()
        months = np.flatnonzero(inside)
        grown = inside.copy()
        for beyond in (slice(months[0]), slice(months[-1] + 1, None)):
            grown[beyond] = observed[beyond].sum() <= _GAP_RATIO * expected[beyond].sum() + strays
        return grown

    def size_shift(self) -> Window | None:
        """The window in which the mean of log(receipts / EAD) suddenly shifts, by the Gaussian scan."""
        if self.payers.sum() < 2 * _MANY_PAYERS:
            return None
        payers = self._by_month(self.payers)
        count = _window_sums(payers)
        total = _window_sums(self._by_month(self._size_residuals(np.ones(self.months, bool))))
        with np.errstate(all="ignore"):
            between = (
                total**2 / count / (1 - count / payers.sum())
            )  # the sum of squares between the two parts
        inside = _best_window(np.where((count >= 10) & (count <= payers.sum() / 2), between, 0), 1)
        if inside is None:
            return None
        residuals = self._size_residuals(~inside)
        compared = self.payers * (self._by_age(self.payers, ~inside) > 0)[self.age]
        rest = ~inside[self.month]
        first_moment = self.log_size[rest].sum() / self.payers[rest].sum()
        second_moment = self.log_size_squared[rest].sum() / self.payers[rest].sum()
        variance = max(second_moment - first_moment**2, _MIN_LOG_VARIANCE)

        def mean(months: Array) -> float:
            return float(ratio(residuals @ months[self.month], compared @ months[self.month]))

        shift = mean(inside)
        # The effective sample size: an account pays alike from month to month.
        accounts = compared @ inside[self.month] / min(inside.sum(), _CORRELATED_MONTHS)
        edges = _across_the_edges(inside, ~inside & (payers > 0))
        sudden = all((mean(within) - mean(beside)) * np.sign(shift) > _SIZE_SHIFT for within, beside in edges)
        if abs(shift) > _SIZE_SHIFT and sudden and shift**2 * accounts / variance > 2 * _CRITICAL_LLR:
            return self._window(inside, float(np.exp(shift)))
        return None

    def _size_residuals(self, trusted: Array) -> Array:
        """Each cell's sum of log sizes, less that of as many payers of its age in the trusted months."""
        payers = self._by_age(self.payers, trusted)
        mean = ratio(self._by_age(self.log_size, trusted), payers)
        return np.asarray((self.log_size - self.payers * mean[self.age]) * (payers > 0)[self.age])


def _window_sums(by_month: Array) -> Array:
    """First month x last month: the sum over each window. 0 where the last is before the first."""
    running = np.cumsum(by_month, dtype=float)
    return np.asarray(np.triu(running - (running - by_month)[:, None]))


def _best_window(scores: Array, threshold: float) -> Array | None:
    first, last = np.unravel_index(np.nan_to_num(scores).argmax(), scores.shape)
    if not scores[first, last] > threshold:
        return None
    inside = np.zeros(len(scores), bool)
    inside[first : last + 1] = True
    return inside


def _log_likelihood_ratio(observed: Array, expected: Array, rest: Array, rest_expected: Array) -> Array:
    """For two Poisson counts, against their having the same ratio to what is expected."""
    pooled = (observed + rest) / (expected + rest_expected)
    of_window = special.xlogy(observed, observed / (expected * pooled))
    return np.asarray(of_window + special.xlogy(rest, rest / (rest_expected * pooled)))


def _across_the_edges(inside: Array, trusted: Array) -> Iterator[tuple[Array, Array]]:
    """At each end of a window that has trusted months beside it: its own nearest months, and those."""
    months = np.arange(len(inside))
    first, last = np.flatnonzero(inside)[[0, -1]]
    for edge, beyond in ((first - 0.5, months < first), (last + 0.5, months > last)):
        close = np.abs(months - edge) < _NEIGHBOURS
        beside = close & trusted & beyond
        if beside.any():
            yield close & inside, beside


@dataclass(frozen=True)
class EndOfData:
    """The default as-of date: the end of the last whole month that the bulk of the data supports."""

    day: int | None  # None without dates
    notes: tuple[Note, ...] = ()  # why it is not the end of the latest date's month

    @classmethod
    def of(cls, parts: Summable[Tables]) -> "EndOfData":
        tallies, youngest, with_payments = parts.sum(_dates)
        if not tallies:
            return cls(None)
        counts = pd.concat(tallies).groupby(level=0).sum()
        counts, notes = without_strays(counts, max(youngest, default=None))
        last = int(month_of(counts.index.to_numpy())[-1])
        if with_payments:
            (activity,) = parts.sum(partial(_activity, int(month_end(np.array(last)))))
            last, ended = _last_month_with_cash(Activity(activity), last)
            notes += ended
            counts = counts[counts.index <= month_end(np.array(last))]
            if len(counts):
                last, unfinished = _last_whole_month(counts, last)
                notes += unfinished
        return cls(int(month_end(np.array(last))), tuple(notes))


def _dates(tables: Tables) -> Sums:
    """How often each day is named; the latest default with no closure; whether there is cash."""
    terms = tables.terms
    payments = tables.payments
    if "default_date" not in terms or not len(tables.covariates):
        return [], [], int(payments is not None)
    closed = terms.get("close_date", np.full(len(tables.covariates), NEVER))
    days = [terms["default_date"], closed[closed != NEVER]]
    if "months_observed" in terms:
        days.append(month_end(month_of(terms["default_date"]) + terms["months_observed"]))
    if payments is not None and payments.day is not None:
        days.append(payments.day)
    elif payments is not None:
        days.append(month_end(month_of(terms["default_date"])[payments.account] + payments.when))
    unclosed = terms["default_date"][closed == NEVER]
    youngest = [int(unclosed.max())] if len(unclosed) else []
    return [_tally(each) for each in days if len(each)], youngest, int(payments is not None)


def _tally(days: Array) -> pd.Series:
    first = int(days.min())
    counts = np.bincount(np.subtract(days, first, dtype=np.intp))
    return pd.Series(counts[counts > 0], np.flatnonzero(counts) + first)


def _activity(as_of: int, tables: Tables) -> Sums:
    return ([activity_of(tables, as_of)],)


def without_strays(counts: pd.Series, youngest_open: int | None) -> tuple[pd.Series, list[Note]]:
    """Dates after a long silence are typos or placeholders if they are still to come, or if they are few."""
    days = counts.index.to_numpy()
    later = tail_sums(counts.to_numpy())
    for at in np.flatnonzero(np.diff(month_of(days)) > _LONG_SILENCE) + 1:
        # A late recovery on an old book is real, and moves no open account's age that matters.
        matters = youngest_open is not None and 0 <= days[at - 1] - youngest_open < 2 * 365
        if days[at] > today() or (matters and later[at] <= _STRAY_DATES * later[0]):
            strays = of_books.stray_dates(_day_name(days[at]), _day_name(days[-1]))
            return counts.iloc[:at], [Note(strays, rows=int(later[at]), kind="warning")]
    return counts, []


def _last_month_with_cash(activity: Activity, last: int) -> tuple[int, list[Note]]:
    for gap in activity.gaps()[-1:]:
        if gap.last == activity.last_month and gap.ratio < _ENDED_RATIO and gap.first > activity.first_month:
            ended = of_books.cash_ends_early(month_name(gap.first - 1), month_name(last), gap.ratio)
            return gap.first - 1, [Note(ended, kind="warning")]
    return last, []


def _last_whole_month(counts: pd.Series, last: int) -> tuple[int, list[Note]]:
    """An extract from the middle of a month lacks the share of dates that usually fall later in one."""
    days = counts.index.to_numpy()
    months = month_of(days)
    if months[0] == last or months[-1] < last:
        return last, []
    day_of_month = days - month_start(months)
    usual = np.bincount(day_of_month, counts.to_numpy() * (months < last), 31)
    final = np.bincount(day_of_month, counts.to_numpy() * (months == last), 31)
    # A binomial test at each day up to the 27th. One made-up date, spread over the month, smooths the shares.
    by_then = (np.cumsum(usual) + np.arange(1, 32) / 31)[:27] / (usual.sum() + 1)
    early = np.cumsum(final)[:27]
    expected_later = early * (1 - by_then) / by_then
    short = (by_then < _MAX_SHARE_BY_THEN) & (final.sum() - early < _ENDED_RATIO * expected_later)
    p_value = np.where(short, special.bdtrc(early - 1, int(final.sum()), by_then), 1.0).min()
    if p_value < _SURE_P_VALUE or days[-1] <= today() < month_end(np.array(last)):
        return last - 1, [Note(of_books.last_month_unfinished(month_name(last)), rows=int(final.sum()))]
    if p_value < _DOUBTFUL_P_VALUE and day_of_month[-1] < 3:
        doubt = of_books.last_month_doubtful(_day_name(days[-1]), month_name(last))
        return last, [Note(doubt, kind="warning")]
    return last, []
