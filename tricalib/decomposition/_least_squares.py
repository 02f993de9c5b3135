"""The least-squares trilinear fit: several starts on the core, then the best on the array."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tricalib._typing import Array
from tricalib.algebra._compression import SPARE, Compressed, compress, padded
from tricalib.algebra._contractions import contract, inverse_gram
from tricalib.algebra._gauss_newton import (
    ROUNDING,
    array_products,
    core_products,
    descend,
    pack,
    sweep,
    unpack,
)
from tricalib.algebra._matching import unit_columns
from tricalib.algebra._pencil import diagonalise

# Steps that the direct start gets alone, before the others join it.
_FIRST_TURN = 6


class Fit(NamedTuple):
    """Profiles of unit length, and the loss as a share of the sum of squares."""

    scores: Array
    A: Array
    B: Array
    loss: float
    n_iter: int
    converged: bool


def _direct_starts(core: Array, N: int, weights: Array) -> Array:
    """Direct trilinear decompositions, each of two weighted sums of the leading slices."""
    K, I, J = core.shape
    leading = core[: weights.shape[2], :N, :N]
    pairs = (weights @ leading.reshape(len(leading), -1)).reshape(-1, 2, N, N)
    F = np.zeros((len(pairs), 3, max(K, I, J), N))
    for start, pair in zip(F, pairs, strict=True):
        start[1, :N], start[2, :N], _ = diagonalise(*pair)
    F = unit_columns(F)
    A, B = F[:, 1, :N], F[:, 2, :N]
    products = ((core[:, :N, :N] @ B[:, None]) * A[:, None]).sum(axis=2)
    F[:, 0, :K] = products @ np.linalg.inv((A.mT @ A) * (B.mT @ B) + 1e-10 * np.eye(N))
    return F


def _random_starts(
    products: Callable[[Array], Array], shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Random profiles that lean towards the signal, improved by a sweep of ALS."""
    F = products(rng.standard_normal(shape))
    F = unit_columns(unit_columns(F) + 0.3 * rng.standard_normal(shape) * (F != 0))
    sweep(F, products)
    return F


def _sure_bound(small: Compressed, N: int) -> float:
    """A loss so low that no other start can lead to a different, better model.

    No model of N components fits better than the best Tucker model of that size, here the
    core's leading corner. A model may exceed that by what noise explains, or by an amount
    that is small beside both that loss and the weakest direction of the corner.
    """
    corner, inner = small.core[:N, :N, :N], small.core[: N - 1, : N - 1, : N - 1]
    kept = float(np.vdot(corner, corner))
    freedom = max(corner.size - N * (sum(corner.shape) - 2), 0)
    noise = (freedom + 4 * (2 * freedom) ** 0.5 + 4) * small.noise**2
    slight = min(0.1 * (1 - kept), 0.01 * (kept - float(np.vdot(inner, inner))))
    return 1 - kept + max(noise, slight) + ROUNDING


def search_core(
    small: Compressed, N: int, n_init: int, tol: float, max_iter: int, rng: np.random.Generator
) -> tuple[list[Array], float, int]:
    """The best factors of the core from up to ``n_init`` starts, their loss and the steps."""
    core = small.core
    products, bound = core_products(core), _sure_bound(small, N)
    starts, n_iter = [], 0
    if len(core) >= 2 and min(core.shape[1:]) >= N:
        first = _direct_starts(core, N, np.eye(2)[None])
        run = descend(first, products, tol=tol, max_iter=min(max_iter, _FIRST_TURN), damping=1e-4)
        if run.converged[0] and run.loss[0] <= bound:
            return unpack(run.factors[0], core.shape), float(run.loss[0]), run.n_iter
        starts, n_iter = [run.factors], run.n_iter
        if len(core) > 2 and n_init > 2:
            weights = rng.standard_normal(((n_init - 1) // 2, 2, min(len(core), max(N, 2))))
            starts.append(_direct_starts(core, N, weights))
    if missing := n_init - sum(map(len, starts)):
        starts.append(_random_starts(products, (missing, 3, max(core.shape), N), rng))

    def enough(loss: Array, converged: Array) -> bool:
        """Whether one start is sure, or most have ended and those still under way lag."""
        best = loss[converged].min()
        return bool(best <= bound or (converged.mean() > 0.5 and best <= loss.min() * (1 + tol)))

    run = descend(np.concatenate(starts), products, tol=tol, max_iter=max_iter, enough=enough)
    best = int(np.argmin(run.loss))
    return unpack(run.factors[best], core.shape), float(run.loss[best]), n_iter + run.n_iter


def polish(X: Array, norm: float, factors: list[Array], tol: float, max_iter: int) -> Fit:
    """Descend on the array itself from factors of ``X / norm``."""
    products, slack = array_products(X, norm), 3 * X.size / sum(F.size for F in factors)
    run = descend(pack(factors), products, tol=tol, max_iter=max_iter, damping=1e-6, slack=slack)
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
    core_tol = max(tol, 1e-5)  # the core's optimum is no nearer than this to the array's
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
