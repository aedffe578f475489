"""Figures of a book."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from survlgd.design.sample import segments_of
from survlgd.errors import InputError
from survlgd.io.values.dates import NEVER, as_timestamps, month_start
from survlgd.numerics.blocks import Array, tail_sums
from survlgd.options import public
from survlgd.portfolio import summary
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.outcomes import EXITS
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.runoff import CurveShape, Runoff, curve_band
from survlgd.report.figures import style
from survlgd.report.figures.style import BLUE, CASH, GREEN, GREY, MONTHS, ORANGE, RECOVERED, RED

_MIN_AXIS_LENGTH = 1e-9  # so that an axis of zeros can be drawn


def draw_waterfall(ax: Axes, names: list[str], first: float, changes: Array, texts: list[str]) -> None:
    """A first total, each change, and the last total."""
    ends = first + np.cumsum(np.append(0, changes))
    left = np.concatenate([[0], ends[:-1], [0]])
    width = np.concatenate([[first], changes, ends[-1:]])
    places = style.rows(ax, names, wrap=True)
    colours = [BLUE, *(GREEN if change > 0 else RED for change in changes), BLUE]
    ax.barh(places, width, left=left, color=colours)
    for place, edge, text in zip(places, np.maximum(left, left + width), texts, strict=True):
        ax.annotate(text, (edge, place), (3, 0), textcoords="offset points", va="center", fontsize="small")
    ax.set_xlim(min(ends.min(), 0), max(ends.max(), _MIN_AXIS_LENGTH) * 1.3)


@public
def waterfall(book: Portfolio, ax: Axes | None = None) -> Axes:
    """From gross cash to recovered cash, rule by rule."""
    ax = style.axes(ax)
    lines = book.log[book.log["kind"].isin(["start", "step", "total"])]
    amounts = lines["amount"].tolist()
    texts = [
        ("+" if kind == "step" and amount > 0 else "") + style.rounded(amount)
        for amount, kind in zip(amounts, lines["kind"], strict=True)
    ]
    draw_waterfall(ax, list(lines["rule"]), amounts[0], np.array(amounts[1:-1]), texts)
    return style.label(ax, CASH, "")


@public
def triangle(book: Portfolio, ax: Axes | None = None) -> Axes:
    """Each vintage's recovery by month. Above the line, vintages are complete; below it, partial."""
    known = sealed(book)
    paid = known.payments_for("The triangle")
    ledger = known.ledger
    ax = style.axes(ax)
    start = -ledger.observed if ledger.ages.default_month is None else ledger.ages.default_month
    vintage = start - start.min()
    months = known.horizon
    count = int(np.ptp(start)) + 1
    cash = np.bincount(vintage[ledger.payer] * months + paid.indices, paid.data, count * months)
    by_age = np.bincount(vintage * (months + 1) + ledger.observed, ledger.ead, count * (months + 1))
    exposure = tail_sums(by_age.reshape(count, -1))[:, 1:]  # observed in each month
    rates = np.cumsum(cash.reshape(count, months) / np.where(exposure > 0, exposure, np.nan), axis=1)
    extent = (0.5, months + 0.5, count - 0.5, -0.5)
    image = ax.imshow(100 * rates, cmap="cividis", aspect="auto", interpolation="none", vmin=0, extent=extent)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=RECOVERED)
    if ledger.complete.any() and not ledger.complete.all():
        line = ax.axhline(vintage[ledger.complete].max() + 0.5, color=RED, linewidth=2)
        style.legend(ax, [(line, "above: complete"), (Patch(visible=False), "below: partial")])
    shown = np.arange(0, count, math.ceil(count / 7))
    if ledger.ages.default_month is None:
        ax.set_yticks(shown, list((-shown - start.min()).astype(str)))
        return style.label(ax, MONTHS, "Months observed")
    dates = pd.DatetimeIndex(as_timestamps(month_start(shown + start.min())))
    ax.set_yticks(shown, list(dates.strftime("%Y-%m")))
    return style.label(ax, MONTHS, "Default month")


def rate_shares(rates: Array) -> Array:
    """The share of accounts at 0, in each tenth between, and at 1."""
    bins = np.where(rates <= 0, 0, np.where(rates >= 1, 11, np.ceil(rates * 10))).astype(np.intp)
    return np.bincount(bins, minlength=12) / len(rates)


def rate_axis(ax: Axes) -> None:
    ax.set_xticks([0, 2.5, 4.5, 6.5, 8.5, 11], ["exactly 0", "20", "40", "60", "80", "exactly 100"])


@public
def distribution(book: Portfolio, ax: Axes | None = None) -> Axes:
    """Recovery rates of the complete cohort, and of the partial cohort so far."""
    ax = style.axes(ax)
    ledger = sealed(book).ledger
    cohorts = {
        "complete": (ledger.complete, BLUE),
        "partial, so far": (~ledger.complete & (ledger.observed > 0), ORANGE),
    }
    cohorts = {name: cohort for name, cohort in cohorts.items() if cohort[0].any()}
    width = 0.84 / max(len(cohorts), 1)
    bars = []
    for at, (name, (chosen, colour)) in enumerate(cohorts.items()):
        places = np.arange(12) - 0.42 + width * (at + 0.5)
        bars.append((ax.bar(places, rate_shares(ledger.recovery_rate[chosen]), width, color=colour), name))
    rate_axis(ax)
    style.legend(ax, bars)
    return style.label(ax, "Recovery rate (%)", "Share of accounts (%)")


@public
def workout_lengths(book: Portfolio, ax: Axes | None = None) -> Axes:
    """How long closed workouts took, and how long open ones have run."""
    known = sealed(book)
    known.payments_for("Workout lengths")
    ax = style.axes(ax)
    ledger = known.ledger
    length = np.minimum(ledger.close_month, ledger.ages.months_since_default)
    step = int(length.max()) // 60 + 1
    total = np.bincount(length // step)
    closed = np.bincount(length[ledger.close_month != NEVER] // step, minlength=len(total))
    edges = np.arange(len(closed) + 1) * step - 0.5
    top = ax.stairs(total, edges, baseline=closed, fill=True, color=ORANGE)
    style.legend(ax, [(ax.stairs(closed, edges, fill=True, color=BLUE), "closed"), (top, "open, so far")])
    ax.set_ylim(0, total.max() * 1.05)
    return style.label(ax, MONTHS, "Accounts")


@public
def recovery_curve(book: Portfolio, weighting: Weighting = "exposure", ax: Axes | None = None) -> Axes:
    """The curve of all accounts, with its 95% band, where it levels off, and the closed accounts' mean."""
    known = sealed(book)
    curve = known.curve(weighting)
    ax = style.axes(ax)
    seen = max(int(known.ledger.observed.max()), 1)
    low, high = curve_band(known.ledger, weighting, known.loan_rank)[:, :seen]
    months = np.arange(seen + 1)
    entries = [
        (ax.plot(months, np.append(0, curve[:seen]), color=BLUE)[0], "all accounts"),
        (style.band(ax, months, np.append(0, low), np.append(0, high)), "95% band"),
    ]
    if (closed := summary.closed_mean(known.ledger, weighting)) is not None:
        entries.append((ax.axhline(closed, color=RED, linestyle="--"), "closed workouts' mean"))
    shape = CurveShape.of(known.long_curve(weighting))
    if shape.last_level and not shape.still_rising and shape.month_95 <= seen:
        entries.append(
            (ax.axvline(shape.month_95, color=GREY, linestyle=":"), f"95% of it by month {shape.month_95}")
        )
    style.legend(ax, entries)
    ax.set_ylim(bottom=0)
    return style.label(ax, MONTHS, RECOVERED)


def _group_curves(book: Book, codes: Array, names: list[str], weighting: Weighting, ax: Axes | None) -> Axes:
    book.payments_for("A recovery curve")
    ledger = book.ledger
    ax = style.axes(ax)
    months = np.arange(book.horizon + 1)
    curves = np.pad(Runoff.of(ledger, weighting, codes, len(names)).curve(), ((0, 0), (1, 0)))
    oldest = np.zeros(len(names), np.intp)
    np.maximum.at(oldest, codes, ledger.observed)
    table = pd.DataFrame(np.where(months <= oldest[:, None], curves, np.nan).T, months, names)
    style.curves(ax, table.loc[:, oldest > 0])
    ax.set_ylim(bottom=0)
    return style.label(ax, MONTHS, RECOVERED)


@public
def curves_by_vintage(book: Portfolio, weighting: Weighting = "exposure", ax: Axes | None = None) -> Axes:
    """The recovery curve by default year or, in a short book, by quarter."""
    known = sealed(book)
    if "default_date" not in known.accounts:
        raise InputError("Vintages need default dates, and this book has none. Add default_date.")
    return _group_curves(known, *vintages(known), weighting, ax)


def vintages(book: Book) -> tuple[Array, list[str]]:
    """Each account's position among a few periods of default, and their names."""
    month = book.ledger.ages.default_month
    assert month is not None
    span = next(span for span in (3, 6, *range(12, 2400, 12)) if np.ptp(month // span) < style.MAX_LINES)
    periods, codes = np.unique(month // span, return_inverse=True)

    def name(first: int) -> str:
        year = 1970 + first // 12
        if span < 12:
            return f"{year} {'Q' if span == 3 else 'H'}{first % 12 // span + 1}"
        return f"{year}-{(year + span // 12 - 1) % 100:02}" if span > 12 else str(year)

    return codes, [name(period * span) for period in periods.tolist()]


@public
def curves_by_segment(
    book: Portfolio, column: str, weighting: Weighting = "exposure", ax: Axes | None = None
) -> Axes:
    """The recovery curve by the levels of a column.

    Args:
        column: of the accounts. The smallest levels are pooled, and a number is cut into quarters.
    """
    known = sealed(book)
    values = known.accounts.get(column)
    if values is not None and pd.api.types.is_numeric_dtype(values) and values.nunique() > 12:
        bands = pd.qcut(values, 4, duplicates="drop")
        tops = [f"up to {style.rounded(band.right)}" for band in bands.cat.categories]
        codes = np.where(bands.isna(), len(tops), bands.cat.codes)
        names = [*tops, "(missing)"]
    else:
        codes, names = segments_of(known.accounts, column)
    if len(names) > style.MAX_LINES:
        largest = np.sort(np.argsort(-np.bincount(codes), kind="stable")[: style.MAX_LINES - 1])
        place = pd.Index(largest).get_indexer(codes)
        codes = np.where(place < 0, len(largest), place)
        names = [*(names[at] for at in largest), "(all others)"]
    return _group_curves(known, codes.astype(np.intp), names, weighting, ax)


@public
def defaults_by_month(book: Portfolio, ax: Axes | None = None) -> Axes:
    """New defaults, cures and write-offs in each calendar month."""
    table = summary.defaults_by_month(sealed(book))
    ax = style.axes(ax)
    names = {"defaults": "New defaults", "cures": "Cures", "write_offs": "Write-offs"}
    lines = [ax.plot(table[name].to_numpy(), **style.line_style(at))[0] for at, name in enumerate(names)]
    style.legend(ax, zip(lines, names.values(), strict=True))
    return style.label(ax, style.calendar(ax, table.index), "Accounts")


@public
def outcome_curves(book: Portfolio, ax: Axes | None = None) -> Axes:
    """The shares of the accounts that have cured, paid or been lost, with 95% limits."""
    table = book.outcome_curves(limits=True)
    ax = style.axes(ax)
    lines = []
    for at, name in enumerate(EXITS):
        look = style.line_style(at)
        lines.append(ax.plot(table.index, table[name], **look)[0])
        style.band(ax, table.index, table[f"{name}_low"], table[f"{name}_high"], look["color"])
    style.legend(ax, zip(lines, EXITS, strict=True))
    return style.label(ax, MONTHS, "Accounts (%)")
