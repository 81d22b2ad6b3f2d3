"""Pieces of a command that remember their place, and Stata's options and number lists."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import isfinite
from typing import NamedTuple

from mixedord.errors import FormulaError, suggestion
from mixedord.formula.tokens import MAX_NESTING, NUMBER, check_text, error_at

MAX_NUMBERS = 5_000

# What `Span.flat` puts inside brackets and quotes.
HIDDEN = "\x01"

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
            is_log |= match["prompt"] is not None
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
    def flat(self) -> str:
        """The text with all that is inside brackets or quotes hidden, for patterns to search."""
        shown: list[str] = []
        closers: list[tuple[str, int]] = []
        for i, letter in enumerate(self.text):
            if closers and letter == closers[-1][0]:
                closers.pop()
                shown.append(HIDDEN if closers else letter)
                continue
            shown.append(HIDDEN if closers else letter)
            if closers and closers[-1][0] == '"':
                continue
            if letter in '([{"':
                closers.append((')]}"'['([{"'.index(letter)], i))
                if len(closers) > MAX_NESTING:
                    raise self[i:].error(f"This is nested more than {MAX_NESTING} levels deep.")
            elif letter in ")]}":
                raise self[i:].error(f"This {letter} closes nothing.")
            elif letter in "`$":
                raise self[i:].error("Macros are not expanded. Build the command in Python.")
        if closers:
            raise self[closers[-1][1] :].error("This is never closed.")
        return "".join(shown)

    def split(self, pattern: str) -> list["Span"]:
        """The pieces between matches of `pattern` outside brackets."""
        cuts = [0, *(i for match in re.finditer(pattern, self.flat) for i in match.span()), None]
        return [self[start:end] for start, end in zip(cuts[::2], cuts[1::2], strict=True)]

    def partition(self, pattern: str) -> tuple["Span", "Span | None"]:
        """The pieces before and after the first match outside brackets."""
        match = re.search(pattern, self.flat)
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
        if not self.number().is_integer() or abs(self.number()) > 2**53:
            raise self.error(f"Expected a whole number but found {self.text!r}.")
        return int(self.number())

    def numbers(self) -> list[float]:
        """A numlist: 1 2 3, 1/3, 1(2)9 or 1[2]9."""
        found: list[float] = []
        for item in self.split(r"(?<![\s/)\]])(?:\s*,\s*|\s+)(?![\s/(\[])"):
            parts = item.split(r"/") if "/" in item.flat else [item]
            if stepped := re.search(rf"[(\[]{HIDDEN}*[)\]]", item.flat):
                low, high = stepped.span()
                parts = [item[:low], item[high:], item[low + 1 : high - 1]]
            elif len(parts) > 2:
                raise item.error("Expected a range such as 1/5.")
            first, *rest = (part.number() for part in parts)
            last = rest[0] if rest else first
            step = rest[1] if rest[1:] else 1 if last >= first else -1
            count = (last - first) / step if step else -1
            if not 0 <= count < MAX_NUMBERS - len(found):
                raise item.error(f"A list must hold from 1 to {MAX_NUMBERS:,} numbers.")
            found += [first + i * step for i in range(int(count + 1e-9) + 1)]
        return found

    def integers(self) -> list[int]:
        found = self.numbers()
        if not all(value.is_integer() and abs(value) < 2**53 for value in found):
            raise self.error(f"Expected whole numbers but found {self.text!r}.")
        return [int(value) for value in found]


class Option(NamedTuple):
    name: str  # in full
    place: Span
    argument: Span  # empty where there is none


Options = dict[str, Option]


def _full(spelling: str) -> str:
    return spelling.rstrip("(?").lower()


def full_names(spellings: str) -> list[str]:
    return [_full(spelling) for spelling in spellings.split()]


def keyword(word: Span, spellings: str, what: str) -> str:
    """The one of `spellings` that `word` abbreviates, in full.

    Any unambiguous beginning will do. Among several, the capitals of a spelling are its shortest.
    """
    known = {_full(spelling): spelling for spelling in spellings.split()}
    text = word.text
    found = [text] if text in known else [name for name in known if text and name.startswith(text)]
    if len(found) > 1:
        short = [name for name in found if known[name][len(text) :].islower()]
        found = [name for name in short if not known[name].islower()] or found
    if len(found) == 1:
        return found[0]
    if found:
        raise word.error(f"{text!r} is ambiguous. It may be: {', '.join(found)}.")
    hint = suggestion(text, known) if known else "None is allowed."
    raise word.error(f"{text!r} is not {what}. {hint}")


def read_options(span: Span | None, spellings: str, owner: str) -> Options:
    """Options by full name."""
    options: Options = {}
    for option in scan_options(span, spellings, owner):
        add_option(options, option)
    return options


def scan_options(span: Span | None, spellings: str, owner: str) -> Iterator[Option]:
    """Options as written. A spelling ends in ( if it needs an argument, ? if it may have one."""
    if span is None:
        return
    shapes = {_full(spelling): spelling[-1] for spelling in spellings.split()}
    for match in re.finditer(rf"(\w+)(?:\s*\(({HIDDEN}*)\))?|[^\s,]", span.flat):
        place = span[match.start() : match.end()]
        if match[1] is None:
            raise place.error(f"Expected an option but found {place.text!r}.")
        word, given = span[slice(*match.span(1))], match[2] is not None
        # Stata tells l(90), a level, from lo, the log, by the parentheses.
        fitting = [s for s in spellings.split() if s[-1] == "?" or (s[-1] == "(") == given]
        usable = any(_full(spelling).startswith(word.text) for spelling in fitting)
        choices = " ".join(fitting) if usable and word.text not in shapes else spellings
        name = keyword(word, choices, f"an option of {owner}")
        argument = span[slice(*match.span(2))] if given else place[:0]
        if shapes[name] == "(" and not argument:
            raise place.error(f"{name}() needs a value in its parentheses.")
        if shapes[name] not in "(?" and given:
            raise place.error(f"{name} takes no value.")
        yield Option(name, place, argument)


def add_option(options: Options, option: Option) -> None:
    if option.name in options:
        raise option.place.error(f"The option {option.name} is given twice.")
    options[option.name] = option
