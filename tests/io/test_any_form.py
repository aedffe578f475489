"""One book, written in random combinations of layouts and conventions, always reads back the same."""

import gzip
import zipfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import quietly, same_records

import survlgd

AS_OF = "2024-12-31"
SOURCE = survlgd.simulate(40, seed=2, horizon=6, vintages=14, longest=9)
ACCOUNTS = SOURCE.accounts.assign(account_id=SOURCE.accounts["account_id"].map("{:05}".format))
ACCOUNTS = ACCOUNTS[["account_id", "default_date", "close_date", "outcome", "ead", "utilisation"]]
ACCOUNTS["town"] = ["Málaga", "NA", "None", "São Tomé"] * 10
PAYMENTS = SOURCE.payments.assign(account_id=SOURCE.payments["account_id"].map("{:05}".format))
PAYMENTS = PAYMENTS.drop(columns="cost").query("amount > 0")
PAYMENTS.loc[PAYMENTS.index[5], "amount"] *= -1
CLEAN = survlgd.Portfolio.from_frames(ACCOUNTS, PAYMENTS, horizon=6, as_of=AS_OF)

DATES = [
    "%Y-%m-%d",
    "%Y-%m-%dT00:00:00",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d%b%Y",
    "%Y%m%d",
    "%Y%m",
    "%Y-%m",
    "%b-%y",
    "excel",
]
NAMES = [
    {},
    {
        "account_id": "Loan ID",
        "ead": "Exposure at Default",
        "default_date": "DEFAULT_DT",
        "amount": "Payment Amount",
    },
    {"account_id": "ACCOUNT_ID", "ead": " EAD ", "default_date": "Default Date", "date": "Value Date"},
]
FORMS = st.fixed_dictionaries(
    {
        "layout": st.sampled_from(["two", "typed", "long", "M{}", "month_{}", "{}", "calendar"]),
        "cumulative": st.booleans(),
        "negative": st.booleans(),
        "marks": st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ","), ("'", ".")]),
        "minus": st.sampled_from(["-{}", "({})", "{}-"]),
        "currency": st.sampled_from(["{}", "€{}", "{} €", "$ {}"]),
        "dates": st.sampled_from(DATES),
        "names": st.sampled_from(NAMES),
        "delimiter": st.sampled_from(",;\t|"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "packing": st.sampled_from(["", ".gz", ".zip"]),
        "extras": st.sets(st.sampled_from(["sep", "title", "blank", "totals", "columns", "crlf"])),
    }
)


def laid_out(form):
    payments = PAYMENTS.assign(amount=PAYMENTS["amount"] * (-1 if form["negative"] else 1))
    if form["layout"] in ("two", "typed", "long"):
        if form["cumulative"]:
            payments["amount"] = payments.groupby("account_id")["amount"].cumsum()
        if form["layout"] == "long":
            return [ACCOUNTS.merge(payments, how="left")]
        return [ACCOUNTS, payments.assign(type="Recovery") if form["layout"] == "typed" else payments]
    start = ACCOUNTS.set_index("account_id")["default_date"].dt.to_period("M").astype(int)
    month, now = payments["date"].dt.to_period("M").astype(int), pd.Period(AS_OF, "M").ordinal
    calendar = form["layout"] == "calendar"
    when = month if calendar else month - payments["account_id"].map(start)
    months = range(start.min() + 1, now + 1) if calendar else range(1, 10)
    grid = (
        payments.groupby(["account_id", when])["amount"]
        .sum()
        .unstack()
        .reindex(index=start.index, columns=months)
        .fillna(0)
    )
    grid = grid.cumsum(axis=1) if form["cumulative"] else grid
    for at in months:
        grid[at] = grid[at].where(start < at if calendar else start + at <= now)
    grid.columns = [
        str(pd.Period(ordinal=at, freq="M")) if calendar else form["layout"].format(at) for at in months
    ]
    return [ACCOUNTS.join(grid, on="account_id")]


def cell(name, value, form):
    if pd.isna(value):
        return ""
    if isinstance(value, pd.Timestamp):
        serial = (value - pd.Timestamp("1899-12-30")).days
        return str(serial) if form["dates"] == "excel" else value.strftime(form["dates"]).upper()
    if not isinstance(value, float):
        return value
    text = f"{abs(value):,.{3 if name == 'utilisation' else 2}f}".translate(
        dict(zip(b",.", form["marks"], strict=True))
    )
    text = text if name == "utilisation" else form["currency"].format(text)
    return form["minus"].format(text) if value < -0.001 else text


def written(frame, path, form):
    extras, delimiter = form["extras"], form["delimiter"]
    rows = [[form["names"].get(name, name) for name in frame]]
    rows += [[cell(*pair, form) for pair in zip(frame, row, strict=True)] for row in frame.to_numpy(object)]
    if "totals" in extras:
        rows.append(
            [
                "Total",
                *(cell(n, frame[n].sum(), form) if n in ("ead", "amount") else "" for n in frame.columns[1:]),
            ]
        )
    lines = [
        delimiter.join(
            f'"{text}"' if delimiter in text else text for text in row + [""] * 2 * ("columns" in extras)
        )
        for row in rows
    ]
    if "blank" in extras:
        lines.insert(7, "")
    lines = (
        [f"sep={delimiter}"] * ("sep" in extras)
        + ["Workout extract", ""] * ("title" in extras)
        + lines
        + [""]
    )
    data, path = (
        ("\r\n" if "crlf" in extras else "\n").join(lines).encode(form["encoding"]),
        path.with_suffix(f".csv{form['packing']}"),
    )
    if form["packing"] == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("data.csv", data)
    else:
        path.write_bytes(gzip.compress(data) if form["packing"] else data)
    return path


@quietly
@settings(max_examples=120)
@given(FORMS)
def test_the_same_records_come_back_or_the_stated_question(tmp_path_factory, form):
    folder = tmp_path_factory.mktemp("form")
    paths = [written(frame, folder / f"table{at}", form) for at, frame in enumerate(laid_out(form))]
    answers = {"cumulative=True": {"cumulative": True}} if form["cumulative"] else {}
    answers |= {"receipts='negative'": {"receipts": "negative"}} if form["negative"] else {}
    options = {name: value for answer in answers.values() for name, value in answer.items()}
    book = survlgd.read_portfolio(*paths, horizon=6, as_of=AS_OF, **options)
    same_records(book, CLEAN)
    for name in ("town", "utilisation", "closed"):
        assert book.accounts[name].tolist() == CLEAN.accounts[name].tolist()
    if answers:
        with pytest.raises(survlgd.InputError, match="|".join(answers)):
            survlgd.read_portfolio(*paths, horizon=6, as_of=AS_OF)
