"""The text of a .dta file, which does not say what its encoding is, or may say so wrongly.

Until it is decoded, text is held as its bytes, one Latin-1 character for each.
"""

import codecs
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import polars as pl

from mixedord.data.dta import Labels
from mixedord.data.frames import column
from mixedord.errors import DataError, warn

_WESTERN_CODECS = ("cp1252", "iso8859-1", "iso8859-15")
# Windows-1252 leaves five bytes undefined. Keeping them keeps distinct values distinct.
_WINDOWS_1252 = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)
}
# Text from another code page, taken for Windows-1252, mixes the letters of several languages.
_ALPHABETS = (
    "äöüßé",  # German
    "àâæçéèêëîïôœùûüÿ",  # French
    "áéíóúüñ¿¡ºª",  # Spanish
    "àáâãçéêíóôõúüºª",  # Portuguese
    "àèéìíòóùú",  # Italian
    "åäöæøéü",  # the Nordic languages
    "áéèëïóöü",  # Dutch
)
_SIGNS = set("€§°«»\xa0\u2018\u2019\u201c\u201d\u2013\u2014\u2026")


class Decoded(NamedTuple):
    frame: pl.LazyFrame
    labels: Labels
    names: dict[str, str]  # each column's name, by its bytes


class StoredText:
    """The names, cells and labels of a file that are not ASCII."""

    def __init__(self, frame: pl.LazyFrame, labels: Labels, declared_utf8: bool) -> None:
        self.frame = frame
        self.labels = labels
        self.declared_utf8 = declared_utf8
        schema = frame.collect_schema()
        self.names = schema.names()
        text_columns = [name for name in self.names if schema[name] == pl.String]
        found = frame.select(_not_ascii(column(name)).implode() for name in text_columns)
        self.cells = {cells.name: cells[0].to_list() for cells in found.collect(engine="streaming")}

    def decoded(self, encoding: str | None, file: Path) -> Decoded:
        decoder = _Decoder(encoding, self.declared_utf8)
        names = decoder.decode(self.names, "the variables' names")
        replacements = []
        for name, cells in self.cells.items():
            if cells:
                texts = decoder.decode(cells, f"column {names[name]!r}")
                replacements.append(column(name).replace(texts))
        labels: Labels = {}
        for name, table in self.labels.items():
            texts = decoder.decode(table.values(), f"the labels of {names[name]!r}")
            labels[names[name]] = {code: texts[text] for code, text in table.items()}
        decoder.report_doubts(file)
        return Decoded(self.frame.with_columns(replacements).rename(names), labels, names)


def _not_ascii(text: pl.Expr) -> pl.Expr:
    return text.filter(text.str.len_bytes() != text.str.len_chars()).unique().sort()


class _Decoder:
    """Decodes a file's texts, and remembers the guesses that this took."""

    def __init__(self, encoding: str | None, declared_utf8: bool) -> None:
        self.encoding = encoding and codecs.lookup(encoding).name.removesuffix("-sig")
        self.declared_utf8 = declared_utf8
        self.utf8_seen = False
        self.guesses: dict[str, str] = {}  # text taken for Windows-1252, and where it stands
        self.cut: dict[str, str] = {}  # UTF-8 that ends inside a character, and where it stands

    def decode(self, texts: Iterable[str], place: str) -> dict[str, str]:
        """What each text stands for. They come from one `place`, such as a column."""
        stored = {text: text.encode("latin-1") for text in texts}
        # An old file that a newer Stata saved again may hold both UTF-8 and its old text. Western
        # text is all but never valid UTF-8, but a short word in another script can be.
        if self.encoding is None:
            utf8_first = True
        elif self.declared_utf8:
            utf8_first = self.encoding in _WESTERN_CODECS or all(map(_is_utf8, stored.values()))
        else:
            utf8_first = False
        return {
            text: text if text.isascii() and utf8_first else self._one(content, utf8_first, place)
            for text, content in stored.items()
        }

    def _one(self, content: bytes, utf8_first: bool, place: str) -> str:
        if utf8_first and _is_utf8(content):
            self.utf8_seen = True
            return content.decode()
        if self.encoding in (None, "utf-8") and _is_cut_utf8(content, self.encoding is not None):
            text = content.decode(errors="replace")
            self.cut[text] = place
            return text
        if self.encoding is None:
            text = content.decode("latin-1").translate(_WINDOWS_1252)
            self.guesses[text] = place
            return text
        try:
            return content.decode(self.encoding)
        except UnicodeError:
            raise DataError(
                f"The bytes {content[:40]!r} in {place} are not in {self.encoding}. "
                "Pass the right encoding=."
            ) from None

    def report_doubts(self, file: Path) -> None:
        if self.cut:
            text, place = next(iter(self.cut.items()))
            warn(f"In {file.name}, {text[-40:]!r} in {place} was cut off inside a character.")
        if not self.guesses:
            return
        letters = {char for char in "".join(self.guesses).lower() if not char.isascii()} - _SIGNS
        one_language = any(letters <= set(alphabet) for alphabet in _ALPHABETS)
        # Western text is what an old file is expected to hold.
        if one_language and not self.declared_utf8 and not self.utf8_seen:
            return
        text, place = next(iter(self.guesses.items()))
        warn(
            f"{file.name} has text that is not in UTF-8. It was read as Windows-1252, which gives "
            f"{text[:40]!r} in {place}. Pass encoding= to confirm or change that, such as "
            "'cp1252', 'cp1250', 'cp1251', 'gbk' or 'cp932'."
        )


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True


def _is_cut_utf8(content: bytes, known_utf8: bool) -> bool:
    """Whether this is UTF-8 but for its last character, as a fixed width may leave it."""
    try:
        whole, used = codecs.utf_8_decode(content, "strict", False)
    except UnicodeDecodeError:
        return False
    # In Latin-1, "café" too is ASCII followed by the start of a character.
    return used < len(content) and (known_utf8 or not whole.isascii())
