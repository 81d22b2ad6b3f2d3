"""A Griffe extension by which the reference shows what `help()` shows.

The text of shared options is filled into docstrings on import, so the source does not hold it.
"""

import inspect
import re
from typing import Any

import griffe


class RuntimeDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None or not (
            obj.is_function or obj.is_class or "property" in obj.labels
        ):
            return
        try:
            imported = griffe.dynamic_import(obj.path)
        except ImportError:
            return  # a name that exists only for type checkers, or inside another function
        text = inspect.getdoc(imported) or obj.docstring.value
        obj.docstring.value = _list_see_also(_choices_as_literals(text))


def _choices_as_literals(text: str) -> str:
    """Griffe would take the first choice in braces for the default, which is often wrong."""
    return re.sub(r"^([\w, ]+ : )\{(.+?)\}", r"\1Literal[\2]", text, flags=re.MULTILINE)


def _list_see_also(text: str) -> str:
    """Markdown would run the entries together."""

    def listed(found: re.Match[str]) -> str:
        return re.sub(r"^(\w[\w., ]*?) : ", r"- `\1`: ", found[0], flags=re.MULTILINE)

    return re.sub(r"^See Also\n-+\n(?:.+\n?)+", listed, text, flags=re.MULTILINE)
