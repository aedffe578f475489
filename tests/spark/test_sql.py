"""The exported SQL, on Spark."""

import engines
import pytest
from support import quietly

pytestmark = [
    quietly,
    pytest.mark.spark,
    pytest.mark.xdist_group("spark"),
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]
SPARKS_TYPES = {"DOUBLE PRECISION": "DOUBLE", "VARCHAR(20)": "STRING"}


@pytest.fixture(scope="module")
def run_on_spark():
    import pandas as pd

    from survlgd.spark.frames import session_at

    with session_at("local[1]") as spark:
        schema = ", ".join(f"{name} {SPARKS_TYPES.get(kind, kind)}" for name, kind in engines.TYPES.items())
        rows = [tuple(row.values()) for row in engines.loans()]
        spark.createDataFrame(rows, schema).cache().createTempView("accounts")
        yield lambda query: pd.DataFrame([row.asDict() for row in spark.sql(query).collect()])


@pytest.mark.parametrize("name", engines.SCORERS)
def test_any_row(run_on_spark, name):
    engines.check(name, "spark", run_on_spark)
