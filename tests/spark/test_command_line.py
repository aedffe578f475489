import os
import subprocess
import sys

import pandas as pd
import pytest
from support import close, quietly

import survlgd

pytestmark = [quietly, pytest.mark.spark, pytest.mark.xdist_group("spark")]


def run(*arguments, **environment):
    command = [sys.executable, "-m", "survlgd", *map(str, arguments), "--spark", "local[2]"]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_fit_and_predict(paths, tmp_path):
    fitted = run(
        "fit", *paths, "--model", "fractional-logit", "--formula", "sex", "--out", tmp_path / "m.json"
    )
    assert "In-sample scores" in fitted.stdout, fitted.stderr
    assert run("predict", tmp_path / "m.json", paths[0], "--out", tmp_path / "scored").returncode == 0
    book = survlgd.read_portfolio(*paths)
    close(
        pd.read_parquet(tmp_path / "scored").sort_values("account_id")["recovery_rate"],
        survlgd.FractionalLogit("sex").fit(book).predict(book),
        1e-8,
    )


def test_without_java_it_says_what_to_install(paths, tmp_path):
    ended = run("check", *paths, JAVA_HOME=str(tmp_path))
    assert (ended.returncode, "Install Java 17" in ended.stderr) == (2, True)
