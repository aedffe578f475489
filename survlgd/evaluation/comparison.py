"""`compare`: which model predicts recovery best on this book."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import segments_of
from survlgd.display import percent
from survlgd.errors import Finding, InputError, check_seed, check_whole, collecting_warnings, in_words, warn
from survlgd.evaluation.cross_validation import Evaluation, Scored, ValidationName, evaluate, plan
from survlgd.evaluation.scores import (
    final_scores,
    fold_scores,
    open_workout_scores,
    score_tables,
    shows_final_rates,
)
from survlgd.evaluation.verdict import Verdict, deciding_cohort, design_in_words
from survlgd.limits import MAX_HORIZON
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted, Frozen, Traits, unfrozen
from survlgd.models.registry import MODELS, as_model, default_models, is_fitted
from survlgd.models.training import InMemory, learn_design, with_formula_notes
from survlgd.options import public
from survlgd.portfolio.audit.findings import announced
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting, check_weighting
from survlgd.portfolio.portfolio import Portfolio, audit_tables, sealed
from survlgd.portfolio.summary import book_answer, closed_mean
from survlgd.result import Answer, Outline, Progress, Result
from survlgd.wording import of_comparisons as wording

_SAMPLES = {"complete": "complete", "closed": "with closed", "projected": "projected"}


@dataclass(frozen=True)
class ComparisonSettings:
    validation: ValidationName
    formula: str | None
    weighting: Weighting
    seed: int
    folds: int | None
    repeats: int
    segment: str | None
    cut: str | None
    horizons: tuple[int, ...]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"horizons": list(self.horizons)}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """What `compare` returns. Every table has a `horizon` column.

    Attributes:
        scores: a row for each model and cohort: accounts, r2 with r2_low and r2_high, mse, mae, bias, and the
            other measures that the manual lists.
        differences: for each model, other model and cohort: the difference of R², difference_low,
            difference_high, and whether it is clearly `better`. The cohort `final` has the score on final
            recovery.
        fold_scores: a row for each model and fold. Out of time, a fold is a default year.
        segment_scores: `scores_by` the segment, or None.
        open_workouts: each model's R² without and with the partial cohort in training, or None.
        models: by name, fitted on the whole book; in a back-test, on the book at the cut. With several
            horizons, at the longest.
        failures: by name, why a model could not be fitted.
        notes: what each fit imputed, pooled, dropped or doubts.
    """

    _kind = "compare"

    scores: pd.DataFrame
    differences: pd.DataFrame
    fold_scores: pd.DataFrame
    segment_scores: pd.DataFrame | None
    open_workouts: pd.DataFrame | None
    models: dict[str, PortfolioModel]
    failures: dict[str, str]
    notes: pd.DataFrame
    settings: dict[str, Any]
    warnings: list[str]
    _book: Book
    _settings: ComparisonSettings
    _evaluations: Sequence[Evaluation]  # by horizon
    _verdicts: Sequence[Verdict]

    @cached_property
    def book(self) -> Portfolio:
        """The portfolio as it was compared, at the longest horizon. An edit of it changes no result."""
        return Portfolio(self._book)

    @property
    def recommended(self) -> str | None:
        """The name of the model that the answer advises, at the longest horizon.

        It is None for in-sample scores, and where every model reads a covariate known only after default.
        """
        return self._verdicts[-1].recommended

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """A row for each model, repeat and scored account. The scores follow from it.

        `actual`, `predicted` and `benchmark` are the rates at the account's `months_observed`, and
        `predicted_final` is that at the horizon.
        """
        return pd.concat([each.scored.table(each.book) for each in self._evaluations], ignore_index=True)

    def coefficients(self) -> pd.DataFrame:
        """The coefficients of every model in `models`.

        Returns:
            A row for each: model, part, term, estimate, std_error, z, p_value, and the 95% limits low and
            high.
        """

        def of(models: Mapping[str, PortfolioModel]) -> pd.DataFrame:
            tables = {name: model.coefficients() for name, model in models.items()}
            tables = {name: table for name, table in tables.items() if len(table)} or tables
            return pd.concat(tables, names=["model"]).reset_index(level=0)

        return _stacked([of(each.models) for each in self._evaluations], self._settings)

    def scores_by(self, column: str) -> pd.DataFrame:
        """The scores within each level of a column. R² stays against the whole book's benchmark.

        Args:
            column: a column of the accounts.

        Returns:
            The columns of `scores`, after `segment`.
        """
        return _segment_scores(self._evaluations, column, self._settings)

    def _answer(self) -> Answer:
        of_book = book_answer(self._book, self._settings.weighting)
        answer = self._verdicts[-1].answer(of_book)
        first, *sentences = answer.sentences
        remarks = []
        *shorter, longest = self._settings.horizons
        for horizon, verdict in zip(shorter, self._verdicts, strict=False):
            own = (each for each in verdict.answer(of_book).sentences if each not in of_book.sentences)
            remarks.append(f"At {horizon} months: {' '.join(own)}")
        if shorter:
            first = f"At {longest} months, {first[0].lower()}{first[1:]}"
            advised = zip(shorter, (each.recommended or "none" for each in self._verdicts), strict=False)
            if self.recommended:
                sentences.insert(
                    1, f"The advice is {in_words(f'{name} at {at}' for at, name in advised)} months."
                )
        remarks += answer.remarks
        still_open = {"Workouts still open": percent(1 - self._book.ledger.closed.mean(), 0)}
        known = closed_mean(self._book.ledger, "account") is not None
        size = still_open if known else {"Accounts": f"{len(self._book):,}"}
        return with_formula_notes(
            Answer([first, *sentences], remarks, {**answer.key_figures, **size}), self.models.values()
        )

    def ranking(self) -> pd.DataFrame:
        """The models, best first by R² on final recovery.

        Returns:
            A row for each: model; r2, r2_low and r2_high, the paper's pooled score; r2_complete and
            r2_partial where there are both; mae, bias and horizon; its family; what it `learned_from`; and
            r2_final, r2_final_low and r2_final_high.
        """
        return _stacked([each.ranking.reset_index() for each in self._verdicts], self._settings)

    def _outline(self) -> Outline:
        hidden = ["horizon"] if len(self._settings.horizons) == 1 else []
        details = {}
        if self.open_workouts is not None:
            worth = self.open_workouts[self.open_workouts["cohort"].isin(["all", "later"])]
            details["What the open workouts are worth"] = worth.drop(columns=["note", *hidden])
        title = f"Ranking: {design_in_words(self._settings.as_dict(), self.scores)}"
        ranking = self.ranking().drop(columns=["r2_low", "r2_high", "mae", "bias", *hidden])
        first = [
            "model",
            *ranking.filter(["horizon"]),
            "r2_final",
            "r2_final_low",
            "r2_final_high",
            "family",
            "learned_from",
        ]
        headline = ranking[[*first, *ranking.columns.drop(first)]]
        return Outline(self._kind, title, headline, details, self.models, book=self._book)

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "scores": self.scores,
            "predictions": self.predictions,
            "coefficients": self.coefficients(),
            "differences": self.differences,
            "fold_scores": self.fold_scores,
            "segment_scores": self.segment_scores,
            "open_workouts": self.open_workouts,
            "notes": self.notes,
            "ranking": self.ranking(),
            **audit_tables(self._book),
        }
        return {name: table for name, table in tables.items() if table is not None}


@public
def compare(
    book: Portfolio,
    models: Any = None,
    formula: str | None = None,
    validation: ValidationName | None = None,
    *,
    weighting: Weighting | None = None,
    folds: int = 5,
    repeats: int = 1,
    cut: Any = None,
    horizons: Iterable[int] | None = None,
    segment: str | None = None,
    open_workouts: bool = False,
    jobs: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Comparison:
    """Score models on accounts that they did not learn from. One that cannot be fitted is reported.

    Args:
        models: names, models or scikit-learn regressors, in a list or by label in a dict; or "all". By
            default one or two of each family.
        formula: for each model that has none of its own.
        validation: "cv" (the default), "backtest" (the default with `cut`), "out-of-time" or "in-sample".
        weighting: "exposure" or "account", for every model and every score.
        folds: of the cross-validation.
        repeats: how often the accounts are dealt into folds.
        cut: for a back-test, fit on the book as it was known on this date.
        horizons: run at each of these instead of the book's own.
        segment: an accounts column to score by as well.
        open_workouts: also score each model without and with the partial cohort in training.
        jobs: the cores to use. By default all. The numbers are the same.
        seed: of the folds and the bootstrap.
        progress: a function that is told the steps done and the steps in all.

    Returns:
        A `Comparison`. Printing it gives the answer and the ranking.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> result = survlgd.compare(book, ["mean", "linear", "cox"], "log(ead) + utilisation + housing")
        >>> result.ranking()["model"].iloc[-1]
        'mean'
    """
    known = sealed(book, "compare")
    seed = check_seed(seed)
    validation = validation or ("cv" if cut is None else "backtest")
    with collecting_warnings() as warnings:
        chosen = _models_from(default_models(known) if models is None else models, formula, weighting, seed)
    if open_workouts and any(isinstance(model, Frozen) for model in chosen.values()):
        raise InputError(
            "open_workouts fits each model twice, which a frozen one forbids. Leave one of them out."
        )
    weightings = {model.weighting for model in chosen.values()}
    weighting = weightings.pop() if len(weightings) == 1 else "exposure"
    books = [known]
    if horizons is not None:
        books = [
            known.with_horizon(months).with_settings(horizon_chosen=True)
            for months in checked_horizons(horizons)
        ]
    plans = [plan(each, validation, folds, repeats, cut, seed) for each in books]
    # A fault in the call stops the run at once, and is not reported as each model's own failure.
    check_weighting(weighting)
    if formula is not None:
        learn_design(InMemory(known), "observed", formula, {}, None, weighting)
    if segment is not None:
        segments_of(known.accounts, segment)
    settings = ComparisonSettings(
        validation=validation,
        formula=formula,
        weighting=weighting,
        seed=seed,
        folds=folds if validation == "cv" else None,
        repeats=repeats,
        segment=segment,
        cut=plans[0].splits[0].known_by if validation == "backtest" else None,
        horizons=tuple(each.horizon for each in books),
    )
    total = sum(1 if each.fits_once else 1 + len(each.splits) for each in plans)
    if open_workouts:
        total += sum(2 * len(each.splits) for each in plans)
    done = count(1)

    def step() -> None:
        if progress:
            progress(next(done), total)

    evaluations = [evaluate(*pair, chosen, weighting, jobs, step) for pair in zip(books, plans, strict=True)]
    worth = [open_workout_scores(each, weighting, jobs, seed, step) for each in evaluations if open_workouts]
    tables = [score_tables(each.scored, seed) for each in evaluations]
    scores = _stacked([table for table, _ in tables], settings).assign(validation=validation)
    finals = [final_scores(each.book, each.scored, seed, validation == "out-of-time") for each in evaluations]
    verdicts = [
        _verdict(each, table, *final, chosen, validation)
        for each, (table, _), final in zip(evaluations, tables, finals, strict=True)
    ]
    pairs = [pd.concat([of_cohorts[1], final[1]]) for of_cohorts, final in zip(tables, finals, strict=True)]
    failures = {
        name: f"At {each.book.horizon} months: {reason}" if len(books) > 1 else reason
        for each in evaluations
        for name, reason in each.failures.items()
    }
    of_models = _model_warnings(evaluations, failures)
    warnings += [*_frozen_warnings(chosen, known), *of_models]
    aside = {warning for warning, names in of_models.items() if verdicts[-1].recommended not in names}
    closures_only = known.ledger.paid is None and "close_date" in known.accounts
    if validation in ("backtest", "out-of-time") and closures_only:
        warnings.append(wording.EARLY_CLOSURE_BIAS)
    return Comparison(
        scores=scores,
        differences=_stacked(pairs, settings),
        fold_scores=_stacked([fold_scores(each.scored) for each in evaluations], settings),
        segment_scores=None if segment is None else _segment_scores(evaluations, segment, settings),
        open_workouts=_stacked(worth, settings) if worth else None,
        models=evaluations[-1].models,
        failures=failures,
        notes=_stacked([_notes(each, scores) for each in evaluations], settings),
        settings=settings.as_dict(),
        # What only a model that is not advised gets wrong does not move the answer.
        warnings=sorted(announced(warnings, books[-1]), key=aside.__contains__),
        _book=books[-1],
        _settings=settings,
        _evaluations=evaluations,
        _verdicts=verdicts,
    )


def scored_of(result: Comparison) -> Scored:
    """For the figures: the scored accounts, at the longest horizon."""
    return result._evaluations[-1].scored  # noqa: SLF001


def verdict_of(result: Comparison) -> Verdict:
    """For the report: at the longest horizon."""
    return result._verdicts[-1]  # noqa: SLF001


def _verdict(
    evaluation: Evaluation,
    scores: pd.DataFrame,
    final: pd.DataFrame,
    gaps: pd.DataFrame,
    models: Mapping[str, Any],
    validation: ValidationName,
) -> Verdict:
    book = evaluation.book
    by_cohort = {cohort: rows.set_index("model") for cohort, rows in scores.groupby("cohort")}
    deciding = by_cohort[deciding_cohort(scores)].sort_values("mse", kind="stable")
    table = deciding[["r2", "r2_low", "r2_high"]].copy()
    for cohort in ("complete", "partial"):
        if len(by_cohort) > 2 and cohort in by_cohort:
            table[f"r2_{cohort}"] = by_cohort[cohort]["r2"]
    table = table.join(deciding[["mae", "bias"]]).assign(horizon=book.horizon)
    table = table.join(_kinds(models)).join(final.set_index("model"))
    known_later = book.settings.known_later.keys()
    return Verdict(
        ranking=table.sort_values("r2_final", ascending=False, kind="stable"),
        gaps=gaps.set_index(["model", "other"]).sort_index(),
        validation=validation,
        on_later="later" in by_cohort,
        pooled=not shows_final_rates(book, evaluation.scored),
        leaking=[
            name for name, fit in evaluation.models.items() if known_later & Fitted(fit).preprocessor.kinds
        ],
    )


def checked_horizons(horizons: Iterable[int] | int) -> list[int]:
    given = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    if not given:
        raise InputError("horizons is empty. Give months, such as [12, 24], or leave it out.")
    return sorted({check_whole("A horizon", months, 1, MAX_HORIZON) for months in given})


def _models_from(models: Any, formula: str | None, weighting: Weighting | None, seed: int) -> dict[str, Any]:
    """By label, from what the user named."""

    def candidate(model: Any) -> Any:
        if isinstance(model, Frozen):
            return model
        if is_fitted(model):
            warn(wording.refitted_in_folds(model.name))
        return as_model(model, formula, weighting, seed)

    if isinstance(models, str):
        models = [name.strip() for name in models.split(",")]
    if isinstance(models, Mapping):
        chosen = {str(label): candidate(model) for label, model in models.items()}
    else:
        given = [models] if hasattr(models, "fit") else list(models)
        chosen = {}
        for model in map(candidate, MODELS if given == ["all"] else given):
            if model.name in chosen:
                raise InputError(
                    f"{model.name} is given twice. To compare its variants, pass a dict of label to model."
                )
            chosen[model.name] = model
    if not chosen:
        raise InputError("No model is given. Name some, or leave models out for the default set.")
    return chosen


def _kinds(models: Mapping[str, Any]) -> pd.DataFrame:
    rows = []
    for model in models.values():
        sample = _SAMPLES.get(getattr(model, "sample", ""), "all accounts")
        family = Traits.of(type(unfrozen(model))).family
        rows.append((family, "its own book" if isinstance(model, Frozen) else sample))
    return pd.DataFrame(rows, list(models), ["family", "learned_from"])


def _stacked(tables: Sequence[pd.DataFrame], settings: ComparisonSettings) -> pd.DataFrame:
    """From a table for each horizon."""
    pieces = [table.assign(horizon=months) for table, months in zip(tables, settings.horizons, strict=True)]
    return pd.concat([piece for piece in pieces if len(piece)] or pieces[:1], ignore_index=True)


def _segment_scores(
    evaluations: Sequence[Evaluation], column: str, settings: ComparisonSettings
) -> pd.DataFrame:
    codes, names = segments_of(evaluations[-1].book.accounts, column)
    tables = []
    for each in evaluations:
        level = codes[each.scored.row]
        parts = {names[at]: each.scored.where(level == at) for at in np.unique(level)}
        scores = {name: score_tables(part, settings.seed)[0] for name, part in parts.items()}
        tables.append(pd.concat(scores, names=["segment"]).reset_index(level=0))
    return _stacked(tables, settings).assign(validation=settings.validation)


def _notes(evaluation: Evaluation, scores: pd.DataFrame) -> pd.DataFrame:
    failed = [(name, wording.model_not_fitted(reason)) for name, reason in evaluation.failures.items()]
    blanks = [("", wording.UNDEFINED_SCORE)] if scores.isna().to_numpy().any() else []
    return pd.DataFrame([*failed, *evaluation.notes, *blanks], columns=["model", "note"], dtype=object)


def _frozen_warnings(models: Mapping[str, Any], book: Book) -> Iterator[str]:
    """A frozen model that has seen these accounts is scored in sample, and its rivals are not."""
    for name, model in models.items():
        if isinstance(model, Frozen):
            dated = model.training_.as_of is not None and "default_date" in book.accounts
            earlier = (book.accounts["default_date"] <= model.training_.as_of).sum() if dated else len(book)
            if earlier:
                yield wording.frozen_in_sample(name, int(earlier))


def _model_warnings(evaluations: Sequence[Evaluation], failures: Mapping[str, str]) -> dict[str, list[str]]:
    """Each once, with the models that it concerns; and with its horizon, if there are several."""
    alike: dict[tuple[object, int | None], dict[str, str]] = defaultdict(dict)
    for name, reason in failures.items():  # the reason names the horizon
        alike[reason, None][name] = wording.model_not_fitted(reason)
    for each in evaluations:
        for name, warning in each.warnings:
            row = _missed_segment(warning)
            subject = (row["covariate"], row["segment"], row["gap"] > 0) if row else warning
            alike[subject, each.book.horizon if len(evaluations) > 1 else None][name] = warning
    warnings: dict[str, list[str]] = {}
    for (_, horizon), by_model in alike.items():
        gaps = {name: abs(_missed_segment(warning).get("gap", 0)) for name, warning in by_model.items()}
        names = sorted(gaps, key=gaps.__getitem__, reverse=True)  # the worst miss speaks for the others
        warnings[wording.behind_models(by_model[names[0]], names, horizon)] = names
    return warnings


def _missed_segment(warning: str) -> Mapping[str, Any]:
    return warning.values["row"] if isinstance(warning, Finding) and warning.code == "segment-missed" else {}
