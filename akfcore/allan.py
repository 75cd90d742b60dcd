"""Overlapping Allan deviation of readings that may hold gaps and jumps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike, NDArray

from akfcore.errors import InputError

__all__ = ["Allan", "allan_deviation", "thermomechanical_limit"]

Array = NDArray[np.float64]

# A pair of averages counts while missing samples stretch it by no more than this.
_STRETCH = 1.2


@dataclass(frozen=True)
class Allan:
    """Deviations at averaging times an octave apart, with their 68% confidence intervals.

    `pairs` counts the pairs of averages behind each. Divide by the frequency for fractional values.
    """

    tau_s: Array
    deviation_hz: Array
    low_hz: Array
    high_hz: Array
    pairs: Array

    def extended_by(self, finer: "Allan") -> "Allan":
        """With the shorter averaging times of `finer`, which comes from a faster but shorter series."""
        shorter = finer.tau_s < 0.75 * self.tau_s.min(initial=math.inf)
        return Allan(*(np.r_[getattr(finer, f.name)[shorter], getattr(self, f.name)] for f in fields(self)))


def allan_deviation(
    time_s: ArrayLike, frequency_hz: ArrayLike, skip_s: Sequence[tuple[float, float]] = ()
) -> Allan:
    """The deviation up to a quarter of the series, which is empty if the series is too short.

    A NaN is a missing reading. No average reaches across a long gap, nor into or across any of the ranges
    of time `skip_s`, which is the way to leave out jumps.
    """
    time_s, frequency_hz = np.asarray(time_s, np.float64), np.asarray(frequency_hz, np.float64)
    if time_s.ndim != 1 or time_s.shape != frequency_hz.shape or not np.all(np.diff(time_s) >= 0):
        raise InputError("An Allan deviation needs one frequency for each time, with the times in order.")
    starts_s, ends_s = np.sort(np.reshape(skip_s, (-1, 2)), axis=0).T
    stretch = np.searchsorted(starts_s, time_s, "right")
    keep = np.isfinite(frequency_hz) & (stretch == np.searchsorted(ends_s, time_s))
    if keep.sum() < 4 or time_s[0] == time_s[-1]:
        return Allan(*np.empty((5, 0)))
    interval_s = _interval_s(time_s)
    time_s, frequency_hz, stretch = time_s[keep], frequency_hz[keep], stretch[keep]
    # allantools' own estimators integrate across a gap, or give up at one.
    sums_hz = np.r_[0, np.cumsum(frequency_hz - frequency_hz.mean())]
    rows = []
    for count in (2**octave for octave in range(int(math.log2(time_s.size)) - 1)):
        first, last = slice(None, 1 - 2 * count), slice(2 * count - 1, None)
        whole = stretch[first] == stretch[last]
        whole &= time_s[last] - time_s[first] <= 2 * count * interval_s * _STRETCH
        steps_hz = (sums_hz[2 * count :] - 2 * sums_hz[count:-count] + sums_hz[: -2 * count])[whole] / count
        if steps_hz.size <= 2 * count:
            break
        rows.append((count, math.sqrt(np.mean(steps_hz**2) / 2), steps_hz.size))
    counts, deviation_hz, pairs = np.reshape(rows, (-1, 3)).T
    low_hz, high_hz = _intervals_hz(counts, deviation_hz, pairs)
    return Allan(counts * interval_s, deviation_hz, low_hz, high_hz, pairs)


def thermomechanical_limit(tau_s: ArrayLike, s_th_per_hz: float) -> Array:
    """The fractional Allan deviation of thermomechanical noise alone, from its two-sided density."""
    return np.sqrt(s_th_per_hz / np.asarray(tau_s, np.float64))


def _interval_s(time_s: Array) -> float:
    """The mean time between readings, gaps apart."""
    intervals_s = np.diff(time_s)
    usual_s = np.quantile(intervals_s[intervals_s > 0], 0.75)
    return float(intervals_s[intervals_s < 4 * usual_s].mean())


def _intervals_hz(counts: Array, deviation_hz: Array, pairs: Array) -> Array:
    """Greenhall's degrees of freedom, for the kind of noise that the curve's slope shows."""
    from allantools import confidence_interval, edf_greenhall

    slopes = np.gradient(np.log2(deviation_hz + 1e-300)) if counts.size > 1 else np.zeros(counts.size)
    # The slope cannot tell white from flicker phase noise; flicker gives the wider interval.
    alphas = np.clip(np.round(-2 * slopes - 1), -2, 1)
    intervals = [
        confidence_interval(value, edf_greenhall(int(alpha), 2, int(m), int(n + 2 * m), overlapping=True))
        for m, value, n, alpha in zip(counts, deviation_hz, pairs, alphas, strict=True)
    ]
    return np.reshape(intervals, (-1, 2)).T
