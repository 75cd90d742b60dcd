"""A simulated frequency log, as a PLL or a counter writes it."""

import math
from collections.abc import Sequence

import numpy as np

from akfcore.block import Block
from akfcore.params import Params, setting
from drivers.simulator.config import Simulation
from drivers.simulator.fluctuations import Fluctuations
from drivers.simulator.particles import Landing

# The loop is worked out in this many steps for each reading, so that a landing can fall between two.
_STEPS = 8


class Logger(Params):
    """The loop's transfer function is (1 + s/zero) / (1 + 2·damping·s/ω + (s/ω)²), with ω = 2π·bandwidth."""

    bandwidth_hz: float | None = setting(
        None, label="Bandwidth", unit="Hz", gt=0, help="Blank follows at once."
    )
    damping: float | None = setting(None, label="Damping", gt=0, help="Blank is a loop of the first order.")
    zero_hz: float | None = setting(None, label="Zero", unit="Hz", gt=0, help="A PI loop's zero.")
    lag_s: float = setting(
        0.0, label="Lag", unit="s", ge=0, help="One more RC stage, such as a demodulator's."
    )
    gated: bool = setting(False, label="Gated", help="Each reading is the mean over its interval.")
    reading_noise_hz: float = setting(
        0.0, label="Reading noise", unit="Hz", ge=0, help="Rms, after the loop."
    )
    counter_noise_hz: float = setting(
        0.0, label="Counter noise", unit="Hz", ge=0, help="Rms, from white phase noise."
    )
    averaged: int = setting(1, label="Moving average", ge=1, help="The log has the mean of so many readings.")
    digit_hz: float = setting(0.0, label="Last digit", unit="Hz", ge=0, help="Readings are rounded to this.")


def simulate_log(config: Simulation, logger: Logger, samples: int, landings: Sequence[Landing] = ()) -> Block:
    """The modes' S_th is white frequency noise before the loop, which they share like their flicker.

    Their demodulators play no part.
    """
    rng, interval_s = np.random.default_rng(config.seed), 1 / config.sample_rate_hz
    fine = config.replace(sample_rate_hz=_STEPS * config.sample_rate_hz)
    time_s = np.arange(1, _STEPS * samples + 1) / fine.sample_rate_hz
    true_hz, loudness = Fluctuations(len(config.modes), rng).advance(fine, time_s)
    true_hz += np.outer([mode.drift_hz_per_s for mode in config.modes], time_s)
    jumps_hz = np.zeros_like(true_hz)
    for landing in landings:
        jumps_hz[:, min(int(landing.time_s * fine.sample_rate_hz), len(time_s) - 1)] += landing.shift_hz
    true_hz += jumps_hz.cumsum(axis=1)

    sources = rng.standard_normal((len(config.modes) + 1, len(time_s))) * loudness
    white = math.sqrt(1 - config.shared_noise) * sources[:-1] + math.sqrt(config.shared_noise) * sources[-1]
    white_hz = white * [
        [mode.f0_hz * math.sqrt(mode.s_th_per_hz * fine.sample_rate_hz)] for mode in config.modes
    ]
    followed_hz = follow(true_hz + white_hz, logger, 1 / fine.sample_rate_hz).reshape(
        len(white), samples, _STEPS
    )
    readings_hz = followed_hz.mean(axis=2) if logger.gated else followed_hz[:, :, -1]

    after, phase = rng.standard_normal((2, len(white), samples + 1))
    readings_hz = readings_hz + loudness[_STEPS - 1 :: _STEPS] * (
        logger.reading_noise_hz * after[:, 1:] + logger.counter_noise_hz * np.diff(phase) / math.sqrt(2)
    )
    if logger.averaged > 1:
        # At the start there are fewer readings to average.
        sums = np.pad(readings_hz, ((0, 0), (logger.averaged, 0))).cumsum(axis=1)
        counts = np.minimum(np.arange(1, samples + 1), logger.averaged)
        readings_hz = (sums[:, logger.averaged :] - sums[:, : -logger.averaged]) / counts
    if logger.digit_hz:
        readings_hz = np.round(readings_hz / logger.digit_hz) * logger.digit_hz
    f0_hz = np.array([[mode.f0_hz] for mode in config.modes])
    times_s = np.arange(1, samples + 1) * interval_s
    return Block(
        times_s, f0_hz + readings_hz, kind="frequency", true_hz=f0_hz + true_hz[:, _STEPS - 1 :: _STEPS]
    )


def follow(values: np.ndarray, logger: Logger, step_s: float) -> np.ndarray:
    """The loop's output at the end of each step, for an input that is held over the step."""
    from scipy.signal import cont2discrete, lfilter

    if logger.bandwidth_hz is None:
        return values
    time = 1 / (2 * math.pi * logger.bandwidth_hz * step_s)
    poles = [time, 1] if logger.damping is None else [time**2, 2 * logger.damping * time, 1]
    zeros = [1 / (2 * math.pi * logger.zero_hz * step_s), 1] if logger.zero_hz else [1]
    numerator, denominator, _ = cont2discrete((zeros, np.polymul(poles, [logger.lag_s / step_s, 1])), 1.0)
    result: np.ndarray = lfilter(numerator[0, 1:], denominator, values)
    return result
