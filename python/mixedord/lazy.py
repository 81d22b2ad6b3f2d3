"""The lazy boundary: modules that are imported on first use, so that scoring stays light.

`import mixedord` loads what it takes to open a saved model. The code that fits, tests and reports
lies beyond the boundary, and so does SciPy. A module reaches across it in this way, in which type
checkers see an ordinary import:

    if TYPE_CHECKING:
        from mixedord.report import plots
    else:
        plots = LazyModule("mixedord.report.plots")
"""

from importlib import import_module
from typing import Any


class LazyModule:
    """Stands for a module, and imports it when one of its names is first read."""

    def __init__(self, name: str) -> None:
        self.__name = name

    def __getattr__(self, attribute: str) -> Any:
        # Tools such as doctest ask every global for `__wrapped__`, which is no reason to import.
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(import_module(self.__name), attribute)


# For the modules that scoring loads. The others can simply `import scipy`.
scipy = LazyModule("scipy")
