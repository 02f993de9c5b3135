"""A sheet and its files to standards and unknowns on one grid."""

import hashlib
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tricalib._extras import require
from tricalib._typing import Array
from tricalib.io._grid import axis_of, conflict, describe, most_typical, resample, shared_part
from tricalib.io._paths import Finder, fold, stem
from tricalib.io._problems import MAX_ARRAY_CELLS, ReadError, ReadWarning, Refusal, one_line
from tricalib.io._sample import Options, data_file, load
from tricalib.io._sheet import Entry, Findings, Sheet
from tricalib.io._sheet_cells import read_cells

if TYPE_CHECKING:
    import pandas
    import xarray

Progress = Callable[[int, int, Path], object]


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredStudy:
    """The samples of a sheet on one grid, in the order of its rows.

    Attributes
    ----------
    standards, unknowns : xarray.DataArray
        ``(sample, I, J)``, less their blanks. There may be no unknowns.
    concentrations : pandas.DataFrame
        Standards by analytes, in the solutions as measured: the sheet's value divided by the
        row's dilution factor. The columns are the sheet's headings.
    dilution : pandas.Series
        The dilution factor of each unknown. Multiply a prediction, its error and its limits by it
        to get those of the original sample.
    units : dict
        The unit of each analyte for which the sheet gives one.
    kind : {"chromatogram", "eem"} or None
    files : dict
        The path of each sample, by its name.
    blanks : dict
        The blank that was subtracted, on the same grid, by the name of each sample that has one.
    inputs : tuple of Path
        The absolute path of every file that was read, once each, the sheet first.
    notes : tuple of str
        One line for each thing that was interpolated, cropped, saturated or assumed.
    """

    standards: "xarray.DataArray"
    concentrations: "pandas.DataFrame"
    unknowns: "xarray.DataArray"
    dilution: "pandas.Series"
    units: dict[str, str]
    kind: str | None
    files: dict[str, Path]
    blanks: dict[str, "xarray.DataArray"]
    inputs: tuple[Path, ...]
    notes: tuple[str, ...]

    @property
    def analytes(self) -> list[str]:
        return list(self.concentrations.columns)

    @property
    def standard_names(self) -> list[str]:
        return list(self.concentrations.index)

    @property
    def unknown_names(self) -> list[str]:
        return list(self.dilution.index)

    def __repr__(self) -> str:
        grid = " x ".join(f"{n} {name}" for name, n in list(self.standards.sizes.items())[1:])
        return (
            f"<MeasuredStudy of {self.analytes}: {len(self.standards)} standards and "
            f"{len(self.unknowns)} unknowns, {grid}>"
        )


@dataclass(eq=False)
class _File:
    """A file, with the name and the row by which the sheet first mentions it."""

    path: Path
    name: str
    row: int
    sample: Any = None


def read_study(
    sheet: str | os.PathLike[str],
    *,
    analytes: Sequence[str] | None = None,
    empty_as_zero: bool = False,
    sheet_name: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> MeasuredStudy:
    """Read a sample sheet and the files that it lists.

    The sheet is CSV or xlsx, with a ``file`` column and one column for each analyte. A row
    without concentrations is an unknown. The columns ``sample`` (a name), ``blank`` (a file to
    subtract) and ``dilution`` (10 for a tenfold dilution) are optional. Paths are taken from the
    folder of the sheet. Grids that differ slightly are interpolated, with a warning.

    Parameters
    ----------
    sheet : str or path
    analytes : list of str, optional
        The columns that hold concentrations. By default, all that have no other meaning.
    empty_as_zero : bool, default False
        Take an empty cell as zero in a row that has other concentrations.
    sheet_name : str, optional
        The worksheet, where several list files.
    progress : callable, optional
        Called as ``progress(done, total, path)`` after each data file.
    **options
        Passed to :func:`read_sample` for every file. ``decimal`` and ``encoding`` also apply to
        the sheet.

    Returns
    -------
    MeasuredStudy

    Raises
    ------
    ReadError
        With all the problems of the sheet and of its files.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> sheet = pathlib.Path(folder.name, "sheet.csv")
    >>> _ = sheet.write_text("file,caffeine (mM),dilution\\nlow.csv,0.5,\\ntea.csv,,20\\n")
    >>> _ = sheet.with_name("low.csv").write_text("time,254,273\\n2.0,1,2\\n2.1,3,6\\n")
    >>> _ = sheet.with_name("tea.csv").write_text("time,254,273\\n2.0,2,4\\n2.1,7,12\\n")
    >>> study = read_study(sheet)
    >>> study.standards.shape, study.units, study.dilution.to_dict()
    ((1, 2, 2), {'caffeine (mM)': 'mM'}, {'tea': 20.0})
    >>> folder.cleanup()
    """
    path, settings, findings = Path(sheet), Options(**options), Findings()
    analytes = [analytes] if isinstance(analytes, str) else analytes
    try:
        cells = read_cells(path, sheet_name, settings.encoding)
    except Refusal as refusal:
        raise ReadError(refusal.line(os.fspath(sheet))) from None
    if cells.assumed_encoding:
        findings.doubts.append(
            f"The sheet is not Unicode and was read as {cells.assumed_encoding}. If names look "
            "wrong, set the option encoding or save it as UTF-8."
        )
    table = Sheet(cells, findings, analytes, settings.decimal, empty_as_zero)
    own, blanks = _locate(table.entries, Finder(path.parent), findings)
    files = list(dict.fromkeys([*own.values(), *blanks.values()]))
    _read_files(files, settings, progress, findings)
    standards = [own[e.row] for e in table.entries if e.concentrations and e.row in own]
    reference = _compare_grids(files, standards, findings)
    if findings.problems or reference is None:
        problems = sorted(findings.problems, key=lambda problem: problem.row or 0)
        raise ReadError(problem.line(os.fspath(sheet)) for problem in problems)
    _note_oddities(table.entries, own, blanks, findings)
    _regrid(files, reference, findings)
    for doubt in findings.doubts:
        warnings.warn(one_line(doubt), ReadWarning, stacklevel=2)
    return _assemble(path, table, own, blanks, findings)


def _locate(
    entries: list[Entry], finder: Finder, findings: Findings
) -> tuple[dict[int, _File], dict[int, _File]]:
    """The file and the blank of each row, by row number."""
    known: dict[object, _File] = {}
    moved = []

    def locate(name: str, row: int) -> _File:
        path, elsewhere = finder.find(name, suggest=len(findings.problems) < 50)
        path = data_file(path).resolve()
        if elsewhere:
            moved.append(name)
        status = path.stat() if os.path.exists(path) else None
        identity = (status.st_dev, status.st_ino) if status and status.st_ino else path
        return known.setdefault(identity, _File(path, name, row))

    own, blanks = {}, {}
    for entry in entries:
        try:
            file = own[entry.row] = locate(entry.file, entry.row)
            if file.row != entry.row:
                raise Refusal(
                    f"the file {entry.file!r} is repeated from row {file.row}. List each "
                    "measurement once."
                )
        except Refusal as refusal:
            findings.refuse(refusal.reason, entry.row)
    by_name = {fold(entry.name): own[entry.row] for entry in entries if entry.row in own}
    for entry in (entry for entry in entries if entry.blank):
        named = by_name.get(fold(entry.blank))
        try:
            is_name = stem(entry.blank) == entry.blank
            blanks[entry.row] = named if named and is_name else locate(entry.blank, entry.row)
        except Refusal as refusal:
            if named is None:
                findings.refuse(f"in the blank column, {refusal.reason}", entry.row)
                continue
            blanks[entry.row] = named
        if blanks[entry.row] is own.get(entry.row) and any(entry.concentrations or ()):
            findings.refuse(f"{entry.file!r} is its own blank. Name another file.", entry.row)
    if moved:
        findings.doubts.append(
            f"Not at their full paths, and taken from the folder of the sheet: {_list(moved)}."
        )
    return own, blanks


def _list(names: Sequence[str]) -> str:
    return ", ".join(dict.fromkeys(names))


def _read_files(
    files: list[_File], options: Options, progress: Progress | None, findings: Findings
) -> None:
    notes: dict[tuple[str, bool], list[str]] = {}
    cells = 0
    for done, file in enumerate(files, start=1):
        try:
            sample, doubts = load(file.path, options)
            if sample.ndim == 3 and len(sample) > 1:
                raise Refusal(
                    f"holds {len(sample)} samples, but a row stands for one. Save them singly, or "
                    "read the file with read_sample."
                )
        except Refusal as refusal:
            findings.refuse(refusal.line(file.name), file.row)
        else:
            if sample.ndim == 3:
                order = sorted(sample.dims[1:], key=("wavelength", "excitation", "mode2").count)
                sample = sample[0].transpose(*order)
            file.sample, cells = sample, cells + sample.size
            for note in sample.attrs["notes"]:
                notes.setdefault((note, note in doubts), []).append(file.name)
        if progress:
            progress(done, len(files), file.path)
        if cells > MAX_ARRAY_CELLS:
            findings.refuse(
                f"too large: the files up to here pass the limit of {MAX_ARRAY_CELLS:,} cells. "
                "Split the sheet, or export narrower ranges.",
                file.row,
            )
            break
    for (note, doubtful), names in notes.items():
        subject = "Each file" if len(names) == len(files) > 1 else _list(names)
        (findings.doubts if doubtful else findings.notes).append(f"{subject}: {note}")


def _compare_grids(files: list[_File], standards: list[_File], findings: Findings) -> _File | None:
    """The standard whose grid all take; files that cannot are problems."""
    read = [file for file in files if file.sample is not None]
    candidates = [file for file in standards if file.sample is not None] or read
    if not candidates:
        return None
    if len(candidates) < 3:  # too few for a majority, so the other files vote too
        typical = read[most_typical([file.sample for file in read])]
        agreeing = [f for f in candidates if not conflict(f.sample, typical.sample, "")]
        candidates = agreeing or candidates
    reference = candidates[most_typical([file.sample for file in candidates])]
    for file in read:
        if reason := conflict(file.sample, reference.sample, reference.name):
            findings.refuse(f"{file.name}: {reason}", file.row)
    return reference


def _note_oddities(
    entries: list[Entry], own: dict[int, _File], blanks: dict[int, _File], findings: Findings
) -> None:
    twins: dict[bytes, list[str]] = {}
    for file in own.values():
        digest = hashlib.sha256(file.sample.values.tobytes()).digest()
        twins.setdefault(digest, []).append(file.name)
    for names in (names for names in twins.values() if len(names) > 1):
        findings.doubts.append(f"{_list(names)} hold the same values. Is one a copy?")
    if len(formats := sorted({file.sample.attrs["format"] for file in own.values()})) > 1:
        findings.doubts.append(
            f"The files are of several formats ({_list(formats)}). Check that their signals are "
            "on one scale."
        )
    if blanks:
        findings.notes.append(f"A blank was subtracted from {len(blanks)} of {len(own)} samples.")
        bare = [e.name for e in entries if not e.blank and own[e.row] not in blanks.values()]
        if bare:
            findings.doubts.append(f"No blank was subtracted from {_list(bare)}, unlike the rest.")
    if diluted := [entry.name for entry in entries if entry.concentrations and entry.dilution != 1]:
        findings.doubts.append(
            f"The concentrations of the standards {_list(diluted)} were divided by their dilution "
            "factors. Leave the factor empty if the sheet gives what was measured."
        )


def _regrid(files: list[_File], reference: _File, findings: Findings) -> None:
    """Replace every file's sample by its values on the shared grid."""
    xarray = require("xarray", "Reading files")
    model = reference.sample
    values = [file.sample.values for file in files]
    coords = {}
    for mode, name in enumerate(model.dims):
        if (full := axis_of(model, mode)) is None:
            continue
        axes: list[Any] = [axis_of(file.sample, mode) for file in files]
        grid = shared_part(full, axes)
        if len(grid) < 2:
            raise ReadError(
                f"{reference.name}: fewer than two of its points of {name} lie within all the "
                "other files. Export all files with one range and step."
            )
        coords[name] = (name, grid, model[name].attrs)
        moved, cut = [], []
        for i, (file, axis) in enumerate(zip(files, axes, strict=True)):
            if not np.array_equal(axis, grid):
                values[i], interpolated = resample(values[i], axis, grid, mode)
                moved += [file.name] if interpolated else []
                cut += [file.name] if not interpolated and len(axis) > len(grid) else []
        if moved:
            findings.doubts.append(
                f"Interpolated onto the {name} axis of {reference.name}: {_list(moved)}."
            )
        if cut or len(grid) < len(full):
            findings.doubts.append(
                f"The {name} axis was cropped to what all files cover: {describe(grid)}."
            )
    attrs = {key: model.attrs[key] for key in ("kind", "units") if key in model.attrs}
    labelled = xarray.DataArray(values[0], coords, model.dims, attrs=attrs)
    for file, array in zip(files, values, strict=True):
        file.sample = labelled.copy(deep=False, data=array)


def _assemble(
    path: Path, table: Sheet, own: dict[int, _File], blanks: dict[int, _File], findings: Findings
) -> MeasuredStudy:
    pandas, xarray = require("pandas", "Reading files"), require("xarray", "Reading files")
    model = own[table.entries[0].row].sample

    def names(entries: list[Entry]) -> Any:
        return pandas.Index([entry.name for entry in entries], name="sample", dtype=object)

    def stack(entries: list[Entry]) -> Any:
        values: Array = np.empty((len(entries), *model.shape))
        for i, entry in enumerate(entries):
            values[i] = own[entry.row].sample.values
            if entry.row in blanks:
                values[i] -= blanks[entry.row].sample.values
        coords = {"sample": names(entries), **model.coords}
        return xarray.DataArray(values, coords, ("sample", *model.dims), attrs=dict(model.attrs))

    standards = [entry for entry in table.entries if entry.concentrations]
    unknowns = [entry for entry in table.entries if not entry.concentrations]
    measured = [np.array(entry.concentrations) / entry.dilution for entry in standards]
    paths = [file.path for file in (*own.values(), *blanks.values())]
    return MeasuredStudy(
        standards=stack(standards),
        concentrations=pandas.DataFrame(measured, names(standards), table.analytes),
        unknowns=stack(unknowns),
        dilution=pandas.Series([e.dilution for e in unknowns], names(unknowns), float, "dilution"),
        units=table.units,
        kind=model.attrs.get("kind"),
        files={entry.name: own[entry.row].path for entry in table.entries},
        blanks={e.name: blanks[e.row].sample for e in table.entries if e.row in blanks},
        inputs=tuple(dict.fromkeys([path.resolve(), *paths])),
        notes=tuple(map(one_line, findings.doubts + findings.notes)),
    )
