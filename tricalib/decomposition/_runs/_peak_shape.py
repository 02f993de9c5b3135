"""The shape that an analyte's peak has in the standards."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import peak_widths

from tricalib._typing import Array


@dataclass(frozen=True)
class PeakShape:
    """An analyte's peak in the standards: height 1, with the apex at 0."""

    curve: CubicSpline
    width: float  # the deviation of a Gaussian as wide at half height, in scans
    position: float
    scatter: float  # of the position between standards
    width_scatter: float  # of the logarithm of the width

    def __call__(self, offsets: Array) -> Array:
        inside = np.clip(offsets, self.curve.x[0], self.curve.x[-1])
        return self.curve(inside) * np.exp(-np.abs(offsets - inside) / self.width)


def apex_and_width(profile: Array) -> tuple[float, float]:
    """Middle and Gaussian deviation of the highest peak, from where it is half as high."""
    padded = np.pad(np.maximum(profile, 0), 1)
    if not padded.any():
        return len(profile) / 2, 1.0
    top = np.array([padded.argmax()])
    whole = padded[top], np.array([0]), np.array([len(padded) - 1])
    width, _, left, right = peak_widths(padded, top, prominence_data=whole)
    return float(left[0] + right[0]) / 2 - 1, max(float(width[0]) / 2.355, 0.5)


def learn_shape(profiles: Array) -> PeakShape:
    """Average the rows of ``profiles`` at one position and width, the strong ones foremost."""
    heights = profiles.max(axis=1)
    profiles = profiles[heights >= min(0.2 * heights.max(), heights.max())]
    scans = np.arange(profiles.shape[1])
    centres, widths = np.array([apex_and_width(profile) for profile in profiles]).T
    weights = profiles.max(axis=1).clip(np.finfo(float).tiny)
    weights /= weights.max()
    width = float(np.average(widths, weights=weights**2))
    # A peak that the window cuts shows neither its middle nor its width; its top is a guide.
    if np.any(profiles[:, [0, -1]].max(axis=1) > 0.5 * profiles.max(axis=1)):
        centres, widths = profiles.argmax(axis=1).astype(float), np.full(len(profiles), width)
    stretches = widths / width
    first, last = (-centres / stretches).min(), ((scans[-1] - centres) / stretches).max()
    offsets = np.linspace(first, last, 2 * len(scans))
    total, cover = np.zeros((2, len(offsets)))
    for profile, centre, stretch, weight in zip(profiles, centres, stretches, weights, strict=True):
        at = centre + stretch * offsets
        seen = (at > -1e-6) & (at < scans[-1] + 1e-6)
        total += seen * weight * CubicSpline(scans, profile)(at)
        cover += seen * weight**2
    mean = np.maximum(total / cover, 0)
    # Beyond the first scan that reaches zero on either side lies only noise or baseline.
    top = mean.argmax()
    mean[top:] *= np.minimum.accumulate(mean[top:] > 0)
    mean[: top + 1] *= np.minimum.accumulate(mean[top::-1] > 0)[::-1]
    curve = CubicSpline(offsets, mean / (mean.max() or 1))
    scatter = float(centres.std(ddof=1)) if len(centres) > 1 else width
    width_scatter = float(np.log(stretches).std(ddof=1)) if len(centres) > 2 else 0.03
    return PeakShape(curve, width, float(centres.mean()), scatter, width_scatter)
