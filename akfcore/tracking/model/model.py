"""All modes' state spaces, and the times that follow from them. Times are in samples."""

import math
from collections.abc import Sequence

import numpy as np

from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.tracking.model.channel import Channel, LockInChannel
from akfcore.tracking.model.components import difference_gain
from akfcore.tracking.model.layout import CELL_LEVELS, Array
from akfcore.tracking.model.state_space import assemble, tabulate

_USUAL_LOOK_BACK, _MAX_LOOK_BACK = 2**14, 2**20
# The widest cell is this share of the look-back, unless it would keep less than _KEPT of what a jump tells.
_CELLS_PER_LOOK_BACK, _KEPT = 128, 0.75
# The estimate is renewed after this many samples, and a lock-in's this often, unless a jump is far slower.
_LIVE_WIDTH, _LIVE_INTERVAL_S = 32, 1e-3
# A loop that merely follows the noise would let a misjudged noise pass for an error in Q. So a move of the
# drive counts only if it is this many sigmas of what a loop can know of the resonance, from so many samples.
_TELLING_SIGMAS, _LOOP_SAMPLES = 10.0, 256
# Frequencies for integrals over the spectrum, in cycles a sample, and their weights.
FREQUENCIES = np.geomspace(1e-8, 0.5, 400)
_STEPS = np.gradient(FREQUENCIES)


class Model:
    """`confirm` samples after a crossing, a jump has passed the readout.

    Closer than `separation`, two overlap.
    """

    def __init__(self, channels: Sequence[Channel], detector: Detector, look_back: int | None = None) -> None:
        self.channels, self.detector = tuple(channels), detector
        self.interval_s = channels[0].interval_s
        self.response = max(channel.delay + channel.rise for channel in channels)
        self.confirm = confirmation(channels)
        # A level needs two readings. A slow lock-in needs three, since either end may catch a jump rising.
        self.separation = 4 * self.response + (3.5 if isinstance(channels[0], LockInChannel) else 2.5)
        self.look_back = look_back or choose_look_back(channels, detector)
        self.spaces = [assemble(channel, self.look_back, detector.event_decay_s) for channel in channels]
        self.tables = tabulate(self.spaces)
        seen = within(_LOOP_SAMPLES)
        sigmas_hz = [(seen @ information_density(channel)) ** -0.5 for channel in channels]
        self.tables.constants["telling_move"] = np.multiply(_TELLING_SIGMAS, sigmas_hz)
        self.fit_width = min(_widest_cell(channel, self.look_back) for channel in channels)
        usual = _LIVE_WIDTH
        if isinstance(channels[0], LockInChannel):
            usual = min(_power_of_two(_LIVE_INTERVAL_S / self.interval_s), usual)
        self.live_width = min(self.fit_width, max(usual, _power_of_two(self.response / 8)))

    @property
    def steps_are_shapeless(self) -> bool:
        return any(channel.size_error and not isinstance(channel, LockInChannel) for channel in self.channels)

    def drift_variances(self) -> Array:
        """Wide enough for any drift that a slope fitted to a few response times cannot reveal."""
        return np.array(
            [12 * channel.white_density / (2 * self.response + 10) ** 3 for channel in self.channels]
        )


def confirmation(channels: Sequence[Channel]) -> int:
    return math.ceil(2 * max(channel.delay for channel in channels) - 1e-9) + 4


def choose_look_back(channels: Sequence[Channel], detector: Detector) -> int:
    interval_s = channels[0].interval_s
    wanted = min(max(_USUAL_LOOK_BACK, *(200 * channel.rise for channel in channels)), _MAX_LOOK_BACK / 4)
    if detector.look_back_s is not None:
        wanted = detector.look_back_s / interval_s
    if wanted > _MAX_LOOK_BACK:
        raise InputError(
            f"A look-back of {detector.look_back_s:g} s is too long at this sample rate: "
            f"use {0.99 * _MAX_LOOK_BACK * interval_s:.3g} s or less, or a lower rate."
        )
    if 8 * confirmation(channels) > _MAX_LOOK_BACK:
        raise InputError(
            "The demodulator's time constant is far too long for this sample rate: check its unit."
        )
    return int(2 ** math.ceil(math.log2(max(wanted, 8 * confirmation(channels)))))


def information_density(channel: Channel) -> Array:
    """What each of FREQUENCIES tells of a jump's size: a step's spectrum over the noise's.

    The sum is 1/σ².
    """
    step = channel.gain(FREQUENCIES) / difference_gain(FREQUENCIES)
    density: Array = 2 * _STEPS * step / channel.spectrum(FREQUENCIES, lines=False)
    return density


def within(samples: float | Array) -> Array:
    """The weight of each of FREQUENCIES, if a jump is seen for only so many samples. A column gives rows."""
    turns = (2 * np.pi * FREQUENCIES * samples) ** 2
    weights: Array = turns / (1 + turns)
    return weights


def _widest_cell(channel: Channel, look_back: int) -> int:
    """Averaging over a cell drops the frequencies above its own Nyquist limit, and folds their noise down."""
    widest = min(look_back // _CELLS_PER_LOOK_BACK, 2 ** (CELL_LEVELS - 1))
    for line in channel.noise.lines:
        if line.frequency_hz and not line.in_reading:
            # The estimate is a straight line within a cell, so it must be short against the line's period.
            widest = min(widest, _power_of_two(1 / (8 * line.frequency_hz * channel.interval_s)))
    # In a busy run a jump is seen for far less than the look-back.
    density = information_density(channel) * within(look_back / 16)
    while widest > 1:
        low = 0.5 / widest > FREQUENCIES
        aliases = np.abs((FREQUENCIES[low, None] + np.arange(widest) / widest + 0.5) % 1 - 0.5)
        passed = difference_gain(aliases * widest) / difference_gain(aliases)
        noise = passed * channel.spectrum(aliases.ravel(), lines=False).reshape(aliases.shape)
        if density[low] @ (noise[:, 0] / noise.sum(axis=1)) > _KEPT * density.sum():
            break
        widest //= 2
    return max(widest, 1)


def _power_of_two(most: float) -> int:
    return 1 << max(int(most).bit_length() - 1, 0)
