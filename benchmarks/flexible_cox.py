"""What `flexible-cox` costs beside `cox`, on 100,000 accounts with 20 terms."""

import warnings

from common import NOISE, announce, in_turn

import survlgd

announce()
warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
book = survlgd.simulate(100_000, noise=NOISE).portfolio()
plain, flexible = in_turn(lambda: survlgd.Cox().fit(book), lambda: survlgd.FlexibleCox().fit(book), times=3)
print(f"cox {plain:.2f} s; flexible-cox {flexible:.2f} s, {flexible / plain:.1f} times")
