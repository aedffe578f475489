"""No run replaces what is not its own, and one that fails leaves the last run whole."""

import builtins
import os
import subprocess
import sys

import pytest

import survlgd


@pytest.fixture
def data(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated.accounts.to_csv("accounts.csv", index=False)
    simulated.payments.to_csv("payments.csv", index=False)
    simulated.macro.to_csv("macro.csv", index=False)
    return ["accounts.csv", "payments.csv"]


FORECAST = ["--model", "chain-ladder", "--no-report", "--out", "out"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("name", ["macro.csv", "settings.toml", "payments.csv", "diary.json"])
def test_no_input_and_no_foreign_file_is_replaced(data, run, tmp_path, name):
    (tmp_path / "settings.toml").write_text("horizon = 12\n")
    (tmp_path / "diary.json").write_text('{"mine": 1}')
    before = contents(tmp_path)
    options = ["--macro", "macro.csv", "--config", "settings.toml", "--model", "mean", "--out", name]
    code, _, said = run("fit", *data, *options)
    assert (code, name in said, contents(tmp_path)) == (2, True, before)


def test_a_users_file_in_the_output_folder_stays(data, run, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "schedule.csv").write_text("my own")
    code, _, said = run("forecast", *data, *FORECAST)
    assert (code, "schedule.csv" in said) == (2, True)
    assert contents(tmp_path / "out") == {"schedule.csv": b"my own"}


def test_another_commands_files_are_named(data, run):
    assert run("compare", *data, "--models", "mean", "--no-report", "--out", "out")[0] == 0
    code, _, said = run("forecast", *data, *FORECAST)
    assert (code, "from an earlier compare" in " ".join(said.split())) == (0, True)


def test_a_locked_file_leaves_the_earlier_run_whole(data, run, tmp_path, monkeypatch):
    assert run("forecast", *data, *FORECAST)[0] == 0
    before = contents(tmp_path / "out")
    replace = os.replace

    def refuse_one(source, target):
        if "totals.csv" in (os.path.basename(source), os.path.basename(target)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse_one)
    code, _, said = run("forecast", *data, "--horizon", "6", *FORECAST)
    assert (code, contents(tmp_path / "out")) == (2, before)
    assert "Close it if it is open" in " ".join(said.split())


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
@pytest.mark.parametrize(
    ("line", "code", "made"),
    [
        ("{} forecast accounts.csv payments.csv " + " ".join(FORECAST) + " | true", 0, ["out"]),
        ("ulimit -f 3; {} records accounts.csv payments.csv --out records.xlsx", 2, []),
    ],
)
def test_a_closed_pipe_and_a_full_disk(data, tmp_path, line, code, made):
    before = set(os.listdir())
    ended = subprocess.run(
        line.format(f"{sys.executable} -m survlgd"), shell=True, capture_output=True, text=True
    )
    assert (ended.returncode, sorted(set(os.listdir()) - before)) == (code, made)
    assert "Traceback" not in ended.stderr


def test_lightgbm_without_openmp_names_the_remedy(monkeypatch):
    real = builtins.__import__

    def without_openmp(name, *arguments, **settings):
        if name == "lightgbm":
            raise OSError("Library not loaded: libomp.dylib")
        return real(name, *arguments, **settings)

    monkeypatch.setattr(builtins, "__import__", without_openmp)
    with pytest.raises(survlgd.SurvlgdError, match="brew install libomp"):
        survlgd.make_model("boosted").fit(survlgd.simulate(2000).portfolio())


def test_windows_expands_no_argument(run, monkeypatch):
    from survlgd.cli import app as module

    seen = {}
    monkeypatch.setattr(module, "app", lambda *_, **settings: sys.exit(seen.update(settings)))
    run("models")
    assert seen["windows_expand_args"] is False
