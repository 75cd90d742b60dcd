"""The threshold that gives a chosen rate of false alarms, and its guard against a flood."""

import math

import numpy as np
from numpy.typing import NDArray

from akfcore.detector import Detector

Array = NDArray[np.float64]

_FLOOD_CROSSINGS = 20


def choose_threshold(
    detector: Detector, sample_rate_hz: float, modes: int, look_back: int, rise: float, *, geometric: bool
) -> float:
    """`rise` is the number of samples in which a jump's signature reaches its plateau."""
    from scipy.special import chdtrc, ndtr

    ages = np.unique(np.geomspace(1, look_back, 100).round())
    # Between two octaves of age, the lanes' onsets lie a quarter to a half of the age apart.
    spacing = np.maximum(ages / 3, 1) if geometric else np.ones_like(ages)
    lanes = np.gradient(ages) / spacing
    rise = max(rise, 1e-3)
    share = -np.expm1(-ages / rise)
    # One minus the correlation of the statistic with that of the next sample, and of the next lane.
    in_time = np.minimum((1 + 2 * np.exp(-ages / (2 * rise))) / (2 * ages), 1)
    in_onset = (
        spacing / (2 * ages) * spacing / (spacing + 2 * np.minimum(rise, ages / 1.5) * (1.5 - share / 2))
    )

    def separate(squared_sigmas: float, decorrelation: Array) -> Array:
        """The share of exceedances that are not a neighbour's too (Siegmund's correction)."""
        half = np.sqrt(squared_sigmas * decorrelation / 2)
        density = np.exp(-(half**2) / 2) / math.sqrt(2 * math.pi)
        result: Array = 2 * half * (ndtr(half) - 0.5) / (half * ndtr(half) + density)
        return result

    wanted = detector.false_alarms_per_hour / 3600 / sample_rate_hz
    low, high = 4.0, 1000.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        rate = chdtrc(modes, middle) * np.sum(lanes * separate(middle, in_time) * separate(middle, in_onset))
        low, high = (middle, high) if rate > wanted else (low, middle)
    return high


class FloodGuard:
    """Raises the threshold while crossings come as fast as they can be judged, and lowers it again after.

    Noise that is set far too low would otherwise bury the run in events and stall the loop.
    """

    def __init__(self, confirm: int) -> None:
        self.factor = 1.0
        self.relax_at = math.inf
        self._confirm, self._streak, self._last = confirm, 0, 0

    def count(self, index: int) -> None:
        self._streak = self._streak + 1 if index - self._last < 10 * self._confirm else 0
        self._last = index
        if self._streak == _FLOOD_CROSSINGS:
            self._streak = 0
            self.factor *= 4
            self.relax_at = index + 500 * self._confirm

    def relax(self) -> None:
        self.factor /= 2
        self.relax_at = self.relax_at + 500 * self._confirm if self.factor > 1 else math.inf
