"""The names of the months in the main European languages."""

import unicodedata
from collections import defaultdict
from functools import cache

_ENGLISH = "january february march april may june july august september october november december"
_LANGUAGES = "de de_AT fr es it pt nl pl cs sk hu ro sv da nb fi el tr ru uk bg"
_IN_ENGLISH = {
    spelling: number
    for number, name in enumerate(_ENGLISH.split(), 1)
    for spelling in (name, name[:3], name[:4])
}


def month_number(name: str) -> float:
    """NaN for a word that is no month, or is a different one in two languages. English comes first."""
    return _IN_ENGLISH.get(name) or _in_other_languages().get(_folded(name), float("nan"))


@cache
def _in_other_languages() -> dict[str, int]:
    from babel import Locale

    numbers = defaultdict(set, mrz={3})  # Windows and SAP abbreviate März so
    shortened = defaultdict(set)
    for language in _LANGUAGES.split():
        for context in ("format", "stand-alone"):  # Slavic months change their ending after a day
            for width in ("wide", "abbreviated"):
                for number, name in Locale.parse(language).months[context][width].items():
                    numbers[_folded(name)].add(number)
                    shortened[_folded(name)[:3]].add(number)
    return {name: min(found) for name, found in (shortened | numbers).items() if len(found) == 1}


def _folded(name: str) -> str:
    """Without accents, case or a closing point."""
    return "".join(filter(str.isalpha, unicodedata.normalize("NFD", name.casefold())))
