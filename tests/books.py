"""Six kinds of simulated book whose truth is known. Nothing here uses survlgd, so they share no fault.

A kind draws accounts and their whole workouts. `Book` cuts those at a date, and `Fresh` draws other accounts
of the same kind many times over, to find what each is truly expected to recover.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

MONTHS = 120  # no workout lasts longer
AGE = np.arange(1, MONTHS + 1)
NEVER = 10_000
TODAY = int(np.datetime64("2024-12", "M").astype(int))  # calendar months count from January 1970
DECEMBER = 11


@dataclass(frozen=True)
class Workouts:
    """Shares of the exposure, as accounts x months since default; and how each account ends."""

    receipts: np.ndarray
    costs: np.ndarray
    close_month: np.ndarray
    outcome: np.ndarray

    @property
    def cures(self):
        """A cure counts as a recovery of what is then owed."""
        owed = np.where(self.outcome == "cured", 1 - self.receipts.sum(axis=1), 0)
        return in_month(self.close_month, owed)

    @property
    def net(self):
        return self.receipts + self.cures - self.costs

    def recovery(self, months, rate=0.0):
        """By each account's `months`. Later costs take back earlier receipts, and the total stays in 0..1."""
        seen = np.reshape(months, (-1, 1)) >= AGE
        running = np.cumsum(self.net * seen, axis=1)
        kept = np.maximum(np.minimum.accumulate(running[:, ::-1], axis=1)[:, ::-1], 0)
        return np.minimum(np.diff(kept, axis=1, prepend=0) @ discount(rate), 1)


def discount(rate):
    return (1 + rate) ** (-AGE / 12)


def in_month(month, share):
    return (month[:, None] == AGE) * np.reshape(share, (-1, 1))


def first_month(happens):
    return np.where(happens.any(axis=1), happens.argmax(axis=1) + 1, NEVER)


def calendar(accounts):
    return accounts["start"].to_numpy()[:, None] + AGE


def columns(accounts, *names):
    return (accounts[name].to_numpy() for name in names)


def ended(receipts, costs, close_month, outcome):
    """Stops the flows at the closure, or where the debt is repaid, which closes the account as paid."""
    running = np.cumsum(receipts * (close_month[:, None] >= AGE), axis=1)
    repaid = first_month(running >= 1)
    outcome = np.where((repaid <= close_month) & (repaid < NEVER), "paid", outcome)
    close_month = np.minimum(close_month, repaid)
    receipts = np.diff(np.minimum(running, 1), axis=1, prepend=0)
    return Workouts(receipts, costs * (close_month[:, None] >= AGE), close_month, outcome)


def mortgage_accounts(random, count):
    return {
        "start": TODAY - random.integers(1, 121, count),
        "ead": random.lognormal(11.8, 0.4, count) * np.where(random.random(count) < 0.005, 15, 1),
        "ltv": random.uniform(0.5, 1.4, count),
        "score": random.normal(size=count),
        "region": random.choice(["fast", "slow"], count),
    }


def mortgage_workouts(random, accounts):
    """The region's courts change when the house is sold, and not its price."""
    ltv, score, region = columns(accounts, "ltv", "score", "region")
    count = len(accounts)
    cures = random.random(count) < expit(-1.1 + 0.7 * score - 1.5 * (ltv - 0.95))
    sale = np.where(region == "fast", random.integers(22, 33, count), random.integers(38, 51, count))
    proceeds = random.lognormal(np.log(0.55), 0.25, count) / ltv
    legal = in_month(random.integers(3, 13, count), random.uniform(0.01, 0.04, count) * ~cures)
    close_month = np.where(cures, random.integers(2, 13, count), sale)
    return ended(in_month(sale, proceeds), legal, close_month, np.where(cures, "cured", "written_off"))


def corporate_accounts(random, count):
    return {
        "start": TODAY - random.integers(1, 121, count),
        "ead": random.lognormal(13.5, 1.2, count),
        "security": random.choice(["secured", "unsecured"], count),
        "leverage": random.gamma(8, 0.5, count),
        "sector": random.choice(["industry", "services", "trade"], count),
    }


def corporate_workouts(random, accounts):
    """One to three lumps. Secured loans recover more, but later."""
    security, leverage = columns(accounts, "security", "leverage")
    count = len(accounts)
    secured = security == "secured"
    mean = expit(-0.7 + 1.5 * secured - 0.3 * (leverage - 4))
    total = np.clip(1.2 * random.beta(3 * mean, 3 * (1 - mean)) - 0.1, 0, 1.01)
    last = np.where(secured, random.integers(18, 46, count), random.integers(4, 25, count))
    parts = random.random((3, count)) * (np.arange(3)[:, None] < random.integers(1, 4, count))
    months = [last, random.integers(last // 2, last + 1), random.integers(last // 2, last + 1)]
    receipts = sum(map(in_month, months, total * parts / parts.sum(axis=0)))
    return ended(receipts, np.zeros_like(receipts), last, np.full(count, "written_off"))


def purchased_accounts(random, count):
    return {
        "start": TODAY - 3 * random.integers(1, 33, count),
        "ead": random.lognormal(7.5, 0.8, count),
        "score": random.normal(size=count),
        "product": random.choice(["card", "loan", "telecom"], count),
    }


def purchased_workouts(random, accounts):
    """Most never pay. Plans start, break and restart, and legal action in month 18 starts more."""
    score, product = columns(accounts, "score", "product")
    count = len(accounts)
    able = random.random(count) < expit(-1.9 + 0.8 * score + 0.5 * (product == "telecom"))
    starts = 0.15 * np.exp(-AGE / 24) + 0.01 + 0.4 * (AGE == 18)
    paying = np.zeros((count, MONTHS + 1), bool)
    for month in AGE:
        chance = np.where(paying[:, month - 1], 0.88, starts[month - 1] * able)
        paying[:, month] = random.random(count) < chance
    season = 1 + 0.25 * np.cos(2 * np.pi * (calendar(accounts) - 2) / 12)
    receipts = paying[:, 1:] * season * random.uniform(0.01, 0.04, (count, 1))
    workouts = ended(receipts, np.zeros_like(receipts), np.full(count, NEVER), np.full(count, ""))
    return replace(workouts, close_month=np.full(count, NEVER))  # a debt buyer records no closures


def retail_accounts(random, count):
    return {
        "start": TODAY - random.integers(1, 85, count),
        "ead": random.lognormal(8.5, 0.7, count),
        "score": random.normal(size=count),
        "utilisation": random.uniform(0.2, 1.2, count),
        "product": random.choice(["card", "loan"], count),
    }


def retail_workouts(random, accounts, last_month, price, outcome):
    """Cures and instalments until `last_month`, when what is still owed fetches `price`."""
    score, utilisation, product = columns(accounts, "score", "utilisation", "product")
    count = len(accounts)
    cure_chance = 0.04 * np.exp(0.5 * score[:, None] - AGE / 8)
    cure = first_month(random.random((count, MONTHS)) < cure_chance)
    pays = random.random(count) < expit(0.4 * score - 1.5 * (utilisation - 0.7) + 0.5 * (product == "loan"))
    instalment = pays * random.uniform(0.005, 0.045, count)
    receipts = instalment[:, None] * (random.random((count, MONTHS)) < 0.7) * (last_month[:, None] > AGE)
    cured = cure < last_month
    receipts += in_month(last_month, price * np.maximum(1 - receipts.sum(axis=1), 0) * ~cured)
    close_month = np.minimum(cure, last_month)
    return ended(receipts, np.zeros_like(receipts), close_month, np.where(cured, "cured", outcome))


def sold_in_bulk(random, accounts):
    """Every 18 months, all that has been open for half a year or more is sold."""
    sale = first_month((calendar(accounts) % 18 == 7) & (AGE >= 6))
    return retail_workouts(random, accounts, sale, random.uniform(0.1, 0.2, len(accounts)), "sold")


def sold_at_one_age(random, accounts):
    sale = np.full(len(accounts), 18)
    return retail_workouts(random, accounts, sale, random.uniform(0.1, 0.2, len(accounts)), "sold")


def growing_accounts(random, count):
    """Defaults grow by 6% a month."""
    age = np.arange(1, 47)
    chance = np.exp(-0.06 * age)
    return retail_accounts(random, count) | {
        "start": TODAY - random.choice(age, count, p=chance / chance.sum())
    }


def growing_workouts(random, accounts):
    return retail_workouts(random, accounts, random.integers(12, 49, len(accounts)), 0.0, "written_off")


def lumpy_accounts(random, count):
    return {
        "start": TODAY - random.integers(1, 97, count),
        "ead": random.lognormal(11.5, 1.6, count),
        "cover": random.uniform(0.2, 1.6, count),
        "industry": random.choice(["farming", "hotels", "property"], count),
    }


def lumpy_workouts(random, accounts):
    """One sale of the security. Each December has many, and so by chance has the quarter before last."""
    cover, industry = columns(accounts, "cover", "industry")
    count = len(accounts)
    month = calendar(accounts)
    chance = 0.035 * (AGE > 4) * np.where(month % 12 == DECEMBER, 2.5, 1)
    chance *= np.where((month > TODAY - 6) & (month <= TODAY - 3), 3, 1)
    sale = np.minimum(first_month(random.random((count, MONTHS)) < chance), 60)
    proceeds = cover * random.lognormal(np.log(0.55) - 0.2 * (industry == "hotels"), 0.35)
    instalments = random.uniform(0.001, 0.003, (count, MONTHS)) * (random.random((count, MONTHS)) < 0.15)
    receipts = in_month(sale, proceeds) + instalments
    return ended(
        receipts, 0.03 * in_month(sale, np.minimum(proceeds, 1)), sale, np.full(count, "written_off")
    )


@dataclass(frozen=True)
class Kind:
    draw_accounts: Callable
    draw_workouts: Callable
    count: int
    horizon: int
    redefaults: float = 0.0  # the share of the cures

    def draw(self, random, count):
        accounts = pd.DataFrame(self.draw_accounts(random, count)).round({"ead": 2})
        workouts = self.draw_workouts(random, accounts)
        if not self.redefaults:
            return accounts, workouts
        # Ten months or more after the cure, so that the supervisory rules do not merge the two defaults.
        start = accounts["start"] + workouts.close_month + random.integers(10, 31, count)
        again = (workouts.outcome == "cured") & (random.random(count) < self.redefaults) & (start < TODAY)
        accounts["facility_id"] = [f"F{number}" for number in range(count)]
        second = accounts.assign(start=start)[again]
        both = zip(vars(workouts).values(), vars(self.draw_workouts(random, second)).values(), strict=True)
        return pd.concat([accounts, second], ignore_index=True), Workouts(*map(np.concatenate, both))


KINDS = {
    "mortgages": Kind(mortgage_accounts, mortgage_workouts, 1500, 60, redefaults=0.25),
    "corporate": Kind(corporate_accounts, corporate_workouts, 300, 48),
    "purchased": Kind(purchased_accounts, purchased_workouts, 3000, 48),
    "sold-on": Kind(retail_accounts, sold_in_bulk, 1500, 24),
    "growing": Kind(growing_accounts, growing_workouts, 2000, 36),
    "lumpy": Kind(lumpy_accounts, lumpy_workouts, 600, 48),
}
SOLD_AT_ONE_AGE = replace(KINDS["sold-on"], draw_workouts=sold_at_one_age)


def dates(months, day=15):
    return pd.to_datetime(np.asarray(months).astype("M8[M]").astype("M8[D]") + (day - 1))


def month_end(month):
    return f"{dates([month + 1], day=0)[0]:%Y-%m-%d}"


def as_table(accounts):
    """As a bank would list them at default."""
    table = accounts.drop(columns="start").assign(default_date=dates(accounts["start"]))
    return table.rename_axis("account_id").reset_index()


@dataclass(frozen=True)
class Book:
    """`accounts` has each one's covariates and `start`, the calendar month of its default."""

    kind: Kind
    accounts: pd.DataFrame
    workouts: Workouts

    @classmethod
    def draw(cls, kind, seed, count=None):
        return cls(kind, *kind.draw(np.random.default_rng([seed, 0]), count or kind.count))

    def offer(self, seed, count):
        """Other accounts of this kind, whose workouts start today."""
        random = np.random.default_rng([seed, 2])
        accounts = pd.DataFrame(self.kind.draw_accounts(random, count)).assign(start=TODAY)
        return Book(self.kind, accounts, self.kind.draw_workouts(random, accounts))

    @property
    def ead(self):
        return self.accounts["ead"].to_numpy()

    def age(self, today=TODAY):
        return today - self.accounts["start"].to_numpy()

    def cash_to_come(self):
        """By account, from today to the horizon, as it falls."""
        return self.ead * (self.workouts.net * self.to_come()).sum(axis=1)

    def to_come(self):
        return (self.age()[:, None] < AGE) & (self.kind.horizon >= AGE)

    def value(self, hurdle):
        """By account, to a buyer who collects until the horizon. A cure brings no cash."""
        cash = (self.workouts.receipts - self.workouts.costs) * (self.kind.horizon >= AGE)
        return self.ead * (cash @ discount(hurdle))

    def economic_lgd(self, age=0):
        """Of the defaults that were open at that age, on what they then owed.

        A workout counts to the horizon, or for as long as it has been watched.
        """
        counted = (age < AGE) & (np.maximum(self.age(), self.kind.horizon)[:, None] >= AGE)
        owed = 1 - self.workouts.receipts[:, :age].sum(axis=1)
        was_open = (self.workouts.close_month > age) & (self.age() > age) & (owed >= 0.01)
        return np.maximum(1 - (self.workouts.net * counted).sum(axis=1)[was_open] / owed[was_open], 0)

    def tables(self, today=TODAY):
        """The accounts and the payments, as they were known at the end of that month."""
        workouts = self.workouts
        start = self.accounts["start"].to_numpy()
        accounts = as_table(self.accounts)
        closed = workouts.close_month <= self.age(today)
        if (workouts.close_month < NEVER).any():
            accounts["close_date"] = dates(start + np.minimum(workouts.close_month, MONTHS), 28).where(closed)
            accounts["outcome"] = pd.Series(workouts.outcome, dtype=object).where(closed)
        row, month = np.nonzero((workouts.receipts + workouts.costs > 0) & (calendar(self.accounts) <= today))
        payments = pd.DataFrame({"account_id": row, "date": dates(start[row] + month + 1, 20)})
        payments["amount"] = workouts.receipts[row, month] * self.ead[row]
        if workouts.costs.any():
            payments["cost"] = workouts.costs[row, month] * self.ead[row]
        return accounts[start <= today], payments


@dataclass(frozen=True)
class Fresh:
    """Other accounts of a kind, with the mean and the variance of each one's recovery rate.

    Each counts once in the scores. Recovery depends on size in no kind, so weights would add only noise.
    """

    accounts: pd.DataFrame
    expected: np.ndarray
    variance: np.ndarray
    repeats: int

    @classmethod
    @cache
    def draw(cls, kind, horizon=None, rate=0.0, count=1000, repeats=30):
        random = np.random.default_rng([0, 1])
        accounts = kind.draw(random, count)[0]
        rates = [
            kind.draw_workouts(random, accounts).recovery(horizon or kind.horizon, rate)
            for _ in range(repeats)
        ]
        return cls(as_table(accounts), np.mean(rates, axis=0), np.var(rates, axis=0, ddof=1), repeats)

    def bias(self, predicted):
        return np.mean(predicted - self.expected)

    def r2(self, predicted=None):
        """Of these predictions, or else of the oracle, which knows each account's expected recovery."""

        def squared_error(values):
            # `expected` is a mean of draws, and so already holds a part of the variance.
            return np.mean((values - self.expected) ** 2 + self.variance * (1 - 1 / self.repeats))

        error = np.mean(self.variance) if predicted is None else squared_error(predicted)
        return 1 - error / squared_error(np.mean(self.expected))
