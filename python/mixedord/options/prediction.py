"""The choices of a prediction's options. The first of each is the default."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

EffectsChoice = Literal["conditional", "modes", "zero", "marginal"]
NewGroups = Literal["marginal", "zero", "error"]
NewLevels = Literal["error", "null"]
MarginsVce = Literal["delta", "unconditional"]
Elasticity = Literal["eyex", "dyex", "eydx"]  # of which the default is none

# The values to give some covariates, or several such grids.
At = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None
# A number for each category: in their order, or by value or label.
Scores = Iterable[float] | Mapping[Any, float] | None
