"""Chalupka's discount rate by collateral, and how LGD moves with the rate."""

import numbers
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from survlgd.errors import InputError, listed, warn
from survlgd.options import public
from survlgd.portfolio.book_settings import settle_rate
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.wording import of_books


@public
def collateral_rate(
    book: Portfolio, risk_free: float | pd.Series, premiums: Mapping[str, float], unsecured: float
) -> pd.Series:
    """A risk-free rate plus each collateral class's premium, weighted by that class's share of EAD.

    Where collateral exceeds EAD, the shares are scaled to add up to 1. Pass the result to `book.with_rate`.

    Args:
        risk_free: one rate, or a Series by account_id.
        premiums: for each column that holds a class's collateral value, its premium.
        unsecured: the premium on the share of EAD that no collateral covers.

    Returns:
        A Series `rate` by account_id.
    """
    accounts = sealed(book, "collateral_rate").accounts
    for column, premium in {**premiums, "unsecured": unsecured}.items():
        settle_rate(premium, name=f"The premium of {column!r}")
    absent = [
        name for name in premiums if name not in accounts or not pd.api.types.is_numeric_dtype(accounts[name])
    ]
    if absent:
        raise InputError(
            f"The accounts have no number column {listed(map(repr, absent))} of collateral values."
        )
    values = accounts[list(premiums)].to_numpy(float)
    if (values < 0).any():
        raise InputError(
            f"Account {listed(accounts.index[(values < 0).any(axis=1)])} has negative collateral."
        )
    if blank := int(np.isnan(values).any(axis=1).sum()):
        warn(of_books.blank_collateral_class(blank))
    shares = np.nan_to_num(values) / accounts[["ead"]].to_numpy()
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    premium = shares @ np.array(list(premiums.values())) + (1 - shares.sum(axis=1)) * unsecured
    base = risk_free.reindex(accounts.index) if isinstance(risk_free, pd.Series) else settle_rate(risk_free)
    return (pd.Series(premium, accounts.index) + base).rename("rate")


@public
def lgd_by_rate(book: Portfolio, rates: Iterable[float] = tuple(np.arange(11) / 100)) -> pd.DataFrame:
    """Mean LGD at the horizon against the discount rate, from the recovery curve of all accounts.

    Args:
        rates: annual rates. By default 0 to 10%.

    Returns:
        A row for each: rate, lgd_by_exposure and lgd_by_account.
    """
    rows = []
    for rate in [float(rates)] if isinstance(rates, numbers.Real) else rates:
        discounted = book.with_rate(rate)
        by_exposure = 1 - discounted.recovery_curve("exposure").iloc[-1]
        by_account = 1 - discounted.recovery_curve("account").iloc[-1]
        rows.append([rate, by_exposure, by_account])
    return pd.DataFrame(rows, columns=["rate", "lgd_by_exposure", "lgd_by_account"])
