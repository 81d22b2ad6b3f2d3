"""Imports between the parts of the package point one way."""

import ast
from pathlib import Path

import mixedord

ROOT = Path(mixedord.__file__).parent

# A part may import those on earlier lines only.
STAGES = """
    _core arrays docstrings errors lazy threads
    datasets extras formula linalg options progress
    rendering
    data
    design
    results
    families inference
    parameters specification storage
    likelihood pickles
    predict vcov
    estimation
    distributed postestimation
    report
    bayes
    fit
    models
    multifit
    stata_syntax
    __init__
    cli
    __main__
"""
RANKS = {part: rank for rank, line in enumerate(STAGES.split("\n")) for part in line.split()}


def imported(file):
    """The parts that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = f"{prefix}{alias.name}.__init__".split(".")
                if package == "mixedord":
                    yield part if part in RANKS else "__init__"


def test_imports_point_one_way():
    backwards = set()
    for file in ROOT.rglob("*.py"):
        path = file.relative_to(ROOT)
        own = path.parts[0].removesuffix(".py")
        others = set(imported(file)) - {own}
        backwards |= {(path.as_posix(), part) for part in others if RANKS[part] >= RANKS[own]}
    assert not backwards
