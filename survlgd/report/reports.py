"""Which sections each result's report has."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from survlgd.display import percent
from survlgd.errors import collecting_warnings
from survlgd.evaluation.comparison import Comparison
from survlgd.forecasting.forecast import Forecast
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.summary import facts_of
from survlgd.pricing.price import Price
from survlgd.regulatory.calibration import Calibration
from survlgd.regulatory.open_workouts import PATTERN
from survlgd.regulatory.supervisory_tests import FORMULAS, LIGHTS
from survlgd.regulatory.validation import Validation
from survlgd.report import figures, sections
from survlgd.report.page import Section, render
from survlgd.report.sections import data_log
from survlgd.result import Result, outline_of

# The sections on supervisory estimates and tests, each under its rule's paragraph.

_EBA = "EBA/GL/2017/16, paragraphs"
_DOWNTURN = "EBA/GL/2019/03, paragraphs"
_ECB = "ECB instructions for reporting validation results (2019)"
_COUNTS = ["pool", "defaults", "closed", "past_period", "projected"]


def calibration(result: Calibration) -> Iterator[Section]:
    estimates = result.estimates
    paid = sealed(result.book).ledger.paid is not None
    yield (
        Section("The estimates")
        .table("Each pool's figures.", outline_of(result).headline)
        .figure("The estimates by pool.", figures.pool_estimates, result)
    )
    yield (
        Section(
            "Long-run average", f"{_EBA} 149-150 (by number), 154 and 157 (observed), 158-159 (open workouts)"
        )
        .table(
            "Averages, and the counts behind them.",
            estimates[[*_COUNTS, "observed_average", "long_run_average", "std_error"]],
        )
        .table("Does each pool's average lie below the next one's?", result.pool_tests)
        .table("Back-test of the projection: mean net recovery since, as a share of EAD.", result.backtest)
    )
    yield (
        Section(
            "Economic LGD",
            f"{_EBA} 101 and 135 (cures, repeated defaults), 131-132 and 140-146 (flows, rate), 160 (floor)",
        )
        .figure("From 1 - recovery rate to the long-run average.", figures.lgd_bridge, result)
        .table("The bridge, with the accounts that each rule changed.", result.bridge)
        .table("From the LGD that check, compare and forecast print.", result.reconciliation)
    )
    if paid:
        section = Section(
            "Maximum recovery period", "EBA/GL/2017/16, paragraph 156; ECB guide to internal models, 289"
        )
        yield section.figure("By number of defaults.", figures.recovery_period, result)
    if result.settings["preset"] == "irb":
        margins = estimates[
            ["pool", "long_run_average", "margin_a", "margin_b", "margin_c", "long_run_with_margin"]
        ]
        caption = (
            f"A and B are inputs. C is the one-sided {percent(result.settings['confidence'])} bound of "
            "a bootstrap."
        )
        yield Section("Margin of conservatism", f"{_EBA} 42-47").table(caption, margins)
        section = Section(
            "Downturn",
            f"{_DOWNTURN} 16 (floor), 27-29 (observed), 30-35 (model), 36 (fallback), 37 (reference value)",
        )
        if result.years is not None:
            section.figure("By default year, open workouts projected.", figures.lgd_by_year, result)
        columns = [name for name in estimates if name.startswith("downturn")]
        section.table(
            "By pool.", estimates[["pool", "long_run_average", *columns, "reference_value", "floor", "lgd"]]
        )
        evidence = {
            "By default year: cures within 12 months, and time in default so far.": result.years,
            "The mean share of EAD recovered in each year after default.": result.marginal_recoveries,
            "Recoveries by calendar year, whatever the date of default.": result.calendar_years,
        }
        for caption, table in evidence.items():
            if table is not None:
                section.table(caption, table)
        yield section
    if paid:
        yield (
            Section("In default", f"{_EBA} 178-181 (reference dates), 182 (ELBE), 189-193 (LGD in-default)")
            .figure("On the balance at each age, for the whole book.", figures.elbe, result)
            .table(
                "The whole book; elbe.csv has each pool.",
                result.elbe[result.elbe["pool"] == "all"].drop(columns="pool"),
            )
        )
    yield data_log(Section("The data", folded=True), result.book)


def validation(result: Validation) -> Iterator[Section]:
    def section(title: str, rule: str, *tests: str) -> Section:
        table = (
            result.tests[result.tests["test"].isin(tests)].drop(columns="formula").dropna(axis=1, how="all")
        )
        table = table.drop(
            columns=[name for name in ("note", "view", "light") if name in table and not table[name].any()]
        )
        first = [name for name in ("test", "view", "segment", "year", "light", "p_value") if name in table]
        table = table[[*first, *table.columns.drop(first)]]
        return (
            Section(title, rule)
            .items(f"{test}: {FORMULAS[test]}." for test in table.get("test", pd.Series()).unique())
            .table("", table)
        )

    def evaluated(test: str) -> bool:
        return bool(result.tests.loc[result.tests["test"] == test, "value"].notna().any())

    rows = "" if result.accounts is None else " Finished workouts only."
    caption = f"Realised against estimated LGD in the ECB's twelve bands, with 95% intervals.{rows}"
    backtest = section("Back-test", f"{_ECB}: LGD back-testing", "t_test", "final_t_test").say(LIGHTS)
    yield backtest.figure(caption, figures.estimated_and_realised, result) if len(result.data) else backtest
    if result.accounts is None:
        yield section("ELBE and LGD in-default", f"{_ECB}: back-testing", "elbe_t_test", "in_default_t_test")
    ranking = section("Ranking", f"{_ECB}: generalised AUC", "gauc", "homogeneity")
    yield ranking.table(
        f"Counts by estimated LGD, down, and realised LGD, across.{rows}", result.contingency.reset_index()
    )
    stability = section(
        "Stability", f"{_ECB}: population stability index", "psi", "psi_segments", "psi_driver"
    )
    yield (
        stability.figure("The ECB's twelve bands of estimated LGD.", figures.stability, result)
        if len(result.data) and result.accounts is None
        else stability
    )
    usual = section(
        "Other usual measures",
        "No rule defines these, and tools differ.",
        "loss_capture",
        "clar",
        "loss_shortfall",
    )
    yield usual.figure("Loss capture.", figures.loss_capture, result) if evaluated("loss_capture") else usual


_NEGATIVE_MONTHS = {
    "net": "Each month's cash is taken less costs and drawings. A negative month takes back the latest "
    "earlier receipts, and what is left of it waits for later ones.",
    "floor": "Each month's cash is taken less costs and drawings, and a negative month counts as 0.",
}
_LEDGER = (
    "The months are discounted to default, and their running total is capped at EAD. The recovery rate is "
    "that total at the horizon over EAD, and LGD is 1 less that.",
    "An account watched for the whole horizon is complete; a younger one is partial. What is unpaid is "
    "censored at the account's age, also where it has closed. "
    "The recovery curve is Kaplan-Meier on that money.",
)
_COMPARE = (
    "Survival models learn from both cohorts and regressions from the complete one. "
    "Thresholds, imputed values and selected terms are learned on the training accounts alone.",
    "Complete accounts are scored at the horizon against their mean, and partial ones at their age against "
    "the recovery curve. Intervals are from a bootstrap over accounts, paired across models; "
    "they hold the fitted models fixed.",
)
_FORECAST = (
    "Closed accounts get nothing more, and no account more than it owes. Past the model's last month, open "
    "balances run off as they were seen to, and then at an extrapolated rate.",
    "The band covers the accounts' own randomness, estimation error and the tail, and the drift that the "
    "summary names. It leaves out a shift unlike any in the book's past, and the error of a wrong model.",
)
_CALIBRATE = (
    "Economic LGD is (EAD + costs + drawings - recoveries) / EAD on signed flows discounted to default, "
    "with no cap.",
    "An open workout is completed, up to the maximum recovery period, with the monthly recoveries, costs and "
    "drawings per unit of balance of the workouts that were open at its age, "
    "whether they have closed since or not.",
)
_NO_CERTIFICATE = "survlgd computes these figures. It does not certify compliance."


def _ledger_rules(book: Portfolio) -> tuple[str, ...]:
    known = sealed(book)
    if known.ledger.paid is None:
        return ("Each account's recovery rate is as given, held within 0 and 1. Every account is complete.",)
    return (_NEGATIVE_MONTHS[known.settings.negative_months], *_LEDGER)


def report_of(result: Result, run: dict[str, Any]) -> str:
    if isinstance(result, Price):
        return _price_report(result, run)
    with collecting_warnings():  # the run has raised these already
        title, parts, method = _contents(result)
    facts = facts_of(sealed(result.book)) if hasattr(result, "book") else {}
    if isinstance(result, Forecast) and (rate := result.settings["discount_rate"]) is not None:
        facts["rate for LGD"] = facts.pop("discount rate")
        facts["rate for the present value"] = f"{100 * rate:.4g}%"
    if run["simulated"]:
        title += ": simulated data"
    return render(title, facts, run["summary"], result.warnings, [*parts, sections.record(run, method)])


def _price_report(result: Price, run: dict[str, Any]) -> str:
    """One page. The book's own facts and the record of the run are in run.json."""
    outline = outline_of(result)
    section = Section("The cash").figure("Expected net cash, added up.", figures.payback, result)
    for title, table in {outline.title: outline.headline, **outline.details}.items():
        section.table(f"{title}.", table)
    details = Section(
        "The model, and the offer against the book", f"Formula: {result.model.formula_}", folded=True
    )
    details.table("Each covariate's stability index (psi).", result.offer_against_book)
    title = "Price of the offer" + (": simulated data" if run["simulated"] else "")
    book = facts_of(sealed(result.book))
    facts = {"accounts in your book": book["accounts"], "as of": book["as of"]}
    return render(title, facts, run["summary"], result.warnings, [section, details])


def _contents(result: Result) -> tuple[str, list[Section], tuple[str, ...]]:
    if isinstance(result, Validation):
        return "Validation of LGD estimates", list(validation(result)), (_NO_CERTIFICATE,)
    if isinstance(result, Calibration):
        method = _CALIBRATE
        if (name := result.settings["projection"]) != PATTERN:
            method = (
                _CALIBRATE[0],
                f"{name} completes the open workouts. "
                "Its errors and the back-test are those of the book's pattern.",
            )
        return "LGD estimates", list(calibration(result)), (*method, _NO_CERTIFICATE)
    assert isinstance(result, Comparison | Forecast)
    data = sections.data(result.book, result.settings["weighting"], result.settings["segment"])
    if isinstance(result, Comparison):
        return (
            "Recovery models compared",
            [*sections.comparison(result), data, *sections.models(result)],
            (*_ledger_rules(result.book), *_COMPARE),
        )
    model = sections.model(
        f"The model: {result.model.name}", result.model, result.book, result.model.notes_, level=2
    )
    return (
        "Forecast of the open workouts",
        [*sections.forecast(result), data, model],
        (*_ledger_rules(result.book), *_FORECAST),
    )
