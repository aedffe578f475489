"""For any row, the query gives what `predict` gives, or NULL and a reason where that refuses the row."""

import os
import re

import engines
import pandas as pd
import pytest
import sqlglot
from support import close, quietly

import survlgd

pytestmark = [quietly, pytest.mark.xdist_group("engines")]


@pytest.fixture(scope="module", params=["duckdb", "sqlite", "postgres"])
def engine(request):
    lacks_postgres = not engines.postgres_programs() and "SURVLGD_NEEDS_POSTGRES" not in os.environ
    if request.param == "postgres" and lacks_postgres:
        pytest.skip("PostgreSQL's server is not installed")
    with getattr(engines, f"on_{request.param}")() as run:
        yield request.param, run


@pytest.mark.parametrize("name", engines.SCORERS)
def test_any_row(engine, name):
    engines.check(name, *engine)


def test_the_reason_names_the_term_or_the_column(engine):
    dialect, run = engine
    reasons = run(survlgd.to_sql(engines.scorer("cox"), dialect=dialect)).set_index("account_id")["reason"]
    assert reasons[0] == "log(ead) is not a finite number"
    assert "income must hold numbers" in set(reasons)


def test_the_codes_for_none_are_saved_with_the_model(tmp_path):
    engines.scorer("linear").save(tmp_path / "model.json")
    model = survlgd.load_model(tmp_path / "model.json")
    loans = pd.DataFrame(engines.loans()[-3:]).assign(score=9999, region="n.k.")
    loans.to_csv(tmp_path / "loans.csv", index=False)
    blank = model.predict(loans.assign(score=None, region=None))
    close(model.predict(loans), blank)
    close(model.predict(tmp_path / "loans.csv"), blank)


def test_a_reviewer_can_tie_the_query_to_the_coefficient_table():
    model = engines.scorer("fractional-logit")
    query = survlgd.to_sql(model, dialect="postgres")
    header = query[: query.index("WITH")]
    assert all(
        word in header for word in ("fractional-logit", engines.FORMULA, "2024-12-31", survlgd.__version__)
    )
    slopes = {name: float(number) for number, name in re.findall(r'\+ \(+([-\d.e]+)\)? \* "(\w+)"\)', query)}
    table = model.coefficients().set_index("term")["estimate"]
    assert len(slopes) == len(table) - 1
    close([slopes["log_ead"], slopes["region_south"]], table[["log(ead)", "region[T.south]"]])
    assert '-- "region[T.south]"' in query


@pytest.mark.parametrize("dialect", ["duckdb", "postgres", "tsql", "snowflake", "spark"])
def test_no_name_escapes_from_a_comment(dialect):
    name = "x\r*/ ${a}; DROP TABLE t \\"
    book = engines.book()
    book = book.with_covariates(book.accounts["ltv"].rename(name))
    query = survlgd.to_sql(survlgd.Cox().fit(book), dialect=dialect, columns={name: "x"})
    comments = [line for line in query.split("\n") if line.lstrip().startswith("--")]
    assert any("DROP" in line for line in comments)
    assert not any(set(line) & set(";$\r") or line.endswith("\\") for line in comments)
    assert len(sqlglot.parse(query, read=dialect)) == 1


def test_oracle_and_sql_server_get_types_that_can_hold_the_values():
    model = engines.scorer("cox")
    oracle = survlgd.to_sql(model, dialect="oracle")
    assert "VARCHAR2(4000)" in oracle
    assert "CLOB" not in oracle
    assert not re.search(r"\de[-+]?\d+\b", oracle.split("step2", 1)[1])  # each number has its d
    tsql = survlgd.to_sql(model, dialect="tsql")
    assert "N'Łódź'" in tsql
    assert not re.search(r"\bVARCHAR", tsql)


def test_a_remainder_of_a_fraction_is_refused():
    model = survlgd.Linear("I(ltv % 0.1)").fit(engines.book())
    with pytest.raises(survlgd.InputError, match="whole divisor"):
        survlgd.to_sql(model)
