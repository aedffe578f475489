"""A book in a few words and figures."""

import numpy as np
import pandas as pd

from survlgd.display import percent, points
from survlgd.errors import counted
from survlgd.io.raw import Array
from survlgd.portfolio.ledger import Ledger
from survlgd.portfolio.runoff import Runoff

_FLAT = 0.1


def describe_book(
    ledger: Ledger, as_of: pd.Timestamp | None, simulated: bool, accounts: int, complete: int
) -> dict[str, str]:
    return {
        "accounts": f"{accounts:,}" + (" (simulated)" if simulated else ""),
        "complete": f"{complete:,}",
        "partial": f"{accounts - complete:,}",
        "horizon": counted(ledger.horizon, "month") + " (outcomes as given)" * (ledger.paid is None),
        "as of": "no date in the data" if as_of is None else f"{as_of:%Y-%m-%d}",
        "discount rate": "by account" if isinstance(ledger.rate, np.ndarray) else f"{100 * ledger.rate:.4g}%",
    }


def cohort_table(ledger: Ledger) -> pd.DataFrame:
    rows = [
        (
            name,
            int(chosen.sum()),
            int(ledger.closed[chosen].sum()),
            ledger.ead[chosen].sum(),
            np.average(ledger.recovery_rate[chosen], weights=ledger.ead[chosen]),
        )
        for name, chosen in (("complete", ledger.complete), ("partial", ~ledger.complete))
        if chosen.any()
    ]
    return pd.DataFrame(rows, columns=["cohort", "accounts", "closed", "ead", "recovered_so_far"])


def recovery_sentences(ledger: Ledger, weighting: str, simulated: bool) -> list[str]:
    """The book's recovery rate, and how far the mean of its closed accounts lies from it."""
    weights = ledger.weights(weighting)
    book = "This simulated book" if simulated else "This book"
    basis = "of exposure" if weighting == "exposure" else "on the average account"
    if ledger.paid is None:
        rate = np.average(ledger.recovery_rate, weights=weights)
        return [f"{book} recovers {percent(rate)} {basis}, an LGD of {percent(1 - rate)}."]
    rate = Runoff.of(ledger, weights).curve()[-1]
    months = int(ledger.observed.max())
    sentences = [
        f"{book} recovers {percent(rate)} {basis} within {months} months, an LGD of {percent(1 - rate)}."
    ]
    if not ledger.closed.any():
        return [
            *sentences,
            "No account has closed, so a mean of closed accounts would have nothing to go on.",
        ]
    closed = np.average(ledger.recovery_rate[ledger.closed], weights=weights[ledger.closed])
    gap = f"{points(closed - rate)} too {'high' if closed > rate else 'low'}"
    verdict = gap if abs(closed - rate) >= 0.0005 else "the same"
    return [
        *sentences,
        f"The mean of its {counted(int(ledger.closed.sum()), 'closed account')} alone is "
        f"{percent(closed)}: {verdict}.",
    ]


def flattening_month(curve: Array) -> int | None:
    """The first month after which a curve rises at under a tenth of its pace until then, if any."""
    months = np.arange(1, len(curve) - 2)  # three months must remain to show it
    so_far = curve[: len(months)]
    flat = (so_far > 0) & ((curve[-1:] - so_far) / (len(curve) - months) < _FLAT * so_far / months)
    return int(months[flat][0]) if flat.any() else None
