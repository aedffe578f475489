"""What a fit's check against its own book adds to the fit."""

import warnings
from functools import partial

from common import NOISE, announce, in_turn

import survlgd
from survlgd.models.self_check import without_self_check


def unchecked(model, book):
    with without_self_check():
        model.fit(book)


announce()
warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
book = survlgd.simulate(100_000, noise=NOISE).portfolio()
for name in ("fractional-logit", "cox", "competing-risks", "boosted"):
    model = survlgd.make_model(name)
    checked, plain = in_turn(partial(model.fit, book), partial(unchecked, model, book), times=5)
    print(f"{name}: {plain:.3f} s, and the check adds {checked / plain - 1:.0%}")
