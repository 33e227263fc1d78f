"""Rules of the code base that a linter cannot check."""

import ast
import doctest
import inspect
import re
import typing

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import bayes_gzt as gzt
from bayes_gzt.design.spec import LinkName
from bayes_gzt.families import FAMILIES, FamilyName
from bayes_gzt.families.links import LINKS

SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "bayes_gzt").rglob("*.py")}
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields"}


def public():
    """Every public function and class, and the classes' methods, by name."""
    found = {name: getattr(gzt, name) for name in gzt.__all__}
    for module in (found.pop("plots"), found.pop("datasets")):
        found |= {name: getattr(module, name) for name in module.__all__}
    for owner, kind in list(found.items()):
        for name, member in (
            inspect.getmembers(kind, inspect.isfunction) if inspect.isclass(kind) else []
        ):
            if not name.startswith("_") and member.__module__.startswith("bayes_gzt"):
                found[f"{owner}.{name}"] = member
    return found


PUBLIC = public()
FUNCTIONS = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}


def test_few_places_reach_into_another_object():
    places = [
        f"{path.name}:{node.lineno} {ast.unparse(node)}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and re.match(r"_(?!_)", node.attr)
        and node.attr not in OF_NAMED_TUPLES
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert len(places) <= 30, places


def test_the_literals_list_what_is_registered():
    assert set(typing.get_args(FamilyName.__value__)) == set(FAMILIES)
    assert set(typing.get_args(LinkName.__value__)) == set(LINKS)


@pytest.mark.parametrize("name", [*FUNCTIONS, "Model"])
def test_a_docstring_gives_the_parameters_and_the_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    listed = [
        n for line in re.findall(r"(?m)^[\w*][\w, *]*", section) for n in re.findall(r"\w+", line)
    ]
    assert sorted(listed) == sorted(set(signature.parameters) - {"self"})
    assert signature.return_annotation is None or "Returns\n-------\n" in text


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_returned_class_can_be_imported(name):
    kind = inspect.signature(FUNCTIONS[name]).return_annotation
    for one in typing.get_args(kind) or [kind]:
        if inspect.isclass(one) and one.__module__.startswith("bayes_gzt"):
            assert getattr(gzt, one.__name__) is one


@pytest.mark.parametrize(
    "name", [n for n, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")]
)
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {"gzt": gzt, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), known, name, None, 0
    )
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed
