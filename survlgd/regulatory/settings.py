"""The settings of a calibration, checked before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from survlgd.errors import InputError, check_between, check_choice, check_seed, listed
from survlgd.portfolio.book import Book
from survlgd.regulatory.economic import CostKey, LossRules

Preset = Literal["irb", "ifrs9"]
Margin = float | Mapping[str, float]  # one figure, or one for each pool


@dataclass(frozen=True)
class CalibrationSettings:
    preset: Preset
    pool: str | None
    pools: int | None
    indirect_costs: float
    cost_key: CostKey
    drawings_in_ead: bool
    costs_in_ead: bool
    merge_months: int
    floor: Margin
    margin_a: Margin
    margin_b: Margin
    scenario: Mapping[str, Any] | None
    confidence: float
    downturn_years: list[int]
    seed: int

    def __post_init__(self) -> None:
        check_choice("preset", self.preset, get_args(Preset))
        check_between("confidence", self.confidence, 0.51, 0.9999)
        check_seed(self.seed)
        if self.pool is not None and self.pools is not None:
            raise InputError("Pools come from a column or from a model. Give pool or pools, not both.")

    @property
    def irb(self) -> bool:
        return self.preset == "irb"

    @property
    def loss_rules(self) -> LossRules:
        return LossRules(
            self.indirect_costs, self.cost_key, self.drawings_in_ead, self.costs_in_ead, self.merge_months
        )

    def check_against(self, book: Book, rates: Any, add_on: float | None) -> None:
        if self.downturn_years and "default_date" not in book.accounts:
            raise InputError("Downturn years need default dates, and this book has none. Add default_date.")
        if self.irb:
            return
        only_irb = {
            "rates": rates is not None,
            "add_on": add_on,
            "margin_a": self.margin_a,
            "margin_b": self.margin_b,
            "floor": self.floor,
            "downturn_years": self.downturn_years,
            "scenario": self.scenario,
        }
        if given := [name for name, value in only_irb.items() if value]:
            raise InputError(
                "IFRS 9 takes each loan's own rate, and no margins, floor or downturn. "
                f"Leave out {listed(given)}."
            )
        if "rate" not in book.accounts and book.settings.rate is None and book.ledger.paid is not None:
            raise InputError(
                "IFRS 9 discounts at each loan's effective rate. "
                "Add a rate column, or map one with --column rate=NAME."
            )


def margins_by_pool(key: str, given: Margin, pools: Sequence[str]) -> list[float]:
    by_name = (
        {str(name): value for name, value in given.items()}
        if isinstance(given, Mapping)
        else dict.fromkeys(pools, given)
    )
    if set(by_name) != set(pools):
        raise InputError(
            f"{key} names the pools {listed(by_name, 20)}. Give one for each of {listed(pools, 20)}."
        )
    return [check_between(f"{key}, with 0.02 for 2 points,", by_name[pool], 0, 0.99) for pool in pools]
