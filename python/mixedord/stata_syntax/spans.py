"""Pieces of a command that remember their place, so that an error can point at it."""

import re
from dataclasses import dataclass
from functools import cached_property
from math import isfinite

from mixedord.data.columns import MAX_EXACT_INTEGER
from mixedord.errors import FormulaError
from mixedord.formula.tokens import MAX_NESTING, NUMBER, check_text, error_at

MAX_NUMBERS = 5_000  # in a numlist
_ROUNDING = 1e-9  # of a count of steps, so that 0(0.1)0.3 reaches its end

# What `Span.masked` puts inside brackets and quotes.
HIDDEN = "\x01"
PARENTHESES = rf"\({HIDDEN}*\)"
BRACKETS = rf"\[{HIDDEN}*\]"
_CLOSERS = {"(": ")", "[": "]", "{": "}", '"': '"'}

_COMMENTS = re.compile(
    r"""(?P<kept>"[^"\n]*")
    |(?<!\S)///[^\n]*\n?(?P<lead>[ \t]*\*|[ \t]+>(?=[ \t]))?   # and how the next line starts
    |(?<!\S)//[^\n]*|/\*.*?(?:\*/|(?P<open>\Z))
    |(?<=\n)(?:>(?=[ \t])|[ \t]*\*[^\n]*)|\A\s*\*[^\n]*
    |(?P<prompt>(?:\A|(?<=\n))[ \t]*\.(?=[ \t]+[a-z]))
    """,
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True)
class Span:
    """`command[start:end]`."""

    command: str
    start: int
    end: int

    @staticmethod
    def of(command: str, what: str = "command") -> "Span":
        """A whole command, with comments, continuations and a log's prompt blanked out."""
        is_log = False

        def blank(match: re.Match[str]) -> str:
            nonlocal is_log
            if match["open"] is not None:
                raise error_at("This comment is never closed.", command, match.start())
            if match["prompt"]:
                is_log = True
            # A continued line may start with an operator. Only in a log is an indented > a mark.
            kept = match["kept"] or match["lead"] or ""
            return (kept.removesuffix(">") if is_log else kept).rjust(len(match[0]))

        text = _COMMENTS.sub(blank, check_text(command, what))
        return Span(text, 0, len(text)).strip()

    @property
    def text(self) -> str:
        return self.command[self.start : self.end]

    def __bool__(self) -> bool:
        return self.end > self.start

    def __getitem__(self, part: slice) -> "Span":
        start, end, _ = part.indices(self.end - self.start)
        return Span(self.command, self.start + start, self.start + end).strip()

    def strip(self) -> "Span":
        text = self.text
        start = self.end - len(text.lstrip())
        return Span(self.command, start, start + len(text.strip()))

    def error(self, message: str) -> FormulaError:
        return error_at(message, self.command, self.start)

    @cached_property
    def masked(self) -> str:
        """The text with all that is inside brackets or quotes hidden, for patterns to search."""
        text = self.text
        shown = []
        opened: list[int] = []  # the positions of the brackets and quotes that are still open
        for i, letter in enumerate(text):
            closer = _CLOSERS[text[opened[-1]]] if opened else None
            if letter == closer:
                opened.pop()
            shown.append(HIDDEN if opened else letter)
            if closer in (letter, '"'):
                continue
            if letter in _CLOSERS:
                opened.append(i)
                if len(opened) > MAX_NESTING:
                    raise self[i:].error(f"This is nested more than {MAX_NESTING} levels deep.")
            elif letter in ")]}":
                raise self[i:].error(f"This {letter} closes nothing.")
            elif letter in "`$":
                raise self[i:].error("Macros are not expanded. Build the command in Python.")
        if opened:
            raise self[opened[-1] :].error("This is never closed.")
        return "".join(shown)

    def matches(self, pattern: str) -> re.Match[str] | None:
        """A match of the whole masked text."""
        return re.fullmatch(pattern, self.masked, re.DOTALL)

    def group(self, match: re.Match[str], group: int | str = 0) -> "Span":
        """The piece that a group of a match in this span covers."""
        return self[match.start(group) : match.end(group)]

    def split(self, pattern: str) -> list["Span"]:
        """The pieces between matches of `pattern` outside brackets."""
        cuts = [0, *(i for match in re.finditer(pattern, self.masked) for i in match.span()), None]
        return [self[start:end] for start, end in zip(cuts[::2], cuts[1::2], strict=True)]

    def partition(self, pattern: str) -> tuple["Span", "Span | None"]:
        """The pieces before and after the first match outside brackets."""
        match = re.search(pattern, self.masked)
        return (self[: match.start()], self[match.end() :]) if match else (self, None)

    def words(self) -> list["Span"]:
        return [word for word in self.split(r"\s+") if word]

    def head(self) -> tuple["Span", "Span"]:
        """The leading name, if any, and the rest."""
        end = len(self.text) - len(re.sub(r"\A\w+", "", self.text))
        return self[:end], self[end:]

    def unquoted(self) -> str:
        return self.text[1:-1] if re.fullmatch('"[^"]*"', self.text) else self.text

    def number(self) -> float:
        if not re.fullmatch(f"[-+]?{NUMBER}", self.text) or not isfinite(float(self.text)):
            raise self.error(f"Expected a number but found {self.text!r}.")
        return float(self.text)

    def integer(self) -> int:
        number = self.number()
        if not number.is_integer() or abs(number) > MAX_EXACT_INTEGER:
            raise self.error(f"Expected a whole number but found {self.text!r}.")
        return int(number)

    def numbers(self) -> list[float]:
        """A numlist: 1 2 3, 1/3, 1(2)9 or 1[2]9."""
        numbers: list[float] = []
        for item in self.split(r"(?<![\s/)\]])(?:\s*,\s*|\s+)(?![\s/(\[])"):
            if stepped := re.search(f"{PARENTHESES}|{BRACKETS}", item.masked):
                first = item[: stepped.start()].number()
                last = item[stepped.end() :].number()
                step = item.group(stepped)[1:-1].number()
            else:
                ends = item.split("/")
                if len(ends) > 2:
                    raise item.error("Expected a range such as 1/5.")
                first = ends[0].number()
                last = ends[-1].number()
                step = 1 if last >= first else -1
            count = (last - first) / step if step else -1
            if not 0 <= count < MAX_NUMBERS - len(numbers):
                raise item.error(f"A list must hold from 1 to {MAX_NUMBERS:,} numbers.")
            numbers += [first + i * step for i in range(int(count + _ROUNDING) + 1)]
        return numbers

    def integers(self) -> list[int]:
        numbers = self.numbers()
        if not all(value.is_integer() and abs(value) < MAX_EXACT_INTEGER for value in numbers):
            raise self.error(f"Expected whole numbers but found {self.text!r}.")
        return [int(value) for value in numbers]
