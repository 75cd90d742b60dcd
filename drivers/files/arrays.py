"""MATLAB and HDF5 files of named arrays: each struct or group is a table, and each vector a column."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drivers.files.names import parse_name, with_unit
from drivers.files.source import PIECE_ROWS, PREVIEW_ROWS, Source, Tables, Values, check_rows, preview_of

# A file's numeric arrays by their paths, such as `run/time_s`. They may be read only while it is open.
Tree = Mapping[str, Any]
OpenTree = Callable[[], AbstractContextManager[Tree]]

# A matrix that is wider than this both ways is an image or the like, and not a set of columns.
_WIDEST_MATRIX = 32
# A plain `rate` may as well be that of the landings, or of a ramp.
RATE_NAMES = re.compile(r"fs|sampl(e|ing)_?rate(_hz)?", re.IGNORECASE)
_STATED_ATTRIBUTES = ("unit", "units", "scale_factor", "add_offset", "_fillvalue", "missing_value")
# The classes of MATLAB that hold measurements in a form of its own, and how to make plain arrays of them.
_CONVERSIONS = {
    "table": "table2struct({}, 'ToScalar', true)",
    "timetable": "table2struct(timetable2table({}), 'ToScalar', true), with its time in seconds",
    "datetime": "seconds({0} - {0}(1))",
    "duration": "seconds({})",
    "timeseries": "{0}.Time and {0}.Data",
}


@dataclass(frozen=True)
class Unreadable:
    """Stands in a tree for one of MATLAB's objects, as an array with nothing in it."""

    matlab_class: str
    shape = (0,)
    size = 0


class Vector:
    """One column of an array of any orientation, read a part at a time."""

    def __init__(self, array: Any, column: int = 0) -> None:
        self._array, self._column = array, column
        self._axis = int(np.argmax(array.shape)) if array.shape else 0

    def __len__(self) -> int:
        return max(self._array.shape, default=1)

    def __getitem__(self, rows: slice | int) -> Any:
        if not self._array.shape:
            return np.reshape(self._array[()], 1)[rows]
        shape = self._array.shape
        values = self._array[
            tuple(rows if axis == self._axis else self._column % size for axis, size in enumerate(shape))
        ]
        # MATLAB 7.3 stores a complex number as a record.
        return values["real"] + 1j * values["imag"] if values.dtype.names else values


@dataclass(frozen=True)
class _Column:
    heading: str
    leaf: str
    place: int = 0
    part: Callable[[Any], Values] = np.real
    scale: float = 1.0
    offset: float = 0.0
    filler: float = math.nan

    def numbers(self, stored: Any) -> Values:
        values = self.part(stored).astype(np.float64)
        return np.where(values == self.filler, np.nan, values * self.scale + self.offset)


def agreed_rate_hz(stated_hz: Iterable[float]) -> float | None:
    """None if a file states no sample rate, or several."""
    rates_hz = {float(rate_hz) for rate_hz in stated_hz}
    return rates_hz.pop() if len(rates_hz) == 1 and 0 < min(rates_hz) < math.inf else None


def unreadable_in(tree: Tree) -> str:
    """A sentence on the objects that may hold measurements, with the remedy. It is empty if there is none."""
    found = {
        leaf.replace("/", "."): array.matlab_class
        for leaf, array in tree.items()
        if isinstance(array, Unreadable) and array.matlab_class in _CONVERSIONS
    }
    return " ".join(
        f"The variable {name[:60]} is a {kind}, which only MATLAB can read: save "
        f"{_CONVERSIONS[kind].format(name[:60])} in its place."
        for name, kind in list(found.items())[:3]
    )


def tables_of(path: Path, open_tree: OpenTree, tree: Tree) -> Tables:
    """A table for each struct or group that holds vectors. The file's own variables have the name `/`."""
    groups: dict[str, list[str]] = {}
    for leaf in tree:
        groups.setdefault(leaf.rpartition("/")[0] or "/", []).append(leaf)
    return {
        name: partial(_Group, path, open_tree, leaves)
        for name, leaves in groups.items()
        if any(_width(tree[leaf]) and tree[leaf].size > 1 for leaf in leaves)
    }


class _Group(Source):
    def __init__(self, path: Path, open_tree: OpenTree, leaves: Sequence[str]) -> None:
        self._open = open_tree
        with open_tree() as tree:
            self._columns = _columns_of(tree, leaves)
            starts = [c.numbers(Vector(tree[c.leaf], c.place)[:PREVIEW_ROWS]) for c in self._columns]
            starts = [
                np.resize(start, max(map(len, starts))) if len(start) == 1 else start for start in starts
            ]
            super().__init__(path, [column.heading for column in self._columns], preview_of(starts))
            self.rate_hz = agreed_rate_hz(
                _in_hertz(tree[leaf])
                for leaf in leaves
                if RATE_NAMES.fullmatch(leaf.rpartition("/")[2]) and tree[leaf].size == 1
            )
            self.unreadable = unreadable_in(tree)
        if self.unreadable:
            self.note(self.unreadable)

    def read(self, used: Sequence[int]) -> Iterator[tuple[Values, float]]:
        columns = [self._columns[index] for index in used]
        with self._open() as tree:
            vectors = [Vector(tree[column.leaf], column.place) for column in columns]
            lengths = {c.heading: len(v) for c, v in zip(columns, vectors, strict=True) if len(v) > 1}
            rows = check_rows(self.path, lengths)
            for start in range(0, rows, PIECE_ROWS):
                piece = np.empty((len(used), min(PIECE_ROWS, rows - start)))
                for values, column, vector in zip(piece, columns, vectors, strict=True):
                    values[:] = column.numbers(
                        vector[start : start + PIECE_ROWS] if len(vector) > 1 else vector[:1]
                    )
                yield piece, (start + piece.shape[1]) / rows


def _columns_of(tree: Tree, leaves: Sequence[str]) -> list[_Column]:
    vectors = [leaf for leaf in leaves if _width(tree[leaf]) and tree[leaf].size > 1]
    complexes = [leaf for leaf in vectors if tree[leaf].dtype.kind in "cV"]
    columns = []
    for leaf in leaves:
        label = leaf.rpartition("/")[2]
        name, width = parse_name(label), _width(tree[leaf])
        if leaf not in vectors:
            # A workspace is full of single values called q, f0 or i, which are not columns.
            if tree[leaf].size == 1 and name and name.quantity in ("drive", "centre") and name.unit:
                columns.append(_Column(label, leaf))
            continue
        for place in range(width):
            mode = f"_{place + 1}" if width > 1 else ""
            if complexes == [leaf]:
                columns += [_Column(f"x{mode}", leaf, place), _Column(f"y{mode}", leaf, place, np.imag)]
            elif leaf in complexes:
                columns.append(_Column(f"real part of {label}{mode}", leaf, place))
                columns.append(_Column(f"imaginary part of {label}{mode}", leaf, place, np.imag))
            elif width == 1 or (name and len(vectors) > 1):
                columns.append(_Column(label + mode, leaf, place))
            else:
                # A matrix that stands alone holds the time too, whatever it is called.
                columns.append(_Column(f"column {place + 1} of {label}", leaf, place))
    return [_as_stated(column, tree[column.leaf]) for column in columns]


def _in_hertz(single: Any) -> float:
    """NaN if it states a unit that is not known."""
    name = parse_name(_as_stated(_Column("frequency", ""), single).heading)
    return float(name.to_si(np.real(Vector(single)[0]))) if name else math.nan


def _as_stated(column: _Column, array: Any) -> _Column:
    """With the unit, scaling and filler that an HDF5 dataset gives, as in NeXus and netCDF."""
    attributes = getattr(array, "attrs", {})
    stated = {
        key.lower(): np.ravel(attributes[key]) for key in attributes if key.lower() in _STATED_ATTRIBUTES
    }
    single = {key: values[0] for key, values in stated.items() if values.size == 1}
    unit = single.get("units", single.get("unit", ""))
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return replace(
        column,
        heading=with_unit(column.heading, unit.partition(" since ")[0]),
        scale=float(single.get("scale_factor", 1)),
        offset=float(single.get("add_offset", 0)),
        filler=float(single.get("_fillvalue", single.get("missing_value", math.nan))),
    )


def _width(array: Any) -> int:
    """How many columns an array has: none if it is not a vector or a narrow matrix."""
    sizes = sorted(size for size in array.shape if size != 1)
    if len(sizes) > 2 or 0 in sizes or (len(sizes) == 2 and sizes[0] > _WIDEST_MATRIX):
        return 0
    return sizes[0] if len(sizes) == 2 else 1
