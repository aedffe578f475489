"""Ordinary exports, and what other programs write, give the same book as tidy files do."""

import datetime
import uuid
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from support import close, quietly, table

import survlgd

ACCOUNTS = "account_id,default_date,ead\nK1,2022-02-14,2000\nK2,2022-03-25,800\n"
HEADER = "account_id,date,amount\n"
ROWS = ["K1,2022-03-18,150\n", "K1,2022-05-19,250\n", "K2,2022-05-23,80\n", "K2,2022-10-27,320\n"]
PAYMENTS = HEADER + "".join(ROWS)
RIGHT = [0.2, 0.5]


@pytest.fixture
def save(tmp_path):
    def save(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def rates(*sources, **options):
    return survlgd.read_portfolio(*sources, **options).accounts["recovery_rate"]


def dated(*dates):
    rows = (row.replace(row.split(",")[1], date) for row, date in zip(ROWS, dates, strict=True))
    return HEADER + "".join(rows)


LEDGERS = {
    "page headers": HEADER + "".join(ROWS[:2]) + "Page 2 of 2\n" + HEADER + "".join(ROWS[2:]),
    "a footer": PAYMENTS + "\n(4 rows affected)\n",
    "rules": HEADER + "----------,----,------\n" + "".join(ROWS) + "======================\n",
    "subtotals": HEADER
    + "".join(ROWS[:2])
    + "Razem K1,,400\n"
    + "".join(ROWS[2:])
    + "Razem K2,,400\n,,800\n",
    "credit and debit": "account_id,date,credit,debit\n"
    "K1,2022-03-18,410,\nK1,2022-05-19,,10\nK2,2022-05-23,400,\n",
    "CR and DR": HEADER + "K1,2022-03-18,410.00 CR\nK1,2022-05-19,10.00 DR\nK2,2022-05-23,400.00 CR\n",
    "German": dated("18. März 2022", "19. Mai 2022", "23. Mai 2022", "27. Okt. 2022"),
    "French": dated("18 mars 2022", "19 mai 2022", "23 mai 2022", "27 octobre 2022"),
    "Spanish": dated("18-mar-2022", "19-may-2022", "23 de mayo de 2022", "27-oct-2022"),
    "Polish": dated("18 marca 2022", "19 maja 2022", "23 maj 2022", "27 paź 2022"),
    "Italian": dated("18-MAR-2022", "19-MAG-2022", "23-MAG-2022", "27-OTT-2022"),
}


@pytest.mark.filterwarnings("ignore:.*set against the credits")
@pytest.mark.parametrize("name", LEDGERS)
def test_a_ledger_as_it_was_printed(save, name):
    close(rates(save("a.csv", ACCOUNTS), save("p.csv", LEDGERS[name])), RIGHT)


@pytest.mark.parametrize("given", ["folder", "glob", "list"])
def test_a_ledger_split_over_files_is_united_by_column_name(save, tmp_path, given):
    first = save("cash/spring.csv", HEADER + "".join(ROWS[:3]))
    second = save("cash/autumn.csv", "Amount;Account ID;Date\n320;K2;2022-10-27\n")
    source = {"folder": tmp_path / "cash", "glob": str(tmp_path / "cash" / "*.csv"), "list": [first, second]}
    close(rates(save("a.csv", ACCOUNTS), source[given]), RIGHT)


def test_a_file_that_is_left_unread_is_named(save, tmp_path):
    save("cash/2021.csv", HEADER + "".join(ROWS[:3]))
    save("cash/2022.export", HEADER + ROWS[3])
    with pytest.warns(survlgd.SurvlgdWarning, match=r"2022\.export was not read"):
        rates(save("a.csv", ACCOUNTS), tmp_path / "cash")


def test_files_without_headers(save):
    accounts = save("a.csv", ACCOUNTS.split("\n", 1)[1])
    names = {
        "names": ["account_id", "default_date", "ead"],
        "payments_names": ["account_id", "date", "amount"],
    }
    close(rates(accounts, save("p.csv", "".join(ROWS)), **names), RIGHT)


@pytest.mark.parametrize("never", ["9999-12-31", "4712-12-31", "0001-01-01", "1900-01-01", "0000-00-00"])
def test_a_placeholder_is_no_closure(save, never):
    accounts = table(ACCOUNTS).assign(close_date=[never, "2022-10-27"]).to_csv(index=False)
    book = survlgd.read_portfolio(save("a.csv", accounts), save("p.csv", PAYMENTS))
    assert book.accounts["closed"].tolist() == [False, True]


def test_wide_blocks_with_a_prefix_and_sums_of_blocks():
    accounts = table(ACCOUNTS).assign(default_date="2022-02-14")
    close(rates(accounts.assign(pay_202203=[100, 0], pay_202204=[300, 400])), RIGHT)
    blocks = accounts.assign(IN1=[100, 0], IN2=[0, 150], SALE1=[0, 250], SALE2=[300, 0])
    close(rates(blocks, columns={"amount": ["IN*", "SALE*"]}), RIGHT)


def test_a_loan_that_defaults_twice_has_its_payments_shared_by_date():
    accounts = table("account_id,default_date,ead\nK1,2022-02-14,2000\nK1,2022-05-20,800")
    close(rates(accounts, table(PAYMENTS).assign(account_id="K1")), RIGHT)


@pytest.mark.parametrize(
    ("text", "joined"),
    [
        ("year,gdp\n2021,1.5\n2022,2.5\n", [2.5, 2.5]),
        ("quarter,gdp\n2021-Q4,1.5\nQ1 2022,2.5\n2022Q2,9\n", [2.5, 2.5]),
        ("observation_date,gdp\n2022-01-01,1.5\n2022-02-01,.\n2022-03-01,2.5\n", [1.5, 2.5]),
    ],
)
def test_macro_tables_by_year_by_quarter_and_with_gaps(save, text, joined):
    book = survlgd.read_portfolio(table(ACCOUNTS), table(PAYMENTS))
    close(book.with_macro(save("macro.csv", text)).accounts["gdp"], joined)


@quietly
def test_outcome_tables_that_lack_a_role():
    close(rates(pd.DataFrame({"ead": [2000, 800], "lgd": [0.8, 0.5]})), RIGHT)
    close(rates(pd.DataFrame({"account_id": [1, 2], "lgd": [0.8, 0.5]})), RIGHT)
    close(rates(pd.DataFrame({"account_id": [1, 2], "ead": [2000, 800], "recovered": 400})), RIGHT)


def test_levels_that_differ_only_in_form_are_one():
    towns = ["São Paulo", "Sa\u0303o\u00a0Paulo", " São  Paulo"]
    book = survlgd.read_portfolio(pd.DataFrame({"ead": 1, "lgd": 0.5, "town": towns}))
    assert set(book.accounts["town"]) == {"São Paulo"}


def test_a_rate_table_in_percent_is_a_question(save):
    book = survlgd.read_portfolio(table(ACCOUNTS), table(PAYMENTS))
    with pytest.raises(survlgd.InputError, match="rate_unit='percent'"):
        survlgd.calibrate(book, rates=save("rates.csv", "date,rate\n2022-01-01,-0.57\n2022-03-01,-0.49\n"))


def test_parquet_files_with_differing_schemas(tmp_path):
    table(PAYMENTS).head(3).to_parquet(tmp_path / "1.parquet")
    table(PAYMENTS).tail(1).assign(amount=340.5, cost=20.5).to_parquet(tmp_path / "2.parquet")
    with pytest.warns(survlgd.SurvlgdWarning, match="'cost' is blank in"):
        close(rates(table(ACCOUNTS), tmp_path), RIGHT)


def test_a_delta_table_is_read_without_its_superseded_files(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(tmp_path, table(PAYMENTS).assign(amount=7))
    deltalake.write_deltalake(tmp_path, table(PAYMENTS), mode="overwrite")
    close(rates(table(ACCOUNTS), tmp_path), RIGHT)


def test_ids_as_bytes():
    def with_ids(text, make):
        frame = table(text)
        return pa.table(frame).set_column(0, "account_id", pa.array(map(make, frame["account_id"])))

    for make in (str.encode, lambda name: uuid.uuid5(uuid.NAMESPACE_OID, name).bytes):
        close(rates(with_ids(ACCOUNTS, make), with_ids(PAYMENTS, make)), RIGHT)


def test_a_local_midnight_stored_as_utc_is_told_and_mended():
    payments = table(PAYMENTS).assign(date=["2022-03-01", "2022-05-01", "2022-05-01", "2022-10-01"])
    instants = pd.to_datetime(payments["date"]).dt.tz_localize("Europe/Prague").dt.tz_convert("UTC")
    with pytest.warns(survlgd.SurvlgdWarning, match="time_zone='Europe/Berlin'"):
        survlgd.read_portfolio(table(ACCOUNTS), payments.assign(date=instants))
    mended = survlgd.read_portfolio(
        table(ACCOUNTS), payments.assign(date=instants), time_zone="Europe/Prague"
    )
    assert (
        mended.records()["month"].tolist()
        == survlgd.read_portfolio(table(ACCOUNTS), payments).records()["month"].tolist()
    )


@pytest.mark.parametrize(("form", "value"), [("%tm", 745), ("%tdDD.NN.CCYY", 22690), ("%tq", 248)])
def test_statas_date_formats(tmp_path, form, value):
    pyreadstat = pytest.importorskip("pyreadstat")
    accounts = table(ACCOUNTS).assign(default_date=float(value))
    pyreadstat.write_dta(accounts, str(tmp_path / "a.dta"), variable_format={"default_date": form})
    book = survlgd.read_portfolio(tmp_path / "a.dta", table(PAYMENTS))
    assert str(book.accounts["default_date"].iloc[0])[:7] == ("2022-01" if form == "%tq" else "2022-02")


@pytest.fixture
def workbook(tmp_path):
    def workbook(edit, rows=None):
        book = openpyxl.Workbook()
        for row in rows or [line.split(",") for line in PAYMENTS.split()]:
            book.active.append(row)
        edit(book)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


def test_a_formula_that_was_never_computed_is_no_blank(workbook):
    path = workbook(lambda book: book.active.cell(3, 3, "=C2+100"))
    with pytest.raises(survlgd.InputError, match=r"row 3.*open and save it"):
        rates(table(ACCOUNTS), path)


def test_merged_ids_are_filled_down(workbook):
    close(rates(table(ACCOUNTS), workbook(lambda book: book.active.merge_cells("A2:A3"))), RIGHT)


def test_a_hidden_sheet_is_never_read_in_silence(workbook):
    def hide(book):
        book.active.sheet_state = "hidden"
        book.active = book.create_sheet()
        book.active.append(["Konto", "Betrag"])

    with pytest.warns(survlgd.SurvlgdWarning, match="is a hidden sheet"):
        close(rates(table(ACCOUNTS), workbook(hide)), RIGHT)


def test_a_sheet_that_runs_on_into_the_next(workbook):
    def run_on(book):
        book.active.delete_rows(5)
        book.create_sheet().append(ROWS[3].strip().split(","))

    close(rates(table(ACCOUNTS), workbook(run_on)), RIGHT)


def test_the_1904_date_system_however_it_is_spelt(workbook, tmp_path):
    rows = [["account_id", "default_date", "ead"], ["K1", datetime.date(2022, 2, 14), 2000]]
    path = workbook(lambda book: setattr(book, "epoch", datetime.datetime(1904, 1, 1)), rows)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "true.xlsx", "w") as new:
        assert b'date1904="1"' in old.read("xl/workbook.xml")
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'date1904="1"', b'date1904="true"'))
    book = survlgd.read_portfolio(tmp_path / "true.xlsx", table(PAYMENTS).head(2))
    assert book.accounts["default_date"].tolist() == [pd.Timestamp("2022-02-14")]
