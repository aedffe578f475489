"""What is ambiguous is asked, what is wrong is named, and what is safe is counted."""

import gzip

import pandas as pd
import pytest
from support import close, log_line, quietly

import survlgd
from survlgd.io import limits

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
    with pytest.raises(survlgd.InputError, match=f"--{flag} "):
        read(accounts, payments)
    assert cash(read(accounts, payments, **answer)) == expected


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
