"""The least-squares trilinear fit: several starts on the core, then the best on the array."""

from typing import NamedTuple

import numpy as np

from tricalib._typing import Array
from tricalib.algebra._compression import SPARE, Compressed, compress, padded
from tricalib.algebra._contractions import contract, inverse_gram
from tricalib.algebra._gauss_newton import (
    ROUNDING,
    Descent,
    array_products,
    core_products,
    descend,
    pack,
    unpack,
)
from tricalib.algebra._matching import unit_columns
from tricalib.algebra._pencil import diagonalise


class Fit(NamedTuple):
    """Profiles of unit length, and the loss as a share of the sum of squares."""

    scores: Array
    A: Array
    B: Array
    loss: float
    n_iter: int
    converged: bool


def _start(core: Array, A: Array, B: Array) -> Array:
    A, B = unit_columns(A), unit_columns(B)
    return pack([contract(core, 0, A, B) @ inverse_gram((A.T @ A) * (B.T @ B), 1e-10), A, B])


def _direct_start(core: Array, N: int, weights: Array) -> Array:
    """The direct trilinear decomposition of two weighted sums of the leading slices."""
    _, I, J = core.shape
    leading = core[: weights.shape[1], :N, :N]
    pencil = diagonalise(*(weights @ leading.reshape(len(leading), -1)).reshape(2, N, N))
    A, B = np.zeros((I, N)), np.zeros((J, N))
    A[:N], B[:N] = pencil.A, pencil.B
    return _start(core, A, B)


def _random_starts(core: Array, N: int, count: int, rng: np.random.Generator) -> Array:
    """Random profiles in the signal's space, improved by a few sweeps of ALS."""
    products = core_products(core)
    F = products(rng.standard_normal((count, 3, max(core.shape), N)))
    F = unit_columns(unit_columns(F) + 0.3 * rng.standard_normal(F.shape) * (F != 0))
    for mode in (0, 1, 2) * 3:
        G = F.mT @ F
        normal = G[:, mode - 1] * G[:, mode - 2]
        ridge = 1e-3 * np.eye(N) * normal + 1e-30 * np.eye(N)
        F[:, mode] = products(F)[:, mode] @ np.linalg.inv(normal + ridge)
    return F


def _noise_bound(small: Compressed, N: int) -> float:
    """The loss that a model which leaves only noise stays under.

    No model of N components fits better than the best Tucker model of that size, here the
    core's leading corner. One within the noise of that cannot be a poor local minimum.
    """
    corner = small.core[:N, :N, :N]
    freedom = max(corner.size - N * (sum(corner.shape) - 2), 0)
    allowance = (freedom + 4 * np.sqrt(2 * freedom) + 4) * small.noise**2
    return 1 - float(np.vdot(corner, corner)) + allowance + ROUNDING


def search_core(
    small: Compressed, N: int, n_init: int, tol: float, max_iter: int, rng: np.random.Generator
) -> tuple[list[Array], float, int]:
    """The best factors of the core from up to ``n_init`` starts, their loss and the steps."""
    core = small.core
    products, bound = core_products(core), _noise_bound(small, N)
    direct = len(core) >= 2 and min(core.shape[1:]) >= N

    def enough(loss: Array, converged: Array) -> bool:
        best = loss[converged].min()
        agreeing = np.sum(converged & (loss <= best * (1 + 100 * tol)))
        return bool(best <= bound or (agreeing >= 2 and best <= loss.min() * (1 + 100 * tol)))

    runs: list[Descent] = []
    if direct:
        first = _direct_start(core, N, np.eye(2))
        runs.append(descend(first, products, tol=tol, max_iter=min(max_iter, 30), damping=1e-4))
    if not runs or not (runs[0].converged[0] and runs[0].loss[0] <= bound):
        starts = [run.factors for run in runs]
        if direct and len(core) > 2:
            for _ in range((n_init - 1) // 2):
                weights = rng.standard_normal((2, min(len(core), max(N, 2))))
                starts.append(_direct_start(core, N, weights))
        if len(starts) < n_init:
            starts.append(_random_starts(core, N, n_init - len(starts), rng))
        packed = np.concatenate(starts)
        # The first start has had its turn, so it alone must not count towards agreement early.
        runs.append(descend(packed, products, tol=tol, max_iter=max_iter, enough=enough))
    best = int(np.argmin(runs[-1].loss))
    n_iter = sum(run.n_iter for run in runs)
    return unpack(runs[-1].factors[best], core.shape), float(runs[-1].loss[best]), n_iter


def polish(X: Array, norm: float, factors: list[Array], tol: float, max_iter: int) -> Fit:
    """Descend on the array itself from factors of ``X / norm``."""
    run = descend(pack(factors), array_products(X, norm), tol=tol, max_iter=max_iter, damping=1e-6)
    C, A, B = unpack(run.factors[0], X.shape)
    C = C * (norm * np.sqrt((A * A).sum(axis=0) * (B * B).sum(axis=0)))
    loss, converged = max(float(run.loss[0]), 0.0), bool(run.converged[0])
    return Fit(C, unit_columns(A), unit_columns(B), loss, run.n_iter, converged)


def _held(small: Compressed, N: int) -> int:
    """``N``, or fewer if the data are exactly of lower rank in both profile modes."""
    squares = small.core**2
    per_slice = squares.sum(axis=(0, 2)), squares.sum(axis=(0, 1)), squares.sum(axis=(1, 2))
    return min(N, max(int(np.sum(energy > 10 * ROUNDING)) for energy in per_slice))


def fit_trilinear(
    X: Array,
    N: int,
    *,
    n_init: int = 5,
    tol: float = 1e-8,
    max_iter: int = 500,
    rng: np.random.Generator | None = None,
    small: Compressed | None = None,
) -> Fit:
    """Fit ``N`` components to a complete array. ``small`` is its compression, if at hand."""
    rng = rng or np.random.default_rng(0)
    small = small or compress(X, N + SPARE)
    core_tol = max(tol, 1e-6)  # the core's optimum is no nearer than this to the array's
    held = _held(small, N)
    factors, loss, n_iter = search_core(small, held, n_init, core_tol, max_iter, rng)
    if held < N and loss > 100 * ROUNDING:  # the rank exceeds that of every unfolding
        factors, loss, n_iter = search_core(small, N, n_init, core_tol, max_iter, rng)
    factors = [basis @ F for basis, F in zip((small.W, small.U, small.V), factors, strict=True)]
    fit = polish(X, small.norm, factors, tol, max_iter)
    scores = np.hstack([fit.scores, np.zeros((len(X), N - fit.A.shape[1]))])
    A, B = padded(fit.A, N), padded(fit.B, N)
    return Fit(scores, A, B, fit.loss, n_iter + fit.n_iter, fit.converged)


def alternate(X: Array, A: Array, B: Array, tol: float, max_iter: int) -> Fit:
    """Plain alternating least squares on the array itself, as Harshman (1970) has it."""
    total = float(np.vdot(X, X))
    F, loss = [np.empty((len(X), A.shape[1])), A, B], np.inf
    for n_iter in range(1, max_iter + 1):  # noqa: B007
        for mode in range(3):
            first, second = (unit_columns(F[other]) for other in range(3) if other != mode)
            products = contract(X, mode, first, second)
            F[mode] = products @ inverse_gram((first.T @ first) * (second.T @ second))
        previous, loss = loss, 1 - float(np.vdot(products, F[2])) / total
        if converged := previous - loss <= tol * loss + ROUNDING / 10:
            break
    scores = unit_columns(F[0]) * np.linalg.norm(F[2], axis=0)
    return Fit(scores, unit_columns(F[1]), unit_columns(F[2]), max(loss, 0), n_iter, converged)
