"""`validate`: the supervisory tests, on any model's estimates."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.sample import segments_beside_all, segments_of
from survlgd.display import p_value, percent
from survlgd.errors import check_between, collecting_warnings, counted, listed, warn
from survlgd.io.layouts.plain import read_estimates
from survlgd.io.options import ReadOptions
from survlgd.io.provenance import Source, describe_sources
from survlgd.numerics.blocks import Array
from survlgd.numerics.stability import psi
from survlgd.regulatory import statistics
from survlgd.regulatory.statistics import BANDS, Unsupported, band_of
from survlgd.result import Outline, Result, attach_warnings

ELBE_YEARS = (0, 1, 3, 5, 7)
FORMULAS = {
    "t_test": "sqrt(N) mean(d) / sd(d), d = realised - estimated; one-sided p for estimates that are too low",
    "elbe_t_test": "the same statistic, two-sided, at 0, 1, 3, 5 and 7 years in default",
    "gauc": "(D + 1) / 2, D being Somers' D of the realised segment given the estimated, on twelve segments",
    "psi": "sum (p2 - p1) ln(p2 / p1) over the twelve segments of estimated LGD",
    "psi_segments": "the same sum over the files' own segments",
    "loss_capture": "area between the diagonal and the curve of loss share on exposure share, by falling "
    "estimated LGD, over that area by falling realised LGD",
    "clar": "twice the area under the share of accounts in the top x by both estimated segment and "
    "realised LGD",
    "loss_shortfall": "1 - sum(EAD x estimated) / sum(EAD x realised); above 0, losses were underestimated",
}
_COLUMNS = ("test", "segment", "accounts", "value", "p_value", "std_error", "years_in_default", "note")
Figures = dict[str, Any]


class Validation(Result):
    """What `validate` returns.

    Attributes:
        tests: a row for each test and segment. One that the data cannot support has no value, and its `note`
            starts with "not evaluated".
        data: the estimates as they were read.
        reference: the earlier estimates, or None.
    """

    _kind = "validate"

    def __init__(
        self,
        data: pd.DataFrame,
        reference: pd.DataFrame | None,
        settings: dict[str, Any],
        sources: tuple[Source, ...],
    ) -> None:
        self.data = data
        self.reference = reference
        self.settings = settings
        self._sources = sources
        rows = [row for name, part in self._segments() for row in self._tests_of(name, part)]
        table = pd.DataFrame(rows, columns=_COLUMNS).astype(
            dict.fromkeys(_COLUMNS[3:6], float) | {"years_in_default": "Int64"}
        )
        order = np.argsort(pd.Index(FORMULAS).get_indexer(table["test"]), kind="stable")
        self.tests = (
            table.take(order).reset_index(drop=True).assign(formula=lambda t: t["test"].map(FORMULAS))
        )

    def _segments(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """The book; then its own segments, or else the twelve of estimated LGD."""
        yield "all", self.data
        codes = band_of(self.data["estimated_lgd"].to_numpy())
        names = list(BANDS)
        if "segment" in self.data:
            codes, names = segments_beside_all(self.data, "segment")
        yield from ((names[at], self.data[codes == at]) for at in np.unique(codes))

    def _tests_of(self, segment: str, part: pd.DataFrame) -> Iterator[Figures]:
        def row(test: str, compute: Callable[[pd.DataFrame], Figures], data: pd.DataFrame = part) -> Figures:
            try:
                figures = compute(data)
            except Unsupported as reason:
                figures = {"note": f"not evaluated: {reason}"}
            return {"test": test, "segment": segment, "accounts": len(data), "note": "", **figures}

        yield row("t_test", partial(_t_test, False))
        if "months_in_default" in part:
            months = part["months_in_default"]
            point = np.where(
                months.isna(), -1, np.searchsorted(np.multiply(ELBE_YEARS, 12), months, "right") - 1
            )
            for at, years in enumerate(ELBE_YEARS):
                if segment == "all" or (point == at).any():
                    yield row("elbe_t_test", partial(_t_test, True), part[point == at]) | {
                        "years_in_default": years
                    }
        elif segment == "all":
            yield row("elbe_t_test", partial(_column, "months_in_default"))
        if segment != "all":
            return
        yield row("gauc", self._gauc)
        yield row("psi", partial(self._psi, "estimated_lgd"))
        if self.reference is not None and "segment" in part and "segment" in self.reference:
            yield row("psi_segments", partial(self._psi, "segment"))
        yield row(
            "loss_capture",
            lambda data: {"value": statistics.loss_capture(*_pair(data), _column("ead", data))},
        )
        yield row("clar", lambda data: {"value": statistics.clar(*_pair(data))})
        yield row(
            "loss_shortfall",
            lambda data: {"value": statistics.loss_shortfall(*_pair(data), _column("ead", data))},
        )

    def _gauc(self, data: pd.DataFrame) -> Figures:
        value, error = statistics.gauc(*_pair(data))
        figures = {"value": value, "std_error": error}
        earlier = self.settings["earlier_gauc"]
        if earlier is None or not error:
            return figures | {
                "note": "no p-value: " + ("it needs --earlier-gauc" if error else "the error is 0")
            }
        return figures | {"p_value": special.ndtr((value - earlier) / error), "note": f"against {earlier:g}"}

    def _psi(self, column: str, data: pd.DataFrame) -> Figures:
        if self.reference is None:
            raise Unsupported("it needs a reference file (--reference)")
        both = pd.concat([self.reference[[column]].astype(object), data[[column]].astype(object)])
        codes = segments_of(both, column)[0] if column == "segment" else band_of(both[column].to_numpy(float))
        before, now = (
            np.bincount(part, minlength=codes.max() + 1) for part in np.split(codes, [len(self.reference)])
        )
        empty = int(((before == 0) != (now == 0)).sum())
        note = f"half an account stands in for {counted(empty, 'segment')} empty in one file"
        return {"value": psi(before, now), "note": note if empty else ""}

    def summary(self) -> list[str]:
        tests = self.tests
        estimated, realised = _pair(self.data)
        whole = tests[tests["segment"] == "all"].set_index("test")
        kind = "simulated account" if self._simulated else "account"
        sentences = [
            f"Over {counted(len(realised), kind)}, LGD was estimated at {percent(estimated.mean())} and "
            f"realised at {percent(realised.mean())}."
        ]
        if not np.isnan(chance := whole.loc["t_test", "p_value"]):
            finding = (
                "The estimates are too low"
                if chance < 0.05
                else "The back-test does not find the estimates too low"
            )
            sentences.append(f"{finding} (one-sided p {p_value(chance)}).")
        low = tests.loc[
            (tests["test"] == "t_test") & (tests["segment"] != "all") & (tests["p_value"] < 0.05), "segment"
        ]
        if len(low):
            sentences.append(f"At the 5% level they are too low in segment {listed(low)}.")
        if not np.isnan((ranking := whole.loc["gauc"])["value"]):
            sentences.append(
                f"The generalised AUC is {ranking['value']:.3f}, "
                f"with a standard error of {ranking['std_error']:.3f}; 0.5 is chance."
            )
        if lacking := [
            test for test, values in whole["value"].groupby("test", sort=False) if values.isna().all()
        ]:
            sentences.append(f"Not evaluated: {listed(lacking, 8)}. The table gives each reason.")
        return sentences

    @property
    def _simulated(self) -> bool:
        return any(source.simulated for source in self._sources)

    def _outline(self) -> Outline:
        whole = self.tests[self.tests["segment"] == "all"]
        keys = ["test", "years_in_default"] if "months_in_default" in self.data else ["test"]
        headline = whole[[*keys, "accounts", "value", "p_value", "note"]]
        return Outline(self._kind, "Tests of the whole book", headline, sources=self._sources)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"tests": self.tests}


def _pair(data: pd.DataFrame) -> tuple[Array, Array]:
    return data["estimated_lgd"].to_numpy(), data["realised_lgd"].to_numpy()


def _column(name: str, data: pd.DataFrame) -> Any:
    if name not in data:
        raise Unsupported(f"it needs a column {name}")
    return data[name].to_numpy()


def _t_test(two_sided: bool, data: pd.DataFrame) -> Figures:
    return dict(zip(("value", "p_value"), statistics.t_test(*_pair(data), two_sided), strict=True))


def validate(
    estimates: Any,
    reference: Any = None,
    *,
    segment: str | None = None,
    earlier_gauc: float | None = None,
    **options: Any,
) -> Validation:
    """Test estimated against realised LGD.

    Args:
        estimates: a file or table with estimated_lgd and realised_lgd, and optionally ead, segment and
            months_in_default.
        reference: an earlier one, for the stability index. It needs only estimated_lgd.
        segment: the column of segments, where it has another name.
        earlier_gauc: the value to test today's against.
        options: those for reading in docs/input.md.
    """
    if segment is not None:
        options["columns"] = {**(options.get("columns") or {}), "segment": segment}
    reading = ReadOptions.of(**options)
    earlier = None if earlier_gauc is None else check_between("earlier_gauc", earlier_gauc, 0, 1)
    with collecting_warnings() as said:
        data = read_estimates(estimates, reading)
        before = None if reference is None else read_estimates(reference, reading, realised=False)
        if "months_in_default" in data and (blank := int(data["months_in_default"].isna().sum())):
            warn(f"{counted(blank, 'account')} with no months in default are in no ELBE test.")
    sources = describe_sources(estimates, reference)
    result = Validation(data, before, {"segment": segment, "earlier_gauc": earlier}, sources)
    attach_warnings(result, said)
    return result
