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
