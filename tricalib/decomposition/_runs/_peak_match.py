"""The area of an analyte's peak in a profile that interferents leak into.

With the analyte's spectrum known, a run gives its elution profile only up to a multiple of each
interferent's: ``observed = peak + others @ leak``. That is the rotational ambiguity of curve
resolution. The standards show what the peak looks like, so we take the leak that leaves a peak of
that shape, at any position and width and with room for smooth departures. Averaging over these
by their evidence gives an area whose standard error includes what ambiguity is left.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax, stdtr

from tricalib._typing import Array
from tricalib.decomposition._runs._noisy_regression import Priors, Regression, regress, truncate
from tricalib.decomposition._runs._peak_shape import PeakShape

# Bins of the logarithm of a peak's width over the standards'.
_STRETCH_EDGES = np.array(
    [-0.5, -0.36, -0.24, -0.14, -0.07, -0.02, 0.02, 0.07, 0.14, 0.24, 0.36, 0.5]
)
# Departures from the standards' shape, as shares of the peak's height, and their prior weights.
_DEPARTURES, _DEPARTURE_PRIOR = np.array([0.001, 0.01, 0.08]), np.array([0.75, 0.2, 0.05])
# Where the bumps that make up a departure stand, in peak deviations from the apex.
_BUMPS = np.linspace(-2.4, 3.6, 7)
_PRIOR_ABSENT = 0.1


class View(NamedTuple):
    """What one run shows of one analyte."""

    observed: Array  # (I,), the peak plus the leaks
    noise: float  # the deviation of the noise in ``observed``
    others: Array  # (I, k), the profiles that leak, each in units of its own noise
    leak_scales: Array  # (k,), the size of leak to expect from each
    n_compounds: int  # how many of them, the first, are compounds and not artefacts
    envelope: Array | None  # (I, some), curves that the peak must stay under
    expected: tuple[float, float]  # the peak's likely position, and the scatter of that


class Match(NamedTuple):
    """An analyte's peak in one run. Areas are sums over scans."""

    area: float
    std: float
    profile: Array  # the observed profile without the leak
    position: float
    misfit: float  # what the standards' shape leaves unexplained beyond noise, as an area
    noise: float  # the standard error that noise alone would give the area
    outside: float  # the share of the peak that lies outside the window
    widening: float  # by what share it is surely wider than the standards' peak
    departures: Array  # the probability of each size of departure
    twin: bool = False  # whether it may be another compound, with nearly the analyte's spectrum


class PeakMatcher:
    """Every placing of one shape in a window of ``n_scans``, ready to be held against runs."""

    def __init__(self, shape: PeakShape, n_scans: int) -> None:
        self.shape = shape
        reach = 4 * shape.scatter + 6 * shape.width
        first = max(shape.position - reach, -shape.width)
        last = min(shape.position + reach, n_scans - 1 + shape.width)
        self.step = max(shape.width / 4, (last - first) / 160)
        positions = np.arange(first, last + self.step, self.step)
        edges = _STRETCH_EDGES
        self.positions = np.tile(positions, len(edges) - 1)
        self.log_stretches = np.repeat((edges[1:] + edges[:-1]) / 2, len(positions))
        margin = 12 * shape.width
        self.scans = slice(max(int(first - margin), 0), min(int(last + margin) + 1, n_scans))
        stretches = np.exp(self.log_stretches)[:, None]
        scans = np.arange(n_scans)[self.scans]
        self.basis = self._basis((scans - self.positions[:, None]) / stretches)
        self.stretch_steps = np.repeat(np.diff(edges), len(positions)) / 3
        self.basis[:, :, 2] *= self.stretch_steps[:, None]
        offsets, spacing = np.linspace(-margin, margin, 481, retstep=True)
        self.areas = stretches * self._basis(offsets).sum(axis=0) * spacing
        self.areas[:, 2] *= self.stretch_steps
        # Heavy tails: unknowns often move or broaden more than the standards did.
        self.usual_stretch = max(shape.width_scatter, 0.02)
        self.stretch_prior = np.repeat(
            np.diff(stdtr(2, edges / self.usual_stretch)), len(positions)
        )
        self.departure_prior = _DEPARTURE_PRIOR
        self.expected = shape.position, max(shape.scatter, shape.width / 2)

        peaks = self.basis[:, :, 0]
        energies, waves = np.linalg.eigh((peaks.T * np.sqrt(self._prior(self.expected)[0])) @ peaks)
        self.waves = waves[:, ::-1]
        self.n_smooth = max(int(np.sum(energies > 1e-3 * energies[-1])), 4)
        self.wave_basis = self.waves.T @ self.basis

    def learn_departures(self, matches: list[Match]) -> None:
        """Expect of unknowns at least the departures that the standards show."""
        seen = np.mean([match.departures for match in matches], axis=0)
        self.departure_prior = (_DEPARTURE_PRIOR + seen) / (1 + seen.sum())

    def _prior(self, expected: tuple[float, float]) -> tuple[Array, Array]:
        """The probability of each placing, and whether it is a usual one."""
        moved = (self.positions - expected[0]) / expected[1]
        prior = self.stretch_prior * (1 + moved**2 / 3) ** -2
        usual = (np.abs(moved) < 3) & (np.abs(self.log_stretches) < 2 * self.usual_stretch)
        return prior / prior.sum(), usual

    def _basis(self, offsets: Array) -> Array:
        """The peak, its changes over half a grid step in position and width, and the bumps."""
        shape, half = self.shape, self.shape.width / 4
        peak = shape(offsets)
        slope = (shape(offsets + half) - shape(offsets - half)) / (2 * half)
        bumps = np.exp(-0.5 * ((offsets[..., None] / shape.width - _BUMPS) / 0.7) ** 2)
        bumps *= np.exp(-0.125 * _BUMPS**2)
        moves = [peak, slope * self.step / 2, slope * offsets]
        return np.concatenate([np.stack(moves, axis=-1), bumps], axis=-1)

    def match(self, view: View) -> Match:
        """Find the peak, averaging over the placings and its absence by their evidence."""
        unit = max(view.noise, 3e-4 * np.abs(view.observed).max())
        found = self._weigh(view, unit)
        for _ in range(4):  # measured profiles are rougher than their white noise
            if found.roughness < 1.3:
                break
            unit *= found.roughness**1.5
            found = self._weigh(view, unit)
        fit, placings = found.fit, found.placings
        weights = softmax(np.r_[fit.evidence, found.absent.evidence + np.log(_PRIOR_ABSENT)])
        best = placings[fit.evidence.argmax()]
        whole = self.areas[best, 0]
        areas, variances = np.r_[fit.area, 0], np.r_[fit.variance, whole]
        area = weights @ areas
        std = np.sqrt(weights @ (variances + (areas - area) ** 2))
        leak = unit * weights @ np.vstack([fit.leaks, found.absent.leaks])
        profile = view.observed - view.others @ leak

        # Evidence favours the simplest story, such as an interferent alone. A peak of the usual
        # place and shape that fits as well must not be dismissed for that.
        limit = weights @ np.r_[fit.chi2, found.absent.chi2] + 8
        rival = max(
            np.hypot(some.area - area, np.sqrt(some.variance))[usual & (some.chi2 < limit)].max(
                initial=0
            )
            for some, usual in found.plausible
        )
        regular, seen = self.basis[best, :, :3], profile[self.scans]
        height, move, stretch = coefficients = np.linalg.lstsq(regular, seen)[0]
        position, widening = self.positions[best], 0.0
        if area > 5 * std and height > 0:
            position -= move / height * self.step / 2
            widening = self.log_stretches[best] - stretch / height * self.stretch_steps[best]
            widening -= 2 * std / area
        return Match(
            area=float(unit * area),
            std=float(unit * max(std, rival / 2)),
            profile=profile,
            position=float(position),
            misfit=self._excess(
                seen - regular @ coefficients, np.hypot(view.noise, np.linalg.norm(leak))
            ),
            noise=float(unit * np.sqrt(whole)),
            outside=float(1 - regular[:, 0].sum() / whole),
            widening=float(np.expm1(widening)),
            departures=np.bincount(found.departures, weights[:-1], len(_DEPARTURES)),
        )

    def elsewhere(self, view: View) -> tuple[float, float]:
        """Area and position of the largest peak beyond the placings that no leak explains."""
        scans, width = np.arange(len(view.observed)), self.shape.width
        far = (scans < self.positions.min()) | (scans > self.positions.max())
        if far.sum() <= view.others.shape[1] + 1:
            return 0.0, 0.0
        leaking = np.column_stack([view.others[far], np.ones(far.sum())])
        leak = np.linalg.lstsq(leaking, view.observed[far])[0]
        rest = np.zeros(len(scans))
        rest[far] = view.observed[far] - leaking @ leak
        areas = gaussian_filter1d(rest, width, mode="constant") * np.sqrt(4 * np.pi) * width
        noise = np.hypot(view.noise, np.linalg.norm(leak[:-1])) * np.sqrt(4 * width)
        return max(float(areas.max() - 5 * noise), 0.0), float(areas.argmax())

    def _weigh(self, view: View, unit: float) -> "_Weighed":
        """Fit the promising placings, in units in which the noise of every profile is 1."""
        Z = np.column_stack([view.observed / unit, view.others])[self.scans]
        tallest = max(np.abs(Z[:, 0]).max(), 3.0)
        prior, usual = self._prior(view.expected)
        # Waves that hold only noise say nothing of the leaks, but would favour some by chance.
        Z = self.waves.T @ Z
        used = (np.abs(Z).max(axis=1) > 3.5) | (np.arange(len(Z)) < self.n_smooth)
        Z, basis = Z[used], self.wave_basis[:, used]
        grams, products, moments = basis.mT @ basis, basis.mT @ Z, Z.T @ Z
        expected = (view.leak_scales / unit) ** 2
        # A compound's spectrum may be far closer to the analyte's than expected.
        largest = expected * np.where(np.arange(len(expected)) < view.n_compounds, 10, 1)
        ceilings = self._ceilings(view) / unit

        placings = np.arange(len(self.positions))
        departures = np.zeros(len(placings), dtype=int)
        heights, leaks = (
            np.full(len(placings), tallest / 2),
            np.zeros((len(placings), len(expected))),
        )
        for stage in range(3):
            sizes = heights[:, None] * np.ones(grams.shape[1])
            sizes[:, 0] = tallest
            sizes[:, 3:] *= _DEPARTURES[departures, None]
            inflation = 1 + np.sum(leaks**2, axis=1)
            priors = Priors(sizes**2, np.clip(leaks**2, expected, largest), inflation)
            fit = regress(
                grams[placings], products[placings], moments, priors, self.areas[placings], len(Z)
            )
            floor = -4 * np.sqrt(self.areas[placings, 0] * inflation)
            fit, feasible = truncate(fit, floor, ceilings[placings] - floor)
            fit.evidence[:] += np.log(prior[placings] * self.departure_prior[departures])
            keep = np.arange(len(placings))
            if stage == 0:  # only the promising placings are tried with every departure
                tall = fit.area + np.sqrt(fit.variance) > tallest / 4 * self.areas[:, 0]
                plausible = [(fit, feasible & usual & tall)]
                keep = np.union1d(np.argsort(-fit.evidence)[:40], np.flatnonzero(usual))
                departures = np.repeat(np.arange(len(_DEPARTURES)), len(keep))
                keep = np.tile(keep, len(_DEPARTURES))
            placings, leaks = placings[keep], fit.leaks[keep]
            heights = np.abs(fit.area[keep]) / self.areas[placings, 0] + 1

        best, none = np.array([fit.evidence.argmax()]), np.zeros((1, 0))
        alone = Priors(none, priors.leaks[best], inflation[best])
        absent = regress(grams[:1, :0, :0], products[:1, :0], moments, alone, none, len(Z))
        roughness = np.sqrt(min(fit.chi2[best[0]], absent.chi2[0]) / len(Z))
        plausible.append((fit, feasible & usual[placings] & (departures == 0)))
        return _Weighed(fit, absent, placings, departures, plausible, float(roughness))

    def _ceilings(self, view: View) -> Array:
        """For each placing, the area beyond which other compounds would absorb less than 0."""
        if view.envelope is None:
            return np.full(len(self.positions), np.inf)
        peaks = self.basis[:, :, 0]
        heights = (peaks @ view.envelope[self.scans]).min(axis=1) / np.vecdot(peaks, peaks).clip(
            1e-9
        )
        return 1.05 * np.maximum(heights, 0) * self.areas[:, 0]

    def _excess(self, residual: Array, noise: float) -> float:
        """The area of the largest peak-wide feature in ``residual`` that is not noise."""
        residual = residual - np.median(residual)
        plain = self.basis[self.log_stretches == 0, :, 0]
        lengths = np.linalg.norm(plain, axis=1).max()
        height = max(np.abs(plain @ residual).max() / lengths - 4 * noise, 0) / lengths
        return float(height * self.areas[self.log_stretches == 0][0, 0])


class _Weighed(NamedTuple):
    fit: Regression
    absent: Regression
    placings: Array
    departures: Array
    plausible: list[tuple[Regression, Array]]
    roughness: float
