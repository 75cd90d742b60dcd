"""Questions that are put to the latest samples, for all modes at once."""

import math
from collections.abc import Sequence

import numpy as np

from akfcore.block import Block
from akfcore.mode import Mode
from akfcore.relock._envelope import MOST_POINTS, Real, Stretch, detection_density, filter_settling_s
from akfcore.relock._landings import Known
from akfcore.relock._reading import FEWEST_POINTS, Reading, find_onset, read_resonance
from akfcore.relock._recent import Recent
from akfcore.relock._watch import FAR_LINEWIDTHS

LONGEST_WINDOWS = 8  # that one reading may span
_GAP_SAMPLES = 5
_BRIEF_S = 0.02  # as long as a drive takes to arrive
_POINT_NOISE = 0.05  # of the peak: an onset then stands out from point to point


class Reader:
    """Samples are named by their number in the stream. `window` is how many of them one reading takes."""

    def __init__(self, modes: Sequence[Mode], sample_rate_hz: float, frame_samples: int) -> None:
        self._modes, self._rate_hz = modes, sample_rate_hz
        self._linewidths_hz = np.array([mode.linewidth_hz for mode in modes])
        self._windows = [_window_samples(mode, sample_rate_hz) for mode in modes]
        self.window = max(self._windows)
        self.ring_up = max(_ring_up_samples(mode, sample_rate_hz) for mode in modes)
        self.recent = Recent(2 * LONGEST_WINDOWS * max(self.window, frame_samples))

    def read(self, start: int, windows: int = 1) -> list[Reading | None]:
        """Each mode's resonance. Averaging more windows loses a fast beat, and shows a weak signal."""
        block = self.recent.since(start)
        return [
            read_resonance(mode, self._stretch(block[: windows * self._windows[index]], index, windows))
            for index, mode in enumerate(self._modes)
        ]

    def onset(self, known: Known | None) -> int | None:
        """The last sample before any mode leaves its known resonance."""
        if known is None:
            return None
        block = self.recent.since(self.recent.sample_at(known.time_s))
        onsets_s = [
            find_onset(
                mode,
                self._stretch(block, index, 1, _quiet_group(mode, self._rate_hz)),
                known.frequency_hz[index],
            )
            for index, mode in enumerate(self._modes)
        ]
        first_s = min((onset_s for onset_s in onsets_s if onset_s is not None), default=None)
        return None if first_s is None else self.recent.sample_at(first_s - 0.5 / self._rate_hz)

    def is_sharp(self, onset: int, since_s: float) -> bool:
        """Whether an onset's time is sure: there was a signal all the way to it, and no gap after it."""
        block = self.recent.samples(min(self.recent.sample_at(since_s), onset), onset + 2)
        sizes = [
            np.abs(mode.normalise(z)).min() for mode, z in zip(self._modes, block[:-1].signal, strict=True)
        ]
        had_signal = any(size > 1 / (2 * FAR_LINEWIDTHS) for size in sizes)
        return had_signal and bool(np.ptp(block.time_s[-2:]) < _GAP_SAMPLES / self._rate_hz)

    def drive_jumped(self, since: int) -> bool:
        return bool(np.any(np.ptp(self.recent.since(since).drive_hz, axis=1) > self._linewidths_hz))

    def estimate(self, sample: int) -> Known | None:
        """What the tracker made of a sample, if it had a lock."""
        frequency_hz, sigma_hz = self.recent.estimates(sample)
        if np.all(sigma_hz < self._linewidths_hz):
            return Known(frequency_hz, sigma_hz, self.recent.time_s(sample))
        return None

    def speed_hz_per_s(self, start: int, end: int) -> Real | None:
        """How fast the estimates moved, if there are enough of them. The median leaves landings out."""
        step = 2 * self.window
        samples = range(end, max(start, self.recent.start), -step)
        if len(samples) <= 3:
            return None
        moves_hz = np.diff([self.recent.estimates(sample)[0] for sample in samples], axis=0)
        return np.asarray(np.nan_to_num(np.median(np.abs(moves_hz), axis=0)) * self._rate_hz / step)

    def _stretch(self, block: Block, index: int, windows: int = 1, least_group: int = 1) -> Stretch:
        group = math.ceil(windows * self._windows[index] / MOST_POINTS)
        return Stretch.of(block, index, self._modes[index], max(group, least_group), self._rate_hz)


def _window_samples(mode: Mode, sample_rate_hz: float) -> int:
    """The ring-down, but only the start of a slow one, so as to end before the next landing comes."""
    settling = filter_settling_s(mode) * sample_rate_hz
    ring_down = min(8 * mode.tau_s * sample_rate_hz + settling, MOST_POINTS)
    return math.ceil(max(ring_down, 3 * settling, 2 * FEWEST_POINTS * _quiet_group(mode, sample_rate_hz)))


def _ring_up_samples(mode: Mode, sample_rate_hz: float) -> int:
    """To leave out after the drive's arrival, where that costs little time.

    A pull acts on the amplitude that the filter has yet to show, which biases a reading of the ring-up.
    """
    seconds = 8 * mode.tau_s + filter_settling_s(mode)
    return math.ceil(seconds * sample_rate_hz) if mode.pull_hz and seconds < _BRIEF_S else 0


def _quiet_group(mode: Mode, sample_rate_hz: float) -> int:
    """How many samples must be averaged for the detection noise to fall to `_POINT_NOISE`."""
    variance = detection_density(mode) * sample_rate_hz + mode.readout_noise**2
    return max(math.ceil(variance / _POINT_NOISE**2), 1)
