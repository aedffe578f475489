import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from support import FORMULA, close, outcomes, quietly

import survlgd

RATES = np.random.default_rng(0).uniform(0.2, 0.8, 200)
X = np.random.default_rng(1).normal(size=200)


def terms(model):
    return list(model.coefficients()["term"])


@pytest.mark.parametrize(
    "formula",
    ["utilisation * housing + I(age**2)", "sex + age:housing", "np.log(ead) + C(education) + I(age > 40)"],
)
def test_formulas_mean_what_they_mean_in_statsmodels(book, formula):
    data = book.accounts.query("complete")
    expected = smf.wls(f"recovery_rate ~ {formula}", data, weights=data["ead"]).fit()
    close(survlgd.Linear(formula).fit(book).predict(data), expected.fittedvalues.clip(0, 1))


def test_the_default_formula_lists_what_it_leaves_out():
    book = outcomes(
        RATES,
        x=X,
        same=1,
        name=[f"n{at}" for at in range(200)],
        customer_id=np.arange(200),
        seen=pd.Timestamp("2020-01-01"),
    )
    model = survlgd.Linear().fit(book)
    assert model.formula_ == "log(ead) + x"
    for reason in (
        "same (it is constant)",
        "name (its 200 levels",
        "customer_id (it is named like an id)",
        "seen (it is a date)",
    ):
        assert reason in " ".join(model.notes_)


def test_missing_numbers_get_the_training_median_and_an_indicator():
    gappy = np.where(np.arange(200) < 30, np.nan, X)
    model = survlgd.Linear("x").fit(outcomes(RATES, x=gappy))
    by_hand = survlgd.Linear("x + gap").fit(
        outcomes(RATES, x=np.nan_to_num(gappy, nan=np.nanmedian(gappy)), gap=np.isnan(gappy))
    )
    assert terms(model) == ["Intercept", "x", "x[missing]"]
    close(model.coefficients()["estimate"], by_hand.coefficients()["estimate"])


def test_missing_rare_and_unseen_levels():
    kind = ["a"] * 90 + ["b"] * 70 + [None] * 20 + [f"rare{at % 5}" for at in range(20)]
    model = survlgd.Linear("kind").fit(outcomes(RATES, kind=kind))
    assert terms(model) == ["Intercept", "kind[T.b]", "kind[T.(missing)]", "kind[T.(other)]"]
    with pytest.warns(survlgd.SurvlgdWarning, match="2 accounts with a level unseen"):
        close(model.predict(pd.DataFrame({"kind": ["new", "new", "rare1"]})), [RATES[180:].mean()] * 3)
    with pytest.warns(survlgd.SurvlgdWarning, match="training average"):
        close(
            survlgd.Linear("kind")
            .fit(outcomes(RATES, kind=["a", "b"] * 100))
            .predict(pd.DataFrame({"kind": ["c"]})),
            [RATES.mean()],
        )


def test_the_training_table_can_be_scored_under_its_own_names(tmp_path):
    frame = pd.DataFrame(
        {
            "Ref": np.arange(200) + 1000,
            "Owed": np.exp(X),
            "lgd": RATES,
            "flag": X > 0,
            "band": np.arange(200.0) % 3,
        }
    )
    frame.to_csv(path := tmp_path / "book.csv", index=False)
    book = survlgd.read_portfolio(path, columns={"account_id": "Ref", "ead": "Owed"})
    model = survlgd.Linear("log(ead) + C(flag) + C(band)").fit(book)
    close([model.predict(path), model.predict(frame)], [model.predict(book)] * 2)
    assert model.predict(frame).index[0] == 1000


def test_constant_and_collinear_terms_are_dropped_by_name():
    model = survlgd.FractionalLogit("x + twice + same").fit(outcomes(RATES, x=X, twice=2 * X + 1, same=3.0))
    assert terms(model) == ["Intercept", "x"]
    assert model.notes_ == ["Dropped as collinear with earlier terms: twice.", "Dropped as constant: same."]


def test_winsorising_learns_its_limits_in_training():
    model = survlgd.Linear("x", winsorise=0.05).fit(outcomes(RATES, x=X))
    with pytest.warns(survlgd.SurvlgdWarning, match="x: 1 value far outside the training range"):
        far = model.predict(pd.DataFrame({"x": [1e9]}))
    close(far, model.predict(pd.DataFrame({"x": [np.quantile(X, 0.95)]})))
    assert "Winsorised values: x (20)." in model.notes_


def test_notes_and_warnings_are_findings_that_survive_a_pickle():
    gappy = np.where(np.arange(200) < 30, np.nan, X)
    model = survlgd.InflatedBeta("x + same").fit(outcomes(RATES, x=gappy, same=3.0))
    notes = pickle.loads(pickle.dumps(model.notes_))
    assert [note.code for note in notes] == ["median-imputed", "mass-absent", "mass-absent", "terms-dropped"]
    assert notes[0].values == {"counts": {"x": 30}}
    with pytest.warns(survlgd.SurvlgdWarning, match="any code for none with NaN") as caught:
        model.predict(pd.DataFrame({"x": [-999], "same": 3.0}))
    assert caught[0].message.args[0].code == "outside-training-range"


def test_a_covariate_that_is_an_outcome_is_named(book):
    book.accounts["collected"] = book.accounts["recovery_rate"] * book.accounts["ead"]
    with pytest.warns(survlgd.SurvlgdWarning, match="'collected' seems known only after default"):
        model = survlgd.Cox().fit(book)
    assert "collected" not in model.formula_


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", "no such column"),
        ("recovery_rate", "known at default"),
        ("y ~ age", "right-hand side"),
        ("log(age - 200)", "not a finite number for account 1"),
        ("age +", "cannot be read"),
        ("open('x')", "not one of the functions"),
        ("I(age.real)", "is not allowed"),
    ],
)
def test_a_bad_formula_is_explained(book, formula, message):
    with pytest.raises(survlgd.InputError, match=message):
        survlgd.Cox(formula).fit(book)


def test_learned_transforms_keep_their_training_state(book):
    model = survlgd.FractionalLogit("bs(age, df=4) + poly(utilisation, 2) + scale(ead)").fit(book)
    close(model.predict(book.accounts.head(3)), model.predict(book).head(3))


def test_the_bridge_takes_any_regressor(book):
    close(
        survlgd.RegressionModel(LinearRegression(), FORMULA).fit(book).predict(book),
        survlgd.Linear(FORMULA).fit(book).predict(book),
    )
    with pytest.raises(survlgd.FitError, match="takes no sample_weight"):
        survlgd.RegressionModel(KNeighborsRegressor()).fit(book)


def test_closed_accounts_are_added_with_a_warning(book):
    with pytest.warns(survlgd.SurvlgdWarning, match="Early closures are not typical"):
        model = survlgd.Mean(weighting="account", sample="closed").fit(book)
    close(model.predict(book).iloc[0], book.accounts.query("closed or complete")["recovery_rate"].mean())


def test_projected_accounts_are_completed_by_the_forecast(book):
    ahead = survlgd.forecast(book, formula=FORMULA, drift=False).accounts.query("months_observed > 0")
    close(
        survlgd.Mean(FORMULA, sample="projected").fit(book).predict(book).iloc[0],
        np.average(ahead["ultimate_rate"], weights=ahead["ead"]),
    )


@quietly
def test_a_scenario_replaces_macro_values():
    source = survlgd.simulate(3000, cycle=0.6, horizon=12)
    book = source.portfolio().with_macro(source.macro)
    model = survlgd.InflatedBeta("unemployment + utilisation").fit(book)
    close(model.predict(book, {"unemployment": 8}), model.predict(book.accounts.assign(unemployment=8)))
    assert model.predict(book, {"unemployment": 8}).mean() < model.predict(book).mean() - 0.05
    with pytest.raises(survlgd.InputError, match="reads only"):
        model.predict(book, {"gdp": 1})
