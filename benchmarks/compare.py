"""`survlgd compare` with the default models and the report, against an earlier commit.

Usage: python benchmarks/compare.py [COMMIT]. It needs the purchased debts in SURVLGD_DATA.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import against_commit, announce

panel = Path(os.environ["SURVLGD_DATA"], "purchased_debt/panel.csv.gz").resolve()
settings = ("--column", "account_id=CaseId", "--column", "ead=TOA", "--as-of", "2016-02-29")

announce()
with tempfile.TemporaryDirectory() as folder:
    results = against_commit(sys.argv[1:], Path(folder), "compare", panel, *settings)
    now, then = (pd.read_csv(out / "scores.csv").set_index(["model", "cohort"])["r2"] for out in results)
np.testing.assert_allclose(now["boosted", "all"], then["boosted", "all"], atol=0.003)
