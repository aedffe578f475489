"""Answers to standard output; progress and errors to standard error. Users' text is never markup."""

import io
import os
import re
import shutil
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from survlgd.errors import SurvlgdWarning, counted

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_QUIET_SECONDS = 5  # between lines of progress in a log
_WIDTH = 100
_WRAPS_FROM = 24  # letters in a cell

# Of the command that is running.
_raised: dict[str, type[Warning]] = {}
_beside_answer: set[str] = set()
_silenced: list[Any] = []  # streams that nobody reads any more


def _safe(text: str) -> str:
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def _write(text: str, stream: Any) -> None:
    width = min(shutil.get_terminal_size().columns, _WIDTH) if stream.isatty() else 0
    lines = _safe(text).split("\n")
    if width:
        lines = [textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False) for line in lines]
    _print("\n".join(lines), stream)


def _print(text: str, stream: Any) -> None:
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:  # the reader, such as head, has seen enough; the run goes on to write its files
        silence(stream)


def silence(stream: Any) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    _silenced.append(stream)


def say(*lines: str) -> None:
    _write("\n".join(lines), sys.stdout)


def say_aside(text: str) -> None:
    _write(text, sys.stderr)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Holds warnings back. However the block ends, those not shown beside an answer go to standard error."""

    def hold(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        _raised[str(message)] = category

    for state in (_raised, _beside_answer, _silenced):
        state.clear()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SurvlgdWarning)
            warnings.showwarning = hold
            yield
    finally:
        for warning in _raised:
            if not any(warning in shown for shown in _beside_answer) or sys.stdout in _silenced:
                say_aside(f"Warning: {warning}")


def raised_warnings() -> list[str]:
    """survlgd's own, so far."""
    return [warning for warning, category in _raised.items() if category is SurvlgdWarning]


def say_warnings(sentences: Sequence[str]) -> None:
    """Beside the answer, wherever standard error has gone."""
    if sentences:
        say(f"\nRead that with {counted(len(sentences), 'warning')}:", *(f"- {line}" for line in sentences))
        _beside_answer.update(sentences)


def facts_line(facts: Mapping[str, str]) -> str:
    line = ", ".join(map(" ".join, facts.items()))
    return f"{line[0].upper()}{line[1:]}."


def show_table(title: str, table: Any) -> None:
    """Long text wraps. Columns that still do not fit go on below, beside the first column again."""
    from survlgd.display import as_text, in_parts, is_number_column

    width = min(max(shutil.get_terminal_size().columns, 80), _WIDTH) if sys.stdout.isatty() else _WIDTH
    cells = as_text(table).map(_safe)
    numbers = {name for name, values in table.items() if is_number_column(values)}
    longest = {name: max([len(str(name)), *map(len, cells[name])]) for name in cells}
    wraps = {name for name in cells if name not in numbers and longest[name] > _WRAPS_FROM}
    min_width = {name: (_WRAPS_FROM if name in wraps else longest[name]) + 2 for name in cells}
    parts = in_parts(
        min_width, list(dict.fromkeys([cells.columns[0], *cells.filter(["horizon"])])), width + 2
    )
    say(f"\n{title}")
    # A later part, such as one of notes, leaves out the rows for which it has nothing.
    later = (cells.loc[cells[part[1:]].any(axis=1), part] for part in parts[1:])
    shown = [cells[parts[0]], *filter(len, later)]
    _print("\n\n".join(_drawn(block, numbers, wraps, width) for block in shown), sys.stdout)


def _drawn(cells: Any, numbers: set[str], wraps: set[str], width: int) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in cells:
        side: Any = "right" if name in numbers else "left"
        grid.add_column(Text(str(name)), justify=side, no_wrap=name not in wraps, overflow="fold")
    for row in cells.to_numpy():
        grid.add_row(*map(Text, row))
    console = Console(file=io.StringIO(), force_terminal=sys.stdout.isatty(), width=width, highlight=False)
    with console.capture() as captured:
        console.print(grid)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


@contextmanager
def working(task: str) -> Iterator[Callable[[int, int], object]]:
    """A bar on a terminal. In a log, a line at the start and then one every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            job = bar.add_task(_safe(task), total=None)
            yield lambda done, total: bar.update(job, completed=done, total=total)
        return
    say_aside(f"{task}...")
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            say_aside(f"{task}: step {done:,} of {total:,}")

    yield report
