"""NumPy's archives, streamed so that no array is ever whole in memory."""

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from akfcore.errors import InputError
from drivers.files.arrays import RATE_NAMES, agreed_rate_hz
from drivers.files.names import parse_name
from drivers.files.source import (
    MAX_COLUMNS,
    MAX_SAMPLES,
    PIECE_ROWS,
    PREVIEW_ROWS,
    Source,
    Values,
    preview_of,
    seconds_since,
)


class Archive(Source):
    """Each array is a column. A single value stands for a constant one.

    A complex array gives two more columns at the end, x and y.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            if not members:
                raise InputError(f"{path.name} holds no arrays. If it is a zip archive, unpack it.")
            arrays = {member: _Array(archive, member) for member in members[:MAX_COLUMNS]}
            starts = {member: array.read_start() for member, array in arrays.items()}
        headings = [_heading(member, arrays.get(member)) for member in members]
        self._columns: list[tuple[str, Callable[[Any], Values]]] = [(member, np.real) for member in members]
        complexes = [member for member, array in arrays.items() if array.dtype.kind == "c" and array.size > 1]
        if len(complexes) == 1 and not {"x", "y"} & set(headings):
            headings += ["x", "y"]
            self._columns += [(complexes[0], np.real), (complexes[0], np.imag)]
        columns = [part(starts.get(member, np.empty(0))) for member, part in self._columns]
        super().__init__(path, headings, preview_of(columns))
        self.rate_hz = agreed_rate_hz(
            start.real[0]
            for member, start in starts.items()
            if RATE_NAMES.fullmatch(member.removesuffix(".npy")) and start.size == 1
        )

    def read(self, used: Sequence[int]) -> Iterator[tuple[Values, float]]:
        with self._open() as archive:
            members, parts = zip(*(self._columns[index] for index in used), strict=True)
            arrays = [_Array(archive, member) for member in members]
            rows = max(array.size for array in arrays)
            if rows > MAX_SAMPLES:
                raise InputError(f"{self.path.name} has {rows:,} samples, and the limit is {MAX_SAMPLES:,}.")
            for index, array in zip(used, arrays, strict=True):
                is_whole_complex = array.dtype.kind == "c" and self.headings[index] not in ("x", "y")
                if not array.usable or is_whole_complex or (array.shape and array.size != rows):
                    raise InputError(
                        f"{self.headings[index]} in {self.path.name} is {array.dtype.name} of the shape "
                        f"{array.shape}. Save one real number for each sample, in arrays of equal length."
                    )
            constants = [None if array.shape else array.read(1) for array in arrays]
            for start in range(0, rows, PIECE_ROWS):
                values = np.empty((len(used), min(PIECE_ROWS, rows - start)))
                for column, array, part, constant in zip(values, arrays, parts, constants, strict=True):
                    column[:] = part(array.read(column.size) if constant is None else constant)
                yield values, (start + values.shape[1]) / rows

    @contextmanager
    def _open(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
            raise InputError(f"{self.path.name} is damaged or cut short ({error}). Save it again.") from None


class _Array:
    """One member, read from its start onward. Nothing is ever unpickled."""

    def __init__(self, archive: zipfile.ZipFile, member: str) -> None:
        self._stream = archive.open(member)
        first = npy.read_magic(self._stream) == (1, 0)
        self.shape, _, self.dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            self._stream
        )
        self.size = math.prod(self.shape)
        self.usable = self.dtype.kind in "fiucM" and self.size == max(self.shape, default=1)
        self._first_date: np.datetime64 | None = None

    def read_start(self) -> Any:
        return self.read(min(self.size, PREVIEW_ROWS)) if self.usable and self.size else np.empty(0)

    def read(self, count: int) -> Any:
        """Dates count their seconds from the first."""
        values = np.frombuffer(self._stream.read(count * self.dtype.itemsize), self.dtype, count)
        if self.dtype.kind == "M":
            self._first_date = values[0] if self._first_date is None else self._first_date
            return seconds_since(values, self._first_date)
        return values.astype(np.result_type(values, np.float64))


def _heading(member: str, array: _Array | None) -> str:
    heading = member.removesuffix(".npy")
    name = parse_name(heading)
    if array is None or name is None:
        return heading
    if array.dtype.kind == "M":
        return "time_s"
    if array.dtype.kind == "c":
        return f"{heading} as {array.dtype.name}"
    # A quality factor or a loop's counter is often saved as a single value called q or i.
    is_no_column = array.size == 1 and name.quantity in ("x", "y", "phase")
    return f"{heading}, not used" if is_no_column else heading
