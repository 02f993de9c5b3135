"""Bringing samples whose axes differ slightly onto one grid."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from tricalib._typing import Array

_SAME = 1e-3  # of a step: what rounding in an export can do
_STEP_RATIO = 1.25


def axis_of(sample: Any, mode: int) -> Array | None:
    axis = sample.coords.variables.get(sample.dims[mode])  # far quicker than sample[name]
    return None if axis is None else axis.values


def most_typical(samples: Sequence[Any]) -> int:
    """A sample on the commonest grid, so that the odd file out takes the blame."""
    grids = [[s[dim].values for dim in s.dims] for s in samples]
    keys = [tuple(axis.tobytes() for axis in grid) for grid in grids]
    counts = Counter(keys)
    ends = np.array([[x for a in grid for x in (len(a), a[0], a[-1])] for grid in grids])
    oddity = (
        np.abs(ends - np.median(ends, axis=0)) / np.maximum(np.ptp(ends, axis=0), 1e-300)
    ).sum(1)
    return min(range(len(samples)), key=lambda i: (-counts[keys[i]], oddity[i], -samples[i].size))


def _step(axis: Array) -> float:
    return float(np.ptp(axis)) / (len(axis) - 1)


def describe(axis: Array) -> str:
    return f"{axis[0]:g} to {axis[-1]:g} in {len(axis)} points"


def conflict(sample: Any, reference: Any, other: str) -> str | None:
    """Why ``sample`` cannot go onto the grid of ``reference``, which comes from ``other``."""
    for key, noun in (("kind", "kind of data"), ("units", "signal unit")):
        ours, theirs = sample.attrs.get(key), reference.attrs.get(key)
        if ours and theirs and ours != theirs:
            return f"its {noun} is {ours}, but that of {other} is {theirs}. Use one method for all."
    for mode, name in enumerate(reference.dims):
        axis, grid = axis_of(sample, mode), axis_of(reference, mode)
        if axis is None or grid is None:
            if sample.shape[mode] != reference.shape[mode]:
                return (
                    f"has {sample.shape[mode]} points of {name}, but {other} has "
                    f"{reference.shape[mode]}. It may be truncated: export it again."
                )
            if axis is not grid:
                return f"either it or {other} gives no {name} axis. State it with the option axes."
            continue
        span, step = np.ptp(grid), _step(grid)
        slack = max(0.02 * span, min(2 * step, 0.15 * span)) * (1 + _SAME)
        if (
            max(abs(axis[0] - grid[0]), abs(axis[-1] - grid[-1])) > slack
            or not 1 / _STEP_RATIO <= _step(axis) / step <= _STEP_RATIO
        ):
            return (
                f"its {name} axis runs from {describe(axis)}, but that of {other} from "
                f"{describe(grid)}: too different to interpolate. It may be truncated or "
                "transposed; export all files with one range and step."
            )
        gaps = np.diff(axis)
        if gaps.max() > 2.5 * np.diff(grid).max():
            return (
                f"its {name} axis has a gap after {axis[gaps.argmax()]:g}, too wide to "
                "interpolate. Export it again."
            )
    return None


def shared_part(grid: Array, axes: Sequence[Array]) -> Array:
    """The points of ``grid`` that every axis covers, as nothing is extrapolated."""
    slack = _SAME * _step(grid)
    low, high = max(axis[0] for axis in axes), min(axis[-1] for axis in axes)
    return grid[(grid >= low - slack) & (grid <= high + slack)]


def resample(values: Array, axis: Array, grid: Array, mode: int) -> tuple[Array, bool]:
    """``values`` at ``grid`` along ``mode``, and whether any had to be interpolated.

    The cubic through the four nearest points flattens peaks far less than a straight line, and
    is linear in the signal, so trilinear data stay trilinear. Beside a missing cell the
    straight line stands in.
    """
    values = np.moveaxis(values, mode, 0)
    left = np.clip(np.searchsorted(axis, grid) - 1, 0, len(axis) - 2)
    share = (grid - axis[left]) / (axis[left + 1] - axis[left])
    result = values[left + (share > 0.5)]
    between = np.minimum(np.abs(share), np.abs(1 - share)) > 2 * _SAME
    if between.any():
        left, points = left[between], grid[between]
        order = min(4, len(axis))
        cubic = _polynomial(values, axis, points, np.clip(left - 1, 0, len(axis) - order), order)
        result[between] = np.where(
            np.isnan(cubic), _polynomial(values, axis, points, left, 2), cubic
        )
    return np.moveaxis(result, 0, mode), bool(between.any())


def _polynomial(values: Array, axis: Array, points: Array, first: Any, order: int) -> Array:
    """Lagrange's polynomial through ``order`` neighbours, starting at ``first``."""
    total = np.zeros((len(points), values.shape[1]))
    for k in range(order):
        weight = np.ones(len(points))
        for m in set(range(order)) - {k}:
            weight *= (points - axis[first + m]) / (axis[first + k] - axis[first + m])
        total += weight[:, None] * values[first + k]
    return total
