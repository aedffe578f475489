"""`survlgd fit` on local Spark against the same in memory: what Spark costs at each size."""

import tempfile
from pathlib import Path

import numpy as np
from common import announce, command, write_book

import survlgd

announce()
for accounts in (100_000, 1_000_000):
    with tempfile.TemporaryDirectory() as folder:
        paths, files = (
            write_book(Path(folder), accounts),
            [Path(folder, name) for name in ("memory", "spark")],
        )
        local, _ = command("fit", *paths, "--model", "cox", "--out", files[0])
        spark, _ = command("fit", *paths, "--model", "cox", "--out", files[1], "--spark", "local[2]")
        np.testing.assert_allclose(
            *(survlgd.load_model(file).coefficients()[["estimate", "std_error"]] for file in files), rtol=1e-8
        )
    print(
        f"{accounts:,} accounts: in memory {local:.1f} s, Spark {spark:.1f} s, {spark / local:.1f} times",
        flush=True,
    )
