"""The commands that use a saved model: `predict` and `export`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import survlgd
from survlgd.cli import options
from survlgd.cli.config import Settings, pick
from survlgd.cli.inputs import check_out, saved_lag
from survlgd.cli.terminal import facts_line, say, show_table
from survlgd.errors import InputError, counted, listed, warn
from survlgd.io.atomic import check_replaceable, starts_with, write_files, write_text
from survlgd.models.interface import Fitted
from survlgd.options import ReadOptions
from survlgd.portfolio.macro import join_by_default_month
from survlgd.report.tables import is_predictions, writer_for

_SQL_MARK = "-- Written by survlgd export."


def predict(file: Path, accounts: str, out: Path, settings: Settings) -> None:
    check_out(out, [file, accounts], settings, folder="spark" in settings)
    check_replaceable(out, is_predictions)
    model = survlgd.load_model(file)
    reading = pick(settings, options.READING)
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
    table = system.predict(accounts, **pick(settings, options.READING))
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
    from survlgd.spark.frames import as_frame
    from survlgd.spark.session import session_at

    if out.exists() or "macro" in settings:
        raise InputError(
            f"With --spark, {out} must be a new folder, and any macro values must be joined to the accounts."
        )
    with session_at(settings["spark"]) as spark:
        frame = as_frame(spark, accounts, "accounts")
        survlgd.spark.predict(
            model, frame, settings.get("scenario"), **pick(settings, options.READING)
        ).write.parquet(str(out))
    say(f"Wrote the predictions to {out} as Parquet.")


def export(file: Path, out: Path | None, settings: Settings) -> None:
    written = survlgd.to_sql(file, **pick(settings, options.EXPORTING, ["columns"]))
    if out is None:
        sys.stdout.buffer.write(f"{written}\n".encode())
        sys.stdout.buffer.flush()
        return
    check_out(out, [file], settings, folder=False)
    check_replaceable(out, starts_with(_SQL_MARK))
    write_text(out, f"{_SQL_MARK}\n{written}\n")
    say(f"Wrote {out}.")
