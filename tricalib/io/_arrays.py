"""Arrays saved by MATLAB or NumPy. Nothing is ever unpickled."""

import math
import re
import struct
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from tricalib._extras import require
from tricalib._typing import Array
from tricalib.io._matrix import PARTNER, Matrix, first_disorder, named_modes
from tricalib.io._problems import MAX_ARRAY_BYTES, MAX_ARRAY_CELLS, Refusal, check_limit, damaged
from tricalib.io._source import one_channel, unzipped_size

Variables = dict[str, np.ndarray]


def read_arrays(
    path: Path, container: str, variable: str | None, sample_axis: int | None
) -> Matrix:
    """The matrix or three-way array of a file, with the axes that are saved beside it."""
    title, load = {
        "npy": ("NumPy .npy", _load_npy),
        "npz": ("NumPy .npz", _load_npz),
        "mat": ("MATLAB .mat", _load_mat),
        "hdf5": ("MATLAB 7.3 .mat", _load_hdf5),
    }[container]
    with damaged(f"{title} file"):
        variables = load(path)
    name = _choose(variables, variable)
    prefix = name[: name.rfind(".") + 1]
    beside = {k.removeprefix(prefix): v for k, v in variables.items() if k.startswith(prefix)}
    if variables[name].dtype.kind == "c":
        raise Refusal(f"{name} holds complex numbers. Save the real signal.")
    with np.errstate(all="ignore"):
        values = _fold(variables[name].astype(float, copy=False), name.removeprefix(prefix), beside)
    if np.isinf(values).any():
        place = tuple(map(int, np.argwhere(np.isinf(values))[0]))
        raise Refusal(f"{name} is infinite at {place}. Set the cell to NaN if it is missing.")
    vectors = _axis_vectors(beside)
    if values.ndim == 3:
        if sample_axis is None:
            sample_axis = _find_sample_axis(values.shape, vectors)
        values = np.moveaxis(values, sample_axis, 0)
    if min(values.shape[-2:]) < 2:
        raise one_channel()
    matrix = Matrix(values, None, None, title)
    _attach_axes(matrix, vectors)
    y = beside.get("y", beside.get("Y"))
    if name.removeprefix(prefix) == "X" and y is not None and y.shape[:1] == values.shape[:-2]:
        matrix.extras["y"] = y
    return matrix


def _read_npy(stream: IO[bytes], size: int) -> np.ndarray | None:
    """The array, or None if it could only be unpickled."""
    form = np.lib.format
    version = form.read_magic(stream)
    header = form.read_array_header_1_0 if version == (1, 0) else form.read_array_header_2_0
    shape, _, dtype = header(stream)
    if dtype.hasobject:
        return None
    check_limit(math.prod(shape), MAX_ARRAY_CELLS, "cells")
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"it is too short for the shape {shape}")
    stream.seek(0)
    return form.read_array(stream, allow_pickle=False)


def _load_npy(path: Path) -> Variables:
    with path.open("rb") as stream:
        array = _read_npy(stream, path.stat().st_size)
    if array is None:
        raise Refusal("holds pickled objects, which are never loaded. Save an array of numbers.")
    return {"X": array}


def _load_npz(path: Path) -> Variables:
    check_limit(unzipped_size(path), MAX_ARRAY_BYTES, "bytes when unzipped")
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    array = _read_npy(stream, member.file_size)
                if array is not None:
                    variables[member.filename[:-4]] = array
                elif member.filename == "X.npy":
                    raise Refusal("X holds pickled objects, which are never loaded. Save numbers.")
    return variables


def _load_mat(path: Path) -> Variables:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as stream:
        _check_mat(stream)
        stream.seek(0)
        listed = whosmat(stream)
        check_limit(sum(math.prod(shape) for _, shape, _ in listed), MAX_ARRAY_CELLS, "cells")
        wanted = [
            n for n, _, kind in listed if re.fullmatch(r"double|single|u?int\d+|struct", kind)
        ]
        stream.seek(0)
        loaded = loadmat(stream, variable_names=wanted)
    variables: dict[str, Any] = {}
    for name in wanted:
        array = loaded[name]
        if array.dtype.names and array.size == 1:  # a struct, as drEEM keeps its data
            variables |= {f"{name}.{field}": array[field].item() for field in array.dtype.names}
        else:
            variables[name] = array
    return {name: array for name, array in variables.items() if isinstance(array, np.ndarray)}


def _check_mat(stream: IO[bytes]) -> None:
    """Walk the file's elements: SciPy's reader can crash the interpreter on a wrong type code."""
    order = "<" if stream.read(128)[126:] == b"IM" else ">"
    total = 0
    while tag := stream.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        check_limit(total + size, MAX_ARRAY_BYTES, "bytes when unpacked")
        element = stream.read(size)
        if kind == 15:  # compressed
            inflater = zlib.decompressobj()
            tag = inflater.decompress(element, 8)
            kind, size = struct.unpack(f"{order}II", tag)
            check_limit(total + size, MAX_ARRAY_BYTES, "bytes when unpacked")
            element = inflater.decompress(inflater.unconsumed_tail, size + 1)
        if kind != 14 or len(element) != size:
            raise ValueError("a variable is incomplete")
        total += size
        _check_mat_array(memoryview(element), order)


def _check_mat_array(data: memoryview, order: str) -> None:
    position, kinds = 0, []
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8
        if kind >> 16:  # Up to four bytes are kept inside the tag.
            kind, size = kind & 0xFFFF, 0
        if kind not in (*range(1, 8), 9, 12, 13, 14, 16, 17, 18) or position + size > len(data):
            raise ValueError("a variable has an unknown type or size")
        if kind == 14:
            _check_mat_array(data[position : position + size], order)
        kinds.append(kind)
        position += size + -size % 8
    if kinds:
        (flags,) = struct.unpack_from(f"{order}I", data, 8)
        category, is_complex = flags & 0xFF, bool(flags & 0x800)
        expected = {4: 4, 5: 6 + is_complex}.get(category, 4 + is_complex)
        if category in (1, 2, 3, 4):  # cells, structs and text, which SciPy allocates unchecked
            (size,) = struct.unpack_from(f"{order}I", data, 20)
            shape = struct.unpack_from(f"{order}{size // 4}I", data, 24)
            if math.prod(max(n, 1) for n in shape) > 1000 * len(data):
                raise ValueError("a variable is too short for its shape")
        if 4 <= category <= 15 and (len(kinds) != expected or 14 in kinds):
            raise ValueError("a variable lacks a part")


def _load_hdf5(path: Path) -> Variables:
    h5py = require("h5py", "Reading MATLAB 7.3 files")
    found = {}

    def collect(name: str, node: Any) -> None:
        # Links, virtual and external storage would read other files than the one named.
        if not isinstance(node, h5py.Dataset) or node.is_virtual or node.external:
            return
        is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
        if node.dtype.kind in "iuf" and not is_text and not name.startswith("#"):
            found[name.replace("/", ".")] = node

    with path.open("rb") as stream:
        from_matlab = stream.read(6) == b"MATLAB"
    with h5py.File(path, "r") as file:
        file.visititems(collect)
        check_limit(sum(node.size for node in found.values()), MAX_ARRAY_CELLS, "cells")
        # MATLAB stores the first axis fastest, so HDF5 sees the axes in reverse.
        return {
            name: np.asarray(node).T if from_matlab or "MATLAB_class" in node.attrs else node[...]
            for name, node in found.items()
        }


def _choose(variables: Variables, wanted: str | None) -> str:
    arrays = [k for k, v in variables.items() if v.dtype.kind in "iufc" and v.ndim in (2, 3)]
    matrices = [name for name in arrays if min(variables[name].shape[-2:]) > 1]
    if wanted is not None:
        if wanted not in arrays:
            raise Refusal(f"has no two- or three-way array {wanted!r}. Choose from {matrices}.")
        return wanted
    named = [name for name in arrays if name.rpartition(".")[2] == "X"]
    cubes = [name for name in matrices if variables[name].ndim == 3]
    for names in (named, cubes, matrices):
        if len(names) == 1:
            return names[0]
        if names:
            raise Refusal(f"holds several arrays, {names}. Choose one with the option variable.")
    raise Refusal(
        "holds no two- or three-way array of numbers (cells, objects and pickles are not loaded). "
        "Save the data as a plain array named X."
    )


def _fold(values: Array, name: str, beside: Variables) -> Array:
    """Undo the N-way toolbox's unfolding, in which the second axis runs fastest."""
    key = next((k for k in (f"Dim{name}", "DimX") if k in beside), None)
    if values.size == 0:
        raise Refusal(f"{name} is empty. Save it again.")
    if values.ndim == 3 or key is None:
        return values
    sizes = beside[key].ravel()
    if (
        sizes.dtype.kind in "iuf"
        and len(sizes) in (2, 3)
        and all(n >= 1 and n % 1 == 0 for n in sizes)
    ):
        n_rows, *shape = map(int, sizes)
        # DimX also describes other sets of samples in the file, except for their number.
        if math.prod(shape) == values.shape[1] and (n_rows == len(values) or key != f"Dim{name}"):
            return values.reshape(len(values), *shape, order="F")
    raise Refusal(
        f"{name} is {values.shape[0]} x {values.shape[1]}, which does not fit {key} = "
        f"{sizes[:5].tolist()}. Correct {key}, or save the three-way array."
    )


def _axis_vectors(variables: Variables) -> dict[str, Array]:
    """The vectors whose names say that they are axes."""
    titles = variables.get("axis_names", np.array([])).ravel()
    vectors = {}
    for name, array in variables.items():
        if array.dtype.kind not in "iuf" or array.size < 2 or array.size not in array.shape:
            continue
        numbered = re.fullmatch(r"(?:axis|mode)_?([12])", name.lower())
        if numbered and len(titles) == 2:
            name = str(titles[int(numbered[1]) - 1])
        modes = named_modes(re.sub(r"(?i)ax(is)?$", "", name))
        if not modes and re.match(r"wave|wl|lambda", name.lower()):
            modes = ["wavelength"]
        if numbered:
            vectors[f"mode{numbered[1]}:{modes[0] if modes else ''}"] = array.ravel().astype(float)
        elif len(modes) == 1:
            vectors.setdefault(f":{modes[0]}", array.ravel().astype(float))
    return dict(sorted(vectors.items()))


def _find_sample_axis(shape: tuple[int, ...], vectors: dict[str, Array]) -> int:
    """The first axis, unless the saved axes fit only with the samples elsewhere."""
    sizes = sorted(map(len, vectors.values()))
    return next((k for k in (0, 2, 1) if sorted(shape[:k] + shape[k + 1 :]) == sizes), 0)


def _attach_axes(matrix: Matrix, vectors: dict[str, Array]) -> None:
    shape = matrix.values.shape[-2:]
    axes: list[Array | None] = [None, None]
    for key, vector in vectors.items():
        place, _, name = key.partition(":")
        usual = int(place == "mode2" if place else name in ("wavelength", "excitation"))
        free = [k for k in (usual, 1 - usual) if shape[k] == len(vector) and axes[k] is None]
        if not free or first_disorder(vector) is not None:
            matrix.doubts.append(
                f"its {name or place} vector was left out: it is out of order or fits no axis."
            )
            continue
        axes[free[0]] = vector
        # A wavelength alone does not tell a chromatogram from an EEM.
        if name not in ("", "wavelength"):
            matrix.rows = PARTNER[name] if free[0] else name
    matrix.row_axis, matrix.column_axis = axes
