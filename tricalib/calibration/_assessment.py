"""From readings to concentrations, their errors and their flags."""

import re
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tricalib._typing import Array
from tricalib.algebra._threads import blas_threads
from tricalib.calibration._flags import FLAGS, Flag
from tricalib.calibration._line import POOR_LINE, Design, Lines, beyond_noise, widening
from tricalib.calibration._readings import Components, Detail, Readings

FIGURES = ("concentration", "std", "lod", "loq", "sensitivity", "selectivity")
# Structure left in the residual moves a signal by at most structure * gain. That bound is
# taken as two standard errors.
_BOUND_TO_STD = 0.5


class Reader(Protocol):
    @property
    def batch_cells(self) -> int: ...

    def read(self, X: Array, detail: Detail) -> list[tuple[Array, Readings]]: ...


class Results(NamedTuple):
    """``figures`` is ``(m, len(FIGURES), n_analytes)``; the rest has one entry an unknown."""

    figures: Array
    n_interferents: Array
    flags: list[tuple[Flag, ...]]
    components: list[Components | None]
    errors: list[Exception]


@dataclass
class Quantifier:
    """All that is needed to quantify unknowns, and all that a worker is sent.

    ``noise`` and ``misfit`` are the deviation and the relative length of the standards'
    residual. ``response`` is the length of each analyte's response at unit concentration, and
    ``expected`` the scatter about its line that noise alone would cause. ``poor_line`` marks
    the analytes whose line is poor in the standards alone.
    """

    reader: Reader
    design: Design
    analytes: list[str]
    noise: float
    misfit: float
    response: Array
    expected: Array
    n_cells: int
    poor_line: Array | bool = False

    def __call__(self, X: Array, detail: Detail, pooled: bool = False) -> Results:
        m = len(X)
        figures = np.full((m, len(FIGURES), len(self.analytes)), np.nan)
        results = Results(figures, np.zeros(m, int), [()] * m, [None] * m, [])
        with blas_threads():
            self._fill(results, X, np.arange(m), detail, pooled)
        return results

    def _fill(self, results: Results, X: Array, rows: Array, detail: Detail, pooled: bool) -> None:
        try:
            groups = self.reader.read(X, detail)
        except Exception as error:  # one unknown, whatever its trouble, must not lose the others
            if len(X) > 1 and not pooled:
                for half in (slice(len(X) // 2), slice(len(X) // 2, None)):
                    self._fill(results, X[half], rows[half], detail, pooled)
                return
            results.errors.extend([error] * len(X))
            for row in rows:
                results.flags[row] = (Flag("failed", None, f"{FLAGS['failed'][1]} ({error})"),)
            return
        for among, readings in groups:
            figures, masks = self._assess(readings)
            results.figures[rows[among]] = figures
            results.n_interferents[rows[among]] = readings.n_interferents
            for row, flags in zip(rows[among], self._flags(masks, readings), strict=True):
                results.flags[row] = flags
            for row, components in zip(rows[among], readings.components, strict=False):
                results.components[row] = components

    def _excess_scatter(self, lines: Lines, concentration: Array | float) -> Array:
        """The variance from the standards' scatter beyond what noise explains, if proven."""
        design, freedom = self.design, np.maximum(self.design.freedom, 1)
        proven = beyond_noise(design.typical_scatter(lines) ** 2, self.expected**2, freedom)
        seen = lines.scatter**2 * (design.variance(concentration) + design.leverage(concentration))
        explained = self.expected**2 * (1 + design.noise_leverage(concentration))
        excess = np.maximum(seen - explained, 0) * widening(design.freedom_at(concentration))
        return np.where(proven, excess, 0)

    def _assess(self, readings: Readings) -> tuple[Array, dict[str, Array]]:
        design = self.design
        lines = design.fit(readings.standards)
        found = lines.read(readings.signal)
        sensitivity = np.abs(lines.slope) / np.maximum(readings.gain, 1e-300)
        silent = (readings.noise <= 1e-6 * self.noise) & (not readings.own_std)  # an empty sample
        noise = np.where(silent, self.noise, readings.noise)
        own = (noise[:, None] / sensitivity) ** 2
        of_line = own if readings.own_std else (self.noise / sensitivity) ** 2
        structure = 0 if readings.own_std else _BOUND_TO_STD * readings.structure[:, None]
        constant = own + (structure / sensitivity) ** 2 + readings.extrapolation * of_line
        std, at_zero = (
            np.sqrt(constant + design.noise_leverage(c) * of_line + self._excess_scatter(lines, c))
            for c in (found, 0.0)
        )
        # Where another sound model lies far off, the interval reaches over to it.
        gap = np.abs(lines.read(readings.rival) - found)
        noise_only = np.sqrt(own + design.noise_leverage(found) * of_line)
        std = np.where(gap > 2.5 * std, _BOUND_TO_STD * gap + noise_only, std)
        lod, loq = 3.3 * at_zero, 10 * at_zero

        top = design.levels.max(axis=0)
        bottom = design.levels.min(axis=0) * design.has_intercept
        slack = 1e-6 * top  # what rounding leaves of a zero on noise-free data
        usual = np.maximum(self.noise, (self.misfit + 1e-6) * readings.length / self.n_cells**0.5)
        lost = design.relative_scatter(lines) > POOR_LINE
        lost &= design.typical_scatter(lines) > 3 * self.expected
        masks = readings.flags | {
            "profile_changed": readings.flags.get("profile_changed", False)
            | (lost & ~np.asarray(self.poor_line))
            | ~np.isfinite(found),
            "poor_line": lost & self.poor_line,
            "large_residual": (readings.noise > 3 * usual)[:, None],
            "unstable": gap > np.maximum(0.25 * np.abs(found), 5 * noise_only + 0.02 * top),
            "negative": found < -4 * std - slack,
            "insensitive": (lod > top) & (found <= lod),
            "out_of_range": ((found > 1.1 * top) & (found > lod))
            | ((found < bottom - 0.1 * top) & (found > loq)),
            "below_lod": found <= lod + slack,
            "below_loq": (found > lod + slack) & (found < loq),
        }
        selectivity = np.minimum(sensitivity / self.response, 1)
        return np.stack([found, std, lod, loq, sensitivity, selectivity], axis=1), masks

    def named(self, doubt: str) -> str:
        """A method knows the analytes by number alone; this gives them their names."""
        names = {f"analyte {n}": name for n, name in enumerate(self.analytes)}
        return re.sub(r"\b[Aa]nalyte \d+\b", lambda m: names.get(m[0].lower(), m[0]), doubt)

    def _flags(self, masks: dict[str, Array], readings: Readings) -> list[tuple[Flag, ...]]:
        doubts = tuple(Flag("doubtful", None, self.named(doubt)) for doubt in readings.doubts)
        flags = [doubts] * len(readings.signal)
        doubted = np.full(readings.signal.shape, bool(doubts))
        for code in filter(masks.__contains__, FLAGS):  # the grave ones come first
            mask = masks[code]
            if code in ("insensitive", "below_lod", "below_loq"):
                mask = mask & ~doubted  # "not detected" is no advice for a doubtful result
            if FLAGS[code][0]:
                doubted |= mask
            whole = code in ("not_converged", "not_trilinear", "large_residual")
            for row, column in np.argwhere(mask):
                flags[row] += (Flag(code, None if whole else self.analytes[column]),)
        return flags
