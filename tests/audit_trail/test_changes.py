"""`changes`, on a case worked by hand and on books where one cause at a time is planted."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import close, quietly

import survlgd

pytestmark = quietly
THEN = "2023-12-31"


def folder_of(path, as_of, schedule, value, flows):
    """A forecast of one account, as its files would hold it."""
    path.mkdir()
    tables = {
        "account_forecasts": pd.DataFrame(
            {"account_id": ["007"], "ead": 300.0, "present_value": value, "default_date": "2020-06-30"}
        ),
        "schedule": pd.DataFrame({"month": list(schedule), "expected": list(schedule.values())}),
        "cash_flows": pd.DataFrame(
            {"account_id": "007", "month": list(flows), "amount": list(flows.values())}
        ),
    }
    for name, table in tables.items():
        table.to_csv(path / f"{name}.csv", index=False)
    record = {"format_version": 1, "command": "forecast", "simulated": False, "inputs": [], "versions": {}}
    record |= {
        "settings": {"as_of": as_of, "segment": None, "ahead": 24},
        "files": [f"{name}.csv" for name in tables],
    }
    (path / "run.json").write_text(json.dumps(record))
    return path


def steps_of(moved, group="all"):
    return moved.steps.set_index(list(moved.steps.columns[:2])).iloc[:, 0][group]


def test_the_roll_forward_by_hand(tmp_path):
    earlier = folder_of(
        tmp_path / "a", "2020-12-31", {"2021-12-31": 100, "2022-12-31": 100}, 100 / 1.1 + 100 / 1.21, {}
    )
    later = folder_of(tmp_path / "b", "2021-12-31", {"2022-12-31": 110}, 100, {"2021-12-31": 90})
    close(steps_of(survlgd.changes(earlier, later)), [173.554, 17.355, -90, -10, 9.091, 0, 100], 1e-3)


@cache
def simulated():
    return survlgd.simulate(900, seed=2)


def book(accounts=None, payments=None, **settings):
    accounts = simulated().accounts if accounts is None else accounts
    payments = simulated().payments if payments is None else payments
    return survlgd.read_portfolio(accounts, payments, **{"horizon": 24, "rate": 0.06} | settings)


@cache
def forecast(as_of=None):
    return survlgd.forecast(book(as_of=as_of), "cox", segment="housing", discount_rate=0.1)


@cache
def calibration(as_of=None):
    return survlgd.calibrate(book(as_of=as_of), pool="housing", margin_a=0.01)


@pytest.mark.parametrize("run", [forecast, calibration])
def test_the_steps_add_up_and_folders_give_the_same(run, tmp_path):
    moved = survlgd.changes(run(THEN), run())
    for _, values in moved.steps.groupby(moved.steps.columns[0]):
        close(values.iloc[:-1, 2].sum(), values.iloc[-1, 2], 1e-7)
    for name, result in (("a", run(THEN)), ("b", run())):
        survlgd.write_results(result, tmp_path / name, report=False)
    stored = survlgd.changes(tmp_path / "a", tmp_path / "b")
    pd.testing.assert_frame_equal(stored.steps, moved.steps)
    assert stored.restated.empty
    assert moved.settings["name"].tolist() == ["as_of"]
    assert not any("differ in" in warning for warning in moved.warnings)
    survlgd.write_results(moved, tmp_path / "c", xlsx=True)
    assert "<svg" in (tmp_path / "c" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("run", [forecast, calibration])
def test_equal_runs_give_zeros(run):
    moved = survlgd.changes(run(), run())
    assert not steps_of(moved).iloc[1:-1].any()
    assert moved.settings.empty


def test_a_roll_forward_ties_to_the_runs_and_to_the_payments():
    earlier, later = forecast(THEN), forecast()
    moved = survlgd.changes(earlier, later)
    for segment in ("all", "owner"):
        values = [run.totals.set_index("segment").loc[segment, "present_value"] for run in (earlier, later)]
        close(steps_of(moved, segment)[["opening", "closing"]], values, 1e-6)
    step = steps_of(moved)
    cash = later.tables()["cash_flows"]
    since = cash[(cash["month"] > THEN) & cash["account_id"].isin(earlier.accounts.index)]
    close(-step["collections"], since["amount"].sum(), 1e-6)
    expected = earlier.schedule["expected"].to_numpy()
    close(step["performance"], since["amount"].sum() - expected[:12].sum(), 1e-6)
    balance = step["opening"]
    interest = 0
    for due in expected[:12]:
        earned = balance * (1.1 ** (1 / 12) - 1)
        interest += earned
        balance += earned - due
    close(step["interest"], interest, 1e-6)
    close(step["new_accounts"], later.accounts["present_value"].drop(earlier.accounts.index).sum(), 1e-6)


def test_a_price_is_held_to_what_was_underwritten():
    accounts = simulated().accounts
    bought = accounts[accounts["default_date"].dt.to_period("M") == "2023-12"]
    offer = bought[["account_id", "ead", "age", "housing"]]
    price = survlgd.price(
        book(as_of=THEN), offer, model="cox", formula="age", fee=5, segment="housing", hurdle=0.2
    )
    moved = survlgd.changes(price, forecast())
    step = steps_of(moved)
    close(step["opening"], price.value + 5 * len(offer), 1e-6)
    close(-step["collections"] - step["performance"], price.schedule["net_cash"].loc[1:12].sum(), 1e-6)
    close(step["closing"], forecast().accounts.loc[offer["account_id"], "present_value"].sum(), 1e-6)
    assert step["new_accounts"] == 0
    differing = moved.settings.set_index("name")
    assert differing.loc["discount_rate", ["earlier", "later"]].tolist() == ["0.2", "0.1"]
    assert "rate" not in differing.index


def moving_steps(later):
    moved = survlgd.changes(calibration(THEN), survlgd.calibrate(later, pool="housing", margin_a=0.01))
    steps = moved.steps[~moved.steps["step"].isin(["opening", "closing"])]
    return moved, steps.loc[steps["lgd"].abs() > 1e-12].groupby("step")["lgd"].max()


def old_written_off():
    defaults = calibration(THEN).accounts
    return defaults.index[defaults["closed"] & defaults["final_lgd"].between(0.3, 0.7)][0]


def test_a_corrected_payment_is_a_restatement():
    account = old_written_off()
    payments = simulated().payments.copy()
    payments.loc[payments["account_id"] == account, "amount"] *= 0.5
    moved, _ = moving_steps(book(payments=payments, as_of=THEN))
    (row,) = moved.restated.itertuples()
    assert (row.account_id, row.cause) == (str(account), "flows or cure changed")
    close(steps_of(moved)["restated"], (row.later_lgd - row.earlier_lgd) / len(calibration(THEN).accounts))
    assert not steps_of(moved)[["new_defaults", "migration"]].any()


def test_a_new_pool_is_a_migration():
    accounts = simulated().accounts.copy()
    chosen = accounts["account_id"] == old_written_off()
    accounts.loc[chosen, "housing"] = np.where(accounts.loc[chosen, "housing"] == "owner", "tenant", "owner")
    moved, steps = moving_steps(book(accounts, as_of=THEN))
    assert "migration" in steps
    assert not {"restated", "new_defaults"} & set(steps.index)
    pairs = moved.migration
    assert pairs.loc[pairs["earlier_pool"] != pairs["later_pool"], "accounts"].tolist() == [1]


def test_a_later_year_moves_open_workouts_and_new_defaults():
    moved, steps = moving_steps(book())
    assert set(steps.index) == {"open_workouts", "new_defaults"}
    averages = [run.estimates["long_run_average"].iloc[-1] for run in (calibration(THEN), calibration())]
    close(steps_of(moved)[["opening", "closing"]], averages)
    old = calibration().accounts.loc[calibration(THEN).accounts.index, "final_lgd"].mean()
    close(steps_of(moved)["open_workouts"], old - averages[0])


def test_other_settings_are_named():
    moved, _ = moving_steps(book(as_of=THEN, rate=0.1))
    assert "rate" in moved.warnings[0]


def test_runs_that_cannot_be_compared_are_refused():
    with pytest.raises(survlgd.InputError, match="earlier run first"):
        survlgd.changes(forecast(), forecast(THEN))
    with pytest.raises(survlgd.InputError, match="later run of forecast"):
        survlgd.changes(forecast(THEN), calibration())
    tables = (simulated().accounts, simulated().payments)
    other = book(*(table.assign(account_id="x" + table["account_id"].astype(str)) for table in tables))
    with pytest.raises(survlgd.InputError, match="share no account"):
        survlgd.changes(calibration(), survlgd.calibrate(other))


def test_cash_past_the_earlier_range_is_named_with_its_size():
    cash = forecast().tables()["cash_flows"]
    default = cash["account_id"].map(book().accounts["default_date"]).dt.to_period("M")
    late = (cash["month"].dt.to_period("M") > default + 24) & (cash["month"] > THEN)
    assert (
        f"{cash.loc[late, 'amount'].sum():,.0f} of" in survlgd.changes(forecast(THEN), forecast()).warnings[0]
    )
    whole = survlgd.forecast(book(as_of=THEN), "cox", ahead=24)
    assert not any("did not project" in each for each in survlgd.changes(whole, forecast()).warnings)


def test_a_default_that_is_entered_late_is_listed():
    account = old_written_off()
    tables = (table[table["account_id"] != account] for table in (simulated().accounts, simulated().payments))
    moved = survlgd.changes(survlgd.forecast(book(*tables, as_of=THEN), "cox"), forecast())
    assert moved.restated[["account_id", "cause"]].to_numpy().tolist() == [[str(account), "added late"]]


def test_indirect_costs_that_are_spread_anew_restate_no_account():
    moved = survlgd.changes(*(survlgd.calibrate(book(as_of=day), indirect_costs=9e4) for day in (THEN, None)))
    assert moved.restated.empty
    assert "indirect costs" in moved.warnings[0]
