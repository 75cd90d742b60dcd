"""The format of a recording, which every later release must still read."""

import zlib
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block

FORMAT = "NEMScope recording"
FORMAT_VERSION = 2
SAMPLES, JOURNAL, SPARE_JOURNAL = "samples", "journal", "spare_journal"

# Every header, index node and chunk begins at a multiple of this, and a journal's chunk is as long.
PAGE_BYTES = 4096
# After its compressed rows, a chunk holds the number of its first, where HDF5 does not look.
NUMBER_BYTES = 8
DEFLATE_LEVEL = 4
# The spare journal has the top bit of each character set, so that its pages are known without the index.
SPARE_TABLE = bytes([0, *(code ^ 0x80 for code in range(1, 256))])

Rows = NDArray[np.void]


class Checksum(NamedTuple):
    """Of a chunk that is not compressed, and so has none of its own. The journal keeps it."""

    rows: int
    crc32: int

    @classmethod
    def of(cls, rows: Rows) -> Self:
        return cls(len(rows), zlib.crc32(rows.tobytes()))


def sample_type(modes: int) -> np.dtype[np.void]:
    """One table holds it all, so that a single write to its header makes new samples visible."""
    per_mode = [("x", "<f8"), ("y", "<f8"), ("drive_hz", "<f8"), ("overload", "u1")]
    return np.dtype([("time_s", "<f8"), *((name, kind, (modes,)) for name, kind in per_mode)])


def to_rows(block: Block) -> Rows:
    rows = np.empty(len(block), sample_type(block.modes))
    rows["time_s"], rows["x"], rows["y"] = block.time_s, block.signal.real.T, block.signal.imag.T
    rows["drive_hz"], rows["overload"] = block.drive_hz.T, block.overload.T
    return rows


def to_block(rows: Rows, lost: int) -> Block:
    signal = np.empty(rows["x"].shape[::-1], np.complex128)
    signal.real, signal.imag = rows["x"].T, rows["y"].T
    drive_hz, overload = rows["drive_hz"].T.copy(), rows["overload"].T.copy()
    return Block(rows["time_s"].copy(), signal, drive_hz, overload=overload, lost=lost)


def pack(rows: Rows, first: int) -> bytes:
    """A chunk as HDF5's shuffle and deflate filters would store it, but made with the GIL released.

    Shuffling puts the first byte of every row together, then the second, and so on. The noise in the low
    bytes of x and y cannot be compressed, and nearly all the rest can.
    """
    shuffled = rows.view("u1").reshape(len(rows), -1).T.tobytes()
    # A small memLevel renews the code often, which suits such unlike parts. Higher levels gain under 1%.
    deflater = zlib.compressobj(level=DEFLATE_LEVEL, memLevel=6)
    return deflater.compress(shuffled) + deflater.flush() + first.to_bytes(NUMBER_BYTES, "little")


def unshuffle(shuffled: bytes, row_type: np.dtype[np.void]) -> Rows:
    return np.frombuffer(np.frombuffer(shuffled, "u1").reshape(row_type.itemsize, -1).T.tobytes(), row_type)
