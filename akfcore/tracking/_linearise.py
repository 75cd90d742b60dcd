"""From the envelope z to a phase that obeys a linear model, whatever the detuning.

The true phase obeys τ·dθ/dt = x − v, with x the detuning in half-linewidths and v = sin θ / |z|. Since v
is measured, y with τ·dy/dt + y = τ·dθ/dt + v can be computed, and it obeys τ·dy/dt = x − y exactly. Only
steps of θ enter, so wrapping does not matter.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akfcore.tracking import _layout as at
from akfcore.tracking._jit import inlined

# Timestamps within this fraction of the nominal interval count as regular.
REGULAR = 0.01
# Below this share of the peak the signal counts as lost: some 16 linewidths off, or a pulled cable.
FAINT = 0.03


@inlined
def interpolation_weights(elapsed: float) -> tuple[float, float, float]:
    """Weights of a unit RC stage's old output, old input and new input, for an input that is linear."""
    lost = -math.expm1(-elapsed)
    new = 1 - lost / elapsed
    return 1 - lost, lost - new, new


@inlined
def _angle(real: float, imag: float) -> float:
    if abs(imag) < 0.03 * real:
        ratio = imag / real
        square = ratio * ratio
        return ratio * (1 - square * (1 / 3 - square * (1 / 5 - square / 7)))
    return math.atan2(imag, real)


@inlined
def blur_step(state: NDArray[np.float64], row: int, constants: Any, size: float) -> None:
    """Allow for how far the model may be off while the resonator follows a step of the detuning."""
    mean, size = state[row + at.MEAN], abs(size)
    # The linearisation is inexact while the step passes through the filter.
    share = min(constants.memory / constants.tau, 1.0)
    error = min(share * share * size * (size + abs(mean[at.DETUNING])), 2.0)
    state[row, at.BLUR] += size * error * math.sqrt(constants.memory)
    # An error in Q changes the response time too.
    q_error = math.sqrt(mean[at.Q_ERROR] ** 2 + abs(state[row + at.COVARIANCE + at.Q_ERROR, at.Q_ERROR]))
    if constants.kind == at.PHASE:
        # So, in effect, does a |z| that is reconstructed from the filtered phase.
        q_error += share * min(size**2, 4.0) / 16
    state[row, at.SLOW_BLUR] += size * q_error * math.sqrt(constants.tau)


@inlined
def begin(scalars: NDArray[np.float64], constants: Any, z: complex) -> float:
    """Take the first sample for a steady state. Returns the linear phase."""
    if constants.kind == at.PHASE:
        scalars[at.MAGNITUDE] = max(z.real, 0.05)
        z *= scalars[at.MAGNITUDE]
    scale = 1 / (z.real**2 + z.imag**2)
    scalars[at.SMOOTH_RE], scalars[at.SMOOTH_IM] = z.real, z.imag
    scalars[at.LINEAR_PHASE] = scalars[at.LAST_TANGENT] = z.imag * scale
    scalars[at.NOISE_SCALE] = scale
    scalars[at.OFF_PEAK] = (z.imag * scale) ** 2
    return z.imag * scale


@inlined
def linear_phase(
    scalars: NDArray[np.float64], constants: Any, z: complex, time_s: float
) -> tuple[bool, float]:
    """Advance by one valid sample. Returns False if the signal is lost in the noise, and y."""
    keep, new = constants.keep, constants.weight_new
    old = 1 - keep - new
    elapsed_s = time_s - scalars[at.LAST_VALID_TIME]
    if abs(elapsed_s - constants.interval_s) > REGULAR * constants.interval_s:
        keep, old, new = interpolation_weights(max(elapsed_s / constants.interval_s, 1e-3) / constants.tau)
    before = complex(scalars[at.SMOOTH_RE], scalars[at.SMOOTH_IM])
    if constants.kind == at.PHASE:
        # The magnitude follows from the phase: τ·d|z|/dt = cos θ − |z|.
        magnitude = keep * scalars[at.MAGNITUDE] + old * before.real / (abs(before) + 1e-30) + new * z.real
        scalars[at.MAGNITUDE] = max(magnitude, 0.05)
        z *= scalars[at.MAGNITUDE]
    # Smoothing is undone below, after the steps that are not linear.
    z = before + constants.smoothing * (z - before)
    scalars[at.SMOOTH_RE], scalars[at.SMOOTH_IM] = z.real, z.imag
    power = z.real**2 + z.imag**2
    if power < min(max(25 * constants.smooth_variance, FAINT**2), 0.01):
        scalars[at.LAST_VALID_TIME] = time_s
        return False, 0.0
    scale = 1 / power
    tangent = z.imag * scale
    turn = z * before.conjugate()
    step = _angle(turn.real, turn.imag)
    previous = scalars[at.LINEAR_PHASE]
    phase = keep * previous + (1 - new) * step + old * scalars[at.LAST_TANGENT] + new * tangent

    # Where θ − v bends faster than the samples follow, interpolation errs by part of the bend.
    off_peak = (z.real * scale - 1) ** 2 + tangent**2
    bend = step - tangent + scalars[at.LAST_TANGENT]
    kink = abs(bend - scalars[at.LAST_BEND])
    if kink * kink > 100 * constants.smooth_variance * scale * max(off_peak, scalars[at.OFF_PEAK]):
        scalars[at.BLUR] = max(scalars[at.BLUR], kink / 2)

    # Weights that followed the noise in |z| would bias the estimate, so they follow only real changes.
    mean_scale = scalars[at.NOISE_SCALE]
    follow = min(2 * (1 - keep), 0.05)
    if (scale - mean_scale) ** 2 > mean_scale**2 * (1e-4 + 100 * constants.smooth_variance * mean_scale):
        follow = 1.0
    scalars[at.NOISE_SCALE] += follow * (scale - mean_scale)
    scalars[at.OFF_PEAK] += follow * (off_peak - scalars[at.OFF_PEAK])
    scalars[at.LINEAR_PHASE], scalars[at.LAST_TANGENT] = phase, tangent
    scalars[at.LAST_BEND], scalars[at.LAST_VALID_TIME] = bend, time_s
    return True, previous + (phase - previous) / constants.smoothing


@inlined
def noise_scales(scalars: NDArray[np.float64], constants: Any) -> tuple[float, float]:
    """Factors on the thermal and detection noise. Off the peak, noise in |z| leaks in through v."""
    scale, off_peak = scalars[at.NOISE_SCALE], scalars[at.OFF_PEAK]
    thermal = scale * (1 + constants.leak_to_process * off_peak)
    detection = scale * (1 + constants.leak_to_detection * off_peak)
    if constants.kind == at.PHASE:
        # The noise in |z| goes unseen, so it cannot be taken out.
        thermal += max(scale - 1, 0.0) * (thermal + constants.kd_squared * detection)
    return thermal, detection


@inlined
def true_from_apparent(
    mean: Any, variance: Any, q_error: Any, q_variance: Any, shared: Any
) -> tuple[Any, Any]:
    """A detuning or a shift, and its variance, less the error in Q. `shared` is their covariance."""
    scale = 1 / (1 - q_error)
    true = mean * scale
    return true, (variance + true * (2 * shared + true * q_variance)) * scale**2
