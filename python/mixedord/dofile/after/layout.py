"""Several sets of estimates side by side, with Stata's names for the rows."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from mixedord.data.columns import label
from mixedord.dofile.after.coefficients import Coefficients, Numbers
from mixedord.dofile.after.names import ANCILLARY, Coefficient, written
from mixedord.dofile.after.stored import e_values, scalar
from mixedord.dofile.memory import Memory
from mixedord.dofile.state import Estimates
from mixedord.fit import Fit
from mixedord.rendering.numbers import Formatter, formatter
from mixedord.rendering.render import Row
from mixedord.stata_syntax.spans import Span

_Key = tuple[str, str]  # an equation and a name
_MAIN = "main"  # the first equations of several models stand together


@dataclass
class Layout:
    number: Formatter
    below: list[tuple[str, Formatter]] = field(default_factory=list)  # keys of `tidy`, or "ci"
    brackets: str = ""  # the two around what stands below
    stars: Mapping[str, float] = field(default_factory=dict)
    wide: bool = False
    unstack: bool = False
    eform: bool = False
    level: float = 0.95
    keep: Sequence[Span] = ()
    drop: Sequence[Span] = ()
    order: Sequence[Span] = ()
    is_relaxed: bool = False  # a name in these lists need not be in any model
    # Rows that say only whether a model has some coefficients, by their labels.
    indicated: dict[str, list[Span]] = field(default_factory=dict)
    indicators: tuple[str, str] = ("Yes", "No")
    has_headings: bool = True  # for the equations, if there are several
    interaction: str = " # "
    hidden: frozenset[str] = frozenset()  # statuses, and "_cons"
    memory: Memory | None = None  # whose labels are shown
    labels: Mapping[str, str] = field(default_factory=dict)
    statistics: list[tuple[str, str, Formatter]] = field(default_factory=list)  # key, label, format


def read_format(span: Span) -> Formatter:
    """%9.3f, a number of decimals, or a3 for at least three significant digits."""
    if span.matches(r"\d\d?"):
        return formatter("format", f".{span.text}f")
    if not span.matches(r"a[1-9]"):
        return formatter("format", span.text)
    digits = int(span.text[1])

    def show(value: float | None) -> str:
        if value is None or not math.isfinite(value):
            return "."
        if value == round(value):
            return str(round(value))
        size = math.floor(math.log10(abs(value)))
        if size < -7:
            return f"{value:.{digits - 1}e}"
        return f"{value:.{digits - 1 - size if size < 0 else max(digits - size, 1)}f}"

    return show


def column_equations(estimates: Estimates, layout: Layout) -> list[str]:
    """The equation of each of a model's columns, or "" for one column that has them all."""
    if not layout.unstack:
        return [""]
    model = Coefficients(estimates)
    has_slopes = [x for x in model.equations if any(c.status != "base" for c in model.within(x))]
    return has_slopes or [""]


def table_rows(chosen: Sequence[Estimates], layout: Layout) -> list[Row]:
    models = [Coefficients(each) for each in chosen]
    equations = [column_equations(each, layout) for each in chosen]
    columns: list[dict[_Key, tuple[Coefficient, Numbers]]] = []
    # Models of different outcomes share rows, unless one has an equation for each outcome.
    merges = all(len(model.equations.keys() - {"lnsigma"}) == 1 for model in models)
    for model, own in zip(models, equations, strict=True):
        numbers = model.numbers(model.all, layout.level, layout.eform)
        for shown in own:
            main = shown or (next(iter(model.equations)) if merges else None)
            column = {}
            for each, values in zip(model.all, numbers, strict=True):
                if each.equation == main:
                    column[_MAIN, each.name] = (each, values)
                elif not shown or (each.equation == ANCILLARY and shown == own[0]):
                    column[each.equation, each.name] = (each, values)
            columns.append(column)
    firsts = {key: each for column in reversed(columns) for key, (each, _) in column.items()}
    firsts = {key: firsts[key] for column in columns for key in column}  # in the models' order
    keys_shown = _selected(firsts, layout)
    has_headings = (
        layout.has_headings and len({equation for equation, _ in keys_shown} - {ANCILLARY}) > 1
    )
    rows: list[Row] = []
    previous = None
    for key in keys_shown:
        if key[0] != previous:
            rows += [Row(kind="rule")] if rows else []
            rows += [Row(key[0], kind="heading")] if has_headings and key[0] != ANCILLARY else []
            previous = key[0]
        cells = [_cells(column.get(key), layout) for column in columns]
        title = _label(firsts[key], layout)
        if layout.wide:
            rows.append(Row(title, tuple(cell for each in cells for cell in each)))
        else:
            top, *others = zip(*cells, strict=True)
            rows += [Row(title, top), *(Row("", each) for each in others if any(each))]
    for title, words in layout.indicated.items():
        named = _named(words, firsts, layout)
        marks = [layout.indicators[column.keys().isdisjoint(named)] for column in columns]
        rows.append(Row(title, spread(marks, [1] * len(marks), layout)))
    rows += [Row(kind="rule")] if layout.statistics else []
    for name, title, show in layout.statistics:
        texts = [_statistic(each, name, show) for each in chosen]
        rows.append(Row(title, spread(texts, map(len, equations), layout)))
    return rows


def spread(texts: Iterable[str], counts: Iterable[int], layout: Layout) -> tuple[str, ...]:
    """Each text in the first of its count of columns, which have several cells in a wide table."""
    width = 1 + len(layout.below) if layout.wide else 1
    pairs = zip(texts, counts, strict=True)
    return tuple(cell for text, count in pairs for cell in (text, *[""] * (count * width - 1)))


def _named(words: Sequence[Span], firsts: Mapping[_Key, Coefficient], layout: Layout) -> list[_Key]:
    """The rows that some names or patterns stand for. Each may start with an equation."""
    found = []
    for word in words:
        equation, _, name = re.sub(r"(?<=\d)(?:bn?|o)\.", ".", word.text).rpartition(":")
        if name.startswith("/"):
            equation, name = ANCILLARY, name[1:]
        elif equation.startswith("cut") and name in ("", "_cons"):  # as older versions write it
            equation, name = ANCILLARY, equation
        patterns = [(part or "*").replace("[", "[[]") for part in (equation, name)]
        own = [
            key
            for key, coefficient in firsts.items()
            if any(fnmatchcase(x, patterns[0]) for x in (key[0], coefficient.equation))
            and fnmatchcase(key[1], patterns[1])
        ]
        if not own and not layout.is_relaxed:
            raise word.error(f"No model has the coefficient {word.text}.")
        found += own
    return found


def _selected(firsts: Mapping[_Key, Coefficient], layout: Layout) -> list[_Key]:
    equations = list(dict.fromkeys(equation for equation, _ in firsts))
    dropped = [*layout.drop, *(word for words in layout.indicated.values() for word in words)]
    kept = set(_named(layout.keep, firsts, layout) if layout.keep else firsts)
    kept -= set(_named(dropped, firsts, layout))
    constant_last = sorted(firsts, key=lambda key: key[1] == "_cons")
    ordered = dict.fromkeys([*_named(layout.order, firsts, layout), *constant_last])
    shown = [
        key for key in ordered if key in kept and not {firsts[key].status, key[1]} & layout.hidden
    ]
    return sorted(shown, key=lambda key: (key[0] == ANCILLARY, equations.index(key[0])))


def _cells(found: tuple[Coefficient, Numbers] | None, layout: Layout) -> list[str]:
    """An estimate, and then what stands below it."""
    if found is None:
        return [""] * (1 + len(layout.below))
    coefficient, numbers = found
    top = layout.number(numbers["estimate"])
    p_value = numbers.get("p_value")
    if p_value is not None:
        passed = [mark for mark, limit in layout.stars.items() if p_value < limit]
        top += min(passed, key=layout.stars.__getitem__, default="")
    cells = [top]
    for key, show in layout.below:
        ends = ("conf_low", "conf_high") if key == "ci" else (key,)
        text = ",".join(show(numbers.get(end)) for end in ends)
        if coefficient.status != "free":
            text = coefficient.status if len(cells) == 1 else ""
        cells.append(text.join(layout.brackets) if layout.brackets and text else text)
    return cells


def _label(coefficient: Coefficient, layout: Layout) -> str:
    memory = layout.memory
    if coefficient.name in layout.labels or memory is None:
        return layout.labels.get(coefficient.name, coefficient.name)
    if not coefficient.parts:
        return "Constant" if coefficient.name == "_cons" else coefficient.name
    texts = []
    for name, code in coefficient.parts:
        text = memory.variable_labels.get(name) or written(((name, None),))
        values: Mapping[Any, str] = memory.labels.get(name, {})
        texts.append(text if code is None else values.get(code, f"{text}={label(code)}"))
    return layout.interaction.join(texts)


def _statistic(estimates: Estimates, name: str, show: Formatter) -> str:
    result = estimates.result
    if name in ("aic", "bic") and isinstance(result, Fit):
        return show(getattr(result, name))
    value = scalar(e_values(estimates).get(name))
    return "" if value is None else value if isinstance(value, str) else show(value)


def cautions(chosen: Mapping[str, Estimates]) -> Iterator[str]:
    """What no table may hide."""
    for name, estimates in chosen.items():
        results = Coefficients(estimates).source._results
        if results.fault:
            yield f"Warning: {name} {results.fault}."
        yield from (f"Warning, in {name}: {sentence}" for sentence in results.warnings)
