"""The options of `read` that settle an ambiguous text file or sheet."""

import codecs
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict, cast

from mixedord.errors import DataError, suggestion


class ReadOptions(TypedDict, total=False):
    """What settles an ambiguous text file or sheet."""

    encoding: str
    separator: str
    decimal: Literal[".", ","]
    missing: Sequence[str]  # in place of ".", "NA" and the others; an empty cell always is
    skip_rows: int  # lines above the header
    sheet: str


def check_read_options(given: Mapping[str, Any], usable: Collection[str], kind: str) -> ReadOptions:
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name not in ReadOptions.__annotations__:
            known = ["labels", *ReadOptions.__annotations__]
            raise DataError(f"{name!r} is not an option of read(). {suggestion(name, known)}")
        if name not in usable:
            raise DataError(f"{name}= does not apply to a {kind} file. Leave it out.")
        text = value if isinstance(value, str) else ""
        if name == "missing" and isinstance(value, Iterable):
            options[name] = [value] if isinstance(value, str) else [str(item) for item in value]
        elif name == "encoding" and text:
            try:
                "".encode(text)
                options[name] = re.sub("^utf-8$", "utf-8-sig", codecs.lookup(text).name)
            except (LookupError, ValueError):
                raise DataError(f"encoding={text!r} is not known. Try 'cp1252'.") from None
        elif not {
            "separator": len(text) == 1 and text.isascii() and text not in '"\r\n',
            "decimal": text in (".", ","),
            "skip_rows": isinstance(value, int) and value >= 0,
            "sheet": bool(text),
        }.get(name):
            wanted = {
                "separator": "one character",
                "decimal": "'.' or ','",
                "skip_rows": "a number of lines",
                "missing": "a list of texts",
            }
            raise DataError(f"{name}={value!r} must be {wanted.get(name, 'a name')}.")
    return cast(ReadOptions, options)
