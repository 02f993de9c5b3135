"""The standards and some unknown runs as one bilinear model, with reasons for doubt."""

from dataclasses import replace

import numpy as np

from tricalib._typing import Array
from tricalib.algebra._constrained import unimodal_regression
from tricalib.algebra._matching import unit_columns
from tricalib.decomposition._protocol import Resolution
from tricalib.decomposition._runs._bilinear import (
    Curves,
    Rules,
    alternate,
    mean_profiles,
    per_unit_score,
    purest_spectra,
)
from tricalib.decomposition._runs._standards import Reading, Standards, slow_curves

# A doubt is raised when an area could be wrong by this share of itself, or for a small peak by
# this share of a fifth of the largest standard's.
_DOUBTFUL, _SMALL_PEAK = 0.1, 0.2
# Peak widths repeat better than this, unless the standards show otherwise.
_WIDER = 0.05


class RunResolver:
    """Reads unknown runs against standards that were resolved once."""

    def __init__(self, standards: Standards, rules: Rules) -> None:
        self.standards, self.rules = standards, rules
        self.readings = [standards.read(run, 0) for run in standards.runs]
        for a, matcher in enumerate(standards.matchers):
            matcher.learn_departures([reading.matches[a] for reading in self.readings])
        self.areas = _field(self.readings, "area")
        Y = standards.concentrations
        self.slopes = np.abs(np.sum(Y * self.areas, axis=0) / np.sum(Y * Y, axis=0))
        self.largest = self.slopes * Y.max(axis=0)
        self.usual_misfit = np.median(_field(self.readings, "misfit"), axis=0)
        self.base = self._curves(standards.runs, self.readings, 0)

    def read(self, unknowns: Array, n_interferents: int | None) -> tuple[list[Reading], int]:
        """Each unknown's peaks, and the number of interferents in them all."""
        standards = self.standards
        room = min(unknowns.shape[2] - standards.spectra.shape[1], unknowns.shape[1] // 3)
        if not len(unknowns):
            return [], 0
        if n_interferents is not None and n_interferents > room:
            raise ValueError(
                f"Runs of shape {unknowns.shape[1:]} leave room for {room} interferents beside "
                f"the standards' compounds, but n_interferents={n_interferents}. Lower it."
            )
        readings = [standards.read(run, n_interferents) for run in unknowns]
        if n_interferents is None:
            counts = [reading.n_found for reading in readings]
            n_interferents = min(max(standards.count_interferents(unknowns), *counts), room)
        return readings, n_interferents

    def _curves(self, runs: Array, readings: list[Reading], count: int) -> Curves:
        """The matched peaks under the constraints, and the other compounds fitted around them."""
        standards, rules = self.standards, self.rules
        A, N = len(self.slopes), standards.n_compounds
        peaks = _field(readings, "profile")
        if 1 in rules.unimodal:
            peaks = unimodal_regression(peaks)
        C = np.maximum(peaks.mT, 0) if 1 in rules.non_negative else peaks.mT
        S = standards.spectra[:, :N]
        if N + count == A:
            return Curves(C, S)
        rest = runs - _baselines(readings) - C @ S[:, :A].T
        start = np.hstack([S[:, A:], purest_spectra(rest, count, S[:, A:])]) if count else S[:, A:]
        others = alternate(rest, start, replace(rules, tol=max(rules.tol, 1e-4)), n_known=N - A)
        C, S = np.concatenate([C, others.C], axis=2), np.hstack([S[:, :A], others.S])
        return Curves(C, S, others.n_iter, others.converged)

    def matched(self, unknowns: Array, readings: list[Reading], count: int) -> Curves:
        """Standards and unknowns, with the rotation that the standards' peak shapes call for."""
        if not len(unknowns):
            return self.base
        found = self._curves(unknowns, readings, count)
        C = np.concatenate([np.pad(self.base.C, [(0, 0), (0, 0), (0, count)]), found.C])
        return found._replace(C=C)

    def stack(self, unknowns: Array, readings: list[Reading]) -> Array:
        """Standards and unknowns without their baselines."""
        runs = np.concatenate([self.standards.runs, unknowns])
        return runs - _baselines(self.readings + readings)

    def constrained(self, unknowns: Array, readings: list[Reading], count: int) -> Curves:
        """Standards and unknowns, with the rotation left to the constraints."""
        Y, N = self.standards.concentrations, self.standards.n_compounds
        runs, S = self.stack(unknowns, readings), self.standards.spectra[:, :N]
        absent = np.zeros((len(runs), N + count), dtype=bool)
        absent[: len(Y), : Y.shape[1]], absent[: len(Y), N:] = Y == 0, True
        start = np.hstack([S, purest_spectra(runs[len(Y) :], count, S)]) if count else S
        return alternate(runs, start, self.rules, absent)

    def resolution(
        self, unknowns: Array, readings: list[Reading], curves: Curves, *, matched: bool
    ) -> Resolution:
        """Score ``curves`` by area, and hold the areas against those of the matched peaks."""
        C, S = curves.C, unit_columns(curves.S)
        n, A = self.areas.shape
        runs = np.concatenate([self.standards.runs, unknowns])
        areas, peaks = C.sum(axis=1), _field(self.readings + readings, "area")
        if matched:
            # Clipping noise at zero adds area, and the window may cut some off.
            areas[:, :A] = peaks
        Y = self.standards.concentrations
        slopes = np.sum(Y * areas[:n, :A], axis=0) / np.sum(Y * Y, axis=0)
        gaps = np.abs(areas[n:, :A] * self.slopes / np.where(slopes, slopes, 1) - peaks[n:])
        errors = np.hypot(_field(readings, "std").reshape(-1, A), gaps)

        mean = mean_profiles(C)
        scores = areas / np.where(mean.sum(axis=0) != 0, mean.sum(axis=0), 1)
        fitted = C @ S.T + _baselines(self.readings + readings)
        Q = slow_curves(runs.shape[1])
        rest = runs - fitted
        inside = rest @ np.linalg.pinv(S).T @ S.T
        # What the constraints clip off a matched peak is noise, not a lack of fit.
        fitted += Q @ (Q.T @ (rest - inside)) + matched * inside
        count = C.shape[2] - self.standards.n_compounds
        doubts = [
            (f"Unknown {number}: {doubt}" if len(readings) > 1 else doubt)
            for number, reading in enumerate(readings)
            for doubt in self._doubts(reading, gaps[number], count)
        ]
        return Resolution(
            scores=scores,
            loadings=(mean, S),
            n_interferents=count,
            owners=np.r_[np.arange(A), np.full(C.shape[2] - A, -1)],
            fitted=fitted,
            profiles=per_unit_score(C, C.sum(axis=1) / _nonzero(mean.sum(axis=0)), mean),
            converged=curves.converged and self.standards.converged,
            std=errors / _nonzero(self.slopes),
            doubts=tuple(doubts),
        )

    def _doubts(self, reading: Reading, gaps: Array, count: int) -> list[str]:
        doubts = []
        if reading.n_found > count:
            doubts.append(
                f"The run holds {reading.n_found} compounds that the standards lack, but "
                f"{count} were modelled. Raise n_interferents, or set it to 'auto'."
            )
        for a, match in enumerate(reading.matches):
            size = max(abs(match.area), _SMALL_PEAK * self.largest[a], np.finfo(float).tiny)
            usual = self.standards.matchers[a].shape.width_scatter
            if match.misfit > _DOUBTFUL / 2 * size + 2 * self.usual_misfit[a]:
                doubts.append(
                    f"Signal with the spectrum of analyte {a} does not form one peak like the "
                    "standards': an interferent may share that spectrum, or the peak is "
                    "distorted. Inspect the profiles, and improve the separation."
                )
            elif match.widening > max(4 * usual, _WIDER) and match.area > _DOUBTFUL * size:
                doubts.append(
                    f"The peak of analyte {a} is {match.widening:.0%} wider than in the standards: "
                    "it may hide a compound with the same spectrum. Check the column, or run a "
                    "standard beside this sample."
                )
            elif match.std > max(_DOUBTFUL * size, 3 * match.noise):
                doubts.append(
                    f"Rotational ambiguity: concentrations of analyte {a} that differ by "
                    f"{2 * match.std / _nonzero(self.slopes)[a]:.2g} fit about as well, because "
                    "another compound elutes with it. Improve the separation."
                )
            elif gaps[a] > max(_DOUBTFUL * size, 3 * match.noise):
                doubts.append(
                    f"Rotational ambiguity: a peak of the standards' shape would change analyte "
                    f"{a} by {gaps[a] / _nonzero(self.slopes)[a]:.2g}. Use MCRALS with "
                    "match_peaks=True."
                )
            if match.outside > 0.4 and match.area > 3 * match.std:
                doubts.append(
                    f"{match.outside:.0%} of the peak of analyte {a} lies outside the window, so "
                    "its area is extrapolated. Widen the window."
                )
        return doubts


def _nonzero(values: Array) -> Array:
    return np.where(values != 0, values, 1)


def _field(readings: list[Reading], name: str) -> Array:
    return np.array([[getattr(match, name) for match in reading.matches] for reading in readings])


def _baselines(readings: list[Reading]) -> Array:
    return np.array([reading.baseline for reading in readings])
