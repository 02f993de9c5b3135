"""Constraints that are given as ``True`` or as a list of axes of ``X``."""

from collections.abc import Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np

Axes: TypeAlias = bool | Sequence[int] | None


def constrained_axes(value: Axes, name: str, default: tuple[int, ...]) -> frozenset[int]:
    """The axes that a constraint names; ``True`` stands for ``default``."""
    if value is None or isinstance(value, bool | np.bool_):
        return frozenset(default if value else ())
    if isinstance(value, list | tuple | set | frozenset | range | np.ndarray) and all(
        isinstance(axis, Integral) and not isinstance(axis, bool) and axis in (0, 1, 2)
        for axis in value
    ):
        return frozenset(map(int, value))
    raise ValueError(
        f"{name} must be True, False or a list of axes of X, such as [1]: 0 is the samples, "
        f"1 time or emission, 2 wavelength or excitation. Got {value!r}."
    )
