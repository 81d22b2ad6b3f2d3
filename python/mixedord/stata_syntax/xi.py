"""The prefix xi, which makes a variable of each indicator, such as _Irace_2."""

import re
from dataclasses import replace

import polars as pl

from mixedord.data.frames import as_frame, column
from mixedord.formula.terms import MAX_TERMS
from mixedord.stata_syntax.dataset import Dataset
from mixedord.stata_syntax.spans import Span
from mixedord.stata_syntax.syntax import Command

STEM = "_I"
_TERM = re.compile(r"(?<!\S)[iI]\.(\w+)(?:([*|])([iI]\.)?(\w+))?(?!\S)")
_VARLIST_OPTIONS = ("het", "hetero", "scale", "eq2", "pl", "npl")


def with_indicators(command: Command, data: Dataset) -> Command:
    """The command with new variables in the place of i.a, i.a*i.b, i.a*x and i.a|x."""
    if "xi" not in command.prefixes:
        return command
    expand = _Indicators(data).expand
    options = {
        name: option._replace(argument=expand(option.argument))
        for name, option in command.options.items()
        if name in _VARLIST_OPTIONS
    }
    return replace(
        command,
        variables=expand(command.variables),
        equations=[replace(each, effects=expand(each.effects)) for each in command.equations],
        options=command.options | options,
    )


class _Indicators:
    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.sources: dict[str, tuple[str, ...]] = {}  # of each new variable

    def expand(self, span: Span) -> Span:
        if not _TERM.search(span.text):
            return span
        text = _TERM.sub(lambda match: " ".join(self._names(span, match)), span.text)
        return Span(text, 0, len(text))

    def _names(self, span: Span, match: re.Match[str]) -> list[str]:
        place = span.group(match)
        first = self.data.variable(span.group(match, 1))
        if not match[2]:
            return self._main(first, place)
        second = self.data.variable(span.group(match, 4))
        names = [] if match[2] == "|" else self._main(first, place)
        if match[3]:
            if match[2] == "|":
                raise place.error("After | comes a continuous variable, as in i.a|x.")
            names += self._main(second, place)
            stem = f"{STEM}{first[:3]}X{second[:3]}"
            others = {f"_{code}": x for code, x in self._levels(second, place).items()}
        else:
            names.append(second)
            stem = f"{STEM}{first[:3]}X{second[:5]}"
            others = {"": column(second).cast(pl.Float64)}
        for code, indicator in self._levels(first, place).items():
            for end, other in others.items():
                if len(names) > MAX_TERMS:
                    raise place.error(
                        f"This expands to too many terms: {MAX_TERMS:,} is the limit."
                    )
                names.append(
                    self._add(f"{stem}_{code}{end}", indicator * other, place, first, second)
                )
        return names

    def _main(self, name: str, place: Span) -> list[str]:
        levels = self._levels(name, place).items()
        return [self._add(f"{STEM}{name[:9]}_{code}", x, place, name) for code, x in levels]

    def _levels(self, name: str, place: Span) -> dict[int, pl.Expr]:
        """The indicator of each value but the least. Values that are not codes count from 1."""
        self.data.make_numbers([name])
        series = as_frame(self.data.frame, [name])[name]
        source = column(name)
        if series.dtype.is_float():
            series = series.fill_nan(None)
            source = source.fill_nan(None)
        elif series.dtype == pl.String:
            series = series.replace("", None)
            source = source.replace("", None)
        values = series.drop_nulls().unique().sort().to_list()
        if len(values) > MAX_TERMS:
            raise place.error(f"{name!r} has over {MAX_TERMS:,} values, which is the limit.")
        are_codes = series.dtype.is_numeric() and all(x >= 0 and x % 1 == 0 for x in values)
        codes = map(int, values) if are_codes else range(1, len(values) + 1)
        pairs = list(zip(codes, values, strict=True))[1:]
        return {code: (source == value).cast(pl.Float64) for code, value in pairs}

    def _add(self, name: str, values: pl.Expr, place: Span, *sources: str) -> str:
        if self.sources.setdefault(name, sources) != sources:
            raise place.error(f"Two terms would both make {name}. Rename one of their variables.")
        data = self.data
        data.frame = data.frame.with_columns(values.alias(name))
        data.declare(name)
        return name
