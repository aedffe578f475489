"""`competing-risks`: the chance of each way of ending in each month, and the recovery that goes with it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.sample import Sample
from survlgd.errors import FitError, InputError, check_choice, check_whole, counted
from survlgd.models.base import ModelWithEstimates
from survlgd.models.saved_format import ESTIMATES
from survlgd.models.saved_values import FLAG, NUMBER, NUMBERS, Fields, by_name, rectangle
from survlgd.models.severity import (
    HAIRCUT,
    MONTH_TERMS,
    SEVERITY,
    Severity,
    affordable,
    fit_open,
    with_months,
)
from survlgd.models.training import Training, TrainingBook, learn_design, matrix_of
from survlgd.numerics.blocks import Array, slices
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.multinomial_hazards import Exit, ExitProblem
from survlgd.numerics.regression import Rows
from survlgd.parallel import on_threads
from survlgd.portfolio.book import Book
from survlgd.portfolio.collateral import VALUE
from survlgd.portfolio.outcomes import EXITS, OPEN, STATES, Exits, why_no_outcomes

# Each exit's baseline is constant within pieces of the workout, which are as short as the exits allow.

_FEWEST_EXITS = 10  # in a piece


def pieces_of(exits: Array, certain: Array, seen: int, cuts: Sequence[int] | None) -> Array:
    """Each month's piece, from the exits by month. It is -1 where the exit is taken to be impossible.

    A month that no account survives, as under a write-off policy, is a piece of its own.
    """
    months = np.arange(len(exits))
    if cuts is not None:
        piece = np.searchsorted(np.sort(cuts), months + 1)
    else:
        piece = np.zeros(len(exits), np.intp)
        first = int(np.argmax(exits > 0))
        number = 1
        so_far = 0
        for month in months[first:]:
            piece[month] = number
            so_far += exits[month] * ~certain[month]
            if so_far >= _FEWEST_EXITS and exits[month + 1 :][~certain[month + 1 :]].sum() >= _FEWEST_EXITS:
                number += 1
                so_far = 0
        if exits.sum() < _FEWEST_EXITS:  # too few to show that the first months have none
            piece[:] = 1
    piece = np.where(certain, piece.max() + 1 + months, piece)
    used = (np.bincount(piece, exits)[piece] > 0) & (months < seen)
    return np.where(used, np.searchsorted(np.unique(piece[used]), piece), -1)


_RATES = tuple(f"rate_if_{state}" for state in STATES)
_COLLATERAL = "collateral"  # the part that makes the design ask for the value, and follow the price index
_STEP = 1e-4  # of a series' spread, for a slope by differences
_SLOPE_ACCOUNTS = 2000


@dataclass(frozen=True)
class _Future:
    """From an age on. The first two are accounts x months, and `ends` and `recovered` have exits first."""

    still_open: Array
    open_rate: Array
    ends: Array  # the chance of that exit in that month
    recovered: Array  # that chance times the rate that goes with it

    def curve(self) -> Array:
        total = np.cumsum(self.recovered.sum(axis=0), axis=1) + self.still_open * self.open_rate
        return np.asarray(np.clip(np.minimum(np.maximum.accumulate(total, axis=1), total[:, -1:]), 0, 1))


@dataclass(eq=False, repr=False)
class CompetingRisks(ModelWithEstimates):
    """Monthly hazards of cure, repayment and loss, and the recovery rate given the way and the month.

    The hazards are a multinomial logit with a baseline in pieces. Open accounts are censored at their age, so
    the cure rate is not that of the early closures. Counting an account that is open at the horizon as a
    fourth way:

        rate = sum over ways and months of P(that way, then) * E[rate given the way and the month]

    With a `collateral_value`, a lost account recovers E[min(1, h * cover)] for a lognormal h, and a
    fractional logit of the rest.

    Source: the standard discrete-time model of competing risks, with Papke and Wooldridge's (1996) rates.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        formulas: by part, in place of `formula`. The hazards are "cured", "paid" and "lost", and take
            `current(x)`. The rates are "rate_if_cured", "rate_if_paid", "rate_if_lost" and "rate_if_open".
        baseline_cuts: the months after which a new piece starts. By default each piece has ten exits or more.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> parts = survlgd.CompetingRisks("utilisation").fit(book).predict_outcomes(book)
        >>> float(parts[["cured", "paid", "lost", "open"]].sum(axis=1).mean().round(9))
        1.0
    """

    _: KW_ONLY
    formulas: Mapping[str, str] | None = None
    baseline_cuts: Sequence[int] | None = None

    name = "competing-risks"
    _follows_economy = True
    _parameters: ClassVar[Fields] = {
        "estimates": ("estimates_", ESTIMATES),
        "log_odds": ("log_odds_", rectangle(NUMBER, float)),
        "severity": ("severity_", by_name(SEVERITY)),
        "open_level": ("open_level_", NUMBERS),
        "economy_slopes": ("economy_slopes_", NUMBERS),
        "swapped_slopes": ("swapped_slopes_", FLAG),
    }

    def _check_can_learn_from(self, data: TrainingBook) -> None:
        super()._check_can_learn_from(data)
        if not isinstance(self.formulas, Mapping | None):
            raise InputError("formulas must map parts to formulas, as in {'cured': 'utilisation'}.")
        for part in self.formulas or {}:
            check_choice("A part in formulas", part, (*EXITS, *_RATES))
        for month in np.ravel(self.baseline_cuts or []).tolist():
            check_whole("A month in baseline_cuts", month, 1, 600)
        if cause := why_no_outcomes(data.head):
            raise FitError(f"{self.name} needs each workout's end, but {cause}")

    def _fit(self, data: TrainingBook, training: Training) -> None:
        book = data.whole(self.name)
        self.swapped_slopes_ = False  # only a file from version 0.2.0 can have them
        self._learn_parts(data, book)
        seen = book.ledger.observed > 0
        sample = data.sample("observed")
        exits = Exits.of(book)
        exits = Exits(exits.kind[seen], exits.month[seen])
        if (exits.kind == OPEN).all():
            raise FitError("No workout has ended within the horizon, so there is no exit to model. Use cox.")
        if "outcome" not in book.tables.terms:
            self.notes_.append(
                "The book has no outcome, so a closed account is paid or lost by its cash, and none cures."
            )
        X = matrix_of(self._design, "observed", book)
        rows = Rows(
            X, book.ledger.recovery_rate[seen], book.ledger.weights(self.weighting)[seen], book.clusters(seen)
        )
        pieces = [
            self._fit_hazards(rows, exits, sample, book.horizon),
            *self._fit_severities(rows, exits, sample, book.horizon),
        ]
        ending = np.where(exits.kind == OPEN, exits.month + 1, exits.month)
        running = np.cumsum(book.ledger.monthly_rates(seen), axis=1)
        still_open = np.arange(1, book.horizon + 1) < ending[:, None]
        age = book.ledger.observed[seen]
        self.open_level_, of_open = fit_open(
            _RATES[OPEN], rows, self._columns(_RATES[OPEN]), running, still_open, age
        )
        self._keep(Estimates.joined([*pieces, of_open], [1.0] + [0.0] * len(pieces)))
        self.economy_slopes_ = self._measure_economy(
            Sample(sample.frame, book.spread_sample(_SLOPE_ACCOUNTS), sample.economy)
        )

    def _learn_parts(self, data: TrainingBook, book: Book) -> None:
        parts = dict(self.formulas or {})
        covariates = book.tables.covariates
        if VALUE in covariates and covariates[VALUE].dtype.kind in "iuf" and (covariates[VALUE] > 0).any():
            parts[_COLLATERAL] = f"I({VALUE} / ead)"
            if self.formula is None and not (covariates[VALUE] < 0).any():
                # Whether a sale repays the loan turns on the cover, which no sum of the default terms gives.
                usual = learn_design(
                    data, "observed", None, {}, self.winsorise, self.weighting
                ).design.formula
                parts = dict.fromkeys(EXITS[1:], f"{usual} + log1p({VALUE} / ead)") | parts
            if book.settings.price_index is not None:
                parts[_COLLATERAL] += f" + current({book.settings.price_index})"
        design = self._learn_design(data, "observed", parts)
        if following := design.current.keys() & set(_RATES):
            raise InputError(
                f"current() acts on the hazards, and not on {min(following)}. Leave it out there."
            )

    def _columns(self, part: str) -> Array:
        return np.array(self._design.columns(part), np.intp)

    @property
    def _column_names(self) -> list[str]:
        return [*super()._column_names, *MONTH_TERMS]

    def _fit_hazards(self, rows: Rows, exits: Exits, sample: Sample, months: int) -> Estimates:
        design = self._design
        counts = np.zeros((len(STATES), months))
        np.add.at(counts, (exits.kind, exits.month - 1), 1)
        at_risk = np.cumsum(counts.sum(axis=0)[::-1])[::-1]
        certain = (counts[:OPEN].sum(axis=0) == at_risk) & (at_risk > 0)
        chosen = []
        levels = []
        for kind, name in enumerate(EXITS):
            total = int(counts[kind].sum())
            if not total:
                self.notes_.append(f"No account is {name} within the horizon, so that exit has no chance.")
                continue
            followed = design.current.get(name if name in design.parts else "main", ())
            columns = np.append(
                self._columns(name), [len(design.names) + design.followed.index(each) for each in followed]
            ).astype(np.intp)
            if len(columns) > len(columns := affordable(columns, total)):
                self.notes_.append(f"With {counted(total, 'account')} {name}, that hazard has no covariates.")
            piece = pieces_of(counts[kind], certain, int(exits.month.max()), self.baseline_cuts)
            own = columns < len(design.names)
            chosen.append(Exit(name, kind, piece, columns[own], columns[~own] - len(design.names)))
            sums = [
                np.bincount(piece + 1, values)[1:]
                for values in (counts[kind], at_risk - counts[:OPEN].sum(axis=0))
            ]
            levels.append(np.log(sums[0] / np.maximum(sums[1], 0.01)))
        vintage = np.zeros(len(exits.kind), np.intp)
        calendar = None
        if any(len(each.followed) for each in chosen):
            vintage, calendar = sample.calendar(design.followed, exits.month, months)
        problem = ExitProblem(
            replace(rows, y=np.column_stack([exits.kind, exits.month, vintage])), chosen, calendar
        )
        estimates, log_odds = problem.fit(levels, certain)
        self.log_odds_ = np.full((OPEN, months), -np.inf)
        self.log_odds_[[each.kind for each in chosen]] = log_odds
        return estimates

    def _fit_severities(self, rows: Rows, exits: Exits, sample: Sample, months: int) -> list[Estimates]:
        self.severity_: dict[str, Severity] = {}
        cover = self._cover(sample, months)
        pieces = []
        for kind, name in enumerate(EXITS):
            chosen = np.flatnonzero(exits.kind == kind)
            if not len(chosen):
                continue
            month = exits.month[chosen]
            own = rows.where(chosen)
            own = replace(own, X=with_months(own.X, month, len(self._design.followed)))
            at_exit = (
                None
                if cover is None or name != "lost"
                else cover[0][chosen] * cover[1][cover[2][chosen], month - 1]
            )
            self.severity_[name], estimates = Severity.fit(
                _RATES[kind], own, self._columns(_RATES[kind]), at_exit
            )
            pieces.append(estimates)
            if at_exit is not None and not estimates.has(HAIRCUT):
                self.notes_.append(
                    "Too few secured accounts have been lost to show a haircut, so prices change no loss."
                )
        return pieces

    def _cover(self, sample: Sample, months: int) -> tuple[Array, Array, Array] | None:
        """Value over EAD at default; by vintage and month, the price relative to then; the vintages."""
        if _COLLATERAL not in self._design.parts:
            return None
        cover = np.maximum(np.nan_to_num(sample.numbers(VALUE) / sample.numbers("ead")), 0)
        if _COLLATERAL not in self._design.current:
            return cover, np.ones((1, months)), np.zeros(len(sample), np.intp)
        assert sample.economy is not None
        vintage, prices = sample.economy.paths(
            self._design.current[_COLLATERAL], sample.default_months() - 1, months + 1
        )
        return cover, prices[:, 1:, 0] / prices[:, :1, 0], vintage

    def _futures(self, sample: Sample, age: Array | None, summary: Any, shift: Array | None = None) -> Array:
        """`summary` of each block's `_Future`, stacked.

        `shift` is added to the followed columns after default.
        """
        X = self._matrix(sample)
        months = self.log_odds_.shape[1]
        width = len(self._column_names)
        slopes = np.array([self.estimates_.slopes(name, width) for name in EXITS])
        followed = self._design.followed
        vintage = np.zeros(len(X), np.intp)
        by_cell = self.log_odds_[:, None]
        cover = self._cover(sample, months)
        if followed:
            vintage, values = sample.paths(followed, months)
            moved = values if shift is None else values + shift
            by_cell = by_cell + np.moveaxis(moved @ slopes[:, X.shape[1] : -2].T, -1, 0)
            if cover is not None and _COLLATERAL in self._design.current:
                price = followed.index(self._design.current[_COLLATERAL][0])
                cover = (cover[0], cover[1] * moved[..., price] / values[..., price], cover[2])

        def of(rows: slice) -> Array:
            odds = np.exp(
                np.minimum(by_cell[:, vintage[rows]] + (slopes[:, : X.shape[1]] @ X[rows].T)[..., None], 300)
            )
            if age is not None:
                odds *= np.arange(months) >= age[rows, None]
            still_open = np.cumprod(1 / (1 + odds.sum(axis=0)), axis=1)
            ends = odds * still_open
            recovered = np.zeros(ends.shape)
            for name, severity in self.severity_.items():
                kind = EXITS.index(name)
                own = (
                    None
                    if cover is None or name != "lost"
                    else cover[0][rows, None] * cover[1][cover[2][rows]]
                )
                recovered[kind] = ends[kind] * severity.rates(
                    _RATES[kind], self.estimates_, X[rows], width, months, own
                )
            open_rate = special.expit(
                self.open_level_ + self.estimates_.index(_RATES[OPEN], X[rows])[:, None]
            )
            return np.asarray(summary(_Future(still_open, open_rate, ends, recovered), rows))

        return np.asarray(np.concatenate(on_threads(of, slices(len(X), months, 1024))))

    def _curve(self, sample: Sample) -> Array:
        return self._futures(sample, None, lambda future, _: future.curve())

    def _rate(self, sample: Sample) -> Array:
        return self._futures(sample, None, lambda future, _: future.curve()[:, -1])

    def _share_to_come(self, sample: Sample, book: Book, rows: Array) -> Array:
        """What the same sums add, from the account's age, to the rate that an open account has by then."""
        age = book.ledger.observed[rows]

        def share(future: _Future, part: slice) -> Array:
            so_far = np.where(age[part] > 0, future.open_rate[np.arange(len(age[part])), age[part] - 1], 0)[
                :, None
            ]
            return np.asarray((future.curve() - so_far) / np.maximum(1 - so_far, 1e-9))

        return self._futures(sample, age, share)

    def _measure_economy(self, sample: Sample) -> Array:
        """The slope of the log of the mean rate in each followed column, for the forecast's band."""
        if not self._design.followed or sample.economy is None:
            return np.zeros(0)
        steps = np.diag(
            [_STEP * (sample.economy.series[name].values.std() or 1) for name in self._design.followed]
        )
        means = [
            self._futures(sample, None, lambda future, _: future.curve()[:, -1], shift).mean()
            for shift in (None, *steps)
        ]
        return np.asarray(
            np.diff(np.log(np.maximum(np.column_stack([np.full(len(steps), means[0]), means[1:]]), 1e-300)))[
                :, 0
            ]
            / np.diag(steps)
        )

    def _economy_slopes(self) -> tuple[Array, Array]:
        return self.economy_slopes_, np.zeros((len(self.economy_slopes_),) * 2)

    def predict_outcomes(self, data: Any, scenario: Any = None) -> pd.DataFrame:
        """Each account's LGD, broken into the ways in which its workout may stand at the horizon.

        Args:
            data: a `Portfolio`, or a table of accounts, defaulted or not.
            scenario: constants, or a dated table or file of futures, as `predict` takes them.

        Returns:
            By account_id: the chances cured, paid, lost and open; the LGD given each, as lgd_if_cured and so
            on; and lgd, the sum of their products. The LGD given a way that has no chance is 0.
        """

        def sums(future: _Future, _: slice) -> Array:
            chances = np.vstack([future.ends.sum(axis=2), future.still_open[:, -1]])
            recovered = np.vstack(
                [future.recovered.sum(axis=2), (future.still_open * future.open_rate)[:, -1]]
            )
            return np.vstack([chances, chances - recovered]).T

        table = self._over_scenarios(
            data,
            scenario,
            False,
            lambda sample: pd.DataFrame(self._futures(sample, None, sums), sample.frame.index),
        )
        chances, losses = np.hsplit(table.to_numpy(), 2)
        given = np.divide(losses, chances, out=np.zeros(losses.shape), where=chances > 0)
        names = [*STATES, *(f"lgd_if_{state}" for state in STATES), "lgd"]
        return pd.DataFrame(np.column_stack([chances, given, losses.sum(axis=1)]), table.index, names)

    def hazards(self, data: Any, scenario: Any = None) -> pd.DataFrame:
        """The chance of each exit in each month, for an account that is open at the month's start.

        Args:
            data: a `Portfolio`, or a table of accounts, defaulted or not.
            scenario: constants, or a dated table or file of futures, as `predict` takes them.

        Returns:
            By account_id and month: cured, paid and lost.
        """
        sample = self._intake.sample(data, scenario)

        def chances(future: _Future, _: slice) -> Array:
            before = future.still_open + future.ends.sum(axis=0)
            return np.asarray(np.moveaxis(future.ends / np.maximum(before, 1e-300), 0, -1))

        index = pd.MultiIndex.from_product(
            [sample.frame.index, pd.RangeIndex(1, self.horizon_ + 1, name="month")]
        )
        return pd.DataFrame(self._futures(sample, None, chances).reshape(-1, OPEN), index, list(EXITS))
