"""How many interferents each unknown needs.

Interferents are added one at a time until the residual is white noise. Real residuals never
get there, and each further interferent takes selectivity from the analytes. A residual whose
largest singular value is L can move an analyte's signal by at most L / selectivity, so among
the counts that leave no evident compound behind, the one with the least such bound is taken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tricalib._typing import Array
from tricalib.algebra._noise import noise_edge
from tricalib.calibration._reference import Reference
from tricalib.calibration._residual_fit import RESOLUTION, RankFit, Stack, information, without

# A direction is evidently a compound if it is this many times the next, or this share of the
# sample. Scatter, drift and non-linearity stay below both.
_GAP = np.sqrt(10)
_SHARE = 0.1
# How many counts to try past the last evident compound.
_DEPTH = 3


@dataclass
class Verdict(Stack):
    """What one count gives. ``gain`` is the error of a signal for each unit of noise."""

    signal: Array
    gain: Array
    inseparable: Array
    noise: Array
    white: Array
    structure: Array
    level: Array
    loss: Array


class Choice(NamedTuple):
    """The chosen counts, with what their neighbours say.

    ``evident`` is the number of certain compounds and ``rival`` the farthest signal among counts
    that are about as good. ``fallback`` is the signal at the last count that could separate it.
    """

    count: Array
    verdict: Verdict
    evident: Array
    rival: Array
    fallback: Array
    exhausted: Array


def evident_count(levels: Array, length: Array, edge: Array) -> Array:
    """The last evident compound in rows of falling singular values; NaN ends a row."""
    here, after = levels[:, :-1], levels[:, 1:]
    evident = (here > edge[:, None]) & ((here > _GAP * after) | (here > _SHARE * length[:, None]))
    return (evident * np.arange(1, levels.shape[1])).max(axis=1, initial=0)


def _white_ceiling(reference: Reference, c: Array, rank: int) -> Array:
    """The largest singular value that noise of deviation one leaves in a residual.

    The standards' noise is in their profiles, and shows in proportion to the unknown's scores.
    """
    C, A, B = reference.scores, reference.A, reference.B
    rows, columns = len(A) - rank, len(B) - rank
    ceiling = np.full(len(c), noise_edge(rows, columns))
    for other, n, m in ((B, rows, columns), (A, columns, rows)):
        gram = other.T @ other
        spike = np.vecdot(c, c @ (np.linalg.pinv((C.T @ C) * gram, hermitian=True) * gram))
        spike = np.maximum(spike, 1e-12)
        raised = np.sqrt((1 + spike) * (n + m / spike)) * (1 + 3 / np.sqrt(2 * (n + m / spike)))
        ceiling = np.where(spike > 0.5 * np.sqrt(m / n), np.maximum(ceiling, raised), ceiling)
    return ceiling


def judge(
    fit: RankFit, A: Array, B: Array, reference: Reference, noise: Array, length: Array
) -> Verdict:
    """Weigh one count's fit. ``A`` and ``B`` are the profiles in the coordinates of the fit."""
    rank = fit.S.shape[1]
    ceiling = noise * _white_ceiling(reference, fit.c.clip(-length[:, None], length[:, None]), rank)
    white = fit.level <= np.maximum(ceiling, RESOLUTION * length)
    structure = np.where(white, 0, np.sqrt(np.maximum(fit.level**2 - ceiling**2, 0)))
    # What looks like noise is not harmless if the standards' residual is not white either.
    structure = np.maximum(structure, reference.colour * fit.level)
    free_a, free_b = without(fit.P, A), without(fit.Q, B)
    covariance = np.linalg.inv(information(free_a, free_b))
    gain = np.sqrt(np.abs(((covariance @ reference.weights) * reference.weights).sum(axis=1)))
    # A profile is shared if errors alone could have made what sets it apart from the interferents.
    shared = np.zeros(fit.c.shape, bool)
    strength = np.maximum((reference.scores**2).sum(axis=0), 1e-300)
    sizes = np.where(fit.S > 0, fit.S, np.inf)[:, :, None]
    for basis, profiles, free, size in (
        (fit.P, A, free_a, len(reference.A)),
        (fit.Q, B, free_b, len(reference.B)),
    ):
        overlap = basis.mT @ profiles
        blur = (3 * size * noise**2 + structure**2)[:, None] * ((overlap / sizes) ** 2).sum(axis=1)
        blur += 3 * size * reference.noise**2 / strength
        apart = (free**2).sum(axis=1)
        shared |= (apart < blur + RESOLUTION) & (apart < 0.05)
    inseparable = (shared[:, :, None] * reference.weights**2).sum(axis=1) > 0.5
    signal = fit.c @ reference.weights
    return Verdict(signal, gain, inseparable, noise, white, structure, fit.level, fit.loss)


def choose(
    try_rank: Callable[[int, Array], Verdict], least: Array, most: int, length: Array, n: int
) -> Choice:
    """Try counts from ``least`` up to ``most`` for each unknown, and pick one.

    ``try_rank(rank, rows)`` fits those unknowns; ``n`` is the number of analytes.
    """
    m, rows = len(least), np.arange(len(least))
    shapes = [(m, most + 1, n)] * 3 + [(m, most + 1)] * 5
    tried = Verdict(*(np.full(shape, np.nan) for shape in shapes))
    done, evident = np.zeros(m, bool), least.copy()
    for rank in range(int(least.min()), most + 1):
        if (active := np.flatnonzero(~done & (least <= rank))).size:
            tried[active, rank] = verdict = try_rank(rank, active)
            found = evident_count(tried.level[active, : rank + 1], length[active], 0 * active)
            evident[active] = np.maximum(least[active], found)
            done[active] = verdict.white | (rank >= evident[active] + _DEPTH)
    bounds = (tried.structure + tried.noise + 1e-300) * np.sqrt((tried.gain**2).mean(axis=2))
    bounds[np.isnan(bounds) | (np.arange(most + 1) < evident[:, None])] = np.inf
    count = np.maximum(bounds.argmin(axis=1), evident)
    verdict = tried[rows, count]
    verdict.inseparable = verdict.inseparable == 1
    near = bounds <= 1.5 * bounds[rows, count, None]
    distance = np.where(near[:, :, None], np.abs(tried.signal - verdict.signal[:, None]), -1)
    rival = np.take_along_axis(tried.signal, distance.argmax(axis=1)[:, None], 1)[:, 0]
    ranks = np.arange(most + 1)[:, None]
    usable = np.where((tried.inseparable == 0) & (ranks <= count[:, None, None]), ranks, -1)
    last = np.where(usable.max(axis=1) < 0, count[:, None], usable.max(axis=1))
    fallback = np.take_along_axis(tried.signal, last[:, None], 1)[:, 0]
    return Choice(count, verdict, evident, rival, fallback, ~done & (evident + 1 >= most))
