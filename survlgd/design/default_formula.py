"""Which covariates a model uses when no formula is given, and which look like outcomes."""

import re
from collections.abc import Mapping

import numpy as np

from survlgd.design.formula import Expression, Term
from survlgd.design.sample import MISSING, Extent, Sample, Survey
from survlgd.design.variables import rare_below
from survlgd.io.layouts.accounts import RESERVED
from survlgd.io.values.dates import looks_like_dates
from survlgd.numerics.blocks import Array

MOST_LEVELS = 50
_NEARLY_DETERMINES = 0.8
_ID_NAME = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[dD]$")


def candidates(sample: Sample) -> list[str]:
    return [name for name in sample.frame if isinstance(name, str) and name not in RESERVED]


def default_terms(
    sample: Sample, survey: Survey, known_later: Mapping[str, str]
) -> tuple[list[Term], dict[str, str]]:
    """log(ead) and every usable candidate, numbers tamed; and the reason for each that is left out."""
    kinds = {name: sample.kind(name) for name in candidates(sample)}
    terms: list[Term] = [(Expression("log(ead)", "log(ead)"),)]
    reasons = {}
    for name, kind in kinds.items():
        if name in known_later:
            reason = f"it seems known only after default, since {known_later[name]}"
        elif kind == "category":
            reason = _why_not_category(survey.levels[name])
        elif kind == "number":
            reason = _why_not_number(name, survey.extent(name))
        else:
            reason = "it is a date"
        if reason or "`" in name:
            reasons[name] = reason or "its name has a backtick"
        else:
            terms.append((Expression.tamed_column(name) if kind == "number" else Expression.column(name),))
    return terms, reasons


def _why_not_number(name: str, extent: Extent) -> str:
    if not extent.present:
        return "it has no values"
    if extent.least == extent.greatest:
        return "it is constant"
    return "it is named like an id" if _ID_NAME.search(name) else ""


def _why_not_category(counts: Mapping[str, int]) -> str:
    total = sum(counts.values())
    common = sum(count >= rare_below(total) for count in counts.values())
    if len(counts) < 2:
        return "it has no values" if MISSING in counts else "it is constant"
    if looks_like_dates(name for name in counts if name != MISSING):
        return "it is a date"
    if len(counts) > max(total / 2, 5) or not common:
        return f"its {len(counts):,} levels are nearly all rare"
    return f"it has {common:,} common levels, more than {MOST_LEVELS}" if common > MOST_LEVELS else ""


def outcome_warnings(sample: Sample, kinds: Mapping[str, str], rates: Array, ead: Array) -> list[str]:
    """For each covariate that alone, or as a share of EAD, nearly determines the recovery rate."""
    if len(rates) < 30 or not np.ptp(rates):
        return []
    centred = rates - rates.mean()
    sentences = []
    for name, kind in kinds.items():
        if kind == "number":
            values = sample.numbers(name)
            explained = max(
                _explained_by_number(values, centred), _explained_by_number(values / ead, centred)
            )
        else:
            explained = _explained_by_groups(sample.labels(name).codes, centred)
        if explained > _NEARLY_DETERMINES:
            sentences.append(
                f"{name!r} looks like an outcome: "
                f"alone it explains {explained:.0%} of the recovery rate's variance. "
                "If it was not known at default, the scores are false: leave it out of the formula."
            )
    return sentences


def _explained_by_number(values: Array, centred: Array) -> float:
    bins = min(20, len(values) // 6)
    gaps = np.isnan(values)
    edges = np.sort(values)[np.arange(1, bins) * len(values) // bins]
    # Both sides, so that a value that many accounts share gets a bin of its own.
    groups = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")
    by_bins = _explained_by_groups(np.where(gaps, 2 * bins, groups), centred)
    if gaps.any() or not np.ptp(values):
        return by_bins
    spread = values - values.mean()
    return max(by_bins, float((spread @ centred) ** 2 / (spread @ spread) / (centred @ centred)))


def _explained_by_groups(groups: Array, centred: Array) -> float:
    """Adjusted for the number of groups."""
    sizes = np.bincount(groups)
    used = np.count_nonzero(sizes)
    if used > len(centred) / 3:
        return 0.0
    share = (np.bincount(groups, centred) ** 2 / np.maximum(sizes, 1)).sum() / (centred @ centred)
    return float(1 - (1 - share) * (len(centred) - 1) / (len(centred) - used))
