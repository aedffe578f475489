"""The parts of a report, and the one template that shows them."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from survlgd.display import as_text, is_number_column
from survlgd.errors import collecting_warnings

# A figure as inline SVG, small enough to read on a phone.

# inches
_WIDTH = 4.7
_PLOT_HEIGHT = 2.2
_ROW = 0.2
_LETTER = 0.075  # a generous mean width
_STYLE: Any = {"font.size": 9, "font.family": "sans-serif", "svg.fonttype": "none", "lines.linewidth": 1.6}


def as_svg(draw: Callable[..., Axes], salt: str) -> str:
    """`salt` keeps the ids of one figure apart from another's."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE | {"svg.hashsalt": salt})
        warnings.filterwarnings(
            "ignore", "Glyph|Matplotlib currently does not support"
        )  # the browser sets the text
        figure = Figure()
        text = io.StringIO()
        _fit(figure, draw(ax=figure.add_axes((0, 0, 1, 1))))
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
    svg = re.sub(r"<style.*?</style>", "", svg, count=1, flags=re.S)
    svg = re.sub(
        r'font-family: [^;"]*;?|(?<=px) \'DejaVu Sans\'[^;"]*',
        lambda m: "" if m[0][0] == "f" else " sans-serif",
        svg,
    )
    return re.sub(r'^<svg[^>]*?( viewBox="[^"]*")[^>]*', r'<svg role="img"\1', svg)


def _fit(figure: Figure, ax: Axes) -> None:
    """Margins from the labels' lengths. Matplotlib's own layout would draw each figure twice."""
    names = [] if not ax.axison else [text.get_text().split("\n") for text in ax.get_yticklabels()]
    left = (
        0.15
        + 0.22 * bool(ax.get_ylabel())
        + _LETTER * max((len(line) for name in names for line in name), default=-1)
    )
    height = _PLOT_HEIGHT
    bottom, top = ax.get_ylim()
    if bottom > top and not ax.images:  # a row for each name
        row = _ROW * (1.7 if any(len(name) > 1 for name in names) else 1)
        height = max((bottom - top) * row, min((bottom - top) * 2 * _ROW, _PLOT_HEIGHT))
    legend = ax.get_legend()
    below = 0.5 if ax.axison else 0.05
    above = 0.12 + (0.06 + 0.19 * -(-len(legend.texts) // legend._ncols) if legend else 0)  # type: ignore[attr-defined]  # noqa: SLF001
    right = 0.8 if ax.child_axes else 0.35
    figure.set_size_inches(_WIDTH, below + height + above)
    whole = below + height + above
    ax.set_position((left / _WIDTH, below / whole, 1 - (left + right) / _WIDTH, height / whole))
    if left > 1.2:  # beside long names the plot is narrow, so titles end at its right edge
        ax.xaxis.label.set(x=1, ha="right")
    if legend and left > 0.8:
        legend.set_bbox_to_anchor((0.1, (below + height) / whole), figure.transFigure)


_MOST_ROWS = 150
_MOST_LETTERS = 600
_MOST_FIGURE_BYTES = 3_000_000


@dataclass
class Section:
    """Blocks in order. `rule` cites the paragraph that the section carries out."""

    title: str
    rule: str = ""
    level: int = 2
    folded: bool = False  # closed on the screen until it is clicked, and open in print
    blocks: list[dict[str, Any]] = field(default_factory=list)

    def say(self, *sentences: str) -> "Section":
        if sentences:
            self.blocks.append({"text": " ".join(sentences)})
        return self

    def items(self, sentences: Iterable[str]) -> "Section":
        if lines := [_cut(sentence) for sentence in sentences]:
            self.blocks.append({"lines": lines[:_MOST_ROWS]})
        return self

    def table(self, caption: str, table: pd.DataFrame, most: int = _MOST_ROWS) -> "Section":
        if len(table):
            if len(table) > most:
                caption += f" The first {most:,} of {len(table):,} rows; the CSV file has all."
            text = as_text(table.head(most)).map(_cut)
            kinds = [
                "number"
                if is_number_column(values)
                else "prose"
                if text[name].str.len().max() > 28
                else "word"
                for name, values in table.items()
            ]
            heads = [str(name).replace("_", " ").replace("r2", "R²") for name in table]
            self.blocks.append(
                {"caption": caption, "heads": heads, "kinds": kinds, "rows": text.to_numpy().tolist()}
            )
        return self

    def figure(self, caption: str, draw: Callable[..., Any], *arguments: Any) -> "Section":
        if not self.blocks or "figures" not in self.blocks[-1]:
            self.blocks.append({"figures": []})
        self.blocks[-1]["figures"].append({"caption": caption, "draw": partial(draw, *arguments)})
        return self


def _cut(text: str) -> str:
    return text if len(text) <= _MOST_LETTERS else f"{text[:_MOST_LETTERS]}…"


def render(
    title: str,
    facts: dict[str, str],
    answer: Sequence[str],
    warnings: Sequence[str],
    sections: Sequence[Section],
) -> str:
    size = 0
    figures = (
        figure for section in sections for block in section.blocks for figure in block.get("figures", ())
    )
    with collecting_warnings():  # the run has raised these already
        for number, figure in enumerate(figures):
            figure["svg"] = as_svg(figure["draw"], str(number)) if size < _MOST_FIGURE_BYTES else ""
            size += len(figure["svg"])
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("survlgd.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("template.html")
    return page.render(
        title=title, facts=facts, answer=answer, warnings=list(map(_cut, warnings)), sections=sections
    )
