"""A real Spark Connect server on loopback. It has a process of its own, as one Python holds one kind."""

import os
import subprocess
import sys

import pytest

pytestmark = [pytest.mark.spark, pytest.mark.xdist_group("spark")]
PROGRAM = """
import sys
import numpy as np
from pyspark.sql import SparkSession
import survlgd

settings = {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.ui.enabled": "false"}
spark = SparkSession.builder.remote("local[2]").config(map=settings).getOrCreate()
assert "connect" in type(spark).__module__
book = survlgd.spark.read_portfolio(spark, *sys.argv[1:], horizon=12)
memory = survlgd.read_portfolio(*sys.argv[1:], horizon=12)
ours, theirs = (survlgd.Cox("log(ead) + housing").fit(each) for each in (book, memory))
columns = ["estimate", "std_error"]
np.testing.assert_allclose(ours.coefficients()[columns], theirs.coefficients()[columns], rtol=1e-8)
scored = survlgd.spark.predict(ours, book).toPandas().set_index("account_id")["recovery_rate"]
np.testing.assert_allclose(scored.sort_index(), theirs.predict(memory).sort_index(), rtol=1e-8)
spark.stop()
"""


def test_a_fit_and_its_predictions_match_memory(paths, tmp_path):
    environment = os.environ | {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    command = [sys.executable, "-c", PROGRAM, *map(str, paths)]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
