"""Stata's options: their abbreviations, and their values.

Options are declared much as in Stata's `syntax` command, as spellings with spaces between. The
capitals are the shortest abbreviation. `ITERate(integer)`, `fay(real)` and `POWers(numlist)` take
such an argument, `vce()` takes any text, and `STARTGrid()?` may go without.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from mixedord.errors import suggestion
from mixedord.stata_syntax.spans import HIDDEN, Span

_READERS = {"integer)": Span.integer, "real)": Span.number, "numlist)": Span.numbers}
# Our keywords, where they are not Stata's names.
_KEYWORDS = {
    "burnin": "warmup",
    "dimension": "degree",
    "dof": "df",
    "fp": "fixed",
    "mcmcsize": "draws",
    "nchains": "chains",
    "rseed": "seed",
    "stepsize": "step",
}


class Option(NamedTuple):
    name: str  # in full
    place: Span
    argument: Span  # empty where there is none
    spelling: str

    @property
    def value(self) -> Any:
        """The argument as its declared type, or True if there is none."""
        reader = _READERS.get(self.spelling.partition("(")[2])
        return reader(self.argument) if reader else self.argument.text or True


CommandOptions = dict[str, Option]


def as_keywords(options: CommandOptions, names: str) -> dict[str, Any]:
    """The values of those of the named options that were given, under our keywords."""
    wanted = names.split()
    return {_KEYWORDS.get(name, name): options[name].value for name in options if name in wanted}


def by_full_name(spellings: str) -> dict[str, str]:
    return {spelling.partition("(")[0].lower(): spelling for spelling in spellings.split()}


def keyword(word: Span, spellings: str, what: str) -> str:
    """The one of `spellings` that `word` abbreviates, in full.

    Any unambiguous beginning will do. Among several, the capitals of a spelling are its shortest.
    """
    known = by_full_name(spellings)
    text = word.text
    if text in known:
        return text
    matches = [name for name in known if text and name.startswith(text)]
    short = [name for name in matches if known[name][len(text) :].islower()]
    matches = [name for name in short if not known[name].islower()] or matches
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise word.error(f"{text!r} is ambiguous. It may be: {', '.join(matches)}.")
    hint = suggestion(text, known) if known else "None is allowed."
    raise word.error(f"{text!r} is not {what}. {hint}")


def read_options(span: Span | None, spellings: str, owner: str) -> CommandOptions:
    """Options by full name."""
    options: CommandOptions = {}
    for option in scan_options(span, spellings, owner):
        add_option(options, option)
    return options


def scan_options(span: Span | None, spellings: str, owner: str) -> Iterator[Option]:
    """Options as written, repeats included."""
    if span is None:
        return
    known = by_full_name(spellings)
    for match in re.finditer(rf"(\w+)(?:\s*\(({HIDDEN}*)\))?|[^\s,]", span.masked):
        place = span.group(match)
        if match[1] is None:
            raise place.error(f"Expected an option but found {place.text!r}.")
        word = span.group(match, 1)
        has_parentheses = match[2] is not None
        # Stata tells l(90), a level, from lo, the log, by the parentheses.
        fitting = [
            spelling
            for name, spelling in known.items()
            if name.startswith(word.text)
            and (spelling.endswith("?") or spelling.endswith(")") == has_parentheses)
        ]
        choices = " ".join(fitting) if fitting and word.text not in known else spellings
        name = keyword(word, choices, f"an option of {owner}")
        argument = span.group(match, 2) if has_parentheses else place[:0]
        if known[name].endswith(")") and not argument:
            raise place.error(f"{name}() needs a value in its parentheses.")
        if "(" not in known[name] and has_parentheses:
            raise place.error(f"{name} takes no value.")
        yield Option(name, place, argument, known[name])


def add_option(options: CommandOptions, option: Option) -> None:
    if option.name in options:
        raise option.place.error(f"The option {option.name} is given twice.")
    options[option.name] = option
