"""Which sections each result's report has."""

from typing import Any

from survlgd.errors import collecting_warnings
from survlgd.evaluation.comparison import Comparison
from survlgd.forecasting.forecast import Forecast
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.summary import facts_of
from survlgd.pricing.price import Price
from survlgd.regulatory.calibration import Calibration
from survlgd.regulatory.completion import PATTERN
from survlgd.regulatory.validation import Validation
from survlgd.report import figures, sections, supervisory
from survlgd.report.page import Section, render
from survlgd.result import Result, outline_of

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
        return "Validation of LGD estimates", list(supervisory.validation(result)), (_NO_CERTIFICATE,)
    if isinstance(result, Calibration):
        method = _CALIBRATE
        if (name := result.settings["projection"]) != PATTERN:
            method = (
                _CALIBRATE[0],
                f"{name} completes the open workouts. "
                "Its errors and the back-test are those of the book's pattern.",
            )
        return "LGD estimates", list(supervisory.calibration(result)), (*method, _NO_CERTIFICATE)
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
