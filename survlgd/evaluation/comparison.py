"""`compare`: which model predicts recovery best on this book."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import segments_of
from survlgd.errors import InputError, check_seed, check_whole, collecting_warnings, listed, warn
from survlgd.evaluation.cross_validation import Scored, Trial, run_trial, steps_of
from survlgd.evaluation.scores import group_scores, score_tables, worth_of_open_workouts
from survlgd.evaluation.splits import ValidationName, plan
from survlgd.evaluation.verdict import at_horizon, design_in_words, ranked, verdict
from survlgd.limits import MAX_HORIZON
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Frozen, Traits, thawed
from survlgd.models.registry import MODELS, as_model, default_models, is_fitted
from survlgd.models.training import InMemory, default_formula_sentences, learn_design
from survlgd.options import checks_names
from survlgd.portfolio.audit.findings import findings_of, warnings_among
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting, check_weighting
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.summary import recovery_sentences
from survlgd.result import Outline, Progress, Result, attach_warnings

# The models of a comparison, from what the user named.

_SAMPLES = {"complete": "complete", "closed": "with closed", "projected": "projected"}


def _entrant(model: Any, formula: str | None, weighting: Weighting | None, seed: int) -> Any:
    if isinstance(model, Frozen):
        return model
    if is_fitted(model):
        warn(
            f"{model.name} is fitted again on each training fold. To score it as it is, "
            "pass survlgd.Frozen(model)."
        )
    return as_model(model, formula, weighting, seed)


def frozen_cautions(models: Mapping[str, Any], book: Book) -> list[str]:
    """A frozen model that has seen these accounts is scored in sample, and its rivals are not."""
    sentences = []
    for name, model in models.items():
        if isinstance(model, Frozen):
            dated = model.training_.as_of is not None and "default_date" in book.accounts
            earlier = (book.accounts["default_date"] <= model.training_.as_of).sum() if dated else len(book)
            if earlier:
                sentences.append(
                    f"{name} is not refitted, and may have learned from {earlier:,} of these accounts, "
                    "which would flatter its score."
                )
    return sentences


def choose(
    models: Any, formula: str | None, weighting: Weighting | None, seed: int
) -> dict[str, PortfolioModel]:
    if isinstance(models, str):
        models = [name.strip() for name in models.split(",")]
    if isinstance(models, Mapping):
        chosen = {str(label): _entrant(model, formula, weighting, seed) for label, model in models.items()}
    else:
        given = [models] if hasattr(models, "fit") else list(models)
        chosen = {}
        for model in MODELS if given == ["all"] else given:
            made = _entrant(model, formula, weighting, seed)
            if made.name in chosen:
                raise InputError(
                    f"{made.name} is given twice. To compare its variants, pass a dict of label to model."
                )
            chosen[made.name] = made
    if not chosen:
        raise InputError("No model is given. Name some, or leave models out for the default set.")
    return chosen


def kinds_of(models: Mapping[str, Any]) -> pd.DataFrame:
    """By label: each model's family, and the accounts that it learns from."""

    def learned_from(model: Any) -> str:
        if isinstance(model, Frozen):
            return "its own book"
        return _SAMPLES.get(getattr(model, "sample", ""), "all accounts")

    kinds = [(Traits.of(type(thawed(model))).family, learned_from(model)) for model in models.values()]
    return pd.DataFrame(kinds, list(models), ["family", "learned_from"])


_EARLY_CLOSURES = (
    "With outcomes only, an earlier date knows just the workouts that had closed by then. "
    "Early closures are not typical, so expect a bias."
)
_BLANKS = (
    "A blank score is undefined: R² needs outcomes that vary, a correlation predictions that vary, and an "
    "accuracy ratio both good and bad accounts."
)


class Comparison(Result):
    """What `compare` returns. Every table has a `horizon` column.

    Attributes:
        scores: a row for each model and cohort: accounts, r2 with r2_low and r2_high, mse, mae, bias, and the
            other measures that the manual lists.
        differences: for each model, other model and cohort: the difference of R², difference_low,
            difference_high, and whether it is clearly `better`.
        fold_scores: a row for each model and fold. Out of time, a fold is a default year.
        segment_scores: `scores_by` the segment, or None.
        open_workouts: each model's R² without and with the partial cohort in training, or None.
        models: by name, fitted on the whole book; in a back-test, on the book at the cut.
        failures: by name, why a model could not be fitted.
        notes: what each fit imputed, pooled, dropped or doubts.
        book: the portfolio. With several horizons, it and `models` are at the longest.
    """

    _kind = "compare"

    def __init__(
        self,
        book: Portfolio,
        trials: Sequence[Trial],
        settings: dict[str, Any],
        worth: Sequence[pd.DataFrame],
        kinds: pd.DataFrame,
    ) -> None:
        self._kinds = kinds
        self._trials = trials
        self.settings = settings
        self.book = book
        self.models = trials[-1].models
        scores, pairs = zip(*(score_tables(trial.scored, settings["seed"]) for trial in trials), strict=True)
        self.scores = self._stacked(scores).assign(validation=settings["validation"])
        self.differences = self._stacked(pairs)
        self.fold_scores = self._stacked(group_scores(trial.scored) for trial in trials)
        self.segment_scores = None if settings["segment"] is None else self.scores_by(settings["segment"])
        self.open_workouts = self._stacked(worth) if worth else None
        self.failures = {
            name: f"At {trial.book.horizon} months: {why}" if len(trials) > 1 else why
            for trial in trials
            for name, why in trial.failures.items()
        }
        self.notes = self._stacked(map(self._notes_of, trials))

    def _notes_of(self, trial: Trial) -> pd.DataFrame:
        notes = [(name, f"Not fitted. {why}") for name, why in trial.failures.items()] + trial.notes
        if self.scores.isna().to_numpy().any():
            notes.append(("", _BLANKS))
        return pd.DataFrame(notes, columns=["model", "note"], dtype=object)

    def _stacked(self, tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
        pieces = [table.assign(horizon=t.book.horizon) for table, t in zip(tables, self._trials, strict=True)]
        return pd.concat([piece for piece in pieces if len(piece)] or pieces[:1], ignore_index=True)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """A row for each model, repeat and scored account. The scores follow from it.

        `actual`, `predicted` and `benchmark` are the rates at the account's `months_observed`, and
        `predicted_final` is that at the horizon.
        """
        return pd.concat([trial.scored.table(trial.book) for trial in self._trials], ignore_index=True)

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

        return self._stacked(of(trial.models) for trial in self._trials)

    def scores_by(self, column: str) -> pd.DataFrame:
        """The scores within each level of a column. R² stays against the whole book's benchmark.

        Args:
            column: a column of the accounts.

        Returns:
            The columns of `scores`, after `segment`.
        """
        codes, names = segments_of(sealed(self.book).accounts, column)

        def of(trial: Trial) -> pd.DataFrame:
            level = codes[trial.scored.row]
            parts = {names[at]: trial.scored.where(level == at) for at in np.unique(level)}
            tables = {name: score_tables(part, self.settings["seed"])[0] for name, part in parts.items()}
            return pd.concat(tables, names=["segment"]).reset_index(level=0)

        return self._stacked(map(of, self._trials)).assign(validation=self.settings["validation"])

    def summary(self) -> list[str]:
        """The answer in a few sentences.

        Returns:
            A list of sentences, as the terminal and the report show them.
        """
        sentences = []
        for horizon in self.settings["horizons"]:
            scores = at_horizon(self.scores, horizon)
            differences = at_horizon(self.differences, horizon)
            found = verdict(scores, differences, self._kinds["family"], self.settings["validation"])
            sentences += found if len(self._trials) == 1 else [f"At {horizon} months: {' '.join(found)}"]
        sentences += recovery_sentences(self._trials[-1].book, self.settings["weighting"])
        return sentences + default_formula_sentences(self.models.values())

    def ranking(self) -> pd.DataFrame:
        """The models, best first.

        Returns:
            A row for each: model; r2, r2_low and r2_high on the cohort that decides; r2_complete and
            r2_partial where there are both; mae, bias and horizon; its family; and what it `learned_from`.
        """

        def of(trial: Trial) -> pd.DataFrame:
            scores = at_horizon(self.scores, trial.book.horizon)
            order = ranked(scores)
            table = order[["model", "r2", "r2_low", "r2_high"]].set_index("model")
            for cohort in ("complete", "partial") if scores["cohort"].nunique() > 2 else ():
                if len(rows := scores[scores["cohort"] == cohort]):
                    table[f"r2_{cohort}"] = rows.set_index("model")["r2"]
            return table.assign(mae=order["mae"].to_numpy(), bias=order["bias"].to_numpy()).reset_index()

        return self._stacked(map(of, self._trials)).join(self._kinds, on="model")

    def _outline(self) -> Outline:
        hidden = ["horizon"] if len(self._trials) == 1 else []
        details = {}
        if self.open_workouts is not None:
            worth = self.open_workouts[self.open_workouts["cohort"].isin(["all", "later"])]
            details["What the open workouts are worth"] = worth.drop(columns=["note", *hidden])
        title = f"Ranking: {design_in_words(self.settings, self.scores)}"
        ranking = self.ranking().drop(columns=["mae", "bias", *hidden])
        ranking = ranking.set_index(
            ["model", "r2", "r2_low", "r2_high", "family", "learned_from"]
        ).reset_index()
        return Outline(self._kind, title, ranking, details, self.models)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the result.

        Returns:
            The tables, each by the name of the CSV file that `write_results` makes of it.
        """
        tables = {
            "scores": self.scores,
            "predictions": self.predictions,
            "coefficients": self.coefficients(),
            "differences": self.differences,
            "fold_scores": self.fold_scores,
            "segment_scores": self.segment_scores,
            "open_workouts": self.open_workouts,
            "notes": self.notes,
            "data_log": self.book.log,
            "findings": self.book.findings,
        }
        return {name: table for name, table in tables.items() if table is not None}


def _grouped(said: Iterable[tuple[str, str]]) -> list[str]:
    """Each sentence once, behind the models that it concerns."""
    models: dict[str, dict[str, None]] = defaultdict(dict)
    for name, sentence in said:
        models[sentence][name] = None
    return [f"{listed(names, 4)}: {sentence}" for sentence, names in models.items()]


@checks_names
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
        book: a `Portfolio`.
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
    with collecting_warnings() as of_entrants:
        chosen = choose(default_models(known) if models is None else models, formula, weighting, seed)
    if open_workouts and any(isinstance(model, Frozen) for model in chosen.values()):
        raise InputError(
            "open_workouts fits each model twice, which a frozen one forbids. Leave one of them out."
        )
    weightings = {model.weighting for model in chosen.values()}
    weighting = weightings.pop() if len(weightings) == 1 else "exposure"
    books = [known] if horizons is None else [known.with_horizon(months) for months in _months(horizons)]
    if not books:
        raise InputError("horizons is empty. Give months, such as [12, 24], or leave it out.")
    plans = [plan(each, validation, folds, repeats, cut, seed) for each in books]
    # A fault in the call stops the run at once, and is not reported as each model's own failure.
    check_weighting(weighting)
    if formula is not None:
        learn_design(InMemory(known), "observed", formula, {}, None, weighting)
    if segment is not None:
        segments_of(known.accounts, segment)
    total = sum(steps_of(each) + (2 * len(each.splits) if open_workouts else 0) for each in plans)
    done = count(1)

    def step() -> None:
        if progress:
            progress(next(done), total)

    trials = [run_trial(*pair, chosen, weighting, jobs, step) for pair in zip(books, plans, strict=True)]
    worth = [worth_of_open_workouts(trial, weighting, jobs, seed, step) for trial in trials if open_workouts]
    settings = {
        "validation": validation,
        "formula": formula,
        "weighting": weighting,
        "seed": seed,
        "folds": folds if validation == "cv" else None,
        "repeats": repeats,
        "segment": segment,
        "cut": plans[0].splits[0].known_by if validation == "backtest" else None,
        "horizons": [each.horizon for each in books],
    }
    longest = book if books[-1].horizon == book.horizon else Portfolio(books[-1])
    result = Comparison(longest, trials, settings, worth, kinds_of(chosen))
    said = [(name, f"Not fitted. {why}") for name, why in result.failures.items()]
    warnings = _grouped(said + [entry for trial in trials for entry in trial.warnings])
    if (
        validation in ("backtest", "out-of-time")
        and known.ledger.paid is None
        and "close_date" in known.accounts
    ):
        warnings.append(_EARLY_CLOSURES)
    attach_warnings(
        result,
        [*of_entrants, *frozen_cautions(chosen, known), *warnings],
        warnings_among(findings_of(books[-1])),
    )
    return result


def _months(horizons: Iterable[int] | int) -> list[int]:
    given = horizons if isinstance(horizons, Iterable) else [horizons]
    return sorted({check_whole("A horizon", months, 1, MAX_HORIZON) for months in given})


# What the figures may ask of a comparison beyond its tables.


def scored_of(result: Comparison) -> Scored:
    """The scored accounts, at the longest horizon."""
    return result._trials[-1].scored  # noqa: SLF001
