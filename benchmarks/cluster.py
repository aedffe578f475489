"""Reading and one Cox fit on local Spark, against Spark's own join and sum, and against memory.

Usage: python benchmarks/cluster.py [ACCOUNTS]
"""

import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import announce, command, timed, write_book

import survlgd
from survlgd.spark.frames import session_at

announce()
accounts = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
with tempfile.TemporaryDirectory() as folder:
    paths = write_book(Path(folder), accounts)
    local, memory = command("fit", *paths, "--model", "cox", "--out", Path(folder, "memory.json"))
    in_memory = survlgd.load_model(Path(folder, "memory.json"))
    with session_at("local[2]") as spark:

        def join_and_sum():
            left, right = (spark.read.parquet(str(path)) for path in paths)
            sums = right.groupBy("account_id").sum("amount")
            left.join(sums, "account_id", "left").write.format("noop").mode("overwrite").save()

        floor, _ = timed(join_and_sum, 1)
        spark.sparkContext.setJobGroup("ours", "read and fit")
        ours, model = timed(lambda: survlgd.Cox().fit(survlgd.spark.read_portfolio(spark, *paths)), 1)
        jobs = len(spark.sparkContext.statusTracker().getJobIdsForGroup("ours"))
        warm, _ = timed(join_and_sum, 1)
driver = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
columns = ["estimate", "std_error"]
np.testing.assert_allclose(model.coefficients()[columns], in_memory.coefficients()[columns], rtol=1e-8)
print(
    f"{accounts:,} accounts. In memory: {local:.1f} s, {memory:.2f} GiB. Spark's join and sum: {floor:.1f} s."
)
print(f"Ours on Spark: {ours:.1f} s, {ours / floor:.1f} times that, in {jobs} jobs; driver {driver:.2f} GiB.")
print(f"The same join once Spark is warm: {warm:.1f} s, and ours is {ours / warm:.1f} times that.")
