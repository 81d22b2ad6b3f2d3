"""The choices of a prediction's options. The first of each is the default."""

from typing import Literal

EffectsChoice = Literal["conditional", "modes", "zero", "marginal"]
NewGroups = Literal["marginal", "zero", "error"]
NewLevels = Literal["error", "null"]
