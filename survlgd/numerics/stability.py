"""The population stability index (PSI), and the one rule for when it shows a shift."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from survlgd.numerics.blocks import Array

# The usual rules of thumb.
SOME_SHIFT = 0.1
LARGE_SHIFT = 0.25
# The chi-square limit is too low where bins hold few accounts, so 1% keeps false alarms under 5%.
_CHANCE = 0.01


@dataclass(frozen=True)
class Stability:
    psi: float
    light: Literal["green", "amber", "red"]

    @classmethod
    def of(cls, before: Array, now: Array) -> "Stability":
        """From counts by bin: PSI = sum (p2 - p1) ln(p2 / p1).

        A bin that is empty on one side alone gets half an account, to keep it finite. Without a shift, the
        index is about chi-square times 1 / n1 + 1 / n2, so many bins or few accounts make it large by chance.
        """
        used = (before > 0) | (now > 0)
        first, second = (
            np.where(counts[used] > 0, counts[used], 0.5) / counts.sum() for counts in (before, now)
        )
        psi = float((second - first) @ np.log(second / first))
        by_chance = special.chdtri(max(used.sum() - 1, 1), _CHANCE) * (1 / before.sum() + 1 / now.sum())
        if psi <= max(SOME_SHIFT, by_chance):
            return cls(psi, "green")
        return cls(psi, "red" if psi > LARGE_SHIFT else "amber")
