"""How fast particles land, and how many come too close together, for tuning the source."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from akfcore.results import Event

_RECENT_LANDINGS = 50  # gives the present rate to 14%
_RECENT_S = 10.0  # at least, so that the number stands still enough to be read
# The log of the likelihood ratio that shows a change. A steady source reaches it once in 1000 looks.
_CHANGE_EVIDENCE = 7.0
_LANDINGS_PER_BIN = 20
_FEWEST_BINS, _MOST_BINS = 16, 200


@dataclass(frozen=True)
class Counts:
    """Landings between `edges_s`. `crowded` are those too close to another to be sized alone."""

    edges_s: NDArray[np.float64]
    landings: NDArray[np.int64]
    crowded: NDArray[np.int64]
    tracked_s: NDArray[np.float64]

    @property
    def per_s(self) -> NDArray[np.float64]:
        """NaN where nothing was tracked."""
        return _ratio(self.landings, self.tracked_s)

    @property
    def sigma_per_s(self) -> NDArray[np.float64]:
        """Poisson's error. A count of none still leaves room for about one."""
        return _ratio(np.sqrt(np.maximum(self.landings, 1)), self.tracked_s)

    @property
    def crowded_share(self) -> NDArray[np.float64]:
        return _ratio(self.crowded, self.landings)


class Landings:
    """The events that lowered the frequency, against the time in which one could have been seen.

    `events` are in order of time, and `tracked_s` has the start and the end of each tracked stretch.
    """

    def __init__(self, events: Sequence[Event], tracked_s: Sequence[tuple[float, float]]) -> None:
        stretches_s = np.reshape(tracked_s, (-1, 2))
        self._knots_s = stretches_s.ravel()
        self._tracked_by_knot_s = np.r_[0, np.cumsum(np.diff(stretches_s))].repeat(2)[1:-1]
        landed = [event for event in events if sum(event.shift_hz) < 0]
        times_s = np.array([event.time_s for event in landed])
        within = self._knots_s.searchsorted(times_s) % 2 == 1
        self._times_s = times_s[within]
        self._crowded_s = times_s[within & np.array(["overlap" in event.flags for event in landed], bool)]

    def between(self, edges_s: ArrayLike) -> Counts:
        edges = np.asarray(edges_s, np.float64)
        return Counts(
            edges,
            np.diff(self._times_s.searchsorted(edges, "right")),
            np.diff(self._crowded_s.searchsorted(edges, "right")),
            np.diff(np.interp(edges, self._knots_s, self._tracked_by_knot_s)),
        )

    def whole(self) -> Counts | None:
        """One count, or None if nothing has been tracked."""
        return self.between(self._knots_s[[0, -1]]) if self._has_time else None

    def recent(self) -> Counts | None:
        """One count over the latest landings, but not from before a clear change of their rate."""
        if not self._has_time:
            return None
        enough = len(self._times_s) > _RECENT_LANDINGS
        start_s = self._times_s[-1 - _RECENT_LANDINGS] if enough else self._knots_s[0]
        while (change_s := self._change_after(start_s)) is not None:
            start_s = change_s
        return self.between(
            [max(min(start_s, self._knots_s[-1] - _RECENT_S), self._knots_s[0]), self._knots_s[-1]]
        )

    def against_time(self) -> Counts | None:
        """In bins whose width is a power of two in seconds, so that old bins stay as the run goes on."""
        if not self._has_time:
            return None
        first_s, last_s = self._knots_s[[0, -1]]
        bins = min(max(len(self._times_s) / _LANDINGS_PER_BIN, _FEWEST_BINS), _MOST_BINS)
        width_s = 2.0 ** math.ceil(math.log2((last_s - first_s) / bins))
        # A sliver of a bin at the end would give a wild rate, so it joins the one before.
        return self.between(np.r_[np.arange(first_s, last_s - width_s / 2, width_s), last_s])

    def _change_after(self, start_s: float) -> float | None:
        """The landing at which the rate most likely changed, if two rates fit far better than one."""
        times_s = self._times_s[self._times_s.searchsorted(start_s, "right") :]
        if not times_s.size:
            return None
        elapsed_s = self.between(np.r_[start_s, times_s, self._knots_s[-1]]).tracked_s.cumsum()
        share = np.clip(elapsed_s[:-1] / elapsed_s[-1], 1e-12, 1 - 1e-12)
        # The landing at the change counts for whichever side is less favourable to a change.
        count, earlier = times_s.size, np.arange(times_s.size) + np.array([[0], [1]])
        evidence = _surprise(earlier, count * share) + _surprise(count - earlier, count * (1 - share))
        best = evidence.min(axis=0).argmax()
        return float(times_s[best]) if evidence[:, best].min() > _CHANGE_EVIDENCE else None

    @property
    def _has_time(self) -> bool:
        return bool(self._knots_s.size and self._tracked_by_knot_s[-1] > 0)


def _surprise(counted: NDArray[np.int64], expected: NDArray[np.float64]) -> NDArray[np.float64]:
    """One side's term in the log of Poisson's likelihood ratio."""
    return np.asarray(counted * np.log(np.maximum(counted, 1) / expected))


def _ratio(above: ArrayLike, below: NDArray[np.float64] | NDArray[np.int64]) -> NDArray[np.float64]:
    return np.divide(above, np.where(below > 0, below, np.nan))
