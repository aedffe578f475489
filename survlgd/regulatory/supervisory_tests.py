"""The supervisory tests on estimated and realised LGDs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.sample import segments_beside_all, segments_of
from survlgd.errors import InputError, counted
from survlgd.numerics.blocks import Array
from survlgd.numerics.measures import LARGE_SHIFT, SOME_SHIFT, Stability, ranks_of, reaches, somers_d
from survlgd.regulatory.pool_estimates import ROUNDING

_DECIMALS = 12  # estimates that differ only by rounding are one pool's
# The ECB's twelve segments, and the most pools that it tests as they are.
_EDGES = np.array([5, *range(10, 101, 10)]) / 100
_MAX_POOLS = 20
BANDS = (
    "below 5%",
    *(f"{100 * low:.0f}% to {100 * high:.0f}%" for low, high in pairwise(_EDGES)),
    "100% and over",
)
ELBE_YEARS = (0, 1, 3, 5, 7)
NAMES = {
    "t_test": "back-test",
    "ecb_t_test": "back-test of the last year's workouts",
    "elbe_t_test": "back-test of ELBE",
    "in_default_t_test": "back-test of LGD in-default",
    "final_t_test": "back-test of the final LGD",
    "gauc": "generalised AUC",
    "homogeneity": "homogeneity within pools",
    "psi": "stability of the estimates",
    "psi_segments": "stability of the segments",
    "psi_driver": "stability of the drivers",
    "loss_capture": "loss capture ratio",
    "clar": "cumulative LGD accuracy ratio",
    "loss_shortfall": "loss shortfall",
}
FORMULAS = {
    "t_test": "sqrt(N) mean(d) / sd(d), d = realised - estimated; one-sided p for estimates that are too low",
    "ecb_t_test": "the same statistic on the workouts that ended in the last twelve months, against the "
    "downturn LGD with its margins and without the floor",
    "elbe_t_test": "the same statistic, two-sided, at exactly 0, 1, 3, 5 and 7 years in default",
    "in_default_t_test": "the same statistic for LGD in-default, one-sided, at those ages",
    "final_t_test": "the same statistic for the final LGD, with its downturn, margins and floor",
    "gauc": "(D + 1) / 2, D being Somers' D of the realised segment given the estimated: "
    "on the pools if there are 20 or fewer, else on twelve segments",
    "homogeneity": "Welch's t between a pool's two halves, of recovery to date less that of "
    "the pool at the same age; two-sided",
    "psi": "sum (p2 - p1) ln(p2 / p1) over the twelve segments of estimated LGD",
    "psi_segments": "sum (p2 - p1) ln(p2 / p1) over the files' own segments",
    "psi_driver": "sum (p2 - p1) ln(p2 / p1) over a covariate's deciles or levels, against training",
    "loss_capture": "area between the diagonal and the curve of loss share on exposure share, by falling "
    "estimated LGD, over that area by falling realised LGD",
    "clar": "twice the area under the share of accounts in the top x by both estimated segment and "
    "realised LGD",
    "loss_shortfall": "1 - sum(EAD x estimated) / sum(EAD x realised); above 0, losses were underestimated",
}
_RED = 0.01
AMBER = 0.05  # the usual level of significance
LIGHTS = (
    f"A test is red where p is below {_RED} and amber below {AMBER}; both count as failed. A stability "
    f"index is red above {LARGE_SHIFT} and amber above {SOME_SHIFT}, unless chance explains it."
)
_COLUMNS = {
    "test": object,
    "segment": object,
    "accounts": "int64",
    "value": float,
    "p_value": float,
    "std_error": float,
    "years_in_default": "Int64",
    "note": object,
    "mean_estimated": float,
    "mean_realised": float,
    "variance": float,
    "statistic": float,
    "view": object,
    "year": "Int64",
    "light": object,
}
Figures = dict[str, Any]


class Unsupported(InputError):
    """The reason why a test is not evaluated."""


# The statistics. Each raises `Unsupported` where the data cannot bear it.


def band_of(lgd: Array) -> Array:
    """Among the ECB's twelve segments. Each includes its lower bound."""
    return np.asarray(reaches(lgd[:, None], _EDGES).sum(axis=1))


def _pool_levels(estimated: Array, has_own_pools: bool) -> Array | None:
    """The pools' estimates in order; None for a continuous model, or one of over twenty pools."""
    levels = np.unique(estimated.round(_DECIMALS))
    repeats = has_own_pools or len(estimated) > 2 * len(levels)
    return levels if len(levels) <= _MAX_POOLS and repeats else None


def _pool_names(levels: Array) -> list[str]:
    return [f"{100 * level:.10g}%" for level in levels]


def _contingency(estimated: Array, realised: Array, levels: Array | None) -> pd.DataFrame:
    """Counts by estimated and realised LGD: on the twelve segments, or on the pools and their gaps."""
    if levels is None:
        rows, columns = band_of(estimated), band_of(realised)
        row_names = column_names = list(BANDS)
    else:
        rows, columns = (np.searchsorted(levels, values.round(_DECIMALS)) for values in (estimated, realised))
        row_names = _pool_names(levels)
        column_names = [*(f"up to {name}" for name in row_names), f"above {row_names[-1]}"]
    counts = np.bincount(rows * len(column_names) + columns, minlength=len(row_names) * len(column_names))
    return pd.DataFrame(
        counts.reshape(len(row_names), -1), pd.Index(row_names, name="estimated"), column_names
    )


def _gauc(counts: Array) -> tuple[float, float]:
    """From a contingency table: (Somers' D + 1) / 2, given the estimate, and its standard error."""
    estimated, realised = np.nonzero(counts)
    if len(np.unique(estimated)) < 2:
        raise Unsupported("every estimate lies in one pool or segment")
    if len(np.unique(realised)) < 2:
        raise Unsupported("every realised LGD lies in one pool or segment")
    cells = counts[estimated, realised]
    value, error = somers_d(realised, estimated, cells, accounts=cells)
    return (value + 1) / 2, error / 2


def capture_curve(score: Array, lgd: Array, ead: Array) -> tuple[Array, Array]:
    """From the highest score down: the share of exposure, and of realised loss. Ties are one step."""
    rank = ranks_of(-score)
    exposure, loss = (np.append(0, np.cumsum(np.bincount(rank, values))) for values in (ead, ead * lgd))
    if not loss[-1] > 0:
        raise Unsupported("there is no realised loss")
    return exposure / exposure[-1], loss / loss[-1]


def _loss_capture(estimated: Array, realised: Array, ead: Array) -> float:
    own, ideal = (
        np.trapezoid(*capture_curve(score, realised, ead)[::-1]) - 0.5 for score in (estimated, realised)
    )
    if ideal < ROUNDING:
        raise Unsupported("every realised LGD is the same")
    return float(own / ideal)


def _clar(estimated: Array, realised: Array) -> float:
    """The cumulative LGD accuracy ratio.

    For each segment from the top, its curve has the share estimated there or above, and the share rightly so.
    An account is rightly there if it is among as many highest realised LGDs. Ties count in proportion.
    """
    band = band_of(estimated)
    rank = ranks_of(-realised)
    if not np.ptp(band):
        raise Unsupported("every estimate lies in one of the twelve segments")
    if not rank.any():
        raise Unsupported("every realised LGD is the same")
    tied = np.bincount(rank)
    ahead = np.cumsum(tied) - tied
    points = [(0.0, 0.0)]
    for lowest in np.unique(band)[::-1]:
        top = band >= lowest
        points.append((top.mean(), np.clip((top.sum() - ahead) / tied, 0, 1)[rank[top]].sum() / len(band)))
    share, correct = np.array(points).T
    return float(2 * np.trapezoid(correct, share))


def _loss_shortfall(estimated: Array, realised: Array, ead: Array) -> float:
    if not ead @ realised > 0:
        raise Unsupported("there is no realised loss")
    return float(1 - (ead @ estimated) / (ead @ realised))


# The rows of a validation's table: each supervisory test on a table of estimated and realised LGDs.


def as_table(rows: list[Figures]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    p_value = table["p_value"]
    by_chance = np.select([p_value < _RED, p_value < AMBER, p_value.notna()], ["red", "amber", "green"], "")
    table["light"] = table["light"].where(table["light"].notna(), by_chance)
    table["view"] = table["view"].where(table["view"].notna(), "")
    table.insert(8, "formula", table["test"].map(FORMULAS))
    order = np.argsort(pd.Index(FORMULAS).get_indexer(table["test"]), kind="stable")
    return table.take(order).reset_index(drop=True)


def row_of(
    test: str, segment: str, data: pd.DataFrame, compute: Callable[[pd.DataFrame], Figures]
) -> Figures:
    try:
        figures = compute(data)
    except Unsupported as reason:
        figures = {"note": f"not evaluated: {reason}"}
    return {"test": test, "segment": segment, "accounts": len(data), "note": "", **figures}


def t_test(data: pd.DataFrame, estimate: str = "estimated_lgd", two_sided: bool = False) -> Figures:
    estimated = _column(estimate, data)
    realised = data["realised_lgd"].to_numpy()
    gap = realised - estimated
    if len(gap) < 2:
        raise Unsupported("it needs two or more accounts")
    if np.ptp(gap) < ROUNDING:
        raise Unsupported("realised less estimated LGD is the same for every account")
    statistic = float(np.sqrt(len(gap)) * gap.mean() / gap.std(ddof=1))
    tail = special.stdtr(len(gap) - 1, -abs(statistic) if two_sided else -statistic)
    return {
        "value": statistic,
        "p_value": 2 * tail if two_sided else tail,
        "statistic": statistic,
        "mean_estimated": estimated.mean(),
        "mean_realised": realised.mean(),
        "variance": gap.var(ddof=1),
    }


def stability(before: Array, now: Array) -> Figures:
    """From counts by bin."""
    shift = Stability.of(before, now)
    empty = int(((before == 0) != (now == 0)).sum())
    note = f"half an account stands in for {counted(empty, 'segment')} empty in one file" if empty else ""
    return {"value": shift.psi, "note": note, "light": shift.light}


@dataclass(frozen=True)
class TableTests:
    every_row: pd.DataFrame
    reference: pd.DataFrame | None
    earlier_gauc: float | None
    pool_estimates: Array | None = None  # of a rating system, whose pools may lack rows here

    @cached_property
    def data(self) -> pd.DataFrame:
        """Each facility once, at its earliest reference date."""
        rows = self.every_row
        if not {"account_id", "months_in_default"} <= set(rows):
            return rows
        return rows.sort_values("months_in_default", kind="stable").drop_duplicates("account_id").sort_index()

    @cached_property
    def contingency(self) -> pd.DataFrame:
        data = self.data
        if not len(data):
            return pd.DataFrame(index=pd.Index([], name="estimated"))
        if self.pool_estimates is not None:
            return _contingency(*_pair(data), _pool_levels(self.pool_estimates, True))
        own = "segment" in data and bool(
            (data.groupby("segment", observed=True)["estimated_lgd"].nunique() == 1).all()
        )
        return _contingency(*_pair(data), _pool_levels(data["estimated_lgd"].to_numpy(), own))

    def rows(self) -> Iterator[Figures]:
        for segment, part in _segments(self.data):
            yield row_of("t_test", segment, part, t_test)
        yield from self._in_default()
        yield row_of("gauc", "all", self.data, self._gauc_test)
        yield row_of("psi", "all", self.data, partial(self._psi, "estimated_lgd"))
        if self.reference is not None and "segment" in self.data and "segment" in self.reference:
            yield row_of("psi_segments", "all", self.data, partial(self._psi, "segment"))
        measures: dict[str, Callable[[pd.DataFrame], Figures]] = {
            "loss_capture": lambda data: {"value": _loss_capture(*_pair(data), _column("ead", data))},
            "clar": lambda data: {"value": _clar(*_pair(data))},
            "loss_shortfall": lambda data: {"value": _loss_shortfall(*_pair(data), _column("ead", data))},
        }
        yield from (row_of(name, "all", self.data, compute) for name, compute in measures.items())

    def _in_default(self) -> Iterator[Figures]:
        rows = self.every_row
        if "months_in_default" not in rows:
            yield row_of("elbe_t_test", "all", rows, partial(_column, "months_in_default"))
            return
        tests = {
            "elbe_t_test": partial(
                t_test, estimate="elbe" if "elbe" in rows else "estimated_lgd", two_sided=True
            ),
            # Without a column of its own, the one estimate is tested in both ways.
            "in_default_t_test": partial(
                t_test, estimate="lgd_in_default" if "lgd_in_default" in rows else "estimated_lgd"
            ),
        }
        for segment, part in _segments(rows):
            for years in ELBE_YEARS:
                then = part[part["months_in_default"] == 12 * years]
                then = then.drop_duplicates("account_id") if "account_id" in then else then
                for name, compute in tests.items() if segment == "all" or len(then) else ():
                    yield row_of(name, segment, then, compute) | {"years_in_default": years}

    def _gauc_test(self, data: pd.DataFrame) -> Figures:
        value, error = _gauc(self.contingency.to_numpy(float))
        rows, columns = self.contingency.shape
        basis = "on the twelve segments" if rows == columns else f"on the {rows} pools"
        figures = {"value": value, "std_error": error, "variance": error**2}
        if self.earlier_gauc is None or not error:
            why = "it needs an earlier gAUC" if error else "the error is 0"
            return figures | {"note": f"no p-value: {why}; {basis}"}
        fall = (self.earlier_gauc - value) / error
        return figures | {
            "statistic": fall,
            "p_value": special.ndtr(-fall),
            "note": f"against {self.earlier_gauc:g}, {basis}",
        }

    def _psi(self, column: str, data: pd.DataFrame) -> Figures:
        if self.reference is None:
            raise Unsupported("it needs a reference file")
        both = pd.concat([self.reference[[column]].astype(object), data[[column]].astype(object)])
        codes = segments_of(both, column)[0] if column == "segment" else band_of(both[column].to_numpy(float))
        before, now = (
            np.bincount(part, minlength=codes.max() + 1) for part in np.split(codes, [len(self.reference)])
        )
        return stability(before, now)


def _segments(data: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The book; then its own segments, or its pools, or else the twelve segments of estimated LGD."""
    yield "all", data
    codes = band_of(data["estimated_lgd"].to_numpy())
    names = list(BANDS)
    if "segment" in data:
        codes, names = segments_beside_all(data, "segment")
    elif (levels := _pool_levels(data["estimated_lgd"].to_numpy(), False)) is not None:
        codes = np.searchsorted(levels, data["estimated_lgd"].round(_DECIMALS))
        names = _pool_names(levels)
    yield from ((names[at], data[codes == at]) for at in np.unique(codes))


def _pair(data: pd.DataFrame) -> tuple[Array, Array]:
    if not len(data):
        raise Unsupported("no workout has finished")
    return data["estimated_lgd"].to_numpy(), data["realised_lgd"].to_numpy()


def _column(name: str, data: pd.DataFrame) -> Any:
    if name not in data:
        raise Unsupported(f"it needs a column {name}")
    return data[name].to_numpy()
