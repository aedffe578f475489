"""A simulated tape in which 5% of the loans default, against Arrow reading the same columns."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
from common import announce
from pyarrow import csv, parquet

import survlgd

LOANS = 100_000  # in each copy of the simulated tape
COLUMNS = ["loan_id", "date", "balance", "days_past_due", "payment", "write_off", "utilisation", "age"]
READERS = {
    "parquet": "pyarrow.parquet.read_table",
    "csv": "pyarrow.csv.read_csv",
    "ours": "survlgd.read_tape",
}
TIMED = """
import sys, time, pyarrow.csv, pyarrow.parquet, survlgd
read = {}
start = time.perf_counter()
read(sys.argv[1])
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - start, int(peak.split()[1]) / 2**20)
"""


def measured(reader, path):
    """Seconds and GiB, in a process of its own."""
    printed = subprocess.check_output([sys.executable, "-c", TIMED.format(READERS[reader]), path])
    return tuple(map(float, printed.split()))


announce()
rows = pa.table(survlgd.simulate_tape(LOANS, months=51, default_share=0.05).tape[COLUMNS])
rows = rows.set_column(1, "date", rows["date"].cast(pa.date32())).replace_schema_metadata()
for kind, writer in (("parquet", parquet.ParquetWriter), ("csv", csv.CSVWriter)):
    for copies in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, f"tape.{kind}"))
            with writer(path, rows.schema) as file:
                for copy in range(copies):
                    file.write_table(
                        rows.set_column(0, "loan_id", [rows["loan_id"].to_numpy() + copy * LOANS])
                    )
            floor, _ = measured(kind, path)
            ours, memory = measured("ours", path)
        print(
            f"{copies * len(rows):,} rows of {kind}: Arrow {floor:.2f} s, ours {ours:.2f} s, "
            f"{ours / floor:.1f} times, {memory:.2f} GiB"
        )
