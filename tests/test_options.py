"""An option is taken where it belongs, and refused elsewhere with the place where it does belong."""

import json
import pickle
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from support import close, quietly

import survlgd
from survlgd import options
from survlgd.errors import worded
from survlgd.portfolio.tape_rules import TapeRules

pytestmark = quietly


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda book: survlgd.read_tape("x.csv", as_of="2024-01-31"), "read_tape has no .*tape's portfolio"),
        (lambda book: survlgd.read_portfolio("x.csv", horizont=3), "Did you mean 'horizon'"),
        (lambda book: survlgd.read_portfolio("x.csv", probaton=3), "Did you mean 'probation'"),
        (
            lambda book: survlgd.compare(book, horizon=3),
            "compare has no option 'horizon'.*setting of the book",
        ),
        (lambda book: survlgd.forecast(book, modle="cox"), "Did you mean 'model'"),
        (lambda book: survlgd.forecast_record(book, cuts=1, untill=3), "Did you mean 'until'"),
        (lambda book: survlgd.calibrate(book, default_days=180), "defines a tape's defaults"),
        (lambda book: survlgd.price(book, "x.csv", rate=0.1), "price has no option 'rate'"),
        (lambda book: survlgd.validate("x.csv", as_of="2024-01-31"), "validate has no option 'as_of'"),
        (lambda book: book.with_covariates("x.csv", colums={}), "Did you mean 'columns'"),
        (lambda book: survlgd.Cox().predict("x.csv", decimal=","), "where the book is read"),
        (lambda book: survlgd.simulate_tape(10, secure=True), "Did you mean 'secured'"),
        (lambda book: survlgd.forecast(book, rate=0.05), "Did you mean 'discount_rate'"),
        (lambda book: survlgd.Cox(horizon=3), "^Cox has no option 'horizon'.*setting of the book"),
        (lambda book: survlgd.Cox().fit(book, horizon=3), "fit has no option 'horizon'"),
        (lambda book: book.rewind(asof="2023-12-31"), "rewind has no option 'asof'"),
        (lambda book: survlgd.figures.triangle(book, axes=None), "triangle has no option 'axes'"),
        (lambda book: survlgd.regressors.TreeRegressor(depth=2), "Did you mean 'max_depth'"),
        (lambda book: survlgd.load_model(file="cox.json"), "load_model has no option 'file'"),
        (lambda book: survlgd.wald_test(survlgd.Cox(), term="age"), "wald_test has no option 'term'"),
    ],
)
def test_a_misplaced_or_misspelt_option_is_named(book, call, message):
    with pytest.raises(survlgd.InputError, match=message) as caught:
        call(book)
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize("name", survlgd.list_models()["model"])
def test_every_model_names_a_misspelt_setting(name):
    with pytest.raises(survlgd.InputError, match="Did you mean 'formula'"):
        type(survlgd.make_model(name))(formla="age")


def test_an_editor_completes_exactly_the_options_that_are_taken():
    of_tables = {field.name for field in fields(options.ReadOptions)}
    assert options.TableOptions.__optional_keys__ == of_tables
    assert options.TapeOptions.__optional_keys__ == of_tables | {field.name for field in fields(TapeRules)}


@pytest.fixture
def coded(simulated):
    return simulated.portfolio(missing=[-999])


def test_one_option_for_an_offer_keeps_the_books_others(coded, tmp_path):
    offer = coded.accounts[["ead", "utilisation"]].head(50).assign(utilisation=[-999, 0.5] * 25)
    offer.to_csv(tmp_path / "plain.csv")
    offer.rename(columns={"ead": "due"}).to_csv(tmp_path / "renamed.csv")
    model = survlgd.Cox("utilisation").fit(coded)
    plain, renamed, blank = (
        survlgd.price(coded, source, model=model, drift=False, **given).value
        for source, given in (
            (tmp_path / "plain.csv", {}),
            (tmp_path / "renamed.csv", {"columns": {"ead": "due"}}),
            (offer.replace(-999, np.nan), {}),
        )
    )
    close([plain, renamed], [blank, blank])


@pytest.mark.parametrize("balance", ["ead", "face_value"])
@pytest.mark.parametrize("form", ["file", "frame", "frame without ids"])
def test_an_offer_is_read_with_the_same_options_in_every_form(coded, tmp_path, form, balance):
    clean = coded.accounts[["ead"]].head(50).assign(utilisation=[np.nan, 0.5] * 25)
    offer = pd.DataFrame({balance: 100 * clean["ead"], "utilisation": clean["utilisation"].fillna(-999)})
    offer.to_csv(tmp_path / "offer.csv")
    source = {
        "file": tmp_path / "offer.csv",
        "frame": offer,
        "frame without ids": offer.reset_index(drop=True),
    }
    model = survlgd.Cox("utilisation").fit(coded)
    deal = survlgd.price(coded, source[form], model=model, drift=False, scale={"ead": 0.01})
    close(deal.accounts["value"], survlgd.price(coded, clean, model=model, drift=False).accounts["value"])
    assert deal.settings["offer_options"] == {"missing": (-999,), "scale": {"ead": 0.01}}
    unconverted = survlgd.price(coded, source[form], model=model, drift=False, exchange={"USD": 0.5})
    assert any("no column of currencies" in text for text in unconverted.warnings)


def test_a_validation_records_how_its_input_was_read(coded, tmp_path):
    model = survlgd.Cox("utilisation").fit(coded.rewind("2023-12-31"))
    estimates = pd.DataFrame({"estimated_lgd": [0.2, 0.4, 0.6], "realised_lgd": [0.1, 0.7, 0.5]})
    for result in (survlgd.validate(coded, model=model), survlgd.validate(estimates, missing=[-999])):
        survlgd.write_results(result, tmp_path, report=False)
        assert json.loads((tmp_path / "run.json").read_text())["settings"]["missing"] == [-999]


def test_one_option_for_a_side_table_keeps_the_books_others_and_replaces_its_own(coded):
    table = pd.DataFrame({"loan": coded.accounts.index, "score": np.resize([-999, -1, 5], len(coded))})
    kept = coded.with_covariates(table, columns={"account_id": "loan"}).accounts["score"]
    replaced = coded.with_covariates(table, columns={"account_id": "loan"}, missing=[-1]).accounts["score"]
    close(kept[:3], [np.nan, -1, 5])
    close(replaced[:3], [-999, np.nan, 5])


@pytest.mark.parametrize(
    ("name", "value", "argument", "flag"),
    [
        ("as_of", None, "as_of=", "--as-of"),
        ("horizon", "auto", "horizon='auto'", "--horizon auto"),
        ("cumulative", False, "cumulative=False", "--no-cumulative"),
        ("missing", [-999, "NA"], "missing=[-999, 'NA']", "--missing -999,NA"),
        ("columns", {"amount": "A + B"}, "columns={'amount': 'A + B'}", "--column 'amount=A + B'"),
    ],
)
def test_python_reads_arguments_and_the_command_line_flags(name, value, argument, flag):
    assert options.option(name, value) == argument
    with options.spelling_flags():
        assert options.option(name, value) == flag


@worded
def short_horizon(months):
    return "the horizon is short", f"Give {options.option('horizon', months)}."


def test_a_finding_keeps_its_code_and_is_worded_again_for_the_process_that_receives_it():
    sent = pickle.dumps(short_horizon(36))
    with options.spelling_flags():
        found = pickle.loads(sent)
    assert (found, found.code, found.values) == ("the horizon is short", "short-horizon", {"months": 36})
    assert found.advice == "Give --horizon 36."
