"""A run of consecutive samples, for any number of modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from akfcore.errors import InputError

Kind = Literal["iq", "phase", "frequency"]


@dataclass(frozen=True, init=False)
class Block:
    """Samples on one time base. All arrays but `time_s` have the shape (modes, samples).

    `signal` is x + iy in volts for the kind "iq", exp(i·phase) for "phase", and real hertz for
    "frequency" (a PLL's or counter's log, which has no drive). A NaN is a missing sample. A gap shows
    in `time_s`; `lost` counts the samples known to be missing just before or within the block.
    `true_hz` is a simulator's true resonance.
    """

    time_s: NDArray[np.float64]
    signal: NDArray[Any]
    drive_hz: NDArray[np.float64]
    overload: NDArray[np.bool_]
    kind: Kind
    lost: int
    true_hz: NDArray[np.float64] | None

    def __init__(
        self,
        time_s: ArrayLike,
        signal: ArrayLike,
        drive_hz: ArrayLike = 0.0,
        *,
        overload: ArrayLike = False,
        kind: Kind = "iq",
        lost: int = 0,
        true_hz: NDArray[np.float64] | None = None,
    ) -> None:
        times = np.asarray(time_s, dtype=np.float64)
        values = np.atleast_2d(np.asarray(signal, dtype=np.float64 if kind == "frequency" else np.complex128))
        if times.ndim != 1 or values.shape[1:] != times.shape:
            raise InputError(
                f"The signal's shape is {values.shape}: give (modes, {times.size}), as in time_s."
            )
        try:
            drive = np.broadcast_to(np.asarray(drive_hz, dtype=np.float64), values.shape)
            overloaded = np.broadcast_to(np.asarray(overload, dtype=np.bool_), values.shape)
        except ValueError:
            raise InputError(f"drive_hz and overload must broadcast to the shape {values.shape}.") from None
        vars(self).update(
            time_s=times,
            signal=values,
            drive_hz=drive,
            overload=overloaded,
            kind=kind,
            lost=lost,
            true_hz=true_hz,
        )

    def __len__(self) -> int:
        return self.time_s.size

    def __getitem__(self, part: slice) -> "Block":
        """A range of samples. The part that starts the block keeps the count of lost samples."""
        return Block(
            self.time_s[part],
            self.signal[:, part],
            self.drive_hz[:, part],
            overload=self.overload[:, part],
            kind=self.kind,
            lost=0 if part.start else self.lost,
            true_hz=None if self.true_hz is None else self.true_hz[:, part],
        )

    @property
    def modes(self) -> int:
        return self.signal.shape[0]

    @staticmethod
    def empty(modes: int) -> "Block":
        return Block(np.empty(0), np.empty((modes, 0)))

    @staticmethod
    def join(blocks: Sequence["Block"]) -> "Block":
        """Consecutive blocks as one."""
        truths = [block.true_hz for block in blocks if block.true_hz is not None]
        return Block(
            np.concatenate([block.time_s for block in blocks]),
            np.hstack([block.signal for block in blocks]),
            np.hstack([block.drive_hz for block in blocks]),
            overload=np.hstack([block.overload for block in blocks]),
            kind=blocks[0].kind,
            lost=sum(block.lost for block in blocks),
            true_hz=np.hstack(truths) if len(truths) == len(blocks) else None,
        )
