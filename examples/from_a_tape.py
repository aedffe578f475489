"""From a simulated servicing tape to a comparison of models, and the LGD of the loans that still perform."""

import survlgd

tape = survlgd.read_tape(survlgd.simulate_tape(4000, secured=True).tape)
print(tape.log[["rule", "accounts", "rows", "amount"]].to_string(index=False))

book = tape.portfolio(horizon=36)
formula = "log(ead) + log(collateral_value / ead) + utilisation"
print(survlgd.compare(book, ["mean", "fractional-logit", "cox"], formula=formula))

lgd = 1 - survlgd.Cox(formula).fit(book).predict(tape.performing)
print(f"The {len(lgd):,} simulated performing loans have a mean LGD of {lgd.mean():.1%}.")
