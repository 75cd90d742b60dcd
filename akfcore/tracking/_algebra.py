"""The linear algebra of one sample, unrolled for each number of states."""

from collections.abc import Sequence
from functools import reduce

from akfcore.tracking import _layout as at
from akfcore.tracking._simd import WIDTH, Rows, Value, traced, transpose

_SIZES = range(at.DETUNING + 2, WIDTH + 1)

# Rows of the scratch array. The caller sets the identity matrix, and the two rows from which sums start:
# the first group's keeps the lanes that test no onset from ever being the largest.
GAIN, WEIGHT, EMPTY_SUMS, IDENTITY = 0, 1, 2, 4
SUMS = IDENTITY + WIDTH


def _transition(step: Rows, move: Value, rows: Sequence[Value]) -> list[Value]:
    """F times the rows, after the drive's `move` has shown the error in Q. F is lower triangular."""
    rows = list(rows)
    rows[at.DETUNING] += move * rows[at.Q_ERROR]
    result = [*rows[: at.DETUNING], rows[at.DETUNING] + step[at.DRIFT, at.DETUNING] * rows[at.DRIFT]]
    for i in range(at.DETUNING + 1, len(rows)):
        total = step[at.DRIFT, i] * rows[at.DRIFT]
        for j in range(at.DETUNING, i + 1):
            total += step[j, i] * rows[j]
        result.append(total)
    return result


@traced(_SIZES)
def filter_step(
    states: int,
    table: Rows,
    matrix: Value,
    stride: Value,
    state: Rows,
    row: Value,
    scratch: Rows,
    move: Value,
    thermal: Value,
    detection: Value,
    blur: Value,
    reading: Value,
    variance: Value,
    valid: Value,
) -> Value:
    """Predict and correct the mean and covariance. `valid` is 1, or 0 to predict only.

    Returns the innovation. The gain, and the innovation's inverse variance, go to the scratch rows.
    """
    width = WIDTH // 2 if states <= WIDTH // 2 else WIDTH
    step, mine = table.from_row(matrix, width=width), state.from_row(row, width=width)
    slow, by_thermal, by_detection, by_blur = (
        step.from_row(stride, kind, width=width)
        for kind in (at.SLOW_NOISE, at.THERMAL_NOISE, at.DETECTION_NOISE, at.BLUR_NOISE)
    )
    covariance = [mine[at.COVARIANCE + i] for i in range(states)]
    covariance = _transition(step, move, transpose(_transition(step, move, covariance)))
    for i in range(states):
        noise = slow[i]
        if i > at.DETUNING:
            noise = noise + thermal * by_thermal[i] + detection * by_detection[i] + blur * by_blur[i]
        covariance[i] += noise

    mean = mine[at.MEAN, at.Q_ERROR] * (step[at.Q_ERROR] + move * step[at.DETUNING])
    for j in range(at.DRIFT, states):
        mean += mine[at.MEAN, j] * step[j]

    shared = covariance[-1]
    weight = valid / (shared[states - 1] + variance)
    innovation = (reading - mean[states - 1]) * valid
    gain = shared * weight
    mine[at.MEAN] = mean + gain * innovation
    for i in range(states):
        mine[at.COVARIANCE + i] = covariance[i] - shared[i] * gain
    scratch.from_row(GAIN, width=width)[0] = gain
    scratch[WEIGHT, 0] = weight
    return innovation


@traced(_SIZES)
def lanes_step(
    states: int,
    table: Rows,
    matrix: Value,
    state: Rows,
    row: Value,
    scratch: Rows,
    move: Value,
    innovation: Value,
) -> None:
    """Move a group of lanes through the step that `filter_step` has just made."""
    lanes = state.from_row(row)
    signature = _transition(table.from_row(matrix), move, [lanes[at.SIGNATURE + i] for i in range(states)])
    seen = signature[-1]
    weighted = seen * scratch[WEIGHT, 0]
    signature = [moved - scratch[GAIN, i] * seen for i, moved in enumerate(signature)]
    lanes[at.PROJECTION] += weighted * innovation
    lanes[at.INFORMATION] += weighted * seen
    for i in range(states):
        lanes[at.SIGNATURE + i] = signature[i]


@traced(_SIZES)
def renew_lane(
    states: int, state: Rows, row: Value, scratch: Rows, column: Value, direction: Value, onset: Value
) -> None:
    """Start a hypothesis. Whole vectors are written, since one just written in part is slow to read."""
    lanes = state.from_row(row).half_with(column)
    chosen = scratch.from_row(IDENTITY).from_row(column).half_with(column)[0]
    others = 1 - chosen
    lanes[at.PROJECTION] *= others
    lanes[at.INFORMATION] = lanes[at.INFORMATION] * others + chosen * at.NO_INFORMATION
    lanes[at.ONSET] = lanes[at.ONSET] * others + chosen * onset
    for i in range(states):
        lanes[at.SIGNATURE + i] *= others
    lanes.from_row(direction, width=WIDTH // 2)[at.SIGNATURE] += chosen


@traced()
def add_statistic(state: Rows, row: Value, scratch: Rows, source: Value, target: Value) -> None:
    """Add a group's b²/a to one scratch row, into another."""
    lanes = state.from_row(row)
    ratio = lanes[at.PROJECTION].squared_over(lanes[at.INFORMATION])
    scratch.from_row(target)[0] = scratch.from_row(source)[0] + ratio


@traced()
def save_row(state: Rows, row: Value, checkpoints: Rows, target: Value) -> None:
    """Copy a row, first rounding away what is far below NO_INFORMATION, since denormals are slow."""
    mine, tiny = state.from_row(row), at.NO_INFORMATION * 2**40
    mine[0] = checkpoints.from_row(target)[0] = mine[0] + tiny - tiny


@traced(range(1, 5))
def largest_sum(count: int, rows: Rows, first: Value) -> Value:
    """The largest number in one to four rows."""
    return reduce(Value.maximum, (rows.from_row(first)[i] for i in range(count))).largest()
