"""Discrete state-space models of a lock-in's phase and of a frequency log. Time is counted in samples."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Kind
from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.tracking import _layout as at
from akfcore.tracking._jit import in_python
from akfcore.tracking._linearise import interpolation_weights
from akfcore.tracking._simd import WIDTH

Matrix = NDArray[np.float64]

# No real filter is known well enough to be undone beyond 23 dB, so the model adds this much white noise.
_FLOOR_SHARE = 5e-3
# The phase is taken of a signal smoothed to this noise, in radians, so that it never slips.
_SAFE_PHASE_NOISE = 0.01
_TICK_LEVEL = 7


@dataclass(frozen=True)
class LogNoise:
    """The noise of a frequency log, as `learn_log_noise` finds it.

    `white_hz2` is white frequency noise and `phase_hz2` a counter's white phase noise, each as a variance
    for one sample. Each of `filtered` is white noise behind equal RC stages: (stages, time constant in
    seconds, variance in Hz²). A PLL passes jumps through one of those filters: `responds_through` is its
    index. `tail_factor` raises the threshold for noise with heavier tails than a Gaussian's.
    """

    white_hz2: float
    phase_hz2: float = 0.0
    filtered: tuple[tuple[int, float, float], ...] = ()
    wander_hz2_per_s: float = 0.0
    responds_through: int | None = None
    tail_factor: float = 1.0


@dataclass(frozen=True)
class Model:
    """One mode. `step` holds the matrices of `_layout` for one tick, with the transition untransposed."""

    constants: NDArray[np.void]
    step: Matrix
    white_density: float  # of the resonance's estimate, at long times
    rise: float  # samples until a jump shows fully in the innovations
    delay: float  # samples by which the reading lags
    floor_variance: float
    tail_factor: float = 1.0
    grain: float = 1.0  # samples that make one independent trial for a false alarm

    def steps(self, drift_memory: float) -> Matrix:
        """The matrices for 2^level ticks, with a drift that may change over `drift_memory` samples."""
        step = self.step.copy()
        tick = 0.5 ** int(self.constants["nominal_level"])
        wander = step[at.SLOW_NOISE, at.DETUNING, at.DETUNING] / tick
        step[at.SLOW_NOISE, at.DRIFT, at.DRIFT] = (self.white_density / drift_memory**2 + wander) * (
            tick / drift_memory**2
        )
        table = np.array(_doublings(step, at.LEVELS))
        fast = np.arange(int(self.constants["first_fast"]), step.shape[1])
        table[:, at.BLUR_NOISE] = 0
        table[:, at.BLUR_NOISE, fast, fast] = table[:, at.TRANSITION, fast, at.DETUNING] ** 2
        return table


def _doublings(step: Matrix, count: int) -> list[Matrix]:
    steps = [step]
    for _ in range(count - 1):
        transition = step[at.TRANSITION]
        step = step + transition @ step @ transition.T
        step[at.TRANSITION] = transition @ transition
        steps.append(step)
    return steps


def _exponential(matrix: Matrix) -> Matrix:
    """Of a matrix with entries of at most 1. SciPy's expm would leave a BLAS thread spinning for 0.1 s."""
    total = term = np.eye(len(matrix))
    for power in range(1, 30):
        term = term @ matrix / power
        total = total + term
    return total


def _discretise(rates: Matrix, noise_inputs: dict[int, Matrix], duration: float) -> Matrix:
    """Van Loan's method, on a step short enough for any stiffness, then doubled up to `duration`."""
    size = len(rates)
    halvings = max(math.ceil(math.log2(np.abs(rates).max() * duration)), 0)
    short = duration / 2**halvings
    step = np.zeros((at.MATRICES, size, size))
    step[at.TRANSITION] = _exponential(rates * short)
    for matrix, gain in noise_inputs.items():
        both = _exponential(
            np.block([[-rates, np.outer(gain, gain)], [np.zeros_like(rates), rates.T]]) * short
        )
        step[matrix] = step[at.TRANSITION] @ both[:size, size:]
    return _doublings(step, halvings + 1)[-1]


def unit_noise_step(mode: Mode, interval_s: float, decay_s: float | None, duration: float = 1.0) -> Matrix:
    """The matrices for `duration` samples, with each noise at unit density. The unit is half a linewidth."""
    phase = at.DETUNING + (2 if decay_s else 1)
    size = phase + 1 + mode.order
    rates = np.zeros((size, size))
    rates[at.DETUNING, at.DRIFT] = 1
    if decay_s:
        rates[phase - 1, phase - 1] = -interval_s / decay_s
    rates[phase, at.DETUNING : phase] = interval_s / mode.tau_s
    rates[phase, phase] = -interval_s / mode.tau_s
    for stage in range(phase + 1, size):
        rates[stage, stage - 1 : stage + 1] = interval_s / mode.tc_s, -interval_s / mode.tc_s
    unit = np.eye(size)
    inputs = {at.SLOW_NOISE: unit[at.DETUNING], at.THERMAL_NOISE: unit[phase] * interval_s / mode.tau_s}
    if mode.order:
        inputs[at.DETECTION_NOISE] = unit[phase + 1] * interval_s / mode.tc_s
    return _discretise(rates, inputs, duration)


def known_noise(mode: Mode) -> tuple[float, float, float]:
    if mode.s_th_per_hz is None or mode.kd is None or mode.wander_hz2_per_s is None:
        raise InputError(
            "Tracking needs the noise: set s_th_per_hz, kd and wander_hz2_per_s, or call learn_noise."
        )
    return mode.s_th_per_hz, mode.kd, mode.wander_hz2_per_s


def lockin_model(mode: Mode, interval_s: float, kind: Kind, decay_s: float | None) -> Model:
    s_th_per_hz, kd, wander_hz2_per_s = known_noise(mode)
    unit_hz, tau = mode.linewidth_hz / 2, mode.tau_s / interval_s
    thermal = s_th_per_hz * (2 * mode.q) ** 2 / interval_s
    step = unit_noise_step(mode, interval_s, decay_s, 0.5**_TICK_LEVEL)
    wander = wander_hz2_per_s * interval_s / unit_hz**2
    step[at.SLOW_NOISE] *= wander
    step[at.THERMAL_NOISE] *= thermal
    step[at.DETECTION_NOISE] *= thermal * kd**2

    delay = mode.order * mode.tc_s / interval_s
    bandwidth = mode.noise_bandwidth_hz(1 / interval_s) * interval_s
    aliasing = max(bandwidth, 1.0)
    detected = thermal * kd**2 * bandwidth
    # Without detection noise, the floor follows the thermal noise that one sample adds.
    floor = _FLOOR_SHARE * max(detected, 1e-2 * thermal * min(bandwidth, 1) / (1 + tau) ** 2)
    measurement = floor + mode.readout_noise**2 + (0.0 if mode.order else detected)
    hiss = detected + mode.readout_noise**2
    smoothing = 1.0
    if hiss > _SAFE_PHASE_NOISE**2:
        smoothing = min(2 * _SAFE_PHASE_NOISE**2 / (hiss / min(bandwidth, 1)), 1.0)
        smoothing = max(smoothing, min(4 / tau, 1.0))
    memory = 1 / smoothing + delay
    rise = tau * kd / math.hypot(1, kd) + delay / 2
    density = thermal * (1 + kd**2 * aliasing) + mode.readout_noise**2
    # Samples too far apart to average the resonator's ringing see its noise grow off the peak.
    unresolved = (2 * tau + (1 / bandwidth if mode.order else 0)) ** -2
    keep, _, weight_new = in_python(interpolation_weights)(1 / tau)

    constants = _constants(kind, interval_s, step, decay_s, density, rise)
    for name, value in {
        "nominal_level": _TICK_LEVEL,
        "unit_hz": unit_hz,
        "tau": tau,
        "keep": keep,
        "weight_new": weight_new,
        "measurement_variance": measurement,
        "prior_variance": min(4.0, 1e10 * measurement),
        "wander_per_s": wander / interval_s,
        "q_variance": mode.q_uncertainty**2,
        "kd_squared": kd**2,
        "leak_to_process": (1 - weight_new) * aliasing * kd**2 + unresolved / (1 + unresolved),
        "leak_to_detection": weight_new,
        "smoothing": smoothing,
        "smooth_variance": hiss * min(1, smoothing / min(bandwidth, 1)) + thermal / (2 * tau + delay + 1),
        "memory": memory,
        "blur_decay": math.exp(
            -1 / (1 / smoothing - 0.3 + (delay + mode.tc_s / interval_s * (delay > 0)) / 2)
        ),
        "slow_blur_decay": math.exp(-1 / (2 * tau + memory)),
        "blur_of_jump": 0.02,
    }.items():
        constants[name] = value
    grain = 1.0
    if mode.order and mode.readout_noise**2 < floor:
        # Nothing faster than where the noise sinks below the floor can raise a false alarm.
        corners = math.sqrt(max(1 / (_FLOOR_SHARE * bandwidth), 2) ** (1 / mode.order) - 1)
        grain = max(math.pi * mode.tc_s / interval_s / corners, 1) ** 0.9
    return Model(constants, step, density, rise, delay, floor, grain=grain)


def log_model(noise: LogNoise, interval_s: float, decay_s: float | None) -> Model:
    first = at.DETUNING + (2 if decay_s else 1)
    size = first + sum(stages for stages, _, _ in noise.filtered) + 2
    if size > WIDTH:
        raise InputError("A log's noise can have at most ten filter stages in all: merge some.")
    transition, covariance, reading = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    transition[:3, :3] = [[1, 0, 0], [0, 1, 0], [0, 1, 1]]
    if decay_s:
        transition[first - 1, first - 1] = math.exp(-interval_s / decay_s)
    reading[at.DETUNING : first] = noise.responds_through is None
    state, response = first, 0.0
    for index, (stages, tc_s, variance_hz2) in enumerate(noise.filtered):
        keep, drive_hz2 = filtered_noise(stages, tc_s / interval_s, variance_hz2)
        part = slice(state, state + stages)
        transition[part, part] = keep * np.tri(stages)
        covariance[part, part] = drive_hz2
        if index == noise.responds_through:
            transition[part, at.DETUNING : first] = (1 - keep) ** stages
            response = stages * tc_s / interval_s
        state += stages
        reading[state - 1] = 1
    # Phase noise enters as the difference of two readings of the phase.
    covariance[state, state], reading[state] = noise.phase_hz2 / 2, 1
    into_reading = np.eye(size)
    into_reading[-1] = reading
    wander = into_reading[:, at.DETUNING]

    step = np.zeros((at.MATRICES, size, size))
    step[at.TRANSITION] = into_reading @ transition
    step[at.TRANSITION, -1, state] = -1
    step[at.SLOW_NOISE] = np.outer(wander, wander) * noise.wander_hz2_per_s * interval_s
    step[at.THERMAL_NOISE] = into_reading @ covariance @ into_reading.T
    variance = noise.white_hz2 + noise.phase_hz2 + sum(variance_hz2 for _, _, variance_hz2 in noise.filtered)
    variance += noise.wander_hz2_per_s * interval_s
    if not variance > 0:
        raise InputError("A log's noise must be above zero.")
    floor = 1e-12 * variance

    constants = _constants("frequency", interval_s, step, decay_s, variance, 0.0)
    for name, value in {
        "first_fast": size - 1,
        "unit_hz": 1.0,
        "wander_per_s": noise.wander_hz2_per_s,
        "measurement_variance": noise.white_hz2 + floor,
        "prior_variance": 100 * variance,
        # Slower than the response, which is only roughly known.
        "blur_decay": math.exp(-0.7 / response) if response else 0.0,
        "blur_of_jump": math.sqrt(response),
    }.items():
        constants[name] = value
    return Model(constants, step, variance, 0.0, response, floor, noise.tail_factor)


def filtered_noise(stages: int, tc: float, variance: float) -> tuple[float, float]:
    """The pole, and the variance of the white input, of one or two stages with this output variance."""
    keep = math.exp(-1 / tc)
    gain = 1 / (1 - keep**2) if stages == 1 else (1 + keep**2) / (1 - keep**2) ** 3
    return keep, variance / gain


def _constants(
    kind: Kind, interval_s: float, step: Matrix, decay_s: float | None, density: float, rise: float
) -> NDArray[np.void]:
    constants = np.zeros((), at.CONSTANTS)
    constants["kind"] = at.KINDS[kind]
    constants["interval_s"] = interval_s
    constants["states"] = step.shape[1]
    constants["jump_state"] = at.DETUNING + (1 if decay_s else 0)
    constants["first_fast"] = constants["jump_state"] + 1
    # At first, any drift is allowed that does not swamp the noise within a few response times.
    constants["drift_variance"] = 1000 * density / (50 + 10 * rise) ** 3
    constants["blur_floor"] = 1e-3 * math.sqrt(density)
    return constants
