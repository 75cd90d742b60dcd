"""Keeping a mixed-down signal coherent when its three frequencies come from three oscillators.

The drive and the bias are moved by two writes. While only one has moved, their beat slips against the
oscillator that demodulates it, and the slip stays: 1 Hz for 1 ms turns the signal by 0.4°, which would
look like a landing. Each sample carries its oscillator's phase, so the slip is known and can be undone:

    slip = harmonic · drive phase − bias phase + sign(offset) · demodulator phase
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

# A write falls between two samples, so while the slip passes a fast filter, the model errs by a few per cent
# of the angle by which the filter lags. Beyond this lag that would show in a quiet signal.
_LARGEST_LAG_RAD = 0.01
_LEAST_GAIN = 0.9  # of the filter for the slipping signal. Undoing more would raise the noise.


class SlipCorrection:
    """The signal's slip has passed the demodulator's filter, so the correction passes a model of it."""

    def __init__(self) -> None:
        self._stages: list[NDArray[np.complex128]] = []
        self._filter = (0, 0.0)

    def factor(self, slip_rad: NDArray[np.float64], order: int, tc_samples: float) -> NDArray[np.complex128]:
        """What to multiply these consecutive samples by. It is NaN for the few in which it is unsure."""
        turn = unfiltered = np.exp(1j * slip_rad)
        # Each RC stage is exact for an input that is linear between samples.
        keep = math.exp(-1 / tc_samples)
        new = 1 - (1 - keep) * tc_samples
        if self._filter != (order, tc_samples):
            self._filter, self._stages = (order, tc_samples), [turn[:1] * (1 - new)] * order  # settled
        for stage, memory in enumerate(self._stages):
            turn, self._stages[stage] = lfilter([new, 1 - keep - new], [1, -keep], turn, zi=memory)
        # A filter that is slower than the samples smooths the model's error as well.
        sure = np.abs(turn - unfiltered) < _LARGEST_LAG_RAD * max(tc_samples, 1) ** 2
        sure &= np.abs(turn) > _LEAST_GAIN
        return np.divide(1, turn, out=np.full_like(turn, math.nan), where=sure)
