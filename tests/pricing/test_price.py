"""The price of an offer: by hand, against simulated truth, and on bad input."""

import numpy as np
import pandas as pd
import pytest
from support import all_said, close, quietly

import survlgd

pytestmark = pytest.mark.filterwarnings("ignore::survlgd.SurvlgdWarning")
OFFER = pd.DataFrame({"account_id": ["x", "y"], "balance": [250.0, 750.0], "portfolio": ["p", "q"]})


def yearly_book(cost_share=0.0, **columns):
    """Each account of 1000 pays 60, 50 and 40 after one, two and three years."""
    accounts = pd.DataFrame({"account_id": [1, 2], "ead": 1000, "purchase_date": "2020-12-31", **columns})
    payments = pd.DataFrame({"account_id": np.repeat([1, 2], 3), "month": [12, 24, 36] * 2})
    payments["amount"] = [60.0, 50, 40] * 2
    payments["cost"] = cost_share * payments["amount"]
    return survlgd.Portfolio.from_frames(accounts, payments, horizon=36, as_of="2023-12-31", rate=0.08)


@pytest.mark.parametrize(("own", "given"), [(0.2, None), (0, 0.2), (0.5, 0.2)])
def test_the_case_by_hand(own, given):
    deal = survlgd.price(yearly_book(own), OFFER, 0.15, bid=80, cost_share=given, model="chain-ladder")
    value = 48 / 1.15 + 40 / 1.15**2 + 32 / 1.15**3
    close([deal.value, deal.cents, deal.multiple, deal.payback_month], [value, value / 10, 1.875, 24])
    [root] = [each.real for each in np.roots([-80, 48, 40, 32]) if not each.imag]
    close(deal.irr, root - 1)
    close(deal.accounts["share"], [0.25, 0.75])
    close(deal.segments["value"], [value, value / 4, 3 * value / 4])
    close(deal.sensitivity.query("collections == -0.2 and delay == 12")["value"], [0.8 * value / 1.15])


def test_fees_are_paid_at_the_purchase():
    offer = OFFER.assign(purchase_date="2024-02-10")
    deal = survlgd.price(yearly_book(), offer, 0, fee=5, model="chain-ladder")
    close([deal.value, deal.accounts["value"].sum(), deal.schedule.loc[0, "net_cash"]], [140, 140, -10])
    assert deal.schedule.loc[12, "date"] == pd.Timestamp("2025-02-28")


def test_a_cured_balance_is_no_cash_unless_it_is_given_a_value():
    book = yearly_book(close_date="2023-12-31", outcome="cured")
    close(survlgd.price(book, OFFER, 0, model="chain-ladder", cure_value=1).value, 1000)
    deal = survlgd.price(book, OFFER, 0, model="chain-ladder")
    assert deal.value == pytest.approx(150, rel=0.01)  # each month's split leans a little on all months'
    assert "no cash" in " ".join(deal.summary())


@pytest.mark.parametrize(
    ("offer", "settings", "message"),
    [
        (OFFER, {"hurdle": 15}, "write 0.15"),
        (OFFER, {"bid": 80, "cost_share": 1}, "No rate .* returns a bid"),
        (OFFER.assign(balance=[0, 1]), {}, "not above 0 for 1 offered account: 'x'"),
        (OFFER.assign(account_id="x"), {}, "repeats account 'x'"),
        (OFFER.drop(columns="balance"), {}, "no column of balances"),
    ],
)
def test_bad_input_is_named(offer, settings, message):
    with pytest.raises(survlgd.InputError, match=message):
        survlgd.price(yearly_book(), offer, model="chain-ladder", **settings)


@pytest.fixture(scope="module")
def simulated():
    return survlgd.simulate(8000, seed=1, cures=0)


def test_the_value_is_that_of_the_cash_that_comes(simulated):
    sold = survlgd.simulate(8000, seed=2, cures=0)
    offer = sold.accounts.drop(columns=["default_date", "close_date", "outcome"])
    deal = survlgd.price(simulated.portfolio(), offer, 0.15, model="cox")
    final = sold.final_portfolio(rate=0.15).accounts
    came = final["ead"] @ final["recovery_rate"]
    assert deal.low < came < deal.high < 1.2 * deal.low
    with pytest.raises(survlgd.InputError, match="offer lacks 'housing'"):
        survlgd.price(simulated.portfolio(), offer.drop(columns="housing"), model="cox")


def test_portfolios_that_differed_widen_the_band_and_show_in_the_forecast(simulated):
    accounts = simulated.accounts.assign(portfolio=lambda table: "P" + (table.index % 6).astype(str))
    offer = simulated.accounts

    def book_with(factors):
        factor = pd.Series(np.resize(factors, len(accounts)), accounts["account_id"])
        payments = simulated.payments
        payments = payments.assign(amount=payments["amount"] * payments["account_id"].map(factor))
        return survlgd.Portfolio.from_frames(accounts, payments, horizon=24, as_of=simulated.as_of)

    uneven = book_with([0.5, 1.0])
    alike, unlike = (survlgd.price(book, offer, model="cox") for book in (book_with([0.75]), uneven))
    assert "portfolio" not in unlike.model.formula_
    assert unlike.high - unlike.low > 4 * (alike.high - alike.low)
    totals = survlgd.forecast(uneven, unlike.model, segment="portfolio").totals.set_index("segment")
    against_curve = totals["to_date"] / totals["curve_to_date"]
    np.testing.assert_allclose(against_curve[["all", "P0", "P1"]], [1, 2 / 3, 4 / 3], atol=0.12)


def test_an_unlike_offer_is_said_to_be_so(simulated, tmp_path):
    offer = simulated.accounts.head(500).assign(ead=lambda table: table["ead"] + 1e8)
    offer.assign(purchase_date="31.01.2025").to_csv(tmp_path / "offer.csv", index=False)
    young = simulated.portfolio().rewind("2022-12-31")
    deal = survlgd.price(young, tmp_path / "offer.csv", until=60, model="cox")
    assert any("unlike the book in ead" in warning for warning in deal.warnings)
    assert "100.0% of the face value" in all_said(deal)
    assert 0 < deal.extrapolated < 0.5
    survlgd.write_results(deal, tmp_path / "out")
    assert "LGD" not in (tmp_path / "out/report.html").read_text(encoding="utf-8").split("<svg")[0]


@quietly
def test_a_bid_above_the_value_is_said_to_miss_the_hurdle(book):
    offer = book.accounts[["ead"]].head(50).reset_index()
    value = survlgd.price(book, offer, model="chain-ladder").value
    for bid, misses in ((0.9 * value, False), (1.1 * value, True)):
        deal = survlgd.price(book, offer, bid=bid, model="chain-ladder")
        assert ("too high for the hurdle" in " ".join(deal.summary())) == misses == (deal.irr < 0.15)


@quietly
def test_costs_in_a_month_without_cash_are_not_taken_off_the_collections():
    accounts = pd.DataFrame({"account_id": range(60), "default_date": "2020-01-31", "ead": 100.0})
    ids = accounts[["account_id"]]
    payments = pd.concat([ids.assign(month=1, amount=0, cost=10), ids.assign(month=12, amount=50, cost=0)])
    book = survlgd.read_portfolio(accounts, payments, as_of="2023-12-31", horizon=24)
    offer = pd.DataFrame({"account_id": [1], "ead": [100.0]})
    deal = survlgd.price(book, offer, model="chain-ladder")
    close(deal.schedule[["collections", "costs"]].sum(), [50, 10])
    close(survlgd.price(book, offer, model="chain-ladder", cost_share=0.2).value, 40 / 1.15)


@quietly
def test_portfolios_that_differ_or_all_fall_short_are_not_passed_over():
    source = survlgd.simulate(1500, cures=0)
    accounts = source.accounts.assign(portfolio=np.tile(list("abcde"), 300))
    offer = accounts[["account_id", "ead"]].head(500).assign(portfolio="new")

    def paying(shares):
        scale = np.tile(shares, 300)[source.payments["account_id"] - 1]
        return survlgd.read_portfolio(
            accounts, source.payments.assign(amount=source.payments["amount"] * scale, cost=0)
        )

    mixed = paying([0.3, 0.5, 0.7, 0.9, 1])
    deals = [
        survlgd.price(mixed, offer, model="cox", formula=terms)
        for terms in ("log(ead)", "log(ead) + portfolio")
    ]
    widths = [(deal.high - deal.low) / deal.value for deal in deals]
    assert widths[1] > 0.9 * widths[0]
    old = survlgd.Cox("log(ead)").fit(paying([1] * 5))
    assert any(
        "has paid 50% of" in line for line in survlgd.price(paying([0.5] * 5), offer, model=old).warnings
    )
    assert not any("has paid" in line for line in deals[0].warnings)
