"""How many components a three-way array holds."""

import numpy as np

from tricalib._typing import Array
from tricalib.algebra._compression import compress
from tricalib.algebra._noise import noise_edge

# Scatter, drift and non-linearity add directions that fade by factors of 1 to 6 in sum of
# squares. The step from the last compound down to them is an order of magnitude or more.
_GAP_TO_STRUCTURE = 10.0
# White noise has a known ceiling, so a smaller step down to it is proof enough.
_GAP_TO_NOISE = 3.0
_ROUNDING = 1e-13


def _gains(X: Array, rank: int) -> tuple[Array, Array]:
    """What the n-th direction of all modes adds to the fit, and what noise alone could add."""
    small = compress(X, rank)
    shells = np.maximum.reduce(np.indices(small.core.shape))
    gains = np.bincount(shells.ravel(), small.core.ravel() ** 2)
    ceilings = np.zeros(len(gains))
    for n in range(len(gains)):
        kept = np.minimum(X.shape, n + 1)
        for size, own in zip(X.shape, kept, strict=True):
            if size > n:
                ceilings[n] += noise_edge(size - n, kept.prod() // own, margin=0) ** 2
    return np.maximum(gains, _ROUNDING), np.maximum(ceilings * small.noise**2, _ROUNDING)


def count_components(X: Array) -> int:
    """The last direction that stands clear of those after it. ``X`` must be complete."""
    limit = sorted(X.shape)[1]
    if limit == 1:
        return 1
    # Enough must stay outside the core to tell the noise level.
    ceiling = max(limit - 1, 2) if min(X.shape) == 1 else limit + 1
    rank = min(10, ceiling)
    while True:
        gains, noise = _gains(X, rank)
        signal = gains > noise
        gaps = gains[:-1] / gains[1:]
        clear = signal[:-1] & (gaps >= np.where(signal[1:], _GAP_TO_STRUCTURE, _GAP_TO_NOISE))
        count = int(np.flatnonzero(clear)[-1] if clear.any() else np.argmax(gaps)) + 1
        # Directions at the end that still outweigh all that is left out may be compounds.
        unfinished = signal[-1] and gains[-1] > 3 * noise[-1]
        if not unfinished or rank >= min(ceiling, 40):
            return min(count, limit)
        rank = min(2 * rank, ceiling)
