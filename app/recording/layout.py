"""The format of a recording, which every later release must still read."""

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block

FORMAT = "NEMScope recording"
FORMAT_VERSION = 1
SAMPLES, JOURNAL = "samples", "journal"


def sample_type(modes: int) -> np.dtype[np.void]:
    """One table holds it all, so that a single write to its header makes new samples visible."""
    per_mode = [("x", "<f8"), ("y", "<f8"), ("drive_hz", "<f8"), ("overload", "u1")]
    return np.dtype([("time_s", "<f8"), *((name, kind, (modes,)) for name, kind in per_mode)])


def to_rows(block: Block) -> NDArray[np.void]:
    rows = np.empty(len(block), sample_type(block.modes))
    rows["time_s"], rows["x"], rows["y"] = block.time_s, block.signal.real.T, block.signal.imag.T
    rows["drive_hz"], rows["overload"] = block.drive_hz.T, block.overload.T
    return rows


def to_block(rows: NDArray[np.void], lost: int) -> Block:
    signal = np.empty(rows["x"].shape[::-1], np.complex128)
    signal.real, signal.imag = rows["x"].T, rows["y"].T
    drive_hz, overload = rows["drive_hz"].T.copy(), rows["overload"].T.copy()
    return Block(rows["time_s"].copy(), signal, drive_hz, overload=overload, lost=lost)
