"""`check` on 4,000 accounts in a fresh process, against importing the libraries that it cannot do without."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import announce, command, in_turn

import survlgd

IMPORTS = "import pandas, pyarrow, scipy.sparse, typer, rich.console"

announce()
with tempfile.TemporaryDirectory() as folder:
    # As after an install, no module is compiled anew. The median passes over the first run, which does that.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ["PYTHONPYCACHEPREFIX"] = folder
    source = survlgd.simulate(4000)
    paths = Path(folder, "accounts.csv"), Path(folder, "payments.csv")
    source.accounts.to_csv(paths[0], index=False)
    source.payments.to_csv(paths[1], index=False)
    ours, floor = in_turn(
        lambda: command("check", *paths), lambda: subprocess.run([sys.executable, "-c", IMPORTS], check=True)
    )
print(f"check: {ours:.2f} s, {ours / floor:.2f} times the imports' {floor:.2f} s")
