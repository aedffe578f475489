"""The sandwich's meat, where some accounts belong together. A cluster may span blocks."""

import numpy as np

from survlgd.numerics.blocks import Array

Shared = list[tuple[Array, Array]]  # clusters and their accounts' scores; lists add up over blocks


def shared_rows(cluster: Array | None) -> Array:
    """An account that stands alone has -1."""
    return np.zeros(0, np.intp) if cluster is None else np.flatnonzero(cluster >= 0)


def with_cross_products(meat: Array, shared: Shared) -> Array:
    """From the sum of each account's squared score, to that of each cluster's."""
    if not shared:
        return meat
    cluster, scores = (np.concatenate(part) for part in zip(*shared, strict=True))
    distinct, cluster = np.unique(cluster, return_inverse=True)
    sums = np.zeros((len(distinct), len(meat)))
    np.add.at(sums, cluster, scores)
    return np.asarray(meat + sums.T @ sums - scores.T @ scores)
