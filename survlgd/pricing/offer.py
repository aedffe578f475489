"""A seller's list of accounts, how it differs from the buyer's book, and the cash that it should bring."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.formula import Expression, written
from survlgd.design.sample import Sample
from survlgd.errors import InputError, collecting_warnings, counted, listed, warn
from survlgd.forecasting.cash_mix import past_cash
from survlgd.forecasting.projection import (
    DRIFT_SAMPLE,
    Cohorts,
    ExpectedCash,
    OpenAccounts,
    Projection,
    Valuation,
    with_relative_hazards,
)
from survlgd.forecasting.relativities import Relativities
from survlgd.io.layouts.side_tables import read_accounts, read_frame
from survlgd.io.values.dates import last_whole_month
from survlgd.models.diagnostics import drift
from survlgd.models.interface import Fitted, Traits
from survlgd.numerics.blocks import Array
from survlgd.numerics.newton import invert
from survlgd.options import ReadOptions
from survlgd.portfolio.book import Book
from survlgd.wording.of_answers import offer_dates_unused, offer_macro_filled

GROUP = "portfolio"
_BALANCES = ("ead", "face_value", "balance")
_BLOCK_CELLS = 2_000_000  # accounts x months held at once
_MAX_PEERS = 50_000
_DAYS_A_MONTH = 365.25 / 12
_MIN_GROUPS = 3  # the fewest whose spread Student's t can bound usefully
# These are judgements.
_MIN_VARIANCE_SHARE = (
    0.001  # of the mean group's, so that one which paid just as expected has a finite weight
)
_MAX_FRESH_MONTHS = 3
_MATERIAL_BIAS = 0.1
_BIAS_STD_ERRORS = 3


@dataclass(frozen=True)
class Offer:
    """`outside` marks the accounts with a number beyond the book's range, or a level that it lacks."""

    frame: pd.DataFrame
    segment: str | None
    purchase_date: pd.Timestamp | None
    against_book: pd.DataFrame
    outside: Array

    @classmethod
    def read(
        cls, source: Any, book: Book, fitted: Fitted, segment: str | None, options: ReadOptions
    ) -> "Offer":
        kinds = fitted.preprocessor.kinds
        numbers = dict.fromkeys(_BALANCES, "money")
        usual = fitted.model.training_.columns
        if isinstance(source, pd.DataFrame):
            frame = read_frame(source, options, kinds | numbers, usual)
        else:
            others = {GROUP: "category", segment or GROUP: "category", "purchase_date": "date"}
            others["default_date"] = "category"
            frame = read_accounts(source, options, others | kinds | numbers, usual)
        if not len(frame):
            raise InputError("The offer has no accounts. Give a row for each.")
        if frame.index.has_duplicates:
            twice = Sample(frame).ids(frame.index.duplicated())
            raise InputError(f"The offer repeats account {twice}. Give each account one row.")
        frame = frame.assign(ead=_face_value(frame), **_economy_today(frame, book, fitted))
        if lacking := [name for name in kinds if name not in frame]:
            shared = [(Expression.column(name),) for name in kinds if name in frame and name != "ead"]
            raise InputError(
                f"The offer lacks {listed(map(repr, lacking), 30)}, which the model reads. Ask the seller "
                "for it, or give a formula without it, such as "
                f"'log(ead){' + ' + written(shared) if shared else ''}'."
            )
        shares = {}
        outside = np.zeros(len(frame), bool)
        for name, kind in kinds.items():
            beyond = _beyond(Sample(frame), Sample(book.accounts), name, kind)
            shares[name] = np.average(beyond, weights=frame["ead"])
            outside |= beyond
        table = drift(fitted.model, frame)[["covariate", "psi", "drifted", "missing", "unseen_levels"]]
        table["face_value_outside"] = table["covariate"].map(shares)
        _warn_of_age(frame, book)
        # The months of collection count from the purchase, and not from a default that the seller dates.
        frame = frame.drop(columns="default_date", errors="ignore")
        if segment is None and GROUP in frame:
            segment = GROUP
        return cls(frame, segment, _purchase_date(frame), table, outside)


def _face_value(frame: pd.DataFrame) -> Array:
    names = [name for name in _BALANCES if name in frame]
    if not names:
        raise InputError(
            "The offer has no column of balances. Call it ead, face_value or balance, or as the book does."
        )
    values = Sample(frame).numbers(names[0])
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            f"{names[0]} is blank or not above 0 for {counted(bad.sum(), 'offered account')}: "
            f"{Sample(frame).ids(bad)}. Correct them, or leave them out."
        )
    return values


def _warn_of_age(frame: pd.DataFrame, book: Book) -> None:
    if "default_date" not in frame or book.as_of is None or "purchase_date" in book.tables.columns.values():
        return
    dates = pd.to_datetime(frame["default_date"].astype(object), format="ISO8601", errors="coerce", utc=True)
    months = (book.as_of - dates.dt.tz_localize(None)).dt.days.mean() / _DAYS_A_MONTH
    if not months < _MAX_FRESH_MONTHS:
        warn(offer_dates_unused(months))


def _economy_today(frame: pd.DataFrame, book: Book, fitted: Fitted) -> dict[str, float]:
    economy = fitted.preprocessor.economy_of(book)
    if economy is None:
        return {}
    names = [name for name in fitted.preprocessor.kinds if name in economy.series and name not in frame]
    if names:
        warn(offer_macro_filled(names))
    return {name: float(economy.series[name].at(np.array(economy.today))) for name in names}


def _purchase_date(frame: pd.DataFrame) -> pd.Timestamp | None:
    if "purchase_date" not in frame:
        return None
    dates = pd.to_datetime(frame["purchase_date"].astype(object), format="ISO8601", errors="coerce")
    if dates.isna().any() or dates.dt.to_period("M").nunique() > 1:
        raise InputError(
            "The offer's purchase_date must be dates in one month, written as 2025-01-31. "
            "Price each purchase apart, or leave the column out."
        )
    return dates.max()


def _beyond(offer: Sample, book: Sample, name: str, kind: str) -> Array:
    if kind == "number":
        seen = book.numbers(name)
        values = offer.numbers(name)
        newly_blank = np.isnan(values) & ~np.isnan(seen).any()
        return np.asarray((values < np.nanmin(seen)) | (values > np.nanmax(seen)) | newly_blank)
    labels = offer.labels(name)
    return np.asarray(~pd.Index(labels.names).isin(list(book.labels(name).counts()))[labels.codes])


def offer_cash(
    projection: Projection,
    frame: pd.DataFrame,
    correction: Array,
    segment: Array,
    hurdle: float,
    valuation: Valuation,
) -> ExpectedCash:
    book = projection.book
    undated = book.accounts.drop(columns="default_date", errors="ignore")
    peers = _at_default(projection, undated, book.systematic_sample(_MAX_PEERS))
    parts = []
    for rows in np.array_split(np.arange(len(frame)), len(frame) * book.horizon // _BLOCK_CELLS + 1):
        accounts = replace(_at_default(projection, frame, rows), correction=correction[rows])
        accounts = with_relative_hazards(accounts, peers)
        parts.append(ExpectedCash.of(projection, accounts, segment[rows], hurdle, valuation))
    cohorts = [
        np.concatenate([getattr(part.cohorts, each.name) for part in parts]) for each in fields(Cohorts)
    ]
    return ExpectedCash(
        cash=np.concatenate([part.cash for part in parts]),
        unreported=np.zeros(len(frame)),
        rate=np.concatenate([part.rate for part in parts]),
        present_value=np.concatenate([part.present_value for part in parts]),
        cohorts=Cohorts(*cohorts),
    )


def offer_drift_effect(projection: Projection, frame: pd.DataFrame) -> float:
    if not projection.drifts:
        return 0.0
    with collecting_warnings():  # scoring the same accounts has raised them
        some = _at_default(projection, frame, np.arange(0, len(frame), len(frame) // DRIFT_SAMPLE + 1))
    return projection.drift_effect(some)


def _at_default(projection: Projection, frame: pd.DataFrame, rows: Array) -> OpenAccounts:
    """As accounts whose clock starts now."""
    fitted = projection.fitted
    frame = frame.iloc[rows]
    sample = Sample(frame, None, fitted.preprocessor.economy_of(projection.book))
    curves = fitted.curves(sample)
    ead = frame["ead"].to_numpy(float)
    return OpenAccounts(
        ead=ead,
        rate=np.full(len(ead), projection.book.ledger.common_rate),
        age=np.zeros(len(ead), np.intp),
        last=np.full(len(ead), projection.until),
        start=np.zeros(len(ead), np.intp),
        unpaid=np.ones(len(ead)),
        owed=ead,
        monthly=np.maximum(np.diff(curves[:, : projection.months], axis=1, prepend=0), 0),
        relative_hazard=np.ones(len(ead)),
        cure_odds=projection.cure_odds.of_accounts(sample),
        correction=np.ones(len(ead)),
        lone_relativity=projection.lone_relativities.of_accounts(frame),
    )


def corrections(projection: Projection, frame: pd.DataFrame) -> Array:
    """For each offered account: what the book's accounts of its kind have paid, over what was projected.

    A seller selects, so the projection must be right at the ends of every covariate, where shrinkage and a
    wrong link err most. Boosting shrinks on purpose, so it is always corrected.
    """
    fitted = projection.fitted
    if fitted.design is None or not fitted.design.names:
        return np.ones(len(frame))
    book = projection.history.with_horizon(min(projection.months, projection.history.horizon))
    ledger = book.ledger
    rows = book.systematic_sample(_BLOCK_CELLS // projection.until)
    with collecting_warnings():  # scoring the same accounts has raised them
        past = _at_default(projection, book.accounts, rows)
    if book.settings.as_of is not None and ledger.ages.default_month is not None:
        past = replace(past, start=ledger.ages.default_month[rows] - last_whole_month(book.settings.as_of))
    to_date = np.arange(projection.until) < ledger.observed[rows, None]
    receipts = projection.dated(past, *projection.cures_and_rest(past)).receipts
    cells, came = past_cash(book.take(rows))
    return Relativities.of(
        fitted.design,
        Sample(book.accounts, rows),
        actual=np.bincount(cells.account, came.receipts, len(rows)) / past.ead,
        expected=(receipts * to_date).sum(axis=1) / past.ead,
        always=Traits.of(type(fitted.model)).family == "boosting",
    ).of_accounts(frame)


def leverage(projection: Projection, frame: pd.DataFrame) -> float:
    """The squared Mahalanobis distance of the offer's mean from the book's, in the model's columns.

    A regression's estimate at that point has 1 + this times the variance of its estimate at the mean.
    """
    design = projection.fitted.design
    if design is None or not design.names:
        return 0.0
    book = projection.book
    rows = book.systematic_sample(_MAX_PEERS)
    offered = np.arange(0, len(frame), len(frame) // _MAX_PEERS + 1)
    with collecting_warnings():  # scoring the same accounts has raised them
        X = design.matrix(Sample(book.accounts, rows))
        mean = np.average(design.matrix(Sample(frame, offered)), 0, frame["ead"].to_numpy()[offered])
    weights = book.ledger.ead[rows] / book.ledger.ead[rows].sum()
    gap = mean - weights @ X
    X = X - weights @ X
    return float(gap @ invert((X.T * weights) @ X) @ gap)


class Heterogeneity(NamedTuple):
    variance: float  # of a portfolio's level, relative to its prediction
    groups: int  # 0 where the book cannot show it

    def of_next(self, level: float) -> float:
        """Few portfolios show their spread poorly, so this gives a prediction interval from Student's t."""
        if not self.groups:
            return 0.0
        tail = (1 + level) / 2
        widening = special.stdtrit(self.groups - 1, tail) / special.ndtri(tail)
        return float(self.variance * (1 + 1 / self.groups) * widening**2)


def heterogeneity(projection: Projection) -> Heterogeneity:
    """How far past purchases have differed from their predictions.

    It is DerSimonian and Laird's estimate from each group's cash to date over the model's curve: the
    variance between the groups, less what their accounts' own randomness explains.
    """
    book = projection.book
    accounts = book.accounts
    if GROUP not in accounts:
        return Heterogeneity(0.0, 0)
    group = pd.factorize(accounts[GROUP], use_na_sentinel=False)[0]
    ledger = book.ledger
    expected = _to_date_as_new(projection) * ledger.ead
    residual = ledger.recovery_rate * ledger.ead - expected
    sums = pd.DataFrame({"expected": expected, "residual": residual, "squares": residual**2}).groupby(group)
    groups = sums.sum().query("expected > 0")
    count = len(groups)
    if count < _MIN_GROUPS or not groups["squares"].any():
        return Heterogeneity(0.0, 0)
    gap = groups["residual"] / groups["expected"]
    squares = np.maximum(groups["squares"], _MIN_VARIANCE_SHARE * groups["squares"].mean())
    weight = groups["expected"] ** 2 / squares
    cochran_q = weight @ (gap - np.average(gap, weights=weight)) ** 2
    tau_squared = max((cochran_q - (count - 1)) / (weight.sum() - weight @ weight / weight.sum()), 0)
    return Heterogeneity(float(tau_squared), count)


def _to_date_as_new(projection: Projection) -> Array:
    """The model's curve at each account's age, without what it knows of the account's own portfolio."""
    book = projection.book
    design = projection.fitted.design
    if design is None or GROUP not in design.kinds:
        return projection.fitted.rates_to_date(book)
    unknown = np.nan if design.kinds[GROUP] == "number" else pd.Categorical(["(a new one)"] * len(book))
    with collecting_warnings():  # of the unseen level
        return projection.fitted.rates_to_date(
            book.with_covariates(book.tables.covariates.assign(**{GROUP: unknown}))
        )


def significant_bias(projection: Projection) -> float | None:
    """The book's cash to date over the model's curve, where that is far from 1 and not by chance."""
    ledger = projection.book.ledger
    expected = projection.fitted.rates_to_date(projection.book) * ledger.ead
    residual = ledger.recovery_rate * ledger.ead - expected
    threshold = max(_MATERIAL_BIAS * expected.sum(), _BIAS_STD_ERRORS * np.sqrt(residual @ residual))
    if abs(residual.sum()) > threshold and expected.any():
        return float(1 + residual.sum() / expected.sum())
    return None


def drift_variance(projection: Projection) -> float:
    """That of the next vintage's factor: the part of the heterogeneity which the band has already."""
    experience = projection.experience
    return 0.0 if experience is None else float(experience.factors.vintage[1:, experience.past + 1].var())
