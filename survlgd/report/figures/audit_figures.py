"""The figures of `changes` and `explain`."""

import numpy as np
from matplotlib.axes import Axes

from survlgd.audit_trail.changes import Changes
from survlgd.audit_trail.explanation import Explanation
from survlgd.errors import InputError, listed
from survlgd.options import public
from survlgd.report.figures import style
from survlgd.report.figures.book_figures import draw_waterfall


@public
def movement(result: Changes, group: str = "all", ax: Axes | None = None) -> Axes:
    """The bridge from the opening figure to the closing one.

    Args:
        result: what `changes` returns.
        group: a segment or a pool.
    """
    groups, steps, values = (result.steps[name] for name in result.steps)
    chosen = groups == str(group)
    if not chosen.any():
        raise InputError(f"There is no {groups.name} {group!r}. Choose among {listed(groups.unique(), 12)}.")
    first, *moves, last = values[chosen]
    if result.estimates is None:
        signed = [("+" if move > 0 else "") + style.rounded(move) for move in moves]
        texts = [style.rounded(first), *signed, style.rounded(last)]
        title = "Present value (currency units)"
    else:
        texts = [f"{100 * first:.1f}", *(f"{100 * move:+.2f}" for move in moves), f"{100 * last:.1f}"]
        title = "Long-run average LGD (%)"
    ax = style.axes(ax)
    draw_waterfall(ax, list(steps[chosen].str.replace("_", " ")), first, np.array(moves), texts)
    return style.label(ax, title, "")


@public
def account_recovery(result: Explanation, ax: Axes | None = None) -> Axes:
    """One account's recovery by month, and what is still expected of it.

    Args:
        result: what `explain` returns.
    """
    ax = style.axes(ax)
    counted = result.flows[result.flows["discount_factor"] > 0]
    now = max(result.months_observed, counted["month"].to_numpy().max(initial=0))
    past = np.bincount(counted["month"], counted["present_value"], now + 1).cumsum() / result.ead
    lines = {"recovered": ax.step(np.arange(now + 1), past, where="post", **style.line_style(0))[0]}
    if len(result.expected):
        future = past[-1] + np.append(0, result.expected["present_value"].cumsum()) / result.ead
        lines["expected"] = ax.plot(np.append(now, result.expected["month"]), future, **style.line_style(1))[
            0
        ]
    ax.axhline(1, **style.GUIDE)
    style.legend(ax, [(line, name) for name, line in lines.items()])
    return style.label(ax, style.MONTHS, style.RECOVERED)
