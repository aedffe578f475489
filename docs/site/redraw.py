"""Runs the tutorials, and puts what they print and draw into the manual. `make pictures` calls it."""

import contextlib
import io
import re
import shutil
import tempfile
import textwrap
import warnings
from pathlib import Path

import idea_pictures
import matplotlib
from matplotlib import pyplot
from playwright.sync_api import sync_playwright

import survlgd
from survlgd.cli import main

DOCS = Path(__file__).resolve().parents[1]
# A block of code, and the block of its output if it has one.
STEP = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.S)


def wrapped(line):
    is_table = "  " in line
    return (
        line.rstrip()
        if is_table
        else textwrap.fill(line, 100, subsequent_indent="  ", break_on_hyphens=False)
    )


def with_fresh_output(page):
    names = {}

    def run(step):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(step[2], names)
        output = "\n".join(map(wrapped, printed.getvalue().splitlines()))
        return f"{step[1]}\n```text\n{output}\n```\n" if output else step[1]

    return STEP.sub(run, page)


def photograph_demo():
    """The top of the demo's report, for the README."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
        main(["demo"])
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1000, "height": 900})
        page.goto(Path("survlgd-demo/report.html").resolve().as_uri())
        page.add_style_tag(content="nav { display: none } header { padding: 1rem }")
        page.locator("header").screenshot(path="report.png")


matplotlib.use("agg")
pyplot.rcParams.update({"figure.figsize": (6.4, 3.6), "savefig.dpi": 110})
warnings.simplefilter("ignore", survlgd.SurvlgdWarning)  # a printed result repeats its warnings
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    idea_pictures.draw()
    photograph_demo()
    for path in sorted((DOCS / "tutorials").glob("*.md")):
        path.write_text(with_fresh_output(path.read_text(encoding="utf-8")), encoding="utf-8")
        pyplot.close("all")
    for picture in Path(folder).glob("*.png"):
        shutil.copy(picture, DOCS / "pictures")
