"""Every public name has a full docstring, whose examples run."""

import doctest
import functools
import inspect
import re
import subprocess
import sys
import warnings

import matplotlib
import pytest
from matplotlib import pyplot

import mixedord as mo
from mixedord.docstrings import shared_parameters
from test_interface import members, received


def public_names():
    """All that a user can reach and that can hold a docstring, by name."""
    found = {name: getattr(mo, name) for name in mo.__all__ if name != "datasets"}
    found |= {f"datasets.{name}": getattr(mo.datasets, name) for name in mo.datasets.__all__}
    for title, result in received().items():
        found[title] = type(result)
        if callable(result) and "__call__" in vars(type(result)):
            found[f"{title}.__call__"] = type(result).__call__
        for name in members(result):
            member = getattr(type(result), name, None)
            if isinstance(member, property | functools.cached_property) or callable(member):
                found[f"{title}.{name}"] = member
    return found


PUBLIC = public_names()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    docstring = inspect.getdoc(PUBLIC[name]) or ""
    examples = doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0)
    report = []
    with warnings.catch_warnings(action="error", category=mo.MixedordWarning):
        doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    pyplot.close("all")
    assert not report, "".join(report)


def test_shared_entries_follow_the_signature_and_yield_to_a_functions_own():
    @shared_parameters(
        "c : int\n    Unused.\nb : int\n    Shared.\na : int\n    One.\n\n    Two.\n"
    )
    def function(a, b):
        """Title.

        Parameters
        ----------
        b : str
            Its own.
        {shared}

        Returns
        -------
        None
        """

    assert section(function.__doc__, "Parameters") == (
        "a : int\n    One.\n\n    Two.\nb : str\n    Its own."
    )


def test_the_package_works_without_docstrings():
    script = "import mixedord as mo; print(mo.ologit('grade ~ hours', mo.datasets.students()).nobs)"
    done = subprocess.run([sys.executable, "-OO", "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "2000", done.stderr


def section(docstring, title):
    """The text under a numpydoc heading, or "" if there is no such heading."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=\n\n[\w ]+\n-+\n|\Z)", docstring, re.M | re.S)
    return found[1] if found else ""


def described(docstring, title):
    """The names that have an entry under a heading."""
    lines = re.findall(r"^(\S.*?)(?: : .*)?$", section(docstring, title), re.M)
    return {name.strip("*\\") for line in lines for name in line.split(", ")}


def parameters(item):
    """Those that a user passes. Of the classes, a user builds only the options."""
    if not (inspect.isfunction(item) or item in (mo.Maximize, mo.Survey)):
        return []
    signature = inspect.signature(item if inspect.isfunction(item) else item.__init__)
    return [parameter for parameter in signature.parameters.values() if parameter.name != "self"]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_options_are_explicit_and_typed(name):
    for parameter in parameters(PUBLIC[name]):
        assert parameter.annotation is not parameter.empty, parameter
        if name not in ("by", "rolling", "fp"):  # which pass a model's options on
            assert parameter.kind is not parameter.VAR_KEYWORD


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    item = PUBLIC[name]
    docstring = inspect.getdoc(item) or ""
    assert "{shared}" not in docstring
    assert ">>> import mixedord as mo" in section(docstring, "Examples")
    if inspect.isfunction(item):
        assert section(docstring, "Returns")
    if parameters(item):
        assert described(docstring, "Parameters") == {each.name for each in parameters(item)}


@pytest.mark.parametrize("title", received())
def test_every_attribute_is_described(title):
    result = received()[title]
    plain = {name for name in members(result) if f"{title}.{name}" not in PUBLIC}
    assert plain <= described(inspect.getdoc(type(result)), "Attributes")
