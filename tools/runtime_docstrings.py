"""A Griffe extension by which the reference shows what `help()` shows.

The text of shared options is filled into docstrings on import, so the source does not hold it.
"""

import inspect
from typing import Any

import griffe


class RuntimeDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None or not (obj.is_function or obj.is_class):
            return
        try:
            imported = griffe.dynamic_import(obj.path)
        except ImportError:
            return  # a name that exists only for type checkers, or inside another function
        obj.docstring.value = inspect.getdoc(imported) or obj.docstring.value
