"""Each command gives the tables that its Python call gives."""

import json
import shlex

import pandas as pd
import pytest
from books import KINDS, TODAY, Book, as_table, month_end
from support import close, quietly

import survlgd
from survlgd.options import spelling_flags

pytestmark = [quietly, pytest.mark.xdist_group("same as Python")]
DATA = "accounts.csv payments.csv --horizon 12 --rate 0.05 --as-of 2024-11-30"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("book")
    book = Book.draw(KINDS["growing"], seed=0, count=700)
    for name, table in zip(("accounts", "payments"), book.tables(), strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    as_table(book.offer(0, 100).accounts).to_csv(folder / "offer.csv", index=False)
    then = read(folder).rewind(month_end(TODAY - 12))
    survlgd.Cox("score + product").fit(then).save(folder / "cox.json")
    survlgd.calibrate(then, pools=2).save(folder / "rating.json")
    estimates = then.accounts.assign(estimated_lgd=then.accounts["utilisation"] / 2)
    estimates.assign(realised_lgd=1 - estimates["recovery_rate"]).to_csv(folder / "estimates.csv")
    return folder


@pytest.fixture
def book(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return read(folder)


def read(folder):
    files = (folder / "accounts.csv", folder / "payments.csv")
    return survlgd.read_portfolio(*files, horizon=12, rate=0.05, as_of="2024-11-30")


def saved():
    return survlgd.load_model("cox.json")


CALLS = {
    "compare --models linear,cox --formula score --folds 3 --repeats 2 --seed 4 --segment product": (
        lambda book: survlgd.compare(
            book, ["linear", "cox"], "score", folds=3, repeats=2, seed=4, segment="product"
        )
    ),
    "compare --models cox --weighting account --cut 2024-03-31 --set ties=breslow --model-file cox.json": (
        lambda book: survlgd.compare(
            book,
            [survlgd.Cox(ties="breslow"), survlgd.Frozen(saved())],
            weighting="account",
            cut="2024-03-31",
        )
    ),
    "forecast --formula score --weighting account --seed 4 --segment product --level 0.8": (
        lambda book: survlgd.forecast(
            book, formula="score", weighting="account", seed=4, segment="product", level=0.8
        )
    ),
    "forecast --model-file cox.json --until 60 --tail-decay .3 --no-drift --scenario score=1": (
        lambda book: survlgd.forecast(
            book, saved(), until=60, tail_decay=0.3, drift=False, scenario={"score": 1}
        )
    ),
    "forecast --model linear --sample closed --cut 2024-03-31 --discount-rate 0.1": (
        lambda book: survlgd.forecast(
            book, survlgd.Linear(sample="closed"), cut="2024-03-31", discount_rate=0.1
        )
    ),
    "price --offer offer.csv --formula score --seed 4 --hurdle 0.2 --bid 50000 --fee 3 --cure-value 0.5": (
        lambda book: survlgd.price(
            book, "offer.csv", 0.2, 50_000, formula="score", seed=4, fee=3, cure_value=0.5
        )
    ),
    "price --offer offer.csv --model-file cox.json --until 60 --cost-share 0.1 --segment product": (
        lambda book: survlgd.price(
            book, "offer.csv", until=60, cost_share=0.1, model=saved(), segment="product"
        )
    ),
    "calibrate --projection cox --formula 1": lambda book: survlgd.calibrate(
        book, projection="cox", formula="1"
    ),
    "calibrate --pools 3 --model boosted --formula score --seed 4 --scenario score=-1 --floor 0.5": (
        lambda book: survlgd.calibrate(
            book, pools=3, model="boosted", formula="score", seed=4, scenario={"score": -1}, floor=0.5
        )
    ),
    "calibrate --pools 2 --model-file cox.json --indirect-costs 900 --cost-key months --add-on 0.01": (
        lambda book: survlgd.calibrate(
            book, pools=2, model=saved(), indirect_costs=900, cost_key="months", add_on=0.01
        )
    ),
    "calibrate --pool product --margin-a 0.01 --margin-b 0.02 --confidence 0.8 --downturn-years 2022": (
        lambda book: survlgd.calibrate(
            book, "product", margin_a=0.01, margin_b=0.02, confidence=0.8, downturn_years=[2022]
        )
    ),
    "validate --model-file cox.json --seed 4": lambda book: survlgd.validate(book, model=saved(), seed=4),
    "validate --model-file rating.json --earlier-gauc 0.7 --reference estimates.csv": (
        lambda book: survlgd.validate(book, "estimates.csv", model="rating.json", earlier_gauc=0.7)
    ),
}


def check_same_files(result, written, folder):
    with spelling_flags():  # in the findings' advice
        survlgd.write_results(result, folder, report=False, xlsx=False)
    ours, theirs = (
        {path.name: path.read_text() for path in each.glob("*.csv")} for each in (folder, written)
    )
    assert ours
    assert theirs == ours


@pytest.mark.parametrize("line", CALLS)
def test_a_command_writes_what_its_call_returns(line, book, run, tmp_path):
    command, flags = line.split(" ", 1)
    code, _, errors = run(
        *shlex.split(f"{command} {DATA} {flags} --no-report"), "--out", tmp_path / "command"
    )
    assert code == 0, errors
    check_same_files(CALLS[line](book), tmp_path / "command", tmp_path / "call")


def test_what_the_call_refuses_the_command_refuses(book, run, tmp_path):
    with pytest.raises(survlgd.InputError, match="no segment"):
        survlgd.validate(book, model="cox.json", segment="product")
    line = f"validate {DATA} --model-file cox.json --segment product"
    assert "no segment" in run(*shlex.split(line), "--out", tmp_path)[2]


def test_validate_on_a_file_of_estimates(book, run, tmp_path):
    run("validate", "estimates.csv", "--segment", "product", "--no-report", "--out", tmp_path / "command")
    check_same_files(
        survlgd.validate("estimates.csv", segment="product"), tmp_path / "command", tmp_path / "call"
    )


def test_fit_predict_export_and_records(book, run, tmp_path):
    flags = f"fit {DATA} --model zhang-thomas --formula score --weighting account --set quantile=mean"
    run(*shlex.split(flags), "--out", tmp_path / "command.json")
    model = survlgd.ZhangThomas("score", "account", quantile="mean").fit(book)
    model.save(tmp_path / "call.json")
    assert json.loads((tmp_path / "command.json").read_text()) == json.loads(
        (tmp_path / "call.json").read_text()
    )

    for file, column in (("cox.json", "recovery_rate"), ("rating.json", "lgd")):
        run("predict", file, "offer.csv", "--out", tmp_path / f"{column}.csv")
        expected = pd.DataFrame(survlgd.load_model(file).predict("offer.csv"))
        close(pd.read_csv(tmp_path / f"{column}.csv")[column], expected[column])
        query = run("export", file, "--dialect", "sqlite", "--table", "loans")[1]
        assert query.strip() == survlgd.to_sql(file, dialect="sqlite", table="loans").strip()

    run("records", *shlex.split(DATA), "--out", tmp_path / "records.csv")
    close(pd.read_csv(tmp_path / "records.csv")[["month", "weight"]], book.records()[["month", "weight"]])
