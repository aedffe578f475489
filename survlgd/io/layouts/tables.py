"""`Tables`: the two tidy tables that every layout is read into."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survlgd.io.layouts.payments import Payments
from survlgd.io.raw import Array, Note

_EXCERPT_ACCOUNTS = 20_000


@dataclass(frozen=True)
class Tables:
    terms: dict[str, Array]  # the role columns, as `read_terms` gives them
    covariates: pd.DataFrame  # by account_id
    payments: Payments | None  # None where there are outcomes only
    notes: tuple[Note, ...] = ()
    layout: str = "two tables"
    columns: dict[str, str] = field(default_factory=dict)  # role to column, as found
    detected: dict[str, list[Any]] = field(default_factory=dict)
    whole: bool = True  # False for one partition of a book

    @classmethod
    def joined(cls, pieces: Sequence["Tables"]) -> "Tables":
        """Shares of one book, as one."""
        first = pieces[0]
        starts = np.cumsum([0, *(len(piece.covariates) for piece in pieces)])
        terms = {role: np.concatenate([piece.terms[role] for piece in pieces]) for role in first.terms}
        columns = {
            name: _joined_column([piece.covariates[name] for piece in pieces]) for name in first.covariates
        }
        index = first.covariates.index.append([piece.covariates.index for piece in pieces[1:]])
        payments = Payments.joined([piece.payments for piece in pieces if piece.payments is not None], starts)
        return replace(
            first, terms=terms, covariates=pd.DataFrame(columns, index), payments=payments, notes=()
        )

    def copied(self) -> "Tables":
        """With arrays of its own. Those read from a table in memory may still be the caller's."""
        payments = self.payments
        if payments is not None:
            columns: dict[str, Any] = {name: values.copy() for name, values in payments.columns().items()}
            payments = replace(payments, **columns)
        covariates = self.covariates.copy().set_axis(self.covariates.index.copy(deep=True))
        terms = {role: values.copy() for role, values in self.terms.items()}
        return replace(self, terms=terms, covariates=covariates, payments=payments)

    def excerpt(self) -> "Tables":
        """Evenly spaced accounts: enough to show any fault that moves a figure."""
        return self if len(self.covariates) <= _EXCERPT_ACCOUNTS else self._excerpt

    @cached_property
    def _excerpt(self) -> "Tables":
        rows = np.arange(0, len(self.covariates), -(-len(self.covariates) // _EXCERPT_ACCOUNTS))
        few = replace(self, payments=None).take(rows)
        if self.payments is None:
            return few
        account = self.payments.account
        first, end = (
            np.searchsorted(account, rows.astype(account.dtype), side) for side in ("left", "right")
        )
        position = np.repeat(np.arange(len(rows), dtype=np.int32), end - first)
        chosen = np.arange(len(position)) + (end - np.cumsum(end - first))[position]
        return replace(few, payments=replace(self.payments.select(chosen), account=position))

    def without(self, out: Array, note: Note) -> "Tables":
        """Less the accounts marked `out`. The note gets their count and their cash, as a step of the log."""
        if not out.any():
            return self
        if self.payments is None:
            cash = self.terms["ead"][out] @ self.terms["recovery_rate"][out]
        else:
            cash = self.payments.amount[out[self.payments.account]].sum()
        count = int(out.sum())
        note = replace(note, accounts=count, amount=0.0 - float(cash), rows=count, kind="step")
        return replace(self.take(np.flatnonzero(~out)), notes=(*self.notes, note))

    def take(self, rows: Array) -> "Tables":
        positions = np.full(len(self.covariates), -1)
        positions[rows] = np.arange(len(rows))
        return replace(
            self,
            terms={role: values[rows] for role, values in self.terms.items()},
            covariates=self.covariates.take(rows),
            payments=None if self.payments is None else self.payments.renumbered(positions),
        )


def _joined_column(pieces: Sequence[pd.Series]) -> Any:
    if not isinstance(pieces[0].dtype, pd.CategoricalDtype):
        return np.concatenate(pieces)
    return pd.Categorical(np.concatenate([piece.to_numpy(object) for piece in pieces]))
