"""How two clocks slip against each other, from the landings that the logs of two modes both show.

A landing moves every mode at once. So its times t and u in two logs obey u − t = offset + drift·t, and the
line is found as the one on which the most pairs of steps lie. From there the pairs are followed through the
run, since a clock may also wander, or a log may drop samples without a sign.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# A step is the difference between the means of this many readings after it and before it. Slow loops and
# faint landings need wide windows, and dense landings need narrow ones.
WIDTHS = (1, 4, 16, 64, 256)
NO_STEPS = np.empty((0, 3))
_STEP_SIGMAS, _RUN_SIGMAS = 6, 3
# The search pairs each of a log's strongest steps with each of the other's.
_STRONGEST = 300
# The offsets and the whole drifts that are tried, in units of a step's precision. The nearest come first,
# since landings at regular times would also match those a period later.
_REACHES = ((8, 8), (64, 64), (512, 512), (8192, 256))
_CHANCE = 1e-3
# Each mode has nodes, where it misses a landing, but most steps must be found in both logs.
_LEAST_SHARED, _FEWEST_SHARED = 0.3, 4
_REFITS = 6
# A step's time is exact if one difference of two readings exceeds all that are near it by this many sigmas.
_EXACT_SIGMAS = 4
# Pairs are followed up to this many precisions from the line, and from one of so many steps before.
_FARTHEST, _STEPS_BACK = 256, 8
# The share of pairs that may lie off the line by their own errors, before the slip counts as uneven.
_OFF_LINE_SHARE = 0.1
_SMOOTHED_PAIRS = 5


@dataclass(frozen=True)
class Slip:
    """The other log's clock reads `offset_s + drift·(t − start_s)` more than the first log's t.

    At the times `landings_s` it reads `beyond_s` more again. `is_uneven` says that this is more than the
    steps' own errors explain.
    """

    start_s: float
    offset_s: float
    drift: float
    landings_s: Array = field(default_factory=lambda: np.empty(0))
    beyond_s: Array = field(default_factory=lambda: np.empty(0))
    is_uneven: bool = False

    def other_time_s(self, time_s: Array) -> Array:
        on_line_s = time_s + self.offset_s + self.drift * (time_s - self.start_s)
        return on_line_s + (np.interp(time_s, self.landings_s, self.beyond_s) if self.landings_s.size else 0)


def find_steps(time_s: Array, readings_hz: Array, width: int) -> Array:
    """The clear steps in part of a log, as rows of their time, their size in sigmas, and their exact time.

    That is NaN unless the step clearly lies between two readings.
    """
    known = np.isfinite(readings_hz)
    time_s, readings_hz = time_s[known], readings_hz[known]
    if len(time_s) < 20 * width:
        return NO_STEPS
    sums_hz = np.append(0, np.cumsum(readings_hz - readings_hz[0]))
    steps_hz = sums_hz[2 * width :] - 2 * sums_hz[width:-width] + sums_hz[: -2 * width]
    steps_hz, sigma_hz = _sizes(steps_hz, width)
    # A slow step's tail crosses the threshold again and again, so a run lasts until it is well below that.
    rows = np.flatnonzero(steps_hz > _RUN_SIGMAS * sigma_hz)
    if not sigma_hz or not rows.size:
        return NO_STEPS
    # The highest row of each run of them.
    runs = np.cumsum(np.diff(rows, prepend=rows[0]) > width)
    peaks = rows[np.lexsort((steps_hz[rows], runs))][np.diff(runs, append=-1) != 0]
    peaks = peaks[steps_hz[peaks] > _STEP_SIGMAS * sigma_hz]
    between_s = (time_s[peaks + width - 1] + time_s[peaks + width]) / 2
    exact_s = _exact_times_s(time_s, readings_hz, peaks + width - 1, width)
    return np.column_stack([between_s, steps_hz[peaks] / sigma_hz, exact_s])


def _sizes(steps_hz: Array, width: int) -> tuple[Array, float]:
    """The steps' sizes apart from any drift, and their noise."""
    sizes_hz = np.abs(steps_hz - np.median(steps_hz[::width]))
    # The upper quartile is 1.15 sigma, and unlike the median it is not zero in a coarsely rounded log.
    return sizes_hz, float(np.quantile(sizes_hz[::width], 0.75)) / 1.15


def _exact_times_s(time_s: Array, readings_hz: Array, rows: NDArray[np.intp], width: int) -> Array:
    """For the steps that lie near the ends of these rows."""
    sizes_hz, sigma_hz = _sizes(np.diff(readings_hz), 1)
    near_hz = np.pad(sizes_hz, width)[rows[:, None] + np.arange(2 * width + 1)]
    second_hz, largest_hz = np.sort(near_hz, axis=1)[:, -2:].T
    before = np.clip(rows - width + np.argmax(near_hz, axis=1), 0, len(sizes_hz) - 1)
    is_exact = largest_hz - second_hz > _EXACT_SIGMAS * sigma_hz
    return np.where(is_exact, (time_s[before] + time_s[before + 1]) / 2, np.nan)


def fit_slip(
    first: Array, other: Array, start_s: float, precision_s: float, interval_s: float
) -> Slip | None:
    """The slip between two lists from `find_steps`, or None if they match no better than by chance.

    An offset within `precision_s` is given as zero, since loops of different speeds cause one as well. So is
    a drift that is within its error, or that adds up to under half a sample.
    """
    if min(len(first), len(other)) < _FEWEST_SHARED:
        return None
    first, other = first - [start_s, 0, start_s], other - [start_s, 0, start_s]
    span_s = max(first[-1, 0], precision_s)
    first_s, other_s = (steps[np.argsort(-steps[:, 1])[:_STRONGEST], 0] for steps in (first, other))
    for offsets, drifts in _REACHES:
        line = _fullest_line(
            first_s, other_s, offsets * precision_s, drifts * precision_s / span_s, precision_s, span_s
        )
        if line is None:
            continue
        (drift, offset_s), drift_sigma = _refit(first[:, 0], other[:, 0], line, precision_s)
        if abs(drift) < max(3 * drift_sigma, interval_s / 2 / span_s):
            drift, offset_s = 0.0, offset_s + drift * span_s / 2
        straight = Slip(0.0, offset_s if abs(offset_s) > precision_s / 2 else 0.0, drift)
        rows, columns = _follow(straight.other_time_s(first[:, 0]), other[:, 0], precision_s, span_s)
        if len(rows) >= max(_FEWEST_SHARED, _LEAST_SHARED * min(len(first), len(other))):
            slip = _through_pairs(straight, first[rows], other[columns], precision_s)
            return replace(slip, start_s=start_s, landings_s=slip.landings_s + start_s)
    return None


def _follow(
    first_s: Array, other_s: Array, precision_s: float, span_s: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The likeliest chain of pairs, by Viterbi's method, as their places in the two lists.

    From one pair to the next the lag changes by Cauchy's law, which is mostly by a precision and now and
    then by far more. A pair scores the logarithm of its odds against meeting an unrelated step.
    """
    reach_s, unrelated_per_s = _FARTHEST * precision_s, len(other_s) / span_s
    starts, ends = np.searchsorted(other_s, [first_s - reach_s, first_s + reach_s])
    # Every pair that is within reach, in the order of the first list.
    rows = np.repeat(np.arange(len(first_s)), ends - starts)
    bounds = np.append(0, np.cumsum(ends - starts))
    columns = np.arange(len(rows)) - bounds[rows] + starts[rows]
    lags_s = other_s[columns] - first_s[rows]

    def gain(change_s: Array | float) -> Array:
        return -np.log(math.pi * precision_s * (1 + (change_s / precision_s) ** 2) * unrelated_per_s)

    scores, before, best = np.zeros(len(rows)), np.full(len(rows), -1), -1
    for row in map(int, np.flatnonzero(ends > starts)):
        own = np.arange(bounds[row], bounds[row + 1])
        scores[own] = gain(lags_s[own])  # as the start of a chain, which is expected on the line
        if best >= 0:
            earlier = np.append(np.arange(bounds[max(row - _STEPS_BACK, 0)], bounds[row]), best)
            totals = scores[earlier] + gain(lags_s[own, None] - lags_s[earlier])
            totals[columns[own, None] <= columns[earlier]] = -np.inf
            goes_on = totals.max(axis=1) > scores[own]
            before[own] = np.where(goes_on, earlier[totals.argmax(axis=1)], -1)
            scores[own] = np.maximum(scores[own], totals.max(axis=1))
        if best < 0 or scores[own].max() > scores[best]:
            best = int(own[scores[own].argmax()])
    chain = []
    while best >= 0:
        chain.append(best)
        best = int(before[best])
    return rows[chain[::-1]], columns[chain[::-1]]


def _through_pairs(straight: Slip, first: Array, other: Array, precision_s: float) -> Slip:
    """Add what the line leaves of the lags of these pairs of steps."""
    from scipy.ndimage import median_filter

    left_s = other[:, 0] - straight.other_time_s(first[:, 0])
    smooth_s = median_filter(left_s, _SMOOTHED_PAIRS, mode="nearest")
    # A slow step is timed worse than its window suggests, which shows from one pair to the next.
    error_s = max(1.5 * precision_s, 2 * float(np.median(np.abs(np.diff(left_s)))))
    is_uneven = np.mean(np.abs(smooth_s) > error_s) > _OFF_LINE_SHARE
    # Each clock rounds a landing to its own next sample, so even on the right line a sharp one would often
    # show a sample apart in the two modes, and be taken for two.
    exact_s = other[:, 2] - straight.other_time_s(first[:, 2])
    is_exact = np.abs(exact_s - left_s) < 1.5 * precision_s
    landings_s = np.where(is_exact, first[:, 2], first[:, 0])
    beyond_s = np.where(is_exact, exact_s, smooth_s if is_uneven else 0.0)
    # Neither clock may run backward.
    landings_s = np.maximum.accumulate(landings_s)
    on_line_s = straight.other_time_s(landings_s)
    beyond_s = np.maximum.accumulate(on_line_s + beyond_s) - on_line_s
    return replace(straight, landings_s=landings_s, beyond_s=beyond_s, is_uneven=bool(is_uneven))


def _fullest_line(
    first_s: Array, other_s: Array, most_offset_s: float, most_drift: float, precision_s: float, span_s: float
) -> tuple[float, float] | None:
    """The drift and offset that bring the most pairs together, if chance would not bring as many."""
    lags_s = other_s[None, :] - first_s[:, None]
    rows, columns = np.nonzero(np.abs(lags_s) <= most_offset_s + most_drift * np.abs(first_s[:, None]))
    times_s, lags_s = first_s[rows], lags_s[rows, columns]
    if not lags_s.size:
        return None
    drifts = np.arange(-most_drift, most_drift, precision_s / span_s)
    most, line = 0, (0.0, 0.0)
    for drift in sorted(drifts, key=abs):
        offsets_s = np.sort(lags_s - drift * times_s)
        counts = np.searchsorted(offsets_s, offsets_s + 2 * precision_s) - np.arange(len(offsets_s))
        start = int(np.argmax(counts))
        if counts[start] > most:
            most, line = int(counts[start]), (drift, float(offsets_s[start + counts[start] // 2]))
    # Unrelated steps meet by Poisson's law, whose tail is bounded by (e·mean/count)^count.
    mean = len(first_s) * len(other_s) * 2 * precision_s / span_s
    lines = len(drifts) * most_offset_s / precision_s
    by_chance = most * (1 + math.log(mean / most)) - mean + math.log(lines)
    return line if most > mean and by_chance < math.log(_CHANCE) else None


def _refit(
    first_s: Array, other_s: Array, line: tuple[float, float], precision_s: float
) -> tuple[tuple[float, float], float]:
    """The least-squares line through all the pairs near this one, and its slope's sigma."""
    drift_sigma = math.inf
    for _ in range(_REFITS):
        expected_s = first_s + np.polyval(line, first_s)
        nearest_s = other_s[np.searchsorted((other_s[1:] + other_s[:-1]) / 2, expected_s)]
        paired = np.abs(nearest_s - expected_s) < 1.5 * precision_s
        if paired.sum() < _FEWEST_SHARED:
            break
        (drift, offset_s), covariance = np.polyfit(
            first_s[paired], (nearest_s - first_s)[paired], 1, cov=True
        )
        line, drift_sigma = (float(drift), float(offset_s)), math.sqrt(covariance[0, 0])
    return line, drift_sigma
