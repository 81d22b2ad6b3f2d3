"""The choices of a prediction's options. The first of each is the default."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

EffectsChoice = Literal["conditional", "modes", "zero", "marginal"]
NewGroups = Literal["marginal", "zero", "error"]
NewLevels = Literal["error", "null"]

# A number for each category: in their order, or by value or label.
Scores = Iterable[float] | Mapping[Any, float] | None
