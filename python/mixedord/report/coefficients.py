"""The table of estimates: its equations, rows and columns."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from mixedord.data.columns import label as as_label
from mixedord.design.info import Column, Equation, Outcome, Term
from mixedord.errors import ModelError
from mixedord.families import family_of
from mixedord.inference import check_level
from mixedord.postestimation.intervals import tidy
from mixedord.rendering.numbers import Formatter, formatter
from mixedord.rendering.render import Grid, Row
from mixedord.report.options import SummaryOptions
from mixedord.report.stored import design_effects
from mixedord.results import Results

# Each title, with the format of each of the frame's columns that stands under it.
Columns = Sequence[tuple[str, Mapping[str, Formatter]]]

_REMARKS = {
    "base": "(base)",
    "offset": "(offset)",
    "omitted": "(omitted)",
    "empty": "(empty)",
    "fixed": "(constrained)",
    "boundary": "(boundary)",
}
_INTERVALS = {
    "normal": "conf. interval",
    "percentile": "percentile interval",
    "bc": "BC interval",
    "profile": "profile interval",
}
# The width of the labels under nolstretch, and else once fvwrap or fvwrapon asks for wrapping.
_NARROW = 12
_WRAPPED = 24


@dataclass(frozen=True)
class _Entry:
    """One line: a parameter's position, or else a base level or an offset."""

    label: str
    status: str
    position: int | None = None
    factor: bool = False


@dataclass(frozen=True)
class _Section:
    heading: str
    groups: list[list[_Entry]]  # set apart by blank lines
    slopes: bool = False  # whether `exponentiate` acts on it
    remark: str = ""


def estimate_title(results: Results, exponentiate: bool) -> str:
    names = family_of(results.design).exponentiated(results.link)
    return names.title if exponentiate else "Coefficient"


def divided(outcome: Outcome, cut: int, codes: bool = False) -> str:
    """The categories on either side of a cutpoint, as in "(fair|good)"."""
    names = [as_label(level) for level in outcome.levels] if codes else outcome.labels
    return f"({names[cut]}|{names[cut + 1]})"


def constraint_lines(results: Results, options: SummaryOptions) -> tuple[str, ...]:
    shown = () if options.get("nocnsreport") else results.constraints
    return tuple(f"Constraint {number}: {text}" for number, text in enumerate(shown, 1))


def scale_notes(results: Results, options: SummaryOptions) -> Iterator[str]:
    """What a reader must know of the scale that the table's estimates are on."""
    if options.get("exponentiate") and any(p.role != "mean" for p in results.parameters):
        shown = family_of(results.design).exponentiated(results.link).in_words
        yield f"Note: Only the coefficients of the linear predictor are shown as {shown}."
    if results.probitparam:
        yield "Note: Probit parameterization: each differenced error has variance 1."


def coefficient_grid(
    results: Results,
    options: SummaryOptions,
    frame: pl.DataFrame | None = None,
    columns: Columns | None = None,
) -> Grid:
    """The table. Other kinds of estimates bring their own `frame`, in place of `tidy`'s, with a
    row for each parameter and an "estimate", and their own `columns`."""
    exponentiate = options.get("exponentiate", False)
    cells = _Cells(results, options, frame, columns)
    rows: list[Row] = []
    for section in _sections(results, options):
        groups = [group for group in section.groups if group]
        if not groups and not section.remark:
            continue
        if rows:
            rows.append(Row(kind="rule"))
        if section.heading:
            remark = (section.remark,) if section.remark else ()
            rows.append(Row(_label_lines(section.heading, False, options)[0], remark, "heading"))
        for number, group in enumerate(groups):
            if number and not options.get("vsquish"):
                rows.append(Row(kind="gap"))
            for entry in group:
                *leading, label = _label_lines(entry.label, entry.factor, options)
                rows += map(Row, leading)
                rows.append(cells.row(label, entry, exponentiate and section.slopes))
    corner = results.design.outcome.name if results.design.outcome.levels else ""
    return Grid(_label_lines(corner, False, options)[0], cells.titles, tuple(rows), cells.above)


def _standard_columns(results: Results, options: SummaryOptions) -> Columns:
    number = formatter("cformat", options.get("cformat", "%9.0g"))
    columns = [
        (estimate_title(results, options.get("exponentiate", False)), {"estimate": number}),
        ("std. err." if results.vcov_info.label else "Std. err.", {"std_error": number}),
    ]
    if results.vcov_info.uncertainty is not None:
        columns.append(("df", {"df": formatter("df", ".1f")}))
    if not options.get("nopvalues"):
        letter = "z" if results.vcov_info.df is None else "t"
        columns += [
            (letter, {"statistic": formatter("sformat", options.get("sformat", "%8.2f"))}),
            (f"P>|{letter}|", {"p_value": formatter("pformat", options.get("pformat", "%5.3f"))}),
        ]
    if not options.get("noci"):
        level = check_level(options.get("level"), results.level)
        title = f"[{100 * level:.10g}% {_INTERVALS[options.get('interval', 'normal')]}]"
        columns.append((title, {"conf_low": number, "conf_high": number}))
    if options.get("deff"):
        columns.append(("DEFF", {"deff": formatter("deff", "%9.3f")}))
    return columns


class _Cells:
    """The titles of the columns, and each entry's cells under them."""

    def __init__(
        self,
        results: Results,
        options: SummaryOptions,
        frame: pl.DataFrame | None,
        columns: Columns | None,
    ) -> None:
        if frame is None:
            exponentiate = options.get("exponentiate", False)
            interval = options.get("interval", "normal")
            frame = tidy(results, exponentiate, options.get("level"), interval)
        if options.get("deff"):
            effects = design_effects(results)
            if effects is None:
                raise ModelError("deff=True needs a survey fit. Pass survey=mo.Survey(...).")
            frame = frame.with_columns(deff=effects)
        self.parameters = results.parameters
        self.records = frame.to_dicts()
        self.number = formatter("cformat", options.get("cformat", "%9.0g"))
        self.legend = options.get("coeflegend", False)
        columns = columns or _standard_columns(results, options)
        self.formats = {key: show for _, formats in columns for key, show in formats.items()}
        self.titles = tuple((title, len(formats)) for title, formats in columns)
        self.above = tuple(
            results.vcov_info.label if title == "std. err." else "" for title, _ in columns
        )
        if self.legend:
            self.titles = ((columns[0][0], 1), ("Legend", 1))
            self.above = ()

    def row(self, label: str, entry: _Entry, exponentiated: bool) -> Row:
        if entry.position is None:
            value = 1.0 if exponentiated or entry.status == "offset" else 0.0
            return Row(label, (f"{value:g}", _REMARKS[entry.status]), "remark")
        parameter = self.parameters[entry.position]
        record = self.records[entry.position]
        estimate = self.number(record["estimate"])
        if entry.status in ("omitted", "empty"):
            estimate = f"{record['estimate']:g}"
        if self.legend:
            return Row(label, (estimate, f"params[{parameter.name!r}]"))
        if entry.status != "free":
            return Row(label, (estimate, _REMARKS[entry.status]), "remark")
        untested = (
            ("df", "statistic", "p_value")
            if parameter.role == "cut" or parameter.is_variance
            else ()
        )
        cells = ("" if key in untested else show(record[key]) for key, show in self.formats.items())
        return Row(label, tuple(cells))


def _sections(results: Results, options: SummaryOptions) -> Iterator[_Section]:
    design = results.design
    outcome = design.outcome
    parameters = results.parameters

    def section(heading: str, equation: Equation, role: str, *rest: int) -> _Section:
        # The position of each of the equation's parameters, by design column.
        found = {
            p.index[0]: i
            for i, p in enumerate(parameters)
            if p.role == role and p.index[1:] == rest
        }
        heading = heading or next((parameters[i].equation for i in found.values()), "")
        return _Section(heading, _groups(results, equation, found, options), role != "scale")

    if outcome.base is not None:
        for index, label in enumerate(outcome.labels):
            heading = str(outcome.levels[index]) if _unlabelled(options) else label
            if index == outcome.base:
                yield _Section(heading, [], remark="(base outcome)")
            else:
                yield section(heading, design.mean, "mean", index)
    else:
        several = design.scale != Equation() or design.nominal != Equation()
        yield section(outcome.name if several else "", design.mean, "mean")
    for cut in dict.fromkeys(p.index[1] for p in parameters if p.role == "nominal"):
        yield section(_cutpoint(results, cut, options), design.nominal, "nominal", cut)
    yield section("lnsigma", design.scale, "scale")
    others: dict[tuple[str, str], list[_Entry]] = {}
    for role in ("cut", "random", "residual"):
        for position, p in enumerate(parameters):
            if p.role == role and _shown(p.status, options):
                label = _cutpoint(results, p.index[0], options) if role == "cut" else p.term
                others.setdefault((role, p.equation), []).append(_Entry(label, p.status, position))
    for (_, heading), entries in others.items():
        yield _Section(heading, [entries])


def _cutpoint(results: Results, cut: int, options: SummaryOptions) -> str:
    """A cutpoint's name and its categories, which give way where the width is limited."""
    name = f"cut{cut + 1}"
    label = f"{name} {divided(results.design.outcome, cut, codes=_unlabelled(options))}"
    return name if options.get("nolstretch") and len(label) > _NARROW else label


def _groups(
    results: Results, equation: Equation, positions: dict[int, int], options: SummaryOptions
) -> list[list[_Entry]]:
    """An equation's lines. A factor with several lines, or an interaction of factors, is a group
    of its own; the intercept comes last, as in Stata."""
    groups: list[list[_Entry]] = [[]]
    last: list[_Entry] = []
    number = 0
    for term in equation.terms:
        entries = []
        bases = options.get("allbaselevels") or (options.get("baselevels") and _is_main(term))
        for column in term.columns:
            label = _label(term, column, options)
            if column.status == "base":
                if bases:
                    entries.append(_Entry(label, "base", factor=True))
                continue
            position = positions[number]
            number += 1
            status = results.parameters[position].status
            if _shown(status, options):
                entries.append(_Entry(label, status, position, bool(term.factors)))
        if not term.factors and term.columns[0].value is None:
            last += entries
        elif term.factors and (len(entries) > 1 or len(term.factors) > 1):
            groups += [entries, []]
        else:
            groups[-1] += entries
    groups[-1] += last
    if equation.offset is not None:
        groups[-1].append(_Entry(equation.offset_name or "offset", "offset"))
    return groups


def _is_main(term: Term) -> bool:
    return len(term.factors) == 1 and term.columns[0].value is None


def _shown(status: str, options: SummaryOptions) -> bool:
    hidden = {"omitted": options.get("noomitted"), "empty": options.get("noemptycells")}
    return not hidden.get(status)


def _unlabelled(options: SummaryOptions) -> bool:
    return options.get("nofvlabel", False) or options.get("fvwrap") == 0


def _label(term: Term, column: Column, options: SummaryOptions) -> str:
    """A column's name, with codes in place of value labels if the options say so."""
    if not _unlabelled(options):
        return column.name
    done = ""
    rest = column.name
    for factor, level in zip(term.factors, column.cell, strict=True):
        before, found, rest = rest.partition(f"[{factor.labels[level]}]")
        code = factor.levels[level]
        code = int(code) if isinstance(code, float) and code.is_integer() else code
        done += before + (f"[{code}]" if found else "")
    return done + rest


def _label_lines(label: str, factor: bool, options: SummaryOptions) -> list[str]:
    """A label's lines. It stays whole unless an option limits the width; ~ marks a cut."""
    wraps = factor and ("fvwrap" in options or "fvwrapon" in options)
    width = _NARROW if options.get("nolstretch") else _WRAPPED
    if len(label) <= width or not (wraps or options.get("nolstretch")):
        return [label]
    most = max(options.get("fvwrap", len(label)), 1) if wraps else 1
    if most == 1:
        tail = width // 3
        return [f"{label[: width - tail - 1]}~{label[-tail:]}"]
    if options.get("fvwrapon") == "width":
        lines = [label[start : start + width] for start in range(0, len(label), width)]
    else:
        lines = textwrap.wrap(label, width) or [""]
    if len(lines) > most:
        lines[most - 1 :] = [lines[most - 1][: width - 1] + "~"]
    return lines
