import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import survlgd

os.environ.setdefault("MPLBACKEND", "agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # Each worker already has a core.
    os.environ.setdefault("SURVLGD_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    if not os.environ.get("SURVLGD_DATA"):
        pytest.skip("SURVLGD_DATA does not name the folder of public data")
    return Path(os.environ["SURVLGD_DATA"])


@pytest.fixture(scope="session")
def simulated():
    return survlgd.simulate(900, seed=1, horizon=12, vintages=30)


@pytest.fixture
def book(simulated):
    return simulated.portfolio()


@pytest.fixture
def run(capsysbinary):
    """Runs the command line, and returns its exit code, output and error output."""
    from survlgd.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return ended.value.code, *(text.decode() for text in capsysbinary.readouterr())

    return run
