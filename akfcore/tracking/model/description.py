"""What is known of a mode's noise, and of a log's response, in hertz and seconds."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from akfcore.errors import InputError
from akfcore.mode import Line, Mode
from akfcore.tracking.model.layout import Array

# A response that is off by this share of a jump at each sample says next to nothing of a step's shape.
_SHAPELESS = 0.15
# A mean over a window of 1 is (1 − e^−s) / s. With Padé's fraction of the fifth order for e^−s, it is the
# ratio of these polynomials, by rising power. Its step is right to 1%, and it has the first and third notch.
_WINDOW = np.array([30240, 0, 840, 0, 2]) / 30240, np.array([30240, 15120, 3360, 420, 30, 1]) / 30240


@dataclass(frozen=True)
class Response:
    """How a log follows the resonance: H(s) = (1 + lead·s) / (1 + 2·damping·time·s + (time·s)²).

    With no `damping` the loop is of the first order, H(s) = 1 / (1 + time·s). With no `time_s` the log
    follows at once: each reading is then the mean over its interval if it is `gated`, as a counter's is.
    A loop may be followed by one more RC stage of `lag_s`, and by a moving average over `window_s`.
    `error` is the share of a jump by which the true response may differ from this while it rises.
    `source` is "stated", "steps" or "noise" for where it came from, or "assumed". It has been fitted to so
    many `steps`.
    """

    time_s: float = 0.0
    damping: float | None = None
    lead_s: float = 0.0
    gated: bool = True
    error: float = 0.0
    source: str = "assumed"
    steps: int = 0
    lag_s: float = 0.0
    window_s: float = 0.0

    @classmethod
    def of_mode(cls, mode: Mode) -> "Response | None":
        """The response that the user has stated, if any."""
        if mode.pll_bandwidth_hz is None:
            return None
        lead_s = 1 / (2 * math.pi * mode.pll_zero_hz) if mode.pll_zero_hz else 0.0
        return cls(1 / (2 * math.pi * mode.pll_bandwidth_hz), mode.pll_damping, lead_s, source="stated")

    @property
    def size_error(self) -> float:
        """The relative sigma that every size gets, if no loop fits the steps: they then have no sharp end."""
        return self.error / 2 if self.error > _SHAPELESS else 0.0

    def scaled(self, factor: float) -> "Response":
        """With its times in another unit."""
        times = {name: factor * getattr(self, name) for name in ("time_s", "lead_s", "lag_s", "window_s")}
        return replace(self, **times)

    def polynomials(self) -> tuple[Array, Array]:
        """A loop's H(s): its numerator and its denominator, by rising power of s."""
        time = self.time_s
        poles = [1, time] if self.damping is None else [1, 2 * self.damping * time, time**2]
        above, below = (side * self.window_s ** np.arange(len(side)) for side in _WINDOW)
        below = np.convolve(below, np.convolve(poles, [1, self.lag_s]))
        return np.trim_zeros(np.convolve(above, [1, self.lead_s]), "b"), np.trim_zeros(below, "b")

    def step(self, times: Array) -> Array:
        """A loop's output at `times` after a unit step, by partial fractions."""
        above, below = replace(self, window_s=0).polynomials()
        # No two poles may coincide, as they would at critical damping.
        poles = polynomial.polyroots(below) * (1 + 1e-6 * np.arange(len(below) - 1))
        others = np.prod(1 - poles[:, None] / poles + np.eye(len(poles)), axis=1)
        weights, decays = polynomial.polyval(poles, above) / others, np.exp(np.outer(times, poles))
        if self.window_s:
            # The exact mean over the window, since a fit would bend the loop to make up for Padé's error.
            starts = np.maximum(times - self.window_s, 0)
            areas = (decays - np.exp(np.outer(starts, poles))) @ (weights / poles)
            return np.asarray((times - starts - areas.real) / self.window_s)
        return np.asarray(1 - (decays @ weights).real)

    def describe(self) -> str:
        if not self.time_s:
            return "immediate, as the mean over each interval" if self.gated else "immediate"
        bandwidth = f"{1 / (math.tau * self.time_s):.3g} Hz"
        after = f", then a lag of {self.lag_s:.3g} s" if self.lag_s else ""
        after += f", then a moving average over {self.window_s:.3g} s" if self.window_s else ""
        if self.damping is None:
            return f"a first-order loop of {bandwidth}{after}"
        zero = f" and a zero at {1 / (math.tau * self.lead_s):.3g} Hz" if self.lead_s else ""
        return f"a second-order loop of {bandwidth} with a damping of {self.damping:.2g}{zero}{after}"

    @property
    def settling_s(self) -> float:
        """The time in which what remains of a step shrinks by e, or the loop's delay if that is longer."""
        loop = 1.0 if self.damping is None else max(1 / self.damping, 2 * self.damping)
        return loop * self.time_s + self.lag_s + self.window_s / 2


@dataclass(frozen=True)
class Noise:
    """One description for lock-ins and logs. Densities are two-sided. docs/method.md has the spectra."""

    # In the resonance, so that they pass through the readout as a jump does.
    white_hz2_s: float = 0.0  # white frequency noise: on a lock-in, the thermomechanical noise
    flicker_hz2: float = 0.0  # the square of the Allan deviation's plateau
    wander_hz2_per_s: float = 0.0
    lines: tuple[Line, ...] = ()
    # In the readout.
    detection_hz2_s: float = 0.0  # white at the demodulator's input
    reading_hz2: float = 0.0  # white in each reading, such as rounding
    counter_hz2: float = 0.0  # white in a counter's phase, so that successive readings err oppositely
    coloured_hz2_s: float = 0.0  # white behind the filter `colour`
    colour: Response | None = None

    @classmethod
    def of_mode(cls, mode: Mode) -> "Noise":
        if mode.s_th_per_hz is None or mode.kd is None or mode.wander_hz2_per_s is None:
            raise InputError(
                "Tracking needs the noise: set s_th_per_hz, kd and wander_hz2_per_s, or call learn_noise."
            )
        white_hz2_s = mode.s_th_per_hz * mode.f0_hz**2
        return cls(
            white_hz2_s=white_hz2_s,
            flicker_hz2=((mode.flicker or 0.0) * mode.f0_hz) ** 2,
            wander_hz2_per_s=mode.wander_hz2_per_s,
            lines=mode.lines,
            detection_hz2_s=white_hz2_s * mode.kd**2,
            reading_hz2=(mode.readout_noise * mode.linewidth_hz / 2) ** 2,
        )

    def describe(self) -> dict[str, str]:
        """Each component that is there, by its name in the manual."""
        levels = {
            "white": (self.white_hz2_s, f"{self.white_hz2_s:.3g} Hz²/Hz"),
            "flicker": (self.flicker_hz2, f"a plateau of {self.flicker_hz2**0.5:.3g} Hz"),
            "wander": (self.wander_hz2_per_s, f"{self.wander_hz2_per_s:.3g} Hz²/s"),
            "detection": (self.detection_hz2_s, f"{self.detection_hz2_s:.3g} Hz²/Hz"),
            "readout": (self.reading_hz2, f"{self.reading_hz2**0.5:.3g} Hz rms"),
            "counter": (self.counter_hz2, f"{self.counter_hz2**0.5:.3g} Hz rms"),
            "coloured": (self.coloured_hz2_s, f"{self.coloured_hz2_s:.3g} Hz²/Hz"),
        }
        found = {name: text for name, (level, text) in levels.items() if level}
        return found | {line.describe(): f"{line.rms_hz:.3g} Hz rms" for line in self.lines}

    def as_settings(self, mode: Mode) -> dict[str, object]:
        """The inverse of `of_mode`."""
        return {
            "s_th_per_hz": self.white_hz2_s / mode.f0_hz**2,
            "kd": math.sqrt(self.detection_hz2_s / self.white_hz2_s),
            "flicker": min(math.sqrt(self.flicker_hz2) / mode.f0_hz, 1.0),
            "wander_hz2_per_s": self.wander_hz2_per_s,
            "readout_noise": math.sqrt(self.reading_hz2) / (mode.linewidth_hz / 2),
            "lines": self.lines,
        }


@dataclass(frozen=True)
class LogNoise:
    """What `learn_log_noise` finds for one column of a log.

    `rounding_hz2` is the least that `reading_hz2` can be. `tail_factor` raises the threshold for noise
    with heavier tails than a Gaussian's. A `flicker_given` by the user is never learnt afresh. The
    noise shows that each reading is a moving average over `averaged` samples, or that is zero.
    """

    noise: Noise
    response: Response = Response()
    rounding_hz2: float = 0.0
    tail_factor: float = 1.0
    flicker_given: bool = False
    averaged: int = 0
