"""Imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, purpose: str, extra: str = "app") -> ModuleType:
    """Import ``module``, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. Run: "
            f'pip install "tricalib[{extra}]" (in a clone: pip install ".[{extra}]")',
            name=error.name,
        ) from error
