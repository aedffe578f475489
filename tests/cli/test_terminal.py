"""What a reader at the terminal sees, through the life of a model."""

import re
import subprocess
import sys

import pandas as pd
import pytest
from support import close

import survlgd
from survlgd.cli.terminal import show_table

DATA = ("accounts.csv", "payments.csv")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = survlgd.simulate(800, seed=1)
    source.accounts.to_csv("accounts.csv", index=False)
    source.payments.to_csv("payments.csv", index=False)


def test_a_wide_table_fits_and_loses_nothing(capsys):
    table = pd.DataFrame(
        {"name": ["a", "b"], "why": "word " * 60} | {f"column_{at}": 1000 + at for at in range(20)}
    )
    show_table("Title", table)
    shown = capsys.readouterr().out
    assert max(map(len, shown.splitlines())) <= 100
    assert shown.count("word") == 120
    assert all(shown.count(f"1,0{at:02d}") == 2 for at in range(20))


def test_a_long_schedule_is_summed_by_year_and_the_two_rates_are_named(run):
    _, shown, _ = run(
        "forecast", *DATA, "--model", "cox", "--until", "60", "--discount-rate", "0.15", "--out", "out"
    )
    years = re.findall(r"^ *(20\d\d) +\d+ +([\d,]+)", shown, re.M)
    schedule = pd.read_csv("out/schedule.csv")
    sums = schedule.groupby(schedule["month"].str[:4])["expected"].sum()
    assert years == [(year, f"{cash:,.0f}") for year, cash in sums.items()]
    with open("out/report.html", encoding="utf-8") as file:
        report = file.read()
    assert "rate for the present value <strong>15%" in report
    assert "rate for LGD <strong>0%" in report
    assert "LGD are discounted to default at 0%" in report
    assert "Each workout leaves at its month 60" in report


def test_help_puts_the_common_options_first(run):
    _, shown, _ = run("compare", "--help")
    places = [shown.index(words) for words in ("Common options", "--models", "Further options", "--encoding")]
    assert places == sorted(places)


def test_a_rating_system_is_saved_applied_exported_and_tested(run):
    import duckdb

    book = (*DATA, "--rate", "0.07", "--no-report")
    assert run("calibrate", *book, "--as-of", "2023-12-31", "--pools", "3", "--out", "then")[0] == 0
    assert run("predict", "then/rating.json", "accounts.csv", "--out", "scored.csv")[0] == 0
    _, query, _ = run("export", "then/rating.json")
    with duckdb.connect() as warehouse:
        warehouse.execute("CREATE TABLE accounts AS FROM 'accounts.csv'")
        from_sql = warehouse.execute(query).df().sort_values("account_id")
    close(from_sql["lgd"], pd.read_csv("scored.csv")["lgd"])
    assert run("validate", *book, "--model-file", "then/rating.json", "--out", "now")[0] == 0
    assert set(pd.read_csv("now/tests.csv")["view"]) >= {"closed", "projected", "to date"}


def test_check_loads_no_library_that_only_a_model_needs(tmp_path):
    source = survlgd.simulate(200)
    source.accounts.to_csv(tmp_path / "a.csv", index=False)
    source.payments.to_csv(tmp_path / "p.csv", index=False)
    command = [sys.executable, "-X", "importtime", "-m", "survlgd", "check", "a.csv", "p.csv"]
    loaded = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert "scipy.sparse" in loaded
    assert not re.findall(r"sklearn|scipy\.(?:stats|optimize)|matplotlib|lightgbm", loaded)
