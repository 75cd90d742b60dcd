"""Bad readings: overflow codes, dropouts and glitches, in a log, a trace or a sweep.

Each `find_…` takes a series, real or complex, and marks the readings to leave out. It passes over NaN.
A step is never marked, however large or frequent, since the readings after it stay at the new level.
"""

from collections.abc import Callable
from functools import wraps
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Series = NDArray[Any]
Mask = NDArray[np.bool_]
Fault = Literal["overflow", "dropout", "glitch"]

# SCPI instruments send 9.9e37 for an overflow and 9.91e37 for no value. Others send their largest float.
OVERFLOW = 1e30
# What instruments and logging scripts write when they have no reading.
DROPOUT_CODES = (0.0, -1.0, 999.0, -999.0, 9999.0, -9999.0, 99999.0, -99999.0)
# Gaussian noise never strays this far, even where its sigma is known from a dozen readings only.
GLITCH_SIGMAS = 12
# A few readings in a row may well be a real pulse, so they are left out only if they are absurd.
BURST_SIGMAS = 1000
LONGEST_BURST = 4
# A reading is compared with this many on each side, so that a burst is always outnumbered.
_REACH = LONGEST_BURST + 1
FEWEST_READINGS = 2 * _REACH + 1
# The noise is measured afresh in each stretch of this many readings, since it changes over a night.
_NOISE_READINGS = 256
# How many readings on each side can change the verdict on one. A long series may be cut with this overlap.
CONTEXT_READINGS = 2 * _NOISE_READINGS
# The median size of x[k-1] - 2·x[k] + x[k+1] in white Gaussian noise of unit sigma.
_MEDIAN_CURVATURE = 0.6745 * 6**0.5
# Noise of under a third of the last digit makes this share of the readings repeat the one before. It then no
# longer averages the rounding away.
_REPEATING_SHARE = 0.6
_LISTED_SPANS = 30
_DESCRIPTIONS: dict[Fault, tuple[str, str]] = {
    "overflow": ("an instrument's code for an overflow", "an instrument's codes for an overflow"),
    "dropout": (
        "a dropout (zero, a filler or an impossible value)",
        "dropouts (zeros, fillers or impossible values)",
    ),
    "glitch": (
        "a glitch (far from the readings on both sides)",
        "glitches (far from the readings on both sides)",
    ),
}


def _skipping_nan(find: Callable[..., Mask]) -> Callable[..., Mask]:
    """Let `find` see the finite readings alone."""

    @wraps(find)
    def find_among_finite(values: ArrayLike, *arguments: Any) -> Mask:
        series = np.asarray(values)
        finite = np.isfinite(series)
        if finite.all():
            return find(series, *arguments)
        found = np.zeros(series.shape, bool)
        found[finite] = find(series[finite], *arguments)
        return found

    return find_among_finite


def find_overflows(values: ArrayLike) -> Mask:
    return np.abs(values) >= OVERFLOW


@_skipping_nan
def find_dropouts(values: Series, codes: ArrayLike = DROPOUT_CODES) -> Mask:
    """Runs of a filler value, of any length, that the series jumps to.

    A rounded log that drifts through zero does not jump there, and keeps its zeros. Take out overflows first.
    """
    if np.iscomplexobj(values):
        return (values == 0) | find_dropouts(values.real, codes) | find_dropouts(values.imag, codes)
    is_code = np.isin(values, codes)
    found = np.zeros(values.shape, bool)
    if not is_code.any() or np.sum(~is_code) < FEWEST_READINGS:
        return found
    readings = values[~is_code]
    # For each code, the last real reading before it and the first after it. At an end, both are the same.
    after = np.cumsum(~is_code)[is_code]
    before = after - 1
    sigma = _local_sigma(readings)
    # A log with no noise, or none above its last digit, may truly start with zeros. A noisy one does not.
    first_steps = np.diff(readings[:FEWEST_READINGS])
    is_far = (before >= 0) | (first_steps.all() and first_steps.min() < 0 < first_steps.max())
    sides = np.array([before.clip(0), after.clip(max=len(readings) - 1)])
    jumps = values[is_code] - readings[sides]
    is_far &= (np.abs(jumps) > GLITCH_SIGMAS * sigma[sides]).all(axis=0)
    # A steep and quiet curve may pass through a code, but it does not stay there.
    is_far &= (jumps[0] * jumps[1] > 0) | (np.bincount(after)[after] > 1)
    found[is_code] = is_far
    return found


@_skipping_nan
def find_glitches(values: Series) -> Mask:
    """Readings that leave the series and come straight back. Take out overflows and dropouts first."""
    found = np.zeros(values.shape, bool)
    if len(values) < FEWEST_READINGS:
        return found
    sigma = _local_sigma(values)
    suspects = _suspects(values, sigma)
    # The nearest readings of each suspect, which at either end of the series lie more to one side.
    first = (suspects - _REACH).clip(0, len(values) - FEWEST_READINGS)
    places = first[:, None] + np.arange(FEWEST_READINGS)
    around = values[places]
    level = np.median(around.real, axis=1)
    if np.iscomplexobj(values):
        level = level + 1j * np.median(around.imag, axis=1)
    distances = np.abs(around - level[:, None])
    own = np.abs(values[suspects] - level)

    # The top of a peak has company on its flanks, and so has an overshoot. One other glitch may be near.
    astray = distances > own[:, None] / 4
    adjacent = np.abs(places - suspects[:, None]) == 1
    is_lone = (
        (own > GLITCH_SIGMAS * sigma[suspects]) & ~(astray & adjacent).any(axis=1) & (astray.sum(axis=1) <= 2)
    )
    # At an end of the series, a burst cannot be told from the readings beyond a large step.
    is_burst = (own > BURST_SIGMAS * sigma[suspects]) & (first == suspects - _REACH)
    is_burst &= (distances > own[:, None] / 100).sum(axis=1) <= LONGEST_BURST
    found[suspects[is_lone | is_burst]] = True
    return found


def coarse_digit(values: Series) -> float:
    """The step to which a series is rounded, if that is well above its noise. Otherwise this is zero."""
    values = values[np.isfinite(values)]
    changes = np.abs(np.diff(values))
    moves = changes[changes > 0]
    if len(moves) < 2 or len(moves) > (1 - _REPEATING_SHARE) * len(changes):
        return 0.0
    gaps = np.diff(np.unique(moves), prepend=0)
    digit = gaps[gaps > 4 * np.spacing(np.abs(values).max())].min(initial=moves.min())
    # A log that is polled faster than it is renewed repeats too, but then moves by any amount.
    is_whole = np.abs(moves / digit - np.rint(moves / digit)) < 0.01
    return float(digit) if is_whole.mean() > 0.9 else 0.0


def rows_in_turn(values: Series, most: int) -> int:
    """How many signals, up to `most`, take turns in a series, as from a multiplexer. Zero if it is one."""

    def usual_change(rows: int) -> float:
        changes = np.abs(values[rows:] - values[:-rows])
        changes = changes[np.isfinite(changes)]
        return float(np.median(changes)) if len(changes) >= FEWEST_READINGS else np.nan

    limit = usual_change(1) / GLITCH_SIGMAS
    return next((rows for rows in range(2, most + 1) if usual_change(rows) < limit), 0)


def _suspects(values: Series, sigma: Series) -> NDArray[np.intp]:
    """The few readings that are worth a closer look: those with a large step before and after them."""
    # Steps into the series and out of it count as large. Step k leads to reading k.
    steps = np.concatenate([[np.inf], np.abs(np.diff(values)), [np.inf]])
    large = GLITCH_SIGMAS / 2 * sigma
    is_suspect = (steps[:-1] > large) & (steps[1:] > large)
    huge = np.flatnonzero(steps[1:-1] > BURST_SIGMAS / LONGEST_BURST * sigma[1:]) + 1
    for width in range(2, LONGEST_BURST + 1):
        starts = np.intersect1d(huge, huge - width, assume_unique=True)
        is_suspect[starts[:, None] + np.arange(width)] = True
    return np.flatnonzero(is_suspect)


def _local_sigma(values: Series) -> Series:
    """The noise round each reading, from medians of second differences, which steps leave alone."""
    steps = np.diff(values)
    curvature = np.abs(np.diff(steps))
    length = min(_NOISE_READINGS, len(curvature))
    whole = len(curvature) // length * length
    stretches = np.vstack([curvature[:whole].reshape(-1, length), curvature[-length:]])
    sigma = np.partition(stretches, length // 2, axis=1)[:, length // 2] / _MEDIAN_CURVATURE
    # Where the noise changes, the louder side counts.
    padded = np.pad(sigma, 1, "edge")
    sigma = np.maximum(sigma, np.maximum(padded[:-2], padded[2:]))
    # A counter that mostly repeats itself has a median of zero, and steps by its last digit.
    changes = np.abs(steps[steps != 0])
    if 0 < len(changes) < 0.75 * len(steps):
        sigma = np.maximum(sigma, np.quantile(changes, 0.1, method="lower") / 2)
    # A series with no noise at all still has the rounding of its numbers.
    sigma = np.maximum(sigma, 1e-14 * np.abs(values[len(values) // 2]))
    return np.pad(np.repeat(sigma, length), (0, 2), "edge")[: len(values)]


class Tally:
    """Counts what was left out, and keeps the first places, as times or frequencies in `unit`."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._counts: dict[Fault, int] = {}
        self._spans: dict[Fault, list[tuple[float, float]]] = {}
        self._last: dict[Fault, float] = {}

    def __len__(self) -> int:
        return sum(self._counts.values())

    def add(self, fault: Fault, places: ArrayLike, rows: ArrayLike | None = None) -> None:
        """With their `rows`, readings that follow one another are listed as one range."""
        found = np.ravel(places).tolist()
        if not found:
            return
        starts = np.arange(len(found)) if rows is None else np.flatnonzero(np.diff(rows, prepend=-2) != 1)
        edges = [*starts[: _LISTED_SPANS + 1], len(found)]
        spans = self._spans.setdefault(fault, [])
        spans += [(found[start], found[end - 1]) for start, end in pairwise(edges)][
            : _LISTED_SPANS - len(spans)
        ]
        self._counts[fault] = self._counts.get(fault, 0) + len(found)
        self._last[fault] = found[-1]

    def notes(self) -> list[str]:
        """One sentence for each kind of fault that was met."""
        notes = []
        for fault, count in self._counts.items():
            one, several = _DESCRIPTIONS[fault]
            spans = self._spans[fault]
            places = ", ".join(" to ".join(f"{end:.13g}" for end in dict.fromkeys(span)) for span in spans)
            if self._last[fault] != spans[-1][1]:
                places += f" and more up to {self._last[fault]:.13g}"
            what = (
                f"1 reading was left out as {one}"
                if count == 1
                else f"{count:,} readings were left out as {several}"
            )
            notes.append(f"{what}, at {places} {self._unit}.")
        return notes
