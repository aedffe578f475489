"""`competing-risks`: the chance of each way of ending in each month, and the recovery that goes with it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.sample import Sample
from survlgd.errors import FitError, InputError, check_choice, check_whole
from survlgd.limits import MAX_HORIZON
from survlgd.models import saved_format as saved
from survlgd.models.base import ModelWithEstimates
from survlgd.models.severity import (
    HAIRCUT,
    MONTH_TERMS,
    SEVERITY,
    Severity,
    fit_open,
    with_min_events_per_variable,
    with_months,
)
from survlgd.models.sql_arithmetic import Sql, Value, exp, expit, fill, ln, total
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import Training, TrainingBook, learn_design, matrix_of
from survlgd.numerics.blocks import Array, ratio, slices, tail_sums
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.multinomial_hazards import Exit, ExitProblem
from survlgd.numerics.regression import Rows
from survlgd.options import has_settings
from survlgd.parallel import on_threads
from survlgd.portfolio.book import Book
from survlgd.portfolio.collateral import VALUE
from survlgd.portfolio.outcomes import EXITS, OPEN, STATES, Exits, why_no_outcomes
from survlgd.wording import of_models

_RATES = tuple(f"rate_if_{state}" for state in STATES)
_COLLATERAL = "collateral"  # the part that makes the design ask for the value, and follow the price index
_MIN_EXITS_PER_PIECE = 10  # a judgement: the piece's hazard then has an error of about a third
_DIFFERENCE_STEP = 1e-4  # of a series' standard deviation, for a slope by forward differences
_SLOPE_ACCOUNTS = 2000  # over which that slope is averaged
# These only keep logarithms, exponentials and quotients finite.
_MIN_SURVIVORS = 0.01
_MIN_BALANCE = 1e-9
_MIN_RATE = 1e-300
_MAX_LOG_ODDS = 300
_MAX_INDEX = 200.0  # beyond it, the odds of all endings are scaled down alike, which keeps their shares


def baseline_pieces(exits: Array, certain: Array, seen: int, cuts: Sequence[int] | None) -> Array:
    """Each month's piece of a piecewise-constant baseline. It is -1 where the exit is taken to be impossible.

    The pieces are as short as the exits by month allow. A month that no account survives, as under a
    write-off policy, is a piece of its own.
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
            later = exits[month + 1 :][~certain[month + 1 :]].sum()
            if min(so_far, later) >= _MIN_EXITS_PER_PIECE:
                number += 1
                so_far = 0
        if exits.sum() < _MIN_EXITS_PER_PIECE:  # too few to show that the first months have none
            piece[:] = 1
    piece = np.where(certain, piece.max() + 1 + months, piece)
    used = (np.bincount(piece, exits)[piece] > 0) & (months < seen)
    return np.where(used, np.searchsorted(np.unique(piece[used]), piece), -1)


@dataclass(frozen=True)
class _Cover:
    """The collateral's value over EAD."""

    at_default: Array
    prices: Array  # vintages x months, relative to the price at default
    vintage: Array  # of each account

    def by_month(self, rows: slice) -> Array:
        return np.asarray(self.at_default[rows, None] * self.prices[self.vintage[rows]])

    def at_exit(self, rows: Array, month: Array) -> Array:
        return np.asarray(self.at_default[rows] * self.prices[self.vintage[rows], month - 1])


@dataclass(frozen=True)
class _Future:
    """From an age on. The first two are accounts x months, and `ends` and `recovered` have exits first."""

    still_open: Array
    open_rate: Array
    ends: Array  # the chance of that exit in that month
    recovered: Array  # that chance times the rate that goes with it

    def curve(self) -> Array:
        rates = np.cumsum(self.recovered.sum(axis=0), axis=1) + self.still_open * self.open_rate
        return np.asarray(np.clip(np.minimum(np.maximum.accumulate(rates, axis=1), rates[:, -1:]), 0, 1))


@has_settings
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
        formulas: by part, in place of `formula`. The hazards are "cured", "paid" and "lost", and take
            `current(x)`. The rates are "rate_if_cured", "rate_if_paid", "rate_if_lost" and "rate_if_open".
        baseline_cuts: the months after which a new piece starts. By default each piece has ten exits or more.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> parts = survlgd.CompetingRisks("utilisation").fit(book).predict_outcomes(book)
        >>> float(parts[["cured", "paid", "lost", "open"]].sum(axis=1).mean().round(9))
        1.0
    """

    formulas: Mapping[str, str] | None = None
    baseline_cuts: Sequence[int] | None = None

    name = "competing-risks"
    _follows_economy = True
    _parameters: ClassVar[saved.Fields] = {
        "estimates": ("estimates_", saved.ESTIMATES),
        "log_odds": ("log_odds_", saved.rectangle(saved.NUMBER, float)),
        "severity": ("severity_", saved.by_name(SEVERITY)),
        "open_level": ("open_level_", saved.NUMBERS),
        "economy_slopes": ("economy_slopes_", saved.NUMBERS),
        "swapped_slopes": ("swapped_slopes_", saved.FLAG),
    }

    def _check_can_learn_from(self, data: TrainingBook) -> None:
        super()._check_can_learn_from(data)
        if not isinstance(self.formulas, Mapping | None):
            raise InputError("formulas must map parts to formulas, as in {'cured': 'utilisation'}.")
        for part in self.formulas or {}:
            check_choice("A part in formulas", part, (*EXITS, *_RATES))
        for month in np.ravel(self.baseline_cuts or []).tolist():
            check_whole("A month in baseline_cuts", month, 1, MAX_HORIZON)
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
            self.notes_.append(of_models.EXITS_INFERRED_FROM_CASH)
        X = matrix_of(self._design, "observed", book)
        weights = book.ledger.weights(self.weighting)[seen]
        rows = Rows(X, book.ledger.recovery_rate[seen], weights, book.clusters(seen))
        pieces = [
            self._fit_hazards(rows, exits, sample, book.horizon),
            *self._fit_severities(rows, exits, sample, book.horizon),
        ]
        ending = np.where(exits.kind == OPEN, exits.month + 1, exits.month)
        cumulative = np.cumsum(book.ledger.monthly_rates(seen), axis=1)
        still_open = np.arange(1, book.horizon + 1) < ending[:, None]
        age = book.ledger.observed[seen]
        self.open_level_, of_open = fit_open(
            _RATES[OPEN], rows, self._columns(_RATES[OPEN]), cumulative, still_open, age
        )
        self._store_estimates(Estimates.joined([*pieces, of_open], [1.0] + [0.0] * len(pieces)))
        some = Sample(sample.frame, book.systematic_sample(_SLOPE_ACCOUNTS), sample.economy)
        self.economy_slopes_ = self._measure_economy(some)

    def _learn_parts(self, data: TrainingBook, book: Book) -> None:
        parts = dict(self.formulas or {})
        covariates = book.tables.covariates
        if VALUE in covariates and covariates[VALUE].dtype.kind in "iuf" and (covariates[VALUE] > 0).any():
            parts[_COLLATERAL] = f"I({VALUE} / ead)"
            if self.formula is None and not (covariates[VALUE] < 0).any():
                # Whether a sale repays the loan turns on the cover, which no sum of the default terms gives.
                default = learn_design(data, "observed", None, {}, self.winsorise, self.weighting).design
                parts = dict.fromkeys(EXITS[1:], f"{default.formula} + log1p({VALUE} / ead)") | parts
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
        at_risk = tail_sums(counts.sum(axis=0))
        survivors = at_risk - counts[:OPEN].sum(axis=0)
        certain = (survivors == 0) & (at_risk > 0)
        width = len(design.names)
        chosen = []
        levels = []
        for kind, name in enumerate(EXITS):
            events = int(counts[kind].sum())
            if not events:
                self.notes_.append(of_models.exit_never_seen(name))
                continue
            followed = design.current.get(name if name in design.parts else "main", ())
            current = [width + design.followed.index(each) for each in followed]
            wanted = np.append(self._columns(name), current).astype(np.intp)
            columns = with_min_events_per_variable(wanted, events)
            if len(columns) < len(wanted):
                self.notes_.append(of_models.hazard_without_covariates(name, events))
            piece = baseline_pieces(counts[kind], certain, int(exits.month.max()), self.baseline_cuts)
            own = columns < width
            chosen.append(Exit(name, kind, piece, columns[own], columns[~own] - width))
            left = np.bincount(piece + 1, counts[kind])[1:]
            stayed = np.bincount(piece + 1, survivors)[1:]
            levels.append(np.log(left / np.maximum(stayed, _MIN_SURVIVORS)))
        vintage = np.zeros(len(exits.kind), np.intp)
        calendar = None
        if any(len(each.followed) for each in chosen):
            vintage, calendar = sample.calendar(design.followed, exits.month, months)
        y = np.column_stack([exits.kind, exits.month, vintage])
        estimates, log_odds = ExitProblem(replace(rows, y=y), chosen, calendar).fit(levels, certain)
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
            at_exit = cover.at_exit(chosen, month) if cover and name == "lost" else None
            part = _RATES[kind]
            self.severity_[name], estimates = Severity.fit(part, own, self._columns(part), at_exit)
            pieces.append(estimates)
            if at_exit is not None and not estimates.has(HAIRCUT):
                self.notes_.append(of_models.HAIRCUT_NOT_ESTIMATED)
        return pieces

    def _cover(self, sample: Sample, months: int) -> _Cover | None:
        if _COLLATERAL not in self._design.parts:
            return None
        cover = np.maximum(np.nan_to_num(sample.numbers(VALUE) / sample.numbers("ead")), 0)
        if _COLLATERAL not in self._design.current:
            return _Cover(cover, np.ones((1, months)), np.zeros(len(sample), np.intp))
        assert sample.economy is not None
        index = self._design.current[_COLLATERAL]
        vintage, prices = sample.economy.paths(index, sample.default_months() - 1, months + 1)
        return _Cover(cover, prices[:, 1:, 0] / prices[:, :1, 0], vintage)

    def _futures(
        self,
        sample: Sample,
        summary: Callable[[_Future, slice], Array],
        age: Array | None = None,
        shift: Array | None = None,
    ) -> Array:
        """`summary` of each block's `_Future`, stacked. `shift` moves the followed columns after default."""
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
                cover = replace(cover, prices=cover.prices * moved[..., price] / values[..., price])

        def of_block(rows: slice) -> Array:
            index = slopes[:, : X.shape[1]] @ X[rows].T
            index -= np.maximum(index.max(axis=0) - _MAX_INDEX, 0)
            odds = np.exp(np.minimum(by_cell[:, vintage[rows]] + index[..., None], _MAX_LOG_ODDS))
            if age is not None:
                odds *= np.arange(months) >= age[rows, None]
            still_open = np.cumprod(1 / (1 + odds.sum(axis=0)), axis=1)
            ends = odds * still_open
            recovered = np.zeros(ends.shape)
            for name, severity in self.severity_.items():
                kind = EXITS.index(name)
                own = cover.by_month(rows) if cover and name == "lost" else None
                rates = severity.rates(_RATES[kind], self.estimates_, X[rows], width, months, own)
                recovered[kind] = ends[kind] * rates
            open_index = self.estimates_.index(_RATES[OPEN], X[rows])
            open_rate = special.expit(self.open_level_ + open_index[:, None])
            return summary(_Future(still_open, open_rate, ends, recovered), rows)

        return np.asarray(np.concatenate(on_threads(of_block, slices(len(X), months, 1024))))

    def _curve(self, sample: Sample) -> Array:
        return self._futures(sample, lambda future, _: future.curve())

    def _rate(self, sample: Sample, shift: Array | None = None) -> Array:
        return self._futures(sample, lambda future, _: future.curve()[:, -1], shift=shift)

    def _rate_sql(self, sql: ModelSql) -> Value:
        estimates = self.estimates_
        width = len(self._column_names)
        economy = self.training_.last_values(self._design.followed)
        levels = [
            self.log_odds_[kind] + estimates.slopes(name, width)[len(sql.X) : -2] @ economy
            for kind, name in enumerate(EXITS)
        ]
        indices = [sql.index(estimates, name) for name in EXITS]
        excess = sql.keep(fill("GREATEST({}, {}, {}, {})", *indices, _MAX_INDEX) - _MAX_INDEX, "excess")
        indices = [index - excess for index in indices]

        def rate(kind: int, month: int) -> Value:
            name = EXITS[kind]
            return self.severity_[name].rate_sql(_RATES[kind], estimates, sql, width, month, name == "lost")

        hazards: list[Sql] = []  # by month: -log of the chance of staying open
        terms = []
        for month in range(self.horizon_):
            odds = {
                kind: sql.keep(exp(indices[kind] + level[month]), f"odds {EXITS[kind]} in month {month + 1}")
                for kind, level in enumerate(levels)
                if level[month] > -np.inf
            }
            hazards.append(sql.keep(ln(total([1.0, *odds.values()])), f"hazard in month {month + 1}"))
            recovered = total(each * rate(kind, month + 1) for kind, each in odds.items())
            terms.append(exp(-total(hazards)) * recovered)
        open_rate = expit(sql.index(estimates, _RATES[OPEN]) + self.open_level_[-1])
        return total([*terms, exp(-total(hazards)) * open_rate])

    def _share_to_come(self, sample: Sample, book: Book, rows: Array) -> Array:
        """What the same sums add, from the account's age, to the rate that an open account has by then."""
        age = book.ledger.observed[rows]

        def share(future: _Future, part: slice) -> Array:
            ages = age[part]
            so_far = np.where(ages > 0, future.open_rate[np.arange(len(ages)), ages - 1], 0)[:, None]
            return np.asarray((future.curve() - so_far) / np.maximum(1 - so_far, _MIN_BALANCE))

        return self._futures(sample, share, age)

    def _measure_economy(self, sample: Sample) -> Array:
        """The slope of the log of the mean rate in each followed column, for the forecast's band."""
        if not self._design.followed or sample.economy is None:
            return np.zeros(0)
        spreads = [sample.economy.series[name].values.std() or 1 for name in self._design.followed]
        steps = _DIFFERENCE_STEP * np.array(spreads)
        means = [self._rate(sample, shift).mean() for shift in (None, *np.diag(steps))]
        logs = np.log(np.maximum(means, _MIN_RATE))
        return np.asarray((logs[1:] - logs[0]) / steps)

    def _economy_slopes(self) -> tuple[Array, Array]:
        return self.economy_slopes_, np.zeros((len(self.economy_slopes_),) * 2)

    def predict_outcomes(self, data: Any, scenario: Any = None) -> pd.DataFrame:
        """Each account's LGD, broken into the ways in which its workout may stand at the horizon.

        Returns:
            By account_id: the chances cured, paid, lost and open; the LGD given each, as lgd_if_cured and so
            on; and lgd, the sum of their products. The LGD given a way that has no chance is 0.
        """

        def sums(future: _Future, _: slice) -> Array:
            chances = np.vstack([future.ends.sum(axis=2), future.still_open[:, -1]])
            if_open = future.still_open[:, -1] * future.open_rate[:, -1]
            recovered = np.vstack([future.recovered.sum(axis=2), if_open])
            return np.vstack([chances, chances - recovered]).T

        def table_of(sample: Sample) -> pd.DataFrame:
            return pd.DataFrame(self._futures(sample, sums), sample.frame.index)

        table = self._over_scenarios(data, scenario, False, table_of)
        chances, losses = np.hsplit(table.to_numpy(), 2)
        given = ratio(losses, chances)
        names = [*STATES, *(f"lgd_if_{state}" for state in STATES), "lgd"]
        return pd.DataFrame(np.column_stack([chances, given, losses.sum(axis=1)]), table.index, names)

    def hazards(self, data: Any, scenario: Any = None) -> pd.DataFrame:
        """The chance of each exit in each month, for an account that is open at the month's start.

        Returns:
            By account_id and month: cured, paid and lost.
        """
        sample = self._preprocessor.sample(data, scenario)

        def chances(future: _Future, _: slice) -> Array:
            before = future.still_open + future.ends.sum(axis=0)
            return np.moveaxis(ratio(future.ends, before), 0, -1)

        months = pd.RangeIndex(1, self.horizon_ + 1, name="month")
        index = pd.MultiIndex.from_product([sample.frame.index, months])
        return pd.DataFrame(self._futures(sample, chances).reshape(-1, OPEN), index, list(EXITS))
