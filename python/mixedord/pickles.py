"""What the library's pickles hold: the versioned form of a model file, and plain options.

Every pickle names `mixedord.pickles.restore`, so that function must keep its place and arguments.
"""

from pkgutil import resolve_name
from typing import Any

from mixedord.results import Results
from mixedord.storage import model_file

# Each kind of object, and what now builds it from the Results and the options.
_BUILDERS = {
    "Fit": "mixedord.fit:Fit",
    "Scorer": "mixedord.predict.scorer:Scorer",
    "expr": "mixedord.predict.batch:BatchScorer",
    "fp": "mixedord.multifit.fractional:FractionalFit",
}


def reduce(kind: str, results: Results, **options: Any) -> tuple[Any, ...]:
    """The value for `__reduce__` to return."""
    return restore, (kind, model_file.VERSION, model_file.to_plain(results), options)


def restore(kind: str, version: int, plain: object, options: dict[str, Any]) -> Any:
    """The object that `reduce` described, in this release or in an earlier one."""
    results = model_file.from_plain(plain, version, f"The pickled {kind}")
    return resolve_name(_BUILDERS[kind])(results, **options)
