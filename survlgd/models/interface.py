"""What the other modules may ask of a model beyond its public methods."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.errors import InputError
from survlgd.models.base import Family, PortfolioModel
from survlgd.models.projection import Remainder
from survlgd.models.scoring import Intake
from survlgd.models.specification.kinds import Fields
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
    """A fitted model on samples and sealed books: arrays in and out. `intake` makes and checks samples."""

    def __init__(self, model: object, purpose: str = "This") -> None:
        if not isinstance(model, PortfolioModel):
            raise InputError(
                f"{purpose} needs a fitted model, not {model!r}. Use make_model(name).fit(book)."
            )
        self.intake: Intake = model._intake
        self.model = model
        self.design = model.design_

    def matrix(self, sample: Sample) -> Array:
        return self.model._matrix(sample)

    def rates(self, sample: Sample) -> Array:
        return self.model._rate(sample)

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
        sample = Sample(self.intake.accounts_of(book), None, self.intake.economy_of(book))
        return np.asarray(self.rates_at(sample, np.maximum(observed, 1))[0] * (observed > 0))

    def remainder(self, book: Book, scenario: Scenario | None = None) -> Remainder:
        return self.model._remainder(book, scenario)

    def bias(self, book: Book, kinds: Mapping[str, str]) -> pd.DataFrame:
        return self.model._bias(book, kinds)

    def bias_sentences(self, book: Book) -> list[str]:
        return self.model._bias_sentences(book)

    def economy_slopes(self) -> tuple[Array, Array]:
        return self.model._economy_slopes()

    def estimates(self) -> tuple[Estimates, list[str]]:
        """The coefficients, and each one's term."""
        return self.model._estimates()
