"""Descent on the trilinear loss of the observed cells, under constraints.

Alternating least squares solves each mode exactly. Where it crawls, damped Gauss-Newton steps
(Tomasi and Bro, Chemom. Intell. Lab. Syst. 75, 2005, 163) take over; each is followed by a
sweep, so that every iterate obeys the constraints.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from tricalib._typing import Array
from tricalib.algebra._constrained import nnls, unimodal_regression
from tricalib.algebra._contractions import contract, reconstruct, row_products

_OTHERS = (1, 2), (0, 2), (0, 1)
_ROUNDING = 1e-15
# Beyond this many entries the Gauss-Newton matrices cost more than the sweeps they save.
_LARGEST_SYSTEM = 8_000_000


@dataclass(frozen=True)
class Constraints:
    """Constrained axes. ``known`` maps an axis to the leading components' profiles, NaN if free."""

    non_negative: frozenset[int] = frozenset()
    unimodal: frozenset[int] = frozenset()
    known: dict[int, Array] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.non_negative or self.unimodal or self.known)

    @property
    def n_known(self) -> int:
        return max((profiles.shape[1] for profiles in self.known.values()), default=0)

    def fixed(self, axis: int, N: int) -> Array:
        """Which of ``N`` components are known on this axis."""
        fixed = np.zeros(N, dtype=bool)
        if axis in self.known:
            fixed[: self.known[axis].shape[1]] = ~np.isnan(self.known[axis][0])
        return fixed


class State(NamedTuple):
    """One factor of unit columns per axis, the components' sizes, and the sum of squares left."""

    factors: list[Array]
    sizes: Array
    loss: float = np.inf
    n_iter: int = 0
    converged: bool = False

    def scaled(self, axis: int) -> list[Array]:
        return [F * self.sizes if m == axis else F for m, F in enumerate(self.factors)]


class Problem:
    """An array, with NaN for missing cells, and the constraints on its model."""

    def __init__(self, X: Array, constraints: Constraints) -> None:
        missing = np.isnan(X)
        self.constraints = constraints
        self.weights = np.ascontiguousarray(~missing, dtype=np.float64) if missing.any() else None
        known = X if self.weights is None else np.where(missing, 0, X)
        self.X = np.ascontiguousarray(known, dtype=np.float64)
        self.total = float(np.vdot(self.X, self.X))
        self.n_observed = X.size - int(missing.sum())
        # A mask that all samples share is contracted once, not once for each.
        self.shared = self.weights is not None and bool((missing == missing[0]).all())

    def restrain(self, weight: float) -> None:
        """Pull the model of the missing cells towards zero, with this weight below 1."""
        if self.weights is not None:
            self.weights[self.weights < 1] = weight

    def residual(self, state: State) -> Array:
        """What the model leaves of the observed cells, and zero elsewhere."""
        residual = self.X - reconstruct(*state.scaled(0))
        return residual if self.weights is None else residual * (self.weights == 1)

    def normal_equations(self, factors: list[Array], axis: int) -> tuple[Array, Array]:
        """The Gram matrix, or one for each row, and the right-hand sides of one mode."""
        first, second = (factors[other] for other in _OTHERS[axis])
        products, N = contract(self.X, axis, first, second), first.shape[1]
        if self.weights is None:
            return (first.T @ first) * (second.T @ second), products
        first, second = row_products(first, first), row_products(second, second)
        if not self.shared:
            grams = contract(self.weights, axis, first, second)
        elif axis == 0:
            grams = np.tile(contract(self.weights[:1], 0, first, second), (len(products), 1))
        else:
            grams = contract(self.weights[:1], axis, first.sum(axis=0, keepdims=True), second)
        return grams.reshape(-1, N, N), products

    def update(self, axis: int, gram: Array, products: Array, F: Array) -> Array:
        """The best factor of one mode, or for a unimodal one a better one than ``F``."""
        signed = axis in self.constraints.non_negative
        if axis not in self.constraints.unimodal and axis not in self.constraints.known:
            return nnls(gram, products, F, bounded=signed)
        fixed = self.constraints.fixed(axis, F.shape[1])
        if axis not in self.constraints.unimodal:
            rest = products - np.matvec(gram, F * fixed)
            return np.where(fixed, F, nnls(gram, rest, F, zero=fixed, bounded=signed))
        F = F.copy()
        for n in np.flatnonzero(~fixed):
            weights = gram[..., n, n]
            step = (products[:, n] - np.vecdot(gram[..., n], F)) / np.where(weights > 0, weights, 1)
            F[:, n] = unimodal_regression(
                F[:, n] + step, weights if gram.ndim == 3 else None, non_negative=signed
            )
        return F

    def sweep(self, factors: list[Array]) -> State:
        """Update each mode in turn, from factors in any scale."""
        lengths = [np.sqrt(np.einsum("in,in->n", F, F)) for F in factors]
        sizes = lengths[0] * lengths[1] * lengths[2]
        factors = [F / np.where(n > 0, n, 1) for F, n in zip(factors, lengths, strict=True)]
        for axis in range(3):
            gram, products = self.normal_equations(factors, axis)
            F = self.update(axis, gram, products, factors[axis] * sizes)
            sizes = np.sqrt(np.einsum("in,in->n", F, F))
            # A component that vanishes keeps its direction, so that it can come back.
            factors[axis] = np.where(sizes > 0, F / np.where(sizes > 0, sizes, 1), factors[axis])
        loss = self.total - np.vdot(F, 2 * products - np.matvec(gram, F))
        return State(factors, sizes, float(loss))

    def descend(self, factors: list[Array], tol: float, max_iter: int) -> State:
        """Iterate until the loss falls by less than ``tol`` of itself."""
        N = factors[0].shape[1]
        longest = max(self.X.shape) * N
        rest = sum(self.X.shape) * N - longest
        if self.constraints.unimodal or rest * (rest + longest) > _LARGEST_SYSTEM:
            return self._alternate(self.sweep(factors), tol, max_iter)
        sweep_cost = 4e6 + 12 * self.X.size * N * (1 if self.weights is None else 1 + N / 2)
        patience = 8 + int(3 * rest**2 * (rest + longest) / sweep_cost)
        state = self._alternate(self.sweep(factors), tol, min(patience, max_iter))
        if state.converged:
            return state
        state = self._gauss_newton(state, tol, min(state.n_iter + 300, max_iter))
        return state if state.converged else self._alternate(state, tol, max_iter, most=300)

    def _settled(self, before: float, after: float, tol: float) -> bool:
        return before - after <= tol * after + _ROUNDING * self.total

    def _alternate(self, state: State, tol: float, max_iter: int, most: float = np.inf) -> State:
        """Sweeps with momentum, which is dropped whenever it raises the loss."""
        n_iter, streak, calm, previous = max(state.n_iter, 1), 0, 0, state
        last = min(max_iter, n_iter + most)
        while calm < 2 and n_iter < last:
            n_iter += 1
            pairs = zip(state.scaled(0), previous.scaled(0), strict=True)
            new = self.sweep([F + streak / (streak + 3) * (F - old) for F, old in pairs])
            if new.loss > state.loss and streak:
                streak = 0
                continue
            calm = calm + 1 if self._settled(state.loss, new.loss, tol) else 0
            # Gains that shrink this fast add up to less than the last, so that one is proof.
            calm += bool(calm and 0 <= state.loss - new.loss < (previous.loss - state.loss) / 3)
            previous, state, streak = state, new, streak + 1
        return state._replace(n_iter=n_iter, converged=calm >= 2)

    def _gauss_newton(self, state: State, tol: float, max_iter: int) -> State:
        n_iter, damping, calm = state.n_iter, 1e-3, 0
        system = None
        while calm < 2 and n_iter < max_iter:
            n_iter += 1
            try:
                system = system or _Linearised(self, state)
                new = self.sweep(system.step(damping))
            except LinAlgError:
                new = state._replace(loss=np.inf)
            if new.loss > state.loss + _ROUNDING * self.total:
                damping *= 10
                calm += damping > 1e6
                continue
            calm = calm + 1 if self._settled(state.loss, new.loss, tol) else 0
            state, system, damping = new, None, max(damping / 5, 1e-11)
        return state._replace(n_iter=n_iter, converged=calm >= 2)


class _Linearised:
    """The Gauss-Newton equations at one point, with the longest mode eliminated."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, N = problem, len(state.sizes)
        self.order = p, q, e = [int(axis) for axis in np.argsort(problem.X.shape)]
        # Unit columns everywhere: each unknown is a change times its component's size.
        self.factors, self.sizes = state.factors, state.sizes
        self.free, blocks, slopes = {}, {}, {}
        for axis, F in enumerate(self.factors):
            gram, products = problem.normal_equations(self.factors, axis)
            slope = products - np.matvec(gram, F * self.sizes)
            free = np.tile(~problem.constraints.fixed(axis, N) & (self.sizes > 0), (len(F), 1))
            if axis in problem.constraints.non_negative:
                free &= F > 0  # the sweeps release those that should leave the bound
            self.free[axis], slopes[axis] = free, slope * free
            blocks[axis] = gram * (free[:, :, None] & free[:, None, :])

        self.whiten = np.linalg.inv(np.linalg.cholesky(blocks[e] + 1e-10 * np.eye(N)))
        coupling = np.hstack([self._cross(e, p), self._cross(e, q)])
        self.coupling = (self.whiten @ coupling.reshape(len(blocks[e]), N, -1)).reshape(
            coupling.shape
        )
        self.slope_e = np.matvec(self.whiten, slopes[e]).ravel()
        self.slope = np.vstack([slopes[p], slopes[q]]).ravel() - self.slope_e @ self.coupling
        self.matrix = -(self.coupling.T @ self.coupling)
        cross = self._cross(p, q)
        self.matrix[: len(cross), len(cross) :] += cross  # only the upper triangle is read
        diagonal = np.concatenate([blocks[p], blocks[q]])
        rows = np.arange(len(diagonal))
        self.matrix.reshape(len(rows), N, len(rows), N)[rows, :, rows, :] += diagonal

    def _cross(self, a: int, b: int) -> Array:
        c, N = 3 - a - b, len(self.sizes)
        Fa, Fb, Fc = (self.factors[axis] for axis in (a, b, c))
        if self.problem.weights is None:
            inner = (Fc.T @ Fc)[None, :, None, :]
        else:
            inner = self.problem.weights.transpose(a, b, c).reshape(-1, len(Fc)) @ row_products(
                Fc, Fc
            )
            inner = inner.reshape(len(Fa), len(Fb), N, N).transpose(0, 2, 1, 3)
        left = self.free[a][:, :, None, None] * Fa[:, None, None, :]
        right = Fb.T[:, :, None] * self.free[b]
        return (inner * left * right).reshape(Fa.size, Fb.size)

    def step(self, damping: float) -> list[Array]:
        """The factors after one step, cut back to their bounds."""
        matrix = self.matrix.copy()
        matrix.flat[:: len(matrix) + 1] += damping
        cholesky = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        change = cho_solve(cholesky, self.slope, check_finite=False)
        N = len(self.sizes)
        last = np.vecmat((self.slope_e - self.coupling @ change).reshape(-1, N), self.whiten)
        changes = [*np.split(change.reshape(-1, N), [len(self.factors[self.order[0]])]), last]
        factors = list(self.factors)
        for axis, delta in zip(self.order, changes, strict=True):
            F = factors[axis] + self.free[axis] * delta / np.where(self.sizes > 0, self.sizes, 1)
            if axis in self.problem.constraints.non_negative:
                F = np.maximum(F, 0)
            factors[axis] = np.where(F.any(axis=0), F, factors[axis])
        return [factors[0] * self.sizes, *factors[1:]]
