"""A finished run as `changes` reads it: its record and its tables, from a result or from its folder."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from survlgd.audit_trail.run_record import Record, read_record, record_of
from survlgd.errors import InputError
from survlgd.io.provenance import Source, describe_sources
from survlgd.result import Result

# By command. The first has a row for each account.
_TABLES = {
    "forecast": ("account_forecasts", "schedule", "segment_schedule", "cash_flows"),
    "price": ("account_values", "schedule", "segment_schedule"),
    "calibrate": ("economic_lgd", "estimates", "cash_flows"),
}
_NAMES = ("account_id", "segment", "pool")
_CENT = 0.005  # a smaller difference in money is rounding


@dataclass(frozen=True)
class Run:
    record: Record
    tables: Mapping[str, pd.DataFrame]
    source: Source

    @classmethod
    def of(cls, given: Any) -> "Run":
        if isinstance(given, Result):
            folder = None
            record = record_of(given)[0]
        elif isinstance(given, str | os.PathLike):
            folder = Path(given).expanduser()
            record = read_record(folder / "run.json")
        else:
            raise InputError(f"changes got a {type(given).__name__}. Give two results, or their folders.")
        if record["command"] not in _TABLES:
            raise InputError(
                f"A run of {record['command']} has no figure to carry forward. "
                "Give two forecasts, a price and a forecast, or two calibrations."
            )
        if not record["format_version"]:
            raise InputError(
                f"{folder} is from version 0.2.0 or earlier, and lacks the accounts' cash flows. "
                "Run it again with this version."
            )
        if record["settings"].get("as_of") is None:
            raise InputError("Runs are compared by date, and this book has none. Add default_date.")
        wanted = _TABLES[record["command"]]
        if folder is None:
            tables = {name: table for name, table in given.tables().items() if name in wanted}
        else:
            files = record.get("files", ())
            tables = {name: _read(folder / f"{name}.csv") for name in wanted if f"{name}.csv" in files}
        names_as_text = {
            name: table.astype({column: str for column in _NAMES if column in table})
            for name, table in tables.items()
        }
        (source,) = describe_sources(given if folder is None else folder / "run.json")
        return cls(record, names_as_text, replace(source, simulated=record["simulated"]))

    @property
    def command(self) -> str:
        return str(self.record["command"])

    @property
    def accounts(self) -> pd.DataFrame:
        return self.tables[_TABLES[self.command][0]].set_index("account_id")

    @property
    def month(self) -> pd.Timestamp:
        """The end of the month at which the figures stand. A price stands at the purchase."""
        schedule = self.tables.get("schedule", {})
        if "date" in schedule:
            return pd.Timestamp(schedule["date"].iloc[0])
        return pd.offsets.MonthEnd().rollback(pd.Timestamp(self.record["settings"]["as_of"]))

    def flows_after(self, month: pd.Timestamp) -> pd.DataFrame:
        """Their account_id, month and amount."""
        return self._flows[self._flows["month"] > month]

    def history(self, month: pd.Timestamp) -> pd.Series:
        """The cash by account_id and month, up to that month."""
        flows = self._flows
        return flows[flows["month"] <= month].set_index(["account_id", "month"])["amount"]

    @property
    def _flows(self) -> pd.DataFrame:
        """A book of outcomes has none."""
        nothing = pd.DataFrame({"account_id": [], "month": pd.to_datetime([]), "amount": []})
        return self.tables.get("cash_flows", nothing)


def _read(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, converters=dict.fromkeys(_NAMES, str))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Run it again.") from error
    for name in table.columns.intersection(_NAMES):  # the apostrophe that keeps a spreadsheet from running it
        table[name] = table[name].astype(str).str.replace(r"^'(\s*[-=+@]|[\t\r])", r"\1", regex=True)
    for name in table.columns.intersection(["month", "date", "default_date"]):
        if not pd.api.types.is_integer_dtype(table[name]):
            table[name] = pd.to_datetime(table[name])
    return table


def restatements(earlier: Run, later: Run) -> pd.DataFrame:
    """By account_id, the accounts whose past the later run tells otherwise.

    The columns are the cause, and the change in the cash up to the earlier date and in the EAD.
    """
    before = earlier.accounts["ead"]
    after = later.accounts["ead"]
    by_month = later.history(earlier.month).sub(earlier.history(earlier.month), fill_value=0)
    cash = by_month.groupby(level="account_id").sum()
    ead = after.reindex(before.index, fill_value=0.0) - before
    moved = before.index.isin(by_month[by_month.abs() > _CENT].index.get_level_values("account_id"))
    cause = np.select(
        [~before.index.isin(after.index), ead.abs() > _CENT, moved],
        ["gone", "EAD changed", "flows or cure changed"],
        "",
    )
    table = pd.DataFrame(
        {"cause": cause, "past_cash": cash.reindex(before.index, fill_value=0.0), "ead": ead}
    )
    is_old = later.accounts["default_date"] <= earlier.record["settings"]["as_of"]
    late = after[is_old & ~after.index.isin(before.index)]
    added = pd.DataFrame(
        {"cause": "added late", "past_cash": cash.reindex(late.index, fill_value=0.0), "ead": late}
    )
    return pd.concat([table[cause != ""], added])


def differences(earlier: Run, later: Run) -> pd.DataFrame:
    """Each setting, input and version that differs. A price and a forecast are held to what both have."""
    before, after = _described(earlier.record), _described(later.record)
    keys = list(before | after)
    if earlier.command != later.command:
        # A price is discounted at its hurdle alone.
        before["setting", "discount_rate"] = before.pop(("setting", "hurdle"))
        rate = after.pop(("setting", "rate"))
        if after["setting", "discount_rate"] is None:
            after["setting", "discount_rate"] = rate
        keys = [key for key in keys if key in before and key in after]
    rows = [
        (*key, *("" if side.get(key) is None else str(side[key]) for side in (before, after)))
        for key in keys
        if before.get(key) != after.get(key)
    ]
    return pd.DataFrame(rows, columns=["kind", "name", "earlier", "later"], dtype=object)


def _described(record: Record) -> dict[tuple[str, str], Any]:
    settings = dict(record["settings"])
    if settings.get("ahead") is not None:  # `until` then follows from the oldest account's age
        settings.pop("until", None)
    if "discounting" in settings:  # the range of rates in its brackets follows from the accounts
        settings["discounting"] = re.sub(r" \(.*\)", "", settings["discounting"])
    for own in record["models"].values():
        settings |= {f"model {name}": value for name, value in own.items()}
    described = {("setting", name): value for name, value in settings.items()}
    for number, source in enumerate(record["inputs"], 1):
        described["input", f"input {number}"] = f"{source['name']} {source['sha256'] or ''}".strip()
    return described | {("version", name): value for name, value in record["versions"].items()}
