"""A bootstrap over accounts for anything that is a function of sums.

Accounts are dealt into groups at random, and the groups' sums are resampled. The spread is that of the
plain bootstrap, at a cost per draw that does not grow with the book.
"""

import numpy as np

from survlgd.numerics.blocks import Array


def random_groups(loan_rank: Array, most: int, random: np.random.Generator) -> tuple[Array, int]:
    """Each account's group, and the number of groups. Accounts of one rank stay together."""
    ranks, loan = np.unique(loan_rank, return_inverse=True)
    count = min(most, len(ranks))
    return (random.permutation(len(ranks)) % max(count, 1))[loan], count


def draw_counts(groups: int, draws: int, random: np.random.Generator) -> Array:
    """Draws x groups: how often each group is drawn."""
    drawn = random.integers(groups, size=(draws, groups)) + groups * np.arange(draws)[:, None]
    return np.bincount(drawn.ravel(), minlength=draws * groups).reshape(draws, groups).astype(float)
