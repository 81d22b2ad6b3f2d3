"""The terms of a fractional polynomial, written into a formula in place of fp(x)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import polars as pl

from mixedord.data.frames import column
from mixedord.design.build import DesignRequest, learn_sample
from mixedord.design.screen import aggregate
from mixedord.distributed.source import Source
from mixedord.errors import DataError, FormulaError, ModelError, Notes
from mixedord.formula.nodes import read_operand
from mixedord.formula.tokens import Reader, check_text, quote_name
from mixedord.options.checks import check_number
from mixedord.options.model import ModelOptions
from mixedord.specification import Specification

Powers = tuple[float, ...]


class FormulaTemplate:
    """A specification whose formula, het= or nominal= holds fp(column)."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        options: dict[str, Any] = dict(specification.options)
        texts = {"formula": specification.formula}
        texts |= {side: options[side] for side in ("het", "nominal") if options.get(side)}
        self.parts: dict[str, list[str]] = {}  # the text before, between and after the calls
        names = set()
        for place, text in texts.items():
            reader = Reader(check_text(text, place))
            parts = []
            done = 0
            while (token := reader.peek()).kind != "end":
                if (token.text, reader.peek(1).text) != ("fp", "("):
                    reader.take()
                    continue
                call = read_operand(reader)
                if [arg.kind for arg in call.args] != ["name"]:
                    raise reader.error("fp() takes one column, as in fp(age).", token)
                names.add(str(call.args[0].value))
                parts.append(text[done : token.start])
                done = reader.peek(-1).start + 1
            self.parts[place] = [*parts, text[done:]]
        if len(names) != 1:
            raise FormulaError(
                f"Mark one column for the search, as in 'y ~ fp(age)'. {len(names)} are marked."
            )
        self.name = names.pop()
        self.column = quote_name(self.name)

    def filled(self, terms: Sequence[str]) -> Specification:
        text = terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"
        texts = {place: text.join(parts) for place, parts in self.parts.items()}
        formula = texts.pop("formula")
        options = cast(ModelOptions, {**self.specification.options, **texts})
        return replace(self.specification, formula=formula, options=options)


class ColumnSummary(NamedTuple):
    """Of the column on the estimation sample."""

    low: float
    high: float
    mean: float
    gap: float  # the least between two values, found only if some are not positive


def summarize_column(request: DesignRequest, name: str, source: Source) -> ColumnSummary:
    frame = learn_sample(request, source, Notes())[1].frame
    x = column(name).cast(pl.Float64)
    low, high, mean = aggregate(frame, x.min(), x.max(), x.mean())
    if low == high:
        raise DataError(f"{name!r} is always {low:g}, so it has no curve to find.")
    gap = aggregate(frame, x.unique().sort().diff().min())[0] if low <= 0 else 0.0
    return ColumnSummary(low, high, mean, gap)


@dataclass(frozen=True)
class PowerTerms:
    """Writes the terms in the formula language, so that a fit predicts from the original column."""

    x: str  # shifted and scaled
    centre: float | None  # likewise
    zero: bool
    indicator: bool

    def terms(self, powers: Powers) -> list[str]:
        if not powers:
            return [f"omit(I({self.x}))"]  # which keeps the sample as it is
        # Under `zero` a value that is not positive is made positive, and its term then cancelled.
        x = f"(abs({self.x}) + ({self.x} == 0))" if self.zero else self.x
        log = f"log({x[1:-1] if x.startswith('(') else x})"
        terms = []
        for position, power in enumerate(powers):
            logs = powers[:position].count(power)
            if power == 0:
                logs += 1
            factors = [(base, exponent) for base, exponent in ((x, power), (log, logs)) if exponent]
            text = "*".join(base if n == 1 else f"{base}**{_number(n)}" for base, n in factors)
            if self.centre is not None:
                text += _plus(-(self.centre**power) * math.log(self.centre) ** logs)
            if self.zero:
                text = f"({self.x} > 0)*({text})"
            terms.append(text if text == log else f"I({text})")
        return [*terms, f"I({self.x} <= 0)"] if self.indicator else terms


def choose_terms(
    name: str, summary: ColumnSummary, scale: object, center: object, zero: bool, indicator: bool
) -> PowerTerms:
    shift = 0.0
    divisor = 1.0
    if isinstance(scale, tuple | list) and len(scale) == 2:
        shift, divisor = (check_number("scale", number) for number in scale)
        if divisor <= 0:
            raise ModelError(f"scale={scale!r} is not valid. The divisor must be positive.")
    elif not isinstance(scale, bool):
        raise ModelError(f"scale={scale!r} is not valid. Pass True, or (a, b) for (x + a) / b.")
    elif scale:
        shift = summary.gap - summary.low if summary.low <= 0 and not zero else 0.0
        divisor = 10.0 ** math.trunc(math.log10(summary.high - summary.low))
    if (summary.high if zero else summary.low) + shift <= 0:
        raise DataError(
            f"Fractional powers need positive values, and {name!r} goes down to {summary.low:g}. "
            "Pass scale=True or scale=(a, b) to shift it, or zero=True if some are positive."
        )
    centre = None
    if center is not False:
        value = summary.mean if center is True else check_number("center", center)
        centre = (value + shift) / divisor
        if centre <= 0:
            raise ModelError(
                f"The terms have no value at {name} = {value:g}. Pass a larger center=."
            )
    x = f"({quote_name(name)}{_plus(shift)})" if shift else quote_name(name)
    return PowerTerms(x if divisor == 1 else f"({x}/{_number(divisor)})", centre, zero, indicator)


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _plus(value: float) -> str:
    return f" {'-' if value < 0 else '+'} {_number(abs(value))}" if value else ""


def listed(powers: Sequence[float]) -> str:
    return " ".join(map(_number, powers))
