"""What the results of `compare`, `forecast` and the other analyses have in common."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, ClassVar

import pandas as pd

from survlgd.display import PREVIEW_ROWS, as_text, html_table

# Told the steps done and the steps in all.
Progress = Callable[[int, int], object]


_MAX_SENTENCES = 5
_MAX_WORDS = 100


@dataclass(frozen=True)
class Answer:
    """What a result says. Each item is one sentence."""

    sentences: Sequence[str]  # the most important first
    remarks: Sequence[str] = ()  # for the report and the record
    key_figures: Mapping[str, str] = field(default_factory=dict)

    def within_limits(self) -> "Answer":
        """An answer is read at a glance, so the sentences that do not fit become the first remarks."""
        words = accumulate(len(sentence.split()) for sentence in self.sentences[:_MAX_SENTENCES])
        kept = max(sum(total <= _MAX_WORDS for total in words), 1)
        return Answer(self.sentences[:kept], [*self.sentences[kept:], *self.remarks], self.key_figures)


@dataclass(frozen=True)
class Outline:
    """What the terminal and the record of a run show of a result."""

    command: str
    title: str
    headline: pd.DataFrame
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # by title
    models: Mapping[str, Any] = field(default_factory=dict)
    sources: Sequence[Any] = ()  # inputs besides the book's
    book: Any = None  # the sealed `Book`, which no edit of a `Portfolio` reaches
    settings: Mapping[str, Any] | None = None  # to record, where they are not the result's `settings`


class Result:
    """`survlgd.write_results` writes any of these.

    Attributes:
        settings: those of the run, beyond the book's own.
        warnings: the reservations that a reader of the figures should know.
    """

    _kind: ClassVar[str]
    _book: Any
    settings: dict[str, Any]
    warnings: list[str]

    def summary(self) -> list[str]:
        """The answer, in at most five sentences. The report and run.json add further remarks.

        Returns:
            A list of sentences, as the terminal and the report show them.
        """
        return list(answer_of(self).sentences)

    def _answer(self) -> Answer:
        raise NotImplementedError

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the result.

        Returns:
            The tables, each by the name of the CSV file that `write_results` makes of it.
        """
        raise NotImplementedError

    def _outline(self) -> Outline:
        raise NotImplementedError

    def __repr__(self) -> str:
        table = as_text(self._outline().headline.head(PREVIEW_ROWS)).to_string(index=False)
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([*self.summary(), *warnings, "", table])

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, [*self.summary(), *self.warnings], self._outline().headline)


def answer_of(result: Result) -> Answer:
    return result._answer().within_limits()  # noqa: SLF001


def outline_of(result: Result) -> Outline:
    return result._outline()  # noqa: SLF001


def book_of(result: Result) -> Any:
    """The sealed `Book` that a result was computed from."""
    return result._book  # noqa: SLF001
