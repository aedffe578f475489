"""Real Spark, with two executor processes on loopback."""

import pandas as pd
import pytest
from support import (
    PROJECT,
    WORKED_ACCOUNTS,
    WORKED_PAYMENTS,
    close,
    code_of,
    quietly,
    same_records,
    table,
    worked_book,
)

import survlgd
from survlgd.portfolio.portfolio import sealed

pytestmark = [
    quietly,
    pytest.mark.spark,
    pytest.mark.xdist_group("spark"),
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]
SETTINGS = {"horizon": 12, "rate": 0.05}


@pytest.fixture(scope="module")
def spark():
    from survlgd.spark.frames import session_at

    with session_at("local-cluster[2,1,1024]") as session:
        yield session


@pytest.fixture(scope="module")
def books(spark, paths):
    return survlgd.spark.read_portfolio(spark, *paths, partitions=3, **SETTINGS), survlgd.read_portfolio(
        *paths, **SETTINGS
    )


def test_the_log_and_the_curve(books):
    cluster, local = books
    pd.testing.assert_frame_equal(
        *(book.log.drop(columns="examples").sort_values("rule", ignore_index=True) for book in books),
        rtol=1e-8,
    )
    assert (len(cluster), cluster.as_of) == (len(local), local.as_of)
    close(cluster.recovery_curve("account"), local.recovery_curve("account"), 1e-8)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("cox", {}),
        ("fractional-loglog", {"formula": "age * sex + housing", "weighting": "account", "winsorise": 0.02}),
    ],
)
def test_fits_and_scores(books, name, settings, tmp_path):
    fitted, expected = (survlgd.make_model(name, **settings).fit(book) for book in books)
    fitted.save(tmp_path / "model.json")
    loaded = survlgd.load_model(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.coefficients(), expected.coefficients(), rtol=1e-8, atol=1e-12)
    close(loaded.project(books[1]), expected.project(books[1]), 1e-8)
    assert loaded.notes_ == expected.notes_
    close(
        books[0].scores(loaded)[["accounts", "r2"]],
        survlgd.compare(books[1], [expected], validation="in-sample").scores[["accounts", "r2"]],
        1e-8,
    )


@pytest.mark.parametrize("name", ["boosted", "tree"])
def test_any_saved_model_scores_into_a_data_frame(books, name, tmp_path):
    from survlgd.spark.cluster_portfolio import cluster_book

    model = survlgd.make_model(name).fit(books[1].subset(books[1].accounts.query("housing != 'boat'").index))
    model.save(tmp_path / "model.json")
    with pytest.warns(survlgd.SurvlgdWarning, match="1 account with a level unseen"):
        rows = survlgd.spark.predict(
            tmp_path / "model.json", cluster_book(books[0]).source.repartition(3)
        ).collect()
    close([row.recovery_rate for row in sorted(rows)], model.predict(books[1]), 1e-8)


def test_a_sample_holds_whole_accounts(books):
    sample = books[0].sample(300)
    assert 240 < len(sample) < 360
    same_records(sample, books[1].subset(sample.accounts.index))
    close(
        *(
            survlgd.Cox().fit(book).predict(sample)
            for book in (sample, books[1].subset(sample.accounts.index))
        ),
        1e-8,
    )


def test_the_docs_page_runs(spark, paths, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (code,), names = code_of(PROJECT / "docs/spark.md"), {}
    for path in paths:  # Java keeps the folder that it started in
        code = code.replace(path.name, path.as_posix())
    exec(code, names)
    assert names["model"].training_.accounts == 900


def frames(spark, accounts=WORKED_ACCOUNTS):
    return [
        spark.createDataFrame(table(text).fillna("").to_dict("records"))
        for text in (accounts, WORKED_PAYMENTS)
    ]


def test_more_partitions_than_accounts(spark):
    book = survlgd.spark.read_portfolio(spark, *frames(spark), horizon=3, partitions=7)
    close(
        survlgd.Cox("1").fit(book).predict_curve(worked_book()).iloc[0], worked_book().recovery_curve(), 1e-8
    )


def test_the_floor_and_an_automatic_horizon(spark):
    settings = {"horizon": "auto", "negative_months": "floor", "as_of": "2024-06-30"}
    book = survlgd.spark.read_portfolio(spark, *frames(spark), partitions=2, **settings)
    close(book.recovery_curve(), worked_book(**settings).recovery_curve(), 1e-8)


def test_an_instant_falls_on_its_day_in_the_sessions_time_zone(spark):
    accounts, payments = frames(spark)
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    payments = payments.withColumn("date", payments["date"].cast("timestamp"))
    book = survlgd.spark.read_portfolio(spark, accounts, payments, horizon=3)
    close(book.recovery_curve(), worked_book().recovery_curve(), 1e-8)
    spark.conf.unset("spark.sql.session.timeZone")


def test_a_fault_on_an_executor_is_a_plain_error(spark, books):
    with pytest.raises(survlgd.InputError, match="the same id twice"):
        survlgd.spark.read_portfolio(spark, *frames(spark, WORKED_ACCOUNTS.replace("D,", "A,")))
    with pytest.raises(survlgd.InputError, match=r"book\.sample"):
        survlgd.Tree().fit(books[0])


@pytest.mark.parametrize("unit", ["us", "ns"])
def test_a_zoned_parquet_column_keeps_its_own_day_and_the_session_its_settings(spark, unit, tmp_path):
    accounts = pd.DataFrame({"account_id": [1, 2], "ead": 100.0, "default_date": pd.Timestamp("2021-03-10")})
    midnight = pd.to_datetime(["2021-05-01", "2021-06-01"]).tz_localize("Asia/Tokyo").as_unit(unit)
    accounts.to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"account_id": [1, 2], "date": midnight, "amount": 20.0}).to_parquet(tmp_path / "p.parquet")
    before = dict(spark.conf.getAll)
    paths = (tmp_path / "a.parquet", tmp_path / "p.parquet")
    book = survlgd.spark.read_portfolio(spark, *paths, horizon=3, as_of="2022-12-31")
    close(book.recovery_curve(), [0, 0.1, 0.2])
    assert dict(spark.conf.getAll) == before


def test_parquet_that_spark_wrote_with_timestamps_and_a_staging_folder(spark, tmp_path):
    accounts, payments = frames(spark)
    payments.withColumn("date", payments["date"].cast("timestamp")).write.parquet(str(tmp_path / "payments"))
    book = survlgd.spark.read_portfolio(
        spark, accounts, tmp_path / "payments", horizon=3, staging=tmp_path / "staged"
    )
    close(book.recovery_curve(), worked_book().recovery_curve(), 1e-8)
    assert list((tmp_path / "staged").iterdir())


def test_a_tapes_defaults_are_those_found_in_memory(spark, tmp_path):
    survlgd.simulate_tape(1500, seed=2).tape.to_parquet(tmp_path / "tape.parquet")
    ours = survlgd.spark.read_tape(spark, tmp_path / "tape.parquet", partitions=3, probation=2)
    theirs = survlgd.read_tape(tmp_path / "tape.parquet", probation=2)
    for name in ("accounts", "payments", "performing"):
        found, expected = (getattr(tape, name).astype(str) for tape in (ours, theirs))
        assert sorted(found.to_numpy().tolist()) == sorted(expected.to_numpy().tolist())
    close(ours.portfolio().recovery_curve(), theirs.portfolio().recovery_curve(), 1e-8)
    counts = [tape.log.set_index("rule")["accounts"].to_dict() for tape in (ours, theirs)]
    assert counts[0] == counts[1]
    assert sealed(ours.portfolio()).recorded_settings()["probation"] == 2


def test_a_tape_stays_on_the_cluster_with_errors_clustered_by_loan(spark, tmp_path):
    from survlgd.spark.cluster_portfolio import cluster_book

    tape = survlgd.simulate_tape(1500, seed=2).tape
    # Two simulated loans in a row make one that defaults twice.
    later = tape.assign(date=tape["date"] + pd.offsets.MonthEnd(tape["date"].nunique()))
    pd.concat([tape, later]).to_parquet(tmp_path / "tape.parquet")
    ours = survlgd.spark.read_portfolio(spark, tmp_path / "tape.parquet", horizon=12, partitions=3)
    theirs = survlgd.read_portfolio(tmp_path / "tape.parquet", horizon=12)
    assert theirs.accounts["facility_id"].duplicated().any()
    assert cluster_book(ours).excerpt.settings.tape == sealed(theirs).settings.tape
    tables = (survlgd.Cox("log(ead) + utilisation").fit(book).coefficients() for book in (ours, theirs))
    pd.testing.assert_frame_equal(*tables, rtol=1e-8, atol=1e-12)


def test_loans_that_span_partitions_and_the_findings_of_the_whole_book(spark, simulated, tmp_path):
    accounts = simulated.accounts.assign(facility_id=simulated.accounts["account_id"] // 3)
    payments = simulated.payments[simulated.payments["date"] >= simulated.payments["date"].quantile(0.4)]
    paths = (tmp_path / "a.parquet", tmp_path / "p.parquet")
    accounts.to_parquet(paths[0])
    payments.to_parquet(paths[1])
    ours = survlgd.spark.read_portfolio(spark, *paths, horizon=12, partitions=3)
    theirs = survlgd.read_portfolio(*paths, horizon=12)
    late = [book.findings[book.findings["finding"].str.contains("start late")] for book in (ours, theirs)]
    assert len(late[1]) == 1
    assert late[0].to_numpy().tolist() == late[1].to_numpy().tolist()
    tables = (survlgd.Cox("log(ead)").fit(book).coefficients() for book in (ours, theirs))
    pd.testing.assert_frame_equal(*tables, rtol=1e-8, atol=1e-12)


def test_reading_and_a_fit_take_few_jobs(spark, tmp_path):
    source = survlgd.simulate(6000, seed=3)
    paths = (tmp_path / "a.parquet", tmp_path / "p.parquet")
    for frame, path in zip((source.accounts, source.payments), paths, strict=True):
        frame.to_parquet(path, coerce_timestamps="us")
    spark.sparkContext.setJobGroup("counted", "")
    survlgd.Cox().fit(survlgd.spark.read_portfolio(spark, *paths))
    assert len(spark.sparkContext.statusTracker().getJobIdsForGroup("counted")) <= 12
    spark.sparkContext.setJobGroup("others", "")


def test_a_cluster_that_refuses_to_cache(spark, monkeypatch):
    from pyspark.errors import PySparkException

    def refuse(*_):
        raise PySparkException("not supported on serverless compute")

    accounts, payments = frames(spark)
    monkeypatch.setattr(type(accounts), "persist", refuse)
    with pytest.warns(survlgd.SurvlgdWarning, match="refuses to cache"):
        book = survlgd.spark.read_portfolio(spark, accounts, payments, horizon=3)
    close(book.recovery_curve(), worked_book().recovery_curve(), 1e-8)
