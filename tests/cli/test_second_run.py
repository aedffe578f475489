"""A run is repeated from its record, and a saved model brings the settings that it was made with."""

import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

import survlgd

DATA = ("a.csv", "p.csv")
RECORDS = Path(__file__).parents[1] / "saved" / "run_records"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = survlgd.simulate(500, seed=1)
    book.accounts.to_csv("a.csv", index=False)
    book.payments.to_csv("p.csv", index=False)
    book.accounts[["account_id", "ead", "age"]].head(40).to_csv("offer.csv", index=False)


def tables(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.csv")}


def settings_in(folder):
    return json.loads(Path(folder, "run.json").read_text())["settings"]


@pytest.mark.parametrize(
    "command",
    [
        "compare --models cox,linear --folds 2 --set cox.ties=breslow --horizon 12 --seed 3",
        "forecast --model cox --formula age --rate 0.05 --segment housing --ahead 30 --no-drift",
        "price --offer offer.csv --model cox --formula age --hurdle 0.2 --horizon auto",
        "calibrate --pools 2 --margin-a 0.01 --rate 0.07 --as-of 2023-12-31 --missing -999",
    ],
)
def test_a_record_repeats_its_run(run, command):
    name, *options = command.split()
    assert run(name, *DATA, *options, "--no-report", "--out", "one")[0] == 0
    code, _, said = run(name, *DATA, "--config", "one/run.json", "--out", "two")
    assert code == 0
    assert "differ" not in said
    first, second = tables("one"), tables("two")
    for each in (first, second):  # a horizon that the data set is now a given one
        each.pop("findings.csv" if "auto" in options else "", None)
    assert first == second


def test_new_data_keeps_the_settings_and_takes_its_own_date(run):
    for name in DATA:
        table = pd.read_csv(name)
        dates = table.filter(["default_date", "date"]).iloc[:, 0]
        table = table[dates <= "2023-12-31"].drop(columns=["close_date", "outcome"], errors="ignore")
        table.to_csv(f"old_{name}", index=False)
    run("calibrate", "old_a.csv", "old_p.csv", "--rate", 0.07, "--no-report", "--out", "one")
    record = json.loads(Path("one/run.json").read_text())
    record["versions"]["numpy"] = "1.0"
    Path("one/run.json").write_text(json.dumps(record))
    _, _, said = run("calibrate", *DATA, "--config", "one/run.json", "--out", "two")
    assert "a.csv and p.csv" in said
    assert "numpy 1.0 is now" in said
    assert (settings_in("two")["rate"], settings_in("two")["as_of"]) == (0.07, "2024-12-31")
    code, out, _ = run("changes", "one", "two", "--out", "moved")
    assert code == 0
    assert "From 2023-12-31 to 2024-12-31" in out
    assert Path("moved/results.xlsx").exists()


def test_a_record_from_python_repeats_too(run):
    book = survlgd.read_portfolio(*DATA, horizon=18, rate=0.04, as_of="2024-06-30")
    result = survlgd.forecast(book, survlgd.Cox("age", ties="breslow"), segment="housing")
    survlgd.write_results(result, "one", report=False)
    assert run("forecast", *DATA, "--config", "one/run.json", "--no-report", "--out", "two")[0] == 0
    advice = {"findings.csv": b""}  # which names flags in one, and arguments in the other
    assert tables("one") | advice == tables("two") | advice


@pytest.mark.parametrize("path", sorted(RECORDS.glob("*.json")), ids=lambda path: path.stem)
def test_stored_records_open(run, path):
    shutil.copy(path, "run.json")
    record = json.loads(path.read_text())
    code, _, said = run(record["command"], *DATA, "--config", "run.json", "--no-report", "--out", "two")
    assert code == 0, said
    assert ("lacks" in said) == ("format_version" not in record)
    assert (settings_in("two")["horizon"], settings_in("two")["rate"]) == (12, 0.05)


def test_a_rating_system_brings_its_definition_of_default(run):
    survlgd.simulate_tape(1500, seed=3).tape.to_csv("tape.csv", index=False)
    made = ("--horizon", 18, "--rate", 0.07, "--default-days", 180, "--probation", 12)
    run("calibrate", "tape.csv", *made, "--as-of", "2022-12-31", "--no-report", "--out", "cal")
    validate = ("validate", "tape.csv", "--model-file", "cal/rating.json", "--no-report", "--out")
    _, out, said = run(*validate, "one")
    assert "--default-days 180" in said
    assert "horizon 18 months" in out
    assert "discount rate 7%" in out
    run(*validate, "two", *made)
    assert tables("one") == tables("two") != {}
    code, _, said = run(*validate, "three", "--default-days", 90)
    assert code == 2
    assert "made with --default-days 180" in said
    assert not Path("three").exists()
    with pytest.warns(survlgd.SurvlgdWarning), pytest.raises(survlgd.InputError, match="default_days=180"):
        survlgd.validate(survlgd.read_portfolio("tape.csv"), model="cal/rating.json")


def test_a_model_brings_the_scale_of_its_money(run):
    run("fit", *DATA, "--model", "cox", "--formula", "log(ead)", "--scale", "ead=2", "--out", "m.json")
    _, _, said = run("predict", "m.json", "offer.csv", "--out", "scores.csv")
    assert "--scale ead=2" in said
    doubled = pd.read_csv("offer.csv").eval("ead = 2 * ead")
    expected = survlgd.load_model("m.json").predict(doubled)
    assert pd.read_csv("scores.csv")["recovery_rate"].tolist() == pytest.approx(expected.tolist())


def test_a_scale_for_one_column_leaves_the_models_scale_of_another(run):
    run("fit", *DATA, "--model", "cox", "--scale", "ead=2", "--scale", "amount=2", "--out", "m.json")
    _, _, said = run("forecast", *DATA, "--model-file", "m.json", "--scale", "amount=1.5", "--out", "a")
    assert "--scale ead=2" in said
    assert "amount=2" not in said
    both = ["--scale", "ead=2", "--scale", "amount=1.5"]
    run("forecast", *DATA, "--model-file", "m.json", *both, "--no-report", "--out", "b")
    pd.testing.assert_frame_equal(pd.read_csv("a/totals.csv"), pd.read_csv("b/totals.csv"))


def test_explain_prints_and_writes_the_trace(run):
    run("fit", *DATA, "--model", "cox", "--horizon", 12, "--out", "m.json")
    account = pd.read_csv("p.csv")["account_id"].iloc[0]
    code, out, _ = run("explain", *DATA, "--account", account, "--model-file", "m.json", "--out", "one")
    assert code == 0
    assert f"Account {account} has recovered" in out
    assert {"flows.csv", "drivers.csv"} <= set(tables("one"))


def test_a_second_run_into_a_busy_folder_is_told_so(run):
    fcntl = pytest.importorskip("fcntl")
    os.mkdir("busy")
    handle = os.open("busy", os.O_RDONLY)
    fcntl.flock(handle, fcntl.LOCK_EX)
    code, _, said = run("calibrate", *DATA, "--out", "busy")
    os.close(handle)
    assert code == 2
    assert "Another run is writing to busy" in said
