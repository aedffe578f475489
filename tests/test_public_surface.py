"""Nothing that a release made public may go. Run this file to add new names to public_surface.txt."""

import ast
import importlib.util
import inspect
import warnings
from pathlib import Path

import typer
from support import codes

import survlgd
from survlgd.cli.app import app
from survlgd.result import outline_of

LISTED = Path(__file__).with_name("public_surface.txt")
HAS_SPARK = importlib.util.find_spec("pyspark") is not None


def arguments(function):
    """Those that may be given by position carry it."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return [p.name + f"@{at}" * (p.kind == p.POSITIONAL_OR_KEYWORD) for at, p in enumerate(parameters)]


def members(kind):
    """Its public methods and properties, with those that it inherits from the package's own classes."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("survlgd")]
    for member in dict.fromkeys(member for base in own for member in vars(base)):
        value = inspect.getattr_static(kind, member)
        if member[0] != "_" and "request" not in member and hasattr(value, "__get__"):
            yield member, arguments(getattr(kind, member)) if callable(getattr(kind, member)) else []


def attributes(instance):
    """From an instance, since a class does not show those that its constructor sets."""
    return [
        name for name in dir(instance) if name[0] != "_" and not inspect.ismethod(getattr(instance, name))
    ]


def surface():
    found = {}
    for module in (survlgd, survlgd.regressors, survlgd.figures, *([survlgd.spark] if HAS_SPARK else [])):
        for name in module.__all__:
            value, key = getattr(module, name), f"{module.__name__}.{name}"
            made_by_users = inspect.isfunction(value) or hasattr(value, "get_params")
            found[key] = arguments(value) if made_by_users else []
            for member, words in members(value) if inspect.isclass(value) else ():
                found[f"{key}.{member}"] = words
    for name, command in typer.main.get_command(app).commands.items():
        found[f"command.{name}"] = [
            flag
            for option in command.params
            for flag in (*option.opts, *option.secondary_opts)
            if flag[0] == "-"
        ]
    simulated = survlgd.simulate(300, horizon=3, vintages=12)
    book = simulated.portfolio()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
        results = (
            survlgd.compare(book, ["cox"], "age", segment="sex", open_workouts=True),
            survlgd.forecast(book, "cox", segment="sex", cut="2024-09-30"),
            survlgd.calibrate(book, pools=2),
            survlgd.price(book, book.accounts, model="chain-ladder"),
            survlgd.validate(book.accounts.assign(estimated_lgd=0.5, realised_lgd=0.4)),
        )
        tape = survlgd.simulate_tape(100)
        system = results[2].rating_system
        exported = (*results, simulated, tape, survlgd.read_tape(tape.tape), system)
        holders = {type(each).__name__: each for each in exported} | {
            "Forecast.backtest": results[1].backtest,
            "RatingSystem.basis": system.basis,
            "backward_elimination()": survlgd.backward_elimination(survlgd.Linear("age"), book),
        }
    found |= {f"survlgd.{path}.{name}": [] for path, holder in holders.items() for name in attributes(holder)}
    found |= {
        f"{outline_of(result).command}/{name}.csv": list(table)
        for result in results
        for name, table in result.tables().items()
    }
    found["finding-codes"] = [*codes("of_reading"), *codes("of_books")]
    return found | {"models": list(survlgd.list_models()["model"])}


def listed():
    return {key: words for key, *words in map(str.split, LISTED.read_text().splitlines())}


def test_the_surface_is_the_one_listed():
    assert {key: set(words) for key, words in surface().items()} == {
        key: set(words)
        for key, words in listed().items()
        if HAS_SPARK or not key.startswith("survlgd.spark.")
    }


def test_no_module_imports_an_underscore_name_of_another():
    """ruff holds this for attributes, but not for imports."""
    imports = [
        (path.name, alias.name)
        for path in Path(survlgd.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("survlgd")
        for alias in node.names
    ]
    assert len(imports) > 100
    assert [pair for pair in imports if pair[1].startswith("_") and not pair[1].endswith("__")] == []


if __name__ == "__main__":
    before = listed()
    lines = before | {
        key: list(dict.fromkeys([*before.get(key, ()), *words])) for key, words in surface().items()
    }
    LISTED.write_text("".join(" ".join([key, *words]) + "\n" for key, words in sorted(lines.items())))
