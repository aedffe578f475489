"""Which account a payment belongs to, where that takes more than looking up its id."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.io.raw import Array, Note, RawTable, is_text, matches
from survlgd.io.roles import ID_ROLES, plain, roles_named
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import NEVER
from survlgd.options import option
from survlgd.wording import of_reading as wording

_MAX_DEFAULTS_PER_LOAN = 10  # on average, a judgement: a column with more accounts to a value is no id
_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Loans:
    """The defaults in order of loan and date."""

    ids: pa.ChunkedArray  # by default
    code: Array  # the same, numbered
    default_day: Array
    order: Array

    @classmethod
    def of(cls, ids: pa.ChunkedArray, default_day: Array) -> "Loans":
        code = account_ids.group(ids)
        return cls(ids, code, default_day, np.lexsort((default_day, code)))

    def are_successive(self, terms: Mapping[str, Array]) -> bool:
        """Whether each further row of a loan is a new default, and not a copy or a later state of one."""
        again = np.diff(self.code[self.order]) == 0
        earlier = self.order[:-1][again]
        day = self.default_day[self.order[1:][again]]
        ended = terms["close_date"][earlier] <= day if "close_date" in terms else True
        return bool(np.all((day != NEVER) & (day > self.default_day[earlier]) & ended))

    def default_ids(self) -> pa.ChunkedArray:
        """The loan's id for its first default, ID#2 for its second."""
        code = self.code[self.order]
        number = np.empty(len(code), np.int64)
        number[self.order] = np.arange(len(code)) - np.searchsorted(code, code) + 1
        return numbered_ids(self.ids, number)

    def default_of(self, cells: Cells, table: RawTable, ids: pa.ChunkedArray, day: Array) -> Array:
        """For each payment, its loan's latest default by that day, or else its first.

        -1 for no known loan.
        """
        first = np.searchsorted(self.code[self.order], np.arange(self.code.max() + 1))
        loan = account_ids.locate(cells, table, ids, self.ids.take(self.order[first]))
        keys = (self.code.astype(np.int64) << 33) + self.default_day
        latest = np.searchsorted(keys[self.order], (loan.astype(np.int64) << 33) + day, "right") - 1
        return np.where(loan < 0, -1, self.order[np.maximum(latest, first[loan])]).astype(np.int32)


def numbered_ids(loans: pa.ChunkedArray, number: Array) -> pa.ChunkedArray:
    text = account_ids.as_text(loans)
    later = pc.binary_join_element_wise(text, pa.array(number).cast(pa.string()), "#")
    return pc.if_else(pa.array(number > 1), later, text)


def check_facility(cells: Cells, table: RawTable, roles: dict[str, str]) -> None:
    """A column called facility is as often the kind of product. Taken for an id, it would merge defaults."""
    if "facility_id" not in roles or "facility_id" in cells.options.columns:
        return
    name = roles["facility_id"]
    values = table.data[name].drop_null()
    each = len(values) / max(len(values.unique()), 1)
    wordy = is_text(values) and not matches(values.unique().cast(pa.string()), r"\d").any()
    if each <= _MAX_DEFAULTS_PER_LOAN and not (wordy and each > 2):
        return
    if plain(name) == "facility":
        del roles["facility_id"]
        cells.log.notes.append(Note(wording.facility_read_as_covariate(table.name, name, each)))
    elif each > _MAX_DEFAULTS_PER_LOAN:
        cells.log.notes.append(Note(wording.doubtful_facility_id(table.name, name, each), kind="warning"))


def check_join(
    cells: Cells, accounts: RawTable, ledger: RawTable, keys: tuple[str, str], account: Array
) -> None:
    """Stops where a column that both tables have would give the payments to other accounts."""
    if not len(ledger) or any(role.endswith("account_id") for role in cells.options.columns):
        return
    sample = replace(ledger, data=ledger.data.slice(0, _SAMPLE_ROWS))
    same_name = plain(keys[0]) == plain(keys[1])
    # A ledger has several rows for an account, so an id that never repeats may be the row's own.
    if same_name and len(sample.data[keys[1]].unique()) < len(sample):
        return
    for theirs in sample.columns:
        for ours in (name for name in accounts.columns if plain(name) == plain(theirs)):
            column = accounts.data[ours]
            is_key = is_text(column) or pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
            if (ours, theirs) == keys or not is_key or roles_named(ours, {}) - ID_ROLES:
                continue
            if column.null_count or sample.data[theirs].null_count or len(column.unique()) < len(accounts):
                continue
            if same_name and len(sample.data[theirs].unique()) == len(sample):
                continue
            ids = account_ids.as_text(sample.data[theirs])
            other = account_ids.locate(cells.quiet(), sample, ids, account_ids.as_text(column))
            if (other >= 0).all() and (other != account[: len(sample)]).any():
                cells.log.problems.append(
                    f"{ledger.name}: its {keys[1]!r} was matched to {keys[0]!r} of {accounts.name}, but "
                    f"both tables have {theirs!r}, which gives the payments to other accounts. Say which is "
                    f"the key, with {option('columns', {'account_id': theirs})}, "
                    f"or {option('columns', {'accounts.account_id': keys[0]})}."
                )
                return
