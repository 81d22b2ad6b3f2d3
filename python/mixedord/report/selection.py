"""Which rows a table of several results shows, and under what labels."""

import re
from collections.abc import Iterable, Mapping, Sequence

from mixedord.errors import ModelError, suggestion
from mixedord.rendering.estimates import Estimate, row_name

Names = str | Iterable[str] | None

_LEVEL = re.compile(r"([^\[]+)\[(.*)\]", re.DOTALL)  # "program[online]"


def selected(estimates: Sequence[Estimate], keep: Names, drop: Names) -> list[Estimate]:
    """Those that `keep` names, in its order, less those that `drop` names."""
    kept = estimates if keep is None else _named("keep", keep, estimates)
    dropped = () if drop is None else {each.name for each in _named("drop", drop, estimates)}
    left = [estimate for estimate in kept if estimate.name not in dropped]
    if estimates and not left:
        raise ModelError("keep= and drop= leave no row of estimates. Keep at least one.")
    return left


def _named(option: str, given: Names, estimates: Sequence[Estimate]) -> list[Estimate]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    known: dict[str, list[int]] = {}
    for row, estimate in enumerate(estimates):
        for alias in _aliases(estimate):
            known.setdefault(alias, []).append(row)
    found: dict[int, Estimate] = {}
    for name in names:
        if not isinstance(name, str):
            raise ModelError(f"{option}= takes a name or a list of names, not {name!r}.")
        rows = known.get(name, [])
        if "*" in name:
            rows = sorted(row for alias in known if _matches(name, alias) for row in known[alias])
        if not rows:
            raise ModelError(
                f"{option}={name!r} names no row of the table. {suggestion(name, known)}"
            )
        found |= {row: estimates[row] for row in rows}
    return list(found.values())


def _matches(pattern: str, name: str) -> bool:
    """Whether the name fits a pattern in which * is any text. Brackets stand for themselves."""
    first, *middle, last = pattern.split("*")
    if not name.startswith(first):
        return False
    rest = name.removeprefix(first)
    for part in filter(None, middle):
        _, found, rest = rest.partition(part)
        if not found:
            return False
    return rest.endswith(last)


def _aliases(estimate: Estimate) -> list[str]:
    """A row answers to its name, its column, its term, its equation and each of its settings."""
    term = ":".join(_variable(factor)[0] for factor in _factors(estimate.term))
    aliases = [estimate.name, estimate.term, term]
    if estimate.equation:
        aliases += [f"[{estimate.equation}]", f"[{estimate.equation}]{term}"]
    aliases += [row_name("", "", (setting,)) for setting in estimate.settings]
    return [alias for alias in aliases if alias]


def _factors(term: str) -> list[str]:
    """The parts of an interaction. A colon inside brackets belongs to a level or a call."""
    factors = [""]
    depth = 0
    for character in term:
        depth = max(depth + (character in "([") - (character in ")]"), 0)
        if character == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += character
    return factors


def _variable(factor: str) -> tuple[str, str | None]:
    """A variable, and its level if it has one."""
    found = _LEVEL.fullmatch(factor)
    return (found[1], found[2]) if found else (factor, None)


def check_labels(labels: object) -> Mapping[str, str]:
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise ModelError(
            "labels= must map names to labels, as {'age': 'Age in years'} does, and not be "
            f"a {type(labels).__name__}."
        )
    for name, label in labels.items():
        if not (isinstance(name, str) and isinstance(label, str)):
            raise ModelError(f"labels= must map text to text, not {name!r} to {label!r}.")
    return labels


def labelled(estimate: Estimate, labels: Mapping[str, str]) -> str:
    """A row's own label, or else its name with a label for each variable that has one."""
    if estimate.name in labels:
        return labels[estimate.name]
    settings = tuple((labels.get(key, key), value) for key, value in estimate.settings)
    equation = labels.get(estimate.equation, estimate.equation)
    parts = _term_label(estimate.term, labels), equation, settings
    unchanged = parts == (estimate.term, estimate.equation, estimate.settings)
    return estimate.name if unchanged else row_name(*parts)


def _term_label(term: str, labels: Mapping[str, str]) -> str:
    if term in labels:
        return labels[term]
    factors = _factors(term)
    shown = []
    for factor in factors:
        variable, level = _variable(factor)
        if factor in labels or variable not in labels:
            shown.append(labels.get(factor, factor))
        else:
            shown.append(f"{labels[variable]}: {level}")
    return term if shown == factors else " \N{MULTIPLICATION SIGN} ".join(shown)
