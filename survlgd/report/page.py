"""The parts of a report, and the one template that shows them."""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from survlgd.display import as_text, in_parts, is_number_column
from survlgd.errors import collecting_warnings
from survlgd.result import Answer

_MAX_ROWS = 150
_MAX_LETTERS = 600
_MAX_FIGURE_BYTES = 3_000_000  # of all the figures on a page
_PROSE_FROM = 28  # letters in a cell
_PAGE_LETTERS = 125  # across a sheet of A4
_MAX_KEYS = 3  # columns after the first that name a row
_KEYS = ("year", "years_in_default", "horizon")
_OPTION = re.compile(r"(?<![^\s(])--[a-z][a-z-]+|\b[a-z_]+=|\bbook\.[a-z_]+")
_WORDS = {name.lower(): name for name in ("LGD", "EAD", "ELBE", "PSI", "MSE", "RMSE", "NRMSE", "MAE", "IRR")}
_WORDS |= {"r2": "R²", "std": "standard", "se": "standard error", "a": "A", "b": "B", "c": "C"}
# A figure's sizes in inches, small enough to read on a phone.
_WIDTH = 4.7
_PLOT_HEIGHT = 2.2
_ROW = 0.2
_LETTER = 0.075  # a generous mean width
_STYLE: Any = {"font.size": 9, "font.family": "sans-serif", "svg.fonttype": "none", "lines.linewidth": 1.6}


@dataclass
class Section:
    """Blocks in order. `rule` cites the paragraph that the section carries out."""

    title: str
    rule: str = ""
    level: int = 2
    folded: bool = False  # closed on the screen until it is clicked, and open in print
    technical: bool = False  # only the record names flags and arguments
    blocks: list[dict[str, Any]] = field(default_factory=list)

    def say(self, *sentences: str) -> "Section":
        if sentences:
            self.blocks.append({"text": " ".join(sentences)})
        return self

    def items(self, sentences: Iterable[str]) -> "Section":
        if lines := [_truncated(each if self.technical else without_options(each)) for each in sentences]:
            self.blocks.append({"lines": lines[:_MAX_ROWS]})
        return self

    def table(self, caption: str, table: pd.DataFrame, max_rows: int = _MAX_ROWS) -> "Section":
        """One that is too wide for a sheet of paper goes on below, beside its first columns again."""
        if not len(table):
            return self
        table = table.drop(
            columns=[name for name in table.filter(["note", "examples"]) if not table[name].any()]
        )
        if len(table) > max_rows:
            caption += f" The first {max_rows:,} of {len(table):,} rows; the CSV file has all."
        text = as_text(table.head(max_rows)).map(_truncated)
        kinds = {name: _column_kind(values, text[name]) for name, values in table.items()}
        widths = {name: _column_width(_heading(name), text[name]) for name in table}
        first, *others = table
        keys = [first, *takewhile(lambda name: kinds[name] == "word" or name in _KEYS, others[:_MAX_KEYS])]
        for at, part in enumerate(in_parts(widths, keys, _PAGE_LETTERS)):
            filled = text[part[len(keys) :]].any(axis=1) | (at == 0)
            self.blocks.append(
                {
                    "caption": "Continued." if at else caption,
                    "heads": list(map(_heading, part)),
                    "kinds": [kinds[name] for name in part],
                    "rows": text.loc[filled, part].to_numpy().tolist(),
                    "letters": sum(widths[name] for name in part),
                }
            )
        return self

    def figure(self, caption: str, draw: Callable[..., Any], *arguments: Any) -> "Section":
        if not self.blocks or "figures" not in self.blocks[-1]:
            self.blocks.append({"figures": []})
        self.blocks[-1]["figures"].append({"caption": caption, "draw": partial(draw, *arguments)})
        return self


@dataclass(frozen=True)
class Report:
    """`pictures` show the answer, and stand beside it."""

    title: str
    pictures: Section
    sections: Sequence[Section]
    method: Sequence[str] = ()  # for the record


def _heading(name: object) -> str:
    return " ".join(_WORDS.get(word, word) for word in str(name).replace("long_run", "long-run").split("_"))


def _column_kind(values: pd.Series, text: pd.Series) -> str:
    if values.name == "light":
        return "light"
    if is_number_column(values):
        return "number"
    return "prose" if text.str.len().max() > _PROSE_FROM else "word"


def _column_width(heading: str, text: pd.Series) -> int:
    """In letters, with the gap to the next. Headings and prose wrap."""
    return max([*map(len, heading.split()), min(int(text.str.len().max()), _PROSE_FROM)]) + 3


def without_options(text: str) -> str:
    """For a reader who runs nothing: it leaves out the sentences that say what to type."""
    first, *rest = re.split(r"(?<=[.?]) (?=[-A-Za-z])", text)
    in_words = _OPTION.sub(lambda match: re.sub("[-_=]+", " ", match[0]).lstrip(), first)
    return " ".join([in_words, *(sentence for sentence in rest if not _OPTION.search(sentence))])


def _truncated(text: str) -> str:
    return text if len(text) <= _MAX_LETTERS else f"{text[:_MAX_LETTERS]}…"


def render(report: Report, facts: dict[str, str], answer: Answer, warnings: Sequence[str]) -> str:
    size = 0
    sections = [report.pictures, *report.sections]
    blocks = [block for section in sections for block in section.blocks]
    figures = [figure for block in blocks for figure in block.get("figures", ())]
    with collecting_warnings():  # the run has raised these already
        for number, figure in enumerate(figures):
            figure["svg"] = _as_svg(figure["draw"], str(number)) if size < _MAX_FIGURE_BYTES else ""
            size += len(figure["svg"])
    loader = jinja2.PackageLoader("survlgd.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.get_template("template.html").render(
        report=report,
        facts=facts,
        answer=answer,
        warnings=[_truncated(without_options(each)) for each in warnings],
    )


def _as_svg(draw: Callable[..., Axes], salt: str) -> str:
    """`salt` keeps the ids of one figure apart from another's."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE | {"svg.hashsalt": salt})
        # The browser sets the text.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure()
        text = io.StringIO()
        _lay_out(figure, draw(ax=figure.add_axes((0, 0, 1, 1))))
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
    svg = re.sub(r"<style.*?</style>", "", svg, count=1, flags=re.S)
    svg = re.sub(r'font-family: [^;"]*;?', "", svg)
    svg = re.sub(r'(?<=px) \'DejaVu Sans\'[^;"]*', " sans-serif", svg)
    return re.sub(r'^<svg[^>]*?( viewBox="[^"]*")[^>]*', r'<svg role="img"\1', svg)


def _lay_out(figure: Figure, ax: Axes) -> None:
    """Margins in inches, judged by eye from the labels. Matplotlib's own layout draws each figure twice."""
    names = [text.get_text().split("\n") for text in ax.get_yticklabels()] if ax.axison else []
    longest = max((len(line) for name in names for line in name), default=-1)
    left = 0.15 + 0.22 * bool(ax.get_ylabel()) + _LETTER * longest
    right = 0.8 if ax.child_axes else 0.35
    height = _PLOT_HEIGHT
    bottom, top = ax.get_ylim()
    if bottom > top and not ax.images:  # a row for each name
        row = _ROW * (1.7 if any(len(name) > 1 for name in names) else 1)
        height = max((bottom - top) * row, min((bottom - top) * 2 * _ROW, _PLOT_HEIGHT))
    legend = ax.get_legend()
    below = 0.5 if ax.axison else 0.05
    above = 0.12
    if legend:
        above += 0.06 + 0.19 * math.ceil(len(legend.texts) / legend._ncols)  # type: ignore[attr-defined]  # noqa: SLF001
    whole = below + height + above
    figure.set_size_inches(_WIDTH, whole)
    ax.set_position((left / _WIDTH, below / whole, 1 - (left + right) / _WIDTH, height / whole))
    if left > 1.2:  # beside long names the plot is narrow, so titles end at its right edge
        ax.xaxis.label.set(x=1, ha="right")
    if legend and left > 0.8:
        legend.set_bbox_to_anchor((0.1, (below + height) / whole), figure.transFigure)
