"""A matrix as its file stores it, and how it gets its orientation and axes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tricalib._extras import require
from tricalib._typing import Array
from tricalib.io._problems import Refusal

MODES = (("time", "wavelength"), ("emission", "excitation"), ("mode1", "mode2"))
PARTNER = {a: b for pair in MODES for a, b in (pair, pair[::-1])}
KINDS = {"time": "chromatogram", "wavelength": "chromatogram", "emission": "eem"}
KINDS["excitation"] = "eem"
_WORDS = re.compile(
    r"(?<![a-z])(?:(?P<time>time|rt|retention|zeit|temps|tiempo|min|minutes|seconds)"
    r"|(?P<emission>em|emission)|(?P<excitation>ex|exc|excitation))(?![a-z])"
)
_SET_ROWS = "Set the option rows to 'time', 'wavelength', 'emission' or 'excitation'."


@dataclass
class Matrix:
    """Values with the axes of their rows and columns; None is an axis the file does not give.

    ``rows`` says what the rows are, where the format fixes it. ``caption`` is the text beside the
    axes, which may tell. A file of several samples has them on a further, leading axis.
    """

    values: Array
    row_axis: Array | None
    column_axis: Array | None
    format: str
    rows: str | None = None
    caption: str = ""
    time_unit: str | None = None
    unit: str | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)


def first_disorder(axis: Array) -> int | None:
    """The position of the first value that is missing or breaks a strict rise or fall."""
    if not np.isfinite(axis).all():
        return int(np.argmin(np.isfinite(axis)))
    rises, falls = axis[1:] > axis[:-1], axis[1:] < axis[:-1]
    ordered = rises if rises.sum() >= falls.sum() else falls
    return None if ordered.all() else int(np.argmin(ordered)) + 1


def is_light(axis: Array | None) -> bool:
    """Whether the values can be wavelengths in nm of an optical detector."""
    return axis is not None and bool(axis.min() >= 150 and axis.max() <= 2500)


def is_count(axis: Array) -> bool:
    """Whether the values merely number the points."""
    return axis[0] in (0, 1) and np.array_equal(axis, axis[0] + np.arange(len(axis)))


def named_modes(text: str) -> list[str]:
    """The axes that ``text`` mentions, in its order."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    return list(dict.fromkeys(str(match.lastgroup) for match in _WORDS.finditer(words)))


def orient(matrix: Matrix, rows: str | None, axes: Mapping[str, Array]) -> str:
    """What the rows are: by the format, the user, the caption or the ranges, in that order."""
    if matrix.rows and rows not in (None, matrix.rows, _generic(matrix.rows)):
        raise Refusal(f"its rows are {matrix.rows}, not {rows}. Leave out the option rows.")
    if stated := matrix.rows or rows:
        return stated
    if axes and (fitting := _fitting_axes(matrix, axes)):
        return fitting
    down, across = matrix.row_axis, matrix.column_axis
    named = named_modes(matrix.caption)
    # Wavelengths down the side, and across the top smaller values that are no mere count.
    sideways = across is not None and is_light(down) and not (is_light(across) or is_count(across))
    if down is not None and across is not None and sideways and across.max() < down.max():
        matrix.notes.append("transposed, as its rows run over wavelengths and its columns do not.")
        return "wavelength"
    if named == ["time"] or ("time" in named and not (is_light(down) and is_light(across))):
        lies_sideways = re.match(r"\W*wavelength[^/\\]*[/\\]", matrix.caption.lower())
        return "wavelength" if lies_sideways and is_light(down) else "time"
    if down is None or across is None:
        return named[0] if named and down is not None else "mode1"
    if is_light(down) and is_light(across):
        return _orient_eem(matrix, down, across, [name for name in named if name != "time"])
    if is_light(across) and not is_count(down):
        return "time"
    if sideways and not named:
        matrix.doubts.append(
            f"may have wavelengths in its rows, but was left as it is. {_SET_ROWS}"
        )
    return named[0] if named else "mode1"


def _generic(name: str) -> str:
    return "mode1" if name in dict(MODES) else "mode2"


def _fitting_axes(matrix: Matrix, axes: Mapping[str, Array]) -> str | None:
    """The orientation in which the user's axes fit, the usual one first."""
    first = next(pair for pair in MODES if next(iter(axes)) in pair)
    if first == MODES[2] or (matrix.row_axis is not None and matrix.column_axis is not None):
        return None
    for rows in first:
        sizes = dict(zip((rows, PARTNER[rows]), matrix.values.shape[-2:], strict=True))
        if all(len(values) == sizes[name] for name, values in axes.items()):
            return rows
    return first[0]


def _orient_eem(matrix: Matrix, down: Array, across: Array, named: list[str]) -> str:
    # Light is emitted at longer wavelengths than it is absorbed.
    if down.max() > across.max():
        by_range = "emission" if down.min() >= across.min() else None
    else:
        by_range = (
            "excitation" if down.min() <= across.min() and down.max() < across.max() else None
        )
    if len(named) == 2:  # "rows/columns", though people also write Ex/Em whichever way it lies
        if by_range not in (None, named[0]):
            matrix.doubts.append(
                f"its label names {named[0]} first, but by their range the rows are {by_range}, "
                f"and they were read so. {_SET_ROWS}"
            )
        return by_range or named[0]
    if named:  # One name may stand above the first column or beside the first row.
        return by_range or named[0]
    downwards = across[0] > across[-1] and by_range is None  # as an Aqualog scans its excitation
    if down.max() > across.max() or downwards:
        matrix.notes.append("taken as emission x excitation, by the ranges of its axes.")
        return "emission"
    matrix.doubts.append(
        "does not say what its rows are, and they do not reach beyond the columns as emission "
        f"would. It was left as it is stored. {_SET_ROWS}"
    )
    return "mode1"


def label(matrix: Matrix, rows: str, axes: Mapping[str, Array], saturation: float | None) -> Any:
    """The matrix as a ``DataArray`` with ascending axes and NaN for saturated cells."""
    xarray = require("xarray", "Reading files")
    values, names, coords = matrix.values, [rows, PARTNER[rows]], {}
    if rows.startswith("mode") and axes and not next(iter(axes)).startswith("mode"):
        pair = next(pair for pair in MODES if next(iter(axes)) in pair)
        names = list(pair if rows == "mode1" else pair[::-1])
    if strangers := set(axes) - {*names, *MODES[2]}:
        raise Refusal(f"has the axes {' and '.join(names)}, not {min(strangers)}. Correct axes.")
    for position, name, own in zip(
        (-2, -1), names, (matrix.row_axis, matrix.column_axis), strict=True
    ):
        axis = _merge(name, own, axes.get(name, axes.get(_generic(name))), values.shape[position])
        if axis is None:
            matrix.notes.append(f"gives no {name} axis. State it with the option axes.")
            continue
        if axis[0] > axis[-1]:
            axis, values = axis[::-1], np.flip(values, position)
        unit = matrix.time_unit if name == "time" else "nm" if name in KINDS else None
        known = unit and (name == "time" or is_light(axis))
        coords[name] = (name, axis.copy(), {"units": unit} if known else {})
    if values.ndim == 2 and _generic(rows) == "mode2":
        values, names = values.T, names[::-1]
    values = np.ascontiguousarray(values)
    saturated = _mask_saturated(matrix, values, saturation)
    attrs = {"format": matrix.format, "saturated": saturated, **matrix.extras}
    attrs |= {"kind": KINDS[names[0]]} if names[0] in KINDS else {}
    attrs |= {"units": matrix.unit} if matrix.unit else {}
    attrs["notes"] = matrix.notes + matrix.doubts
    return xarray.DataArray(values, coords, ["sample", *names][-values.ndim :], attrs=attrs)


def _merge(name: str, own: Array | None, given: Array | None, size: int) -> Array | None:
    if given is None:
        return own
    if len(given) != size:
        raise Refusal(
            f"has {size} points of {name}, but the option axes gives {len(given)}. Correct the "
            "option, or export the file again if it is truncated."
        )
    if own is None or is_count(own):
        return given
    if np.abs(np.sort(own) - np.sort(given)).max() > np.abs(np.diff(own)).min() / 2:
        raise Refusal(
            f"states its own {name} axis, {own[0]:g} to {own[-1]:g}, which differs from the "
            "option axes. Leave out the option."
        )
    return own


def _mask_saturated(matrix: Matrix, values: Array, level: float | None) -> int:
    missing = int(np.isnan(values).sum())
    saturated = np.isinf(values) if level is None else values >= level
    count = int(saturated.sum())
    if missing + count == values.size:
        raise Refusal("every cell is empty or saturated. Export or measure it again.")
    if count:
        values[saturated] = np.nan
        matrix.notes.append(
            f"{count:,} of {values.size:,} cells are saturated and were set to NaN."
        )
    if missing:
        matrix.notes.append(f"{missing:,} of {values.size:,} cells are missing (NaN).")
    return count
