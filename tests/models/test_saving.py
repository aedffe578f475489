import json
from pathlib import Path

import pytest
from sklearn.linear_model import LinearRegression
from support import ALL_MODELS, FORMULA, PROJECT, close, quietly

import survlgd
from survlgd.models import saved_format as saving

SAVED = sorted(Path(__file__).parents[1].glob("saved/version_*/models/*.json"))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parents[1].name}/{path.stem}")
def test_files_of_every_release_open_and_predict_as_they_did(path, tmp_path):
    folder, model = path.parents[1], survlgd.load_model(path)
    book = survlgd.read_portfolio(
        folder / "simulated_accounts.csv",
        folder / "simulated_payments.csv",
        horizon=6,
        as_of="2024-12-31",
        negative_months=model.training_.negative_months,
    )
    expected = json.loads((folder / "predictions.json").read_text())[path.stem]
    close(model.predict(book), expected["predict"])
    close(model.project(book)[6], expected["project"])
    model.save(tmp_path / "again.json")
    close(survlgd.load_model(tmp_path / "again.json").project(book)[6], expected["project"])


@pytest.mark.parametrize("version", range(1, saving.FORMAT_VERSION + 1))
def test_every_format_has_a_saved_file_of_every_model(version):
    stored = [json.loads(path.read_text()) for path in SAVED]
    later = {3: set(), 2: {"flexible-cox", "ridge-fractional"}}
    later[1] = later[2] | {"competing-risks"}
    assert {each["model"] for each in stored if each["format_version"] == version} >= set(ALL_MODELS) - later[
        version
    ]


def keys_of(value, inside=""):
    """Those of the format, and not the names that a book or a setting gives."""
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item)}
    if not isinstance(value, dict) or inside in (
        "settings",
        "book_settings",
        "role_columns",
        "parts",
        "left_out",
        "macro_lags",
    ):
        return set()
    own = set() if inside == "learned" or (inside == "levels" and "names" not in value) else set(value)
    return own | {key for name, item in value.items() for key in keys_of(item, name)}


def test_the_manual_describes_every_key():
    page = (PROJECT / "docs/saved-models.md").read_text(encoding="utf-8")
    stored = [json.loads(path.read_text()) for path in SAVED]
    keys = keys_of([each for each in stored if each["format_version"] == saving.FORMAT_VERSION])
    assert len(keys) > 80
    assert [key for key in sorted(keys) if f"`{key}`" not in page] == []


@quietly
def test_a_file_records_how_its_book_was_read(tmp_path):
    tape = survlgd.simulate_tape(400).tape
    book = survlgd.read_portfolio(tape, default_days=120, missing=[-999], horizon=6)
    survlgd.Cox("1").fit(book).save(tmp_path / "cox.json")
    survlgd.calibrate(book).save(tmp_path / "rating.json")
    for name in ("cox.json", "rating.json"):
        survlgd.load_model(tmp_path / name).save(tmp_path / "again.json")
        recorded = json.loads((tmp_path / "again.json").read_text())["training"]["book_settings"]
        assert (recorded["default_days"], recorded["missing"], recorded["horizon"]) == (120, [-999], 6)


def test_a_missing_or_wrong_part_is_named(path):
    stored = json.loads(path.read_text())
    stored["training"]["horizon"] = "twelve"
    stored["checksum"] = saving.checksum({key: stored[key] for key in stored if key not in saving.HEADER})
    path.write_text(json.dumps(stored))
    with pytest.raises(survlgd.InputError, match="training: horizon: 'twelve' is no int"):
        survlgd.load_model(path)


@pytest.fixture
def path(book, tmp_path):
    survlgd.Cox(FORMULA).fit(book).save(tmp_path / "cox.json")
    return tmp_path / "cox.json"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-40], "not whole JSON"),
        (lambda text: "[]", "does not name the format"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 99'), "newer than this release"),
        (lambda text: text.replace('"horizon": 12', '"horizon": 13'), "checksum"),
    ],
)
def test_a_damaged_or_newer_file_gets_a_clear_error(path, damage, message):
    path.write_text(damage(path.read_text()))
    with pytest.raises(survlgd.InputError, match=message):
        survlgd.load_model(path)


def test_loading_runs_no_code(path, tmp_path):
    stored = json.loads(path.read_text().replace("log(ead)", f"open('{(tmp_path / 'ran').as_posix()}', 'w')"))
    stored["checksum"] = saving.checksum({key: stored[key] for key in stored if key not in saving.HEADER})
    path.write_text(json.dumps(stored))
    with pytest.raises(survlgd.InputError, match="not one of the functions"):
        survlgd.load_model(path)
    assert not (tmp_path / "ran").exists()


@quietly
def test_no_file_holds_accounts(simulated, tmp_path):
    accounts = simulated.accounts.assign(agent=["Zebulon"] + ["a", "b", "c"] * 299 + ["a", "b"])
    book = survlgd.Portfolio.from_frames(accounts, simulated.payments, horizon=12)
    for name in ALL_MODELS:
        survlgd.make_model(name, formula="log(ead) + agent").fit(book).save(tmp_path / "model.json")
        text = (tmp_path / "model.json").read_text()
        assert "Zebulon" not in text
        assert sum(f"{ead}," in text for ead in accounts["ead"]) <= 1  # the median may be an account's own


def test_a_foreign_regressor_is_refused_and_ours_is_saved(book, tmp_path):
    with pytest.raises(survlgd.InputError, match="cannot be saved"):
        survlgd.RegressionModel(LinearRegression(), "age").fit(book).save(tmp_path / "model.json")
    model = survlgd.RegressionModel(survlgd.regressors.TobitRegressor(), "age").fit(book)
    model.save(tmp_path / "model.json")
    close(survlgd.load_model(tmp_path / "model.json").predict(book), model.predict(book))
