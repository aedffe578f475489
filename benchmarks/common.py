"""Timing and books for the benchmarks. Every book here is simulated."""

import contextlib
import os
import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

import survlgd

NOISE = 7  # with the simulator's own covariates, 20 terms


def timed(work, times=3):
    """The best of several runs, in seconds, and the last result."""
    best = float("inf")
    for _ in range(times):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def in_turn(*works, times=9):
    """Median seconds of each, run in turn so that a busy moment slows all alike."""
    rounds = [[timed(work, 1)[0] for work in works] for _ in range(times)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def command(*arguments):
    """Seconds and peak GiB of one `survlgd` command in a fresh process."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, "-m", "survlgd", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"survlgd {arguments[0]} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def against_commit(commit, folder, *arguments):
    """Times a command now and at a commit, by default version 0.1.0. Returns the two folders of results."""
    (commit,) = commit or ["bf6426d"]
    project = Path(__file__).resolve().parents[1]
    archive = subprocess.check_output(["git", "archive", commit, "survlgd"], cwd=project)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    seconds = {}
    for home, out in ((project, folder / "now"), (folder, folder / "then")):
        with contextlib.chdir(home):  # Python takes the package from the folder that it starts in
            seconds[out], _ = command(*arguments, "--out", out)
    ours, theirs = seconds.values()
    print(f"{arguments[0]}: ours {ours:.1f} s")
    versus(f"commit {commit}", theirs, ours)
    return list(seconds)


def write_book(folder, accounts):
    """As two Parquet folders, with about 5.5 payments for each account."""
    # In a process of its own: a child's peak memory starts from its parent's.
    subprocess.run([sys.executable, __file__, str(folder), str(accounts)], check=True)
    return folder / "accounts", folder / "payments"


def announce():
    print(
        f"survlgd {survlgd.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores, "
        f"{platform.machine()}"
    )


def versus(peer, theirs, ours):
    print(f"  {peer}: {theirs:.2f} s, {theirs / ours:,.1f} times ours", flush=True)


if __name__ == "__main__":
    folder, accounts = sys.argv[1], int(sys.argv[2])
    for part, first in enumerate(range(0, accounts, 1_000_000)):
        source = survlgd.simulate(min(1_000_000, accounts - first), seed=part, noise=NOISE, longest=17)
        for name, table in (("accounts", source.accounts), ("payments", source.payments)):
            os.makedirs(f"{folder}/{name}", exist_ok=True)
            table.assign(account_id=table["account_id"] + first).to_parquet(
                f"{folder}/{name}/{part}.parquet", coerce_timestamps="us"
            )
