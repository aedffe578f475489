"""What the figures may ask of a comparison beyond its tables."""

from survlgd.evaluation.comparison import Comparison
from survlgd.evaluation.scored import Scored


def scored_of(result: Comparison) -> Scored:
    """The scored accounts, at the longest horizon."""
    return result._trials[-1].scored
