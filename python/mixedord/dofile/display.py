"""The display command."""

import re

from mixedord.dofile.expressions import Expressions
from mixedord.dofile.formats import DISPLAYED, as_text, formatted
from mixedord.dofile.state import Handler, State, Statement
from mixedord.formula.tokens import MAX_LENGTH, Reader
from mixedord.stata_syntax.spans import Span

_DIRECTIVE = re.compile(r"_(n(?:ew(?:line)?)?|s(?:kip)?|col(?:umn)?|d(?:up)?|c(?:ont(?:inue)?)?)")
_MOST_REPEATS = 1_000
_OPERATORS = ("+", "==", "!=", "~=", "<", ">", "<=", ">=")


def displayed(state: State, span: Span) -> str:
    expressions = Expressions(state, single=True)
    reader = expressions.start(span)
    text = ""
    spec = None
    repeats = 1
    while (token := reader.peek()).kind != "end":
        if reader.accept("as", "in"):  # a style or a colour
            reader.take()
        elif reader.accept(","):
            text += "" if reader.accept(",") else " "
        elif token.kind == "format":
            spec = reader.take().text
        elif _DIRECTIVE.fullmatch(token.text):
            name = reader.take().text
            count = _count(reader)
            if name.startswith("_d"):
                repeats = count
            elif name.startswith("_col"):
                text += " " * (count - 1 - len(text.rpartition("\n")[2]))
            else:
                text += {"n": "\n", "s": " ", "c": ""}[name[1]] * count
        else:
            is_quoted = token.kind in ("text", "compound") and reader.peek(1).text not in _OPERATORS
            value = expressions.operand() if is_quoted else expressions.expression(0)
            shown = value.literal if is_quoted else expressions.first(value)
            text += repeats * (formatted(shown, spec) if spec else as_text(shown, DISPLAYED))
            spec = None
            repeats = 1
        if len(text) > MAX_LENGTH:
            raise span.error(f"This text is longer than {MAX_LENGTH:,} characters.")
    return text


def _count(reader: Reader) -> int:
    if not reader.accept("("):
        return 1
    if (
        not re.fullmatch("[0-9]{1,4}", reader.peek().text)
        or int(reader.peek().text) > _MOST_REPEATS
    ):
        raise reader.unexpected(f"a count of at most {_MOST_REPEATS:,}")
    count = int(reader.take().text)
    reader.expect(")")
    return count


def _display(state: State, statement: Statement) -> None:
    state.say(displayed(state, statement.rest))


HANDLERS = [Handler("DIsplay", _display, raw=True, leaves=lambda _: [])]
