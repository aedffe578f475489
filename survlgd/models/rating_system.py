"""`RatingSystem`: a calibration that can be applied to any loan."""

import os
from dataclasses import dataclass
from typing import Any, ClassVar, Unpack

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.errors import InputError, warn
from survlgd.io.layouts.side_tables import by_role
from survlgd.models import saved_format as saved
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted
from survlgd.models.scoring import unwrapped
from survlgd.models.training import Training
from survlgd.numerics.blocks import Array
from survlgd.options import ReadOptions, TableOptions, public
from survlgd.portfolio.book import Book
from survlgd.portfolio.outcomes import Chains
from survlgd.portfolio.tape import loans_to_score
from survlgd.portfolio.tape_rules import TapeRules
from survlgd.wording import of_models

AGE = "months_in_default"
_WHOLE_BOOK = "all"
CUT_TOLERANCE = 5e-11  # the cuts are predictions rounded to ten digits, and a pool includes its upper one
FIGURES = {"pool": saved.TEXT, "defaults": saved.WHOLE} | dict.fromkeys(
    ("long_run_average", "downturn", "margin", "floor", "lgd"), saved.NUMBER
)
GRID = {"pool": saved.TEXT, AGE: saved.WHOLE, "elbe": saved.NUMBER, "lgd_in_default": saved.NUMBER}


@dataclass(frozen=True)
class LossBasis:
    """How realised LGD was measured, so that a validation measures it alike."""

    preset: str
    rate_source: str  # "one", "account" or "table"
    rate: float  # that one rate; otherwise what was added to each
    indirect_cost_share: float  # of EAD
    cost_key: str
    drawings_in_ead: bool
    costs_in_ead: bool
    merge_months: int


@public
@dataclass(frozen=True, eq=False, repr=False)
class RatingSystem:
    """A calibration that scores loans: what `Calibration.save` writes and `load_model` opens.

    Attributes:
        model, cuts: the model whose predicted LGD gives the pool, and each pool's upper limit but the last's.
        pool_column: or the column that gives the pool.
        pools: each pool's figures, and last the book's.
        elbe: ELBE and LGD in-default by pool and age.
        floor_column: the column that gives each loan its own floor, or None.
    """

    model: PortfolioModel | None
    pool_column: str | None
    cuts: Array
    pools: pd.DataFrame
    elbe: pd.DataFrame
    basis: LossBasis
    training_: Training
    floor_column: str | None = None

    name: ClassVar[str] = "rating-system"

    def predict(self, loans: Any, **options: Unpack[TableOptions]) -> pd.DataFrame:
        """Give each loan its pool and its supervisory LGD.

        Args:
            loans: a `Portfolio`, or a table or file with ids and covariates. For a loan in default, `ead` and
                the covariates are those at default.

        Returns:
            By account_id: pool, long_run_average, downturn, margin, floor, and lgd = max(floor, downturn +
            margin). A loan with `months_in_default`, and an open account of a book, also gets elbe and
            lgd_in_default, on its balance today.
        """
        frame, pools = self._pooled(unwrapped(loans), ReadOptions.of(**options))
        by_pool = self.pools.drop(columns="defaults").set_index("pool")
        table = by_pool.loc[pools].reset_index().set_axis(frame.index)
        if self.floor_column is not None:
            floors = floors_in(frame, self.floor_column)
            table = table.assign(floor=floors, lgd=np.maximum(table["downturn"] + table["margin"], floors))
        if AGE not in frame or not len(self.elbe):
            return table
        if isinstance(unwrapped(loans), Book):
            age = Sample(frame).numbers(AGE)
        else:
            age = Sample(self.training_.missing_codes.blanked(frame, [AGE])).numbers(AGE)
        if (age < 0).any():
            raise InputError(
                f"{AGE} is negative for account {Sample(frame).ids(age < 0)}. "
                "Leave it blank for a performing loan."
            )
        found = latest_ages(self.elbe, table["pool"].to_numpy(), np.nan_to_num(age))
        # Past the maximum recovery period, nothing more is expected.
        late = (age >= self.training_.horizon) | found["elbe"].isna().to_numpy()
        elbe = np.where(late, 1, found["elbe"])
        when_late = 1 + table["downturn"] - table["long_run_average"] + table["margin"]
        in_default = np.where(late, when_late, found["lgd_in_default"])
        performing = np.isnan(age)
        return table.assign(
            elbe=np.where(performing, np.nan, elbe),
            lgd_in_default=np.where(performing, np.nan, floored(in_default, table["floor"])),
        )

    def _pooled(self, loans: Any, options: ReadOptions) -> tuple[pd.DataFrame, Array]:
        """The loans as a table, and the pool of each."""
        if not isinstance(loans, Book):
            frame = read_loans(self, loans, options)
            return frame, self._pools_of(frame, frame)
        book = loans
        self.training_.check_definition(book)
        # A default soon after a cure continues the first, and keeps its pool and its clock.
        first = Chains.of(book, self.basis.merge_months).first
        age = book.ledger.ages.months_since_default
        if (start := book.ledger.ages.default_month) is not None:
            age = age + start - start[first]
        frame = book.accounts.assign(**{AGE: np.where(book.ledger.closed, np.nan, age)})
        return frame, self._pools_of(book, frame)[first]

    def _pools_of(self, loans: Book | pd.DataFrame, frame: pd.DataFrame) -> Array:
        if self.model is not None:
            lgd = 1 - self.model.predict(loans).to_numpy()
            pool = np.searchsorted(self.cuts + CUT_TOLERANCE, lgd) + 1
            return np.asarray(pool.astype(str).astype(object))
        if self.pool_column is None:
            return np.full(len(frame), _WHOLE_BOOK, object)
        if self.pool_column not in frame:
            raise InputError(f"The loans lack the column {self.pool_column!r}, which gives the pool. Add it.")
        frame = self.training_.missing_codes.blanked(frame, [self.pool_column])
        labels = Sample(frame).labels(self.pool_column)
        known = set(self.pools["pool"])
        if unseen := {name: count for name, count in labels.counts().items() if name not in known}:
            warn(of_models.loans_in_no_pool(sum(unseen.values()), list(unseen)))
        pools = np.array([name if name in known else _WHOLE_BOOK for name in labels.names], object)
        return np.asarray(pools[labels.codes])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rating system as one JSON file, for `load_model`.

        Args:
            path: the file to write.
        """
        inner = None if self.model is None else Fitted(self.model).saved_content()
        saved.write_content(
            {"model": self.name, "pool_model": inner, **saved.write_fields(self, SYSTEM)}, path
        )

    def __repr__(self) -> str:
        as_of = self.training_.as_of or "no date"
        return f"<RatingSystem as of {as_of}>\n{self.pools.round(4).to_string(index=False)}"


def floored(lgd: Any, floor: pd.Series) -> Array:
    """A floor of 0 is no floor, because under IFRS 9 an LGD may be negative."""
    return np.asarray(np.where(floor == 0, lgd, np.maximum(lgd, floor.to_numpy())))


def floors_in(loans: pd.DataFrame, column: str) -> Array:
    if column not in loans:
        raise InputError(f"The loans lack the column {column!r}, which gives the floor. Add it.")
    floors = Sample(loans).numbers(column)
    if (wrong := ~((floors >= 0) & (floors < 1))).any():
        raise InputError(
            f"{column} must be a floor from 0 to 1, but not so for account {Sample(loans).ids(wrong)}. "
            "Write 5% as 0.05, and no floor as 0."
        )
    return floors


def latest_ages(grid: pd.DataFrame, pool: Array, age: Array) -> pd.DataFrame:
    """For each loan, its pool's row at the latest reference age that it has reached.

    Blank where there is none.
    """
    ages = np.unique(grid[AGE])
    every = pd.MultiIndex.from_product([grid["pool"].unique(), ages])
    filled = grid.set_index(["pool", AGE]).reindex(every).groupby(level=0).ffill()
    reached = ages[np.maximum(np.searchsorted(ages, age, "right") - 1, 0)]
    return filled.reindex(pd.MultiIndex.from_arrays([pool, reached]))


def _table(columns: dict[str, saved.Kind]) -> saved.Kind:
    return saved.Kind(
        lambda table: {name: saved.many(kind).write(table[name].tolist()) for name, kind in columns.items()},
        lambda stored: pd.DataFrame(
            {name: list(saved.many(kind).read(stored[name])) for name, kind in columns.items()}
        ),
    )


_BASIS = {
    "preset": saved.TEXT,
    "rate_source": saved.TEXT,
    "rate": saved.NUMBER,
    "indirect_cost_share": saved.NUMBER,
    "cost_key": saved.TEXT,
    "drawings_in_ead": saved.FLAG,
    "costs_in_ead": saved.FLAG,
    "merge_months": saved.WHOLE,
}
SYSTEM: saved.Fields = {
    "training": ("training_", saved.TRAINING),
    "pool_column": ("pool_column", saved.optional(saved.TEXT)),
    "floor_column": ("floor_column", saved.optional(saved.TEXT)),
    "cuts": ("cuts", saved.NUMBERS),
    "pools": ("pools", _table(FIGURES)),
    "elbe": ("elbe", _table(GRID)),
    "basis": ("basis", saved.record(LossBasis, {name: (name, kind) for name, kind in _BASIS.items()})),
}


def read_loans(
    system: RatingSystem, loans: Any, options: ReadOptions, rules: TapeRules | None = None
) -> pd.DataFrame:
    if isinstance(loans, pd.DataFrame):
        return by_role(loans, system.training_.columns)
    design = None if system.model is None else system.model.design_
    kinds = (design.kinds if design else {}) | {AGE: "number"}
    if system.floor_column:
        kinds[system.floor_column] = "number"
    if system.pool_column:
        kinds[system.pool_column] = "category"
    definition = system.training_.definition_of_default
    return loans_to_score(loans, options, rules, kinds, system.training_.columns, definition=definition)
