"""Compare survival models with regressions, on a simulated book."""

import survlgd

book = survlgd.simulate(4000).portfolio()
result = survlgd.compare(book, ["mean", "linear", "fractional-logit", "cox", "high-low-cox"])
print(result, end="\n\n")
print(result.models["cox"].hazard_ratios().round(3).to_string(index=False))
