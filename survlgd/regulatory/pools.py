"""Pools from a column or from a model, and the test that neighbours differ."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone

from survlgd.design.sample import segments_beside_all
from survlgd.errors import InputError, check_whole, collecting_warnings, warn
from survlgd.evaluation.comparison import compare
from survlgd.models.base import PortfolioModel
from survlgd.models.registry import fitted_for, is_fitted
from survlgd.models.self_check import without_self_check
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import Portfolio
from survlgd.wording.of_answers import pools_tied

ROUNDING = 1e-12  # a difference or a spread of LGDs that is only rounding
_TIE_DECIMALS = 10  # predictions that differ only by rounding share a pool
_MIN_ACCOUNTS_PER_POOL = 5
_SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Pools:
    codes: Array  # by account of the book
    names: list[str]
    model: PortfolioModel | None = None
    edges: Array | None = None  # of predicted LGD; a pool includes its upper one

    @classmethod
    def from_column(cls, book: Book, column: str | None) -> "Pools":
        if column is None:
            return cls(np.zeros(len(book), np.intp), ["all"])
        return cls(*segments_beside_all(book.accounts, column))

    @classmethod
    def from_model(cls, book: Book, model: Any, count: int, formula: str | None, seed: int) -> "Pools":
        """Equal numbers by rising predicted LGD. A model fitted here places accounts out of fold."""
        if _MIN_ACCOUNTS_PER_POOL * check_whole("pools", count, 2, 50) > len(book):
            raise InputError(f"{len(book):,} accounts are too few for {count} pools. Ask for fewer.")
        fitted = fitted_for(book, model, formula, "account" if isinstance(model, str) else None, seed)
        portfolio = Portfolio(book)
        lgd = 1 - fitted.predict(portfolio)
        if not is_fitted(model):
            with collecting_warnings(), without_self_check():  # the fit above has said it all
                held_out = compare(portfolio, [clone(fitted)], seed=seed, jobs=1).predictions
            lgd.update(1 - held_out.set_index("account_id")["predicted_final"])
        values = np.round(lgd.to_numpy(), _TIE_DECIMALS)
        edges = np.unique(np.quantile(values, np.arange(1, count) / count, method="inverted_cdf"))
        edges = edges[edges < values.max()]
        names = [str(at + 1) for at in range(len(edges) + 1)]
        if len(names) < count:
            warn(pools_tied(fitted.name, count, len(names)))
        return cls(np.searchsorted(edges, values), names, fitted, edges)

    def neighbour_tests(self, averages: Array, draws: Array) -> pd.DataFrame:
        """Two-sided, on the bootstrap's errors. A column's pools are taken in order of their averages."""
        present = np.flatnonzero(~np.isnan(averages[:-1]))
        order = present if self.model else present[np.argsort(averages[present], kind="stable")]
        rows = []
        for lower, upper in pairwise(order):
            gap = averages[upper] - averages[lower]
            error = np.std(draws[:, upper] - draws[:, lower])
            known = min(np.std(draws[:, lower]), np.std(draws[:, upper])) > ROUNDING
            p_value = 2 * special.ndtr(-abs(gap) / error) if known else np.nan
            rises = bool(gap > 0 and p_value < _SIGNIFICANCE)
            rows.append((self.names[lower], self.names[upper], gap, error, p_value, rises))
        return pd.DataFrame(
            rows, columns=["pool", "next_pool", "difference", "std_error", "p_value", "rises"]
        )
