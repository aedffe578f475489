import pandas as pd
import pytest
from support import close

import survlgd


@pytest.fixture(scope="module")
def large():
    return survlgd.simulate(30_000)


def test_it_lies_near_the_published_retail_book(large):
    rates, ead = large.truth["recovery_rate"], large.accounts["ead"]
    assert [(rates == 0).mean(), (rates > 1 - 1e-9).mean(), rates.mean()] == pytest.approx(
        [0.28, 0.15, 0.4], abs=0.02
    )
    assert [ead.median(), ead.mean()] == pytest.approx([26_800, 37_800], rel=0.03)


def test_the_ledger_finds_the_truth_once_every_workout_has_ended(large):
    close(large.final_portfolio().accounts["recovery_rate"], large.truth["recovery_rate"])


def test_the_curve_is_near_the_truth_where_closed_accounts_mislead(large):
    book, truth = large.portfolio(), large.truth["recovery_rate"].mean()
    assert book.recovery_curve("account").iloc[-1] == pytest.approx(truth, abs=0.004)
    assert abs(book.accounts.query("closed")["recovery_rate"].mean() - truth) > 0.02


def test_it_is_seeded_and_called_simulated():
    one, other = (survlgd.simulate(50, seed=4) for _ in range(2))
    pd.testing.assert_frame_equal(one.payments, other.payments)
    assert not one.payments.equals(survlgd.simulate(50, seed=5).payments)
    assert "simulated" in repr(one.portfolio())
