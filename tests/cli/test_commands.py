import hashlib
import io
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from books import KINDS, Book
from support import FORMULA, WORKED_ACCOUNTS, WORKED_PAYMENTS, close, table, worked_book

import survlgd
from survlgd.cli import flags
from survlgd.cli.app import app
from survlgd.cli.settings_file import config_text, merge_settings
from survlgd.options import BookOptions, TableOptions, TapeOptions

DATA, WORKED = (
    ("simulated_accounts.csv", "simulated_payments.csv", "--horizon", 12),
    ("a.csv", "p.csv", "--horizon", 3),
)


@pytest.fixture(autouse=True)
def files(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = (simulated.accounts, simulated.payments, table(WORKED_ACCOUNTS), table(WORKED_PAYMENTS))
    for name, frame in zip((*DATA[:2], *WORKED[:2]), frames, strict=True):
        frame.to_csv(name, index=False)


def test_check_prints_settings_log_cohorts_and_curve(run):
    code, out, _ = run("check", *WORKED, "--details")
    assert code == 0
    for words in (
        "horizon 3 months, as of 2024-06-30",
        "cash after the horizon",
        "950.00",
        "partial",
        "45.6%",
    ):
        assert words in out


def test_records_go_to_standard_output_alone(run):
    _, out, aside = run("records", *WORKED)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), worked_book().records(), check_dtype=False)
    assert "horizon 3 months" in aside


def test_compare_writes_its_files_and_matches_python(run, book, tmp_path):
    code, out, _ = run(
        "compare",
        *DATA,
        "--models",
        "mean,cox",
        "--set",
        "ties=breslow",
        "--formula",
        FORMULA,
        "--validation",
        "in-sample",
        "--out",
        "out",
    )
    assert code == 0
    assert out.index("\ncox ") < out.index("\nmean ")
    assert {
        "scores.csv",
        "predictions.csv",
        "coefficients.csv",
        "data_log.csv",
        "run.json",
        "report.html",
    } <= {path.name for path in (tmp_path / "out").iterdir()}
    close(
        pd.read_csv("out/scores.csv")["r2"],
        survlgd.compare(book, ["mean", survlgd.Cox(ties="breslow")], FORMULA, "in-sample").scores["r2"],
    )
    record = json.loads((tmp_path / "out/run.json").read_text(encoding="utf-8"))
    assert record["inputs"][0]["sha256"] == hashlib.sha256((tmp_path / DATA[0]).read_bytes()).hexdigest()


def test_fit_then_predict_loans_that_have_not_defaulted(run, book, tmp_path):
    assert (
        run(
            "fit",
            *DATA,
            "--model",
            "beinf",
            "--formula",
            FORMULA,
            "--set",
            "formulas.sigma=1",
            "--out",
            "m.json",
        )[0]
        == 0
    )
    (tmp_path / "new.csv").write_text(
        "Loan ID;EAD;utilisation;housing\n007;1.000,50;0,5;owner\n008;900;0,7;boat\n"
    )
    code, out, aside = run("predict", "m.json", "new.csv", "--out", "scored.csv")
    assert (code, "boat" in out, "1 account with a level unseen" in aside) == (0, True, True)
    scored = pd.read_csv("scored.csv", dtype={"account_id": str}).set_index("account_id")
    expected = (
        survlgd.Beinf(FORMULA, formulas={"sigma": "1"})
        .fit(book)
        .predict(pd.DataFrame({"ead": [1000.5], "utilisation": 0.5, "housing": "owner"}))[0]
    )
    close(scored.loc["007"], [expected, 1 - expected])


def test_macro_values_and_a_scenario(run, simulated):
    simulated.macro.to_csv("macro.csv", index=False)
    run(
        "fit", *DATA, "--macro", "macro.csv", "--model", "cox", "--formula", "unemployment", "--out", "m.json"
    )
    assert run("predict", "m.json", DATA[0], "--macro", "macro.csv", "--out", "base.csv")[0] == 0
    assert run("predict", "m.json", DATA[0], "--scenario", "unemployment=9", "--out", "down.csv")[0] == 0
    assert (pd.read_csv("base.csv")["lgd"].nunique() > 5, pd.read_csv("down.csv")["lgd"].nunique()) == (
        True,
        1,
    )


def test_forecast_calibrate_and_validate(run):
    run("fit", *DATA, "--model", "cox", "--out", "m.json")
    assert (
        "cox expects"
        in run("forecast", *DATA, "--model-file", "m.json", "--segment", "sex", "--no-report", "--out", "f")[
            1
        ]
    )
    assert "came against" in run("forecast", *DATA, "--cut", "2024-03-31", "--no-report", "--out", "f")[1]
    assert (
        run(
            "calibrate",
            *DATA,
            "--pools",
            3,
            "--downturn-years",
            "2023",
            "--rate",
            0.05,
            "--no-report",
            "--out",
            "c",
        )[0]
        == 0
    )
    assert pd.read_csv("c/estimates.csv")[["pool", "downturn_method"]].to_numpy().tolist() == [
        [pool, "observed"] for pool in ("1", "2", "3", "all")
    ]
    pd.read_csv("c/economic_lgd.csv").assign(estimated_lgd=0.1).to_csv("v.csv", index=False)
    assert (
        "estimates are too low"
        in run("validate", "v.csv", "--column", "realised_lgd=final_lgd", "--no-report", "--out", "v")[1]
    )


def test_init_writes_settings_that_read_the_same_book(run, tmp_path):
    accounts = table(WORKED_ACCOUNTS).rename(columns={"ead": "Owed", "account_id": "Loan No"})
    accounts.to_csv("a.csv", index=False, sep=";")
    assert run("init", *WORKED, "--column", "ead=Owed")[0] == 0
    assert (
        run("records", "a.csv", "p.csv", "--config", "survlgd.toml")[1]
        == run("records", *WORKED, "--column", "ead=Owed")[1]
    )
    assert "horizon 2 months" in run("check", "a.csv", "p.csv", "--config", "survlgd.toml", "--horizon", 2)[1]
    assert "--force" in run("init", *WORKED, "--column", "ead=Owed")[2]


def test_a_settings_file_of_the_first_format(run, tmp_path):
    (tmp_path / "s.toml").write_text(
        'format_version = 1\nhorizon = 6\nas_of = 2024-06-30\nrate = 0.05\nweighting = "account"\nformula = '
        '"age"\nseed = 3\n'
        'models = ["cox"]\nreport = false\n[columns]\nead = "ead"\n[set]\ncox.ties = "breslow"\n',
        encoding="utf-8-sig",
    )
    assert run("compare", *DATA[:2], "--config", "s.toml", "--out", "out")[0] == 0
    record = json.loads((tmp_path / "out/run.json").read_text(encoding="utf-8"))
    assert {
        "horizon": 6,
        "as_of": "2024-06-30",
        "rate": 0.05,
        "weighting": "account",
        "seed": 3,
    }.items() <= record["settings"].items()
    assert {"ties": "breslow", "formula": "age"}.items() <= record["models"]["cox"].items()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "missing.csv"], "does not exist"),
        (["check", "a.csv"], "has no cash and no outcomes"),
        (["check", *WORKED, "--column", "ead"], "ROLE=NAME"),
        (["check", *WORKED, "--config", "a.csv"], "not valid TOML"),
        (["check", *WORKED, "--as-of", "30/06/2024"], "Write a date as"),
        (["records", *WORKED, "--out", "a.csv"], "an input of this run"),
        (["compare", *WORKED, "--out", "p.csv"], "an input of this run"),
        (["compare", *WORKED, "--set", "tie=efron", "--out", "o"], "belongs to none"),
        (["compare", *WORKED, "--horizons", "3,x", "--out", "o"], "whole number"),
        (["compare", *WORKED], "--out"),
        (["compare", *WORKED, "--validation", "backtest", "--out", "o"], "--validation backtest --cut 2023"),
        (["fit", *WORKED, "--out", "m.json"], "--model cox"),
        (["predict", "a.csv", "a.csv", "--out", "o.csv"], "no saved model"),
    ],
)
def test_a_fault_exits_with_2_and_a_plain_message(run, arguments, message):
    code, _, aside = run(*arguments)
    assert (code, message in aside, "Traceback" in aside) == (2, True, False)


def test_users_text_is_neither_markup_nor_an_escape_sequence(run, simulated):
    simulated.accounts.assign(
        sex=simulated.accounts["sex"].map({"female": "A", "male": "[/b]\x1b[2J"})
    ).to_csv(DATA[0], index=False)
    assert (
        r"[T.[/b]\x1b[2J]"
        in run("fit", *DATA, "--model", "cox", "--formula", "C(sex, base='A')", "--out", "m.json")[1]
    )


def test_models_lists_the_registry(run):
    listing = run("models")[1]
    assert all(f"\n{name} " in listing for name in survlgd.list_models()["model"])


def test_help_loads_nothing_heavy():
    trace = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "survlgd", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "compare" in trace.stdout
    assert "numpy" not in trace.stderr


def test_spark_without_pyspark_says_what_to_install(run, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("survlgd.spark")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "pyspark", None)
    assert 'pip install ".[spark]"' in run("check", *WORKED, "--spark", "local")[2]


def test_the_macro_lag_is_recorded_and_scoring_follows_it(run, tmp_path):
    source = survlgd.simulate(400, horizon=6, vintages=12, cycle=1)
    macro = pd.DataFrame(
        {"date": pd.date_range("2023-01", "2024-12", freq="MS"), "jobless": np.arange(24) % 5}
    )
    for name, frame in (("a", source.accounts), ("p", source.payments), ("m", macro)):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    data = (tmp_path / "a.csv", tmp_path / "p.csv", "--horizon", 6, "--macro", tmp_path / "m.csv")
    run(
        "fit", *data, "--macro-lag", 3, "--model", "cox", "--formula", "jobless", "--out", tmp_path / "m.json"
    )
    run("forecast", *data, "--model-file", tmp_path / "m.json", "--no-report", "--out", tmp_path / "f")
    assert json.loads((tmp_path / "f/run.json").read_text())["settings"]["macro_lag"] == 3
    scoring = ("predict", tmp_path / "m.json", tmp_path / "a.csv", *data[-2:])
    run(*scoring, "--out", tmp_path / "s.csv")
    model = survlgd.load_model(tmp_path / "m.json")
    expected = model.predict(source.portfolio().with_macro(macro, lag=3))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "s.csv")["recovery_rate"], expected)
    assert (
        "at a lag of 3 months, and is given it at 1"
        in run(*scoring, "--macro-lag", 1, "--out", tmp_path / "t.csv")[2]
    )
    with pytest.warns(survlgd.SurvlgdWarning, match="at a lag of 3 months"):
        model.predict(source.portfolio().with_macro(macro))


def test_the_horizon_and_the_rule_for_negative_months_as_flags_and_settings(run, tmp_path):
    (tmp_path / "s.toml").write_text('horizon = "auto"\nnegative_months = "floor"\n')
    for options in (("--horizon", "auto", "--negative-months", "floor"), ("--config", tmp_path / "s.toml")):
        code, out, _ = run("check", *WORKED[:2], *options)
        assert code == 0
        assert "horizon 4 months, as of 2024-06-30, discount rate 0%, negative months floored" in out
    assert run("check", *WORKED[:2], "--horizon", "soon")[0] == 2


def test_the_date_column_may_be_the_macro_tables(run, simulated):
    simulated.macro.rename(columns={"date": "published"}).to_csv("macro.csv", index=False)
    assert run("check", *DATA, "--macro", "macro.csv", "--column", "date=published")[0] == 0
    assert "no column 'published'" in run("check", *DATA, "--column", "date=published")[2]


def test_the_flags_the_settings_file_and_python_name_the_same_options(tmp_path):
    names = BookOptions.__optional_keys__
    assert set(flags.READING) == TableOptions.__optional_keys__
    assert set(flags.READING | flags.TAPE) == TapeOptions.__optional_keys__
    assert set(flags.READING | flags.TAPE | flags.BOOK) == names
    of_init = {parameter.name for parameter in typer.main.get_command(app).commands["init"].params}
    assert of_init - {"data", "out", "force"} == names | {"formula", "weighting", "seed"}

    examples = {int: 1, float: 0.5, bool: True, str: "a", list: ["a"], dict: {"a": "b"}}
    examples[Path] = (tmp_path / "a.csv").resolve()
    given = {name: examples[flags.OPTIONS[name].kind] for name in names}
    text = config_text(given, {}, {})
    assert set(tomllib.loads(text)) == names | {"format_version"}
    file = tmp_path / "s.toml"
    file.write_text(text, encoding="utf-8")
    assert merge_settings(dict.fromkeys(names) | {"config": file}) == given | {"config": file}


def test_init_writes_the_horizon_that_the_workouts_need(run, tmp_path):
    for name, frame in zip("ap", Book.draw(KINDS["mortgages"], seed=0).tables(), strict=True):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    data = tmp_path / "a.csv", tmp_path / "p.csv"
    assert "Use --horizon 50" in run("init", *data, "--out", tmp_path / "long.toml")[2]
    assert "\nhorizon = 50\n" in (tmp_path / "long.toml").read_text()
    assert "default horizon" not in "".join(run("check", *data, "--config", tmp_path / "long.toml")[1:])


def test_the_demo_sets_its_estimate_beside_the_truth_and_draws_no_warning(run):
    code, out, _ = run("demo", "--no-report")
    assert code == 0
    assert "warning" not in out
    truth, estimate, of_closed = (
        float(word.split("%")[0]) for word in out.splitlines()[-1].split() if "%" in word
    )
    assert abs(estimate - truth) < 2 < 10 < truth - of_closed
