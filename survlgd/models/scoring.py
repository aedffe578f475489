"""From what a user hands to `predict` to the accounts that a fitted model scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from survlgd.design.matrix import Design, with_scenario
from survlgd.design.sample import Sample
from survlgd.errors import InputError, counted, warn
from survlgd.io.layouts.plain import by_role, read_accounts
from survlgd.io.options import ReadOptions
from survlgd.models.training import Training
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import Portfolio, sealed

Scenario = Mapping[str, Any]


@dataclass(frozen=True)
class Intake:
    """Reads and checks accounts for one fitted model."""

    design: Design | None
    training: Training

    @property
    def kinds(self) -> dict[str, str]:
        return self.design.kinds if self.design else {}

    def read(self, source: Any, options: ReadOptions) -> pd.DataFrame:
        return read_accounts(source, options, self.kinds, self.training.columns)

    def frame(self, data: Any) -> pd.DataFrame:
        if isinstance(data, Portfolio):
            return self.accounts_of(sealed(data))
        if isinstance(data, pd.DataFrame):
            return by_role(data, self.training.columns)
        if type(data).__module__.startswith(("pyspark.", "survlgd.spark.")):
            raise InputError("These accounts are on a cluster. Use survlgd.spark.predict(model, accounts).")
        return self.read(data, ReadOptions())

    def accounts_of(self, book: Book) -> pd.DataFrame:
        horizon = self.training.horizon
        if book.horizon != horizon and book.ledger.paid is not None:
            warn(f"The model predicts at {horizon} months, but this book's horizon is {book.horizon}.")
        self.check_lags(book.settings.macro_lags)
        return book.accounts

    def check_lags(self, lags: Mapping[str, int]) -> None:
        for name, learned in self.training.macro_lags.items():
            if name in self.kinds and lags.get(name, learned) != learned:
                warn(
                    f"The model learned {name!r} at a lag of {counted(learned, 'month')}, and is given it at "
                    f"{lags[name]}. Join it with --macro-lag {learned} (lag={learned})."
                )

    def sample(self, data: Any, scenario: Scenario | None = None) -> Sample:
        frame = self.frame(data)
        return self.checked(Sample(with_scenario(frame, scenario, self.design) if scenario else frame))

    def rows_of(self, book: Book, rows: Array | None = None) -> Sample:
        return self.checked(Sample(self.accounts_of(book), rows))

    def checked(self, sample: Sample) -> Sample:
        for sentence in self.design.surprises(sample) if self.design else ():
            warn(sentence)
        return sample
