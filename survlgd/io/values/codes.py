"""Numbers that systems write for "none"."""

import numpy as np

from survlgd.io.raw import Array


def are_nines(values: Array) -> Array:
    """Such as 99, -999, 9998 and 99999.99."""
    size = np.abs(values)
    with np.errstate(all="ignore"):
        short = 10 ** np.ceil(np.log10(size)) - size
    return np.asarray((size >= 97) & (short > 0) & (short <= 3))
