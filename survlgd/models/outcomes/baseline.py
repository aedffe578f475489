"""Each exit's baseline is constant within pieces of the workout, which are as short as the exits allow."""

from collections.abc import Sequence

import numpy as np

from survlgd.numerics.blocks import Array

_FEWEST_EXITS = 10  # in a piece


def pieces_of(exits: Array, certain: Array, seen: int, cuts: Sequence[int] | None) -> Array:
    """Each month's piece, from the exits by month. It is -1 where the exit is taken to be impossible.

    A month that no account survives, as under a write-off policy, is a piece of its own.
    """
    months = np.arange(len(exits))
    if cuts is not None:
        piece = np.searchsorted(np.sort(cuts), months + 1)
    else:
        piece = np.zeros(len(exits), np.intp)
        first = int(np.argmax(exits > 0))
        number = 1
        so_far = 0
        for month in months[first:]:
            piece[month] = number
            so_far += exits[month] * ~certain[month]
            if so_far >= _FEWEST_EXITS and exits[month + 1 :][~certain[month + 1 :]].sum() >= _FEWEST_EXITS:
                number += 1
                so_far = 0
        if exits.sum() < _FEWEST_EXITS:  # too few to show that the first months have none
            piece[:] = 1
    piece = np.where(certain, piece.max() + 1 + months, piece)
    used = (np.bincount(piece, exits)[piece] > 0) & (months < seen)
    return np.where(used, np.searchsorted(np.unique(piece[used]), piece), -1)
