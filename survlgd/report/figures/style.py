"""What the figures share. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, FuncFormatter, MaxNLocator

from survlgd.numerics.blocks import Array

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#666666"
MAX_LINES = 6
_COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
_DASHES = ("-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1)))
_CURVE_POINTS = 201  # every half a percent
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8}  # a line to read others against
ACTUAL: dict[str, Any] = {"color": RED, "marker": "D", "markersize": 4, "linestyle": "none"}
MONTHS = "Months since default"
RECOVERED = "Recovered (% of EAD)"
CASH = "Cash (currency units)"


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line_style(position: int) -> dict[str, Any]:
    """Dashes as well as colour, for a page printed in grey."""
    return {"color": _COLOURS[position % MAX_LINES], "linestyle": _DASHES[position % MAX_LINES]}


def plain(text: object, width: int = 30) -> str:
    """Users' text, short enough for a label, and never read as mathematics."""
    words = "".join(letter if letter.isprintable() else " " for letter in str(text))
    words = words if len(words) <= width else f"{words[: width // 2 - 1]}…{words[-(width // 2) :]}"
    return words.replace("$", r"\$")


def compact(value: float, _: object = None) -> str:
    for size, letter in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.4g}{letter}"
    return f"{round(value, 12) + 0.0:.4g}"


def rounded(value: float) -> str:
    """To three significant digits."""
    return compact(float(f"{value:.3g}"))


def label(ax: Axes, x: str, y: str) -> Axes:
    """Titles the axes. One that ends in (%) or %) shows fractions as percentages; counts get whole ticks."""
    for axis, title in ((ax.xaxis, x), (ax.yaxis, y)):
        axis.set_label_text(title)
        if isinstance(axis.get_major_locator(), AutoLocator):
            whole = title.startswith(("Months", "Accounts", "Defaults"))
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3, integer=whole))
            scale = 100 if "%" in title else 1
            axis.set_major_formatter(FuncFormatter(lambda value, _, scale=scale: compact(value * scale)))
    return ax


def legend(ax: Axes, entries: Iterable[tuple[Any, object]]) -> None:
    """Above the plot, where it covers nothing."""
    handles, names = zip(*entries, strict=True)
    texts = [plain(name, 26) for name in names]
    columns = 3 if max(map(len, texts)) <= 13 else 2
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    ax.legend(handles, texts, ncols=columns, frameon=False, columnspacing=1.2, **place)


def rows(ax: Axes, names: Sequence[object], wrap: bool = False) -> Array:
    """Names down the left side, the first on top. Returns their positions."""
    texts = [textwrap.fill(plain(name, 60), 28) if wrap else plain(name) for name in names]
    ax.set_yticks(np.arange(len(names)), texts)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    return np.arange(len(names))


def calendar(ax: Axes, months: pd.Index) -> str:
    """Ticks for values drawn at 0, 1, 2... Returns the axis's title."""
    dated = isinstance(months, pd.DatetimeIndex)
    shown = np.arange(0, len(months), math.ceil(len(months) / 5) or 1)
    ax.set_xticks(shown, list(months[shown].strftime("%Y-%m") if dated else months[shown].astype(str)))
    return "Calendar month" if dated else "Months ahead"


def curves(ax: Axes, table: pd.DataFrame) -> None:
    """A line for each column, with a legend."""
    mark = "o" if len(table) < 3 else ""
    lines = [
        ax.plot(table.index, table[name], marker=mark, **line_style(at))[0] for at, name in enumerate(table)
    ]
    legend(ax, zip(lines, table.columns, strict=True))


def band(ax: Axes, x: Any, low: Any, high: Any, colour: str = BLUE) -> Any:
    return ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)


def thinned(x: Array, y: Array) -> tuple[Array, Array]:
    """A rising curve on 0 to 1, in a number of points that does not grow with the book."""
    grid = np.linspace(0, 1, _CURVE_POINTS)
    return (x, y) if len(x) <= len(grid) else (grid, np.interp(grid, x, y))
