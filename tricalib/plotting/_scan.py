"""The criteria of a scan over the number of components."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tricalib.diagnostics import ComponentScan
from tricalib.diagnostics._recommend import CONSISTENT, REPRODUCED
from tricalib.plotting._canvas import BLUE, GREEN, GREY, RED, label, legend, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ComponentScanDisplay:
    """Four criteria against the number of components, with the recommended number marked.

    Parameters
    ----------
    scan : ComponentScan
        From `tricalib.diagnostics.scan_components`.

    Attributes
    ----------
    lines_ : list of Line2D
        Unexplained variance, residual noise, core consistency and split-half agreement.
    ax_ : ndarray of Axes, shape (2, 2)
    figure_

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from tricalib.datasets import make_eem
    >>> from tricalib.diagnostics import scan_components
    >>> scan = scan_components(make_eem(2, 1, random_state=0).X)
    >>> ComponentScanDisplay.from_scan(scan, ax=Figure().subplots(2, 2)).ax_[1, 0].get_ylabel()
    'core consistency (%)'
    """

    def __init__(self, scan: ComponentScan) -> None:
        self.scan = scan

    @classmethod
    def from_scan(cls, scan: ComponentScan, *, ax: Any = None) -> Self:
        """Draw the result of ``scan_components``."""
        return cls(scan).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on four axes, or on one, which is divided."""
        scan = self.scan
        if not isinstance(scan, ComponentScan):
            raise TypeError(f"Pass the result of scan_components(X), not {type(scan).__name__}.")
        four = panels(ax, (2, 2), (8.5, 6.0))
        self.ax_, self.figure_, self.lines_ = np.reshape(np.array(four), (2, 2)), four[0].figure, []
        N, stopped = scan.n_components, ~scan.converged
        criteria = {
            "unexplained variance (%)": np.maximum(100 - scan.explained_variance, 1e-14),
            "residual noise": scan.residual_noise,
            "core consistency (%)": np.maximum(scan.core_consistency, 0),
            "split-half agreement": scan.split_half,
        }
        for where, (name, values) in zip(four, criteria.items(), strict=True):
            colour = RED if scan.doubtful else GREEN
            mark = where.axvline(scan.recommended, color=colour, linewidth=7, alpha=0.25)
            self.lines_ += where.plot(N, values, "o-", color=BLUE, markersize=4.5)
            (rings,) = where.plot(N[stopped], values[stopped], "o", color=RED, mfc="none", ms=10)
            where.set_xticks(N[:: 1 + len(N) // 13])
            where.set_xlim(N[0] - 0.5, N[-1] + 0.5)
            label(where, "number of components", name)
            if np.isnan(values).all():
                where.text(0.5, 0.5, "not computed", ha="center", transform=where.transAxes)
            if where is four[0]:
                text = f"recommended: {scan.recommended}" + " (doubtful)" * scan.doubtful
                legend(where, [(mark, text)] + [(rings, "not converged")] * int(stopped.any()))
        for where, line in zip(four[:2], self.lines_, strict=False):
            if np.any(np.asarray(line.get_ydata()) > 0):
                where.set_yscale("log")
        below = N[scan.core_consistency < 0]
        (arrows,) = four[2].plot(below, 0 * below, "v", color=BLUE, markersize=9)
        _threshold(four[2], CONSISTENT, 100, [(arrows, "negative")] * bool(len(below)))
        _threshold(four[3], REPRODUCED, 1, [])
        return self


def _threshold(ax: "Axes", level: float, top: float, entries: list[tuple[Any, str]]) -> None:
    line = ax.axhline(level, color=GREY, linestyle=":", linewidth=1)
    ax.set_ylim(-0.06 * top, 1.06 * top)
    legend(ax, [(line, f"adequate above {level:g}"), *entries], loc="lower left")
