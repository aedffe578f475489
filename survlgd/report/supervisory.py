"""The sections on supervisory estimates and tests, each under its rule's paragraph."""

from collections.abc import Iterator

import pandas as pd

from survlgd.display import percent
from survlgd.portfolio.portfolio import sealed
from survlgd.regulatory.calibration import Calibration
from survlgd.regulatory.tests import FORMULAS, LIGHTS
from survlgd.regulatory.validation import Validation
from survlgd.report import figures
from survlgd.report.page import Section
from survlgd.report.sections import data_log
from survlgd.result import outline_of

_EBA = "EBA/GL/2017/16, paragraphs"
_DOWNTURN = "EBA/GL/2019/03, paragraphs"
_ECB = "ECB instructions for reporting validation results (2019)"
_COUNTS = ["pool", "defaults", "closed", "past_period", "projected"]


def calibration(result: Calibration) -> Iterator[Section]:
    estimates = result.estimates
    paid = sealed(result.book).ledger.paid is not None
    yield (
        Section("The estimates")
        .table("Each pool's figures.", outline_of(result).headline)
        .figure("The estimates by pool.", figures.pool_estimates, result)
    )
    yield (
        Section(
            "Long-run average", f"{_EBA} 149-150 (by number), 154 and 157 (observed), 158-159 (open workouts)"
        )
        .table(
            "Averages, and the counts behind them.",
            estimates[[*_COUNTS, "observed_average", "long_run_average", "std_error"]],
        )
        .table("Does each pool's average lie below the next one's?", result.pool_tests)
        .table("Back-test of the projection: mean net recovery since, as a share of EAD.", result.backtest)
    )
    yield (
        Section(
            "Economic LGD",
            f"{_EBA} 101 and 135 (cures, repeated defaults), 131-132 and 140-146 (flows, rate), 160 (floor)",
        )
        .figure("From 1 - recovery rate to the long-run average.", figures.lgd_bridge, result)
        .table("The bridge, with the accounts that each rule changed.", result.bridge)
        .table("From the LGD that check, compare and forecast print.", result.reconciliation)
    )
    if paid:
        section = Section(
            "Maximum recovery period", "EBA/GL/2017/16, paragraph 156; ECB guide to internal models, 289"
        )
        yield section.figure("By number of defaults.", figures.recovery_period, result)
    if result.settings["preset"] == "irb":
        margins = estimates[
            ["pool", "long_run_average", "margin_a", "margin_b", "margin_c", "long_run_with_margin"]
        ]
        caption = (
            f"A and B are inputs. C is the one-sided {percent(result.settings['confidence'])} bound of "
            "a bootstrap."
        )
        yield Section("Margin of conservatism", f"{_EBA} 42-47").table(caption, margins)
        section = Section(
            "Downturn",
            f"{_DOWNTURN} 16 (floor), 27-29 (observed), 30-35 (model), 36 (fallback), 37 (reference value)",
        )
        if result.years is not None:
            section.figure("By default year, open workouts projected.", figures.lgd_by_year, result)
        columns = [name for name in estimates if name.startswith("downturn")]
        section.table(
            "By pool.", estimates[["pool", "long_run_average", *columns, "reference_value", "floor", "lgd"]]
        )
        evidence = {
            "By default year: cures within 12 months, and time in default so far.": result.years,
            "The mean share of EAD recovered in each year after default.": result.marginal_recoveries,
            "Recoveries by calendar year, whatever the date of default.": result.calendar_years,
        }
        for caption, table in evidence.items():
            if table is not None:
                section.table(caption, table)
        yield section
    if paid:
        yield (
            Section("In default", f"{_EBA} 178-181 (reference dates), 182 (ELBE), 189-193 (LGD in-default)")
            .figure("On the balance at each age, for the whole book.", figures.elbe, result)
            .table(
                "The whole book; elbe.csv has each pool.",
                result.elbe[result.elbe["pool"] == "all"].drop(columns="pool"),
            )
        )
    yield data_log(Section("The data", folded=True), result.book)


def validation(result: Validation) -> Iterator[Section]:
    def section(title: str, rule: str, *tests: str) -> Section:
        table = (
            result.tests[result.tests["test"].isin(tests)].drop(columns="formula").dropna(axis=1, how="all")
        )
        table = table.drop(
            columns=[name for name in ("note", "view", "light") if name in table and not table[name].any()]
        )
        first = [name for name in ("test", "view", "segment", "year", "light", "p_value") if name in table]
        table = table[[*first, *table.columns.drop(first)]]
        return (
            Section(title, rule)
            .items(f"{test}: {FORMULAS[test]}." for test in table.get("test", pd.Series()).unique())
            .table("", table)
        )

    def evaluated(test: str) -> bool:
        return bool(result.tests.loc[result.tests["test"] == test, "value"].notna().any())

    rows = "" if result.accounts is None else " Finished workouts only."
    caption = f"Realised against estimated LGD in the ECB's twelve bands, with 95% intervals.{rows}"
    backtest = section("Back-test", f"{_ECB}: LGD back-testing", "t_test", "final_t_test").say(LIGHTS)
    yield backtest.figure(caption, figures.estimated_and_realised, result) if len(result.data) else backtest
    if result.accounts is None:
        yield section("ELBE and LGD in-default", f"{_ECB}: back-testing", "elbe_t_test", "in_default_t_test")
    ranking = section("Ranking", f"{_ECB}: generalised AUC", "gauc", "homogeneity")
    yield ranking.table(
        f"Counts by estimated LGD, down, and realised LGD, across.{rows}", result.contingency.reset_index()
    )
    stability = section(
        "Stability", f"{_ECB}: population stability index", "psi", "psi_segments", "psi_driver"
    )
    yield (
        stability.figure("The ECB's twelve bands of estimated LGD.", figures.stability, result)
        if len(result.data) and result.accounts is None
        else stability
    )
    usual = section(
        "Other usual measures",
        "No rule defines these, and tools differ.",
        "loss_capture",
        "clar",
        "loss_shortfall",
    )
    yield usual.figure("Loss capture.", figures.loss_capture, result) if evaluated("loss_capture") else usual
