from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import trials
from books import KINDS, Book
from scipy import special
from support import FORMULA, book_of, close, quietly

import survlgd

TRIANGLE = (
    "account_id,default_date,ead\nA,2024-01-10,1000\nB,2024-02-10,1000\nC,2024-03-10,1000",
    "account_id,month,amount\nA,1,100\nA,2,50\nA,3,30\nB,1,200\nB,2,100\nC,1,40",
)


@quietly
def test_chain_ladder_by_hand():
    # The factors are 450/300 and 180/150. B goes from 300 to 360; C from 40 to 60 and then 72.
    ahead = survlgd.forecast(book_of(*TRIANGLE), "chain-ladder", discount_rate=0.1)
    close(ahead.model.factors_, [1.5, 1.2])
    close(ahead.accounts["ultimate_rate"], [0.18, 0.36, 0.072])
    assert ahead.schedule["expected"].round(9).to_dict() == {
        pd.Timestamp("2024-05-31"): 80,
        pd.Timestamp("2024-06-30"): 12,
    }
    close(ahead.totals["present_value"], [80 / 1.1 ** (1 / 12) + 12 / 1.1 ** (2 / 12)])


@quietly
def test_the_schedule_is_undiscounted(simulated):
    plain, discounted = (
        survlgd.forecast(simulated.portfolio(rate=rate), "chain-ladder") for rate in (0, 0.3)
    )
    assert discounted.schedule["expected"].sum() == pytest.approx(plain.schedule["expected"].sum(), rel=0.03)
    assert discounted.accounts["remaining_rate"].sum() < 0.9 * plain.accounts["remaining_rate"].sum()


def test_accounts_segments_and_months_add_up(book):
    ahead = survlgd.forecast(book, segment="housing")
    accounts, schedule = ahead.accounts, ahead.schedule
    close(accounts["ultimate_rate"], accounts["recovered_rate"] + accounts["remaining_rate"])
    assert (accounts["ultimate_rate"] <= 1).all()
    assert not accounts.loc[book.accounts["closed"] | book.accounts["complete"], "remaining_rate"].any()
    close(schedule["expected"].sum(), accounts["remaining_cash"].sum())
    close(ahead.segment_schedule.groupby("month")["expected"].sum(), schedule["expected"])
    assert ((schedule["low"] < schedule["expected"]) & (schedule["expected"] < schedule["high"])).all()


def test_where_no_month_loses_money_the_cash_to_come_is_the_remaining_rate_of_the_exposure(simulated):
    tables = (simulated.accounts, simulated.payments.query("amount >= cost"))
    accounts = survlgd.forecast(survlgd.read_portfolio(*tables, horizon=12, as_of=simulated.as_of)).accounts
    close(accounts["remaining_cash"], accounts["remaining_rate"] * accounts["ead"])


def test_cash_after_the_as_of_date_changes_no_forecast(simulated):
    later = simulated.final_payments["date"] > simulated.as_of
    payments = simulated.final_payments.assign(amount=lambda table: table["amount"].mask(later, 1e5))
    other = survlgd.Portfolio.from_frames(
        simulated.final_accounts, payments, horizon=12, as_of=simulated.as_of
    )
    one, two = survlgd.forecast(simulated.portfolio()), survlgd.forecast(other)
    pd.testing.assert_frame_equal(one.accounts, two.accounts, check_exact=True)
    pd.testing.assert_frame_equal(one.schedule, two.schedule, check_exact=True)


def test_a_backtest_sets_the_old_forecast_against_what_came(simulated):
    then, final = simulated.portfolio(), simulated.final_portfolio()
    test = survlgd.forecast(final, "cox", cut=simulated.as_of).backtest
    close(
        test.by_month[["expected", "low", "high"]],
        survlgd.forecast(then, "cox").schedule[["expected", "low", "high"]],
    )
    came = (final.accounts["recovery_rate"] - then.accounts["recovery_rate"]) @ then.accounts["ead"]
    close(test.accounts["actual_rate"] @ then.accounts["ead"][test.accounts.index], came)
    close(test.by_month["actual"].sum(), test.by_vintage["actual"].sum())
    with pytest.raises(survlgd.InputError, match="know the future"):
        survlgd.forecast(final, survlgd.Cox().fit(final), cut=simulated.as_of)


@quietly
def test_a_book_without_dates_or_open_accounts():
    undated = book_of("account_id,months_observed,ead\nA,3,1000\nB,2,1000\nC,1,1000", TRIANGLE[1])
    assert survlgd.forecast(undated, "chain-ladder").schedule["expected"].round(9).to_dict() == {1: 80, 2: 12}
    assert "nothing more is forecast" in repr(survlgd.forecast(book_of(*TRIANGLE, horizon=1)))


@quietly
@pytest.mark.parametrize("model", ["boosted", "cox"])
def test_the_band_covers_about_nine_months_in_ten(model):
    months, totals = [], []
    for seed in range(50):
        source = survlgd.simulate(700, seed=seed, horizon=8, vintages=16, longest=8)
        ahead = survlgd.forecast(source.final_portfolio(), model, FORMULA, cut=source.as_of)
        table, total = ahead.backtest.by_month, ahead.totals.iloc[0]
        months.append(table["actual"].between(table["low"], table["high"]).mean())
        totals.append(total["low"] <= table["actual"].sum() <= total["high"])
    assert np.mean(months) == pytest.approx(0.9, abs=0.05)
    assert np.mean(totals) == pytest.approx(0.9, abs=0.09)


@quietly
@pytest.mark.parametrize(
    "shape",
    [
        {"accounts": 500},
        {"accounts": 3000, "lumps": 0.05, "silent": 0.5, "horizon": 12, "vintages": 14},
        {"accounts": 3000, "cures": 0.4, "signal": 0},
    ],
)
def test_history_beats_cox_on_books_of_any_shape(shape):
    # A small book's R² moves by a tenth from seed to seed, so it gets as many accounts in several books.
    sources = [survlgd.simulate(seed=seed, **shape) for seed in range(3000 // shape["accounts"])]
    boosted, cox = (
        [survlgd.forecast(source.final_portfolio(), name, cut=source.as_of).backtest for source in sources]
        for name in ("boosted", "cox")
    )
    assert np.mean([test.r2 for test in boosted]) > np.mean([test.r2 for test in cox]) + 0.03
    assert boosted[0].ratio == pytest.approx(1, abs=0.15)


@quietly
def test_boosted_reads_no_later_reversal_into_an_accounts_history():
    """Everyone pays 10 in month 1. In month 2 a quarter of that bounces, and the others pay as much again."""
    ids = np.arange(1000)
    accounts = pd.DataFrame({"account_id": ids, "ead": 100, "months_observed": np.where(ids < 800, 2, 1)})
    first = pd.DataFrame({"account_id": ids, "month": 1, "amount": 10})
    second = first.head(800).assign(month=2, amount=[10, 10, 10, -10] * 200)
    book = survlgd.Portfolio.from_frames(accounts, pd.concat([first, second]))
    # Of the 200 young accounts, 150 will bring 10 and 50 will take 10 back. Hindsight would say 2,000.
    ahead = survlgd.forecast(book)
    assert ahead.totals["expected"].item() == pytest.approx(1000, rel=0.02)
    assert 100 * ahead.accounts["remaining_rate"].sum() == pytest.approx(1000, rel=0.02)


def test_drivers_name_what_the_simulator_used():
    book = survlgd.simulate(3000, noise=2, horizon=12, vintages=24).portfolio()
    shares = survlgd.Boosted().fit(book).drivers(book).set_index(["stage", "term"])["share"]
    assert (
        shares["at default"][["noise_1", "noise_2"]].max()
        < shares["at default"][["utilisation", "housing", "employment"]].min()
    )
    assert shares["in default"].filter(regex="paid|payment").sum() > 0.5


@quietly
def test_the_command_takes_ahead_and_a_column_of_rates(simulated, run, tmp_path):
    simulated.accounts.assign(own=0.1).to_csv(tmp_path / "a.csv", index=False)
    simulated.payments.to_csv(tmp_path / "p.csv", index=False)
    flags = ("--model", "cox", "--ahead", "24", "--discount-rate", "own", "--out", tmp_path / "out")
    code, shown, _ = run("forecast", tmp_path / "a.csv", tmp_path / "p.csv", *flags)
    assert (code, "in the next 24 months" in shown, "at 10% a year" in shown) == (0, True, True)


@quietly
def test_cash_to_come_on_mortgages_with_high_legal_costs_is_what_comes():
    """Legal costs of 3% to 12% fall years before the sale. Netted against it, receipts would be 11% low."""
    forecast, came = np.zeros((2, 3))
    for seed in range(4):
        book = Book.draw(KINDS["mortgages"], seed)
        book = replace(book, workouts=replace(book.workouts, costs=3 * book.workouts.costs))
        totals = survlgd.forecast(trials.portfolio_of(book), "cox", drift=False).totals
        forecast += totals.loc[0, ["expected", "receipts", "costs"]].to_numpy(float)
        flows = (book.workouts.net, book.workouts.receipts, book.workouts.costs)
        came += [book.ead @ (each * book.to_come()).sum(axis=1) for each in flows]
    close(forecast[:2], came[:2], 0.04)
    close(forecast[2], came[2], 0.1)


@quietly
def test_boosted_tells_what_drives_early_cures_from_what_drives_later_payments():
    """x decides a cure in month 1. The others pay 2% in some months, and z decides in how many."""
    random = np.random.default_rng(0)
    age = random.integers(1, 25, 900)
    x, z = random.normal(size=(2, 900))
    cured = random.random(900) < special.expit(2 * x - 1)
    chance = special.expit(0.5 * z - 1) * ~cured
    default = pd.PeriodIndex([pd.Period("2024-12")] * 900) - age
    accounts = pd.DataFrame({"account_id": range(900), "ead": 100, "x": x, "z": z})
    accounts["default_date"] = default.start_time
    accounts["close_date"] = (default + 1).start_time.where(cured)
    accounts["outcome"] = np.where(cured, "cured", None)
    row, month = np.nonzero((np.arange(12) < age[:, None]) & (random.random((900, 12)) < chance[:, None]))
    payments = pd.DataFrame({"account_id": row, "month": month + 1, "amount": 2})
    book = survlgd.read_portfolio(accounts, payments, horizon=12, as_of="2024-12-31")
    cash = survlgd.forecast(book, "boosted", "x + z").accounts["remaining_cash"].to_numpy()
    to_come = 2 * chance * np.maximum(12 - age, 0)
    for side in (x < -0.7, x > 0, z < -0.7, z > 0.7):
        close(cash[side].sum(), to_come[side].sum(), 0.15)  # with one slope for both, the third is 80% off
