"""The interface that every model in the registry has. `test_battery` holds its figures to the truth."""

import json
import pickle
import subprocess
import sys

import pandas as pd
import pytest
from sklearn.base import clone
from support import ALL_MODELS, FORMULA, close, quietly

import survlgd
from survlgd.options import spelling_flags
from survlgd.portfolio.portfolio import sealed

pytestmark = quietly


@pytest.fixture(scope="module", params=ALL_MODELS)
def model(request, simulated):
    return survlgd.make_model(request.param, formula=FORMULA).fit(simulated.portfolio())


def test_predict_reads_only_covariates(model, book, simulated):
    bare = simulated.accounts[["account_id", "ead", "utilisation", "housing"]]
    assert model.predict(book).index.equals(book.accounts.index)
    close(model.predict(bare), model.predict(book))
    close(model.predict(simulated.final_portfolio()), model.predict(book))
    close(model.predict(bare.iloc[[7]]), model.predict(book).iloc[[7]])


def test_coefficients_have_their_columns_and_no_gaps(model):
    table = model.coefficients()
    assert list(table) == ["part", "term", "estimate", "std_error", "z", "p_value", "low", "high"]
    assert table.notna().all().all()
    assert "<strong>" in model._repr_html_()


def test_it_follows_scikit_learn(model, book):
    fresh = clone(model)
    assert getattr(survlgd, type(model).__name__) is type(fresh)
    assert fresh.get_params() == model.get_params()
    assert all(name.endswith("_") for name in set(vars(model)) - set(vars(fresh)))
    with pytest.raises(survlgd.SurvlgdError, match="not fitted"):
        fresh.predict(book)
    with pytest.raises(survlgd.SurvlgdError, match="takes a Portfolio"):
        fresh.fit(book.accounts)


def test_the_packages_may_pass_the_book_inside_a_portfolio(book):
    model = survlgd.Cox(FORMULA).fit(sealed(book))
    close(model.predict(sealed(book)), survlgd.Cox(FORMULA).fit(book).predict(book))


def test_a_warning_and_its_note_are_one_finding(book):
    with pytest.warns(survlgd.SurvlgdWarning) as caught:
        model = survlgd.Mean(sample="closed").fit(book)
    assert caught[0].message.args[0] is model.notes_[0]
    assert pickle.loads(pickle.dumps(model)).notes_[0].code == "closed-partials-added"


def test_an_error_names_what_this_user_would_type(book):
    model = survlgd.Mean().fit(book)
    with pytest.raises(survlgd.InputError, match=r"^in_default needs"):
        survlgd.to_sql(model, in_default=True)
    with spelling_flags(), pytest.raises(survlgd.InputError, match=r"^--in-default needs"):
        survlgd.to_sql(model, in_default=True)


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
