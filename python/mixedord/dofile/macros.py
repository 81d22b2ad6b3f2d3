"""Local and global macros: how they are defined, and how a line is expanded."""

import re
from functools import partial

from mixedord.dofile.clauses import span_of, unquoted, words
from mixedord.dofile.display import displayed
from mixedord.dofile.expressions import scalar
from mixedord.dofile.formats import as_text
from mixedord.dofile.state import Handler, SkippedError, StataError, State, Statement, spellings
from mixedord.errors import FormulaError
from mixedord.formula.tokens import MAX_LENGTH, MAX_NESTING
from mixedord.stata_syntax.spans import Span

MAX_SUBSTITUTIONS = 10_000  # in one line
# What stands for a macro that a skipped command would have set.
UNKNOWN = "_unknown_"

_MARK = re.compile(r"""\\\\(?=[`$])|\\[`$]|`"|"'|`|'|\$\{|\$(?=[^\W\d]|[`$])|\}""")
_NAME = re.compile(r"\w{0,32}")
_SYSTEM_GLOBALS = {"S_DATE": "c(current_date)", "S_TIME": "c(current_time)"}


class Expansion:
    """One line with its macros expanded, from the inside out."""

    def __init__(self, state: State, line: str) -> None:
        self.state = state
        self.substitutions = 0
        self.lacking: SkippedError | None = None  # why the text holds UNKNOWN
        self.text = self.expanded(line, 0)

    def expanded(self, text: str, depth: int) -> str:
        if depth > MAX_NESTING:
            raise FormulaError(f"Macros are nested more than {MAX_NESTING} deep.")
        # The text so far, and then that of each opening mark which is not yet closed.
        levels = [""]
        position = 0
        while match := _MARK.search(text, position):
            mark = match[0]
            levels[-1] += text[position : match.start()]
            position = match.end()
            opened = levels[-1] if len(levels) > 1 else ""
            if mark in ("`", "${", '`"'):
                levels.append(mark)
            elif mark == "\"'" and opened.startswith('`"'):
                inner = levels.pop()
                levels[-1] += inner + mark
            elif mark.endswith("'") and opened.startswith("`") and not opened.startswith('`"'):
                value = self.substituted("local", levels.pop()[1:] + mark[:-1], depth)
                levels[-1] += value
            elif mark == "}" and opened.startswith("${"):
                value = self.substituted("global", levels.pop()[2:], depth)
                levels[-1] += value
            elif mark == "$":
                # The name may itself be built from macros, as in $x`i'.
                name = re.compile(r"(?:\w|`[^`']*'|\$(?=\w))*").match(text, position)
                assert name is not None
                if re.search(r"\w\$|'\$", name[0]):  # $a$b is two macros
                    name = re.compile(r"(?:\w|`[^`']*')*").match(text, position)
                    assert name is not None
                position = name.end()
                whole = self.expanded(name[0], depth + 1)
                own = re.split(r"\W", whole)[0]
                levels[-1] += self.substituted("global", own, depth) + whole[len(own) :]
            else:
                levels[-1] += mark[1] if mark.startswith("\\") else mark
            if len(levels) > MAX_NESTING or sum(map(len, levels)) > MAX_LENGTH:
                raise FormulaError(
                    f"With its macros, this line is longer than {MAX_LENGTH:,} characters, or "
                    f"nested more than {MAX_NESTING} deep."
                )
        return "".join(levels) + text[position:]

    def substituted(self, kind: str, inside: str, depth: int) -> str:
        self.substitutions += 1
        if self.substitutions > MAX_SUBSTITUTIONS:
            raise FormulaError(f"This line expands more than {MAX_SUBSTITUTIONS:,} macros.")
        if UNKNOWN in inside:
            return UNKNOWN
        try:
            if literal := re.fullmatch(r"macval\((\w+)\)", inside):
                return macro(self.state, kind, literal[1])
            return self.expanded(_value(self.state, kind, inside.strip()), depth + 1)
        except SkippedError as error:
            self.lacking = error
            return UNKNOWN


def macro(state: State, kind: str, name: str) -> str:
    """A macro's text, which is empty if it was never defined."""
    state.require_known(f"{kind} {name}")
    table = state.locals if kind == "local" else state.globals
    if kind == "global" and name.startswith("S_") and name not in table:
        if name not in _SYSTEM_GLOBALS:
            raise FormulaError(f"The system macro ${name} is not known here.")
        return as_text(scalar(state, span_of(_SYSTEM_GLOBALS[name])))
    return table.get(name, "")


def set_macro(state: State, kind: str, name: str, text: str) -> None:
    (state.locals if kind == "local" else state.globals)[name] = text
    state.characters += len(text)
    state.unknown.pop(f"{kind} {name}", None)


def _value(state: State, kind: str, inside: str) -> str:
    if _NAME.fullmatch(inside):
        return macro(state, kind, inside)
    if inside.startswith("="):
        return as_text(scalar(state, span_of(inside[1:])))
    if inside.startswith(":"):
        return _function(state, span_of(inside[1:]))
    if re.fullmatch(r"[erc]\(\w+\)", inside):
        return as_text(scalar(state, span_of(inside)))
    if step := re.fullmatch(r"(\+\+|--)(\w+)|(\w+)(\+\+|--)", inside):
        name = step[2] or step[3]
        before = macro(state, kind, name)
        after = _step(state, name, step[1] or step[4])
        return after if step[1] else before
    raise FormulaError(f"`{inside[:60]}' is not a macro that can be expanded here.")


def _step(state: State, name: str, sign: str) -> str:
    text = as_text(scalar(state, span_of(f"{macro(state, 'local', name)} {sign[0]} 1")))
    set_macro(state, "local", name, text)
    return text


def _function(state: State, span: Span) -> str:
    """The functions that follow a colon."""
    word, rest = span.head()
    second, last = rest.head()
    memory = state.memory
    if word.text in spellings("DIsplay"):
        return displayed(state, rest)
    if word.text == "word" and second.text == "count":
        return str(len(words(last.text)))
    if word.text == "word" and last.head()[0].text == "of" and second.integer() > 0:
        return "".join(words(last.head()[1].text)[second.integer() - 1 :][:1])
    if second.text in spellings("Label"):
        if word.text in spellings("VARiable"):
            return memory.variable_labels.get(state.dataset().variable(last), "")
        if word.text in spellings("VALue"):
            return memory.label_names.get(state.dataset().variable(last), "")
    raise span.error(
        "The macro functions here are display, word count, word # of, variable label and "
        "value label."
    )


def _define(kind: str, state: State, statement: Statement) -> None:
    if kind == "local" and (step := re.fullmatch(r"(\+\+|--)(\w+)", statement.rest.text)):
        _step(state, step[2], step[1])
        return
    name, rest = statement.rest.head()
    touching = rest.start == name.end and rest.text[:1] not in ("", "=", ":", '"')
    if not name or not _NAME.fullmatch(name.text) or touching:
        raise statement.rest.error("Expected the name of a macro.")
    if rest.text.startswith("="):
        text = as_text(scalar(state, rest[1:]))
    elif rest.text.startswith(":"):
        text = _function(state, rest[1:])
    else:
        text = unquoted(rest.text)
    set_macro(state, kind, name.text, text)


def _defined(kind: str, statement: Statement) -> list[str]:
    return [f"{kind} {span_of(statement.rest.text.lstrip('+-')).head()[0].text}"]


def _drop(state: State, statement: Statement) -> None:
    word, names = statement.rest.head()
    if word.text != "drop" or not re.fullmatch(r"[\w\s]+", names.text):
        raise word.error("Of the macro commands, only `macro drop` with whole names is run here.")
    for name in names.text.split():
        if name == "_all":
            state.globals.clear()
            state.locals.clear()
        elif name.startswith("_"):
            set_macro(state, "local", name[1:], "")
        elif state.globals.pop(name, None) is None:
            raise StataError(f"There is no global macro {name}.", 111)


HANDLERS = [
    Handler("LOCal", partial(_define, "local"), raw=True, leaves=partial(_defined, "local")),
    Handler("GLobal", partial(_define, "global"), raw=True, leaves=partial(_defined, "global")),
    Handler("MAcro", _drop, changes_data=True),
]
