"""Each sentence about a book is true of that book."""

import numpy as np
import pandas as pd
import pytest
from support import all_said, book_of, close, quietly

import survlgd

pytestmark = quietly


def answer(book):
    return all_said(survlgd.compare(book, ["mean"], validation="in-sample"))


def late_sales(accounts=60, ages=48, **settings):
    """Each pays 3% a month for ten months, and half of its EAD from a sale in month 30."""
    ids = np.arange(accounts)
    table = pd.DataFrame({"account_id": ids, "ead": 100.0, "months_observed": ages})
    months = pd.DataFrame({"month": [*range(1, 11), 30], "amount": [3.0] * 10 + [50.0]})
    return survlgd.Portfolio.from_frames(table, table[["account_id"]].merge(months, how="cross"), **settings)


def test_cash_past_the_horizon_is_told_with_the_horizon_to_use():
    words = answer(late_sales(horizon=24))
    assert "an LGD of 70.0%" in words
    assert "leaves out a net 3,000 recovered after month 24" in words
    assert "stands at 80.0% in month 48, an LGD of 20.0%. Use horizon=30" in words
    compared = survlgd.compare(late_sales(horizon=24), ["mean"], validation="in-sample")
    assert "The horizon leaves out a net 3,000 recovered after month 24." in compared.summary()
    assert "leaves out" not in answer(late_sales(horizon=30))


def test_late_cash_of_a_few_old_accounts_is_told_but_sets_no_horizon():
    ages = np.where(np.arange(100) < 10, 48, 28)
    assert "from too few accounts to carry the curve on" in answer(late_sales(100, ages))
    assert late_sales(100, ages, horizon="auto").horizon == 10


def test_late_cures_and_late_losses_are_told_too():
    head = "account_id,default_date,ead,close_date,outcome"
    cured = book_of(
        f"{head}\nA,2020-01-10,100,2022-05-31,cured", "account_id,month,amount\nA,1,10", horizon=24
    )
    assert "a net 90.00 recovered after month 24." in answer(cured)
    assert "after month 24, recovery stands at 100.0%" in answer(cured)
    tables = (
        "account_id,months_observed,ead\nA,40,1000",
        "account_id,month,amount,cost\nA,1,500,0\nA,26,0,300",
    )
    assert "300 lost to costs, drawings and reversals after month 24" in answer(book_of(*tables))
    assert "an LGD of 80.0%. Use horizon=26, or horizon='auto'" in answer(book_of(*tables))
    assert book_of(*tables, horizon="auto").horizon == 26


def test_an_automatic_horizon_has_99_percent_of_the_final_level():
    assert late_sales(horizon="auto").horizon == late_sales().with_horizon("auto").horizon == 30
    source = survlgd.simulate(3000)
    curve = source.portfolio(horizon=47).recovery_curve()
    assert source.portfolio(horizon="auto").horizon == (curve >= 0.99 * curve.iloc[-1]).idxmax()
    with pytest.raises(survlgd.InputError, match="whole number of months, or 'auto'"):
        late_sales(horizon="long")


def test_a_pause_before_a_late_sale_is_not_called_flat():
    words = all_said(survlgd.calibrate(late_sales()))
    assert "stands at 80.0% in month 48" in words
    assert "95% of that by month 30 and 99% by month 30." in words
    assert "may still be rising" in all_said(survlgd.calibrate(late_sales(ages=8)))


def test_calibrate_names_the_horizon_that_would_project_late_cash():
    result = survlgd.calibrate(late_sales(80, np.repeat([48, 12], 40)))
    assert "lowers the average by 25.0 points" in " ".join(result.warnings)
    assert "Use book.with_horizon(30)" in " ".join(result.warnings)


def test_without_recorded_closures_no_mean_of_closed_accounts_is_given():
    payments = "account_id,month,amount\nA,1,100\nB,1,10"
    words = answer(book_of("account_id,months_observed,ead\nA,2,100\nB,2,100", payments))
    assert "records no closures" in words
    assert "too high" not in words
    recorded = book_of("account_id,months_observed,ead,outcome\nA,2,100,paid\nB,2,100,", payments)
    assert "is 100.0%: 45.0 points too high" in answer(recorded)


def test_each_command_says_why_its_lgd_differs():
    accounts = """account_id,default_date,ead,close_date,outcome,facility_id
        A,2020-01-15,1000,2020-03-31,cured,F
        B,2020-06-15,1000,2020-12-31,written_off,F
        C,2020-01-15,2000,2020-12-31,written_off,G"""
    book = book_of(accounts, "account_id,date,amount\nB,2020-08-10,400", horizon=6)
    assert "an LGD of 65.0%" in answer(book)
    assert "counts each default once (that alone gives 53.3%) and merges 1 repeated default." in answer(book)
    result = survlgd.calibrate(book)
    assert "By exposure within 6 months, 1 less the book's recovery rate is 65.0%" in all_said(result)
    assert "counted once (-11.7); repeated defaults merged within 9 months (+26.7)." in all_said(result)


def test_the_reconciliation_leads_from_the_curve_to_the_long_run_average(book):
    result = survlgd.calibrate(book, rates=0.07, indirect_costs=1e5)
    ends = [1 - book.recovery_curve().iloc[-1], result.estimates["long_run_average"].item()]
    close(result.reconciliation["lgd"].iloc[[0, -1]], ends)
    close(result.reconciliation["lgd"].iloc[1], 1 - book.recovery_curve("account").iloc[-1])
