"""Temporary copies of a file's content, which last as long as a query on them."""

import bz2
import gzip
import lzma
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from io import BufferedIOBase
from itertools import chain
from pathlib import Path

import polars as pl

PACKED = (".gz", ".bz2", ".xz")
_UNPACKERS: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}


def new_folder(scratch: ExitStack) -> Path:
    # Windows does not remove a file that polars still has open.
    return Path(scratch.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))


def unpacked(file: Path, scratch: ExitStack) -> Path:
    """A copy of a compressed file's content, or the file if a browser has unpacked it already."""
    with file.open("rb") as stream:
        start = stream.read(8)
    for magic, unpack in _UNPACKERS.items():
        if start.startswith(magic):
            copy = new_folder(scratch) / file.name
            with unpack(file) as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
            return copy
    return file


def joined(batches: Iterator[pl.DataFrame], scratch: ExitStack | None) -> pl.LazyFrame:
    """One or more batches as a query. With `scratch`, several wait on disk, not in memory."""
    if scratch is None:
        return pl.concat(batches).lazy()
    first = next(batches)
    second = next(batches, None)
    if second is None:
        return first.lazy()
    folder = new_folder(scratch)
    parts = []
    for number, batch in enumerate(chain([first, second], batches)):
        parts.append(folder / f"{number}.arrow")
        batch.write_ipc(parts[-1], compression="lz4")
    return pl.scan_ipc(parts, glob=False)
