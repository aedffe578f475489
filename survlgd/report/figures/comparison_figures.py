"""Figures of a comparison. Without `models`, they show the three best."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from survlgd.errors import InputError, check_choice
from survlgd.evaluation.comparison import Comparison, scored_of, verdict_of
from survlgd.evaluation.scores import FINAL, is_bad, r2_by_group
from survlgd.evaluation.verdict import at_horizon
from survlgd.numerics.measures import ranks_of
from survlgd.options import public
from survlgd.report.figures import style
from survlgd.report.figures.book_figures import vintages
from survlgd.report.figures.style import BLUE, GREEN, GREY, GUIDE, RED
from survlgd.result import book_of

_LOWEST_R2 = -0.4  # a judgement: an axis that went lower would squeeze the useful models together
_FAMILY_STYLES = {
    "survival": (BLUE, "o"),
    "regression": (RED, "s"),
    "boosting": (GREEN, "D"),
    "benchmark": (GREY, "^"),
}


def _chosen(result: Comparison, models: Sequence[str] | None) -> dict[str, int]:
    names = scored_of(result).names
    best = verdict_of(result).ranking.index[:3] if models is None else models
    for name in best:
        check_choice("A model", name, names)
    return {name: names.index(name) for name in best}


@public
def r2_intervals(result: Comparison, cohort: str = "all", ax: Axes | None = None) -> Axes:
    """Each model's R² with its 95% interval, marked by family and by the accounts learned from.

    An arrow marks one that is off the scale.

    Args:
        result: what `compare` returns.
        cohort: "all", "complete", "partial" or, in a back-test, "later"; or "final", for the score on final
            recovery.
    """
    scores = at_horizon(result.scores, book_of(result).horizon)
    ax = style.axes(ax)
    check_choice("cohort", cohort, [FINAL, *scores["cohort"].unique()])
    kinds = verdict_of(result).ranking
    if cohort == FINAL:
        table = kinds.filter(like="_final").rename(columns=lambda name: name.replace("_final", ""))
    else:
        table = scores[scores["cohort"] == cohort].set_index("model").loc[kinds.index]
    places = style.rows(ax, list(table.index))
    ax.axvline(0, **GUIDE)
    entries = []
    for (family, data), at in kinds.groupby(["family", "learned_from"], sort=False).indices.items():
        colour, marker = _FAMILY_STYLES[family]
        rows = table.iloc[at]
        ax.hlines(places[at], rows["r2_low"], rows["r2_high"], color=colour)
        fill = colour if data == "all accounts" else "white"
        dots = ax.plot(rows["r2"], places[at], marker, color=colour, markerfacecolor=fill, markersize=5)
        entries.append((dots[0], f"{family}: {data.removesuffix(' accounts')}"))
    style.legend(ax, entries)
    if table["r2_low"].min() < _LOWEST_R2 < table["r2"].max():
        ax.set_xlim(_LOWEST_R2, max(table["r2_high"].max(), 0) + 0.03)
        beyond = np.flatnonzero(table["r2"] < _LOWEST_R2)
        ax.plot([_LOWEST_R2] * len(beyond), beyond, "<", color=BLUE, clip_on=False)
    return style.label(ax, "R² (share of variance)", "")


@public
def calibration(result: Comparison, models: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Actual against predicted rate, by tenth of the accounts in order of prediction.

    Args:
        result: what `compare` returns.
        models: the names of those to show. By default the three best.
    """
    scored = scored_of(result).deciding()
    ax = style.axes(ax)
    entries = []
    for position, (name, at) in enumerate(_chosen(result, models).items()):
        predicted = scored.predicted[at, 0]
        decile = np.searchsorted(np.quantile(predicted, np.arange(1, 10) / 10), predicted)
        weight = np.bincount(decile, scored.weights)
        sums = [np.bincount(decile, scored.weights * values) for values in (predicted, scored.actual)]
        points = [values[weight > 0] / weight[weight > 0] for values in sums]
        entries.append((ax.plot(*points, marker="o", markersize=3, **style.line_style(position))[0], name))
    top = max(ax.get_xlim()[1], ax.get_ylim()[1])
    style.legend(ax, [*entries, (ax.plot([0, top], [0, top], **GUIDE)[0], "exact")])
    return style.label(ax, "Predicted recovery (% of EAD)", "Actual recovery (% of EAD)")


@public
def accuracy_curves(result: Comparison, models: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Cumulative accuracy: how soon the worst predictions take in the accounts with LGD above the mean.

    Args:
        result: what `compare` returns.
        models: the names of those to show. By default the three best.
    """
    scored = scored_of(result).deciding()
    ax = style.axes(ax)
    complete = book_of(result).ledger.complete[scored.row]
    scored = scored.where(complete) if complete.any() else scored
    lgd = 1 - scored.actual
    entries = []
    bad = scored.weights * is_bad(lgd, float(np.average(lgd, weights=scored.weights)))
    for position, (name, at) in enumerate(_chosen(result, models).items()):
        rank = ranks_of(scored.predicted[at, 0])
        x = np.append(0, np.cumsum(np.bincount(rank, scored.weights))) / scored.weights.sum()
        y = np.append(0, np.cumsum(np.bincount(rank, bad))) / bad.sum()
        entries.append((ax.plot(*style.thinned(x, y), **style.line_style(position))[0], name))
    bounds = ax.plot([0, bad.sum() / scored.weights.sum(), 1, 0], [0, 1, 1, 0], **GUIDE)
    style.legend(ax, [*entries, (bounds[0], "perfect; chance")])
    unit = "exposure" if result.settings["weighting"] == "exposure" else "accounts"
    return style.label(ax, f"Share of {unit}, worst predicted first (%)", "Share of the bad taken in (%)")


@public
def over_time(result: Comparison, models: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """R² by period of default.

    Args:
        result: what `compare` returns.
        models: the names of those to show. By default the three best.
    """
    book = book_of(result)
    if "default_date" not in book.accounts:
        raise InputError("Results over time need default dates, and this book has none. Add default_date.")
    scored = scored_of(result)
    codes, names = vintages(book)
    ax = style.axes(ax)
    table = r2_by_group(scored, codes[scored.row])
    style.curves(ax, table[list(_chosen(result, models))])
    ax.axhline(0, **GUIDE)
    ax.set_xticks(table.index, [names[at] for at in table.index])
    return style.label(ax, "Period of default", "R² (share of variance)")
