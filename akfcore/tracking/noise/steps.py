"""Finding a log's largest steps, while neither its noise nor its response is known. Times are in samples.

The contrast at a place is the mean of some readings after it, less the mean of as many before. It is judged
by its own usual size, which a minority of steps cannot inflate.
"""

from typing import NamedTuple

import numpy as np

from akfcore.tracking.model.layout import Array

# In sigmas: the contrast of a step, of a neighbour that would spoil it, and where a step's run ends.
_LARGE, _SPOILS, _QUIET = 6.0, 4.5, 2.0
# A contrast's usual size is known well enough if its width fits this many times into the log.
_FEWEST_WIDTHS = 64
# The narrowest width is used whose steps add up to this share of the best one's, since it parts close steps.
_ENOUGH = 0.5
# A step has risen once doubling the width adds less than this factor to its contrast.
_RISEN = 1.25
# Where a step falls between two readings changes its contrasts by up to this share.
_JITTER = 0.15
# No usable loop rings so much that it swings forward again by this share of its step.
_MOST_RINGING = 0.5
# A window reaches this many rises before its step and after it, which shows a PI loop's slow tail.
RISES_BEFORE, RISES_AFTER = 2, 16
_MOST_STEPS = 48
# Steps within this factor of each other count as equally large.
_ALIKE = 1.5


class Steps(NamedTuple):
    """Each has so many `clear` samples after its place. A first-order loop's `rise` is 2.7 × its time."""

    places: np.ndarray
    clear: np.ndarray
    rise: int

    @property
    def before(self) -> int:
        """So many samples before each place are clear too."""
        return RISES_BEFORE * self.rise + 3


def large_steps(steps_hz: Array, digit_hz: float) -> Steps | None:
    """From the differences of successive readings, which were rounded to `digit_hz`."""
    sums = np.cumsum(np.cumsum(steps_hz - steps_hz.mean()))
    widths = [1 << octave for octave in range((len(sums) // _FEWEST_WIDTHS).bit_length())]
    contrasts = _Contrasts(sums, digit_hz)
    found = {width: _peaks(contrasts, width) for width in widths}
    moved_hz = {width: np.abs(contrasts[width][places]).sum() for width, places in found.items()}
    most = max(moved_hz.values(), default=0)
    if not most:
        return None
    width = next(width for width in widths if moved_hz[width] >= _ENOUGH * most)
    places = found[width]
    sizes_hz = contrasts[width][places]
    # The smaller half may be the ways back from overshoots.
    larger = np.abs(sizes_hz) >= np.median(np.abs(sizes_hz))

    def height(rise: int) -> float:
        return float(np.median((contrasts[rise][places] / sizes_hz)[larger]))

    rise = width
    while rise < 2 * widths[-1] and height(2 * rise) > _RISEN * height(rise):
        rise *= 2
    return _clear_of_others(contrasts, places, max(width, rise // 2), rise)


class _Contrasts(dict[int, Array]):
    """By width, the contrast at each sample, less what a steady drift gives."""

    def __init__(self, sums: Array, digit_hz: float) -> None:
        self._sums, self._digit_hz = sums, digit_hz

    def __missing__(self, width: int) -> Array:
        sums = self._sums
        contrast = (sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]) / width
        self[width] = np.pad(contrast - np.median(contrast[:: width // 2 or 1]), (width + 1, width - 1))
        return self[width]

    def sigma_hz(self, width: int) -> float:
        usual_hz = 1.4826 * float(np.median(np.abs(self[width][width : -width : width // 2 or 1])))
        # A log that mostly repeats itself moves by its last digit, which is no step.
        return max(usual_hz, self._digit_hz / 2, 1e-300)


def _peaks(contrasts: _Contrasts, width: int) -> np.ndarray:
    """The top of each run of high contrast, unless the readings soon come back, as after a spike."""
    sigmas = contrasts[width] / contrasts.sigma_hz(width)
    starts = np.flatnonzero(np.diff(np.sign(sigmas) * (np.abs(sigmas) > _QUIET), prepend=2))
    stops, high = np.append(starts[1:], len(sigmas)), np.maximum.reduceat(np.abs(sigmas), starts) > _LARGE
    runs = zip(starts[high].tolist(), stops[high].tolist(), strict=True)
    places = np.array([start + np.abs(sigmas[start:stop]).argmax() for start, stop in runs], int)
    return places[contrasts[4 * width][places] / contrasts[width][places] > 0.5] if len(places) else places


def _clear_of_others(contrasts: _Contrasts, places: np.ndarray, width: int, rise: int) -> Steps | None:
    """What most steps have round them is the response, ringing and all. The rest is a neighbour."""
    contrast, reach = contrasts[width], RISES_AFTER * rise + 12
    # Among steps of one size, the largest are those that the noise has helped. So sizes are ranked coarsely.
    ranks = np.floor(np.log(np.abs(contrast[places]).max() / np.abs(contrast[places])) / np.log(_ALIKE))
    order = np.argsort(ranks, kind="stable")[: 8 * _MOST_STEPS]
    places, ranks = places[order], ranks[order]
    lags, sizes_hz = np.arange(-reach, reach), np.abs(contrast[places])
    traces = contrast[np.clip(places[:, None] + lags, 0, len(contrast) - 1)] / contrast[places, None]
    usual = np.median(traces[: len(traces) // 2 + 1], axis=0) * (lags > -rise)
    if len(repeats := lags[(lags > rise + 1) & (usual > _MOST_RINGING)]):
        # Landings that come at regular times all have their neighbours in the same place.
        usual[lags > max(repeats[0] - 2 * rise, rise + 1)] = 0
    limits = np.maximum(_SPOILS * contrasts.sigma_hz(width) / sizes_hz, _JITTER)
    spoilt = (np.abs(traces - usual) > limits[:, None]) & (np.abs(lags) > rise + 1)
    # A neighbour may have begun a whole width before its contrast shows.
    after = np.where(spoilt & (lags > 0), lags - width, reach).min(axis=1)
    before = np.where(spoilt & (lags < 0), -lags - width, reach).min(axis=1)
    steps = Steps(places, np.minimum(after, len(contrast) - places), rise)
    good = np.flatnonzero((steps.clear > 2 * rise + 1) & (np.minimum(before, places) > steps.before))
    if not len(good):
        # They are all spoilt, as the flanks of a dip are. The fit must see that, and say so.
        good = np.flatnonzero((places > steps.before) & (places + reach < len(contrast)))
        steps, before = Steps(places, np.full(len(places), reach), rise), np.ones(len(places))
    merits = _ALIKE**-ranks * np.sqrt((before * steps.clear).clip(0))
    best = good[np.argsort(-merits[good], kind="stable")][:_MOST_STEPS]
    return Steps(places[best], steps.clear[best], rise) if len(best) else None
