"""Damaged input ends in a result or in a SurvlgdError. SURVLGD_FUZZ sets how many trials each test makes."""

import contextlib
import json
import os
import random
import re

import numpy as np
import pandas as pd
import pytest
from support import PROJECT, WORKED_ACCOUNTS, WORKED_PAYMENTS, quietly, table

import survlgd
from survlgd.models.saved_format import HEADER, checksum

pytestmark = quietly
TRIALS = int(os.environ.get("SURVLGD_FUZZ", "40"))
CELLS = [
    *(
        "",
        " ",
        "0",
        "-1",
        "1e309",
        "-inf",
        "NaN",
        "1e-320",
        "9" * 25,
        "1,5",
        "(3)",
        "12 CR",
        "5%",
        "€",
        "\0",
        "é",
    ),
    *(
        "2024-02-30",
        "9999-12-31",
        "01/02/03",
        "2024Q5",
        "202413",
        "1 Mai 2024",
        "2024-01-01T25:00+99:00",
        "1951",
    ),
    *('"', '"a\nb"', ",", ";", "\n", "Total", "account_id", "amount", "ead", "M1", "cured", "true", "A", "*"),
]


def trials():
    return (random.Random(seed) for seed in range(TRIALS))


@contextlib.contextmanager
def result_or_refusal(given):
    try:
        yield
    except survlgd.SurvlgdError:
        pass
    except Exception as error:
        error.add_note(f"on {given!r:.1500}")
        raise


def damaged_text(text, chance, pieces):
    parts = re.split(r"([,\n=])", text)
    for _ in range(chance.randint(1, 4)):
        at = chance.randrange(len(parts))
        parts[at : at + chance.choice([0, 1, 1, 1, 7])] = [chance.choice([*pieces, chance.choice(parts)])]
    return "".join(parts)


def damaged_bytes(data, chance):
    at = chance.randrange(len(data))
    return data[:at] + chance.choice([b"", chance.randbytes(3) + data[at + 3 :]])


LAYOUTS = {
    "two tables": [WORKED_ACCOUNTS, WORKED_PAYMENTS],
    "long": [table(WORKED_ACCOUNTS).merge(table(WORKED_PAYMENTS)).to_csv(index=False)],
    "wide": ["id,ead,default_date,M1,M2,cost_1,x\n1,90,2024-01-05,5,7,1,a\n2,80,2024-02-05,3,,0,b"],
    "tape": [
        ""
        "id,date,balance,dpd,payment,x\n1,2024-01,90,0,1,a\n1,2024-02,90,95,0,a\n1,2024-03,80,0,10,b\n2,2024-03,5,0,1,b"
    ],
    "outcomes": ["id,ead,lgd,x\n1,90,0.2,4\n2,80,0.7,5\n3,70,1,6"],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_text_files(tmp_path, layout):
    for chance in trials():
        texts = [table(text).to_csv(index=False) for text in LAYOUTS[layout]]
        at = chance.randrange(len(texts))
        texts[at] = damaged_text(texts[at], chance, CELLS)
        files = [tmp_path / name for name in ("accounts.csv", "payments.csv")[: len(texts)]]
        for file, text in zip(files, texts, strict=True):
            file.write_text(text, encoding="utf-8")
        with result_or_refusal(texts[at]):
            assert survlgd.read_portfolio(*files).accounts["recovery_rate"].between(0, 1).all()


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "csv.gz", "zip", "dta"])
def test_binary_files(tmp_path, suffix):
    file = tmp_path / f"book.{suffix}"
    frame = table(LAYOUTS["wide"][0])
    {"parquet": frame.to_parquet, "xlsx": frame.to_excel, "dta": frame.to_stata}.get(suffix, frame.to_csv)(
        file
    )
    whole = file.read_bytes()
    for chance in trials():
        file.write_bytes(damaged_bytes(whole, chance))
        with result_or_refusal(file.read_bytes()):
            assert survlgd.read_portfolio(file).accounts["recovery_rate"].between(0, 1).all()


def test_formulas(simulated):
    book = simulated.portfolio().subset(simulated.accounts["account_id"][:150])
    words = [
        *(
            "age",
            "ead",
            "housing",
            "default_date",
            "nothing",
            "`age`",
            "0",
            "1",
            "2.5",
            "1e999",
            "'owner'",
            "[",
            "]",
        ),
        *(
            "log(",
            "C(",
            "I(",
            "tame(",
            "bs(",
            "bin(",
            "current(",
            "(",
            ")",
            ")",
            ",",
            "df=",
            "cuts=",
            "__class__",
        ),
        *("+", "+", "-", "*", "/", ":", "**", "~", ".", ">", "==", "|", " "),
    ]
    for chance in trials():
        parts = chance.choice(
            [["log(", "ead", ")", "+", "housing"], ["I(", "age", "**", "2", ")", ":", "ead"]]
        )
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(parts) + 1)
            parts[at : at + chance.randint(0, 1)] = [chance.choice(words)]
        with result_or_refusal("".join(parts)):
            assert survlgd.Linear("".join(parts)).fit(book).predict(book).between(0, 1).all()


def test_settings_files(tmp_path, run):
    (tmp_path / "book.csv").write_text(LAYOUTS["wide"][0])
    lines = (
        'format = 1\nhorizon = 2\nas_of = 2024-03-31\nrate = 0.1\nmissing = [-9]\n[columns]\nead = "ead"\n'
    )
    pieces = [
        "0",
        "-1",
        "1e99",
        "nan",
        "true",
        '"x"',
        '""',
        "[]",
        "[[1]]",
        "{}",
        "{a = 1}",
        "2024-01-01",
        "10:00:00",
    ]
    names = [
        "where",
        "scale",
        "exchange",
        "names",
        "outcomes",
        "types",
        "sheet",
        "macro",
        "covered_from",
        "unused",
    ]
    for chance in trials():
        added = f"{chance.choice([*names, 'time_zone', 'encoding'])} = {chance.choice(pieces)}\n"
        text = chance.choice([added + lines, damaged_text(lines, chance, pieces + names)])
        (tmp_path / "settings.toml").write_text(text)
        with result_or_refusal(text):
            assert run("check", tmp_path / "book.csv", "--config", tmp_path / "settings.toml")[0] in (0, 2)


def places(node):
    for key in node if isinstance(node, dict) else range(min(len(node), 2)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.parametrize("version", ["version_1", "version_2"])
def test_saved_models(tmp_path, version):
    folder = PROJECT / "tests" / "saved" / version
    files = sorted((folder / "models").glob("*.json"))
    accounts = pd.read_csv(folder / "simulated_accounts.csv").head(20)
    for chance in trials():
        file = chance.choice(files)
        saved = json.loads(file.read_text(encoding="utf-8"))
        node, key = chance.choice(list(places(saved)))
        value = chance.choice([None, -1, 0, 10**9, 1e308, "x", "", [], {}, [[1]], True, "removed"])
        node[key] = value
        if value == "removed":
            del node[key]
        keys = [key for key in saved if key not in HEADER]
        saved["checksum"] = checksum({key: saved[key] for key in keys})  # or that alone would refuse it
        (tmp_path / "model.json").write_text(json.dumps(saved))
        with result_or_refusal((file.name, key, value)):
            assert np.isfinite(survlgd.load_model(tmp_path / "model.json").predict(accounts)).all()
