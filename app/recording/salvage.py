"""Finding what is intact in a damaged recording, with no help from HDF5's headers and index.

Everything in the file begins on a page and was appended in the order of time. So a walk through the pages
knows each by its content: a journal's is text, a compressed chunk has a checksum, and plain rows (all of
version 1, and slow streams in version 2) have rising times and possible values.
"""

import math
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from app.recording.journal import ENTRY_ERRORS, Journal, from_line
from app.recording.layout import NUMBER_BYTES, PAGE_BYTES, SPARE_TABLE, Checksum, Rows, unshuffle

_INDEX_NODE = b"TREE"
_COMPRESSED = b"\x78"  # how a stream of zlib begins
_TEXT = re.compile(rb"[ -~\n]+|[ -~\n]*\n\0+")  # the last page of a journal is filled with zeros
_READ_BYTES = 1 << 18
_MOST_CHUNK_BYTES = 1 << 24
# Random bytes pass for a row about once in a thousand times, so never for this many rows on end.
_CONVINCING_ROWS = 6
_MOST_COMPRESSION = 3  # rows of noise shrink by a little over 2
_POSSIBLE_DRIVE_HZ = 1e-3, 1e13
_SUPERBLOCK_END = slice(40, 48)  # where the oldest format keeps the file's length


@dataclass(frozen=True)
class Piece:
    """Consecutive rows, of which the first is sample number `first`. They fill the file up to `end`."""

    first: int
    rows: Rows
    end: int = 0


def missing_bytes(path: Path) -> int:
    """How much shorter the file is than it says."""
    with path.open("rb") as file:
        head = file.read(PAGE_BYTES)
    stated = int.from_bytes(head[_SUPERBLOCK_END], "little") if head.startswith(b"\x89HDF") else 0
    return max(stated - path.stat().st_size, 0)


def find_journal(path: Path) -> tuple[Journal, bool]:
    """Every entry that is intact in the journal or in its spare, and whether that seems to be all."""
    main, spare = bytearray(), bytearray()
    with path.open("rb") as file:
        while page := file.read(PAGE_BYTES):
            if _TEXT.fullmatch(page):
                main += page.rstrip(b"\0")
            elif _is_spare(page):
                spare += page.translate(SPARE_TABLE).rstrip(b"\0")
    # Where a page is gone, the ends of two lines may happen to make one. So the fuller copy prevails.
    poorer, fuller = sorted((_entries(main), _entries(spare)), key=len)
    entries, journal = poorer | fuller, Journal()
    whole = sorted(entries) == list(range(max(len(main.splitlines()), len(spare.splitlines()))))
    for number in sorted(entries):
        try:
            journal.add(entries[number])
        except ENTRY_ERRORS:
            whole = False
    return journal, whole


def _entries(text: bytearray) -> dict[int, Any]:
    """By their numbers, which version 1 does not state."""
    entries = {}
    for number, line in enumerate(text.splitlines()):
        with suppress(*ENTRY_ERRORS):
            entry = from_line(bytes(line))
            entries[int(entry.get("entry", number))] = entry
    return entries


def _is_spare(page: bytes) -> bool:
    return page[0] > 0x7F and bool(_TEXT.fullmatch(page.translate(SPARE_TABLE)))


class RowFinder:
    """One walk through a file. Afterwards, `unread_bytes` counts what made no sense after the last row."""

    def __init__(self, path: Path, journal: Journal, row_type: np.dtype[np.void]) -> None:
        self.unread_bytes = 0
        self._path, self._journal, self._row_type = path, journal, row_type
        self._next = self._end = 0
        self._last_s = -np.inf
        self._first_by_checksum = {checksum: first for first, checksum in journal.checksums.items()}
        self._checked_lengths = {checksum.rows for checksum in journal.checksums.values()}

    def pieces(self) -> Iterator[Piece]:
        offset, past_headers = 0, False
        with self._path.open("rb") as file:
            while page := _read(file, offset, PAGE_BYTES):
                if page.startswith(_INDEX_NODE) or _TEXT.fullmatch(page) or _is_spare(page):
                    past_headers |= not page.startswith(_INDEX_NODE)
                    offset += PAGE_BYTES
                    continue
                piece = self._compressed(file, offset, page) or self._checked(file, offset)
                if piece is None and (spoilt_bytes := self._spoilt_bytes(file, offset)):
                    self.unread_bytes += spoilt_bytes
                    offset += spoilt_bytes
                    continue
                piece = piece or self._plain(file, offset, page)
                if piece is None:
                    self.unread_bytes += PAGE_BYTES * past_headers
                    offset += PAGE_BYTES
                while piece:
                    yield piece
                    self._next, self._last_s = piece.first + len(piece.rows), piece.rows["time_s"][-1]
                    self.unread_bytes, self._end, past_headers = 0, piece.end, True
                    # A row ends in its overload flags, which look sound also in a page of zeros.
                    sound_end = piece.end - self._row_type["overload"].itemsize
                    offset = math.ceil(sound_end / PAGE_BYTES) * PAGE_BYTES
                    piece = self._plain_from(file, piece.end) if piece.end != offset else None

    def _compressed(self, file: BinaryIO, offset: int, page: bytes) -> Piece | None:
        if not page.startswith(_COMPRESSED):
            return None
        file.seek(offset)
        inflater, shuffled = zlib.decompressobj(), b""
        try:
            while not inflater.eof and len(shuffled) < _MOST_CHUNK_BYTES and (data := file.read(_READ_BYTES)):
                shuffled += inflater.decompress(data, _MOST_CHUNK_BYTES)
        except zlib.error:
            return None
        if not inflater.eof or not shuffled or len(shuffled) % self._row_type.itemsize:
            return None
        end = file.tell() - len(inflater.unused_data)
        rows = unshuffle(shuffled, self._row_type)
        # The checksum does not cover the chunk's number, so that is believed only after a hole.
        follows_hole = self.unread_bytes or self._next % len(rows)
        first = int.from_bytes(_read(file, end, NUMBER_BYTES), "little") if follows_hole else self._next
        # The last chunk is filled with zeros.
        rows = rows[: _leading(np.diff(rows["time_s"], prepend=self._last_s) > 0)]
        return Piece(max(first, self._next), rows, end + NUMBER_BYTES) if len(rows) else None

    def _checked(self, file: BinaryIO, offset: int) -> Piece | None:
        """A plain chunk that the journal knows by its checksum."""
        for count in self._checked_lengths:
            rows = self._rows_at(file, offset, count)
            first = self._first_by_checksum.get(Checksum.of(rows))
            if first is not None and rows["time_s"][0] > self._last_s:
                return Piece(first, rows, offset + rows.nbytes)
        return None

    def _spoilt_bytes(self, file: BinaryIO, offset: int) -> int:
        """The pages of a plain chunk whose rows all look sound, so that its checksum may fail for any."""
        due = self._journal.checksums.get(self._next)
        rows = self._rows_at(file, offset, due.rows if due else 0)
        is_spoilt = due and len(rows) == due.rows and self._possible(rows).all()
        return math.ceil(rows.nbytes / PAGE_BYTES) * PAGE_BYTES if is_spoilt else 0

    def _rows_at(self, file: BinaryIO, offset: int, count: int) -> Rows:
        data = _read(file, offset, count * self._row_type.itemsize)
        return np.frombuffer(data, self._row_type, len(data) // self._row_type.itemsize)

    def _plain(self, file: BinaryIO, offset: int, page: bytes) -> Piece | None:
        """After damage within a chunk, the next row may begin at any byte."""
        size = self._row_type.itemsize
        padded = page.ljust(PAGE_BYTES, b"\0")
        trials: Rows = np.ndarray((size, _CONVINCING_ROWS), self._row_type, padded, strides=(1, size))
        possible = self._possible(trials)
        starts = np.flatnonzero(possible.all(axis=1))
        if starts.size:
            return self._plain_from(file, offset + int(starts[0]))
        # The last chunk may have only a few rows before its filling.
        if not any(page[_leading(possible[0]) * size :]):
            return self._plain_from(file, offset)
        return None

    def _plain_from(self, file: BinaryIO, start: int) -> Piece | None:
        rows = self._rows_at(file, start, _READ_BYTES // self._row_type.itemsize)
        count = _leading(self._possible(rows))
        # If the next row is wrong only in coming too early, this one may be too late, and would bar the rest.
        if 0 < count < len(rows) and self._possible(rows[count:][:1])[0]:
            count -= 1
        rows = rows[:count]
        if not len(rows):
            return None
        return Piece(self._next + self._count_missing(rows, start), rows, start + rows.nbytes)

    def _possible(self, rows: Rows) -> NDArray[np.bool_]:
        """The drive and the overload come last in a row, so they also show one that damage has cut."""
        with np.errstate(all="ignore"):
            rising = np.diff(rows["time_s"], prepend=self._last_s) > 0
            driven = (rows["drive_hz"] > _POSSIBLE_DRIVE_HZ[0]) & (rows["drive_hz"] < _POSSIBLE_DRIVE_HZ[1])
        return rising & (driven & (rows["overload"] <= 1)).all(axis=-1)

    def _count_missing(self, rows: Rows, start: int) -> int:
        """Plain rows bear no number. Those in a hole are counted by its time, unless it had a gap too."""
        # A hole within a page leaves no page unread, but the rows go on in step with those before it.
        skipped = start - self._end
        in_step = skipped <= PAGE_BYTES + rows.itemsize and skipped % rows.itemsize == 0
        hole_bytes = self.unread_bytes or (skipped if in_step else 0)
        if not hole_bytes:
            return 0
        journal = self._journal
        before_s = self._last_s
        if not self._next and journal.notes:
            before_s = journal.notes[0].time_s  # the note that the recording has begun
        setups = [setup for at, setup in journal.setups if at <= self._next] or [journal.setups[0][1]]
        by_time = (rows["time_s"][0] - before_s) * setups[-1].sample_rate_hz - 1
        # The rows that are cut at either end of the hole are gone too.
        by_bytes = hole_bytes // rows.itemsize + 2
        return max(round(by_time), 0) if by_time < _MOST_COMPRESSION * by_bytes else by_bytes


def _read(file: BinaryIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size)


def _leading(flags: NDArray[np.bool_]) -> int:
    """How many are true before the first that is not."""
    return len(flags) if flags.all() else int(flags.argmin())
