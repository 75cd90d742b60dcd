"""Adding a confirmed jump to the filters' state."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from akfcore.tracking import _layout as at
from akfcore.tracking._jit import compiled
from akfcore.tracking._linearise import blur_step

Array = NDArray[np.float64]

_ONSET_POINTS = 8


@compiled()
def _response(table: Array, base: int, stride: int, direction: int, ticks: int, out: Array) -> None:
    """The states, `ticks` after a unit jump in the state `direction`."""
    out[direction] = 1
    for level in range(at.LEVELS):
        if (ticks >> level) & 1:
            matrix = base + level * at.MATRICES * stride
            for i in range(len(out) - 1, -1, -1):
                total = 0.0
                for j in range(i + 1):
                    total += table[matrix + j, i] * out[j]
                out[i] = total


@compiled()
def add_jump(
    constants: Any, table: Array, state: Array, direction: int, window_s: float, sizes: Array, priors: Array
) -> None:
    """Add a jump that began at an unknown time in the last `window_s`, and give it the size lane.

    `sizes` and `priors` are the mean and variance of its size for each mode, before any later sample.
    """
    modes = len(constants)
    stride = len(table) // (modes * at.LEVELS * at.MATRICES)
    for mode in range(modes):
        mine, row, size = constants[mode], mode * (len(state) // modes), sizes[mode]
        covariance, lanes = state[row + at.COVARIANCE :], state[row + at.COVARIANCE + stride :]
        responses, mean = np.zeros((_ONSET_POINTS, mine.states)), np.zeros(mine.states)
        for point in range(_ONSET_POINTS):
            age = (point + 0.5) / _ONSET_POINTS * window_s / mine.interval_s
            ticks = max(int(age * (1 << mine.nominal_level)), 1)
            _response(
                table, mode * at.LEVELS * at.MATRICES * stride, stride, direction, ticks, responses[point]
            )
            for i in range(mine.states):
                mean[i] += responses[point, i] / _ONSET_POINTS
        if direction != at.DRIFT:
            state[row, at.BLUR] += abs(size) * mine.blur_of_jump
            if mine.kind != at.FREQUENCY:
                blur_step(state, row, mine, size)
        for i in range(mine.states):
            state[row + at.MEAN, i] += size * mean[i]
            lanes[at.SIGNATURE + i, at.SIZE_LANE] = priors[mode] * mean[i]
            for j in range(mine.states):
                covariance[i, j] += priors[mode] * mean[i] * mean[j]
                for response in responses:
                    covariance[i, j] += (
                        size**2 * (response[i] - mean[i]) * (response[j] - mean[j]) / _ONSET_POINTS
                    )
        lanes[at.PROJECTION, at.SIZE_LANE] = 0
        lanes[at.INFORMATION, at.SIZE_LANE] = at.NO_INFORMATION
