"""The decompositions, one method a file."""

import importlib
from typing import Any

_HOMES = {
    "DTLD": "._dtld",
    "GRAM": "._dtld",
    "SWATLD": "._swatld",
    "ATLD": "._swatld",
    "ACOVER": "._acover",
    "PARAFAC": "._parafac",
    "ConstrainedTucker3": "._tucker",
    "TuckerStructure": "._tucker",
    "identifiability": "._tucker",
    "Identifiability": "._tucker",
    "LossProfile": "._tucker",
    "GRCM": "._grcm",
    "MCRALS": "._mcrals",
    "PARAFAC2": "._parafac2",
    "Resolution": "._protocol",
    "Resolver": "._protocol",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)
