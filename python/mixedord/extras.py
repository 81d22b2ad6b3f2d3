"""Importing the optional dependencies."""

from importlib import import_module
from types import ModuleType

from mixedord.errors import MixedordError

# What pip calls the packages that are imported by another name.
_REQUIREMENTS = {
    "dask": '"dask[distributed]"',
    "distributed": '"dask[distributed]"',
    "sklearn": "scikit-learn",
}


class MissingExtraError(MixedordError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """The module, or an error that says how to install it. `purpose` starts the sentence."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.partition('.')[0]}, of the extra "
            f"mixedord[{extra}]. Install it with: {install_command(module)}"
        ) from error


def has_extra(module: str) -> bool:
    try:
        import_module(module)
    except ImportError:
        return False
    return True


def install_command(module: str) -> str:
    """It names the package itself, since mixedord is not on PyPI."""
    package = module.partition(".")[0]
    return f"pip install {_REQUIREMENTS.get(package, package)}"
