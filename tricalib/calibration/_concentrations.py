"""Checks on the standards, their concentrations and the count of interferents."""

from itertools import combinations
from typing import Any

import numpy as np
from sklearn.utils import check_array

from tricalib._typing import Array
from tricalib._validation import check_count, check_option
from tricalib.algebra._matching import unit_columns

# Proportional levels that were rounded to three digits still differ by this angle.
_PROPORTIONAL = 5e-3


def check_interferents(value: Any) -> int | None:
    """The stated number of interferents, or None for "auto"."""
    if isinstance(value, str):
        check_option(value, "n_interferents, unless an integer,", ["auto"])
        return None
    check_count(value, 'n_interferents, unless "auto",', minimum=0)
    return int(value)


def check_signal(standards: Array) -> None:
    """Refuse standards that are all zero."""
    if not any(np.any(np.abs(sample) > 0) for sample in standards):
        raise ValueError(
            "The standards are all zero, so there is nothing to calibrate. Check how they "
            "were read and whether a blank was subtracted from itself."
        )


def check_concentrations(y: Any, n_standards: int) -> tuple[Array, list[str], bool]:
    """Return ``y`` as a matrix, the analytes' names, and whether ``y`` was one-dimensional."""
    if y is None:
        raise ValueError(
            "Calibration requires y to be passed, but the target y is None. Give the standards' "
            "concentrations."
        )
    labels = getattr(y, "columns", None)
    if labels is None and isinstance(getattr(y, "name", None), str):
        labels = [y.name]
    if np.ndim(y if hasattr(y, "ndim") else np.asarray(y)) == 0:
        raise ValueError(f"y must hold one concentration for each standard; pass [{y!r}].")
    Y = check_array(y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, copy=True)
    flat = Y.ndim == 1
    Y = Y.reshape(len(Y), -1)
    if len(Y) != n_standards:
        raise ValueError(
            f"X holds {n_standards} standards but y has {len(Y)} rows. Give one row of "
            "concentrations for each standard, and one column for each analyte."
        )
    default = [f"analyte {n}" for n in range(Y.shape[1])]
    names = default if labels is None else [str(label) for label in labels]
    if len(set(names)) < len(names):
        raise ValueError(f"The analytes' names repeat: {names}. Give each its own.")
    _check_levels(Y, names)
    return Y, names, flat


def _check_levels(Y: Array, names: list[str]) -> None:
    if (bad := ~(np.isfinite(Y) & (Y >= 0))).any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"y holds {Y[row, column]} for {names[column]} in standard {row}. Concentrations "
            "cannot be NaN, infinity or negative: write 0 where an analyte is absent."
        )
    if absent := [name for name, levels in zip(names, Y.T, strict=True) if not levels.any()]:
        raise ValueError(
            f"No standard holds {', '.join(absent)}. Add a standard with a concentration above "
            "zero, or drop that column of y."
        )
    unit = unit_columns(Y)
    pairs = [
        f"{names[a]} and {names[b]}"
        for a, b in combinations(range(len(names)), 2)
        if np.linalg.norm(unit[:, a] - unit[:, b]) < _PROPORTIONAL
    ]
    if pairs:
        raise ValueError(
            f"The concentrations of {'; '.join(pairs)} are proportional in the standards, so "
            "they cannot be told apart. Add a standard that holds them in another ratio."
        )
