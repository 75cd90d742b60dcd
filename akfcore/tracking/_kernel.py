"""The compiled loop of the `lockin` model: a Kalman filter and a bank of onset hypotheses for each mode."""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from akfcore.tracking import _layout as at
from akfcore.tracking._algebra import (
    EMPTY_SUMS,
    SUMS,
    WEIGHT,
    add_statistic,
    filter_step,
    lanes_step,
    largest_sum,
    renew_lane,
    save_row,
)
from akfcore.tracking._jit import inlined, kernel
from akfcore.tracking._linearise import (
    FAINT,
    REGULAR,
    begin,
    blur_step,
    linear_phase,
    noise_scales,
    true_from_apparent,
)
from akfcore.tracking._simd import WIDTH

Array = NDArray[np.float64]


@inlined
def _start(state: Array, row: int, constants: Any, z: complex, time_s: float) -> None:
    """Start from the first valid sample, with a wide prior."""
    scalars, first = state[row], row + at.COVARIANCE
    if constants.kind == at.FREQUENCY:
        reading = z.real
        scalars[at.NOISE_SCALE] = 1
    else:
        reading = begin(scalars, constants, z)
        scalars[at.BLUR] = 0.1 * math.sqrt(constants.prior_variance)
    scalars[at.LAST_VALID_TIME] = time_s
    for i in range(at.DETUNING, constants.states):
        if i == at.DETUNING or i >= constants.first_fast:
            state[row + at.MEAN, i] = reading
        if i == at.DETUNING or i > constants.jump_state:
            state[first + i, i] = constants.prior_variance
    state[first + at.DRIFT, at.DRIFT] = constants.drift_variance
    state[first + at.Q_ERROR, at.Q_ERROR] = constants.q_variance


@inlined
def _advance_mode(
    table: Array,
    base: int,
    stride: int,
    state: Array,
    row: int,
    groups: int,
    constants: Any,
    scratch: Array,
    time_s: float,
    z: complex,
    drive_hz: float,
    quality: int,
    blind: bool,
) -> tuple[float, float]:
    """One sample of one mode. Returns the innovation and its inverse variance."""
    scalars, mean, first = state[row], state[row + at.MEAN], row + at.COVARIANCE
    if quality == at.MISSING:
        # The next valid sample finds a gap.
        return 0.0, 0.0
    elapsed_s, move_hz = time_s - scalars[at.LAST_TIME], drive_hz - scalars[at.LAST_DRIVE]
    scalars[at.LAST_TIME], scalars[at.LAST_DRIVE] = time_s, drive_hz
    valid = quality == at.GOOD
    if not scalars[at.NOISE_SCALE]:
        if valid and (constants.kind == at.FREQUENCY or abs(z) > FAINT):
            _start(state, row, constants, z, time_s)
        return 0.0, 0.0

    thermal, detection = noise_scales(scalars, constants)
    reading, move, telling = z.real, 0.0, 0.0
    if constants.kind != at.FREQUENCY:
        if move_hz:
            # Take the move to be midway, and allow for an instrument that reports it a sample off.
            move = move_hz / constants.unit_hz
            scalars[at.BLUR] += abs(move)
            blur_step(state, row, constants, move)
            # A loop that follows the noise would let a misjudged noise pass for an error in Q.
            if max(move**2, mean[at.DETUNING] ** 2) > 100 * state[first + at.DETUNING, at.DETUNING]:
                telling = move
            mean[at.DETUNING] -= move / 2
        if valid:
            valid, reading = linear_phase(scalars, constants, z, time_s)
            quality = at.GOOD if valid else at.DISTURBED
    if quality == at.DISTURBED:
        for i in range(constants.first_fast, constants.states):
            state[first + i, i] += max(constants.prior_variance - state[first + i, i] / 2, 0.0)

    ticks, level = 1, constants.nominal_level
    if abs(elapsed_s - constants.interval_s) > REGULAR * constants.interval_s:
        ticks = int(min(max(elapsed_s / constants.interval_s * (1 << level) + 0.5, 1), 2.0**at.LEVELS - 1))
        level = 0
    blur, slow_blur = scalars[at.BLUR], scalars[at.SLOW_BLUR]
    scalars[at.SLOW_BLUR] = slow_blur * constants.slow_blur_decay if slow_blur > constants.blur_floor else 0.0
    scalars[at.BLUR] = blur * constants.blur_decay if blur > constants.blur_floor else 0.0
    innovation = 0.0
    while ticks:
        matrix = base + (level + trailing_zeros(ticks)) * at.MATRICES * stride
        ticks &= ticks - 1
        # The longest part of the step comes last, and takes the blur and the reading.
        innovation = filter_step(
            constants.states,
            table,
            matrix,
            stride,
            state,
            row,
            scratch,
            telling,
            thermal,
            detection,
            0.0 if ticks else blur**2 + slow_blur**2,
            reading,
            detection * constants.measurement_variance,
            1.0 if valid and not blind and not ticks else 0.0,
        )
        for group in range(groups):
            lanes = first + stride + group * (at.SIGNATURE + stride)
            lanes_step(constants.states, table, matrix, state, lanes, scratch, telling, innovation)
        telling = 0.0
    if move:
        mean[at.DETUNING] -= move / 2
    return innovation, scratch[WEIGHT, 0]


@inlined
def _lane_to_renew(k: int, top_level: int) -> int:
    """Two lanes for each octave of age: sample k takes one of those of its number of trailing zeros."""
    level = trailing_zeros(k | 1 << top_level)
    return int(at.FIRST_ONSET_LANE + 2 * level + ((k >> (level + (level < top_level))) & 1))


@inlined
def _save(state: Array, checkpoints: Array, first: int, constants: Any) -> None:
    """Keep a checkpoint. Rounding would slowly skew the covariance, so it is made symmetric here."""
    for mode in range(len(constants)):
        covariance = state[mode * (len(state) // len(constants)) + at.COVARIANCE :]
        for i in range(constants[mode].states):
            for j in range(i):
                covariance[j, i] = covariance[i, j]
    for i in range(len(state)):
        save_row(state, i, checkpoints, first + i)


@inlined
def _estimate(state: Array, row: int, transient: bool, lanes: int, lane: int) -> tuple[float, float]:
    """Mean and variance of the detuning. With a `lane`, as if its jump were confirmed."""
    first = row + at.COVARIANCE + at.DETUNING
    mean, variance = state[row + at.MEAN, at.DETUNING], state[first, at.DETUNING]
    if transient:
        mean += state[row + at.MEAN, at.DETUNING + 1]
        variance += 2 * state[first, at.DETUNING + 1] + state[first + 1, at.DETUNING + 1]
    information = state[lanes + at.INFORMATION, lane] if lane >= 0 else 0.0
    if information > 1e-30:
        signature = lanes + at.SIGNATURE + at.DETUNING
        effect = state[signature, lane] + (state[signature + 1, lane] if transient else 0.0)
        shift = effect * state[lanes + at.PROJECTION, lane] / information
        # The band allows for a wrong onset.
        mean, variance = mean + shift, variance + effect**2 / information + (shift / 2) ** 2
    q_row = row + at.COVARIANCE + at.Q_ERROR
    if state[q_row, at.Q_ERROR]:
        return true_from_apparent(
            mean,
            variance,
            state[row + at.MEAN, at.Q_ERROR],
            state[q_row, at.Q_ERROR],
            state[q_row, at.DETUNING],
        )
    return mean, variance


@kernel
def advance(
    constants: Any,
    table: Array,
    state: Array,
    checkpoints: Array,
    scratch: Array,
    time_s: Array,
    real: Array,
    imag: Array,
    drive_hz: Array,
    quality: NDArray[np.uint8],
    innovations: Array,
    weights: Array,
    estimates: Array,
    start: int,
    stop: int,
    estimates_from: int,
    estimates_origin: int,
    threshold: float,
    deciding: bool,
    blind: bool,
    top_level: int,
    first_onset: int,
    spacing: int,
    direction: int,
) -> int:
    """Run samples `start` to `stop` of the ring. Returns the sample that crossed `threshold`, or `stop`.

    With `spacing` the lanes take evenly spaced onsets from `first_onset`, else geometrically spaced ones.
    From sample `estimates_from` on, frequencies, sigmas and the statistic go to the rows of `estimates`.
    """
    modes = len(constants)
    rows = len(state) // modes
    stride = len(table) // (modes * at.LEVELS * at.MATRICES)
    group_rows = at.SIGNATURE + stride
    groups = (rows - at.COVARIANCE - stride) // group_rows
    for k in range(start, stop):
        slot = np.uint64(k & (len(time_s) - 1))
        if k % at.CHECKPOINT_SAMPLES == 0:
            _save(state, checkpoints, k % len(time_s) // at.CHECKPOINT_SAMPLES * len(state), constants)
        lane = _lane_to_renew(k, top_level)
        if spacing:
            lane = at.FIRST_ONSET_LANE + (k - first_onset) // spacing
            if k < first_onset or (k - first_onset) % spacing or lane >= groups * WIDTH:
                lane = -1

        for mode in range(modes):
            row, mine = mode * rows, constants[mode]
            lanes = row + at.COVARIANCE + stride
            if lane >= 0:
                renewed = lanes + lane // WIDTH * group_rows
                renew_lane(mine.states, state, renewed, scratch, lane % WIDTH, direction, float(k))
            innovations[mode, slot], weights[mode, slot] = _advance_mode(
                table,
                mode * at.LEVELS * at.MATRICES * stride,
                stride,
                state,
                row,
                groups,
                mine,
                scratch,
                time_s[slot],
                complex(real[mode, slot], imag[mode, slot]),
                drive_hz[mode, slot],
                quality[mode, slot],
                blind,
            )
            for group in range(groups):
                so_far = SUMS + group if mode else EMPTY_SUMS + min(group, 1)
                add_statistic(state, lanes + group * group_rows, scratch, so_far, SUMS + group)
        statistic = largest_sum(groups, scratch, SUMS)

        if k >= estimates_from:
            column, best = np.uint64(k - estimates_origin), -1
            estimates[2 * modes, column] = statistic
            if deciding or statistic > threshold:
                for candidate in range(at.FIRST_ONSET_LANE, groups * WIDTH):
                    if scratch[SUMS + candidate // WIDTH, candidate % WIDTH] == statistic:
                        best = candidate
            for mode in range(modes):
                row, mine = mode * rows, constants[mode]
                if state[row, at.NOISE_SCALE]:
                    lanes = row + at.COVARIANCE + stride + best // WIDTH * group_rows
                    mean, variance = _estimate(
                        state, row, mine.jump_state != at.DETUNING, lanes, best % WIDTH if best >= 0 else -1
                    )
                    variance += mine.wander_per_s * (time_s[slot] - state[row, at.LAST_TIME])
                    estimates[mode, column] = state[row, at.LAST_DRIVE] + mine.unit_hz * mean
                    estimates[modes + mode, column] = mine.unit_hz * math.sqrt(abs(variance))
                else:
                    estimates[mode, column] = estimates[modes + mode, column] = math.nan
        if statistic > threshold:
            return k
    return stop
