"""The two pictures of idea.md."""

import pandas as pd
from matplotlib import pyplot

import survlgd
from survlgd.report.figures.style import BLUE, GREY, RED, axes


def closed_workouts_mislead():
    simulated = survlgd.simulate(20_000, vintages=30, cures=0.2, write_offs=0.03)
    book = simulated.portfolio()
    closed = book.accounts.query("closed")
    of_closed = 100 * closed["ead"] @ closed["recovery_rate"] / closed["ead"].sum()
    truth = 100 * simulated.final_portfolio().recovery_curve()
    ax = axes(None)
    ax.plot(truth, color=GREY, linewidth=6, alpha=0.35, label="what the book went on to recover")
    ax.plot(100 * book.recovery_curve(), color=BLUE, label="survlgd, from all accounts so far")
    ax.plot(book.horizon, of_closed, "D", color=RED, label="the mean of the closed workouts")
    ax.set(xlabel="Months since default", ylabel="Recovered (% of exposure)", ylim=(0, None))
    ax.set_title("A simulated book, in which most workouts are young", loc="left", fontsize=10)
    ax.legend(frameon=False, loc="upper left")
    ax.figure.savefig("closed-workouts.png")


def money_as_records():
    accounts = pd.DataFrame({"account_id": ["A", "B"], "ead": [1000, 500], "months_observed": [6, 3]})
    payments = pd.DataFrame({"account_id": ["A", "A", "B"], "month": [1, 4, 2], "amount": [200, 300, 100]})
    records = survlgd.read_portfolio(accounts, payments, horizon=6).records()
    ax = axes(pyplot.subplots(figsize=(6.4, 2.6), layout="constrained")[1])
    for row, (_, month, event, weight) in enumerate(records.itertuples(index=False)):
        ax.barh(row, month, height=weight / 650, color=BLUE if event else GREY, alpha=1 if event else 0.4)
        words = f"{weight:.0f} paid: an event" if event else f"{weight:.0f} still owed: censored"
        ax.annotate(words, (month, row), (5, 0), textcoords="offset points", va="center")
    ax.set_yticks(range(len(records)), "account " + records["account_id"])
    ax.set(xlabel="Months since default", xlim=(0, 9), xticks=range(7))
    ax.invert_yaxis()
    ax.figure.savefig("records.png")


def draw():
    closed_workouts_mislead()
    money_as_records()
