"""Time and peak memory of whole commands as the book grows. It needs Linux."""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import announce, command, timed, write_book
from pyarrow import dataset


def growth(title, sizes, *arguments):
    figures = []
    for accounts in sizes:
        with tempfile.TemporaryDirectory() as folder:
            paths = write_book(Path(folder), accounts)
            figures.append(command(arguments[0], *paths, *arguments[1:], "--out", Path(folder, "out")))
            payments = dataset.dataset(paths[1]).count_rows()
        print(
            f"{title}, {accounts:,} accounts, {payments:,} payments: "
            f"{figures[-1][0]:.1f} s, {figures[-1][1]:.2f} GiB",
            flush=True,
        )
    print(
        "  {:.1f} times the time, {:.1f} times the memory".format(
            *(large / small for small, large in zip(*figures, strict=True))
        )
    )


announce()
bare, ours = (
    timed(lambda call=call: subprocess.run([sys.executable, *call], check=True, capture_output=True), 10)[0]
    for call in (["-c", "import typer"], ["-m", "survlgd", "--help"])
)
print(f"--help: {ours:.3f} s, {ours / bare:.1f} times Python's start with Typer")
growth("compare", (10_000, 100_000), "compare")
