"""Single HPLC-DAD runs of Gaussian peaks, for methods that need no second sample."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from tricalib._typing import Array, Seed
from tricalib._validation import check_count, make_rng
from tricalib.algebra._matching import unit_columns
from tricalib.datasets._study import Study
from tricalib.datasets._trilinear import _study, gaussians

_SEVEN_PEAKS = [[45, 6], [53, 15], [59, 9], [100, 30], [141, 5], [149, 15], [157, 8]]


@dataclass(frozen=True, kw_only=True)
class SingleRun(Study):
    """A `Study` of one run, which is ``X[0]``.

    Attributes
    ----------
    peaks : ndarray of shape (N, 2)
        Each peak's centre and standard deviation in scans, in order of elution.
    """

    peaks: Array


def make_seven_peaks(
    *, snr: float | None = None, n_wavelengths: int = 50, random_state: Seed = None
) -> SingleRun:
    """The simulation of Cui et al. (2014): seven severely overlapped peaks in 200 scans.

    The paper gives the peaks' centres and widths. Here they have equal heights, and their
    spectra are uniform random numbers.

    Parameters
    ----------
    snr : float, optional
        The mean power of the signal over that of the white noise, in dB. None adds no noise.
    n_wavelengths : int
    random_state : int, Generator or None

    Examples
    --------
    >>> make_seven_peaks(snr=40, random_state=0).X.shape
    (1, 200, 50)
    """
    peaks = np.array(_SEVEN_PEAKS, float)
    return _run(peaks, np.ones(7), 200, n_wavelengths, snr, make_rng(random_state))


def make_single_run(
    n_peaks: int = 4,
    *,
    snr: float | None = None,
    n_scans: int = 200,
    n_wavelengths: int = 50,
    random_state: Seed = None,
) -> SingleRun:
    """Simulate one run of randomly placed, overlapping Gaussian peaks.

    Widths are 2 to 8 % of the run and heights 0.3 to 1. Every peak lies within the window, and
    no two have a cosine above 0.95. The other parameters are those of `make_seven_peaks`.

    Examples
    --------
    >>> make_single_run(3, random_state=0).peaks.shape
    (3, 2)
    """
    check_count(n_peaks, "n_peaks")
    check_count(n_scans, "n_scans", minimum=50)
    rng = make_rng(random_state)
    scans, peaks = np.arange(float(n_scans)), np.empty((0, 2))
    refused = 0
    while refused < 100:
        refused += 1
        width = n_scans * rng.uniform(0.02, 0.08)
        trial = np.vstack([peaks, [rng.uniform(3 * width, n_scans - 1 - 3 * width), width]])
        curves = unit_columns(gaussians(scans, *trial.T))
        if np.all(curves[:, -1] @ curves[:, :-1] <= 0.95):
            peaks, refused = trial, 0
        if len(peaks) == n_peaks:
            heights = rng.uniform(0.3, 1, n_peaks)
            return _run(peaks[np.argsort(peaks[:, 0])], heights, n_scans, n_wavelengths, snr, rng)
    raise ValueError(f"Only {len(peaks)} distinct peaks fit into the run. Lower n_peaks.")


def _run(
    peaks: Array, heights: Array, I: int, J: int, snr: float | None, rng: np.random.Generator
) -> SingleRun:
    check_count(J, "n_wavelengths")
    if snr is not None and (not isinstance(snr, Real) or np.isnan(snr)):
        raise ValueError(f"snr must be a number of decibels, or None for no noise; got {snr!r}.")
    axes = np.arange(float(I)), np.arange(float(J))
    A, B = gaussians(axes[0], *peaks.T), rng.random((J, len(peaks)))
    noise = 0 if snr is None else np.sqrt(np.mean((A * heights @ B.T) ** 2)) / 10 ** (snr / 20)
    study = _study(heights[None], (A, B), axes, 1, len(peaks), noise, rng)
    return SingleRun(**vars(study), peaks=peaks)
