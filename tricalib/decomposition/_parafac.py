"""PARAFAC: the trilinear model fitted by least squares."""

import numpy as np

from tricalib._typing import Array, SampleShape, Seed
from tricalib._validation import check_count, check_option, make_rng
from tricalib.algebra._matching import unit_columns
from tricalib.algebra._rank import count_components
from tricalib.decomposition._base import Decomposition, Solution
from tricalib.decomposition._least_squares import Fit, alternate, fit_trilinear
from tricalib.decomposition._trilinear import ONE_SAMPLE

# Two components whose triple cosine is below this mostly cancel (Krijnen, 1993).
_DEGENERATE = -0.85


def _doubts(scores: Array, A: Array, B: Array) -> tuple[str, ...]:
    if len(scores) == 1 and np.sum(np.abs(scores) > 1e-7 * np.abs(scores).max()) > 1:
        return (ONE_SAMPLE,)
    C = unit_columns(scores)
    cosines = (C.T @ C) * (A.T @ A) * (B.T @ B)
    if cosines.min() > _DEGENERATE:
        return ()
    first, second = sorted(np.unravel_index(cosines.argmin(), cosines.shape))
    return (
        f"Two-factor degeneracy: components {first} and {second} nearly cancel (triple cosine "
        f"{cosines.min():.2f}), so neither is a compound. Use fewer components, "
        "non_negative=True, or MCRALS if peaks shift between samples.",
    )


class PARAFAC(Decomposition):
    """The trilinear model, fitted by least squares.

    At the right number of components this is the most precise method; too many hurt it more
    than they hurt `SWATLD` or `ACOVER`. It warns of two-factor degeneracy.

    Parameters
    ----------
    n_components : int or None
        The number of compounds; None estimates it.
    n_init : int
        The most starts to try. The first is the direct trilinear decomposition; the others
        follow unless that one leaves nothing but noise.
    tol : float
        Stop when a step promises less than this fraction of the loss.
    max_iter : int or None
        For each stage. None is 500 Gauss-Newton steps, or 10,000 sweeps without ``compress``.
    compress : bool
        Run damped Gauss-Newton on a small core and finish on the array. False is plain
        alternating least squares on the array from random starts.
    random_state : int, Generator or None
        Seeds the starts.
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
    >>> from tricalib.datasets import make_eem
    >>> study = make_eem(2, 1, random_state=0)
    >>> congruence(study.loadings, PARAFAC().fit(study.X).loadings_) > 0.999
    True
    """

    _keep_float32 = True
    _automatic_max_iter = True

    def __init__(
        self,
        n_components: int | None = None,
        *,
        n_init: int = 5,
        tol: float = 1e-8,
        max_iter: int | None = None,
        compress: bool = True,
        random_state: Seed = 0,
        sample_shape: SampleShape = None,
    ) -> None:
        self.n_components = n_components
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.compress = compress
        self.random_state = random_state
        self.sample_shape = sample_shape

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_count(self.n_init, "n_init")
        check_option(self.compress, "compress", (True, False))

    def _fit(self, X: Array) -> tuple[str, ...]:
        N = self.n_components or count_components(X)
        limit = max(sorted(X.shape)[1], X.size // max(sum(X.shape) - 2, 1))
        if limit < N:
            raise ValueError(
                f"An array of shape {X.shape} determines at most {limit} components, but "
                f"n_components={N}. Lower n_components."
            )
        fit = self._solve(X, N, make_rng(self.random_state))
        self._adopt(X, Solution(fit.A, fit.B, fit.n_iter, fit.converged))
        return _doubts(self.scores_, *self.loadings_)

    def _solve(self, X: Array, N: int, rng: np.random.Generator) -> Fit:
        if self.compress:
            steps = self.max_iter or 500
            return fit_trilinear(X, N, n_init=self.n_init, tol=self.tol, max_iter=steps, rng=rng)
        X = np.ascontiguousarray(X, dtype=np.float64)
        starts = [[rng.uniform(size=(n, N)) for n in X.shape[1:]] for _ in range(self.n_init)]
        fits = (alternate(X, A, B, self.tol, self.max_iter or 10_000) for A, B in starts)
        return min(fits, key=lambda fit: fit.loss)
