"""What public loan files have, and the settings files for three of them, on small files of our own making."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from support import PROJECT, close, log_line, quietly, table

import survlgd

pytestmark = quietly
EXAMPLES = PROJECT / "examples"


def tape(dates, **columns):
    rows = {"loan_id": 1, "date": dates, "balance": [1000, 1000, 900], "dpd": [60, 91, 121]}
    return pd.DataFrame(rows | {"amount": [0, 0, 100]} | columns)


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (["122009", "012010", "022010"], {}),
        ([122009, 12010, 22010], {}),
        (["2009w12", "2010w01", "2010w02"], {"date_format": "%Yw%m"}),
        (["1209", "0110", "0210"], {"date_format": {"Date": "%m%y"}}),
        ([-3, -2, -1], {"first_month": "2009-12"}),
    ],
)
def test_a_tapes_dates(dates, options):
    found = survlgd.read_tape(tape(dates), **options)
    assert found.accounts["default_date"].tolist() == [pd.Timestamp("2010-01-31")]
    assert found.payments["date"].tolist() == [pd.Timestamp("2010-02-28")]


def test_a_date_that_breaks_the_given_format_is_named():
    with pytest.raises(survlgd.InputError, match=r"row 3 \('2010-02'\): not a date of the form %m%Y"):
        survlgd.read_tape(tape(["122009", "012010", "2010-02"]), date_format="%m%Y")


def test_date_format_as_a_flag_and_in_a_settings_file(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tape(["2009w12", "2010w01", "2010w02"]).to_csv("tape.csv", index=False)
    for given in ("%Yw%m", "date=%Yw%m"):
        assert run("init", "tape.csv", "--date-format", given, "--force")[0] == 0
        assert run("check", "tape.csv", "--config", "survlgd.toml")[0] == 0


def test_a_yearly_triangle():
    rows = table("vintage,year,ead,amount\n2019,2019,1000,100\n2019,2020,1000,80\n2020,2020,1000,120")
    book = survlgd.read_portfolio(
        rows, columns={"account_id": "vintage", "default_date": "vintage", "date": "year"}
    )
    close(book.recovery_curve()[[10, 11, 23]], [0, 0.11, 1 - 0.89 * (1 - 80 / 900)])
    assert "years-as-dates" in book.findings["code"].tolist()


def test_an_id_of_several_columns():
    dates = ["2020-01", "2020-02", "2020-03"]
    rows = pd.concat([tape(dates, trust="X"), tape(dates, trust="Y", amount=[0, 0, 50])])
    columns = {"account_id": ["trust", "loan_id"]}
    terms = pd.DataFrame({"trust": ["Y", "X"], "loan_id": 1, "score": [2, 1]})
    accounts = survlgd.read_portfolio(rows, terms, columns=columns).accounts
    assert accounts[["recovery_rate", "score"]].T.to_dict("list") == {"X 1": [0.1, 1], "Y 1": [0.05, 2]}
    book = survlgd.read_portfolio(
        terms.assign(ead=1000, default_date="2020-01-31"),
        rows[["trust", "loan_id", "date", "amount"]],
        columns=columns,
    )
    assert book.accounts["recovery_rate"].to_dict() == {"Y 1": 0.05, "X 1": 0.1}


@pytest.mark.parametrize("word", ["NA", "NULL", "nan"])
def test_a_word_for_none_is_no_id(word, tmp_path):
    tape(["2020-01", "2020-02", "2020-03"], loan_id=["A", word, "B"]).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(survlgd.InputError, match=rf"row 3 \('{word}'\): no id"):
        survlgd.read_tape(tmp_path / "t.csv")


def test_a_difference_of_columns():
    rows = tape(["2020-01", "2020-02", "2020-03"], refund=[0, 0, 30])
    assert survlgd.read_tape(rows, columns={"amount": "amount - refund"}).payments["amount"].tolist() == [70]
    wide = table("account_id,lent,repaid,M1,M2\n1,1000,600,40,60")
    close(survlgd.read_portfolio(wide, columns={"ead": "lent - repaid"}).accounts["recovery_rate"], [0.25])


def test_accounts_where_takes_their_payments_along_and_needs_no_terms_of_the_others():
    accounts = table("account_id,status,ead,default_date\n1,bad,100,2020-01-15\n2,good,,")
    payments = table("account_id,date,amount\n1,2020-02-15,10\n2,2020-02-15,70")
    book = survlgd.read_portfolio(accounts, payments, accounts_where={"status": "bad"})
    assert book.accounts["recovery_rate"].to_dict() == {1: 0.1}
    assert log_line(book, "payments of the accounts that accounts_where")["amount"] == -70
    assert log_line(book, "accounts left out by accounts_where")["accounts"] == 1
    assert not (book.findings["level"] == "warning").any()
    with pytest.raises(survlgd.InputError, match="no row has 'lost'"):
        survlgd.read_portfolio(accounts, payments, accounts_where={"status": "lost"})


def test_basis_points():
    rows = table("account_id,ead,lgd\n1,10,9999.6\n2,10,2500")
    with pytest.raises(survlgd.InputError, match="basis-points"):
        survlgd.read_portfolio(rows)
    close(survlgd.read_portfolio(rows, rate_unit="basis-points").accounts["recovery_rate"], [0.00004, 0.75])


def test_rs_files():
    """`tests/r_answers/files.R` wrote them. The .RData is of R's older format, in a Windows code page."""
    folder = PROJECT / "tests/r_answers"
    for sources in ([folder / "accounts.rds", folder / "book.RData"], [folder / "book.RData"]):
        accounts = survlgd.read_portfolio(*sources, horizon=2).accounts
        assert accounts["recovery_rate"].to_dict() == {1: 0.1, 2: 0.25}
        assert accounts["town"].tolist() == ["Zürich", "Orléans"]
        assert accounts["grade"].cat.categories.tolist() == ["low", "high"]
        assert accounts["default_date"].dt.day.tolist() == [15, 20]
    polish = survlgd.read_portfolio(folder / "book.RData", horizon=2, encoding="cp1251").accounts
    assert polish["town"].tolist() == ["Zьrich", "Orlйans"]


def test_a_file_that_is_not_rs_is_refused(tmp_path):
    (tmp_path / "a.rds").write_text("account_id,ead\n1,2\n")
    with pytest.raises(survlgd.InputError, match=r"a\.rds cannot be read"):
        survlgd.read_portfolio(tmp_path / "a.rds")


def defaults_found(run, rows_file, settings, folder):
    code, _, errors = run("defaults", rows_file, "--config", EXAMPLES / settings, "--out", folder)
    assert code == 0, errors
    accounts = pd.read_csv(folder / "accounts.csv", index_col="account_id")
    flows = pd.read_csv(folder / "payments.csv").groupby("account_id").sum(numeric_only=True)
    return accounts[["ead", "outcome"]].join(flows).fillna(0).T.to_dict("list")


def test_the_settings_for_fannie_mae(run, tmp_path):
    names = tomllib.loads((EXAMPLES / "fannie_mae.toml").read_text())["names"]
    assert len(names) == 108
    rows = table(
        """LOAN_ID,ACT_PERIOD,CURRENT_UPB,DLQ_STATUS,Zero_Bal_Code,DISPOSITION_DATE,NET_SALES_PROCEEDS,FORECLOSURE_COSTS
        1,'112009,200000,'02,,,,
        1,'122009,200000,'03,,,,
        1,'012010,0,XX,'09,'062010,150000,4000
        2,'112009,90000,'00,,,,
        2,'122009,89000,'00,,,,
        2,'012010,0,XX,'01,,,
        3,'112009,100000,'00,,,,
        3,'122009,100000,'01,,,,
        3,'012010,0,XX,'03,'012010,80000,"""
    ).replace("'", "", regex=True)
    rows.reindex(columns=names).to_csv(tmp_path / "2007Q1.csv", sep="|", header=False, index=False)
    assert defaults_found(run, tmp_path / "2007Q1.csv", "fannie_mae.toml", tmp_path / "out") == {
        1: [200_000, "written_off", 150_000, 4000],
        3: [100_000, "written_off", 80_000, 0],
    }


def test_the_settings_for_sec_auto_loans(run, tmp_path):
    columns = {
        "assetNumber": np.repeat([1, 2], 3),
        "reportingPeriodEndingDate": ["01-31-2020", "02-29-2020", "03-31-2020"] * 2,
        "reportingPeriodActualEndBalanceAmount": [9000, 0, 0, 300, 0, 0],
        "currentDelinquencyStatus": [60, 0, 0, 0, 0, 0],
        "actualPrincipalCollectedAmount": [0, 0, 0, 280, 260, 0],
        "actualInterestCollectedAmount": [0, 0, 0, 3, 2, 0],
        "chargedoffPrincipalAmount": [0, 9000, 0, 0, 40, 0],
        "recoveredAmount": [0, 0, 4000, 0, 0, 0],
        "zeroBalanceCode": [None, 4, 4, None, 1, 1],
    }
    pd.DataFrame(columns).to_csv(tmp_path / "ee.csv", index=False)
    found = defaults_found(run, tmp_path / "ee.csv", "sec_auto_loans.toml", tmp_path / "out")
    assert found == {1: [9000, "written_off", 4000]}


def test_the_settings_for_lending_club(run, tmp_path):
    (tmp_path / "loans.csv").write_text(
        "Notes offered by Prospectus\n"
        "id,funded_amnt,int_rate,loan_status,total_rec_prncp,recoveries,collection_recovery_fee\n"
        ",1000,10.5%,Charged Off,400,70,10\n,2000,7.5%,Fully Paid,2000,0,0\n,1000,12%,Charged Off,600,50,10\n"
    )
    code, shown, errors = run("check", tmp_path / "loans.csv", "--config", EXAMPLES / "lending_club.toml")
    assert code == 0, errors
    assert "90.0%" in shown


def test_accounts_without_ids_are_scored_by_their_numbers(simulated, run, tmp_path):
    survlgd.Cox("log(ead)").fit(simulated.portfolio()).save(tmp_path / "cox.json")
    (tmp_path / "new.csv").write_text("id,ead\n,1000\n,2000\n")
    arguments = (tmp_path / "cox.json", tmp_path / "new.csv", "--column", "account_id=")
    assert run("predict", *arguments, "--out", tmp_path / "lgd.csv")[0] == 0
    assert pd.read_csv(tmp_path / "lgd.csv")["account_id"].tolist() == [1, 2]
