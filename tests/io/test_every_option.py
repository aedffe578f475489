"""Each option is used or refused in each layout, and each remedy that a message names works."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import close, quietly, table

import survlgd
from survlgd.options import TapeOptions

pytestmark = quietly
DATES = ["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30", "2020-05-31"]


def layouts():
    """Each with all the columns that it can have, so that an option has something to act on."""
    terms = {"ead": 1000.0, "default_date": "2020-01-15", "rate": 0.05, "outcome": "sold", "x": [1, -999]}
    accounts = pd.DataFrame({"account_id": ["A", "B"], "kind": ["a", "b"], "currency": "EUR"} | terms)
    accounts.loc[1, "default_date"] = "2020-02-15"
    cash = {"date": ["2020-01-10", *DATES[2:], DATES[-1]], "amount": [10.0, 20, 40, 30, 30]}
    cash |= {"cost": 1.0, "drawing": 2.0, "type": "recovery", "source": list("ababb")}
    payments = pd.concat(pd.DataFrame({"account_id": name} | cash) for name in "AB")
    blocks = {f"{name}_{month}": 5.0 * month for name in ("month", "cost", "drawing") for month in (1, 2, 3)}
    tape = pd.concat(
        pd.DataFrame({"account_id": name, "date": DATES, "kind": name.lower(), "x": x, "rate": 0.05}).assign(
            balance=[1000, 990, 970, 930, last],
            dpd=[0, 100, 0, 0, 0],
            amount=[0.0, 10, 20, 40, 5],
            cost=1.0,
            drawing=2.0,
            source=list("ababb"),
            currency="EUR",
            outcome=[None] * 4 + [ending],
        )
        for name, x, last, ending in (("A", 1, 0, None), ("B", -999, 900, "sold"))
    )
    wide_tape = tape.pivot(index=["account_id", "kind", "x", "rate", "currency"], columns="date")
    wide_tape = wide_tape[["balance", "dpd", "amount", "cost", "drawing", "outcome"]]
    wide_tape.columns = [f"{name}_{date[:7]}" for name, date in wide_tape.columns]
    return {
        "two tables": (accounts, payments),
        "long panel": (accounts.merge(payments),),
        "wide panel": (accounts.assign(**blocks),),
        "outcomes": (accounts.assign(recovered=[100, 300]),),
        "tape": (tape,),
        "wide tape": (wide_tape.reset_index(),),
    }


OPTIONS = [
    {"types": {"recovery": "cost"}},
    {"types": {"a": "ignore", "b": "recovery"}, "columns": {"type": "source"}},
    {"cumulative": True},
    {"receipts": "negative"},
    {"costs": "negative"},
    {"drawings": "negative"},
    {"rate_unit": "basis-points"},
    {"where": {"source": "a"}},
    {"accounts_where": {"kind": "a"}},
    {"outcomes": {"sold": "written_off"}},
    {"missing": -999},
    {"covered_from": "2020-03-01"},
    {"whole_months": True},
    {"exchange": {"EUR": 2}},
    {"date_format": {"x": "%Y"}},
    {"date_format": "%d%Y%m"},
    {"default_when": "first-row"},
    {"default_days": 120},
    {"probation": 1},
    {"least_balance": 995},
    {"drivers_lag": 1},
    {"cash": "balance"},
    {"first_month": "2010-01"},
    {"closed_as": "written_off"},
    *(
        {"scale": {role: 2}}
        for role in ("ead", "amount", "cost", "drawing", "balance", "write_off", "interest")
    ),
    *(
        {"columns": {role: "x"}}
        for role in (
            *("ead", "cure_balance", "months_observed", "facility_id", "rate", "lgd", "recovered", "amount"),
            *("cost", "drawing", "credit", "debit", "year", "balance", "interest", "write_off", "in_default"),
            *("days_past_due", "currency", "collateral_value", "segment", "period", "month"),
        )
    ),
]
# These say how a file is written, or answer a question that these tables do not raise.
TESTED_ON_THEIR_OWN_FILES = {
    *("sheet", "payments_sheet", "encoding", "delimiter", "decimal", "date_order", "date_origin", "names"),
    *("time_zone", "unused", "blanks", "repeated", "payments_names"),
}


def test_no_option_is_forgotten():
    assert {
        name for each in OPTIONS for name in each
    } | TESTED_ON_THEIR_OWN_FILES == TapeOptions.__optional_keys__


def all_that_is_read(sources, **options):
    book = survlgd.read_portfolio(*sources, horizon=4, **options)
    return book.accounts.to_csv() + book.log[["rule", "amount"]].to_csv()


@pytest.mark.parametrize("layout", layouts())
def test_an_option_changes_the_result_or_is_refused(layout):
    sources = layouts()[layout]
    plain = all_that_is_read(sources)
    ignored = []
    for options in OPTIONS:
        try:
            ignored += [options] * (all_that_is_read(sources, **options) == plain)
        except survlgd.InputError:
            continue
    assert ignored == []


@pytest.mark.parametrize(
    ("layout", "options", "words"),
    [
        (
            "outcomes",
            {"blanks": "zero"},
            "blanks= changes nothing.*final outcomes: it has no monthly amounts",
        ),
        ("long panel", {"payments_names": ["a"]}, "it has no second table"),
        ("wide panel", {"repeated": "drop"}, "repeated= changes nothing.*it has no payment rows"),
        ("tape", {"columns": {"cure_balance": "x"}}, "a tape: it reads no cure_balance"),
        ("two tables", {"columns": {"cost": "x"}}, "it reads no cost from there"),
        ("tape", {"cash": "balance", "where": {"source": "a"}}, "where= changes nothing"),
        ("tape", {"default_when": "missed", "default_days": 60}, "default_days= changes nothing"),
    ],
)
def test_a_refusal_names_the_option(layout, options, words):
    with pytest.raises(survlgd.InputError, match=words):
        survlgd.read_portfolio(*layouts()[layout], **options)


def test_a_named_column_comes_before_a_guessed_one():
    rows = table("account_id,ead,lgd,got\n1,100,0.9,30")
    for role in ("recovered", "amount"):
        close(survlgd.read_portfolio(rows, columns={role: "got"}).accounts["recovery_rate"], [0.3])


ACCOUNT = "account_id,ead,default_date\n1,100,2020-01-20"
PAYMENTS = "account_id,date,amount\n1,2020-02-20,"
TAPE = "loan_id,date,balance,dpd\n1,{},100,0\n1,{},100,91\n1,{},{},121"


@pytest.mark.parametrize(
    "texts",
    [
        ["account_id,ead,lgd\n1,10,45\n2,10,80"],
        ["account_id,ead,lgd\n1,10,0.4\n2,10,-9999\n3,10,0.5"],
        ["account_id,ead,default_date\n1,100,01/02/2019", PAYMENTS + "5"],
        ["account_id,ead,default_date\n1,100,21930", PAYMENTS + "5"],
        ["account_id,ead,default_date\n1,100,20012020", PAYMENTS + "5"],
        ['account_id,ead,default_date\n1,"1,100",2020-01-20', PAYMENTS + "5"],
        [ACCOUNT, PAYMENTS + "-5"],
        [ACCOUNT, PAYMENTS + "\n1,2020-03-20,5"],
        [ACCOUNT, "account_id,date,amount\n1,2,5"],
        [ACCOUNT, "account_id,date,amount,kind\n1,2020-02-20,5,recovery\n1,2020-03-20,1,cost"],
        [TAPE.format(1, 2, 3, 90)],
        [TAPE.format(*DATES[:3], 0)],
        [TAPE.format(DATES[0], "2020-02-01", DATES[1], 90) + "\n1,2020-03-31,80,150"],
        [TAPE.format(*DATES[:3], 90).replace(",0\n", ",95\n")],
    ],
)
def test_a_remedy_in_an_error_works_when_it_is_followed(texts, tmp_path):
    files = [tmp_path / f"{number}.csv" for number in range(len(texts))]
    for file, text in zip(files, texts, strict=True):
        file.write_text(text + "\n")
    with pytest.raises(survlgd.InputError) as error:
        survlgd.read_portfolio(*files)
    remedies = re.findall(r"(\w+)=('[^']*'|\{[^}]*\}|\[[^]]*\]|True|False)", str(error.value))
    name, value = next((name, value) for name, value in remedies if "NAME" not in value)
    assert len(survlgd.read_portfolio(*files, **{name: ast.literal_eval(value)}))


def test_a_remedy_in_a_warning_ends_it():
    accounts, payments = table(ACCOUNT), table(PAYMENTS + "5").assign(extra=1.25)
    with pytest.warns(survlgd.SurvlgdWarning, match="looks like money") as said:
        survlgd.read_portfolio(accounts, payments)
    remedies = re.findall(r"(\w+)=(\{[^}]*\}|\[[^]]*\])", str(said[0].message))
    assert len(remedies) == 3
    for name, value in remedies:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            book = survlgd.read_portfolio(accounts, payments, **{name: ast.literal_eval(value)})
        assert np.isfinite(book.accounts["recovery_rate"]).all()
