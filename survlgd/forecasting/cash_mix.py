"""From expected recovery to the receipts, costs, drawings and balances of cures behind it.

The ledger sets a month that loses money against the account's other months, so a legal cost in month 6 comes
off a sale in month 30. Models learn from that recovery, but cash must be dated as it falls.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from survlgd.design.sample import Sample
from survlgd.errors import collecting_warnings
from survlgd.forecasting.relativities import Relativities
from survlgd.models.interface import Fitted
from survlgd.numerics.blocks import Array, ratio, tail_sums
from survlgd.numerics.newton import Evaluation, maximise
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import CURED, Flows, Monthly, discount
from survlgd.portfolio.ledger import Ledger

_MIX_SHRINKAGE = 0.01  # k in `_by_month`, as a share of the mean month; a judgement
_MIN_UNCURED = 0.1  # the share of an exposure that bears lone costs, however sure its cure; a judgement
_MAX_LOG_ODDS = 20  # keeps those of an account far outside the book finite
_MAX_CELLS = 3_000_000  # accounts x months, from which the odds of a cure and the relativities are learned


class DatedCash(NamedTuple):
    """Lone costs and drawings are those that the same month's receipts do not cover."""

    receipts: Array  # less the drawings that they cover
    cures: Array
    costs: Array
    drawings: Array
    lone_costs: Array
    lone_drawings: Array


@dataclass(frozen=True)
class CashMix:
    """The book's own cash, by month of the workout. The rest is the recovery that is no cure."""

    cures: Array  # the share of the recovery
    cure_balances: Array  # for each unit of that, before the costs that the ledger takes off
    receipts: Array  # for each unit of the rest, as are the next two
    costs: Array
    drawings: Array
    lone_costs: Array  # for each unit of EAD times its relativity, as are the next and `taken_back`
    lone_drawings: Array
    lone_dispersion: float  # E[x²] / E[x] of those two, in money
    uncured: Array  # by age: the share of EAD that is open then, and does not cure later
    taken_back: Array  # by age, of an open account: what the model takes off the recovery to date

    @classmethod
    def of(
        cls, book: Book, until: int, modelled: int, relativity: Array, net_of_takebacks: bool = False
    ) -> "CashMix":
        """`book` is undiscounted. Months past its horizon are like the later half of those within.

        That is sound for a tail, which is drawn from the same months. Where a model has more months than
        the book, its recovery in them is of another size, and is left as the ledger nets it.

        Args:
            modelled: the months that the model projects.
            relativity: each account's, of the lone flows.
            net_of_takebacks: whether its remainder bears what later months take off the recovery to date.
        """
        ledger = book.ledger
        months = book.horizon
        paid = book.payments_for("A forecast")
        cells, past = past_cash(book)
        sums = DatedCash(*(np.bincount(cells.month - 1, values, months) for values in past))
        recovered = np.bincount(paid.indices, paid.data, months)
        flows = book.flows.where(book.flows.month <= months)
        cured = np.minimum(np.bincount(flows.month - 1, _cures(book, flows), months), recovered)
        rest = recovered - cured
        seen = np.arange(until) < months
        in_tail = ~seen & (modelled <= months)

        # In the tail, the lone flows go with the recovery as the others do.
        tail_costs = _by_month(sums.lone_costs, rest, until) * in_tail
        tail_drawings = _by_month(sums.lone_drawings, rest, until) * in_tail
        added_back = _by_month(sums.receipts - sums.costs - rest, rest, until) * (seen | in_tail)
        net = np.maximum(1 + added_back - tail_costs - tail_drawings, 0)
        costs = _by_month(sums.costs, rest, until) + tail_costs

        def padded(values: Array) -> Array:
            return np.append(values, np.zeros(until))[:until]

        # The lone flows go with the exposure that is open.
        exposure = ledger.ead * relativity
        watched = tail_sums(np.bincount(ledger.observed, exposure, months + 1))[1:]
        lone = past.lone_costs + past.lone_drawings
        open_exposure, open_shares = _open_by_age(ledger, exposure)
        still_open = padded(open_shares)
        cures = np.bincount(cells.month - 1, past.cures * relativity[cells.account], months)
        cured_later = tail_sums(padded(ratio(cures, watched)))
        taken_back = np.zeros(months)
        if net_of_takebacks and (cells.amount < 0).any():
            # At each age, the recovery as it was known then, less what the ledger now dates up to then.
            as_known = np.bincount(cells.month - 1, cells.as_known().amount, months)
            taken_back[1:] = ratio(np.cumsum(as_known - recovered)[:-1], open_exposure[2:])
        # A model never expects less than nothing, so it takes off no more than is to come.
        to_come = ratio(tail_sums(ratio(rest, watched)), open_shares[:-1])
        return cls(
            cures=_by_month(cured, recovered, until),
            cure_balances=1 + _by_month(sums.cures - cured, cured, until) * (seen | in_tail),
            receipts=net + costs,
            costs=costs,
            drawings=_by_month(sums.drawings, rest, until) + tail_drawings,
            lone_costs=padded(ratio(sums.lone_costs, watched)),
            lone_drawings=padded(ratio(sums.lone_drawings, watched)),
            lone_dispersion=float(ratio(lone @ lone, lone.sum())),
            uncured=np.maximum(still_open - cured_later, _MIN_UNCURED * still_open),
            taken_back=padded(np.clip(taken_back, 0, to_come)),
        )

    def dated(self, ead: Array, relativity: Array, age: Array, cures: Array, rest: Array) -> DatedCash:
        """The cash behind that recovery, of accounts that are open at that age."""
        # What is taken back is among the dated flows, so it must not come off the recovery as well.
        rest = rest * (1 + ratio(ead * relativity * self.taken_back[age], rest.sum(axis=1)))[:, None]
        cures = cures * self.cure_balances
        uncured = np.maximum(ead - cures.sum(axis=1), _MIN_UNCURED * ead)
        later = np.arange(len(self.uncured)) >= age[:, None]
        exposed = ratio(uncured * relativity, self.uncured[age])[:, None] * later
        return DatedCash(
            receipts=rest * self.receipts,
            cures=cures,
            costs=rest * self.costs,
            drawings=rest * self.drawings,
            lone_costs=exposed * self.lone_costs,
            lone_drawings=exposed * self.lone_drawings,
        )


def dated_net_cash(book: Book) -> Monthly:
    """Undiscounted, in the month in which it fell. As in the ledger, none counts past a rate of 1."""
    ledger = book.ledger
    present = Monthly.of(book.flows, book.flows.net, ledger.ead, book.horizon).discounted(ledger.rate)
    cells = present.up_to_ead(ledger.recovery_rate == 1)
    rate = np.broadcast_to(ledger.rate, len(book))[cells.account]
    return replace(cells, amount=cells.amount / discount(rate, cells.month))


def past_cash(book: Book) -> tuple[Monthly, DatedCash]:
    """Each account's months with flows, and what those were made of."""
    cells = dated_net_cash(book)
    flows = book.flows.where(book.flows.month <= book.horizon)
    cell = cells.find(flows)
    costs, drawings, cures = (
        np.bincount(cell, flows.amount(kind), len(cells.amount)) for kind in ("cost", "drawing", "cure")
    )
    cures = np.clip(cells.amount + costs, 0, cures)
    receipts = cells.amount + costs - cures
    lone_costs = np.maximum(costs - np.maximum(receipts, 0), 0)
    lone_drawings = np.clip(-receipts, 0, np.maximum(drawings, 0))
    return cells, DatedCash(
        receipts + lone_drawings,
        cures,
        costs - lone_costs,
        drawings - lone_drawings,
        lone_costs,
        lone_drawings,
    )


def lone_relativities(book: Book, fitted: Fitted) -> Relativities:
    """By the model's columns, from the months in which accounts that have not cured were open."""
    if not book.flows.has_outlays:
        return Relativities()
    some = book.take(book.systematic_sample(_MAX_CELLS // book.horizon, book.ledger.ages.outcome != CURED))
    ledger = some.ledger
    cells, past = past_cash(some)
    lone = (past.lone_costs + past.lone_drawings) / ledger.ead[cells.account]
    accounts_open, _ = _open_by_age(ledger, np.ones(len(some)))
    usual = np.cumsum(ratio(np.bincount(cells.month, lone, book.horizon + 1), accounts_open))
    expected = usual[np.minimum(ledger.close_month, ledger.observed)]
    return Relativities.of(
        fitted.design, Sample(some.accounts), np.bincount(cells.account, lone, len(some)), expected
    )


def _open_by_age(ledger: Ledger, weights: Array) -> tuple[Array, Array]:
    """From month 0: the weight that is open and watched in each, and the product-limit share left open."""
    last = np.minimum(ledger.close_month, ledger.observed)
    at_risk = tail_sums(np.bincount(last, weights, ledger.horizon + 1))
    closing = np.bincount(last, weights * (ledger.close_month <= ledger.observed), ledger.horizon + 1)
    return at_risk, np.cumprod(1 - ratio(closing, at_risk))


def _cures(book: Book, flows: Flows) -> Array:
    """A cure may bring more than the ledger counts, where the balance has grown past the EAD."""
    recovered = book.ledger.ead * book.ledger.recovery_rate
    return np.asarray(np.minimum(flows.amount("cure"), recovered[flows.account]))


def _by_month(sums: Array, base: Array, until: int) -> Array:
    """sums / base. Months past these are like their later half.

    In case a month has had next to no cash, it is (sums + k r) / (base + k), with r the ratio of all months
    from that one on, or of the later half. So nothing is forecast at ages past the last that has had any.
    """
    half = min(len(base) // 2, np.flatnonzero(base).max(initial=0))
    later = ratio(tail_sums(sums), tail_sums(base))[np.minimum(np.arange(len(base)), half)]
    weight = _MIX_SHRINKAGE * base.mean()
    own = ratio(sums + weight * later, base + weight)
    return np.append(own, np.full(until, later[-1]))[:until]


@dataclass(frozen=True)
class CureOdds:
    """How the odds that a unit recovered is the balance of a cure differ by account.

    It is a fractional logit on the model's own columns, with a standard normal prior on each standardised
    slope. Its offset is the logit of the share that the book's months and the account's curve give to date,
    so that a young account, which can only have cured yet, says nothing.
    """

    fitted: Fitted
    intercept: float = 0.0
    slopes: Array | None = None

    @classmethod
    def of(cls, book: Book, fitted: Fitted, cure_shares: Array) -> "CureOdds":
        """`book` is undiscounted, and has no more months than the model or `cure_shares`."""
        ledger = book.ledger
        if fitted.design is None or not fitted.design.names or not cure_shares.any():
            return cls(fitted)
        rows = book.systematic_sample(_MAX_CELLS // book.horizon, ledger.recovery_rate > 0)
        sample = Sample(book.accounts, rows, fitted.preprocessor.economy_of(book))
        with collecting_warnings():  # scoring the same accounts has raised them
            curves = fitted.curves(sample)[:, : book.horizon]
            X = fitted.design.matrix(sample)
        to_date = np.diff(curves, axis=1, prepend=0).clip(0) * (
            np.arange(book.horizon) < ledger.observed[rows, None]
        )
        usual = ratio(to_date @ cure_shares[: book.horizon], to_date.sum(axis=1))
        telling = (usual > 0) & (usual < 1)
        if not telling.any():
            return cls(fitted)
        flows = book.flows.where(book.flows.month <= book.horizon)
        cured = (np.bincount(flows.account, _cures(book, flows), len(book)) / ledger.ead)[rows][telling]
        recovered = ledger.recovery_rate[rows][telling]
        offset = special.logit(usual[telling])
        centre = X.mean(axis=0)
        scale = ratio(1.0, X.std(axis=0))
        Z = np.column_stack([np.ones(len(X)), (X - centre) * scale])[telling]

        def evaluate(theta: Array) -> Evaluation:
            index = offset + Z @ theta
            share = special.expit(index)
            value = cured @ index - recovered @ np.logaddexp(0, index) - theta @ theta / 2
            information = (Z.T * (recovered * share * (1 - share))) @ Z + np.eye(len(theta))
            return value / len(Z), ((cured - recovered * share) @ Z - theta) / len(Z), information / len(Z)

        theta = maximise(evaluate, np.zeros(Z.shape[1]), min_gain=0.0).theta
        return cls(fitted, float(theta[0] - theta[1:] @ (centre * scale)), theta[1:] * scale)

    def of_accounts(self, sample: Sample) -> Array:
        """Against the book's."""
        if self.slopes is None or self.fitted.design is None or not len(sample):
            return np.ones(len(sample))
        with collecting_warnings():
            log_odds = self.intercept + self.fitted.design.matrix(sample) @ self.slopes
        return np.asarray(np.exp(np.clip(log_odds, -_MAX_LOG_ODDS, _MAX_LOG_ODDS)))
