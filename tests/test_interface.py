"""The public interface is released for good, so any change to it must show in interface.txt.

After a deliberate change, write that file again with `python tests/test_interface.py`.
"""

import argparse
import dataclasses
import inspect
import re
import typing
from pathlib import Path
from pkgutil import resolve_name
from unittest import mock

import mixedord as mo

SNAPSHOT = Path(__file__).with_name("interface.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"

# Classes that users are handed but never import.
RESULTS = (
    "results:Test",
    "bayes.posterior:Posterior",
    "explain.margins_result:Margins",
    "explain.parallel:ParallelTest",
    "explain.quadcheck:QuadCheck",
    "prefixes.fractional:FractionalFit",
    "prefixes.pooling:Pooled",
    "scoring.scorer:Scorer",
)


def choices(annotation):
    """The literal values that a type allows. Types themselves print differently by version."""
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [value for part in typing.get_args(annotation) for value in choices(part)]


def option(name, annotation):
    allowed = dict.fromkeys(choices(annotation))
    return f"    {name}" + (f": {' | '.join(map(repr, allowed))}" if allowed else "")


def call(name, function):
    """A signature without its types, then its literal choices and the keys of its options."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in parameters])}"
    for parameter in parameters:
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            (options,) = typing.get_args(parameter.annotation)
            yield from (option(*each) for each in sorted(options.__annotations__.items()))
        elif choices(parameter.annotation):
            yield option(parameter.name, parameter.annotation)


def members(kind):
    """Public names, without those inherited from a class that is listed itself."""
    names = {*dir(kind), *inspect.get_annotations(kind)}
    names.update(re.findall(r"\bself\.(\w+)", inspect.getsource(kind)))
    for base in kind.__mro__[1:]:
        if base.__name__ in ("Fit", "Test"):
            names -= {*dir(base), *inspect.get_annotations(base)}
    return sorted(name for name in names if not name.startswith("_"))


def result_classes():
    return [mo.Fit, *(resolve_name(f"mixedord.{path}") for path in RESULTS)]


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
    for kind in result_classes():
        for name in members(kind):
            item, full = getattr(kind, name, None), f"{kind.__name__}.{name}"
            yield from call(full, item) if inspect.isfunction(item) else [full]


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
    parts = {"mixedord": exports(), "Results": results(), "Command line": command_line()}
    return "\n".join(f"# {title}\n\n" + "\n".join(lines) + "\n" for title, lines in parts.items())


def test_the_interface_is_as_released():
    assert interface().splitlines() == SNAPSHOT.read_text(encoding="utf-8").splitlines()


def test_the_reference_has_every_public_name():
    code = " ".join(re.findall(r"`([^`\n]+)`", REFERENCE.read_text(encoding="utf-8")))
    names = {*mo.__all__, *mo.datasets.__all__}
    names.update(name for kind in result_classes() for name in members(kind))
    assert names - set(re.findall(r"\w+", code)) == set()


if __name__ == "__main__":
    SNAPSHOT.write_text(interface(), encoding="utf-8")
