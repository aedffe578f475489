"""Figures of a forecast."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from survlgd.errors import InputError
from survlgd.forecasting.backtest import Backtest
from survlgd.forecasting.forecast import Forecast
from survlgd.report.figures import style
from survlgd.report.figures.style import BLUE, RED

_CASH = "Cash (currency units)"


def _schedule(table: pd.DataFrame, level: float, ax: Axes) -> Axes:
    places = np.arange(len(table))
    band = ax.fill_between(places, table["low"], table["high"], color=BLUE, alpha=0.2, linewidth=0)
    entries = [
        (ax.plot(places, table["expected"], ".-", color=BLUE)[0], "expected"),
        (band, f"{level:.0%} band"),
    ]
    if "actual" in table:
        entries.append((ax.plot(places, table["actual"], "D", color=RED, markersize=4)[0], "actual"))
    style.legend(ax, entries)
    ax.set_ylim(bottom=0)
    return style.label(ax, style.calendar(ax, table.index), _CASH)


def cash_by_month(result: Forecast, ax: Axes | None = None) -> Axes:
    """Expected cash with its band."""
    return _schedule(result.schedule, result.settings["level"], style.axes(ax))


def _backtest(result: Forecast) -> Backtest:
    if result.backtest is None:
        raise InputError("This forecast has no back-test. Make it with a cut date.")
    return result.backtest


def backtest_by_month(result: Forecast, ax: Axes | None = None) -> Axes:
    """The forecast from the cut, and the cash that came."""
    return _schedule(_backtest(result).by_month, result.settings["level"], style.axes(ax))


def backtest_by_vintage(result: Forecast, ax: Axes | None = None) -> Axes:
    """The same cash, by default month."""
    table = _backtest(result).by_vintage
    ax = style.axes(ax)
    places = np.arange(len(table))
    bars = ax.bar(places, table["expected"], color=BLUE, alpha=0.6)
    style.legend(
        ax,
        [(bars, "expected"), (ax.plot(places, table["actual"], "D", color=RED, markersize=4)[0], "actual")],
    )
    style.calendar(ax, table.index)
    return style.label(ax, "Default month", _CASH)
