"""Alternating trilinear decomposition, plain and self-weighted.

Chen, Wu, Jiang, Li and Yu, Chemom. Intell. Lab. Syst. 52 (2000) 75.
"""

from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from tricalib._typing import Array, SampleShape, Seed
from tricalib._validation import check_count, check_option, make_rng
from tricalib.algebra._compression import Compressed
from tricalib.algebra._contractions import contract, diagonals
from tricalib.algebra._gauss_newton import ROUNDING
from tricalib.algebra._matching import unit_columns
from tricalib.decomposition._base import Solution
from tricalib.decomposition._dtld import solve_directly
from tricalib.decomposition._trilinear import FullRankMethod

# A loss this many times what the bases alone leave out calls for another start.
_POOR_FIT = 1.5


def _dual(F: Array) -> Array:
    """The transposed pseudo-inverse."""
    left, values, right, _ = lapack.dgesdd(F, full_matrices=0)
    kept = values > 1e-8 * values[0]
    return (left[:, kept] / values[kept]) @ right[kept]


def _score_filters(C: Array, noise: float) -> tuple[Array, Array, Array]:
    """The two ways to pick a component out of the samples, and where the second exists.

    The paper asks for scores of full column rank. Few standards, or several interferents in
    one unknown, break that: such components have no dual vector, and the truncated
    pseudo-inverse would mix them. They are isolated by the other profile mode alone.
    """
    plain = C / np.maximum((C * C).sum(axis=0), 1e-100)
    left, values, right, _ = lapack.dgesdd(C, full_matrices=0)
    kept = values > max(noise, 1e-8 * values[0])
    separable = (right[kept] ** 2).sum(axis=0) > 0.99
    return plain, (left[:, kept] / values[kept]) @ right[kept], separable


def _blend(
    X: Array, axis: int, first: tuple[Array, Array], second: tuple[Array, Array], weight: Array
) -> Array:
    """Equations 11 to 13 share this form: two contractions, weighted and added."""
    N = first[0].shape[1]
    both = contract(X, axis, np.concatenate(first, axis=1), np.concatenate(second, axis=1))
    return both[:, :N] * weight + both[:, N:] * (1 - weight)


def _iterate(
    small: Compressed, A: Array, B: Array, weighted: bool, tol: float, max_iter: int
) -> tuple[Solution, float]:
    """Alternate from one start; return the profiles and the loss."""
    X, half = small.core, np.array(0.5)
    noise = small.noise * np.sqrt(len(small.W) + len(small.U) + len(small.V))
    A, B = unit_columns(A), unit_columns(B)
    A_dual, B_dual = _dual(A), _dual(B)
    loss, settled = np.inf, 0
    for n_iter in range(1, max_iter + 1):
        if weighted:
            C = _blend(X, 0, (A, A_dual), (B_dual, B), half)  # equation 11
        else:
            C = contract(X, 0, A_dual, B_dual)
        fitted = (C.T @ C) * (A.T @ A) * (B.T @ B)
        previous, loss = loss, 1 - 2 * np.vdot(contract(X, 0, A, B), C) + fitted.sum()
        # The test of section 5.2, twice running: the loss is not monotone, and pauses as it turns.
        settled = settled + 1 if abs(loss - previous) <= tol * loss + ROUNDING / 4 else 0
        if settled == 2:
            return Solution(A, B, n_iter), loss
        C_plain, C_dual, separable = _score_filters(C, noise)
        if weighted:
            weight = 1 - 0.5 * separable
            B = unit_columns(_blend(X, 2, (C_plain, C_dual), (A_dual, A), weight))  # equation 12
            B_dual = _dual(B)
            A = unit_columns(_blend(X, 1, (C_plain, C_dual), (B_dual, B), weight))  # equation 13
        else:
            C_dual = np.where(separable, C_dual, C_plain)
            B = unit_columns(contract(X, 2, C_dual, A_dual))
            B_dual = _dual(B)
            A = unit_columns(contract(X, 1, C_dual, B_dual))
        A_dual = _dual(A)
    return Solution(A, B, max_iter, converged=False), loss


class _Alternating(FullRankMethod):
    _weighted: ClassVar[bool]

    def __init__(
        self,
        n_components: int | None = None,
        *,
        init: str = "direct",
        n_init: int = 3,
        tol: float = 1e-6,
        max_iter: int = 1000,
        compress: bool = True,
        random_state: Seed = 0,
        sample_shape: SampleShape = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.compress = compress
        self.random_state = random_state
        self.sample_shape = sample_shape

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option(self.init, "init", ("direct", "random"))
        check_count(self.n_init, "n_init")

    def _solve(self, small: Compressed, N: int) -> Solution:
        rng = make_rng(self.random_state)
        direct, out_of_reach = solve_directly(small.core, N)
        runs = []
        for attempt in range(self.n_init):
            A, B = direct
            if attempt or self.init == "random":  # step 1
                A, B = (F.T @ rng.uniform(size=(len(F), N)) for F in (small.U, small.V))
            runs.append(_iterate(small, A, B, self._weighted, self.tol, self.max_iter))
            solution, loss = runs[-1]
            if solution.converged and loss <= _POOR_FIT * out_of_reach + ROUNDING:
                break
        best = min(loss for _, loss in runs)
        fair = [run for run in runs if run[1] <= _POOR_FIT * best + ROUNDING] or runs
        return min(fair, key=lambda run: (not run[0].converged, run[1]))[0]


class SWATLD(_Alternating):
    """Self-weighted alternating trilinear decomposition.

    It converges in few iterations and gives the same compounds when
    ``n_components`` is too large: the extra components take up noise. It is somewhat less
    precise than least squares at the right number.

    Parameters
    ----------
    n_components : int or None
        At least the number of compounds; None estimates it.
    init : {"direct", "random"}
        The first start: the direct trilinear decomposition, or the paper's random profiles.
    n_init : int
        The most starts to try. Random ones follow when a run fits poorly or does not converge.
    tol : float
        Stop when the residual sum of squares changes by less than this fraction.
    max_iter : int
    compress : bool
        Iterate on a small core. False is the paper's iteration on the array itself.
    random_state : int, Generator or None
        Seeds the random starts.
    sample_shape : (int, int) or None
        The shape of a sample, when ``X`` holds them unfolded into rows.

    Attributes
    ----------
    scores_ : ndarray of shape (n_samples, N)
    loadings_ : (A, B)
        Profiles of unit length in mode 1 and mode 2, largest component first.
    n_components_, n_iter_, converged_

    Examples
    --------
    >>> from tricalib.algebra import congruence
    >>> from tricalib.datasets import make_acover_study
    >>> study = make_acover_study(random_state=0)  # four compounds
    >>> congruence(study.loadings, SWATLD(6).fit(study.X).loadings_) > 0.99
    True
    """

    _weighted = True

    def _scores(self, X: Array) -> Array:
        A, B = self.loadings_
        both = diagonals(X, np.hstack([A, _dual(A)]), np.hstack([_dual(B), B]))
        return both.reshape(len(X), 2, -1).mean(axis=1)  # equation 11


class ATLD(_Alternating):
    """Alternating trilinear decomposition, the unweighted parent of `SWATLD`.

    Each update takes the diagonals of the slices between two pseudo-inverses. It needs even
    fewer iterations, and amplifies noise more. Parameters and attributes are those of `SWATLD`.

    Examples
    --------
    >>> from tricalib.datasets import make_eem
    >>> ATLD().fit(make_eem(2, 1, random_state=0).X).n_components_
    3
    """

    _weighted = False

    def _scores(self, X: Array) -> Array:
        return diagonals(X, *map(_dual, self.loadings_))
