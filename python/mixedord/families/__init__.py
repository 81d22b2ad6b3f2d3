"""All that differs between ordered, interval and multinomial models, and between links."""

from mixedord.design.info import DesignInfo
from mixedord.families.family import Family as Family
from mixedord.families.interval import Interval
from mixedord.families.multinomial import Multinomial
from mixedord.families.ordered import Ordered

FAMILIES: dict[str, Family] = {
    family.kind: family for family in (Ordered(), Multinomial(), Interval())
}


def family_of(design: DesignInfo) -> Family:
    return FAMILIES[design.outcome.kind]
