"""`to_sql`: one SELECT that scores a table as `predict` does."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from survlgd.errors import InputError, check_choice
from survlgd.models.interface import Fitted, unfrozen
from survlgd.models.loading import load_model
from survlgd.models.rating_system import AGE, CUT_TOLERANCE, RatingSystem
from survlgd.models.sql_arithmetic import Query, Sql, Value, among, at_most, case, clip, fill, text
from survlgd.models.sql_scoring import Table, is_level
from survlgd.options import either, option, public


@dataclass(frozen=True)
class _Dialect:
    sqlglot: str
    max_columns: int = 10_000
    max_name_bytes: int = 255
    barred: str = "\0"  # in a name
    fence: str = ""  # ends an inner SELECT, where the engine would copy each kept value into every use

    def allows(self, name: str) -> bool:
        size = len(name.encode(errors="replace"))
        return 0 < size <= self.max_name_bytes and not set(name) & set(self.barred)


_DIALECTS = {
    "duckdb": _Dialect("duckdb", max_name_bytes=10_000),
    "sqlite": _Dialect("sqlite", 2000, 10_000, fence=" LIMIT -1 OFFSET 0"),
    "postgres": _Dialect("postgres", 1664, 63),
    "tsql": _Dialect("tsql", 4096, 128),
    "oracle": _Dialect("oracle", 1000, 128, '\0"'),
    "snowflake": _Dialect("snowflake"),
    "spark": _Dialect("spark"),
}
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
        One SELECT with account_id and lgd. For a rating system it has all the columns of its `predict`.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> query = survlgd.to_sql(survlgd.Cox("utilisation").fit(book), "loans", "postgres")
        >>> "SELECT" in query
        True
    """
    import sqlglot

    name = str(dialect).lower().replace(" ", "")
    name = _OTHER_NAMES.get(name, name)
    check_choice("dialect", name, _DIALECTS)
    target = _DIALECTS[name]
    if isinstance(model, str | os.PathLike):
        model = load_model(model)
    model = unfrozen(getattr(model, "rating_system", model))
    if not isinstance(model, RatingSystem):
        Fitted(model, "to_sql")
    query = Query()
    source = Table(query, model.training_.columns | dict(columns or {}))
    outputs: dict[str, Value] = {"account_id": query.keep(source.column("account_id"))}
    if isinstance(model, RatingSystem):
        outputs |= _ratings(model, source, in_default)
    elif in_default:
        raise InputError(
            f"{either('--in-default', 'in_default')} needs a rating system, and this is a model. "
            "Save one from calibrate."
        )
    else:
        outputs["lgd"] = 1 - Fitted(model).rate_sql(source)
    written = query.select(outputs, table.split("."), target.max_columns, target.fence)
    for identifier in sorted(query.identifiers):
        if not target.allows(identifier):
            raise InputError(
                f"{name} cannot express the name {identifier!r}. "
                f"Give the table's own with {option('columns')}."
            )
    if "\0" in written:
        raise InputError(f"{name} cannot express a level with a NUL character in it. Rename the level.")
    tree = sqlglot.parse_one(written, read="duckdb")
    if name == "tsql":  # SQL Server would squeeze other text into a code page
        for literal in list(tree.find_all(sqlglot.exp.Literal)):
            if literal.is_string and not literal.name.isascii():
                literal.replace(sqlglot.exp.National(this=literal.name))
    return tree.sql(target.sqlglot, pretty=False, copy=False, unsupported_level=sqlglot.ErrorLevel.RAISE)


def _ratings(system: RatingSystem, table: Table, in_default: bool) -> dict[str, Value]:
    keep = table.query.keep
    rows = {name: float(at) for at, name in enumerate(system.pools["pool"])}
    book = float(len(rows) - 1)
    row: Value = book
    if system.model is not None:
        lgd = keep(1 - Fitted(system.model).rate_sql(table))
        row = case(
            [(at_most(lgd, cut + CUT_TOLERANCE), rows[str(at)]) for at, cut in enumerate(system.cuts, 1)],
            rows[str(len(system.cuts) + 1)],
        )
    elif system.pool_column is not None:
        row = case([(is_level(table.label(system.pool_column), name), at) for name, at in rows.items()], book)
    pool = keep(row)

    def by_pool(values: list[Value]) -> Sql:
        return case([(among(pool, [float(at)]), value) for at, value in enumerate(values[:-1])], values[-1])

    figures = system.pools.drop(columns=["pool", "defaults"])
    outputs: dict[str, Value] = {"pool": by_pool([text(name) for name in rows])}
    outputs |= {
        f'"{name}"' if name == "floor" else name: by_pool(column.tolist()) for name, column in figures.items()
    }
    if not in_default:
        return outputs
    if not len(system.elbe):
        raise InputError(
            "This rating system has no ELBE, since its book had no payments. "
            f"Leave {either('--in-default', 'in_default')} out."
        )
    age = table.number(AGE)
    for name in ("elbe", "lgd_in_default"):
        by_age: list[Value] = []
        for own in system.pools.itertuples():
            grid = system.elbe[system.elbe["pool"] == own.pool]
            late = 1.0 if name == "elbe" else 1 + own.downturn - own.long_run_average + own.margin
            ends = [*grid[AGE].iloc[1:], system.training_.horizon]
            steps = zip(ends, grid[name], strict=False)
            value = case([(fill("{} < {}", age, float(end)), each) for end, each in steps], late)
            by_age.append(clip(value, -np.inf if name == "elbe" else float(own.floor)))
        outputs[name] = fill("CASE WHEN {} IS NOT NULL THEN {} END", age, by_pool(by_age))
    return outputs
