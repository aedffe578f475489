"""Small books and comparisons that several test files use."""

import importlib
import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survlgd
from survlgd.errors import Finding
from survlgd.result import answer_of

PROJECT = Path(__file__).parents[1]
FORMULA = "log(ead) + utilisation + housing"
ALL_MODELS = list(survlgd.list_models()["model"])
quietly = pytest.mark.filterwarnings("ignore::survlgd.SurvlgdWarning")


def table(text):
    return pd.read_csv(io.StringIO("\n".join(line.strip() for line in text.strip().splitlines())))


def book_of(accounts, payments=None, **settings):
    return survlgd.Portfolio.from_frames(table(accounts), payments and table(payments), **settings)


def outcomes(rates, **columns):
    frame = pd.DataFrame({"account_id": np.arange(len(rates)), "ead": 1.0, "recovery_rate": rates} | columns)
    return survlgd.Portfolio.from_frames(frame)


def log_line(book, start):
    (line,) = book.log[book.log["rule"].str.contains(start, regex=False)].to_dict("records")
    return line


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(
        np.asarray(actual, float), np.asarray(expected, float), rtol=tolerance, atol=1e-12
    )


def same_records(one, other):
    frames = (book.records().astype({"account_id": str}) for book in (one, other))
    frames = (frame.sort_values(["account_id", "month", "event"], ignore_index=True) for frame in frames)
    pd.testing.assert_frame_equal(*frames, rtol=1e-9)


def code_of(page):
    """A page's Python blocks, and the `survlgd` lines of its shell blocks, in order."""
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.S):
        if language == "python":
            yield code
        else:
            yield from (shlex.split(line)[1:] for line in code.splitlines() if line.startswith("survlgd "))


def model_named(key, **settings):
    """From a key of stored answers, such as 'cox, ties=breslow'."""
    name, *own = key.split(", ")
    pairs = (setting.split("=") for setting in own)
    return survlgd.make_model(name, **settings, **{k: float(v) if v[0].isdigit() else v for k, v in pairs})


WORKED_ACCOUNTS = """
    account_id,default_date,ead,close_date,outcome
    A,2024-01-15,1000,,
    B,2024-02-03,500,,
    C,2024-04-20,800,2024-05-31,written_off
    D,2024-06-10,700,,
"""
WORKED_PAYMENTS = """
    account_id,date,amount,cost
    A,2024-01-20,100,0
    A,2024-02-10,200,0
    A,2024-03-05,50,80
    A,2024-04-30,100,0
    A,2024-05-10,400,0
    B,2024-03-01,200,0
    B,2024-04-01,350,0
    C,2024-05-15,80,0
"""


def worked_book(**settings):
    return book_of(WORKED_ACCOUNTS, WORKED_PAYMENTS, **{"horizon": 3, "as_of": "2024-06-30"} | settings)


def codes(module):
    """Those of the findings that a module of `survlgd.wording` words."""
    for name, value in vars(importlib.import_module(f"survlgd.wording.{module}")).items():
        if isinstance(value, Finding):
            yield value.code
        elif hasattr(value, "__wrapped__"):
            yield name.replace("_", "-")


def all_said(result):
    """The answer, and the remarks that the report adds."""
    answer = answer_of(result)
    return " ".join([*answer.sentences, *answer.remarks])
