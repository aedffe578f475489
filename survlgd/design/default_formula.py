"""Which covariates a model uses without a formula, which may be barred, and which look like outcomes."""

import re
import unicodedata
from collections.abc import Collection, Mapping

import numpy as np

from survlgd.design.formula import Expression, Term
from survlgd.design.sample import MISSING, Extent, Sample, Survey
from survlgd.design.variables import min_level_size
from survlgd.io.layouts.accounts import RESERVED
from survlgd.io.values.dates import looks_like_dates
from survlgd.numerics.blocks import Array, ratio
from survlgd.wording import of_designs

# The limits here are judgements.
_MAX_LEVELS = 50
_ID_NAME = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[dD]$")
_LEAKAGE_R2 = 0.8  # no covariate known at default is expected to explain so much alone
_LEAKAGE_MIN_ACCOUNTS = 30
_LEAKAGE_BINS = 20
_ACCOUNTS_PER_BIN = 6
_ACCOUNTS_PER_LEVEL = 3  # with fewer, the adjusted R² is too noisy

# Whole words of a column's name, without accents, in the main European languages.
_PROTECTED_NAMES = {
    "sex": "sex gender male female geschlecht sexe sexo genero sesso geslacht plec pohlavi kon",
    "age": "age dob birth birthday birthdate birthyear born yob alter edad idade eta leeftijd wiek vek alder",
    "marital status": "marital married marriage divorced widowed familienstand matrimonial cywilny civil",
    "family": "children dependents dependants kinder enfants hijos pregnant pregnancy",
    "origin": "race ethnic ethnicity nationality citizenship nationalitat nationalite nacionalidad",
    "religion": "religion religious konfession",
    "health": "disability disabled handicap",
}
# The age of one of these is not a person's.
_THINGS = (
    "account acct loan debt credit case contract claim file portfolio facility card mortgage "
    "vehicle car asset property building house collateral company firm business relationship"
)
_PROTECTED_LEVELS = (
    {"male", "female"},
    {"m", "f"},
    {"man", "woman"},
    {"married", "single"},
    {"married", "divorced"},
)
_MAX_PROTECTED_LEVELS = 6  # a few more than two may be "unknown" and the like; many are the grades A to M


def candidates(sample: Sample) -> list[str]:
    return [name for name in sample.frame if isinstance(name, str) and name not in RESERVED]


def default_terms(
    sample: Sample, survey: Survey, known_later: Mapping[str, str]
) -> tuple[list[Term], dict[str, str]]:
    """log(ead) and every usable candidate, numbers tamed; and the reason for each that is left out."""
    terms: list[Term] = [(Expression("log(ead)", "log(ead)"),)]
    reasons = {}
    for name in candidates(sample):
        kind = sample.kind(name)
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
    common = sum(count >= min_level_size(total) for count in counts.values())
    if len(counts) < 2:
        return "it has no values" if MISSING in counts else "it is constant"
    if looks_like_dates(name for name in counts if name != MISSING):
        return "it is a date"
    if len(counts) > max(total / 2, 5) or not common:
        return f"its {len(counts):,} levels are nearly all rare"
    return f"it has {common:,} common levels, more than {_MAX_LEVELS}" if common > _MAX_LEVELS else ""


def is_protected(name: str, levels: Collection[str]) -> bool:
    """Whether the law may bar a lender from using this covariate. What it does bar differs by country."""
    plain = unicodedata.normalize("NFKD", name.replace("ł", "l")).encode("ascii", "ignore").decode()
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", plain)}
    if words & set(_THINGS.split()):
        words -= set(_PROTECTED_NAMES["age"].split())
    if any(words & set(names.split()) for names in _PROTECTED_NAMES.values()):
        return True
    shown = {level.casefold() for level in levels}
    return len(shown) <= _MAX_PROTECTED_LEVELS and any(pair <= shown for pair in _PROTECTED_LEVELS)


def outcome_warnings(sample: Sample, kinds: Mapping[str, str], rates: Array, ead: Array) -> list[str]:
    """Target leakage: each covariate that alone, or as a share of EAD, nearly determines the rate."""
    if len(rates) < _LEAKAGE_MIN_ACCOUNTS or not np.ptp(rates):
        return []
    centred = rates - rates.mean()
    r2 = {}
    for name, kind in kinds.items():
        if kind == "number":
            values = sample.numbers(name)
            r2[name] = max(_r2_of_number(values, centred), _r2_of_number(values / ead, centred))
        else:
            r2[name] = _r2_of_groups(sample.labels(name).codes, centred)
    return [of_designs.covariate_explains_outcome(name, r2[name]) for name in r2 if r2[name] > _LEAKAGE_R2]


def _r2_of_number(values: Array, centred: Array) -> float:
    """The larger of that of quantile bins and that of a straight line."""
    bins = min(_LEAKAGE_BINS, len(values) // _ACCOUNTS_PER_BIN)
    gaps = np.isnan(values)
    edges = np.sort(values)[np.arange(1, bins) * len(values) // bins]
    # Both sides, so that a value that many accounts share gets a bin of its own.
    groups = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")
    by_bins = _r2_of_groups(np.where(gaps, 2 * bins, groups), centred)
    if gaps.any() or not np.ptp(values):
        return by_bins
    deviation = values - values.mean()
    return max(by_bins, float((deviation @ centred) ** 2 / (deviation @ deviation) / (centred @ centred)))


def _r2_of_groups(groups: Array, centred: Array) -> float:
    """The adjusted R² of a one-way analysis of variance."""
    sizes = np.bincount(groups)
    used = np.count_nonzero(sizes)
    if used > len(centred) / _ACCOUNTS_PER_LEVEL:
        return 0.0
    share = ratio(np.bincount(groups, centred) ** 2, sizes).sum() / (centred @ centred)
    return float(1 - (1 - share) * (len(centred) - 1) / (len(centred) - used))
