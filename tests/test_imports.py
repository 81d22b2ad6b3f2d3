"""Imports point one way, stand at the top of a module, and keep scoring light."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import mixedord

ROOT = Path(mixedord.__file__).parent

# A part may import those on earlier lines only.
STAGES = """
    _core arrays docstrings errors lazy threads
    forks
    datasets extras formula linalg options progress
    rendering
    data
    design
    results
    families inference
    parameters specification storage
    likelihood pickles
    predict vcov
    estimation sql
    distributed postestimation
    report
    bayes
    fit
    models sklearn
    multifit
    stata_syntax
    dofile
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


def modules():
    """Each module's syntax tree, by its dotted name."""
    trees = {}
    for file in ROOT.rglob("*.py"):
        name = ".".join(file.relative_to(ROOT.parent).with_suffix("").parts)
        trees[name.removesuffix(".__init__")] = ast.parse(file.read_text(encoding="utf-8"))
    return trees


MODULES = modules()
EXTRAS = {"arviz", "dask", "distributed", "fastexcel", "matplotlib", "pyarrow", "pyreadstat"}


def targets(tree):
    """The modules that the import statements under a node name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES or whole == "mixedord._core" else node.module


def test_no_modules_import_each_other_even_for_type_checkers():
    graph = {name: set(targets(tree)) for name, tree in MODULES.items()}
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, which lists the cycle


def test_a_function_imports_only_optional_extras():
    found = set()
    for name, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                found |= {(name, x) for x in targets(node) if x.partition(".")[0] not in EXTRAS}
    assert not found


def test_a_lazy_module_is_the_one_that_type_checkers_see():
    checked = 0
    for tree in MODULES.values():
        for node in tree.body:
            if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
                continue
            seen = {}
            for statement in node.body:
                if isinstance(statement, ast.ImportFrom):
                    for alias in statement.names:
                        seen[alias.asname or alias.name] = f"{statement.module}.{alias.name}"
            for assignment in node.orelse:
                name = assignment.targets[0].id
                assert ast.unparse(assignment.value) == f"LazyModule({seen[name]!r})"
                checked += 1
    assert checked


def test_scoring_loads_neither_the_fitting_code_nor_scipy(tmp_path):
    fit = mixedord.meologit("grade ~ pretest + (1 | school)", mixedord.datasets.students(200))
    fit.save(tmp_path / "model.json")
    script = """
import sys
import mixedord as mo
fit = mo.load("model.json")
fit.scorer(se=True)({"pretest": 0.5, "school": 1})
fit.predict({"pretest": [0.5], "school": [1]}, se=True)
print(*sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    loaded = set(done.stdout.split())
    assert "mixedord.predict.scorer" in loaded
    heavy = ("bayes", "distributed", "estimation", "likelihood", "postestimation", "report", "vcov")
    assert not loaded & {"scipy", "tqdm", *(f"mixedord.{part}" for part in heavy)}
