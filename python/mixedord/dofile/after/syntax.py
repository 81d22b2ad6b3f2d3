"""The parts of a command that follows a fit."""

from collections.abc import Collection
from typing import NamedTuple

from mixedord.stata_syntax.options import CommandOptions, Option, add_option, scan_options
from mixedord.stata_syntax.spans import PARENTHESES, Span
from mixedord.stata_syntax.syntax import take_clauses

EXPONENTIATE = "EForm or RRr hr IRr"


class Parts(NamedTuple):
    body: Span
    clauses: dict[str, Span]  # under "if" and "in"
    options: CommandOptions
    repeated: list[Option]


def read_parts(
    rest: Span, command: str, spellings: str, repeatable: str = "", selects_rows: bool = False
) -> Parts:
    body, more = rest.partition(",")
    clauses: dict[str, Span] = {}
    if selects_rows:
        body = take_clauses(clauses, body)
        if weight := clauses.get("weight"):
            raise weight.error(f"A weight is not offered with {command}.")
    parts = Parts(body, clauses, {}, [])
    for option in scan_options(more, spellings, f"{command} that is offered here"):
        if option.name in repeatable.split():
            parts.repeated.append(option)
        else:
            add_option(parts.options, option)
    return parts


def options_only(rest: Span, command: str, spellings: str) -> CommandOptions:
    parts = read_parts(rest, command, spellings)
    if parts.body:
        raise parts.body.error(f"Only options are offered with {command}, after a comma.")
    return parts.options


def confidence(options: CommandOptions) -> float:
    """level() as a fraction. As in Stata, that of the fit does not carry over."""
    if "level" not in options:
        return 0.95
    if not 10 <= options["level"].value <= 99.99:
        raise options["level"].argument.error("level() is a percentage, from 10 to 99.99.")
    return float(options["level"].value / 100)


def exponentiates(options: CommandOptions) -> bool:
    return any(name in options for name in EXPONENTIATE.lower().split())


def groups(body: Span) -> list[Span]:
    """The insides of (a) (b), or else the whole."""
    if not body.matches(rf"(?:{PARENTHESES}\s*)+"):
        return [body]
    return [part[1:-1] for part in body.split(r"(?<=\))\s*(?=\()")]


def strings(span: Span) -> list[str]:
    """Words, and phrases in quotes."""
    return [word.unquoted() for word in span.words()]


def phrases(span: Span) -> list[str]:
    """The phrases in quotes, or else the whole as one."""
    return strings(span) if span.text.startswith('"') else [span.text]


def one_of(options: CommandOptions, names: Collection[str]) -> str | None:
    """The one that was given, of options that exclude each other."""
    given = [name for name in options if name in names]
    if len(given) > 1:
        raise options[given[1]].place.error(f"{given[0]} and {given[1]} cannot be combined.")
    return given[0] if given else None
