"""Clean simulated books of several shapes, none of which should draw a warning."""

import numpy as np
import pandas as pd

import survlgd

END = np.datetime64("2024-12", "M")


def ordinary(count, seed, **settings):
    simulated = survlgd.simulate(count, seed=seed, **settings)
    return simulated.accounts, simulated.payments


def _book(random, default_month, chance, share, calendar=lambda months: 1.0):
    """`chance` and `share` are accounts x ages: of a payment, and of what is still owed that it brings."""
    count, ages = chance.shape
    month = default_month[:, None] + np.arange(1, ages + 1)
    pays = (random.random(chance.shape) < chance * calendar(month.astype(int))) & (month <= END)
    ead = np.round(random.lognormal(8, 1, count), 2)
    owed = ead[:, None] * np.cumprod(np.c_[np.ones(count), 1 - share * pays], axis=1)
    amount = np.floor(-np.diff(owed, axis=1) * 100) / 100
    account, age = np.nonzero(amount > 0)
    accounts = pd.DataFrame(
        {
            "account_id": np.arange(count) + 1,
            "ead": ead,
            "default_date": default_month.astype("M8[D]") + random.integers(0, 28, count),
            "score": random.normal(600, 50, count).round(),
            "region": random.choice(["north", "south", "west"], count),
        }
    )
    dates = month[account, age].astype("M8[D]") + random.integers(0, 28, len(account))
    return accounts, pd.DataFrame({"account_id": account + 1, "date": dates, "amount": amount[account, age]})


def mortgages(count, seed):
    """Next to nothing for a year, then one sale."""
    random = np.random.default_rng(seed)
    sold = np.arange(1, 61) == random.integers(14, 34, count)[:, None]
    share = np.where(sold, random.uniform(0.4, 0.95, (count, 1)), 0.004)
    return _book(random, END - random.integers(0, 72, count), np.where(sold, 0.9, 0.02), share)


def one_purchase(count, seed):
    """A single vintage, whose payers fall away."""
    random = np.random.default_rng(seed)
    chance = random.beta(0.4, 1.2, (count, 1)) * np.exp(-np.arange(40) / 20)
    return _book(random, np.full(count, END - 40), chance, random.uniform(0.01, 0.06, (count, 1)))


def seasons_and_slump(count, seed):
    """A growing book with weak Decembers and a slump that takes a third of the payers."""
    random = np.random.default_rng(seed)

    def calendar(months):
        slump = np.exp(-(((months - END.astype(int) + 24) / 6) ** 2))
        return (1 - 0.15 * (months % 12 == 11)) * (1 - slump / 3)

    chance = random.beta(0.5, 1, (count, 1)) * np.exp(-np.arange(60) / 30)
    default_month = END - random.triangular(0, 0, 60, count).astype(int)
    return _book(random, default_month, chance, random.uniform(0.01, 0.08, (count, 60)), calendar)


def rare_payers(count, seed):
    random = np.random.default_rng(seed)
    chance = np.full((count, 48), 0.015)
    return _book(random, END - random.integers(0, 48, count), chance, random.uniform(0.05, 0.7, (count, 48)))


SHAPES = {
    "ordinary": ordinary,
    "cycle": lambda count, seed: ordinary(count, seed, cycle=1.0, vintages=96, noise=3),
    "lumps": lambda count, seed: ordinary(count, seed, lumps=0.03, cures=0.3, signal=2.0),
    "silent": lambda count, seed: ordinary(count, seed, silent=0.7, vintages=18),
    "mortgages": mortgages,
    "one purchase": one_purchase,
    "seasons and slump": seasons_and_slump,
    "rare payers": rare_payers,
}
