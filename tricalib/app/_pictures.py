"""The report's figures, as SVG, whose text the browser can set in any script."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from tricalib._extras import require
from tricalib.app._run import Run
from tricalib.io._problems import one_line
from tricalib.plotting import (
    CalibrationLineDisplay,
    LandscapeDisplay,
    ProfilesDisplay,
    ResidualDisplay,
)

_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "tricalib", "font.size": 9.5}
_HALF, _WHOLE = (5.2, 3.6), (10.4, 3.0)
_LONGEST_LINE = 60
_MOST_VECTOR_POINTS = 100


class Picture(NamedTuple):
    """``source`` is a data URL, or empty if the picture could not be drawn."""

    source: str
    description: str
    wide: bool


def of_standards(run: Run) -> list[Picture]:
    model, study = run.model, run.study

    def line(n: int, analyte: str) -> Picture:
        def draw(figure: Any) -> None:
            display = CalibrationLineDisplay.from_estimator(
                model,
                run.analysis if study.unknown_names else None,
                analyte=n,
                unit=study.units.get(analyte),
                standard_names=study.standard_names,
                unknown_names=study.unknown_names or None,
                ax=figure.subplots(),
            )
            for artist in (part for bars in display.unknowns_ for part in bars.get_children()):
                artist.set_rasterized(len(study.unknowns) > _MOST_VECTOR_POINTS)

        return _picture(f"Calibration line of {analyte}", _HALF, draw)

    def profiles(figure: Any) -> None:
        title = "Profiles in the standards"
        ax = figure.subplots(1, 2)
        ProfilesDisplay.from_estimator(model, axes=study.standards, title=title, ax=ax)

    def landscape(figure: Any) -> None:
        mean = study.standards.mean("sample", keep_attrs=True)
        LandscapeDisplay.from_sample(mean, title="Mean of the standards", ax=figure.subplots())

    pictures = [line(*each) for each in enumerate(study.analytes) if hasattr(model, "signals_")]
    pictures.append(_picture("Map of the mean of the standards", _HALF, landscape))
    if hasattr(model, "loadings_"):
        pictures.append(_picture("Profiles resolved in the standards", _WHOLE, profiles))
    return pictures


def of_unknown(run: Run, n: int) -> list[Picture]:
    sample, name = run.study.unknowns[n], run.study.unknown_names[n]

    def landscape(figure: Any) -> None:
        title = "Sample, after corrections" if run.corrections else "Sample"
        LandscapeDisplay.from_sample(sample, title=title, ax=figure.subplots())

    def residual(figure: Any) -> None:
        ax = figure.subplots()
        ResidualDisplay.from_analysis(run.analysis, n, axes=sample, title="Residual", ax=ax)

    def profiles(figure: Any) -> None:
        ax = figure.subplots(1, 2)
        ProfilesDisplay.from_analysis(run.analysis, n, axes=sample, title="Profiles", ax=ax)

    pictures = [_picture(f"Map of {name}", _HALF, landscape)]
    if run.analysis.profiles[n] is not None:
        pictures.append(_picture(f"Residual of {name}", _HALF, residual))
        pictures.append(_picture(f"Profiles resolved in {name}", _WHOLE, profiles))
    return pictures


def _picture(description: str, size: Sequence[float], draw: Callable[[Any], None]) -> Picture:
    style = require("matplotlib.style", "The report")
    stream = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that matplotlib's font lacks, and tight layouts
        try:
            figure = require("matplotlib.figure", "The report").Figure(size, layout="constrained")
            draw(figure)
            _tidy_names(figure)
            figure.savefig(stream, format="svg", dpi=100, metadata={"Date": None, "Creator": None})
        except Exception as error:  # the results must not be lost for want of a picture
            return Picture("", f"{description}: it could not be drawn ({error})", size == _WHOLE)
    source = "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()
    return Picture(source, description, size == _WHOLE)


def _tidy_names(figure: Any) -> None:
    """A control character would spoil the SVG, and a long name would crowd out the plot."""
    for ax in figure.axes:
        legend = ax.get_legend()
        labels = [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        for label in labels + (legend.get_texts() if legend else []):
            text = one_line(label.get_text())
            label.set_text(text if len(text) <= _LONGEST_LINE else text[:_LONGEST_LINE] + "...")
