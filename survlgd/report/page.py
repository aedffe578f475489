"""The parts of a report, and the one template that shows them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jinja2
import pandas as pd

from survlgd.display import as_text, is_number_column
from survlgd.errors import collecting_warnings
from survlgd.report.svg import as_svg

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
