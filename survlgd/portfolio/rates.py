"""The check on an annual rate that is given as a setting."""

import numbers

from survlgd.errors import InputError, check_between


def settle_rate(rate: object, unit: str | None = None, name: str = "rate") -> float | None:
    if rate is None:
        return None
    if not isinstance(rate, numbers.Real):
        raise InputError(f"{name} is {rate!r}. Give a number, as 0.05 for 5% a year.")
    value = check_between(name, rate, -0.99, 1000)
    if value >= 1 and unit != "fraction":
        raise InputError(
            f"{name} is {value:g}, which is {value:.0%} a year. For {value:g}% write {value / 100:g}."
        )
    return value
