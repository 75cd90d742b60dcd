"""The disk's side of a recording: when rows are written and forced out, and how long the disk will last."""

import itertools
import shutil
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from app.recording.journal import new_entry, to_line
from app.recording.layout import FORMAT, FORMAT_VERSION, JOURNAL, SAMPLES, SPARE_JOURNAL, SPARE_TABLE, Rows
from app.recording.ordered import OrderedFile

# A damaged byte costs its whole chunk, and a chunk of few rows is mostly padding.
_CHUNK_S = 0.1
_CHUNK_ROWS = 256, 16384
# Rows wait this long for their chunk to fill. With the recorder's own wait, a kill loses under a second.
_HOLD_S = 0.5
_SYNC_S = 2.0
# The first pages of the journal and of its spare lie side by side, where one hole can take both. Without
# settings no sample is of use, so they are repeated on a later page.
_SPARE_SETUP_AFTER_BYTES = 8192


class Writer:
    """For the recorder's thread alone. Any thread may read `size_bytes` and `disk_left_s`."""

    def __init__(self, path: Path, instrument: str, overwrite: bool) -> None:
        self.size_bytes = 0
        self.disk_left_s: float | None = None
        self._path, self._instrument, self._overwrite = path, instrument, overwrite
        self._file: OrderedFile | None = None
        self._chunk_rows = self._written = self._synced = self._journal_bytes = 0
        self._setup: Mapping[str, Any] = {}
        self._has_spare_setup = False
        self._journal = b""
        self._numbers = itertools.count()
        self._held: list[Rows] = []
        self._held_since = self._synced_at = time.monotonic()

    def write(
        self, rows: Rows, entries: Sequence[Mapping[str, Any]], sample_rate_hz: float, *, last: bool
    ) -> None:
        """The first call must bring rows, and `sample_rate_hz` then sets the size of a chunk."""
        if self._file is None:
            self._file = self._create(rows, sample_rate_hz)
        self._enter(entries)
        self._repeat_setup(entries, last)
        due = self._take_due(rows, last)
        # The file appears with its first samples, and not with its settings alone.
        if len(due) or (self._written and (self._journal or last)):
            self._append(self._file, due, last)
        if last and self._written:
            # In a write of its own, so that it never shows before the samples that it counts.
            self._enter([new_entry("end", self._written)])
            self._append(self._file, due[:0], last=False)
        if self._written and (last or time.monotonic() >= self._synced_at + _SYNC_S):
            self._file.sync()
            self._forecast(rows.itemsize)

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _enter(self, entries: Iterable[Mapping[str, Any]]) -> None:
        self._journal += b"".join(to_line(next(self._numbers), entry) for entry in entries)

    def _repeat_setup(self, entries: Sequence[Mapping[str, Any]], last: bool) -> None:
        """Once, as soon as the journal is on a later page, or else at its end."""
        self._setup = next((entry for entry in reversed(entries) if entry["kind"] == "setup"), self._setup)
        if not self._has_spare_setup and (last or self._journal_bytes > _SPARE_SETUP_AFTER_BYTES):
            self._enter([new_entry("spare-setup", self._written, setup=self._setup)])
            self._has_spare_setup = True

    def _append(self, file: OrderedFile, rows: Rows, last: bool) -> None:
        checksums = file.append([self._journal, self._journal.translate(SPARE_TABLE)], rows, last=last)
        self._journal_bytes += len(self._journal)
        self._journal = b""
        self._enter(new_entry("checksum", first, **one._asdict()) for first, one in checksums.items())
        self._written += len(rows)
        self.size_bytes = file.size_bytes

    def _create(self, rows: Rows, sample_rate_hz: float) -> OrderedFile:
        attributes: dict[str, str | int] = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "program": f"NEMScope {version('nemscope')}",
            "instrument": self._instrument[:200],
        }
        self._chunk_rows = int(np.clip(sample_rate_hz * _CHUNK_S, *_CHUNK_ROWS))
        self._synced_at = time.monotonic()
        table = SAMPLES, rows.dtype, self._chunk_rows
        return OrderedFile(self._path, attributes, [JOURNAL, SPARE_JOURNAL], table, overwrite=self._overwrite)

    def _take_due(self, new: Rows, last: bool) -> Rows:
        """Whole chunks, since only those are compressed, or else all that has waited too long."""
        now = time.monotonic()
        rows = np.concatenate([*self._held, new])
        unfinished = min((self._written + len(rows)) % self._chunk_rows, len(rows))
        if unfinished <= len(new):
            self._held_since = now
        if last or now >= self._held_since + _HOLD_S:
            unfinished = 0
        due, self._held = rows[: len(rows) - unfinished], [rows[len(rows) - unfinished :]]
        return due

    def _forecast(self, row_bytes: int) -> None:
        now = time.monotonic()
        # At first the headers are most of the file, and say nothing about its growth.
        new_bytes = (self._written - self._synced) * min(self.size_bytes / self._written, row_bytes)
        if new_bytes:
            with suppress(OSError):  # some network drives do not tell
                free_bytes = shutil.disk_usage(self._path.parent).free
                self.disk_left_s = free_bytes / new_bytes * (now - self._synced_at)
        self._synced, self._synced_at = self._written, now
