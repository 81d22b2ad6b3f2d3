"""The public interface is released for good, so any change to it must show in interface.txt.

After a deliberate change, write that file again with `python tests/test_interface.py`.
"""

import argparse
import ast
import dataclasses
import functools
import inspect
import re
import sys
import typing
import warnings
from pathlib import Path
from pkgutil import resolve_name
from unittest import mock

import polars as pl
import pytest

import mixedord as mo
from mixedord.families.links import LINKS, LinkName
from mixedord.families.presets import PRESETS
from mixedord.options.model import COMMON_OPTIONS
from mixedord.sklearn import MixedClassifier, MixedRegressor

SNAPSHOT = Path(__file__).with_name("interface.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"
STUDENTS, FORMULA = mo.datasets.students(200), "grade ~ pretest + (1 | school)"


@functools.cache
def received():
    """One object of each class that users are handed, from the call that gives it."""
    with warnings.catch_warnings(action="ignore", category=mo.MixedordWarning):
        fit = mo.meologit(FORMULA, STUDENTS)
        found = [
            fit,
            fit.model_test,
            fit.bayes(draws=10, chains=1, seed=1, warmup=20),
            fit.margins(),
            fit.parallel_test(),
            fit.quadcheck(),
            mo.fp(mo.ologit, "grade ~ fp(hours)", STUDENTS, powers=(1, 2), degree=1),
            mo.pool([fit] * 3, mcerror=True),
            fit.scorer(),
            mo.do(""),
        ]
    return {type(each).__name__: each for each in found}


@functools.cache
def type_names(module):
    """A module's names, with those that it imports only for type checkers."""
    names = dict(vars(sys.modules[module]))
    for node in ast.parse(inspect.getsource(sys.modules[module])).body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            exec(compile(ast.Module(node.body, []), module, "exec"), names)
    return names


def choices(annotation):
    """The literal values that a type allows. Types themselves print differently by version."""
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [value for part in typing.get_args(annotation) for value in choices(part)]


def option(name, annotation):
    allowed = dict.fromkeys(choices(annotation))
    return f"    {name}" + (f": {' | '.join(map(repr, allowed))}" if allowed else "")


def call(name, function):
    """A signature without its types, then its literal choices."""
    signature = inspect.signature(function, globals=type_names(function.__module__), eval_str=True)
    parameters = [p for p in signature.parameters.values() if p.name != "self"]
    yield f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in parameters])}"
    for parameter in parameters:
        if choices(parameter.annotation):
            yield option(parameter.name, parameter.annotation)


def members(result):
    """Public names, without those inherited from a class that is listed itself."""
    names = set(dir(result))
    for base in type(result).__mro__[1:]:
        if base.__name__ in received():
            names -= set(dir(received()[base.__name__]))
    return sorted(name for name in names if not name.startswith("_"))


def exports():
    for name in sorted(mo.__all__):
        item = getattr(mo, name)
        if inspect.ismodule(item):
            for inner in item.__all__:
                yield from call(f"{name}.{inner}", getattr(item, inner))
        elif inspect.isfunction(item):
            yield from call(name, item)
        elif dataclasses.is_dataclass(item):
            yield from call(name, item.__init__)
        elif isinstance(item, type) and issubclass(item, Exception):
            yield f"class {name}({', '.join(base.__name__ for base in item.__bases__)})"
        else:
            yield name


def results():
    for title, result in received().items():
        kind = type(result)
        bases = [base.__name__ for base in kind.__bases__ if base.__name__ in received()]
        yield f"class {title}({', '.join(bases)})" + ", callable" * callable(result)
        for name in members(result):
            item, full = getattr(kind, name, None), f"{title}.{name}"
            yield from call(full, item) if inspect.isfunction(item) else [full]


def estimators():
    for kind in (MixedClassifier, MixedRegressor):
        yield f"class {kind.__name__}()"
        for name in ("__init__", "fit", "predict", "predict_proba"):
            if hasattr(kind, name):
                yield from call(f"{kind.__name__}.{name}", getattr(kind, name))


def columns():
    """Programs select the columns of our frames by name, so those are pinned too."""
    fit, years = received()["Fit"], STUDENTS.with_columns(year=pl.int_range(pl.len()) % 2)
    frames = {
        **{f"{name}.tidy": x.tidy() for name, x in received().items() if hasattr(x, "tidy")},
        **{
            f"{name}.lincom": received()[name].lincom(term)
            for name, term in (("Fit", "pretest"), ("Margins", "m0"), ("Pooled", "pretest"))
        },
        **{
            f"Fit.{name}": getattr(fit, name)()
            for name in ("glance", "icc", "random_effects", "scores", "variance_components")
        },
        "Fit.groups": fit.groups,
        "Fit.predict": fit.predict(outcome="A", se=True),
        "Fit.evaluate": fit.evaluate(STUDENTS),
        "FractionalFit.comparison": received()["FractionalFit"].comparison,
        "by": mo.by(mo.ologit, "grade ~ pretest", years, "year"),
        "rolling": mo.rolling(mo.ologit, "grade ~ pretest", years, time="year", window=2),
        "table": mo.table([fit], "dataframe"),
        **{f"datasets.{name}": getattr(mo.datasets, name)(200) for name in mo.datasets.__all__},
    }
    return (f"{name}: {', '.join(frame.columns)}" for name, frame in sorted(frames.items()))


def flags(parser):
    yield parser.prog
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for command in action.choices.values():
                yield from flags(command)
        else:
            allowed = f": {' | '.join(action.choices)}" if action.choices else ""
            yield f"    {', '.join(action.option_strings) or action.metavar}{allowed}"


def command_line():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda parser, _: parser):
        return flags(resolve_name("mixedord.cli.arguments:parse")([]))


def interface():
    parts = {
        "mixedord": exports(),
        "Results": results(),
        "mixedord.sklearn": estimators(),
        "Columns": columns(),
        "Command line": command_line(),
    }
    return "\n".join(f"# {title}\n\n" + "\n".join(lines) + "\n" for title, lines in parts.items())


def test_the_interface_is_as_released():
    assert interface().splitlines() == SNAPSHOT.read_text(encoding="utf-8").splitlines()


def test_the_reference_has_every_public_name():
    code = " ".join(re.findall(r"`([^`\n]+)`", REFERENCE.read_text(encoding="utf-8")))
    names = {*mo.__all__, *mo.datasets.__all__}
    names.update(name for result in received().values() for name in members(result))
    assert names - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("model", PRESETS)
def test_a_model_function_takes_the_options_of_its_family(model):
    preset = PRESETS[model]
    options = {*COMMON_OPTIONS, *preset.options}
    if preset.takes_link:
        options.add("link")
    formula, data, *keywords = inspect.signature(getattr(mo, model)).parameters.values()
    assert (formula.name, data.name) == ("formula", "data")
    assert {keyword.name for keyword in keywords} == options
    assert all(keyword.kind is keyword.KEYWORD_ONLY for keyword in keywords)
    assert all(keyword.default is None for keyword in keywords if keyword.name != "link")


def test_the_type_of_link_names_every_link():
    assert typing.get_args(LinkName) == tuple(LINKS)


@pytest.mark.parametrize("model", PRESETS)
def test_a_misspelt_model_option_gets_the_nearest_even_if_none(model):
    with pytest.raises(mo.ModelError, match=f"{model} has no option 'weight'. Did you mean 'weigh"):
        getattr(mo, model)(FORMULA, STUDENTS, weight=None)


def test_a_warning_points_at_the_caller():
    with pytest.warns(mo.MixedordWarning) as caught:
        mo.ologit("grade ~ pretest", STUDENTS, maximize=mo.Maximize(iterate=1))
    assert {warning.filename for warning in caught} == {__file__}


def test_completion_offers_only_public_names():
    assert set(dir(mo)) == {*mo.__all__, "__version__"}


@pytest.mark.parametrize(
    ("method", "wrong", "right"),
    [
        ("tidy", "exponentiated", "exponentiate"),
        ("lincom", "levels", "level"),
        ("variance_components", "std", "sd"),
        ("margins", "atmean", "atmeans"),
        ("summary", "no_header", "noheader"),
        ("predict", "effect", "effects"),
        ("expr", "newlevels", "new_levels"),
        ("scorer", "outcomes", "outcome"),
        ("plot", "levels", "level"),
        ("bayes", "warm_up", "warmup"),
    ],
)
def test_a_misspelt_keyword_gets_the_nearest(method, wrong, right):
    with pytest.raises(mo.ModelError, match=f"Did you mean '{right}'"):
        getattr(received()["Fit"], method)(**{wrong: True})


@pytest.mark.parametrize("name", ["Fit", "FractionalFit", "Pooled", "Posterior"])
def test_a_summary_takes_its_format_first(name):
    result = received()[name]
    assert result.summary("markdown") == result.summary(format="markdown") != result.summary()


def test_no_link_is_the_default_link():
    fit = mo.ordinal(FORMULA, STUDENTS, link=None)
    assert fit.params == received()["Fit"].params


if __name__ == "__main__":
    SNAPSHOT.write_text(interface(), encoding="utf-8")
