"""The compiled loop of the `paper` model. The states are in hertz from the drive."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akfcore.tracking._jit import inlined, kernel
from akfcore.tracking._layout import GOOD, NO_INFORMATION
from akfcore.tracking._linearise import REGULAR
from akfcore.tracking._simd import WIDTH, Rows, Value, aligned_zeros, traced

Array = NDArray[np.float64]

# A mode's state: the resonance (the cause) and the response to it, with their covariance. Then the latest
# event's size, with its variance and its covariances with those two.
CAUSE, RESPONSE, C_CC, C_CR, C_RR, SIZE, SIZE_VARIANCE, SIZE_C, SIZE_R, STARTED, LAST_DRIVE, LAST_TIME = (
    range(12)
)
STATE_SIZE = 12
# For each 16 onsets of the window, four rows: the two parts of the signature μ, and the paper's b and a.
MU_CAUSE, MU_RESPONSE, B, A = range(4)
PARTS = 4
UNITS = aligned_zeros(WIDTH, WIDTH)
UNITS[:] = np.eye(WIDTH)


@traced()
def _renew(window: Rows, row: Value, units: Rows, column: Value) -> None:
    lanes, new = window.from_row(row).half_with(column), units.from_row(column).half_with(column)[0]
    old = 1 - new
    lanes[MU_CAUSE] = lanes[MU_CAUSE] * old + new
    lanes[MU_RESPONSE] *= old
    lanes[B] *= old
    lanes[A] = lanes[A] * old + new * NO_INFORMATION


@traced([-4, -3, -2, -1, 1, 2, 3, 4])
def _window_step(
    count: int,
    window: Rows,
    row: Value,
    sums: Rows,
    source: Value,
    target: Value,
    keep: Value,
    gain_c: Value,
    gain_r: Value,
    weight: Value,
    innovation: Value,
) -> Value:
    """Advance up to four groups of 16 onsets. Returns the largest b²/a, with the `source` sums added.

    With a negative count, for all modes but the last, those sums are also kept from `target` on.
    """
    totals = []
    for group in range(abs(count)):
        lanes = window.from_row(row).from_row(group * PARTS)
        cause = lanes[MU_CAUSE]
        seen = cause * (1 - keep) + lanes[MU_RESPONSE] * keep
        b, a = lanes[B] + seen * (weight * innovation), lanes[A] + seen * (seen * weight)
        lanes[MU_CAUSE], lanes[MU_RESPONSE], lanes[B], lanes[A] = (
            cause - seen * gain_c,
            seen * (1 - gain_r),
            b,
            a,
        )
        totals.append(sums.from_row(source)[group] + b.squared_over(a))
        if count < 0:
            sums.from_row(target)[group] = totals[-1]
    return reduce(Value.maximum, totals).largest()


@inlined
def _filter_step(
    mine: Array, model: Any, interval_s: float, time_s: float, reading_hz: float, drive_hz: float, valid: bool
) -> tuple[float, float, float, float, float]:
    """Returns F's lower right entry, the two gains, the innovation's inverse variance and the innovation."""
    keep, q, r = model[0], model[1], model[2]
    drive_hz = drive_hz if valid else mine[LAST_DRIVE]
    elapsed_s, half_move = time_s - mine[LAST_TIME], (drive_hz - mine[LAST_DRIVE]) / 2
    mine[LAST_DRIVE], mine[LAST_TIME] = drive_hz, time_s
    if not mine[STARTED]:
        half_move = 0.0
        if valid:
            mine[CAUSE] = mine[RESPONSE] = reading_hz
            mine[C_CC] = mine[C_RR] = 1e6 * (r + q / (1 - keep) ** 2)
            mine[STARTED] = 1
    elif abs(elapsed_s - interval_s) > REGULAR * interval_s:
        stationary = q / (1 - keep**2)
        keep **= max(elapsed_s / interval_s, 1e-3)
        q = stationary * (1 - keep**2)
    move = 1 - keep

    cause = mine[CAUSE] - half_move
    response = keep * mine[RESPONSE] + move * cause
    c_cr = move * mine[C_CC] + keep * mine[C_CR]
    c_rr = move * c_cr + keep * (move * mine[C_CR] + keep * mine[C_RR]) + q
    weight, innovation = (1 / (c_rr + r), reading_hz - response) if valid else (0.0, 0.0)
    gain_c, gain_r = c_cr * weight, c_rr * weight
    mine[CAUSE], mine[RESPONSE] = cause - half_move + gain_c * innovation, response + gain_r * innovation
    mine[C_CC] -= gain_c * c_cr
    mine[C_CR], mine[C_RR] = c_cr * (1 - gain_r), c_rr * (1 - gain_r)

    shared = move * mine[SIZE_C] + keep * mine[SIZE_R]
    mine[SIZE] += shared * weight * innovation
    mine[SIZE_VARIANCE] -= shared * weight * shared
    mine[SIZE_C] -= gain_c * shared
    mine[SIZE_R] = shared * (1 - gain_r)
    return keep, gain_c, gain_r, weight, innovation


@kernel
def advance(
    models: Array,
    state: Array,
    window: Array,
    sums: Array,
    units: Array,
    onset_s: Array,
    sizes: Array,
    interval_s: float,
    index: int,
    time_s: Array,
    reading_hz: Array,
    drive_hz: Array,
    quality: NDArray[np.uint8],
    start: int,
    stop: int,
    threshold: float,
    estimates: Array,
    origin: int,
    innovations: Array,
    weights: Array,
) -> int:
    """Filter samples `start` to `stop`, of which the first is the stream's `index`. Stops at a crossing.

    The last four rows of `sums` stay zero.
    """
    modes, groups, length = len(models), len(sums) - 4, len(onset_s)
    newest = index % length
    for sample in range(start, stop):
        k, column, lane = np.uint64(sample), np.uint64(origin + sample), np.uint64(newest)
        onset_s[lane], statistic = state[0, LAST_TIME], 0.0
        for mode in range(modes):
            mine, first = state[mode], mode * groups * PARTS
            # Kept for each onset, since the next jump will disturb the size before it is detected.
            sizes[mode, lane, 0], sizes[mode, lane, 1] = mine[SIZE], mine[SIZE_VARIANCE]
            _renew(window, first + newest // WIDTH * PARTS, units, newest % WIDTH)
            keep, gain_c, gain_r, weight, innovation = _filter_step(
                mine,
                models[mode],
                interval_s,
                time_s[k],
                reading_hz[mode, k],
                drive_hz[mode, k],
                quality[mode, k] == GOOD,
            )
            for group in range(0, groups, 4):
                count = min(groups - group, 4) * (1 if mode == modes - 1 else -1)
                largest = _window_step(
                    count,
                    window,
                    first + group * PARTS,
                    sums,
                    group if mode else groups,
                    group,
                    keep,
                    gain_c,
                    gain_r,
                    weight,
                    innovation,
                )
                statistic = max(statistic, largest)
            innovations[mode, k], weights[mode, k] = innovation, weight
            if mine[STARTED]:
                estimates[mode, column] = mine[LAST_DRIVE] + mine[CAUSE]
                estimates[modes + mode, column] = math.sqrt(abs(mine[C_CC]))
            else:
                estimates[mode, column] = estimates[modes + mode, column] = math.nan
        estimates[2 * modes, column] = statistic
        newest = newest + 1 if newest + 1 < length else 0
        if statistic > threshold:
            return sample
    return stop
