"""Cases in which the mix of pools, or a pool without finished workouts, could mislead."""

import numpy as np
import pandas as pd
import pytest
from support import all_said, close, quietly

import survlgd

pytestmark = quietly


def book_from(groups, **settings):
    """Each group is a count, a default year, a pool and an LGD. In 2024, pool "open" is still open."""
    table = pd.DataFrame(groups, columns=["count", "year", "pool", "lgd"])
    table = table.loc[table.index.repeat(table["count"])].reset_index(drop=True).rename_axis("account_id")
    year = table["year"].astype(str)
    ended = (table["pool"] != "open") | (table["year"] < 2024)
    accounts = table[["pool"]].assign(
        ead=100.0, default_date=year + "-01-15", close_date=(year + "-03-15").where(ended)
    )
    payments = pd.DataFrame({"date": year + "-02-10", "amount": 100 * (1 - table["lgd"])})
    return survlgd.read_portfolio(
        accounts.reset_index(), payments.reset_index(), horizon=12, as_of="2024-06-30", **settings
    )


def test_periods_are_ranked_on_one_mix_of_pools():
    """2010's defaults lose more on average, since most are unsecured. But 2015 is worse in both pools."""
    first = [(10, 2010, "secured", 0.2), (90, 2010, "unsecured", 0.8)]
    second = [(90, 2015, "secured", 0.5), (10, 2015, "unsecured", 0.9)]
    calm = [(200, 2018, "secured", 0.1), (200, 2018, "unsecured", 0.6)]
    table = survlgd.calibrate(book_from(first + second + calm), "pool", downturn_years=[2010, 2015]).estimates
    close(table["downturn"], [0.5, 0.9, 0.7])


def test_periods_are_ranked_with_their_margins():
    sure = [(50, 2010, "a", 0.59), (50, 2010, "a", 0.61)]
    unsure = [(5, 2015, "a", 0.18), (5, 2015, "a", 0.98)]
    book = book_from([*sure, *unsure, (200, 2018, "a", 0.2)])
    whole = survlgd.calibrate(book, downturn_years=[2010, 2015]).estimates.iloc[-1]
    close(whole["downturn_with_margin"], 0.58 + 1.2815516 * 0.4 / 3, 1e-6)


def test_a_pool_with_no_finished_workout_keeps_its_cut_in_the_gauc():
    then = [(20, 2020, "a", 0.2), (20, 2020, "open", 0.5), (20, 2020, "c", 0.8)]
    book = book_from([*then, (10, 2024, "a", 0.4), (10, 2024, "open", 0.9), (10, 2024, "c", 0.7)])
    system = survlgd.calibrate(book.rewind("2023-12-31"), "pool")
    result = survlgd.validate(book, model=system)
    assert result.contingency.shape == (3, 4)
    close(result.tests.query("test == 'gauc'")["value"], [1])
    with pytest.raises(survlgd.InputError, match="Leave rates out"):
        survlgd.validate(book, model=system, rates=0.02)


def test_a_validation_with_no_finished_workout_is_written(tmp_path):
    book = book_from([(20, 2020, "open", 0.5), (20, 2021, "open", 0.6), (10, 2024, "open", 0.9)])
    survlgd.write_results(
        survlgd.validate(book, model=survlgd.calibrate(book.rewind("2023-12-31"))), tmp_path
    )
    assert pd.read_csv(tmp_path / "contingency.csv").empty


def test_pools_in_one_band_are_tested_apart_and_every_failure_is_named():
    estimated = np.repeat(np.linspace(0.31, 0.39, 15), 20)
    realised = estimated + np.tile([0.1, 0.2], 150)
    result = survlgd.validate(pd.DataFrame({"estimated_lgd": estimated, "realised_lgd": realised}))
    assert all_said(result).count("(red)") == 16


def test_predict_and_the_calibration_agree_on_a_repeated_default_and_on_the_floor():
    source = survlgd.simulate(600, seed=2, cures=0.3)
    cured = source.accounts.query("outcome == 'cured' and '2024-04' < close_date < '2024-10'")
    again = cured.drop(columns=["close_date", "outcome"]).assign(default_date=pd.Timestamp("2024-11-15"))
    accounts = pd.concat([source.accounts, again.assign(housing="other")], ignore_index=True)
    accounts = accounts.assign(facility_id=accounts["account_id"], account_id=accounts.index + 1)
    book = survlgd.read_portfolio(accounts, source.payments)
    result = survlgd.calibrate(book, "housing", floor=0.9)
    by_loan = accounts.set_index("account_id")["facility_id"]
    rated = result.rating_system.predict(book).dropna().rename(index=by_loan).sort_index()
    assert len(again) > 3
    own = result.open_accounts.query("balance > 0")
    close(rated.loc[own.index, ["elbe", "lgd_in_default"]], own[["elbe", "lgd_in_default"]])
