"""The run's one time axis, which goes on across stops, reconnections and the computer's sleep."""

import math
import sys
import time
from dataclasses import replace

from akfcore.block import Block

_SHORTEST_SLEEP_S = 1.0  # the two clocks are read one after the other, so they never agree exactly


def slept_s() -> float:
    """A count that grows only while the computer sleeps.

    On Linux and macOS, `time.monotonic` stands still during a sleep, and another clock goes on. On Windows
    it goes on by itself, so the sleep shows in the drivers' own times.
    """
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()
    if sys.platform == "darwin":
        return time.clock_gettime(time.CLOCK_MONOTONIC) - time.monotonic()
    return 0.0


class Timeline:
    """Puts each block on the run's time axis, and ends a timed run.

    A driver counts from zero whenever its stream starts. The new stream is placed after the old one, with
    a gap as long as the clock says. `time_s` is that of the latest sample.
    """

    def __init__(self) -> None:
        self.time_s = 0.0
        self.offset_s = 0.0
        self.ended = False
        self._heard_at: float | None = None
        self._slept_s = 0.0
        self._new_stream = self._stood_still = self._counts_as_lost = False
        self._seconds = self._end_s = math.inf

    @property
    def remaining_s(self) -> float:
        """What is left of a timed run."""
        return min(self._end_s - self.time_s, self._seconds)

    def begin_run(self, seconds: float | None, *, stood_still: bool) -> None:
        """A simulated device stands still while it is stopped, so its stop leaves no gap."""
        self._seconds, self._end_s, self.ended = seconds or math.inf, math.inf, False
        self._new_stream, self._stood_still, self._counts_as_lost = True, stood_still, False

    def resume_run(self) -> None:
        """The link was down, so the samples that should have come meanwhile are lost."""
        self._new_stream, self._stood_still, self._counts_as_lost = True, False, True

    def on_run_time(self, stream_s: float | None) -> float | None:
        """A time of the driver's, or None until its stream has been placed."""
        return None if stream_s is None or self._new_stream else stream_s + self.offset_s

    def place(self, block: Block, sample_rate_hz: float) -> Block:
        """The block on the run's time, without any samples beyond the end of a timed run."""
        if not len(block):
            return block
        now, slept = time.perf_counter(), slept_s()
        lost = block.lost
        if self._heard_at is not None:
            asleep_s = slept - self._slept_s
            away_s = now - self._heard_at + asleep_s
            if self._new_stream:
                missed = self._leave_gap(block, 0.0 if self._stood_still else away_s, sample_rate_hz)
                lost += missed if self._counts_as_lost else 0
            elif asleep_s > _SHORTEST_SLEEP_S:
                # Nothing tells which of these samples came before the sleep, so none of them can be placed.
                self.offset_s = max(self.offset_s, self.time_s + away_s - block.time_s[-1])
                lost = round((block.time_s[-1] + self.offset_s - self.time_s) * sample_rate_hz) - 1
                block = block[len(block) - 1 :]
        self._heard_at, self._slept_s, self._new_stream = now, slept, False
        if self.offset_s or lost:
            block = replace(block, time_s=block.time_s + self.offset_s, lost=lost)
        block = self._within_run(block, 1 / sample_rate_hz)
        if len(block):
            self.time_s = float(block.time_s[-1])
        return block

    def _leave_gap(self, block: Block, away_s: float, sample_rate_hz: float) -> int:
        """Set the offset for a new stream, and return how many samples would have filled the gap."""
        gap_s = away_s - (block.time_s[-1] - block.time_s[0])
        missed = max(round(gap_s * sample_rate_hz) - 1, 0)
        self.offset_s = self.time_s + (missed + 1) / sample_rate_hz - block.time_s[0]
        return int(missed)

    def _within_run(self, block: Block, interval_s: float) -> Block:
        if self._seconds == math.inf:
            return block
        if self._end_s == math.inf:
            self._end_s = block.time_s[0] - interval_s + self._seconds
        self.ended = bool(block.time_s[-1] > self._end_s - interval_s / 2)
        return block[: block.time_s.searchsorted(self._end_s + interval_s / 2)]
