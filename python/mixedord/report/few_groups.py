"""What a table says about `small=True`: that it was used, or that it should be."""

from collections.abc import Iterator

from mixedord.results import Results

# From here on, large-sample 95% intervals for a slope between groups cover 93% or more.
_ENOUGH_GROUPS = 30


def few_groups_notes(results: Results) -> Iterator[str]:
    if results.vcov_info.uncertainty is not None:
        yield (
            "Note: The variances are restricted (REML) estimates, and t and F have Satterthwaite's "
            "degrees of freedom. The log likelihood and LR test are those of maximum likelihood."
        )
        return
    estimated = {
        p.index[0] for p in results.parameters if p.role == "random" and p.status != "fixed"
    }
    counts = [
        (results.levels[index].groups, level.name)
        for index, level in enumerate(results.design.levels)
        if level.keys and index in estimated
    ]
    would_apply = results.vcov_info.kind == "oim" and not results.fault
    if not counts or not would_apply or results.stored.get("small"):
        return
    groups, name = min(counts)
    if groups < _ENOUGH_GROUPS:
        yield (
            f"Note: With only {groups} groups in {name!r}, intervals may be too short and p-values "
            "too small. small=True allows for that."
        )
