"""What a fitted model expects of each open workout, from its age to the horizon."""

from dataclasses import dataclass

import numpy as np

from survlgd.errors import InputError
from survlgd.models.training import Training
from survlgd.numerics.blocks import Array, ratio
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Ledger, Weighting

_PACE_ACCOUNTS = 2000  # which give the pace to a percent or two
_NEWTON_STEPS = 6
_MIN_SURVIVAL = 1e-9  # keeps the hazard of a curve that reaches 1 finite
_MIN_SLOPE = 1e-9  # keeps a Newton step finite
_PACE_FACTORS = (0.25, 4)  # the limits at an age that few accounts have reached; a judgement


@dataclass(frozen=True)
class Remainder:
    rows: Array  # the accounts that may still pay
    monthly: Array  # those accounts x months: the share of EAD expected

    @classmethod
    def of(cls, ledger: Ledger, share_to_come: Array) -> "Remainder":
        """`share_to_come` has, for each running account, the share of today's balance paid by each month."""
        rows = np.flatnonzero(ledger.running)
        paid_by = np.clip(share_to_come, 0, 1)
        paid_by[np.arange(ledger.horizon) < ledger.observed[rows, None]] = 0
        balance = 1 - ledger.recovery_rate[rows, None]
        return cls(rows, np.maximum(np.diff(paid_by, axis=1, prepend=0), 0) * balance)

    def curves(self, ledger: Ledger) -> Array:
        """Every account's share recovered by each month: as it was, and then as expected."""
        monthly = ledger.monthly_rates()
        monthly[self.rows] += self.monthly
        return np.asarray(np.minimum(np.cumsum(monthly, axis=1), 1))

    def final_rates(self, ledger: Ledger) -> Array:
        rates = ledger.recovery_rate.copy()
        rates[self.rows] += self.monthly.sum(axis=1)
        return np.minimum(rates, 1)


def check_same_horizon(training: Training, horizon: int) -> None:
    if horizon != training.horizon:
        raise InputError(
            f"The model has a horizon of {training.horizon} months and the book of {horizon}. Fit it again."
        )


def check_same_basis(training: Training, book: Book) -> None:
    """Before predictions are set against the book's own recovery."""
    if book.ledger.paid is not None:
        check_same_horizon(training, book.horizon)
        if book.ledger.common_rate != training.rate:
            raise InputError(
                "The model was fitted at another discount rate than this book's. Read it at that."
            )


def share_along_curves(curves: Array, ages: Array, training: Training) -> Array:
    """1 - (S(month) / S(age)) ^ pace, where S is the account's predicted share outstanding.

    The curves keep written-off balances at risk, so accounts that are still open pay at a higher pace.
    """
    assert training.open_pace is not None
    survival = 1 - curves
    at_age = np.where(ages > 0, survival[np.arange(len(ages)), ages - 1], 1.0)
    conditional = np.clip(ratio(survival, np.maximum(at_age, 0)[:, None]), 0, 1)
    return np.asarray(1 - conditional ** training.open_pace[ages, None])


def sample_by_weight(book: Book, weighting: Weighting) -> tuple[Array, Array]:
    """Observed accounts and their weights. Of many, each is drawn in proportion to its weight."""
    weights = book.ledger.weights(weighting) * (book.ledger.observed > 0)
    if len(rows := np.flatnonzero(weights)) <= _PACE_ACCOUNTS:
        return rows, weights[rows]
    running = np.cumsum(weights[book.value_order])
    places = (np.arange(_PACE_ACCOUNTS) + 0.5) / _PACE_ACCOUNTS * running[-1]
    rows, draws = np.unique(book.value_order[np.searchsorted(running, places)], return_counts=True)
    return rows, draws


def pace_among_curves(
    curves: Array, ledger: Ledger, rows: Array, weights: Array, training: Training
) -> Array:
    """The book's pace by age, less what these training accounts' own curves explain of it.

    Where secured loans take longer, the old open accounts pay faster than the book because they are secured,
    and their curves say so already. For each age, k makes the curves expect of the accounts that were open
    then, over the months since watched, what the book's curve and pace expect. It is taken against k at
    age 0, so that a model keeps its own level.
    """
    assert training.curve is not None
    assert training.open_pace is not None
    last = ledger.observed[rows]
    was_open = np.arange(ledger.horizon) < np.minimum(ledger.close_month[rows], last)[:, None]
    account, age = np.nonzero(was_open)
    paid = ledger.monthly_rates(rows)
    balance = weights[account] * (1 - np.cumsum(paid, axis=1) + paid)[account, age]

    def by_age(values: Array) -> Array:
        return np.bincount(age, balance * values, ledger.horizon)

    def cumulative_hazard(curve: Array) -> Array:
        return np.asarray(np.insert(-np.log(np.maximum(1 - curve, _MIN_SURVIVAL)), 0, 0, axis=-1))

    own, common = cumulative_hazard(curves), cumulative_hazard(training.curve)
    hazard = np.maximum(own[account, last[account]] - own[account, age], 0)
    wanted = by_age(-np.expm1(-training.open_pace[age] * (common[last[account]] - common[age])))
    pace = np.zeros(ledger.horizon)
    for _ in range(_NEWTON_STEPS):  # the sum is concave in k, so from 0 they never overshoot
        left = np.exp(-pace[age] * hazard)
        slope = by_age(hazard * left)  # it vanishes where no k can give what is wanted
        pace += ratio(wanted - by_age(1 - left), slope * (slope > _MIN_SLOPE))
    factor = ratio(pace, training.open_pace * pace[0])
    return np.asarray(training.open_pace * np.where(factor > 0, np.clip(factor, *_PACE_FACTORS), 1))
