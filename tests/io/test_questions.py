"""What is ambiguous is asked, what is wrong is named, and what is safe is counted."""

import gzip

import pandas as pd
import pytest
from support import close, log_line, quietly

import survlgd
from survlgd import limits
from survlgd.options import spelling_flags

ACCOUNTS = "account_id,default_date,ead\nA,2024-01-15,1000\nB,2024-01-20,500\n"
PAYMENTS = "account_id,date,amount\nA,2024-02-10,100\nB,2024-03-10,50\n"


@pytest.fixture
def read(tmp_path):
    def read(accounts=ACCOUNTS, payments=PAYMENTS, **options):
        given = {"accounts.csv": accounts, "payments.csv": payments}
        for name, data in given.items():
            (tmp_path / name).write_bytes(data if isinstance(data, bytes) else (data or "").encode())
        return survlgd.read_portfolio(
            *(tmp_path / name for name, data in given.items() if data is not None), **options
        )

    return read


def cash(book):
    return (book.accounts["recovery_rate"] * book.accounts["ead"]).round(6).tolist()


QUESTIONS = [
    (ACCOUNTS, "account_id,date,amount\nA,2024-02-10,1.000 €\n", {"decimal": ","}, [1000, 0]),
    ("account_id;ead;lgd;nace\nA;1.500;0;47.11\n", None, {"decimal": ","}, [1500]),
    (ACCOUNTS, "account_id,date,amount,drawing\nA,2024-02-10,100,-20\n", {"drawings": "negative"}, [80, 0]),
    (
        ACCOUNTS,
        "account_id,date,amount,code\nA,2024-02-10,100,PMT\nA,2024-02-11,9,WRITE_OFF\n",
        {"columns": {"type": "code"}, "types": {"PMT": "recovery", "WRITE_OFF": "ignore"}},
        [100, 0],
    ),
    (ACCOUNTS, "account_id,year,month,amount\nA,2024,2,100\n", {"columns": {"month": "month"}}, [100, 0]),
    (
        "account_id,default_date,ead\nA,20/01/15,1000\nB,20/01/28,500\n",
        "account_id,date,amount\nA,20/02/14,60\nA,20/02/28,40\n",
        {"date_order": "ymd"},
        [100, 0],
    ),
    (ACCOUNTS, "account_id,date,amount\nA,02/03/2024,100\n", {"date_order": "dmy"}, [100, 0]),
    (ACCOUNTS, "account_id;date;amount\nA;2024-02-10;1.000\nB;2024-02-10;50\n", {"decimal": ","}, [1000, 50]),
    (ACCOUNTS, "account_id,period,amount\nA,2,100\n", {"columns": {"month": "period"}}, [100, 0]),
    (ACCOUNTS, "account_id,date,amount\nA,2,100\n", {"columns": {"month": "date"}}, [100, 0]),
    (ACCOUNTS, "account_id,date,amount\nA,23420,100\n", {"date_origin": "sas"}, [100, 0]),
    (ACCOUNTS, "account_id,date,amount\nA,2024-02-10,-100\n", {"receipts": "negative"}, [100, 0]),
    (ACCOUNTS, "account_id,date,amount,cost\nA,2024-02-10,100,-20\n", {"costs": "negative"}, [80, 0]),
    (ACCOUNTS, PAYMENTS + "A,2024-03-10,\n", {"blanks": "zero"}, [100, 50]),
    (
        ACCOUNTS,
        "account_id,date,amount,type\nA,2024-02-10,100,payment\nA,2024-02-11,30,fee\n",
        {"types": {"fee": "cost"}},
        [70, 0],
    ),
    (
        ACCOUNTS,
        "account_id,date,amount,kind\nA,2024-02-10,100,recovery\nA,2024-02-11,30,drawing\n",
        {"columns": {"type": "kind"}},
        [70, 0],
    ),
    (
        "Loan ID,Case No,default_date,ead\nA,1,2024-01-15,1000\nB,2,2024-01-20,500\n",
        PAYMENTS,
        {"columns": {"account_id": "Loan ID"}},
        [100, 50],
    ),
    (
        "account_id,months_observed,ead,rate\nA,12,1000,25\n",
        "account_id,month,amount\nA,12,100\n",
        {"rate_unit": "percent"},
        [80],
    ),
    ("account_id,ead,M1,M2,M3\nA,100,5,,\nB,100,,7,1\n", None, {"blanks": "zero"}, [5, 8]),
]


@pytest.mark.parametrize(("accounts", "payments", "answer", "expected"), QUESTIONS)
def test_a_question_names_the_option_that_settles_it(read, accounts, payments, answer, expected):
    flag = {"columns": "column", "types": "type"}.get(*[next(iter(answer))] * 2).replace("_", "-")
    with spelling_flags(), pytest.raises(survlgd.InputError, match=f"--{flag} "):
        read(accounts, payments)
    with pytest.raises(survlgd.InputError, match=f" {next(iter(answer))}=") as raised:
        read(accounts, payments)
    assert "--" not in str(raised.value)
    assert cash(read(accounts, payments, **answer)) == expected


def test_a_named_column_that_is_missing_has_a_code(read):
    with pytest.raises(survlgd.InputError) as raised:
        read(ACCOUNTS, PAYMENTS, columns={"date": "when"})
    (problem,) = raised.value.problems
    assert (problem.code, problem.values["role"], problem.values["column"]) == (
        "no-such-column",
        "date",
        "when",
    )


def test_another_date_column_settles_the_order(read):
    accounts = "account_id,default_date,ead\nA,15/01/2024,1000\n"
    assert read(accounts, "account_id,date,amount\nA,02/03/2024,100\n").records()["month"].tolist() == [2, 2]


def test_trailing_blanks_of_a_triangle_are_unobserved(read):
    book = read(
        "id,default_date,ead,M1,M2,M3\nA,2024-01-31,100,5,0,1\nB,2024-02-29,100,0,7,\nC,2024-03-31,100,2,,\n",
        None,
    )
    assert book.accounts["months_observed"].tolist() == [3, 2, 1]


def test_ids_keep_their_spelling_and_match_across_files(read):
    book = read(
        "account_id,default_date,ead\n007,2024-01-15,1000\n123,2024-01-20,500\n",
        "account_id,date,amount\n007,2024-02-10,100\n123.0,2024-02-10,50\n",
    )
    assert (list(book.accounts.index), cash(book)) == (["007", "123"], [100, 50])


def test_ids_of_a_data_frame_keep_their_type(simulated):
    assert pd.api.types.is_integer_dtype(simulated.portfolio().accounts.index)


def test_text_codes_in_a_number_column_are_reported(read):
    rows = "".join(f"{at},100,0.5,{'REFUSED' if at == 7 else 1000 + at}\n" for at in range(60))
    with pytest.warns(survlgd.SurvlgdWarning, match="'income' read as missing: 'REFUSED'.*row 9"):
        book = read("account_id,ead,lgd,income\n" + rows, None)
    assert book.accounts["income"].isna().sum() == 1


@pytest.mark.parametrize(
    "accounts",
    [
        "account_id,ead,M1\nA,1000,100\nB,500,50\nTotal portfolio,1500,150\n",
        "account_id,ead,M1\nA,1000,100\nSubtotal,1000,100\nB,500,50\n",
        "account_id;ead;M1\nA;1.000,00;100\nB;500,00;50\n;1.500,00;\n",
        "account_id,ead,M1\nA,1000,100\nB,500,50\nGenerated by the collections system\n",
    ],
)
def test_totals_and_footers_are_no_accounts(read, accounts):
    book = read(accounts, None)
    assert (cash(book), log_line(book, "totals")["rows"]) == ([100, 50], 1)


@quietly
def test_a_reversal_undoes_a_receipt_whatever_its_sign(read):
    rows = "account_id,month,amount,type\nA,1,100,payment\nA,1,30,reversal\nA,1,-20,reversal\n"
    assert cash(read(payments=rows)) == [50, 0]


def test_dashes_beside_zeros_are_blanks(read):
    book = read("id,default_date,ead,M1,M2\nA,2024-01-31,100,0,1\nB,2024-02-29,100,5,-\n", None)
    assert book.accounts["months_observed"].tolist() == [2, 1]


@pytest.mark.parametrize("columns", ["2024-02,2024-03,cost_1", "M1,M2,cost_3", "M1,legal_cost_1,cost_1"])
def test_costs_of_a_wide_panel_are_never_lost(read, columns):
    with pytest.raises(survlgd.InputError, match="cost_"):
        read(f"id,default_date,ead,{columns}\nA,2024-01-31,100,5,5,5\n", None)


@quietly
def test_a_long_panel_keeps_only_what_was_known_at_default(read):
    book = read(
        ""
        "id,default_date,ead,month,amount,sued,outcome\nA,2024-01-31,100,1,5,,open\nA,2024-01-31,100,2,5,yes,sold\n",
        None,
    )
    assert ("sued" in book.accounts, book.accounts["outcome"].tolist()) == (False, ["sold"])


def test_an_id_with_a_thousands_mark_is_not_matched_to_another(read):
    with pytest.warns(survlgd.SurvlgdWarning, match="no known account"):
        book = read(
            "account_id;months_observed;ead\n1;1;100\n2;1;100\n",
            "account_id;month;amount\n1.000;1;7\n2;1;5\n",
        )
    assert cash(book) == [0, 5]


def test_stand_ins_for_no_date_and_oracle_times(read):
    book = read(
        "account_id,default_date,ead,close_date\nA,15-JAN-24 12.00.00.000000 AM,1000,1900-01-01\nB,20-JAN-24 "
        "01.30.00 PM,500,00.00.0000\n"
    )
    assert (cash(book), book.accounts["closed"].any()) == ([100, 50], False)


def test_percent_signs(read):
    close(read("account_id;ead;lgd\n1;100;12,5%\n2;100;100 %\n", None).accounts["recovery_rate"], [0.875, 0])
    with pytest.raises(survlgd.InputError, match=r"For 5% write 0\.05"):
        read(rate=5)


def test_repeated_rows_can_be_left_out(read):
    book = read(payments=PAYMENTS + "A,2024-02-10,100\n", repeated="drop")
    assert (cash(book), log_line(book, "repeated")["examples"]) == ([100, 50], "payments.csv row 4")


@quietly
def test_a_central_european_code_page(read):
    accounts = "account_id,ead,lgd,town\n1,100,0.5,Wrocław\n2,100,0.5,Łódź\n".encode("cp1250")
    assert read(accounts, None).accounts["town"].tolist() == ["Wrocław", "Łódź"]


def test_all_problems_come_at_once_with_file_column_and_row(read):
    with pytest.raises(survlgd.InputError) as raised:
        read(ACCOUNTS + "A,2024-02-30,abc\n", "account_id,date,amount\nA,2024-02-10,1O0\n")
    places = [problem.split(":")[0] for problem in raised.value.problems]
    assert places == [
        "accounts.csv, column 'account_id', rows 2 ('A'), 4 ('A')",
        "accounts.csv, column 'ead', row 4 ('abc')",
        "accounts.csv, column 'default_date', row 4 ('2024-02-30')",
        "payments.csv, column 'amount', row 2 ('1O0')",
    ]


@pytest.mark.parametrize(
    ("payments", "message"),
    [
        ("", "is empty"),
        ("account_id,date,amount\n" + "A,2024-02-10,100.25\n" * 20 + "A,2024-02-10,10", "cut short"),
        (bytes(range(256)) * 4, "binary"),
        (PAYMENTS + "B,2024-0", "row 4 has 2"),
        (PAYMENTS.replace("A,", '"A,'), "quote"),
        (PAYMENTS.replace(",100", ',"100'), "quote"),
        (gzip.compress(PAYMENTS.encode())[:-12], "cut short"),
        (b"PAR1" + bytes(40), "damaged"),
        (b"PK\3\4" + bytes(40), "damaged"),
        (PAYMENTS.encode("utf-16")[:-1], "cut short"),
        ("account_id,date\nA,2024-02-10\n", "no column for amount"),
        ("account_id,date,amount,amount\nA,2024-02-10,1,2\n", "twice"),
        ("account_id,date,amount\nX,2024-02-10,1\n", "none of its 1 row has an account"),
        ("account_id,date,amount\nA,2024-02-10,$1\nA,2024-03-10,€1\n", "one currency"),
        (PAYMENTS + "A," + "9" * 3 * limits.MAX_LINE_BYTES, "line longer"),
        (",".join(f"c{at}" for at in range(limits.MAX_COLUMNS + 1)) + "\n", "the limit is 10,000"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_damaged_file_gets_a_clear_error(read, payments, message):
    with pytest.raises(survlgd.InputError, match=rf"payments\.csv.*{message}"):
        read(payments=payments)


def test_limits_on_unpacked_size_and_horizon(read):
    with pytest.raises(survlgd.InputError, match="unpacks to more than"):
        read(payments=gzip.compress(b"0" * (limits.ANY_RATIO_BYTES + 1)))
    with pytest.raises(survlgd.InputError, match="from 1 to 600"):
        read(horizon=601)
