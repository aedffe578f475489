"""Which sections each result's report has."""

from dataclasses import replace
from typing import Any

from survlgd.audit_trail.changes import Changes
from survlgd.audit_trail.explanation import Explanation
from survlgd.errors import collecting_warnings
from survlgd.evaluation.comparison import Comparison
from survlgd.forecasting.forecast import Forecast
from survlgd.models.rating_system import RatingSystem
from survlgd.portfolio.book import Book
from survlgd.portfolio.summary import facts_of
from survlgd.pricing.price import Price
from survlgd.regulatory.calibration import Calibration
from survlgd.regulatory.validation import Validation
from survlgd.report import figures, sections
from survlgd.report.calibration_report import calibration_report
from survlgd.report.page import Report, Section, render
from survlgd.report.validation_report import validation_report
from survlgd.result import Result, answer_of, book_of, outline_of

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
    "The band covers the accounts' own randomness, estimation error and the tail, and any drift "
    "that was found. It leaves out a shift unlike any in the book's past, and the error of a wrong model.",
)
_ROLL_FORWARD = (
    "Interest unwinds the discount on the earlier curve. Collections are the net flows of the earlier run's "
    "accounts, with the balances of cures, and performance is those less the earlier curve. The revaluation "
    "is the change in the value of what is still to come from them."
)
_BRIDGE = (
    "Each step averages the defaults again, with one more part of the later run: restated history, the new "
    "LGDs of workouts that were open, the new defaults, and the later pools."
)
_VALUE = "The value is the sum over the months of (collections - costs) x (1 + hurdle) ^ (-month / 12)."
_TRACE = (
    "A flow's present value is its amount times (1 + rate) ^ (-month / 12), or 0 where it does not count."
)


def report_of(result: Result, run: dict[str, Any]) -> str:
    answer = answer_of(result)
    with collecting_warnings():  # the run has raised these already
        report = _contents(result)
    parts = list(report.sections)
    if answer.remarks:
        parts.append(Section("Further remarks").items(answer.remarks))
    title = f"{report.title}: simulated data" if run["simulated"] else report.title
    whole = replace(report, title=title, sections=[*parts, sections.record(run, report.method)])
    return render(whole, _facts(result), answer, result.warnings)


def _facts(result: Result) -> dict[str, str]:
    if outline_of(result).book is None:
        return {}
    facts = facts_of(book_of(result))
    if isinstance(result, Price):
        return {"accounts in your book": facts["accounts"], "as of": facts["as of"]}
    if isinstance(result, Validation | Explanation) and result.settings["model"] == RatingSystem.name:
        facts["discount rate"] = "as in the rating system"
    if isinstance(result, Calibration):
        facts["discount rate"] = result.settings["discounting"]
    if isinstance(result, Forecast) and (rate := result.settings["discount_rate"]) is not None:
        facts["rate for LGD"] = facts.pop("discount rate")
        facts["rate for the present value"] = (
            f"column {rate}" if isinstance(rate, str) else f"{100 * rate:.4g}%"
        )
    return facts


def _contents(result: Result) -> Report:
    if isinstance(result, Changes):
        return _changes(result)
    if isinstance(result, Price):
        return _price(result)
    if isinstance(result, Explanation):
        picture = Section("").figure("The account's recovery.", figures.account_recovery, result)
        trace = _with_tables(Section("The trace"), result)
        return Report(f"Account {result.settings['account']}", picture, [trace], [_TRACE])
    if isinstance(result, Validation):
        return validation_report(result)
    if isinstance(result, Calibration):
        return calibration_report(result)
    book = book_of(result)
    data = sections.data(
        book, result.settings["weighting"], result.settings["segment"], isinstance(result, Forecast)
    )
    if isinstance(result, Comparison):
        parts = [*sections.comparison(result), data, *sections.models(result)]
        pictures = sections.comparison_pictures(result)
        return Report("Recovery models compared", pictures, parts, [*_ledger_rules(book), *_COMPARE])
    assert isinstance(result, Forecast)
    notes = [note for note in result.model.notes_ if note not in result.warnings]
    model = sections.model(f"The model: {result.model.name}", result.model, book, notes, level=2)
    parts = [*sections.forecast(result), data, model]
    pictures = sections.forecast_pictures(result)
    return Report("Forecast of the open workouts", pictures, parts, [*_ledger_rules(book), *_FORECAST])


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


def _changes(result: Changes) -> Report:
    parts = [_with_tables(Section("The steps"), result)]
    if result.migration is not None:
        parts[0].table("Migration between pools.", result.migration)
    if len(result.settings):
        parts.append(Section("What else differs between the runs", folded=True).table("", result.settings))
    picture = Section("").figure("From the opening figure to the closing one.", figures.movement, result)
    method = _ROLL_FORWARD if result.estimates is None else _BRIDGE
    return Report("What changed between two runs", picture, parts, [method])


def _price(result: Price) -> Report:
    picture = Section("").figure("Expected net cash, added up.", figures.payback, result)
    formula = f"Formula: {result.model.formula_}"
    model = Section("The model, and the offer against the book", formula, folded=True)
    model.table("Each covariate's population stability index (PSI).", result.offer_against_book)
    return Report("Price of the offer", picture, [_with_tables(Section("The cash"), result), model], [_VALUE])
