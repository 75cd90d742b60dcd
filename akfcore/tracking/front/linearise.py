"""From the envelope z to a reading that obeys a linear model, whatever the detuning and the pull.

The phase θ of z obeys τ·dθ/dt = x − v, where x is the detuning in half-linewidths and
v = sin θ / |z| − pull·(|z|² − 1). Since v is measured, so is y with τ·dy/dt + y = τ·dθ/dt + v, and that
obeys τ·dy/dt = x − y exactly. Only steps of θ enter, so wrapping does not matter.
"""

import math
from typing import Any

import numpy as np

from akfcore.tracking.compiling.jit import compiled, integer, kernel
from akfcore.tracking.front.intake import Samples
from akfcore.tracking.front.series import Series, slot_of

# Below this share of the peak the signal counts as lost: some 16 linewidths off, or a pulled cable.
_FAINT = 0.03
# A reconstructed |z| is kept above this.
_LEAST_MAGNITUDE = 0.05
# A change of more than this many sigmas is real.
_REAL = 5.0
# The factors on the noise follow |z| at once if it really changes, and otherwise at this rate at most,
# since factors that followed its noise would bias the estimate.
_SLOW_FOLLOWING = 0.05

LINEARISER = np.dtype(
    [
        # Constants.
        ("half_linewidth_hz", np.float64),
        ("pull", np.float64),  # in half-linewidths
        ("tau_s", np.float64),
        ("interval_s", np.float64),
        ("smoothing", np.float64),  # the weight of a new sample
        ("variance", np.float64),  # of each quadrature of z, once smoothed
        ("lost_blur_hz", np.float64),  # stands for "anything may have happened"
        ("phase_only", np.bool_),
        # What the latest valid sample left.
        ("started", np.bool_),
        ("skipped", np.bool_),  # samples have been missing since
        ("lost", np.bool_),
        ("time_s", np.float64),
        ("z", np.complex128),
        ("magnitude", np.float64),
        ("y", np.float64),
        ("v", np.float64),
        ("bend", np.float64),
        ("scale", np.float64),
        ("off_peak", np.float64),
        ("power", np.float64),
    ],
    align=True,
)


@compiled
def interpolation_weights(elapsed: float) -> tuple[float, float, float]:
    """Weights of a unit RC stage's old output, old input and new input, for an input that is linear."""
    lost = -math.expm1(-elapsed)
    new = 1 - lost / elapsed
    return 1 - lost, lost - new, new


@compiled
def _angle(z: complex) -> float:
    if abs(z.imag) < 0.03 * z.real:
        # The arctangent's series, which is several times as quick.
        ratio = z.imag / z.real
        square = ratio * ratio
        return ratio * (1 - square * (1 / 3 - square * (1 / 5 - square / 7)))
    return math.atan2(z.imag, z.real)


@compiled
def _terms(front: Any, z: complex) -> tuple[float, float, float, float]:
    """|z|², its inverse, v, and how strongly the noise in |z| gets into the reading."""
    power = z.real**2 + z.imag**2
    scale = 1 / power
    tangent = z.imag * scale
    off_peak = (z.real * scale - 1) ** 2 + (tangent + 2 * front.pull * power) ** 2
    return power, scale, tangent - front.pull * (power - 1), off_peak


@compiled
def _begin(front: Any, z: complex) -> None:
    """Take the first sample for a steady state."""
    if front.phase_only:
        front.magnitude = max(z.real, _LEAST_MAGNITUDE)
        z *= front.magnitude
    front.power, front.scale, front.v, front.off_peak = _terms(front, z)
    front.z, front.y, front.started = z, front.v, True


@compiled
def _advance(
    front: Any, z: complex, weights: tuple[float, float, float], smoothing: float
) -> tuple[float, float]:
    """One valid sample. Returns y and how far it may be off, unless the signal is lost in the noise."""
    before, (keep, old, new) = front.z, weights
    if front.phase_only:
        # The magnitude follows from the phase: τ·d|z|/dt = cos θ − |z|.
        magnitude = keep * front.magnitude + old * before.real / (abs(before) + 1e-30) + new * z.real
        front.magnitude = max(magnitude, _LEAST_MAGNITUDE)
        z *= front.magnitude
    # The smoothing is undone below, after the steps that are not linear.
    z = front.z = before + smoothing * (z - before)
    front.lost = z.real**2 + z.imag**2 < min(max(_REAL**2 * front.variance, _FAINT**2), 0.01)
    if front.lost:
        return front.y, 0.0
    power, scale, v, off_peak = _terms(front, z)
    turn, previous = _angle(z * before.conjugate()), front.y
    front.y = keep * previous + (1 - new) * turn + old * front.v + new * v

    # Where θ − v bends faster than the samples follow, the interpolation may err by as much as the bend.
    # A second difference has up to twice the noise of one sample.
    bend, variance = turn - v + front.v, (2 * _REAL) ** 2 * front.variance
    kink = abs(bend - front.bend)
    error = kink if kink**2 > variance * scale * max(off_peak, front.off_peak) else 0.0
    front.v, front.bend = v, bend
    if smoothing > front.smoothing:
        # After a gap z is noisier than the steps that are not linear can bear.
        error = max(error, math.sqrt(front.variance * (smoothing / front.smoothing - 1)))

    # |z|² has twice the relative noise of |z|. A change of under 1% does not matter.
    is_real = (scale - front.scale) ** 2 > front.scale**2 * (1e-4 + variance * front.scale)
    follow = 1.0 if is_real else min(2 * (1 - keep), _SLOW_FOLLOWING)
    front.scale += follow * (scale - front.scale)
    front.off_peak += follow * (off_peak - front.off_peak)
    if (power - front.power) ** 2 > variance * power:
        front.power = power
    return previous + (front.y - previous) / smoothing, error


@kernel
def linearise(fronts: Any, samples: Samples, series: Series, first: int) -> None:
    """Write the readings and their details to the series, from its sample `first` on."""
    for mode in range(len(fronts)):
        front = fronts[mode]
        usual = interpolation_weights(front.interval_s / front.tau_s)
        for k in range(np.uint64(len(samples.time_s))):
            slot, time_s = np.uint64(slot_of(series, first + integer(k))), samples.time_s[k]
            z, valid = complex(samples.real[mode, k], samples.imag[mode, k]), samples.valid[mode, k]
            y, blur_hz = front.y, 0.0
            if valid and front.started:
                weights, smoothing = usual, front.smoothing
                if front.skipped or series.ticks[slot]:
                    elapsed_s = max(time_s - front.time_s, 1e-3 * front.interval_s)
                    weights = interpolation_weights(elapsed_s / front.tau_s)
                    # The smoothing forgets in a gap as it would with samples.
                    smoothing = 1 - (1 - smoothing) ** max(elapsed_s / front.interval_s, 1.0)
                was_lost = front.lost
                y, error = _advance(front, z, weights, smoothing)
                blur_hz = (
                    front.lost_blur_hz if was_lost and not front.lost else error * front.half_linewidth_hz
                )
            elif valid and abs(z) > _FAINT:
                _begin(front, z)
                # The resonator may still be ringing.
                y, blur_hz = front.y, front.lost_blur_hz / 10
            front.skipped = not valid
            if valid:
                front.time_s = time_s
            series.readings[mode, slot] = y * front.half_linewidth_hz
            details = series.details[mode, slot]
            details.valid = valid and front.started and not front.lost
            details.scale, details.leak = front.scale, front.scale * front.off_peak
            details.blur, details.power = blur_hz, front.power
