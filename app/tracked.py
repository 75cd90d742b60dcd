"""The time during which landings could be seen, which rates and blanks are measured against."""

import math

import numpy as np
from numpy.typing import NDArray

VIEW_KEY = "tracked_s"  # under which a saved analysis keeps the spans of a live run
_GAP_INTERVALS = 5  # of the samples: a polled instrument's jitter is no gap
_PAUSE_S = 1.0  # landings in a shorter gap are still found one by one, so its time counts as tracked


def shortest_gap_s(rate_hz: float) -> float:
    """Samples that are further apart than this have a gap between them."""
    return _GAP_INTERVALS / rate_hz


class TrackedTime:
    """`spans_s` has the start and the end of each stretch in which the resonance was tracked."""

    def __init__(self) -> None:
        self.spans_s: list[tuple[float, float]] = []
        self._open_s = math.nan  # the time of the last sample, if that was tracked

    def add(self, time_s: NDArray[np.float64], estimate_hz: NDArray[np.float64], rate_hz: float) -> None:
        """One sample or more, each with its estimate, which is NaN where it was not tracked."""
        tracked = np.isfinite(estimate_hz)
        times_s = np.r_[self._open_s, np.where(tracked, time_s, np.nan)]
        joins = np.diff(times_s) <= max(_PAUSE_S, shortest_gap_s(rate_hz))  # to the sample before
        starts_s = time_s[tracked & ~joins].tolist()
        if joins[0]:
            starts_s.insert(0, self.spans_s.pop()[0])
        ends_s = time_s[tracked & ~np.r_[joins[1:], False]].tolist()
        self.spans_s += zip(starts_s, ends_s, strict=True)
        self._open_s = times_s[-1]
