"""The sections on the data, the comparison, each model and the forecast."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from survlgd.errors import SurvlgdError, counted
from survlgd.evaluation.comparison import Comparison
from survlgd.evaluation.verdict import at_horizon, deciding_cohort, design_in_words, ranked
from survlgd.forecasting.forecast import Forecast, forecast_record
from survlgd.models.aft import WeibullAFT
from survlgd.models.base import PortfolioModel
from survlgd.models.boosted import Boosted
from survlgd.models.chain_ladder import ChainLadder
from survlgd.models.competing_risks import CompetingRisks
from survlgd.models.cox import Cox, CoxFamily
from survlgd.models.cox_variants import PseudoCox
from survlgd.models.diagnostics import has_likelihood
from survlgd.models.distributions import Mixture
from survlgd.models.regressions import Tree
from survlgd.portfolio.collateral import VALUE
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.outcomes import has_outcomes, outcome_table
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.runoff import CurveShape
from survlgd.portfolio.tape_defaults import TAPE
from survlgd.report import figures
from survlgd.report.figures.model_figures import draw_drivers, slopes
from survlgd.report.figures.style import MOST_LINES, axes
from survlgd.report.page import Section
from survlgd.result import outline_of

_MOST_COEFFICIENTS = 80
_RECORD_ACCOUNTS = 4000
_RECORD_CUTS = 3
_ERRORS = ["r2", "r2_low", "r2_high", "mse", "rmse", "mae", "nrmse", "bias", "folds_won"]
_OVERSTATED = ["mse_overstated", "mse_overstated_share", "mae_overstated", "mae_overstated_share"]


def data_log(section: Section, book: Portfolio) -> Section:
    log = book.log[["rule", "accounts", "rows", "amount", "examples"]]
    section.table("What the audit of the data found.", book.findings)
    return section.table(
        "The data log: what each rule changed or left out, and then what else was noticed.", log
    )


def _telling_column(book: Portfolio) -> str:
    """The category of few levels that separates recovery most; else the exposure."""
    rates = sealed(book).accounts["recovery_rate"]
    categories = sealed(book).tables.covariates.select_dtypes("category")
    spread = {
        name: rates.groupby(values, observed=True).transform("mean").var()
        for name, values in categories.items()
        if 1 < values.nunique() <= MOST_LINES
    }
    return str(max(spread, key=spread.__getitem__, default="ead"))


def data(book: Portfolio, weighting: Weighting, segment: str | None) -> Section:
    section = Section("The data", folded=True)
    ledger = sealed(book).ledger
    if sealed(book).tables.layout == TAPE:
        section.figure("New defaults, cures and write-offs by month.", figures.defaults_by_month, book)
    section.figure("From gross cash to recovered cash.", figures.waterfall, book)
    section.figure("Recovery rates by cohort.", figures.distribution, book)
    if ledger.paid is not None:
        shape = CurveShape.of(sealed(book).long_curve(weighting))
        caption = f"The recovery curve, by {weighting}. Whatever the horizon, it {shape.in_words()}."
        section.figure("The triangle of vintages.", figures.triangle, book)
        section.figure("Workout lengths.", figures.workout_lengths, book)
        section.figure(
            caption,
            figures.recovery_curve,
            book,
            weighting,
        )
        if "default_date" in sealed(book).accounts:
            section.figure("The curve by vintage.", figures.curves_by_vintage, book, weighting)
        segment = segment or _telling_column(book)
        section.figure(f"The curve by {segment}.", figures.curves_by_segment, book, segment, weighting)
    if has_outcomes(sealed(book)):
        section.figure(
            "How the workouts end. Open accounts count up to their age.", figures.outcome_curves, book
        )
        section.table(
            f"By month {book.horizon}, beside the shares among the closed accounts alone.",
            outcome_table(sealed(book)),
        )
        if VALUE in sealed(book).tables.covariates:
            section.table(
                "Realised haircuts. The last column allows for the sales that repaid the loan.",
                book.haircuts(),
            )
    return data_log(section, book)


def comparison(result: Comparison) -> Iterator[Section]:
    """The ranking, and then the rest folded away."""
    scores = at_horizon(result.scores, result.book.horizon)
    outline = outline_of(result)
    section = Section("The ranking").say(
        "R² is the share of the differences in recovery between accounts that a model predicts. It is 0 for "
        "a benchmark that knows only each account's age. Complete accounts have been watched for the whole "
        "horizon, and partial ones are younger."
    )
    section.table(f"Scores are {design_in_words(result.settings, result.scores)}.", outline.headline)
    cohorts = scores.dropna(subset="r2").groupby("cohort", sort=False)["accounts"].first()
    deciding = deciding_cohort(scores)
    if deciding in cohorts:
        caption = "R² with its 95% interval, by family and by the accounts learned from."
        section.figure(caption, figures.r2_intervals, result, deciding)
        section.figure(
            "Calibration by decile, for the best models, with each account taken at its age.",
            figures.calibration,
            result,
        )
    yield section.items(f"{name} was not fitted. {why}" for name, why in result.failures.items())
    several = ["horizon"] if len(result.settings["horizons"]) > 1 else []
    keys = [*several, "cohort", "model"]
    table = result.scores.sort_values(["horizon", "cohort", "mse"])

    section = Section("Errors by cohort and over time", level=3, folded=True)
    for cohort, accounts in cohorts.drop(deciding, errors="ignore").items() if len(cohorts) > 2 else ():
        caption = f"R² with its 95% interval: {cohort}, {accounts:,} accounts."
        section.figure(caption, figures.r2_intervals, result, cohort)
    if len(cohorts) and "default_date" in sealed(result.book).accounts:
        section.figure("Results over time.", figures.over_time, result)
    section.table("Errors. Bias is predicted less actual recovery.", table[[*keys, *_ERRORS]], 500)
    yield section.table("Errors where recovery was overstated.", table[[*keys, *_OVERSTATED]], 500)

    section = Section("How well the models order the accounts", level=3, folded=True).say(
        "Only accounts of the same age are compared, so a constant prediction scores 0, and a perfect "
        "order 1. For the accuracy ratio, an account is bad if its LGD is above the average at its age."
    )
    if len(cohorts):
        section.figure(
            "Cumulative accuracy, with bad meaning LGD above the mean.", figures.accuracy_curves, result
        )
    ordering = [name for name in table if "_same_age" in name]
    yield section.table("With standard errors (se).", table[[*keys, *ordering]], 500)

    if result.segment_scores is not None:
        parts = result.segment_scores[result.segment_scores["cohort"].isin(["all", "later"])]
        yield Section(f"By {result.settings['segment']}", level=3, folded=True).table(
            "R² stays against the whole book's benchmark.",
            parts[["segment", *keys, "accounts", *_ERRORS[:3], "mae", "bias"]],
        )
    for title, worth in outline.details.items():
        yield Section(title, level=3).table("R² without and with the partial cohort in training.", worth)


def models(result: Comparison) -> Iterator[Section]:
    cut = result.settings["cut"]
    notes = at_horizon(result.notes, result.book.horizon)
    book = result.book if cut is None else result.book.rewind(cut)
    yield (
        Section("Each model")
        .say(f"Best first. Each is fitted on {'the whole book' if cut is None else f'the book as of {cut}'}.")
        .items(notes.loc[notes["model"] == "", "note"])
    )
    for name in ranked(at_horizon(result.scores, result.book.horizon))["model"]:
        yield model(name, result.models[name], book, list(notes.loc[notes["model"] == name, "note"]))


def model(
    name: str, fitted: PortfolioModel, book: Portfolio, notes: Sequence[str], level: int = 3
) -> Section:
    section = Section(name, f"Formula: {fitted.formula_}" if fitted.design_ else "", level, folded=True)
    section.say(str(type(fitted).__doc__).splitlines()[0]).items(notes)
    parts = slopes(fitted)["part"].unique()
    for part in parts:
        caption = f"Coefficients{'' if part == 'main' else f' of {part}'} with 95% intervals."
        section.figure(caption, figures.coefficients, fitted, part)
    for text, factor in fitted.design_.factors.items() if fitted.design_ else ():
        if factor.bins is not None:
            section.figure(f"The bins of {text}, and their stability by year.", figures.bins, fitted, text)
    if isinstance(fitted, CoxFamily):
        section.figure("The baseline, at the mean covariates.", figures.baseline, fitted)
    if isinstance(fitted, Cox | PseudoCox | WeibullAFT | CompetingRisks):
        section.figure("Predicted curves of three accounts.", figures.account_curves, fitted, book)
    if hasattr(fitted, "search") and len(tried := fitted.search()) > 1:
        section.figure(f"R² against the {tried.columns[0]}.", figures.search, fitted)
    if isinstance(fitted, Tree):
        section.figure("The tree. Leaves are bold; a plus marks deeper branches.", figures.tree, fitted)
    if isinstance(fitted, Mixture) and sealed(book).ledger.complete.any():
        section.figure("The fitted mixture over the histogram.", figures.mixture, fitted, book)
    whole_rate = has_likelihood(fitted) and fitted.design_ and not hasattr(fitted, "search")
    if whole_rate and fitted.sample != "projected":
        section.figure("QQ plot of randomised quantile residuals.", figures.qq, fitted, book)
        section.figure("Worm plot of the same.", figures.worm, fitted, book)
    if isinstance(fitted, Boosted):
        for stage, table in fitted.drivers(book).groupby("stage"):
            if table["effect"].any():
                section.figure(f"Drivers {stage}.", lambda table, ax: draw_drivers(table, axes(ax)), table)
    if isinstance(fitted, ChainLadder):
        factors = pd.DataFrame({"from_month": range(1, fitted.horizon_), "factor": fitted.factors_})
        section.table("Development factors, each to the next month.", factors)
    table = fitted.coefficients()
    table = table.drop(columns=["z"] if table["part"].nunique() > 1 else ["z", "part"])
    return section.table("Coefficients, with errors clustered by loan.", table, _MOST_COEFFICIENTS)


def _record(result: Forecast) -> Section:
    """A large book is sampled, so that its report does not take several times as long as its forecast."""
    section = Section("The record of this forecast")
    book = sealed(result.book)
    sampled = len(book) > _RECORD_ACCOUNTS
    sample = Portfolio(book.take(book.spread_sample(_RECORD_ACCOUNTS))) if sampled else result.book
    settings = {name: result.settings[name] for name in ("until", "tail_decay", "drift", "level", "seed")}
    try:
        table = forecast_record(sample, result.model, _RECORD_CUTS, **settings)
    except SurvlgdError as error:
        return section.say(f"There is none. {error}")
    if not len(table):
        return section.say("There is none, since the model could not be fitted at any earlier date.")
    section.say(
        f"The same forecast was made at {counted(len(table), 'earlier date')}, with what was known then and "
        f"no scenario. The cash that came lay within the band at {table['inside'].sum()} of them."
    )
    if sampled:
        section.say(
            f"It used a sample of {len(sample):,} accounts, so its bands are wider than the whole book's."
        )
    section.figure("Each forecast and its band, against the cash that came.", figures.record, table)
    return section.table("Over the months observed since each date.", table)


def _why_it_falls(result: Forecast) -> list[str]:
    first = int(result.totals["open_accounts"].iloc[0])
    ledger = sealed(result.book).ledger
    ages = ledger.ages.watched[~ledger.closed]
    last = int((ages == ages.min()).sum()) if len(ages) else first
    if last >= first:
        return []
    return [
        f"Each workout is forecast only to its month {result.settings['until']}, and no default is added.",
        f"So the chart covers {first:,} workouts at its start, and only the youngest {last:,} at its end.",
        "A fall for that reason says nothing of how well the accounts pay. --until takes a later month.",
    ]


def forecast(result: Forecast) -> Iterator[Section]:
    section = Section("The forecast")
    if len(result.schedule):
        section.figure("Expected cash by month, undiscounted.", figures.cash_by_month, result)
        section.say(*_why_it_falls(result))
    section.table(f"Cash still to come by month {result.settings['until']} of each workout.", result.totals)
    if result.by_scenario is not None:
        section.table("By scenario.", result.by_scenario)
    yield section
    if len(result.schedule):
        months = Section("Each month", level=3, folded=True)
        yield months.table("Bands do not add up across months.", result.schedule.reset_index())
    if result.backtest is None:
        yield _record(result)
    if len(result.experience):
        section = Section("The book against its own history")
        section.figure("By calendar month: 1 is the book's average.", figures.experience, result, "calendar")
        yield section.figure(
            "By vintage, beyond what the covariates explain.", figures.experience, result, "vintage"
        )
    if result.backtest is not None:
        section = Section("The back-test").say(*result.backtest.sentences())
        section.figure("By calendar month.", figures.backtest_by_month, result)
        section.figure("By vintage.", figures.backtest_by_vintage, result)
        yield section
        section = Section("Each month and vintage of the back-test", level=3, folded=True)
        section.table("By calendar month.", result.backtest.by_month.reset_index())
        yield section.table("By vintage.", result.backtest.by_vintage.reset_index())


def record(run: dict[str, Any], method: Sequence[str]) -> Section:
    def pairs(values: dict[str, Any], *columns: str) -> pd.DataFrame:
        return pd.DataFrame(
            [(name, _words(value)) for name, value in values.items() if value not in (None, [], {})],
            columns=columns,
        )

    inputs = pd.DataFrame(run["inputs"]).fillna("not a file, or changed since it was read")
    section = (
        Section("Method and record", folded=True)
        .items(method)
        .table("Settings.", pairs(run["settings"], "setting", "value"))
    )
    return section.table("Inputs.", inputs).table("Versions.", pairs(run["versions"], "library", "version"))


def _words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} = {_words(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_words, value))
    return f"{value:,.10g}" if isinstance(value, float) else str(value)
