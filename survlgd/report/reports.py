"""Which sections each result's report has."""

from collections.abc import Iterator
from typing import Any

from survlgd.audit_trail.changes import Changes
from survlgd.audit_trail.explanation import Explanation
from survlgd.display import percent
from survlgd.errors import collecting_warnings
from survlgd.evaluation.comparison import Comparison
from survlgd.forecasting.forecast import Forecast
from survlgd.portfolio.book import Book
from survlgd.portfolio.summary import facts_of
from survlgd.pricing.price import Price
from survlgd.regulatory.calibration import Calibration
from survlgd.regulatory.open_workouts import PATTERN
from survlgd.regulatory.supervisory_tests import FORMULAS, LIGHTS
from survlgd.regulatory.validation import Validation
from survlgd.report import figures, sections
from survlgd.report.page import Section, render
from survlgd.result import Result, book_of, outline_of

_EBA = "EBA/GL/2017/16, paragraphs"
_DOWNTURN = "EBA/GL/2019/03, paragraphs"
_ECB = "ECB instructions for reporting validation results (2019)"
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
_ECONOMIC_LGD = (
    "Economic LGD is (EAD + costs + drawings - recoveries) / EAD on signed flows discounted to default, "
    "with no cap."
)
_BY_PATTERN = (
    "An open workout is completed, up to the maximum recovery period, with the monthly recoveries, costs and "
    "drawings per unit of balance of the workouts that were open at its age, "
    "whether they have closed since or not."
)
_ERRORS_OF_PATTERN = "Its errors and the back-test are those of the book's pattern."
_ROLL_FORWARD = (
    "Interest unwinds the discount on the earlier curve. Collections are the net flows of the earlier run's "
    "accounts, with the balances of cures, and performance is those less the earlier curve. The revaluation "
    "is the change in the value of what is still to come from them."
)
_BRIDGE = (
    "Each step averages the defaults again, with one more part of the later run: restated history, the new "
    "LGDs of workouts that were open, the new defaults, and the later pools."
)
_TRACE = (
    "A flow's present value is its amount times (1 + rate) ^ (-month / 12), or 0 where it does not count."
)
_NO_CERTIFICATE = "survlgd computes these figures. It does not certify compliance."


def report_of(result: Result, run: dict[str, Any]) -> str:
    if isinstance(result, Price):
        title = "Price of the offer"
        parts = _price(result)
    else:
        with collecting_warnings():  # the run has raised these already
            title, parts, method = _contents(result)
        parts.append(sections.record(run, method))
    if run["simulated"]:
        title += ": simulated data"
    return render(title, _facts(result), run["summary"], result.warnings, parts)


def _facts(result: Result) -> dict[str, str]:
    if outline_of(result).book is None:
        return {}
    facts = facts_of(book_of(result))
    if isinstance(result, Price):
        return {"accounts in your book": facts["accounts"], "as of": facts["as of"]}
    if isinstance(result, Forecast) and (rate := result.settings["discount_rate"]) is not None:
        facts["rate for LGD"] = facts.pop("discount rate")
        facts["rate for the present value"] = (
            f"column {rate}" if isinstance(rate, str) else f"{100 * rate:.4g}%"
        )
    return facts


def _contents(result: Result) -> tuple[str, list[Section], list[str]]:
    """The title, the sections, and the sentences on the method."""
    if isinstance(result, Changes):
        return (
            "What changed between two runs",
            _changes(result),
            [_ROLL_FORWARD if result.estimates is None else _BRIDGE],
        )
    if isinstance(result, Explanation):
        trace = Section("The trace").figure("The account's recovery.", figures.account_recovery, result)
        return f"Account {result.settings['account']}", [_with_tables(trace, result)], [_TRACE]
    if isinstance(result, Validation):
        return "Validation of LGD estimates", list(_validation(result)), [_NO_CERTIFICATE]
    if isinstance(result, Calibration):
        projection = _BY_PATTERN
        if (name := result.settings["projection"]) != PATTERN:
            projection = f"{name} completes the open workouts. {_ERRORS_OF_PATTERN}"
        return "LGD estimates", list(_calibration(result)), [_ECONOMIC_LGD, projection, _NO_CERTIFICATE]
    book = book_of(result)
    data = sections.data(book, result.settings["weighting"], result.settings["segment"])
    if isinstance(result, Comparison):
        parts = [*sections.comparison(result), data, *sections.models(result)]
        return "Recovery models compared", parts, [*_ledger_rules(book), *_COMPARE]
    assert isinstance(result, Forecast)
    model = sections.model(
        f"The model: {result.model.name}", result.model, book, result.model.notes_, level=2
    )
    parts = [*sections.forecast(result), data, model]
    return "Forecast of the open workouts", parts, [*_ledger_rules(book), *_FORECAST]


def _ledger_rules(book: Book) -> list[str]:
    if book.ledger.paid is None:
        return ["Each account's recovery rate is as given, held within 0 and 1. Every account is complete."]
    return [_NEGATIVE_MONTHS[book.settings.negative_months], *_LEDGER]


def _with_tables(section: Section, result: Result) -> Section:
    """Those that the terminal shows."""
    outline = outline_of(result)
    for title, table in {outline.title: outline.headline, **outline.details}.items():
        section.table(f"{title}.", table)
    return section


def _changes(result: Changes) -> list[Section]:
    steps = _with_tables(Section("The steps").figure("All accounts.", figures.movement, result), result)
    if result.migration is not None:
        steps.table("Migration between pools.", result.migration)
    differing = Section("What else differs between the runs", folded=True).table("", result.settings)
    return [steps, differing] if len(result.settings) else [steps]


def _price(result: Price) -> list[Section]:
    """One page. The book's own facts and the record of the run are in run.json."""
    cash = _with_tables(
        Section("The cash").figure("Expected net cash, added up.", figures.payback, result), result
    )
    formula = f"Formula: {result.model.formula_}"
    model = Section("The model, and the offer against the book", formula, folded=True)
    return [cash, model.table("Each covariate's stability index (psi).", result.offer_against_book)]


def _calibration(result: Calibration) -> Iterator[Section]:
    estimates = result.estimates
    book = book_of(result)
    section = Section("The estimates").table("Each pool's figures.", outline_of(result).headline)
    yield section.figure("The estimates by pool.", figures.pool_estimates, result)

    rule = f"{_EBA} 149-150 (by number), 154 and 157 (observed), 158-159 (open workouts)"
    section = Section("Long-run average", rule)
    counts = ["pool", "defaults", "closed", "past_period", "projected"]
    averages = estimates[[*counts, "observed_average", "long_run_average", "std_error"]]
    section.table("Averages, and the counts behind them.", averages)
    section.table("Does each pool's average lie below the next one's?", result.pool_tests)
    section.table("Back-test of the projection: mean net recovery since, as a share of EAD.", result.backtest)
    yield section

    rule = f"{_EBA} 101 and 135 (cures, repeated defaults), 131-132 and 140-146 (flows, rate), 160 (floor)"
    section = Section("Economic LGD", rule)
    section.figure("From 1 - recovery rate to the long-run average.", figures.lgd_bridge, result)
    section.table("The bridge, with the accounts that each rule changed.", result.bridge)
    yield section.table("From the LGD that check, compare and forecast print.", result.reconciliation)

    if book.ledger.paid is not None:
        rule = "EBA/GL/2017/16, paragraph 156; ECB guide to internal models, 289"
        section = Section("Maximum recovery period", rule)
        yield section.figure("By number of defaults.", figures.recovery_period, result)
    if result.settings["preset"] == "irb":
        confidence = percent(result.settings["confidence"])
        caption = f"A and B are inputs. C is the one-sided {confidence} bound of a bootstrap."
        columns = ["pool", "long_run_average", "margin_a", "margin_b", "margin_c", "long_run_with_margin"]
        yield Section("Margin of conservatism", f"{_EBA} 42-47").table(caption, estimates[columns])
        yield _downturn(result)
    if book.ledger.paid is not None:
        rule = f"{_EBA} 178-181 (reference dates), 182 (ELBE), 189-193 (LGD in-default)"
        section = Section("In default", rule)
        section.figure("On the balance at each age, for the whole book.", figures.elbe, result)
        whole = result.elbe[result.elbe["pool"] == "all"].drop(columns="pool")
        yield section.table("The whole book; elbe.csv has each pool.", whole)
    yield sections.data_log(Section("The data", folded=True), book)


def _downturn(result: Calibration) -> Section:
    rule = f"{_DOWNTURN} 16 (floor), 27-29 (observed), 30-35 (model), 36 (fallback), 37 (reference value)"
    section = Section("Downturn", rule)
    if result.years is not None:
        section.figure("By default year, open workouts projected.", figures.lgd_by_year, result)
    downturn = [name for name in result.estimates if name.startswith("downturn")]
    tables = {
        "By pool.": result.estimates[
            ["pool", "long_run_average", *downturn, "reference_value", "floor", "lgd"]
        ],
        "By default year: cures within 12 months, and time in default so far.": result.years,
        "The mean share of EAD recovered in each year after default.": result.marginal_recoveries,
        "Recoveries by calendar year, whatever the date of default.": result.calendar_years,
    }
    for caption, table in tables.items():
        if table is not None:
            section.table(caption, table)
    return section


def _validation(result: Validation) -> Iterator[Section]:
    of_book = result.accounts is not None
    finished = " Finished workouts only." if of_book else ""
    back_tests = ("t_test", "ecb_t_test", "final_t_test")
    section = _tests(result, "Back-test", f"{_ECB}: LGD back-testing", *back_tests).say(LIGHTS)
    if len(result.data):
        caption = f"Realised against estimated LGD in the ECB's twelve bands, with 95% intervals.{finished}"
        section.figure(caption, figures.estimated_and_realised, result)
    yield section

    if not of_book or (result.tests["test"] == "elbe_t_test").any():
        rule = f"{_ECB}: back-testing"
        yield _tests(result, "ELBE and LGD in-default", rule, "elbe_t_test", "in_default_t_test")
    section = _tests(result, "Ranking", f"{_ECB}: generalised AUC", "gauc", "homogeneity")
    caption = f"Counts by estimated LGD, down, and realised LGD, across.{finished}"
    yield section.table(caption, result.contingency.reset_index())

    rule = f"{_ECB}: population stability index"
    section = _tests(result, "Stability", rule, "psi", "psi_segments", "psi_driver")
    if len(result.data) and not of_book:
        section.figure("The ECB's twelve bands of estimated LGD.", figures.stability, result)
    yield section

    rule = "No rule defines these, and tools differ."
    section = _tests(result, "Other usual measures", rule, "loss_capture", "clar", "loss_shortfall")
    if result.tests.loc[result.tests["test"] == "loss_capture", "value"].notna().any():
        section.figure("Loss capture.", figures.loss_capture, result)
    yield section


def _tests(result: Validation, title: str, rule: str, *tests: str) -> Section:
    """The formulas and rows of these tests, without the columns that none of them fills."""
    table = result.tests[result.tests["test"].isin(tests)]
    formulas = [f"{test}: {FORMULAS[test]}." for test in table["test"].unique()]
    table = table.drop(columns="formula").dropna(axis=1, how="all")
    blank = [name for name in ("note", "view", "light") if name in table and not table[name].any()]
    table = table.drop(columns=blank)
    first = [name for name in ("test", "view", "segment", "year", "light", "p_value") if name in table]
    return Section(title, rule).items(formulas).table("", table[[*first, *table.columns.drop(first)]])
