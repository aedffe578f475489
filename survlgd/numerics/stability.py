"""The population stability index."""

import numpy as np

from survlgd.numerics.blocks import Array

LARGE_SHIFT = 0.25  # the usual rule of thumb


def psi(before: Array, now: Array) -> float:
    """From counts by bin. A bin that is empty on one side alone gets half an account, to keep it finite."""
    used = (before > 0) | (now > 0)
    first, second = (np.where(counts[used] > 0, counts[used], 0.5) / counts.sum() for counts in (before, now))
    return float((second - first) @ np.log(second / first))
