"""Loan recovery rates and loss given default, from open and closed workouts.

The public interface is the names in `__init__.pyi`, `survlgd.regressors`, `survlgd.figures` and
`survlgd.spark`. Each name loads when it is first used, so that the command line starts at once.
"""

import ast
import importlib
import pkgutil
from typing import Any

from survlgd._version import __version__ as __version__

_MODULE_OF = {
    alias.name: statement.module
    for statement in ast.parse(pkgutil.get_data("survlgd", "__init__.pyi")).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(name for name, module in _MODULE_OF.items() if module != "survlgd")


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'survlgd' has no attribute {name!r}")
    if name not in __all__:
        return importlib.import_module(f"survlgd.{name}")
    globals()[name] = getattr(importlib.import_module(_MODULE_OF[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*_MODULE_OF, "__version__"]
