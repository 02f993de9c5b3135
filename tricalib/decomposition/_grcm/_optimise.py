"""Damped Gauss-Newton within bounds, on a stack of small independent problems."""

from collections.abc import Callable

import numpy as np

from tricalib._typing import Array

# From parameters (G, n) and the problems' numbers (G,) to the sum of squares (G,), half its
# gradient (G, n), its Gauss-Newton matrix (G, n, n) and a positive scale for the damping (G, n).
Objective = Callable[[Array, Array], tuple[Array, Array, Array, Array]]


def minimise(
    objective: Objective, start: Array, lower: Array, upper: Array, max_iter: int, tol: float = 1e-7
) -> tuple[Array, Array, Array, Array, int]:
    """Return the parameters, losses and matrices, which problems converged, and the steps."""
    x = np.clip(start, lower, upper)
    lower, upper = np.broadcast_to(lower, x.shape), np.broadcast_to(upper, x.shape)
    active = np.arange(len(x))
    state = objective(x, active)
    loss, damping = state[0], np.full(len(x), 1e-3)
    identity, n_iter = np.eye(x.shape[1]), 0
    while len(active) and n_iter < max_iter:
        n_iter += 1
        before, gradient, matrix, scale = (part[active] for part in state)
        here, low, high = x[active], lower[active], upper[active]
        held = ((here <= low) & (gradient > 0)) | ((here >= high) & (gradient < 0))
        weights = ~held / np.sqrt(scale)
        system = matrix * weights[:, :, None] * weights[:, None, :]
        system += damping[active, None, None] * identity
        step = weights * np.linalg.solve(system, -(weights * gradient)[..., None])[..., 0]
        moved = np.clip(here + step, low, high)
        trial = objective(moved, active)
        better = trial[0] < before
        x[active[better]] = moved[better]
        for part, new in zip(state, trial, strict=True):
            part[active[better]] = new[better]
        damping[active] = np.maximum(damping[active] * np.where(better, 0.2, 8), 1e-11)
        settled = np.abs(before - trial[0]) <= tol * before
        settled |= np.abs(moved - here).max(axis=1, initial=0) < 1e-9
        active = active[~settled]
    return x, loss, state[2], ~np.isin(np.arange(len(x)), active), n_iter
