"""A file analysed for the window: every sample can be drawn, from disk, and the file can be replayed."""

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
import platformdirs

from akfcore.errors import InputError
from akfcore.mode import Mode
from app.analysis.inputs import Input
from app.analysis.outcome import Outcome, Progress, analyse
from app.engine.history import History
from app.engine.pyramid import Rows
from app.settings import DrivenMode, Settings
from drivers.files.lockin import FileLockIn
from drivers.lockin import Channel, InstrumentState

_BYTES_PER_SAMPLE, _BYTES_PER_MODE = 40, 85  # in a History, over all of its levels


@dataclass(frozen=True)
class Review(Outcome):
    """`source` has the recording's journal, and the noise of a frequency log."""

    source: Input
    history: History

    @property
    def modes(self) -> Sequence[Mode]:
        """Empty for a frequency log."""
        return () if self.source.kind == "frequency" else self.settings.modes

    def replay(self, speed: float = 1.0) -> tuple[FileLockIn, Settings]:
        """An instrument that plays the file, and settings that ask nothing of it."""
        modes = [
            DrivenMode(**mode.model_dump(include=set(Mode.model_fields))) for mode in self.settings.modes
        ]
        channels = tuple(Channel(m.f0_hz, 0.0, m.order, m.tc_s, steerable=False) for m in modes)
        state = InstrumentState(f"Replay of {self.path.name}", self.source.sample_rate_hz, channels, True)
        settings = Settings(
            name=self.path.name, modes=modes, detector=self.settings.detector, device=self.settings.device
        )
        return FileLockIn(self.source.blocks, state, speed), settings


def review(source: Input, progress: Progress = lambda _: None) -> Review:
    """Analyse a file and keep its curves in temporary files, which go when the result does."""
    modes = len(source.settings.modes)
    try:
        # The usual temporary folder is often held in memory.
        folder = platformdirs.user_cache_path("NEMScope", appauthor=False, ensure_exists=True)
        # Half of the free space at most, since the last result stays until the next is whole.
        room = shutil.disk_usage(folder).free // 2 // (_BYTES_PER_SAMPLE + modes * _BYTES_PER_MODE)
        history = History(modes, samples=room, allocate=lambda shape: cast(Rows, _FileRows(folder, *shape)))
        outcome = analyse(source, progress, history=history)
    except OSError as error:
        raise InputError(f"Cannot keep the curves in the cache folder ({error}). Free some space.") from None
    if outcome.samples > room:
        outcome.warnings.append(
            f"The disk of {folder} has room to draw only the last {room:,} samples in full detail. "
            "The events are not affected."
        )
    return Review(**vars(outcome), source=source, history=history)


class _FileRows:
    """The part of an array's interface that `History` uses.

    A memory map would count as the program's memory, and would crash it on a full disk.
    """

    def __init__(self, folder: Path, rows: int, width: int) -> None:
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._rows, self._width = rows, width
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, where: slice | tuple[int, int]) -> Rows:
        if isinstance(where, tuple):
            return self[where[0] : where[0] + 1][0, where[1]]
        rows = np.empty((self._seek(where), self._width))
        self._file.readinto(rows.data)
        return rows

    def __setitem__(self, where: slice, rows: Rows) -> None:
        if self._seek(where) and self._file.write(np.ascontiguousarray(rows).data) < rows.nbytes:
            raise OSError("the disk is full")

    def _seek(self, where: slice) -> int:
        start, stop, _ = where.indices(self._rows)
        self._file.seek(8 * self._width * start)
        return stop - start
