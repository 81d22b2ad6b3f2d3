"""Importing the optional dependencies."""

from importlib import import_module
from types import ModuleType

from mixedord.errors import MixedordError


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """The module, or an error that says which extra brings it. `purpose` starts the sentence."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MixedordError(
            f"{purpose} needs the package {module.partition('.')[0]}. "
            f"Install it with: pip install 'mixedord[{extra}]'"
        ) from error
