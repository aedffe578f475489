"""A seller's list of accounts, and how it differs from the buyer's book."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.formula import Expression, written
from survlgd.design.sample import Sample
from survlgd.errors import InputError, counted, listed, warn
from survlgd.io.layouts.plain import by_role, read_accounts
from survlgd.io.roles import plain
from survlgd.models.drift import drift
from survlgd.models.interface import Fitted
from survlgd.numerics.blocks import Array
from survlgd.options import ReadOptions
from survlgd.portfolio.book import Book

GROUP = "portfolio"
_BALANCES = ("ead", "face_value", "balance")


@dataclass(frozen=True)
class Offer:
    """`outside` marks the accounts with a number beyond the book's range, or a level that it lacks."""

    frame: pd.DataFrame
    purchase_date: pd.Timestamp | None
    against_book: pd.DataFrame
    outside: Array

    @classmethod
    def read(
        cls, source: Any, book: Book, fitted: Fitted, segment: str | None, options: ReadOptions
    ) -> "Offer":
        kinds = fitted.intake.kinds
        usual = fitted.model.training_.columns
        if isinstance(source, pd.DataFrame):
            frame = by_role(source, {**usual, **options.columns})
        else:
            others = {GROUP: "category", segment or GROUP: "category", "purchase_date": "date"}
            frame = read_accounts(source, options, dict.fromkeys(_BALANCES, "number") | others | kinds, usual)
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
        # The months of collection count from the purchase, and not from a default that the seller dates.
        frame = frame.drop(columns="default_date", errors="ignore")
        return cls(frame, _purchase_date(frame), table, outside)


def _face_value(frame: pd.DataFrame) -> Array:
    names = [name for wanted in _BALANCES for name in frame if plain(str(name)) == plain(wanted)]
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


def _economy_today(frame: pd.DataFrame, book: Book, fitted: Fitted) -> dict[str, float]:
    economy = fitted.intake.economy_of(book)
    if economy is None:
        return {}
    names = [name for name in fitted.intake.kinds if name in economy.series and name not in frame]
    if names:
        warn(f"The offer is given the last known value of {listed(names)}.")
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
