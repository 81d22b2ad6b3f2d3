"""Writing a file so that a failure leaves the old one whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mixedord.errors import DataError


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise DataError(f"A file is named by a string or a Path, not by {path!r:.60}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty file beside `path`, with its suffix, which takes its place if the block ends well.

    A link is followed, and a file that exists keeps its permissions.
    """
    target = Path(os.path.realpath(as_path(path)))
    draft = target.parent / f".{os.urandom(8).hex()}{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise DataError(f"{str(path)!r} is not a regular file. Give a file's name.")
        draft.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, draft)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        raise DataError(
            f"{str(path)!r} could not be written: {error.strerror or error}."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
