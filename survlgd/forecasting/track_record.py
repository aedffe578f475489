"""`forecast_record`: the same forecast from several past dates, against what came."""

from collections.abc import Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from survlgd.errors import FitError, InputError, check_whole, collecting_warnings, warn
from survlgd.forecasting.forecast import forecast
from survlgd.io.values.dates import as_timestamps, last_whole_month, month_end
from survlgd.models.registry import as_model
from survlgd.options import public
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.wording import of_answers

_RECORD = ["model", "cut", "months", "expected", "low", "high", "actual", "ratio", "inside"]
# Where a record's cuts lie. Both are judgements.
_STRAY_DEFAULTS = 0.05  # the oldest share of the book, which is too little to learn from
_MONTHS_AFTER_LAST_CUT = 6


class ForecastOptions(TypedDict, total=False):
    """What `forecast_record` passes on to `forecast`."""

    formula: str | None
    weighting: Weighting | None
    segment: str | None
    discount_rate: float | str | None
    level: float
    until: int | None
    ahead: int | None
    tail_decay: float | None
    drift: bool
    scenario: Any
    seed: int


@public
def forecast_record(
    book: Portfolio,
    models: Any = "boosted",
    cuts: int | Sequence[Any] = 6,
    **settings: Unpack[ForecastOptions],
) -> pd.DataFrame:
    """Make the same forecast from several past dates, and set each against what came.

    Args:
        book: a `Portfolio` with payments and dates.
        models: names or models. Each is fitted anew on the book as it was known at each cut.
        cuts: dates, or how many to spread over the book's past.
        **settings: those of `forecast`.

    Returns:
        A row for each model and cut: the `months` observed since; expected, low, high and actual cash over
        them; the `ratio` of expected to actual; and whether actual is `inside` the band.
    """
    known = sealed(book, "forecast_record")
    dates = (
        _spread_cuts(known, check_whole("cuts", cuts, 1, 600)) if np.ndim(cuts) == 0 else list(np.ravel(cuts))
    )
    rows = []
    for model in map(as_model, models if isinstance(models, list | tuple) else [models]):
        for cut in dates:
            try:
                with collecting_warnings():  # of a book that no longer exists
                    ahead = forecast(book, model, cut=cut, **settings)
            except FitError as error:
                warn(of_answers.cut_not_fitted(model.name, f"{pd.Timestamp(cut):%Y-%m-%d}", str(error)))
                continue
            test = ahead.backtest
            assert test is not None
            inside = bool(test.total["low"] <= test.total["actual"] <= test.total["high"])
            rows.append((model.name, ahead.book.as_of, len(test.by_month), *test.total, test.ratio, inside))
    return pd.DataFrame(rows, columns=_RECORD)


def _spread_cuts(book: Book, count: int) -> list[pd.Timestamp]:
    """From when the oldest accounts had a history to learn from, to a few months before the end."""
    start = book.ledger.ages.default_month
    if start is None or book.settings.as_of is None:
        raise InputError("A record needs default dates, and this book has none. Add default_date.")
    today = last_whole_month(book.settings.as_of)
    oldest = int(np.quantile(start, _STRAY_DEFAULTS))
    first = oldest + max(min(book.horizon, (today - oldest) // 2), 1)
    end = min(today, int(start.max()) + book.horizon)
    last = end - max(min(_MONTHS_AFTER_LAST_CUT, (end - first) // 3), 1)
    if last < first:
        raise InputError("The book's history is too short for a record. Give the cuts as dates.")
    months = np.unique(np.linspace(last, first, count).round().astype(int))
    return list(pd.DatetimeIndex(as_timestamps(month_end(months))))
