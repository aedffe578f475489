"""The scored accounts with every model's predictions, side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from survlgd.evaluation.fitting import Attempts
from survlgd.evaluation.splits import COHORTS, COMPLETE, PARTIAL, Plan, Split
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.runoff import Runoff


@dataclass(frozen=True)
class Scored:
    """The last axis of every array is the account."""

    names: list[str]
    row: Array  # in the book
    loan_rank: Array
    cohort: Array
    age: Array  # the month at which it is scored
    weights: Array
    actual: Array
    benchmark: Array
    fold: Array  # repeats x accounts
    predicted: Array  # models x repeats x accounts
    final: Array

    @classmethod
    def of(
        cls,
        book: Book,
        plan: Plan,
        done: Sequence[tuple[Split, Attempts]],
        names: list[str],
        weighting: Weighting,
    ) -> "Scored":
        ledger = book.ledger
        shape = (len(names), plan.repeats, len(book))
        fold = np.zeros(shape[1:], np.int64)
        predicted = np.zeros(shape)
        final = np.zeros(shape)
        for split, attempts in done:
            place = (split.repeat - 1, split.test)
            fold[place] = split.fold
            for at, name in enumerate(names):
                predicted[at][place] = attempts[name].predicted
                final[at][place] = attempts[name].final
        scored = fold[0] > 0
        weights = ledger.weights(weighting)
        benchmark = np.zeros(len(book))
        if ledger.paid is not None:
            benchmark = Runoff.of_accounts(ledger, weighting, scored).curve()[ledger.observed - 1]
        for cohort in np.unique(plan.cohort[scored & ledger.complete]):
            chosen = scored & ledger.complete & (plan.cohort == cohort)
            benchmark[chosen] = np.average(ledger.recovery_rate[chosen], weights=weights[chosen])
        everyone = cls(
            names=names,
            row=np.arange(len(book)),
            loan_rank=book.loan_rank,
            cohort=plan.cohort,
            age=ledger.observed,
            weights=weights,
            actual=ledger.recovery_rate,
            benchmark=benchmark,
            fold=fold,
            predicted=predicted,
            final=final,
        )
        return everyone.where(scored)

    def __len__(self) -> int:
        return len(self.row)

    def where(self, chosen: Array) -> "Scored":
        if chosen.dtype == bool and chosen.all():
            return self
        arrays: dict[str, Any] = {
            part.name: getattr(self, part.name)[..., chosen] for part in fields(self)[1:]
        }
        return replace(self, **arrays)

    def by_cohort(self) -> Mapping[str, "Scored"]:
        """`all` pools the complete and the partial, and never holds the later."""
        chosen = {name: self.cohort == at for at, name in enumerate(COHORTS)}
        chosen["all"] = np.isin(self.cohort, (COMPLETE, PARTIAL))
        order = ("complete", "partial", "all", "later")
        return {name: self.where(chosen[name]) for name in order if chosen[name].any()}

    def table(self, book: Book) -> pd.DataFrame:
        models, repeats, accounts = self.predicted.shape
        each = np.tile(np.arange(accounts), models * repeats)
        row = self.row[each]
        ledger = book.ledger
        return pd.DataFrame(
            {
                "account_id": book.ids.take(row),
                "model": np.repeat(np.array(self.names, object), repeats * accounts),
                "cohort": np.array(COHORTS, object)[self.cohort[each]],
                "fold": np.tile(self.fold.ravel(), models),
                "ead": ledger.ead[row],
                "months_observed": ledger.observed[row].astype(np.int64),
                "actual": self.actual[each],
                "predicted": self.predicted.ravel(),
                "benchmark": self.benchmark[each],
                "predicted_final": self.final.ravel(),
                "repeat": np.tile(np.repeat(np.arange(1, repeats + 1), accounts), models),
                "horizon": book.horizon,
            },
            copy=False,
        )
