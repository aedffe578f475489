"""What the other packages may ask of a regressor beyond its public methods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from survlgd.numerics.blocks import Array, Blocks
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.regression import Rows
from survlgd.regressors.beta import InflatedBetas


@dataclass(frozen=True)
class Unchecked:
    """One of survlgd's regressors on a design matrix, which needs no input checks and may have no columns."""

    regressor: Any

    def fit(self, rows: Rows, names: Sequence[str]) -> Any:
        return self.regressor._fit_rows(rows, names)

    def fit_blocks(self, blocks: Blocks[Rows], names: Sequence[str]) -> Any:
        """For the fractional regressor, which needs only sums over the blocks."""
        return self.fit_by(lambda: self.regressor._fit_blocks(blocks), blocks, names)

    def fit_by(self, estimate: Callable[[], Estimates], blocks: Blocks[Rows], names: Sequence[str]) -> Any:
        """With the coefficients that `estimate` finds."""
        return self.regressor._fit_with(estimate, blocks, names)

    def predict(self, X: Array) -> Array:
        rates: Array = self.regressor._predict(X)
        return rates

    def terms(self) -> list[str]:
        """The name of each coefficient."""
        return list(self.regressor._terms())

    def mixture(self, X: Array) -> InflatedBetas:
        mixture: InflatedBetas = self.regressor._mixture(X)
        return mixture

    def distribution(self, X: Array, quantiles: Sequence[float]) -> pd.DataFrame:
        return self.regressor._distribution(X, quantiles)

    def grades(self, X: Array) -> pd.DataFrame:
        return self.regressor._grade_table(X)

    @property
    def has_likelihood(self) -> bool:
        return bool(self.regressor._has_likelihood)

    def log_likelihood(self) -> tuple[float, int]:
        """Per unit of weight, and the number of parameters."""
        value, parameters = self.regressor._log_likelihood()
        return value, parameters

    def probability_interval(self, X: Array, y: Array) -> tuple[Array, Array]:
        """P(Y < y) and P(Y <= y)."""
        below, up_to = self.regressor._probability_interval(X, y)
        return below, up_to
