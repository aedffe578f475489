"""Tests a frozen model or rating system on the defaults that came after it, most of which are still open."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special, stats

from survlgd.display import percent
from survlgd.errors import InputError, warn
from survlgd.models.diagnostics import stability_table
from survlgd.models.interface import Fitted
from survlgd.models.rating_system import RatingSystem, floored, latest_ages
from survlgd.numerics.blocks import Array
from survlgd.options import option
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import TOLERANCE
from survlgd.portfolio.portfolio import Portfolio
from survlgd.regulatory.economic_lgd import CostKey, Economic, LossRules
from survlgd.regulatory.open_workouts import MATERIAL_LATE_CASH, Completion, complete
from survlgd.regulatory.supervisory_tests import ELBE_YEARS, Figures, Unsupported, row_of, stability, t_test
from survlgd.wording.of_answers import late_cash_biases_test, later_defaults_beyond_pattern

# The views of the back-test.
CLOSED = "closed"
PROJECTED = "projected"
TO_DATE = "to date"
_WHOLE_BOOK = "(whole book)"  # as the pool of a loan that is in none
_POOLS = 5  # of equal numbers, for a model that has none
_MIN_IN_HALF = 10  # accounts, for Welch's t; a judgement


@dataclass(frozen=True)
class LaterDefaults:
    """`table` has a row for every default of the book, since the earlier ones shape the projection."""

    table: pd.DataFrame
    completion: Completion
    pools: list[str]
    system: RatingSystem | None
    drivers: pd.DataFrame

    @classmethod
    def of(cls, book: Book, frozen: Any, rates: Any) -> "LaterDefaults":
        system = frozen if isinstance(frozen, RatingSystem) else None
        model = system.model if system else Fitted(frozen, "validate").model
        training = frozen.training_
        training.check_definition(book)
        if training.as_of is None or "default_date" not in book.accounts:
            raise InputError(
                "Later defaults are told by their dates, and the model or the book has none. "
                "Validate a file of estimates."
            )
        later = (book.accounts["default_date"] > training.as_of).to_numpy() & (book.ledger.observed > 0)
        if not later.any():
            raise InputError(
                f"No account that defaulted after the model's date, {training.as_of}, "
                "has been watched for a month. Give a later book."
            )
        if book.ledger.paid is not None:
            book = book.with_horizon(training.horizon)
        own = book
        if model is not None and book.ledger.paid is not None:  # the rate is measured as the model learned it
            own = book.with_settings(
                horizon=model.horizon_,
                rate=model.training_.rate,
                negative_months=model.training_.negative_months,
            )
        table = book.accounts[["ead"]].assign(later=later, year=book.accounts["default_date"].dt.year)
        table = table.assign(
            age=own.ledger.observed, rate_to_date=own.ledger.recovery_rate, score=table["ead"]
        )
        if model is not None:
            fitted = Fitted(model)
            ages = np.full(len(own), model.horizon_) if own.ledger.paid is None else own.ledger.observed
            to_date, final = fitted.rates_at(fitted.preprocessor.rows_of(own), np.maximum(ages, 1))
            table = table.assign(expected_to_date=to_date, score=1 - final)
        if system is None:
            edges = np.unique(np.quantile(table.loc[later, "score"], np.arange(1, _POOLS) / _POOLS))
            pool = np.searchsorted(edges, table["score"])
            names = [str(at + 1) for at in range(len(edges) + 1)]
            table["estimated_lgd"] = table["score"]
            completion = complete(own, None, pool, len(names))
        else:
            rated = system.predict(Portfolio(own))
            pool, names = pd.factorize(rated["pool"].replace("all", _WHOLE_BOOK), sort=True)
            economic = economic_of(book, system, rates)
            _warn_of_late_cash(book, ~later)
            rows = economic.defaults.row
            table = table.assign(estimated_lgd=rated["long_run_average"], final_lgd=rated["lgd"])
            table = table.assign(unfloored=rated["downturn"] + rated["margin"], floor=rated["floor"])
            table = table.iloc[rows]
            completion = complete(book, economic, pool, len(names), system.basis.preset == "irb")
        table = table.assign(
            segment=np.array(names, object)[completion.workouts.pool],
            realised_lgd=completion.lgd,
            finished=~completion.workouts.unfinished,
        )
        if unseen := int((completion.unseen & table["later"]).sum()):
            warn(later_defaults_beyond_pattern(unseen))
        drivers = pd.DataFrame() if model is None else stability_table(model, book.accounts[later])
        return cls(table, completion, list(names), system, drivers)

    @property
    def later(self) -> pd.DataFrame:
        return self.table[self.table["later"]].drop(columns=["later", "unfloored", "floor"], errors="ignore")

    def rows(self, seed: int) -> Iterator[Figures]:
        years = sorted(self.later["year"].unique().tolist())
        for year in [None, *years] if len(years) > 1 else [None]:
            chosen = (self.table["later"] & ((self.table["year"] == year) | (year is None))).to_numpy()
            errors = self.completion.gap_errors(chosen, self.table["estimated_lgd"].to_numpy(), seed)
            for pool, error in reversed(list(zip([*self.pools, "all"], errors, strict=True))):
                part = self.table[chosen & ((self.table["segment"] == pool) | (pool == "all"))]
                if len(part) and (pool == "all" or len(self.pools) > 1):
                    yield from (row | {"year": year} for row in self._views(pool, part, error))
        yield from self._of_the_system()
        for driver in self.drivers.itertuples():
            yield {
                "test": "psi_driver",
                "segment": driver.covariate,
                "accounts": len(self.later),
                "value": driver.psi,
                "note": "",
                "light": driver.light,
            }

    def _views(self, pool: str, part: pd.DataFrame, error: float) -> Iterator[Figures]:
        yield row_of("t_test", pool, part[part["finished"]], t_test) | {"view": CLOSED}
        yield row_of("t_test", pool, part, partial(_with_error, "estimated_lgd", error)) | {"view": PROJECTED}
        yield row_of("t_test", pool, part, _to_date) | {"view": TO_DATE}
        if self.system is not None:
            final = partial(_with_error, "final_lgd", error)
            yield row_of("final_t_test", pool, part, final) | {"view": PROJECTED}

    def _of_the_system(self) -> Iterator[Figures]:
        if self.system is None:
            return
        yield from self._ecb_tests(self.system)
        later = self.later
        for pool, part in later.groupby("segment"):
            yield row_of("homogeneity", str(pool), part, _homogeneity) | {"view": TO_DATE}
        if len(self.system.pools) > 1:
            counts = pd.concat(
                [self.system.pools.iloc[:-1].set_index("pool")["defaults"], later["segment"].value_counts()],
                axis=1,
            ).fillna(0)
            yield row_of("psi_segments", "all", later, lambda _: stability(*counts.to_numpy().T))

    def _ecb_tests(self, system: RatingSystem) -> Iterator[Figures]:
        """On the workouts that closed or reached the maximum recovery period in the last year (2.6.1(d))."""
        workouts = self.completion.workouts
        since_the_end = workouts.months_since_default - np.minimum(workouts.close_month, workouts.months)
        ended = (since_the_end >= 0) & (since_the_end < 12)

        def by_pool(
            test: str, table: pd.DataFrame, estimate: str, two_sided: bool = False
        ) -> Iterator[Figures]:
            compute = partial(t_test, estimate=estimate, two_sided=two_sided)
            for pool, part in [("all", table), *(table.groupby("segment") if len(self.pools) > 1 else ())]:
                yield row_of(test, str(pool), part, compute) | {"view": CLOSED}

        yield from by_pool("ecb_t_test", self.table[ended], "unfloored")
        for years in (years for years in ELBE_YEARS if 12 * years < workouts.months and len(system.elbe)):
            age = 12 * years
            was_open = workouts.material_at(age) & (workouts.months_since_default > age)
            realised = Completion(workouts.rebased(age), len(self.pools)).lgd if was_open.any() else []
            table = self.table[was_open].assign(realised_lgd=realised)[ended[was_open]]
            pools = table["segment"].replace(_WHOLE_BOOK, "all").to_numpy()
            grid = latest_ages(system.elbe, pools, np.full(len(table), age))
            in_default = floored(grid["lgd_in_default"].to_numpy(), table["floor"])
            table = table.assign(elbe=grid["elbe"].to_numpy(), lgd_in_default=in_default)
            table = table.dropna(subset="elbe")
            rows = [
                *by_pool("elbe_t_test", table, "elbe", two_sided=True),
                *by_pool("in_default_t_test", table, "lgd_in_default"),
            ]
            yield from (row | {"years_in_default": years} for row in rows)


def _warn_of_late_cash(book: Book, earlier: Array) -> None:
    """The long-run average counts such cash, and no projection does, so a sound system would fail."""
    if book.ledger.paid is None or not earlier.any():
        return
    flows = book.flows
    share = flows.net[flows.month > book.horizon].sum() / book.ledger.ead[earlier].sum()
    if share > MATERIAL_LATE_CASH:
        warn(late_cash_biases_test(float(share)))


def economic_of(book: Book, system: RatingSystem, rates: Any) -> Economic:
    """Measured as the system's own defaults were."""
    basis = system.basis
    if rates is None and basis.rate_source == "table":
        raise InputError(
            "This rating system was discounted at a dated table of rates. "
            f"Give today's table with {option('rates')}."
        )
    if rates is None and basis.rate_source == "account" and book.ledger.common_rate is not None:
        raise InputError(
            "This rating system was discounted at each account's own rate. Give the book its rate column."
        )
    costs = basis.indirect_cost_share * float(book.ledger.ead.sum())
    rules = LossRules(
        costs, cast(CostKey, basis.cost_key), basis.drawings_in_ead, basis.costs_in_ead, basis.merge_months
    )
    if basis.rate_source == "one":
        if rates is not None:
            raise InputError(
                f"This rating system was discounted at {percent(basis.rate)}, and is tested at that rate. "
                "Leave rates out."
            )
        return Economic.of(book, basis.rate, None, rules)
    return Economic.of(book, rates, basis.rate, rules)


def _with_error(estimate: str, error: float, part: pd.DataFrame) -> Figures:
    """A projected LGD varies less than a real one, so the error is the bootstrap's and not the t-test's."""
    figures = t_test(part, estimate)
    if not error > 0:
        raise Unsupported("the bootstrap shows no error")
    value = (figures["mean_realised"] - figures["mean_estimated"]) / error
    p_value = special.stdtr(len(part) - 1, -value)
    return figures | {
        "value": value,
        "statistic": value,
        "p_value": p_value,
        "std_error": error,
        "variance": error**2 * len(part),
    }


def _to_date(part: pd.DataFrame) -> Figures:
    """As the share not yet recovered, so that the sign is that of the other views."""
    if "expected_to_date" not in part:
        raise Unsupported("the pools come from a column, so there is no curve by month")
    return t_test(
        pd.DataFrame(
            {"estimated_lgd": 1 - part["expected_to_date"], "realised_lgd": 1 - part["rate_to_date"]}
        )
    )


def _homogeneity(part: pd.DataFrame) -> Figures:
    """The halves are by the model's score, or without a model by exposure."""
    upper: Array = (part["score"] > part["score"].median()).to_numpy()
    residual = part["rate_to_date"] - part.groupby("age")["rate_to_date"].transform("mean")
    if min(upper.sum(), (~upper).sum()) < _MIN_IN_HALF or not residual.std() > TOLERANCE:
        raise Unsupported(f"it needs {_MIN_IN_HALF} accounts in each half, and some recovery")
    result = stats.ttest_ind(residual[upper], residual[~upper], equal_var=False)
    return {"value": result.statistic, "statistic": result.statistic, "p_value": result.pvalue}
