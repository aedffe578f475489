"""The reports in headless Chromium, at a laptop's width and a phone's."""

import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = [
    pytest.mark.xdist_group("report"),
    pytest.mark.skipif(not CHROMIUM, reason="there is no Chromium on the PATH"),
]
KINDS = [
    "compare",
    "forecast",
    "tail",
    "price",
    "calibrate",
    "pools",
    "validate",
    "later defaults",
    "changes",
    "explain",
]
FAULTS = """() => {
  const faults = [];
  const inside = (a, b) => a.left >= b.left - 2 && a.right <= b.right + 2
    && a.top >= b.top - 2 && a.bottom <= b.bottom + 2;
  const overlap = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2.5;
  if (document.documentElement.scrollWidth > innerWidth) faults.push("the page scrolls sideways");
  for (const table of document.querySelectorAll("table"))
    if (table.getBoundingClientRect().right > innerWidth) faults.push(`${table.innerText} is cut off`);
  for (const figure of document.querySelectorAll("figure")) {
    const svg = figure.querySelector("svg"), name = figure.querySelector("figcaption").textContent;
    if (!svg || !svg.querySelector("[clip-path]")) { faults.push(`${name}: empty`); continue; }
    const labels = [...svg.querySelectorAll("text")]
      .map(text => [text.textContent, text.getBoundingClientRect()]);
    labels.forEach(([words, box], at) => {
      if (!inside(box, svg.getBoundingClientRect())) faults.push(`${name}: ${words} is cut off`);
      for (const [other, next] of labels.slice(at + 1))
        if (overlap(box, next)) faults.push(`${name}: ${words} overlaps ${other}`);
    });
  }
  return faults;
}"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-quic"])


@pytest.mark.parametrize("width", [1280, 375])
@pytest.mark.parametrize("kind", KINDS)
def test_the_page_is_whole_and_readable(browser, written, results, kind, width):
    path, page, requests = (
        written[kind] / "report.html",
        browser.new_page(viewport={"width": width, "height": 800}),
        [],
    )
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    folded = page.locator("details table")
    assert folded.count() > 0
    assert not folded.first.is_visible()
    page.emulate_media(media="print")
    assert folded.first.evaluate("table => table.checkVisibility()")
    page.emulate_media(media="screen")
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    assert page.evaluate(FAULTS) == []
    assert page.locator("script, b").count() == 0
    assert page.locator(".answer p").all_inner_texts() == results[kind].summary()
    assert not re.findall(r"\d\.\d{9,}|\bnan\b|\bNone\b", page.inner_text("main"))
    assert path.stat().st_size < 5e6
    page.close()


@pytest.mark.parametrize("kind", KINDS)
def test_a_report_opens_with_its_answer_and_prints_whole(browser, written, results, kind):
    page = browser.new_page(viewport={"width": 680, "height": 900})  # A4 within its margins
    page.goto((written[kind] / "report.html").as_uri())
    page.emulate_media(media="print")
    assert page.evaluate(FAULTS) == []
    assert page.locator("header .key-figures dd").count() in (3, 4)
    assert page.locator("header svg").count() in (1, 2)
    answer = " ".join(results[kind].summary())
    assert len(re.findall(r"\.(?: |$)", answer)) <= 5
    assert len(answer.split()) <= 100

    *body, record = page.locator("header, main > section").all_inner_texts()
    assert "Method and record" in record
    assert not re.findall(r"\s--[a-z]+|[a-z_]+=|\b[a-z]+_t_test|\bgauc\b", " ".join(body))
    cells = page.locator("td.number").evaluate_all("all => all.map(td => [td.dataset.head, td.textContent])")
    rates = [cell for head, cell in cells if re.search(r"LGD|ELBE|rate$|margin|average|mean ", head) and cell]
    assert all(cell.endswith("%") for cell in rates)
    colours = page.locator("td.light span").evaluate_all(
        "all => all.map(span => [span.textContent, getComputedStyle(span).backgroundColor])"
    )
    assert bool(colours) == (kind in ("validate", "later defaults"))
    assert len({tuple(pair) for pair in colours}) == len({colour for _, colour in colours})
    assert page.pdf().startswith(b"%PDF")
    page.close()
