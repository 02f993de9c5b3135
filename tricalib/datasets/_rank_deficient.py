"""Studies in which each compound has a response of rank two, after Kiers and Smilde (1998)."""

import numpy as np
from scipy.special import expit

from tricalib._typing import Array, Loadings, Seed
from tricalib._validation import check_count, check_non_negative, make_rng
from tricalib.algebra._contractions import reconstruct
from tricalib.datasets._study import Study
from tricalib.datasets._trilinear import _design, _spread, absorption_spectra


def make_sensor_study(
    n_analytes: int = 1,
    n_interferents: int = 1,
    *,
    n_standards: int = 1,
    n_unknowns: int = 5,
    shape: tuple[int, int] = (40, 50),
    noise: float = 0.001,
    concentration_range: tuple[float, float] = (0.4, 2.0),
    random_state: Seed = None,
) -> Study:
    """Simulate a reaction sensor in which all compounds form the same end product.

    Each compound turns into an intermediate with a spectrum of its own, and that into the
    shared end product, by first-order kinetics. This is the ``"shared_end_product"`` model of
    `ConstrainedTucker3`. Components ``2 * c`` and ``2 * c + 1`` of the study are the
    intermediate and the end product of compound ``c``.

    Parameters
    ----------
    n_analytes, n_interferents : int
        Compounds in all samples, and in the unknowns only.
    n_standards, n_unknowns : int
        The strongest standard has concentration 1.
    shape : (int, int)
        Times and wavelengths.
    noise : float
        Deviation of the white noise, as a fraction of the standards' largest signal.
    concentration_range : (float, float)
        The unknowns' concentrations are spread evenly over this range.
    random_state : int, Generator or None

    Examples
    --------
    >>> make_sensor_study(random_state=0).true_concentrations.ravel()
    array([0.4, 0.8, 1.2, 1.6, 2. ])
    """
    rng = make_rng(random_state)
    amounts = _amounts(
        n_analytes, n_interferents, n_standards, n_unknowns, concentration_range, rng
    )
    n = amounts.shape[1]
    _check_shape(shape)
    time = np.linspace(0, 30, shape[0])
    forming, decaying = np.exp(_spread(-1.7, -0.3, n, rng)), np.exp(_spread(-3.8, -2, n, rng))
    reagent = np.exp(-np.outer(time, forming))
    intermediate = forming / (forming - decaying) * (np.exp(-np.outer(time, decaying)) - reagent)
    spectra = absorption_spectra(shape[1], n + 1, rng)
    loadings = (
        _interleave(intermediate, np.maximum(1 - reagent - intermediate, 0)),
        _interleave(spectra[:, :n], spectra[:, [n] * n]),
    )
    axes = time, np.linspace(350, 600, shape[1])
    return _study(amounts, loadings, axes, n_standards, n_analytes, noise, 0, rng)


def make_fia_study(
    n_analytes: int = 1,
    n_interferents: int = 1,
    *,
    n_standards: int = 1,
    n_unknowns: int = 5,
    shape: tuple[int, int] = (45, 50),
    noise: float = 0.001,
    proportional_noise: float = 0.0,
    concentration_range: tuple[float, float] = (0.2, 1.0),
    random_state: Seed = None,
) -> Study:
    """Simulate weak acids in a flow-injection channel with a pH gradient.

    All compounds disperse alike, and each changes from its acid to its base form at its own
    pKa. This is the ``"acid_base"`` model of `ConstrainedTucker3`. Components ``2 * c`` and
    ``2 * c + 1`` of the study are the acid and the base form of compound ``c``.

    ``proportional_noise`` is the deviation of a second noise, as a fraction of each cell's
    signal. The other parameters are those of `make_sensor_study`.

    Examples
    --------
    >>> make_fia_study(n_standards=3, random_state=0).X.shape
    (8, 45, 50)
    """
    rng = make_rng(random_state)
    amounts = _amounts(
        n_analytes, n_interferents, n_standards, n_unknowns, concentration_range, rng
    )
    n = amounts.shape[1]
    _check_shape(shape)
    time = np.linspace(0, 88, shape[0])
    total = (time / 32) ** 2 * np.exp(2 - time / 16)
    pH = 4.5 + 6.9 * expit((time - 32) / 12)
    base = expit(np.log(10) * (pH[:, None] - _spread(7.8, 7.8 + 0.7 * n, n, rng)))
    loadings = (
        total[:, None] * _interleave(1 - base, base),
        absorption_spectra(shape[1], 2 * n, rng),
    )
    axes = time, np.linspace(250, 450, shape[1])
    return _study(amounts, loadings, axes, n_standards, n_analytes, noise, proportional_noise, rng)


def _check_shape(shape: tuple[int, int]) -> None:
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (times, wavelengths); got {shape!r}.")
    for size in shape:
        check_count(size, "Each entry of shape", minimum=2)


def _interleave(first: Array, second: Array) -> Array:
    return np.stack([first, second], axis=2).reshape(len(first), -1)


def _amounts(
    n_analytes: int,
    n_interferents: int,
    n_standards: int,
    n_unknowns: int,
    span: tuple[float, float],
    rng: np.random.Generator,
) -> Array:
    amounts = _design(n_analytes, n_interferents, n_standards, n_unknowns, 1.0, rng)
    low, high = span
    for bound in span:
        check_non_negative(bound, "Each end of concentration_range")
    levels = np.linspace(low, high, n_unknowns)
    for analyte in range(n_analytes):
        amounts[n_standards:, analyte] = rng.permutation(levels) if analyte else levels
    return amounts


def _study(
    amounts: Array,
    loadings: Loadings,
    axes: tuple[Array, Array],
    n_standards: int,
    n_analytes: int,
    noise: float,
    proportional_noise: float,
    rng: np.random.Generator,
) -> Study:
    check_non_negative(noise, "noise")
    check_non_negative(proportional_noise, "proportional_noise")
    scores = np.repeat(amounts, 2, axis=1)
    X = reconstruct(scores, *loadings)
    deviation = np.hypot(noise * X[:n_standards].max(), proportional_noise * X)
    X += deviation * rng.standard_normal(X.shape)
    return Study(
        standards=X[:n_standards],
        concentrations=amounts[:n_standards, :n_analytes],
        unknowns=X[n_standards:],
        true_concentrations=amounts[n_standards:, :n_analytes],
        scores=scores,
        loadings=loadings,
        noise=float(np.sqrt(np.mean(deviation**2))),
        axes=axes,
    )
