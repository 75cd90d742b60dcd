"""Reading the table of samples through HDF5's index, one checked chunk at a time.

HDF5 trusts its headers and index, which have no checksum. One wrong bit there makes it give other rows than
those asked for, or overrun its memory. So it is asked only for each chunk's bytes.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from app.recording.layout import NUMBER_BYTES, PAGE_BYTES, Checksum, Rows, unshuffle


class Chunks:
    """`checksums` are those of the plain chunks. Damage raises ValueError, or one of h5py's errors."""

    def __init__(self, table: Any, checksums: Mapping[int, Checksum]) -> None:
        self._table, self._checksums = table, checksums
        self._row_type = table.dtype
        self.rows = table.chunks[0] if table.chunks else 1
        # A tool that repacks HDF5 files lays them out in its own way, and may use other filters.
        self._is_repacked = not table.chunks or table.id.get_chunk_info(0).byte_offset % PAGE_BYTES != 0

    def read(self, first: int, end: int) -> Rows:
        if self._is_repacked:
            return self._table[first:end]
        start = first - first % self.rows
        rows = np.concatenate([self._chunk(at) for at in range(start, end, self.rows)])
        return rows[first - start : end - start]

    def _chunk(self, first: int) -> Rows:
        _, stored = self._table.id.read_direct_chunk((first,))
        plain_bytes = self.rows * self._row_type.itemsize
        if len(stored) == plain_bytes:
            rows = np.frombuffer(stored, self._row_type)
            known = self._checksums.get(first)
            if known and known != Checksum.of(rows[: known.rows]):
                raise ValueError("some samples do not match their checksum")
            return rows
        try:
            shuffled = zlib.decompress(stored)
        except zlib.error as error:
            raise ValueError(error) from None
        if len(shuffled) != plain_bytes or int.from_bytes(stored[-NUMBER_BYTES:], "little") != first:
            raise ValueError("its index points to the wrong samples")
        return unshuffle(shuffled, self._row_type)
