"""The errors and warnings that a user can cause, and the checks that several packages share."""

import importlib
import numbers
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType


class SurvlgdError(Exception):
    """The input or the call is at fault. The message names the place, the cause and the remedy."""


class InputError(SurvlgdError, ValueError):
    """Data or a setting cannot be used. `problems` holds each fault that was found."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return f"{len(self.problems)} problems:\n" + "\n".join(f"- {line}" for line in self.problems)


class FitError(SurvlgdError, ValueError):
    """The data cannot support this model."""


class SurvlgdWarning(UserWarning):
    """The result stands, with a reservation that its reader should know."""


def warn(message: str) -> None:
    warnings.warn(message, SurvlgdWarning, stacklevel=_depth_of_caller())


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Holds warnings back. Their messages are in the list once the block has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SurvlgdWarning)
        try:
            yield messages
        finally:
            messages.extend(dict.fromkeys(str(warning.message) for warning in caught))


def _depth_of_caller() -> int:
    """How far up the stack the user's own line is, so that a warning points there."""
    import inspect

    package = str(Path(__file__).parent)
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        depth = depth + 1
    return depth


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    allowed = list(choices)
    if not isinstance(value, Hashable) or value not in allowed:
        offered = ", ".join(repr(choice) for choice in allowed if choice is not None)
        raise InputError(f"{name} is {value!r}. Use one of {offered}.")


def check_whole(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} is {value!r}. Give a whole number from {low:,} to {high:,}.")
    return int(value)


def check_between(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise InputError(f"{name} is {value!r}. Give a number from {low:g} to {high:g}.")
    return float(value)


def check_seed(seed: object) -> int:
    return check_whole("seed", seed, 0, 2**31 - 1)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SurvlgdError(
            f'{purpose} needs {module}. Install it from the survlgd folder: pip install ".[{extra}]"'
        ) from error


def listed(items: Iterable[object], most: int = 5) -> str:
    """'a, b and 3 more', for messages."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def in_words(items: Iterable[object]) -> str:
    """'a, b and c', for sentences."""
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last
