"""The report of a validation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survlgd.errors import counted
from survlgd.regulatory.later_defaults import PROJECTED
from survlgd.regulatory.supervisory_tests import FORMULAS, LIGHTS, NAMES
from survlgd.regulatory.validation import Validation, readable, short_pool_name
from survlgd.report import figures, sections
from survlgd.report.figures.supervisory_figures import draw_backtest, draw_stability
from survlgd.report.page import Report, Section

_ECB = "ECB instructions for reporting validation results (2019)"
_VIEWS = (
    "The closed view has the finished workouts alone, which are not typical. The projected view completes "
    "the open ones. The view to date sets the share still unrecovered against the model's curve at each "
    "age."
)
_FEW_TESTS = 12  # rows, which are all shown at once


def validation_report(result: Validation) -> Report:
    tests = readable(result.tests).assign(code=result.tests["test"])
    tests["std_error"] = tests["std_error"].fillna(np.sqrt(tests["variance"] / tests["accounts"]))
    of_book = result.accounts is not None
    level = tests[(tests["code"] == "t_test") & tests["view"].isin(["", PROJECTED])].dropna(subset="value")
    projected = ", with the open workouts projected" if of_book else ""
    pictures = Section("")
    if len(overall := level[level["year"].isna()]):
        in_order = overall.assign(is_whole=overall["segment"] == "all").sort_values(
            ["is_whole", "mean_estimated"]
        )
        pictures.figure(f"By segment{projected}.", draw_backtest, in_order.set_index("segment"))
    if len(yearly := level[level["year"].notna() & (level["segment"] == "all")]):
        pictures.figure(f"By default year{projected}.", draw_backtest, yearly.set_index("year"))
    elif len(result.data) and "ead" in result.data and _has(tests, "loss_capture"):
        pictures.figure("How soon the highest estimates take in the loss.", figures.loss_capture, result)
    parts = list(_validation_sections(result, tests))
    return Report(
        "Validation of LGD estimates", pictures, parts, [*_formulas(tests), sections.NO_CERTIFICATE]
    )


def _has(tests: pd.DataFrame, code: str) -> bool:
    return bool(tests.loc[tests["code"] == code, "value"].notna().any())


def _formulas(tests: pd.DataFrame) -> list[str]:
    return [f"The {NAMES[code]} ({code}): {FORMULAS[code]}." for code in tests["code"].unique()]


def _validation_sections(result: Validation, tests: pd.DataFrame) -> Iterator[Section]:
    finished = "" if result.accounts is None else " Finished workouts only."
    section = Section("Back-test", f"{_ECB}: LGD back-testing").say(
        "Each test in this section asks whether the estimates are too low.", LIGHTS
    )
    if result.accounts is not None:
        section.say(_VIEWS)
    elif len(result.data):
        caption = "Realised against estimated LGD in the ECB's twelve bands, with 95% intervals."
        section.figure(caption, figures.estimated_and_realised, result)
    yield from _with_tests(section, tests, "t_test", "ecb_t_test", "final_t_test")

    section = Section("ELBE and LGD in-default", f"{_ECB}: back-testing")
    if _has(tests, "elbe_t_test"):
        section.say("ELBE is a best estimate, so its test fails where it is too high as well as too low.")
        ages = tests[(tests["code"] == "elbe_t_test") & (tests["segment"] == "all")].dropna(subset="value")
        named = ages.set_index(ages["years_in_default"].map(lambda years: counted(years, "year")))
        section.figure(f"ELBE by time in default.{finished}", draw_backtest, named)
    yield from _with_tests(section, tests, "elbe_t_test", "in_default_t_test")

    section = Section(
        "Ranking", f"{_ECB}: generalised AUC. No rule defines the other ratios, and tools differ."
    )
    if tests["year"].notna().any() and _has(tests, "loss_capture"):
        section.figure(
            f"How soon the highest estimates take in the loss.{finished}", figures.loss_capture, result
        )
    counts = result.contingency.rename(index=short_pool_name, columns=short_pool_name).reset_index()
    parts = list(_with_tests(section, tests, "gauc", "loss_capture", "clar", "loss_shortfall", "homogeneity"))
    section.table(f"Counts by estimated LGD, down, and realised LGD, across.{finished}", counts)
    yield from parts

    section = Section("Stability", f"{_ECB}: population stability index")
    if _has(tests, "psi_driver"):
        indices = tests[tests["code"] == "psi_driver"].set_index("segment")["value"]
        section.figure("The later defaults' drivers against the training accounts'.", draw_stability, indices)
    if _has(tests, "psi"):
        section.figure("The ECB's twelve bands of estimated LGD.", figures.stability, result)
    yield from _with_tests(section, tests, "psi", "psi_segments", "psi_driver")


def _with_tests(section: Section, tests: pd.DataFrame, *codes: str) -> Iterator[Section]:
    """The whole book's rows and any that failed; and then every row, folded away."""
    rows = tests[tests["code"].isin(codes)]
    if not len(rows):
        return
    columns = ["test", "view", "segment", "year", "years_in_default", "light", "accounts"]
    table = rows[[*columns, "mean_estimated", "mean_realised", "value", "p_value", "note"]]
    table = table.loc[:, table.map(lambda cell: pd.notna(cell) and cell != "").any()]
    whole = (rows["segment"] == "all") & rows["year"].isna()
    first = whole | rows["light"].isin(["red", "amber"]) | (len(rows) <= _FEW_TESTS)
    what = "The value is the test statistic. " if "mean_realised" in table else ""
    if first.all():
        yield section.table(what, table)
    else:
        yield section.table(
            f"{what}These are the whole book's tests, and any others that failed.", table[first]
        )
        yield Section("By segment and year", level=3, folded=True).table("", table[~whole], len(table))
