"""What the XML of an xlsx file says and the workbook reader does not."""

import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import fromstring

ERROR = "#ERROR"
UNCOMPUTED = "#FORMULA: open and save it in Excel"
# Some writers put a prefix before each tag.
_CELL = re.compile(rb"<(?:\w+:)?c (?P<tag>[^>]*[^/>])>(?P<content>.*?)</(?:\w+:)?c>", re.DOTALL)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)<")


@dataclass(frozen=True)
class Unreadable:
    """By sheet: the row, column and stand-in text of each cell that the reader would give as blank or 0."""

    cells: dict[str, list[tuple[int, int, str]]] = field(default_factory=dict)

    @classmethod
    def of(cls, path: Path) -> "Unreadable":
        if not zipfile.is_zipfile(path):
            return cls()
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                return cls()
            links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            targets = {link.get("Id"): link.get("Target", "") for link in links}
            workbook = archive.read("xl/workbook.xml")
            cells = {}
            for sheet in fromstring(workbook).iterfind(".//{*}sheet"):
                target = targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
                data = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
                cells[sheet.get("name", "")] = _unreadable(data, b'fullCalcOnLoad="1"' in workbook)
            return cls(cells)


def _unreadable(data: bytes, computed_on_opening: bool) -> list[tuple[int, int, str]]:
    if b't="e"' not in data and not _FORMULA.search(data):
        return []
    found = []
    zeros = []
    computed = False
    for cell in _CELL.finditer(data):
        is_error = b't="e"' in cell["tag"]
        if not (is_error or _FORMULA.search(cell["content"])):
            continue
        if not (reference := re.search(rb'\br="([A-Z]+)(\d+)"', cell["tag"])):
            continue
        column = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(reference[1])))
        place = (int(reference[2]) - 1, column - 1)
        value = _VALUE.search(cell["content"])
        if is_error:
            found.append((*place, ERROR))
        elif value is None and b't="str"' not in cell["tag"]:
            found.append((*place, UNCOMPUTED))
        elif value is not None and value[1] == b"0":
            zeros.append((*place, UNCOMPUTED))
        else:
            computed = True
    # A library that cannot compute stores 0 for every formula, and asks Excel to compute them on opening.
    return found + zeros if computed_on_opening and not computed else found
