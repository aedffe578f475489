"""A calibration's answer and its reservations, in sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survlgd.display import percent, points
from survlgd.errors import counted, in_words, listed
from survlgd.portfolio.book import Book
from survlgd.portfolio.horizon import CurveShape, accounts_by_age, last_supported_month
from survlgd.portfolio.summary import SHOWN_GAP
from survlgd.regulatory.downturn import FEWEST_OBSERVED
from survlgd.regulatory.projection import FEWEST_IN_POOL, Projection
from survlgd.regulatory.settings import CalibrationSettings

_MATERIAL_LATE_CASH = 0.01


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
        f"check, compare and forecast give this book an LGD of {percent(table['lgd'].iloc[0])}, by exposure"
        f"{within}. The rules that lead from there, in points, are: {'; '.join(causes)}."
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
    projection: Projection, bridge: pd.DataFrame, period: pd.DataFrame, book: Book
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
    years = settings.downturn_years
    if years and len(thin := estimates.loc[estimates["downturn_method"] != "observed", "pool"]):
        yield (
            f"Pool {listed(thin)} has fewer than {FEWEST_OBSERVED} defaults in {in_words(years)}, "
            "so the next downturn method stands."
        )
    if len(none := estimates.loc[estimates["observed_average"].isna(), "pool"]):
        yield f"Pool {listed(none)} has no finished workout, so no observed average."
    if settings.irb and len(none := estimates.loc[estimates["reference_value"].isna(), "pool"]):
        yield f"Pool {listed(none)} has fewer than two default years, so no reference value."
