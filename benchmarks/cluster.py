"""Reading and one Cox fit on local Spark, against Spark's own join and sum, and against memory.

Usage: python benchmarks/cluster.py [ACCOUNTS]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import announce, command, timed, write_book

import survlgd
from survlgd.spark.reading import as_frame
from survlgd.spark.session import session_at

announce()
accounts = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
with tempfile.TemporaryDirectory() as folder:
    paths = write_book(Path(folder), accounts)
    local, _ = command("fit", *paths, "--model", "cox", "--out", Path(folder, "memory.json"))
    in_memory = survlgd.load_model(Path(folder, "memory.json"))
    with session_at("local[2]") as spark:
        left, right = (as_frame(spark, path, "table") for path in paths)
        joined = left.join(right, "account_id").groupBy("account_id").sum("amount")
        floor, _ = timed(joined.write.format("noop").mode("overwrite").save, 1)
        spark.sparkContext.setJobGroup("ours", "read and fit")
        ours, model = timed(lambda: survlgd.Cox().fit(survlgd.spark.read_portfolio(spark, *paths)), 1)
        jobs = len(spark.sparkContext.statusTracker().getJobIdsForGroup("ours"))
columns = ["estimate", "std_error"]
np.testing.assert_allclose(model.coefficients()[columns], in_memory.coefficients()[columns], rtol=1e-8)
print(
    f"{accounts:,} accounts: in memory {local:.1f} s; Spark's join and sum {floor:.1f} s; "
    f"ours on Spark {ours:.1f} s in {jobs} jobs, {ours / floor:.1f} times that"
)
