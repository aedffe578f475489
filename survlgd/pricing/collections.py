"""An offer's cash from the forecast's projection, and how far a new portfolio may be from it."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.sample import Sample
from survlgd.errors import collecting_warnings
from survlgd.forecasting.expected_cash import Cohorts, ExpectedCash
from survlgd.forecasting.projection import OpenAccounts, Projection, paces
from survlgd.numerics.blocks import Array
from survlgd.pricing.offer import GROUP

_BLOCK_CELLS = 2_000_000  # accounts x months held at once
_MOST_PEERS = 50_000
_FEWEST_GROUPS = 3
_LARGE_MISS = 0.1


def offer_cash(
    projection: Projection, frame: pd.DataFrame, segment: Array, hurdle: float, worth: Array
) -> ExpectedCash:
    book = projection.book
    peers = _at_purchase(projection, book.accounts, book.spread_sample(_MOST_PEERS))
    parts = []
    for rows in np.array_split(np.arange(len(frame)), len(frame) * book.horizon // _BLOCK_CELLS + 1):
        accounts = _at_purchase(projection, frame, rows)
        accounts = replace(accounts, pace=paces(accounts, peers))
        parts.append(ExpectedCash.of(projection, accounts, segment[rows], hurdle, worth))
    cohorts = [
        np.concatenate([getattr(part.cohorts, each.name) for part in parts]) for each in fields(Cohorts)
    ]
    return ExpectedCash(
        cash=np.concatenate([part.cash for part in parts]),
        rate=np.concatenate([part.rate for part in parts]),
        present_value=np.concatenate([part.present_value for part in parts]),
        cohorts=Cohorts(*cohorts),
    )


def _at_purchase(projection: Projection, frame: pd.DataFrame, rows: Array) -> OpenAccounts:
    """As accounts whose clock starts now."""
    fitted = projection.fitted
    frame = frame.iloc[rows].drop(columns="default_date", errors="ignore")
    curves = fitted.curves(Sample(frame, None, fitted.intake.economy_of(projection.book)))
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
        pace=np.ones(len(ead)),
    )


def spread_of_past_purchases(projection: Projection) -> tuple[float, int, str]:
    """The variance of a new portfolio's level, relative to its prediction; from how many groups, and of what.

    It is DerSimonian and Laird's estimate from each group's cash to date over the model's curve: the
    variance between the groups, less what their accounts' own randomness explains.
    """
    book = projection.book
    accounts = book.accounts
    if GROUP in accounts and accounts[GROUP].nunique() >= _FEWEST_GROUPS:
        noun = "portfolio"
        group = pd.factorize(accounts[GROUP], use_na_sentinel=False)[0]
    else:
        noun = "vintage"
        group = book.ledger.ages.watched
    ledger = book.ledger
    expected = _to_date_as_new(projection) * ledger.ead
    residual = ledger.recovery_rate * ledger.ead - expected
    sums = pd.DataFrame({"expected": expected, "residual": residual, "squares": residual**2}).groupby(group)
    groups = sums.sum().query("expected > 0")
    count = len(groups)
    if count < _FEWEST_GROUPS or not groups["squares"].any():
        return 0.0, 0, noun
    gap = groups["residual"] / groups["expected"]
    weight = groups["expected"] ** 2 / np.maximum(groups["squares"], groups["squares"].mean() / 1000)
    excess = weight @ (gap - np.average(gap, weights=weight)) ** 2 - (count - 1)
    between = max(excess / (weight.sum() - weight @ weight / weight.sum()), 0)
    # Few groups show their spread poorly, so the band is as wide as a prediction interval from Student's t.
    widening = (1 + 1 / count) * (special.stdtrit(count - 1, 0.95) / special.ndtri(0.95)) ** 2
    return float(between * widening), count, noun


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


def common_miss(projection: Projection) -> float | None:
    """The book's cash to date over the model's curve, where that is far from 1 and not by chance."""
    ledger = projection.book.ledger
    expected = projection.fitted.rates_to_date(projection.book) * ledger.ead
    residual = ledger.recovery_rate * ledger.ead - expected
    least = max(_LARGE_MISS * expected.sum(), 3 * np.sqrt(residual @ residual))
    return (
        float(1 + residual.sum() / expected.sum()) if abs(residual.sum()) > least and expected.any() else None
    )


def allowed_by_drift(projection: Projection) -> float:
    """The part of that variance which the forecast's band has already."""
    experience = projection.experience
    return 0.0 if experience is None else float(experience.factors.vintage[1:, experience.past + 1].var())
