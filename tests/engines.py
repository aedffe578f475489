"""Real SQL engines, and seeded tables with a warehouse's ordinary faults, for the tests of `to_sql`."""

import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import survlgd

TYPES = {
    "account_id": "INTEGER",
    "ead": "DOUBLE PRECISION",
    "value": "NUMERIC(12, 2)",
    "score": "INTEGER",
    "ltv": "REAL",
    "income": "VARCHAR(20)",
    "joint": "BOOLEAN",
    "term": "NUMERIC(10, 2)",
    "region": "VARCHAR(20)",
    "months_in_default": "INTEGER",
    "lgd_floor": "DOUBLE PRECISION",
}
FORMULA = "log(ead) + I(ead / value) + score + ltv + sqrt(income) + joint + C(term) + region"
FORMULAS = [
    "bin(ead / value, cuts=[0.5, 2]) + bin(score) + bs(ltv, df=4)",
    "I(log(ead) - log(value)) + minimum(ead / value, 3) + I((score > 500) * log(value))",
    "where(value > 0, log(value), 0) + I(ltv**0.5) + I(score % 7) + I(ead // value) + poly(log(ead), 2)",
    "C(joint) * ltv + C(score > 500) + exp(-ltv) + log1p(ltv) + clip(log(value), 5, 12)",
    "I(region == 'north') + I(score != 0) + abs(ltv - 1)",
]


def covariates(random, count):
    return pd.DataFrame(
        {
            "value": random.lognormal(10, 0.5, count).round(2),
            "score": random.integers(300, 800, count),
            "ltv": random.uniform(0.2, 1.3, count).astype(np.float32).astype(float),
            "income": random.integers(10, 90, count) * 1000.0,
            "joint": random.random(count) < 0.3,
            "term": random.choice([12, 36, 0.8], count),
            "region": random.choice(["north", "south", "Łódź"], count),
            "lgd_floor": random.choice([0.05, 0.7], count),
        }
    )


@cache
def book():
    simulated = survlgd.simulate(700, seed=1, horizon=12)
    accounts = simulated.accounts[["account_id", "ead", "default_date", "close_date", "outcome"]]
    accounts = accounts.join(covariates(np.random.default_rng(0), 700))
    accounts.loc[::9, "score"] = 9999
    accounts.loc[::11, "region"] = "n.k."
    return survlgd.read_portfolio(accounts, simulated.payments, horizon=12, missing=[9999, "n.k."], rate=0.05)


@cache
def scorer(name):
    """A model by its name or its formula, or a rating system."""
    if name == "rating system":
        return survlgd.calibrate(book(), pools=3, formula=FORMULA, floor="lgd_floor").rating_system
    if name == "pools by column":
        return survlgd.calibrate(book(), pool="term", floor=0.6).rating_system
    if name in FORMULAS:
        return survlgd.make_model("fractional-logit", formula=name).fit(book())
    return survlgd.make_model(name, formula=FORMULA).fit(book())


SCORERS = [*survlgd.list_models()["model"], *FORMULAS, "rating system", "pools by column"]
FAULTS = {
    "ead": [0.0, -5.0, None, float("nan")],
    "value": [Decimal(0), Decimal(-1), None],
    "score": [9999, 0, None],
    "ltv": [0.0, -2.0, None, float("nan")],
    "income": [" 52000 ", "-1", "unknown", "n.k.", None, "10-20", "1.2.3", "1_0", "5e4\r", "1e-120"],
    "joint": [None],
    "term": [Decimal("48.00"), None],
    "region": [" south  ", "unseen", "n.k.", "", None, "south\r\n"],
    "months_in_default": [None, -1, 9999],
    "lgd_floor": [None, 30.0],
}


@cache
def loans():
    """Rows of Python values. Each fault stands alone in one, and then they fall at random."""
    random = np.random.default_rng(1)
    table = covariates(random, 70).assign(
        account_id=range(70), ead=random.lognormal(10, 1, 70), months_in_default=random.integers(0, 15, 70)
    )
    table["income"] = table["income"].map("{:.0f}".format)
    for name in ("value", "term"):
        table[name] = table[name].map(lambda number: Decimal(f"{number:.2f}"))
    rows = table[list(TYPES)].to_dict("records")
    faults = [(name, fault) for name, own in FAULTS.items() for fault in own]
    for row, (name, fault) in zip(rows, faults, strict=False):
        row[name] = fault
    rows[45] |= {"ead": 0.0, "value": Decimal(0)}
    for row in rows[46:62]:
        row |= dict(faults[at] for at in random.choice(len(faults), 3))
    return rows


@cache
def predicted(name):
    """By `predict`, with NaN in each row that it refuses."""
    model = scorer(name)

    def predict(rows):
        try:
            found = model.predict(pd.DataFrame(rows))
        except survlgd.InputError:
            half = len(rows) // 2
            return [*predict(rows[:half]), *predict(rows[half:])] if half else []
        return [found if isinstance(found, pd.DataFrame) else (1 - found).to_frame("lgd")]

    return pd.concat(predict(loans())).reindex(range(len(loans())))


def check(name, dialect, run):
    """`run` takes a query and gives its result."""
    expected = predicted(name)
    found = run(survlgd.to_sql(scorer(name), dialect=dialect, in_default="elbe" in expected))
    found = found.set_index("account_id").sort_index()
    assert found["reason"].notna().tolist() == expected["lgd"].isna().tolist()
    assert expected["lgd"].notna().sum() >= 30
    if "pool" in expected:
        assert found["pool"].fillna("").tolist() == expected["pool"].fillna("").tolist()
    figures = expected.columns.drop("pool", errors="ignore")
    np.testing.assert_allclose(found[figures].astype(float), expected[figures], rtol=0, atol=1e-9)


def loaded(database, mark, convert=lambda value: value):
    """Creates the table `accounts`, and returns a function that runs a query."""
    database.execute(f"CREATE TABLE accounts ({', '.join(map(' '.join, TYPES.items()))})")
    for row in loans():
        database.execute(
            f"INSERT INTO accounts VALUES ({', '.join([mark] * len(row))})", [*map(convert, row.values())]
        )

    def run(query):
        cursor = database.execute(query)
        return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])

    return run


@contextmanager
def on_duckdb():
    import duckdb

    with duckdb.connect() as database:
        # As text, since its client would turn a NaN into NULL.
        yield loaded(database, "?", lambda value: "NaN" if value != value else value)


@contextmanager
def on_sqlite():
    with closing(sqlite3.connect(":memory:")) as database:
        yield loaded(database, "?", lambda value: float(value) if isinstance(value, Decimal) else value)


def postgres_programs():
    return next(Path("/usr/lib/postgresql").glob("*/bin"), None)


@contextmanager
def postgres_server():
    """A server of our own, on a free port of the loopback interface. It yields a connection."""
    import psycopg

    folder = Path(tempfile.mkdtemp())
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    if user:
        shutil.chown(folder, user)

    def call(program, *arguments):
        command = [postgres_programs() / program, "-D", folder / "data", *arguments]
        subprocess.run(command, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    call("initdb", "-A", "trust", "-U", "tester", "-E", "UTF8", "--locale=C", "--no-sync")
    call("pg_ctl", "start", "-w", "-l", folder / "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F")
    try:
        with psycopg.connect(
            host="127.0.0.1", port=port, user="tester", dbname="postgres", autocommit=True
        ) as database:
            yield database
    finally:
        call("pg_ctl", "stop", "-m", "immediate")
        shutil.rmtree(folder)


@contextmanager
def on_postgres():
    with postgres_server() as database:
        yield loaded(database, "%s")
