"""What the other modules may ask of a model beyond its public methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.errors import InputError
from survlgd.models.base import Family, PortfolioModel
from survlgd.models.remainder import Remainder
from survlgd.models.saved_format import Fields
from survlgd.models.sql_arithmetic import Sql, clip
from survlgd.models.sql_design import DesignSql, Table
from survlgd.models.sql_scoring import ModelSql
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Scenario


@dataclass(frozen=True)
class Traits:
    """Of a class of models."""

    family: Family
    cohorts: str
    needs_payments: bool
    parameters: Fields

    @classmethod
    def of(cls, kind: type[PortfolioModel]) -> "Traits":
        return cls(kind._family, kind._cohorts, kind._needs_payments, kind._parameters)


class Fitted:
    """A fitted model on samples and sealed books: arrays in and out. `preprocessor` makes the samples."""

    def __init__(self, model: object, purpose: str = "This") -> None:
        if not isinstance(model, PortfolioModel):
            raise InputError(
                f"{purpose} needs a fitted model, not {model!r}. Use make_model(name).fit(book)."
            )
        self.preprocessor = model._preprocessor
        self.model = model
        self.design = model.design_

    def matrix(self, sample: Sample) -> Array:
        return self.model._matrix(sample)

    def rates(self, sample: Sample) -> Array:
        return self.model._rate(sample)

    def rate_sql(self, table: Table) -> Sql:
        sql = ModelSql(table, self.design)
        if self.design is not None:  # `predict` checks every term, also those that the model gives no weight
            DesignSql(self.design, table).unencoded()
        return sql.keep(clip(self.model._rate_sql(sql), 0.0, 1.0), "recovery rate")

    def curves(self, sample: Sample) -> Array:
        return self.model._curve(sample)

    def rates_at(self, sample: Sample, ages: Array) -> tuple[Array, Array]:
        """The predicted rate at each account's age, from 1, and at the horizon."""
        if (ages == self.model.horizon_).all():
            final = self.rates(sample)
            return final, final
        curves = self.curves(sample)
        return curves[np.arange(len(ages)), ages - 1], curves[:, -1].copy()

    def rates_to_date(self, book: Book) -> Array:
        """What the model's curve at default has each of the book's accounts recover by its age."""
        observed = book.ledger.observed
        sample = Sample(self.preprocessor.accounts_of(book), None, self.preprocessor.economy_of(book))
        return np.asarray(self.rates_at(sample, np.maximum(observed, 1))[0] * (observed > 0))

    def remainder(self, book: Book, scenario: Scenario | None = None) -> Remainder:
        return self.model._remainder(book, scenario)

    def bias(self, book: Book, kinds: Mapping[str, str]) -> pd.DataFrame:
        return self.model._bias(book, kinds)

    def bias_findings(self, book: Book) -> list[str]:
        return self.model._bias_findings(book)

    def economy_slopes(self) -> tuple[Array, Array]:
        return self.model._economy_slopes()

    def coefficients_title(self) -> str:
        return self.model._coefficients_title()

    def saved_content(self) -> dict[str, Any]:
        return self.model._saved_content()

    def estimates(self) -> tuple[Estimates, list[str]]:
        """The coefficients, and each one's term."""
        return self.model._estimates()


class Frozen:
    """A fitted model that takes part in `compare` as it is, and is never refitted.

    Any other use goes to the model inside.

    Args:
        model: a fitted model.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> last_year = survlgd.Cox().fit(book.rewind("2023-12-31"))
        >>> sorted(survlgd.compare(book, [survlgd.Frozen(last_year), "cox"]).models)
        ['cox', 'frozen cox']
    """

    def __init__(self, model: Any) -> None:
        self.model = Fitted(model, "Frozen").model

    @property
    def name(self) -> str:
        """The name of the model inside, after "frozen"."""
        return f"frozen {self.model.name}"

    def fit(self, book: Any, y: None = None) -> "Frozen":
        """Learns nothing.

        Args:
            book: not used.
            y: not used. It is there for scikit-learn.

        Returns:
            The frozen model itself.
        """
        return self

    def __sklearn_clone__(self) -> "Frozen":
        return self

    def __getattr__(self, name: str) -> Any:
        if name == "model" or name.startswith("_"):  # pickling asks before there is a model
            raise AttributeError(name)
        return getattr(self.model, name)

    def __repr__(self) -> str:
        return f"Frozen({self.model!r})"


def unfrozen(model: Any) -> Any:
    return model.model if isinstance(model, Frozen) else model
