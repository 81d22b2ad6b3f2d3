"""Conversions of a saved fit from each version of the format to the next."""

from collections.abc import Callable
from typing import Any

from mixedord.storage.schema import VERSION

# Version 1 kept its verdict only in the notes. These are the words of the release that wrote it.
_STATUS_WORDS = {
    "Separation:": "separated",
    "The fit did not converge": "stopped",
    "The model was not fitted": "stopped",
    "The data do not identify": "unidentified",
    " on the boundary": "boundary",
}
_WARNING_WORDS = (
    "Separation:",
    "The fit did not converge",
    "The data do not identify",
    "More integration points",
    "Adaptive quadrature did not settle",
    " replicates failed",
)


def _to_version_2(fit: dict[str, Any]) -> dict[str, Any]:
    """Version 2 adds the status, and says which notes are warnings."""
    notes = fit.get("notes")
    notes = [note for note in notes if isinstance(note, str)] if isinstance(notes, list) else []
    statuses = [status for words, status in _STATUS_WORDS.items() if words in " ".join(notes)]
    statuses.append("converged" if fit.get("converged") else "stopped")
    warnings = [note for note in notes if any(words in note for words in _WARNING_WORDS)]
    return {"status": statuses[0], "warnings": warnings, **fit}


_FROM_VERSION: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: _to_version_2}


def migrate(plain: object, version: int) -> object:
    """The JSON values of a fit that was saved under `version`, as the current version has them."""
    for older in range(version, VERSION):
        if isinstance(plain, dict):  # anything else is refused when it is decoded
            plain = _FROM_VERSION[older](plain)
    return plain
