"""The model functions, each as a family, a link and the conventions of its Stata command."""

from dataclasses import dataclass
from typing import Literal

from mixedord.families import FAMILIES, Family

_ORDERED = FAMILIES["ordered"]
_INTERVAL = FAMILIES["interval"]
_UNORDERED = FAMILIES["unordered"]


@dataclass(frozen=True)
class Preset:
    family: Family
    link: str
    # The null model of the likelihood-ratio test above the table. None means a Wald test.
    null_model: Literal["constants", "constants and scale"] | None = None
    mixed: bool = False  # whether it stores its results as Stata's `me` commands do
    mixed_name: str | None = None  # what it is called once its formula has random terms
    needs_het: bool = False
    takes_link: bool = False
    lacks: tuple[str, ...] = ()  # of its family's options

    @property
    def options(self) -> list[str]:
        """Beyond those of every model."""
        return [name for name in self.family.options if name not in self.lacks]


PRESETS = {
    "meologit": Preset(_ORDERED, "logit", mixed=True),
    "ologit": Preset(_ORDERED, "logit", "constants", mixed_name="meologit"),
    "ordinal": Preset(_ORDERED, "logit", "constants", takes_link=True),
    "meoprobit": Preset(_ORDERED, "probit", mixed=True),
    "oprobit": Preset(_ORDERED, "probit", "constants", mixed_name="meoprobit"),
    "hetoprobit": Preset(_ORDERED, "probit", "constants and scale", needs_het=True),
    "meintreg": Preset(_INTERVAL, "probit", mixed=True),
    "intreg": Preset(_INTERVAL, "probit", "constants and scale", mixed_name="meintreg"),
    "mprobit": Preset(_UNORDERED, "probit"),
    "mlogit": Preset(_UNORDERED, "logit", "constants", lacks=("probitparam",)),
}
