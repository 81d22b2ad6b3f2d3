"""The order in which commands run: blocks, loops, if and else, and skipping."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate, repeat

import polars as pl

from mixedord.dofile.clauses import span_of, words
from mixedord.dofile.commands import run_statement, split_modes, under
from mixedord.dofile.expressions import Expressions
from mixedord.dofile.formats import as_text
from mixedord.dofile.logs import write_to_logs
from mixedord.dofile.macros import Expansion, macro, set_macro
from mixedord.dofile.script import Line
from mixedord.dofile.state import OptionsSkippedError, SkippedError, State, spellings
from mixedord.errors import DataError, FormulaError, MixedordError, ModelError, first_line
from mixedord.formula.tokens import NUMBER, check_text
from mixedord.stata_syntax.options import keyword
from mixedord.stata_syntax.spans import Span

MAX_STEPS = 100_000  # commands and passes of loops, in all
MAX_CHARACTERS = 100_000_000  # of the expanded commands, the macros and the log, in all

_SIGNED = rf"\s*([-+]?{NUMBER})\s*"
_RANGES = (rf"{_SIGNED}/(){_SIGNED}", rf"{_SIGNED}\({_SIGNED}\){_SIGNED}")
_TWO_TERMS = rf"{_SIGNED}\s{_SIGNED}(?:to|:){_SIGNED}"
_NUMLIST_DIGITS = 13
_ROUNDING = 1e-9  # of a count of steps


class _Jump(Exception):
    """exit, continue or `continue, break` on its way out of the blocks."""

    def __init__(self, kind: str) -> None:
        self.kind = kind


class Flow:
    def __init__(self, state: State, echo: Callable[[str], None] | None) -> None:
        self.state = state
        self.echo = echo
        self.skipped: dict[int, str] = {}  # by line
        self.number = 0  # of the line that is running
        self.steps = 0
        self.written = 0  # entries of the log
        self.loops = 0
        self.captures = 0  # blocks

    def run(self, lines: Iterable[Line]) -> None:
        taken = None
        for line in lines:
            self.state.log.append(("\n" if self.state.log else "") + "\n".join(_typed(line, ". ")))
            try:
                with self.located():
                    self.number = line.number
                    self.flush()
                    taken = self.run_line(line, taken)
                    self.flush()
            except _Jump:
                break
            except MixedordError as error:
                with suppress(OSError):
                    self.flush()
                    write_to_logs(self.state, str(error))
                raise
        if self.skipped:
            entries = (f"  line {number}{text}" for number, text in self.skipped.items())
            self.state.log.append("\n".join(["\nSkipped:", *entries]))
        with self.located():
            self.flush()

    def flush(self) -> None:
        unwritten = self.state.log[self.written :]
        self.written = len(self.state.log)
        for text in unwritten:
            self.state.characters += len(text)
            if self.echo:
                self.echo(text)
            write_to_logs(self.state, text)

    @contextmanager
    def located(self) -> Iterator[None]:
        """Put the line's number in an error, and give that one of the public classes."""
        place = "Line {}: {}".format
        try:
            yield
        except SkippedError as error:
            hint = "" if self.state.skip else " With skip=True it is passed over."
            raise ModelError(place(self.number, f"{error}{hint}")) from None
        except MixedordError as error:
            public = next(
                kind for kind in type(error).__mro__ if kind.__module__.endswith(".errors")
            )
            raise public(place(self.number, error)) from error.__cause__
        except BrokenPipeError:
            raise
        except (OSError, pl.exceptions.PolarsError) as error:
            raise DataError(place(self.number, f"{first_line(error)}.")) from error
        except RecursionError:
            raise FormulaError(place(self.number, "This is nested too deeply.")) from None

    def count(self, text: str) -> None:
        self.flush()
        self.steps += 1
        self.state.characters += len(text)
        if self.steps > MAX_STEPS or self.state.characters > MAX_CHARACTERS:
            raise FormulaError(
                f"A do-file may run {MAX_STEPS:,} commands and passes of loops. These, its "
                f"macros and its log may have {MAX_CHARACTERS:,} characters."
            )

    def run_block(self, lines: list[Line]) -> None:
        taken = None
        for line in lines:
            taken = self.run_line(line, taken)

    def run_line(self, line: Line, taken: bool | None) -> bool | None:
        """After an if, `taken` says whether a branch has run. The result is the next line's."""
        self.number = line.number
        text = line.text
        if text.startswith("*"):
            return taken
        if otherwise := re.match(r"else\b\s*", text):
            if taken is None:
                raise FormulaError("This else follows no if.")
            text = text[otherwise.end() :]
            if taken:
                return True if re.match(r"if\b", text) else None
        expansion = Expansion(self.state, check_text(text, "command"))
        self.count(expansion.text)
        return self.run_expanded(span_of(check_text(expansion.text, "command")), line, expansion)

    def run_or_skip(self, span: Span, line: Line, expansion: Expansion) -> None:
        try:
            run_statement(self.state, span, lacking=expansion.lacking)
        except SkippedError as error:
            if not self.state.skip:
                raise
            if self.captures:
                raise ModelError(
                    f"{error} Within a capture block it is never skipped, since the rest of the "
                    "block depends on whether it fails."
                ) from None
            extent = " in part" if isinstance(error, OptionsSkippedError) else ""
            self.skipped.setdefault(line.number, f"{extent}: {line.text}")
            self.state.say(f"(Skipped{extent}. {error})")

    def run_expanded(self, span: Span, line: Line, expansion: Expansion) -> bool | None:
        modes, whole = split_modes(span)
        word, rest = whole.head()
        if line.body is None and word.text not in ("if", "continue", "exit"):
            if not span.text.startswith("*"):  # a macro may turn a line into a comment
                self.run_or_skip(span, line, expansion)
            return None
        captures = "capture" in modes
        self.captures += captures
        try:
            with under(self.state, modes):
                return self.run_control(word, rest, line, expansion)
        finally:
            self.captures -= captures
        return None

    def run_control(self, word: Span, rest: Span, line: Line, expansion: Expansion) -> bool | None:
        with _never_skipped():
            if expansion.lacking:
                raise expansion.lacking
        if word.text == "if":
            with _never_skipped():
                holds, command = _condition(self.state, rest)
            if not command and line.body is None:
                raise word.error("if needs a command or a block after its condition.")
            if holds:
                self.run_expanded(command, line, expansion)
            return holds
        if line.body is None:
            self.jump(word, rest)
        elif word.text == "foreach" or word.text in spellings("FORValues"):
            name, values = rest.head()
            if not name:
                raise word.error(f"{word.text} needs the name of a macro.")
            with _never_skipped():
                items = _list(self.state, values) if word.text == "foreach" else _range(values)
            self.loop(name.text, items, line)
        elif word or rest:
            if word.text == "while":
                raise word.error("The loops here are foreach and forvalues.")
            raise word.error(
                "Only foreach, forvalues, if, else, quietly, noisily and capture can open a block."
            )
        else:
            self.run_block(line.body)
        return None

    def jump(self, word: Span, rest: Span) -> None:
        if word.text == "exit" and rest.matches(r"0?\s*(,\s*(clear|STATA|\s)+)?"):
            raise _Jump("exit")
        if word.text == "exit":
            raise ModelError(f"The do-file ends itself with: exit {rest.text}")
        if not self.loops or not rest.matches(r"(,\s*br(e(ak?)?)?)?"):
            raise word.error("continue belongs in a loop, and may have the option break.")
        raise _Jump("break" if rest else "continue")

    def loop(self, name: str, items: Iterable[str], line: Line) -> None:
        self.loops += 1
        try:
            for item in items:
                self.number = line.number
                self.count(item)
                set_macro(self.state, "local", name, item)
                try:
                    self.run_block(line.body or [])
                except _Jump as jump:
                    if jump.kind == "exit":
                        raise
                    if jump.kind == "break":
                        break
        finally:
            self.loops -= 1
        set_macro(self.state, "local", name, "")


@contextmanager
def _never_skipped() -> Iterator[None]:
    try:
        yield
    except SkippedError as error:
        raise ModelError(f"{error} It decides what runs next, so it is never skipped.") from None


def _typed(line: Line, prompt: str) -> Iterator[str]:
    """A line or a block as the log shows it."""
    if line.body is None:
        yield prompt + line.text
        return
    yield f"{prompt}{line.text} {{"
    for inner in line.body:
        yield from _typed(inner, prompt + "    ")
    yield prompt + "}"


def _condition(state: State, span: Span) -> tuple[bool, Span]:
    """Whether the expression that starts `span` holds, and the command after it."""
    expressions = Expressions(state, single=True)
    reader = expressions.start(span)
    first = reader.peek()
    value = expressions.expression(0)
    expressions.number(value, first)
    if reader.peek().text == "=":
        expressions.expect_end()
    return expressions.first(value) != 0, span[reader.peek().start :]


def _list(state: State, span: Span) -> list[str]:
    word, rest = span.head()
    if word.text == "in":
        return words(rest.text)
    if word.text != "of":
        raise span.error("Expected in or of, as in: foreach x in a b c {")
    word, rest = rest.head()
    kind = keyword(word, "LOCal GLObal VARlist NUMlist", "a kind of list that is known here")
    if kind == "varlist":
        data = state.dataset()
        parts = rest.split(r"(?<![\s-])\s+(?![\s-])")
        return [name for part in parts for name in data.variables(part)]
    if kind == "numlist":
        return [as_text(_without_noise(number)) for number in rest.numbers()]
    if not re.fullmatch(r"\w+", rest.text):
        raise rest.error("Expected the name of one macro.")
    return words(macro(state, kind, rest.text))


def _without_noise(number: float) -> float:
    """A numlist's fraction as it would be typed, so that -.3(.1).3 holds 0 and .3."""
    return float(f"{round(number, _NUMLIST_DIGITS):.{_NUMLIST_DIGITS}g}") if number % 1 else number


def _range(span: Span) -> Iterator[str]:
    text = span.text.removeprefix("=")
    match = next(filter(None, (re.fullmatch(form, text) for form in (*_RANGES, _TWO_TERMS))), None)
    if match is None or text == span.text:
        raise span.error("Expected a range, as in: forvalues i = 1/10 {")
    first, step, last = (span_of(part or "1").number() for part in match.groups())
    if match.re.pattern == _TWO_TERMS:
        step -= first
    if not step:
        raise span.error("The step cannot be zero.")
    steps = (last - first) / step + _ROUNDING
    if not steps < MAX_STEPS:
        raise span.error(f"A loop may have at most {MAX_STEPS:,} passes.")
    if steps < 0:
        return iter(())
    # Stata adds the step each time, so the last value may overshoot by a rounding error.
    values = list(accumulate(repeat(step, int(steps)), initial=first))
    if (values[-1] - last) * step > 0:
        raise span.error(
            "With such fractions, rounding decides where forvalues ends. Use foreach and a numlist."
        )
    return map(as_text, values)
