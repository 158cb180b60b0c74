"""Imports of the packages that come with an extra."""

from importlib import import_module
from types import ModuleType


def import_optional(module: str, extra: str) -> ModuleType:
    """Import a module, or raise an `ImportError` that names the extra which installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("sklearn", "scikit-learn")
        raise ImportError(
            f"this needs {package}: run `pip install {package}`, or install torchfsv with the "
            f"extra [{extra}] ({error})"
        ) from None
