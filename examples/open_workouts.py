"""What the open workouts add, on a young simulated book whose truth is known."""

import numpy as np

import survlgd

simulated = survlgd.simulate(3000, horizon=18, vintages=21)
book = simulated.portfolio()
accounts = book.accounts
print(book, end="\n\n")

closed, complete = accounts[accounts["closed"]], accounts[accounts["complete"]]
for name, rate in {
    "the truth": np.average(simulated.truth["recovery_rate"], weights=accounts["ead"]),
    "the curve of all accounts": book.recovery_curve().iloc[-1],
    "complete accounts alone": np.average(complete["recovery_rate"], weights=complete["ead"]),
    "closed accounts alone": np.average(closed["recovery_rate"], weights=closed["ead"]),
}.items():
    print(f"Recovery by {name}: {rate:.1%}")

worth = survlgd.compare(book, ["fractional-logit", "cox"], open_workouts=True).open_workouts
print("\nR² without and with the partial cohort in training")
print(worth[worth["cohort"] == "all"].drop(columns=["note", "horizon"]).round(3).to_string(index=False))
