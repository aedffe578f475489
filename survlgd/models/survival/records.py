"""A ledger as the weighted records that the survival models learn from."""

import numpy as np
from scipy import sparse

from survlgd.numerics.records import Records, one_per_row
from survlgd.portfolio.ledger import Ledger, Weighting


def payment_records(ledger: Ledger, weighting: Weighting) -> Records:
    """Those of the observed accounts, without copying the payments."""
    assert ledger.paid is not None
    observed = ledger.observed > 0
    # An account that is not observed has no payments, so only its row pointer goes.
    pointers = ledger.paid.indptr[np.append(True, observed)]
    entries = (ledger.weighted_payments(weighting), ledger.paid.indices, pointers)
    events = sparse.csr_array(entries, (len(pointers) - 1, ledger.horizon))
    unpaid = (ledger.weights(weighting) * (1 - ledger.recovery_rate))[observed]
    return Records(events, one_per_row(ledger.observed[observed] - 1, unpaid, ledger.horizon))
