"""Bayesian regression on exact bases and on regressors that are as noisy as the response."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tricalib._typing import Array

# The noise level is trusted as if it were estimated with this many degrees of freedom.
_NOISE_FREEDOM = 20
# The prior probability that the data break the bounds, as a negative peak would.
_BOUNDS_BROKEN = 1e-8


class Priors(NamedTuple):
    """Variances for each of a stack of regressions."""

    coefficients: Array
    leaks: Array
    noise: Array  # of the response less the noisy regressors


class Regression(NamedTuple):
    """One row for each basis. ``area`` is a weighted sum of its coefficients."""

    area: Array
    variance: Array
    leaks: Array
    leaks_per_area: Array
    chi2: Array
    evidence: Array


def regress(
    grams: Array, products: Array, moments: Array, priors: Priors, areas: Array, n_points: int
) -> Regression:
    """Regress column 0 of some data on each of a stack of bases and on the other columns.

    ``moments`` is the data's Gram matrix and ``products`` the bases' product with the data.
    Every column has white noise of variance 1. ``areas`` holds the weights of the area.
    """
    ridge = priors.noise[:, None] / priors.coefficients
    precision = grams + ridge[:, :, None] * np.eye(grams.shape[1])
    solved = np.linalg.solve(precision, np.concatenate([areas[:, :, None], products], axis=2))
    explained = solved[:, :, 1:]
    rest = moments - products.mT @ explained
    # Noise in a regressor looks like information on its leak, so it is taken off (Gleser, 1981).
    values, vectors = np.linalg.eigh(rest[:, 1:, 1:])
    signal = np.maximum(values - n_points, 0)
    trust = signal / (signal + n_points) / priors.noise[:, None]
    information = (vectors * (trust * signal)[:, None, :]) @ vectors.mT
    information += np.eye(len(moments) - 1) / priors.leaks[:, :, None]
    leak_covariance = np.linalg.inv(information)
    pull = np.matvec(vectors, trust * np.vecmat(rest[:, 1:, 0], vectors))
    leaks = np.matvec(leak_covariance, pull)

    mix = np.column_stack([np.ones(len(leaks)), -leaks])
    chi2 = np.maximum(np.vecdot(mix, np.matvec(rest, mix)) / np.vecdot(mix, mix), 0)
    chi2 += np.sum(leaks**2 / priors.leaks, axis=1)
    carried = np.vecmat(areas, explained[:, :, 1:])
    coupling = np.matvec(leak_covariance, carried)
    variance = priors.noise * np.vecdot(areas, solved[:, :, 0]) + np.vecdot(carried, coupling)
    volume = np.linalg.slogdet(precision)[1] - np.log(ridge).sum(axis=1)
    volume += np.linalg.slogdet(information)[1] + np.log(priors.leaks).sum(axis=1)
    return Regression(
        area=np.vecdot(areas, np.matvec(explained, mix)),
        variance=variance * np.maximum(chi2 / n_points, 1),
        leaks=leaks,
        leaks_per_area=-coupling / np.where(variance > 0, variance, 1)[:, None],
        chi2=chi2,
        evidence=-0.5 * ((_NOISE_FREEDOM + n_points) * np.log1p(chi2 / _NOISE_FREEDOM) + volume),
    )


def truncate(fit: Regression, low: Array, high: Array) -> tuple[Regression, Array]:
    """Condition on the area lying between bounds; also say where it plausibly does."""
    std = np.sqrt(fit.variance)
    a, b = (np.clip((bound - fit.area) / std, -30, 30) for bound in (low, high))
    mass = ndtr(b) - ndtr(a) + _BOUNDS_BROKEN
    at_a, at_b = (np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi) / mass for z in (a, b))
    move = at_a - at_b
    shrink = np.maximum(1 + a * at_a - b * at_b - move**2, 1e-6)
    return fit._replace(
        area=fit.area + std * move,
        variance=fit.variance * shrink,
        leaks=fit.leaks + fit.leaks_per_area * (std * move)[:, None],
        evidence=fit.evidence + np.log(mass),
    ), mass > 0.02
