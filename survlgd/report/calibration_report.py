"""The report of a calibration, which stands alone before a model committee."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survlgd.display import percent, points, rough_money
from survlgd.errors import counted, in_words
from survlgd.portfolio.book import Book
from survlgd.portfolio.summary import SHOWN_GAP
from survlgd.regulatory import evidence
from survlgd.regulatory.calibration import Calibration, pools_of
from survlgd.regulatory.open_workouts import PATTERN
from survlgd.regulatory.validation import readable
from survlgd.report import figures, sections
from survlgd.report.figures.supervisory_figures import draw_backtest
from survlgd.report.page import Report, Section
from survlgd.result import book_of, outline_of
from survlgd.wording import of_books

_EBA = "EBA/GL/2017/16, paragraphs"
_DOWNTURN = "EBA/GL/2019/03, paragraphs"
_ECONOMIC_LGD = (
    "Economic LGD is (EAD + costs + drawings - recoveries) / EAD on signed flows discounted to default, "
    "with no cap."
)
_BY_PATTERN = (
    "An open workout is completed, up to the maximum recovery period, with the monthly recoveries, costs and "
    "drawings per unit of balance of the workouts that were open at its age, "
    "whether they have closed since or not."
)
_LIMITS = (
    "Each pool's limits and size. The limits are on the model's own scale, 1 less the recovery rate at the "
    "horizon, so a pool's average of economic LGD may lie outside them."
)
# Rules of the recovery curve, which economic LGD does not follow, or which stop at the horizon.
_OF_THE_CURVE = (
    of_books.COSTS_DEDUCTED,
    of_books.DRAWINGS_DEDUCTED,
    of_books.CURE_BALANCES,
    of_books.CASH_AFTER_HORIZON,
    of_books.NEGATIVE_SUMS_FLOORED,
    of_books.NEGATIVE_MONTHS_NETTED,
    of_books.CASH_DISCOUNTED,
    of_books.OVER_RECOVERIES_CAPPED,
    of_books.RECOVERED_CASH,
)
_FLOW_NAMES = {"receipt": "receipts", "cost": "costs", "drawing": "drawings", "cure": "balances of cures"}
_ELBE_STEP = 6  # months between the ages shown


def calibration_report(result: Calibration) -> Report:
    pictures = Section("").figure("Each pool's estimates.", figures.pool_estimates, result)
    if result.years is not None and len(result.years) > 1:
        pictures.figure("LGD by default year, with the open workouts projected.", figures.lgd_by_year, result)
    parts = [
        Section("The estimates").table(
            "The final LGD is the downturn LGD plus its margins, or the floor if that is higher."
            if _is_irb(result)
            else "By pool.",
            outline_of(result).headline.rename(columns={"lgd": "final_lgd"}),
        ),
        _data(result),
        _definition(result),
        *_model_and_pools(result),
        *_averages(result),
        *_margins_and_downturn(result),
        *_in_default(result),
        _backtest(result),
        Section("Limits").items(_limits(result)),
    ]
    return Report("LGD estimates", pictures, parts)


def _is_irb(result: Calibration) -> bool:
    return bool(result.settings["preset"] == "irb")


def _data(result: Calibration) -> Section:
    book = book_of(result)
    whole = result.estimates.iloc[-1]
    dates = result.accounts.get("default_date")
    period = "" if dates is None else f", from {dates.min():%B %Y} to {dates.max():%B %Y}"
    states = {
        "closed": "closed",
        "past_period": "open past the maximum recovery period",
        "projected": "open and projected",
    }
    counts = in_words(f"{whole[name]:,} {words}" for name, words in states.items() if whole[name])
    section = Section("Data and exclusions").say(
        f"The estimates rest on {counted(whole['defaults'], 'default')}{period}: {counts}.",
        f"Their exposure at default (EAD) is {rough_money(result.accounts['ead'].sum())}.",
        *_flows_counted(book),
        "The log counts what was changed or left out in reading the data, before repeated defaults are "
        "merged.",
    )
    return sections.data_log(section, book, _OF_THE_CURVE)


def _flows_counted(book: Book) -> list[str]:
    if book.ledger.paid is None:
        return []
    sums = (
        f"{rough_money(values.sum())} of {_FLOW_NAMES[kind]}" for kind, values in book.flows.amounts.items()
    )
    return [f"Over all months, the flows that count are {in_words(sums)}."]


def _definition(result: Calibration) -> Section:
    book = book_of(result)
    settings = result.settings
    section = Section("Definition of default and of loss", f"{_EBA} 101 and 135 (cures, repeated defaults)")
    if book.settings.tape is None:
        section.say(
            "The defaults and their ends are as the input gives them. Their definition is not checked."
        )
    else:
        section.say(*book.settings.tape.in_words(book.tables.columns))
    if "facility_id" in book.tables.terms:
        merged = (
            counted(len(book) - len(result.accounts), "default")
            if len(book) > len(result.accounts)
            else "none"
        )
        section.say(
            f"A default less than {settings['merge_months']} months after a cure is merged with the first.",
            f"That applies to {merged} here.",
        )
    if book.ledger.paid is None:
        return section.say("Each default's LGD is taken from the outcome that the input gives.")
    costs = settings["indirect_costs"]
    return section.say(
        _ECONOMIC_LGD,
        f"Flows are discounted at {settings['discounting']}, and the balance of a cure counts as recovered.",
        f"Indirect costs of {rough_money(costs)} are included."
        if costs
        else "No indirect costs are included.",
    )


def _model_and_pools(result: Calibration) -> Iterator[Section]:
    model = result.pool_model
    pools = pools_of(result)
    if model is not None:
        notes = [note for note in model.notes_ if note not in result.warnings]
        section = sections.model(f"The model: {model.name}", model, book_of(result), notes, level=2)
        section.folded = False
        for score in () if pools.scores is None else pools.scores.dropna(subset="r2_final").itertuples():
            section.say(
                f"On accounts that it did not learn from, the model's R² is {score.r2_final:z.3f} (95% "
                f"interval {score.r2_final_low:z.3f} to {score.r2_final_high:z.3f}). Each default was "
                "placed in its pool by such a prediction."
            )
        yield section
    section = Section("The pools and their ranking power")
    if len(result.estimates) == 1:
        yield section.say("All defaults form one pool, so no model ranks them.")
        return
    table = result.estimates[["pool", "defaults", "long_run_average"]].iloc[:-1]
    table.insert(2, "ead", table["pool"].map(result.accounts.groupby("pool", observed=True)["ead"].sum()))
    if pools.edges is None:
        section.say(
            f"The pools are the values of the column {result.settings['pool']}, and no model is used."
        )
    else:
        at = pd.Index(pools.names).get_indexer(table["pool"])
        table.insert(1, "predicted_lgd_above", np.append(np.nan, pools.edges)[at])
        table.insert(2, "predicted_lgd_up_to", np.append(pools.edges, np.nan)[at])
    section.table(_LIMITS if model else "Each pool's size.", table)
    section.table("Does each pool's average lie clearly below the next one's?", result.pool_tests)
    caption = (
        "How well the pools order the finished workouts, whose LGD is graded at the pools' averages as the "
        "ECB asks. A generalised AUC of 0.5 is chance, as is a ratio "
        "of 0."
    )
    power = readable(evidence.ranking_power(result.accounts, result.estimates))
    yield section.table(caption, power[["test", "accounts", "value", "std_error", "note"]])


def _averages(result: Calibration) -> Iterator[Section]:
    rule = f"{_EBA} 149-150 (by number), 154 and 157 (observed), 158-159 (open workouts)"
    section = Section("Long-run average", rule)
    if result.estimates["projected"].iloc[-1]:
        source = result.settings["projection"]
        by_model = f"{source} completes the open workouts. The errors and the back-test are the pattern's."
        section.say(_BY_PATTERN if source == PATTERN else by_model)
    counts = ["pool", "defaults", "closed", "past_period", "projected"]
    averages = result.estimates[[*counts, "observed_average", "long_run_average", "std_error"]]
    yield section.table("The observed average is that of the finished workouts.", averages)

    rule = (
        f"{_EBA} 131-132 and 140-146 (flows, rate), 156 (period), 160 (floor); ECB guide to internal "
        "models, 289"
    )
    section = Section("From the recovery rate to the average", rule, level=3)
    if (result.bridge["change"].abs() >= SHOWN_GAP).any():
        section.figure("From 1 - recovery rate so far to the long-run average.", figures.lgd_bridge, result)
    if len(result.recovery_period):
        section.figure("The maximum recovery period, by number of defaults.", figures.recovery_period, result)
    section.table(
        "Each rule, with the accounts that it changed.", result.bridge[result.bridge["accounts"] > 0]
    )
    moved = result.reconciliation[(result.reconciliation["change"] != 0) | (result.reconciliation.index == 0)]
    yield section.table("The same from the book's recovery curve.", moved)


def _margins_and_downturn(result: Calibration) -> Iterator[Section]:
    if not _is_irb(result):
        return
    estimates = result.estimates
    section = Section("Margins of conservatism", f"{_EBA} 42-47").say(
        "Margin A is for flaws in data and method, and B for changes in lending and collection; both are "
        f"inputs. C is for estimation error: the one-sided {percent(result.settings['confidence'], 0)} bound "
        "of a bootstrap."
    )
    given = ["margin_a", "margin_b"]
    of_average = ["pool", "long_run_average", *given, "margin_c", "long_run_with_margin"]
    section.table("On the long-run average.", estimates[of_average])
    of_downturn = ["pool", "downturn", *given, "downturn_margin_c", "downturn_with_margin", "floor", "lgd"]
    yield section.table("On the downturn LGD, which gives the final LGD.", estimates[of_downturn])

    rule = f"{_DOWNTURN} 16 (floor), 27-29 (observed), 30-35 (model), 36 (fallback), 37 (reference value)"
    columns = ["pool", "downturn_method", "downturn_period", "downturn_defaults", "downturn_estimate"]
    section = Section("Downturn", rule).table(
        "The downturn LGD is the estimate, or the long-run average if that is higher. The reference value is "
        "that of the two worst years.",
        estimates[[*columns, "long_run_average", "downturn", "reference_value"]],
    )
    if result.years is not None:
        section.table("By default year: cures within 12 months, and time in default so far.", result.years)
    yield section
    if result.marginal_recoveries is not None and result.calendar_years is not None:
        section = Section("Recoveries by year", level=3, folded=True)
        by_year = result.marginal_recoveries.pivot(
            index=["year", "finished"], columns="year_after_default", values="recovered"
        )
        by_year = (
            by_year.map(percent, na_action="ignore")
            .rename(columns="year {}".format)
            .rename_axis(columns=None)
        )
        section.table(
            "By default year, the mean share of EAD recovered in each year after.", by_year.reset_index()
        )
        yield section.table("By calendar year, whatever the date of default.", result.calendar_years)


def _in_default(result: Calibration) -> Iterator[Section]:
    if book_of(result).ledger.paid is not None:
        rule = f"{_EBA} 178-181 (reference dates), 182 (ELBE), 189-193 (LGD in-default)"
        section = Section("In default", rule).say(
            "ELBE is the best estimate of the expected loss on a loan in default."
        )
        section.figure("On the balance at each age, for the whole book.", figures.elbe, result)
        whole = result.elbe[result.elbe["pool"] == "all"].drop(columns="pool")
        ages = whole["months_in_default"]
        shown = whole[(ages % _ELBE_STEP == 0) | (ages.max() <= 12)]
        yield section.table("The whole book. The rating system has each pool and age.", shown)


def _backtest(result: Calibration) -> Section:
    section = Section("Back-test")
    if len(result.backtest):
        whole = result.backtest.iloc[-1]
        section.say(
            f"The open workouts were projected again from {counted(whole['months_back'], 'month')} ago, with "
            f"what was known then. The pattern gave {percent(whole['projected_rate'])} of their EAD, and "
            f"{percent(whole['actual_rate'])} came."
        ).table("Mean net recovery since then, as a share of EAD.", result.backtest)
    else:
        section.say("No earlier projection of open workouts can be tested on this book.")
    if result.years is not None and len(result.years) > 1:
        caption = (
            "Each default year's LGD, with its open workouts projected, against the long-run average of its "
            "pools. These defaults set that average, so this shows how far years differ."
        )
        section.figure(
            caption, draw_backtest, evidence.years_against_pools(result.accounts, result.estimates)
        )
    return section


def _limits(result: Calibration) -> Iterator[str]:
    whole = result.estimates.iloc[-1]
    yield "The estimates come from this book's past, and have not been tested on later defaults."
    if whole["projected"]:
        share = percent(whole["projected"] / whole["defaults"], 0)
        yield (
            f"{share} of the defaults are projected, on the assumption that they will pay as earlier ones "
            "did."
        )
    if np.isfinite(whole["std_error"]):
        yield (
            f"The long-run average has a standard error of {points(whole['std_error'])}. That takes the "
            "loans as independent, and leaves out the economic cycle."
        )
    if _is_irb(result):
        for margin in ("a", "b"):
            if not result.estimates[f"margin_{margin}"].any():
                yield (
                    f"Margin {margin.upper()} is 0, since none was given. The data cannot show that none is "
                    "needed."
                )
        if (result.estimates["downturn_method"] == "fallback").any():
            yield (
                "Where the downturn is by the fallback method, it is the guidelines' fixed add-on and no "
                "estimate."
            )
    if result.warnings:
        yield f"The first page has {counted(len(result.warnings), 'warning')} about this book."
    yield sections.NO_CERTIFICATE
