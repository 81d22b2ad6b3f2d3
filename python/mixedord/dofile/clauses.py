"""The parts of a command that is not a model: its words, if, in, using and options."""

import re
from typing import NamedTuple

from mixedord.dofile.script import end_of_compound
from mixedord.errors import FormulaError
from mixedord.stata_syntax.options import CommandOptions, read_options
from mixedord.stata_syntax.spans import Span

_WORD = re.compile(
    r'\s*(?:(?P<compound>`")|"(?P<quoted>[^"]*)"|(?P<plain>[^\s"]+(?!\S))|(?P<odd>\S))'
)


class Clauses(NamedTuple):
    body: Span
    test: Span | None
    rows: Span | None
    using: Span | None
    options: CommandOptions


def span_of(text: str) -> Span:
    return Span(text, 0, len(text)).strip()


def read_clauses(span: Span, owner: str, allowed: str = "", options: str = "") -> Clauses:
    """`allowed` names those of if, in and using that the command takes."""
    body, more = span.partition(",")
    marks = list(re.finditer(r"(?<![\w./\\*?~-])(if|in|using)(?![\w./\\*?~])", body.masked))
    first, *ends = [*(mark.start() for mark in marks), None]
    found: dict[str, Span] = {}
    for mark, end in zip(marks, ends, strict=True):
        place = body.group(mark)
        if mark[0] in found or mark[0] not in allowed.split():
            raise place.error(f"{owner} cannot take this {mark[0]} clause.")
        found[mark[0]] = body[mark.end() : end]
        if not found[mark[0]]:
            raise place.error(f"Nothing follows {mark[0]}.")
    given = read_options(more, options, owner)
    return Clauses(body[:first], found.get("if"), found.get("in"), found.get("using"), given)


def words(text: str) -> list[str]:
    """The words of a macro's list. Quotes bind a word, and are not part of it."""
    found = []
    position = 0
    while match := _WORD.match(text, position):
        position = match.end()
        if match["odd"]:
            raise FormulaError(f"The quotes in {text[:60]!r} do not stand round whole words.")
        if match["compound"]:
            position = end_of_compound(text, match.start("compound"))
            found.append(unquoted(text[match.start("compound") : position]))
        else:
            found.append(match["plain"] or match["quoted"])
    return found


def unquoted(text: str) -> str:
    """Text without its outer quotes, plain or compound."""
    if not text.startswith(('"', '`"')):
        return text
    inside = re.fullmatch(r'"(.*)"|`"(.*)"\'', text, re.DOTALL)
    if inside is None:
        raise FormulaError(f"{text[:60]!r} starts with a quote, and does not end with one.")
    return inside[1] or inside[2] or ""


def with_plain_quotes(span: Span) -> Span:
    """The command with its compound quotes as plain ones."""
    if '`"' not in span.text:
        return span
    plain = span_of(re.sub(r'`"([^"]*)"\'', r'"\1"', span.text))
    if '`"' in plain.text:
        raise span.error("Quotes within quotes can be read only in macros and by display.")
    return plain
