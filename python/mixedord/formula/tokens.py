"""Words of the formula language, and errors that point into the text."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mixedord.errors import FormulaError

MAX_LENGTH = 100_000
MAX_NESTING = 32

NAME = r"[^\W\d][\w.\u0300-\u036f]*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_WORDS = re.compile(
    rf"""(?P<space>\s+)|(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<quoted>`(?:[^`]|``)+`)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>\*\*|\|\||[<>=!]=|[-+*/^:|&~!<>=,()\[\]{{}}])""",
    re.VERBOSE | re.DOTALL,
)


class Token(NamedTuple):
    kind: str  # a group of the pattern, or "end"
    text: str
    start: int


def error_at(message: str, text: str, position: int) -> FormulaError:
    """An error that shows the text around `position`, with a caret under it."""
    start = max(position - 50, 0)
    shown = "".join(c if c.isprintable() else " " for c in text[start : position + 30])
    return FormulaError(f"{message}\n    {shown}\n    {' ' * (position - start)}^")


def check_text(text: object, what: str) -> str:
    """Refuse a formula or command that is not text of a sane length."""
    if not isinstance(text, str):
        raise FormulaError(f"The {what} must be a string, not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The {what} has {len(text):,} characters. The limit is {MAX_LENGTH:,}.")
    if broken := re.search("[\0\ud800-\udfff]", text):
        raise error_at(f"The {what} holds a character that is not text.", text, broken.start())
    return text


def quote_name(name: str) -> str:
    """A column's name as a formula must spell it."""
    reserved = ("_all", "True", "False", "None", "and", "or", "not")
    plain = re.fullmatch(NAME, name) and name not in reserved
    return name if plain else "`" + name.replace("`", "``") + "`"


def quote_text(text: str) -> str:
    """A label as a formula must spell it."""
    return "'" + re.sub(r"(['\\])", r"\\\1", text) + "'"


class Reader:
    """A cursor over the tokens of one text."""

    def __init__(self, text: str, words: re.Pattern[str] = _WORDS) -> None:
        self.text = text
        self.tokens: list[Token] = []
        self.index = 0
        self.nesting = 0
        position = 0
        while position < len(text):
            match = words.match(text, position)
            if match is None:
                stray = text[position]
                problem = (
                    f"This {stray} is never closed."
                    if stray in "`'\""
                    else f"{stray!r} has no meaning here."
                )
                hint = " Put backticks round an awkward name." if words is _WORDS else ""
                raise error_at(problem + hint, text, position)
            if match.lastgroup != "space":
                self.tokens.append(Token(match.lastgroup or "", match.group(), position))
            position = match.end()
        self.tokens.append(Token("end", "", len(text)))

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.index + ahead, len(self.tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        if token.kind != "end":
            self.index += 1
        return token

    def accept(self, *texts: str) -> str:
        """Step over the next token if it is one of `texts`, and give it; else give ""."""
        return self.take().text if self.peek().text in texts else ""

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(repr(text))

    def since(self, token: Token) -> str:
        """The text from `token` to the last one taken, on one line."""
        last = self.tokens[self.index - 1]
        return re.sub(r"\s*\n\s*", " ", self.text[token.start : last.start + len(last.text)])

    def error(self, message: str, token: Token | None = None) -> FormulaError:
        return error_at(message, self.text, (token or self.peek()).start)

    def unexpected(self, wanted: str) -> FormulaError:
        token = self.peek()
        found = "the end" if token.kind == "end" else repr(token.text[:40])
        return self.error(f"Expected {wanted} but found {found}.")

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise self.error(f"This is nested too deeply. The limit is {MAX_NESTING} levels.")
        yield
        self.nesting -= 1
