"""An append-only HDF5 file that is whole after every single write.

HDF5 promises nothing about a file whose writer dies within a flush. Its SWMR mode does, but leaves the file
marked as open, which plain h5py then refuses. So the library writes to memory here, and its writes reach the
disk in an order in which nothing ever points at what is not there yet. It also never meets a full disk,
from which it does not recover.
"""

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from app.recording.layout import DEFLATE_LEVEL, PAGE_BYTES, Checksum, Rows, pack
from app.targets import drafting

_SKIP_BOTH_FILTERS = 0b11


class _Staging(io.RawIOBase):
    """What HDF5 takes for its file: the disk, with the writes since the last commit laid over it."""

    def __init__(self) -> None:
        self.disk: io.FileIO | io.BytesIO = io.BytesIO()  # empty, until there is a file
        self.size = 0
        self.writes: list[tuple[int, bytes]] = []
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = (
            offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        )
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = max(self.size, size or 0)
        return self.size

    def write(self, data: Any) -> int:
        self.writes.append((self._position, bytes(data)))
        self.truncate(self.seek(len(data), os.SEEK_CUR))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        self.disk.seek(start)
        view[:] = self.disk.read(len(view)).ljust(len(view), b"\0")
        for at, data in self.writes:
            low, high = max(at, start), min(at + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - at : high - at]
        self._position += len(view)
        return len(view)


class _Table:
    """A compressed dataset, none of whose chunks ever moves.

    A compressed chunk that grew would be rewritten in another size, over space to which the index still
    points. So a chunk that comes in parts is stored plain, and stays so.
    """

    def __init__(self, file: Any, name: str, row_type: np.dtype[np.void], chunk_rows: int) -> None:
        self._dataset = file.create_dataset(
            name,
            (0,),
            row_type,
            maxshape=(None,),
            chunks=(chunk_rows,),
            shuffle=True,
            compression=DEFLATE_LEVEL,
        )
        self._chunk_rows = chunk_rows
        self._begun = np.empty(0, row_type)  # the rows of a chunk that is not yet full

    def append(self, new: Rows, last: bool) -> dict[int, Checksum]:
        """Returns the checksum of each plain chunk that is now finished, by its first row."""
        first, rows = len(self._dataset) - len(self._begun), np.concatenate([self._begun, new])
        self._dataset.resize((first + len(rows),))
        checksums = {}
        for start in range(0, len(rows), self._chunk_rows):
            part = rows[start : start + self._chunk_rows]
            chunk = np.zeros(self._chunk_rows, rows.dtype)
            chunk[: len(part)] = part
            was_begun = start < len(self._begun)
            will_grow = len(part) < self._chunk_rows and not last
            if was_begun or will_grow:
                self._dataset.id.write_direct_chunk((first + start,), chunk.tobytes(), _SKIP_BOTH_FILTERS)
                if not will_grow:
                    checksums[first + start] = Checksum.of(part)
            else:
                self._dataset.id.write_direct_chunk((first + start,), pack(chunk, first + start))
        self._begun = rows[len(rows) - len(rows) % self._chunk_rows :]
        return checksums


class OrderedFile:
    """Datasets of bytes, named by `texts`, and one table. It appears at `path` with the first `append`.

    Failures raise `OSError`, or `InputError` while the file is a draft.
    """

    def __init__(
        self,
        path: Path,
        attributes: Mapping[str, str | int],
        texts: Sequence[str],
        table: tuple[str, np.dtype[np.void], int],
        *,
        overwrite: bool,
    ) -> None:
        """`table` is its name, the type of a row, and the rows in a chunk."""
        import h5py

        self._path, self._overwrite = path, overwrite
        self._staging = _Staging()
        self._committed = 0
        # The oldest format has no open-file mark, and an index that is simple to order. A kill can cut
        # a write short only at the end of a page, so no header or index node may straddle one.
        self._file = h5py.File(
            self._staging,
            "w",
            libver="earliest",
            rdcc_nbytes=0,
            alignment_threshold=1,
            alignment_interval=PAGE_BYTES,
        )
        for name, value in attributes.items():
            # Text of variable length would go in a heap, on which HDF5 hangs if a copy is damaged.
            self._file.attrs[name] = np.bytes_(value.encode()) if isinstance(value, str) else value
        self._texts = [
            self._file.create_dataset(name, (0,), "u1", maxshape=(None,), chunks=(PAGE_BYTES,))
            for name in texts
        ]
        self._table = _Table(self._file, *table)
        self._file.flush()
        self._headers_end = self._staging.size

    @property
    def size_bytes(self) -> int:
        return self._committed

    def append(self, texts: Sequence[bytes], rows: Rows, *, last: bool = False) -> dict[int, Checksum]:
        """The texts show before the rows do. Only whole chunks, and the `last` rows, are compressed.

        Returns the checksums of the other chunks, as each is finished.
        """
        for dataset, text in zip(self._texts, texts, strict=True):
            if text:
                dataset.resize((len(dataset) + len(text),))
                dataset[-len(text) :] = np.frombuffer(text, "u1")
        checksums = self._table.append(rows, last) if len(rows) or last else {}
        self._file.flush()
        if self._committed:
            self._commit()
            return checksums
        with drafting(self._path, overwrite=self._overwrite) as draft, io.FileIO(draft, "r+") as disk:
            self._staging.disk = disk
            self._commit()
        self._staging.disk = io.FileIO(self._path, "r+")
        return checksums

    def sync(self) -> None:
        """Wait until all that was appended is on the disk itself, where it survives a power cut."""
        os.fsync(self._staging.disk.fileno())

    def close(self) -> None:
        """All is on the disk already: closing changes nothing in a file of the oldest format."""
        try:
            self._file.close()
        finally:
            self._staging.disk.close()

    def _commit(self) -> None:
        writes, self._staging.writes = self._staging.writes, []
        self._staging.disk.truncate(self._staging.size)
        for at, data in sorted(writes, key=lambda write: self._turn(*write)):
            _write(self._staging.disk, at, data)
        self._committed = self._staging.size

    def _turn(self, at: int, data: bytes) -> tuple[int, int]:
        if at >= self._committed:
            return 0, 0  # new space, to which nothing points yet
        if at == 0:
            return 1, 0  # the superblock, with the new end of the file
        if at < self._headers_end:
            return 4, at  # a dataset's header, whose length reveals the new rows
        if at % PAGE_BYTES == 0 and data.startswith(b"TREE"):
            return 3, -data[5]  # the index from its root down, so that a split node loses no entry
        return 2, 0  # rows in a chunk that was already begun


def _write(disk: io.FileIO | io.BytesIO, at: int, data: bytes) -> None:
    disk.seek(at)
    rest = memoryview(data)
    while rest:
        rest = rest[disk.write(rest) :]
