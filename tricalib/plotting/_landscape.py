"""One matrix as a map: a sample, or what a model leaves of it."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tricalib._typing import Array
from tricalib.plotting._canvas import PLAIN, components_of, label, panel, sample_axes, with_unit

if TYPE_CHECKING:
    from tricalib.calibration._analysis import Analysis


class LandscapeDisplay:
    """A sample as a map, with mode 1 (time or emission) across. Missing cells are grey.

    Parameters
    ----------
    sample : array-like of shape (I, J)
        A ``DataArray`` brings its own axes and units.
    axes : DataArray or two (name, values) pairs, optional
        Such as an estimator's ``sample_axes_``.
    title : str, optional

    Attributes
    ----------
    mesh_, colorbar_, ax_, figure_

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from tricalib.datasets import make_eem
    >>> study = make_eem(random_state=0)
    >>> axes = [("emission (nm)", study.axes[0]), ("excitation (nm)", study.axes[1])]
    >>> display = LandscapeDisplay.from_sample(study.unknowns[0], axes=axes, ax=Figure().subplots())
    >>> display.ax_.get_xlabel()
    'emission (nm)'
    """

    _quantity = "signal"

    def __init__(self, sample: ArrayLike, *, axes: Any = None, title: str | None = None) -> None:
        self.sample = sample
        self.axes = axes
        self.title = title

    @classmethod
    def from_sample(
        cls,
        sample: ArrayLike,
        *,
        axes: Any = None,
        title: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw one matrix; ``style`` goes to `plot`."""
        return cls(sample, axes=axes, title=title).plot(ax, **style)

    def _colours(self, values: Array) -> dict[str, Any]:
        return {"cmap": "viridis"}

    def plot(self, ax: Any = None, *, colorbar: bool = True, **style: Any) -> Self:
        """Draw on ``ax``. ``style`` goes to ``pcolormesh``: ``vmax`` tames bright scatter."""
        values: Any = np.ma.masked_invalid(np.ma.asarray(self.sample, dtype=float))
        if values.ndim != 2 or not values.size:
            raise ValueError(
                f"A map shows one sample of shape (I, J), but got shape {values.shape}. "
                "Pick one, such as X[0]."
            )
        own = self.sample if hasattr(self.sample, "dims") else None
        across, up = sample_axes(own if self.axes is None else self.axes, values.shape)
        self.ax_ = ax = panel(ax)
        self.figure_ = ax.figure
        usual = self._colours(values)
        if "norm" in style:
            usual = {"cmap": usual["cmap"]}
        options = {"shading": "nearest", "rasterized": True, **usual, **style}
        self.mesh_ = ax.pcolormesh(across.values, up.values, values.T, **options)
        ax.set_facecolor("0.6")
        label(ax, across.name, up.name, self.title)
        self.colorbar_ = None
        if colorbar:
            low, high = self.mesh_.get_clim()
            beyond = np.any(values.compressed() < low) + 2 * np.any(values.compressed() > high)
            extend = ("neither", "min", "max", "both")[beyond]
            self.colorbar_ = ax.figure.colorbar(self.mesh_, ax=ax, extend=extend)
            labelled = self.axes if own is None else own
            name = with_unit(self._quantity, getattr(labelled, "attrs", {}).get("units"))
            self.colorbar_.set_label(name + "; grey is missing" * bool(values.mask.any()), **PLAIN)
        return self


class ResidualDisplay(LandscapeDisplay):
    """A sample less its model: red where the sample is higher, blue where it is lower.

    A good model leaves even speckle. A patch is a compound left out, a red and blue pair is a
    peak that has moved, and a diagonal ridge is scatter. The parameters and attributes are those
    of `LandscapeDisplay`.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from tricalib import SecondOrderCalibrator
    >>> from tricalib.datasets import make_eem
    >>> study = make_eem(random_state=0)
    >>> calibrator = SecondOrderCalibrator().fit(study.standards, study.concentrations)
    >>> analysis = calibrator.analyze(study.unknowns)
    >>> ResidualDisplay.from_analysis(analysis, 2, ax=Figure().subplots()).ax_.get_title()
    'Residual of unknown 2'
    """

    _quantity = "measured less model"

    def _colours(self, values: Array) -> dict[str, Any]:
        reach = float(np.abs(np.ma.filled(values, 0)).max()) or 1.0
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}

    @classmethod
    def from_analysis(
        cls,
        analysis: "Analysis",
        unknown: int = 0,
        *,
        axes: Any = None,
        title: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the residual of one unknown of `SecondOrderCalibrator.analyze`."""
        return cls(
            components_of(analysis, unknown).residual,
            axes=analysis.axes if axes is None else axes,
            title=f"Residual of unknown {unknown}" if title is None else title,
        ).plot(ax, **style)
