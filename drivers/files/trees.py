"""The numeric arrays of HDF5 files, of MATLAB files old and new, and of NumPy's .npy, by their paths."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from akfcore.errors import InputError
from drivers.files.arrays import RATE_NAMES, Tree, Unreadable
from drivers.files.source import damaged
from drivers.files.text import open_binary

# MATLAB's files before 7.3 can only be loaded whole.
MAX_MATLAB_GB = 2
_DEEPEST = 16
_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_HDF5_MARK = b"\x89HDF"
# A program may put a header of its own before the mark, as MATLAB does.
_HDF5_MARK_AT = (0, 512, 1024, 2048, 4096)

Leaves = Iterator[tuple[str, Any]]


def is_hdf5(start: bytes) -> bool:
    return any(start.startswith(_HDF5_MARK, at) for at in _HDF5_MARK_AT)


def load_matlab(path: Path) -> Tree:
    """A file of MATLAB's versions 4 to 7."""
    from scipy.io.matlab import loadmat, varmats_from_mat

    if path.stat().st_size > MAX_MATLAB_GB * 1e9:
        raise InputError(
            f"{path.name} is over the limit of {MAX_MATLAB_GB} GB. Save it with -v7.3, which is streamed."
        )
    with open_binary(path) as stream, warnings.catch_warnings(action="ignore"):
        try:
            variables = loadmat(stream)
            if variables.pop("None", None) is not None:
                # SciPy calls every object None, and so keeps only the last. An object knows its own name.
                objects = [loadmat(one)["None"] for name, one in varmats_from_mat(stream) if name == "None"]
                variables |= {_text(one[0][0]): one for one in objects}
        except Exception as error:  # SciPy's reader raises whatever its damaged input leads it to.
            raise damaged(path, error) from None
    return {
        leaf: array
        for name, value in variables.items()
        if not name.startswith("__")
        for leaf, array in _matlab_leaves(name, value, 0)
    }


@contextmanager
def open_hdf5(path: Path, gathered: dict[str, Any]) -> Iterator[Tree]:
    """Any HDF5 file, which a MATLAB file of version 7.3 is too.

    `gathered` keeps the columns of its struct arrays from one opening to the next, as they are slow to read.
    """
    import h5py

    try:
        # A lock would fail on a file that LabOne is writing, or make LabOne fail.
        with h5py.File(path, "r", locking=False) as file:
            yield dict(_hdf5_leaves("", file, set(), gathered))
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path, error) from None


@contextmanager
def open_npy(path: Path) -> Iterator[Tree]:
    """One array, or a table of records. Nothing is ever unpickled."""
    try:
        array = np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise damaged(path, error) from None
    columns = {name: array[name] for name in array.dtype.names or ()} or {"array": array}
    yield {name: values for name, values in columns.items() if values.dtype.kind in "fiuc"}


class _Field:
    """One column of an HDF5 table of records, which serves as an array of its own."""

    def __init__(self, table: Any, name: str) -> None:
        self._values, field = table.fields(name), table.dtype[name]
        self.shape, self.dtype = table.shape + field.shape, field.base
        self.size = math.prod(self.shape)
        self._axes = table.ndim

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        return np.asarray(self._values[index[: self._axes]])[..., *index[self._axes :]]


def _matlab_leaves(name: str, value: Any, depth: int) -> Leaves:
    """An element of a cell array or struct array has its number in its path, unless it is the only one."""
    from scipy.io.matlab import MatlabOpaque

    if isinstance(value, MatlabOpaque):
        yield name, Unreadable(_text(value[0][-2]))
    # Functions and old objects come as subclasses of the array, and sparse matrices as no array at all.
    elif type(value) is not np.ndarray or depth > _DEEPEST:
        return
    elif value.dtype.kind in "fiuc":
        yield name, value
    elif value.dtype.kind in "OV":
        for field in value.dtype.names or ("",):
            elements = (value[field] if field else value).ravel("F")
            if (column := _as_column(elements)) is not None:
                yield f"{name}/{field}".rstrip("/"), column.reshape(value.shape, order="F")
                continue
            for number, element in enumerate(elements):
                place = f"{name}/{number}" if value.size > 1 else name
                yield from _matlab_leaves(f"{place}/{field}".rstrip("/"), element, depth + 1)


def _as_column(elements: Iterable[Any]) -> Any:
    """A loop that logs into `log(k).time` leaves one number in each element. Otherwise this is None."""
    numbers = []
    for element in elements:
        kind = _matlab_class(element)
        is_number = hasattr(element, "dtype") and element.dtype.kind in "fiuc" and element.size == 1
        if not is_number or (kind and not kind.startswith(_MATLAB_NUMBERS)):
            return None
        numbers.append(element[()].item())
    return np.array(numbers) if len(numbers) > 1 else None


def _hdf5_leaves(name: str, node: Any, seen: set[Any], gathered: dict[str, Any]) -> Leaves:
    import h5py

    if name.count("/") > _DEEPEST or node.attrs.get("MATLAB_empty", 0) or "MATLAB_sparse" in node.attrs:
        return
    kind = _matlab_class(node)
    if isinstance(node, h5py.Group):
        if node.id in seen:
            return
        seen.add(node.id)
        yield from _time_attributes(name, node)
        for key in node:
            # A link to another file is not followed, and MATLAB keeps the contents of its cells under
            # `#refs#`.
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _hdf5_leaves(f"{name}/{key}".lstrip("/"), node[key], seen, gathered)
    elif not isinstance(node, h5py.Dataset) or node.shape is None:
        return
    elif h5py.check_dtype(ref=node.dtype):
        references = np.ravel(node[()])
        file = node.file
        if name not in gathered:
            gathered[name] = _as_column(file[reference] for reference in references)
        if gathered[name] is not None:
            yield name, gathered[name].reshape(node.shape)
            return
        # In a struct array each field lists its elements, where a path has the element first.
        parent, _, field = name.rpartition("/")
        for number, reference in enumerate(references):
            place = name if node.size == 1 else f"{name}/{number}" if kind else f"{parent}/{number}/{field}"
            yield from _hdf5_leaves(place, file[reference], seen, gathered)
    elif kind and not kind.startswith(_MATLAB_NUMBERS):
        yield name, Unreadable(kind)
    elif node.dtype.kind in "fiuc" or node.dtype.names == ("real", "imag"):
        yield name, node
        yield from _time_attributes(name.rpartition("/")[0], node)
    elif node.dtype.names and node.size > 1:
        for field in node.dtype.names:
            if node.dtype[field].base.kind in "fiuc":
                yield f"{name}/{field}", _Field(node, field)
        yield from _time_attributes(name, node)


def _time_attributes(group: str, node: Any) -> Leaves:
    """A sample rate or the length of a tick, as if it were a single value in that group."""
    for key in node.attrs:
        is_wanted = key == "timebase" or RATE_NAMES.fullmatch(key)
        if is_wanted and (value := np.ravel(node.attrs[key])).dtype.kind in "fiu":
            yield f"{group}/{key}".lstrip("/"), value[:1]


def _matlab_class(node: Any) -> str:
    return _text(getattr(node, "attrs", {}).get("MATLAB_class", ""))


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
