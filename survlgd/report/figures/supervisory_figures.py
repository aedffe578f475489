"""Figures of the supervisory estimates and tests."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from survlgd.errors import InputError
from survlgd.numerics.measures import LARGE_SHIFT, SOME_SHIFT
from survlgd.options import public
from survlgd.regulatory.calibration import Calibration
from survlgd.regulatory.supervisory_tests import BANDS, band_of, capture_curve
from survlgd.regulatory.validation import Validation
from survlgd.report.figures import style
from survlgd.report.figures.book_figures import draw_waterfall
from survlgd.report.figures.style import ACTUAL, BLUE, GREY, GUIDE, MONTHS, ORANGE, RED
from survlgd.result import book_of

_MAX_POOLS = 25
_Z_95 = 1.96  # the normal quantile of a two-sided 95% interval
_LGD = "LGD (% of EAD)"


@public
def lgd_bridge(result: Calibration, ax: Axes | None = None) -> Axes:
    """From 1 - recovery rate to the long-run average, by the rules that changed something.

    Args:
        result: what `calibrate` returns.
    """
    table = result.bridge[result.bridge["accounts"] > 0]
    ax = style.axes(ax)
    first = table["lgd"].iloc[0]
    changes = table["change"].to_numpy()[1:]
    last = table["lgd"].iloc[-1]
    texts = [f"{100 * first:.1f}", *(f"{100 * change:+.1f}" for change in changes), f"{100 * last:.1f}"]
    draw_waterfall(ax, [*table["rule"], "long-run average"], first, changes, texts)
    return style.label(ax, _LGD, "")


@public
def recovery_period(result: Calibration, ax: Axes | None = None) -> Axes:
    """The recovery and closure curves, with the maximum recovery period.

    Args:
        result: what `calibrate` returns.
    """
    table = result.recovery_period
    ax = style.axes(ax)
    lines = [
        (ax.plot(table["month"], table[name], **style.line_style(at))[0], name)
        for at, name in enumerate(("recovered", "closed"))
    ]
    end = ax.axvline(book_of(result).horizon, color=GREY, linestyle=":")
    style.legend(ax, [*lines, (end, "period's end")])
    ax.set_ylim(bottom=0)
    return style.label(ax, MONTHS, "Share of EAD, or of defaults (%)")


@public
def pool_estimates(result: Calibration, ax: Axes | None = None) -> Axes:
    """The observed and long-run averages, the downturn estimate and the final LGD, of the 25 largest pools.

    Args:
        result: what `calibrate` returns.
    """
    table = result.estimates.nlargest(_MAX_POOLS, "defaults").sort_index()
    ax = style.axes(ax)
    places = style.rows(ax, list(table["pool"]))
    marks = {
        "observed_average": ("observed", "x", ORANGE),
        "long_run_average": ("long-run", "o", BLUE),
        "downturn": ("downturn", "D", RED),
        "lgd": ("final", "s", GREY),
    }
    entries = []
    for column, (name, mark, colour) in marks.items():
        if table[column].notna().any() and (column != "lgd" or result.settings["preset"] == "irb"):
            entries.append((ax.plot(table[column], places, mark, color=colour)[0], name))
    style.legend(ax, entries)
    ax.grid(axis="y", color="#dddddd")
    return style.label(ax, _LGD, "Pool")


@public
def lgd_by_year(result: Calibration, ax: Axes | None = None) -> Axes:
    """Average LGD and the loss rate by default year, against the long-run average.

    Args:
        result: what `calibrate` returns.
    """
    if result.years is None:
        raise InputError("Default years need default dates, and this book has none. Add default_date.")
    table = result.years
    ax = style.axes(ax)
    entries = [
        (ax.bar(table["year"], table["average_lgd"], color=BLUE, alpha=0.6), "by number"),
        (ax.plot(table["year"], table["loss_rate"], **ACTUAL)[0], "by exposure"),
        (ax.axhline(result.estimates["long_run_average"].iloc[-1], color=GREY, linestyle=":"), "long-run"),
    ]
    style.legend(ax, entries)
    ax.set_xticks(table["year"][:: math.ceil(len(table) / 7)])
    return style.label(ax, "Default year", _LGD)


@public
def elbe(result: Calibration, pool: str = "all", ax: Axes | None = None) -> Axes:
    """ELBE and LGD in-default by reference age.

    Args:
        result: what `calibrate` returns.
        pool: a pool's name, or "all".
    """
    table = result.elbe[result.elbe["pool"] == pool].set_index("months_in_default")
    ax = style.axes(ax)
    if not len(table):
        raise InputError(f"There is no pool {pool!r}. Choose one from the estimates.")
    names = {"elbe": "ELBE"}
    if result.settings["preset"] == "irb":
        names["lgd_in_default"] = "LGD in-default"
    style.curves(ax, table[list(names)].rename(columns=names))
    return style.label(ax, MONTHS, "Loss (% of the balance then)")


@public
def estimated_and_realised(result: Validation, ax: Axes | None = None) -> Axes:
    """Mean realised LGD with its 95% interval, in each of the twelve segments of estimated LGD.

    Args:
        result: what `validate` returns.
    """
    ax = style.axes(ax)
    groups = result.data.groupby(band_of(result.data["estimated_lgd"].to_numpy()))
    realised = groups["realised_lgd"]
    margin = _Z_95 * realised.sem().fillna(0)
    estimated = groups["estimated_lgd"].mean()
    points = ax.errorbar(estimated, realised.mean(), margin, fmt="o", color=BLUE, markersize=4)
    style.legend(ax, [(points, "segments"), (ax.plot([0, 1], [0, 1], **GUIDE)[0], "exact")])
    return style.label(ax, "Estimated LGD (% of EAD)", "Realised LGD (% of EAD)")


def draw_backtest(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A row for each name in the index: mean_estimated, and mean_realised with its std_error."""
    table = table.head(_MAX_POOLS)
    ax = style.axes(ax)
    places = style.rows(ax, list(table.index))
    margin = _Z_95 * table["std_error"].fillna(0)
    realised = ax.errorbar(table["mean_realised"], places, xerr=margin, fmt="o", color=BLUE, markersize=4)
    estimated = ax.plot(table["mean_estimated"], places, **ACTUAL)[0]
    style.legend(ax, [(estimated, "estimated"), (realised, "realised, 95% interval")])
    ax.grid(axis="y", color="#dddddd")
    return style.label(ax, _LGD, "")


def draw_stability(indices: pd.Series, ax: Axes | None = None) -> Axes:
    """The largest stability indices, against the usual limits."""
    indices = indices.nlargest(_MAX_POOLS)
    ax = style.axes(ax)
    ax.barh(style.rows(ax, list(indices.index)), indices, 0.5, color=BLUE)
    limits = {"amber": (SOME_SHIFT, ORANGE), "red": (LARGE_SHIFT, RED)}
    style.legend(
        ax, [(ax.axvline(at, color=colour, linestyle="--"), name) for name, (at, colour) in limits.items()]
    )
    return style.label(ax, "Population stability index", "")


@public
def loss_capture(result: Validation, ax: Axes | None = None) -> Axes:
    """The share of realised loss in the exposure with the highest estimates.

    Args:
        result: what `validate` returns.
    """
    data = result.data
    ax = style.axes(ax)
    if "ead" not in data:
        raise InputError("The loss capture curve needs a column ead. Add it.")
    realised = data["realised_lgd"].to_numpy()
    ead = data["ead"].to_numpy()
    entries = []
    for at, (name, column) in enumerate({"estimates": "estimated_lgd", "perfect": "realised_lgd"}.items()):
        curve = style.thinned(*capture_curve(data[column].to_numpy(), realised, ead))
        entries.append((ax.plot(*curve, **style.line_style(at))[0], name))
    style.legend(ax, [*entries, (ax.plot([0, 1], [0, 1], **GUIDE)[0], "chance")])
    return style.label(ax, "Share of exposure, highest LGD first (%)", "Share of realised loss (%)")


@public
def stability(result: Validation, ax: Axes | None = None) -> Axes:
    """The share of accounts in each of the twelve segments, now and in the reference file.

    Args:
        result: what `validate` returns.
    """
    ax = style.axes(ax)
    bars = []
    places = style.rows(ax, BANDS)
    samples = [("now", result.data, -0.2, BLUE), ("reference", result.reference, 0.2, ORANGE)]
    for name, data, shift, colour in samples:
        if data is not None:
            counts = np.bincount(band_of(data["estimated_lgd"].to_numpy()), minlength=len(places))
            bars.append((ax.barh(places + shift, counts / len(data), 0.4, color=colour), name))
    style.legend(ax, bars)
    return style.label(ax, "Share of accounts (%)", "Estimated LGD")
