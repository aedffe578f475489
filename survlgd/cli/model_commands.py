"""What each command that needs a model does."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import survlgd
from survlgd.cli import flags
from survlgd.cli.inputs import carried, check_out, macro_lag, model_from, models_from, opened
from survlgd.cli.repeating import options_to_record
from survlgd.cli.settings_file import Settings, pick
from survlgd.cli.terminal import (
    facts_line,
    raised_warnings,
    say,
    say_warnings,
    show_table,
    working,
)
from survlgd.display import percent
from survlgd.errors import InputError, counted, listed, warn
from survlgd.io.atomic import check_replaceable, starts_with, write_files, write_text
from survlgd.models.interface import Fitted
from survlgd.models.rating_system import read_loans
from survlgd.models.saved_format import check_model_file
from survlgd.options import ReadOptions
from survlgd.portfolio.book_settings import Request
from survlgd.portfolio.economy import join_by_default_month
from survlgd.portfolio.portfolio import sealed
from survlgd.portfolio.summary import (
    closed_mean,
    final_rate,
    late_cash_sentences,
)
from survlgd.portfolio.tape import is_tape
from survlgd.portfolio.tape_rules import TapeRules
from survlgd.report.output import write_run
from survlgd.report.table_files import has_columns, is_predictions, save_csv, writer_for
from survlgd.result import Result, outline_of
from survlgd.wording.of_comparisons import covariates_drifted, macro_not_followed

# A young book whose cures close early and whose losses close late, all by the default horizon.
_DEMO_BOOK: dict[str, Any] = {
    "accounts": 4000,
    "vintages": 30,
    "longest": 24,
    "cures": 0.2,
    "write_offs": 0.03,
}
_DEMO_MODELS = ["mean", "linear", "fractional-logit", "cox", "flexible-cox", "competing-risks", "boosted"]
_DEMO_FORMULA = "log(ead) + utilisation + education + employment + housing"  # nothing that a law may bar
_SPARK_SAMPLE = 100_000
_SQL_MARK = "-- Written by survlgd export."


def _finish(result: Result, out: Path, settings: Settings) -> None:
    """The files come first, so that a reader who stops reading loses nothing."""
    book = outline_of(result).book
    horizon = None if book is None or "model_file" in settings else book.horizon
    with working("Writing the results"):
        options = options_to_record(settings, out, horizon)
        files = write_run(result, out, options, **pick(settings, ("xlsx", "report")))
    _show(result)
    report = f" Open {out / 'report.html'}." if settings.get("report", True) else ""
    say(f"\nWrote {counted(len(files), 'file')} to {out}.{report}")


def _show(result: Result) -> None:
    outline = outline_of(result)
    for title, table in {outline.title: outline.headline, **outline.details}.items():
        if len(table):
            show_table(title, table)
    say("", *result.summary())
    say_warnings(result.warnings)


def models(settings: Settings) -> None:
    table = survlgd.list_models().rename(columns={"needs_payments": "payments"})
    columns = ["model", "family", "cohorts", "payments", "default", "settings"]
    show_table("Models. Each also takes formula, weighting and winsorise.", table[columns])


def compare(data: Sequence[str], out: Path, settings: Settings) -> None:
    from survlgd.evaluation.comparison import checked_horizons
    from survlgd.models.registry import MODELS, default_models

    check_out(out, data, settings, folder=True)
    names = list(MODELS) if settings.get("models", ["all"]) == ["all"] else settings["models"]
    chosen = models_from(names, settings)  # before the reading, so that a wrong setting costs no wait
    # With horizons of its own, the run has no use for the default one, or for a warning about it.
    longest = {"horizon": checked_horizons(settings["horizons"])[-1]} if "horizons" in settings else {}
    with opened(data, longest | settings) as book:
        if "spark" in settings:
            book = book.sample(settings.get("spark_sample", _SPARK_SAMPLE), settings.get("seed", 0))
            say(f"The comparison is on a sample of {counted(len(book), 'account')}.")
    if "models" not in settings:
        chosen = models_from(default_models(sealed(book)), settings)
    if "model_file" in settings:
        chosen.append(survlgd.Frozen(survlgd.load_model(settings["model_file"])))
    given = pick(settings, flags.COMPARING, ("formula", "weighting", "seed", "cut", "segment"))
    given["models"] = chosen
    with working(f"Comparing {counted(len(chosen), 'model')}") as progress:
        result = survlgd.compare(book, progress=progress, **given)
    _finish(result, out, settings)


def forecast(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings, folder=True)
    model = model_from(settings, "boosted")
    given = pick(settings, flags.FORECASTING, ("formula", "weighting", "seed", "cut", "segment", "scenario"))
    with opened(data, settings, model, carry=True) as book, working(f"Forecasting with {model.name}"):
        result = survlgd.forecast(book, model, **given)
    _finish(result, out, settings)


def price(data: Sequence[str], out: Path, settings: Settings) -> None:
    if "offer" not in settings:
        raise InputError("Name the seller's list of accounts with --offer FILE.")
    check_out(out, data, settings, folder=True)
    model = model_from(settings, "boosted")
    given = pick(settings, flags.PRICING, flags.PROJECTING, ("formula", "seed", "segment"))
    with opened(data, settings, model) as book, working(f"Pricing with {model.name}"):
        result = survlgd.price(book, model=model, **given)
    _finish(result, out, {"xlsx": True} | settings)


def calibrate(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings, folder=True)
    model = model_from({"weighting": "account"} | settings, "cox")
    given = pick(settings, flags.CALIBRATING, ("formula", "scenario", "seed"))
    with opened(data, settings, model) as book, working("Calibrating"):
        result = survlgd.calibrate(book, model=model, **given)
    _finish(result, out, settings)


def validate(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings, folder=True)
    if "model_file" in settings:
        file = settings["model_file"]
        given = pick(settings, flags.VALIDATING, ("segment", "rates", "seed"))
        with opened(data, settings, survlgd.load_model(file), carry=True) as book, working("Validating"):
            result = survlgd.validate(book, model=file, **given)
    else:
        given = pick(settings, flags.VALIDATING, flags.READING, ("segment", "model"))
        result = survlgd.validate(data[0] if len(data) == 1 else list(data), **given)
    _finish(result, out, settings)


def changes(earlier: Path, later: Path, out: Path, settings: Settings) -> None:
    check_out(out, [earlier, later], settings, folder=True)
    _finish(survlgd.changes(earlier, later), out, {"xlsx": True} | settings)


def explain(data: Sequence[str], account: str, out: Path | None, settings: Settings) -> None:
    if out is not None:
        check_out(out, data, settings, folder=True)
    elif pick(settings, ("xlsx", "report")) and "config" not in settings:
        raise InputError("--xlsx and --report are for the files in a folder. Name it with --out.")
    file = settings.get("model_file")
    with opened(data, settings, file and survlgd.load_model(file), carry=True) as book:
        result = survlgd.explain(book, account, file, **pick(settings, ["rates"]))
    if out is None:
        _show(result)
    else:
        _finish(result, out, settings)


def fit(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings, folder=False)
    check_model_file(out)
    if "model" not in settings:
        raise InputError("Say which model to fit, such as --model cox. `survlgd models` lists them.")
    model = model_from(settings, "")
    with opened(data, settings) as book, working(f"Fitting {model.name}"):
        of_data = raised_warnings()
        model.fit(book)
        scores = book.scores(model) if "spark" in settings else None
    late = [] if "spark" in settings else late_cash_sentences(sealed(book), model.weighting)
    model.save(out)
    say(f"Formula: {model.formula_}")
    if len(table := model.coefficients()):
        show_table(Fitted(model).coefficients_title(), table.drop(columns="z"))
    if scores is not None:
        show_table("In-sample scores", scores)
    rules = [model.rules()] if hasattr(model, "rules") else []
    of_fit = [warning for warning in raised_warnings() if warning in model.notes_]
    for line in [*rules, *(note for note in model.notes_ if note not in of_fit), *late]:
        say(line)
    say_warnings([*of_data, *of_fit])
    say(f"\nWrote {out}.")


def demo(out: Path, settings: Settings) -> None:
    check_out(out, [], settings, folder=True)
    book = survlgd.simulate(**_DEMO_BOOK, seed=settings.get("seed", 0))
    tables = {out / "simulated_accounts.csv": book.accounts, out / "simulated_payments.csv": book.payments}
    for path, table in tables.items():
        check_replaceable(path, partial(has_columns, list(table)))
    write_files({path: partial(save_csv, table) for path, table in tables.items()})
    data = list(map(str, tables))
    say(f"Wrote a simulated book to {' and '.join(data)}.")
    given = f'{" ".join(data)} --formula "{_DEMO_FORMULA}"'
    settings = settings | {"formula": _DEMO_FORMULA}
    say(f"\n$ survlgd compare {given} --models {','.join(_DEMO_MODELS)} --out {out}")
    compare(data, out, settings | {"models": _DEMO_MODELS})
    say(f"\n$ survlgd forecast {given} --out {out / 'forecast'}")
    forecast(data, out / "forecast", settings)
    say("", _against_the_truth(book))


def _against_the_truth(simulated: survlgd.SimulatedBook) -> str:
    book = sealed(simulated.portfolio())
    ledger = book.ledger
    truth = np.average(simulated.truth["recovery_rate"].loc[book.ids], weights=ledger.ead)
    of_closed = closed_mean(ledger, "exposure")
    assert of_closed is not None
    return (
        f"The simulation knows how these workouts end: the true LGD is {percent(1 - truth)}. "
        f"The estimate from all accounts is {percent(1 - final_rate(book, 'exposure'))}, "
        f"and the closed accounts alone give {percent(1 - of_closed)}."
    )


def predict(file: Path, accounts: str, out: Path, settings: Settings) -> None:
    check_out(out, [file, accounts], settings, folder="spark" in settings)
    check_replaceable(out, is_predictions)
    model = survlgd.load_model(file)
    if isinstance(model, survlgd.RatingSystem):
        return _predict_ratings(model, accounts, out, settings)
    trained = model.training_
    name = f"{model.name} (fitted on simulated data)" if trained.simulated else model.name
    as_of = trained.as_of or "no date"
    say(facts_line({"model": name, "horizon": f"{trained.horizon} months", "fitted as of": as_of}))
    if "spark" in settings:
        return _predict_on_spark(model, accounts, out, settings)
    fitted = Fitted(model)
    followed = fitted.design.followed if fitted.design else ()

    frame, reading = _loans(model, fitted.preprocessor.read, accounts, settings)
    if "macro" in settings:
        lag = macro_lag(settings, model)
        joined, _, series = join_by_default_month(frame, settings["macro"], lag, reading.for_side_table())
        fitted.preprocessor.check_lags(dict.fromkeys(joined, lag))
        frame = frame.assign(**joined)
        say(f"Macroeconomic values are taken {counted(lag, 'month')} before default.")
        if overridden := [name for name in series if name in followed]:
            warn(macro_not_followed(overridden[0], trained.as_of))
    scenario = settings.get("scenario")
    table = _predictions(model, frame, scenario, settings.get("default_dates"))
    write_files({out: writer_for(out, table)})
    if followed and scenario is None:
        say(f"Without a scenario, {listed(followed)} is held as it was on {trained.as_of}.")
    constants = scenario if isinstance(scenario, dict) else {}
    if set(fitted.preprocessor.kinds) <= {*frame, *constants}:
        drift = survlgd.drift(model, frame.assign(**constants))
        drift = drift[~drift["covariate"].isin(list(constants))]  # what a scenario sets has no drift
        if len(drift):
            show_table("Drift from the training accounts", drift)
        if drift["drifted"].any():
            warn(covariates_drifted(list(drift.loc[drift["drifted"], "covariate"])))
    say(f"\nWrote {counted(len(table), 'prediction')} to {out}.")


def _loans(
    model: Any, reader: Callable[..., pd.DataFrame], accounts: str, settings: Settings
) -> tuple[pd.DataFrame, ReadOptions]:
    def read(given: Settings) -> tuple[pd.DataFrame, ReadOptions]:
        reading = Request.of(None, None, None, "net", **pick(given, flags.READING)).options
        of_tape = pick(given, flags.TAPE) if is_tape(accounts, reading) else {}
        return reader(accounts, reading, TapeRules(**of_tape) if of_tape else None), reading

    return carried(model, accounts, settings, read, loans=True)


def _predict_ratings(system: survlgd.RatingSystem, accounts: str, out: Path, settings: Settings) -> None:
    if given := pick(settings, ("scenario", "default_dates", "macro", "spark")):
        flag = flags.flag_of(next(iter(given)))
        raise InputError(f"A rating system gives each pool's fixed figures. Leave out {flag}.")

    table = system.predict(_loans(system, partial(read_loans, system), accounts, settings)[0])
    write_files({out: writer_for(out, table.reset_index())})
    by_pool = table.groupby("pool", as_index=False).agg(loans=("lgd", "size"), lgd=("lgd", "first"))
    show_table("Loans by pool", by_pool)
    say(f"\nWrote {counted(len(table), 'rating')} to {out}.")


def _predictions(model: Any, frame: pd.DataFrame, scenario: Any, dates: Sequence[Any] | None) -> pd.DataFrame:
    """A row for each account and default date, with a column for each scenario of a file."""
    tables = []
    for date in [None] if dates is None else dates:
        rates = model.predict(
            frame, scenario, by_scenario=True, default_dates=None if date is None else [date]
        )
        dated = {}
        if date is not None:
            dated["default_date"] = rates.columns[0][0]
            rates = rates.droplevel(0, axis=1)
        weighted = rates.pop("weighted")
        table = pd.DataFrame({"recovery_rate": weighted, "lgd": 1 - weighted, **dated})
        if isinstance(scenario, Path):
            table = pd.concat([table, 1 - rates.add_prefix("lgd_")], axis=1)
        tables.append(table)
    return pd.concat(tables).reset_index()


def _predict_on_spark(model: Any, accounts: str, out: Path, settings: Settings) -> None:
    from survlgd.spark.frames import as_frame, session_at

    if out.exists() or "macro" in settings:
        raise InputError(
            f"With --spark, {out} must be a new folder, and any macro values must be joined to the accounts."
        )
    with session_at(settings["spark"]) as spark:
        frame = as_frame(spark, accounts, "accounts")
        rates = survlgd.spark.predict(model, frame, settings.get("scenario"), **pick(settings, flags.READING))
        rates.write.parquet(str(out))
    say(f"Wrote the predictions to {out} as Parquet.")


def export(file: Path, out: Path | None, settings: Settings) -> None:
    query = survlgd.to_sql(file, **pick(settings, flags.EXPORTING, ["columns"]))
    if out is None:
        sys.stdout.buffer.write(f"{query}\n".encode())
        sys.stdout.buffer.flush()
        return
    check_out(out, [file], settings, folder=False)
    check_replaceable(out, starts_with(_SQL_MARK))
    write_text(out, f"{_SQL_MARK}\n{query}\n")
    say(f"Wrote {out}.")
