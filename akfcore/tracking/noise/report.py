"""The model of the noise beside what is measured, and which of its components limits a jump's size.

Densities here are one-sided, in Hz²/Hz, as a spectrum analyser shows them. docs/characterisation.md has the
equations. The white floor that the filter adds for its own safety is no noise of the device, so it is left
out of every curve.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.mode import Line
from akfcore.tracking.model.channel import Channel, LockInChannel, LogChannel
from akfcore.tracking.model.components import difference_gain
from akfcore.tracking.model.layout import Array
from akfcore.tracking.model.model import FREQUENCIES, choose_look_back, confirmation, within
from akfcore.tracking.noise.health import WORTH_A_WARNING
from akfcore.tracking.noise.spectrum import Measured
from akfcore.tracking.noise.trial import Trial

LEAST_SAMPLES = 256
# The samples are cut into this many periodograms, so that even the lowest band is a mean.
_SEGMENTS = 4
# Whether the noise exceeds the model is judged from this many samples, in at most so many rounds.
_FIRST_LOOK, _MOST_ROUNDS = 4096, 4
# The model's spectra end at 1e-8 cycles a sample, which at this many samples costs wander's deviation 3%.
_LONGEST_AVERAGE = 2**21
# Points for integrals: over the whole spectrum, 0.4% apart, and on each side of a line.
_POINTS, _POINTS_BY_LINE = 4000, 300
# A grid follows the ripple of the Allan deviation's filter while its step is under this share of a period.
_RESOLVED = 0.1
# Of the 68% interval, and of one that chance leaves so seldom that a single band outside it is a misfit.
_QUANTILES = 0.1587, 0.8413, 1e-6, 1 - 1e-6

# For each level of `Noise`: its name, and what would help where it is the limit.
_MORE_SIGNAL = "More drive would help, up to the onset of nonlinearity"
_LEVELS = {
    "white_hz2_s": ("white frequency noise", f"{_MORE_SIGNAL}, and so may a quieter or finer readout."),
    "detection_hz2_s": ("detection noise", "A quieter amplifier would help, and so would more drive."),
    "flicker_hz2": ("flicker", "Neither more drive nor a quieter amplifier would help."),
    "wander_hz2_per_s": ("wander", "A steadier temperature and pressure may help. More drive would not."),
    "reading_hz2": ("readout noise", "More digits, a smaller input range or more drive would help."),
    "counter_hz2": ("counter noise", "A cleaner signal at the counter, or a finer counter, would help."),
    "coloured_hz2_s": ("loop noise", "A quieter amplifier would help, and so would more drive."),
}
_THERMAL = "thermomechanical noise", f"{_MORE_SIGNAL}. A quieter amplifier would not."
_LINES = "lines", "Look for their source, such as a ground loop, a pump or a cooler."
_RELAXATIONS = "relaxations", "They are slow noise of the device or its surroundings."
_ADVICE = dict([*_LEVELS.values(), _THERMAL, _LINES, _RELAXATIONS])


@dataclass(frozen=True)
class Spectrum:
    """The readings' density with the jumps taken out, in bands, with its 68% interval.

    It `fits` unless a band differs from the model beyond doubt, and by a factor that is worth a warning.
    """

    frequency_hz: Array
    density: Array
    low: Array
    high: Array
    resolution_hz: float
    fits: bool


@dataclass(frozen=True)
class Limit:
    """Each component's share of a jump's variance, largest first, if the jump is seen for `seen_s`."""

    shares: dict[str, float]
    seen_s: float

    @property
    def name(self) -> str:
        return next(iter(self.shares))

    @property
    def advice(self) -> str:
        return _ADVICE[self.name]


def measure_spectrum(channels: Sequence[Channel], mode: int, block: Block, detector: Detector) -> Spectrum:
    """From at least LEAST_SAMPLES. It is empty if the mode has no valid sample."""
    from scipy.special import gammaincinv

    trial = Trial.run(channels, block, detector, threshold_factor=_excess(channels, block, detector))
    channel, (sigmas, _) = channels[mode], trial.hearing.sigmas(mode)
    measured = Measured(len(sigmas) // _SEGMENTS)
    for segment in sigmas[: _SEGMENTS * measured.span].reshape(_SEGMENTS, -1):
        measured.add(channel, segment, int(np.count_nonzero(segment)))
    if not measured.samples:
        empty = np.empty(0)
        return Spectrum(empty, empty, empty, empty, math.nan, fits=True)
    bands = measured.bands(channel)
    # Below the rate of the jumps, their fit has absorbed the noise, and `Measured` only repeats the model.
    shown = bands.frequencies > len(trial.events) / len(sigmas)
    frequencies, density, counts = bands.frequencies[shown], bands.density[shown], bands.counts[shown]
    # The mean of n values of a periodogram has a gamma distribution of the shape n.
    high, low, most, least = (density * counts / gammaincinv(counts, quantile) for quantile in _QUANTILES)
    model = channel.spectrum(frequencies, resolution=0.5 / measured.span)
    # Where the filter's floor is much of the model, the readings may rightly lie far below that.
    misfit = (least > WORTH_A_WARNING * model) | (WORTH_A_WARNING * most < model - 2 * channel.floor_hz2)
    heard = _lines_as_heard(channel, trial.hearing.line_amplitudes[mode], frequencies, 1 / measured.span)
    density, low, high = (_one_sided(channel, values + heard) for values in (density, low, high))
    resolution_hz = 1 / (measured.span * channel.interval_s)
    return Spectrum(
        frequencies / channel.interval_s, density, low, high, resolution_hz, fits=not misfit.any()
    )


def model_spectra(channel: Channel, resolution_hz: float) -> tuple[Array, dict[str, Array]]:
    """Frequencies in hertz, and there each component's density, with lines as a measurement shows them."""
    frequencies, width = _grid(channel), resolution_hz * channel.interval_s
    parts = _components(channel, frequencies)
    if lines := _narrow_lines(channel):
        parts[_LINES[0]] = np.zeros_like(frequencies)
    for line in lines:
        in_bin = np.abs(frequencies - _centre(channel, line)) < width / 2
        parts[_LINES[0]] += channel.line_shape(line, frequencies, width / 2)
        parts[_LINES[0]] += in_bin * _unresolved_density(channel, line, line.rms_hz**2, width)
    return frequencies / channel.interval_s, {name: _one_sided(channel, part) for name, part in parts.items()}


def model_allan_hz(channel: Channel, tau_s: Array) -> Array:
    """The Allan deviation of a log's readings, or of a lock-in's open-loop reading.

    It is NaN at averaging times that the model does not reach.
    """
    frequencies = _grid(channel)
    steps, counts = np.gradient(frequencies), np.maximum(np.round(tau_s / channel.interval_s), 1)[:, None]
    # Where the grid cannot follow sin⁴, its mean of 3/8 serves.
    ripple = np.where(steps * counts < _RESOLVED, np.sin(np.pi * frequencies * counts) ** 4, 3 / 8)
    passed = 4 * ripple / (counts * np.sin(np.pi * frequencies)) ** 2
    variance_hz2 = np.trapezoid(passed * _open_loop_density(channel, frequencies), frequencies)
    return np.where(counts[:, 0] <= _LONGEST_AVERAGE, np.sqrt(variance_hz2), np.nan)


def find_limit(channels: Sequence[Channel], mode: int, detector: Detector, spacing_s: float) -> Limit:
    """For landings `spacing_s` apart. A component's share is d ln σ² / d ln level."""
    channel = channels[mode]
    seen = min(spacing_s / channel.interval_s, choose_look_back(channels, detector))
    frequencies = _grid(channel)
    total = channel.spectrum(frequencies)
    step = channel.gain(frequencies) / difference_gain(frequencies)
    information = np.interp(frequencies, FREQUENCIES, within(seen)) * step / total
    weights = {
        name: float(np.trapezoid(information * part / total, frequencies))
        for name, part in _components(channel, frequencies).items()
    }
    names = sorted(weights, key=weights.__getitem__, reverse=True)
    return Limit({name: weights[name] / sum(weights.values()) for name in names}, seen * channel.interval_s)


def _excess(channels: Sequence[Channel], block: Block, detector: Detector) -> float:
    """The factor on the threshold that keeps noise beyond the model from being taken out as jumps."""
    factor = 1.0
    for _ in range(_MOST_ROUNDS):
        trial = Trial.run(channels, block[-_FIRST_LOOK:], detector, threshold_factor=factor)
        loudness = trial.hearing.loudness(2 * confirmation(channels))
        if loudness < WORTH_A_WARNING * factor:
            break
        factor = loudness
    return factor


def _lines_as_heard(channel: Channel, amplitudes: np.ndarray, frequencies: Array, width: float) -> Array:
    """The filter takes a line that it knows out of the innovations. This puts back what it took."""
    density = np.zeros_like(frequencies)
    for line, heard in zip(_narrow_lines(channel), amplitudes, strict=True):
        distances = np.abs(frequencies - _centre(channel, line))
        if heard.size and distances.size and _centre(channel, line) > frequencies[0] - width:
            # In the first half, the filter may still be finding the line.
            power_hz2 = float(np.mean(np.abs(heard[heard.size // 2 :]) ** 2)) / 2
            density[distances.argmin()] += _unresolved_density(channel, line, power_hz2, width)
    return density


def _unresolved_density(channel: Channel, line: Line, power_hz2: float, width: float) -> float:
    """The power that a line loses when its top is rounded off to one bin's `width`, spread over that bin."""
    half_width = line.width_hz * channel.interval_s
    lost = 1 - half_width / math.hypot(half_width, width / 2)
    gain = 1.0 if line.in_reading else channel.gain(np.array([max(_centre(channel, line), width)]))[0]
    return float(lost * gain * power_hz2 / (2 * width))


def _narrow_lines(channel: Channel) -> list[Line]:
    return [line for line in channel.noise.lines if line.frequency_hz]


def _centre(channel: Channel, line: Line) -> float:
    """In cycles a sample. A line above half the sample rate shows at its alias."""
    return abs((line.frequency_hz * channel.interval_s + 0.5) % 1 - 0.5)


def _one_sided(channel: Channel, density: Array) -> Array:
    return 2 * channel.interval_s * density


def _grid(channel: Channel) -> Array:
    """In cycles a sample, and closer round each line."""
    parts = [np.geomspace(FREQUENCIES[0], 0.5, _POINTS)]
    for line in _narrow_lines(channel):
        offsets = (
            np.geomspace(line.width_hz / 20, line.frequency_hz / 4, _POINTS_BY_LINE) * channel.interval_s
        )
        parts += [_centre(channel, line) + side * offsets for side in (-1, 1)]
    return np.unique(np.concatenate(parts).clip(FREQUENCIES[0], 0.5))


def _components(channel: Channel, frequencies: Array) -> dict[str, Array]:
    """By name, the spectrum of each component that is there, in the channel's own units."""
    parts: dict[str, Array] = {}
    for level, shape in channel.shapes(frequencies).items():
        if amount := getattr(channel.noise, level):
            name = _name(channel, level)
            parts[name] = parts.get(name, 0.0) + amount * shape
    for line in channel.noise.lines:
        name, _ = _LINES if line.frequency_hz else _RELAXATIONS
        parts[name] = parts.get(name, 0.0) + channel.line_shape(line, frequencies)
    return parts


def _name(channel: Channel, level: str) -> str:
    if isinstance(channel, LockInChannel) and level == "white_hz2_s":
        return _THERMAL[0]
    if isinstance(channel, LogChannel) and level == "reading_hz2" and not channel.response.time_s:
        # With no loop between them, white noise of the resonance and of the readout cannot be told apart.
        return _LEVELS["white_hz2_s"][0]
    return _LEVELS[level][0]


def _open_loop_density(channel: Channel, frequencies: Array) -> Array:
    """The open-loop reading subtracts the pull at once, where the tracker's lets it pass the resonator first.

    So the amplitude's detection noise gets in whole, and so does what the resonator has not yet passed on
    of the amplitude's thermal noise.
    """
    if not (isinstance(channel, LockInChannel) and channel.kind == "iq" and channel.mode.pull_hz):
        return np.sum(list(_components(channel, frequencies).values()), axis=0)
    mode = channel.mode
    parts = _components(replace(channel, mode=mode.replace(pull_hz=0.0)), frequencies)
    turns = (2 * np.pi * frequencies * channel.tau) ** 2
    leaking = parts[_THERMAL[0]] * turns / (1 + turns)
    for level in ("detection_hz2_s", "reading_hz2"):
        leaking += parts.get(_LEVELS[level][0], 0.0)
    return np.asarray(sum(parts.values()) + (4 * mode.pull_hz / mode.linewidth_hz) ** 2 * leaking)
