"""`validate`: the supervisory tests, on any model's estimates, or of a frozen model on later defaults."""

import os
from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np
import pandas as pd

from survlgd.display import p_value, percent
from survlgd.errors import InputError, check_between, check_seed, collecting_warnings, counted, listed, warn
from survlgd.io.layouts.side_tables import read_estimates
from survlgd.io.provenance import Source, describe_sources
from survlgd.models.interface import thawed
from survlgd.models.saving import load_model
from survlgd.options import ReadOptions, TableOptions, checks_names
from survlgd.parallel import single_blas
from survlgd.portfolio.audit.findings import findings_of, warnings_among
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.regulatory.later_defaults import CLOSED, PROJECTED, TO_DATE, LaterDefaults
from survlgd.regulatory.supervisory_tests import ELBE_YEARS, Figures, TableTests, as_table
from survlgd.result import Outline, Result, attach_warnings

_VIEWS = {
    PROJECTED: "With the open workouts projected",
    CLOSED: "On finished workouts alone, which are not typical",
    TO_DATE: "To date, against the model's curve at each account's age",
}


class Validation(Result):
    """What `validate` returns.

    Attributes:
        tests: a row for each test and segment, with its traffic `light`; for a book, also by `view` and
            `year`. One that the data cannot support has no value, and a `note` "not evaluated: ...".
        contingency: the counts by estimated and realised LGD.
        data: the estimates as they were read; for a book, those of its finished later defaults.
        reference: the earlier estimates, or None.
        accounts: for a book, each later default with its estimate and its realised or projected LGD.
    """

    _kind = "validate"

    def __init__(
        self,
        table: TableTests,
        rows: list[Figures],
        settings: dict[str, Any],
        sources: tuple[Source, ...],
        accounts: pd.DataFrame | None = None,
    ) -> None:
        self.data = table.every_row
        self.reference = table.reference
        self.contingency = table.contingency
        self.accounts = accounts
        self.tests = as_table(rows)
        self.settings = settings
        self._tested = table.data if accounts is None else accounts
        self._sources = sources

    def summary(self) -> list[str]:
        """The answer in a few sentences.

        Returns:
            A list of sentences, as the terminal and the report show them.
        """
        whole = self.tests[(self.tests["segment"] == "all") & self.tests["year"].isna()]
        sentences = list(
            self._of_estimates(whole) if self.accounts is None else self._of_later_defaults(whole)
        )
        ranking = whole[whole["test"] == "gauc"].iloc[0]
        if not np.isnan(ranking["value"]):
            subject = "The" if self.accounts is None else "On the finished workouts, the"
            sentences.append(
                f"{subject} generalised AUC is {ranking['value']:.3f}, "
                f"with a standard error of {ranking['std_error']:.3f}; 0.5 is chance."
            )
        if ranking["light"] in ("red", "amber"):
            sentences.append(
                f"That is a significant fall from {self.settings['earlier_gauc']:g} (p "
                f"{p_value(ranking['p_value'])})."
            )
        sentences += _failures(self.tests)
        if lacking := [
            test for test, values in whole.groupby("test", sort=False)["value"] if values.isna().all()
        ]:
            sentences.append(f"Not evaluated: {listed(lacking, 12)}. The table gives each reason.")
        return sentences

    def _counted(self, noun: str) -> str:
        simulated = any(source.simulated for source in self._sources)
        return counted(len(self._tested), f"simulated {noun}" if simulated else noun)

    def _of_estimates(self, whole: pd.DataFrame) -> Iterator[str]:
        estimated, realised = self._tested[["estimated_lgd", "realised_lgd"]].mean()
        yield (
            f"Over {self._counted('account')}, LGD was estimated at {percent(estimated)} and realised at "
            f"{percent(realised)}."
        )
        if not np.isnan(chance := whole.loc[whole["test"] == "t_test", "p_value"].iloc[0]):
            finding = (
                "The estimates are too low"
                if chance < 0.05
                else "The back-test does not find the estimates too low"
            )
            yield f"{finding} (one-sided p {p_value(chance)})."

    def _of_later_defaults(self, whole: pd.DataFrame) -> Iterator[str]:
        yield (
            f"The test is of {self.settings['model']} as it was fitted on {self.settings['fitted_as_of']}. "
            f"It takes the {self._counted('default')} since then that have been watched for a month or "
            f"more, of which {int((~self._tested['finished']).sum()):,} are still open."
        )
        views = whole[whole["test"] == "t_test"].dropna(subset="p_value").set_index("view")
        for view in (view for view in _VIEWS if view in views.index):
            row = views.loc[view]
            what = "the share unrecovered" if view == TO_DATE else "LGD"
            verdict = (
                "the estimates are too low"
                if row["p_value"] < 0.05
                else "no sign that the estimates are too low"
            )
            yield (
                f"{_VIEWS[view]}, {what} is {percent(row['mean_realised'])} against an estimate of "
                f"{percent(row['mean_estimated'])}: {verdict} (one-sided p {p_value(row['p_value'])})."
            )
        if (
            TO_DATE in views.index
            and views.loc[TO_DATE, "p_value"] < 0.05
            and not self._tested["finished"].all()
        ):
            yield (
                "The projection assumes that the open workouts will pay from now on as the whole book's "
                "did. If they stay behind, the final LGD will be higher than projected, so size no margin "
                "on it alone."
            )

    def _outline(self) -> Outline:
        whole = self.tests[(self.tests["segment"] == "all") & self.tests["year"].isna()]
        keys = ["test", "years_in_default"] if "months_in_default" in self.data else ["test"]
        keys += [] if self.accounts is None else ["view"]
        headline = whole[[*keys, "accounts", "value", "p_value", "light", "note"]]
        return Outline(self._kind, "Tests of the whole book", headline, sources=self._sources)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the result.

        Returns:
            The tables, each by the name of the CSV file that `write_results` makes of it.
        """
        counts = self.contingency.reset_index().melt("estimated", var_name="realised", value_name="accounts")
        tables = {"tests": self.tests, "contingency": counts}
        return tables if self.accounts is None else tables | {"later_defaults": self.accounts.reset_index()}


def _failures(tests: pd.DataFrame) -> Iterator[str]:
    failed = tests[tests["light"].isin(["red", "amber"])]
    lit = int((tests["light"] != "").sum())
    if lit:
        yield (
            f"{len(failed)} of the {counted(lit, 'test')} with a threshold failed; "
            "chance alone fails up to 1 in 20."
        )
    for (test, view), rows in failed.groupby(["test", "view"], sort=False):
        places = (
            (
                "the whole book"
                if row.segment == "all"
                else row.segment
                if test == "psi_driver"
                else f"segment {row.segment}"
            )
            + ("" if pd.isna(row.year) else f" in {row.year}")
            + ("" if pd.isna(row.years_in_default) else f" at {counted(row.years_in_default, 'year')}")
            + f" ({row.light})"
            for row in rows.itertuples()
        )
        yield f"Failed, {test}{f' ({view})' if view else ''}: {listed(places, len(rows))}."


@checks_names
def validate(
    estimates: Any,
    reference: Any = None,
    *,
    segment: str | None = None,
    earlier_gauc: float | None = None,
    model: Any = None,
    rates: Any = None,
    seed: int = 0,
    **options: Unpack[TableOptions],
) -> Validation:
    """Test estimated against realised LGD. Nothing is fitted.

    Args:
        estimates: a file or table with estimated_lgd and realised_lgd, and optionally account_id, ead,
            segment, months_in_default, elbe and lgd_in_default; or the predictions.csv of `compare`; or a
            Portfolio.
        reference: an earlier file, for the stability index. It needs only estimated_lgd.
        segment: the file's column of segments, where it has another name.
        earlier_gauc: the value to test today's against.
        model: with a Portfolio, a fitted model, a rating system or its file, to be tested on the later
            defaults. With predictions.csv, the name of the model; by default that with the least squared
            error.
        rates: the dated table of rates, for a rating system that was calibrated with one.
        seed: of the bootstrap.
        **options: the options for reading, as in `read_portfolio`.

    Returns:
        A `Validation`.

    Examples:
        >>> estimates = {"estimated_lgd": [0.2, 0.4, 0.6, 0.8], "realised_lgd": [0.1, 0.7, 0.5, 0.9]}
        >>> tests = survlgd.validate(pandas.DataFrame(estimates)).tests
        >>> float(tests.loc[tests["test"] == "gauc", "value"].iloc[0].round(3))
        0.833
    """
    if segment is not None:
        options["columns"] = {**(options.get("columns") or {}), "segment": segment}
    reading = ReadOptions.of(**options)
    earlier = None if earlier_gauc is None else check_between("earlier_gauc", earlier_gauc, 0, 1)
    settings = {"segment": segment, "earlier_gauc": earlier}
    of_data: list[str] = []
    with collecting_warnings() as said, single_blas():
        before = None if reference is None else read_estimates(reference, reading, realised=False)
        if isinstance(estimates, Portfolio):
            result = _of_book(estimates, model, rates, before, settings | {"seed": check_seed(seed)})
            of_data = warnings_among(findings_of(sealed(estimates)))
        else:
            if not isinstance(model, str | None):
                raise InputError(
                    "A fitted model is tested on a Portfolio, and this is a table. "
                    "Make one with read_portfolio."
                )
            data = read_estimates(estimates, reading, model=model)
            table = TableTests(data, before, earlier)
            _count_rows_left_out(table)
            result = Validation(table, list(table.rows()), settings, describe_sources(estimates, reference))
    attach_warnings(result, said, of_data)
    return result


def _count_rows_left_out(table: TableTests) -> None:
    data = table.every_row
    if "months_in_default" not in data:
        return
    if others := int((~data["months_in_default"].isin(np.multiply(ELBE_YEARS, 12))).sum()):
        warn(
            f"{counted(others, 'row')} not at exactly 0, 1, 3, "
            "5 or 7 years in default are in no ELBE or in-default test."
        )
    if again := len(data) - len(table.data):
        warn(
            "The tests of LGD take each account once, at its earliest row, "
            f"and leave out {counted(again, 'later row')}."
        )


def _of_book(
    book: Portfolio, model: Any, rates: Any, before: pd.DataFrame | None, settings: dict[str, Any]
) -> Validation:
    if model is None or settings["segment"] is not None:
        raise InputError(
            "A book is validated by pool and year. Give model=, a fitted model or a rating system, "
            "and no segment."
        )
    files = describe_sources(*(each for each in (model, rates) if isinstance(each, str | os.PathLike)))
    frozen = (
        load_model(model)
        if isinstance(model, str | os.PathLike)
        else thawed(getattr(model, "rating_system", model))
    )
    later = LaterDefaults.of(sealed(book), frozen, rates)
    accounts = later.later.drop(columns="score")
    pool_estimates = None
    if later.system is not None:
        pool_estimates = np.append(
            accounts["estimated_lgd"], later.system.pools["long_run_average"].iloc[:-1]
        )
    table = TableTests(
        accounts.loc[accounts["finished"], ["estimated_lgd", "realised_lgd", "ead", "segment"]],
        before,
        settings["earlier_gauc"],
        pool_estimates,
    )
    # The back-test has its three views, and a book has no rows by months in default.
    unwanted = ("t_test", "elbe_t_test", *(["psi"] if before is None else []))
    rows = [row | {"view": CLOSED} for row in table.rows() if row["test"] not in unwanted]
    settings = settings | {"model": frozen.name, "fitted_as_of": frozen.training_.as_of}
    return Validation(
        table,
        [*later.rows(settings["seed"]), *rows],
        settings,
        (*sealed(book).settings.sources, *files),
        accounts,
    )
