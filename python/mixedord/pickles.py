"""What the library's pickles hold: the versioned form of a model file, and plain options.

Every pickle names `mixedord.pickles.restore`, so that function must keep its place and arguments.
"""

from pkgutil import resolve_name
from typing import Any

from mixedord.results import Draws, Imputations, Results, Saved
from mixedord.storage import model_file

# Each kind of object, and what now builds it from its record and the options.
_BUILDERS = {
    "Fit": "mixedord.fit:Fit",
    "Scorer": "mixedord.predict.scorer:Scorer",
    "expr": "mixedord.predict.batch:BatchScorer",
    "fp": "mixedord.multifit.fractional:FractionalFit",
    "Posterior": "mixedord.bayes.posterior:Posterior",
    "Pooled": "mixedord.multifit.pooling:restored",
}
# The kinds that a model file may hold, with their records. Every other kind holds a Results.
_RECORDS: dict[str, type[Saved]] = {"Fit": Results, "Posterior": Draws, "Pooled": Imputations}


def reduce(kind: str, record: Saved, **options: Any) -> tuple[Any, ...]:
    """The value for `__reduce__` to return."""
    return restore, (kind, model_file.VERSION, model_file.to_plain(record), options)


def restore(kind: str, version: int, plain: object, options: dict[str, Any]) -> Any:
    """The object that `reduce` described, in this release or in an earlier one."""
    source = f"The pickled {kind}"
    record = model_file.from_plain(plain, version, source, _RECORDS.get(kind, Results))
    return resolve_name(_BUILDERS[kind])(record, **options)


def build(record: Saved) -> Any:
    """The object that wrote this record to a model file."""
    (kind,) = (kind for kind, own in _RECORDS.items() if isinstance(record, own))
    return resolve_name(_BUILDERS[kind])(record)
