"""A do-file's text as commands and blocks, without comments and continuations.

Both steps are lazy, since whatever follows `exit` is never read.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mixedord.errors import FormulaError
from mixedord.formula.tokens import MAX_NESTING

MAX_SCRIPT = 10_000_000  # characters

_PIECE = re.compile(
    r"""(?P<joined>(?<!\S)///[^\n]*\n?)|(?P<comment>(?<!\S)//[^\n]*)|(?P<opened>/\*)
    |(?P<compound>`")|"[^"\n]*"?|[^\n;/"`]+|.""",
    re.VERBOSE | re.DOTALL,
)
_DELIMIT = re.compile(
    r"[ \t]*#[ \t]*d(?:e(?:l(?:i(?:m(?:it?)?)?)?)?)?(?![a-z])[ \t]*(;|cr\b|)[ \t;]*"
)
_IN_COMMENT = re.compile(r"\*/\*|/\*|\*/")
_IN_COMPOUND = re.compile(r"""`"|"'|\n|\Z""")
_LOG_CONTINUATION = re.compile(r"[ \t]*> ")


class Line(NamedTuple):
    number: int  # where it starts
    text: str
    body: "list[Line] | None" = None  # what stands between its braces


def read_script(script: str) -> Iterator[Line]:
    if len(script) > MAX_SCRIPT:
        raise FormulaError(
            f"The script has {len(script):,} characters. The limit is {MAX_SCRIPT:,}."
        )
    return _blocks(_commands(re.sub(r"\r\n?", "\n", script.removeprefix("\ufeff"))), None, 0)


def end_of_compound(text: str, position: int) -> int:
    """The end of the compound quotes that open at `position`, or else of the line."""
    depth = 0
    for mark in _IN_COMPOUND.finditer(text, position):
        if mark[0] in ("\n", ""):
            return mark.start()
        depth += 1 if mark[0] == '`"' else -1
        if depth == 0:
            return mark.end()
    return len(text)


def _error(number: int, message: str) -> FormulaError:
    return FormulaError(f"Line {number}: {message}")


def _commands(script: str) -> Iterator[Line]:
    delimiter = "\n"
    pieces: list[str] = []  # of the command so far, which starts with no blank
    position = 0
    number = 1
    first = 1
    while position < len(script):
        if not pieces:
            first = number
        starts_line = script[position - 1 : position] in ("\n", "")
        if (starts_line or not pieces) and (switch := _DELIMIT.match(script, position)):
            if pieces or not switch[1]:
                raise _error(number, "#delimit takes ; or cr, after the last command has ended.")
            delimiter = ";" if switch[1] == ";" else "\n"
            position = switch.end()
            continue
        match = _PIECE.match(script, position)
        assert match is not None
        end = match.end()
        piece = match[0]
        if match["opened"]:
            end = _end_of_comment(script, position, number)
            if pieces and re.fullmatch(r"\w\w", pieces[-1][-1] + script[end : end + 1]):
                raise _error(number, "A comment splits a word here. Put a blank beside it.")
        elif match["compound"]:
            end = end_of_compound(script, position)
            pieces.append(script[position:end])
        elif piece == delimiter:
            pasted = pieces and pieces[0].startswith(". ")
            if pasted and (mark := _LOG_CONTINUATION.match(script, end)):
                end = mark.end() - 1
            else:
                yield from _joined(first, pieces)
                pieces = []
        elif not (match["joined"] or match["comment"]) and (pieces or piece.strip()):
            pieces.append(piece.replace("\n", " ") if pieces else piece.lstrip())
        number += script.count("\n", position, end)
        position = end
    if delimiter == ";" and pieces and not pieces[0].startswith("*"):
        raise _error(first, "This command has no semicolon at its end.")
    yield from _joined(first, pieces)


def _joined(number: int, pieces: list[str]) -> Iterator[Line]:
    if text := re.sub(r"\A\.(\s+|\Z)", "", "".join(pieces).strip()):
        yield Line(number, text)


def _end_of_comment(script: str, position: int, number: int) -> int:
    """Comments nest, and */* closes one as it opens the next."""
    depth = 0
    for mark in _IN_COMMENT.finditer(script, position):
        depth += {"/*": 1, "*/": -1, "*/*": 0}[mark[0]]
        if depth == 0:
            return mark.end()
    raise _error(number, "This comment is never closed.")


def _blocks(commands: Iterator[Line], opener: Line | None, depth: int) -> Iterator[Line]:
    for line in commands:
        if line.text == "}" and opener:
            return
        if line.text.startswith("}"):
            problem = "must stand alone on its line" if opener else "closes nothing"
            raise _error(line.number, f"This brace {problem}.")
        if line.text.endswith("{") and not line.text.startswith("*"):
            if depth >= MAX_NESTING:
                raise _error(line.number, f"Blocks are nested more than {MAX_NESTING} deep.")
            body = list(_blocks(commands, line, depth + 1))
            yield Line(line.number, line.text[:-1].rstrip(), body)
        else:
            yield line
    if opener:
        raise _error(opener.number, "This block is never closed.")
