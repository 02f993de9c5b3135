"""What a decomposition says about some unknowns, before any line is read."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from tricalib._typing import Array, Loadings


class Detail(IntEnum):
    """How much is wanted. Errors may take refits, and profiles take memory."""

    VALUES = 0
    ERRORS = 1
    PROFILES = 2


class Components(NamedTuple):
    """The decomposition from which one unknown was read.

    Attributes
    ----------
    scores : ndarray of shape (n_standards + 1, N)
        The standards, then the unknown.
    loadings : (A, B)
        Profiles of unit length. Where peaks may move, ``A`` holds the unknown's own.
    owners : ndarray of int
        The analyte of each component, or -1 for interferents and background. Two or more
        interferents of one unknown are determined only as a group, not one by one.
    residual : ndarray of shape (I, J)
        The unknown less its model.
    """

    scores: Array
    loadings: Loadings
    owners: Array
    residual: Array


@dataclass
class Readings:
    """Signals of ``m`` unknowns, each with the standards' from its own decomposition.

    ``signal``, ``gain`` (the signal's error for each unit of noise) and ``rival`` (the
    signal that another model gives) are ``(m, n_analytes)``; so are the masks in
    ``flags``, or ``(m, 1)`` for a whole unknown. ``noise`` is the deviation of the residual,
    ``structure`` its largest singular value beyond noise, ``length`` that of the unknown.
    ``evident`` counts the interferents that are beyond doubt, and ``extrapolation`` is leverage
    beyond that on the line.
    ``own_std`` says that ``gain`` is the method's own account of all errors in the unknown.
    """

    signal: Array
    standards: Array
    gain: Array
    rival: Array
    noise: Array
    structure: Array
    length: Array
    n_interferents: Array
    evident: Array
    flags: dict[str, Array]
    extrapolation: Array | float = 0.0
    own_std: bool = False
    doubts: tuple[str, ...] = ()
    components: list[Components] = field(default_factory=list)
