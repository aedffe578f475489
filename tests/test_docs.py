"""The manual's code and the examples run as they are written."""

import re
import runpy

import pytest
from matplotlib import pyplot
from support import PROJECT, code_of, quietly

import survlgd

PAGES = sorted([*PROJECT.glob("*.md"), *(PROJECT / "docs").rglob("*.md")])


@quietly
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.stem != "spark" and list(code_of(page))],
    ids=lambda page: page.relative_to(PROJECT).as_posix(),
)
def test_a_pages_code_runs(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, names = survlgd.simulate(1000), {}
    for folder in (tmp_path, tmp_path / "survlgd-demo"):
        folder.mkdir(exist_ok=True)
        source.accounts.to_csv(folder / "simulated_accounts.csv", index=False)
        source.payments.to_csv(folder / "simulated_payments.csv", index=False)
    for code in code_of(page):
        if isinstance(code, str):
            exec(code, names)
        else:
            status, _, aside = run(*code)
            assert status == 0, aside
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(PROJECT).as_posix())
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@quietly
@pytest.mark.parametrize("example", sorted((PROJECT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs_and_calls_its_data_simulated(example, capsys):
    runpy.run_path(str(example))
    assert "simulated" in capsys.readouterr().out.lower()
