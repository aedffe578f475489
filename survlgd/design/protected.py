"""Covariates that the law may bar a lender from using. Which ones it does bar differs by country."""

import re
import unicodedata
from collections.abc import Collection

from survlgd.design.matrix import Design
from survlgd.errors import in_words

# Whole words of a column's name, without accents, in the main European languages.
_NAMES = {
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
_LEVELS = {
    "sex": ({"male", "female"}, {"m", "f"}, {"man", "woman"}),
    "marital status": ({"married", "single"}, {"married", "divorced"}),
}


def protected_note(design: Design) -> list[str]:
    """A sentence that names such covariates among the design's, if it has any."""
    levels = {f.expression.bare_column: f.levels.names for f in design.factors.values() if f.levels}
    found = [name for name in design.kinds if _is_protected(name, levels.get(name, ()))]
    if not found:
        return []
    return [
        f"The default formula uses {in_words(found)}, which lenders may be barred from using. "
        "Check the law that applies to you, and give a formula without what it bars."
    ]


def _is_protected(name: str, levels: Collection[str]) -> bool:
    words = _words(name)
    if words & set(_THINGS.split()):
        words -= set(_NAMES["age"].split())
    if any(words & set(names.split()) for names in _NAMES.values()):
        return True
    shown = {level.casefold() for level in levels}
    # A few more levels may be "unknown" and the like. Many more are the grades A to M.
    return any(pair <= shown and len(shown) <= 6 for pairs in _LEVELS.values() for pair in pairs)


def _words(name: str) -> set[str]:
    plain = unicodedata.normalize("NFKD", name.replace("ł", "l")).encode("ascii", "ignore").decode()
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", plain)}
