"""Products of a three-way array with loading matrices, as BLAS calls."""

from collections.abc import Iterator

import numpy as np

from tricalib._typing import Array

# Cells read at a time. It bounds the memory that a pass over a memory map allocates.
_CHUNK_CELLS = 2**22


def chunks(X: Array) -> Iterator[tuple[slice, Array]]:
    """Contiguous runs of samples, each with its place in ``X``."""
    step = max(1, _CHUNK_CELLS // (X.shape[1] * X.shape[2]))
    for start in range(0, len(X), step):
        rows = slice(start, start + step)
        yield rows, np.ascontiguousarray(X[rows])


def khatri_rao(A: Array, B: Array) -> Array:
    """Column ``n`` is the unfolded outer product of columns ``n`` of ``A`` and ``B``."""
    return (A[:, None, :] * B[None, :, :]).reshape(len(A) * len(B), A.shape[1])


def reconstruct(scores: Array, A: Array, B: Array) -> Array:
    """The array ``(n, I, J)`` of a trilinear model."""
    return (scores @ khatri_rao(A, B).T).reshape(len(scores), len(A), len(B))


def project(X: Array, U: Array, V: Array) -> Array:
    """``U.T @ X[k] @ V`` for every sample, in double precision."""
    result = np.empty((len(X), U.shape[1], V.shape[1]))
    left = U.T.astype(X.dtype)
    for rows, chunk in chunks(X):
        result[rows] = (left @ chunk) @ V
    return result


def diagonals(X: Array, A: Array, B: Array) -> Array:
    """``diag(A.T @ X[k] @ B)`` for every sample."""
    return np.einsum("knn->kn", project(X, A, B)).copy()


def inverse_gram(gram: Array, rtol: float = 1e-13) -> Array:
    """Pseudo-inverse of a Gram matrix or a stack of them, cut at ``rtol`` of its norm."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > rtol * values[..., -1:]
    inverse = np.where(kept, 1 / np.where(kept, values, 1), 0)
    return (vectors * inverse[..., None, :]) @ vectors.mT


def least_squares_scores(X: Array, A: Array, B: Array) -> Array:
    """The scores that fit each sample best with fixed loadings, on its observed cells."""
    products = diagonals(X, A, B)
    scores = products @ inverse_gram((A.T @ A) * (B.T @ B))
    incomplete = np.isnan(products).any(axis=1)
    if incomplete.any():
        N = A.shape[1]
        observed = ~np.isnan(X[incomplete])
        pairs = [(F[:, :, None] * F[:, None, :]).reshape(len(F), -1) for F in (A, B)]
        grams = diagonals(observed.astype(float), *pairs).reshape(-1, N, N)
        products = diagonals(np.where(observed, X[incomplete], 0), A, B)
        scores[incomplete] = np.matvec(inverse_gram(grams), products)
    return scores
