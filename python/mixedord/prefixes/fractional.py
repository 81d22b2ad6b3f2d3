"""The fractional-polynomial search of Royston and Altman (1994)."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, cast

import polars as pl

from mixedord.data.frames import column
from mixedord.design.build import Request, columns, learn_sample
from mixedord.design.screen import aggregate
from mixedord.distributed.cluster import Cluster
from mixedord.distributed.source import Source, beside, open_source
from mixedord.errors import (
    DataError,
    FormulaError,
    MixedordWarning,
    ModelError,
    Notes,
    listing,
)
from mixedord.estimation.pipeline import design_request, estimate
from mixedord.fit import Fit
from mixedord.formula.nodes import read_operand
from mixedord.formula.tokens import Reader, check_text, quote_name
from mixedord.inference.comparable import free_parameters
from mixedord.inference.hypotheses import likelihood_ratio
from mixedord.options.checks import check_count, check_flag, check_number
from mixedord.options.model import AnyOptions, Specification
from mixedord.prefixes.calls import Model, specify
from mixedord.progress import Progress
from mixedord.report.render import Format, Grid, Prose, Row, render
from mixedord.results import Results
from mixedord.threads import in_threads, processors
from mixedord.training import Training
from mixedord.variance.choice import without_replicates
from mixedord.variance.design import survey_frame

Powers = tuple[float, ...]

_SIDES = ("het", "nominal")
_MOST_FITS = 10_000


class FractionalFit(Fit):
    """The chosen fit, with its `powers` and the `comparison` of each degree's best."""

    def __init__(
        self, results: Results, powers: Powers, comparison: pl.DataFrame, kept: Training | None
    ) -> None:
        super().__init__(results, kept)
        self.powers, self.comparison = powers, comparison

    def __reduce__(self) -> tuple[Any, ...]:
        return FractionalFit, (self._results, self.powers, self.comparison, None)

    def __repr__(self) -> str:
        return f"{self._compared('text')}\n\n{super().__repr__()}"

    def _repr_html_(self) -> str:
        return f"{self._compared('html')}\n{super()._repr_html_()}"

    def _compared(self, format: Format) -> str:
        def shown(value: float | None, spec: str) -> str:
            return "" if value is None else f"{value:{spec}}"

        rows = tuple(
            Row(name, (*map(shown, numbers, ("d", ".3f", ".3f", ".3f")), _listed(powers)))
            for name, *numbers, powers in self.comparison.iter_rows()
        )
        titles = ("Test df", "Deviance", "Difference", "P>chi2", "Powers")
        grid = Grid("Model", tuple((title, 1) for title in titles), rows)
        return render([Prose(("Fractional polynomial comparisons",)), grid], format)


def fp(
    model: Model,
    formula: str,
    data: object,
    *,
    powers: Iterable[float] = (-2, -1, -0.5, 0, 0.5, 1, 2, 3),
    degree: int = 2,
    fixed: Iterable[float] | None = None,
    scale: bool | tuple[float, float] = False,
    center: bool | float = False,
    zero: bool = False,
    catzero: bool = False,
    **options: Any,
) -> FractionalFit:
    """Put in place of fp(x) the `degree` powers of x that fit best: "y ~ fp(age) + sex".

    A power of 0 is the log, and a repeated power is multiplied by the log. `fixed` gives the
    powers, with no search. `scale=(a, b)` uses (x + a) / b, and True chooses a and b. `center` is
    the x at which the terms are zero, or True for the mean. `zero` makes the terms zero where x is
    not positive, and `catzero` also adds an indicator of that.
    """
    template = _Template(specify(model, formula, options))
    grid = _powers("powers", powers)
    candidates = _candidates(grid, degree) if fixed is None else [_powers("fixed", fixed)]
    client = options.get("client")
    cluster = None if client is None else Cluster(client)
    request = design_request(template.filled([f"I({template.column})"]))
    if (survey := options.get("survey")) is None:
        source = open_source(data, columns(request), cluster)
    else:
        source = survey_frame(survey, data, columns(request))
    spread = beside(source, cluster, partial(_spread, request, template.name))
    zero = check_flag("zero", zero) | check_flag("catzero", catzero)
    basis = _basis(template.name, spread, scale, center, zero, catzero)

    def specification(chosen: Powers) -> Specification:
        return template.filled(basis.terms(chosen))

    notes, tried = Notes(), {}
    if fixed is None:
        tried = _search({each: specification(each) for each in candidates}, source, notes)
        searched = [each for each in tried if each and set(each) <= set(grid)]
        best = {len(each): each for each in sorted(searched, key=lambda each: tried[each].loglik)}
        if (chosen := best.get(degree)) is None:
            raise ModelError(
                f"No model of degree {degree} in {template.name!r} could be fitted. "
                f"{' '.join(notes.sentences)} Lower degree=, or pass scale=True."
            )
        rows = [("omitted", (), 0), ("linear", (1.0,), 0)]
        rows += [(f"m = {size}", each, size) for size, each in sorted(best.items())]
    else:
        chosen, rows = candidates[0], [("fixed", candidates[0], 0)]
    estimation = estimate(specification(chosen), source)
    results = estimation.results
    results = replace(results, notes=(*results.notes, *notes.sentences))
    for doubt in (*estimation.doubts, *notes.doubts):
        warnings.warn(doubt, MixedordWarning, stacklevel=2)
    tried[chosen] = _Tried.of(results)
    testable = not results.pseudolikelihood and results.variance.kind in ("oim", "opg")
    table = _comparison([row for row in rows if row[1] in tried], tried, testable)
    kept = data.clone() if isinstance(data, pl.DataFrame) else data
    return FractionalFit(results, chosen, table, Training(estimation, kept))


class _Template:
    """A specification whose formula, het= or nominal= holds fp(column)."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        options: dict[str, Any] = dict(specification.options)
        texts = {"formula": specification.formula} | {
            s: options[s] for s in _SIDES if options.get(s)
        }
        self.parts: dict[str, list[str]] = {}  # the text before, between and after the calls
        names = set()
        for place, text in texts.items():
            reader, parts, done = Reader(check_text(text, place)), [], 0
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
        options = cast(AnyOptions, {**self.specification.options, **texts})
        return replace(self.specification, formula=formula, options=options)


class _Spread(NamedTuple):
    """Of the column on the estimation sample."""

    low: float
    high: float
    mean: float
    gap: float  # the least between two values, found only if some are not positive


def _spread(request: Request, name: str, source: Source) -> _Spread:
    frame, x = learn_sample(request, source, Notes())[1].frame, column(name).cast(pl.Float64)
    low, high, mean = aggregate(frame, x.min(), x.max(), x.mean())
    if low == high:
        raise DataError(f"{name!r} is always {low:g}, so it has no curve to find.")
    gap = aggregate(frame, x.unique().sort().diff().min())[0] if low <= 0 else 0.0
    return _Spread(low, high, mean, gap)


@dataclass(frozen=True)
class _Basis:
    """Writes the terms in the formula language, so that a fit predicts from the raw column."""

    x: str  # shifted and scaled
    centre: float | None  # likewise
    zero: bool
    indicator: bool

    def terms(self, powers: Powers) -> list[str]:
        if not powers:
            return [f"omit(I({self.x}))"]  # which keeps the sample as it is
        # Under `zero` a value that is not positive is made positive, and its term then cancelled.
        x = f"(abs({self.x}) + ({self.x} == 0))" if self.zero else self.x
        log, found = f"log({x[1:-1] if x.startswith('(') else x})", []
        for position, power in enumerate(powers):
            logs = powers[:position].count(power) + (power == 0)
            factors = [x if power == 1 else f"{x}**{_number(power)}"] if power else []
            factors += [log if logs == 1 else f"{log}**{logs}"] if logs else []
            text = "*".join(factors)
            if self.centre is not None:
                text += _plus(-(self.centre**power) * math.log(self.centre) ** logs)
            if self.zero:
                text = f"({self.x} > 0)*({text})"
            found.append(text if text == log else f"I({text})")
        return [*found, f"I({self.x} <= 0)"] if self.indicator else found


def _basis(
    name: str, spread: _Spread, scale: object, center: object, zero: bool, indicator: bool
) -> _Basis:
    shift, divisor = 0.0, 1.0
    if isinstance(scale, tuple | list) and len(scale) == 2:
        shift, divisor = (check_number("scale", number) for number in scale)
        if divisor <= 0:
            raise ModelError(f"scale={scale!r} is not valid. The divisor must be positive.")
    elif not isinstance(scale, bool):
        raise ModelError(f"scale={scale!r} is not valid. Pass True, or (a, b) for (x + a) / b.")
    elif scale:
        shift = spread.gap - spread.low if spread.low <= 0 and not zero else 0.0
        divisor = 10.0 ** math.trunc(math.log10(spread.high - spread.low))
    if (spread.high if zero else spread.low) + shift <= 0:
        raise DataError(
            f"Fractional powers need positive values, and {name!r} goes down to {spread.low:g}. "
            "Pass scale=True or scale=(a, b) to shift it, or zero=True if some are positive."
        )
    centre = None
    if center is not False:
        at = spread.mean if center is True else check_number("center", center)
        if (centre := (at + shift) / divisor) <= 0:
            raise ModelError(f"The terms have no value at {name} = {at:g}. Pass a larger center=.")
    x = f"({quote_name(name)}{_plus(shift)})" if shift else quote_name(name)
    return _Basis(x if divisor == 1 else f"({x}/{_number(divisor)})", centre, zero, indicator)


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _plus(value: float) -> str:
    return f" {'-' if value < 0 else '+'} {_number(abs(value))}" if value else ""


def _listed(powers: Sequence[float]) -> str:
    return " ".join(map(_number, powers))


def _powers(option: str, given: object) -> Powers:
    values = () if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if not values:
        raise ModelError(f"{option}={given!r} is not valid. Pass numbers, such as [-1, 0, 2].")
    found = tuple(sorted(check_number(option, value) + 0.0 for value in values))
    if max(map(abs, found)) > 20:
        raise ModelError(f"{option}={given!r} is not valid. Powers must be from -20 to 20.")
    return found


def _candidates(powers: Powers, degree: int) -> list[Powers]:
    distinct = sorted(set(powers))
    degree = check_count("degree", degree, 1, 10)
    if (count := math.comb(len(distinct) + degree, degree)) > _MOST_FITS:
        raise ModelError(
            f"The search has {count:,} models, and the limit is {_MOST_FITS:,}. "
            "Lower degree= or give fewer powers."
        )
    sizes = range(degree + 1)
    found = (each for size in sizes for each in combinations_with_replacement(distinct, size))
    return list(dict.fromkeys([*found, (1.0,)]))


class _Tried(NamedTuple):
    loglik: float
    size: int  # free parameters
    nobs: int

    @classmethod
    def of(cls, results: Results) -> "_Tried":
        return cls(results.loglik, free_parameters(results), results.nobs)


def _search(
    candidates: dict[Powers, Specification], source: Source, notes: Notes
) -> dict[Powers, _Tried]:
    """The candidates that converge. Their variances are not needed, so no resampling is done."""
    options = candidates[()].options
    remote = options.get("client") is not None
    width = 1 if remote else options.get("threads") or processors()
    changes: AnyOptions = {"progress": False, "threads": options.get("threads") if remote else 1}
    changes |= without_replicates(options)

    def attempt(specification: Specification) -> _Tried | str:
        try:
            plain = replace(specification, options=specification.options | changes)
            results = estimate(plain, source).results
        except (DataError, ModelError) as error:
            return str(error)
        return _Tried.of(results) if results.converged else "It did not converge."

    tried, failed = {}, {}
    attempts = in_threads(attempt, candidates.values(), width)
    with Progress("fp", options.get("progress"), len(candidates)) as progress:
        for powers, found in zip(candidates, attempts, strict=True):
            if isinstance(found, str):
                failed[_listed(powers) or "none"] = found
            else:
                tried[powers] = found
            progress.advance()
    if len({found.nobs for found in tried.values()}) > 1:
        raise DataError("Some powers cannot be computed on all rows. Pass scale=True.")
    if failed:
        notes.doubt(
            f"{len(failed)} of {len(candidates)} models were left out of the search, with powers "
            f"{listing(failed, 5)}. The first: {next(iter(failed.values()))}"
        )
    return tried


def _comparison(
    rows: Sequence[tuple[str, Powers, int]], tried: dict[Powers, _Tried], testable: bool
) -> pl.DataFrame:
    """Each row against the last. A power that was searched for counts as a parameter."""
    last, records = tried[rows[-1][1]], []
    for name, powers, searched in rows:
        own = tried[powers]
        df = last.size + rows[-1][2] - own.size - searched
        p_value = (
            likelihood_ratio(own.loglik, last.loglik, df).p_value if testable and df > 0 else None
        )
        records.append(
            (name, df, -2 * own.loglik, 2 * (last.loglik - own.loglik), p_value, list(powers))
        )
    numbers = dict.fromkeys(("deviance", "difference", "p_value"), pl.Float64)
    schema: dict[str, Any] = {
        "model": pl.String,
        "df": pl.Int64,
        **numbers,
        "powers": pl.List(pl.Float64),
    }
    return pl.DataFrame(records, schema, orient="row")
