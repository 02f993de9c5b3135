"""What a method minimises: GRCM's error surface and a constrained model's loss profile."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tricalib.plotting._canvas import (
    BLUE,
    GREEN,
    GREY,
    PLAIN,
    RED,
    label,
    legend,
    panel,
    position,
    with_unit,
)


def _method(estimator: Any, name: str, owner: str) -> Any:
    """A method of an estimator, or of the decomposition inside a fitted calibrator."""
    inner = getattr(estimator, "estimator_", estimator)
    if not hasattr(inner, name):
        raise TypeError(
            f"{type(estimator).__name__} has no {name}. Pass a fitted {owner}, or a fitted "
            "SecondOrderCalibrator that uses one."
        )
    return getattr(inner, name)


class ErrorSurfaceDisplay:
    """The error of `GRCM`'s reference curves over centre and width. Each compound is a dark spot.

    Parameters
    ----------
    centres, widths : array-like
        In scans.
    errors : array-like of shape (n_widths, n_centres)
    peaks : array-like of shape (N, 2), optional
        The centre and width of each fitted peak.
    rejected : array-like of shape (n, 2), optional
        The same for the minima that the data did not support.
    title : str, optional

    Attributes
    ----------
    mesh_, colorbar_, peaks_, ax_, figure_

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from tricalib import GRCM
    >>> from tricalib.datasets import make_seven_peaks
    >>> model = GRCM(solver="grid").fit(make_seven_peaks(snr=50, random_state=0).X)
    >>> len(ErrorSurfaceDisplay.from_estimator(model, ax=Figure().subplots()).peaks_.get_xdata())
    7
    """

    def __init__(
        self,
        centres: ArrayLike,
        widths: ArrayLike,
        errors: ArrayLike,
        *,
        peaks: ArrayLike | None = None,
        rejected: ArrayLike | None = None,
        title: str | None = None,
    ) -> None:
        self.centres = centres
        self.widths = widths
        self.errors = errors
        self.peaks = peaks
        self.rejected = rejected
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        sample: int = 0,
        *,
        title: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw one run of a fitted `GRCM`, or one standard of a calibrator that uses it."""
        surface = _method(estimator, "error_surface", "GRCM")(sample)
        model = getattr(estimator, "estimator_", estimator)

        def places(peaks: Any) -> Any:  # a bi-Gaussian peak has two widths
            widths = peaks[:, 1 : 3 if model.curve == "bigaussian" else 2]
            return np.column_stack([peaks[:, 0], widths.mean(axis=1)])

        minima = model.minima_.get(sample)
        return cls(
            *surface,
            peaks=places(model.peaks_[sample]),
            rejected=None if minima is None else places(minima.peaks[~minima.accepted]),
            title=f"Error surface of run {sample}" if title is None else title,
        ).plot(ax, **style)

    def plot(self, ax: Any = None, *, colorbar: bool = True, **style: Any) -> Self:
        """Draw on ``ax``. ``style`` goes to ``pcolormesh``."""
        centres, widths, errors = map(np.asarray, (self.centres, self.widths, self.errors))
        if errors.shape != (len(widths), len(centres)):
            raise ValueError(
                f"errors has shape {errors.shape}; give a row for each of the {len(widths)} "
                f"widths and a column for each of the {len(centres)} centres."
            )
        self.ax_ = ax = panel(ax)
        self.figure_ = ax.figure
        options = {"shading": "nearest", "norm": "log", "cmap": "viridis", "rasterized": True}
        self.mesh_ = ax.pcolormesh(centres, widths, errors, **(options | style))
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        peaks, rejected = (
            np.reshape(() if points is None else points, (-1, 2))
            for points in (self.peaks, self.rejected)
        )
        (self.peaks_,) = ax.plot(*peaks.T, "o", color=RED, mfc="none", ms=9, mew=1.3)
        (crosses,) = ax.plot(*rejected.T, "x", color="black", ms=6)
        marks = (self.peaks_, "fitted peaks", peaks), (crosses, "rejected minima", rejected)
        legend(ax, [(mark, name) for mark, name, points in marks if len(points)], loc="lower right")
        label(ax, "centre (scan)", "width (scans)", self.title)
        self.colorbar_ = None
        if colorbar:
            self.colorbar_ = ax.figure.colorbar(self.mesh_, ax=ax)
            self.colorbar_.set_label("error of the reference curve", **PLAIN)
        return self


class LossProfileDisplay:
    """The loss of a `ConstrainedTucker3` model at each trial concentration of one analyte.

    A narrow valley is a well determined concentration; a flat floor or a second valley is not.

    Parameters
    ----------
    profile : LossProfile
        From `ConstrainedTucker3.loss_profile`.
    unit, title : str, optional

    Attributes
    ----------
    line_, estimate_, threshold_ : Line2D
    interval_ : Rectangle
    ax_, figure_

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from tricalib import ConstrainedTucker3, SecondOrderCalibrator
    >>> from tricalib.datasets import make_fia_study
    >>> study = make_fia_study(random_state=0)
    >>> calibrator = SecondOrderCalibrator(ConstrainedTucker3("acid_base"))
    >>> calibrator = calibrator.fit(study.standards, study.concentrations)
    >>> ax = Figure().subplots()
    >>> LossProfileDisplay.from_estimator(calibrator, study.unknowns[2], ax=ax).profile.flat
    False
    """

    def __init__(self, profile: Any, *, unit: str | None = None, title: str | None = None) -> None:
        self.profile = profile
        self.unit = unit
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        unknown: ArrayLike,
        *,
        analyte: int | str = 0,
        n_interferents: int | None = None,
        unit: str | None = None,
        title: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw one unknown, of shape ``(I, J)``, for a calibrator that uses `ConstrainedTucker3`.

        ``analyte`` is a name or a column number. ``n_interferents`` is the calibrator's unless
        it is given.
        """
        loss_profile = _method(estimator, "loss_profile", "ConstrainedTucker3")
        if names := getattr(estimator, "analytes_", None):
            analyte = position(analyte, names, "analyte")
            title = names[analyte] if title is None else title
            if n_interferents is None and estimator.n_interferents != "auto":
                n_interferents = estimator.n_interferents
        profile = loss_profile(unknown, analyte, n_interferents=n_interferents)
        return cls(profile, unit=unit, title=title).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``."""
        profile = self.profile
        if not hasattr(profile, "second_minimum"):
            raise TypeError(
                f"Pass the result of ConstrainedTucker3.loss_profile, not {type(profile).__name__}."
            )
        self.ax_ = ax = panel(ax)
        self.figure_ = ax.figure
        colour = RED if profile.flat or profile.second_minimum is not None else GREEN
        low, high = profile.interval
        self.interval_ = ax.axvspan(low, high, color=colour, alpha=0.15, linewidth=0)
        (self.line_,) = ax.plot(profile.concentrations, profile.loss, ".-", color=BLUE)
        self.estimate_ = ax.axvline(profile.estimate, color=colour, linewidth=1)
        self.threshold_ = ax.axhline(profile.threshold, color=GREY, linestyle=":", linewidth=1)
        entries: list[tuple[Any, str]] = [
            (self.estimate_, f"estimate {profile.estimate:.4g}"),
            (self.interval_, f"95 % interval, {low:.4g} to {high:.4g}" + ": flat" * profile.flat),
            (self.threshold_, "highest loss that agrees with the data"),
        ]
        if profile.second_minimum is not None:
            second = ax.axvline(profile.second_minimum, color=RED, linestyle="--", linewidth=1)
            entries.append((second, f"second minimum {profile.second_minimum:.4g}"))
        if 0 < 10 * profile.loss.min() < profile.loss.max():
            ax.set_yscale("log")
        label(ax, with_unit("concentration", self.unit), "sum of squared residuals", self.title)
        legend(ax, entries)
        return self
