"""A default soon after a cure continues the first: its cash, age and closure count from the first's date."""

import numpy as np
import pandas as pd
import pytest
from support import book_of, close, quietly, table

import survlgd

pytestmark = quietly
HEAD = "account_id,facility_id,default_date,ead,close_date,outcome,cure_balance"
# B defaults 5 months after A, and C 12 months after A. The rows are in no order.
THREE = f"""{HEAD}
    C,F,2021-01-15,600,2021-04-30,written_off,
    Z,G,2020-05-15,100,2020-07-31,written_off,
    A,F,2020-01-15,1000,2020-03-31,cured,900
    B,F,2020-06-15,900,2020-09-30,cured,700"""
BY_MONTH = """account_id,month,amount,cost,drawing
    A,1,100,0,0
    B,2,200,30,0
    C,3,400,0,50
    Z,2,40,0,0"""
BY_DATE = """account_id,date,amount,cost,drawing
    A,2020-02-10,100,0,0
    B,2020-08-10,200,30,0
    C,2021-04-10,400,0,50
    Z,2020-07-10,40,0,0"""


def present(amount, month):
    return amount / 1.2 ** (month / 12)


@pytest.mark.parametrize("payments", [BY_MONTH, BY_DATE], ids=["by month", "by date"])
def test_each_later_defaults_cash_is_discounted_to_the_first_default(payments):
    result = survlgd.calibrate(book_of(THREE, payments, horizon=1, rate=0.2, as_of="2021-12-31"))
    assert sorted(result.accounts.index) == ["A", "Z"]
    chain = result.accounts.loc["A"]
    # B's month 2 is the chain's 7, and C's month 3 its 15. Neither cure counts.
    recovered = present(100, 1) + present(200, 7) + present(400, 15)
    close(chain[["pv_recoveries", "pv_costs", "pv_drawings"]], [recovered, present(30, 7), present(50, 15)])
    lgd = (1000 + present(30, 7) + present(50, 15) - recovered) / 1000
    close(chain[["raw_lgd", "final_lgd"]], [lgd, lgd])
    close(chain[["defaults", "ead", "months_in_default", "closed", "balance"]], [3, 1000, 15, True, 350])
    close(result.accounts.loc["Z", ["defaults", "raw_lgd"]], [1, 1 - present(0.4, 2)])
    # The chain is watched from January 2020 to December 2021.
    assert len(result.recovery_period) == 23
    merging = result.bridge[result.bridge["rule"].str.contains("merged")]
    by_exposure = (1000 * lgd + 100 - present(40, 2)) / 1100
    close(merging[["accounts", "lgd_by_exposure"]], [[3, by_exposure]])


def test_a_chains_last_cure_falls_in_the_chains_month():
    accounts = THREE.replace("2021-04-30,written_off,", "2021-05-31,cured,250")
    result = survlgd.calibrate(book_of(accounts, BY_MONTH, horizon=1, rate=0.2, as_of="2021-12-31"))
    recovered = present(100, 1) + present(200, 7) + present(400, 15) + present(250, 16)
    close(result.accounts.loc["A", ["pv_recoveries", "months_in_default"]], [recovered, 16])


# B defaults 2 months after A and has been watched for 1, so the chain is aged 3.
OPEN = f"""{HEAD},kind
    OLD,G,2023-01-15,100,2023-06-30,written_off,,x
    A,F,2024-01-15,1000,2024-02-29,cured,900,x
    B,F,2024-03-15,900,,,,y"""
OPEN_CASH = """account_id,month,amount
    OLD,1,10
    OLD,2,20
    OLD,3,20
    OLD,4,25
    OLD,5,5
    A,1,100
    B,1,300"""


def open_book(horizon):
    return book_of(OPEN, OPEN_CASH, horizon=horizon, rate=0.2, as_of="2024-04-30")


def test_an_open_chain_is_projected_from_its_age_since_the_first_default():
    result = survlgd.calibrate(open_book(5))
    # At 3 months OLD owed 50, and then paid a half and a tenth of that. The chain owes 600.
    recovered = present(100, 1) + present(300, 3) + present(300, 4) + present(60, 5)
    close(result.accounts.loc["A", ["months_in_default", "final_lgd"]], [3, 1 - recovered / 1000])
    elbe = 1 - (present(25, 1) + present(5, 2)) / 50
    close(result.open_accounts[["months_in_default", "balance", "elbe"]], [[3, 600, elbe]])


def test_a_chain_passes_the_recovery_period_by_the_first_defaults_clock():
    result = survlgd.calibrate(open_book(3))
    assert result.estimates[["past_period", "projected"]].to_numpy().tolist() == [[1, 0]]
    assert result.rating_system.predict(open_book(3)).loc["B", "elbe"] == 1


def test_a_rating_system_gives_a_repeated_default_the_first_ones_pool_and_clock():
    book = open_book(5)
    rated = survlgd.calibrate(book, "kind").rating_system.predict(book)
    assert rated.loc["B", "pool"] == "x"
    at_three_months = 1 - (present(25, 1) + present(5, 2)) / 50
    close(rated.loc[["OLD", "A", "B"], "elbe"], [np.nan, np.nan, at_three_months])


@pytest.mark.parametrize(("merge_months", "elbe"), [(9, 1 - (20 + 20 + 25 + 5) / 90), (12, 1)])
def test_a_rating_system_merges_as_its_calibration_did(merge_months, elbe):
    # Ten months after the cure, B is aged 1 on its own, and past the period if merged.
    old = book_of(OPEN, OPEN_CASH, horizon=5, as_of="2024-04-30").rewind("2023-12-31")
    system = survlgd.calibrate(old, merge_months=merge_months).rating_system
    today = book_of(OPEN.replace("2024-03-15", "2024-12-15"), OPEN_CASH, horizon=5, as_of="2025-01-31")
    close(system.predict(today).loc["B", "elbe"], elbe)


def like_workouts(drawn=0.0, wasted=False):
    """Every workout that pays brings 10, 20, 30, 5 and 15 net per 100, so a model can expect nothing else.

    The chain's first default cured with nothing owed. Its second began 2 months later and is aged 1, as is
    the lone default. `drawn` is the drawing that goes with each net unit. `wasted` adds a workout that
    costs as much as another brings, and never pays.
    """
    net = [10, 20, 30, 5, 15]
    accounts = [HEAD, "A,F,2024-01-15,200,2024-02-29,cured,0", "B,F,2024-03-15,100,,,"]
    accounts += ["LONE,L,2024-03-15,100,,,", *(f"OLD{at},{at},2023-01-15,100,,," for at in range(5))]
    cash = [("B", 1, net[0]), ("LONE", 1, net[0])]
    cash += [(f"OLD{at}", month + 1, net[month]) for at in range(5) for month in range(5)]
    payments = pd.DataFrame(cash, columns=["account_id", "month", "amount"])
    payments = payments.assign(drawing=drawn * payments["amount"], cost=0.25 * payments["amount"])
    payments["amount"] += payments["drawing"] + payments["cost"]
    if wasted:
        accounts.append("WASTED,W,2023-01-15,100,,,")
        costs = pd.DataFrame({"account_id": "WASTED", "month": range(1, 6), "amount": 0.0, "cost": net})
        payments = pd.concat([payments, costs.assign(drawing=0.0)])
    return survlgd.Portfolio.from_frames(table("\n".join(accounts)), payments, horizon=5, as_of="2024-04-30")


@pytest.mark.parametrize("drawn", [0, 0.5])
def test_a_models_completion_of_a_chain_is_shifted_and_stops_at_the_end_of_the_period(drawn):
    result = survlgd.calibrate(
        like_workouts(drawn), rates=0.2, projection="chain-ladder", drawings_in_ead=True
    )
    lone = present(10, 1) + present(20, 2) + present(30, 3) + present(5, 4) + present(15, 5)
    # B's months 1 to 3 are the chain's 3 to 5.
    chain = present(10, 3) + present(20, 4) + present(30, 5)
    expected = [(200 - chain) / (200 + drawn * chain), (100 - lone) / (100 + drawn * lone)]
    close(result.accounts.loc[["A", "LONE"], "final_lgd"], expected, 1e-6)


def test_a_model_adds_nothing_to_a_chain_that_restarted_after_the_period():
    book = book_of(THREE.replace("2021-04-30,written_off", ","), BY_MONTH, horizon=4, as_of="2021-04-30")
    chain = survlgd.calibrate(book, projection="chain-ladder").accounts.loc["A"]
    close(chain["final_lgd"], (1000 + 30 + 50 - 700) / 1000)


def test_a_models_completion_bears_the_costs_that_no_receipt_covers():
    result = survlgd.calibrate(like_workouts(wasted=True), projection="chain-ladder")
    # Each month's waste over the exposure watched then, for the 80% of it that is open after month 1.
    wasted = (20 / 800 + 30 / 800 + 5 / 600 + 15 / 600) / 0.8
    close(result.accounts.loc["LONE", "final_lgd"], 1 - 0.8 + wasted)


@pytest.fixture(scope="module")
def completed_by_model():
    return survlgd.calibrate(like_workouts(), projection="chain-ladder")


def test_elbe_rebases_what_a_model_expects_of_a_chain(completed_by_model):
    elbe = completed_by_model.elbe
    # At 2 months the five old workouts owe 100 - 1.25 x 30, and the chain 200. LONE is too young to count.
    old = 1 - (30 + 5 + 15) / 62.5
    chain = 1 - (10 + 20 + 30) / 200
    close(elbe.query("months_in_default == 2")[["accounts", "elbe"]], [[6, (5 * old + chain) / 6]], 1e-6)


def test_a_models_completion_has_the_error_of_the_pattern(completed_by_model):
    by_pattern = survlgd.calibrate(like_workouts())
    close(completed_by_model.estimates["std_error"], by_pattern.estimates["std_error"])


@pytest.mark.parametrize(
    ("ended", "defaults", "overlapping"),
    [
        ("2020-06-15,written_off", 2, False),
        ("2020-06-15,cured", 1, False),
        (",", 2, True),
        ("2020-09-30,written_off", 2, True),
    ],
)
def test_a_default_that_begins_while_the_last_is_open_stands_alone_and_is_counted(
    ended, defaults, overlapping
):
    accounts = f"{HEAD}\nA,F,2020-01-15,100,{ended},\nB,F,2020-06-15,100,,,\nZ,G,2020-02-15,100,,,"
    result = survlgd.calibrate(
        book_of(accounts, "account_id,month,amount\nA,1,10", horizon=1, as_of="2020-12-31")
    )
    assert len(result.accounts) == defaults + 1
    assert ("1 default began while" in " ".join(result.warnings)) == overlapping
    assert ("began while" in " ".join(result.warnings)) == overlapping
