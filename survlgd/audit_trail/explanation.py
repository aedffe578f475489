"""`explain`: one account's way from its dated flows to its recovery, and from its covariates to its LGD."""

import difflib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.display import money, percent
from survlgd.errors import InputError, collecting_warnings, counted, listed
from survlgd.io.provenance import Source, describe_sources
from survlgd.io.values.dates import as_timestamps, month_end
from survlgd.models.interface import Fitted, unfrozen
from survlgd.models.loading import load_model
from survlgd.models.rating_system import RatingSystem
from survlgd.models.remainder import check_same_basis
from survlgd.numerics.blocks import Array
from survlgd.numerics.shapley import shapley_values
from survlgd.options import option, public
from survlgd.portfolio.audit.findings import announced
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import DUST, Monthly, Timing, discount
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.regulatory.later_defaults import economic_of
from survlgd.result import Answer, Outline, Result

_SIGNS = {"receipt": 1, "cure": 1, "cost": -1, "drawing": -1}
_FLOWS = ["date", "month", "kind", "amount", "rule", "discount_factor", "present_value"]
_COUNTS = "counts"
_MAX_PREDICTIONS = 200_000  # for one account's drivers, which take a second or two
_NEIGHBOURS = 100  # on each side of an unknown id in sorted order, among which the nearest are sought


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Result):
    """What `explain` returns.

    Attributes:
        flows: date, month, kind, amount, rule, discount_factor and present_value. The last is amount times
            the factor, and sums to the account's recovery. With a rating system they are the economic flows.
        expected: the same columns for what a model still expects of an open workout, before any drift.
        drivers: driver, value, effect and reference. The average account's LGD comes first, and `effect`
            sums to the predicted LGD. It is empty without a model.
        rating: step, change and lgd, from the pool's long-run average to the final LGD. It is empty without
            a rating system.
        ead, months_observed: the account's.
    """

    _kind = "explain"

    flows: pd.DataFrame
    expected: pd.DataFrame
    drivers: pd.DataFrame
    rating: pd.DataFrame
    ead: float
    months_observed: int
    settings: dict[str, Any]
    warnings: list[str]
    _book: Book
    _sentences: list[str]
    _sources: tuple[Source, ...]

    def _answer(self) -> Answer:
        figures = {
            "EAD": money(self.ead),
            "Recovered so far, in present value": money(self.flows["present_value"].sum()),
            "Months observed": f"{self.months_observed}",
        }
        if len(self.drivers):
            figures["LGD predicted at default"] = percent(self.drivers["effect"].sum())
        return Answer(self._sentences, (), figures)

    def _outline(self) -> Outline:
        details = {
            "Still expected": self.expected,
            "From the average account to the predicted LGD": self.drivers,
            "From the pool's average to the final LGD": self.rating,
        }
        return Outline(self._kind, "Flows", self.flows, details, sources=self._sources, book=self._book)

    def tables(self) -> dict[str, pd.DataFrame]:
        others = {name: getattr(self, name) for name in ("expected", "drivers", "rating")}
        return {"flows": self.flows} | {name: table for name, table in others.items() if len(table)}


@public
def explain(book: Portfolio, account: Any, model: Any = None, *, rates: Any = None) -> Explanation:
    """Trace one account, so that its figures can be redone in a spreadsheet.

    Args:
        book: a `Portfolio` with payments.
        account: the account's id.
        model: a fitted model, a rating system, or the file of either.
        rates: the dated table of rates, for a rating system that was calibrated with one.

    Returns:
        An `Explanation`.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> story = survlgd.explain(book, book.accounts.index[0], survlgd.Cox("age + housing").fit(book))
        >>> story.drivers["driver"].tolist()
        ['average account', 'age', 'housing']
    """
    known = sealed(book, "explain")
    known.payments_for("explain")
    row = _row_of(known, account)
    files = describe_sources(*(each for each in (model, rates) if isinstance(each, str | os.PathLike)))
    if isinstance(model, str | os.PathLike):
        model = load_model(model)
    model = unfrozen(getattr(model, "rating_system", model))
    system = model if isinstance(model, RatingSystem) else None
    if rates is not None and system is None:
        raise InputError(f"{option('rates')} is for a rating system. Leave it out, or give the system.")
    expected = pd.DataFrame(columns=_FLOWS)
    drivers = pd.DataFrame(columns=["driver", "value", "effect", "reference"])
    rating = pd.DataFrame(columns=["step", "change", "lgd"])
    with collecting_warnings() as said:
        scorer = system.model if system else model
        fitted = None if scorer is None else Fitted(scorer, "explain")
        if model is not None:
            model.training_.check_definition(known)
        if system is None:
            own = known.take(np.array([row]))
            flows = _ledger_flows(own)
            if fitted is not None:
                check_same_basis(fitted.model.training_, known)
                expected = _expected_flows(own, fitted)
            sentences = list(_ledger_sentences(own, flows, expected, fitted))
        else:
            row, flows, rating, sentences = _rated(known, row, system, rates)
        if fitted is not None:
            drivers = _drivers(known, row, fitted)
            sentences.append(_drivers_sentence(drivers, fitted.model.name))
        if system is not None and fitted is not None:
            sentences.append(
                "A calibration places its own defaults by a fit that has not seen them, so it may have this "
                "one in another pool."
            )
    return Explanation(
        flows=flows,
        expected=expected,
        drivers=drivers,
        rating=rating,
        ead=float(known.ledger.ead[row]),
        months_observed=int(known.ledger.observed[row]),
        settings={"account": account, "model": model and model.name},
        warnings=announced(said, known),
        _book=known,
        _sentences=sentences,
        _sources=files,
    )


def _row_of(book: Book, account: Any) -> int:
    """An id may be given as text, as the command line does."""
    ids = book.ids.astype(str)
    wanted = str(account)
    found = np.flatnonzero(ids == wanted)
    if len(found):
        return int(found[0])
    ordered = ids[book.id_order]
    place = int(ordered.searchsorted(wanted))
    same_but_for_case = ids[ids.str.lower() == wanted.strip().lower()]
    near = ordered[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
    nearest = dict.fromkeys([*same_but_for_case, *difflib.get_close_matches(wanted, list(near), 3, 0)])
    raise InputError(
        f"The book has no account {wanted!r}. The nearest ids are {listed(map(repr, list(nearest)[:3]))}."
    )


def _month_ends(book: Book, row: int, months: Array) -> Array:
    start = book.ledger.ages.default_month
    if start is None:
        return np.full(len(months), np.datetime64("NaT", "ns"))
    return as_timestamps(month_end(start[row] + months))


def _lines(dates: Any, months: Any, kind: str, amounts: Any, rules: Any, factors: Any) -> pd.DataFrame:
    values = (dates, np.asarray(months, np.int64), kind, amounts, rules, factors, amounts * factors + 0.0)
    return pd.DataFrame(dict(zip(_FLOWS, values, strict=True)))


def _in_order(parts: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat([part for part in parts if len(part)] or parts[:1])
    return table[table["amount"] != 0].sort_values(["month", "date"], kind="stable", ignore_index=True)


def _ledger_flows(own: Book) -> pd.DataFrame:
    """Of a book of one account: its rows, and then what the ledger's rules added to each month."""
    ledger = own.ledger
    payments = own.tables.payments
    assert payments is not None
    if payments.day is not None and own.settings.as_of is not None:
        payments = payments.select(np.flatnonzero(payments.day <= own.settings.as_of))
    rate = float(np.ravel(ledger.rate)[0])
    timing = Timing.of(payments, ledger.ages)
    rules = np.select(
        [
            timing.before_default,
            timing.month > ledger.ages.months_since_default[0],
            ~timing.counts,
            timing.month > own.horizon,
        ],
        ["before default", "month not yet observed in full", "after the cure", "after the horizon"],
        _COUNTS,
    )
    dates = _month_ends(own, 0, timing.month) if payments.day is None else as_timestamps(payments.day)
    factors = discount(rate, timing.month) * (rules == _COUNTS)
    parts = []
    for role, amounts in payments.flows().items():
        kind = "receipt" if role == "amount" else role
        parts.append(_lines(dates, timing.month, kind, _SIGNS[kind] * amounts, rules, factors))

    flows = own.flows
    within = flows.month <= own.horizon
    rule = np.where(within, "the balance at the cure counts as recovered", "after the horizon")
    factors = discount(rate, flows.month) * within
    parts.append(
        _lines(_month_ends(own, 0, flows.month), flows.month, "cure", flows.amount("cure"), rule, factors)
    )

    months = np.arange(1, own.horizon + 1)
    signed = Monthly.of(flows, flows.net, ledger.ead, own.horizon)
    positive = signed.without_negative_months(own.settings.negative_months)
    before, netted = (
        np.bincount(each.month, each.amount, own.horizon + 1)[1:] for each in (signed, positive)
    )
    factors = discount(rate, months)
    capped = ledger.monthly_rates()[0] * ledger.ead[0] / factors
    netting = "set against receipts" if own.settings.negative_months == "net" else "counted as 0"
    for words, change in ((f"negative month {netting}", netted - before), ("capped at EAD", capped - netted)):
        change = np.where(np.abs(change) > DUST * ledger.ead[0], change, 0)
        parts.append(_lines(_month_ends(own, 0, months), months, "adjustment", change, words, factors))
    return _in_order(parts)


def _expected_flows(own: Book, fitted: Fitted) -> pd.DataFrame:
    months = np.arange(1, own.horizon + 1)
    factors = discount(float(np.ravel(own.ledger.rate)[0]), months)
    amounts = fitted.remainder(own).monthly.sum(axis=0) * own.ledger.ead[0] / factors
    rule = f"expected by {fitted.model.name}"
    return _in_order([_lines(_month_ends(own, 0, months), months, "expected", amounts, rule, factors)])


def _ledger_sentences(
    own: Book, flows: pd.DataFrame, expected: pd.DataFrame, fitted: Fitted | None
) -> Iterator[str]:
    ledger = own.ledger
    ead = ledger.ead[0]
    discounted = (
        f", discounted to default at {100 * np.ravel(ledger.rate)[0]:.4g}%" if np.any(ledger.rate) else ""
    )
    yield (
        f"Account {own.ids[0]} has recovered {money(flows['present_value'].sum())} of an EAD of {money(ead)} "
        f"in {counted(ledger.observed[0], 'month')}{discounted}, which is {percent(ledger.recovery_rate[0])}."
    )
    if not ledger.running[0]:
        why = "closed" if ledger.closed[0] else "past the horizon"
        yield f"The workout is {why}, and its LGD is {percent(1 - ledger.recovery_rate[0])}."
    elif fitted is None:
        yield "The workout is open; a fitted model would show what is still expected."
    else:
        more = expected["present_value"].sum()
        yield (
            f"By month {own.horizon}, and before any drift, {fitted.model.name} expects {money(more)} more, "
            f"which leaves an LGD of {percent(1 - ledger.recovery_rate[0] - more / ead)}."
        )


def _rated(
    book: Book, row: int, system: RatingSystem, rates: Any
) -> tuple[int, pd.DataFrame, pd.DataFrame, list[str]]:
    """The row that starts the account's default, its economic flows, its rating, and those in words."""
    rows = np.array([row])
    if system.basis.indirect_cost_share and system.basis.cost_key != "ead":  # its share depends on the others
        rows = np.arange(len(book))
    elif book.shared_loan is not None and book.shared_loan[row] >= 0:
        rows = np.flatnonzero(book.shared_loan == book.shared_loan[row])
    part = book.take(rows).with_horizon(system.training_.horizon)
    economic = economic_of(part, system, rates)
    defaults = economic.defaults
    first = economic.chains.first[np.searchsorted(rows, row)]
    at = int(np.searchsorted(defaults.row, first))
    own = defaults.flows.where(defaults.flows.account == at)
    dates = _month_ends(part, first, own.month)
    factors = discount(economic.rate[at], own.month)
    start = np.zeros(1, int)
    upfront = -defaults.upfront_cost[[at]]
    flows = _in_order(
        [
            _lines(_month_ends(part, first, start), start, "cost", upfront, "earlier or indirect", 1.0),
            *(
                _lines(dates, own.month, kind, _SIGNS[kind] * values, _COUNTS, factors)
                for kind, values in own.amounts.items()
            ),
        ]
    )
    rated = system.predict(Portfolio(part)).iloc[first]
    levels = {
        f"long-run average of pool {rated['pool']}": rated["long_run_average"],
        "downturn": rated["downturn"],
        "margins": rated["downturn"] + rated["margin"],
        "floor": rated["lgd"],
    }
    lgd = np.array(list(levels.values()), float)
    rating = pd.DataFrame({"step": list(levels), "change": np.diff(lgd, prepend=0), "lgd": lgd})
    drawn = (
        ", with its drawings in the denominator"
        if economic.drawings_in_ead and "drawing" in set(flows["kind"])
        else ""
    )
    sentences = [
        f"Account {part.ids[first]} has an economic LGD so far of {percent(economic.lgd[at])}{drawn}: "
        f"its flows, discounted at {100 * economic.rate[at]:.4g}%, are worth "
        f"{money(flows['present_value'].sum())} against an EAD of {money(defaults.ead[at])}.",
        f"The rating system puts it in pool {rated['pool']}, whose long-run average of {percent(lgd[0])} "
        f"leads to a final LGD of {percent(lgd[-1])}.",
    ]
    if defaults.merged[at] > 1:
        sentences.insert(0, f"This loan's {defaults.merged[at]} defaults count as one, from the first.")
    if pd.notna(rated.get("elbe")):
        sentences.append(
            f"On its balance today, ELBE is {percent(rated['elbe'])} and LGD in-default is "
            f"{percent(rated['lgd_in_default'])}."
        )
    return int(rows[first]), flows, rating, sentences


def _drivers(book: Book, row: int, fitted: Fitted) -> pd.DataFrame:
    """Against the mean of each number, and the book's mix of the categories.

    A saved model keeps no means, so they are those of the book's defaults up to the model's date.
    """
    preprocessor = fitted.preprocessor
    accounts = preprocessor.accounts_of(book)
    economy = preprocessor.economy_of(book)
    preprocessor.checked(Sample(accounts, np.array([row]), economy))
    training = accounts
    if fitted.model.training_.as_of is not None and "default_date" in accounts:
        known = (accounts["default_date"] <= fitted.model.training_.as_of) & (book.ledger.observed > 0)
        training = accounts[known] if known.any() else accounts
    factors = fitted.design.factors.values() if fitted.design else ()
    # A number in C() has no level at its mean.
    levelled = {each.expression.bare_column for each in factors if each.levels and each.bins is None}
    names = list(preprocessor.kinds)
    values = accounts.iloc[row][names]
    numbers = [name for name, kind in preprocessor.kinds.items() if kind == "number" and name not in levelled]
    means = training[numbers].astype(float).mean()

    def lgd(is_own: Array) -> Array:
        """`is_own` marks, in each row, the covariates that take the account's own value."""
        usual, weights = _usual_mix(training[names].assign(**means), _MAX_PREDICTIONS // len(is_own) + 1)
        subset, which = np.divmod(np.arange(len(is_own) * len(usual)), len(usual))
        mixed = accounts.iloc[np.full(len(subset), row)].reset_index(drop=True)
        for at, name in enumerate(names):
            choices = pd.Series([*usual[name], values[name]]).to_numpy()
            mixed[name] = choices[np.where(is_own[subset, at], len(usual), which)]
        return np.asarray(1 - fitted.rates(Sample(mixed, None, economy)).reshape(len(is_own), -1) @ weights)

    average, effects = shapley_values(lgd, len(names))
    return pd.DataFrame(
        {
            "driver": ["average account", *names],
            "value": ["", *map(_shown, values)],
            "effect": [average, *effects],
            "reference": ["", *(_shown(means.get(name, "the book's mix")) for name in names)],
        }
    )


def _usual_mix(table: pd.DataFrame, limit: int) -> tuple[pd.DataFrame, Array]:
    """The distinct rows and their shares. Of too many, so many are taken, evenly spread over the accounts."""
    if not table.shape[1]:
        return table.iloc[:1], np.ones(1)
    shares = table.groupby(list(table), observed=True, dropna=False).size() / len(table)
    if len(shares) > limit:
        taken = np.searchsorted(shares.cumsum(), (np.arange(limit) + 0.5) / limit)
        return shares.index[taken].to_frame(index=False), np.full(limit, 1 / limit)
    return shares.index.to_frame(index=False), shares.to_numpy()


def _shown(value: Any) -> str:
    if pd.isna(value):
        return "missing"
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def _drivers_sentence(drivers: pd.DataFrame, model: str) -> str:
    effects = drivers.set_index("driver")["effect"]
    sentence = f"At default, {model} predicts an LGD of {percent(effects.sum())}"
    if len(effects) == 1:
        return f"{sentence}."
    largest = effects.iloc[1:].abs().idxmax()
    return (
        f"{sentence}, against {percent(effects.iloc[0])} for the average account; {largest} has the largest "
        f"effect, of {100 * effects[largest]:+.1f} points."
    )
