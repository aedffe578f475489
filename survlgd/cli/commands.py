"""What each command does."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import survlgd
from survlgd.cli import options
from survlgd.cli.config import Settings, config_text, pick
from survlgd.cli.inputs import check_out, model_from, models_from, opened, saved_lag, second_table
from survlgd.cli.terminal import say, say_aside, show_table, working
from survlgd.design.candidates import candidates, default_terms
from survlgd.design.formula import written
from survlgd.design.sample import Sample
from survlgd.display import LONG_SCHEDULE, by_year
from survlgd.errors import InputError, counted
from survlgd.io.atomic import check_replaceable, write_files, write_text
from survlgd.io.provenance import describe_sources
from survlgd.io.raw import sentence_of
from survlgd.models.learning import learn_design
from survlgd.models.specification.file import check_model_file
from survlgd.models.training import InMemory
from survlgd.portfolio.audit.findings import findings_of, warnings_among
from survlgd.portfolio.book import Book
from survlgd.portfolio.collateral import VALUE
from survlgd.portfolio.outcomes import has_outcomes, outcome_sentences, outcome_table
from survlgd.portfolio.portfolio import sealed
from survlgd.portfolio.summary import cohort_table, defaults_by_month, late_cash_sentences, recovery_sentences
from survlgd.portfolio.tapes.defaults import TAPE
from survlgd.report.output import write_tape
from survlgd.report.tables import has_columns, save_csv, write_csv, writer_for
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
            if len(values) == 1 and values[0] and name in options.READING | options.TAPE
        }
        defaults = {"horizon": book.horizon, "rate": 0.0, "weighting": "exposure", "seed": 0}
        defaults |= {"negative_months": "net", "formula": _default_formula(sealed(book))[0]}
        defaults |= {"as_of": f"{book.as_of:%Y-%m-%d}"} if book.as_of else {}
        defaults |= {"blanks": found.pop("blanks")} if "blanks" in found else {}
    write_text(out, config_text(settings, found | {"columns": sealed(book).tables.columns}, defaults))
    say(f"Wrote {out}. Pass it with --config {out}.")


def defaults(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings | {"report": False}, folder=True)
    given = pick(settings, options.TAPE, options.READING)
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
    given: Settings = pick(
        settings, options.COMPARING, ("formula", "weighting", "seed", "cut", "segment")
    ) | {"models": chosen}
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
                settings, options.FORECASTING, ("formula", "weighting", "seed", "cut", "segment", "scenario")
            ),
        )
    _finish(result, out, settings)


def price(data: Sequence[str], out: Path, settings: Settings) -> None:
    if "offer" not in settings:
        raise InputError("Name the seller's list of accounts with --offer FILE.")
    check_out(out, data, settings, folder=True)
    model = model_from(settings, "boosted")
    with opened(data, settings, lag=saved_lag(model)) as book, working(f"Pricing with {model.name}"):
        own = pick(settings, options.PRICING, options.PROJECTING, ("formula", "seed", "segment"))
        result = survlgd.price(book, model=model, **own)
    _finish(result, out, {"xlsx": True} | settings)


def calibrate(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings, folder=True)
    model = model_from({"weighting": "account"} | settings, "cox")
    with opened(data, settings, lag=saved_lag(model)) as book, working("Calibrating"):
        result = survlgd.calibrate(
            book, model=model, **pick(settings, options.CALIBRATING, ("formula", "scenario", "seed"))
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
                **pick(settings, options.VALIDATING, ("segment", "rates", "seed")),
            )
    else:
        source = data[0] if len(data) == 1 else list(data)
        result = survlgd.validate(
            source, **pick(settings, options.VALIDATING, options.READING, ("segment", "model"))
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
