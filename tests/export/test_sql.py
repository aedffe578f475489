"""The SQL runs on real engines, and gives what `predict` gives."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlglot

import survlgd

pytestmark = pytest.mark.filterwarnings("ignore::survlgd.SurvlgdWarning")
HOSTILE = 'x"; DROP TABLE accounts; -- {0}'
LEVELS = ["O'Brien", "a\\", "'); --", "Łódź {}"]


@pytest.fixture(scope="module")
def book():
    simulated = survlgd.simulate(600, seed=1, horizon=12)
    random = np.random.default_rng(0)
    accounts = simulated.accounts
    accounts[HOSTILE] = np.where(random.random(600) < 0.1, np.nan, random.normal(size=600))
    accounts["select"] = random.choice(LEVELS, 600)
    return survlgd.Portfolio.from_frames(accounts, simulated.payments, horizon=12, as_of=simulated.as_of)


@pytest.fixture(scope="module")
def loans(book):
    table = book.accounts.head(150).reset_index().select_dtypes(exclude="datetime")
    table = table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), object))
    table.loc[:4, "select"] = "never seen"
    table.loc[5:9, "select"] = None
    return table


def on_duckdb(model, loans, **options):
    with duckdb.connect() as database:
        database.register("accounts", loans)
        return database.execute(survlgd.to_sql(model, dialect="duckdb", **options)).df()


def on_sqlite(model, loans, **options):
    with closing(sqlite3.connect(":memory:")) as database:
        loans.to_sql("accounts", database, index=False)
        return pd.read_sql(survlgd.to_sql(model, dialect="sqlite", **options), database)


def check_model(model, loans):
    expected = 1 - model.predict(loans).to_numpy()
    for run in (on_duckdb, on_sqlite):
        scored = run(model, loans).set_index("account_id").loc[loans["account_id"]]
        np.testing.assert_allclose(scored["lgd"], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", survlgd.list_models()["model"])
def test_every_model(name, book, loans):
    check_model(survlgd.make_model(name).fit(book), loans)


def test_bins_and_transforms(book, loans):
    check_model(survlgd.make_model("cox", formula="bin(ead) + log(ead) * housing + select").fit(book), loans)


@pytest.mark.parametrize("run", [on_duckdb, on_sqlite])
@pytest.mark.parametrize("pools", [{"pools": 3, "model": "cox"}, {"pool": "select"}, {}])
def test_a_rating_system(run, pools, book, loans):
    system = survlgd.calibrate(book, floor=0.6, **pools).rating_system
    loans = loans.assign(months_in_default=np.resize([np.nan, 0, 3, 11, 40], len(loans)))
    expected = system.predict(loans)
    scored = run(system, loans, in_default=True).set_index("account_id").loc[loans["account_id"]]
    assert list(scored["pool"]) == list(expected["pool"])
    figures = expected.columns.drop("pool")
    np.testing.assert_allclose(scored[figures].astype(float), expected[figures], rtol=0, atol=1e-9)


@pytest.mark.parametrize("dialect", ["postgres", "tsql", "snowflake", "spark"])
def test_other_dialects_keep_names_and_levels_as_text(dialect, book):
    [tree] = sqlglot.parse(survlgd.to_sql(survlgd.make_model("cox").fit(book), dialect=dialect), read=dialect)
    assert HOSTILE in {name.name for name in tree.find_all(sqlglot.exp.Identifier)}
    texts = {text.name for text in tree.find_all(sqlglot.exp.Literal, sqlglot.exp.National)}
    assert len(set(LEVELS) - texts) <= 1  # the reference level needs no mention


def test_a_name_that_oracle_cannot_express_is_refused_and_can_be_replaced(book):
    model = survlgd.make_model("cox").fit(book)
    with pytest.raises(survlgd.InputError, match="oracle cannot express the name"):
        survlgd.to_sql(model, dialect="oracle")
    assert '"SCORE"' in survlgd.to_sql(model, dialect="oracle", columns={HOSTILE: "SCORE"})
