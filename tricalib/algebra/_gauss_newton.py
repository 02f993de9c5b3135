"""Damped Gauss-Newton for the trilinear model, on a stack of starts at once.

The normal equations are never formed. The step of mode m is

    D_m = (g_m - F_m Z_m) H_m,    Z_m = sum over the other modes n of G_o * Y_n,

with F the factors, G their Gram matrices, g the gradient, H the inverse of the damped ALS
matrix, o the third mode and Y_n = D_n' F_n. Multiplying by F_m leaves a linear system for the
three N x N matrices Y, whatever the size of the array (Phan, Tichavsky and Cichocki, 2013).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tricalib._typing import Array
from tricalib.algebra._contractions import chunks

# For a pair of modes, the third; index 3 is a block of zeros for a mode paired with itself.
_THIRD = np.array([[3, 2, 1], [2, 3, 0], [1, 0, 3]])
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])
# Losses are shares of the sum of squares, found by a subtraction that is exact to this much.
ROUNDING = 1e-14


class Descent(NamedTuple):
    """Where each start ended. ``factors`` is ``(starts, 3, length, N)``, padded with zeros."""

    factors: Array
    loss: Array
    converged: Array
    n_iter: int


def pack(factors: Sequence[Array]) -> Array:
    """Three factor matrices as one start, padded with rows of zeros to a common length."""
    packed = np.zeros((1, 3, max(map(len, factors)), factors[0].shape[1]))
    for mode, factor in enumerate(factors):
        packed[0, mode, : len(factor)] = factor
    return packed


def unpack(packed: Array, shape: Sequence[int]) -> list[Array]:
    """The three factor matrices of one start."""
    return [factor[:length] for factor, length in zip(packed, shape, strict=True)]


def core_products(core: Array) -> Callable[[Array], Array]:
    """A function that contracts a small array with two factors, for each mode and start."""
    size = max(core.shape)
    cube = np.zeros((size,) * 3)
    cube[tuple(map(slice, core.shape))] = core
    rotations = np.stack([cube, cube.transpose(1, 2, 0), cube.transpose(2, 0, 1)])
    rotations = rotations.reshape(3, size, -1)

    def products(F: Array) -> Array:
        pairs = F.take(_NEXT, 1)[:, :, :, None] * F.take(_LAST, 1)[:, :, None]
        return rotations @ pairs.reshape(len(F), 3, size * size, -1)

    return products


def array_products(X: Array, norm: float) -> Callable[[Array], Array]:
    """The same for one start on ``X / norm``, in one pass over ``X``."""
    K, I, J = X.shape

    def products(F: Array) -> Array:
        C, A, B = F[0, 0, :K], F[0, 1, :I], F[0, 2, :J]
        M, left = np.zeros(F.shape), A.T.copy()
        for rows, chunk in chunks(X):
            chunk = chunk.astype(np.float64, copy=False)
            by_A = (left @ chunk).transpose(1, 0, 2)
            by_B = (chunk.reshape(-1, J) @ B).reshape(len(chunk), I, -1)
            M[0, 0, :K][rows] = np.matvec(by_A, B.T).T
            M[0, 1, :I] += np.einsum("kin,kn->in", by_B, C[rows])
            M[0, 2, :J] += np.vecmat(C[rows].T, by_A).T
        return M / norm

    return products


def _state(F: Array, products: Callable[[Array], Array]) -> tuple[Array, Array, Array, Array]:
    """Gram matrices, ALS matrices, gradient and loss."""
    G = F.mT @ F
    normal = G.take(_NEXT, 1) * G.take(_LAST, 1)
    M = products(F)
    gradient = M - F @ normal
    return G, normal, gradient, 1 - ((M[:, 0] + gradient[:, 0]) * F[:, 0]).sum(axis=(1, 2))


def _step(F: Array, G: Array, normal: Array, gradient: Array, damping: Array) -> Array:
    starts, _, _, N = F.shape
    damped = normal.copy()
    diagonal = damped.reshape(starts, 3, -1)[..., :: N + 1]
    diagonal += damping[:, None, None] * diagonal + 1e-30
    H = np.linalg.inv(damped)
    coupling = np.concatenate([G, np.zeros((starts, 1, N, N))], axis=1).take(_THIRD, 1)
    outer = (H[:, :, :, None, None, :] * G[:, :, None, :, :, None]).reshape(starts, 3, -1, 1, N * N)
    system = (outer * coupling.reshape(starts, 3, 1, 3, -1)).reshape(starts, 3 * N * N, -1)
    system.reshape(starts, -1)[:, :: 3 * N * N + 1] = 1
    als_step = gradient @ H
    Y = np.linalg.solve(system, (als_step.mT @ F).reshape(starts, -1, 1))
    Z = (coupling * Y.reshape(starts, 1, 3, N, N)).sum(axis=2)
    return als_step - F @ (Z @ H)


def sweep(F: Array, products: Callable[[Array], Array]) -> None:
    """One round of alternating least squares, in place."""
    eye = np.eye(F.shape[-1])
    for mode in range(3):
        G = F.mT @ F
        normal = G[:, mode - 1] * G[:, mode - 2]
        gradient = products(F)[:, mode] - F[:, mode] @ normal
        F[:, mode] += gradient @ np.linalg.inv(normal + (1e-9 * normal + 1e-30) * eye)


def descend(
    F: Array,
    products: Callable[[Array], Array],
    *,
    tol: float,
    max_iter: int,
    damping: float = 1e-3,
    enough: Callable[[Array, Array], bool] | None = None,
    slack: float = np.inf,
) -> Descent:
    """Minimise the loss of an array of unit length from each start.

    A start has converged when its step, or by extrapolation the next, promises less than ``tol``
    of its loss. ``enough(loss, converged)`` may end the search before every start has.

    From the optimum of a core the first step is of second order in the noise, and the next is
    smaller by the share of the loss that it promises times ``slack``: about the array's cells
    for each parameter. Given that, one pass over a large array is often enough.
    """
    mu, last = np.full(len(F), damping), np.zeros(len(F))
    converged = np.zeros(len(F), bool)
    state = _state(F, products)
    for n_iter in range(1, max_iter + 1):
        G, normal, gradient, loss = state
        try:
            step = _step(F, G, normal, gradient, mu)
        except np.linalg.LinAlgError:
            mu = mu * 100
            continue
        promised = np.abs((step * gradient).sum(axis=(1, 2, 3)))
        # Heavy damping shortens the step, so a short one proves less.
        left = promised * np.maximum(1, 1e3 * np.sqrt(mu) - 30)
        left *= np.where(promised < 1e-2 * last, np.maximum(promised / (last + 1e-300), 1e-3), 1)
        if n_iter == 1 and np.isfinite(slack):
            left *= np.clip(slack * promised / (np.abs(loss) + 1e-300), 1e-3, 1)
        finished = left <= tol * np.abs(loss) + 1e-20
        converged |= finished
        if converged.all() or (enough and converged.any() and enough(loss, converged)):
            F = np.where(finished[:, None, None, None], F + step, F)
            return Descent(F, loss - finished * promised, converged, n_iter)
        trial = F + step
        trial_state = _state(trial, products)
        gain = loss - trial_state[3] + ROUNDING
        last = np.where((gain > 0.9 * promised) & (mu < 2e-4), promised, 0)
        # A step along a curved valley lands on its side; a sweep brings it back to the floor.
        if (gain < 0.5 * promised).any():
            sweep(trial, products)
            trial_state = _state(trial, products)
            gain = loss - trial_state[3] + ROUNDING
        factor = np.where(gain > 0.5 * promised, 0.1, np.where(gain >= 0, 0.7, 6))
        mu = np.minimum(np.maximum(mu * factor, 1e-10), 1e6)
        if (worse := ~(gain >= 0)).any():
            for new, old in zip((trial, *trial_state), (F, *state), strict=True):
                new[worse] = old[worse]
        F, state = trial, trial_state
    return Descent(F, state[3], converged, n_iter)
