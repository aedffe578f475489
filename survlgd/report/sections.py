"""The sections on the data, the comparison, each model and the forecast."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import SurvlgdError, counted
from survlgd.evaluation.comparison import Comparison, verdict_of
from survlgd.evaluation.scores import FINAL
from survlgd.evaluation.verdict import at_horizon, design_in_words
from survlgd.forecasting.forecast import Forecast
from survlgd.forecasting.track_record import forecast_record
from survlgd.models.aft import WeibullAFT
from survlgd.models.base import PortfolioModel
from survlgd.models.boosted import Boosted
from survlgd.models.chain_ladder import ChainLadder
from survlgd.models.competing_risks import CompetingRisks
from survlgd.models.cox import Cox, HazardModel
from survlgd.models.cox_variants import PseudoCox
from survlgd.models.diagnostics import has_likelihood
from survlgd.models.distributions import Mixture
from survlgd.models.interface import Fitted
from survlgd.models.penalised import FlexibleCox
from survlgd.models.regressions import Tree
from survlgd.portfolio.book import Book
from survlgd.portfolio.collateral import VALUE
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.outcomes import has_outcomes, outcome_table
from survlgd.portfolio.portfolio import Portfolio
from survlgd.portfolio.runoff import CurveShape
from survlgd.portfolio.summary import closed_mean
from survlgd.portfolio.tape_defaults import TAPE
from survlgd.report import figures
from survlgd.report.figures.model_figures import draw_drivers, slopes
from survlgd.report.figures.style import MAX_LINES
from survlgd.report.page import Section, without_options
from survlgd.result import book_of, outline_of

NO_CERTIFICATE = "survlgd computes these figures. It does not certify compliance."
_MAX_COEFFICIENTS = 80
_MAX_SCORE_ROWS = 500
_FLAT = 0.005  # the range of a factor below which its chart shows nothing
# A judgement: these keep a report from taking several times as long as its forecast.
_RECORD_ACCOUNTS = 4000
_RECORD_CUTS = 3
_ERRORS = ["r2", "r2_low", "r2_high", "mse", "rmse", "mae", "nrmse", "bias", "folds_won"]
_OVERSTATED = ["mse_overstated", "mse_overstated_share", "mae_overstated", "mae_overstated_share"]


def data_log(section: Section, book: Book, without: Collection[str] = ()) -> Section:
    """`without` has the rules that do not bear on this report."""
    findings = Portfolio(book).findings.drop(columns=["advice", "code"])
    lines = book.log[~book.log["rule"].isin(list(without))]
    section.table(
        "What the audit of the data found.", findings.assign(finding=findings["finding"].map(without_options))
    )
    caption = "The data log: what each rule changed or left out, and then what else was noticed."
    return section.table(caption, lines[["rule", "accounts", "rows", "amount", "examples"]])


def _strongest_category(book: Book) -> str:
    """Of those with few levels, the one with the largest between-level variance of recovery; else `ead`."""
    rates = book.accounts["recovery_rate"]
    variances = {
        name: rates.groupby(values, observed=True).transform("mean").var()
        for name, values in book.tables.covariates.select_dtypes("category").items()
        if 1 < values.nunique() <= MAX_LINES
    }
    return str(max(variances, key=variances.__getitem__, default="ead"))


def data(book: Book, weighting: Weighting, segment: str | None, with_curve: bool) -> Section:
    section = Section("The data", folded=True)
    portfolio = Portfolio(book)
    if with_curve:
        recovery_picture(section, book, weighting)
    if book.tables.layout == TAPE:
        section.figure("New defaults, cures and write-offs by month.", figures.defaults_by_month, portfolio)
    if (book.log["kind"] == "step").any():
        section.figure("From gross cash to recovered cash.", figures.waterfall, portfolio)
    section.figure("Recovery rates by cohort.", figures.distribution, portfolio)
    if book.ledger.paid is not None:
        section.figure("The triangle of vintages.", figures.triangle, portfolio)
        section.figure("Workout lengths.", figures.workout_lengths, portfolio)
        if "default_date" in book.accounts:
            section.figure("The curve by vintage.", figures.curves_by_vintage, portfolio, weighting)
        segment = segment or _strongest_category(book)
        section.figure(f"The curve by {segment}.", figures.curves_by_segment, portfolio, segment, weighting)
        shape = CurveShape.of(book.long_curve(weighting))
        section.say(f"Whatever the horizon, the recovery curve {shape.in_words()}.")
    if has_outcomes(book):
        caption = "How the workouts end. Open accounts count up to their age."
        section.figure(caption, figures.outcome_curves, portfolio)
        caption = f"By month {book.horizon}, beside the shares among the closed accounts alone."
        section.table(caption, outcome_table(book))
        if VALUE in book.tables.covariates:
            caption = "Realised haircuts. The last column allows for the sales that repaid the loan."
            section.table(caption, portfolio.haircuts())
    return data_log(section, book)


def recovery_picture(section: Section, book: Book, weighting: Weighting) -> Section:
    if book.ledger.paid is None:
        return section
    closed = (
        "" if closed_mean(book.ledger, weighting) is None else ", against the mean of the closed workouts"
    )
    caption = f"The recovery curve of all accounts, by {weighting}{closed}."
    return section.figure(caption, figures.recovery_curve, Portfolio(book), weighting)


def comparison_pictures(result: Comparison) -> Section:
    section = recovery_picture(Section(""), book_of(result), result.settings["weighting"])
    if verdict_of(result).ranking["r2_final"].notna().any():
        caption = "The ranking: each model's deciding score, with its 95% interval."
        section.figure(caption, figures.r2_intervals, result, FINAL)
    return section


def comparison(result: Comparison) -> Iterator[Section]:
    """The ranking, and then the rest folded away."""
    book = book_of(result)
    scores = at_horizon(result.scores, book.horizon)
    outline = outline_of(result)
    deciding = (
        "Too few accounts are complete for a score on final recovery, so the pooled one stands in its column."
        if verdict_of(result).pooled
        else "The final score, which decides, is about recovery at the horizon."
    )
    section = Section("The ranking").say(
        f"R² is the share of the differences in recovery between accounts that a model predicts. {deciding} "
        "The others take each account at its age: complete ones have been watched for the whole horizon, "
        "partial ones are younger, and plain R² pools them."
    )
    section.table(f"Scores are {design_in_words(result.settings, result.scores)}.", outline.headline)
    section.say(*verdict_of(result).disagreements())
    cohorts = scores.dropna(subset="r2").groupby("cohort", sort=False)["accounts"].first()
    if verdict_of(result).ranking["r2_final"].notna().any():
        caption = "Calibration by decile, for the best models, with each account taken at its age."
        section.figure(caption, figures.calibration, result)
    yield section.items(f"{name} was not fitted. {why}" for name, why in result.failures.items())
    several = ["horizon"] if len(result.settings["horizons"]) > 1 else []
    keys = [*several, "cohort", "model"]
    table = result.scores.sort_values(["horizon", "cohort", "mse"])

    section = Section("Errors by cohort and over time", level=3, folded=True)
    for cohort, accounts in cohorts.items() if len(cohorts) > 2 else ():
        caption = f"R² with its 95% interval: {cohort}, {accounts:,} accounts."
        section.figure(caption, figures.r2_intervals, result, cohort)
    if len(cohorts) and "default_date" in book.accounts:
        section.figure("Results over time.", figures.over_time, result)
    section.table(
        "Errors. Bias is predicted less actual recovery.", table[[*keys, *_ERRORS]], _MAX_SCORE_ROWS
    )
    yield section.table(
        "Errors where recovery was overstated.", table[[*keys, *_OVERSTATED]], _MAX_SCORE_ROWS
    )

    section = Section("How well the models order the accounts", level=3, folded=True).say(
        "Only accounts of the same age are compared, so a constant prediction scores 0, and a perfect "
        "order 1. For the accuracy ratio, an account is bad if its LGD is above the average at its age."
    )
    if len(cohorts):
        caption = "Cumulative accuracy, with bad meaning LGD above the mean."
        section.figure(caption, figures.accuracy_curves, result)
    ordering = [name for name in table if "_same_age" in name]
    yield section.table("With standard errors (se).", table[[*keys, *ordering]], _MAX_SCORE_ROWS)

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
    book = book_of(result) if cut is None else book_of(result).rewind(cut)
    notes = at_horizon(result.notes, book.horizon)
    fitted_on = "the whole book" if cut is None else f"the book as of {cut}"
    section = Section("Each model").say(f"Best first. Each is fitted on {fitted_on}.")
    yield section.items(notes.loc[notes["model"] == "", "note"])
    for name in verdict_of(result).ranking.index:
        yield model(name, result.models[name], book, list(notes.loc[notes["model"] == name, "note"]))


def model(name: str, fitted: PortfolioModel, book: Book, notes: Sequence[str], level: int = 3) -> Section:
    portfolio = Portfolio(book)
    section = Section(name, f"Formula: {fitted.formula_}" if fitted.design_ else "", level, folded=True)
    section.say(str(type(fitted).__doc__).splitlines()[0], f"Its weighting is by {fitted.weighting}.")
    section.items(notes)
    parts = slopes(fitted)["part"].unique()
    if isinstance(fitted, FlexibleCox) and len(parts) and fitted.cuts_:
        section.figure("Coefficients by span of months, with 95% intervals.", figures.coefficients, fitted)
        parts = parts[parts == "current"]
    for part in parts:
        caption = f"Coefficients{'' if part == 'main' else f' of {part}'} with 95% intervals."
        section.figure(caption, figures.coefficients, fitted, part)
    for text, factor in fitted.design_.factors.items() if fitted.design_ else ():
        if factor.bins is not None:
            section.figure(f"The bins of {text}, and their stability by year.", figures.bins, fitted, text)
    if isinstance(fitted, HazardModel):
        section.figure("The baseline, at the mean covariates.", figures.baseline, fitted)
    if isinstance(fitted, Cox | FlexibleCox | PseudoCox | WeibullAFT | CompetingRisks):
        section.figure("Predicted curves of three accounts.", figures.account_curves, fitted, portfolio)
    if hasattr(fitted, "search") and len(tried := fitted.search()) > 1:
        section.figure(f"R² against the {tried.columns[0]}.", figures.search, fitted)
    if isinstance(fitted, Tree):
        section.figure("The tree. Leaves are bold; a plus marks deeper branches.", figures.tree, fitted)
    if isinstance(fitted, Mixture) and book.ledger.complete.any():
        section.figure("The fitted mixture over the histogram.", figures.mixture, fitted, portfolio)
    has_residuals = has_likelihood(fitted) and fitted.design_ and not hasattr(fitted, "search")
    if has_residuals and fitted.sample != "projected":
        section.figure("QQ plot of randomised quantile residuals.", figures.qq, fitted, portfolio)
        section.figure("Worm plot of the same.", figures.worm, fitted, portfolio)
    if isinstance(fitted, Boosted):
        for stage, table in fitted.drivers(portfolio).groupby("stage"):
            if table["effect"].any():
                section.figure(f"Drivers {stage}.", draw_drivers, table)
    if isinstance(fitted, ChainLadder):
        factors = pd.DataFrame({"from_month": range(1, fitted.horizon_), "factor": fitted.factors_})
        section.table("Development factors, each to the next month.", factors)
    table = fitted.coefficients()
    table = table.drop(columns=["z"] if table["part"].nunique() > 1 else ["z", "part"])
    sign = (
        " A positive one speeds recovery, and so lowers the LGD."
        if isinstance(fitted, Cox | FlexibleCox)
        else ""
    )
    return section.table(f"{Fitted(fitted).coefficients_title()}.{sign}", table, _MAX_COEFFICIENTS)


def _track_record(result: Forecast) -> Section:
    section = Section("The record of this forecast")
    book = book_of(result)
    sampled = len(book) > _RECORD_ACCOUNTS
    sample = Portfolio(book.take(book.systematic_sample(_RECORD_ACCOUNTS)) if sampled else book)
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
    if (table["actual"] > 0).any():
        section.figure("Each forecast and its band, against the cash that came.", figures.record, table)
    return section.table(
        "Over the months observed since each date; the ratio is expected over actual.", table
    )


def _run_off_caveat(result: Forecast) -> list[str]:
    ledger = book_of(result).ledger
    ages = ledger.ages.months_since_default[ledger.running]
    if result.settings["ahead"] is not None or not len(ages) or ages.min() == ages.max():
        return []
    return [f"Each workout leaves at its month {result.settings['until']}, and no new default comes in."]


def forecast_pictures(result: Forecast) -> Section:
    section = Section("")
    if not len(result.schedule):
        return recovery_picture(section, book_of(result), result.settings["weighting"])
    if result.backtest is not None:
        section.figure(
            "The forecast against the cash that came, by month.", figures.backtest_by_month, result
        )
    caption = " ".join(["Expected cash by month, undiscounted.", *_run_off_caveat(result)])
    return section.figure(caption, figures.cash_by_month, result)


def forecast(result: Forecast) -> Iterator[Section]:
    section = Section("The forecast")
    ahead = result.settings["ahead"]
    span = f"in the next {ahead} months" if ahead else f"by month {result.settings['until']} of each workout"
    section.table(f"Cash still to come {span}.", result.totals)
    if result.by_scenario is not None:
        section.table("By scenario.", result.by_scenario)
    yield section
    if len(result.schedule):
        months = Section("Each month", level=3, folded=True)
        yield months.table("Bands do not add up across months.", result.schedule.reset_index())
    if result.backtest is None:
        yield _track_record(result)
    if len(result.experience):
        section = Section("The book against its own history")
        for kind, name in (("calendar", "calendar month"), ("vintage", "vintage")):
            if np.ptp(result.experience.loc[result.experience["kind"] == kind, "factor"]) > _FLAT:
                section.figure(f"By {name}: 1 is the book's average.", figures.experience, result, kind)
            else:
                section.say(f"No {name} has paid more or less than the model and chance explain.")
        yield section
    if result.backtest is not None:
        section = Section("The back-test").say(*result.backtest.sentences())
        section.figure("By vintage.", figures.backtest_by_vintage, result)
        yield section
        section = Section("Each month and vintage of the back-test", level=3, folded=True)
        section.table("By calendar month.", result.backtest.by_month.reset_index())
        yield section.table("By vintage.", result.backtest.by_vintage.reset_index())


def record(run: dict[str, Any], method: Sequence[str]) -> Section:
    def pairs(values: dict[str, Any], *columns: str) -> pd.DataFrame:
        rows = [(name, _words(value)) for name, value in values.items() if value not in (None, [], {})]
        return pd.DataFrame(rows, columns=columns)

    section = Section("Method and record", folded=True, technical=True).items(method)
    section.table("Every warning, with its remedy.", pd.DataFrame({"warning": run["warnings"]}))
    section.table("Settings.", pairs(run["settings"], "setting", "value"))
    section.table("Inputs.", pd.DataFrame(run["inputs"]).fillna("not a file, or changed since it was read"))
    return section.table("Versions.", pairs(run["versions"], "library", "version"))


def _words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} = {_words(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_words, value))
    return f"{value:,.10g}" if isinstance(value, float) else str(value)
