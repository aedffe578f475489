"""What must hold of any ledger."""

import numpy as np
import pandas as pd
from hypothesis import assume, given
from hypothesis import strategies as st
from support import close, quietly, same_records

import survlgd

pytestmark = quietly
START, AS_OF = pd.Timestamp("2023-01-01"), pd.Timestamp("2023-12-31")


@st.composite
def ledgers(draw):
    account = st.tuples(
        st.integers(1, 10**6),
        st.integers(0, 400),
        st.sampled_from([None, None, "cured", "sold"]),
        st.integers(0, 200),
    )
    ead, day, outcome, length = zip(
        *[(5000, 0, None, 0), *draw(st.lists(account, min_size=1, max_size=8))], strict=True
    )
    accounts = pd.DataFrame({"account_id": range(len(ead)), "ead": np.array(ead) / 100, "outcome": outcome})
    accounts["default_date"] = START + pd.to_timedelta(day, "D")
    accounts["close_date"] = (accounts["default_date"] + pd.to_timedelta(length, "D")).where(
        accounts["outcome"].notna()
    )
    flow = st.tuples(
        st.integers(0, len(ead) - 1), st.integers(-20, 300), st.integers(-20, 70), st.sampled_from([0, 0, 5])
    )
    who, after, percent, cost = map(
        np.array, zip(*draw(st.lists(flow, min_size=1, max_size=30)), strict=True)
    )
    size = accounts["ead"].to_numpy()[who] / 100
    dates = accounts["default_date"].to_numpy()[who] + pd.to_timedelta(after, "D")
    payments = pd.DataFrame({"account_id": who, "date": dates, "amount": size * percent, "cost": size * cost})
    settings = {
        "horizon": draw(st.integers(1, 8)),
        "rate": draw(st.sampled_from([0, 0.07])),
        "negative_months": draw(st.sampled_from(["net", "net", "floor"])),
    }
    return accounts, payments, settings


def read(accounts, payments, settings):
    return survlgd.Portfolio.from_frames(accounts, payments, as_of=AS_OF, receipts="positive", **settings)


def by_the_rules(account, payments, horizon, rate, negative_months):
    """The rules as docs/methods.md words them, one account at a time."""

    def month(date):
        return max(12 * (date.year - account.default_date.year) + date.month - account.default_date.month, 1)

    observed = min(horizon, 12 - account.default_date.month)
    cure = month(account.close_date) if account.outcome == "cured" and account.close_date <= AS_OF else np.inf
    own = payments[
        (payments["account_id"] == account.account_id) & (payments["date"] >= account.default_date)
    ]
    flows, kept, owing = [(month(row.date), row.amount, row.cost) for row in own.itertuples()], {}, 0.0
    for now in range(1, min(observed, cure) + 1):
        net = sum(amount - cost for at, amount, cost in flows if at == now)
        if now == cure:
            net += max(account.ead - sum(amount for at, amount, _ in flows if at <= now), 0)
        if negative_months == "floor":
            net = max(net, 0)
        # A negative month takes back the latest receipts, and what is left of it waits.
        kept[now], owing = max(net, 0), owing + max(-net, 0)
        for earlier in reversed(kept):
            taken = min(kept[earlier], owing)
            kept[earlier], owing = kept[earlier] - taken, owing - taken
    return min(sum(cash * (1 + rate) ** (-at / 12) for at, cash in kept.items()) / account.ead, 1)


@given(ledgers())
def test_rates_follow_the_rules_and_the_log_reconciles(ledger):
    accounts, payments, settings = ledger
    book, known = read(*ledger), accounts[accounts["default_date"] <= AS_OF]
    close(
        book.accounts["recovery_rate"],
        [by_the_rules(row, payments, **settings) for row in known.itertuples()],
    )
    amounts = book.log.groupby("kind")["amount"].sum()
    assert abs(amounts["start"] - payments["amount"].sum()) < 1e-6
    assert abs(amounts["start"] + amounts.get("step", 0) - amounts["total"]) < 1e-6


@given(ledgers())
def test_weights_add_up_to_ead(ledger):
    book = read(*ledger)
    close(
        book.records().groupby("account_id")["weight"].sum(),
        book.accounts.query("months_observed > 0")["ead"],
    )


@given(ledgers(), st.sampled_from([1e-3, 7.3, 1e6]))
def test_the_currency_unit_changes_nothing(ledger, unit):
    accounts, payments, settings = ledger
    scaled = payments.assign(amount=payments["amount"] * unit, cost=payments["cost"] * unit)
    one, other = (
        read(*ledger).records(),
        read(accounts.assign(ead=accounts["ead"] * unit), scaled, settings).records(),
    )
    pd.testing.assert_frame_equal(one.assign(weight=one["weight"] * unit), other, rtol=1e-9)


@given(ledgers(), st.integers(0, 99))
def test_row_order_and_splitting_a_payment_change_nothing(ledger, seed):
    accounts, payments, settings = ledger
    parts = [
        payments.assign(amount=payments["amount"] * share, cost=payments["cost"] * share)
        for share in (0.3, 0.7)
    ]
    shuffled = (frame.sample(frac=1, random_state=seed) for frame in (accounts, pd.concat(parts)))
    same_records(read(*ledger), read(*shuffled, settings))


@given(ledgers())
def test_cash_and_closures_after_the_as_of_date_change_nothing(ledger):
    accounts, payments, settings = ledger
    later = pd.concat([payments, payments.assign(date=payments["date"] + pd.Timedelta(days=400), amount=1e4)])
    closed = accounts.assign(
        close_date=accounts["close_date"].fillna(pd.Timestamp("2025-01-01")),
        outcome=accounts["outcome"].fillna("cured"),
    )
    one, other = read(*ledger), read(closed, later, settings)
    same_records(one, other)
    pd.testing.assert_frame_equal(one.accounts, other.accounts)


@given(ledgers(), st.sampled_from(["exposure", "account"]), st.sampled_from(["efron", "breslow"]))
def test_cox_without_covariates_is_the_recovery_curve(ledger, weighting, ties):
    book = read(*ledger)
    assume(book.accounts["recovery_rate"].any())
    close(
        survlgd.Cox("1", weighting, ties=ties).fit(book).predict_curve(book).iloc[0],
        book.recovery_curve(weighting),
    )


def months_after_default(accounts, payments):
    """Each payment's month; NaN where it came before the default."""
    start = accounts["default_date"].to_numpy()[payments["account_id"]]
    months = payments["date"].to_numpy().astype("datetime64[M]") - start.astype("datetime64[M]")
    return np.where(payments["date"] < start, np.nan, np.maximum(months.astype(int), 1))


@given(ledgers())
def test_undiscounted_a_complete_accounts_rate_is_its_net_cash_over_ead(ledger):
    accounts, payments, settings = ledger
    accounts = accounts.assign(outcome=accounts["outcome"].replace("cured", "sold"))
    book = read(accounts, payments, {"horizon": settings["horizon"]})
    inside = payments[months_after_default(accounts, payments) <= settings["horizon"]]
    net = (inside["amount"] - inside["cost"]).groupby(inside["account_id"]).sum()
    complete = book.accounts.query("complete")
    close(complete["recovery_rate"], (net.reindex(complete.index, fill_value=0) / complete["ead"]).clip(0, 1))


@given(ledgers(), st.integers(1, 200), st.integers(0, 7), st.integers(0, 7))
def test_a_receipt_with_its_reversal_changes_nothing(ledger, percent, first, second):
    accounts, payments, settings = ledger
    settings = settings | {"negative_months": "net"}
    # Account 0 defaulted on the first day, has an EAD of 50 and is complete.
    paid, undone = sorted(month % settings["horizon"] + 1 for month in (first, second))
    pair = pd.DataFrame({"account_id": 0, "amount": [percent / 2, -percent / 2], "cost": 0.0})
    pair["date"] = [START + pd.DateOffset(months=month) for month in (paid, undone)]
    undiscounted = settings | {"rate": 0}
    one, other = (read(accounts, rows, undiscounted) for rows in (payments, pd.concat([payments, pair])))
    close(one.accounts["recovery_rate"], other.accounts["recovery_rate"])
    assert one.accounts["closed"].equals(other.accounts["closed"])
    # A reversal takes back the latest receipts, so the timing too is kept unless other cash lies between.
    month = months_after_default(accounts, payments)
    apart = payments[(payments["account_id"] != 0) | ~((month >= paid) & (month <= undone))]
    same_records(read(accounts, apart, settings), read(accounts, pd.concat([apart, pair]), settings))


@given(ledgers(), st.booleans())
def test_calibrate_closes_the_same_accounts_and_sees_the_same_cash(ledger, with_closures):
    accounts, payments, _ = ledger
    accounts = accounts if with_closures else accounts.drop(columns=["outcome", "close_date"])
    book = read(accounts, payments, {"horizon": 11})
    defaults = survlgd.calibrate(book, costs_in_ead=True).accounts
    assert defaults["closed"].equals(book.accounts["closed"])
    close((1 - defaults["raw_lgd"]).clip(0, 1), book.accounts["recovery_rate"])
