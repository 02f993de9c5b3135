"""Simultaneous diagonalisation of two square matrices."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tricalib._typing import Array


class Pencil(NamedTuple):
    """``G1`` and ``G2`` are ``A @ diag(.) @ B.T``, except within complex pairs."""

    A: Array
    B: Array
    paired: Array


def diagonalise(G1: Array, G2: Array) -> Pencil:
    """Solve ``G1 r beta = G2 r alpha`` by the QZ algorithm, and turn ``r`` into profiles.

    A complex pair contributes its real and imaginary part, which span the same plane; the real
    parts alone would be two equal columns.
    """
    alpha, imaginary, beta, _, R, _, _ = lapack.dggev(G1, G2, compute_vl=0)
    paired = imaginary != 0
    # Weighting both images finds a profile even if one matrix lacks that component.
    first, second = np.where(paired, 1, alpha), np.where(paired, 0, beta)
    A = (G1 @ R) * first + (G2 @ R) * second
    _, _, inverse, singular = lapack.dgesv(R, np.eye(len(R)))
    return Pencil(A, (np.linalg.pinv(R) if singular else inverse).T, paired)
