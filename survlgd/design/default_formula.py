"""Which covariates a model uses without a formula, and which of them may be barred."""

import re
import unicodedata
from collections.abc import Collection, Mapping

from survlgd.design.formula import Expression, Term
from survlgd.design.sample import MISSING, Extent, Sample, Survey
from survlgd.design.variables import min_level_size
from survlgd.io.layouts.accounts import RESERVED
from survlgd.io.values.dates import looks_like_dates

# The limits here are judgements.
_MAX_LEVELS = 50
_ID_NAME = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[dD]$")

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
