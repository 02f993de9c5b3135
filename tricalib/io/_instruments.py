"""What each instrument adds to the plain layouts: scales, saturation and stated ranges."""

import re
import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tricalib._extras import require
from tricalib._typing import Array
from tricalib.io._layouts import read_layout
from tricalib.io._matrix import Matrix, first_disorder, is_light
from tricalib.io._problems import Refusal, damaged
from tricalib.io._source import one_channel, read_bytes
from tricalib.io._table import Table

_SECTION = re.compile(r'[\s,;"]*\[([^\]]+)\]')
_WATERS = re.compile(r'(?im)^[ "]*wavelength[\s,;"]+\d.*\n[\s,;"]*time[\s,;"]*$')
_HITACHI = re.compile(r"F-\d{4} FL|\.FD3|E[XM]\s+(Start|End) WL", re.IGNORECASE)
_ROW_UNIT = re.compile(r'^([ "]*\d+(?:[.,]\d+)?) ?(?:nm|min)(?="?[\t;,|]\W*\d)')
_HITACHI_FULL_SCALE = 9999.9
_CARY_FULL_SCALE = 1000.0
_HEAD = 300  # lines in which an instrument names itself


def read_lines(lines: list[str], decimal: str | None, axes: Mapping[str, Array]) -> Matrix:
    """The matrix in the lines of a text file or a worksheet."""
    head = "\n".join(line[:200] for line in lines[:_HEAD])
    if re.search(r"\[(header|pda 3d)\]", head, re.IGNORECASE):
        sections = {
            i: m[1].lower()
            for i, line in enumerate(lines)
            if "[" in line and (m := _SECTION.match(line))
        }
        if "pda 3d" in sections.values():
            return _lab_solutions(lines, sections, decimal, axes)
        if any("chromatogram" in name for name in sections.values()):
            raise one_channel()
    if _HITACHI.search(head):
        return _hitachi(lines, head, decimal, axes)
    waters = _WATERS.search(head)  # Any fields of the sample, numbers too, come before this.
    start = head.count("\n", 0, waters.start()) if waters else 0
    matrix = read_layout(Table(_without_row_units(lines), decimal, start), axes)
    caption = matrix.caption.lower()
    if matrix.format == "Cary Eclipse":
        _saturate(matrix, _CARY_FULL_SCALE)
    elif waters:
        matrix.format, matrix.rows = "Waters Empower", "time"
        matrix.time_unit = matrix.time_unit or "min"
    elif is_light(matrix.row_axis) and re.search("sample - blank|normalized by", caption):
        matrix.format, matrix.caption = "Horiba Aqualog", ""
        matrix.rows = "emission" if _descends(matrix.column_axis) else None
    # The matrix of a Hitachi file is often copied out without its header.
    if is_light(matrix.row_axis) and is_light(matrix.column_axis):
        _saturate(matrix, _HITACHI_FULL_SCALE)
    return matrix


def _without_row_units(lines: list[str]) -> list[str]:
    """The lines with "300" for "300 nm" in the first column, if that is how they are written."""
    middle = lines[len(lines) // 2 : len(lines) // 2 + 2]
    if not (middle and all(map(_ROW_UNIT.match, middle))):
        return lines
    return [_ROW_UNIT.sub(r"\1", line) for line in lines]


def _descends(axis: Array | None) -> bool:
    return axis is not None and bool(axis[0] > axis[-1])


def _setting(text: str, name: str) -> float | None:
    found = re.search(rf'(?im)^[\s,;"]*{name}[\s:,;"|]*(\d+(?:[.,]\d+)?)', text)
    return float(found[1].replace(",", ".")) if found else None


def _saturate(matrix: Matrix, full_scale: float) -> None:
    """Mark the cells at full scale, unless higher ones show that the scale is another."""
    if not (matrix.values > full_scale).any():
        matrix.values[matrix.values == full_scale] = np.inf


def _truncated(found: str, stated: str, lines: list[str], stop: int | None = None) -> Refusal:
    row = next(i for i in range(stop or len(lines), 0, -1) if lines[i - 1].strip())
    return Refusal(
        f"has {found}, but states {stated}. The file is truncated or edited: export it again.", row
    )


def _check_end(axis: Array | None, end: float | None, name: str, lines: list[str]) -> None:
    # A scan stops at the last whole step, which may be short of the stated end.
    if axis is not None and end and end - axis.max() >= 0.99 * np.median(np.abs(np.diff(axis))):
        raise _truncated(f"{name} up to {axis.max():g} nm", f"{end:g} nm", lines)


def _lab_solutions(
    lines: list[str], sections: dict[int, str], decimal: str | None, axes: Mapping[str, Array]
) -> Matrix:
    start, *others = [index for index, name in sections.items() if name == "pda 3d"]
    if others:
        raise Refusal("holds a second run. Export one run to a file.", others[0] + 1)
    stop = min((index for index in sections if index > start), default=len(lines))
    matrix = read_layout(Table(lines, decimal, start, stop), axes)
    settings = "\n".join(line[:200] for line in lines[start : start + 30])
    for name, size in zip(("Time", "Wavelength"), matrix.values.shape, strict=True):
        stated = _setting(settings, f"# of {name} Axis Points")
        if stated not in (None, size):
            raise _truncated(f"{size} {name.lower()} points", f"{stated:.0f}", lines, stop)
    # Whole numbers are written: hundredths of a nm, and millionths of an absorbance unit.
    if matrix.column_axis is not None and is_light(matrix.column_axis / 100):
        matrix.column_axis = matrix.column_axis / 100
    if not is_light(matrix.column_axis) or (matrix.values[::20] % 1 > 0).any():
        raise Refusal(
            "its [PDA 3D] section should hold whole numbers, with wavelengths in hundredths of a "
            "nm. It was edited, so its scale is unknown: export it again.",
            start + 1,
        )
    matrix.values /= 1000
    matrix.format, matrix.rows = "Shimadzu LabSolutions", "time"
    matrix.time_unit, matrix.unit = "min", "mAU"
    return matrix


def _hitachi(lines: list[str], head: str, decimal: str | None, axes: Mapping[str, Array]) -> Matrix:
    # A table of peaks may come before the data.
    marks = (i for i, line in enumerate(lines) if re.match(r'(?i)[\s,;"]*data points', line))
    matrix = read_layout(Table(lines, decimal, next(marks, 0)), axes)
    starts = [_setting(head, rf"{name}\s+Start WL") for name in ("EM", "EX")]
    found = [None if a is None else a.min() for a in (matrix.row_axis, matrix.column_axis)]
    swapped = found != starts and found == starts[::-1]
    matrix.format, matrix.rows = "Hitachi", "excitation" if swapped else "emission"
    end = _setting(head, rf"{matrix.rows[:2]}\s+End WL")
    _check_end(matrix.row_axis, end, matrix.rows, lines)
    _saturate(matrix, _HITACHI_FULL_SCALE)
    return matrix


def read_agilent_uv(path: Path) -> Matrix:
    """A ChemStation or OpenLab ``.uv`` file, decoded by rainbow."""
    chemstation = require("rainbow.agilent.chemstation", "Reading Agilent .uv files")
    data = read_bytes(path)
    with damaged("Agilent .uv file"):
        # rainbow trusts the header and rounds the wavelengths down, so both are checked first.
        offset = 0x1000 if data.startswith(b"\x03131") else 0x200
        (n_scans,) = struct.unpack_from(">I", data, 0x116)
        low, high, step = struct.unpack_from("<HHH", data, offset + 8)  # twentieths of a nm
        wavelengths = np.arange(low, high + 1, step) / 20
        if n_scans == 0:
            raise ValueError("the run was not finished")
        if 2 * n_scans * len(wavelengths) > len(data):
            raise ValueError(f"it is too short for its {n_scans} scans")
        if step < 20 or len(range(low // 20, high // 20 + 1, step // 20)) != len(wavelengths):
            raise Refusal(
                f"its wavelength step of {step / 20:g} nm cannot be decoded. Export it as CSV."
            )
        run = chemstation.parse_uv(str(path))
        if run is None:
            raise Refusal("this kind of Agilent .uv file cannot be decoded. Export it as CSV.")
        times, values = np.array(run.xlabels, dtype=float), np.array(run.data, dtype=float)
        if first_disorder(times) is not None or not np.isfinite(values).all():
            raise ValueError("its scans are out of order")
    if min(values.shape) < 2:
        raise one_channel()
    unit = run.metadata.get("unit")
    return Matrix(values, times, wavelengths, "Agilent .uv", "time", time_unit="min", unit=unit)
