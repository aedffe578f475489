"""What learning a formula or solving for its coefficients notes and warns of."""

from collections.abc import Mapping, Sequence
from math import isfinite

from survlgd.display import short_number
from survlgd.errors import Finding, counted, in_words, listed, worded
from survlgd.options import either

_MAX_LISTED = 20

TREE_WITHOUT_SPLIT = Finding("tree-without-split", "No split is worth keeping, so the tree is the mean.")


def _with_counts(counts: Mapping[str, int]) -> str:
    return listed((f"{name} ({count:,})" for name, count in counts.items()), _MAX_LISTED)


def _treated_as(pool: str | None) -> str:
    return f"treated as the pool {pool}" if pool else "treated as the training average"


# Learning a design.


@worded
def covariate_left_out(name: str, reason: str) -> str:
    """`reason` is the text that a saved model stores."""
    return f"Left out of the default formula: {name} ({reason})."


@worded
def median_imputed(counts: Mapping[str, int]) -> str:
    return f"Missing numbers got the training median and an indicator: {_with_counts(counts)}."


@worded
def rare_levels(factor: str, count: int, pool: str | None) -> str:
    return f"{factor}: {counted(count, 'rare level')} {_treated_as(pool)}."


@worded
def winsorised(counts: Mapping[str, int]) -> str:
    return f"Winsorised values: {_with_counts(counts)}."


@worded
def heavy_tails_clipped(counts: Mapping[str, int], limits: Mapping[str, tuple[float, float]]) -> str:
    tails = []
    for name, count in counts.items():
        sides = zip(("below", "above"), limits[name], strict=True)
        beyond = " or ".join(f"{side} {short_number(limit)}" for side, limit in sides if isfinite(limit))
        tails.append(f"{name} ({counted(count, 'value')} {beyond})")
    return f"Heavy tails were clipped at training quantiles: {listed(tails, _MAX_LISTED)}."


@worded
def protected_covariates(names: Sequence[str]) -> str:
    return (
        f"The default formula uses {in_words(names)}, which lenders may be barred from using, "
        "so check the law that applies to you."
    )


# Applying it to other accounts.


@worded
def unseen_missing_values(name: str, count: int) -> str:
    return f"{name}: {counted(count, 'missing value')} got the training median."


@worded
def outside_training_range(name: str, count: int, low: float, high: float) -> str:
    remedy = either("name a code for none with --missing", "replace any code for none with NaN")
    return (
        f"{name}: {counted(count, 'value')} far outside the training range, about {low:g} to {high:g}. "
        f"Check the unit, and {remedy}."
    )


@worded
def unseen_levels(factor: str, counts: Mapping[str, int], pool: str | None) -> str:
    return (
        f"{factor}: {counted(sum(counts.values()), 'account')} with a level unseen in training "
        f"({listed(map(repr, counts))}), {_treated_as(pool)}."
    )


# Solving for the coefficients.


@worded
def terms_dropped(terms: Sequence[str], reason: str) -> str:
    """`reason` is the text that a saved model stores."""
    return f"Dropped as {reason}: {listed(terms, _MAX_LISTED)}."


@worded
def not_converged(terms: Sequence[str]) -> str:
    moving = f", and {listed(terms, 6)} was still moving" if terms else ""
    return f"The fit did not converge{moving}. Do not rely on its coefficients; use a shorter formula."


@worded
def separation(terms: Sequence[str]) -> str:
    return (
        f"Separation in {listed(terms, 6)}: in that part of the model its accounts all share one outcome, "
        "so the best coefficient is infinite. Predictions for them are extreme and the standard error is "
        "shown as inf. Merge or remove the term."
    )


@worded
def fitted_rates_clipped(count: int, accounts: int) -> str:
    return f"{count:,} of {accounts:,} fitted rates lie outside 0 to 1 and are clipped."


@worded
def stepwise_left_out(terms: Sequence[str], criterion: str) -> str:
    return (
        f"{criterion.upper()} left out {listed(terms, _MAX_LISTED)}. "
        "The standard errors do not allow for that choice."
    )


@worded
def too_few_for_part(part: str, accounts: int) -> str:
    return f"Only {accounts:,} accounts inform the part {part!r}, so it is a constant."


@worded
def precision_unbounded(part: str) -> str:
    return (
        f"The part {part!r} is a constant: with its terms the likelihood has no maximum, "
        "as happens when a level has one rate inside 0 to 1."
    )


@worded
def mass_absent(mass: str) -> str:
    where = {"zero": "is exactly 0", "one": "is exactly 1", "inside": "lies inside 0 to 1"}[mass]
    return f"No recovery rate {where}, so that mass drops out."


@worded
def empty_lgd_grades(grades: Sequence[int]) -> str:
    return f"LGD grade {listed(grades)} is empty and merges with its neighbour."
