"""From resolved scores to concentrations and their uncertainty."""

import importlib
from typing import Any

_HOMES = {
    "SecondOrderCalibrator": "._calibrator",
    "Flag": "._flags",
    "Components": "._readings",
    "Analysis": "._analysis",
    "RAFA": "._rafa",
    "UPLSRBL": "._uplsrbl",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)
