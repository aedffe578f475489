import struct
import sys
import zipfile
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from pyarrow import parquet
from support import WORKED_ACCOUNTS, WORKED_PAYMENTS, same_records, table, worked_book

import survlgd

ACCOUNTS = table(WORKED_ACCOUNTS).astype({"default_date": "datetime64[ns]", "close_date": "datetime64[ns]"})
PAYMENTS = table(WORKED_PAYMENTS).astype({"date": "datetime64[ns]"})
TABLES = {"Accounts": ACCOUNTS, "Cash": PAYMENTS}


def check(*sources, **options):
    same_records(survlgd.read_portfolio(*sources, horizon=3, as_of="2024-06-30", **options), worked_book())


def cells(frame):
    """Row, column and value, with dates as Excel's counts of days."""
    for row, values in enumerate([frame.columns, *frame.to_numpy(object)]):
        for column, value in enumerate(values):
            if not pd.isna(value):
                yield (
                    row,
                    column,
                    (value - pd.Timestamp("1899-12-30")).days if isinstance(value, pd.Timestamp) else value,
                )


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        pl.from_pandas,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.set_index("account_id"),
    ],
)
def test_tables_in_memory(convert):
    check(convert(ACCOUNTS), convert(PAYMENTS))


def test_parquet_as_a_file_and_as_a_folder(tmp_path):
    ACCOUNTS.to_parquet(tmp_path / "accounts.parquet")
    parquet.write_to_dataset(
        pa.Table.from_pandas(PAYMENTS), tmp_path / "payments", partition_cols=["account_id"]
    )
    (tmp_path / "payments" / "_SUCCESS").touch()
    check(tmp_path / "accounts.parquet", tmp_path / "payments")


def test_xlsx_with_both_tables_and_titles(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="xlsxwriter") as writer:
        pd.DataFrame({"Notes": ["for the committee"]}).to_excel(writer, sheet_name="Read me", index=False)
        for name, frame in TABLES.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
            writer.sheets[name].write(0, 0, "Extract of June")
    check(tmp_path / "book.xlsx")


def test_two_sheets_of_accounts_are_a_question(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="xlsxwriter") as writer:
        for name, frame in (TABLES | {"Old": ACCOUNTS.head(2)}).items():
            frame.to_excel(writer, sheet_name=name, index=False)
    with pytest.raises(survlgd.InputError, match="with sheet="):
        check(tmp_path / "book.xlsx")
    check(tmp_path / "book.xlsx", sheet="Accounts", payments_sheet="Cash")


def test_an_error_cell_is_not_a_blank(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="xlsxwriter") as writer:
        pd.DataFrame({"id": ["A", "B"], "ead": 9, "months_observed": 2, "M1": 1, "M2": 2}).to_excel(
            writer, index=False
        )
        writer.sheets["Sheet1"].write_formula(1, 3, "=Z1", None, "#REF!")
        writer.book.add_worksheet("Pivot").write_row(0, 0, ["Sum", "Sum"])
    with pytest.raises(survlgd.InputError, match="column 'M1', row 2"):
        survlgd.read_portfolio(tmp_path / "book.xlsx")


def test_pandas_own_types():
    accounts = ACCOUNTS.assign(
        default_date=ACCOUNTS["default_date"].dt.to_period("M"), band=pd.cut(ACCOUNTS["ead"], 2)
    )
    check(
        accounts, PAYMENTS.assign(date=PAYMENTS["date"].dt.to_period("D")).set_index(["account_id", "date"])
    )


def test_xls(tmp_path):
    workbook = xlwt.Workbook()
    for name, frame in TABLES.items():
        sheet = workbook.add_sheet(name)
        for cell in cells(frame):
            sheet.write(*cell)
    workbook.save(tmp_path / "book.xls")
    check(tmp_path / "book.xls")


def test_xlsb(tmp_path):
    """No library writes the format, so this writes the few records of [MS-XLSB] that a table needs."""

    def record(kind, body=b""):
        return (
            (bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7]))
            + bytes([len(body)])
            + body
        )

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheets, links = b"", ""
    with zipfile.ZipFile(tmp_path / "book.xlsb", "w") as archive:
        for number, (name, frame) in enumerate(TABLES.items(), 1):
            data = record(148, struct.pack("<4I", 0, len(frame), 0, frame.shape[1] - 1)) + record(145)
            for row, column, value in cells(frame):
                place = struct.pack("<II", column, 0)
                data += record(0, struct.pack("<I", row) + bytes(13)) * (column == 0)
                data += (
                    record(6, place + text(value))
                    if isinstance(value, str)
                    else record(5, place + struct.pack("<d", value))
                )
            archive.writestr(
                f"xl/worksheets/sheet{number}.bin", record(129) + data + record(146) + record(130)
            )
            sheets += record(156, struct.pack("<II", 0, number) + text(f"rId{number}") + text(name))
            links += f'<Relationship Id="rId{number}" Target="worksheets/sheet{number}.bin"/>'
        archive.writestr("xl/workbook.bin", record(131) + record(143) + sheets + record(144) + record(132))
        archive.writestr("xl/_rels/workbook.bin.rels", f"<Relationships>{links}</Relationships>")
        archive.writestr(
            "_rels/.rels",
            '<Relationships><Relationship Id="rId1" '
            'Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument" '
            'Target="xl/workbook.bin"/></Relationships>',
        )
    check(tmp_path / "book.xlsb")


def test_stata(tmp_path):
    for name, frame in TABLES.items():
        pyreadstat.write_dta(frame, str(tmp_path / f"{name}.dta"))
    check(tmp_path / "Accounts.dta", tmp_path / "Cash.dta")


def test_sas():
    folder = Path(__file__).parents[1] / "r_answers"
    books = (
        survlgd.read_portfolio(folder / f"simulated_accounts.{kind}", folder / "simulated_payments.csv")
        for kind in ("sas7bdat", "csv")
    )
    same_records(*books)


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    (tmp_path / "a.sas7bdat").write_bytes(b"data")
    with pytest.raises(survlgd.SurvlgdError, match=r"\[sas\]"):
        survlgd.read_portfolio(tmp_path / "a.sas7bdat")
