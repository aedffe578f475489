"""A price, its band and its returns, on cases worked by hand."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import all_said, book_of, close, quietly

import survlgd
from survlgd.models.interface import Fitted
from survlgd.portfolio.portfolio import sealed
from survlgd.pricing import offer as collections
from survlgd.pricing import price
from survlgd.pricing.offer import Heterogeneity, drift_variance, heterogeneity, significant_bias

pytestmark = quietly
ONE_PERCENT_A_MONTH = 1.01**12 - 1
OFFER = pd.DataFrame({"account_id": ["x", "y"], "balance": [1000.0, 3000.0], "portfolio": ["p", "q"]})


def book_paying(cash, horizon, ead=1000, **columns):
    """From each account's cash in each month watched."""
    accounts = pd.DataFrame({"account_id": range(len(cash)), "ead": ead, **columns})
    accounts["default_date"] = [(pd.Period("2024-12") - len(months)).start_time for months in cash]
    rows = [(number, *payment) for number, months in enumerate(cash) for payment in enumerate(months, 1)]
    payments = pd.DataFrame(rows, columns=["account_id", "month", "amount"])
    return survlgd.Portfolio.from_frames(accounts, payments, horizon=horizon, as_of="2024-12-31")


def limits(mean, variance, level=0.9):
    return np.array(stats.gamma(mean**2 / variance, scale=variance / mean).interval(level))


@pytest.fixture(scope="module")
def even_book():
    """39 accounts each pay a tenth of their EAD in both months, so the offer is to pay 400 in each."""
    return book_paying([[100, 100]] * 39, horizon=2)


def price_of(book, **settings):
    return survlgd.price(book, OFFER, ONE_PERCENT_A_MONTH, model="chain-ladder", **settings)


# The value and its band

GROSS = 400 / 1.01 + 400 / 1.01**2


def variance_of_gross():
    """No resample of the even book differs, and the mean explains the mean square but its floor."""
    return 0.1 * (200**2 + 600**2) * (GROSS / 800) ** 2


def test_the_value_is_the_net_cash_at_the_hurdle_less_the_fees(even_book):
    deal = price_of(even_book, cost_share=0.25, fee=30, bid=500)
    value = 0.75 * GROSS - 60
    close([deal.value, deal.face_value, deal.cents], [value, 4000, value / 40])
    schedule = {
        "collections": [0, 400, 400],
        "costs": [60, 100, 100],
        "net_cash": [-60, 300, 300],
        "present_value": [-60, 300 / 1.01, 300 / 1.01**2],
    }
    close(deal.schedule[list(schedule)], pd.DataFrame(schedule))
    x = 0.75 * GROSS / 4 - 30
    y = 0.75 * GROSS * 3 / 4 - 30
    by_account = [[1000, x, x / 10, x / value], [3000, y, y / 30, y / value]]
    close(deal.accounts, by_account)
    close(deal.segments[list(deal.accounts)], [[4000, value, value / 40, 1], *by_account])
    close(deal.segments["accounts"], [2, 1, 1])
    assert (
        f"is worth {value:.0f} (90% band {deal.low:.0f} to {deal.high:.0f}), or {value / 40:.1f} cents"
        in deal.summary()[0]
    )
    assert f"is {deal.low / 40:.2f} to {deal.high / 40:.2f} cents" in all_said(deal)
    close([deal.multiple, deal.payback_month, deal.extrapolated], [800 / 500, 2, 0])


@pytest.mark.parametrize(("cost_share", "fee"), [(0, 0), (0.25, 0), (0.25, 30), (0.25, 400)])
def test_costs_move_with_the_band_and_fees_do_not(even_book, cost_share, fee):
    deal = price_of(even_book, cost_share=cost_share, fee=fee, level=0.8)
    close([deal.low, deal.high], (1 - cost_share) * limits(GROSS, variance_of_gross(), 0.8) - 2 * fee)


def test_each_months_collections_have_their_own_band(even_book):
    month = limits(400, 0.1 * (100**2 + 300**2))
    close(price_of(even_book, cost_share=0.25).schedule[["low", "high"]], [[0, 0], month, month])


@pytest.mark.parametrize(("in_drift", "level"), [(0, 0.9), (0.01, 0.9), (0.01, 0.6), (0.9, 0.9)])
def test_the_band_adds_the_spread_of_purchases_that_drift_has_not(even_book, monkeypatch, in_drift, level):
    monkeypatch.setattr("survlgd.pricing.price.heterogeneity", lambda _: Heterogeneity(0.04, 3))
    monkeypatch.setattr("survlgd.pricing.price.drift_variance", lambda _: in_drift)
    deal = price_of(even_book, level=level)
    # A prediction interval from three groups, against the normal's.
    widening = (1 + 1 / 3) * (stats.t(2).interval(level)[1] / stats.norm.interval(level)[1]) ** 2
    added = max(0.04 * widening - in_drift, 0)
    close([deal.low, deal.high], limits(GROSS, variance_of_gross() + added * GROSS**2, level))
    assert "by about 20.0% net of chance" in all_said(deal)


def test_drift_allows_for_the_variance_of_its_draws_of_the_next_vintage():
    # Today's vintage is number 1. The first row is the estimate, and no draw.
    vintage = np.array([[9, 9, 9, 9], [1, 2, 0.1, 3], [4, 5, 0.5, 6]])
    experience = SimpleNamespace(past=1, factors=SimpleNamespace(vintage=vintage))
    close(drift_variance(SimpleNamespace(experience=experience)), 0.2**2)
    assert drift_variance(SimpleNamespace(experience=None)) == 0


def test_the_tail_is_priced_and_its_share_is_of_the_discounted_collections():
    # Balances pay a tenth each month.
    deal = price_of(book_paying([[100, 90]] * 3, horizon=2), until=3)
    worth = [400 / 1.01, 360 / 1.01**2, 324 / 1.01**3]
    close([deal.value, deal.extrapolated], [sum(worth), worth[2] / sum(worth)])


def test_an_offer_priced_in_blocks_has_the_same_value_and_band(even_book, monkeypatch):
    monkeypatch.setattr(collections, "_BLOCK_CELLS", 4)
    deal = price_of(even_book)
    close(deal.accounts["value"], [GROSS / 4, 3 * GROSS / 4])
    close([deal.low, deal.high], limits(GROSS, variance_of_gross()))


def test_collections_are_the_books_receipts_and_the_share_of_cures_that_is_given_a_value():
    accounts = """
        account_id,default_date,ead,close_date,outcome
        pays,2024-01-10,1000,,
        cures,2024-01-10,500,2024-02-28,cured
        costly,2024-01-10,500,,
    """
    payments = """
        account_id,month,amount,cost
        pays,1,300,40
        costly,1,0,10
    """
    # The offer is twice the book, which had receipts of 300, a cure of 500 and costs of 50.
    book = book_of(accounts, payments, horizon=1, as_of="2024-12-31")
    deal = price_of(book, cure_value=0.4)
    close(deal.schedule.loc[1, ["collections", "costs"]], [2 * (300 + 0.4 * 500), 2 * 50])
    close([deal.value, deal.accounts["value"].sum()], [900 / 1.01] * 2)
    assert "expected to owe 1,000, which" in " ".join(deal.summary())


@pytest.mark.parametrize(("settings", "said"), [({}, True), ({"fee": 1}, False), ({"cost_share": 0}, False)])
def test_a_value_without_costs_is_questioned_unless_that_was_asked_for(even_book, settings, said):
    assert ("records no costs" in " ".join(price_of(even_book, **settings).warnings)) == said


def test_the_schedule_is_dated_from_the_one_month_of_the_purchase(even_book):
    offer = OFFER.assign(purchase_date=["2025-01-02", "2025-01-20"])
    dates = survlgd.price(even_book, offer, model="chain-ladder").schedule["date"]
    assert list(dates.astype(str)) == ["2025-01-31", "2025-02-28", "2025-03-31"]
    with pytest.raises(survlgd.InputError, match="dates in one month"):
        survlgd.price(even_book, offer.replace("2025-01-20", "2025-02-01"), model="chain-ladder")


# How past purchases differed


def against_a_tenth(cash, **columns):
    """A book set against a model that expects each account to have paid a tenth of its EAD."""
    fitted = SimpleNamespace(design=None, rates_to_date=lambda book: np.full(len(book), 0.1))
    return SimpleNamespace(book=sealed(book_paying(cash, horizon=3, **columns)), fitted=fitted)


def dersimonian_laird(gaps, variances):
    weights = 1 / np.array(variances)
    mean = weights @ gaps / weights.sum()
    q = weights @ (np.array(gaps) - mean) ** 2
    return (q - (len(gaps) - 1)) / (weights.sum() - (weights**2).sum() / weights.sum())


GROUPS = {"a": [150, 130, 170], "b": [60, 80, 50, 70], "c": [110, 95]}
# Each account is to pay 100: a group's gap is its residuals over that, and its variance their squares.
BETWEEN = dersimonian_laird([150 / 300, -140 / 400, 5 / 200], [8300 / 300**2, 5400 / 400**2, 125 / 200**2])


def test_the_spread_between_portfolios_is_dersimonian_and_lairds():
    cash = [[paid] for group in GROUPS.values() for paid in group]
    projection = against_a_tenth(cash, portfolio=list("aaabbbbcc"))
    assert heterogeneity(projection) == (pytest.approx(BETWEEN), 3)


def test_a_portfolio_that_paid_just_as_expected_has_a_thousandth_of_the_mean_variance():
    projection = against_a_tenth([[150]] * 4 + [[50]] * 4 + [[100]] * 4, portfolio=list("aaaabbbbcccc"))
    between = dersimonian_laird([0.5, -0.5, 0], np.array([10_000, 10_000, 20_000 / 3 / 1000]) / 400**2)
    close(heterogeneity(projection)[0], between)


@pytest.mark.parametrize(
    ("cash", "portfolios", "found"),
    [
        ([50, 160, 40, 150, 60, 140], "aabbcc", (0, 3)),  # within chance
        ([100, 100, 100], "abc", (0, 0)),  # nothing shows what chance does
        ([50, 160, 40], "aab", (0, 0)),
    ],
)
def test_no_spread_is_found_within_chance_or_without_three_groups(cash, portfolios, found):
    projection = against_a_tenth([[paid] for paid in cash], portfolio=list(portfolios))
    assert heterogeneity(projection) == found


def test_a_model_that_knows_the_portfolios_is_judged_as_if_each_were_new():
    cash = [[paid] for group in GROUPS.values() for paid in group] * 12
    book = book_paying(cash, horizon=1, portfolio=list("aaabbbbcc") * 12)
    knowing = survlgd.make_model("cox", formula="portfolio").fit(book)
    new = knowing.predict(pd.DataFrame({"account_id": [0], "portfolio": ["unseen"]})).item() * 1000
    residuals = [np.array(group * 12) - new for group in GROUPS.values()]
    gaps = [each.mean() / new for each in residuals]
    variances = [each @ each / (len(each) * new) ** 2 for each in residuals]
    projection = SimpleNamespace(book=sealed(book), fitted=Fitted(knowing))
    close(heterogeneity(projection)[0], dersimonian_laird(gaps, variances))


@pytest.mark.parametrize(
    ("accounts", "paid", "ratio"),
    [
        (10, 111, 1.11),
        (10, 89, 0.89),
        (10, 109, None),  # within 10%
        (8, 150, None),  # n equal misses are the root of n standard errors, and three are needed
    ],
)
def test_a_common_miss_is_over_a_tenth_and_over_three_standard_errors(accounts, paid, ratio):
    assert significant_bias(against_a_tenth([[paid]] * accounts)) == pytest.approx(ratio)


# Returns


@pytest.mark.parametrize("rate", [-0.985, -0.5, 0, 0.25, 99.5])
def test_the_irr_of_one_payment_after_a_year(rate):
    net = np.zeros(13)
    net[[0, 12]] = [-20, 100 * (1 + rate)]
    assert price.irr(net, 80) == pytest.approx(rate, abs=1e-10)


@pytest.mark.parametrize("rate", [-0.995, 100.5])
def test_an_irr_out_of_range_is_not_given(rate):
    assert np.isnan(price.irr(np.append(np.zeros(12), 100 * (1 + rate)), 100))


def test_of_two_rates_that_return_the_bid_the_irr_is_the_higher():
    # 230 / (1 + r) - 132 / (1 + r)² is 100 at both 10% and 20%.
    net = np.zeros(25)
    net[[12, 24]] = [230, -132]
    close(price.irr(net, 100), 0.2)


@pytest.mark.parametrize(("bid", "month"), [(0.5, 1), (0.7, 2), (0.71, 3), (1.01, None)])
def test_payback_is_the_first_month_in_which_the_net_cash_has_reached_the_bid(bid, month):
    assert price.payback_month(np.array([-0.1, 0.7, 0.1, 0.3]), bid) == month


def test_sensitivity_moves_and_delays_the_collections_and_leaves_the_fees():
    table = price.sensitivity(np.array([-20.0, 0, 0, 150]), ONE_PERCENT_A_MONTH, 80, 500)
    by_hand = []
    for delay in (0, 6, 12):
        for change, cash in zip((-0.2, -0.1, 0, 0.1, 0.2), (120, 135, 150, 165, 180), strict=True):
            value = cash / 1.01 ** (3 + delay) - 20
            by_hand.append([change, delay, value, value / 5, (cash / 100) ** (12 / (3 + delay)) - 1])
    close(table[["collections", "delay", "value", "cents", "irr"]], by_hand)


# An offer outside the book


@pytest.mark.parametrize(("blank_in_book", "outside"), [(False, 4 + 8 + 16), (True, 4 + 8)])
def test_the_share_outside_the_book_is_by_face_value(blank_in_book, outside):
    scores = np.tile([1.0, 2, 3, 4, 5], 16)
    scores[0] = np.nan if blank_in_book else 1
    cash = [[50 + 10 * (number % 7)] for number in range(80)]
    book = book_paying(cash, horizon=1, score=scores, kind=["card", "loan"] * 40)
    # The book's own lowest and highest scores are inside it.
    offer = pd.DataFrame(
        {
            "account_id": range(6),
            "balance": [1, 2, 4, 8, 16, 69],
            "score": [1, 5, 0.9, 5.1, np.nan, 3],
            "kind": ["card", "lease", "lease", "loan", "card", "loan"],
        }
    )
    deal = survlgd.price(book, offer, model="cox", formula="score + kind")
    shares = deal.offer_against_book.set_index("covariate")["face_value_outside"]
    close(shares[["score", "kind"]], [outside / 100, (2 + 4) / 100])
    assert f"{outside + 2}.0% of the face value" in all_said(deal)


def test_leverage_is_the_offers_distance_from_the_book():
    book = book_paying([[100], [300]] * 20, horizon=1, x=[0.0, 2, 1, 5] * 10)
    projection = SimpleNamespace(book=sealed(book), fitted=Fitted(survlgd.Cox("x", winsorise=0).fit(book)))
    offer = pd.DataFrame({"ead": [3.0, 1], "x": [5.0, 1]})
    close(collections.leverage(projection, offer), (4 - 2) ** 2 / np.var([0, 2, 1, 5]))


def test_a_price_keeps_what_was_underwritten(simulated, tmp_path):
    book = simulated.portfolio()
    offer = simulated.accounts[:200].drop(columns=["default_date"]).assign(portfolio=["p", "q"] * 100)
    offer.to_csv(tmp_path / "offer.csv", index=False)
    deal = survlgd.price(book, tmp_path / "offer.csv", model="cox")
    assert any("'sex'" in sentence or " sex" in sentence for sentence in deal.summary())
    survlgd.write_results(deal, tmp_path / "out", report=False)
    close(survlgd.load_model(tmp_path / "out/model.json").predict(book), deal.model.predict(book))
    curves = pd.read_csv(tmp_path / "out/segment_schedule.csv")
    close(curves.groupby("month")["collections"].sum(), deal.schedule["collections"][1:])
    record = (tmp_path / "out/run.json").read_text()
    assert all(word in record for word in ("offer.csv", "sha256", "hurdle"))
