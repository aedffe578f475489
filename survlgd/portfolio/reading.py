"""`read_portfolio`: from files to a book."""

from typing import Any, Unpack

from survlgd.options import Horizon, NegativeMonths, TapeOptions, checks_names
from survlgd.portfolio.portfolio import Portfolio


@checks_names
def read_portfolio(
    accounts: Any,
    payments: Any = None,
    *,
    horizon: Horizon | None = None,
    as_of: Any = None,
    rate: float | None = None,
    negative_months: NegativeMonths = "net",
    **options: Unpack[TapeOptions],
) -> Portfolio:
    """Read one panel, or accounts and then payments, from files or tables.

    A monthly tape is recognised, and takes the settings of `read_tape`.

    Args:
        accounts: a file, a folder, a pattern, a list of files or a table. It has account_id, ead,
            default_date and any covariates; or it is a panel or a tape.
        payments: the same, with account_id, date, amount and optionally cost.
        horizon: months after default that count. By default 24, or the longest history if that is shorter.
            "auto" takes the first month by which the recovery curve has 99% of its final level.
        as_of: nothing after this date is used. By default the end of the last whole month that the bulk of
            the data supports.
        rate: annual discount rate, as 0.05. By default the `rate` column, else 0.
        negative_months: "net" sets a month whose costs, drawings or reversals exceed its receipts against the
            account's other receipts. "floor" counts it as 0, as Prívara, Kolman and Witzany do.
        **options: `columns={"ead": "TOA"}` and the other options that the manual lists under Input.

    Returns:
        A `Portfolio`. What may make its figures wrong is raised as a warning, and kept in its `findings`.

    Examples:
        >>> accounts = pandas.DataFrame({"account_id": [1], "ead": 1000, "default_date": "2024-01-15"})
        >>> payments = pandas.DataFrame({"account_id": [1], "date": "2024-03-10", "amount": 250})
        >>> book = survlgd.read_portfolio(accounts, payments, horizon=3, as_of="2024-06-30")
        >>> book.recovery_curve().tolist()
        [0.0, 0.25, 0.25]
    """
    return Portfolio.from_frames(
        accounts,
        payments,
        horizon=horizon,
        as_of=as_of,
        rate=rate,
        negative_months=negative_months,
        **options,
    )
