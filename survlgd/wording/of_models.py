"""What a fit or a prediction notes and warns of."""

from collections.abc import Mapping, Sequence
from typing import Any

from survlgd.display import percent, points
from survlgd.errors import counted, listed, worded


def _miss(model: str, row: Mapping[str, Any]) -> str:
    """`row` is one of `bias_by_segment`."""
    return (
        f"({counted(row['accounts'], 'account')}), {model} predicts a recovery of "
        f"{percent(row['predicted'])} against their own {percent(row['observed'])}: "
        f"{points(row['gap'])} too {'high' if row['gap'] > 0 else 'low'}."
    )


@worded
def book_missed(model: str, row: Mapping[str, Any], remedy: str) -> str:
    return f"For the whole book {_miss(model, row)} {remedy}"


@worded
def segment_missed(model: str, row: Mapping[str, Any], others: Sequence[str], remedy: str) -> str:
    also = f" It also misses segments of {listed(others, 3)}." if others else ""
    return f"Where {row['covariate']} is {row['segment']} {_miss(model, row)}{also} {remedy}"


@worded
def mass_at_zero_missed(predicted: float, observed: float) -> str:
    return (
        f"Its distribution gives no recovery a chance of {percent(predicted)}, but that is the fate of "
        f"{percent(observed)} of the complete accounts. Take distributions from inflated-beta."
    )
