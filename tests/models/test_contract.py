"""What every model in the registry promises."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from support import ALL_MODELS, FORMULA, close, quietly

import survlgd

pytestmark = quietly


@pytest.fixture(scope="module", params=ALL_MODELS)
def model(request, simulated):
    return survlgd.make_model(request.param, formula=FORMULA).fit(simulated.portfolio())


def test_predictions_are_rates_and_curves_rise_to_them(model, book):
    rates, curves = model.predict(book), model.predict_curve(book)
    assert rates.index.equals(book.accounts.index)
    assert rates.between(0, 1).all()
    assert list(curves.columns) == list(range(1, 13))
    assert (np.diff(curves, axis=1, prepend=0) >= -1e-12).all()
    close(curves[12], rates)
    assert rates.mean() == pytest.approx(book.recovery_curve("account").iloc[-1], abs=0.08)


def test_predict_reads_only_covariates(model, book, simulated):
    bare = simulated.accounts[["account_id", "ead", "utilisation", "housing"]]
    close(model.predict(bare), model.predict(book))
    close(model.predict(simulated.final_portfolio()), model.predict(book))
    close(model.predict(bare.iloc[[7]]), model.predict(book).iloc[[7]])


def test_coefficients_have_their_columns_and_no_gaps(model):
    table = model.coefficients()
    assert list(table) == ["part", "term", "estimate", "std_error", "z", "p_value", "low", "high"]
    assert table.notna().all().all()


def test_the_currency_unit_and_the_order_of_rows_change_nothing(model, book, simulated):
    accounts = simulated.accounts.assign(ead=simulated.accounts["ead"] * 1000).sample(frac=1, random_state=0)
    payments = simulated.payments.assign(amount=lambda t: t["amount"] * 1000, cost=lambda t: t["cost"] * 1000)
    other = survlgd.Portfolio.from_frames(accounts, payments[::-1], horizon=12)
    close(clone(model).fit(other).predict(other).sort_index(), model.predict(book), 1e-6)


def test_it_follows_scikit_learn(model, book):
    fresh = clone(model)
    assert getattr(survlgd, type(model).__name__) is type(fresh)
    assert fresh.get_params() == model.get_params()
    assert all(name.endswith("_") for name in set(vars(model)) - set(vars(fresh)))
    with pytest.raises(survlgd.SurvlgdError, match="not fitted"):
        fresh.predict(book)
    with pytest.raises(survlgd.SurvlgdError, match="takes a Portfolio"):
        fresh.fit(book.accounts)


def test_a_projection_keeps_the_past_and_stays_within_what_is_owed(model, book):
    accounts, final = book.accounts, model.project(book)[12]
    ended = accounts["closed"] | accounts["complete"]
    close(final[ended], accounts["recovery_rate"][ended])
    assert final.between(accounts["recovery_rate"] - 1e-12, 1).all()
    assert (final - accounts["recovery_rate"])[~ended].mean() > 0.05


def test_it_predicts_the_same_after_saving(model, book, tmp_path):
    model.save(tmp_path / "model.json")
    loaded = survlgd.load_model(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.project(book), model.project(book), check_exact=True)
    pd.testing.assert_frame_equal(loaded.coefficients(), model.coefficients(), check_exact=True)
    assert "<strong>" in loaded._repr_html_()


def test_every_saved_model_predicts_the_same_in_a_fresh_process(book, simulated, tmp_path):
    expected = {}
    for name in ALL_MODELS:
        fitted = survlgd.make_model(name, formula=FORMULA).fit(book)
        fitted.save(tmp_path / name)
        expected[name] = fitted.predict(book).head(20).tolist()
    simulated.accounts.head(20).to_csv(tmp_path / "new.csv", index=False)
    program = (
        "import json, sys, survlgd; print(json.dumps({n: "
        "survlgd.load_model(n).predict('new.csv').tolist() for n in sys.argv[1:]}))"
    )
    found = json.loads(
        subprocess.run(
            [sys.executable, "-c", program, *ALL_MODELS], cwd=tmp_path, check=True, capture_output=True
        ).stdout
    )
    close(pd.DataFrame(found), pd.DataFrame(expected), 1e-12)
