"""A book in a few words, and the small table that objects show in a notebook."""

import html
from collections.abc import Mapping

import numpy as np
import pandas as pd

from survlgd.portfolio.ledger import Ledger


def describe_book(ledger: Ledger, as_of: pd.Timestamp | None, simulated: bool) -> dict[str, str]:
    complete = int(ledger.complete.sum())
    return {
        "accounts": f"{len(ledger.ead):,}" + (" (simulated)" if simulated else ""),
        "complete": f"{complete:,}",
        "partial": f"{len(ledger.ead) - complete:,}",
        "horizon": f"{ledger.horizon} months"
        if ledger.paid is not None
        else f"{ledger.horizon} months, outcomes as given",
        "as of": "no date in the data" if as_of is None else f"{as_of:%Y-%m-%d}",
        "discount rate": "by account" if isinstance(ledger.rate, np.ndarray) else f"{100 * ledger.rate:.4g}%",
    }


def short_number(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def html_table(title: str, facts: Mapping[str, str], table: pd.DataFrame | None = None) -> str:
    line = "; ".join(f"{name} {value}" for name, value in facts.items())
    rows = (
        "" if table is None else table.to_html(index=False, border=0, float_format=short_number, max_rows=60)
    )
    return (
        f"<div class='tex2jax_ignore'><p><strong>{html.escape(title)}</strong>: "
        f"{html.escape(line)}</p>{rows}</div>"
    )
