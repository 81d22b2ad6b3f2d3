"""Whether the examples of an earlier release give the same results with the code of today.

    OLD/bin/python tools/compare_releases.py record OLD_CHECKOUT old
    .venv/bin/python tools/compare_releases.py record OLD_CHECKOUT new --models old
    .venv/bin/python tools/compare_releases.py compare old new

`record` runs each example of the checkout's pages, and writes down what every statement gave. It
saves each fit, opens the file again and predicts from it. With `--models` it opens the files of
the other run instead. `compare` lists what differs: each line must be on docs/upgrading.md.
"""

import argparse
import ast
import contextlib
import dataclasses
import io
import json
import math
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import mixedord as mo

# Two searches for one maximum agree to about this, with the default tolerances.
RELATIVE_TOLERANCE = 1e-5
ABSOLUTE_TOLERANCE = 1e-7
ROWS_KEPT = 300
STATISTICS = [None, "xb", "eta", "stdp", "density"]
# The path of the search is no result.
SEARCH_KEYS = {"ilog", "ic", "gradient"}
FIGURE = re.compile(r"-?\d+\.\d+")


def plain(value: Any) -> Any:
    """The value as JSON can hold it. Objects are read through their public attributes."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, pl.Series):
        return {"type": str(value.dtype), "values": plain(value.head(ROWS_KEPT).to_list())}
    if isinstance(value, pl.DataFrame):
        return {column.name: plain(column) for column in value}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value[:ROWS_KEPT]]
    if isinstance(value, mo.Fit):
        return plain({"tidy": value.tidy(), "glance": value.glance(), "e": value.e})
    if hasattr(value, "tidy") and not isinstance(value, type):
        return plain(value.tidy())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: plain(getattr(value, name)) for name in names if not name.startswith("_")}
    return f"a {type(value).__name__}"


def values_of(page: Path, namespace: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each statement of the page's examples, with what it gives, prints or assigns."""
    printed: list[Any] = []
    namespace["print"] = lambda *values, **_: printed.extend(values)
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        for statement in ast.parse(block).body:
            source = ast.unparse(statement)
            before = dict(namespace)
            printed.clear()
            if isinstance(statement, ast.Expr):
                printed.append(eval(source, namespace))
            else:
                exec(source, namespace)
            changed = [item for name, item in namespace.items() if before.get(name) is not item]
            for value in [*printed, *changed]:
                if value is not namespace["__builtins__"]:
                    yield source.partition("\n")[0], value


def from_file(path: Path, frames: list[Any]) -> dict[str, Any]:
    """A saved model's estimates, and its predictions for each frame that it can score."""
    model = mo.load(path)
    found = {"model": plain(model), "effects": None}
    with contextlib.suppress(mo.MixedordError):
        found["effects"] = plain(model.random_effects())
    for number, frame in enumerate(frames):
        for statistic in STATISTICS:
            for effects in ["conditional", "modes", "zero", "marginal"]:
                with contextlib.suppress(mo.MixedordError):
                    predicted = model.predict(frame.head(20), statistic, effects=effects)
                    found[f"frame {number}, {statistic}, {effects}"] = plain(predicted)
    return found


def record(checkout: Path, folder: Path, models: Path | None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    found = {}
    for page in [checkout / "README.md", *sorted((checkout / "docs").glob("*.md"))]:
        namespace: dict[str, Any] = {"__name__": "__main__"}
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            for number, (source, value) in enumerate(values_of(page, namespace)):
                label = f"{page.name} {number}: {source}"
                found[label] = plain(value)
                if isinstance(value, mo.Fit):
                    name = f"{page.stem}-{number}.json"
                    value.save(folder / name)
                    frames = [x for x in namespace.values() if isinstance(x, pl.DataFrame)]
                    found[f"{label}, from its file"] = from_file((models or folder) / name, frames)
    (folder / "results.json").write_text(json.dumps(found))


def differences(old: Any, new: Any, where: str = "") -> Iterator[str]:
    """What the old result has and the new one lacks or changes. Additions are allowed."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted(old.keys() - SEARCH_KEYS):
            yield from differences(old[key], new.get(key, "absent"), f"{where}/{key}")
    elif isinstance(old, str) and isinstance(new, str) and "\n" in old:
        # A table's layout may change, but it must keep its figures.
        kept = [float(figure) for figure in FIGURE.findall(new)]
        for figure in FIGURE.findall(old):
            if not any(same(float(figure), each) for each in kept):
                yield f"{where}: the table no longer has {figure}"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        changed = (
            line for pair in zip(old, new, strict=True) for line in differences(*pair, where)
        )
        if first := next(changed, None):
            yield first
    elif not same(old, new):
        yield f"{where}: {str(old)[:70]!r} is now {str(new)[:70]!r}"


def same(old: Any, new: Any) -> bool:
    if not (isinstance(old, float) and isinstance(new, float)):
        return bool(old == new)
    if math.isnan(old):
        return math.isnan(new)
    return math.isclose(old, new, rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE)


def compare(old_folder: Path, new_folder: Path) -> None:
    old = json.loads((old_folder / "results.json").read_text())
    new = json.loads((new_folder / "results.json").read_text())
    unchanged = 0
    for label, result in old.items():
        lines = list(differences(result, new.get(label, "absent")))
        if lines:
            print(label, *lines, sep="\n    ")
        else:
            unchanged += 1
    print(f"{unchanged} of {len(old)} results are the same.")


def main() -> None:
    def absolute(name: str) -> Path:
        return Path(name).resolve()

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("folders", nargs=2, type=absolute)
    parser.add_argument("--models", type=absolute)
    arguments = parser.parse_args()
    if arguments.action == "compare":
        compare(*arguments.folders)
        return
    os.environ["MPLBACKEND"] = "Agg"
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        record(*arguments.folders, arguments.models)


if __name__ == "__main__":
    main()
