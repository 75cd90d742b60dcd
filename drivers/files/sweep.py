"""A frequency sweep from a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from akfcore.errors import InputError
from drivers.files.layout import Layout, complex_signal
from drivers.files.source import Values

MAX_POINTS = 1_000_000


@dataclass(frozen=True)
class SweepFile:
    """The finite points in the file's order. `drive` is the drive's amplitude, where the file gives it."""

    frequency_hz: Values
    signal: NDArray[np.complex128]
    drive: Values | None
    notes: tuple[str, ...]


def read_sweep(path: str | Path, columns: str | Sequence[str] | None = None) -> SweepFile:
    """Read a sweep. `columns` names the columns in order, as --columns does."""
    layout = Layout(path, columns, "sweep")
    source = layout.source
    axis = layout.first(("frequency",), ("centre", "shift"), ("drive",))
    signal = layout.first(("x", "y"), ("amplitude", "phase"))
    if layout.modes > 1:
        raise layout.error(f"it holds {layout.modes} signals, and a sweep has one: skip the others")
    if not axis or not signal:
        raise layout.lacks("frequency_hz with x and y, or with amplitude and a phase")
    drive = layout.first(("excitation",))
    keys = [(quantity, 0) for quantity in (*axis, *signal, *drive)]
    pieces, rows = [], 0
    for piece, _ in layout.read(keys):
        pieces.append(piece)
        rows += len(piece[keys[0]])
        if rows > MAX_POINTS:
            raise InputError(f"{source.path.name} has over {MAX_POINTS:,} points, the limit for a sweep.")
    values = {key: np.concatenate([piece[key] for piece in pieces] or [np.empty(0)]) for key in keys}
    frequency_hz = np.sum([values[quantity, 0] for quantity in axis], axis=0)
    response = complex_signal(values, 0)
    good = np.isfinite(frequency_hz) & np.isfinite(response)
    if not good.any():
        raise InputError(f"{source.path.name} has no point with both a frequency and a signal.")
    if not good.all():
        source.note(f"{rows - good.sum()} of {rows} points have no value, and were left out.")
    amplitude = values["excitation", 0][good] if drive else None
    return SweepFile(frequency_hz[good], response[good], amplitude, tuple(source.notes))
