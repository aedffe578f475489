"""What the open workouts are worth: each model's score when it learns with the partial cohort and without."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from survlgd.evaluation.fitting import Attempts, attempt_splits
from survlgd.evaluation.intervals import interval, r2_draws
from survlgd.evaluation.scored import Scored
from survlgd.evaluation.splits import Split
from survlgd.evaluation.trial import Trial
from survlgd.models.regressions.base import Regression
from survlgd.portfolio.ledger import Weighting

COLUMNS = (
    "model",
    "cohort",
    "r2_without",
    "r2_with",
    "difference",
    "difference_low",
    "difference_high",
    "note",
)


def worth_of_open_workouts(
    trial: Trial, weighting: Weighting, jobs: int | None, seed: int, step: Callable[[], object]
) -> pd.DataFrame:
    """On the same splits and accounts. A regression takes the partial cohort in as `sample="projected"`."""
    book = trial.book
    splits = trial.plan.splits
    rows = []
    projected = {
        name: clone(model).set_params(sample="projected")
        for name, model in trial.models.items()
        if isinstance(model, Regression) and model.sample == "complete"
    }
    runs: list[list[tuple[Split, Attempts]]] = []
    for models, complete_only in ((trial.models, True), (projected, False)):
        runs.append([])
        for pair in zip(
            splits, attempt_splits(book, splits, models, jobs, trial.seconds, complete_only), strict=True
        ):
            runs[-1].append(pair)
            step()
    for at, name in enumerate(trial.scored.names):
        own = runs if name in projected else runs[:1]
        if failed := [
            attempts[name].failure for done in own for _, attempts in done if attempts[name].failure
        ]:
            rows.append((name, "all", *[np.nan] * 5, failed[0]))
            continue
        sides = [Scored.of(book, trial.plan, done, [name], weighting).predicted[0] for done in own]
        both = np.array([*sides, trial.scored.predicted[at]][:2])
        note = "with: open workouts completed by the forecast" if name in projected else ""
        for cohort, part in (
            replace(trial.scored, names=[name] * 2, predicted=both, final=both).by_cohort().items()
        ):
            r2, draws = r2_draws(part, seed)
            rows.append((name, cohort, *r2, r2[1] - r2[0], *interval(draws[:, 1] - draws[:, 0]), note))
    return pd.DataFrame(rows, columns=COLUMNS)
