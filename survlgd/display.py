"""How numbers are shown, the same in the terminal, the report and a notebook."""

import html
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

_MONEY = {
    "amount",
    "ead",
    "expected",
    "actual",
    "exposure",
    "balance",
    "expected_loss",
    "from_closed",
    "collections",
    "costs",
    "face_value",
    "to_date",
    "curve_to_date",
    "receipts",
    "cures",
    "extrapolated",
}
# Rates, shares and their differences, which are shown as percentages.
_RATE = re.compile(
    r"(.*_)?(rate|share|average|lgd|elbe|haircut)|(downturn_)?margin(s|_[abc])?|.*_with_margin|lgd_.*"
    r"|downturn(_add_on|_estimate)?|reference_value|floor|recovered(_so_far)?|of_closed_only|weight|bias"
    r"|mae(_overstated)?|rmse|folds_won|mean_(estimated|realised)"
    r"|change|earlier|later|irr|face_value_outside|effect|(haircut|spread)_of_losses"
    r"|opening|restated|open_workouts|new_defaults|migration|closing|predicted_lgd_.*"
)
_OF_A_RATE = ("low", "high", "std_error", "difference")  # these are rates where the table is about one
LONG_SCHEDULE = 12  # months; a longer one is shown by year
PREVIEW_ROWS = 60  # of a table that Python prints, as many as pandas does
_SMALL_RATES = 0.01  # a column that stays below this gets a second decimal
_THREE_PLACES = ("r2", "difference", "pearson", "spearman", "accuracy_ratio", "ordinal_power", "psi")


def percent(share: float, digits: int = 1) -> str:
    """Here and below, adding 0.0 turns -0 into 0."""
    return "n/a" if np.isnan(share) else f"{round(100 * share, digits) + 0.0:.{digits}f}%"


def points(difference: float) -> str:
    return f"{100 * abs(difference):.1f} points"


def money(amount: float) -> str:
    return f"{amount + 0.0:,.0f}" if abs(amount) >= 100 or not amount else f"{amount:,.2f}"


def rough_money(amount: float) -> str:
    """To three significant digits, for a sentence."""
    value = float(f"{amount:.3g}")
    for size, name in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return f"{value / size:#.3g}".rstrip(".") + f" {name}"
    return money(value)


def money_range(low: float, high: float) -> str:
    """'28.3 to 34.8 million'."""
    first, last = rough_money(low), rough_money(high)
    return f"{first.removesuffix(last.lstrip('-0123456789.,'))} to {last}"


def short_number(value: float) -> str:
    if not np.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"
    if abs(value) < 1e-4 or abs(value) >= 1e12:
        return f"{value:.2e}"
    return f"{value:,.{max(0, 3 - int(np.floor(np.log10(abs(value)))))}f}"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"


def _number_format(name: str, table: pd.DataFrame) -> Callable[[float], str]:
    values = table[name].dropna()
    if name == "p_value":
        return p_value
    if name == "amount" or (name == "present_value" and "amount" in table):
        return lambda value: f"{value + 0.0:,.2f}"
    in_money = name in _MONEY or name.endswith(("_cash", "present_value"))
    if in_money or (name in ("low", "high", "value") and {"expected", "face_value"} & {*table}):
        return money
    about_a_rate = {"share", "long_run_average", "projected_rate", "next_pool"} & {*table}
    if _RATE.fullmatch(name) or (name in _OF_A_RATE and about_a_rate):
        return partial(percent, digits=2 if 0 < values.abs().max() < _SMALL_RATES else 1)
    if name.startswith(_THREE_PLACES):
        return lambda value: f"{round(value, 3) + 0.0:.3f}"
    if len(values) and "estimate" not in table and np.abs(values).max() < 10:
        return lambda value: f"{round(value, 4) + 0.0:.4f}"
    return short_number


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Every cell as a reader should see it. What is missing is blank."""
    columns = {}
    for name, values in table.items():
        write: Callable[[Any], str] = str
        if pd.api.types.is_bool_dtype(values):
            write = {True: "yes", False: "no"}.__getitem__
        elif pd.api.types.is_integer_dtype(values) and name not in ("account_id", "year", "fold"):
            write = "{:,.0f}".format
        elif pd.api.types.is_float_dtype(values):
            write = _number_format(name, table)
        elif pd.api.types.is_datetime64_any_dtype(values):
            write = "{:%Y-%m}".format if name in ("month", "vintage") else "{:%Y-%m-%d}".format
        columns[name] = ["" if pd.isna(value) else write(value) for value in values]
    return pd.DataFrame(columns, columns=table.columns)


def in_parts(widths: Mapping[str, int], keys: Sequence[str], limit: int) -> list[list[str]]:
    """A table's columns in groups that fit, each after the `keys` that say which row is which."""
    parts = [list(keys)]
    for name in (name for name in widths if name not in keys):
        if sum(widths[each] for each in (*parts[-1], name)) > limit and len(parts[-1]) > len(keys):
            parts.append(list(keys))
        parts[-1].append(name)
    return parts


def by_year(monthly: pd.DataFrame) -> pd.DataFrame:
    """The sums of a table whose index is calendar months, or counts months from 1."""
    months = monthly.index
    year = months.year if isinstance(months, pd.DatetimeIndex) else (months + 11) // 12
    years = monthly.groupby(pd.Index(year, name="year"))
    return pd.concat([years.size().rename("months"), years.sum()], axis=1).reset_index()


def is_number_column(values: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values))


def html_table(title: str, facts: Mapping[str, str] | list[str], table: pd.DataFrame | None = None) -> str:
    """For a notebook: a line of facts or sentences, and the first rows of a table."""
    line = " ".join(facts) if isinstance(facts, list) else "; ".join(map(" ".join, facts.items()))
    rows = "" if table is None else as_text(table.head(PREVIEW_ROWS)).to_html(index=False, border=0)
    if table is not None and len(table) > PREVIEW_ROWS:
        rows += f"<p>and {len(table) - PREVIEW_ROWS:,} more rows</p>"
    heading = f"<p><strong>{html.escape(title)}</strong>: {html.escape(line)}</p>"
    return f"<div class='tex2jax_ignore mathjax_ignore'>{heading}{rows}</div>"
