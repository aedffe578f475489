"""A weighted, tied and censored case, solved on paper in docs/methods.md."""

import numpy as np
from support import book_of, close

import survlgd


def fit(ties):
    book = book_of(
        "account_id,months_observed,ead,x\nA,1,2,1\nB,1,4,0\nC,1,2,0", "account_id,month,amount\nA,1,1\nB,1,2"
    )
    return book, survlgd.Cox("x", ties=ties).fit(book)


def test_breslow():
    book, model = fit("breslow")
    # 1 = 3 * 2r / (2r + 6), so r = 3/2. The information is 2/3, and the accounts' scores 0, -2/9 and 2/9.
    close(model.coefficients()[["estimate", "std_error"]], [[np.log(1.5), np.sqrt(8 / 81) / (2 / 3)]], 1e-8)
    # The baseline a solves 1.5 / (1 - a^1.5) + 2 / (1 - a) = 9.
    one, zero = model.predict(book)[["A", "B"]]
    close([1.5 / one + 2 / zero, 1 - one], [9, (1 - zero) ** 1.5])


def test_efron():
    # 1 = 1.5 * (2r / (2r + 6) + 1.5r / (1.5r + 5)), so 12r² + 19r - 60 = 0.
    close(fit("efron")[1].hazard_ratios()["hazard_ratio"], [(np.sqrt(3241) - 19) / 24])
