"""`to_sql`: one SELECT that scores a table as `predict` does."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from survlgd._version import __version__
from survlgd.errors import InputError, check_choice
from survlgd.export.dialects import DIALECTS, as_remark
from survlgd.models.interface import Fitted, unfrozen
from survlgd.models.loading import load_model
from survlgd.models.rating_system import AGE, CUT_TOLERANCE, FIGURES, GRID, RatingSystem
from survlgd.models.sql_arithmetic import Query, Sql, Value, among, at_most, case, clip, fill, text
from survlgd.models.sql_design import Table
from survlgd.options import either, public

_OTHER_NAMES = {"postgresql": "postgres", "sqlserver": "tsql", "mssql": "tsql"}


@public
def to_sql(
    model: Any,
    table: str = "accounts",
    dialect: str = "duckdb",
    *,
    columns: Mapping[str, str] | None = None,
    in_default: bool = False,
) -> str:
    """Write a model or a rating system as SQL.

    Args:
        model: a fitted model, a rating system, or the file of either.
        table: its name, with any schema before a dot. Names are quoted, so their case counts.
        dialect: duckdb, sqlite, postgres, tsql (SQL Server), oracle, snowflake or spark.
        columns: what the table calls account_id, ead or a covariate. By default as in the training file.
        in_default: for a rating system, also read months_in_default, and give elbe and lgd_in_default.

    Returns:
        One query with account_id and lgd, or for a rating system all the columns of its `predict`. Where
        `predict` would refuse a row, those are NULL, and the last column, reason, says why.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> query = survlgd.to_sql(survlgd.Cox("utilisation").fit(book), "loans", "postgres")
        >>> "SELECT" in query
        True
    """
    name = str(dialect).lower().replace(" ", "")
    name = _OTHER_NAMES.get(name, name)
    check_choice("dialect", name, DIALECTS)
    if isinstance(model, str | os.PathLike):
        model = load_model(model)
    model = unfrozen(getattr(model, "rating_system", model))
    if not isinstance(model, RatingSystem):
        Fitted(model, "to_sql")
    query = Query(reserved=["account_id", "reason", *FIGURES, *GRID])
    source = Table(query, model.training_.columns | dict(columns or {}), model.training_.missing_codes)
    ids = source.read("account_id", "given")
    outputs: dict[str, Value] = {}
    if isinstance(model, RatingSystem):
        outputs |= _ratings(model, source, in_default)
    elif in_default:
        raise InputError(
            f"{either('--in-default', 'in_default')} needs a rating system, and this is a model. "
            "Save one from calibrate."
        )
    else:
        outputs["lgd"] = 1 - Fitted(model).rate_sql(source)
    refusals = [(refused, text(why)) for why, refused in query.refusals.items()]
    reason = query.keep(case(refusals, Sql("NULLIF('none', 'none')")), "refusal")
    results = {
        name: fill("CASE WHEN {} IS NULL THEN {} END", reason, value) for name, value in outputs.items()
    }
    results = {"account_id": ids, **results, "reason": reason}
    return DIALECTS[name].query(_header(model), table, source.reads, query.layers(results.values()), results)


def _header(model: Any) -> list[str]:
    training = model.training_
    lines = [f"LGD by {model.name}, written by survlgd {__version__}."]
    inner = model.model if isinstance(model, RatingSystem) else model
    if inner is not None:
        lines.append(f"Formula of {inner.name}: {as_remark(inner.formula_)}")
    data = "simulated accounts" if training.simulated else "accounts"
    as_of = as_remark(training.as_of)[1:-1] if training.as_of else "no date"
    return [
        *lines,
        f"Fitted on {training.accounts:,} {data} as of {as_of}, at a horizon of {training.horizon} months.",
        "A row that cannot be scored gets NULL, and the column reason says why.",
    ]


def _ratings(system: RatingSystem, table: Table, in_default: bool) -> dict[str, Value]:
    keep = table.query.keep
    rows = {name: float(at) for at, name in enumerate(system.pools["pool"])}
    book = float(len(rows) - 1)
    row: Value = book
    if system.model is not None:
        lgd = keep(1 - Fitted(system.model).rate_sql(table), "predicted lgd")
        row = case(
            [(at_most(lgd, cut + CUT_TOLERANCE), rows[str(at)]) for at, cut in enumerate(system.cuts, 1)],
            rows[str(len(system.cuts) + 1)],
        )
    elif system.pool_column is not None:
        row = table.level(system.pool_column, rows, book)
    pool = keep(row, "pool position")

    def by_pool(values: list[Value]) -> Sql:
        return case([(among(pool, [float(at)]), value) for at, value in enumerate(values[:-1])], values[-1])

    figures = system.pools.drop(columns=["pool", "defaults"])
    outputs: dict[str, Value] = {"pool": by_pool([text(name) for name in rows])}
    outputs |= {name: by_pool(column.tolist()) for name, column in figures.items()}
    floor = None
    if system.floor_column is not None:
        floor = table.number(system.floor_column)
        wrong = fill("{0} IS NULL OR {0} < 0 OR {0} >= 1", floor)
        table.query.refusals[f"{system.floor_column} must be a floor from 0 to 1"] = wrong
        outputs |= {
            "floor": floor,
            "lgd": clip(by_pool((figures["downturn"] + figures["margin"]).tolist()), floor),
        }
    if not in_default:
        return outputs
    if not len(system.elbe):
        raise InputError(
            "This rating system has no ELBE, since its book had no payments. "
            f"Leave {either('--in-default', 'in_default')} out."
        )
    age = table.number(AGE)
    table.query.refusals[f"{AGE} is negative"] = fill("{} < 0", age)
    for name in ("elbe", "lgd_in_default"):
        by_age: list[Value] = []
        for own in system.pools.itertuples():
            grid = system.elbe[system.elbe["pool"] == own.pool]
            late = 1.0 if name == "elbe" else 1 + own.downturn - own.long_run_average + own.margin
            ends = [*grid[AGE].iloc[1:], system.training_.horizon]
            steps = zip(ends, grid[name], strict=False)
            value = case([(fill("{} < {}", age, float(end)), each) for end, each in steps], late)
            least = (float(own.floor) or -np.inf) if floor is None else floor
            by_age.append(clip(value, -np.inf if name == "elbe" else least))
        outputs[name] = fill("CASE WHEN {} IS NOT NULL THEN {} END", age, by_pool(by_age))
    return outputs
