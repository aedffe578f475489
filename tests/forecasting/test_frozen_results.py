"""A result is frozen, and no later edit of a book reaches it."""

from dataclasses import FrozenInstanceError

import pandas as pd
import pytest
from support import quietly

import survlgd

pytestmark = quietly
PROJECTING = "until tail_decay drift level seed"
SETTINGS = {
    "forecast": f"segment discount_rate ahead cut scenario {PROJECTING} model weighting",
    "price": f"hurdle bid cost_share fee cure_value {PROJECTING} model segment",
    "calibrate": "preset pool pools indirect_costs cost_key drawings_in_ead costs_in_ead merge_months floor "
    "margin_a margin_b scenario confidence downturn_years seed discounting projection model formula",
    "validate": "segment earlier_gauc seed model fitted_as_of",
}
RUNS = {
    "forecast": lambda book: survlgd.forecast(book, "chain-ladder", drift=False),
    "price": lambda book: survlgd.price(book, book.accounts[["ead"]], model="chain-ladder", drift=False),
    "calibrate": survlgd.calibrate,
    "validate": lambda book: survlgd.validate(book, model=survlgd.calibrate(book.rewind("2023-12-31"))),
}


@pytest.mark.parametrize("command", RUNS)
def test_no_edit_of_a_book_changes_or_breaks_a_result(book, command):
    result = RUNS[command](book)
    summary = result.summary()
    tables = {name: table.copy() for name, table in result.tables().items()}
    for edited in [book] if command == "validate" else [book, result.book]:  # a validation hands out no book
        edited.accounts["ead"] = 0
        edited.log["accounts"] = -1
        assert result.summary() == summary
        assert list(result.tables()) == list(tables)
        for name, table in result.tables().items():
            pd.testing.assert_frame_equal(table, tables[name])
    assert list(result.settings) == SETTINGS[command].split()
    with pytest.raises(FrozenInstanceError):
        result.warnings = []


def test_a_warning_keeps_its_code_and_names_the_python_argument(book):
    with pytest.warns(survlgd.SurvlgdWarning) as raised:
        result = survlgd.calibrate(book)
    by_code = {each.message.args[0].code: each.message.args[0] for each in raised}
    assert by_code["margin-a-needed"].values == {"pools": ["all"]}
    assert by_code["margin-a-needed"].endswith("Give margin_a=.")
    assert by_code["margin-a-needed"] in result.warnings
    assert {type(warning) for warning in result.warnings} == {str}
