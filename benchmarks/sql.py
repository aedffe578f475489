"""The exported SQL on DuckDB and PostgreSQL, beside `predict`, at two sizes.

Usage: python benchmarks/sql.py [ROWS]. It needs PostgreSQL's server programs.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
from common import announce, timed

import survlgd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from engines import postgres_server

COLUMNS = ["account_id", "ead", "utilisation", "age", "housing"]
ROWS = int(sys.argv[1]) if sys.argv[1:] else 1_000_000

announce()
warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
book = survlgd.simulate(3000, horizon=36).portfolio()
models = [
    survlgd.make_model(name, formula="log(ead) + utilisation + age + housing")
    for name in ("cox", "competing-risks")
]
for model in models:
    model.fit(book)
with postgres_server() as postgres, duckdb.connect() as duck:
    postgres.execute(
        "CREATE TABLE accounts (account_id INT, ead FLOAT8, utilisation FLOAT8, age INT, housing TEXT)"
    )
    for rows in (ROWS // 10, ROWS):
        loans = book.accounts.reset_index()[COLUMNS].sample(rows, replace=True, random_state=0)
        duck.execute("CREATE OR REPLACE TABLE accounts AS SELECT * FROM loans")
        postgres.execute("TRUNCATE accounts")
        with postgres.cursor().copy("COPY accounts FROM STDIN CSV") as copy:
            copy.write(loans.to_csv(index=False, header=False))
        postgres.execute("ANALYZE accounts")
        for model in models:
            ours, rates = timed(partial(model.predict, loans), 1)
            line = f"{model.name}, {rows:,} rows: predict {ours:.2f} s"
            for dialect, database in (("duckdb", duck), ("postgres", postgres)):
                query = f"SELECT AVG(lgd) FROM ({survlgd.to_sql(model, dialect=dialect)}) scored"
                seconds, found = timed(partial(database.execute, query), 1)
                np.testing.assert_allclose(found.fetchone()[0], 1 - rates.mean(), rtol=1e-9)
                line += f"; {dialect} {seconds:.2f} s, {seconds / ours:.1f} times"
            print(line, flush=True)
