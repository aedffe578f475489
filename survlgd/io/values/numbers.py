"""Numbers as people and systems write them. Each text is read under both decimal marks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.io.raw import Array, matches, to_numpy

# A list, not 'any three letters': 12k and 5m must stay unreadable.
_CURRENCY = (
    r"(?:US|R|A|C|NZ|HK)?\p{Sc}|zł|Kč|kr\.?|Ft|lei|лв\.?|\x{440}\x{443}\x{431}\.?|Fr\.?|Rs\.?"
    r"|EUR|USD|GBP|CHF|PLN|CZK|HUF|RON"
    r"|BGN|SEK|NOK|DKK|ISK|JPY|CNY|INR|CAD|AUD|NZD|BRL|MXN|ZAR|TRY|RUB|UAH|SGD|HKD|AED|SAR"
)
_SPACES = r"[\s\p{Zs}]"
_SIDE = r"(?i)\d\s*{}\.?$"
_GROUP = r"[\p{Zs}'\x{2019}]"
_EXPONENT = r"^\d+([.,]\d*)?[eE][+-]?\d{1,3}$"
_GRAMMAR = {
    ".": r"^((\d+|[1-9]\d{0,2}(,\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+)$",
    ",": r"^((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)$",
}


@dataclass(frozen=True)
class NumberReadings:
    values: dict[str, Array]  # by decimal mark; NaN where the text is no number under it
    blank: Array
    dash: Array  # the accountant's zero
    percent: Array
    currency: Array
    side: Array  # 1 where it is marked CR, -1 where DR, else 0

    def only_under(self, mark: str) -> Array:
        other = "," if mark == "." else "."
        return np.asarray(np.isfinite(self.values[mark]) & np.isnan(self.values[other]))

    @property
    def numeric(self) -> Array:
        """Under either mark."""
        return np.asarray(np.isfinite(self.values["."]) | np.isfinite(self.values[","]))

    @property
    def ambiguous(self) -> Array:
        return np.asarray(np.abs(self.values["."] - self.values[","]) > 0)


def read_numbers(texts: pa.Array) -> NumberReadings:
    def without(pattern: str, source: pa.Array, count: int | None = None) -> pa.Array:
        return pc.replace_substring_regex(source, pattern, "", max_replacements=count)

    side = matches(texts, _SIDE.format("cr")).astype(np.int8) - matches(texts, _SIDE.format("d[rb]"))
    texts = without(_SIDE.format("(?:cr|d[rb])").replace(r"\d", ""), texts) if side.any() else texts
    currency = pc.extract_regex(texts, f"(?P<sign>{_CURRENCY})").flatten()[0]
    bare = pc.replace_substring_regex(without(_CURRENCY, texts, 1), r"[\x{2212}\x{2013}\x{2014}]", "-")
    bare = without(rf"^{_SPACES}*'?|{_SPACES}+$", bare)
    percent = matches(bare, r"%\)?$")
    bare = without(rf"{_SPACES}*%", bare, 1)
    digits = pc.extract_regex(
        bare, rf"^(?P<left>[-+(]?){_SPACES}*(?P<body>[\d.,](?:.*[\d.,])?){_SPACES}*(?P<right>[-)]?)$"
    )
    left, body, right = (pc.fill_null(part.cast(pa.string()), "") for part in digits.flatten())
    signs = pc.binary_join_element_wise(left, right, "")
    scale = np.where(matches(signs, r"^(-|\(\))$"), -1.0, np.where(matches(signs, r"^\+?$"), 1.0, np.nan))
    spaced = matches(body, rf"^\d{{1,3}}({_GROUP}\d{{3}})+([.,]\d*)?$")
    body = pc.if_else(spaced, without(_GROUP, body), body)
    exponent = matches(body, _EXPONENT)
    values = {}
    for mark, group in ((".", ","), (",", ".")):
        valid = matches(body, _GRAMMAR[mark]) & ~(spaced & matches(body, f"[{group}]"))
        ungrouped = pc.if_else(valid, pc.replace_substring(body, group, ""), body)
        plain = pc.if_else(valid | exponent, pc.replace_substring(ungrouped, ",", "."), None)
        number = to_numpy(plain.cast(pa.float64())) * scale
        values[mark] = np.where(np.isinf(number), np.nan, np.where(percent, number / 100, number))
    return NumberReadings(
        values,
        blank=to_numpy(pc.equal(texts, "")),
        dash=matches(bare, "^-$"),
        percent=percent,
        currency=to_numpy(pc.fill_null(currency, "")),
        side=side,
    )


def proves_mark(mark: str, texts: Sequence[str]) -> bool:
    return bool(texts) and bool(read_numbers(pa.array(texts)).only_under(mark).any())


def are_nines(values: Array) -> Array:
    """The sentinels that systems write for "none", such as 99, -999, 9998 and 99999.99."""
    size = np.abs(values)
    with np.errstate(all="ignore"):
        short = 10 ** np.ceil(np.log10(size)) - size
    return np.asarray((size >= 97) & (short > 0) & (short <= 3))
