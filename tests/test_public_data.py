"""Against R's and published figures on public data, where SURVLGD_DATA names its folder."""

import json

import numpy as np
import pandas as pd
import pytest
from support import close, model_named, outcomes, quietly

import survlgd

pytestmark = [quietly, pytest.mark.xdist_group("public data")]
FILES = {
    "auto_loans": ["accounts.csv", "payments.csv"],
    "purchased_debt": ["panel.csv.gz"],
    "housing_loans": ["accounts.csv"],
}


def read(folder, name, **settings):
    columns = {"account_id": "CaseId", "ead": "TOA"} if name == "purchased_debt" else {}
    return survlgd.read_portfolio(
        *(folder / name / file for file in FILES[name]), columns=columns, **settings
    )


@pytest.mark.parametrize("name", FILES)
def test_every_expected_figure(public_data, name):
    expected = json.loads((public_data / name / "expected.json").read_text())
    formula = expected["settings"].pop("formula")
    book = read(public_data, name, negative_months="floor", **expected["settings"])
    if facts := expected.get("facts"):
        accounts = book.accounts
        found = [
            len(book),
            accounts["complete"].sum(),
            (accounts["months_observed"] == 0).sum(),
            len(book.records()),
        ]
        close([*found, accounts["ead"] @ accounts["recovery_rate"]], list(facts.values()))
    for weighting in ("exposure", "account"):
        if curve := expected[weighting].pop("recovery_curve", None):
            close(book.recovery_curve(weighting), curve, 1e-8)
        for key, answer in expected[weighting].items():
            model = model_named(key, formula=formula, weighting=weighting).fit(book)
            for part, figures in answer.items():
                loose = key == "zhang-thomas" or part in ("mean", "dispersion", "nu", "tau")
                close(
                    figure(model, book, part, figures),
                    list(figures.values()) if isinstance(figures, dict) else figures,
                    1e-4 if loose else 1e-6,
                )


@pytest.mark.parametrize("name", ["auto_loans", "purchased_debt"])
def test_the_netted_ledger(public_data, name):
    expected = json.loads((public_data / name / "expected_net.json").read_text())
    book = read(public_data, name, **expected["settings"])
    assert len(book.records()) == expected["records"]
    close(book.accounts["ead"] @ book.accounts["recovery_rate"], expected["recovered"])
    np.testing.assert_allclose(book.recovery_curve(), expected["recovery_curve"], rtol=0, atol=1e-10)


def test_the_default_comparison_is_fair_to_the_regressions(public_data):
    book = read(public_data, "purchased_debt", as_of="2016-02-29")
    ranking = survlgd.compare(book, ["linear", "fractional-logit", "cox"]).ranking().set_index("model")
    assert ranking.loc["linear", "r2"] > 0
    assert ranking.loc["fractional-logit", "r2"] >= 0.17
    assert ranking.loc["cox", "r2"] >= 0.175


def figure(model, book, part, figures):
    table = model.coefficients().set_index(["part", "term"])
    if part == "predict":
        return model.predict(book)[list(figures)]
    if part in ("cuts", "scale"):
        return getattr(model.regressor_, f"{part}_")
    return (table.loc["main", part] if part in table else table.loc[part, "estimate"])[list(figures)]


def test_papke_and_wooldridge(public_data):
    plans = pd.read_csv(public_data / "pension_plans/plans.csv")
    formula = "mrate + log(totemp) + I(log(totemp)**2) + age + I(age**2) + sole"
    table = survlgd.FractionalLogit(formula).fit(outcomes(plans.pop("prate"), **plans)).coefficients()
    last_digit = np.array([1e-3, 1e-3, 1e-3, 1e-4, 1e-4, 1e-5, 1e-4])
    assert (
        abs(table["estimate"] - [5.429, 0.542, -1.038, 0.0540, 0.0621, -0.00071, 0.1190]) <= last_digit
    ).all()
    assert (
        abs(table["std_error"] - [0.422, 0.079, 0.110, 0.0071, 0.0078, 0.00018, 0.0503]) <= last_digit
    ).all()


def test_ferrari_and_cribari_neto(public_data):
    data = pd.read_csv(public_data / "beta_examples/gasoline.csv")
    model = survlgd.InflatedBeta("C(batch, base=10) + temp", formulas={"dispersion": "1"}).fit(
        outcomes(data.pop("yield"), **data)
    )
    estimates = model.coefficients()["estimate"].to_numpy()
    assert estimates[[0, 1, -2]] == pytest.approx([-6.1595710, 1.7277289, 0.0109669], abs=1e-7)
    assert [np.exp(-estimates[-1]), survlgd.fit_statistics(model)["log_likelihood"].item()] == pytest.approx(
        [440.3, 84.8], abs=0.05
    )


def test_reading_accuracy(public_data):
    data = pd.read_csv(public_data / "beta_examples/reading.csv")
    book = outcomes(data["accuracy"], iq=data["iq"], dyslexia=np.where(data["dyslexia"] == "yes", 1, -1))
    model = survlgd.InflatedBeta("dyslexia * iq", formulas={"dispersion": "dyslexia + iq"}).fit(book)
    assert model.coefficients()["estimate"].tolist() == pytest.approx(
        [1.123, -0.742, 0.486, -0.581, -3.304, -1.747, -1.229], abs=5e-4
    )
    assert survlgd.fit_statistics(model)["log_likelihood"].item() == pytest.approx(65.9, abs=0.05)


def test_calibrate_accounts_for_over_recoveries_and_late_cash(public_data):
    book = read(public_data, "auto_loans", horizon=12, as_of="2020-12-31", rate=0.0)
    result, cash = survlgd.calibrate(book), pd.read_csv(public_data / "auto_loans/payments.csv")
    close(
        result.accounts["pv_recoveries"].sum() - result.accounts["pv_costs"].sum(),
        cash["amount"].sum() - cash["cost"].sum(),
    )
    changes = result.bridge.set_index("rule")["change"]
    assert changes["over-recoveries not capped"] < 0
    assert changes["flows after the horizon"] < 0


def test_the_tapes_as_they_were_published(public_data):
    folder = public_data / "tapes"
    names = json.loads((folder / "mortgage_names.json").read_text())
    auto = survlgd.read_tape(
        folder / "auto_wide.csv.gz",
        columns={"balance": "BAL*", "amount": ["PMT*", "REC*", "REP*"]},
        default_when="missed",
        probation=0,
        first_month="2017-06",
    )
    mortgage = survlgd.read_tape(
        folder / "mortgage_performance.txt.gz",
        folder / "mortgage_loans.txt.gz",
        names=names["performance"],
        payments_names=names["loans"],
        cash="both",
        outcomes={1: "paid", 6: "paid", 3: "written_off", 9: "written_off"},
        columns={
            "months_past_due": "current_loan_delinquency_status",
            "amount": "*_proceeds",
            "cost": ["*_costs", "*_expenses", "*_taxes"],
            "outcome": "zero_balance_code",
            "close_date": "disposition_date",
        },
    )
    expected = json.loads((folder / "expected.json").read_text())
    for tape, right in ((auto, expected["auto_wide"]), (mortgage, expected["mortgage"])):
        accounts = tape.accounts
        cures = accounts[accounts["outcome"] == "cured"].set_index("account_id")["close_date"]
        payments = (
            tape.payments[~(tape.payments["date"] > tape.payments["account_id"].map(cures.to_dict()))]
            if len(cures)
            else tape.payments
        )
        found = accounts["outcome"].value_counts().to_dict() | {
            "open": accounts["outcome"].isna().sum(),
            "defaults": len(accounts),
            "loans": accounts["facility_id"].nunique(),
            "ead": round(accounts["ead"].sum(), 2),
            "receipts": round(payments["amount"].sum(), 2),
            "costs": round(np.sum(payments.get("cost", 0)), 2),
        }
        assert {name: found[name] for name in right} == right
