"""Write-offs, reversals and outcomes on a tape, and where each unit of its money ends up."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from support import close, log_line, quietly, same_records

import survlgd
from survlgd.io.formats import sources

pytestmark = quietly


def loan(name="A", **columns):
    length = max(len(values) for values in columns.values() if isinstance(values, list))
    dates = pd.date_range("2022-01", periods=length, freq="ME")
    return pd.DataFrame({"loan_id": name, "date": dates, "balance": 1000.0, "amount": 0.0} | columns)


def read(*loans, **rules):
    return survlgd.read_tape(pd.concat(loans, ignore_index=True), **rules)


def summary(tape):
    """By default: its month, EAD, last month, outcome and cash."""
    accounts = tape.accounts.set_index("account_id")
    table = pd.DataFrame(
        {
            "start": accounts["default_date"].dt.month,
            "ead": accounts["ead"],
            "end": accounts["close_date"].dt.month.fillna(0),
            "outcome": accounts["outcome"].astype(object).fillna("open"),
            "cash": tape.payments.groupby("account_id")["amount"].sum().reindex(accounts.index).fillna(0),
        }
    )
    return {name: tuple(row) for name, row in table.iterrows()}


def warned(tape):
    return set(tape.findings.query("level == 'warning'")["code"])


def test_a_write_off_is_a_default_and_is_part_of_its_exposure():
    gone = {"balance": [1000, 1000, 1000, 0], "write_off": [0, 0, 0, 1000]}
    book = read(
        loan("repays", dpd=[0, 91, 0, 0, 0], balance=[1000, 1000, 0, 0, 0], amount=[0, 0, 1000, 0, 0]),
        loan("early", dpd=[0, 0, 30, 60], **gone),
        loan("at once", dpd=[30, 60, 90, 120], **gone),
        loan("part", dpd=[60, 91, 0], balance=[1000, 400, 0], write_off=[0, 600, 0], amount=[0, 0, 400]),
    ).portfolio(horizon=1)
    accounts = book.accounts.loc[["repays", "early", "at once", "part"]]
    close(1 - accounts["recovery_rate"], [0, 1, 1, 0.6])
    close(accounts["ead"], [1000] * 4)
    assert accounts["outcome"].tolist() == ["paid", "written_off", "written_off", "written_off"]


def test_the_starting_rows_interest_and_drawings_are_exposure_and_its_cash_is_recovery():
    rows = loan(
        dpd=[0, 30], balance=[1000, 0], interest=[0, 10], drawing=[0, 40], amount=[0, 300], write_off=[0, 750]
    )
    tape = read(rows)
    assert summary(tape) == {"A": (2, 1050, 2, "written_off", 300)}
    assert tape.payments["drawing"].sum() == 0
    close(tape.reconciliation["unexplained"], [0])


@pytest.mark.parametrize(("written_off", "least", "defaults"), [(50, 0, 0), (51, 0, 1), (51, 51, 0)])
def test_a_small_write_off_is_a_waived_remainder(written_off, least, defaults):
    rows = loan(dpd=[0, 0], balance=[1000, 0], amount=[0, 1000 - written_off], write_off=[0, written_off])
    tape = read(rows, loan("B", dpd=[0, 91], balance=1e5), least_balance=least)
    assert len(tape.accounts) == 1 + defaults
    assert defaults or log_line(tape, "write-offs of loans without a default")["amount"] == written_off


def test_material_costs_or_write_offs_outside_any_default_are_a_warning():
    bad = loan("B", dpd=[0, 91])
    for column in ("cost", "write_off"):
        assert "tape-money-outside" in warned(read(loan(dpd=[0, 0], **{column: [0, 11]}), bad))
        assert "tape-money-outside" not in warned(read(loan(dpd=[0, 0], **{column: [0, 9]}), bad))


@pytest.mark.parametrize(
    ("columns", "rules", "found"),
    [
        (  # a payoff that bounces
            {"dpd": [0, 91, 0, 152], "balance": [1000, 1000, 0, 1000], "amount": [0, 0, 1000, -1000]},
            {},
            {"A": (2, 1000, 0, "open", 0)},
        ),
        (  # the same, where only the balance shows it
            {"dpd": [0, 91, 0, 152], "balance": [1000, 1000, 0, 1000]},
            {"cash": "balance", "closed_as": "paid"},
            {"A": (2, 1000, 0, "open", 0)},
        ),
        (  # a write-off in error, after which the loan performs
            {
                "dpd": [0] * 6,
                "balance": [1000, 0, 0, 1000, 1000, 1000],
                "write_off": [0, 1000, 0, -1000, 0, 0],
            },
            {},
            {"A": (2, 1000, 6, "cured", 0)},
        ),
        (  # a facility that is drawn again is no reversal
            {"dpd": [0, 91, 0, 0], "balance": [1000, 1000, 0, 500], "amount": [0, 0, 1000, 0]},
            {},
            {"A": (2, 1000, 3, "paid", 1000)},
        ),
        (  # instalments after a partial write-off cure nothing
            {
                "dpd": [0, 91, 0, 0, 0, 0],
                "balance": [1000, 400, 300, 200, 100, 0],
                "write_off": [0, 600, 0, 0, 0, 0],
                "amount": [0, 0, 100, 100, 100, 100],
            },
            {},
            {"A": (2, 1000, 6, "written_off", 400)},
        ),
        ({"dpd": [None, 30, 91, None, None, None]}, {}, {"A": (3, 1000, 6, "cured", 0)}),
        ({"dpd": [None, 30, 91, None, None, None]}, {"blanks": "unobserved"}, {"A": (3, 1000, 0, "open", 0)}),
        ({"dpd": [0, 30, 91, None, None, None]}, {}, {"A": (3, 1000, 0, "open", 0)}),
        ({"dpd": [0] * 4, "in_default": [0, 1, 1, 1]}, {}, {"A": (2, 1000, 0, "open", 0)}),
        (
            {"dpd": [0, 91] + [0] * 5, "in_default": [0, 0, 1, 1, 1, 1, 0]},
            {},
            {"A": (2, 1000, 7, "cured", 0)},
        ),
        (
            {"dpd": [120, 0, 0, 0, 91]},
            {"default_when": "first-row"},
            {"A": (1, 1000, 4, "cured", 0), "A#2": (5, 1000, 0, "open", 0)},
        ),
        (  # the final outcome, copied back
            {"balance": [1000, 900, 800], "amount": [0, 100, 100], "outcome": "written_off"},
            {"default_when": "first-row"},
            {"A": (1, 1000, 3, "written_off", 200)},
        ),
        ({"dpd": [0, 0, 91, 121, 151], "outcome": "written_off"}, {}, {"A": (3, 1000, 5, "written_off", 0)}),
        (  # an outcome that first appears during the default has happened by then
            {"dpd": [0, 91, 121, 151, 181], "outcome": [None, None] + ["written_off"] * 3},
            {},
            {"A": (2, 1000, 3, "written_off", 0)},
        ),
    ],
)
def test_cases_by_hand(columns, rules, found):
    assert summary(read(loan(**columns), **rules)) == found


def test_a_flag_that_the_rule_passes_over_is_a_warning():
    rows = loan(dpd=[0] * 3, in_default=[0, 1, 1]), loan("B", dpd=[0, 91, 121], in_default=[0, 1, 1])
    assert "tape-status-disagrees" in warned(read(*rows, default_when="past-due"))
    assert "tape-status-disagrees" not in warned(read(*rows))


def test_cash_between_two_defaults_counts_when_they_are_merged():
    rows = loan(
        dpd=[60, 91, 0, 0, 0, 0, 0, 60, 91, 0],
        balance=[1000, 1000, 900, 800, 700, 600, 500, 400, 400, 0],
        amount=[0, 0, 100, 100, 100, 100, 100, 100, 0, 400],
    )
    book = read(rows).portfolio(horizon=12, rate=0)
    close(book.accounts["recovery_rate"], [1, 1])
    with pytest.warns(survlgd.SurvlgdWarning, match="under the three full months.*probation=4"):
        close(survlgd.calibrate(book).accounts[["pv_recoveries", "raw_lgd"]], [[1000, 0]])
    assert not any(
        "probation" in text for text in survlgd.calibrate(read(rows, probation=4).portfolio()).warnings
    )


@pytest.mark.parametrize(
    "options",
    [{"where": {"source": "Recovery"}}, {"columns": {"type": "source"}, "types": {"W-off": "ignore"}}],
)
def test_type_and_where_choose_cash_and_drop_no_row(options):
    source = [None, "Recovery", "Recovery", "W-off"]
    rows = (
        loan(balance=[1000, 800, 700, 0], amount=[0, 200, 100, 700], source=source),
        loan("B", amount=[0] * 4),
    )
    tape = read(*rows, default_when="first-row", **options)
    assert summary(tape) == {"A": (1, 1000, 4, "other", 300), "B": (1, 1000, 0, "open", 0)}
    assert log_line(tape, "by where or by type")["amount"] == 700
    assert "source" not in tape.accounts


def test_where_on_a_column_of_the_loan_points_to_accounts_where():
    rows = [loan(name, dpd=[0, 91, 121], amount=[0, 0, 9], kind=name) for name in "AB"]
    assert "where-chooses-loans" in warned(read(*rows, where={"kind": "A"}))
    chosen = read(*rows, accounts_where={"kind": "A"})
    assert list(summary(chosen)) == ["A"]
    assert log_line(chosen, "cash of the loans that accounts_where")["amount"] == 9
    terms = pd.DataFrame({"loan_id": ["B", "A"], "region": ["east", "west"]})
    by_terms = survlgd.read_tape(pd.concat(rows), terms, accounts_where={"region": "east"})
    assert list(summary(by_terms)) == ["B"]


def random_tape(seed, loans=40, months=24):
    """With arrears, payoffs, large and small write-offs, reversals, costs, missing months and copied rows."""
    random = np.random.default_rng(seed)
    rows = []
    for name in range(loans):
        balance, dpd, undo = 1000, int(random.choice([0, 0, 0, 0, 120])), (0, 0)
        for month in range(random.choice([0, 0, 4]), random.choice([months, months, 15])):
            event = random.choice(
                ["pay", "miss", "payoff", "loss", "part", "waive"], p=[0.45, 0.45] + [0.025] * 4
            )
            cash = written = 0
            if not balance and any(undo) and random.random() < 0.3:
                cash, written = -undo[0], -undo[1]
                dpd = int(random.choice([0, 150]))
            elif not balance:
                late = 20 * (random.random() < 0.2)
                rows.append((name, month, 0, 0, late, 0, 0))
                continue
            elif event == "miss":
                dpd += 45
            elif event == "pay":
                cash, dpd = min(30, balance), 0
            else:
                written = {"payoff": 0, "loss": balance, "part": balance // 2, "waive": min(5, balance)}[
                    event
                ]
                cash = 0 if event == "part" else balance - written
            balance -= cash + written
            undo = (cash, written)
            if random.random() > 0.03:
                rows.append((name, month, balance, dpd, cash, written, 7 * (random.random() < 0.1)))
    tape = pd.DataFrame(rows, columns=["loan_id", "month", "balance", "dpd", "amount", "write_off", "cost"])
    return tape.assign(date=pd.date_range("2020-01", periods=months, freq="ME")[tape.pop("month")])


def is_reversed(rows, at):
    """Whether the loan owes again after row `at`, through a negative receipt or write-off."""
    negative = False
    for row in rows[at + 1 :]:
        negative |= row.amount < 0 or row.write_off < 0
        if row.balance > 0:
            return negative
    return False


def row_by_row(rows):
    """One loan's defaults, and the place of each of its rows, from the manual's rules."""
    defaults, places = [], []
    state, current = "performing", 0
    for at, row in enumerate(rows):
        before = (
            rows[at - 1].balance if at else row.balance + row.write_off + row.amount * (row.write_off > 0)
        )
        first_zero = at
        while first_zero and not rows[first_zero - 1].balance:
            first_zero -= 1
        undone = not row.balance and is_reversed(rows, first_zero)
        current = current + 1 if row.dpd < 30 and not undone else 0
        if state == "paid" and row.balance > 0:
            state = "performing"
        place = "performing"
        starts = (row.dpd > 90 and row.balance > 0) or (before > 0 and row.write_off > 0.05 * before)
        if state == "performing" and starts:
            has_own_cash = row.write_off > 0 and before > 0
            if defaults and defaults[-1]["outcome"] == "cured" and defaults[-1]["seen"]:
                cure = defaults[-1]["end"]
                places[cure + 1 :] = ["between"] * (at - cure - 1)
                place = "between"
            ead = before if has_own_cash else row.balance
            defaults.append({"start": at, "ead": ead, "outcome": "open", "seen": at > 0, "lost": 0})
            state = "default"
            if not has_own_cash:
                defaults[-1]["lost"] = row.write_off
                places.append(place)
                continue
        if state != "performing":
            this = defaults[-1]
            place = "default" if this["seen"] else "unseen"
        if state == "default":
            this["lost"] += row.write_off
            is_loss = this["lost"] > 0.05 * this["ead"]
            if not row.balance and not undone:
                repaid = row.write_off <= 0 and row.amount >= 0.99 * before
                ending = "written_off" if row.write_off > 0 or is_loss else "paid" if repaid else "other"
                this |= {"outcome": ending, "end": at}
                state = "paid" if repaid else "closed"
            elif current >= 3 and at >= this["start"] + 3 and not is_loss:
                this |= {"outcome": "cured", "end": at}
                state = "performing"
        places.append(place)
    return [each for each in defaults if each["seen"]], places if defaults else ["never"] * len(rows)


PLACES = {
    "default": "in defaults",
    "between": "between a cure and the next default, kept for merging the two",
    "unseen": "in defaults that began before the tape",
    "performing": "of defaulting loans while they are not in default",
    "never": "of loans without a default",
    "copy": "in repeated rows that are left out",
}


@pytest.mark.parametrize("seed", range(12))
def test_all_money_lies_where_a_row_by_row_reading_puts_it(seed):
    rows = random_tape(seed)
    expected = []
    for _, own in rows.groupby("loan_id"):
        defaults, rows.loc[own.index, "place"] = row_by_row(list(own.itertuples()))
        expected += [(own["date"].iloc[each["start"]], each["ead"], each["outcome"]) for each in defaults]
    copies = rows[rows["place"] != "never"].sample(5, random_state=seed).assign(place="copy")
    rows = pd.concat([rows, copies])
    tape = survlgd.read_tape(rows.drop(columns="place").sample(frac=1, random_state=seed))
    accounts = tape.accounts.assign(outcome=tape.accounts["outcome"].astype(object).fillna("open"))
    assert list(accounts[["default_date", "ead", "outcome"]].itertuples(index=False, name=None)) == expected
    lines = tape.log.set_index("rule")["amount"]
    for column, words in (("amount", "cash"), ("cost", "costs"), ("write_off", "write-offs")):
        assert lines[f"{words} on the tape"] == rows[column].sum()
        for place, line in PLACES.items():
            assert lines.get(f"{words} {line}", 0) == rows.loc[rows["place"] == place, column].sum()
    kept = rows["place"].isin(["default", "between"])
    close(tape.payments[["amount", "cost"]].sum(), rows.loc[kept, ["amount", "cost"]].sum())


@pytest.mark.parametrize("row_group", [37, 200, 10_000])
@pytest.mark.parametrize("kind", ["category", "text", "decimal", "category ids"])
def test_parquet_in_batches_gives_what_the_whole_file_gives(row_group, kind, tmp_path, monkeypatch):
    rows = random_tape(0).assign(product=lambda rows: np.where(rows["loan_id"] % 2, "card", "loan"))
    if "category" in kind:
        rows["product"] = rows["product"].astype("category")
    if kind == "category ids":
        rows["loan_id"] = ("L" + rows["loan_id"].astype(str)).astype("category")
    table = pa.Table.from_pandas(rows, preserve_index=False)
    if kind == "decimal":
        table = table.set_column(3, "amount", table["amount"].cast(pa.decimal128(22, 2)))
    parquet.write_table(table, tmp_path / "tape.parquet", row_group_size=row_group)
    whole = survlgd.read_tape(tmp_path / "tape.parquet")
    monkeypatch.setattr(sources, "LARGE_BYTES", 0)
    monkeypatch.setattr(sources, "BATCH_ROWS", 100)
    batched = survlgd.read_tape(tmp_path / "tape.parquet")
    for name in ("accounts", "payments", "performing", "log"):
        pd.testing.assert_frame_equal(getattr(batched, name), getattr(whole, name))
    same_records(batched.portfolio(), whole.portfolio())


def test_a_leak_is_judged_by_when_its_value_was_known():
    simulated = survlgd.simulate_tape(1500, default_share=0.4)
    book = survlgd.read_portfolio(simulated.tape, horizon=12)
    first = book.accounts[~book.accounts["facility_id"].duplicated()].set_index("facility_id")
    loans = simulated.tape["loan_id"].astype(str)
    noise = np.random.default_rng(0).normal(0, 0.1, len(first))
    score = loans.map(first["recovery_rate"] + noise).fillna(0.5)
    in_arrears = simulated.tape["days_past_due"] > 90
    rows = simulated.tape.assign(
        score=score,  # strong, but there all along
        review=score.where(in_arrears),  # the same, written in on default
        code=loans.map(first["outcome"].cat.codes).map({0: "P", 1: "C", 2: "L"}),
    )
    findings = survlgd.read_portfolio(rows, horizon=12).findings
    leaks = " ".join(findings.query("code == 'target-leakage'")["finding"])
    assert ["'score'" in leaks, "'review'" in leaks, "'code'" in leaks] == [False, True, True]


def test_a_number_that_tells_few_defaults_apart_is_no_leak():
    rows = survlgd.simulate_tape(130).tape
    rows["utilisation"] = rows["utilisation"].where(rows["days_past_due"] > 90)
    assert "target-leakage" not in survlgd.read_portfolio(rows).findings["code"].tolist()


def test_predict_takes_a_tape(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = survlgd.simulate_tape(500).tape.astype({"loan_id": str})
    rows.to_csv("tape.csv", index=False)
    tape = survlgd.read_tape(rows)
    model = survlgd.Cox("log(ead) + utilisation").fit(tape.portfolio())
    right = model.predict(tape.performing)
    for given in (tape, rows, "tape.csv"):
        close(model.predict(given), right)
    model.save("cox.json")
    assert run("predict", "cox.json", "tape.csv", "--out", "a.csv")[0] == 0
    close(pd.read_csv("a.csv")["lgd"], 1 - right)
    assert run("predict", "cox.json", "tape.csv", "--default-days", "180", "--out", "b.csv")[0] == 2
    survlgd.Cox("log(ead)").fit(survlgd.read_portfolio(rows, default_days=180)).save("late.json")
    assert run("predict", "late.json", "tape.csv", "--out", "b.csv")[0] == 0
    assert len(pd.read_csv("b.csv")) == len(survlgd.read_tape(rows, default_days=180).performing) > len(right)


def test_clean_tapes_seldom_draw_a_warning():
    tapes = (survlgd.simulate_tape(400, seed=seed, secured=bool(seed % 2)).tape for seed in range(20))
    findings = (survlgd.read_portfolio(tape, horizon=24).findings for tape in tapes)
    assert sum((table["level"] == "warning").any() for table in findings) <= 1


@pytest.mark.parametrize(
    ("balance", "write_off", "recovered"),
    [
        ([1000, 1000, 600, 600, 0, 0], [0, 0, 0, 600, 0, 0], 0.4),  # booked a month early
        ([1000, 1000, 600, 600, 0, 0], [0, 0, 0, 0, 0, 600], 0.4),  # and a month late
        ([1000, 1000, 600, 500, 400, 0], [0, 0, 400, 400, 400, 400], 0.2),  # the last is a second one
        ([1000, 1000, 600, 500, 300, 0], [0, 0, 400, 400, 400, 0], 0.6),
    ],
)
def test_a_write_off_is_never_inferred_to_be_cash(balance, write_off, recovered):
    rows = loan(dpd=[0, 91, 121, 151, 181, 0], balance=balance, write_off=write_off).drop(columns="amount")
    tape = read(rows)
    close(tape.portfolio().accounts["recovery_rate"], [recovered])
    close(log_line(tape, "further cash in defaults")["amount"], 1000 * recovered)


def test_a_running_total_of_write_offs():
    waived = loan(
        dpd=[0] * 4, balance=[1000, 970, 500, 100], amount=[0, 0, 470, 870], write_off=[0, 30, 30, 30]
    )
    lost = loan("B", dpd=[0, 91, 121, 0], balance=[1000, 600, 600, 0], write_off=[0, 400, 400, 1000])
    tape = read(waived, lost, cumulative=True)
    assert summary(tape) == {"B": (2, 1000, 4, "written_off", 0)}
    assert log_line(tape, "write-offs in defaults")["amount"] == 1000


def test_the_covariates_of_a_sudden_write_off_are_those_before_it():
    rows = loan(dpd=[0, 30, 0], balance=[1000, 1000, 0], write_off=[0, 0, 1000], loan_age=[7, 8, None])
    assert read(rows).accounts[["dpd", "loan_age"]].to_numpy().tolist() == [[30, 8]]
