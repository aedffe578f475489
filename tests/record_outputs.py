"""Records what every command gives on each kind of book, to show that a refactoring changes nothing.

python tests/record_outputs.py NEW_FOLDER [--against EARLIER_FOLDER] [--only growing tape]
"""

import argparse
import contextlib
import difflib
import re
import shlex
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from books import KINDS, TODAY, Book, as_table, month_end

import survlgd
from survlgd.cli import main

DATA = "accounts.csv payments.csv"
THEN = month_end(TODAY - 12)
COMMANDS = [
    f"check {DATA}",
    f"init {DATA} --out settings.toml",
    f"records {DATA} --out records.csv",
    f"compare {DATA} --folds 2 --jobs 1 --out compare",
    f"fit {DATA} --model cox --as-of {THEN} --out cox.json",
    "predict cox.json offer.csv --out predictions.csv",
    "export cox.json --out cox.sql",
    f"forecast {DATA} --until 72 --rate 0.05 --out forecast",
    f"price {DATA} --offer offer.csv --model cox --fee 5 --out price",
    f"calibrate {DATA} --pools 3 --as-of {THEN} --downturn-years 2022 --projection cox --out calibrate",
    f"validate {DATA} --model-file calibrate/rating.json --out validate",
    "validate compare/predictions.csv --out scores",
]
TAPE_COMMANDS = ["check tape.csv", "defaults tape.csv --out defaults", "calibrate tape.csv --out calibrate"]
WITH_REPORTS = "growing"  # drawing takes most of the time
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
VARYING = re.compile(
    r"<svg.*?</svg>|\"(checksum|created|seconds)\": [^,\n]*|\d{4}-\d\d-\d\d[T ]\d\d:\d\d\S*", re.S
)


def record(name):
    if name == "tape":
        survlgd.simulate_tape(600, horizon=12).tape.to_csv("tape.csv", index=False)
    else:
        book = Book.draw(replace(KINDS[name], count=min(KINDS[name].count, 800)), seed=0)
        tables = (*book.tables(), as_table(book.offer(0, 100).accounts))
        for file, table in zip(("accounts", "payments", "offer"), tables, strict=True):
            table.to_csv(f"{file}.csv", index=False)
    for number, line in enumerate(TAPE_COMMANDS if name == "tape" else COMMANDS):
        words = shlex.split(line)
        if words[0] in ("compare", "forecast", "price", "calibrate", "validate") and name != WITH_REPORTS:
            words.append("--no-report")
        with (
            open(f"{number}-{words[0]}.txt", "w") as printed,
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
            contextlib.suppress(SystemExit),
        ):
            main(words)


def differences(earlier, later):
    """The lines that differ by more than rounding."""
    old, new = (VARYING.sub("", path.read_text()) if path.exists() else "" for path in (earlier, later))
    if NUMBER.sub("0", old) == NUMBER.sub("0", new):
        figures = (np.array(NUMBER.findall(text), float) for text in (old, new))
        if np.allclose(*figures, rtol=1e-7, atol=1e-9):
            return []
    return [line[:200] for line in difflib.unified_diff(old.splitlines(), new.splitlines(), n=0)][2:12]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", nargs="+", choices=[*KINDS, "tape"], default=[*KINDS, "tape"])
    given = parser.parse_args()
    changed = 0
    for name in given.only:
        (given.folder / name).mkdir(parents=True)
        with contextlib.chdir(given.folder / name):
            record(name)
        folders = [given.against, given.folder] if given.against else []
        files = {path.relative_to(each) for each in folders for path in (each / name).rglob("*.*")}
        for file in sorted(file for file in files if file.suffix != ".xlsx"):
            if lines := differences(given.against / file, given.folder / file):
                changed += 1
                print(file, *lines, sep="\n    ")
    sys.exit(f"{changed} files differ." if changed else 0)
