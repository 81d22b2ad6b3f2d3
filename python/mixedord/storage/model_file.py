"""A fit as a versioned JSON file that holds no training rows and no code."""

import hashlib
import json
import os
from typing import Any

from mixedord.errors import DataError, ModelError
from mixedord.results import Results
from mixedord.storage.atomic import as_path, replacing
from mixedord.storage.checks import check
from mixedord.storage.codec import Mismatch, decode, encode

FORMAT = "mixedord model"
VERSION = 1
MAX_BYTES = 512 * 2**20


def save(results: Results, path: str | os.PathLike[str]) -> None:
    try:
        body = _canonical(encode(results, Results))
    except Mismatch as error:
        raise ModelError(f"The fit cannot be saved: {error}.") from error
    head = json.dumps({"format": FORMAT, "version": VERSION, "sha256": _digest(body)})
    content = f'{head[:-1]},\n"results": {body}}}\n'.encode("ascii")
    if len(content) > MAX_BYTES:
        raise ModelError(f"The fit needs {_too_large(len(content))} Pickle it instead.")
    with replacing(path) as draft:
        draft.write_bytes(content)


def load(path: str | os.PathLike[str]) -> Results:
    name, content = repr(str(path)), _read(path)
    again = "Restore it, or fit the model and save it again."
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() in content[:100]:
            raise DataError(f"Model file {name} is truncated or damaged. {again}") from error
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{name} is not a model file. Give one that fit.save() wrote.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"Model file {name} has format version {version}, which is newer than this mixedord "
            f"reads (version {VERSION}). Upgrade mixedord."
        )
    try:
        whole = document.keys() == {"format", "version", "sha256", "results"}
        if not whole or type(version) is not int or version < 1:
            raise Mismatch("its header is not that of a model file")
        if document["sha256"] != _digest(_canonical(document["results"])):
            raise Mismatch("its contents do not match its checksum")
        results: Results = decode(document["results"], Results, "results")
        check(results)
    except (ValueError, RecursionError) as error:
        raise DataError(f"Model file {name} was edited or damaged: {error}. {again}") from error
    return results


def _canonical(value: Any) -> str:
    """The same text whatever a file's spacing or order of keys."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode("ascii")).hexdigest()


def _too_large(size: int) -> str:
    return f"{size / 2**20:,.0f} MiB, and the limit for a model file is {MAX_BYTES >> 20} MiB."


def _read(path: str | os.PathLike[str]) -> bytes:
    file, name = as_path(path), repr(str(path))
    try:
        size = file.stat().st_size
        if not file.is_file():
            raise DataError(f"{name} is not a regular file. Give one that fit.save() wrote.")
        if size > MAX_BYTES:
            raise DataError(f"{name} has {_too_large(size)}")
        return file.read_bytes()
    except OSError as error:
        raise DataError(f"Model file {name} could not be read: {error.strerror}.") from error
