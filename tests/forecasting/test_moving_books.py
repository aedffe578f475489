"""Forecasts when vintages and the economy move, and past the months that were seen."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, book_of, close, quietly

import survlgd
from survlgd import figures

FOLLOWING = f"{FORMULA} + current(unemployment)"


@pytest.fixture(scope="module")
def moving():
    return survlgd.simulate(2500, seed=4, horizon=12, vintages=48, economy=0.3)


@pytest.fixture(scope="module")
def economic(moving):
    return moving.portfolio().with_macro(moving.final_macro)


def futures(months=12, **levels):
    dates = pd.date_range("2025-01", periods=months, freq="MS")
    return pd.concat(
        pd.DataFrame({"date": dates, "unemployment": level, "scenario": name, "weight": weight})
        for name, (level, weight) in levels.items()
    )


TWO = futures(mild=(4, 0.75), harsh=(10, 0.25))


@pytest.mark.parametrize("name", ["cox", "boosted"])
def test_the_scenarios_results_are_weighted_and_not_their_inputs(economic, name, tmp_path):
    model = survlgd.make_model(name, formula=FOLLOWING).fit(economic)
    ahead = survlgd.forecast(economic, model, scenario=TWO)
    mild, harsh = ahead.by_scenario["expected"]
    assert harsh < 0.7 * mild
    close(ahead.totals["expected"], 0.75 * mild + 0.25 * harsh)
    alone = survlgd.forecast(economic, model, scenario=futures(harsh=(10, 1)))
    close(alone.totals["expected"], harsh)
    model.save(tmp_path / "model.json")
    loans = economic.accounts.drop(columns="default_date").head(20)
    rates = survlgd.load_model(tmp_path / "model.json").predict(loans, TWO, by_scenario=True)
    close(rates["weighted"], 0.75 * rates["mild"] + 0.25 * rates["harsh"])
    close(rates["harsh"], model.predict(loans, {"unemployment": 10}))
    close(model.predict_curve(loans, TWO)[12], rates["weighted"])


def test_a_scenario_in_another_unit_is_questioned(economic):
    with pytest.warns(survlgd.SurvlgdWarning, match="takes unemployment to 0.08, far outside"):
        survlgd.forecast(economic, "cox", FOLLOWING, scenario=futures(share=(0.08, 1)))


def test_the_macroeconomic_future_does_not_leak(moving, economic):
    known = moving.portfolio().with_macro(moving.macro)
    one, other = (survlgd.forecast(book, "cox", FOLLOWING) for book in (known, economic))
    pd.testing.assert_frame_equal(one.schedule, other.schedule)
    assert f"holds unemployment at {moving.macro['unemployment'].iloc[-1]:g}" in " ".join(one.summary())


def test_cox_follows_the_economy_exactly_where_all_pay_alike():
    """Each vintage pays 2% of its balance a month, but 4% in the months in which x is 1."""
    x = np.array([0, 1, 0, 0, 1, 1, 0, 1, 0.0])
    dates = pd.date_range("2024-01", periods=9, freq="ME")
    accounts = pd.DataFrame({"account_id": range(6), "ead": 1e6, "default_date": dates[:6]})
    left = np.cumprod([1 - 0.02 * 2 ** x[start + 1 : start + 4] for start in range(6)], axis=1)
    paid = -np.diff(left, prepend=1, axis=1) * 1e6
    payments = pd.DataFrame(
        {"account_id": np.repeat(range(6), 3), "month": [1, 2, 3] * 6, "amount": paid.ravel()}
    )
    book = survlgd.read_portfolio(accounts, payments, horizon=3).with_macro(
        pd.DataFrame({"date": dates, "x": x})
    )
    model = survlgd.Cox("current(x)", ties="breslow").fit(book)
    close(model.coefficients()["estimate"], np.log(2))
    close(model.predict(book), 1 - left[:, -1], 0.01)


@quietly
def test_a_performing_loans_lgd_for_each_future_default(economic):
    model = survlgd.Cox(f"{FOLLOWING} + unemployment").fit(economic)
    rising = pd.DataFrame({"date": ["2025", "2026", "2027"], "unemployment": [4, 10, 10]})
    loans = economic.accounts[["ead", "utilisation", "housing"]].head(5)
    rates = model.predict(loans, rising, default_dates=["2025-03-31", "2026-06-30"])
    close(rates["2026-06-30"], model.predict(loans, {"unemployment": 10}))
    assert (rates["2025-03-31"] > rates["2026-06-30"]).all()


@pytest.mark.parametrize(
    ("model", "formula", "scenario", "words"),
    [
        ("linear", FOLLOWING, None, r"linear cannot use current\(unemployment\)"),
        ("cox", "current(age)", None, "needs 'age' in a macroeconomic table"),
        ("cox", "age:current(unemployment)", None, "a term of its own"),
        ("cox", FOLLOWING, futures(6, short=(5, 1)), "too short.*2025-01 to 2025-12 is needed"),
        ("cox", FOLLOWING, TWO.rename(columns={"unemployment": "gdp"}), "sets 'gdp'"),
        ("cox", FOLLOWING, futures(a=(5, 0.5), b=(6, 0.4)), "add up to 0.9"),
    ],
)
def test_a_fault_is_named(economic, model, formula, scenario, words):
    with pytest.raises(survlgd.InputError, match=words):
        survlgd.forecast(economic, model, formula, scenario=scenario)


def test_scenario_files_on_the_command_line(moving, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"a": moving.accounts, "p": moving.payments, "m": moving.macro, "s": TWO}.items():
        table.to_csv(f"{name}.csv", index=False)
    book = ["a.csv", "p.csv", "--macro", "m.csv", "--horizon", "12"]
    assert run("fit", *book, "--model", "cox", "--formula", FOLLOWING, "--out", "cox.json")[0] == 0
    assert (
        run(
            "forecast",
            *book,
            "--model-file",
            "cox.json",
            "--scenario",
            "s.csv",
            "--out",
            "out",
            "--no-report",
        )[0]
        == 0
    )
    assert pd.read_csv("out/by_scenario.csv")["scenario"].tolist() == ["mild", "harsh"]
    assert (
        run(
            "predict",
            "cox.json",
            "a.csv",
            "--scenario",
            "s.csv",
            "--default-dates",
            "2024-12-31",
            "--out",
            "lgd.csv",
        )[0]
        == 0
    )
    found = pd.read_csv("lgd.csv")
    close(found["lgd"], 0.75 * found["lgd_mild"] + 0.25 * found["lgd_harsh"])


@quietly
def test_experience_finds_the_economy_and_next_to_nothing_in_a_calm_book(moving):
    table = survlgd.forecast(moving.portfolio(), "cox", FORMULA).experience.query("kind == 'calendar'")
    assert np.corrcoef(np.log(table["factor"]), moving.macro["unemployment"][1:])[0, 1] < -0.85
    for seed in range(5):
        book = survlgd.simulate(2500, seed=seed, horizon=12).portfolio()
        ahead = survlgd.forecast(book, "cox", FORMULA)
        # One calm book in five has a month that a large receipt makes an outlier, which moves no figure.
        assert (~np.isclose(ahead.experience["factor"], 1, atol=0.05)).sum() <= 1
        close(ahead.totals["expected"], survlgd.forecast(book, ahead.model, drift=False).totals["expected"])


@quietly
def test_drifting_vintages_are_forecast_better_and_within_the_band():
    errors = {True: [], False: []}
    inside = []
    for seed in range(12):
        source = survlgd.simulate(5000, seed=seed, horizon=12, drift=0.8)
        book = source.final_portfolio()
        for drift in (False, True):
            test = survlgd.forecast(book, "cox", FORMULA, cut=source.as_of, drift=drift).backtest
            errors[drift].append(np.log(test.ratio))
        inside.append(test.total["low"] <= test.total["actual"] <= test.total["high"])
    assert np.linalg.norm(errors[True]) < 0.6 * np.linalg.norm(errors[False])
    assert sum(inside) >= 9


def steady(rates, ages=(12,) * 40, **settings):
    """Accounts of 1,000 that pay these shares of their balance in each month."""
    paid = -np.diff(np.cumprod(1 - np.asarray(rates)), prepend=1) * 1000
    accounts = pd.DataFrame({"account_id": range(len(ages)), "ead": 1000, "months_observed": ages})
    rows = [(at, month + 1, paid[month]) for at, age in enumerate(ages) for month in range(age)]
    return survlgd.read_portfolio(
        accounts, pd.DataFrame(rows, columns=["account_id", "month", "amount"]), cumulative=False, **settings
    )


@quietly
@pytest.mark.parametrize("settings", [{"horizon": 6}, {"horizon": 12, "rate": 0.2}, {"horizon": 30}])
def test_a_level_rate_is_carried_on_and_called_an_assumption(settings):
    ahead = survlgd.forecast(steady([0.02] * 12, **settings), "chain-ladder", until=30, tail_decay=0)
    close(ahead.totals[["expected", "extrapolated"]], [[40_000 * (0.98**12 - 0.98**30)] * 2], 1e-6)
    assert ahead.totals["high"].item() > 1.15 * ahead.totals["expected"].item()
    assert "100.0% of the cash lies past month 12" in " ".join(ahead.summary())


def test_months_past_the_horizon_follow_the_older_accounts():
    rates = np.array([0.1, 0.1, 0.02, 0.3])
    ahead = survlgd.forecast(steady(rates, (4,) * 40 + (1, 3), horizon=2), "chain-ladder", until=4)
    close(ahead.accounts["ultimate_rate"], 1 - np.prod(1 - rates))
    assert not ahead.schedule["extrapolated"].any()


def test_the_tail_is_the_middle_of_two_families_or_the_users_decay():
    months = np.arange(1, 25)
    book = steady(0.05 * np.exp(-0.05 * months[:12]))
    given = (
        survlgd.forecast(book, "chain-ladder", until=24, tail_decay=1 - np.exp(-0.6))
        .totals["expected"]
        .item()
    )
    left = 40_000 * np.cumprod(1 - 0.05 * np.exp(-0.05 * months))
    assert given == pytest.approx(left[11] - left[23], rel=0.02)
    assert given < survlgd.forecast(book, "chain-ladder", until=24).totals["expected"].item() < 1.15 * given
    with pytest.warns(survlgd.SurvlgdWarning, match="shows no decay|too wide to use") as said:
        survlgd.forecast(steady(0.001 * months[:12]), "chain-ladder", until=24)
    assert len(said) == 2


@quietly
@pytest.mark.parametrize("crumb", ["", "\nA,1,1", "\nC,1,4"])
def test_one_tiny_payment_neither_swings_the_chain_ladder_nor_narrows_its_band(crumb):
    accounts = "account_id,ead,months_observed\nA,500,2\nB,500,2\nC,500,1\nD,500,1"
    total = survlgd.forecast(
        book_of(accounts, f"account_id,month,amount\nA,2,150\nB,2,150{crumb}"), "chain-ladder"
    ).totals
    assert total["expected"].item() == pytest.approx(300, rel=0.02)
    assert total["low"].item() < 200 < 400 < total["high"].item()


def test_receipts_costs_and_cures_come_as_forecast():
    source = survlgd.simulate(12_000, seed=2, horizon=12, vintages=24, cures=0.2)
    ahead = survlgd.forecast(source.portfolio(), "cox", FORMULA, segment="housing")
    for table in (ahead.schedule, ahead.totals):
        close(table["receipts"] - table["costs"] + table["cures"], table["expected"])
    flows = source.final_payments.merge(source.accounts[["account_id", "default_date"]])
    age = flows["date"].dt.to_period("M").astype(int) - flows["default_date"].dt.to_period("M").astype(int)
    came = flows.loc[(flows["date"] > source.as_of) & (age <= 12), ["amount", "cost"]].sum()
    close(ahead.totals.loc[0, ["receipts", "costs"]], came, 0.1)


def test_the_record_is_each_cuts_own_backtest(book):
    record = survlgd.forecast_record(book, ["cox", "chain-ladder"], cuts=3)
    assert record.groupby("model")["cut"].nunique().tolist() == [3, 3]
    row = record.iloc[1]
    total = survlgd.forecast(book, "cox", cut=row["cut"]).backtest.total
    close(row[total.index], total)


@quietly
def test_a_model_may_complete_calibrates_open_workouts():
    source = survlgd.simulate(4000, seed=5, horizon=12, longest=12, vintages=20)
    truth = source.truth["lgd"]
    pattern, model = (
        survlgd.calibrate(source.portfolio(), projection=name).accounts for name in ("pattern", "boosted")
    )
    assert model["final_lgd"].mean() == pytest.approx(truth.mean(), abs=0.01)
    assert (model["final_lgd"] - truth).std() < 0.9 * (pattern["final_lgd"] - truth).std()


@quietly
def test_a_backtest_of_models_does_not_see_the_later_economy(moving):
    shocked = moving.macro.assign(
        unemployment=lambda table: table["unemployment"].mask(table["date"] > "2023-12", 9)
    )
    one, other = (
        survlgd.compare(
            moving.portfolio().with_macro(macro), ["cox"], formula=FOLLOWING, cut="2023-12-31"
        ).predictions
        for macro in (moving.macro, shocked)
    )
    close(one["predicted"], other["predicted"])


def paying(level, vintages=36):
    """100 accounts a month, of which half pay 5% of 1,000 in each month, times `level` of its months ago."""
    age = np.repeat(np.arange(1, vintages + 1), 100)
    default = pd.PeriodIndex([pd.Period("2024-12")] * len(age)) - age
    accounts = pd.DataFrame({"account_id": range(len(age)), "ead": 1000, "default_date": default.start_time})
    pays = (np.arange(12) < age[:, None]) & (np.random.default_rng(0).random((len(age), 12)) < 0.5)
    row, month = np.nonzero(pays)
    amount = 50 * level(age[row] - month - 1)
    payments = pd.DataFrame({"account_id": row, "month": month + 1, "amount": amount})
    return survlgd.read_portfolio(accounts, payments, horizon=12, as_of="2024-12-31")


@quietly
def test_forecast_and_price_say_how_far_a_drift_moves_them():
    book = paying(lambda ago: np.where(ago < 10, 0.6, 1))
    offer = pd.DataFrame({"account_id": range(10), "ead": 1000})
    forecasts = [survlgd.forecast(book, "cox", "1", drift=drift) for drift in (True, False)]
    prices = [
        survlgd.price(book, offer, 0.0, model="cox", formula="1", drift=drift) for drift in (True, False)
    ]
    fall = 1 - np.divide(*(each.totals["expected"].item() for each in forecasts))
    assert f"lowers the recovery by about {fall:.0%}" in repr(forecasts[0])
    assert f"lowers the recovery by about {1 - prices[0].value / prices[1].value:.0%}" in repr(prices[0])
    assert "the recovery by" not in repr(forecasts[1]) + repr(prices[1])


@quietly
def test_a_high_last_quarter_is_passed_over_and_a_warning_says_so():
    book = paying(lambda ago: np.where(ago < 3, 1.4, 1))
    ahead, plain = (survlgd.forecast(book, "cox", "1", drift=drift) for drift in (True, False))
    close(ahead.totals["expected"], plain.totals["expected"])
    (warning,) = (each for each in ahead.warnings if each.startswith("The last 3 months paid"))
    assert 30 < int(warning.split()[5].rstrip("%")) < 50
    assert "too low" in warning


@quietly
def test_an_option_or_a_column_that_changes_nothing_is_called_so():
    book = paying(np.ones_like, 14)

    def said(result):
        return " ".join(result.warnings)

    assert "tail_decay= changes nothing" in said(survlgd.forecast(book, "cox", tail_decay=0.2))
    assert "changes nothing" not in said(survlgd.forecast(book, "cox", "1", until=24, tail_decay=0.2))
    assert "the formula changes nothing" in said(survlgd.forecast(book, "chain-ladder", "log(ead)"))
    old = pd.DataFrame({"account_id": [1, 2], "ead": 1000, "default_date": ["2022-12-31", "2020-12-31"]})
    assert "priced as new, though they are 36 months old" in said(survlgd.price(book, old, model="cox"))
    assert "priced as new" not in said(
        survlgd.price(book, old.assign(default_date="2024-12-01"), model="cox")
    )


def costs_after_receipts(costs_on=slice(None)):
    """Half the months 1 to 6 bring 60 of 1,000. Then comes a cost of 80, in one of the months 7 to 10."""
    random = np.random.default_rng(0)
    age = np.repeat(np.arange(1, 25), 60)
    receipts, costs = np.zeros((2, len(age), 12))
    receipts[:, :6] = 60 * (random.random((len(age), 6)) < 0.5)
    costs[np.arange(len(age)), random.integers(6, 10, len(age))] = 80
    kind = np.resize(["a", "b"], len(age))
    costs[~np.isin(kind, ["a", "b"][costs_on])] = 0
    default = pd.PeriodIndex([pd.Period("2024-12")] * len(age)) - age
    accounts = pd.DataFrame({"account_id": range(len(age)), "ead": 1000, "kind": kind})
    seen = np.arange(12) < age[:, None]
    row, month = np.nonzero(seen & (receipts + costs > 0))
    payments = pd.DataFrame({"account_id": row, "month": month + 1, "amount": receipts[row, month]})
    tables = accounts.assign(default_date=default.start_time), payments.assign(cost=costs[row, month])
    book = survlgd.read_portfolio(*tables, horizon=12, as_of="2024-12-31")
    return book, accounts, (receipts * ~seen).sum(), (costs * ~seen).sum()


@quietly
@pytest.mark.parametrize("model", ["cox", "boosted"])
def test_costs_that_follow_the_receipts_make_no_drift_and_come_off_once(model):
    book, accounts, receipts, costs = costs_after_receipts()
    ahead = survlgd.forecast(book, model)
    close(ahead.totals.loc[0, ["receipts", "costs"]], [receipts, costs], 0.06)
    close(ahead.experience["factor"], np.ones(len(ahead.experience)), 0.06)
    close(survlgd.price(book, accounts, 0.0, model=model).value, len(accounts) * (180 - 80), 0.04)


@quietly
def test_costs_fall_on_the_kind_of_account_that_has_had_them():
    book, accounts, _, costs = costs_after_receipts(slice(1))
    totals = survlgd.forecast(book, "cox", segment="kind").totals.set_index("segment")
    close(totals.loc["a", "costs"], costs, 0.06)
    assert totals.loc["b", "costs"] < 0.05 * costs
    for kind, value in (("a", 100), ("b", 180)):
        offer = accounts[accounts["kind"] == kind]
        close(survlgd.price(book, offer, 0.0).value / len(offer), value, 0.05)


@quietly
def test_a_forecast_of_cash_below_zero_has_its_report(tmp_path):
    ahead = survlgd.forecast(costs_after_receipts()[0].subset(range(360, 1440)), "cox")
    assert ahead.totals.loc[0, "high"] < 0
    survlgd.write_results(ahead, tmp_path)
    assert "The record of this forecast" in (tmp_path / "report.html").read_text()
    record = pd.DataFrame({"model": ["cox"], "cut": [pd.Timestamp("2024-01-31")], "actual": [-5.0]})
    with pytest.raises(survlgd.InputError, match="no ratio to draw"):
        figures.record(record)
