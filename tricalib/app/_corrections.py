"""The windows and corrections that the options describe, in the order in which they apply."""

import math
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from sklearn.pipeline import Pipeline, make_pipeline

from tricalib._extras import require
from tricalib.app._absorbance import read_absorbance
from tricalib.app._messages import listed
from tricalib.app._options import AXES, BANDS, flag
from tricalib.io import MeasuredStudy
from tricalib.preprocessing import (
    BaselineCorrection,
    Crop,
    InnerFilterCorrection,
    RamanNormalization,
    RetentionAlignment,
    ScatterRemoval,
)

# Each correction, the kind of data it is for, and the options that tune it.
_CORRECTIONS = {
    "baseline": ("chromatogram", ("baseline_method",)),
    "align": ("chromatogram", ("max_shift",)),
    "scatter": ("eem", (*BANDS, "raman_shift", "zero_below")),
    "absorbance": ("eem", ("path_length",)),
    "raman_normalize": ("eem", ("raman_excitation",)),
}


def check_corrections(options: Namespace) -> None:
    """Refuse an option that would have no effect."""
    for correction, (_, tuning) in _CORRECTIONS.items():
        for name in tuning:
            value = getattr(options, name)
            if value is not None and value is not False and not getattr(options, correction):
                raise ValueError(f"{flag(name)} has no effect without {flag(correction)}. Add it.")


def make_corrections(options: Namespace, study: MeasuredStudy) -> Pipeline | None:
    for correction, (kind, _) in _CORRECTIONS.items():
        if getattr(options, correction) and study.kind not in (kind, None):
            raise ValueError(
                f"{flag(correction)} is not for files of {_axes_of(study)}. Leave it out or, if "
                "those are not their axes, set --rows."
            )
    steps = list(_steps(options, study))
    return make_pipeline(*steps) if steps else None


def _axes_of(study: MeasuredStudy) -> str:
    return " by ".join(map(str, study.standards.dims[1:]))


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _steps(options: Namespace, study: MeasuredStudy) -> Iterator[Any]:
    names = study.standard_names + study.unknown_names
    crops = _crops(options, study)
    if options.raman_normalize:
        yield RamanNormalization(
            _blanks(study, names), **_given(excitation=options.raman_excitation)
        )
    if "mode2" in crops:
        yield crops["mode2"]
    if options.baseline:  # it needs the empty scans that the window drops
        yield BaselineCorrection(**_given(method=options.baseline_method))
    if "mode1" in crops:
        yield crops["mode1"]
    if options.align:
        yield RetentionAlignment(options.max_shift)
    if options.absorbance:
        files = {name: study.files[name] for name in names}
        spectra = read_absorbance(options.absorbance, files, options.decimal, options.encoding)
        yield InnerFilterCorrection(spectra, **_given(path_length=options.path_length))
    if options.scatter:
        widths = _given(**{band: getattr(options, band) for band in BANDS})
        widths |= {band: None for band, width in widths.items() if width == "off"}
        yield ScatterRemoval(
            options.scatter,
            **widths,
            **_given(raman_shift=options.raman_shift),
            zero_below=options.zero_below,
        )


def _crops(options: Namespace, study: MeasuredStudy) -> dict[str, Crop]:
    samples, crops = study.standards, {}
    modes = {"mode1": samples.dims[1], "mode2": samples.dims[2]}
    for name in AXES:
        if (window := getattr(options, name)) is None:
            continue
        mode = next((mode for mode, dim in modes.items() if name in (mode, dim)), None)
        if mode is None:
            raise ValueError(
                f"{flag(name)} does not fit files of {_axes_of(study)}. Use those names or, if "
                "they are wrong, set --rows."
            )
        if mode in crops:
            raise ValueError(f"--{mode} and --{modes[mode]} are the same window. Give one.")
        axis = samples[modes[mode]]  # without coordinates, these are the positions from 0
        low, high = (
            default if limit is None else limit
            for limit, default in zip(window, (-math.inf, math.inf), strict=True)
        )
        if int(((axis >= low) & (axis <= high)).sum()) < 2:
            raise ValueError(
                f"{flag(name)} keeps fewer than two points of an axis that runs from "
                f"{float(axis[0]):g} to {float(axis[-1]):g}. Give limits within that."
            )
        by = "value"
        if modes[mode] not in samples.coords:
            by, window = "index", (math.ceil(max(low, 0)), math.floor(min(high, len(axis))) + 1)
        crops[mode] = Crop(**{mode: window}, by=by)
    return crops


def _blanks(study: MeasuredStudy, names: list[str]) -> Any:
    if bare := [name for name in names if name not in study.blanks]:
        raise ValueError(
            f"--raman-normalize needs a blank of pure water for each sample, and there is none "
            f"for {listed(bare)}. Name its file in the sheet's column 'blank'."
        )
    blanks = require("xarray", "Reading files").concat([study.blanks[n] for n in names], "sample")
    return blanks.assign_coords(sample=names)
