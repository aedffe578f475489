"""From a simulated mortgage tape to cure rates, haircuts, and the LGD under a fall in house prices."""

import pandas as pd

import survlgd

simulated = survlgd.simulate_tape(6000, months=72, default_share=0.5, secured=True, cures=0.35, economy=0.08)
tape = survlgd.read_tape(simulated.tape)
book = tape.portfolio(horizon=36).with_macro(simulated.macro).with_collateral(price_index="house_prices")
print("How the simulated workouts end:", book.outcome_curves().loc[[12, 24, 36]].round(3), sep="\n")
print(book.haircuts().round(3).to_string(index=False))

model = survlgd.CompetingRisks("log(collateral_value / ead) + bin(utilisation)").fit(book)
loans = tape.performing
today = simulated.macro["house_prices"].iloc[-1]
cover = pd.cut(loans["collateral_value"] / loans["ead"], [0, 1, 1.5, 100]).to_numpy()
for name, prices in {"level": [1, 1, 1], "falling": [0.85, 0.7, 0.7]}.items():
    future = pd.DataFrame({"date": ["2025", "2026", "2027"], "house_prices": [today * at for at in prices]})
    parts = model.predict_outcomes(loans, future)[["cured", "lost", "lgd_if_lost", "lgd"]]
    print(f"\nWith {name} prices, by cover:", parts.groupby(cover, observed=True).mean().round(3), sep="\n")
