"""Reversals, costs and drawings that exceed a month's receipts, and when an account closes."""

import numpy as np
import pandas as pd
import pytest
from support import book_of, close, log_line, outcomes, quietly

import survlgd

pytestmark = quietly
OPEN = "account_id,months_observed,ead\nA,6,1000"


def monthly(*amounts, accounts=OPEN, column="amount", **settings):
    rows = [f"A,{month},{amount}" for month, amount in enumerate(amounts, 1)]
    return book_of(
        accounts, "\n".join([f"account_id,month,{column}", *rows]), receipts="positive", **settings
    )


def paid(book):
    return book.records().query("event == 1").set_index("month")["weight"].to_dict()


@pytest.mark.parametrize(
    ("amounts", "kept"),
    [
        ([100, 200, -50], {1: 100, 2: 150}),
        ([100, 200, -250, 70], {1: 50, 4: 70}),
        ([-300, 100, 500], {3: 300}),
        ([100, -400, 200, 200], {4: 100}),
        ([400, -400, 400, -400], {}),
        ([900, 300, -250], {1: 900, 2: 50}),
        ([900, 300, -150], {1: 900, 2: 100}),
    ],
)
def test_a_negative_month_takes_back_the_latest_receipts_and_then_waits(amounts, kept):
    assert paid(monthly(*amounts)) == kept


def test_costs_and_drawings_count_whichever_month_they_fall_in():
    book = monthly("500,0,0", "0,120,0", "0,0,300", "400,0,0", column="amount,cost,drawing")
    assert paid(book) == {1: 80, 4: 400}
    close(survlgd.calibrate(book).accounts["raw_lgd"], [0.52])
    assert (
        monthly("500,0", "0,120", column="amount,cost", negative_months="floor").records()["weight"][0] == 500
    )


def test_netting_comes_before_discounting():
    close(monthly(300, -100, rate=0.2).accounts["recovery_rate"], [0.2 / 1.2 ** (1 / 12)])


def test_what_no_receipt_covers_is_a_step_of_the_log():
    book = monthly(100, -400, 50)
    assert log_line(book, "floored at 0")["amount"] == 250
    assert log_line(book, "recovered cash")["amount"] == 0


def test_a_reversal_after_the_as_of_date_or_the_horizon_takes_nothing_back():
    dated = "account_id,default_date,ead\nA,2024-01-10,1000"
    assert paid(monthly(300, 0, -300, accounts=dated).rewind("2024-03-31")) == {1: 300}
    assert paid(monthly(300, 0, -300, horizon=2)) == {1: 300}


def test_a_full_payment_that_bounces_leaves_the_account_open_and_in_the_forecast():
    accounts = f"{OPEN}\nB,2,1000"
    book = book_of(accounts, "account_id,month,amount\nA,3,100\nB,1,1000\nB,2,-1000", horizon=3)
    assert not book.accounts["closed"].any()
    assert survlgd.forecast(book, "cox", "1").accounts.loc["B", "remaining_cash"] > 0


@pytest.mark.parametrize(
    ("amounts", "settings", "closed_in"),
    [
        ([600, 400], {}, 2),
        ([1000, -1000, 0, 1000], {}, 4),
        ([600, 400], {"rate": 0.1}, 2),
        ([600, 0, 0, 400], {"horizon": 2}, 4),
        ([1000, 0, -1000], {"horizon": 2}, None),
        (
            [1000, 0, -1000],
            {"horizon": 2, "accounts": "account_id,months_observed,ead,outcome\nA,6,1000,"},
            None,
        ),
        # Open on record, it may still owe interest.
        ([600, 400], {"rate": 0.1, "accounts": "account_id,months_observed,ead,outcome\nA,6,1000,"}, None),
        ([600, 400], {"accounts": "account_id,months_observed,ead,outcome\nA,6,1000,"}, 2),
    ],
)
def test_the_book_and_calibrate_close_an_account_alike(amounts, settings, closed_in):
    book = monthly(*amounts, **settings)
    default = survlgd.calibrate(book).accounts.iloc[0]
    assert book.accounts["closed"].item() == default["closed"] == (closed_in is not None)
    assert default["months_in_default"] == (closed_in or 6)


def test_the_floor_does_not_reach_the_economic_lgd():
    book = monthly(1000, -1000, negative_months="floor")
    assert book.accounts[["recovery_rate", "closed"]].iloc[0].tolist() == [1, True]
    assert survlgd.calibrate(book).accounts[["raw_lgd", "closed"]].iloc[0].tolist() == [1, False]
    assert "negative months floored" in repr(book)


def test_a_cures_balance_takes_in_drawings_and_leaves_costs_as_a_loss():
    cured = "account_id,default_date,ead,close_date,outcome\nA,2024-01-10,1000,2024-04-30,cured"
    book = monthly("100,0,0", "0,0,300", "0,40,0", accounts=cured, column="amount,cost,drawing")
    assert log_line(book, "cured accounts")["amount"] == 1200
    close(
        [book.accounts["recovery_rate"].item(), survlgd.calibrate(book).accounts["raw_lgd"].item()],
        [0.96, 0.04],
    )


def test_a_cure_of_an_overpaid_account_has_no_negative_balance():
    cured = "account_id,default_date,ead,close_date,outcome\nA,2024-01-10,1000,2024-03-31,cured"
    close(survlgd.calibrate(monthly(1100, accounts=cured)).accounts["raw_lgd"], [-0.1])


def test_rates_within_rounding_of_0_or_1_are_that():
    assert outcomes([1e-16, 5e-10, 2e-9, 1 - 5e-10]).accounts["recovery_rate"].tolist() == [0, 0, 2e-9, 1]
    assert paid(monthly(5e-7)) == {}
    assert monthly(5e-7).accounts["recovery_rate"].item() == 0
    assert monthly(1000 - 5e-7).accounts["recovery_rate"].item() == 1


def test_dust_at_0_does_not_drag_a_beta_down():
    rates = np.tile([0, 0.3, 0.5, 0.7, 1], 8)
    exact, dusty = (
        survlgd.InflatedBeta("1").fit(outcomes(each)).predict(pd.DataFrame(index=[1]))
        for each in (rates, np.where(rates == 0, 1e-16, rates))
    )
    close(dusty, exact)


def test_an_unknown_rule_is_refused():
    with pytest.raises(survlgd.InputError, match="Use one of 'net', 'floor'"):
        monthly(1, negative_months="drop")


def test_where_every_receipt_bounces_cox_forecasts_nothing():
    ahead = survlgd.forecast(monthly(1000, -1000, horizon=9), "cox")
    assert ahead.totals[["open_accounts", "recovered_rate", "expected"]].iloc[0].tolist() == [1, 0, 0]


def test_flows_that_cancel_to_rounding_dust_make_no_payment():
    book = book_of(OPEN, "account_id,month,amount\nA,1,0.1\nA,1,0.2\nA,1,-0.3\nA,2,5")
    assert paid(book) == {2: 5}


@pytest.mark.parametrize(("flows", "closed"), [("1000,0,300", False), ("1000,60,0", True)])
def test_a_drawing_is_owed_and_a_cost_is_not(flows, closed):
    assert monthly(flows, column="amount,cost,drawing").accounts["closed"].item() == closed


def test_cash_on_the_days_of_default_and_as_of_is_known():
    accounts = "account_id,default_date,ead\nA,2024-01-15,1000\nB,2024-03-20,1000"
    book = book_of(
        accounts, "account_id,date,amount\nA,2024-01-15,5\nA,2024-03-20,7", as_of="2024-03-20", horizon=2
    )
    assert (len(book), paid(book), log_line(book, "does not count yet")["amount"]) == (2, {1: 5}, -7)
