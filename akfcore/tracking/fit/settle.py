"""The joint fit of a stretch: passes and changes in turn until nothing changes, and then what is reported."""

import math
from typing import Any

import numpy as np

from akfcore.tracking.compiling.jit import compiled, inlined, integer, kernel
from akfcore.tracking.fit import changes
from akfcore.tracking.fit.passes import copy_beliefs, run_backward, run_forward, shocks_before
from akfcore.tracking.front.series import slot_of, time_of
from akfcore.tracking.kalman import workspace as ws
from akfcore.tracking.kalman.cell import true_from_apparent
from akfcore.tracking.model.layout import Q_ERROR, SIZE, Array

# A fit that has not settled within its rounds gets this many more, which only drop what does not pay.
_ROUNDS_TO_TIDY = 4
# Onsets whose statistic is this far below the best have no weight worth adding.
_IMPLAUSIBLE = 30.0
# The innovations round a jump are a misfit if their sum of squares is this many sigmas too large.
_MISFIT_SIGMAS = 8.0


@compiled
def _wide_prior(size: float, variance: float) -> float:
    """Wide enough to carry no weight, and no wider, which would cost precision."""
    return min(1e4 * variance + 1e-4 * size**2, 400 * variance + 9 * size**2)


@compiled
def _prior_mattered(shock: Any, mode: int) -> bool:
    size, variance, prior = shock.size[mode], shock.variance[mode], shock.prior_variance[mode]
    off = abs(size - shock.prior_size[mode])
    pulled = off * variance / prior > 0.05 * math.sqrt(variance) or _wide_prior(size, variance) > 30 * prior
    # The prior's size also sets the blur, and the noise of the unknown onset.
    return bool(pulled or off > 0.3 * abs(shock.prior_size[mode]) + 3 * math.sqrt(variance))


@kernel
def fit_stretch(space: ws.Workspace, earliest: int, most_rounds: int) -> bool:
    """Fit the shocks from `earliest`, or a little before, to the cursor. Returns whether any changed."""
    clock, shocks, modes = space.clock[0], space.shocks, len(space.belief)
    while clock.checkpoints > clock.oldest_checkpoint:
        if clock.anchor < space.checkpoint_at[(clock.checkpoints - 1) % ws.CHECKPOINTS] <= earliest:
            break
        clock.checkpoints -= 1
    start, checkpoints = clock.anchor, clock.checkpoints
    if checkpoints > clock.oldest_checkpoint:
        start = space.checkpoint_at[(checkpoints - 1) % ws.CHECKPOINTS]
        copy_beliefs(space.checkpoints[(checkpoints - 1) % ws.CHECKPOINTS], space.at_start)
    else:
        copy_beliefs(space.anchor, space.at_start)
    first, drops, changed = shocks_before(shocks, clock.shocks, start), integer(0), False
    for shock in shocks[first : clock.shocks]:
        shock.first_index, shock.moves, shock.proven, shock.nudged = shock.index, 0, False, False

    for remaining in range(most_rounds + _ROUNDS_TO_TIDY, 0, -1):
        for shock in shocks[first : clock.shocks]:
            for mode in range(modes):
                shock.prior_size[mode] = shock.size[mode]
                shock.prior_variance[mode] = _wide_prior(shock.size[mode], shock.variance[mode])
        copy_beliefs(space.at_start, space.belief)
        clock.checkpoints = max(checkpoints, clock.oldest_checkpoint)
        run_forward(space, start, clock.cursor, clock.fit_width)
        run_backward(space, start, space.at_start)
        again = False
        for shock in shocks[first : clock.shocks]:
            for mode in range(modes):
                again |= _prior_mattered(shock, mode)
        greatest = changes.propose(space, first, drops, remaining <= _ROUNDS_TO_TIDY)
        if remaining == 1 or not (again or greatest):
            break
        drops, changed = changes.make_changes(space, first, drops, greatest), changed or greatest > 0
    _describe(space, first)
    return changed


@inlined
def _describe(space: ws.Workspace, first: int) -> None:
    clock = space.clock[0]
    for n in range(clock.cells):
        if space.trace.cells[n].shock >= 0:
            shock = space.shocks[space.trace.cells[n].shock]
            shock.time_s = time_of(space.series, shock.index)
            if shock.kind == ws.JUMP:
                spread_s = _average_over_onsets(space, shock, n)
                _check_surroundings(
                    space,
                    shock,
                    n,
                    clock.confirm + int(min(3 * spread_s / clock.interval_s, 10 * clock.confirm)),
                )
                # A jump in the very first samples is the signal settling.
                if not shock.id and shock.index > clock.confirm:
                    clock.last_id += 1
                    shock.id, shock.detected_at_s = clock.last_id, time_of(space.series, clock.seen)
                if not shock.in_gap:
                    # The likeliest onset. Their mean could fall between two that are far apart.
                    shock.time_s = (
                        time_of(space.series, shock.index - 1) + time_of(space.series, shock.index)
                    ) / 2
            else:
                shock.id = 0
    _doubt_levels(space, first)
    for shock in space.shocks[max(first - 1, 0) : clock.shocks]:
        for mode in range(len(space.belief)):
            _conclude(
                shock,
                mode,
                space.belief[mode],
                shock.size[mode],
                shock.variance[mode],
                shock.with_q_error[mode],
            )


@inlined
def _doubt_levels(space: ws.Workspace, first: int) -> None:
    """A glitch between two close jumps may be the one true reading of the level between them."""
    clock, shocks = space.clock[0], space.shocks
    for number in range(first + 1, clock.shocks - 1):
        before, glitch, after = shocks[number - 1], shocks[number], shocks[number + 1]
        if glitch.kind == ws.GLITCH and after.index - before.index <= 2 * clock.confirm:
            for mode in range(len(space.belief)):
                before.onset_variance[mode] += glitch.size[mode] ** 2
                after.onset_variance[mode] += glitch.size[mode] ** 2


@compiled
def _conclude(
    shock: Any, mode: int, belief: Array, size: float, variance: float, with_q_error: float
) -> None:
    shock.shift_hz[mode], shock.shift_variance[mode] = true_from_apparent(
        size + shock.onset_offset[mode],
        abs(variance) * shock.misfit + shock.onset_variance[mode],
        belief[belief.shape[1] + ws.MEAN, Q_ERROR],
        belief[Q_ERROR, Q_ERROR],
        with_q_error,
    )


@kernel
def refresh_latest(shock: Any, beliefs: Array) -> None:
    """Bring the report of the latest shock up to the live filter's belief."""
    for mode in range(len(beliefs)):
        belief = beliefs[mode]
        size = belief[belief.shape[1] + ws.MEAN, SIZE]
        _conclude(shock[0], mode, belief, size, belief[SIZE, SIZE], belief[SIZE, Q_ERROR])


@inlined
def _between_neighbours(space: ws.Workspace, own: int) -> tuple[int, int]:
    """The range of cells round this one that have no other shock."""
    cells, low, high = space.trace.cells, own, own + 1
    while low and cells[low - 1].shock < 0:
        low -= 1
    while high < space.clock[0].cells and cells[high].shock < 0:
        high += 1
    return low, high


@inlined
def _misfit(trace: ws.Trace, low: int, high: int) -> float:
    """The mean square of the innovations in a range of cells, in sigmas, or 1 if chance explains it."""
    squares, terms = 0.0, 0
    for n in range(low, high):
        for step in trace.steps[n]:
            squares, terms = squares + step.innovation**2 * step.weight, terms + (step.weight > 0)
    return squares / terms if squares > terms + _MISFIT_SIGMAS * np.sqrt(2 * terms) else 1.0


@inlined
def _average_over_onsets(space: ws.Workspace, shock: Any, own: int) -> float:
    """Weigh each onset between the neighbouring shocks by its likelihood and by the time that it spans.

    Returns the rms of their times about the shock's own sample.
    """
    cells, modes = space.trace.cells, len(space.belief)
    low, high = _between_neighbours(space, own)
    if shock.statistic < shock.penalty:
        # It is so young that its blur still hides it, and any onset would seem to do.
        low, high = own, own + 1
    weights = later_s = squares_s2 = 0.0
    shock.onset_offset[:], shock.onset_variance[:] = 0, 0
    for n in range(low, high):
        gain = 0.0 if n == own else changes.gain_of_moving(shock, space.trace.scores[n, ws.JUMP], cells[n])
        if gain < -_IMPLAUSIBLE:
            continue
        begin_s, end_s = (
            time_of(space.series, cells[n].start - 1),
            time_of(space.series, cells[n].start + cells[n].width - 1),
        )
        weight = math.exp(min(gain, _IMPLAUSIBLE) / 2) * max(
            end_s - begin_s, 1e-3 * space.clock[0].interval_s
        )
        offset_s = (begin_s + end_s) / 2 - shock.time_s
        weights, later_s, squares_s2 = (
            weights + weight,
            later_s + weight * offset_s,
            squares_s2 + weight * offset_s**2,
        )
        for mode in range(modes if n != own else 0):
            _, size, variance = changes.in_place_of(
                shock, space.trace.scores[n, ws.JUMP, mode], mode, n > own
            )
            shock.onset_offset[mode] += weight * (size - shock.size[mode])
            shock.onset_variance[mode] += weight * (
                (size - shock.size[mode]) ** 2 + variance - shock.variance[mode]
            )
    shock.time_s += later_s / weights
    for mode in range(modes):
        shock.onset_offset[mode] /= weights
        shock.onset_variance[mode] = max(
            shock.onset_variance[mode] / weights - shock.onset_offset[mode] ** 2, 0.0
        )
    return math.sqrt(squares_s2 / weights)


@inlined
def _check_surroundings(space: ws.Workspace, shock: Any, own: int, reach: int) -> None:
    """Whether the readings round a jump fit it, and whether any within `reach` of it are missing."""
    clock, trace, series = space.clock[0], space.trace, space.series
    first = last = own
    while first and shock.index - trace.cells[first - 1].start <= clock.confirm:
        first -= 1
    while last < clock.cells and trace.cells[last].start - shock.index <= clock.separation:
        last += 1
    # Its size also rests on all the readings as far as its neighbours.
    low, high = _between_neighbours(space, own)
    shock.misfit = max(_misfit(trace, first, last), _misfit(trace, low, high))

    low, high = max(shock.index - reach, 0), min(shock.index + reach, clock.cursor - 1)
    valid_s, longest_s = time_of(series, low), 0.0
    for index in range(low + 1, high + 1):
        valid = True
        for mode in range(len(space.belief)):
            valid &= series.details[mode, slot_of(series, index)].valid
        if valid or index == high:
            valid_s, longest_s = time_of(series, index), max(longest_s, time_of(series, index) - valid_s)
    shock.in_gap = longest_s > (clock.confirm / 2 + 2.5) * clock.interval_s
