"""A default forecast of 50,000 simulated accounts, with its report, against an earlier commit."""

import sys
import tempfile
from pathlib import Path

from common import against_commit, announce, write_book

announce()
with tempfile.TemporaryDirectory() as folder:
    against_commit(sys.argv[1:], Path(folder), "forecast", *write_book(Path(folder), 50_000))
