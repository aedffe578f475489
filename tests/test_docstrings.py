"""Every public name explains itself, and its example runs."""

import doctest
import inspect
import re

import pandas
import pytest
from support import quietly

import survlgd


def public():
    for module in (survlgd, survlgd.regressors, survlgd.figures):
        for value in (getattr(module, name) for name in module.__all__):
            yield value
            own = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("survlgd")]
            for name, member in (pair for base in own for pair in vars(base).items()):
                if name[0] != "_" and "request" not in name and hasattr(member, "__get__"):
                    yield getattr(member, "__func__", member)


PUBLIC = list(dict.fromkeys(public()))


def test_each_name_has_its_purpose_its_arguments_and_what_it_returns():
    lacking = []
    for value in PUBLIC:
        text = (inspect.getdoc(value) if inspect.isfunction(value) else value.__doc__) or ""
        wanted = [r"\w"]
        if inspect.isfunction(value) or hasattr(value, "get_params"):
            signature = inspect.signature(value)
            wanted += [rf"^ +\**{name}: " for name in signature.parameters if name not in ("self", "cls")]
            if inspect.isfunction(value) and signature.return_annotation is not None:
                wanted.append("^Returns:|which are returned")
        lacking += [(value, pattern) for pattern in wanted if not re.search(pattern, text, re.M)]
    assert len(PUBLIC) > 150
    assert lacking == []


def test_each_model_gives_its_formula_and_its_source():
    for name in survlgd.list_models()["model"]:
        explanation = type(survlgd.make_model(name)).__doc__.partition("Args:")[0]
        assert " = " in explanation, name
        assert "Source: " in explanation, name


@quietly
@pytest.mark.parametrize(
    "value",
    [value for value in PUBLIC if ">>>" in (value.__doc__ or "")],
    ids=lambda value: value.__qualname__,
)
def test_an_example_gives_what_it_shows(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"survlgd": survlgd, "pandas": pandas}
    example = doctest.DocTestParser().get_doctest(value.__doc__, names, value.__qualname__, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
