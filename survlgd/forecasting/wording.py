"""What a reader of a forecast or a price must know of how it was made."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from survlgd.display import money, percent
from survlgd.errors import in_words
from survlgd.forecasting.projection import Projection
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Scenario


def rate_sentences(book: Book, discount_rate: float | None) -> list[str]:
    own = book.ledger.common_rate
    if not discount_rate or discount_rate == own:
        return []
    at = "each account's own rate" if own is None else f"{100 * own:.4g}%"
    return [
        f"The {100 * discount_rate:.4g}% is for the present value alone. Recovery rates and LGD are "
        f"discounted to default at {at}."
    ]


def kinds_sentences(total: pd.Series) -> list[str]:
    if not total["costs"] and not total["cures"]:
        return []
    sentence = f"It is {money(total['receipts'])} of receipts"
    if total["costs"]:
        sentence += f", less {money(total['costs'])} of costs"
    if total["cures"]:
        sentence += f", plus {money(total['cures'])} in the balances of cures, which are no cash"
    return [f"{sentence}."]


def tail_sentences(projection: Projection, share: float) -> list[str]:
    """`share` is the part of the answer that is extrapolated."""
    tail = projection.tail
    if tail is None or projection.seen >= projection.until:
        return []
    sentence = (
        f"{percent(share)} of it lies past month {projection.seen}, the last with enough data, "
        "and is an assumption."
    )
    if tail.test_ratio > 0:
        sentence += (
            " With the last third of the seen months hidden, "
            f"the same rule gave {tail.test_ratio:.2f} times their cash."
        )
    return [sentence]


def tail_warnings(projection: Projection) -> list[str]:
    tail = projection.tail
    if tail is None or tail.decays or projection.seen >= projection.until or not tail.paying[-1] > 1e-12:
        return []
    return [
        "The data shows no decay in the monthly rate of payment, "
        f"so it is held at {tail.paying[-1]:.2%} of the open "
        f"balance after month {tail.seen}. Give --tail-decay, the share by which it falls each year."
    ]


def band_sentences(projection: Projection, scenarios: Sequence[Scenario], drift: bool) -> list[str]:
    """What the figure and its band make of drift and of the economy."""
    experience = projection.experience
    if experience is None:
        why = "The book has too few dated vintages to show a drift, so the" if drift else "The"
        sentences = [f"{why} band leaves out drift in the vintages and in the calendar."]
    elif experience.factors.moves:
        sentences = [
            "The book has drifted by vintage or by calendar month. The figure and its band allow for that."
        ]
    else:
        sentences = [
            "The book shows no clear drift, and the band allows for no greater shift than its past has had."
        ]
    design = projection.fitted.design
    economy = projection.fitted.intake.economy_of(projection.book)
    held = [
        name
        for name in (design.followed if design else ())
        if any(name not in each.columns for each in scenarios)
    ]
    if held and economy is not None:
        values = in_words(f"{name} at {economy.series[name].at(np.array(economy.today)):g}" for name in held)
        sentences.append(f"It holds {values}, as last known, and the band allows for past swings.")
    if len(scenarios) > 1:
        sentences.append(
            "It is weighted over the scenarios "
            f"{in_words(f'{each.name} ({each.weight:.0%})' for each in scenarios)}."
        )
    return sentences
