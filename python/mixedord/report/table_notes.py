"""What stands under a table of several results."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from mixedord.rendering.estimates import EstimateColumn, Sample

Columns = Mapping[str, EstimateColumn]  # by their headings


def table_notes(
    columns: Columns, below: str | None, exponentiate: bool, limits: Sequence[float]
) -> Iterator[str]:
    for names, text in _shared(columns, lambda x: [x.description] if x.description else []):
        yield f"{names}: {text}."
    for names, text in _shared(columns, lambda x: [*x.warnings, *x.notes]):
        yield f"Note on {names}: {text}"
    roles = {estimate.role for column in columns.values() for estimate in column.estimates}
    if exponentiate and roles != {"margin"}:
        yield "Coefficients of the linear predictor are exponentiated."
    if below:
        yield from _under_estimates(columns, below)
    for name, column in columns.items():
        if column.variance:
            yield f"Variance of {name}: {column.variance}."
    yield from incomparable(columns)
    if limits:
        yield ", ".join(f"{'*' * n} p < {limit:g}" for n, limit in enumerate(limits, 1))


def _shared(
    columns: Columns, sentences: Callable[[EstimateColumn], list[str]]
) -> Iterator[tuple[str, str]]:
    """Each sentence once, after the columns that it is about."""
    about: dict[str, list[str]] = {}
    for name, column in columns.items():
        for sentence in sentences(column):
            about.setdefault(sentence, []).append(name)
    return ((", ".join(names), sentence) for sentence, names in about.items())


def _under_estimates(columns: Columns, below: str) -> Iterator[str]:
    percent = f"{100 * next(iter(columns.values())).level:.10g}%"
    posteriors = [name for name, column in columns.items() if column.credible]
    if len(posteriors) < len(columns):
        yield {
            "std_error": "Standard errors in parentheses.",
            "interval": f"{percent} confidence intervals in brackets.",
            "statistic": "z or t statistics in parentheses.",
            "p_value": "p-values in parentheses.",
        }[below]
    if posteriors:
        shown = {
            "std_error": "posterior standard deviations in parentheses",
            "interval": f"{percent} credible intervals in brackets",
        }
        yield f"{', '.join(posteriors)}: {shown.get(below, 'a posterior has no tests')}."


def incomparable(columns: Columns) -> list[str]:
    """The reasons, if any, why the criteria are no guide to a choice among these fits."""
    sentences = []
    samples = {name: column.sample for name, column in columns.items() if column.sample}
    if difference := _difference(samples):
        sentences.append(f"Log likelihoods, AIC and BIC do not compare across {difference}.")
    if weighted := [name for name, column in columns.items() if column.sampling_weights]:
        sentences.append(
            f"AIC and BIC of {', '.join(weighted)} take sampling weights for counts, so they are "
            "no guide to the choice of a model."
        )
    return sentences


def _difference(samples: Mapping[str, Sample]) -> str | None:
    def by_value(describe: Callable[[Sample], str]) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name, sample in samples.items():
            names.setdefault(describe(sample), []).append(name)
        return names

    def listed(names: Mapping[str, list[str]]) -> str:
        return "; ".join(f"{value} in {', '.join(each)}" for value, each in names.items())

    signatures = by_value(lambda sample: sample.signature or "")
    outcomes = by_value(lambda sample: sample.outcome)
    sizes = by_value(lambda sample: f"{sample.nobs:,} observations")
    weights = by_value(lambda sample: " and ".join(sample.weights) or "none")
    # One signature under two names is one outcome that was renamed.
    same_values = len(signatures) == 1 and "" not in signatures
    if len(outcomes) > 1 and not same_values:
        return f"different outcomes: {listed(outcomes)}"
    if len(weights) > 1:
        return f"different weights: {listed(weights)}"
    if len(sizes) > 1:
        return f"different samples: {listed(sizes)}"
    signatures.pop("", None)
    if len(signatures) > 1:
        groups = " and ".join(", ".join(names) for names in signatures.values())
        return f"different samples: the outcome's values, or their order, differ between {groups}"
    return None
