import datetime
import inspect
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from python_calamine import CalamineWorkbook
from scipy import stats
from support import book_of, quietly

import survlgd
from survlgd.display import money_range, rough_money
from survlgd.report import output
from survlgd.result import Answer

pytestmark = pytest.mark.xdist_group("report")


def test_csv_files_keep_every_digit_and_disarm_formulas(results, written):
    table, expected = (
        pd.read_csv(written["compare"] / "predictions.csv", dtype=str),
        results["compare"].predictions,
    )
    assert np.array_equal(table["predicted"].map(float), expected["predicted"])
    assert list(table["account_id"]) == list("'" + expected["account_id"])
    assert "'=1+1" in set(pd.read_csv(written["calibrate"] / "estimates.csv")["pool"])


def test_the_workbook_has_real_numbers_and_dates_and_no_formula(results, written):
    path = written["forecast"] / "results.xlsx"
    month, expected, *_ = CalamineWorkbook.from_path(path).get_sheet_by_name("schedule").to_python()[1]
    assert (month, expected) == (
        datetime.date(2024, 4, 30),
        pytest.approx(results["forecast"].schedule["expected"].iloc[0]),
    )
    with zipfile.ZipFile(path) as archive:
        sheets = b"".join(archive.read(name) for name in archive.namelist() if "worksheets" in name)
    assert b"=1+1" in sheets
    assert b"<f>" not in sheets


def test_the_record_holds_settings_and_versions(written):
    record = json.loads((written["compare"] / "run.json").read_text(encoding="utf-8"))
    assert {"horizon": 12, "as_of": "2024-12-31", "rate": 0.05, "seed": 0}.items() <= record[
        "settings"
    ].items()
    assert (record["versions"]["pandas"], record["models"]["cox"]["ties"], record["simulated"]) == (
        pd.__version__,
        "efron",
        True,
    )


def test_a_failed_run_leaves_earlier_output_whole(results, tmp_path, monkeypatch):
    survlgd.write_results(results["validate"], tmp_path, report=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(output, "save_workbook", interrupt)
    with pytest.raises(KeyboardInterrupt):
        survlgd.write_results(results["calibrate"], tmp_path, xlsx=True, report=False)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_rerun_removes_only_its_own_stale_files(results, tmp_path):
    (tmp_path / "mine.csv").touch()
    for xlsx in (True, False):
        survlgd.write_results(results["validate"], tmp_path, xlsx=xlsx, report=False)
    assert {path.name for path in tmp_path.iterdir()} == {
        "mine.csv",
        "tests.csv",
        "contingency.csv",
        "run.json",
    }


def test_notebooks_get_escaped_tables(results):
    for shown in (*results.values(), results["compare"].book, results["compare"].models["cox"]):
        page = shown._repr_html_()
        assert "<table" in page
        assert "<script>" not in page


@quietly
@pytest.mark.parametrize("name", survlgd.figures.__all__)
def test_each_figure_draws_on_the_axes_given(results, name):
    draw, comparison = getattr(survlgd.figures, name), results["compare"]
    models = {"search": "logit", "tree": "tree", "drivers": "boosted"} | dict.fromkeys(
        ("mixture", "qq", "worm"), "inflated-beta"
    )
    given = {"book": comparison.book, "model": comparison.models[models.get(name, "cox")], "column": "age"}
    parameters = inspect.signature(draw).parameters
    if name == "bins":
        given["model"] = survlgd.Cox("bin(age)").fit(comparison.book)
    if name == "record":
        given["table"] = survlgd.forecast_record(comparison.book, "chain-ladder", 2)
    if name == "payback":
        given["result"] = survlgd.price(comparison.book, comparison.book.accounts, model="chain-ladder")
    elif name == "movement":
        given["result"] = survlgd.changes(results["calibrate"], results["calibrate"])
    elif name == "account_recovery":
        given["result"] = survlgd.explain(comparison.book, comparison.book.accounts.index[0], given["model"])
    elif "result" in parameters:
        given["result"] = results[parameters["result"].annotation._kind]
    ax = Figure().subplots()
    assert draw(**{key: value for key, value in given.items() if key in parameters}, ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel() or name == "tree"


@quietly
@pytest.mark.parametrize(
    "tables",
    [
        ["account_id,ead,lgd\n1,10,0.2\n2,20,1\n3,30,0\n4,40,0.7\n5,50,0.1"],
        ["account_id,ead,months_observed\n1,10,2\n2,20,2\n3,30,1", "account_id,month,amount\n1,1,0"],
        [
            "account_id,ead,default_date\n1,10,2024-01-01\n2,20,2024-01-01",
            "account_id,month,amount\n1,1,10\n2,1,20",
        ],
    ],
    ids=["outcomes only", "nothing paid", "one month"],
)
def test_thin_books_get_their_reports(tables, tmp_path):
    book = book_of(*tables)
    made = [
        survlgd.compare(book, folds=2, jobs=1),
        survlgd.calibrate(book),
        *(survlgd.forecast(book) for _ in tables[1:]),
    ]
    for result in made:
        survlgd.write_results(result, tmp_path)
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert "<svg" in page
        assert ">nan" not in page


def test_an_axis_in_percent_runs_to_at_most_100():
    book = survlgd.simulate(600).portfolio()
    binned = survlgd.Cox("bin(utilisation)").fit(book)
    for draw, subject in ((survlgd.figures.outcome_curves, book), (survlgd.figures.bins, binned)):
        ax = draw(subject, ax=Figure().subplots())
        assert 20 < float(ax.yaxis.get_major_formatter()(ax.get_ylim()[1])) <= 100


def test_the_calibration_report_has_what_a_committee_asks_for(results, written):
    result = results["pools"]
    page = (written["pools"] / "report.html").read_text(encoding="utf-8")
    titles = ["Data and exclusions", "Definition of default", "The model: cox", "The pools and their"]
    titles += ["Margins of conservatism", "Downturn", "Back-test", "Limits", "Method and record"]
    places = [page.index(f"<h2>{title}") for title in titles]
    assert places == sorted(places)
    for limit in result.rating_system.cuts:
        assert f'data-head="predicted LGD up to">{limit:.1%}<' in page
    finished = result.accounts[~result.accounts["projected"]]
    averages = result.estimates["long_run_average"].iloc[:-1].to_numpy()
    pool = finished["pool"].astype(int)
    ranking = stats.somersd(pool, np.searchsorted(averages, finished["final_lgd"])).statistic
    assert f">{(ranking + 1) / 2:.4f}<" in page


def test_a_factor_that_never_moves_is_a_sentence_and_no_chart(written):
    page = (written["tail"] / "report.html").read_text(encoding="utf-8")
    assert "No vintage has paid more or less" in page
    assert "By vintage: 1 is" not in page


def test_what_does_not_fit_in_the_answer_is_kept_as_a_remark():
    long = " ".join(["word"] * 45) + "."
    answer = Answer([long, long, long, "Short."], ["Remark."]).within_limits()
    assert (answer.sentences, answer.remarks) == ([long, long], [long, "Short.", "Remark."])
    assert Answer(list("abcdefg")).within_limits().remarks == ["f", "g"]


@pytest.mark.parametrize(
    ("amount", "words"),
    [
        (13_045_857, "13.0 million"),
        (999_700, "1.00 million"),
        (-847_321, "-847,000"),
        (123_456_789_000, "123 billion"),
    ],
)
def test_money_in_a_sentence_has_three_digits(amount, words):
    assert rough_money(amount) == words


def test_a_range_names_its_unit_once_only_where_both_ends_share_it():
    assert money_range(12.2e6, 13.9e6) == "12.2 to 13.9 million"
    assert money_range(9.5e5, 1.2e6) == "950,000 to 1.20 million"
    assert money_range(9.5e8, 1.2e9) == "950 million to 1.20 billion"


@quietly
def test_the_report_states_a_tapes_definition_of_default(tmp_path):
    tape = survlgd.read_tape(survlgd.simulate_tape(400).tape, default_days=120, probation=4, least_balance=50)
    survlgd.write_results(survlgd.calibrate(tape.portfolio()), tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "A loan that owes over 50 defaults when it is over 120 days past due" in page
    assert "It cures once it has been current for 4 consecutive monthly rows." in page
