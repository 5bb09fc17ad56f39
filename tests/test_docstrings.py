"""Every public name, method and property has the numpydoc sections that apply to it."""

import importlib
import inspect
import re
from functools import cached_property

import pytest

from woodbury_iter import AtASolver, Solution
from woodbury_iter.regression import Model, RollingResult
from woodbury_iter.regression._summary import Summary
from woodbury_iter.scan import Scan

MODULES = "", ".edits", ".scan", ".optimize", ".regression", ".sklearn", ".distributed"
# Results list their fields as Attributes, and users never call the other constructors.
RECORDS, NOT_CONSTRUCTED = (Solution, RollingResult, Summary), (AtASolver, Model, Scan)


def function_of(member):
    if isinstance(member, cached_property):
        return member.func
    return member.fget if isinstance(member, property) else member


def public_objects():
    """Return the public names and their members, without those of SciPy and scikit-learn."""
    modules = [importlib.import_module("woodbury_iter" + name) for name in MODULES]
    found = [getattr(module, name) for module in modules for name in module.__all__]
    found.append(Summary)  # not exported, but `Model.summary` hands it out
    for cls in [each for each in found if inspect.isclass(each)]:
        for name in dir(cls):
            function = function_of(inspect.getattr_static(cls, name, None))
            ours = inspect.isfunction(function) and function.__module__.startswith("woodbury_iter")
            if ours and not name.startswith("_"):
                found.append(function)
    return list(dict.fromkeys(found))


def sections(text):
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{4,}\n", inspect.cleandoc(text), flags=re.M)
    return {"": summary, **dict(zip(rest[::2], rest[1::2], strict=True))}


def described(section):
    """Return the names of the entries that have an indented description."""
    heads = re.findall(r"^(\S.*)\n +\S", section, re.M)
    return [name.lstrip("*") for head in heads for name in head.split(" : ")[0].split(", ")]


@pytest.mark.parametrize("public", public_objects(), ids=lambda public: public.__qualname__)
def test_docstring_has_its_sections(public):
    found = sections(public.__doc__ or "")
    assert found[""].strip(), "no summary"
    assert ">>> " in found.get("Examples", ""), "no example"
    if public in NOT_CONSTRUCTED:
        return
    signature = inspect.signature(public)
    heading = "Attributes" if public in RECORDS else "Parameters"
    parameters = [name for name in signature.parameters if name != "self"]
    assert described(found.get(heading, "")) == parameters
    if inspect.isfunction(public) and signature.return_annotation not in (None, "None"):
        assert is_property(public) or described(found.get("Returns", "")), "no described Returns"


def is_property(function):
    owner, _, name = function.__qualname__.rpartition(".")
    member = owner and vars(inspect.unwrap(function).__globals__[owner])[name]
    return isinstance(member, property | cached_property)
