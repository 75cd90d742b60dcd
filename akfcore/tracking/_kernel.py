"""The compiled loop of the `lockin` model: a Kalman filter and a bank of onset hypotheses for each mode."""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from akfcore.tracking import _layout as at
from akfcore.tracking._linearise import (
    REGULAR,
    begin,
    blur_of_step,
    expected_tangent,
    linear_phase,
    noise_scales,
)
from akfcore.tracking._simd import WIDTH, largest, load, pick, store

Array = NDArray[np.float64]

# Rows of the scratch array. The identity matrix, and the masks of the onset lanes, are set by the caller.
_GAIN, _PRODUCT, ONSET_MASK, IDENTITY = 0, 1, 2, 4
SUMS = IDENTITY + WIDTH


@njit(inline="always", error_model="numpy")
def _propagate(table: Array, matrix: int, state: Array, first: int, i: int) -> Any:
    """Row i of the transition times the rows from `first` on."""
    total = pick(table, matrix, i) * load(state, first)
    for j in range(1, i + 1):
        total += pick(table, matrix + j, i) * load(state, first + j)
    return total


@njit(inline="always", error_model="numpy")
def _predict_covariance(
    table: Array, matrix: int, stride: int, state: Array, first: int, i: int, states: int, scratch: Array,
    thermal: float, detection: float, blur: float,
) -> Any:  # fmt: skip
    """Row i of F·P·Fᵀ + Q, with F·x in its last column."""
    product = _propagate(table, matrix, state, first, i)
    store(scratch, _PRODUCT, product)
    row = product * load(scratch, IDENTITY + at.MEAN) + load(table, matrix + at.SLOW_NOISE * stride + i)
    row += thermal * load(table, matrix + at.THERMAL_NOISE * stride + i)
    row += detection * load(table, matrix + at.DETECTION_NOISE * stride + i)
    row += blur * load(table, matrix + at.BLUR_NOISE * stride + i)
    for j in range(states):
        row += pick(scratch, _PRODUCT, j) * load(table, matrix + j)
    return row


@njit(inline="always", error_model="numpy")
def _step(
    table: Array, matrix: int, stride: int, state: Array, row: int, groups: int, constants: Any, scratch: Array,
    thermal: float, detection: float, blur: float, reading: float,
) -> tuple[float, float]:  # fmt: skip
    """Predict, and correct unless `reading` is NaN. Returns the innovation and its inverse variance."""
    states, first = constants.states, row + at.COVARIANCE
    last = states - 1
    # The transition is lower triangular, so rows can be overwritten from the bottom up.
    predicted = _predict_covariance(
        table, matrix, stride, state, first, last, states, scratch, thermal, detection, blur
    )
    store(scratch, _GAIN, predicted)
    innovation = weight = 0.0
    if reading == reading:
        innovation = reading - pick(scratch, _GAIN, at.MEAN)
        weight = 1 / (max(pick(scratch, _GAIN, last), 0.0) + detection * constants.measurement_variance)
        correction = weight * (predicted - reading * load(scratch, IDENTITY + at.MEAN))
    else:
        correction = 0.0 * predicted
    for i in range(last, -1, -1):
        if i < last:
            predicted = _predict_covariance(
                table, matrix, stride, state, first, i, states, scratch, thermal, detection, blur
            )
        store(state, first + i, predicted - pick(scratch, _GAIN, i) * correction)

    for group in range(groups):
        lanes = first + stride + group * (at.SIGNATURE + stride)
        signature = lanes + at.SIGNATURE
        seen = _propagate(table, matrix, state, signature, last)
        weighted = weight * seen
        store(state, lanes + at.PROJECTION, load(state, lanes + at.PROJECTION) + innovation * weighted)
        store(state, lanes + at.INFORMATION, load(state, lanes + at.INFORMATION) + seen * weighted)
        store(state, signature + last, seen - pick(scratch, _GAIN, last) * weighted)
        for i in range(last - 1, -1, -1):
            moved = _propagate(table, matrix, state, signature, i)
            store(state, signature + i, moved - pick(scratch, _GAIN, i) * weighted)
    return innovation, weight


@njit(inline="always", error_model="numpy")
def _start(state: Array, row: int, constants: Any, z: complex, time_s: float) -> None:
    """Start from the first valid sample, with a wide prior."""
    if constants.kind == at.FREQUENCY:
        reading = z.real
        state[row, at.NOISE_SCALE] = 1
    else:
        reading = begin(state, row, constants, z)
        state[row, at.BLUR] = 0.1 * math.sqrt(constants.prior_variance)
    state[row, at.STARTED], state[row, at.LAST_VALID_TIME] = 1, time_s
    first = row + at.COVARIANCE
    for i in range(at.DETUNING, constants.states):
        if i == at.DETUNING or i >= constants.first_fast:
            state[first + i, at.MEAN] = reading
        if i == at.DETUNING or i > constants.jump_state:
            state[first + i, i] = constants.prior_variance
    state[first + at.DRIFT, at.DRIFT] = constants.drift_variance
    state[first + at.Q_ERROR, at.Q_ERROR] = constants.q_variance


@njit(inline="always", error_model="numpy")
def _advance_mode(
    table: Array, base: int, stride: int, state: Array, row: int, groups: int, constants: Any, scratch: Array,
    time_s: float, z: complex, drive_hz: float, quality: int, blind: bool,
) -> tuple[float, float]:  # fmt: skip
    elapsed_s = time_s - state[row, at.LAST_TIME]
    half_move = 0.5 * (drive_hz - state[row, at.LAST_DRIVE]) / constants.unit_hz
    state[row, at.LAST_TIME], state[row, at.LAST_DRIVE] = time_s, drive_hz
    if not state[row, at.STARTED]:
        if quality == at.GOOD:
            _start(state, row, constants, z, time_s)
        return 0.0, 0.0

    first = row + at.COVARIANCE
    reading = z.real if quality == at.GOOD else math.nan
    thermal, detection = noise_scales(state, row, constants)
    tangent = 0.0
    if constants.kind != at.FREQUENCY:
        if half_move:
            # The drive moved somewhere within the interval: assume midway, and allow for the rest.
            size = abs(2 * half_move)
            state[row, at.BLUR] += 0.5 * size + blur_of_step(
                size, state[first + at.DETUNING, at.MEAN], constants
            )
            state[first + at.DETUNING, at.MEAN] -= half_move
        if quality == at.GOOD:
            reading = linear_phase(state, row, constants, z, time_s)
        tangent = expected_tangent(state, row, constants, state[first + at.DETUNING, at.MEAN])
    if blind:
        reading = math.nan
    if quality == at.DISTURBED:
        for i in range(constants.first_fast, constants.states):
            state[first + i, i] += min(constants.prior_variance, 1e9 * constants.measurement_variance)

    ticks, level = 1, constants.nominal_level
    if abs(elapsed_s - constants.interval_s) > REGULAR * constants.interval_s:
        ticks = int(min(max(elapsed_s / constants.interval_s * (1 << level) + 0.5, 1), 2.0**at.LEVELS - 1))
        level = 0
    blur = state[row, at.BLUR]
    state[row, at.BLUR] = blur * constants.blur_decay if blur > constants.blur_floor else 0.0
    innovation = weight = 0.0
    while ticks:
        if ticks & 1:
            matrix = base + level * at.MATRICES * stride
            # An error in Q acts as a detuning in proportion to v.
            response = load(table, matrix + at.DETUNING) - load(scratch, IDENTITY + at.DETUNING)
            store(table, matrix + at.Q_ERROR, load(scratch, IDENTITY + at.Q_ERROR) - tangent * response)
            final = ticks == 1
            innovation, weight = _step(
                table, matrix, stride, state, row, groups, constants, scratch, thermal, detection,
                blur * blur if final else 0.0, reading if final else math.nan,
            )  # fmt: skip
        ticks >>= 1
        level += 1
    if half_move:
        state[first + at.DETUNING, at.MEAN] -= half_move
    return innovation, weight


@njit(inline="always", error_model="numpy")
def _lane_to_renew(k: int, top_level: int) -> int:
    """Two lanes for each octave of age: sample k takes one of those of its number of trailing zeros."""
    level = 0
    while level < top_level and not (k >> level) & 1:
        level += 1
    return at.FIRST_ONSET_LANE + 2 * level + ((k >> (level + (level < top_level))) & 1)


@njit(inline="always", error_model="numpy")
def _renew(
    state: Array, lanes: int, column: int, states: int, direction: int, k: int, scratch: Array
) -> None:
    # Whole rows are written, since a row that was just written in part is slow to read.
    chosen = load(scratch, IDENTITY + column)
    others = 1.0 - chosen
    for i in range(at.SIGNATURE + states):
        store(state, lanes + i, others * load(state, lanes + i))
    store(state, lanes + at.INFORMATION, load(state, lanes + at.INFORMATION) + at.NO_INFORMATION * chosen)
    store(state, lanes + at.ONSET, load(state, lanes + at.ONSET) + float(k) * chosen)
    store(state, lanes + at.SIGNATURE + direction, load(state, lanes + at.SIGNATURE + direction) + chosen)


@njit(inline="always", error_model="numpy")
def _tidy(state: Array, first: int, states: int, rows: int) -> None:
    """Rounding would slowly skew the covariance, and denormal numbers are slow."""
    for i in range(states):
        for j in range(i):
            state[first + j, i] = state[first + i, j]
    for i in range(first - at.COVARIANCE, first - at.COVARIANCE + rows):
        for j in range(WIDTH):
            if abs(state[i, j]) < 1e-100 and state[i, j] != at.NO_INFORMATION:
                state[i, j] = 0


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "arcp"}, _nrt=False)
def advance(
    constants: Any, table: Array, state: Array, checkpoints: Array, scratch: Array,
    time_s: Array, signal: NDArray[np.complex128], drive_hz: Array, quality: NDArray[np.uint8],
    innovations: Array, weights: Array, estimates: Array,
    start: int, stop: int, estimates_from: int, estimates_origin: int, threshold: float, deciding: bool, blind: bool,
    top_level: int, first_onset: int, spacing: int, direction: int,
) -> int:  # fmt: skip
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
        slot = k & (len(time_s) - 1)
        if k % at.CHECKPOINT_SAMPLES == 0:
            for mode in range(modes):
                _tidy(state, mode * rows + at.COVARIANCE, constants[mode].states, rows)
            for i in range(len(state)):
                store(checkpoints, slot // at.CHECKPOINT_SAMPLES * len(state) + i, load(state, i))
        if spacing:
            lane = at.FIRST_ONSET_LANE + (k - first_onset) // spacing
            if k < first_onset or (k - first_onset) % spacing or lane >= groups * WIDTH:
                lane = -1
        else:
            lane = -1 if blind else _lane_to_renew(k, top_level)

        for mode in range(modes):
            row, mine = mode * rows, constants[mode]
            lanes = row + at.COVARIANCE + stride
            if lane >= 0:
                _renew(
                    state,
                    lanes + lane // WIDTH * group_rows,
                    lane % WIDTH,
                    mine.states,
                    direction,
                    k,
                    scratch,
                )
            innovations[mode, slot], weights[mode, slot] = _advance_mode(
                table, mode * at.LEVELS * at.MATRICES * stride, stride, state, row, groups, mine, scratch,
                time_s[slot], signal[mode, slot], drive_hz[mode, slot], quality[mode, slot], blind,
            )  # fmt: skip
            for group in range(groups):
                projection = load(state, lanes + group * group_rows + at.PROJECTION)
                ratio = projection * projection / load(state, lanes + group * group_rows + at.INFORMATION)
                ratio = ratio * load(scratch, ONSET_MASK + min(group, 1))
                store(scratch, SUMS + group, ratio + load(scratch, SUMS + group) if mode else ratio)
        statistic = 0.0
        for group in range(groups):
            statistic = max(statistic, largest(load(scratch, SUMS + group)))

        if k >= estimates_from:
            column = k - estimates_origin
            estimates[2 * modes, column] = statistic
            best = -1
            if deciding or statistic > threshold:
                for lane in range(at.FIRST_ONSET_LANE, groups * WIDTH):
                    if scratch[SUMS + lane // WIDTH, lane % WIDTH] == statistic:
                        best = lane
            for mode in range(modes):
                mine, first = constants[mode], mode * rows + at.COVARIANCE
                mean = variance = 0.0
                for i in range(at.DETUNING, mine.jump_state + 1):
                    mean += pick(state, first + i, at.MEAN)
                    for j in range(at.DETUNING, mine.jump_state + 1):
                        variance += pick(state, first + i, j)
                if best >= 0:
                    # Until the jump is confirmed, show it with a band that allows for a wrong onset.
                    lanes, lane = first + stride + best // WIDTH * group_rows, best % WIDTH
                    information = state[lanes + at.INFORMATION, lane]
                    if information > 1e-30:
                        effect = 0.0
                        for i in range(at.DETUNING, mine.jump_state + 1):
                            effect += state[lanes + at.SIGNATURE + i, lane]
                        shift = effect * state[lanes + at.PROJECTION, lane] / information
                        mean += shift
                        variance += effect**2 / information + (0.5 * shift) ** 2
                if not state[mode * rows, at.STARTED]:
                    mean = variance = math.nan
                estimates[mode, column] = drive_hz[mode, slot] + mine.unit_hz * mean
                estimates[modes + mode, column] = mine.unit_hz * math.sqrt(abs(variance))
        if statistic > threshold:
            return k
    return stop


@njit(cache=True, nogil=True, error_model="numpy")
def add_jump(
    constants: Any, table: Array, state: Array, direction: int, window_s: float, sizes: Array, priors: Array
) -> None:
    """Add a jump that began at an unknown time in the last `window_s`, and give it the size lane.

    `sizes` and `priors` are the mean and variance of its size for each mode, before any later sample.
    """
    modes, points = len(constants), 8
    rows = len(state) // modes
    stride = len(table) // (modes * at.LEVELS * at.MATRICES)
    for mode in range(modes):
        mine, first = constants[mode], mode * rows + at.COVARIANCE
        responses = np.zeros((points, mine.states))
        mean = np.zeros(mine.states)
        for point in range(points):
            response = responses[point]
            response[direction] = 1
            ticks = max(
                int((point + 0.5) / points * window_s / mine.interval_s * (1 << mine.nominal_level)), 1
            )
            for level in range(at.LEVELS):
                if (ticks >> level) & 1:
                    matrix = (mode * at.LEVELS + level) * at.MATRICES * stride
                    for i in range(mine.states - 1, -1, -1):
                        total = 0.0
                        for j in range(i + 1):
                            total += table[matrix + j, i] * response[j]
                        response[i] = total
            for i in range(mine.states):
                mean[i] += response[i] / points
        size = sizes[mode]
        if direction != at.DRIFT:
            state[mode * rows, at.BLUR] += abs(size) * mine.blur_of_jump
            if mine.kind != at.FREQUENCY:
                state[mode * rows, at.BLUR] += blur_of_step(
                    abs(size), state[first + at.DETUNING, at.MEAN], mine
                )
        for i in range(mine.states):
            state[first + i, at.MEAN] += size * mean[i]
            state[first + stride + at.SIGNATURE + i, at.SIZE_LANE] = priors[mode] * mean[i]
            for j in range(mine.states):
                spread = 0.0
                for point in range(points):
                    spread += (responses[point, i] - mean[i]) * (responses[point, j] - mean[j]) / points
                state[first + i, j] += priors[mode] * mean[i] * mean[j] + size * size * spread
        state[first + stride + at.PROJECTION, at.SIZE_LANE] = 0
        state[first + stride + at.INFORMATION, at.SIZE_LANE] = at.NO_INFORMATION


@njit(cache=True, nogil=True)
def ingest(
    first: int, times_in: Array, signal_in: NDArray[np.complex128], drive_in: Array, overload: NDArray[np.bool_],
    time_s: Array, signal: NDArray[np.complex128], drive_hz: Array, quality: NDArray[np.uint8], needs_power: bool,
) -> None:  # fmt: skip
    """Copy samples into the ring, marking those that cannot be used."""
    mask = len(time_s) - 1
    for k in range(len(times_in)):
        time_s[(first + k) & mask] = times_in[k]
    for mode in range(len(signal)):
        for k in range(len(times_in)):
            slot, z, drive = (first + k) & mask, signal_in[mode, k], drive_in[mode, k]
            power = z.real**2 + z.imag**2
            good = power < 1e200 and (power > 1e-24 or not needs_power) and not overload[mode, k]
            if not math.isfinite(drive):
                drive, good = drive_hz[mode, (slot - 1) & mask], False
            signal[mode, slot], drive_hz[mode, slot] = z, drive
            quality[mode, slot] = at.GOOD if good else at.MISSING
