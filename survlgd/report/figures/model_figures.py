"""Figures of one fitted model."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from survlgd.design.sample import Sample
from survlgd.errors import InputError, check_choice
from survlgd.models.base import PortfolioModel
from survlgd.models.boosted import Boosted
from survlgd.models.cox import HazardModel
from survlgd.models.diagnostics import quantile_residuals
from survlgd.models.distributions import Mixture
from survlgd.models.interface import Fitted
from survlgd.models.regressions import Tree
from survlgd.numerics.blocks import Array, ratio
from survlgd.numerics.regression_tree import Node
from survlgd.options import public
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.regressors.interface import Unchecked
from survlgd.regressors.tree import conditions_of
from survlgd.report.figures import style
from survlgd.report.figures.book_figures import rate_axis, rate_shares
from survlgd.report.figures.style import BLUE, GREY, GUIDE, MONTHS, ORANGE, RECOVERED

_MAX_TERMS = 20
_MAX_ACCOUNTS = 5000  # for a figure of a distribution
_MAX_NODES = 21
_MAX_DRIVERS = 12
_POINTS_PER_SD = 15  # of a QQ plot, along the normal scale


def _require(model: PortfolioModel, kind: type, what: str) -> Any:
    if not isinstance(Fitted(model).model, kind):
        raise InputError(f"{model.name} has no {what}. That figure is for a {kind.__name__} model.")
    return model


@public
def _sample(fitted: Fitted, book: Book, among: Array | None = None) -> Sample:
    return fitted.preprocessor.rows_of(book, book.systematic_sample(_MAX_ACCOUNTS, among))


def slopes(model: PortfolioModel) -> pd.DataFrame:
    table = model.coefficients()
    return table[(table["term"] != "Intercept") & (table["part"] != "cuts") & np.isfinite(table["std_error"])]


@public
def coefficients(model: PortfolioModel, part: str | None = None, ax: Axes | None = None) -> Axes:
    """Coefficients with 95% intervals, without constants and separated terms; of many, the 20 clearest.

    Args:
        part: for a model with several, the part to show. By default the first, or every span of months.
    """
    table = slopes(model)
    if not len(table):
        raise InputError(f"This {model.name} model has no coefficient of a covariate to draw.")
    spans = table.loc[table["part"].str.startswith("months "), "part"].unique().tolist()
    parts = [part] if part else spans or [table["part"].iloc[0]]
    check_choice("part", parts[0], table["part"].unique())
    table = table[table["part"].isin(parts)]
    clearness = table["z"].abs().groupby(table["term"], sort=False).max()
    terms = clearness.index[clearness.rank(method="first", ascending=False) <= _MAX_TERMS]
    ax = style.axes(ax)
    places = style.rows(ax, list(terms))
    ax.axvline(0, **GUIDE)
    dots = []
    for at, name in enumerate(parts):
        rows = table[table["part"] == name].set_index("term").reindex(terms)
        height = places + 0.7 * ((at + 0.5) / len(parts) - 0.5)
        colour = style.line_style(at)["color"]
        ax.hlines(height, rows["low"], rows["high"], color=colour)
        dots += ax.plot(rows["estimate"], height, "osD^v<"[at % style.MAX_LINES], color=colour, markersize=4)
    if len(parts) > 1:
        style.legend(ax, zip(dots, parts, strict=True))
    return style.label(ax, "Coefficient (per unit of the term)", "")


@public
def baseline(model: PortfolioModel, ax: Axes | None = None) -> Axes:
    """A Cox model's survival at the mean covariates."""
    curve = _require(model, HazardModel, "baseline").baseline()
    ax = style.axes(ax)
    ax.step(np.append(0, curve.index), np.append(1, curve), where="post", color=BLUE)
    if curve.index.name != "month":
        return style.label(ax, "Recovery rate (%)", "Chance of recovering more (%)")
    survival = "Still below the threshold (%)" if hasattr(model, "split_") else "Outstanding (% of EAD)"
    return style.label(ax, MONTHS, survival)


@public
def account_curves(model: PortfolioModel, book: Portfolio, ax: Axes | None = None) -> Axes:
    """The predicted curves of the accounts at the 10th, 50th and 90th percentile of prediction."""
    fitted = Fitted(model)
    curves = fitted.curves(_sample(fitted, sealed(book)))
    chosen = np.argsort(curves[:, -1])[(np.array([0.9, 0.5, 0.1]) * len(curves)).astype(int)]
    ax = style.axes(ax)
    from_zero = np.pad(curves[chosen], ((0, 0), (1, 0)))
    style.curves(ax, pd.DataFrame(from_zero.T, columns=["best tenth", "median", "worst tenth"]))
    return style.label(ax, MONTHS, RECOVERED)


@public
def search(model: PortfolioModel, ax: Axes | None = None) -> Axes:
    """R² on the training accounts against the threshold or the quantile, with the one chosen."""
    table = model.search() if hasattr(model, "search") else pd.DataFrame()
    if not len(table):
        raise InputError(f"This {model.name} model has searched for no threshold or quantile.")
    ax = style.axes(ax)
    setting = table.columns[0]
    ax.plot(table[setting], table["r2"], color=BLUE)
    chosen = getattr(model, f"{setting}_")
    style.legend(ax, [(ax.axvline(chosen, color=GREY, linestyle=":"), f"chosen: {chosen:.0%}")])
    return style.label(ax, f"{setting.capitalize()} (%)", "R² in training (share of variance)")


def _tree_rows(model: Tree) -> list[tuple[int, str, Node, bool]]:
    """Depth, condition, node and whether branches are hidden, for as many levels as can be read."""

    def walk(node: Node, condition: str, depth: int, deepest: int) -> list[tuple[int, str, Node, bool]]:
        if node.left is None or node.right is None or depth == deepest:
            return [(depth, condition, node, node.left is not None)]
        rows = [(depth, condition, node, False)]
        conditions = conditions_of(node, model.regressor_.names_, model.levels_)
        for child, words in zip((node.left, node.right), conditions, strict=True):
            rows += walk(child, words, depth + 1, deepest)
        return rows

    drawings = (walk(model.regressor_.root_, "all accounts", 0, deepest) for deepest in range(6, 0, -1))
    return next(rows for rows in drawings if len(rows) <= _MAX_NODES)


@public
def tree(model: PortfolioModel, ax: Axes | None = None) -> Axes:
    """The tree from its root, each node with its mean recovery rate. A plus marks deeper branches."""
    nodes = _tree_rows(_require(model, Tree, "tree"))
    ax = style.axes(ax)
    highest = max(node.mean for _, _, node, _ in nodes)
    parent: dict[int, int] = {}
    for place, (depth, condition, node, hidden) in enumerate(nodes):
        x = 0.035 * depth
        parent[depth] = place
        if depth:
            ax.plot([x - 0.025, x - 0.025, x - 0.005], [parent[depth - 1] + 0.4, place, place], **GUIDE)
        words = textwrap.shorten(condition, 200) + (" +" if hidden else "")
        weight = "bold" if node.left is None else "normal"
        ax.text(
            x, place, style.plain(words, 48 - 3 * depth), va="center", fontweight=weight, fontsize="small"
        )
        ax.barh(place, ratio(0.16 * node.mean, highest), 0.6, left=0.84, color=BLUE)
        ax.text(0.83, place, f"{node.mean:.1%}", va="center", ha="right", fontsize="small")
    ax.text(1, -1, "Recovery rate", ha="right", va="center", fontsize="small", color=GREY)
    ax.set(xlim=(0, 1), ylim=(len(nodes) - 0.5, -1.5))
    ax.set_axis_off()
    return ax


@public
def mixture(model: PortfolioModel, book: Portfolio, ax: Axes | None = None) -> Axes:
    """The fitted masses and beta, averaged over the complete accounts, over their histogram."""
    regressor = _require(model, Mixture, "mixture").regressor_
    ax = style.axes(ax)
    known = sealed(book)
    ledger = known.ledger
    if not ledger.complete.any():
        raise InputError("This book has no complete account to set the mixture against.")
    fitted = Fitted(model)
    betas = Unchecked(regressor).mixture(fitted.matrix(_sample(fitted, known, ledger.complete)))
    shares = np.diff([0, *(betas.below(edge).mean() for edge in np.arange(11) / 10), 1])
    bars = ax.bar(np.arange(12), rate_shares(ledger.recovery_rate[ledger.complete]), color=BLUE, alpha=0.5)
    ax.plot(np.arange(1, 11), shares[1:-1], color=ORANGE)
    style.legend(ax, [(bars, "observed"), (ax.plot(shares, "o", color=ORANGE, markersize=4)[0], "fitted")])
    rate_axis(ax)
    return style.label(ax, "Recovery rate (%)", "Share of accounts (%)")


def _residual_points(model: PortfolioModel, book: Portfolio) -> pd.DataFrame:
    """Evenly along the normal scale, so that the tails are all there."""
    table = quantile_residuals(model, book).sort_values("expected")
    return table[~(table["expected"] * _POINTS_PER_SD).round().duplicated()]


@public
def qq(model: PortfolioModel, book: Portfolio, ax: Axes | None = None) -> Axes:
    """Randomised quantile residuals against the normal."""
    table = _residual_points(model, book)
    ax = style.axes(ax)
    ax.plot(table["expected"], table["expected"], **GUIDE)
    ax.plot(table["expected"], table["residual"], ".", color=BLUE)
    return style.label(ax, "Normal quantile (standard deviations)", "Residual (standard deviations)")


@public
def worm(model: PortfolioModel, book: Portfolio, ax: Axes | None = None) -> Axes:
    """The QQ plot with its diagonal taken out, and the 95% band of a right model."""
    table = _residual_points(model, book)
    ax = style.axes(ax)
    expected = table["expected"]
    band = ax.fill_between(expected, -table["band"], table["band"], color=GREY, alpha=0.25, linewidth=0)
    points = ax.plot(expected, table["deviation"], ".", color=BLUE)[0]
    style.legend(ax, [(points, "residuals"), (band, "95% band")])
    return style.label(ax, "Normal quantile (standard deviations)", "Deviation (standard deviations)")


def draw_drivers(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = style.axes(ax)
    table = table.head(_MAX_DRIVERS)
    ax.barh(style.rows(ax, list(table["term"])), table["share"], color=BLUE)
    return style.label(ax, "Share of the effect on log odds (%)", "")


@public
def drivers(
    model: PortfolioModel, book: Portfolio, stage: str = "at default", ax: Axes | None = None
) -> Axes:
    """The twelve strongest drivers of `boosted`.

    Args:
        stage: "at default" or "in default".
    """
    table = _require(model, Boosted, "drivers").drivers(book)
    check_choice("stage", stage, table["stage"].unique())
    return draw_drivers(table[table["stage"] == stage], ax)


@public
def bins(model: PortfolioModel, term: str | None = None, ax: Axes | None = None) -> Axes:
    """Each bin's LGD as a bar, with its accounts and exposure, and each default year's LGD as a line.

    Args:
        term: a `bin(x)` of the formula, as it is written. By default the first.
    """
    table = model.bins()
    term = table["term"].iloc[0] if term is None else term
    check_choice("term", term, table["term"].unique().tolist())
    table = table[table["term"] == term]
    ax = style.axes(ax)
    places = np.arange(len(table))
    entries: list[tuple[object, object]] = [
        (ax.bar(places, table["lgd"], color=GREY, alpha=0.35), "all years")
    ]
    by_year = model.bins(by_year=True).query("term == @term")
    for at, (year, rows) in enumerate(list(by_year.groupby("year"))[-style.MAX_LINES :]):
        lgd = rows.set_index("bin")["lgd"].reindex(table["bin"])
        entries.append((ax.plot(places, lgd.to_numpy(), marker=".", **style.line_style(at))[0], year))
    names = [f"{row.bin}\n{row.accounts:,}\n{style.rounded(row.exposure)}" for row in table.itertuples()]
    ax.set_xticks(places, names, fontsize="x-small" if len(names) < 8 else "xx-small")
    style.legend(ax, entries)
    return style.label(ax, f"{style.plain(term)}: limits, accounts and exposure", "LGD (%)")
