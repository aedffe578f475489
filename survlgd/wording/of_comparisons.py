"""What a comparison or a command notes and warns of."""

from collections.abc import Sequence

from survlgd.errors import Finding, listed, worded
from survlgd.options import option

EARLY_CLOSURE_BIAS = Finding(
    "early-closure-bias",
    "With outcomes only, an earlier date knows just the workouts that had closed by then. "
    "Early closures are not typical, so expect a bias.",
)
UNDEFINED_SCORE = Finding(
    "undefined-score",
    "A blank score is undefined: R² needs outcomes that vary, a correlation predictions that vary, and "
    "an accuracy ratio both good and bad accounts.",
)


def behind_models(warning: str, models: Sequence[str], horizon: int | None = None) -> Finding:
    """A warning behind the names of the models that raised it. It keeps its own code and values."""
    own = warning if isinstance(warning, Finding) else library_warning(warning)
    at = "" if horizon is None else f"At {horizon} months: "
    return own.restated(f"{listed(models, 4)}: {at}{own}")


@worded
def library_warning(text: str) -> str:
    """Another library's warning, which has no code of its own."""
    return text


@worded
def model_not_fitted(reason: str) -> str:
    return f"Not fitted. {reason}"


@worded
def refitted_in_folds(model: str) -> str:
    return f"{model} is fitted again on each training fold. To score it as it is, pass survlgd.Frozen(model)."


@worded
def frozen_in_sample(model: str, accounts: int) -> str:
    return (
        f"{model} is not refitted, and may have learned from {accounts:,} of these accounts, "
        "which would flatter its score."
    )


@worded
def account_dominates_error(account: object) -> str:
    return (
        f"Account {account} alone makes over a quarter of the squared error. If its covariates are extreme, "
        "take their logs or set winsorise; if its exposure is, try weighting by account."
    )


@worded
def early_defaults_not_scored(defaults: int, first_year: int) -> str:
    return f"{defaults:,} defaults before {first_year} are not scored: no account was complete then."


@worded
def year_not_scored(defaults: int, year: int, model: str, reason: str | None) -> str:
    return (
        f"The {defaults:,} defaults of {year} are not scored: {model} could not be fitted at its start. "
        f"{reason}"
    )


@worded
def warned_in_folds(count: int, folds: int, example: str) -> str:
    return f"In {count:,} of {folds:,} folds, such as: {example}"


@worded
def sheet_overflow(table: str, rows: int) -> str:
    return f"{table} has {rows:,} rows, more than a sheet holds, so it goes on in further sheets."


@worded
def cells_truncated(column: str, cells: int, limit: int) -> str:
    return f"{cells:,} cells of {column} are cut to the {limit:,} letters that Excel holds."


@worded
def macro_not_followed(covariate: str, as_of: str | None) -> str:
    return f"After {as_of}, current({covariate}) follows {option('scenario')} and not {option('macro')}."


@worded
def covariates_drifted(covariates: Sequence[str]) -> str:
    return f"{listed(covariates, 10)} drifted from the training data. Consider fitting again."
