"""Trilinear studies: the papers' simulations, and general HPLC-DAD and EEM generators."""

import numpy as np
from numpy.typing import ArrayLike

from tricalib._typing import Array, Loadings, Seed
from tricalib._validation import check_count, check_non_negative, make_rng
from tricalib.algebra._contractions import reconstruct
from tricalib.algebra._matching import unit_columns
from tricalib.datasets._study import Study


def gaussians(axis: Array, centres: ArrayLike, widths: ArrayLike) -> Array:
    """Gaussian bands of height one, in columns."""
    return np.exp(-0.5 * ((axis[:, None] - np.asarray(centres)) / np.asarray(widths)) ** 2)


def absorption_spectra(length: int, n: int, rng: np.random.Generator) -> Array:
    """``n`` smooth spectra of height one: each a main band of its own and two lesser ones."""
    axis = np.linspace(0, 1, length)
    spectra = gaussians(axis, _spread(0.1, 0.9, n, rng), rng.uniform(0.07, 0.16, n))
    for _ in range(2):
        band = gaussians(axis, rng.uniform(0, 1, n), rng.uniform(0.05, 0.25, n))
        spectra += rng.uniform(0.1, 0.6, n) * band
    return spectra / spectra.max(axis=0)


def _spread(low: float, high: float, n: int, rng: np.random.Generator) -> Array:
    """Random positions, one in the middle half of each of ``n`` equal bins."""
    return low + (high - low) * (rng.permutation(n) + rng.uniform(0.25, 0.75, n)) / n


def _study(
    scores: Array,
    loadings: Loadings,
    axes: tuple[Array, Array],
    n_standards: int,
    n_analytes: int,
    noise: float | Array,
    rng: np.random.Generator,
) -> Study:
    X = reconstruct(scores, *loadings)
    X += np.reshape(noise, (-1, 1, 1)) * rng.standard_normal(X.shape)
    return Study(
        standards=X[:n_standards],
        concentrations=scores[:n_standards, :n_analytes],
        unknowns=X[n_standards:],
        true_concentrations=scores[n_standards:, :n_analytes],
        scores=scores,
        loadings=loadings,
        noise=float(np.sqrt(np.mean(np.square(noise)))),
        axes=axes,
    )


def _design(
    n_analytes: int,
    n_interferents: int,
    n_standards: int,
    n_unknowns: int,
    strength: float,
    rng: np.random.Generator,
) -> Array:
    """Standards on a Latin hypercube from 0.1 to 1, and unknowns within that range."""
    check_count(n_analytes, "n_analytes")
    check_count(n_interferents, "n_interferents", minimum=0)
    check_count(n_standards, "n_standards")
    check_count(n_unknowns, "n_unknowns", minimum=0)
    check_non_negative(strength, "interferent_strength")
    scores = np.zeros((n_standards + n_unknowns, n_analytes + n_interferents))
    levels = np.linspace(1, 0.1, n_standards)
    for _ in range(100):  # a few standards can draw the same order for two analytes
        design = np.column_stack([rng.permutation(levels) for _ in range(n_analytes)])
        distinct = np.unique(design, axis=1).shape[1] == n_analytes
        if distinct and np.linalg.matrix_rank(design) == min(design.shape):
            break
    else:
        design = rng.uniform(0.1, 1, design.shape)
    scores[:n_standards, :n_analytes] = design
    scores[n_standards:] = rng.uniform(0.2, 0.9, (n_unknowns, scores.shape[1]))
    scores[:, n_analytes:] *= strength
    return scores


def make_hplc_dad(
    n_analytes: int = 2,
    n_interferents: int = 1,
    *,
    n_standards: int = 8,
    n_unknowns: int = 5,
    shape: tuple[int, int] = (60, 40),
    noise: float = 0.005,
    resolution: float = 0.3,
    interferent_strength: float = 1.0,
    random_state: Seed = None,
) -> Study:
    """Simulate overlapped chromatographic peaks seen by a diode-array detector.

    Parameters
    ----------
    n_analytes, n_interferents : int
        Compounds in all samples, and in the unknowns only.
    n_standards, n_unknowns : int
    shape : (int, int)
        Scans and wavelengths.
    noise : float
        Deviation of the white noise. A compound at concentration 1 has height 1.
    resolution : float
        Mean chromatographic resolution of neighbouring peaks; 1.5 is baseline separation.
    interferent_strength : float
        The interferents' amounts relative to the analytes'.
    random_state : int, Generator or None

    Examples
    --------
    >>> make_hplc_dad(3, 1, random_state=0).unknowns.shape
    (5, 60, 40)
    """
    rng = make_rng(random_state)
    scores = _design(n_analytes, n_interferents, n_standards, n_unknowns, interferent_strength, rng)
    N = scores.shape[1]
    span = 4 * resolution * N  # in peak deviations, with three more on each side
    time = np.linspace(-3, span + 3, shape[0])
    A = gaussians(time, _spread(0, span, N, rng), rng.uniform(0.8, 1.2, N))
    B = absorption_spectra(shape[1], N, rng)
    axes = np.linspace(2, 3, shape[0]), np.linspace(210, 400, shape[1])
    return _study(scores, (A, B), axes, n_standards, n_analytes, noise, rng)


def make_eem(
    n_analytes: int = 2,
    n_interferents: int = 1,
    *,
    n_standards: int = 8,
    n_unknowns: int = 5,
    shape: tuple[int, int] = (60, 30),
    noise: float = 0.005,
    interferent_strength: float = 1.0,
    random_state: Seed = None,
) -> Study:
    """Simulate fluorescence excitation-emission matrices, free of scatter.

    ``shape`` is emission by excitation; the other parameters are those of `make_hplc_dad`.
    Emission bands tail to the red, and each excitation spectrum has a second, bluer band.

    Examples
    --------
    >>> make_eem(random_state=0).standards.shape
    (8, 60, 30)
    """
    rng = make_rng(random_state)
    scores = _design(n_analytes, n_interferents, n_standards, n_unknowns, interferent_strength, rng)
    N = scores.shape[1]
    emission, excitation = np.linspace(320, 540, shape[0]), np.linspace(230, 370, shape[1])
    # Bands are Gaussian in energy, which gives the tail in wavelength.
    centres = _spread(360, 480, N, rng)
    A = gaussians(1 / emission, 1 / centres, rng.uniform(16, 26, N) / centres**2)
    centres = _spread(260, 345, N, rng)
    B = gaussians(excitation, centres, rng.uniform(10, 17, N))
    B = B + rng.uniform(0.2, 0.6, N) * gaussians(excitation, centres - 40, rng.uniform(8, 14, N))
    loadings = A, B / B.max(axis=0)
    return _study(scores, loadings, (emission, excitation), n_standards, n_analytes, noise, rng)


def make_acover_study(*, noise: float = 0.002, random_state: Seed = None) -> Study:
    """The simulation of Jiang et al. (1999): 20 scans by 50 wavelengths, four compounds.

    Five standards hold three analytes; five unknowns also hold the fourth compound.
    """
    rng = make_rng(random_state)
    time, wavelength = np.arange(1.0, 80, 4), np.arange(1.0, 100, 2)
    A = 0.5 * gaussians(time, [40, 30, 50, 40], [5, 10, 10, 9])
    B = gaussians(wavelength, [30, 20, 40, 50], [30, 10, 10, 25]) * [0.2, 0.6, 0.7, 0.7]
    B[:, :3] += gaussians(wavelength, [70, 80, 90], [10, 30, 20]) * [0.5, 0.3, 0.2]
    scores = rng.uniform(0, 1, (10, 4))
    scores[:5, 3] = 0
    return _study(scores, (A, B), (time, wavelength), 5, 3, noise, rng)


def make_collinear_study(*, noise: float = 0.001, random_state: Seed = None) -> Study:
    """The collinear 20 x 20 x 20 array of Chen et al. (2000), section 4.1.1.

    It has three components and no unknowns. ``noise`` is a fraction of each sample's maximum.
    """
    rng = make_rng(random_state)
    A, B, scores = rng.uniform(2, 4, (3, 20, 3))
    loadings = unit_columns(A), unit_columns(B)
    peaks = reconstruct(scores, *loadings).max(axis=(1, 2))
    return _study(scores, loadings, (np.arange(20.0), np.arange(20.0)), 20, 3, noise * peaks, rng)


def make_equal_ratio_study(*, noise: float = 0.01, random_state: Seed = None) -> Study:
    """The three mixtures of Sanchez and Kowalski (1990), on which GRAM fails.

    Between any two of them, two of the three compounds change by the same ratio. The paper
    does not tabulate its spectra, so these are synthetic bands. ``noise`` is a fraction of the
    second mixture's maximum. There are no unknowns.
    """
    emission, excitation = np.linspace(340, 540, 50), np.linspace(230, 380, 40)
    A = gaussians(emission, [402, 380, 460], [12, 12, 28])
    A[:, :2] += gaussians(emission, [425, 362], [11, 7]) * [0.5, 0.7]
    B = gaussians(excitation, [252, 268, 286], [8, 9, 12])
    B += gaussians(excitation, [356, 315, 350], [16, 14, 18]) * [0.5, 0.3, 0.5]
    scores = np.array([[1.0, 1, 2], [2, 1, 2], [1, 1, 1]])
    sigma = noise * reconstruct(scores, A, B)[1].max()
    return _study(scores, (A, B), (emission, excitation), 3, 3, sigma, make_rng(random_state))
