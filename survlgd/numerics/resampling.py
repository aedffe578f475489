"""A bootstrap over accounts for anything that is a function of sums.

Accounts are dealt into groups at random, and the groups' sums are resampled. The spread is that of the
plain bootstrap, at a cost per draw that does not grow with the book.
"""

import numpy as np

from survlgd.numerics.blocks import Array

_MAX_CELLS = 8_000_000  # numbers held at once, 64 MB


def bootstrap_size(months: int | None = None, tables: int = 1) -> tuple[int, int]:
    """How many groups and draws to take, where each draw holds so many tables of months x months.

    Plain sums get 1,000 groups and 2,000 draws, which a 95% interval needs. Tables get 200 and 400, which
    give a standard error to about 6%; and fewer where they would not fit in memory.
    """
    if months is None:
        return 1000, 2000
    room = _MAX_CELLS // months**2
    return int(np.clip(room // 4, 30, 200)), int(np.clip(room // tables, 100, 400))


def random_groups(loan_rank: Array, max_groups: int, random: np.random.Generator) -> tuple[Array, int]:
    """Each account's group, and the number of groups. Accounts of one rank stay together."""
    ranks, loan = np.unique(loan_rank, return_inverse=True)
    count = min(max_groups, len(ranks))
    return (random.permutation(len(ranks)) % max(count, 1))[loan], count


def draw_counts(groups: int, draws: int, random: np.random.Generator) -> Array:
    """Draws x groups: how often each group is drawn."""
    drawn = random.integers(groups, size=(draws, groups)) + groups * np.arange(draws)[:, None]
    return np.bincount(drawn.ravel(), minlength=draws * groups).reshape(draws, groups).astype(float)
