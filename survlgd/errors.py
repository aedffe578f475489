"""The errors and warnings that a user can cause, and the checks that several packages share."""

import importlib
import inspect
import numbers
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from pathlib import Path
from types import ModuleType
from typing import Any, ParamSpec, Self

Values = ParamSpec("Values")
Advised = tuple[str, str]  # a sentence and its advice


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


class OptionError(InputError, TypeError):
    """A call names an option that it does not have. Python's own error for that is a TypeError."""


class FitError(SurvlgdError, ValueError):
    """The data cannot support this model."""


class SurvlgdWarning(UserWarning):
    """The result stands, with a reservation that its reader should know."""


class Finding(str):
    """A finding, note or warning: a stable `code` with its `values`. As text, it is its sentence.

    They are made in `survlgd.wording`. Compare codes, and never the words.
    """

    code: str
    advice: str  # the remedy, where the data log keeps that apart from the sentence
    values: dict[str, Any]
    wording: Callable[..., "Finding"] | None  # what made it from its values

    def __new__(
        cls, code: str, sentence: str, advice: str = "", values: dict[str, Any] | None = None
    ) -> Self:
        finding = super().__new__(cls, sentence)
        finding.code = code
        finding.advice = advice
        finding.values = values or {}
        finding.wording = None
        return finding

    def restated(self, sentence: str) -> "Finding":
        """The same finding in fuller words."""
        return Finding(self.code, sentence, self.advice, self.values)

    def __reduce__(self) -> tuple[Any, ...]:
        """Where it can be, it is worded again by the process that receives it, which knows who is reading."""
        if self.wording is None:
            return Finding, (self.code, str(self), self.advice, self.values)
        return partial(self.wording, **self.values), ()


def worded(words: Callable[Values, str | Advised]) -> Callable[Values, Finding]:
    """Makes findings of a function that gives a sentence, or one and its advice. Its name is their code."""
    signature = inspect.signature(words)

    @wraps(words)
    def finding_of(*arguments: Values.args, **values: Values.kwargs) -> Finding:
        said = words(*arguments, **values)
        sentence, advice = (said, "") if isinstance(said, str) else said
        named = dict(signature.bind(*arguments, **values).arguments)
        finding = Finding(words.__name__.replace("_", "-"), sentence, advice, named)
        finding.wording = finding_of
        return finding

    return finding_of


def warn(message: str) -> None:
    """`message` is a `Finding`, unless it is another library's warning that is being passed on."""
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
            messages.extend(dict.fromkeys(map(_sentence_of, caught)))


def _sentence_of(caught: warnings.WarningMessage) -> str:
    """Ours stay findings, with their codes."""
    message = caught.message
    return message.args[0] if isinstance(message, SurvlgdWarning) else str(message)


def _depth_of_caller() -> int:
    """How far up the stack the user's own line is, so that a warning points there."""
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
