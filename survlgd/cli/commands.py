"""What each command does."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import survlgd
from survlgd.cli import flags
from survlgd.cli.inputs import check_out, model_from, models_from, opened, saved_lag, second_table
from survlgd.cli.settings_file import Settings, config_text, pick
from survlgd.cli.terminal import facts_line, say, say_aside, show_table, working
from survlgd.design.default_formula import candidates, default_terms
from survlgd.design.formula import written
from survlgd.design.sample import Sample
from survlgd.display import LONG_SCHEDULE, by_year
from survlgd.errors import InputError, counted, listed, warn
from survlgd.io.atomic import check_replaceable, starts_with, write_files, write_text
from survlgd.io.provenance import describe_sources
from survlgd.io.raw import sentence_of
from survlgd.models.interface import Fitted
from survlgd.models.saved_format import check_model_file
from survlgd.models.training import InMemory, learn_design
from survlgd.options import ReadOptions
from survlgd.portfolio.audit.findings import findings_of, warnings_among
from survlgd.portfolio.book import Book
from survlgd.portfolio.collateral import VALUE
from survlgd.portfolio.economy import join_by_default_month
from survlgd.portfolio.outcomes import has_outcomes, outcome_sentences, outcome_table
from survlgd.portfolio.portfolio import sealed
from survlgd.portfolio.summary import cohort_table, defaults_by_month, late_cash_sentences, recovery_sentences
from survlgd.portfolio.tape_defaults import TAPE
from survlgd.report.output import write_tape
from survlgd.report.table_files import has_columns, is_predictions, save_csv, write_csv, writer_for
from survlgd.result import Result, outline_of

_DEMO_ACCOUNTS = 4000


def _finish(result: Result, out: Path, settings: Settings) -> None:
    """The files come first, so that a reader who stops reading loses nothing."""
    with working("Writing the results"):
        files = survlgd.write_results(result, out, **pick(settings, ("xlsx", "report")))
    outline = outline_of(result)
    for title, table in {outline.title: outline.headline, **outline.details}.items():
        if len(table):
            show_table(title, table)
    say("\n" + "\n".join(result.summary()))
    _say_warnings(result.warnings)
    report = f" Open {out / 'report.html'}." if settings.get("report", True) else ""
    say(f"\nWrote {counted(len(files), 'file')} to {out}.{report}")


def _say_warnings(warnings: Sequence[str]) -> None:
    """Beside the answer, wherever the error output has gone."""
    if warnings:
        say(
            "\n".join(
                [
                    f"\nRead that with {counted(len(warnings), 'warning')}:",
                    *(f"- {line}" for line in warnings),
                ]
            )
        )


def _warnings_of(audited: Any) -> list[str]:
    warnings = audited.findings[audited.findings["level"] == "warning"]
    return list(warnings["finding"] + " " + warnings["advice"])


def _show_curve(book: Any, weighting: str) -> None:
    """Each month of the first year, and then every sixth."""
    curve = book.recovery_curve(weighting)
    shown = (curve.index <= LONG_SCHEDULE) | (curve.index % 6 == 0) | (curve.index == len(curve))
    show_table(f"Recovery curve, by {weighting}", curve[shown].reset_index())


def check(data: Sequence[str], settings: Settings) -> None:
    weighting = settings.get("weighting", "exposure")
    with opened(data, settings) as book:
        if "spark" in settings:
            show_table("Data log", book.log[["rule", "accounts", "rows", "amount"]])
            _show_curve(book, weighting)
            _say_warnings(_warnings_of(book))
            return
    known = sealed(book)
    say(f"Layout: {known.tables.layout}. Roles found: {', '.join(known.tables.columns)}.")
    lines = book.log[["rule", "accounts", "rows", "amount", "examples"]]
    noticed = book.log["kind"] == "note"
    show_table("Data log", lines[~noticed])
    if noticed.any():
        show_table("Also noticed, and no part of that sum", lines[noticed])
    if known.tables.layout == TAPE:
        months = defaults_by_month(known)
        if len(months) > LONG_SCHEDULE:
            show_table("Defaults by year", by_year(months))
        show_table("Defaults by month, over the last year", months.tail(LONG_SCHEDULE).reset_index())
    show_table("Cohorts", cohort_table(known.ledger))
    if has_outcomes(known):
        show_table(f"How the workouts end, by month {known.horizon}", outcome_table(known))
    if VALUE in known.tables.covariates and has_outcomes(known):
        show_table("Realised haircuts", book.haircuts())
    if known.ledger.paid is not None:
        _show_curve(book, weighting)
    formula, notes = _default_formula(known)
    found = findings_of(known)
    notes += [f"Note: {sentence_of(note)}" for note in found if note.kind != "warning"]
    say(
        "\n".join(
            [
                f"\nDefault formula: {formula}",
                *notes,
                "",
                *recovery_sentences(known, weighting),
                *outcome_sentences(known),
            ]
        )
    )
    _say_warnings(warnings_among(found))


def _default_formula(book: Book) -> tuple[str, list[str]]:
    """As a model would learn it on this book, and what learning it would note."""
    try:
        learned = learn_design(InMemory(book), "observed", None, {}, None, "exposure")
    except InputError as error:
        sample = Sample(book.accounts)
        terms, _ = default_terms(sample, sample.survey(candidates(sample)), book.settings.known_later)
        return written(terms), [str(error)]
    return learned.design.formula, learned.notes + learned.warnings


def records(data: Sequence[str], out: Path | None, settings: Settings) -> None:
    if out is not None:
        check_out(out, data, settings, folder=False)
        check_replaceable(out, partial(has_columns, ("account_id", "month", "event", "weight")))
    with opened(data, settings, say_aside) as book:
        table = book.records()
    if out is None:
        write_csv(table, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    else:
        write_files({out: writer_for(out, table)})
        say(f"Wrote {counted(len(table), 'record')} to {out}.")


def init(data: Sequence[str], out: Path, force: bool, settings: Settings) -> None:
    check_out(out, data, settings, folder=False)
    if out.exists() and not force:
        raise InputError(f"{out} exists, and may hold your edits. Choose another --out, or say --force.")
    with opened(data, settings) as book:
        # Where two files differ, each goes on being decided for itself.
        found = {
            name: values[0]
            for name, values in sealed(book).tables.detected.items()
            if len(values) == 1 and values[0] and name in flags.READING | flags.TAPE
        }
        defaults = {"horizon": book.horizon, "rate": 0.0, "weighting": "exposure", "seed": 0}
        defaults |= {"negative_months": "net", "formula": _default_formula(sealed(book))[0]}
        defaults |= {"as_of": f"{book.as_of:%Y-%m-%d}"} if book.as_of else {}
        defaults |= {"blanks": found.pop("blanks")} if "blanks" in found else {}
    write_text(out, config_text(settings, found | {"columns": sealed(book).tables.columns}, defaults))
    say(f"Wrote {out}. Pass it with --config {out}.")


def defaults(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings | {"report": False}, folder=True)
    given = pick(settings, flags.TAPE, flags.READING)
    with working("Reading the tape"):
        tape = survlgd.read_tape(data[0], second_table(data), **given)
        files = write_tape(tape, out, describe_sources(*data), given)
    show_table("From the tape to its defaults", tape.log[["rule", "accounts", "rows", "amount"]])
    _say_warnings(_warnings_of(tape))
    say(f"\nWrote {counted(len(files), 'file')} to {out}.")


def models() -> None:
    table = survlgd.list_models().rename(columns={"needs_payments": "payments"})
    show_table(
        "Models. Each also takes formula, weighting and winsorise.",
        table[["model", "family", "cohorts", "payments", "default", "settings"]],
    )


def compare(data: Sequence[str], out: Path, settings: Settings) -> None:
    from survlgd.models.registry import MODELS, default_models

    check_out(out, data, settings, folder=True)
    names = list(MODELS) if settings.get("models", ["all"]) == ["all"] else settings["models"]
    chosen = models_from(names, settings)  # before the reading, so that a wrong setting costs no wait
    with opened(data, settings) as book:
        if "spark" in settings:
            book = book.sample(settings.get("spark_sample", 100_000), settings.get("seed", 0))
            say(f"The comparison is on a sample of {counted(len(book), 'account')}.")
    if "models" not in settings:
        chosen = models_from(default_models(sealed(book)), settings)
    if "model_file" in settings:
        chosen.append(survlgd.Frozen(survlgd.load_model(settings["model_file"])))
    given: Settings = pick(settings, flags.COMPARING, ("formula", "weighting", "seed", "cut", "segment")) | {
        "models": chosen
    }
    with working(f"Comparing {counted(len(chosen), 'model')}") as progress:
        result = survlgd.compare(book, progress=progress, **given)
    _finish(result, out, settings)


def forecast(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings, folder=True)
    model = model_from(settings, "boosted")
    with opened(data, settings, lag=saved_lag(model)) as book, working(f"Forecasting with {model.name}"):
        result = survlgd.forecast(
            book,
            model,
            **pick(
                settings, flags.FORECASTING, ("formula", "weighting", "seed", "cut", "segment", "scenario")
            ),
        )
    _finish(result, out, settings)


def price(data: Sequence[str], out: Path, settings: Settings) -> None:
    if "offer" not in settings:
        raise InputError("Name the seller's list of accounts with --offer FILE.")
    check_out(out, data, settings, folder=True)
    model = model_from(settings, "boosted")
    with opened(data, settings, lag=saved_lag(model)) as book, working(f"Pricing with {model.name}"):
        own = pick(settings, flags.PRICING, flags.PROJECTING, ("formula", "seed", "segment"))
        result = survlgd.price(book, model=model, **own)
    _finish(result, out, {"xlsx": True} | settings)


def calibrate(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings, folder=True)
    model = model_from({"weighting": "account"} | settings, "cox")
    with opened(data, settings, lag=saved_lag(model)) as book, working("Calibrating"):
        result = survlgd.calibrate(
            book, model=model, **pick(settings, flags.CALIBRATING, ("formula", "scenario", "seed"))
        )
    _finish(result, out, settings)


def validate(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings, folder=True)
    if "model_file" in settings:
        with (
            opened(data, settings, lag=saved_lag(survlgd.load_model(settings["model_file"]))) as book,
            working("Validating"),
        ):
            result = survlgd.validate(
                book,
                model=settings["model_file"],
                **pick(settings, flags.VALIDATING, ("segment", "rates", "seed")),
            )
    else:
        source = data[0] if len(data) == 1 else list(data)
        result = survlgd.validate(
            source, **pick(settings, flags.VALIDATING, flags.READING, ("segment", "model"))
        )
    _finish(result, out, settings)


def fit(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings, folder=False)
    check_model_file(out)
    if "model" not in settings:
        raise InputError("Say which model to fit, such as --model cox. `survlgd models` lists them.")
    model = model_from(settings, "")
    with opened(data, settings) as book, working(f"Fitting {model.name}"):
        model.fit(book)
        scores = book.scores(model) if "spark" in settings else None
    late = [] if "spark" in settings else late_cash_sentences(sealed(book), model.weighting)
    found = _warnings_of(book) if "spark" in settings else warnings_among(findings_of(sealed(book)))
    warnings = [f"Warning: {line}" for line in found]
    model.save(out)
    say(f"Formula: {model.formula_}")
    if len(table := model.coefficients()):
        show_table("Coefficients, with errors clustered by loan", table.drop(columns="z"))
    if scores is not None:
        show_table("In-sample scores", scores)
    say(
        "\n".join(
            [
                *([model.rules()] if hasattr(model, "rules") else ()),
                *model.notes_,
                *late,
                *warnings,
                "",
                f"Wrote {out}.",
            ]
        )
    )


def demo(out: Path, settings: Settings) -> None:
    check_out(out, [], settings, folder=True)
    book = survlgd.simulate(_DEMO_ACCOUNTS, seed=settings.get("seed", 0))
    tables = {out / "simulated_accounts.csv": book.accounts, out / "simulated_payments.csv": book.payments}
    for path, table in tables.items():
        check_replaceable(path, partial(has_columns, list(table)))
    write_files({path: partial(save_csv, table) for path, table in tables.items()})
    data = list(map(str, tables))
    say(f"Wrote a simulated book to {' and '.join(data)}.")
    for command, folder in ((compare, out), (forecast, out / "forecast")):
        say(f"\n$ survlgd {command.__name__} {' '.join(data)} --out {folder}")
        command(data, folder, settings)


# The commands that use a saved model: `predict` and `export`.

_SQL_MARK = "-- Written by survlgd export."


def predict(file: Path, accounts: str, out: Path, settings: Settings) -> None:
    check_out(out, [file, accounts], settings, folder="spark" in settings)
    check_replaceable(out, is_predictions)
    model = survlgd.load_model(file)
    reading = pick(settings, flags.READING)
    if isinstance(model, survlgd.RatingSystem):
        return _rate(model, accounts, out, settings)
    trained = model.training_
    facts = {
        "model": f"{model.name} (fitted on simulated data)" if trained.simulated else model.name,
        "horizon": f"{trained.horizon} months",
    }
    say(facts_line(facts | {"fitted as of": trained.as_of or "no date"}))
    if "spark" in settings:
        return _predict_on_spark(model, accounts, out, settings)
    intake = Fitted(model).intake
    frame = intake.read(accounts, ReadOptions.of(**reading))
    if "macro" in settings:
        lag: int = settings.get("macro_lag", saved_lag(model))
        joined, _, series = join_by_default_month(
            frame, settings["macro"], lag, ReadOptions.of(**reading).for_side_table()
        )
        intake.check_lags(dict.fromkeys(joined, lag))
        frame = frame.assign(**joined)
        say(f"Macroeconomic values are taken {counted(lag, 'month')} before default.")
        if followed := [name for name in series if intake.design and name in intake.design.followed]:
            warn(f"After {trained.as_of}, current({followed[0]}) follows --scenario and not --macro.")
    scenario = settings.get("scenario")
    table = _predictions(model, frame, scenario, settings.get("default_dates"))
    write_files({out: writer_for(out, table)})
    constants = scenario if isinstance(scenario, dict) else {}
    if intake.design and intake.design.followed and scenario is None:
        say(f"Without a scenario, {listed(intake.design.followed)} is held as it was on {trained.as_of}.")
    # A column that only the scenario gives has no drift to measure.
    has_columns_read = set(intake.kinds) <= {*frame, *constants}
    moved = (
        survlgd.drift(model, frame.assign(**constants))
        if has_columns_read
        else pd.DataFrame(columns=["covariate", "drifted"])
    )
    moved = moved[~moved["covariate"].isin(list(constants))]
    if len(moved):
        show_table("Drift from the training accounts", moved)
    if moved["drifted"].any():
        warn(
            f"{listed(moved.loc[moved['drifted'], 'covariate'], 10)} drifted from the training data. "
            "Consider fitting again."
        )
    say(f"\nWrote {counted(len(table), 'prediction')} to {out}.")


def _rate(system: Any, accounts: str, out: Path, settings: Settings) -> None:
    if given := pick(settings, ("scenario", "default_dates", "macro", "spark")):
        raise InputError(
            "A rating system gives each pool's fixed figures. "
            f"Leave out --{next(iter(given)).replace('_', '-')}."
        )
    table = system.predict(accounts, **pick(settings, flags.READING))
    write_files({out: writer_for(out, table.reset_index())})
    show_table(
        "Loans by pool",
        table.groupby("pool", as_index=False).agg(loans=("lgd", "size"), lgd=("lgd", "first")),
    )
    say(f"\nWrote {counted(len(table), 'rating')} to {out}.")


def _predictions(model: Any, frame: pd.DataFrame, scenario: Any, dates: Sequence[Any] | None) -> pd.DataFrame:
    """A row for each account and default date, with a column for each scenario of a file."""
    tables = []
    for date in [None] if dates is None else dates:
        rates = model.predict(
            frame, scenario, by_scenario=True, default_dates=None if date is None else [date]
        )
        table = pd.DataFrame(index=rates.index)
        day = rates.columns[0][0]
        rates = rates if date is None else rates.droplevel(0, axis=1)
        table["recovery_rate"] = rates.pop("weighted")
        table["lgd"] = 1 - table["recovery_rate"]
        if date is not None:
            table["default_date"] = day
        tables.append(
            pd.concat([table, 1 - rates.add_prefix("lgd_")], axis=1) if isinstance(scenario, Path) else table
        )
    return pd.concat(tables).reset_index()


def _predict_on_spark(model: Any, accounts: str, out: Path, settings: Settings) -> None:
    from survlgd.spark.frames import as_frame, session_at

    if out.exists() or "macro" in settings:
        raise InputError(
            f"With --spark, {out} must be a new folder, and any macro values must be joined to the accounts."
        )
    with session_at(settings["spark"]) as spark:
        frame = as_frame(spark, accounts, "accounts")
        survlgd.spark.predict(
            model, frame, settings.get("scenario"), **pick(settings, flags.READING)
        ).write.parquet(str(out))
    say(f"Wrote the predictions to {out} as Parquet.")


def export(file: Path, out: Path | None, settings: Settings) -> None:
    written = survlgd.to_sql(file, **pick(settings, flags.EXPORTING, ["columns"]))
    if out is None:
        sys.stdout.buffer.write(f"{written}\n".encode())
        sys.stdout.buffer.flush()
        return
    check_out(out, [file], settings, folder=False)
    check_replaceable(out, starts_with(_SQL_MARK))
    write_text(out, f"{_SQL_MARK}\n{written}\n")
    say(f"Wrote {out}.")
