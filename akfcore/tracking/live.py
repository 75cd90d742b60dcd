"""The live filter: the estimate and its band at every sample, and the first word of an event.

This is the paper's adaptive Kalman filter. Beside the state it follows some thirty possible onsets, each
in a lane, and projects the innovations on the error that a jump there would have left. When a lane's
statistic crosses the threshold, the joint fit is asked to explain the last few samples.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from akfcore.tracking.compiling.jit import compiled, inlined, integer, kernel
from akfcore.tracking.compiling.rows import WIDTH, filled, largest, load, maximum, store
from akfcore.tracking.fit.passes import take_checkpoint
from akfcore.tracking.front.series import cell_width, plain_run, slot_of
from akfcore.tracking.kalman import algebra
from akfcore.tracking.kalman import cell as one_cell
from akfcore.tracking.kalman import workspace as ws
from akfcore.tracking.model import layout as at
from akfcore.tracking.model.layout import PULL_ERROR, Q_ERROR, READING, RESONANCE, Array

OUT_OF_SAMPLES, FIT_DUE, PERIOD_OVER = range(3)
NEVER = 2**60
# After a jump, a cell is at most this share of the jump's age, so that the estimate never lags by more.
_AGE_PER_WIDTH = 16
# A period, from one fit of the whole stretch to the next, ends early once it has had this many crossings
# and is long enough to judge the noise by. It also ends after this many single cells, which bounds the trace.
_MOST_CROSSINGS, SHORTEST_PERIOD = 16, 2048
MOST_SINGLE_CELLS = 8192
_ALMOST = 0.95


@kernel
def run(space: ws.Workspace, available: int, period_end: int, estimates: Array, origin: int) -> int:
    """Filter and estimate until the samples run out or the fit is needed, and say which it was.

    Sample k's frequencies, sigmas and statistic go to the column k − `origin` of `estimates`.
    """
    clock, series = space.clock[0], space.series
    while True:
        if clock.cursor >= clock.fit_at:
            return FIT_DUE
        busy = clock.crossings >= _MOST_CROSSINGS and clock.cursor - clock.boundary >= SHORTEST_PERIOD
        # A new jump is cheaper to place by itself than in a fit of the whole stretch.
        busy &= clock.fit_at == NEVER or clock.crossings >= 2 * _MOST_CROSSINGS
        if clock.cursor >= period_end or busy or clock.single_cells >= MOST_SINGLE_CELLS:
            return PERIOD_OVER
        latest = max(space.shocks[clock.shocks - 1].index if clock.shocks else -NEVER, clock.crossing)
        room = min((clock.cursor - latest) // _AGE_PER_WIDTH, min(period_end, clock.fit_at) - clock.cursor)
        room = cell_width(min(room, clock.live_width))
        # The cell ends early if a sample comes that must be alone. That is known only with that sample.
        plain = plain_run(series, clock.cursor, min(room, available - clock.cursor))
        needed = clock.cursor + min(plain, room - 1)
        _emit(space, min(needed, available), estimates, origin)
        if needed >= available:
            return OUT_OF_SAMPLES
        clock.seen = max(clock.seen, needed)
        _filter_cell(space, cell_width(plain))
        if clock.statistic > clock.live_threshold and clock.crossing < 0:
            onset = space.lane_onsets[_likeliest_lane(space.lanes, space.lane_onsets, clock.cursor)]
            # The lanes' onsets are coarse, so the fit looks twice as far back.
            earliest = 2 * onset - clock.cursor - clock.confirm
            clock.fit_from = min(earliest, clock.fit_from)
            clock.crossing, clock.fit_at = clock.cursor - 1, clock.cursor + clock.confirm
            clock.crossings += 1


@inlined
def _filter_cell(space: ws.Workspace, width: int) -> None:
    clock, cell = space.clock[0], space.trace.cells[0]
    one_cell.describe_cell(cell, space.series, clock.cursor, width)
    clock.single_cells += space.series.alone[slot_of(space.series, clock.cursor)]
    clock.cursor, clock.live_cells = clock.cursor + width, clock.live_cells + 1
    # Two lanes for each octave of age: a cell takes one of those of its count's trailing zeros.
    octave = trailing_zeros(clock.live_cells | 1 << clock.oldest_lane)
    lane = 2 * octave + (clock.live_cells >> (octave + (octave < clock.oldest_lane)) & 1)
    space.lane_onsets[lane] = cell.start
    one_cell.forward(
        space.tables, space.series, space.shocks, space.trace, space.belief, space.work, integer(0)
    )
    for mode in range(len(space.belief)):
        _advance_lanes(space, mode, lane)
    best = filled(0.0)
    for j in range(0, ws.LANES, WIDTH):
        statistic = filled(0.0)
        for mode in range(len(space.belief)):
            lanes, below = space.lanes[mode], space.belief.shape[2]
            projection = load(lanes, below + ws.PROJECTION, j)
            statistic += projection * projection / load(lanes, below + ws.INFORMATION, j)
        best = maximum(best, statistic)
    clock.statistic = largest(best)
    if not clock.live_cells % ws.CELLS_PER_CHECKPOINT:
        take_checkpoint(space, clock.cursor)


@inlined
def _advance_lanes(space: ws.Workspace, mode: int, renewed: int) -> None:
    """Take each lane through the cell that has just been filtered, and start the lane `renewed` in it."""
    tables, cell, step, lanes = (
        space.tables,
        space.trace.cells[0],
        space.trace.steps[0, mode],
        space.lanes[mode],
    )
    size, below, moved = tables.constants[mode].states, space.belief.shape[2], space.lane_work
    gain, jump = space.trace.rows[0, mode, ws.GAIN], tables.vectors[mode, cell.level, at.JUMP_MEAN]
    if step.q_coupling or step.pull_coupling:
        algebra.add_row(step.q_coupling, lanes, Q_ERROR, lanes, RESONANCE)
        algebra.add_row(step.pull_coupling, lanes, PULL_ERROR, lanes, RESONANCE)
    levels = cell.levels
    while levels:
        values = tables.values[mode, at.TRANSITION, trailing_zeros(levels)]
        algebra.multiply(tables.columns[mode, at.TRANSITION], values, lanes, moved, size)
        levels &= levels - 1
        for i in range(size if levels else 0):
            algebra.copy_row(moved, i, lanes, i)
    for j in range(0, ws.LANES, WIDTH):
        new = load(space.lane_units, renewed, j)
        old = 1.0 - new
        seen = (load(moved, READING, j) * old + jump[READING] * new) * (step.weight > 0)
        for i in range(np.uint64(size)):
            store(lanes, i, j, algebra.flushed(load(moved, i, j) * old + jump[i] * new - gain[i] * seen))
        weighted = seen * step.weight
        projection = load(lanes, below + ws.PROJECTION, j) * old + weighted * step.innovation
        information = load(lanes, below + ws.INFORMATION, j) * old + weighted * seen + ws.NO_INFORMATION
        store(lanes, below + ws.PROJECTION, j, projection)
        store(lanes, below + ws.INFORMATION, j, information)


@compiled
def _statistic(all_lanes: Array, lane: int) -> float:
    statistic, below = 0.0, all_lanes.shape[1] - 2
    for lanes in all_lanes:
        statistic += lanes[below + ws.PROJECTION, lane] ** 2 / lanes[below + ws.INFORMATION, lane]
    return statistic


@compiled
def _likeliest_lane(all_lanes: Array, onsets: np.ndarray, latest_onset: int) -> int:
    """The oldest of those that fit almost best. After a gap, all that began in it fit alike."""
    greatest, best, oldest = 0.0, 0, NEVER
    for lane in range(ws.LANES):
        greatest = max(greatest, _statistic(all_lanes, lane) * (onsets[lane] <= latest_onset))
    for lane in range(ws.LANES):
        if onsets[lane] < oldest and _statistic(all_lanes, lane) >= _ALMOST * greatest:
            best, oldest = lane, onsets[lane]
    return best


@inlined
def _emit(space: ws.Workspace, stop: int, estimates: Array, origin: int) -> None:
    """The estimates up to `stop`. Between the ends of cells, they are predictions from the last."""
    clock, modes = space.clock[0], len(space.belief)
    if stop <= clock.emitted:
        return
    # A huge jump just now fits as well as a small one that has passed the readout, which is far likelier.
    latest_onset = clock.cursor - clock.confirm // 2
    lane = _likeliest_lane(space.lanes, space.lane_onsets, latest_onset) if clock.crossing >= 0 else -1
    first, count, ahead = clock.emitted - origin, stop - clock.emitted, clock.emitted - clock.cursor + 1
    for mode in range(modes):
        estimate_hz, sigma_hz, slope, sigma_slope = _estimate(space, mode, lane)
        frequencies, sigmas = (
            estimates[mode, first : first + count],
            estimates[modes + mode, first : first + count],
        )
        for k in range(count):
            frequencies[k] = estimate_hz + slope * (ahead + k)
            sigmas[k] = sigma_hz + sigma_slope * (ahead + k)
    estimates[2 * modes, first : first + count] = clock.statistic
    clock.emitted = stop


@inlined
def _estimate(space: ws.Workspace, mode: int, lane: int) -> tuple[float, float, float, float]:
    """The resonance and its sigma, and how each changes with a sample.

    With a `lane`, as if its jump were sure.
    """
    tables, belief, lanes, widest = (
        space.tables,
        space.belief[mode],
        space.lanes[mode],
        space.clock[0].live_width,
    )
    below = belief.shape[1]
    mean, notes = belief[below + ws.MEAN], belief[below + ws.NOTES]
    if not notes[ws.STARTED]:
        return math.nan, math.nan, 0.0, 0.0
    fallen = 1 - notes[ws.POWER]
    detuning = mean[RESONANCE] + fallen * mean[PULL_ERROR]
    variance = belief[RESONANCE, RESONANCE] + tables.constants[mode].unseen_variance
    variance += fallen * (2 * belief[RESONANCE, PULL_ERROR] + fallen * belief[PULL_ERROR, PULL_ERROR])
    if lane >= 0 and lanes[below + ws.INFORMATION, lane] > 1e-30:
        effect, information = lanes[RESONANCE, lane], lanes[below + ws.INFORMATION, lane]
        shift = effect * lanes[below + ws.PROJECTION, lane] / information
        # The band allows for a wrong onset.
        detuning, variance = detuning + shift, variance + effect**2 / information + shift**2
    detuning, variance = one_cell.true_from_apparent(
        detuning, variance, mean[Q_ERROR], belief[Q_ERROR, Q_ERROR], belief[Q_ERROR, RESONANCE]
    )
    step = tables.matrices[mode, trailing_zeros(widest)]
    change = algebra.dot(step[at.TRANSITION], RESONANCE, belief, below + ws.MEAN) - mean[RESONANCE]
    sigma = math.sqrt(abs(variance))
    growth = math.sqrt(abs(variance) + step[at.SLOW_NOISE, RESONANCE, RESONANCE]) - sigma
    return notes[ws.DRIVE_HZ] + detuning, sigma, change / widest, growth / widest
