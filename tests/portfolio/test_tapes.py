"""From a servicing tape to defaults: cases by hand, and what must hold of any tape."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, log_line, quietly, same_records

import survlgd
from survlgd.io.formats import sources
from survlgd.portfolio.portfolio import sealed

pytestmark = quietly


def loan(name="A", start="2020-01", **columns):
    length = max(len(values) for values in columns.values() if isinstance(values, list))
    dates = pd.date_range(start, periods=length, freq="ME")
    return pd.DataFrame({"loan_id": name, "date": dates, "balance": 1000.0} | columns)


def spells(tape):
    """Each default's id, the months of its start and end, and its outcome."""
    accounts = tape.accounts
    ends = accounts["close_date"].dt.month.fillna(0)
    outcomes = accounts["outcome"].astype(object).fillna("open")
    return list(zip(accounts["account_id"], accounts["default_date"].dt.month, ends, outcomes, strict=True))


DAYS = [0, 30, 60, 91, 120, 0, 0, 0, 0, 95]


@pytest.mark.parametrize(
    ("columns", "rules", "found"),
    [
        ({"dpd": DAYS}, {}, [("A", 4, 8, "cured"), ("A#2", 10, 0, "open")]),
        ({"dpd": DAYS}, {"probation": 0}, [("A", 4, 0, "open")]),
        ({"dpd": DAYS}, {"default_days": 100, "probation": 1}, [("A", 5, 6, "cured")]),
        ({"dpd": DAYS}, {"least_balance": 1000}, []),
        ({"dpd": [0, 90, 91, 0, 0, -1, 0, "X", 0, 29, 0]}, {}, [("A", 3, 11, "cured")]),
        ({"months_past_due": [0, 2, 3, 1, 0, 0, 0]}, {}, [("A", 3, 7, "cured")]),
        ({"default_flag": ["N", "Y", None, "N", "Y"]}, {}, [("A", 2, 4, "cured"), ("A#2", 5, 0, "open")]),
        ({"default_date": "2020-03-09", "payment": [0] * 5}, {}, [("A", 3, 0, "open")]),
        ({"default_date": "2020-01-09", "payment": [0] * 5}, {}, [("A", 1, 0, "open")]),
        ({"default_date": "2019-12-09", "payment": [0] * 5}, {}, []),
        ({"payment": [0, 0, 5, 0, 0, 0, 5, 5, 5]}, {"default_when": "missed"}, [("A", 6, 9, "cured")]),
        ({"payment": [0, 5]}, {"default_when": "first-row"}, [("A", 1, 0, "open")]),
        ({"dpd": [120, 0, 0, 0, 91]}, {}, [("A", 5, 0, "open")]),
        ({"dpd": [0, 91, 0, 0, 0], "outcome": [None] * 4 + ["sold"]}, {}, [("A", 2, 5, "sold")]),
        (
            {"dpd": [0, 91, 121, 151], "outcome": ["", "", "written off", ""]},
            {},
            [("A", 2, 3, "written_off")],
        ),
        ({"dpd": [0, 91, 0], "balance": [9, 9, 0], "payment": [0, 0, 9]}, {}, [("A", 2, 3, "paid")]),
        ({"dpd": [0, 91, 0], "balance": [9, 9, 0], "payment": [0, 0, 4]}, {}, [("A", 2, 3, "other")]),
        ({"dpd": [0, 91, 0], "balance": [9, 9, 0], "write_off": [0, 0, 9]}, {}, [("A", 2, 3, "written_off")]),
    ],
)
def test_where_a_default_starts_and_ends(columns, rules, found):
    assert spells(survlgd.read_tape(loan(**columns), **rules)) == found


def test_cash_counts_from_the_next_row_to_the_cure_and_on_after_a_write_off():
    cured = loan(dpd=[0, 91, 0, 0, 0, 0], payment=[1, 2, 3, 4, 5, 6], balance=[99, 97, 94, 90, 85, 79])
    lost = loan(
        "B", dpd=[0, 91, 121, None], payment=[1, 2, 3, 4], balance=[50, 48, 0, None], write_off=[0, 0, 45, 0]
    )
    tape = survlgd.read_tape(pd.concat([cured, lost]))
    assert tape.payments.groupby("account_id")["amount"].agg(list).to_dict() == {"A": [3, 4, 5], "B": [3, 4]}
    close(tape.accounts[["ead", "cure_balance"]], [[97, 85], [48, np.nan]])
    close(tape.reconciliation["unexplained"], [0, 0])
    assert tape.performing[["account_id", "ead"]].to_numpy().tolist() == [["A", 79]]


def test_cash_from_the_balance():
    rows = loan(dpd=[0, 91, 121, 151, 181], balance=[100, 100, 90, 95, 0])
    with pytest.raises(survlgd.InputError, match=r"loan A falls to 0.*closed_as='paid'"):
        survlgd.read_tape(rows)
    with pytest.warns(survlgd.SurvlgdWarning, match="interest received is missed"):
        assert survlgd.read_tape(rows, closed_as="paid").payments["amount"].tolist() == [10, 95]
    booked = rows.assign(interest=[0, 0, 2, 5, 0], write_off=[0, 0, 0, 0, 95])
    assert survlgd.read_tape(booked).payments["amount"].tolist() == [12]
    sold = booked.assign(proceeds=[0, 0, 0, 0, 60], close_date=[None] * 4 + ["2020-09-15"])
    both = survlgd.read_tape(sold, cash="both", columns={"amount": "proceeds"}).payments
    assert list(zip(both["date"].dt.month, both["amount"], strict=True)) == [(3, 12), (9, 60)]


def test_covariates_are_those_at_default_or_before_and_never_later():
    rows = loan(dpd=[0, 31, 61, 91, 121], ltv=[1.0, 2, 3, 4, 5], sued=[None] * 4 + ["yes"], payment=0)
    terms = pd.DataFrame({"loan_id": ["Z", "A"], "region": ["east", "west"]})
    now, earlier, unknown = (survlgd.read_tape(rows, terms, drivers_lag=lag).accounts for lag in (0, 2, 6))
    assert now[["dpd", "ltv", "region"]].to_numpy().tolist() == [[91, 4, "west"]]
    assert earlier[["dpd", "ltv"]].to_numpy().tolist() == [[31, 2]]
    assert (now["sued"].isna().all(), unknown["ltv"].isna().all()) == (True, True)


def test_what_is_left_out_or_cut_short_is_counted():
    rows = [
        loan("early", dpd=[150, 180], balance=70.0),
        loan("stops", dpd=[0, 91, 121]),
        loan("gap", dpd=[0, 91, 121, 151, 181, 211]).drop(3),
        loan("good", dpd=[0] * 6),
    ]
    tape = survlgd.read_tape(pd.concat([*rows, rows[1].tail(1)]).assign(payment=0))
    assert tape.accounts.set_index("account_id")["months_observed"].to_dict() == {"gap": 4, "stops": 1}
    assert log_line(tape, "already in default")["amount"] == 70
    for words in ("never in default", "until then, such as loan stops", "such as loan gap", "exact copies"):
        assert log_line(tape, words)["accounts"] == 1


def test_a_book_records_its_tapes_definition_of_default(tmp_path):
    rows = survlgd.simulate_tape(300).tape
    direct = survlgd.read_portfolio(rows, default_days=np.int64(180))
    books = [
        direct,
        survlgd.read_tape(rows, default_days=180).portfolio(horizon=6),
        direct.rewind("2023-12-31"),
        direct.subset(direct.accounts.index[:5]),
    ]
    definition = {
        "default_when": "past-due",
        "default_days": 180,
        "probation": 3,
        "least_balance": 0,
        "drivers_lag": 0,
        "cash": "amount",
        "first_month": None,
        "closed_as": None,
    }
    for book in books:
        record = sealed(book).recorded_settings()
        assert definition.items() <= record.items()
        assert json.loads(json.dumps(record, allow_nan=False)) == record
    survlgd.write_results(survlgd.compare(direct, ["mean"], validation="in-sample"), tmp_path, report=False)
    assert definition.items() <= json.loads((tmp_path / "run.json").read_text())["settings"].items()
    assert sealed(survlgd.read_portfolio(rows)).recorded_settings()["default_days"] == 90


def test_a_book_of_two_tables_records_its_options_and_no_definition_of_default():
    source = survlgd.simulate(100, secured=True)
    book = source.portfolio(missing=[-999], covered_from=pd.Timestamp("2021-06-01").date())
    book = book.with_macro(source.macro, lag=2).with_collateral(price_index="house_prices")
    record = sealed(book).recorded_settings()
    assert record.pop("columns")["ead"] == "ead"
    assert record == {
        "horizon": 24,
        "as_of": "2024-12-31",
        "rate": 0,
        "negative_months": "net",
        "layout": "two tables",
        "missing": [-999],
        "covered_from": "2021-06-01",
        "macro_columns": ["unemployment", "house_prices"],
        "macro_lag": 2,
        "price_index": "house_prices",
    }


def test_a_balance_that_does_not_reconcile_is_a_finding():
    tape = survlgd.read_tape(loan(dpd=[0, 91, 121], balance=[900, 900, 500], payment=[0, 0, 100]))
    close(tape.reconciliation["unexplained"], [-300])
    assert "closing balances are lower" in " ".join(tape.findings.query("level == 'warning'")["finding"])
    assert "balances-unreconciled" in tape.findings["code"].tolist()


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (
            pd.concat([loan(dpd=[0, 91]), loan(dpd=[0, 92])]),
            "two rows for one month disagree, such as loan A",
        ),
        (loan(payment=[0, 1]), "nothing that tells default"),
        (loan(in_default=["0", "maybe"]), "'maybe' is not known"),
        (pd.DataFrame({"id": 1, "bal1": [5], "bal2": 5, "bal3": 5}), "first_month="),
    ],
)
def test_a_fault_is_named(rows, words):
    with pytest.raises(survlgd.InputError, match=words):
        survlgd.read_portfolio(rows)


def test_a_wide_table_of_performing_loans_is_questioned():
    blocks = {f"{name}{month}": [100.0 * month, 50] for name in ("owed", "pay_amt") for month in (1, 2, 3)}
    with pytest.warns(survlgd.SurvlgdWarning, match="every row is read as a default.*backwards"):
        survlgd.read_portfolio(pd.DataFrame({"id": [1, 2], **blocks}), columns={"ead": "owed3"})


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["amount", "balance"]))
def test_a_tape_made_from_a_book_gives_that_book_back(seed, secured, cash):
    simulated = survlgd.simulate_tape(300, seed=seed, secured=secured)
    found = survlgd.read_portfolio(simulated.tape, cash=cash)
    true = survlgd.read_portfolio(simulated.accounts, simulated.payments)
    same_records(found, true)
    columns = ["ead", "default_date", "close_date", "outcome", "utilisation"]
    pd.testing.assert_frame_equal(
        found.accounts[columns], true.accounts[columns].rename(str), check_like=True
    )


def untidy_tape(seed, loans=25, months=20):
    """Arrears come and go, balances fall to 0, and rows start late and stop early."""
    random = np.random.default_rng(seed)
    rows = pd.concat(loan(at, dpd=[0] * months) for at in range(loans)).reset_index(drop=True)
    count = len(rows)
    rows = rows.assign(
        dpd=random.choice([0, 0, 0, 0, 45, 120, -1], count),
        balance=random.choice([0, 500, 900], count, p=[0.03, 0.5, 0.47]),
        payment=random.choice([0, 0, 30, 900], count, p=[0.3, 0.3, 0.35, 0.05]),
        score=random.random(count),
    )
    month = np.tile(np.arange(months), loans)
    first, last = (np.repeat(random.choice(edge, loans), months) for edge in ([0, 0, 3], [19, 19, 14]))
    return rows[(month >= first) & (month <= last)]


RULES = st.sampled_from(
    [{}, {"probation": 1}, {"default_when": "missed", "probation": 2}, {"drivers_lag": 2}]
)


@settings(max_examples=15)
@given(st.integers(0, 10**6), RULES)
def test_row_order_changes_nothing(seed, rules):
    rows = untidy_tape(seed)
    one, other = (survlgd.read_tape(each, **rules) for each in (rows, rows.sample(frac=1, random_state=seed)))
    for name in ("accounts", "payments", "performing"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name))


@settings(max_examples=15)
@given(st.integers(0, 10**6), RULES, st.sampled_from(["2020-09-30", "2021-02-28", "2021-06-30"]))
def test_cutting_the_tape_gives_what_rewind_gives(seed, rules, date):
    rows = untidy_tape(seed)
    cut = survlgd.read_tape(rows[rows["date"] <= date], **rules).portfolio(horizon=6, as_of=date)
    rewound = survlgd.read_tape(rows, **rules).portfolio(horizon=6).rewind(date)
    pd.testing.assert_frame_equal(cut.accounts, rewound.accounts)
    same_records(cut, rewound)


@pytest.mark.parametrize(
    "form", ["wide", "monthly files", "csv in batches", "parquet in batches", "no header"]
)
def test_every_form_of_a_tape_gives_the_same(form, tmp_path, monkeypatch):
    rows = untidy_tape(1)
    options = {}
    source = tmp_path / ("tape.parquet" if "parquet" in form else "tape.csv")
    if form != "no header":
        monkeypatch.setattr(sources, "LARGE_BYTES", 0)
        monkeypatch.setattr(sources, "BATCH_ROWS", 70)
        monkeypatch.setattr(sources, "BATCH_BYTES", 3000)
    if form == "wide":
        source = rows.assign(date=pd.factorize(rows["date"], sort=True)[0] + 1).pivot(
            index="loan_id", columns="date"
        )
        source.columns = [f"{name}_{month}" for name, month in source.columns]
        options = {"first_month": "2020-01"}
    elif form == "monthly files":
        for date, month in rows.groupby("date"):
            month.assign(date=f"{date:%m}/01/{date:%Y}").to_csv(tmp_path / f"{date:%b%y}.csv", index=False)
        source = tmp_path
    elif form == "no header":
        rows.to_csv(source, sep="|", header=False, index=False)
        options = {"names": list(rows)}
    else:
        (rows.to_parquet if "parquet" in form else rows.to_csv)(source, index=False)
    found, right = survlgd.read_portfolio(source, **options), survlgd.read_portfolio(rows)
    same_records(found, right)
    close(found.accounts["score"], right.accounts["score"][found.accounts.index])


def test_a_loans_defaults_share_a_fold_and_a_cluster(simulated):
    """Each default twice under one facility holds no more information than once."""
    accounts = simulated.accounts.assign(facility_id=simulated.accounts["account_id"])
    twice = [
        pd.concat([table, table.assign(account_id=-table["account_id"])])
        for table in (accounts, simulated.payments)
    ]
    once, doubled = simulated.portfolio(), survlgd.read_portfolio(*twice, horizon=12)
    for model in (
        survlgd.Cox("age", ties="breslow"),
        *(
            survlgd.make_model(name, formula="age")
            for name in ("fractional-logit", "inflated-beta", "ordinal-logit", "weibull-aft")
        ),
    ):
        close(*(model.fit(book).coefficients()["std_error"] for book in (doubled, once)), 1e-5)
    predictions = survlgd.compare(doubled, ["mean"]).predictions
    assert predictions.groupby(predictions["account_id"].abs())["fold"].nunique().max() == 1


def test_the_commands_take_a_tape(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survlgd.simulate_tape(900).tape.to_csv("tape.csv", index=False)
    assert run("defaults", "tape.csv", "--out", "found")[0] == 0
    same_records(
        survlgd.read_portfolio("found/accounts.csv", "found/payments.csv"), survlgd.read_portfolio("tape.csv")
    )
    assert run("init", "tape.csv", "--probation", "2")[0] == 0
    assert {'default_when = "past-due"', "probation = 2"} <= set(
        (tmp_path / "survlgd.toml").read_text().splitlines()
    )
    assert "Defaults by month" in run("check", "tape.csv", "--config", "survlgd.toml", "--details")[1]
    assert run("fit", "tape.csv", "--model", "cox", "--out", "cox.json")[0] == 0
    assert run("predict", "cox.json", "found/performing.csv", "--out", "lgd.csv")[0] == 0


def test_a_blank_date_among_ambiguous_ones_is_named_without_filling_the_memory():
    dates = [None, "01/02/2024", "01/03/2024"]
    tape = pd.DataFrame({"account_id": 1, "date": dates, "balance": 90, "days_past_due": 95, "amount": 1})
    tracemalloc.start()
    with pytest.raises(survlgd.InputError, match="no date"):
        survlgd.read_tape(tape)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e9
