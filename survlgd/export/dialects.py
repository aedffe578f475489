"""Each engine's limits, how it reads a column of unknown type, and a query laid out for a reader."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from survlgd.errors import InputError
from survlgd.models.sql_arithmetic import Layer, Sql
from survlgd.options import option

_WIDTH = 100  # a longer expression gets a line for each of its cases


@dataclass(frozen=True)
class Dialect:
    """`number` and `text` read the column {0}. The first gives NULL for NaN and for what is no number."""

    name: str  # also SQLGlot's
    number: str
    text: str = "CAST({0} AS TEXT)"
    max_columns: int = 10_000
    max_name_bytes: int = 255
    barred: str = "\0"  # in a name
    fence: str = ""  # ends a step, where the engine would copy each kept value into every use
    is_stray: str = ""  # a quicker test for text that is no number than trying to read it

    def quoted(self, name: str) -> str:
        from sqlglot import exp

        size = len(name.encode(errors="replace"))
        if not 0 < size <= self.max_name_bytes or set(name) & set(self.barred):
            raise InputError(
                f"{self.name} cannot express the name {name!r}. "
                f"Give the table's own with {option('columns')}."
            )
        return exp.to_identifier(name, quoted=True).sql(self.name)

    def read(self, form: str, column: str) -> str:
        """In one of the forms of `sql_design.Table.read`."""
        is_stray = self.is_stray or f"{{0}} IS NOT NULL AND {self.number} IS NULL"
        stray = f"CASE WHEN {is_stray} THEN NULLIF(TRIM({self.text}), '') END"
        forms = {"given": "{0}", "number": self.number, "text": self.text, "stray": stray}
        return forms[form].format(f"t0.{self.quoted(column)}")

    def translated(self, value: Sql) -> str:
        """From DuckDB's dialect, with a line for each case, or for each term of a sum."""
        import sqlglot
        from sqlglot import TokenType, exp

        if "\0" in value.text:
            raise InputError(
                f"{self.name} cannot express a level with a NUL character in it. Rename the level."
            )
        tree = exp.Paren(this=sqlglot.parse_one(value.text, read="duckdb"))
        for literal in list(tree.find_all(exp.Literal)):
            if self.name == "tsql" and literal.is_string:  # other text would be squeezed into a code page
                literal.replace(exp.National(this=literal.name))
            elif self.name == "oracle" and not literal.is_string:  # without the d it is a NUMBER, below 1e126
                literal.replace(exp.var(f"{literal.name}d"))
        for division in tree.find_all(
            exp.Div
        ):  # of doubles, and never by 0, so that it needs no cast or guard
            division.args.update(typed=sqlglot.Dialect.get_or_raise(self.name).TYPED_DIVISION, safe=False)
        written: str = tree.this.sql(self.name, copy=False, unsupported_level=sqlglot.ErrorLevel.RAISE)
        tokens = sqlglot.tokenize(written, self.name)
        breaks = [token.start for token in tokens if token.token_type == TokenType.WHEN]
        if breaks and len(written) <= _WIDTH:
            return written
        breaks = breaks or [token.start for token in tokens if token.token_type == TokenType.PLUS]
        lines = (
            written[start:end].rstrip() for start, end in zip([0, *breaks], [*breaks, None], strict=True)
        )
        return "\n      ".join(lines) if len(breaks) > 1 else written

    def query(
        self,
        header: Sequence[str],
        table: str,
        reads: Mapping[str, tuple[str, str]],
        layers: Sequence[Layer],
        outputs: Mapping[str, Sql],
    ) -> str:
        source = ".".join(map(self.quoted, table.split("."))) + " t0"
        steps = []
        for number, layer in enumerate(layers, 1):
            if (count := len(layer.computed) + len(layer.passed)) > self.max_columns:
                raise InputError(
                    f"This model needs {count:,} columns in one SELECT, "
                    f"and the dialect allows {self.max_columns:,}. Use a shorter formula or horizon."
                )
            columns = [", ".join(map(self.quoted, layer.passed))] if layer.passed else []
            for kept in layer.computed:
                read = reads.get(kept.value.text)
                remark = f"-- {as_remark(kept.remark)}\n    " if kept.remark else ""
                written = self.read(*read) if read else self.translated(kept.value)
                columns.append(f"{remark}{written} AS {self.quoted(kept.name)}")
            name = f"step{number}_{layer.step}"
            steps.append(f"{name} AS (\n{_select(columns, source + self.fence)}\n)")
            source = name
        # FLOOR is a reserved word in some engines. The other names take each engine's own letter case.
        columns = [
            f"{self.translated(value)} AS {self.quoted(name) if name == 'floor' else name}"
            for name, value in outputs.items()
        ]
        return "\n".join(
            [*(f"-- {line}" for line in header), "WITH " + ",\n".join(steps), _select(columns, source)]
        )


def _select(columns: Sequence[str], source: str) -> str:
    return "  SELECT\n    " + ",\n    ".join(columns) + f"\n  FROM {source}"


def as_remark(words: str) -> str:
    """A user's words in quotes, with nothing that could end a comment or a statement, or be substituted."""
    quoted = json.dumps(words, ensure_ascii=False)
    return "".join(c if c.isprintable() and c not in ";$&" else f"\\u{ord(c):04x}" for c in quoted)


_TRY_CAST = "NULLIF(TRY_CAST({0} AS DOUBLE), CAST('NaN' AS DOUBLE))"
# DuckDB reads 1_0 as 10.
_DUCKDB_NUMBER = (
    f"CASE WHEN TYPEOF({{0}}) <> 'VARCHAR' OR NOT CONTAINS(CAST({{0}} AS TEXT), '_') THEN {_TRY_CAST} END"
)
# SQLite reads as much of any text as is a number, so that 10-20 would be 10.
_SQLITE_TEXT = "LOWER(TRIM({0}, CHAR(9, 10, 13, 32)))"
_SQLITE_FAULTS = ("*[^0-9.e+-]*", "*[.e]*.*", "*e*e*", "*[^e][+-]*", "*[e+-]")
_SQLITE_NUMBER = (
    f"CASE WHEN TYPEOF({{0}}) IN ('integer', 'real') OR ({_SQLITE_TEXT} GLOB '*[0-9]*'"
    + "".join(f"\n      AND {_SQLITE_TEXT} NOT GLOB '{fault}'" for fault in _SQLITE_FAULTS)
    + f"\n      AND LTRIM({_SQLITE_TEXT}, '+-.') NOT GLOB 'e*') THEN CAST({{0}} AS REAL) END"
)
# PostgreSQL refuses to cast a BOOLEAN to a number even in a branch that is never taken, so all go by text.
_POSTGRES_EXACT = "'integer', 'bigint', 'numeric', 'double precision'"
_POSTGRES_DIGITS = (  # few enough that the cast cannot overflow
    "'^[[:space:]]*[-+]?([0-9]{{1,99}}([.][0-9]{{0,99}})?|[.][0-9]{{1,99}})([eE][-+]?1?[0-9]?[0-9])?[[:space:]]*$'"
)
_POSTGRES_NUMBER = f"""NULLIF(CASE
      WHEN PG_TYPEOF({{0}}) IN ({_POSTGRES_EXACT}) THEN {{0}}::TEXT::FLOAT8
      WHEN PG_TYPEOF({{0}}) = 'real'::REGTYPE THEN {{0}}::TEXT::REAL::FLOAT8
      WHEN PG_TYPEOF({{0}}) = 'boolean'::REGTYPE THEN {{0}}::TEXT::BOOLEAN::INTEGER::FLOAT8
      WHEN {{0}}::TEXT ~ {_POSTGRES_DIGITS} THEN {{0}}::TEXT::FLOAT8
      END, 'NaN'::FLOAT8)"""
_POSTGRES_STRAY = f"""PG_TYPEOF({{0}}) NOT IN ({_POSTGRES_EXACT}, 'real', 'boolean')
      AND {{0}}::TEXT !~ {_POSTGRES_DIGITS}"""
# Snowflake's TRY_ functions take text alone, and its text of a FLOAT lacks digits.
_SNOWFLAKE_NUMBER = """NULLIF(CASE
      WHEN IS_BOOLEAN(TO_VARIANT({0})) THEN IFF(AS_BOOLEAN(TO_VARIANT({0})), 1, 0)::DOUBLE
      WHEN IS_DOUBLE(TO_VARIANT({0})) THEN AS_DOUBLE(TO_VARIANT({0}))
      ELSE TRY_TO_DOUBLE(TRIM(TO_VARCHAR({0}))) END, 'NaN'::DOUBLE)"""
# SQL Server casts empty text to 0, and by default compares text without regard to case.
_TSQL_NUMBER = "CASE WHEN CAST({0} AS NVARCHAR(4000)) <> N'' THEN TRY_CAST({0} AS FLOAT) END"
_TSQL_TEXT = "CAST({0} AS NVARCHAR(4000)) COLLATE Latin1_General_100_BIN2"
_ORACLE_NUMBER = "NANVL(CAST({0} AS BINARY_DOUBLE DEFAULT NULL ON CONVERSION ERROR), NULL)"
DIALECTS = {
    each.name: each
    for each in (
        Dialect("duckdb", _DUCKDB_NUMBER, max_name_bytes=10_000),
        Dialect(
            "sqlite", _SQLITE_NUMBER, max_columns=2000, max_name_bytes=10_000, fence=" LIMIT -1 OFFSET 0"
        ),
        Dialect(
            "postgres",
            _POSTGRES_NUMBER,
            max_columns=1664,
            max_name_bytes=63,
            fence=" OFFSET 0",
            is_stray=_POSTGRES_STRAY,
        ),
        Dialect("tsql", _TSQL_NUMBER, _TSQL_TEXT, max_columns=4096, max_name_bytes=128),
        Dialect("oracle", _ORACLE_NUMBER, "CAST({0} AS VARCHAR2(4000))", 1000, 128, barred='\0"'),
        Dialect("snowflake", _SNOWFLAKE_NUMBER, "TO_VARCHAR({0})"),
        Dialect("spark", _TRY_CAST, "CAST({0} AS STRING)"),
    )
}
