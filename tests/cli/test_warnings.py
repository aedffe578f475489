"""Each warning is shown once: beside the answer if it stands there, and else on the error output."""

import json
import os
import sys

import pandas as pd
import pytest
from books import KINDS, Book

import survlgd
from survlgd.cli.terminal import each_warning_once, say_warnings
from survlgd.errors import collecting_warnings, warn
from survlgd.portfolio.audit.findings import announced
from survlgd.wording import of_answers

DATA = ("accounts.csv", "payments.csv", "--horizon", 6)
OUT = ("--no-report", "--out", "out")


@pytest.fixture
def warning(tmp_path, monkeypatch):
    """That of a book with a column that gives the outcome away."""
    monkeypatch.chdir(tmp_path)
    source = survlgd.simulate(400, horizon=6, vintages=12)
    rates = source.portfolio().accounts["recovery_rate"]
    source.accounts.assign(leak=source.accounts["account_id"].map(rates)).to_csv(DATA[0], index=False)
    source.payments.to_csv(DATA[1], index=False)
    return "'leak' seems known only after default"


@pytest.mark.parametrize(
    "command",
    [
        ("check",),
        ("fit", "--model", "cox", "--out", "m.json"),
        ("compare", "--models", "mean", *OUT),
        ("forecast", "--model", "chain-ladder", *OUT),
        ("price", "--model", "chain-ladder", "--offer", DATA[0], *OUT),
        ("calibrate", *OUT),
    ],
    ids=lambda command: command[0],
)
def test_a_warning_beside_the_answer_is_not_repeated(run, warning, command):
    code, out, aside = run(*command, *DATA)
    assert (code, out.count(warning), warning in aside) == (0, 1, False)


def test_a_validation_shows_the_books_warning_once(run, warning):
    run("fit", *DATA, "--as-of", "2024-06-30", "--model", "cox", "--formula", "age", "--out", "m.json")
    code, out, aside = run("validate", *DATA, "--model-file", "m.json", *OUT)
    assert (code, out.count(warning), warning in aside) == (0, 1, False)


def test_a_fits_own_warning_is_shown_once_and_as_a_warning(run, warning):
    formula = ("--formula", "leak", "--model", "linear", "--out", "m.json")
    _, out, aside = run("fit", *DATA, *formula)
    with collecting_warnings() as of_data:
        book = survlgd.read_portfolio(*DATA[:2], horizon=6)
    with collecting_warnings() as of_fit:
        survlgd.Linear("leak").fit(book)
    assert of_fit
    assert f"Read that with {len(of_data) + len(of_fit)} warnings" in out
    assert (out.count(of_fit[0][:40]), "Warning" in aside) == (1, False)


def test_a_tapes_warning_is_shown_once(run, tmp_path):
    tape = survlgd.simulate_tape(300).tape
    pd.concat([tape, tape.tail(1).assign(date=pd.Timestamp("2042-03-31"))]).to_csv(
        tmp_path / "t.csv", index=False
    )
    with pytest.warns(survlgd.SurvlgdWarning) as raised:
        survlgd.read_tape(tmp_path / "t.csv")
    code, out, aside = run("defaults", tmp_path / "t.csv", "--out", tmp_path / "out")
    recorded = json.loads((tmp_path / "out" / "run.json").read_text())["settings"]
    assert (recorded["default_when"], recorded["default_days"]) == ("past-due", 90)
    assert (code, out.count(str(raised[0].message).partition(". ")[0]), "Warning" in aside) == (0, 1, False)


def test_any_other_warning_reaches_the_error_output(run, warning):
    code, out, aside = run("records", *DATA)
    assert (code, warning in out, aside.count(warning)) == (0, False, 1)


def test_a_warning_before_a_failure_comes_before_the_error(run, warning):
    code, out, aside = run("compare", *DATA, "--folds", 1, *OUT)
    assert (code, warning in out, aside.count(warning)) == (2, False, 1)
    assert aside.index(warning) < aside.index("Error:")


def test_a_warning_is_not_lost_with_a_reader_who_has_left(capsys, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        with each_warning_once():
            warn("A reservation.")
            say_warnings(["A reservation."])
    assert capsys.readouterr().err == "Warning: A reservation.\n"


def test_check_gives_its_verdict_and_findings_before_any_table(run, warning):
    _, out, _ = run("check", *DATA)
    places = [out.index(words) for words in ("but see the 1 warning", warning, "Data log", "Cohorts")]
    assert places == sorted(places)
    assert "Recovery curve" not in out
    assert "Recovery curve" in run("check", *DATA, "--details")[1]


def test_the_warning_with_the_largest_effect_comes_first():
    small, large = of_answers.late_cash_not_projected(0.02, 30), of_answers.sold_in_bulk(0.2)
    unsized = of_answers.price_without_costs()
    with collecting_warnings():
        assert announced([unsized, small, large, small], None) == [large, small, unsized]


def test_models_that_miss_one_segment_share_a_warning_and_it_follows_the_books():
    book = survlgd.Portfolio.from_frames(*Book.draw(KINDS["mortgages"], 1).tables(), horizon=60)
    with collecting_warnings():
        result = survlgd.compare(book, {"a": "cox", "b": survlgd.Cox(ties="breslow"), "c": "flexible-cox"})
    (shared,) = [warning for warning in result.warnings if "region is slow" in warning]
    assert sorted(shared.split(":")[0].split(", ")) == ["a", "b"]
    assert result.warnings[-1] == shared


def test_the_default_horizons_warning_is_given_once_and_not_for_chosen_horizons(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table, name in zip(Book.draw(KINDS["mortgages"], 1, 400).tables(), DATA, strict=False):
        table.to_csv(name, index=False)
    _, out, aside = run("forecast", *DATA[:2], "--model", "cox", *OUT)
    assert (out + aside).count("the default horizon") == (out + aside).count("would bring about") == 1
    _, out, aside = run("compare", *DATA[:2], "--models", "mean", "--horizons", "12,60", *OUT)
    assert "the default horizon" not in out + aside


def test_a_forecast_under_a_scenario_says_so():
    source = survlgd.simulate(600, economy=0.2)
    book = source.portfolio().with_macro(source.macro)
    with collecting_warnings():
        result = survlgd.forecast(book, "cox", "current(unemployment)", scenario={"unemployment": 9})
    assert "It is for a scenario, with unemployment at 9." in result.summary()
