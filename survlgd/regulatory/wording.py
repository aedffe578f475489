"""A calibration's answer and its reservations, in sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survlgd.display import percent, points
from survlgd.errors import counted, listed
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import CURED
from survlgd.portfolio.runoff import CurveShape, accounts_by_age, last_supported_month
from survlgd.portfolio.summary import SHOWN_GAP
from survlgd.regulatory.open_workouts import FEWEST_IN_POOL, Completion
from survlgd.regulatory.pool_estimates import (
    FEWEST_OBSERVED,
    CalibrationSettings,
    finished_in,
    period_name,
    periods_of,
)

_MATERIAL_LATE_CASH = 0.01
_LEAST_SUPERVISORY_RATE = 0.04  # 5 points above the lowest interbank rates
_LEAST_YEARS = 5


def average_sentences(whole: pd.Series, book: Book, discounting: str, irb: bool) -> Iterator[str]:
    """`whole` is the book's row of the estimates."""
    average = whole["long_run_average"]
    observed = whole["observed_average"]
    defaults = counted(whole["defaults"], "simulated default" if book.settings.simulated else "default")
    basis = "" if book.ledger.paid is None else f", discounted at {discounting}"
    yield f"The long-run average LGD is {percent(average)} over {defaults}{basis}."
    if whole["projected"] and not np.isnan(observed):
        yield (
            f"That projects {counted(whole['projected'], 'open workout')}; finished ones alone give "
            f"{percent(observed)}, "
            f"{points(observed - average)} {'higher' if observed > average else 'lower'}."
        )
    if irb:
        yield (
            f"With margins it is {percent(whole['long_run_with_margin'])}. Downturn LGD, by the "
            f"{whole['downturn_method']} method, is {percent(whole['downturn'])}, "
            f"and {percent(whole['downturn_with_margin'])} with margins."
        )
        if whole["lgd"] > whole["downturn_with_margin"] + 1e-12:
            yield f"The floor raises that to {percent(whole['lgd'])}."
    else:
        yield "The IFRS 9 preset applies no margins, floors or downturn."


def reconciliation_sentences(table: pd.DataFrame, book: Book) -> list[str]:
    steps = table[table["change"].abs() >= SHOWN_GAP]
    if not len(steps):
        return []
    within = "" if book.ledger.paid is None else f" within {counted(book.horizon, 'month')}"
    causes = (
        f"{rule} ({100 * change:+.1f})" for rule, change in zip(steps["rule"], steps["change"], strict=True)
    )
    return [
        "The commands check, compare and forecast give this book an LGD of "
        f"{percent(table['lgd'].iloc[0])}, by exposure{within}. These rules, in points, lead from there to "
        f"the long-run average: {'; '.join(causes)}."
    ]


def curve_shape(period: pd.DataFrame, column: str, book: Book) -> CurveShape:
    months = last_supported_month(accounts_by_age(book.ledger.ages.watched))
    return CurveShape.of(period[column].to_numpy()[:months])


def period_sentence(period: pd.DataFrame, book: Book) -> str:
    if book.ledger.paid is None:
        return "ELBE and the recovery period need payments."
    return (
        f"The maximum recovery period is {counted(book.horizon, 'month')}. By number of defaults and before "
        f"costs, the recovery curve {curve_shape(period, 'recovered', book).in_words()}. "
        f"The share closed {curve_shape(period, 'closed', book).in_words()}."
    )


def projection_cautions(
    projection: Completion, bridge: pd.DataFrame, period: pd.DataFrame, book: Book
) -> Iterator[str]:
    if unseen := int(projection.unseen.sum()):
        yield (
            f"{counted(unseen, 'open workout')} have months ahead that no earlier workout has shown, "
            "and get nothing for those. Shorten the horizon."
        )
    late = -bridge.set_index("rule").loc["flows after the horizon", "change"]
    if late > _MATERIAL_LATE_CASH and projection.workouts.unfinished.any():
        months = curve_shape(period, "recovered", book).month_99
        yield (
            f"Cash after the horizon lowers the average by {points(late)}. It counts for old defaults, and "
            "so in ELBE, but is not projected for open ones. "
            f"Use --horizon {months if months > book.horizon else len(period)} to project it too."
        )
    if borrowed := int(projection.borrowed.sum()):
        yield (
            f"{counted(borrowed, 'open workout')} follow the whole book's pattern in months that fewer "
            f"than {FEWEST_IN_POOL} of their pool have shown."
        )


def pool_cautions(estimates: pd.DataFrame, settings: CalibrationSettings) -> Iterator[str]:
    if settings.downturn_years and len(
        thin := estimates.loc[estimates["downturn_defaults"] < FEWEST_OBSERVED, "pool"]
    ):
        yield (
            f"Pool {listed(thin)} has fewer than {FEWEST_OBSERVED} finished workouts of "
            f"{estimates['downturn_period'].iloc[-1]}, so the next downturn method stands."
        )
    unobserved = estimates["downturn_method"].isin(["model", "fallback"]) & (estimates["margin_a"] == 0)
    if unobserved.any():
        yield (
            f"Margin A is 0 in pool {listed(estimates.loc[unobserved, 'pool'])}, but a downturn that is not "
            "observed needs one above 0 (EBA/GL/2019/03, 35 and 36). Give --margin-a."
        )
    if len(low := estimates.loc[estimates["downturn_with_margin"] < estimates["reference_value"], "pool"]):
        yield (
            f"With its margins, the downturn LGD of pool {listed(low)} is below the reference value of the "
            "two worst years. That needs an explanation, or other downturn years (EBA/GL/2019/03, 19)."
        )
    if len(none := estimates.loc[estimates["observed_average"].isna(), "pool"]):
        yield f"Pool {listed(none)} has no finished workout, so no observed average."
    if settings.irb and len(none := estimates.loc[estimates["reference_value"].isna(), "pool"]):
        yield f"Pool {listed(none)} has fewer than two default years, so no reference value."


def downturn_cautions(defaults: pd.DataFrame, estimates: pd.DataFrame, years: list[int]) -> Iterator[str]:
    chosen = estimates["downturn_period"].iloc[-1]
    for period in periods_of(years):
        name = period_name(period)
        finished = len(finished_in(defaults, period))
        unfinished = int(defaults["year"].isin(period).sum()) - finished
        if name != chosen and finished < FEWEST_OBSERVED:
            yield (
                f"The downturn of {name} is not observed, and that of {chosen} stands. "
                "Add a margin for it (EBA/GL/2019/03, 15)."
            )
        elif finished >= FEWEST_OBSERVED and unfinished > finished / 4:
            yield (
                f"The downturn of {name} is measured on {finished:,} finished workouts, "
                f"while {unfinished:,} are still open. "
                "Early closures are not typical: set it beside marginal_recoveries."
            )


def data_cautions(book: Book, rate: Array, contract_rates: bool, irb: bool) -> Iterator[str]:
    terms = book.tables.terms
    has_cash = book.ledger.paid is not None
    lacking = (book.ledger.ages.outcome == CURED) & np.isnan(terms.get("cure_balance", np.nan))
    if has_cash and lacking.any():
        yield (
            f"For {counted(lacking.sum(), 'cure')} the balance is taken as EAD less the cash so far, which "
            "lacks interest and fees and so overstates LGD (EBA/GL/2017/16, 135). Give cure_balance."
        )
    if not irb:
        return
    asked = "The guidelines ask for the 3-month interbank rate plus 5 points: give --rates or --rate."
    if has_cash and not rate.any():
        yield f"Nothing is discounted. {asked}"
    elif has_cash and contract_rates:
        yield f"Each account is discounted at its own rate, which may be the contract's. {asked}"
    elif has_cash and rate.max() < _LEAST_SUPERVISORY_RATE:
        yield f"The discount rate is at most {percent(rate.max())}. {asked}"
    if (
        book.settings.as_of is not None
        and book.settings.as_of - terms["default_date"].min() < _LEAST_YEARS * 365 - 31
    ):
        yield (
            f"The history covers under {_LEAST_YEARS} years, the least that is allowed (EBA/GL/2017/16, "
            "147). Add older defaults."
        )
