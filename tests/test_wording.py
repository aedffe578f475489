"""Every finding, note and warning is worded in one place, under a code of its own."""

import ast
import pkgutil
import re
from collections import Counter

from support import PROJECT, codes

from survlgd import wording

SOURCE = {
    path.relative_to(PROJECT / "survlgd"): ast.parse(path.read_text(encoding="utf-8"))
    for path in (PROJECT / "survlgd").rglob("*.py")
}


def test_no_code_is_used_twice():
    counts = Counter(code for module in pkgutil.iter_modules(wording.__path__) for code in codes(module.name))
    assert len(counts) > 150
    assert [code for code, count in counts.items() if count > 1] == []


def test_no_warning_or_note_is_worded_where_it_is_raised():
    calls = [
        (path, node)
        for path, tree in SOURCE.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and re.search(r"^(warn|Note)$|notes_\.append$", ast.unparse(node.func))
    ]
    assert len(calls) > 50
    assert [path for path, call in calls if isinstance(call.args[0], ast.Constant | ast.JoinedStr)] == []


def test_only_the_command_line_spells_flags_by_hand():
    def texts(node):
        """Without those that `either` chooses between."""
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value
        elif not (isinstance(node, ast.Call) and ast.unparse(node.func) == "either"):
            for child in ast.iter_child_nodes(node):
                yield from texts(child)

    others = {path: tree for path, tree in SOURCE.items() if path.parts[0] not in ("cli", "options.py")}
    flags = [
        (path, text) for path, tree in others.items() for text in texts(tree) if re.search("--[a-z]", text)
    ]
    assert flags == []
