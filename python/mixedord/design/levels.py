"""Random terms to levels: their blocks, and which grouping is nested in which."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mixedord.design.contrasts import INTERCEPT, TermCoder
from mixedord.design.expressions import col
from mixedord.design.factors import warn_of_spelling
from mixedord.design.info import Block, Equation, Level
from mixedord.design.sample import Sample
from mixedord.errors import DataError, FormulaError, ModelError, suggestion
from mixedord.formula.terms import Bar

MAX_EFFECTS = 100

Keys = tuple[str, ...]


def level_name(keys: Keys) -> str:
    return ">".join(keys) or "_all"


def level_index(levels: Sequence[Level], name: str, option: str) -> int:
    """The level that an option's key means: by its name, its keys, or its last key column."""
    keys = set(str(name).replace("/", ">").replace(":", ">").split(">"))
    for matches in (
        [i for i, level in enumerate(levels) if level.name == name],
        [i for i, level in enumerate(levels) if level.keys[-1:] == (name,)],
        [i for i, level in enumerate(levels) if set(level.keys) == keys],
        [i for i, v in enumerate(levels) if keys <= set(v.keys) and v.keys[-1] in keys],
    ):
        if len(matches) == 1:
            return matches[0]
    hint = suggestion(name, (v.name for v in levels)) if levels else "There is no random term."
    raise ModelError(f"{option} names {name!r}, which is not one level of the model. {hint}")


def learn_levels(bars: Sequence[Bar], coder: TermCoder) -> tuple[Level, ...]:
    """The levels as a forest, each tree outermost first and the trees in the order written."""
    sample = coder.sample
    written: dict[frozenset[str], list[Bar]] = {}
    for bar in bars:
        written.setdefault(frozenset(bar.keys), []).append(bar)
    terms = {group[0].keys: group for group in written.values()}
    for key in dict.fromkeys(key for keys in terms for key in keys):
        warn_of_spelling(key, sample.levels(col(key)), coder.notes)
    sizes = {keys: sample.count_groups(keys) for keys in terms}
    for keys, size in sizes.items():
        if keys and size == 1:
            raise DataError(
                f"{level_name(keys)!r} has only one group, so its variance cannot be estimated. "
                "Remove its random term."
            )
    parents = _parents(sizes, sample)
    levels: list[Level] = []
    placed: dict[Keys | None, int] = {}
    for keys, outer in _depth_first(list(terms), parents, None):
        parent = placed.get(outer)
        path = _joined(() if parent is None else levels[parent].keys, keys)
        blocks = _blocks(terms[keys], level_name(path), coder)
        if outer is not None and sizes[outer] == sizes[keys]:
            coder.notes.warn(
                f"{level_name(outer)!r} and {level_name(path)!r} have the same groups, so "
                "an effect that is in both has variances that cannot be told apart."
            )
        placed[keys] = len(levels)
        levels.append(Level(level_name(path), path, blocks, parent))
    return tuple(levels)


def _depth_first(
    written: list[Keys], parents: dict[Keys, Keys | None], outer: Keys | None
) -> Iterator[tuple[Keys, Keys | None]]:
    """Each grouping inside `outer`, with its parent."""
    for keys in written:
        if parents[keys] == outer:
            yield keys, outer
            yield from _depth_first(written, parents, keys)


def _joined(outer: Keys, inner: Keys) -> Keys:
    return tuple(dict.fromkeys(outer + inner))


def _parents(sizes: dict[Keys, int], sample: Sample) -> dict[Keys, Keys | None]:
    """For each grouping, the deepest other one that none of its groups straddles."""
    parents: dict[Keys, Keys | None] = {}
    depths: dict[Keys, int] = {}
    for keys in sorted(sizes, key=lambda keys: (sizes[keys], len(keys))):
        around = {
            outer: (depths[outer], keys[: len(outer)] == outer, sizes[outer])
            for outer in parents
            if set(outer) <= set(keys) or sample.count_groups(_joined(outer, keys)) == sizes[keys]
        }
        parent = parents[keys] = max(around, key=around.__getitem__, default=None)
        depths[keys] = 0 if parent is None else depths[parent] + 1
    return parents


def _blocks(bars: list[Bar], name: str, coder: TermCoder) -> tuple[Block, ...]:
    blocks = []
    seen = set()
    for bar in bars:
        # An effect with no rows has no variance to estimate, so it gets no place at all.
        terms = [
            replace(term, columns=tuple(c for c in term.columns if c.status in ("kept", "base")))
            for term in coder.terms(bar.effects.terms, bar.effects.contrasted)
        ]
        if bar.effects.intercept:
            terms.insert(0, INTERCEPT)
        equation = Equation(tuple(terms))
        if not equation.columns:
            raise ModelError(f"A random term of {name!r} has no effects left. Remove it.")
        for column in equation.columns:
            if column.name in seen:
                raise FormulaError(
                    f"Two random terms of {name!r} both have the effect {column.name!r}. "
                    "Give it once; (0 + x | g) is a slope with no intercept."
                )
            seen.add(column.name)
        for nodes in bar.effects.terms:
            variables = [coder.variables[node] for node in nodes]
            if not any(coder.sample.varies(x, bar.keys) for v in variables for x in v.values):
                coder.notes.warn(
                    f"{':'.join(v.name for v in variables)!r} is constant within every group of "
                    f"{name!r}, so its random slope only lets the variance differ between groups "
                    "and may not be identified."
                )
        blocks.append(Block(equation, bar.independent))
    if len(seen) > MAX_EFFECTS:
        raise ModelError(
            f"{name!r} has {len(seen):,} random effects in each group, and the limit is "
            f"{MAX_EFFECTS}. For one effect at each level of a factor f, write (1 | g:f)."
        )
    return tuple(blocks)
