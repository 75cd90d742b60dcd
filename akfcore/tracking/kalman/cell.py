"""One cell of samples for one mode: forward through the filter, and back through the smoother."""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from akfcore.tracking.compiling.jit import compiled, inlined
from akfcore.tracking.compiling.rows import WIDTH, filled, load, store, total
from akfcore.tracking.front.series import Series, slot_of
from akfcore.tracking.kalman import algebra
from akfcore.tracking.kalman import workspace as ws
from akfcore.tracking.kalman.algebra import add_row, copy_row, dot
from akfcore.tracking.model import layout as at
from akfcore.tracking.model.layout import DRIFT, PULL_ERROR, Q_ERROR, READING, RESONANCE, SIZE, Array, Tables

# A spike that came through a demodulator or a loop grows by about this factor after its first sample.
_GLITCH_GROWTH = 3.0
# A known error in Q bends every step alike, and so does not average out over a fit of this many steps.
_STEPS_ALIKE = 32.0


@compiled
def describe_cell(cell: Any, series: Series, start: int, width: int) -> None:
    ticks = series.ticks[slot_of(series, start)]
    cell.start, cell.width, cell.shock = start, width, -1
    if ticks:
        cell.levels, cell.level = ticks << at.CELL_LEVELS, at.CELL_LEVELS + 64 - leading_zeros(ticks - 1)
    else:
        cell.levels, cell.level = width, trailing_zeros(width)


@inlined
def predict(
    tables: Tables, mode: int, level: int, belief: Array, scales: tuple[float, float, float], work: Array
) -> None:
    """P ← F·P·Fᵀ + Q and m ← F·m.

    `scales` are the factors on the signal's, the leak's and the blur's noise.
    """
    size, width = tables.constants[mode].states, belief.shape[1]
    step = tables.matrices[mode, level]
    slow, signal, leak, blur = (
        step[at.SLOW_NOISE],
        step[at.SIGNAL_NOISE],
        step[at.LEAK_NOISE],
        step[at.BLUR_NOISE],
    )
    algebra.sandwich(
        tables.columns[mode, at.TRANSITION], tables.values[mode, at.TRANSITION, level], belief, size, work
    )
    for j in range(0, width, WIDTH):
        for i in range(size):
            noise = load(slow, i, j) + scales[0] * load(signal, i, j) + scales[1] * load(leak, i, j)
            if scales[2]:
                noise += scales[2] * load(blur, i, j)
            store(belief, i, j, load(belief, i, j) + noise)
    algebra.map_row(belief, width + ws.MEAN, step[at.TRANSPOSED], size, work[2])


@inlined
def predict_back(tables: Tables, mode: int, level: int, adjoint: Array, work: Array) -> None:
    """N ← Fᵀ·N·F, r ← Fᵀ·r and g ← Fᵀ·g."""
    size, width = tables.constants[mode].states, adjoint.shape[1]
    step = tables.matrices[mode, level]
    algebra.sandwich(
        tables.columns[mode, at.TRANSPOSED], tables.values[mode, at.TRANSPOSED, level], adjoint, size, work
    )
    algebra.map_row(adjoint, width + ws.MEAN, step[at.TRANSITION], size, work[2])
    algebra.map_row(adjoint, width + ws.SPARE, step[at.TRANSITION], size, work[2])


@compiled
def _blur_step(constants: Any, belief: Array, size_hz: float, share: float) -> None:
    """Allow for the model's error while the readout follows a step: `share` of it, and what is not linear."""
    mean, notes, size_hz = belief[belief.shape[1] + ws.MEAN], belief[belief.shape[1] + ws.NOTES], abs(size_hz)
    if constants.half_linewidth:
        # The linearisation is inexact by the square of the angle that z turns through within the
        # demodulator's memory.
        size = size_hz / constants.half_linewidth
        reach = size + (abs(mean[RESONANCE]) + abs(constants.pull)) / constants.half_linewidth
        within = min(constants.memory / constants.tau, 1.0)
        share += min(within**2 * size * reach, 2.0) * math.sqrt(constants.memory) * constants.first_response
        # An error in Q changes the response time too. So, in effect, does a |z| that is reconstructed
        # from the filtered phase.
        q_error = math.sqrt(_STEPS_ALIKE * mean[Q_ERROR] ** 2 + abs(belief[Q_ERROR, Q_ERROR]))
        if constants.phase_only:
            q_error += within * min(size**2, 4.0) / 16
        notes[ws.SLOW_BLUR] = math.hypot(notes[ws.SLOW_BLUR], size_hz * q_error * math.sqrt(constants.tau))
    notes[ws.FAST_BLUR] = math.hypot(notes[ws.FAST_BLUR], size_hz * share)


@compiled
def _add_step(vectors: Array, which: int, spread: Array, belief: Array, size: int, size_hz: float) -> None:
    """A step of the resonance at an unknown time within the cell."""
    add_row(size_hz, vectors, which, belief, belief.shape[1] + ws.MEAN)
    for i in range(size):
        add_row(size_hz**2, spread, i, belief, i)


@compiled
def _add_shock(
    vectors: Array, spread: Array, belief: Array, size: int, shock: Any, mode: int, work: Array
) -> None:
    """A shock whose size has a wide prior. The state SIZE gives up the shock before, and takes this one."""
    width, size_hz = belief.shape[1], shock.prior_size[mode]
    for i in range(size):
        belief[i, SIZE] = belief[SIZE, i] = 0
    direction = work[0]
    if shock.kind == ws.JUMP:
        copy_row(vectors, at.JUMP_MEAN, work, 0)
        _add_step(vectors, at.JUMP_MEAN, spread, belief, size, size_hz)
    else:
        state = DRIFT if shock.kind == ws.RAMP else READING
        direction[:] = 0
        direction[state] = 1
        belief[width + ws.MEAN, state] += size_hz
    direction[SIZE], belief[width + ws.MEAN, SIZE] = 1, size_hz
    for i in range(size):
        add_row(shock.prior_variance[mode] * direction[i], work, 0, belief, i)


@compiled
def _kick(constants: Any, belief: Array, variance: float) -> None:
    for i in range(len(at.STATE_NAMES), constants.readout_stop):
        belief[i, i] += min(variance, constants.widest_variance)


@compiled
def _mean_reading(series: Series, mode: int, slot: int, width: int) -> float:
    if width < WIDTH:
        return float(series.readings[mode, slot : slot + width].sum()) / width
    sums = filled(0.0)
    for j in range(slot, slot + width, WIDTH):
        sums += load(series.readings, mode, j)
    mean: float = total(sums) / width
    return mean


@compiled
def _couple(constants: Any, belief: Array, step: Any, move_hz: float, power_change: float) -> None:
    """Let the errors in Q and in the pull act, as the drive moves and as the amplitude changes."""
    mean, notes = belief[belief.shape[1] + ws.MEAN], belief[belief.shape[1] + ws.NOTES]
    step.q_coupling, step.pull_coupling = 0.0, power_change
    if move_hz and max(move_hz**2, mean[RESONANCE] ** 2) > constants.telling_move**2:
        step.q_coupling = move_hz
        algebra.shear(belief, constants.states, RESONANCE, Q_ERROR, move_hz)
    if power_change:
        algebra.shear(belief, constants.states, RESONANCE, PULL_ERROR, power_change)
        # The amplitude is seen only after the demodulator's delay.
        late_hz = power_change * math.sqrt(mean[PULL_ERROR] ** 2 + abs(belief[PULL_ERROR, PULL_ERROR]))
        notes[ws.SLOW_BLUR] += abs(late_hz) * math.sqrt(constants.memory)


@compiled
def forward(
    tables: Tables, series: Series, shocks: Any, trace: ws.Trace, beliefs: Array, work: Array, n: int
) -> None:
    """Filter the trace's cell `n`, with its shock if it has one."""
    for mode in range(len(beliefs)):
        _forward(tables, series, shocks, trace, beliefs[mode], work[mode], n, mode)


@inlined
def _forward(
    tables: Tables,
    series: Series,
    shocks: Any,
    trace: ws.Trace,
    belief: Array,
    work: Array,
    n: int,
    mode: int,
) -> None:
    cell, step, rows, constants = (
        trace.cells[n],
        trace.steps[n, mode],
        trace.rows[n, mode],
        tables.constants[mode],
    )
    size, width = constants.states, belief.shape[1]
    mean, notes = belief[width + ws.MEAN], belief[width + ws.NOTES]
    slot = slot_of(series, cell.start)
    first, last = series.details[mode, slot], series.details[mode, slot + cell.width - 1]
    reading = _mean_reading(series, mode, slot, cell.width)
    if not notes[ws.STARTED]:
        notes[ws.STARTED], notes[ws.DRIVE_HZ], notes[ws.POWER] = first.valid, first.drive_hz, first.power
        for i in range(size):
            mean[i] = tables.settled[mode, i] * reading
    move_hz = first.drive_hz - notes[ws.DRIVE_HZ]
    _couple(constants, belief, step, move_hz, last.power - notes[ws.POWER])
    notes[ws.DRIVE_HZ], notes[ws.POWER] = first.drive_hz, last.power

    # The blurs fade over the cell, and what is new comes on top.
    vectors, spread = tables.vectors[mode, cell.level], tables.matrices[mode, cell.level, at.JUMP_SPREAD]
    fast_blur, slow_blur = notes[ws.FAST_BLUR], notes[ws.SLOW_BLUR]
    if cell.width > 1 and fast_blur:
        _kick(constants, belief, fast_blur**2)
    notes[ws.FAST_BLUR] = fast_blur * vectors[at.FADES, 0] if fast_blur > constants.least_blur else 0.0
    notes[ws.SLOW_BLUR] = slow_blur * vectors[at.FADES, 1] if slow_blur > constants.least_blur else 0.0
    notes[ws.FAST_BLUR] = max(notes[ws.FAST_BLUR], first.blur)
    if move_hz:
        # An instrument may report a move up to a sample early or late. As it fades, this blur adds up to
        # that.
        _blur_step(constants, belief, move_hz, constants.first_response / 3)
    if cell.shock >= 0 and shocks[cell.shock].kind == ws.JUMP:
        shock = shocks[cell.shock]
        shock.before_hz[mode] = first.drive_hz - move_hz + mean[RESONANCE] / (1 - mean[Q_ERROR])
        _blur_step(constants, belief, shock.prior_size[mode], constants.rise_error)

    levels = cell.levels
    scales = max(first.scale, last.scale), max(first.leak, last.leak), notes[ws.SLOW_BLUR] ** 2
    while levels:
        predict(tables, mode, trailing_zeros(levels), belief, scales, work)
        levels &= levels - 1
    if notes[ws.FAST_BLUR]:
        if cell.width == 1:
            _kick(constants, belief, notes[ws.FAST_BLUR] ** 2)
        belief[READING, READING] += min(notes[ws.FAST_BLUR] ** 2, constants.widest_variance)
    if move_hz:
        _add_step(vectors, at.MOVE_MEAN, spread, belief, size, -move_hz)
    if cell.shock >= 0:
        shock = shocks[cell.shock]
        copy_row(belief, SIZE, trace.shock_rows[cell.shock, mode], ws.PREVIOUS_SIZE_ROW)
        copy_row(belief, Q_ERROR, trace.shock_rows[cell.shock, mode], ws.Q_ERROR_ROW)
        _add_shock(vectors, spread, belief, size, shock, mode, work[2])
        if shock.kind == ws.RAMP:
            # Its onset is unsure by the time that it needs to rise out of the noise, and so is the level
            # after.
            belief[RESONANCE, RESONANCE] += (constants.white_density * abs(shock.prior_size[mode])) ** (2 / 3)
        if shock.kind == ws.GLITCH:
            notes[ws.FAST_BLUR] = math.hypot(notes[ws.FAST_BLUR], _GLITCH_GROWTH * shock.prior_size[mode])

    copy_row(belief, SIZE, rows, ws.SIZE_ROW)
    step.innovation = step.weight = 0.0
    if first.valid:
        step.innovation, step.weight = algebra.correct(
            belief, size, reading, constants.least_variance, rows, ws.GAIN
        )


@compiled
def smooth_size(adjoint: Array, size: int, rows: Array, row: int, work: Array) -> tuple[float, float]:
    """What all later readings add to the mean of SIZE and take from its variance, given its row of P.

    Leaves N times that row in work[0].
    """
    for j in range(0, adjoint.shape[1], WIDTH):
        store(work, 0, j, algebra.combine(rows[row], adjoint, size, j))
    return dot(rows, row, adjoint, adjoint.shape[1] + ws.MEAN), dot(rows, row, work, 0)


@inlined
def backward(space: ws.Workspace, n: int, mode: int) -> None:
    """Take the smoother back across cell `n`: score every kind of shock there, and size the one it has."""
    tables, trace, adjoint, work = space.tables, space.trace, space.adjoint[mode], space.work[mode]
    cell, step, rows = trace.cells[n], trace.steps[n, mode], trace.rows[n, mode]
    size, width, scratch = tables.constants[mode].states, adjoint.shape[1], work[2]
    r, g = width + ws.MEAN, width + ws.SPARE
    if step.weight:
        algebra.correct_back(adjoint, size, step.innovation, step.weight, rows, ws.GAIN, scratch)

    # For a shock in the direction d: the projection is d·r, and the information d·N·d.
    vectors, score = tables.vectors[mode, cell.level], trace.scores[n, ws.JUMP, mode]
    score.projection, score.information = smooth_size(adjoint, size, vectors, at.JUMP_MEAN, scratch)
    score.previous, score.next = dot(rows, ws.SIZE_ROW, scratch, 0), dot(vectors, at.JUMP_MEAN, adjoint, g)
    for kind, state in (ws.RAMP, DRIFT), (ws.GLITCH, READING):
        score = trace.scores[n, kind, mode]
        score.projection, score.information = adjoint[r, state], adjoint[state, state]
        score.previous, score.next = dot(rows, ws.SIZE_ROW, adjoint, state), adjoint[g, state]

    if cell.shock >= 0:
        shock, kept = space.shocks[cell.shock], trace.shock_rows[cell.shock, mode]
        correction, explained = smooth_size(adjoint, size, rows, ws.SIZE_ROW, scratch)
        shock.size[mode] = shock.prior_size[mode] + correction
        shock.variance[mode] = left_of(shock.prior_variance[mode], explained)
        shock.with_previous[mode] = -dot(kept, ws.PREVIOUS_SIZE_ROW, scratch, 0)
        shock.with_q_error[mode] = -dot(kept, ws.Q_ERROR_ROW, scratch, 0)
        copy_row(scratch, 0, adjoint, g)

    levels = cell.levels
    while levels:
        predict_back(tables, mode, trailing_zeros(levels), adjoint, work)
        levels &= levels - 1
    if step.pull_coupling:
        algebra.shear(adjoint, size, PULL_ERROR, RESONANCE, step.pull_coupling)
    if step.q_coupling:
        algebra.shear(adjoint, size, Q_ERROR, RESONANCE, step.q_coupling)


@compiled
def left_of(variance: float, explained: float) -> float:
    """Their difference, but no less than rounding allows it to be known."""
    return max(variance - explained, 16 * np.finfo(np.float64).eps * variance, 1e-300)


@compiled
def true_from_apparent(
    mean: float, variance: float, q_error: float, q_variance: float, shared: float
) -> tuple[float, float]:
    """A detuning or a shift, and its variance, less the error in Q. `shared` is their covariance."""
    scale = 1 / (1 - q_error)
    true = mean * scale
    return true, (variance + true * (2 * shared + true * q_variance)) * scale**2
