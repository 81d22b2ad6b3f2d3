"""The weights of a fit, read from other rows."""

from collections.abc import Collection

from mixedord.errors import listing, warn
from mixedord.postestimation.comparable import weight_columns
from mixedord.results import Results


def weight_factors(results: Results) -> dict[int | None, list[str]]:
    """The columns whose product is the weight of each level, with None for the rows."""
    from_survey = results.stored.get("prefix") == "svy"
    factors = {}
    for level, name in weight_columns(results):
        number = None if level is None else results.design.levels.index(level)
        factors[number] = name.split(" * ") if from_survey else [name]
    return factors


def present_factors(
    factors: dict[int | None, list[str]], columns: Collection[str]
) -> dict[int | None, list[str]]:
    """Those among `columns`, with a warning of the others."""
    absent = [name for names in factors.values() for name in names if name not in columns]
    if absent:
        warn(
            f"The fit was weighted by {listing(dict.fromkeys(absent))}, which these rows lack, so "
            "a weight of 1 was used. Add the column, in the units of the fit."
        )
    present = {level: [x for x in names if x in columns] for level, names in factors.items()}
    return {level: names for level, names in present.items() if names}
