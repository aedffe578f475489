"""Lets a model complete the open workouts, in place of the pattern that `calibrate` uses by default."""

from typing import Any

import numpy as np

from survlgd.forecasting.projection import Projection
from survlgd.models.interface import Fitted
from survlgd.models.registry import fitted_for
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Scenario
from survlgd.portfolio.redefaults import Chains
from survlgd.regulatory.defaults import Defaults

PATTERN = "pattern"


def expected_flows(
    book: Book, defaults: Defaults, chains: Chains, model: Any, formula: str | None, seed: int
) -> Array | None:
    """Recoveries, costs and drawings x defaults x months, in money. None for the pattern."""
    if isinstance(model, str) and model == PATTERN:
        return None
    fitted = Fitted(fitted_for(book, model, formula if isinstance(model, str) else None, None, seed))
    projection = Projection(book, fitted, book.horizon, drift=True, tail_decay=None, seed=seed)
    cash = np.zeros((len(book), book.horizon))
    cash[projection.rows] = projection.cash(projection.open_accounts(Scenario()))
    kinds = projection.kinds
    # The economic LGD has no floor, so it also bears the costs that no receipt covers.
    shares = np.array([1 + kinds.costs + kinds.drawings - kinds.uncovered, kinds.costs, kinds.drawings])
    last = chains.last[defaults.row]
    start = book.ledger.ages.default_month
    shift = np.zeros(len(last), np.intp) if start is None else start[last] - start[defaults.row]
    month = np.arange(book.horizon) - shift[:, None]  # a chain's months count from its first default
    own = np.maximum(month, 0)
    return np.asarray(cash[last[:, None], own] * shares[:, own] * (month >= 0))
