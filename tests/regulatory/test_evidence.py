"""The yearly evidence for a downturn, worked by hand, and the reservations that a calibration states."""

import numpy as np
import pytest
from support import book_of, close, quietly

import survlgd

pytestmark = quietly
ACCOUNTS = """
    account_id,default_date,ead,close_date,outcome,cure_balance
    A,2021-12-15,100,2022-06-30,cured,80
    B,2021-12-15,300,2023-06-30,written_off,
    C,2022-12-15,200,,,
"""
PAYMENTS = """
    account_id,date,amount
    A,2022-02-10,20
    B,2022-03-10,30
    B,2023-03-10,60
    C,2023-04-10,50
"""


def test_cures_time_in_default_and_recoveries_by_year():
    result = survlgd.calibrate(book_of(ACCOUNTS, PAYMENTS, horizon=24, as_of="2023-12-31"))
    close(result.years[["cure_rate", "months_in_default"]], [[0.5, (6 + 18) / 2], [0, 12]])
    close(result.years["finished_average"].iloc[0], (0 + 0.7) / 2)
    # A brings all in its first year, and B a tenth and then a fifth. C is open, and has had one year.
    recoveries = result.marginal_recoveries[["year", "finished", "year_after_default", "recovered"]]
    close(recoveries, [[2021, True, 1, 0.55], [2021, True, 2, 0.1], [2022, False, 1, 0.25]])
    # In 2022, A is in workout for half the year and B for all. In 2023, B is for half and C for all.
    years = result.calendar_years[["year", "ead_in_workout", "receipts", "cures"]]
    close(years, [[2022, 350, 50, 80], [2023, 350, 110, 0]])


@pytest.fixture(scope="module")
def long_history():
    source = survlgd.simulate(2500, seed=1, vintages=84, longest=12, horizon=12, cycle=1.0, cures=0)
    return source.portfolio(rate=0.07)


def test_the_books_downturn_is_the_mean_of_its_pools(long_history):
    table = survlgd.calibrate(long_history, "housing", downturn_years=[2020]).estimates
    pools = table.iloc[:-1]
    for name in ("downturn", "downturn_with_margin", "lgd"):
        close(table[name].iloc[-1], np.average(pools[name], weights=pools["defaults"]))


def warned(book, words, **settings):
    return any(words in sentence for sentence in survlgd.calibrate(book, **settings).warnings)


def test_each_reservation_is_stated_only_where_it_holds(long_history):
    assert survlgd.calibrate(long_history, margin_a=0.01).warnings == []
    assert warned(long_history, "Margin A is 0")
    assert warned(long_history.rewind("2021-12-31"), "under 5 years")
    own_rates = long_history.with_rate(0.05 + long_history.accounts["utilisation"] / 10)
    assert warned(own_rates, "may be the contract's")
    assert not warned(own_rates, "may be the contract's", preset="ifrs9")
    by_lgd = survlgd.calibrate(long_history).years.query("open == 0").sort_values("average_lgd")["year"]
    assert warned(long_history, "below the reference value", downturn_years=[by_lgd.iloc[0]])
    assert not warned(long_history, "below the reference value", downturn_years=[by_lgd.iloc[-1]])
    assert not warned(book_of(ACCOUNTS, PAYMENTS), "lacks interest")
    assert warned(book_of(ACCOUNTS.replace("cured,80", "cured,"), PAYMENTS), "lacks interest")
