"""A fit, a posterior or a pool as a versioned JSON file that holds no training rows and no code."""

import hashlib
import json
import os
from typing import Any

from mixedord.errors import DataError, ModelError
from mixedord.results import Results, Saved
from mixedord.storage.atomic import as_path, replacing
from mixedord.storage.checks import check_saved
from mixedord.storage.codec import Mismatch, decode, encode
from mixedord.storage.migration import migrate
from mixedord.storage.schema import CONTENTS
from mixedord.storage.schema import VERSION as VERSION

FORMAT = "mixedord model"
MAX_BYTES = 512 * 2**20
_REMEDY = "Restore it, or fit the model and save it again."


def to_plain(record: Saved) -> Any:
    """The record as JSON values, in the current version of the format."""
    try:
        return encode(record, type(record))
    except Mismatch as error:
        raise ModelError(f"The fit cannot be saved: {error}.") from error


def from_plain(plain: object, version: int, source: str, kind: type[Saved]) -> Saved:
    """The record that `to_plain` gave under this `version`. `source` starts an error's sentence."""
    _check_version(version, source)
    try:
        current = migrate(plain, version) if kind is Results else plain
        record: Saved = decode(current, kind, CONTENTS[kind])
        check_saved(record)
    except (ValueError, RecursionError) as error:
        raise _damaged(source, error) from error
    return record


def save(record: Saved, path: str | os.PathLike[str]) -> None:
    body = _canonical(to_plain(record))
    head = json.dumps({"format": FORMAT, "version": VERSION, "sha256": _digest(body)})
    content = f'{head[:-1]},\n"{CONTENTS[type(record)]}": {body}}}\n'.encode("ascii")
    if len(content) > MAX_BYTES:
        raise ModelError(f"The fit needs {_too_large(len(content))} Pickle it instead.")
    with replacing(path) as draft:
        draft.write_bytes(content)


def load(path: str | os.PathLike[str]) -> Saved:
    source = f"Model file {str(path)!r}"
    content = _read(path)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() in content[:100]:
            raise DataError(f"{source} is truncated or damaged. {_REMEDY}") from error
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{str(path)!r} is not a model file. Give one that fit.save() wrote.")
    _check_version(document.get("version"), source)
    kind = next((kind for kind, key in CONTENTS.items() if key in document), Results)
    key = CONTENTS[kind]
    if document.keys() != {"format", "version", "sha256", key}:
        raise _damaged(source, "its header is not that of a model file")
    try:
        body = _canonical(document[key])
        if document["sha256"] != _digest(body):
            raise Mismatch("its contents do not match its checksum")
        if "\\ud" in body:  # JSON can hold half of a character, which no other text can
            json.dumps(document[key], ensure_ascii=False).encode()
    except (ValueError, RecursionError) as error:
        raise _damaged(source, error) from error
    return from_plain(document[key], document["version"], source, kind)


def _check_version(version: object, source: str) -> None:
    if type(version) is not int or version < 1:
        raise _damaged(source, "its header is not that of a model file")
    if version > VERSION:
        raise DataError(
            f"{source} has format version {version}, which is newer than this mixedord reads "
            f"(version {VERSION}). Upgrade mixedord."
        )


def _damaged(source: str, reason: object) -> DataError:
    return DataError(f"{source} was edited or damaged: {reason}. {_REMEDY}")


def _canonical(value: Any) -> str:
    """The same text whatever a file's spacing or order of keys."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode("ascii")).hexdigest()


def _too_large(size: int) -> str:
    return f"{size / 2**20:,.0f} MiB, and the limit for a model file is {MAX_BYTES >> 20} MiB."


def _read(path: str | os.PathLike[str]) -> bytes:
    file = as_path(path)
    name = repr(str(path))
    try:
        size = file.stat().st_size
        if not file.is_file():
            raise DataError(f"{name} is not a regular file. Give one that fit.save() wrote.")
        if size > MAX_BYTES:
            raise DataError(f"{name} has {_too_large(size)}")
        return file.read_bytes()
    except OSError as error:
        raise DataError(f"Model file {name} could not be read: {error.strerror}.") from error
