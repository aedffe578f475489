"""What the results of `compare`, `forecast`, `calibrate` and `validate` have in common."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import pandas as pd

from survlgd.display import as_text, html_table
from survlgd.errors import warn

# Told the steps done and the steps in all.
Progress = Callable[[int, int], object]


class Result:
    """`survlgd.write_results` writes any of these.

    Attributes:
        settings: those of the run, beyond the book's own.
        warnings: the reservations that a reader of the figures should know.
    """

    _kind: ClassVar[str]
    settings: dict[str, Any]
    warnings: list[str]
    _sources: Sequence[Any] = ()  # inputs besides the book's

    def _warning_of(self, own: Sequence[str], of_data: Sequence[str] = ()) -> Self:
        """Those of the data were raised when it was read."""
        self.warnings = [*of_data, *own]
        for sentence in own:
            warn(sentence)
        return self

    def summary(self) -> list[str]:
        """The answer in a few sentences."""
        raise NotImplementedError

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by the name of its file."""
        raise NotImplementedError

    def _fitted_models(self) -> dict[str, Any]:
        return {}

    def _headline(self) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join([*self.summary(), "", as_text(self._headline().head(60)).to_string(index=False)])

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, [*self.summary(), *self.warnings], self._headline())
