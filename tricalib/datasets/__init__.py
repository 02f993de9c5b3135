"""Simulated studies, with the truth behind them."""

import importlib
from typing import Any

_HOMES = {
    "Study": "._study",
    "make_hplc_dad": "._trilinear",
    "make_eem": "._trilinear",
    "make_acover_study": "._trilinear",
    "make_collinear_study": "._trilinear",
    "make_equal_ratio_study": "._trilinear",
    "make_sensor_study": "._rank_deficient",
    "make_fia_study": "._rank_deficient",
    "make_shifted_hplc_dad": "._shifted",
    "make_single_run": "._single_run",
    "make_seven_peaks": "._single_run",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)
