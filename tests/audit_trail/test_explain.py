"""`explain`, by hand and against the ledger, the calibration and `predict`."""

import numpy as np
import pytest
from support import close, quietly, worked_book

import survlgd
from survlgd.audit_trail import explanation
from survlgd.numerics.shapley import shapley_values

pytestmark = quietly


def test_each_flow_and_rule_by_hand():
    flows = survlgd.explain(worked_book(rate=0.1), "A").flows
    assert flows["amount"].tolist() == [100, 200, -30, 50, -80, 30, 100, 400]
    by_month = flows.groupby("month")["present_value"].sum()
    close(by_month, [270 / 1.1 ** (1 / 12), 0, 100 / 1.1 ** (3 / 12), 0])
    assert flows["rule"].iloc[-1] == "after the horizon"
    capped = survlgd.explain(worked_book(), "B").flows
    assert capped[["amount", "rule"]].iloc[-1].tolist() == [-50, "capped at EAD"]


def test_nothing_after_the_as_of_date_is_shown():
    flows = survlgd.explain(worked_book(as_of="2024-03-10"), "A").flows
    assert flows["rule"].tolist() == ["counts"] * 2 + ["month not yet observed in full"] * 2


@pytest.fixture(scope="module")
def tape():
    return survlgd.read_portfolio(survlgd.simulate_tape(1500, seed=3).tape, rate=0.08, horizon=12)


def test_the_flows_sum_to_the_ledger_and_a_cure_has_its_line(tape):
    accounts = tape.accounts.groupby("outcome", observed=True, dropna=False).head(4)
    kinds = set()
    for account, row in accounts.iterrows():
        flows = survlgd.explain(tape, account).flows
        close(flows["present_value"].sum(), row["recovery_rate"] * row["ead"], 1e-6)
        close(flows["present_value"], flows["amount"] * flows["discount_factor"])
        kinds |= set(flows["kind"])
    assert "cure" in kinds


@pytest.mark.parametrize(
    "costs", [{}, {"indirect_costs": 9e4}, {"indirect_costs": 9e4, "cost_key": "months"}]
)
def test_a_rating_system_gives_the_economic_flows_and_the_final_lgd(tape, costs):
    result = survlgd.calibrate(tape, pools=2, formula="log(ead)", margin_a=0.02, **costs)
    final = result.estimates.set_index("pool")["lgd"]
    for account, row in result.accounts.groupby(["defaults", "closed"]).head(2).iterrows():
        story = survlgd.explain(tape, account, result.rating_system)
        close(1 - story.flows["present_value"].sum() / row["ead"], row["raw_lgd"])
        close(story.rating["change"].sum(), final[row["pool"]])


@pytest.mark.parametrize("name", ["mean", "cox", "boosted", "competing-risks"])
def test_the_drivers_sum_to_the_prediction_and_the_rest_is_the_forecast(book, name):
    model = survlgd.make_model(name).fit(book)
    ahead = survlgd.forecast(book, model, drift=False).accounts if name != "mean" else None
    account = book.accounts.index[~book.accounts["closed"] & (book.accounts["months_observed"] == 3)][0]
    story = survlgd.explain(book, account, model)
    close(story.drivers["effect"].sum(), 1 - model.predict(book)[account])
    if ahead is not None:
        close(story.expected["present_value"].sum() / story.ead, ahead.loc[account, "remaining_rate"])


def test_a_linear_models_effects_are_slopes_times_distances(book):
    model = survlgd.Linear("age + utilisation").fit(book)
    seen = book.accounts.loc[book.accounts["months_observed"] > 0, ["age", "utilisation"]]
    account = (seen - seen.mean()).abs().sum(axis=1).idxmin()
    slopes = model.coefficients().set_index("term")["estimate"][list(seen)]
    effects = survlgd.explain(book, account, model).drivers["effect"].iloc[1:]
    close(effects, -slopes * (seen.loc[account] - seen.mean()))


@pytest.mark.parametrize("predictions", [200_000, 40])
def test_a_category_is_set_against_the_books_mix_and_not_its_commonest_level(book, monkeypatch, predictions):
    monkeypatch.setattr(explanation, "_MAX_PREDICTIONS", predictions)
    model = survlgd.Linear("housing + employment").fit(book)
    seen = book.accounts[book.accounts["months_observed"] > 0]
    drivers = survlgd.explain(book, seen.index[0], model).drivers.set_index("driver")["effect"]
    as_first = seen.assign(housing=seen["housing"].iloc[0])
    tolerance = 1e-9 if predictions > 40 else 0.02  # eleven accounts stand for the mix
    assert drivers["average account"] == pytest.approx(1 - model.predict(seen).mean(), abs=tolerance)
    own = (model.predict(seen) - model.predict(as_first)).mean()
    assert drivers["housing"] == pytest.approx(own, abs=tolerance)


@pytest.mark.parametrize("count", [3, 15])
def test_an_interaction_is_shared_equally(count):
    base, effects = shapley_values(lambda on: 1 + 6.0 * on[:, 0] * on[:, 1] + 2 * on[:, 2], count)
    close([base, *effects], np.append([1, 3, 3, 2], np.zeros(count - 3)))


def test_an_unknown_id_names_the_nearest():
    with pytest.raises(survlgd.InputError, match="nearest ids are 'B'"):
        survlgd.explain(worked_book(), "b")
