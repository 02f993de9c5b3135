"""Second-order calibration of three-way data."""

import importlib
from typing import Any

_HOMES = {
    "DTLD": ".decomposition",
    "GRAM": ".decomposition",
    "SWATLD": ".decomposition",
    "ATLD": ".decomposition",
    "ACOVER": ".decomposition",
    "PARAFAC": ".decomposition",
    "ConstrainedTucker3": ".decomposition",
    "TuckerStructure": ".decomposition",
    "identifiability": ".decomposition",
    "GRCM": ".decomposition",
    "MCRALS": ".decomposition",
    "PARAFAC2": ".decomposition",
    "SecondOrderCalibrator": ".calibration",
    "RAFA": ".calibration",
    "UPLSRBL": ".calibration",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)


__version__ = "0.1.0"
