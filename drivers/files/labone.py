"""LabOne's own layouts: HDF5, the sweeper's transposed CSV, and plots saved as text.

Its recorded demodulator CSV is an ordinary table.
"""

import bisect
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from akfcore.errors import InputError
from drivers.files.dialect import split
from drivers.files.names import parse_name
from drivers.files.source import MAX_SAMPLES, PIECE_ROWS, PREVIEW_ROWS, Source, Values, preview_of
from drivers.files.table import Table
from drivers.files.text import open_text, read_text

MAX_PLOT_MB = 200
MAX_PLOT_SIGNALS = 16
_SWEEP_FIELDS = {
    "frequency": "frequency_hz",
    "x": "x",
    "y": "y",
    "r": "amplitude",
    "phase": "phase_rad",
    "realz": "x",
    "imagz": "y",
}
_STREAM_FIELDS = {"x": "x", "y": "y", "frequency": "drive_hz"}


class Columns(Source):
    """Columns of equal length that are small enough to hold."""

    def __init__(self, path: Path, headings: Sequence[str], columns: Sequence[Values]) -> None:
        super().__init__(path, headings, preview_of(columns))
        self._columns = columns

    def read(self, used: Sequence[int]) -> Iterator[tuple[Values, float]]:
        rows = len(self._columns[0])
        for start in range(0, rows, PIECE_ROWS):
            piece = np.array([self._columns[index][start : start + PIECE_ROWS] for index in used])
            yield piece, (start + piece.shape[1]) / rows


def read_sweeper_csv(path: Path, delimiter: str) -> Source:
    """Rows of `chunk;timestamp;size;fieldname;values…`, in which a chunk is one sweep."""
    sweeps: dict[str, dict[str, Values]] = {}
    lines = read_text(path).split("\n")
    for number, line in enumerate(lines, 1):
        cells = split(line.rstrip(delimiter + " "), delimiter)
        if len(cells) > 4 and cells[3] in (*_SWEEP_FIELDS, "grid"):
            if number == len(lines) and cells[2] != str(len(cells) - 4):
                cells.pop()  # The file ends within this row, perhaps within this number.
            try:
                values = np.array([cell.replace(",", ".") or "nan" for cell in cells[4:]], np.float64)
            except ValueError as error:
                raise InputError(f"{path.name}, line {number}: {error}. Correct that value.") from None
            sweeps.setdefault(cells[0], {})[cells[3]] = values
    return _fullest_sweep(path, list(sweeps.values()))


def read_plot(path: Path, width: int | None) -> Source:
    """One table for each curve, one after another, each under its own `%` lines."""
    starts, titles = [], []
    with open_text(path) as stream:
        if path.stat().st_size > MAX_PLOT_MB * 1e6:
            raise InputError(f"{path.name} is over the limit of {MAX_PLOT_MB} MB for a plot. Record HDF5.")
        in_title = False
        for number, line in enumerate(stream):
            titled = line.lstrip(' "').startswith("%")
            if titled:
                if not in_title:
                    starts.append(number)
                    titles.append("")
                titles[-1] = titles[-1][-1000:] + line.strip('%",; \t\n') + "\n"
            in_title = titled or (in_title and not line.strip())
    if len(starts) > MAX_PLOT_SIGNALS:
        raise InputError(f"{path.name} has {len(starts)} curves, and the limit is {MAX_PLOT_SIGNALS}.")
    spans = map(range, starts, [*starts[1:], number + 2])
    tables = [Table(path, width, span) for span in spans]
    if any(len(table.headings) < 2 or any(table.preview[0][2:]) for table in tables):
        if len(tables) > 1:
            raise InputError(f"{path.name} has a curve that is not two columns. Export the plot again.")
        return tables[0]
    curves = [np.hstack([piece for piece, _ in table.read([0, 1])]) for table in tables]
    axis = curves[0][0]
    headings = [_labels(titles[0])[0], *map(_curve_heading, titles)]
    source = Columns(path, headings, [axis, *(_aligned(axis, *curve) for curve in curves)])
    source.notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    return source


def read_hdf5(path: Path) -> Source:
    with _open_hdf5(path) as file:
        chunks = _demodulators(file)
        if not chunks:
            raise InputError(
                f"{path.name} holds neither a sweep nor a demodulator's samples in LabOne's layout "
                "(/000/dev…/demods/0/sample/x and y). Save those from LabOne, or save a CSV."
            )
        first = next(iter(chunks[0].values()))
        if "grid" not in first and first.get("timestamp", first["x"]).size == first["x"].size:
            return _Demodulators(path, chunks)
        groups = [group for chunk in chunks for group in chunk.values()]
        if sum(group["x"].size for group in groups) > 1e7:
            raise InputError(f"{path.name} has over 10,000,000 points of sweeps. Save one sweep.")
        fields = (*_SWEEP_FIELDS, "grid")
        return _fullest_sweep(path, [{f: np.ravel(g[f]) for f in fields if f in g} for g in groups])


class _Demodulators(Source):
    """Recorded samples. Each demodulator is a mode, on the time base of the first one in use."""

    def __init__(self, path: Path, chunks: list[dict[int, Any]]) -> None:
        groups = chunks[0]
        self._fields = [
            (number, field) for number, group in groups.items() for field in _STREAM_FIELDS if field in group
        ]
        first = next(iter(groups.values()))
        owners = (first, first.get("timestamp", first), first.parent, first.file)
        timebases = [np.ravel(owner.attrs["timebase"])[0] for owner in owners if "timebase" in owner.attrs]
        self._tick_s = float(timebases[0]) if timebases else None
        headings = [f"{_STREAM_FIELDS[field]}_{number + 1}" for number, field in self._fields]
        starts = [groups[number][field][:PREVIEW_ROWS] for number, field in self._fields]
        ticks = first["timestamp"][:PREVIEW_ROWS]
        times = (ticks - ticks[:1]) * self._tick_s if self._tick_s else ticks
        super().__init__(
            path, ["time_s" if self._tick_s else "timestamp", *headings], preview_of([times, *starts])
        )

    def read(self, used: Sequence[int]) -> Iterator[tuple[Values, float]]:
        leader = self._fields[next((index for index in used if index), 1) - 1][0]
        with _open_hdf5(self.path) as file:
            chunks = [chunk for chunk in _demodulators(file) if leader in chunk]
            rows, done, origin = sum(len(chunk[leader]["timestamp"]) for chunk in chunks), 0, None
            if rows > MAX_SAMPLES:
                raise InputError(f"{self.path.name} has {rows:,} samples, and the limit is {MAX_SAMPLES:,}.")
            for chunk in chunks:
                stamps = chunk[leader]["timestamp"]
                for start in range(0, len(stamps), PIECE_ROWS):
                    part = slice(start, min(start + PIECE_ROWS, len(stamps)))
                    ticks = stamps[part]
                    origin = int(ticks[0]) if origin is None else origin
                    times = (ticks.astype(np.int64) - origin) * self._tick_s if self._tick_s else ticks
                    piece = [self._values(chunk, index, leader, part) if index else times for index in used]
                    # Rows that LabOne has not filled have the timestamp 0 and no value.
                    values = np.array(piece, np.float64)
                    done += len(ticks)
                    yield values[:, (ticks > 0) | ~np.isnan(values).any(axis=0)], done / rows

    def _values(self, chunk: dict[int, Any], index: int, leader: int, part: slice) -> Values:
        number, field = self._fields[index - 1]
        if number == leader:
            return chunk[number][field][part]
        ticks, stamps = chunk[leader]["timestamp"][part], chunk[number]["timestamp"]
        own = slice(bisect.bisect_left(stamps, ticks[0]), bisect.bisect_right(stamps, ticks.max()))
        return _aligned(ticks, stamps[own], chunk[number][field][own])


@contextmanager
def _open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read {path.name}: it is damaged, or another program still has it open ({error})."
        ) from None


def _demodulators(file: Any) -> list[dict[int, Any]]:
    """For each saved chunk in order, the group of samples of each demodulator."""
    names: list[str] = []
    file.visit(names.append)
    chunks: dict[tuple[int, str], dict[int, Any]] = {}
    for name in names:
        match = re.fullmatch(r"(?:(\d+)/)?(\w+)/demods/(\d+)/sample", name)
        if match and f"{name}/x" in file and f"{name}/y" in file:
            chunks.setdefault((int(match[1] or 0), match[2]), {})[int(match[3])] = file[name]
    if len({device for _, device in chunks}) > 1:
        raise InputError(f"{Path(file.filename).name} holds several instruments. Save each in its own file.")
    return [chunks[key] for key in sorted(chunks)]


def _fullest_sweep(path: Path, sweeps: list[dict[str, Values]]) -> Source:
    """Sweeps may differ in drive or span, so they are not merged."""
    tables = []
    for sweep in sweeps:
        fields = {"frequency_hz": sweep["grid"]} if "grid" in sweep else {}
        fields |= {name: sweep[field] for field, name in _SWEEP_FIELDS.items() if field in sweep}
        rows = min(map(len, fields.values()))
        tables.append({name: values[:rows] for name, values in fields.items()})
    if not tables:
        raise InputError(f"{path.name} has no rows named frequency, x and y. Choose the sweep's sample file.")
    points = [(len(table) > 2, np.isfinite(list(table.values())).all(axis=0).sum()) for table in tables]
    best = max(range(len(tables)), key=lambda index: (points[index], index))
    source = Columns(path, list(tables[best]), list(tables[best].values()))
    if len(tables) > 1:
        source.note(f"The file holds {len(tables)} sweeps. Number {best + 1}, the last full one, was read.")
    return source


def _labels(title: str) -> list[str]:
    """Those of the two axes, from a title's last line."""
    return re.split(r"[,;\t] *", title.strip().rpartition("\n")[2], maxsplit=1)


def _curve_heading(title: str) -> str:
    """The node, such as /dev1/demods/0/sample.X, names a curve better than its label does."""
    label = _labels(title)[-1]
    node = re.search(r"/demods/(\d+)/sample\.(\w+)\s", title)
    unit = re.search(r"\([^()]*\)$", label)
    if node and parse_name(node[2]):
        return f"{node[2]} {int(node[1]) + 1} {unit[0] if unit else ''}".strip()
    return label


def _aligned(axis: Values, own_axis: Values, values: Values) -> Values:
    """The values at the points of `axis`, with NaN where there is none."""
    if np.array_equal(axis, own_axis):
        return values
    aligned = np.full(len(axis), np.nan)
    _, here, there = np.intersect1d(axis, own_axis, return_indices=True)
    aligned[here] = values[there]
    return aligned
