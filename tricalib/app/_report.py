"""``report.html``: one page that needs no other file."""

import base64
import hashlib
import os
import platform
import shlex
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import cache
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import numpy as np

from tricalib import __version__
from tricalib._extras import require
from tricalib.app import _pictures
from tricalib.app._messages import counted, listed
from tricalib.app._models import method_of
from tricalib.app._results import Result, rounded, summarise_flags
from tricalib.app._run import Run, progress_bar

_PACKAGES = (
    *("numpy", "scipy", "scikit-learn", "tensorly", "pandas", "xarray", "openpyxl", "h5py"),
    *("rainbow-api", "pybaselines", "matplotlib"),
)
# These change nothing in the results.
_UNSTATED = ("progress", "sample_shape", "axes", "estimator")


def command_line(argv: Sequence[str]) -> str:
    """The command as it would be typed on this system."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["tricalib", *argv])


def render(run: Run, results: Sequence[Result], table: bytes, argv: Sequence[str]) -> bytes:
    """The page; ``table`` is the ``results.csv`` that goes with it."""
    script, study = _asset("report.js"), run.study
    by_sample: dict[str, list[Result]] = {}
    for result in results:
        by_sample.setdefault(result.sample, []).append(result)
    drawn = {
        study.unknown_names[n]: _pictures.of_unknown(run, n)
        for n in progress_bar("Drawing", _to_draw(run, by_sample))
    }
    page = _template().render(
        style=_asset("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        sheet=run.options.sheet.name,
        time=datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %z"),
        method=method_of(run.options),
        study=study,
        grid=_grid(study.standards),
        results=results,
        by_sample=by_sample,
        diluted=any(result.dilution != 1 for result in results),
        units={a: "" if study.units.get(a, "") in a else study.units[a] for a in study.analytes},
        flags=summarise_flags(results),
        warnings=run.warnings,
        notes=run.notes,
        standards=_standards(run),
        cross_validated=hasattr(run.model, "cross_validated_"),
        standard_pictures=_pictures.of_standards(run),
        drawn=drawn,
        anchors={name: f"unknown-{n}" for n, name in enumerate(drawn)},
        command=command_line(argv),
        folder=Path.cwd(),
        settings=_settings(run),
        versions=_versions(),
        checksums={_beside(run.options.sheet, path): sha for path, sha in run.checksums.items()},
        table_checksum=hashlib.sha256(table).hexdigest(),
    )
    return str(page).encode(errors="backslashreplace")  # a path need not be valid Unicode


@cache
def _template() -> Any:
    jinja2 = require("jinja2", "The report")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(counted=counted, listed=listed, rounded=rounded)
    return environment.from_string(_asset("report.html"))


def _asset(name: str) -> str:
    return (resources.files("tricalib.app") / name).read_text(encoding="utf-8")


def _to_draw(run: Run, by_sample: dict[str, list[Result]]) -> list[int]:
    """Those asked for, then the doubtful, then those with other flags, then the rest."""
    names, shown = run.study.unknown_names, set(run.shown)

    def rank(n: int) -> tuple[bool, bool, int]:
        own = by_sample[names[n]]
        flagged = sum(len(result.remarks) for result in own)
        return names[n] not in shown, not any(result.doubtful for result in own), -flagged

    return sorted(range(len(names)), key=rank)[: max(run.options.pictures, len(shown))]


def _grid(samples: Any) -> str:
    sides = []
    for dim in samples.dims[1:]:
        axis = samples[dim]
        span = f" {axis.values[0]:g} to {axis.values[-1]:g} {axis.attrs.get('units', '')}".rstrip()
        sides.append(f"{dim}{span * (dim in samples.coords)} ({len(axis)} points)")
    return " by ".join(sides)


def _standards(run: Run) -> list[dict[str, Any]]:
    """Each standard's stated concentrations, and those that the model reads in it."""
    model, stated = run.model, run.study.concentrations.to_numpy()
    read = getattr(model, "cross_validated_", np.full(stated.shape, np.nan))
    if hasattr(model, "signals_"):
        with np.errstate(all="ignore"):
            read = (model.signals_ - model.intercept_) / model.slope_
    precision = stated.max(axis=0) / 100
    return [
        {
            "name": name,
            "off": n in getattr(model, "outliers_", ()),
            "levels": [
                (f"{level:.6g}", rounded(found, step))
                for level, found, step in zip(stated[n], read[n], precision, strict=True)
            ],
        }
        for n, name in enumerate(run.study.standard_names)
    ]


def _settings(run: Run) -> list[tuple[str, str]]:
    """Every parameter of every step, defaults too, as they may differ between versions."""

    def shown(value: Any) -> str:
        return "(from the input files)" if hasattr(value, "ndim") else repr(value)

    steps = [*run.corrections, run.model, getattr(run.model, "estimator", None)]
    return [
        (
            type(step).__name__,
            ", ".join(
                f"{name}={shown(value)}"
                for name, value in step.get_params(deep=False).items()
                if name not in _UNSTATED
            ),
        )
        for step in steps
        if step is not None
    ]


@cache
def _versions() -> dict[str, str]:
    versions = {"tricalib": __version__, "Python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions | {"system": f"{platform.system()} {platform.machine()}"}


def _beside(sheet: Path, path: Path) -> str:
    """``path`` from the folder of the sheet, if it lies there."""
    folder = sheet.parent.resolve()
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()
