"""What expected recovery is made of: receipts, costs and the balances of cures, by month and by account."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from survlgd.design.sample import Sample
from survlgd.errors import collecting_warnings
from survlgd.forecasting.drift import shrunk
from survlgd.models.interface import Fitted
from survlgd.numerics.blocks import Array, ratio, tail_sums
from survlgd.numerics.newton import Evaluation, maximise
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import Flows

_MIX_SHRINKAGE = 0.01  # the weight of the mean month in each month's mix; a judgement
_MAX_LOG_ODDS = 20  # keeps those of an account far outside the book finite
_MAX_CELLS = 3_000_000  # accounts x months, from which the odds of a cure are learned


@dataclass(frozen=True)
class CashMix:
    """Splits expected cash as the book's own splits: by month of the workout, for each unit recovered.

    Drawings are set against the receipts.
    """

    costs: Array
    cures: Array
    drawings: Array
    uncovered: Array  # costs and drawings that no receipt of the same account covers, which the ledger floors

    @classmethod
    def of(cls, book: Book, until: int) -> "CashMix":
        """`book` is undiscounted. Months past its horizon are like the later half of those within."""
        paid = book.payments_for("A forecast")
        recovered = np.bincount(paid.indices, paid.data, book.horizon)
        if not recovered.any():
            return cls(*np.zeros((4, until)))
        flows = book.flows.where(book.flows.month <= book.horizon)
        short = np.bincount(flows.account, flows.net, len(book)) < 0

        def share(values: Array) -> Array:
            sums = np.bincount(flows.month - 1, values, book.horizon)
            own = _by_month(sums, recovered, until)
            # The ledger nets the costs of a month without cash against other months, which so bear them.
            whole = _by_month(sums, recovered, book.horizon) @ recovered
            return np.asarray(
                own + max(sums.sum() - whole, 0) / recovered.sum() * (np.arange(until) < book.horizon)
            )

        return cls(
            costs=share(flows.amount("cost")),
            cures=np.minimum(share(_cures(book, flows)), 1),
            drawings=share(flows.amount("drawing")),
            uncovered=share(-flows.net * short[flows.account]),
        )


def _cures(book: Book, flows: Flows) -> Array:
    """A cure may bring more than the ledger counts, where the balance has grown past the EAD."""
    recovered = book.ledger.ead * book.ledger.recovery_rate
    return np.asarray(np.minimum(flows.amount("cure"), recovered[flows.account]))


def cured_shares(book: Book) -> Array:
    """Of each account's EAD, within the horizon."""
    flows = book.flows.where(book.flows.month <= book.horizon)
    return np.asarray(np.bincount(flows.account, _cures(book, flows), len(book)) / book.ledger.ead)


def _by_month(sums: Array, base: Array, until: int) -> Array:
    """sums / base, shrunk towards the pooled ratio in case a month has had next to no cash.

    That is (sums + k mean(sums)) / (base + k mean(base)). Later months are like the later half of these.
    """
    own = ratio(shrunk(sums, _MIX_SHRINKAGE), shrunk(base, _MIX_SHRINKAGE))
    later = slice(len(base) // 2, None)
    beyond = sums[later].sum() / base[later].sum() if base[later].any() else own[-1]
    return np.append(own, np.full(max(until - len(base), 0), beyond))[:until]


@dataclass(frozen=True)
class GrossCash:
    """The cash behind a recovery that is no cure: dated as it falls, and not as the ledger nets it."""

    receipts: Array  # for each unit recovered in the month, less drawings
    costs: Array  # the same, of those that the same month's receipts cover
    lone_costs: Array  # the others, such as legal costs before a sale: for each unit of EAD that is not cured

    @classmethod
    def of(cls, book: Book, until: int) -> "GrossCash":
        """`book` is undiscounted."""
        ledger = book.ledger
        paid = book.payments_for("A price")
        months = book.horizon
        flows = book.flows.where(book.flows.month <= months)
        cures = np.bincount(flows.month - 1, _cures(book, flows), months)
        recovered = np.maximum(np.bincount(paid.indices, paid.data, months) - cures, 0)
        received = flows.repaid - flows.amount("cure")
        # As in the ledger, nothing counts beyond the EAD.
        excess = np.maximum(np.bincount(flows.account, flows.net, len(book)) - ledger.ead, 0)
        kept = 1 - np.clip(ratio(excess, np.bincount(flows.account, received, len(book))), 0, 1)
        cells, cell = np.unique(flows.account * np.int64(months) + flows.month - 1, return_inverse=True)
        receipts = np.bincount(cell, received * kept[flows.account], len(cells))
        costs = np.bincount(cell, flows.amount("cost"), len(cells))
        covered = np.minimum(costs, np.maximum(receipts, 0))

        def monthly(values: Array) -> Array:
            return np.bincount(cells % months, values, months)

        watched = tail_sums(np.bincount(ledger.observed, ledger.ead, months + 1))[1:]
        uncured = 1 - ratio(cures, watched)[:until].sum()
        lone = ratio(monthly(costs - covered), watched * uncured)
        return cls(
            receipts=np.maximum(_by_month(monthly(receipts), recovered, until), 0),
            costs=_by_month(monthly(covered), recovered, until),
            lone_costs=np.append(lone, np.zeros(until))[:until],
        )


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
        cured = cured_shares(book)[rows][telling]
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
