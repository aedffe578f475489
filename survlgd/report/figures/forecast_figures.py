"""Figures of a forecast."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from survlgd.errors import InputError, check_choice
from survlgd.forecasting.backtest import Backtest
from survlgd.forecasting.forecast import Forecast
from survlgd.options import public
from survlgd.pricing.price import Price
from survlgd.report.figures import style
from survlgd.report.figures.style import ACTUAL, BLUE, CASH, GREY, GUIDE, RED


def _schedule(table: pd.DataFrame, result: Forecast, ax: Axes | None) -> Axes:
    ax = style.axes(ax)
    places = np.arange(len(table))
    band = style.band(ax, places, table["low"], table["high"])
    line = ax.plot(places, table["expected"], ".-", color=BLUE)[0]
    entries = [(line, "expected"), (band, f"{result.settings['level']:.0%} band")]
    if "extrapolated" in table and table["extrapolated"].any():
        entries.append((ax.plot(places, table["extrapolated"], "--", color=RED)[0], "of which extrapolated"))
    if "actual" in table:
        entries.append((ax.plot(places, table["actual"], **ACTUAL)[0], "actual"))
    style.legend(ax, entries)
    ax.set_ylim(bottom=0 if (table.filter(["low", "actual"]) >= 0).all(axis=None) else None)
    return style.label(ax, style.calendar(ax, table.index), _amount(result))


def _amount(result: Forecast) -> str:
    return "Recovery, with cures" if result.totals["cures"].any() else CASH


@public
def cash_by_month(result: Forecast, ax: Axes | None = None) -> Axes:
    """Expected cash with its band.

    Args:
        result: what `forecast` returns.
    """
    return _schedule(result.schedule, result, ax)


def _backtest(result: Forecast) -> Backtest:
    if result.backtest is None:
        raise InputError("This forecast has no back-test. Make it with a cut date.")
    return result.backtest


@public
def backtest_by_month(result: Forecast, ax: Axes | None = None) -> Axes:
    """The forecast from the cut, and the cash that came.

    Args:
        result: what `forecast` returns with a cut.
    """
    return _schedule(_backtest(result).by_month, result, ax)


@public
def backtest_by_vintage(result: Forecast, ax: Axes | None = None) -> Axes:
    """The same cash, by default month.

    Args:
        result: what `forecast` returns with a cut.
    """
    table = _backtest(result).by_vintage
    ax = style.axes(ax)
    places = np.arange(len(table))
    bars = ax.bar(places, table["expected"], color=BLUE, alpha=0.6)
    style.legend(ax, [(bars, "expected"), (ax.plot(places, table["actual"], **ACTUAL)[0], "actual")])
    style.calendar(ax, table.index)
    return style.label(ax, "Default month", _amount(result))


@public
def experience(result: Forecast, kind: str = "calendar", ax: Axes | None = None) -> Axes:
    """Cash against the model's expectation, where 1 is the book's average.

    Args:
        result: what `forecast` returns.
        kind: by "calendar" month or by "vintage".
    """
    check_choice("kind", kind, ("calendar", "vintage"))
    table = result.experience[result.experience["kind"] == kind].set_index("month")
    if not len(table):
        raise InputError(
            "This forecast has no experience factors. They need drift=True and several dated vintages."
        )
    ax = style.axes(ax)
    places = np.arange(len(table))
    band = style.band(ax, places, table["low"], table["high"])
    ax.axhline(1, **GUIDE)
    line = ax.plot(places, table["factor"], color=BLUE)[0]
    style.legend(ax, [(line, "factor"), (band, f"{result.settings['level']:.0%} limits")])
    title = style.calendar(ax, table.index)
    return style.label(ax, title if kind == "calendar" else "Default month", "Actual over expected")


@public
def record(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Each past forecast and its band, as a multiple of the cash that came.

    Args:
        table: what `forecast_record` returns.
    """
    table = table[table["actual"] > 0]
    if not len(table):
        raise InputError("No net cash came after any of these cuts, so there is no ratio to draw.")
    ax = style.axes(ax)
    cuts = pd.DatetimeIndex(table["cut"].drop_duplicates().sort_values())
    entries = []
    for at, (name, rows) in enumerate(table.groupby("model", sort=False)):
        expected, low, high = rows[["expected", "low", "high"]].to_numpy(float).T / rows["actual"].to_numpy()
        places = cuts.get_indexer(rows["cut"]) + 0.1 * at
        colour = style.line_style(at)["color"]
        bars = ax.errorbar(places, expected, [expected - low, high - expected], fmt="o", color=colour)
        entries.append((bars, name))
    ax.axhline(1, **GUIDE)
    style.legend(ax, entries)
    style.calendar(ax, cuts)
    return style.label(ax, "Date of the forecast", "Expected over actual")


@public
def payback(result: Price, ax: Axes | None = None) -> Axes:
    """An offer's net cash as it adds up, against the bid.

    Args:
        result: what `price` returns.
    """
    ax = style.axes(ax)
    so_far = result.schedule[["net_cash", "present_value"]].cumsum()
    entries = [
        (ax.plot(so_far["net_cash"], color=BLUE)[0], "net cash so far"),
        (ax.plot(so_far["present_value"], "--", color=GREY)[0], "at the hurdle rate"),
    ]
    if result.settings["bid"] is not None:
        entries.append((ax.axhline(result.settings["bid"], color=RED, linewidth=1), "the bid"))
    style.legend(ax, entries)
    return style.label(ax, "Months after the purchase", CASH)
