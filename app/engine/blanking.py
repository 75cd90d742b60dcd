"""Leaving out the samples around each move of a source that may skip in phase."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from akfcore.block import Block
from app.settings import DrivenMode
from drivers.lockin import Channel

# A skip of half a turn displaces the envelope by 2, and 2·exp(-12) is 1e-5, below any lock-in's noise.
_RING_DOWN_TAUS = 12
_REFERENCE_S = 0.02  # allowed for a lock-in to follow a skip of its reference, which no manual states
# Where every move costs samples, it waits until the drive is this far off. That is 11° of phase,
# where the signal has lost 2%.
_LEAST_MOVE_LINEWIDTHS = 0.1


def least_move_hz(mode: DrivenMode, channel: Channel) -> float:
    """The resolution with which a loop should steer this drive."""
    if not channel.moves_cost_samples:
        return channel.frequency_step_hz
    return max(channel.frequency_step_hz, _LEAST_MOVE_LINEWIDTHS * mode.linewidth_hz)


class Blanking:
    """Where the driver cannot tell when a generator moved, that is placed at the latest time it can have.

    The next block may hold only samples that were queued before the move. The one after that ends later.
    """

    def __init__(self) -> None:
        self.blanked = False  # whether the latest block lost any sample
        self._pending: dict[int, tuple[int, float]] = {}  # blocks still to come, and the wait after those
        self._until_s: dict[int, float] = {}

    def moved(
        self, index: int, mode: DrivenMode, channel: Channel, present_s: Callable[[], float | None]
    ) -> None:
        """The sources have just answered. `present_s` gives the run's time, if it is known."""
        if channel.switching_s is None:
            return
        resonator_s = 0.0 if mode.calibration == "none" else mode.tau_s
        # n RC stages settle as far as one does, in about two more time constants for each.
        filter_s = (_RING_DOWN_TAUS + 2 * (channel.order - 1)) * channel.tc_s
        wait_s = channel.switching_s + max(_RING_DOWN_TAUS * resonator_s, _REFERENCE_S) + filter_s
        if (done_s := present_s()) is None:
            self._pending[index] = 2, wait_s
        else:
            self._until_s[index] = done_s + wait_s

    def lasts_beyond(self, time_s: float) -> bool:
        return bool(self._pending) or any(until_s > time_s for until_s in self._until_s.values())

    def apply(self, block: Block) -> Block:
        """The block with NaN for each mode that is moving or still ringing. Its time must never go back."""
        for index, (blocks, wait_s) in list(self._pending.items()):
            self._until_s[index] = block.time_s[-1] + wait_s
            self._pending[index] = blocks - 1, wait_s
            if blocks == 1:
                del self._pending[index]
        self.blanked = block.time_s[0] <= max(self._until_s.values(), default=-math.inf)
        if not self.blanked:
            return block
        signal = block.signal.copy()
        for index, until_s in self._until_s.items():
            signal[index, block.time_s <= until_s] = np.nan
        return replace(block, signal=signal)
