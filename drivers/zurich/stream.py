"""Polled demodulator samples, put on one time base."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from akfcore.block import Block
from drivers.lockin import ConnectionLostError

_SAMPLE = np.dtype([("tick", np.int64), ("signal", np.complex128), ("drive_hz", np.float64)])
_LONGEST_WAIT_S = 2.0  # for another demodulator's samples


class Stream:
    """An instant is passed on once every demodulator has delivered it. Any other counts as lost."""

    def __init__(self, modes: int, clock_hz: float, rate_hz: float) -> None:
        self._clock_hz = clock_hz
        self._waiting = [np.empty(0, _SAMPLE)] * modes
        self._newest = [-1] * modes
        self._origin: int | None = None
        self._last = 0
        self._periods = [clock_hz / rate_hz]  # in ticks, the newest last

    def expect_rate(self, rate_hz: float) -> None:
        """Samples at the old rate are still on their way, and must not be counted as gaps."""
        if (period := self._clock_hz / rate_hz) != self._periods[-1]:
            self._periods.append(period)

    def add(self, polled: Sequence[Mapping[str, Any] | None], overload: ArrayLike) -> Block:
        for mode, chunk in enumerate(polled):
            if chunk is not None and len(chunk["timestamp"]):
                self._queue(mode, chunk)
        samples = self._take_aligned()
        if not samples[0].size:
            return Block.empty(len(samples))
        ticks = samples[0]["tick"]
        if self._origin is None:
            self._origin = self._last = int(ticks[0])
        steps = np.diff(ticks, prepend=self._last)
        self._last = int(ticks[-1])
        return Block(
            # Ticks since power-on can exceed what a float holds exactly, so subtract first.
            (ticks - self._origin) / self._clock_hz,
            [mode["signal"] for mode in samples],
            [mode["drive_hz"] for mode in samples],
            overload=overload,
            lost=self._count_lost(steps),
        )

    def _queue(self, mode: int, chunk: Mapping[str, Any]) -> None:
        new = np.empty(len(chunk["timestamp"]), _SAMPLE)
        new["tick"] = chunk["timestamp"]  # signed, as unsigned differences wrap
        # The chunk's "phase" is the oscillator's, not the signal's.
        new["signal"].real, new["signal"].imag = chunk["x"], chunk["y"]
        new["drive_hz"] = chunk["frequency"]
        newest = np.maximum.accumulate(np.append(self._newest[mode], new["tick"]))
        rising = new["tick"] > newest[:-1]
        if not rising.any() and not chunk.get("time", {}).get("invalidtimestamp"):
            raise ConnectionLostError("The instrument's clock went back: it seems to have been restarted.")
        self._newest[mode] = int(newest[-1])
        usable = rising & np.isfinite(new["signal"]) & np.isfinite(new["drive_hz"])
        waiting = self._waiting[mode]
        recent = waiting["tick"] > new["tick"][0] - _LONGEST_WAIT_S * self._clock_hz
        new = new if usable.all() else new[usable]
        self._waiting[mode] = np.concatenate([waiting[recent], new]) if waiting.size else new

    def _take_aligned(self) -> list[NDArray[Any]]:
        """Pair each sample of the first mode with that of every other within half a period."""
        first, *others = waiting = self._waiting
        common = min(mode.size for mode in waiting)
        # The usual case needs no search: the demodulators share their timestamps.
        if all(np.array_equal(mode["tick"][:common], first["tick"][:common]) for mode in others):
            self._waiting = [mode[common:] for mode in waiting]
            return [mode[:common] for mode in waiting]
        ticks, half = first["tick"], int(min(self._periods) / 2)
        indices, paired = [np.arange(ticks.size)], np.ones(ticks.size, np.bool_)
        for mode in others:
            index = np.searchsorted(mode["tick"], ticks - half, side="right").clip(max=mode.size - 1)
            offset = mode["tick"][index] - ticks
            paired &= (offset > -half) & (offset <= half)
            indices.append(index)
        indices = [index[paired] for index in indices]
        samples = [mode[index] for mode, index in zip(waiting, indices, strict=True)]
        if paired.any():
            self._waiting = [mode[index[-1] + 1 :] for mode, index in zip(waiting, indices, strict=True)]
        return samples

    def _count_lost(self, steps: NDArray[np.int64]) -> int:
        longest, newest = max(self._periods), self._periods[-1]
        if abs(steps[-1] - newest) < 0.1 * newest:
            self._periods = [newest]
        return int((np.rint(steps[steps > 1.5 * longest] / longest) - 1).sum())
