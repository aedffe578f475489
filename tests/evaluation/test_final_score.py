"""R² on final recovery, and what rests on it."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from books import KINDS, Book
from sklearn.base import BaseEstimator
from sklearn.metrics import r2_score
from support import book_of, close, outcomes, quietly
from trials import portfolio_of

import survlgd
from survlgd.evaluation.comparison import verdict_of

pytestmark = quietly


class FirstColumn(BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        return self

    def predict(self, X):
        return X[:, 0]


def test_a_case_worked_by_hand():
    """The curve ends at m = 0.455926, and under the weights w p at 0.608048. V is 0.103594."""
    book = book_of(
        "account_id,ead,months_observed,p\nA,1000,3,0.4\nB,500,3,0.8\nC,800,2,0.2",
        "account_id,month,amount\nA,1,270\nA,3,100\nB,1,200\nB,2,300\nC,1,80",
        horizon=3,
    )
    model = survlgd.RegressionModel(FirstColumn(), "p").fit(book)
    close(model.score(book), 0.744351, 1e-6)
    result = survlgd.compare(book, [survlgd.Frozen(model)], validation="in-sample")
    close(result.ranking()["r2_final"], 0.744351, 1e-6)
    assert result.recommended is None


@pytest.mark.parametrize("weighting", ["exposure", "account"])
def test_on_complete_accounts_it_is_the_ordinary_r2(weighting):
    book = survlgd.simulate(400, horizon=6).final_portfolio()
    result = survlgd.compare(book, ["linear", "cox"], "utilisation", weighting=weighting, repeats=2)
    ranking = result.ranking()
    close(ranking["r2_final"], ranking["r2"])
    gaps = result.differences.set_index(["cohort", "model"])["difference"]
    close(gaps["final"], gaps["all"])
    accounts = book.accounts
    model = result.models["cox"]
    weights = accounts["ead"] if weighting == "exposure" else None
    close(model.score(book), r2_score(accounts["recovery_rate"], model.predict(book), sample_weight=weights))


def test_its_interval_is_that_of_a_plain_bootstrap():
    book = survlgd.simulate(400, horizon=6, signal=2).final_portfolio()
    result = survlgd.compare(book, ["linear"], "utilisation")
    rows = result.predictions[["actual", "predicted", "ead"]].to_numpy()
    draws = (rows[np.random.default_rng(seed).integers(400, size=400)].T for seed in range(2000))
    limits = np.quantile([r2_score(y, p, sample_weight=w) for y, p, w in draws], [0.025, 0.975])
    np.testing.assert_allclose(
        result.ranking()[["r2_final_low", "r2_final_high"]].iloc[0], limits, atol=0.008
    )


def test_on_a_young_book_it_is_near_the_score_that_the_future_gives():
    book = Book.draw(KINDS["mortgages"], seed=2, count=8000)
    portfolio = portfolio_of(book)
    for model in (survlgd.Cox().fit(portfolio), survlgd.Linear().fit(portfolio)):
        final = r2_score(book.workouts.recovery(60), model.predict(portfolio), sample_weight=book.ead)
        assert model.score(portfolio) == pytest.approx(final, abs=0.025)


def test_the_ranking_follows_the_final_score_and_the_report_says_why_the_pooled_one_differs(tmp_path):
    book = portfolio_of(Book.draw(KINDS["mortgages"], seed=0))
    result = survlgd.compare(book, ["cox", "linear"])
    assert result.ranking()["model"].tolist() == ["linear", "cox"]
    assert result.recommended == "linear"
    assert verdict_of(result).disagreements()[0].startswith("The pooled score puts cox first")
    survlgd.write_results(result, tmp_path)
    assert "The pooled score puts cox first" in (tmp_path / "report.html").read_text(encoding="utf-8")
    advised = survlgd.load_model(tmp_path / "model.json")
    assert advised.name == "linear"
    said = [
        survlgd.forecast(book, advised, drift=False).summary(),
        survlgd.price(book, book.accounts.head(50), model=advised, drift=False).summary(),
        survlgd.calibrate(book, pools=2, model=advised).summary(),
        survlgd.calibrate(book, projection=advised).summary(),
    ]
    assert all("linear" in " ".join(sentences) for sentences in said)


@pytest.mark.parametrize(("cut", "pooled"), [("2024-09-30", True), ("2023-12-31", False)])
def test_a_back_test_is_decided_by_the_later_defaults(cut, pooled):
    book = survlgd.simulate(600, horizon=6).portfolio()
    result = survlgd.compare(book, ["cox"], "utilisation", cut=cut)
    (row,) = result.ranking().to_dict("records")
    later = book.subset(book.accounts.index[book.accounts["default_date"] > cut])
    close(row["r2_final"], row["r2"] if pooled else result.models["cox"].score(later))
    assert any("Too few of these accounts are complete" in line for line in result.summary()) == pooled


def test_a_lifelines_fitter_is_refused_with_the_way_to_do_it(book):
    lifelines = pytest.importorskip("lifelines")
    for fitter in (lifelines.CoxPHFitter(), lifelines.WeibullAFTFitter):
        with pytest.raises(survlgd.InputError, match=r"Cox\(engine='lifelines'\)"):
            survlgd.compare(book, ["mean", fitter])


def test_a_covariate_that_follows_the_outcome_is_left_out_and_gives_no_advice():
    random = np.random.default_rng(0)
    rates = random.beta(1, 4, 300)
    book = outcomes(rates, fee=rates * random.uniform(0.15, 0.19, 300), dti=random.normal(size=300))
    assert book.findings["code"].tolist() == ["target-leakage"]
    assert survlgd.Linear().fit(book).formula_ == "log(ead) + dti"
    result = survlgd.compare(book, {"leaks": survlgd.Linear("fee"), "mean": "mean"})
    assert result.ranking()["model"][0] == "leaks"
    assert result.recommended is None
    assert result.summary()[0].startswith("No model is advised, since each reads a covariate")
    assert any(line.startswith("leaks: The formula reads 'fee'") for line in result.warnings)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pile_at_either_end_gets_a_bin_of_its_own(sign):
    use = np.append(np.linspace(0.2, 0.99, 324), np.ones(276))
    book = outcomes(np.where(use == 1, 0.3, 0.7) + np.resize([-0.2, 0.2], 600), use=sign * use)
    bins = survlgd.Linear("bin(use)").fit(book).bins()[::sign]
    assert bins["accounts"].iloc[-1] == 276
    close(bins["lgd"].iloc[-1], 0.7)
    assert not np.isin(bins["high"], sign * use).any()


@pytest.mark.parametrize("formula", ["bin(ltv)", "bin(ltv, cuts=[0.7])", "I(ltv <= 0.7)"])
def test_a_decimal_column_predicts_as_its_text_does(book, formula):
    ltv = book.accounts["utilisation"].round(1).rename("ltv")
    model = survlgd.Cox(formula).fit(book.with_covariates(ltv))
    exact = pa.array([Decimal(str(value)) for value in ltv], pa.decimal128(4, 1))
    close(model.predict(pa.table({"account_id": ltv.index, "ltv": exact})), model.predict(ltv.to_frame()))
    if formula == "bin(ltv)":
        close(model.predict(ltv.astype("float32").to_frame()), model.predict(ltv.to_frame()))


@pytest.mark.parametrize(
    ("last", "headline"),
    [("2024-03-31,written_off", "recovered 47.5%"), (",", "is estimated to recover 70.0%")],
)
def test_the_headline_is_no_more_than_the_book_can_reach(last, headline):
    """Only A reaches month 6, and pays all that it owes then. So the curve ends at 100%."""
    book = book_of(
        f"""account_id,ead,default_date,close_date,outcome
        A,1000,2023-10-05,2024-04-30,paid
        B,1000,2024-01-05,2024-03-31,written_off
        C,1000,2024-01-05,2024-03-31,written_off
        D,1000,2024-01-05,{last}""",
        "account_id,date,amount\nA,2024-04-10,1000\nB,2024-02-10,400\nC,2024-02-10,400\nD,2024-02-10,100",
        as_of="2024-04-30",
        horizon=6,
    )
    close(book.recovery_curve().iloc[-1], 1)
    said = " ".join(survlgd.compare(book, ["chain-ladder"], validation="in-sample").summary())
    assert f"This book {headline} of exposure" in said


def test_a_default_horizon_that_cuts_the_workouts_short_is_the_first_warning():
    book = Book.draw(KINDS["mortgages"], seed=0)
    with pytest.warns(survlgd.SurvlgdWarning, match="default horizon of 24 months"):
        portfolio = survlgd.Portfolio.from_frames(*book.tables())
    lgd = 1 - portfolio.with_horizon(90).recovery_curve().iloc[-1]
    results = (
        survlgd.compare(portfolio, ["mean"]),
        survlgd.calibrate(portfolio),
        survlgd.forecast(portfolio, "cox"),
    )
    for result in results:
        assert f"an LGD of {lgd:.1%}. Use horizon=" in result.warnings[0]
    chosen = [survlgd.Portfolio.from_frames(*book.tables(), horizon=24), portfolio.with_horizon(24)]
    assert not any("default-horizon-too-short" in set(each.findings["code"]) for each in chosen)
    assert not survlgd.compare(portfolio, ["mean"], horizons=[24]).warnings


@pytest.mark.parametrize(("late", "warns"), [(4, False), (6, True)])
def test_the_horizon_is_questioned_from_a_twentieth_of_the_recovery(late, warns):
    ids = np.arange(40)
    accounts = pd.DataFrame({"account_id": ids, "ead": 200, "months_observed": 36})
    payments = pd.DataFrame({"account_id": np.tile(ids, 2), "month": np.repeat([3, 30], 40)})
    payments["amount"] = np.repeat([100 - late, late], 40)
    codes = survlgd.Portfolio.from_frames(accounts, payments).findings["code"]
    assert ("default-horizon-too-short" in set(codes)) == warns


def test_out_of_time_the_final_score_is_that_of_the_complete_accounts():
    book = survlgd.simulate(1500, horizon=12).portfolio(horizon=12)
    result = survlgd.compare(book, ["linear"], "utilisation", validation="out-of-time")
    rows = result.predictions.query("months_observed == 12")
    assert 0 < len(rows) < len(result.predictions)
    right = r2_score(rows["actual"], rows["predicted_final"], sample_weight=rows["ead"])
    close(result.ranking()["r2_final"], right)


def test_a_model_that_calibrate_does_not_use_draws_a_warning(simulated):
    book = simulated.portfolio()
    assert any("linear is not used" in text for text in survlgd.calibrate(book, model="linear").warnings)
    assert not any("is not used" in text for text in survlgd.calibrate(book).warnings)
