"""Learns a model's design on its training accounts, and words what that did."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from survlgd.design.bins import Bins, BinTarget
from survlgd.design.candidates import outcome_warnings
from survlgd.design.formula import Expression
from survlgd.design.matrix import Design, values_to_bin
from survlgd.design.protected import protected_note
from survlgd.design.sample import Sample
from survlgd.errors import InputError, in_words
from survlgd.models.sharing import shared
from survlgd.models.training import Cohort, TrainingBook, members
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting

_OUTCOME_CHECK_ACCOUNTS = 1000


@dataclass(frozen=True)
class LearnedDesign:
    design: Design
    notes: list[str]
    warnings: list[str]


def learn_design(
    data: TrainingBook,
    cohort: Cohort,
    formula: str | None,
    part_formulas: Mapping[str, str],
    winsorise: float | None,
    weighting: Weighting,
) -> LearnedDesign:
    def learn() -> LearnedDesign:
        design = Design.learn(
            data.sample(cohort),
            formula,
            part_formulas,
            winsorise,
            data.head.settings.known_later,
            partial(_learn_bins, data, weighting),
        )
        notes = design.notes() + design.clipping_notes(winsorise)
        if formula is None:
            notes += protected_note(design)
        return LearnedDesign(design, notes, _outcome_warnings(data.head, cohort, design))

    # By repr, since a setting of the wrong type must get as far as its own error.
    return shared(
        ("design", data.head, cohort, repr((formula, dict(part_formulas), winsorise, weighting))), learn
    )


def _learn_bins(data: TrainingBook, weighting: Weighting, expression: Expression) -> Bins:
    """On every observed account, whichever cohort the model itself learns from."""
    book = data.whole("bin()")
    ledger = book.ledger
    seen = ledger.observed > 0
    weights = ledger.weights(weighting)[seen]
    come = np.ones(len(weights))
    if ledger.paid is not None and (curve := book.curve(weighting))[-1] > 0:
        come = curve[ledger.observed[seen] - 1] / curve[-1]
    start = ledger.ages.default_month
    year = None if start is None else 1970 + start[seen] // 12
    target = BinTarget(weights * ledger.recovery_rate[seen], weights * come, ledger.ead[seen], year)
    return Bins.learn(
        values_to_bin(data.sample("observed"), expression), target, expression.category_options["cuts"]
    )


def check_followed(design: Design, book: Book, model: str, can_follow: bool) -> list[str]:
    """Refuses a current(x) that cannot be followed. Returns the notes on those that can."""
    notes = []
    economy = book.economy
    for name in design.followed:
        if not can_follow:
            raise InputError(
                f"{model} cannot use current({name}), since it has no monthly rate for the economy to act "
                f"on. Use cox, boosted or competing-risks, or write {name} for its value at default."
            )
        if economy is None or name not in economy.series:
            raise InputError(
                f"current({name}) needs {name!r} in a macroeconomic table. "
                "Give it with --macro (book.with_macro)."
            )
        series = economy.series[name]
        if series.last <= economy.today - 12:
            raise InputError(
                f"current({name}) needs values up to the as-of date, "
                f"and they end in {np.datetime64(series.last, 'M')}. Extend the table."
            )
        notes.append(f"Without a scenario, {name} is held at its last known value, {series.values[-1]:g}.")
    return notes


def _outcome_warnings(book: Book, cohort: Cohort, design: Design) -> list[str]:
    ledger = book.ledger
    rows = np.flatnonzero(ledger.complete if ledger.complete.sum() >= 30 else members(ledger, cohort))
    rows = rows[:: 1 + len(rows) // _OUTCOME_CHECK_ACCOUNTS]
    sample = Sample(book.accounts, rows)
    return outcome_warnings(sample, design.kinds, ledger.recovery_rate[rows], ledger.ead[rows])


def default_formula_sentences(models: Collection[Any]) -> list[str]:
    """What a reader of the answer should know of the default formula, where any of these models used it."""
    users = [model for model in models if model.design_ and model.formula is None]
    tamed = dict.fromkeys(
        name for model in users if model.winsorise is None for name in model.design_.clipped
    )
    sentences = []
    if tamed:
        sentences.append(
            f"The default formula clips the heavy tails of {in_words(tamed)}, "
            "at quantiles that each fit learns from its own training accounts."
        )
    return sentences + (protected_note(users[0].design_) if users else [])
