"""The tables that go with a book get the book's own checks."""

import numpy as np
import pandas as pd
import pytest
from support import book_of, close, quietly, table

import survlgd

pytestmark = quietly
ITEMS = "account_id,value,valuation_date\n1,500,2019-06-01\n2,800,2019-06-01"


def small_book(**options):
    accounts = "account_id,ead,default_date,currency\n1,1000,2020-01-15,EUR\n2,1000,2020-02-15,EUR"
    return book_of(accounts, "account_id,date,amount\n1,2020-03-15,100\n2,2020-04-15,50", **options)


def values_and_warnings(book, items, **options):
    book = book.with_collateral(items, **options)
    return book.accounts["collateral_value"].tolist(), book.findings.query("level == 'warning'")[
        "code"
    ].tolist()


def test_collateral_columns_that_are_not_used_are_named():
    items = table(ITEMS).assign(first_charge=100)
    assert values_and_warnings(small_book(), items) == ([500, 800], ["side-columns-unused"])
    assert values_and_warnings(small_book(unused=["first_charge"]), items) == ([500, 800], [])
    named = {"prior_liens": "first_charge"}
    assert values_and_warnings(small_book(), items, columns=named) == ([400, 700], [])


def test_repeated_collateral():
    twice = pd.concat([table(ITEMS)] * 2)
    assert values_and_warnings(small_book(), twice) == ([1000, 1600], ["side-rows-repeated"])
    assert values_and_warnings(small_book(), twice.assign(asset_id=list("abab"))) == ([500, 800], [])
    assert values_and_warnings(small_book(), twice, repeated="drop") == ([500, 800], [])
    undated = twice.assign(asset_id=list("abab"), value=[1, 2, 3, 4]).drop(columns="valuation_date")
    with pytest.raises(survlgd.InputError, match="this item has several values"):
        small_book().with_collateral(undated)


def test_collateral_in_several_currencies():
    items = table(ITEMS).assign(currency=["EUR", "GBP"], type=["House", "house"])
    with pytest.raises(survlgd.InputError, match="mix EUR, GBP"):
        small_book().with_collateral(items)
    book = small_book(exchange={"EUR": 1, "GBP": 1.25})
    assert values_and_warnings(book, items) == ([500, 1000], [])
    assert values_and_warnings(book, table(ITEMS)) == ([500, 800], ["currency-assumed"])
    assert book.with_collateral(items).accounts["collateral_type"].nunique() == 1


def test_an_option_for_payments_is_refused_on_a_side_table():
    with pytest.raises(survlgd.InputError, match="where= is for a book's payments"):
        small_book().with_collateral(table(ITEMS), where={"value": 500})


@pytest.mark.parametrize("as_file", [False, True])
def test_an_offer_in_several_currencies(simulated, tmp_path, as_file):
    book = simulated.portfolio()
    offer = pd.DataFrame({"account_id": [1, 2], "Face Value": [1000.0, 2000], "currency": ["EUR", "GBP"]})
    offer.to_csv(tmp_path / "offer.csv", index=False)
    given = tmp_path / "offer.csv" if as_file else offer
    model = survlgd.Cox("log(ead)").fit(book)
    with pytest.raises(survlgd.InputError, match="mix EUR, GBP"):
        survlgd.price(book, given, model=model)
    converted = survlgd.price(book, given, model=model, exchange={"EUR": 1, "GBP": 1.25})
    in_euros = pd.DataFrame({"account_id": [1, 2], "ead": [1000.0, 2500]})
    close(converted.value, survlgd.price(book, in_euros, model=model).value)


def test_base_rates_that_may_be_in_percent_are_questioned():
    rates = table("date,rate\n2019-06-01,0.1\n2020-02-01,0.15")
    assert any("read as fractions" in text for text in survlgd.calibrate(small_book(), rates=rates).warnings)


@pytest.fixture(scope="module")
def economy():
    source = survlgd.simulate(500)
    months = pd.date_range("2018-01-01", "2024-12-01", freq="MS")
    steps = np.arange(len(months))
    filled = pd.DataFrame({"date": months, "jobless": 6 + np.sin(steps / 5), "gdp": np.cos(steps // 3)})
    book = source.portfolio(horizon=12).with_macro(filled)
    return source, filled, book, survlgd.Cox("current(jobless) + current(gdp)").fit(book)


def test_a_quarterly_series_beside_a_monthly_one(economy):
    source, filled, book, model = economy
    sparse = filled.assign(gdp=filled["gdp"].where(filled["date"].dt.month % 3 == 1), new=np.nan)
    sparse.loc[len(sparse) - 1, "new"] = 1  # a series that has just begun stops nothing
    other = source.portfolio(horizon=12).with_macro(sparse)
    close(other.accounts["gdp"], book.accounts["gdp"])
    close(survlgd.Cox(model.formula).fit(other).predict(other), model.predict(book))
    assert "macro-series-short" in other.findings["code"].tolist()


def test_a_scenario_gives_the_same_however_it_is_dated(economy):
    *_, model = economy
    loan = pd.DataFrame({"account_id": [1], "default_date": pd.Timestamp("2024-12-31")})
    months = pd.date_range("2025-01", periods=24, freq="ME")
    monthly = pd.DataFrame(
        {"date": months, "jobless": np.repeat([8, 6], 12), "gdp": np.repeat([-1, 0.5], 12)}
    )
    published = monthly[months.month % 3 == 0].rename(columns={"gdp": "GDP"})
    forms = [
        monthly.assign(gdp=monthly["gdp"].where(months.month % 3 == 1)),
        monthly.assign(gdp=monthly["gdp"].where(months.month % 3 == 0)),
        monthly[months.month == 12],
        published.assign(**{"Scenario Name": "Adverse", "Mortgage rate": 4}),
    ]
    right = model.predict(loan, monthly)
    assert abs(right - model.predict(loan)).item() > 1e-4
    for form in forms:
        close(model.predict(loan, form), right)
    with pytest.warns(survlgd.SurvlgdWarning, match="does not read the scenario's 'Mortgage rate'"):
        model.predict(loan, forms[-1])
    with pytest.raises(survlgd.InputError, match=r"too short.*for gdp"):
        model.predict(loan, monthly.assign(gdp=monthly["gdp"].where(monthly.index < 6)))
    with pytest.raises(survlgd.InputError, match="Give a number"):
        model.predict(loan, {"gdp": np.nan})


@pytest.mark.parametrize("as_file", [False, True])
def test_an_offers_balance_may_be_a_sum(simulated, tmp_path, as_file):
    accounts = simulated.accounts.assign(fees=0.0).rename(columns={"ead": "balance"})
    book = survlgd.read_portfolio(accounts, simulated.payments, columns={"ead": "balance + fees"})
    offer = pd.DataFrame({"account_id": [1, 2], "balance": [1000.0, 2000], "fees": 100.0})
    offer.to_csv(tmp_path / "offer.csv", index=False)
    given = tmp_path / "offer.csv" if as_file else offer
    assert survlgd.price(book, given, model="mean").face_value == 3200
    assert survlgd.price(book, given, model="mean", columns={"ead": "balance - fees"}).face_value == 2800
    with pytest.raises(survlgd.InputError, match="no column 'nosuch'"):
        survlgd.price(book, given, model="mean", columns={"ead": "nosuch"})
