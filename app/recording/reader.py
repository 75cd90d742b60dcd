"""Reading a recording, and replaying it through the tracking code of a live run."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from akfcore.block import Block
from akfcore.errors import InputError
from akfcore.results import Update
from app.live_events import LiveEvents
from app.pipeline import Pipeline, Setup
from app.recording.chunks import Chunks
from app.recording.journal import ENTRY_ERRORS, Journal, Note, from_line
from app.recording.layout import FORMAT, FORMAT_VERSION, JOURNAL, PAGE_BYTES, SAMPLES, sample_type, to_block
from app.recording.salvage import Piece, RowFinder, find_journal, missing_bytes
from app.settings import Settings
from drivers.files.text import open_binary

_BLOCK_SAMPLES = 1 << 16
_HEAD_BYTES = 32 * PAGE_BYTES  # they hold the attributes and the first settings
_MOST_HOLES_NAMED = 5


class _DamageError(Exception):
    """HDF5 cannot read the file, or gives what no recording holds."""


def is_recording(path: str | Path) -> bool:
    """Whether a file is NEMScope's own, of any version and even if damaged, and not some other HDF5 file."""
    with open_binary(Path(path)) as stream:
        head = stream.read(_HEAD_BYTES)
    is_hdf5 = head.startswith(b"\x89HDF")
    has_index = any(head.startswith(b"TREE", at) for at in range(PAGE_BYTES, len(head), PAGE_BYTES))
    if (is_hdf5 or has_index) and (FORMAT.encode() in head or b'"kind": "setup", ' in head):
        return True
    try:
        # A tool that repacks HDF5 files may have moved the attributes.
        return is_hdf5 and _attributes(Path(path)).get("format") == FORMAT
    except _DamageError:
        return False


class Recording:
    """A recording as it was when this was made. It holds no file open, and never writes.

    `setups` are the changes of settings, each with the number of the first sample to which it applies.
    `settings` and `sample_rate_hz` are those with which tracking began, or else the last; the device and
    the name are always the last. `work` is what the user last set in the analysis.

    A damaged file gives what is intact. `damage` says what is missing, once all samples have been read.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.damage: list[str] = []
        self.instrument = ""
        open_binary(self.path).close()
        try:
            self._read()
        except _DamageError as error:
            self._salvage(error)
        journal = self._journal
        self.notes: list[Note] = journal.notes
        self.setups, self.curves, self.work = journal.setups, journal.curves, journal.work
        last = self.setups[-1][1]
        ready = (s for _, s in self.setups if s.tracking and all(mode.ready for mode in s.settings.modes))
        first = next(ready, last)
        self.settings = first.settings.replace(device=last.settings.device, name=last.settings.name)
        self.sample_rate_hz = first.sample_rate_hz

    def blocks(self, numbers: range | None = None) -> Iterator[Block]:
        """Every sample, tracked or not, in bounded blocks. Or those `numbers`, from setup to setup."""
        return (block for start, block in self._numbered_blocks() if numbers is None or start in numbers)

    def replay(
        self, override: Callable[[Settings], Settings] = lambda settings: settings
    ) -> Iterator[tuple[Block, Update, Pipeline]]:
        """Track the samples as they were tracked live, with `override` applied to each stored setting.

        Each block comes with its result and the pipeline, which has the setup and the tracker in force.
        The last block is empty, and finalises the events. They have the numbers that they had live.
        """
        setups = [(at, _overridden(setup, override(setup.settings))) for at, setup in self.setups][::-1]
        events, next_id = self._journal.events.values(), self._journal.next_id
        as_recorded = all(
            (old.settings.modes, old.settings.detector) == (new.settings.modes, new.settings.detector)
            for (_, old), (_, new) in zip(self.setups, reversed(setups), strict=True)
        )
        live = LiveEvents(events, self.sample_rate_hz, next_id, as_recorded=as_recorded)
        pipeline = Pipeline(setups.pop()[1])
        for start, block in self._numbered_blocks():
            while setups and setups[-1][0] <= start:
                pipeline.configure(setups.pop()[1])
            yield block, live.renumber(pipeline.process(block)), pipeline
        while setups:
            pipeline.configure(setups.pop()[1])
        yield Block.empty(len(self.settings.modes)), live.renumber(pipeline.finish()), pipeline

    def _read(self) -> None:
        attributes = _attributes(self.path)
        if attributes.get("format") != FORMAT and not is_recording(self.path):
            raise InputError(f"Cannot use {self.path.name}: it is not a NEMScope recording.")
        version = attributes.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{self.path.name} has format {version}, from a newer NEMScope: update this one."
            )
        self.instrument = str(attributes.get("instrument", ""))
        self._journal = journal = Journal()
        with _open(self.path) as file:
            text, table = file[JOURNAL], file[SAMPLES]
            if text.compression is None and text.nbytes > self.path.stat().st_size:
                raise _DamageError("its journal is longer than the file")
            for line in text[:].tobytes().splitlines():
                journal.add(from_line(line))
            self.samples = len(table)
            row_types = {sample_type(len(setup.settings.modes)) for _, setup in journal.setups}
            if not self.samples or row_types != {table.dtype} or journal.setups[0][0] != 0:
                raise _DamageError("its settings do not describe its samples")
            chunks = Chunks(table, journal.checksums)
            first_s, last_s = (chunks.read(at, at + 1)["time_s"].item() for at in (0, self.samples - 1))
            self.span_s = first_s, last_s
            if journal.samples not in (None, self.samples) or not first_s <= last_s:
                raise _DamageError("it has another number of samples than were recorded")

    def _salvage(self, cause: _DamageError) -> None:
        """Take the journal and the extent of the samples from the pages themselves."""
        self._journal, whole = find_journal(self.path)
        times_s: list[float] = []
        holes = []
        self.samples = 0
        if self._journal.setups:
            finder = self._finder()
            for piece in finder.pieces():
                start_s = float(piece.rows["time_s"][0])
                if piece.first > self.samples:
                    where = f"between {times_s[-1]:.6g} s and" if times_s else "before"
                    holes.append(f"{piece.first - self.samples:,} samples {where} {start_s:.6g} s")
                times_s += [start_s, float(piece.rows["time_s"][-1])]
                self.samples = piece.first + len(piece.rows)
        if not times_s:
            raise InputError(
                f"{self.path.name} is damaged ({cause}), and no sample is left with its settings. "
                "If it was copied, copy it again."
            )
        self.span_s = times_s[0], times_s[-1]
        if len(holes) > _MOST_HOLES_NAMED:
            holes[_MOST_HOLES_NAMED:] = [f"{len(holes) - _MOST_HOLES_NAMED} more stretches"]
        cut_bytes = missing_bytes(self.path)
        recorded = self._journal.samples
        if self.samples < recorded if recorded else cut_bytes or finder.unread_bytes:
            holes.append(f"any samples after {times_s[-1]:.6g} s")
        if not whole:
            holes.append("part of the journal, so that notes and changes of settings may be lost")
        state = f"cut short by {cut_bytes:,} byte{'s' if cut_bytes > 1 else ''}" if cut_bytes else "damaged"
        missing = f"Missing: {'; '.join(holes)}." if holes else "No sample is missing."
        self.damage[:] = [
            f"{self.path.name} is {state}, and all that is intact was read. {missing} "
            "If it was copied, copy it again."
        ]

    def _finder(self) -> RowFinder:
        return RowFinder(
            self.path, self._journal, sample_type(len(self._journal.setups[0][1].settings.modes))
        )

    def _pieces(self) -> Iterator[Piece]:
        """Through HDF5 for as long as that works, and from there on from the pages."""
        last_s = -np.inf
        if not self.damage:
            try:
                with _open(self.path) as file:
                    chunks = Chunks(file[SAMPLES], self._journal.checksums)
                    step = math.ceil(_BLOCK_SAMPLES / chunks.rows) * chunks.rows
                    for first in range(0, self.samples, step):
                        rows = chunks.read(first, min(first + step, self.samples))
                        # Where plain rows have no checksum, most damage breaks the order of their times.
                        if not np.all(rows["time_s"] > np.r_[last_s, rows["time_s"][:-1]]):
                            raise _DamageError("its times are out of order")
                        yield Piece(first, rows)
                        last_s = rows["time_s"][-1]
                return
            except _DamageError as error:
                self._salvage(error)
        for piece in self._finder().pieces():
            given = int(piece.rows["time_s"].searchsorted(last_s, "right"))
            if given < len(piece.rows):
                yield Piece(piece.first + given, piece.rows[given:])

    def _numbered_blocks(self) -> Iterator[tuple[int, Block]]:
        """Cut wherever the settings changed or samples were lost. Those that damage took count as lost."""
        lost = self._journal.lost
        cuts = sorted({*lost, *(at for at, _ in self.setups)})
        expected = 0
        for piece in self._pieces():
            first, end = piece.first, piece.first + len(piece.rows)
            in_hole = cuts[bisect_right(cuts, expected - 1) : bisect_right(cuts, first - 1)]
            missing = max(first - expected, 0) + sum(lost[at] for at in in_hole)
            inside = cuts[bisect_right(cuts, first) : bisect_right(cuts, end - 1)]
            for start, stop in pairwise([first, *inside, end]):
                yield start, to_block(piece.rows[start - first : stop - first], lost[start] + missing)
                missing = 0
            expected = end


def _overridden(setup: Setup, settings: Settings) -> Setup:
    """A wrong calibration looks like a loss of lock, so a corrected one gets its chance at those samples."""
    old, new = ([mode.normalise([0, 1]).tolist() for mode in one.modes] for one in (setup.settings, settings))
    corrected = setup.pause == "no lock" and new != old
    return replace(setup, settings=settings, pause=None if corrected else setup.pause)


def _attributes(path: Path) -> dict[str, object]:
    """Those of the root that are plain text or numbers."""
    found: dict[str, object] = {}
    with _open(path) as file:
        for name in ("format", "format_version", "instrument"):
            value = file.attrs.get(name)
            if isinstance(value, bytes):
                found[name] = value.decode(errors="replace")
            elif isinstance(value, np.integer):
                found[name] = int(value)
    return found


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    import h5py

    try:
        # Without a lock, which on Windows would fail the writes of a run that is still recording.
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, RuntimeError, MemoryError, *ENTRY_ERRORS) as error:
        raise _DamageError(error) from error
