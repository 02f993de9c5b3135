"""The three ways in which text holds a matrix: with axes, in column pairs, or as stacked scans."""

import re
from collections.abc import Mapping

import numpy as np

from tricalib._typing import Array
from tricalib.io._matrix import Matrix, first_disorder, is_count, is_light, named_modes
from tricalib.io._numbers import is_number, to_number
from tricalib.io._problems import Refusal, quoted
from tricalib.io._source import one_channel
from tricalib.io._table import Block, Table, trimmed
from tricalib.io._workbook import not_a_number

_LAST_NUMBER = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?)\D*$")
_SCAN_NAME = re.compile(r"(?<![a-z])(ex|em)[_ ]?(\d+(?:[.,]\d+)?)(?:[_ ]?nm)?$", re.IGNORECASE)


def read_layout(table: Table, axes: Mapping[str, Array]) -> Matrix:
    matrix = _read_layout(table, axes)
    matrix.doubts += table.doubts
    return matrix


def _read_layout(table: Table, axes: Mapping[str, Array]) -> Matrix:
    first = table.first_numbers()
    above = [(i, trimmed(table.cells(i))) for i in range(max(table.start, first - 200), first)]
    if pairs := _column_pairs(table, above):
        return pairs
    if header := _find_header(table, above, first):
        return _with_axes(table, *header)
    if table.filled == 2 and not (len(axes) == 2 and 2 in map(len, axes.values())):
        return _stacked_scans(table, first)
    return _without_header(table, above, first, axes)


def _label_numbers(cells: list[str]) -> list[str | None]:
    """The number in each heading, such as ``254``, ``254 nm`` or ``Ex_254``."""
    if 2 * sum(map(is_number, cells)) >= len(cells):
        return [cell if is_number(cell) else None for cell in cells]
    found = [_LAST_NUMBER.search(cell[:200]) for cell in cells]
    frames = [m and (m.string[: m.start(1)], m.string[m.end(1) :]) for m in found]
    usual = frames[len(frames) // 2]
    return [m[1] if m and frame == usual else None for m, frame in zip(found, frames, strict=True)]


def _rough_axis(numbers: list[str | None]) -> Array:
    return np.array([to_number(n, "," if "." not in n else ".") for n in numbers if n], dtype=float)


def _find_header(
    table: Table, above: list[tuple[int, list[str]]], first: int
) -> tuple[int, str, list[str], int] | None:
    """The line of the column axis, its corner cell, its headings and the line after it."""
    candidates = []
    for index, cells in above:
        if len(cells) < max(table.filled - 1, 2):
            continue
        numbers = _label_numbers(cells)
        cornerless = len(cells) == table.filled - 1 and numbers[0]
        headings = cells if cornerless else cells[1:]
        axis = _rough_axis(_label_numbers(headings))
        # A row of settings repeats one number; an axis does not.
        if 2 * len(axis) >= len(headings) and len(set(axis)) > 1:
            candidates.append((index, "" if cornerless else cells[0], headings, axis))
    if candidates:
        widths = [len(candidate[2]) for candidate in candidates]
        width = table.filled - 1 if table.filled - 1 in widths else max(widths)
        candidates = [c for c in candidates if len(c[2]) == width]
        useful = [c for c in candidates if not is_count(c[3])] or candidates
        index, corner, headings, axis = useful[0]
        # Further rows of numbers without an axis value are data, unless they repeat or count.
        repeats = [c[0] for c in candidates if np.array_equal(c[3], axis) or is_count(c[3])]
        return index, corner, headings, max([index, *repeats]) + 1
    cells = trimmed(table.cells(first))
    if not all(map(is_number, cells)):
        return None
    below = [trimmed(table.cells(i)) for i in range(first + 1, min(first + 6, table.stop))]
    if len(cells) + 1 == max(map(len, below), default=0) and _is_even(_rough_axis([*cells])):
        return first, "", cells, first + 1
    # MATLAB users fill the corner with a zero. Nothing else tells that row from a first scan.
    axis = _rough_axis([*cells])
    starts = _rough_axis([row[0] for row in below if row and is_number(row[0])])
    has_light = len(axis) > 2 and len(starts) and (is_light(axis[1:]) or is_light(starts))
    if axis[0] == 0 and has_light and _is_even(axis[1:]):
        return first, "", cells[1:], first + 1
    return None


def _is_even(axis: Array) -> bool:
    if len(axis) < 2 or first_disorder(axis) is not None:
        return False
    steps = np.abs(np.diff(axis))
    return bool(steps.max() <= 3 * steps.min())


def _with_axes(table: Table, index: int, corner: str, headings: list[str], start: int) -> Matrix:
    numbers = _label_numbers(headings)
    for column, (heading, number) in enumerate(zip(headings, numbers, strict=True), start=2):
        if number is None:
            remedy = "This row must give the wavelength or time of each column."
            raise Refusal(not_a_number(heading, f"column {column}", remedy), index + 1)
    block = table.block(start, len(headings) + 1)
    across = _column_axis([str(number) for number in numbers], block.decimal, index + 1)
    down = _row_axis(table, block, block.values[:, 0])
    beneath = [table.cells(i)[:1] for i in range(start, block.start)]
    caption = " ".join([corner, *(cell for cells in beneath for cell in cells)])
    matrix = Matrix(block.values[:, 1:], down, across, "matrix", caption=caption)
    if not is_number(headings[0]):
        named = named_modes(headings[0][-12:])
        if named in (["excitation"], ["emission"]):
            matrix.rows = "emission" if named == ["excitation"] else "excitation"
    if unit := re.search(r"(?<![a-z])(min|ms|s|h)(?:ec|econds|utes)?(?![a-z\d])", caption.lower()):
        matrix.time_unit = unit[1]
    return matrix


def _column_axis(numbers: list[str], decimal: str | None, row: int) -> Array:
    # Headings such as 200,000 may have a decimal mark that the values never show.
    marks = {mark for mark in ".," for number in numbers if mark in number}
    if len(marks) == 1 and (decimal is None or all(marks & set(number) for number in numbers)):
        decimal = marks.pop()
    axis = np.array([to_number(number, decimal, row) for number in numbers], dtype=float)
    if (position := first_disorder(axis)) is not None:
        raise Refusal(
            f"the heading {quoted(numbers[position])} is repeated or out of order. This row must "
            "give the wavelength or time of each column, rising or falling.",
            row,
        )
    return axis


def _row_axis(table: Table, block: Block, axis: Array) -> Array:
    if len(axis) < 2:
        raise Refusal(
            "has one row of data: it is truncated, or one channel and not second-order data. "
            "Export the whole matrix.",
            block.stop,
        )
    if (position := first_disorder(axis)) is not None:
        fault = "missing" if np.isnan(axis[position]) else "repeated or out of order"
        raise Refusal(
            f"the time or wavelength in the first column is {fault}. It must rise or fall "
            "throughout, with one matrix in a file.",
            table.row_of(block, position),
        )
    return axis


def _column_pairs(table: Table, above: list[tuple[int, list[str]]]) -> Matrix | None:
    """Cary Eclipse: each scan has a column of wavelengths and one of intensities."""
    for index, cells in reversed(above):
        names = cells[0::2]
        found = [_SCAN_NAME.search(name[-200:]) for name in names]
        if len(names) < 2 or any(cells[1::2]) or 2 * sum(map(bool, found)) <= len(names):
            continue
        scans = [match for match in found if match]
        if len(scans) < len(names) or len({match[1].lower() for match in scans}) > 1:
            raise Refusal("holds scans of several kinds. Export one matrix to a file.", index + 1)
        block = table.block(index + 1, 2 * len(names))
        grids = block.values[:, 0::2]
        down = _row_axis(table, block, grids[:, 0])
        strays = ~(np.abs(grids - down[:, None]) <= np.abs(np.diff(down)).min() / 10)
        if strays.any():
            position, scan = np.argwhere(strays)[0]
            raise Refusal(
                f"scan {quoted(names[scan])} is not at the wavelength of the first scan. Measure "
                "all scans over one range.",
                table.row_of(block, position),
            )
        across = _column_axis([match[2] for match in scans], None, index + 1)
        rows = "emission" if scans[0][1].lower() == "ex" else "excitation"
        return Matrix(block.values[:, 1::2], down, across, "Cary Eclipse", rows)
    return None


def _stacked_scans(table: Table, first: int) -> Matrix:
    """Shimadzu RF: two columns, in which the emission axis starts again for each scan."""
    block = table.block(first, 2)
    grid, signal = block.values.T
    restarts = np.flatnonzero(grid == grid[0])
    if len(restarts) < 2 or restarts[1] < 2:
        raise one_channel(first + 1)
    size = restarts[1]
    down = _row_axis(table, block, grid[:size])
    strays = grid != np.resize(down, len(grid))
    if strays.any() or len(grid) % size:
        raise Refusal(
            f"this scan does not have the {size} wavelengths of the first. The file is truncated "
            "or ragged: export it again.",
            table.row_of(block, int(np.argmax(strays))) if strays.any() else block.stop,
        )
    rows = "emission" if is_light(down) else "time"
    return Matrix(signal.reshape(-1, size).T, down, None, "stacked scans", caption=rows)


def _without_header(
    table: Table, above: list[tuple[int, list[str]]], first: int, axes: Mapping[str, Array]
) -> Matrix:
    """Numbers alone, which only the lengths of the user's axes can explain."""
    for index, cells in above[-2:]:
        headings = cells[1:]
        if 2 * len(cells) >= table.filled and all(map(is_number, headings)) and len(headings) > 1:
            table.block(index + 1, len(cells))  # A header that is too short: this says so.
    if not axes:
        titled = any(len(cells) == table.filled for _, cells in above)
        if table.filled == 3 and titled and first_disorder(_first_column(table, first)) is None:
            raise one_channel(first + 1)  # time, step and value
        raise Refusal(
            "no row above this one gives the wavelength or time of each column. Add that row, or "
            "state the axes with the option axes.",
            first + 1,
        )
    values = (block := table.block(first, len(trimmed(table.cells(first))))).values
    sizes = sorted(map(len, axes.values()))
    if sizes == sorted(values.shape):
        return Matrix(values, None, None, "matrix")
    if sizes in ([values.shape[1] - 1], sorted([len(values), values.shape[1] - 1])):
        return Matrix(values[:, 1:], _row_axis(table, block, values[:, 0]), None, "matrix")
    raise Refusal(
        f"has {len(values)} rows and {values.shape[1]} columns without headings, which the option "
        "axes does not fit. Give both axes, or that of the columns if the first column is an axis.",
        first + 1,
    )


def _first_column(table: Table, first: int) -> Array:
    rows = (table.cells(i) for i in range(first, min(first + 20, table.stop)))
    return _rough_axis([row[0] for row in rows if row and is_number(row[0])])
