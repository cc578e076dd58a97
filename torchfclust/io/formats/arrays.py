"""NumPy, PyTorch and MATLAB files: named arrays, laid out as a table. No code in them is run."""

import pickle
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd
import torch

from torchfclust.errors import InputError
from torchfclust.io.formats.spreadsheets import frame_table
from torchfclust.io.options import Options, give
from torchfclust.io.parsing import names, shape
from torchfclust.io.parsing.cells import as_text
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport, quoted

Variables = dict[str, np.ndarray]

_CURVE_NAMES = ("values", "curves", "data", "x", "y", "samples")
_NO_PICKLES = "holds Python objects, which could run code when loaded"


def load(file: IO[bytes], kind: str, report: ReadReport) -> Variables:
    loaders = {"npy": _load_npy, "PyTorch": _load_torch, "MATLAB": _load_matlab}
    return dict(_flattened("", _load_npz(file, report) if kind == "npz" else loaders[kind](file)))


def _load_npy(file: IO[bytes]) -> Any:
    if b"'|O'" in file.readline():
        raise InputError(f"the array {_NO_PICKLES}; save it as plain numbers")
    file.seek(0)
    return np.load(file, allow_pickle=False)


def _load_npz(file: IO[bytes], report: ReadReport) -> Variables:
    variables = {}
    with np.load(file, allow_pickle=False) as arrays:
        for name in arrays:
            try:
                variables[name] = arrays[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                report.notice(f"{name!r} {_NO_PICKLES}, and is left out; save text as dtype str")
    if not variables:
        raise InputError(f"every array {_NO_PICKLES}; save them as plain numbers")
    return variables


def _load_torch(file: IO[bytes]) -> Any:
    try:
        return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(f"the file {_NO_PICKLES}; save tensors, lists and text alone") from None


def _load_matlab(file: IO[bytes]) -> Any:
    # Both are slow to import, and seldom needed.
    import h5py
    from scipy.io import loadmat

    def plain(node: Any) -> Any:
        if isinstance(node, h5py.Group):
            return {name: plain(child) for name, child in node.items() if name[0] != "#"}
        array = node[()].T
        if h5py.check_ref_dtype(node.dtype):
            return [plain(node.file[reference]) for reference in array.ravel()]
        is_text = node.attrs.get("MATLAB_class") == b"char"
        return np.squeeze(["".join(map(chr, row)) for row in array]) if is_text else array.squeeze()

    try:
        content = loadmat(file, simplify_cells=True)
    except NotImplementedError:  # version 7.3 is HDF5
        with h5py.File(file) as root:
            content = plain(root)
    return {name: each for name, each in content.items() if name[0] != "_"}


def as_table(variables: Variables, options: Options, report: ReadReport) -> tuple[Table, Options]:
    """The matrix of curves with its grid and metadata vectors, or else a column for each vector."""
    arrays = {name: np.squeeze(each) for name, each in variables.items() if each.size > 1}
    vectors = {name: each for name, each in arrays.items() if each.ndim == 1}
    name = _chosen(arrays, options.variable)
    if name is None:
        if len({len(vector) for vector in vectors.values()}) > 1:
            raise InputError(f"{quoted(vectors)} differ in length, and there is no matrix")
        report.fact("an array for each column")
        frame = pd.DataFrame({_leaf(own): vector for own, vector in vectors.items()})
        return frame_table(frame, options, has_header=True), options
    matrix = np.atleast_2d(arrays[name])
    if matrix.ndim > 2 or matrix.dtype.kind not in "iuf":
        raise InputError(
            f"expected a matrix of real numbers, not {matrix.dtype} of shape {matrix.shape}"
        )
    report.fact(f"array {name!r}" if name else "an array")
    vectors.pop(name, None)
    grid = _grid_name(vectors, matrix.shape, options)
    lengths = {len(each) for own, each in vectors.items() if _is_about_curves(own, each)}
    if grid:
        is_transposed = len(vectors[grid]) == len(matrix) != matrix.shape[1]
    else:
        is_transposed = matrix.shape[1] in lengths and len(matrix) not in lengths
    if options.layout == "columns" or (is_transposed and options.layout is None):
        report.fact("its columns are the curves")
        matrix, options = matrix.T, replace(options, layout="rows")
    if not grid and _starts_with_a_grid(matrix, options.header):
        grid = "its first row"
        vectors[grid], matrix = matrix[0], matrix[1:]
    n, m = matrix.shape
    if grid and len(vectors[grid]) != m:
        raise InputError(f"{grid!r} has {len(vectors[grid])} points, and each curve {m}")

    beside = {_leaf(own): each for own, each in vectors.items() if own != grid and len(each) == n}
    if unused := [own for own in arrays if own not in (name, grid) and _leaf(own) not in beside]:
        report.notice(f"these arrays are left out: {quoted(unused)}")
    frame = pd.DataFrame(matrix.astype(np.float64, copy=False), copy=False)
    if not (grid or beside):
        return frame_table(frame, options, has_header=False), options
    if grid:
        frame.columns = list(map(as_text, vectors[grid].tolist()))
    options = replace(options, x=(), layout=options.layout or (None if n == m else "rows"))
    table = pd.concat([pd.DataFrame(beside), frame], axis=1)
    return frame_table(table, options, has_header=True), options


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in nested dicts, structs and lists, under names such as `data.values`."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, list | tuple) and any(isinstance(each, torch.Tensor) for each in value):
        if len({getattr(each, "shape", None) for each in value}) == 1:
            value = torch.stack(list(value))
        else:
            value = {f"arr_{at}": each for at, each in enumerate(value)}
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield from _flattened(f"{name}.{key}" if name else str(key), each)
    elif isinstance(value, torch.Tensor):
        tensor = value.detach().to_dense()
        yield name, (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    else:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        yield name, array.astype(array.dtype.newbyteorder("="), copy=False)


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _chosen(arrays: Variables, wanted: str | None) -> str | None:
    """The name of the array of curves, or None if there are only vectors."""
    if not arrays:
        raise InputError("the file holds no array")
    if wanted is not None:
        found = [name for name in arrays if wanted in (name, _leaf(name))]
        if not found:
            raise InputError(f"there is no array {wanted!r}, only {quoted(arrays)}")
        return found[0]
    matrices = [name for name, each in arrays.items() if each.ndim > 1 or len(arrays) == 1]
    named = [name for name in matrices if _leaf(name).lower() in _CURVE_NAMES]
    if len(matrices) > 1 and len(named) != 1:
        raise InputError(
            f"any of {quoted(matrices)} may hold the curves; choose with {give('variable', 'NAME')}"
        )
    return next(iter(named or matrices), None)


def _is_about_curves(name: str, vector: np.ndarray) -> bool:
    """Whether it holds ids or labels, and so has an entry for each curve."""
    leaf = _leaf(name)
    return vector.dtype.kind in "OSU" or names.names_ids(leaf) or names.names_metadata(leaf)


def _starts_with_a_grid(matrix: np.ndarray, header: bool | None) -> bool:
    is_even = [shape.is_evenly_spaced(row.astype(float)) for row in matrix[:5]]
    if header is None and matrix.shape[1] > 4 and is_even[0] and len(is_even) > 1 == sum(is_even):
        raise InputError(
            f"the first row may be the grid, not a curve; give {give('header', True)} if it is, "
            f"and {give('header', False)} if not"
        )
    return bool(header)


def _grid_name(vectors: Variables, size: tuple[int, ...], options: Options) -> str | None:
    if options.x:
        return _chosen(vectors, options.x[0])
    ordered = [
        name
        for name, vector in vectors.items()
        if vector.dtype.kind in "iuf" and shape.is_monotone(vector.astype(float))
    ]
    named = [name for name in ordered if names.names_axis(_leaf(name).removesuffix("s"))]
    named.sort(key=lambda name: len(vectors[name]) not in size)
    across = [name for name in ordered if len(vectors[name]) == size[1] != size[0]]
    unfamiliar = [name for name in across if not names.is_familiar(_leaf(name))]
    return next(iter(named or unfamiliar), None)
