"""`validate`: the supervisory tests, on any model's estimates, or of a frozen model on later defaults."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from survlgd.display import p_value, percent, points
from survlgd.errors import InputError, check_between, check_seed, collecting_warnings, counted, listed, warn
from survlgd.io.layouts.side_tables import read_estimates
from survlgd.io.provenance import Source, describe_sources
from survlgd.models.interface import unfrozen
from survlgd.models.loading import load_model
from survlgd.models.rating_system import RatingSystem
from survlgd.options import ReadOptions, TableOptions, either, public
from survlgd.parallel import single_blas
from survlgd.portfolio.audit.findings import announced
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.regulatory.later_defaults import CLOSED, PROJECTED, TO_DATE, LaterDefaults
from survlgd.regulatory.supervisory_tests import AMBER, ELBE_YEARS, NAMES, Figures, TableTests, as_table
from survlgd.result import Answer, Outline, Result
from survlgd.wording.of_answers import later_rows_untested, rows_between_elbe_dates

_VIEWS = {
    PROJECTED: "With the open workouts projected",
    CLOSED: "On finished workouts alone, which are not typical",
    TO_DATE: "To date, against the model's curve at each account's age",
}


@dataclass(frozen=True)
class ValidationSettings:
    segment: str | None
    earlier_gauc: float | None
    # Only a book's validation has these.
    seed: int | None = None
    model: str | None = None
    fitted_as_of: str | None = None

    def as_dict(self) -> dict[str, Any]:
        if self.model is None:
            return {"segment": self.segment, "earlier_gauc": self.earlier_gauc}
        return dict(vars(self))


@dataclass(frozen=True, eq=False, repr=False)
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

    tests: pd.DataFrame
    contingency: pd.DataFrame
    data: pd.DataFrame
    reference: pd.DataFrame | None
    accounts: pd.DataFrame | None
    settings: dict[str, Any]
    warnings: list[str]
    _book: Book | None
    _settings: ValidationSettings
    _tested: pd.DataFrame  # each account once
    _sources: Sequence[Source]  # besides the book's

    @property
    def _whole(self) -> pd.DataFrame:
        return self.tests[(self.tests["segment"] == "all") & self.tests["year"].isna()]

    def _answer(self) -> Answer:
        whole = self._whole
        level = self._of_estimates() if self.accounts is None else self._of_later_defaults()
        sentences = list(level.sentences)
        remarks = list(level.remarks)
        figures = dict(level.key_figures)
        ranking = whole[whole["test"] == "gauc"].iloc[0]
        failed = readable(self.tests[self.tests["light"].isin(["red", "amber"])]).sort_values(
            ["light", "p_value"], ascending=[False, True]
        )
        if lit := int((self.tests["light"] != "").sum()):
            figures["Tests failed"] = f"{len(failed)} of {lit:,}"
            sentences.append(f"{len(failed) or 'None'} of the {counted(lit, 'test')} failed{_worst(failed)}.")
        if not np.isnan(ranking["value"]):
            if 2 * ranking["accounts"] >= len(self._tested):  # the first to finish are not typical
                figures["Generalised AUC"] = f"{ranking['value']:.3f}"
            finished = counted(ranking["accounts"], "finished workout")
            subject = "The" if self.accounts is None else f"On {finished}, the"
            fell = ranking["light"] in ("red", "amber")
            verdict = (
                f"a significant fall from {self._settings.earlier_gauc:g}" if fell else "where 0.5 is chance"
            )
            sentences.append(f"{subject} generalised AUC is {ranking['value']:.3f}, {verdict}.")
        for (test, view), rows in failed.sort_index().groupby(["test", "view"], sort=False):
            places = ", ".join(f"{_place(row)} ({row.light})" for row in rows.itertuples())
            remarks.append(f"The {test}{f' ({view})' if view else ''} failed for {places}.")
        values = readable(whole).groupby("test", sort=False)["value"].count()
        if lacking := values.index[values == 0].tolist():
            remarks.append(f"Not evaluated: {listed(lacking, 12)}. The tables give each reason.")
        return Answer(sentences, remarks, figures)

    def _counted(self, noun: str) -> str:
        sources = self._sources if self._book is None else self._book.settings.sources
        simulated = any(source.simulated for source in sources)
        return counted(len(self._tested), f"simulated {noun}" if simulated else noun)

    def _of_estimates(self) -> Answer:
        estimated, realised = self._tested[["estimated_lgd", "realised_lgd"]].mean()
        chance = self._whole.query("test == 't_test'")["p_value"].iloc[0]
        sentence = (
            f"Over {self._counted('account')}, LGD was estimated at {percent(estimated)} and realised at "
            f"{percent(realised)}{'' if np.isnan(chance) else f': {_verdict(chance)}'}."
        )
        return Answer(
            [sentence], [], {"Estimated LGD": percent(estimated), "Realised LGD": percent(realised)}
        )

    def _of_later_defaults(self) -> Answer:
        unfinished = int((~self._tested["finished"]).sum())
        subject = "the rating system" if self._settings.model == RatingSystem.name else self._settings.model
        sentences = [
            f"The test of {subject}, as fitted on {self._settings.fitted_as_of}, takes "
            f"{self._counted('later default')}, of which {unfinished:,} are still open."
        ]
        remarks = ["A later default counts once it has been watched for a whole month."]
        figures = {"Later defaults": f"{len(self._tested):,}"}
        views = self._whole.query("test == 't_test'").dropna(subset="p_value").set_index("view")
        for at, view in enumerate(view for view in _VIEWS if view in views.index):
            realised, estimated, chance = views.loc[view, ["mean_realised", "mean_estimated", "p_value"]]
            what = "the share unrecovered" if view == TO_DATE else "LGD"
            (remarks if at else sentences).append(
                f"{_VIEWS[view]}, {what} is {percent(realised)} against an estimate of {percent(estimated)}: "
                f"{_verdict(chance)}."
            )
            if view == PROJECTED:
                figures = {
                    "Estimated LGD": percent(estimated),
                    "Projected LGD": percent(realised),
                }
            if view == TO_DATE and chance < AMBER and unfinished:
                sentences.append(
                    f"Recovery to date is {points(realised - estimated)} behind the model, so the final LGD "
                    "may be higher than projected."
                )
                remarks.append(
                    "The projection assumes that the open workouts will pay from now on as the whole book's "
                    "did, so size no margin on it alone."
                )
        return Answer(sentences, remarks, figures)

    def _outline(self) -> Outline:
        keys = ["test", "years_in_default"] if self.tests["years_in_default"].notna().any() else ["test"]
        keys += [] if self.accounts is None else ["view"]
        headline = readable(self._whole)[[*keys, "accounts", "value", "p_value", "light", "note"]]
        return Outline(
            self._kind, "Tests of the whole book", headline, sources=self._sources, book=self._book
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        counts = self.contingency.reset_index().melt("estimated", var_name="realised", value_name="accounts")
        tables = {"tests": self.tests, "contingency": counts}
        return tables if self.accounts is None else tables | {"later_defaults": self.accounts.reset_index()}


def readable(tests: pd.DataFrame) -> pd.DataFrame:
    return tests.assign(test=tests["test"].map(NAMES), segment=tests["segment"].map(short_pool_name))


def short_pool_name(name: str) -> str:
    """A pool that is named by its estimate has every digit of that in the tables."""
    return re.sub(r"\d+\.\d{3,}(?=%$)", lambda match: f"{float(match[0]):.2f}", name)


def _worst(failed: pd.DataFrame) -> str:
    """`failed` has the red tests first."""
    if not len(failed):
        return ""
    row = next(failed.itertuples())
    gap = row.mean_estimated - row.mean_realised
    side = "" if np.isnan(gap) else f", whose estimate is too {'high' if gap > 0 else 'low'}"
    return f" (chance fails up to 1 in 20), the worst being the {row.test} for {_place(row)}{side}"


def _verdict(chance: float) -> str:
    verdict = "the estimates are too low" if chance < AMBER else "no sign that the estimates are too low"
    return f"{verdict} (p {p_value(chance)})"


def _place(row: Any) -> str:
    """Where a row of the tests belongs."""
    if row.segment == "all":
        place = "the whole book"
    else:
        place = row.segment if row.test == NAMES["psi_driver"] else f"segment {row.segment}"
    if not pd.isna(row.year):
        place += f" in {row.year}"
    if not pd.isna(row.years_in_default):
        place += f" at {counted(row.years_in_default, 'year')}"
    return str(place)


@public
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
    book = sealed(estimates) if isinstance(estimates, Portfolio) else None
    settings = ValidationSettings(segment, earlier)
    with collecting_warnings() as said, single_blas():
        before = None if reference is None else read_estimates(reference, reading, realised=False)
        if book is not None:
            result = _of_book(book, model, rates, before, settings, check_seed(seed))
        elif isinstance(model, str | None):
            table = TableTests(read_estimates(estimates, reading, model=model), before, earlier)
            _warn_of_rows_left_out(table)
            result = _validation_of(
                table, list(table.rows()), settings, describe_sources(estimates, reference)
            )
        else:
            raise InputError(
                "A fitted model is tested on a Portfolio, and this is a table. Make one with read_portfolio."
            )
    recorded = result.settings | (reading.given() if book is None else {})
    return replace(result, settings=recorded, warnings=announced(said, book))


def _warn_of_rows_left_out(table: TableTests) -> None:
    data = table.every_row
    if "months_in_default" not in data:
        return
    if others := int((~data["months_in_default"].isin(np.multiply(ELBE_YEARS, 12))).sum()):
        warn(rows_between_elbe_dates(others))
    if again := len(data) - len(table.data):
        warn(later_rows_untested(again))


def _of_book(
    book: Book, model: Any, rates: Any, before: pd.DataFrame | None, settings: ValidationSettings, seed: int
) -> Validation:
    if model is None or settings.segment is not None:
        raise InputError(
            f"A book is validated by pool and year. Give {either('--model-file', 'model=')}, "
            "a fitted model or a rating system, and no segment."
        )
    files = describe_sources(*(each for each in (model, rates) if isinstance(each, str | os.PathLike)))
    if isinstance(model, str | os.PathLike):
        frozen = load_model(model)
    else:
        frozen = unfrozen(getattr(model, "rating_system", model))
    later = LaterDefaults.of(book, frozen, rates)
    if book.ledger.paid is not None:  # so that the record states the horizon of the tests
        book = book.with_horizon(frozen.training_.horizon)
    accounts = later.later.drop(columns="score")
    pool_estimates = None
    if later.system is not None:
        pool_estimates = np.append(
            accounts["estimated_lgd"], later.system.pools["long_run_average"].iloc[:-1]
        )
    finished = accounts.loc[accounts["finished"], ["estimated_lgd", "realised_lgd", "ead", "segment"]]
    table = TableTests(finished, before, settings.earlier_gauc, pool_estimates)
    # The back-test has its three views, and only a rating system has estimates in default.
    unwanted = ("t_test", "elbe_t_test", *(["psi"] if before is None else []))
    rows = [row | {"view": CLOSED} for row in table.rows() if row["test"] not in unwanted]
    settings = replace(settings, seed=seed, model=frozen.name, fitted_as_of=frozen.training_.as_of)
    return _validation_of(table, [*later.rows(seed), *rows], settings, files, book, accounts)


def _validation_of(
    table: TableTests,
    rows: list[Figures],
    settings: ValidationSettings,
    sources: Sequence[Source],
    book: Book | None = None,
    accounts: pd.DataFrame | None = None,
) -> Validation:
    return Validation(
        tests=as_table(rows),
        contingency=table.contingency,
        data=table.every_row,
        reference=table.reference,
        accounts=accounts,
        settings=settings.as_dict(),
        warnings=[],
        _book=book,
        _settings=settings,
        _tested=table.data if accounts is None else accounts,
        _sources=sources,
    )
