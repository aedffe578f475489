"""A calibration as a saved rating system, a frozen model, and its test on later defaults."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survlgd

pytestmark = pytest.mark.filterwarnings("ignore::survlgd.SurvlgdWarning")


@pytest.fixture(scope="module")
def book():
    return survlgd.simulate(2000, seed=3).portfolio()


@pytest.fixture(scope="module")
def last_year(book):
    return book.rewind(pd.Timestamp(book.as_of) - pd.DateOffset(months=12))


def four_defaults():
    accounts = pd.DataFrame(
        {
            "account_id": list("ABCD"),
            "ead": [100, 100, 200, 100],
            "default_date": ["2023-01-31", "2023-01-31", "2024-01-31", "2024-11-30"],
            "close_date": ["2023-02-28", None, "2024-02-28", None],
        }
    )
    payments = pd.DataFrame(
        {
            "account_id": list("ABBBD"),
            "month": [1, 1, 2, 3, 1],
            "amount": [110, 20, 40, 10, 50],
            "cost": [0, 0, 8, 0, 0],
        }
    )
    return survlgd.Portfolio.from_frames(accounts, payments, horizon=2, as_of="2024-12-31")


def test_a_saved_system_gives_the_manuals_figures_to_performing_and_defaulted_loans(tmp_path):
    survlgd.calibrate(four_defaults(), floor=0.99).save(tmp_path / "rating.json")
    loans = pd.DataFrame({"account_id": list("pqr"), "ead": 50, "months_in_default": [np.nan, 1, 9]})
    rated = survlgd.load_model(tmp_path / "rating.json").predict(loans)
    np.testing.assert_allclose(rated[["long_run_average", "downturn", "lgd"]], [[0.42, 0.57, 0.99]] * 3)
    np.testing.assert_allclose(rated["elbe"], [np.nan, 0.475, 1])


def test_pools_of_a_model_survive_saving_and_rise_with_its_lgd(last_year, tmp_path):
    result = survlgd.calibrate(last_year, pools=4, model="cox")
    result.save(tmp_path / "rating.json")
    system = survlgd.load_model(tmp_path / "rating.json")
    rated = system.predict(last_year)
    pd.testing.assert_frame_equal(rated, result.rating_system.predict(last_year))
    lgd = (1 - system.model.predict(last_year)).groupby(rated["pool"])
    assert (lgd.max().to_numpy()[:-1] < lgd.min().to_numpy()[1:]).all()
    np.testing.assert_allclose(lgd.size() / len(rated), 0.25, atol=0.04)


def test_the_later_defaults_are_tested_in_three_views(book, last_year):
    model = survlgd.make_model("cox").fit(last_year)
    tests = survlgd.validate(book, model=model).tests
    whole = tests[(tests["test"] == "t_test") & (tests["segment"] == "all") & tests["year"].isna()]
    views = whole.set_index("view")
    assert list(views.index) == ["closed", "projected", "to date"]
    assert views.loc["closed", "accounts"] < views.loc["projected", "accounts"] / 2
    assert views.loc["to date", "accounts"] <= len(book) - len(last_year)
    assert views.loc["to date", "p_value"] > 0.01


def test_a_model_of_a_better_book_fails_by_name(book, last_year):
    simulated = survlgd.simulate(2000, seed=3)
    payments = simulated.payments.assign(amount=simulated.payments["amount"] * 1.5)
    better = survlgd.Portfolio.from_frames(simulated.accounts, payments, horizon=24, as_of=book.as_of)
    better = better.rewind(last_year.as_of)
    result = survlgd.validate(book, model=survlgd.make_model("cox").fit(better))
    whole = result.tests.query("test == 't_test' and segment == 'all' and view != 'closed'")
    assert set(whole.loc[whole["year"].isna(), "light"]) == {"red"}
    assert "the worst being the back-test" in " ".join(result.summary())


def test_a_frozen_model_is_scored_as_it_is(book, last_year):
    model = survlgd.make_model("cox").fit(last_year)
    result = survlgd.compare(book, {"old": survlgd.Frozen(model), "refitted": model}, folds=2)
    old = result.predictions.query("model == 'old'").set_index("account_id")["predicted_final"]
    np.testing.assert_allclose(old, model.predict(book).loc[old.index])
    assert any("fitted again" in warning and "Frozen" in warning for warning in result.warnings)


def test_validate_reads_the_predictions_that_compare_wrote(book, tmp_path):
    result = survlgd.compare(book, ["cox"], folds=2)
    result.predictions.to_csv(tmp_path / "predictions.csv", index=False)
    complete = result.predictions.query("months_observed == horizon")
    data = survlgd.validate(tmp_path / "predictions.csv").data
    np.testing.assert_allclose(data["realised_lgd"], 1 - complete["actual"])


def test_the_stored_rating_system_opens_and_rates_as_it_did():
    folder = Path(__file__).parents[1] / "saved/rating_system_2"
    loans = pd.read_csv(folder / "simulated_loans.csv")
    expected = pd.read_csv(folder / "ratings.csv", index_col="account_id", dtype={"pool": object})
    rated = survlgd.load_model(folder / "rating.json").predict(loans)
    pd.testing.assert_frame_equal(rated, expected, check_dtype=False, rtol=1e-10)
