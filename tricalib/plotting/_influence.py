"""Each sample's residual against its leverage."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from tricalib.diagnostics import SampleInfluence
from tricalib.plotting._canvas import BLUE, GREY, RED, label, legend, name_points, names_for, panel


class InfluenceDisplay:
    """Residual against leverage. Samples above the line do not fit; those to the right steer.

    Parameters
    ----------
    influence : SampleInfluence
        From `tricalib.diagnostics.sample_influence`.
    names : sequence of str, optional
        One for each sample. Those beyond a limit are named.

    Attributes
    ----------
    samples_, outliers_ : Line2D
    ax_, figure_

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from tricalib.datasets import make_eem
    >>> from tricalib.diagnostics import sample_influence
    >>> influence = sample_influence(make_eem(random_state=0).X)
    >>> InfluenceDisplay.from_influence(influence, ax=Figure().subplots()).ax_.get_xlabel()
    'leverage'
    """

    def __init__(self, influence: SampleInfluence, *, names: Sequence[str] | None = None) -> None:
        self.influence = influence
        self.names = names

    @classmethod
    def from_influence(
        cls, influence: SampleInfluence, *, names: Sequence[str] | None = None, ax: Any = None
    ) -> Self:
        """Draw the result of ``sample_influence``."""
        return cls(influence, names=names).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``."""
        found = self.influence
        if not isinstance(found, SampleInfluence):
            raise TypeError(f"Pass the result of sample_influence(X), not {type(found).__name__}.")
        x, y, off = found.leverage, found.residual_ratio, found.outliers
        names = names_for(self.names, len(x), "samples")
        self.ax_ = ax = panel(ax)
        self.figure_ = ax.figure
        (self.samples_,) = ax.plot(np.delete(x, off), np.delete(y, off), "o", color=BLUE, ms=4.5)
        (self.outliers_,) = ax.plot(x[off], y[off], "X", color=RED, ms=7)
        limit = ax.axhline(found.residual_limit, color=GREY, linestyle=":", linewidth=1)
        ax.axvline(found.leverage_limit, color=GREY, linestyle=":", linewidth=1)
        ax.set(xlim=(0, 1.05), ylim=(0, 1.15 * max(y.max(), found.residual_limit)))
        named = np.union1d(off, found.high_leverage)
        name_points(ax, x[named], y[named], [names[n] for n in named], "0.15")
        entries = [(self.samples_, "samples"), (limit, "limits")]
        legend(ax, entries + [(self.outliers_, "outliers")] * bool(len(off)))
        label(ax, "leverage", "residual over the usual")
        return self
