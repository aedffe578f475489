"""What a fit or a prediction notes and warns of."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from survlgd.display import percent, points
from survlgd.errors import Finding, counted, in_words, listed, worded
from survlgd.options import either, option

# What a model's bias calls for: another model, also because this one gives a quantile; slopes by span of
# months; or another formula.
Remedy = Literal["model", "mean", "spans", "formula"]

FIT_WITHOUT_COMPLETE_ACCOUNTS = Finding(
    "fit-without-complete-accounts",
    "No account is complete, so the last months of the horizon are unseen. Shorten the horizon.",
)
BOOSTING_WITHOUT_TREES = Finding(
    "boosting-without-trees", "Trees did not clearly help on unseen accounts, so this is a shrunken logit."
)
EXITS_INFERRED_FROM_CASH = Finding(
    "exits-inferred-from-cash",
    "The book has no outcome, so a closed account is paid or lost by its cash, and none cures.",
)
HAIRCUT_NOT_ESTIMATED = Finding(
    "haircut-not-estimated",
    "Too few secured accounts have been lost to show a haircut, so prices change no loss.",
)
MODEL_DISCOUNT_RATE_DIFFERS = Finding(
    "model-discount-rate-differs",
    "The model was fitted at another discount rate than this book's, so its amounts are on another basis.",
)
SCENARIO_NEVER_READ = Finding(
    "scenario-never-read",
    "The scenario changes nothing, since these accounts read no month after the as-of date. "
    "Use current(x) in the formula, or give later default dates.",
)
SWAPPED_SLOPES_REPAIRED = Finding(
    "swapped-slopes-repaired",
    "This competing-risks model was saved by version 0.2.0 with its severity's slopes on the wrong "
    "terms. They were put right on loading, so its earlier predictions and any SQL exported before "
    "were wrong.",
)

# Fitting.


@worded
def formula_reads_outcome(names: Sequence[str]) -> str:
    return (
        f"The formula reads {listed(map(repr, names))}, which seems known only after default. "
        "If so, its scores are false: leave it out."
    )


@worded
def closed_partials_added(accounts: int) -> str:
    return (
        f"{accounts:,} closed partial accounts were added. Early closures are not typical, so expect a bias."
    )


@worded
def projected_partials_added(accounts: int) -> str:
    return (
        f"{accounts:,} partial accounts were added, the open ones at their expected final rate. "
        "Standard errors treat those as observed, and the masses at 0 and 1 are understated."
    )


@worded
def macro_held_at_last_value(name: str, value: float) -> str:
    return f"Without a scenario, {name} is held at its last known value, {value:g}."


@worded
def default_formula_winsorises(names: Sequence[str]) -> str:
    return (
        f"The default formula clips the heavy tails of {in_words(names)}, "
        "at quantiles that each fit learns from its own training accounts."
    )


@worded
def chain_ladder_capped(rate: float) -> str:
    return f"The factors lead to a rate of {rate:.3f}, which is capped at 1."


@worded
def boosting_subsampled(used: int, observed: int) -> str:
    return f"It learned from a random {used:,} of the {observed:,} observed accounts."


@worded
def estimates_shrunken(penalties: Sequence[float]) -> str:
    slopes, *spans = penalties
    apart = f", and of {spans[0]:g} on their differences between spans" if spans else ""
    return (
        f"The estimates are shrunken towards 0, by a penalty of {slopes:g} on the slopes{apart}. "
        "Their intervals do not allow for that bias."
    )


@worded
def cuts_without_payments(months: Sequence[int]) -> str:
    return f"The cut after month {listed(months)} is left out, since a span beside it would have no payment."


@worded
def exit_never_seen(name: str) -> str:
    return f"No account is {name} within the horizon, so that exit has no chance."


@worded
def hazard_without_covariates(name: str, events: int) -> str:
    return f"With {counted(events, 'account')} {name}, that hazard has no covariates."


@worded
def formula_unused(model: str) -> str:
    return f"{model} reads no covariate, so the formula changes nothing."


@worded
def quantile_is_no_mean(quantile: object) -> str:
    return (
        f"The model predicts each account's {quantile} quantile, so its total is no mean. "
        "For amounts, fit it with quantile='mean'."
    )


# Diagnostics. A `row` is one of `bias_by_segment`.


def _miss(model: str, row: Mapping[str, Any]) -> str:
    return (
        f"({counted(row['accounts'], 'account')}), {model} predicts a recovery of "
        f"{percent(row['predicted'])} against their own {percent(row['observed'])}: "
        f"{points(row['gap'])} too {'high' if row['gap'] > 0 else 'low'}."
    )


def _advice(remedy: Remedy, term: str | None) -> str:
    """A logit's residuals sum to 0 over each level and each bin that has a coefficient."""
    if remedy == "formula" and term:
        return f"Try {term} in the formula."
    if remedy == "formula":
        return "Give the model a term for that segment, or fit it again on this book."
    if remedy == "spans":
        return "Try flexible-cox, which tells slow recovery from low."
    cause = "It predicts a quantile, whose total is no mean. " if remedy == "mean" else ""
    with_term = f" with {term} in the formula" if term else ""
    return f"{cause}Try fractional-logit{with_term}, which matches such means on the complete accounts."


@worded
def book_missed(model: str, row: Mapping[str, Any], remedy: Remedy) -> str:
    return f"For the whole book {_miss(model, row)} {_advice(remedy, None)}"


@worded
def segment_missed(
    model: str, row: Mapping[str, Any], others: Sequence[str], remedy: Remedy, term: str | None
) -> str:
    also = f" It also misses segments of {listed(others, 3)}." if others else ""
    return f"Where {row['covariate']} is {row['segment']} {_miss(model, row)}{also} {_advice(remedy, term)}"


@worded
def mass_at_zero_missed(predicted: float, observed: float) -> str:
    return (
        f"Its distribution gives a chance of {percent(predicted)} to a recovery that rounds to 0. Among the "
        f"complete accounts, as the fit weights them, that share is {percent(observed)}. "
        "Take distributions from inflated-beta."
    )


@worded
def no_partial_effect(name: str, term: str) -> str:
    return f"{name!r} has no slope, since {term} moves in steps. For its effect, add that as a column."


# Scoring.


@worded
def model_horizon_differs(fitted: int, given: int) -> str:
    return f"The model predicts at {fitted} months, but this book's horizon is {given}."


@worded
def model_negative_months_differ(fitted: str, given: str) -> str:
    return (
        f"The model was fitted with {option('negative_months', fitted)}, and this book, which has negative "
        f"months, is read with {given!r}. Fit it again, or read the book that way."
    )


@worded
def model_macro_lag_differs(name: str, fitted: int, given: int) -> str:
    return (
        f"The model learned {name!r} at a lag of {counted(fitted, 'month')}, and is given it at {given}. "
        f"Join it with {either(f'--macro-lag {fitted}', f'lag={fitted}')}."
    )


@worded
def scenario_out_of_range(scenario: str, name: str, value: float, low: float, high: float) -> str:
    return (
        f"The scenario {scenario!r} takes {name} to {value:g}, far outside its past of "
        f"{low:g} to {high:g}. Check the unit."
    )


@worded
def predictions_clipped(model: str, count: int) -> str:
    return f"{model}: {count:,} predictions lay outside 0 to 1 and were clipped."


@worded
def loans_in_no_pool(loans: int, pools: Sequence[str]) -> str:
    return (
        f"{counted(loans, 'loan')} in no calibrated pool ({listed(map(repr, pools))}) "
        "got the whole book's figures."
    )


# Loading a saved model.


@worded
def swapped_slopes_in_model(path: str) -> str:
    return (
        f"{path} holds a competing-risks model from version 0.2.0 whose severity has its slopes on the wrong "
        "terms, and that cannot be repaired exactly. Its predictions are wrong. Fit it again."
    )


@worded
def swapped_slopes_in_pools(path: str) -> str:
    return (
        f"The pools of {path} were cut from a competing-risks model from version 0.2.0 whose severity has "
        "its slopes on the wrong terms. It rates loans as it did, but by a wrong ranking. Fit the model and "
        "calibrate again."
    )


@worded
def scenario_series_unread(names: Sequence[str]) -> str:
    return f"The model does not read the scenario's {listed(map(repr, names), 5)}, so that changes nothing."
