"""Completes the open workouts of a calibration or a validation, from the book's pattern or from a model.

The pattern is what open and closed workouts did at the same ages. For an age a and a later month m, take the
accounts that were open at a and were observed through m, whether or not they closed in between. Their flows
in m, over their balances at a, is the pattern. One open at a today is expected to follow it, up to the
maximum recovery period. A model's flows are those of `forecast`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from survlgd.forecasting.band import warn_of_thin_ladder
from survlgd.forecasting.projection import ExpectedCash, Projection
from survlgd.io.values.dates import NEVER
from survlgd.models.chain_ladder import ChainLadder
from survlgd.models.interface import Fitted
from survlgd.models.registry import fitted_for
from survlgd.numerics.blocks import Array, ratio
from survlgd.numerics.resampling import bootstrap_size, draw_counts, random_groups
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Scenario
from survlgd.portfolio.flows import TOLERANCE, discount
from survlgd.regulatory.economic_lgd import Economic

PATTERN = "pattern"
# These are judgements.
MATERIAL_LATE_CASH = 0.01  # of EAD, after the maximum recovery period, where no projection reaches
MIN_IN_POOL = 10  # accounts behind a pool's own pattern for an age and month; else it is the book's
_MIN_BALANCE = 0.01  # of EAD, to count at a reference age
_SIGNS = np.array([-1.0, 1.0, 1.0])  # of recoveries, costs and drawings in the loss


@dataclass(frozen=True)
class Workouts:
    """Defaults in units of their own exposure, so that each counts once."""

    pool: Array
    loan_rank: Array
    rate: Array
    months_since_default: Array
    close_month: Array
    flows: Array  # recoveries, costs, drawings x accounts x months within the period
    outside: Array  # the same three, after the period, discounted to the start
    upfront_cost: Array
    drawings_in_ead: bool
    floored: bool
    expected: Array | None = None  # as `flows`: what a model expects, where it takes the pattern's place

    @classmethod
    def of(cls, book: Book, economic: Economic, pool: Array, floored: bool) -> "Workouts":
        """`pool` is by account of the book."""
        months = book.horizon
        defaults = economic.defaults
        flows = defaults.flows
        count = len(defaults.ead)
        inside = flows.month <= months
        kinds = (flows.recovered, flows.amount("cost"), flows.amount("drawing"))
        cell = (flows.account.astype(np.intp) * months + flows.month - 1)[inside]
        monthly = np.array([np.bincount(cell, values[inside], count * months) for values in kinds], float)
        late = np.array([defaults.present(values * ~inside, economic.rate) for values in kinds])
        return cls(
            pool=pool[defaults.row],
            loan_rank=book.loan_rank[defaults.row],
            rate=economic.rate,
            months_since_default=defaults.months_since_default,
            close_month=defaults.close_month,
            flows=monthly.reshape(3, count, months) / defaults.ead[:, None],
            outside=late / defaults.ead,
            upfront_cost=defaults.upfront_cost / defaults.ead,
            drawings_in_ead=economic.drawings_in_ead,
            floored=floored,
        )

    @classmethod
    def of_ledger(cls, book: Book, pool: Array) -> "Workouts":
        """The capped recovery rate's view of the accounts, whose payments are discounted already."""
        ledger = book.ledger
        count = len(book)
        flows = np.zeros((3, count, book.horizon))
        if ledger.paid is None:
            flows[0, :, 0] = ledger.recovery_rate
        else:
            flows[0] = ledger.monthly_rates()
        return cls(
            pool=pool,
            loan_rank=book.loan_rank,
            rate=np.zeros(count),
            months_since_default=ledger.observed,
            close_month=ledger.close_month,
            flows=flows,
            outside=np.zeros((3, count)),
            upfront_cost=np.zeros(count),
            drawings_in_ead=False,
            floored=True,
        )

    @property
    def months(self) -> int:
        return int(self.flows.shape[2])

    @cached_property
    def balance(self) -> Array:
        """Accounts x ages 0..months: exposure plus drawings less recoveries, undiscounted."""
        return np.asarray(1 + np.pad(np.cumsum(self.flows[2] - self.flows[0], axis=1), ((0, 0), (1, 0))))

    @cached_property
    def open_at(self) -> Array:
        """Accounts x ages before the period's end: known to have been open then, with something owed."""
        ages = np.arange(self.months)
        known = (ages < self.close_month[:, None]) & (ages <= self.months_since_default[:, None])
        return np.asarray(known & (self.balance[:, :-1] > TOLERANCE))

    @property
    def unfinished(self) -> Array:
        return np.asarray((self.close_month == NEVER) & (self.months_since_default < self.months))

    def material_at(self, age: int) -> Array:
        """Any flow on a balance of a few cents would be an LGD of thousands, and swamp an average."""
        return np.asarray(self.open_at[:, age] & (self.balance[:, age] >= _MIN_BALANCE))

    def rebased(self, age: int) -> "Workouts":
        """The workouts open at that age, as if they began then: on that balance, discounted to that date.

        One that has not been watched past that age says nothing of it (EBA/GL/2017/16, paragraph 180).
        """
        kept = np.flatnonzero(self.material_at(age) & (self.months_since_default > age))
        balance = self.balance[kept, age]
        rate = self.rate[kept]
        close = self.close_month[kept]
        return replace(
            self,
            pool=self.pool[kept],
            loan_rank=self.loan_rank[kept],
            rate=rate,
            months_since_default=self.months_since_default[kept] - age,
            close_month=np.where(close == NEVER, NEVER, close - age),
            flows=self.flows[:, kept, age:] / balance[:, None],
            expected=None if self.expected is None else self.expected[:, kept, age:] / balance[:, None],
            outside=self.outside[:, kept] / balance / discount(rate, np.array(age)),
            upfront_cost=self.upfront_cost[kept] if age == 0 else np.zeros(len(kept)),
        )

    def earlier(self, months: int) -> "Workouts":
        """As they were known that many months ago. A default that had not happened is never open."""
        age = self.months_since_default - months
        return replace(
            self,
            months_since_default=age,
            close_month=np.where(self.close_month > age, NEVER, self.close_month),
            flows=self.flows * (np.arange(self.months) < age[:, None]),
            expected=None,
        )


class Completion:
    """Each default's final LGD.

    Attributes:
        to_come: the three flows x accounts x months.
        raw, lgd: by account, before and after the floor.
        borrowed: marks the accounts that follow the whole book's pattern in some month.
        unseen: marks those with a month ahead that no workout has shown.
    """

    def __init__(self, workouts: Workouts, pools: int) -> None:
        self.workouts = workouts
        self.pools = pools
        months = workouts.months
        self.seen = np.arange(months) < workouts.months_since_default[:, None]
        self.open_balance = workouts.balance[:, :-1] * workouts.open_at
        self.members = [np.flatnonzero(workouts.pool == pool) for pool in range(pools)]
        at_risk = np.array(
            [workouts.open_at[rows].T.astype(float) @ self.seen[rows] for rows in self.members]
        )
        self.credible = at_risk >= MIN_IN_POOL  # pools x ages x months
        self.age = np.clip(workouts.months_since_default, 0, months - 1)
        self.owed = self.open_balance[np.arange(len(self.age)), self.age] * workouts.unfinished
        ahead = (self.owed > 0)[:, None] & ~self.seen
        if workouts.expected is None:
            self.to_come = self._along_pattern()
            self.borrowed = (ahead & ~self.credible[workouts.pool, self.age]).any(axis=1) & (pools > 1)
        else:
            self.to_come = workouts.expected * ahead
            self.borrowed = np.zeros(len(ahead), bool)
        self.unseen = (ahead & (at_risk.sum(axis=0) == 0)[self.age]).any(axis=1)
        self.discount_factors = discount(workouts.rate[:, None], np.arange(1, months + 1))
        present = ((workouts.flows + self.to_come) * self.discount_factors).sum(axis=2) + workouts.outside
        self.exposure = 1 + present[2] * workouts.drawings_in_ead
        self.raw = (1 + workouts.upfront_cost + _SIGNS @ present) / self.exposure
        self.lgd = np.maximum(self.raw, 0) if workouts.floored else self.raw

    def _along_pattern(self) -> Array:
        workouts = self.workouts
        paid = np.stack([workouts.open_at[rows].T @ workouts.flows[:, rows] for rows in self.members], axis=1)
        balances = np.array([self.open_balance[rows].T @ self.seen[rows] for rows in self.members])
        return np.asarray(self._pattern(paid, balances)[:, workouts.pool, self.age] * self.owed[:, None])

    def _pattern(self, paid: Array, balances: Array) -> Array:
        """From sums as [..., pool, age, month]."""
        book = ratio(paid.sum(axis=-3, keepdims=True), balances.sum(axis=-3, keepdims=True))
        return np.triu(np.where(self.credible & (balances > 0), ratio(paid, balances), book))

    def averages(self) -> Array:
        """By pool, and last for all. NaN for a pool with no account."""
        counts = self.counts()
        sums = np.append(np.bincount(self.workouts.pool, self.lgd, self.pools), self.lgd.sum())
        return np.asarray(sums / np.where(counts > 0, counts, np.nan))

    def counts(self, chosen: Array | slice = slice(None)) -> Array:
        pool = self.workouts.pool[chosen]
        return np.append(np.bincount(pool, minlength=self.pools), len(pool))

    def draws(self, seed: int) -> Array:
        """Draws x `averages`, from a bootstrap within pools that estimates the pattern again each time."""
        workouts = self.workouts
        if workouts.expected is not None:  # a model's error is taken to be the pattern's
            pattern = Completion(replace(workouts, expected=None), self.pools)
            return np.asarray(pattern.draws(seed) + self.averages() - pattern.averages())
        random = np.random.default_rng(seed)
        sums, counts = self._drawn_sums(random, np.ones(len(self.lgd), bool), np.zeros(len(self.lgd)))
        means = ratio(sums, counts)
        sizes = self.counts()[:-1]
        # The pools' shares are chance too, so the whole book's error does not depend on how it is cut.
        shares = random.multinomial(sizes.sum(), sizes / sizes.sum(), len(means)) / sizes.sum()
        return np.column_stack([np.where(sizes > 0, means, np.nan), (means * shares).sum(axis=1)])

    def gap_errors(self, chosen: Array, estimates: Array, seed: int) -> Array:
        """By pool and last for all: the error of the chosen accounts' mean LGD less their estimates."""
        drawn = self._drawn_sums(np.random.default_rng(seed), chosen, estimates)
        sums, counts = (np.column_stack([each, each.sum(axis=1)]) for each in drawn)
        return np.asarray(ratio(sums, counts).std(axis=0))

    def _drawn_sums(self, random: np.random.Generator, chosen: Array, less: Array) -> tuple[Array, Array]:
        """Draws x pools: the chosen accounts' sum of LGD - `less`, and their number.

        All shape the pattern.
        """
        workouts = self.workouts
        max_groups, draws = bootstrap_size(workouts.months, self.pools)
        loss = np.tensordot(_SIGNS, workouts.flows, 1)
        # The average is linear in the pattern, but for the accounts that the floor holds at 0.
        free = self.lgd == self.raw
        leverage = self.discount_factors * (self.owed / self.exposure * free * chosen)[:, None]
        projected = (np.tensordot(_SIGNS, self.to_come, 1) * self.discount_factors).sum(
            axis=1
        ) / self.exposure
        settled = (self.lgd - free * projected - less) * chosen
        at_age = np.arange(workouts.months) == self.age[:, None]
        pairs = [(workouts.open_at, loss), (self.open_balance, self.seen), (at_age, leverage)]
        pairs.append((np.ones((len(loss), 1)), np.column_stack([settled, chosen])))
        drawn = [
            _resampled(pairs, rows, workouts.loan_rank, max_groups, draws, random) for rows in self.members
        ]
        paid, balances, leverages, totals = (np.stack(sums, axis=1) for sums in zip(*drawn, strict=True))
        to_come = (leverages * self._pattern(paid, balances)).sum(axis=(2, 3))
        return totals[:, :, 0, 0] + to_come, totals[:, :, 0, 1]


def _resampled(
    pairs: list[tuple[Array, Array]],
    rows: Array,
    loan_rank: Array,
    max_groups: int,
    draws: int,
    random: np.random.Generator,
) -> list[Array]:
    """For each pair of accounts x columns tables, draws of left' right over these rows."""
    if not len(rows):
        return [np.zeros((draws, left.shape[1], right.shape[1])) for left, right in pairs]
    group, groups = random_groups(loan_rank[rows], max_groups, random)
    counts = draw_counts(groups, draws, random)
    order = np.argsort(group, kind="stable")
    place = (group[order], np.arange(len(rows)) - np.searchsorted(group[order], group[order]))

    def stacked(values: Array) -> Array:
        by_group = np.zeros((groups, place[1].max() + 1, values.shape[1]))
        by_group[place] = values[rows[order]]
        return by_group

    return [
        np.tensordot(counts, stacked(left).transpose(0, 2, 1) @ stacked(right), 1) for left, right in pairs
    ]


def complete(
    book: Book,
    economic: Economic | None,
    pool: Array,
    pools: int,
    floored: bool = True,
    source: Any = PATTERN,
    formula: str | None = None,
    seed: int = 0,
) -> Completion:
    """Completes the book's defaults from `source`: the pattern, or a model as `forecast` takes it.

    `pool` is by account of the book. Without `economic`, the pattern completes the capped recovery rate.
    """
    if economic is None:
        return Completion(Workouts.of_ledger(book, pool), pools)
    workouts = Workouts.of(book, economic, pool, floored)
    by_name = isinstance(source, str)
    if not by_name or source != PATTERN:
        fitted = Fitted(fitted_for(book, source, formula if by_name else None, None, seed))
        workouts = replace(workouts, expected=_model_flows(book, economic, fitted, seed))
    return Completion(workouts, pools)


def _model_flows(book: Book, economic: Economic, fitted: Fitted, seed: int) -> Array:
    """Recoveries, costs and drawings x defaults x months, as shares of EAD."""
    defaults = economic.defaults
    projection = Projection(book, fitted, book.horizon, drift=True, tail_decay=None, seed=seed)
    accounts = projection.open_accounts(Scenario())
    if isinstance(fitted.model, ChainLadder):
        cohorts = ExpectedCash.of(projection, accounts, np.zeros(len(accounts), np.intp), 0.0).cohorts
        warn_of_thin_ladder(projection, projection.history.ledger, cohorts)
    dated = projection.dated(accounts, *projection.cures_and_rest(accounts))
    cash = np.zeros((3, len(book), book.horizon))
    cash[:, projection.rows] = [
        dated.receipts + dated.drawings + dated.cures,
        dated.costs + dated.lone_costs,
        dated.drawings + dated.lone_drawings,
    ]
    last = economic.chains.last[defaults.row]
    start = book.ledger.ages.default_month
    shift = np.zeros(len(last), np.intp) if start is None else start[last] - start[defaults.row]
    month = np.arange(book.horizon) - shift[:, None]  # a chain's months count from its first default
    own = np.maximum(month, 0)
    return np.asarray(cash[:, last[:, None], own] * (month >= 0) / defaults.ead[:, None])
