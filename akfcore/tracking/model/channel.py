"""One mode as the filter sees it: a readout, and the noise before and after it. Time is in samples."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np

from akfcore.block import Kind
from akfcore.errors import InputError
from akfcore.mode import Line, Mode
from akfcore.tracking.compiling.jit import in_python
from akfcore.tracking.front.linearise import interpolation_weights
from akfcore.tracking.model import components, readout
from akfcore.tracking.model.components import FASTEST_FLICKER, FLICKER_RATIO, Component
from akfcore.tracking.model.description import LogNoise, Noise, Response
from akfcore.tracking.model.layout import Array
from akfcore.tracking.model.readout import Readout

# No real filter is known well enough to be undone beyond 23 dB, so a lock-in's model has this much of
# its detection noise as a white floor as well.
_FLOOR_SHARE = 5e-3
# Nor is a log's loop undone beyond 30 dB, counted from the noise at its corner.
_LOOP_FLOOR_SHARE = 1e-3
# A moving average has a comb of notches, which the model follows only at first. This floor buries the rest.
_WINDOW_FLOOR_SHARE = 0.06
# The phase is taken of a signal smoothed to this noise, in radians, so that it never slips.
_SAFE_PHASE_NOISE = 0.01
# A real demodulator's step response is within about this share of its nominal one.
_DEMODULATOR_ERROR = 0.02
# The flicker of the spectra reaches down to this time constant, which is beyond any look-back.
_SLOWEST_FLICKER = 2.0**24
# The smooth spectra are worked out at these frequencies, in cycles a sample, and interpolated between.
_GRID = np.concatenate([np.geomspace(1e-8, 0.02, 120, endpoint=False), np.linspace(0.02, 0.5, 61)])

_resonator, _loop = lru_cache(64)(readout.resonator), lru_cache(64)(readout.loop)


@dataclass(frozen=True)
class Channel(ABC):
    """`shapes` and `spectrum` are two-sided densities of the readings, in Hz² for each cycle a sample."""

    noise: Noise
    interval_s: float
    sample_level: ClassVar[int]  # a sample is 2^sample_level ticks, the filter's finest step

    @abstractmethod
    def readout(self, step: float) -> Readout: ...

    @property
    @abstractmethod
    def delay(self) -> float:
        """How long a jump takes to pass the demodulator or the loop."""

    @property
    @abstractmethod
    def rise(self) -> float:
        """How long after that it takes to show in full."""

    @property
    @abstractmethod
    def floor_hz2(self) -> float:
        """White noise that the model adds to the readings, whether or not they have it."""

    @property
    @abstractmethod
    def blur_times(self) -> tuple[float, float]:
        """How long the fast and the slow part of the model's own error last after a step."""

    @property
    @abstractmethod
    def constants(self) -> dict[str, Any]:
        """Those of the kernel's constants that depend on the readout."""

    @property
    @abstractmethod
    def size_error(self) -> float:
        """The relative sigma of every size: a lock-in's error in Q, or the doubt where a log's step ends."""

    @property
    def white_reading_hz2(self) -> float:
        return self.noise.reading_hz2 + self.floor_hz2

    @property
    def leak(self) -> tuple[float, float, float]:
        """The shares of white noise that leak in as white, and of detection noise as white and as itself."""
        return 0.0, 0.0, 0.0

    @cached_property
    def white_density(self) -> float:
        """Of the resonance as it appears, where that is least: the best that averaging gets."""
        return float(np.min(self.spectrum(_GRID, lines=False) / np.maximum(self.gain(_GRID), 1e-30)))

    def with_noise(self, **changes: Any) -> "Channel":
        return replace(self, noise=replace(self.noise, **changes))

    def components(self, step: float) -> list[Component]:
        """All the noise's components but the flicker, which depends on the look-back."""
        noise = self.noise
        found = [components.line(line, self.interval_s, step) for line in noise.lines]
        if noise.counter_hz2:
            found.append(components.counter(noise.counter_hz2))
        if noise.coloured_hz2_s and noise.colour:
            colour, density = _loop(noise.colour, self.interval_s), noise.coloured_hz2_s / self.interval_s
            variance = 2 * density * float(filter_gain(colour, _GRID) @ np.gradient(_GRID))
            found.append(Component("coloured", colour.transition, density * colour.white, variance, True))
        return found

    def gain(self, frequencies: Array) -> Array:
        """|H|², from the resonance to the readings."""
        return _between(frequencies, self._grid_shapes["gain"])

    def shapes(self, frequencies: Array) -> dict[str, Array]:
        """The spectrum for a unit of each of the noise's levels."""
        return {
            name: _between(frequencies, shape) for name, shape in self._grid_shapes.items() if name != "gain"
        }

    def line_shape(self, line: Line, frequencies: Array, resolution: float = 0.0) -> Array:
        """A Lorentzian on either side of zero. A `resolution` rounds off its top, as a finite record does."""
        centre, keep = (
            line.frequency_hz * self.interval_s,
            math.exp(-math.tau * line.width_hz * self.interval_s),
        )
        top = (1 - keep) ** 2 + (math.tau * resolution) ** 2
        sides = sum(
            1 / (top + keep * components.difference_gain(frequencies + side)) for side in (-centre, centre)
        )
        shape = np.asarray(line.rms_hz**2 * (1 - keep**2) / 2 * sides)
        return shape if line.in_reading else shape * self.gain(frequencies)

    def spectrum(self, frequencies: Array, *, lines: bool = True, resolution: float = 0.0) -> Array:
        """Without `lines`, the relaxations are still in it."""
        shapes = self._grid_shapes
        smooth = sum(getattr(self.noise, name) * shapes[name] for name in shapes if name != "gain")
        total = _between(frequencies, np.add(smooth, self.floor_hz2))
        for line in self.noise.lines:
            if lines or not line.frequency_hz:
                total += self.line_shape(line, frequencies, resolution if line.frequency_hz else 0.0)
        return total

    @cached_property
    def _grid_shapes(self) -> dict[str, Array]:
        step, interval_s = self.readout(1.0), self.interval_s
        gain = filter_gain(step, _GRID)
        shapes = {
            "gain": gain,
            "flicker_hz2": gain * _unit_flicker(),
            "wander_hz2_per_s": gain * interval_s / components.difference_gain(_GRID),
            "reading_hz2": np.ones_like(_GRID),
        }
        white = components.spectrum(step.transition, step.white, _GRID) / interval_s
        return shapes | self._readout_shapes(step, white)

    @abstractmethod
    def _readout_shapes(self, step: Readout, white: Array) -> dict[str, Array]: ...


@dataclass(frozen=True)
class LockInChannel(Channel):
    """Only the calibration of `mode` counts here: its noise is in `noise`."""

    mode: Mode
    kind: Kind
    sample_level: ClassVar[int] = 7

    @property
    def tau(self) -> float:
        return self.mode.tau_s / self.interval_s

    @property
    def size_error(self) -> float:
        return self.mode.q_uncertainty

    @property
    def tc(self) -> float:
        return self.mode.tc_s / self.interval_s

    @property
    def delay(self) -> float:
        return self.mode.order * self.tc

    @property
    def rise(self) -> float:
        """Detection noise hides the start of the resonator's response."""
        noise = self.noise
        return (
            self.tau * math.sqrt(noise.detection_hz2_s / (noise.detection_hz2_s + noise.white_hz2_s))
            + self.delay / 2
        )

    def readout(self, step: float) -> Readout:
        return _resonator(self.tau, self.mode.order, self.tc, step)

    @property
    def floor_hz2(self) -> float:
        # Without detection noise, the floor follows the thermal noise that one sample adds.
        thermal_hz2 = self.noise.white_hz2_s / self.interval_s * min(self._bandwidth, 1) / (1 + self.tau) ** 2
        return _FLOOR_SHARE * max(self._detected_hz2, 1e-2 * thermal_hz2)

    @property
    def white_reading_hz2(self) -> float:
        return super().white_reading_hz2 + (0.0 if self.mode.order else self._detected_hz2)

    @property
    def leak(self) -> tuple[float, float, float]:
        """Off the peak, or with a pull, the noise in the measured |z| gets into the readings."""
        keep, old, new = in_python(interpolation_weights)(1 / self.tau)
        # The front end smooths that noise as the resonator would, apart from this share, which it passes.
        passed = ((new - old) / (1 + keep)) ** 2
        # Samples too far apart to follow the resonator miss its own noise in |z| as well.
        unresolved = 1 / (1 + (2 * self.tau + (1 / self._bandwidth if self.mode.order else 0)) ** 2)
        # A slow demodulator passes only what the resonator has settled to, and that is taken out in full.
        unresolved *= self.tau / (self.tau + self.delay)
        # With no amplitude to go by, none of that noise can be taken out.
        unseen = self.kind == "phase"
        return unresolved + unseen, (1 - passed) * max(self._bandwidth, 1) + unseen, passed

    @property
    def smoothing(self) -> float:
        """The weight of a new sample in the front end's smoothing of z."""
        if self._phase_variance <= _SAFE_PHASE_NOISE**2:
            return 1.0
        needed = 2 * _SAFE_PHASE_NOISE**2 * min(self._bandwidth, 1) / self._phase_variance
        return min(max(needed, 4 / self.tau), 1.0)

    @property
    def smoothed_variance(self) -> float:
        """Of each quadrature of z after that smoothing."""
        thermal = self.noise.white_hz2_s / self.interval_s / (self.mode.linewidth_hz / 2) ** 2
        kept = min(1, self.smoothing / min(self._bandwidth, 1))
        return self._phase_variance * kept + thermal / (2 * self.tau + self.delay + 1)

    @property
    def blur_times(self) -> tuple[float, float]:
        # The tail of n RC stages falls about as fast as one stage of (n + 1) / 2 times their constant.
        stages = (self.mode.order + 1) / 2 * self.tc if self.mode.order else 0.0
        # With no smoothing, the front end still looks half a sample back.
        return 1 / self.smoothing - 0.5 + stages, 2 * self.tau + self._memory

    @property
    def constants(self) -> dict[str, Any]:
        half_linewidth_hz, first_response = self.mode.linewidth_hz / 2, -math.expm1(-1 / self.tau)
        return {
            "widest_variance": min(4 * half_linewidth_hz**2, 1e10 * self.white_reading_hz2),
            "first_response": first_response,
            "rise_error": _DEMODULATOR_ERROR * first_response,
            "half_linewidth": half_linewidth_hz,
            "pull": self.mode.pull_hz,
            "tau": self.tau,
            "memory": self._memory,
            "phase_only": self.kind == "phase",
        }

    @property
    def _bandwidth(self) -> float:
        return self.mode.noise_bandwidth_hz(1 / self.interval_s) * self.interval_s

    @property
    def _detected_hz2(self) -> float:
        return self.noise.detection_hz2_s / self.interval_s * self._bandwidth

    @property
    def _phase_variance(self) -> float:
        return (self._detected_hz2 + self.noise.reading_hz2) / (self.mode.linewidth_hz / 2) ** 2

    @property
    def _memory(self) -> float:
        return 1 / self.smoothing + self.delay

    def _readout_shapes(self, step: Readout, white: Array) -> dict[str, Array]:
        detection = np.ones_like(_GRID)
        if self.mode.order:
            detection = components.spectrum(step.transition, step.detection, _GRID)
        detection /= self.interval_s
        # On the peak, the pull alone makes a leak.
        leak = np.multiply(self.leak, (4 * self.mode.pull_hz / self.mode.linewidth_hz) ** 2)
        return {
            "white_hz2_s": white * (1 + leak[0]),
            "detection_hz2_s": white * leak[1] + detection * (1 + leak[2]),
        }


@dataclass(frozen=True)
class LogChannel(Channel):
    """A PLL's or a counter's log. Its readings are evenly spaced, so a tick is a whole sample."""

    response: Response
    rounding_hz2: float = 0.0
    averaged: int = 0  # as in LogNoise
    sample_level: ClassVar[int] = 0

    @property
    def delay(self) -> float:
        return self.response.settling_s / self.interval_s

    @property
    def rise(self) -> float:
        return 0.0

    @property
    def size_error(self) -> float:
        return self.response.size_error

    def readout(self, step: float) -> Readout:
        return _loop(self.response, self.interval_s)

    @cached_property
    def floor_hz2(self) -> float:
        floor_hz2 = self._least_hz2
        if self.response.time_s:
            corner = min(self.interval_s / (math.tau * self.response.time_s), 0.5)
            floor_hz2 += _LOOP_FLOOR_SHARE * self._smooth_density(corner, after_loop=False)
        if window := self.averaged or self.response.window_s / self.interval_s:
            floor_hz2 += _WINDOW_FLOOR_SHARE * self._smooth_density(min(0.5 / window, 0.5), after_loop=True)
        return floor_hz2

    def _smooth_density(self, frequency: float, *, after_loop: bool) -> float:
        """Of the resonance's own noise. With `after_loop`, the readout's coloured noise counts too."""
        at = np.array([frequency])
        shapes = self.shapes(at)
        names = {"white_hz2_s", "flicker_hz2", "wander_hz2_per_s"} | (
            {"coloured_hz2_s"} if after_loop else set()
        )
        parts = [getattr(self.noise, name) * shape for name, shape in shapes.items() if name in names]
        relaxations = [line for line in self.noise.lines if not line.frequency_hz]
        parts += [self.line_shape(line, at) for line in relaxations if after_loop or not line.in_reading]
        return float(np.sum(parts))

    @cached_property
    def _least_hz2(self) -> float:
        """Just enough to keep the arithmetic sound: a billionth of the variance over some 1000 samples."""
        density = sum(
            getattr(self.noise, name) * shape for name, shape in self._grid_shapes.items() if name != "gain"
        )
        lines_hz2 = sum(line.rms_hz**2 for line in self.noise.lines)
        return 1e-9 * (2 * float((density * np.gradient(_GRID))[_GRID > 1e-4].sum()) + lines_hz2)

    @property
    def blur_times(self) -> tuple[float, float]:
        return self.delay, 0.0

    @property
    def constants(self) -> dict[str, Any]:
        return {"widest_variance": 1e11 * self._least_hz2, "rise_error": self.response.error}

    def _readout_shapes(self, step: Readout, white: Array) -> dict[str, Array]:
        shapes = {"white_hz2_s": white, "counter_hz2": components.difference_gain(_GRID) / 2}
        if self.noise.colour:
            colour = _loop(self.noise.colour, self.interval_s)
            shapes["coloured_hz2_s"] = filter_gain(colour, _GRID) / self.interval_s
        return shapes


def channel_of(mode: Mode | LogNoise, interval_s: float, kind: Kind) -> Channel:
    if isinstance(mode, Mode):
        return LockInChannel(Noise.of_mode(mode), interval_s, mode, kind)
    channel = LogChannel(mode.noise, interval_s, mode.response, mode.rounding_hz2, mode.averaged)
    if not channel.floor_hz2 > 0:
        raise InputError("A log's noise must be above zero.")
    return channel


def filter_gain(step: Readout, frequencies: Array) -> Array:
    return components.spectrum(step.transition, np.outer(step.gain, step.gain), frequencies)


def flicker_times(slowest: float) -> Array:
    """The time constants of the flicker's relaxations that are shorter than `slowest`."""
    count = math.ceil(math.log(slowest / FASTEST_FLICKER, FLICKER_RATIO) - 1e-9)
    return FASTEST_FLICKER * FLICKER_RATIO ** np.arange(count)


@lru_cache
def _unit_flicker() -> Array:
    variance = components.flicker_variance(1.0)
    parts = [components.relaxation("", time, variance, 1.0) for time in flicker_times(_SLOWEST_FLICKER)]
    return np.sum([part.spectrum(_GRID) for part in parts], axis=0)


def _between(frequencies: Array, on_grid: Array) -> Array:
    return np.exp(np.interp(np.log(frequencies), np.log(_GRID), np.log(on_grid + 1e-300)))
