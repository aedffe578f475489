import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from support import FORMULA, close, quietly

import survlgd


def final(result, query="index == index"):
    return result.predictions.query(query).set_index("account_id")["predicted_final"]


@pytest.mark.parametrize(
    "model",
    [survlgd.HighLowCox(FORMULA), survlgd.Linear(FORMULA, sample="projected")],
    ids=["searched", "projected"],
)
def test_a_fold_is_predicted_by_a_fit_to_the_others_alone(book, model):
    held = final(survlgd.compare(book, [model], folds=3), "fold == 2")
    others = book.accounts.query("months_observed > 0").index.difference(held.index)
    close(held, model.fit(book.subset(others)).predict(book.accounts.loc[held.index]), 1e-7)


def test_folds_are_balanced_by_cohort_and_differ_by_repeat(book):
    table = survlgd.compare(book, ["mean"], folds=7, repeats=2).predictions
    sizes = table.groupby(["repeat", "cohort", "fold"]).size().groupby(["repeat", "cohort"])
    assert (sizes.max() - sizes.min() <= 1).all()
    assert (table.groupby("account_id")["fold"].nunique() == 2).mean() > 0.7


@quietly
def test_jobs_and_row_order_change_no_number():
    book, models = survlgd.simulate(2500, horizon=6, vintages=12).portfolio(), ["tobit", "cox", "boosted"]
    one, two = (survlgd.compare(book, models, FORMULA, folds=2, jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.predictions, two.predictions, check_exact=True)
    turned = survlgd.compare(book.subset(book.accounts.index[::-1]), models, FORMULA, folds=2, jobs=1)
    pd.testing.assert_frame_equal(one.scores, turned.scores, rtol=1e-6)


def test_a_backtest_fits_the_rewound_book_and_keeps_its_cohorts(book):
    result, then = survlgd.compare(book, ["cox"], FORMULA, cut="2023-12-31"), book.rewind("2023-12-31")
    close(final(result), survlgd.Cox(FORMULA).fit(then).predict(book)[final(result).index])
    complete = then.accounts["complete"].sum()
    later = len(book.accounts.query("months_observed > 0")) - len(then)
    assert dict(result.scores[["cohort", "accounts"]].to_numpy()) == {
        "complete": complete,
        "partial": len(then) - complete,
        "all": len(then),
        "later": later,
    }
    assert "after the cut" in " ".join(result.summary())


def test_out_of_time_fits_each_year_on_the_book_at_its_start():
    book = survlgd.simulate(1500, horizon=12).portfolio()
    result = survlgd.compare(book, ["linear"], FORMULA, "out-of-time")
    assert list(result.fold_scores["fold"]) == [2023, 2024]
    year = final(result, "fold == 2023")
    assert set(year.index) == set(book.accounts.query("default_date.dt.year == 2023").index)
    close(year, survlgd.Linear(FORMULA).fit(book.rewind("2022-12-31")).predict(book)[year.index])
    assert "defaults before 2023 are not scored" in result.notes["note"].iloc[0]


def test_in_sample_is_labelled(book):
    result = survlgd.compare(book, ["linear"], FORMULA, "in-sample")
    assert set(result.scores["validation"]) == {"in-sample"}
    assert "In-sample scores flatter" in repr(result)


def test_several_horizons_equal_separate_runs(book):
    both = survlgd.compare(book, ["cox"], FORMULA, horizons=[18, 6]).scores
    close(
        both.query("horizon == 6")["r2"], survlgd.compare(book.with_horizon(6), ["cox"], FORMULA).scores["r2"]
    )


def test_a_model_that_fails_is_reported_and_the_others_go_on(book):
    with pytest.warns(survlgd.SurvlgdWarning, match="broken: Not fitted"):
        result = survlgd.compare(book, {"cox": "cox", "broken": DummyRegressor(strategy="constant")}, FORMULA)
    assert (set(result.scores["model"]), list(result.failures)) == ({"cox"}, ["broken"])


@quietly
def test_an_account_that_decides_a_score_is_named(simulated):
    accounts = simulated.accounts.copy()
    at = simulated.portfolio().accounts.query("complete and recovery_rate == 0").index[0]
    accounts.loc[accounts["account_id"] == at, ["ead", "utilisation"]] = 1e8, -50
    with pytest.warns(survlgd.SurvlgdWarning, match=f"linear: Account {at} alone"):
        survlgd.compare(
            survlgd.Portfolio.from_frames(accounts, simulated.payments, horizon=12), ["linear"], "utilisation"
        )


def test_a_level_in_one_fold_only_is_noted(book):
    book.accounts["kind"] = ["alone", *["a", "b"] * 449, "a"]
    notes = survlgd.compare(book, ["cox"], "kind").notes["note"]
    assert notes.str.contains("In 1 of 5 folds.*1 account with a level unseen").sum() == 1


@quietly
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizons": [40]}, r"No account is complete.*book.with_horizon\(29\)"),
        ({"formula": "agee"}, "no such column"),
        ({"models": ["coxx"]}, "Did you mean 'cox'"),
        ({"validation": "backtest"}, "validation='backtest', cut='2023-12-31'"),
        ({"folds": 1}, "folds is 1"),
    ],
)
def test_a_fault_in_the_call_stops_the_run(book, settings, message):
    with pytest.raises(survlgd.InputError, match=message):
        survlgd.compare(book, **settings)


@quietly
def test_noise_scores_nothing_in_either_cohort():
    book = survlgd.simulate(2000, signal=0, noise=3, horizon=12, vintages=24).portfolio()
    result = survlgd.compare(book, ["linear", "logit", "tree", "cox", "high-low-cox", "boosted"], jobs=1)
    assert result.scores["r2"].max() < 0.005
    assert "no model clearly beats the mean" in " ".join(result.summary())


def test_open_workouts_are_worth_most_where_few_accounts_are_complete():
    book = survlgd.simulate(2000, horizon=12, vintages=13).portfolio()
    result = survlgd.compare(book, ["linear", "cox"], open_workouts=True, folds=3, jobs=1)
    worth, scores = (
        table.query("cohort == 'complete'").set_index("model")
        for table in (result.open_workouts, result.scores)
    )
    assert (result.open_workouts.query("cohort == 'all'")["difference_low"] > 0).all()
    close(
        [worth.loc["cox", "r2_with"], worth.loc["linear", "r2_without"]], scores.loc[["cox", "linear"], "r2"]
    )
