"""Which changes to the shocks raise the penalised likelihood, and making them.

Twice the log-likelihood rises by Σ size² / variance for a shock, summed over the modes, with all other
sizes solved afresh. A shock pays a penalty, which is the threshold. The smoother's scores give the exact
gain of adding a shock, of dropping one or two, and of moving one or changing its kind. A split is an
addition and a move, and a merger is a move and a drop.
"""

import math
from typing import Any

from akfcore.tracking.compiling.jit import compiled, inlined
from akfcore.tracking.front.series import time_of
from akfcore.tracking.kalman import workspace as ws
from akfcore.tracking.model.layout import Array

NOTHING, ADD, MOVE, NUDGE, DROP, DROP_PAIR = range(6)

# A move must gain this much. What remains is allowed for by averaging over the onsets.
# It must gain twice as much for a shock far above the threshold, whose fate does not hang on it.
_WORTH_MOVING, _WELL_ABOVE = 3.0, 10.0
# A move is scored as if the shock's timing within its sample were exact, so it gains more than it seems to.
# It ranks this much higher against an addition, which could patch the same misfit.
_MOVES_FIRST = 4.0
# A move changes the cells, and with them the scores a little, so a shock could go to and fro for ever.
# A move back counts for half of these.
_MOST_MOVES = 12
# The largest misfit leaks into all the scores, so changes this much smaller wait until it has been mended.
_WAITING_SHARE = 0.02
# The part of a jump's statistic that a wide cell hides has noise of its own, of which this much is
# allowed for. The model chooses its cells so that they keep more than _LEAST_KEPT.
_TRIAL_SIGMAS, _LEAST_KEPT = 1.5, 0.4
# A shock is not tried again within this many cells of where one was dropped.
_WIDTHS_NEAR = 4


@compiled
def _known(constants: Any, information: float) -> float:
    """A mode with no readings has no information, but nothing can be divided by that."""
    return max(information, 1e-3 / constants.widest_variance)


@compiled
def _gain_of_adding(scores: Any, constants: Any) -> float:
    gain = 0.0
    for mode in range(len(scores)):
        gain += scores[mode].projection ** 2 / _known(constants[mode], scores[mode].information)
    return gain


@compiled
def in_place_of(shock: Any, score: Any, mode: int, is_previous: bool) -> tuple[float, float, float]:
    """If the scored shock replaced this neighbour: the gain, and its size and variance."""
    taken = score.previous if is_previous else score.next
    b, a, size, weight = (
        score.projection,
        max(score.information, 0.0),
        shock.size[mode],
        1 / shock.variance[mode],
    )
    variance = 1 / (a + taken**2 * weight + 1e-12 * weight)
    # (b + taken·size·weight)² × variance − size² × weight, arranged so that no large numbers cancel.
    gain = (b**2 + (2 * b * taken - (a + 1e-12 * weight) * size) * size * weight) * variance
    return gain, (b + taken * size * weight) * variance, variance


@compiled
def gain_of_moving(shock: Any, scores: Any, cell: Any) -> float:
    gain = 0.0
    for mode in range(len(scores)):
        gain += in_place_of(shock, scores[mode], mode, shock.index <= cell.start)[0]
    return gain


@compiled
def _penalty(thresholds: ws.Thresholds, kind: int, lowers: bool, variances: Any, modes: int) -> float:
    """A well-measured jump shares its false alarms with many neighbouring onsets, so it pays less."""
    if kind == ws.GLITCH:
        return float(thresholds.blank[0])
    table = thresholds.landing if lowers and kind == ws.JUMP else thresholds.blank
    # The table goes by the time for which the jump is seen. An onset that far off has lost everything.
    less = 0.0
    for octave in range(len(table)):
        lost = _lost_share(thresholds, octave, variances, modes)
        if lost >= 1:
            between = math.log(lost) / math.log(lost / less) if octave else 0.0
            return float(table[octave] + between * (table[octave - 1] - table[octave]))
        less = lost
    return float(table[-1])


@compiled
def _lost_share(thresholds: ws.Thresholds, octave: int, variances: Any, modes: int) -> float:
    """Of a jump's statistic, if its onset is misplaced by 2^octave samples."""
    share = 0.0
    for mode in range(modes):
        share += thresholds.loss[mode, octave] * variances[mode] / modes
    return share


@compiled
def _read_variances(scores: Any, constants: Any, variances: Array) -> None:
    for mode in range(len(scores)):
        variances[mode] = 1 / _known(constants[mode], scores[mode].information)


@compiled
def _was_dropped_near(dropped: Any, cell: Any, drops: int) -> bool:
    for drop in range(min(drops, len(dropped))):
        if abs(dropped[drop] - cell.start) <= _WIDTHS_NEAR * cell.width:
            return True
    return False


@inlined
def _benefit_of_adding(space: ws.Workspace, n: int, kind: int, gain: float, drops: int) -> float:
    cell, modes, sigmas = space.trace.cells[n], len(space.belief), 0.0
    for mode in range(modes):
        score = space.trace.scores[n, kind, mode]
        sigmas += score.projection / math.sqrt(_known(space.tables.constants[mode], score.information))
    variances = space.work[0, 2, 0]
    _read_variances(space.trace.scores[n, ws.JUMP], space.tables.constants, variances)
    penalty = _penalty(space.thresholds, kind, sigmas < 0, variances, modes)
    if _was_dropped_near(space.dropped, cell, drops):
        # A shock here was not worth its size. If a glaring misfit remains, the readings are left out.
        return gain - 2 * penalty if kind == ws.GLITCH else 0.0
    if kind == ws.GLITCH:
        # Where a jump would do nearly as well, it is tried first: a glitch would merge two landings.
        return (gain - penalty) / 2
    if cell.width > 1 and kind == ws.JUMP:
        # A wide cell hides part of the gain, so the jump is let in on trial, and judged on fine cells.
        lost = min(_lost_share(space.thresholds, cell.level, variances, modes), 1.0)
        sigmas = math.sqrt((1 - lost) * penalty) - _TRIAL_SIGMAS * math.sqrt(lost)
        penalty = max(sigmas, math.sqrt(_LEAST_KEPT * penalty)) ** 2
    return gain - penalty


@inlined
def _penalty_of(space: ws.Workspace, shock: Any, n: int) -> float:
    clock, number = space.clock[0], space.trace.cells[n].shock
    for other in space.shocks[max(number - 1, 0) : min(number + 2, clock.shocks)]:
        if 0 < abs(other.index - shock.index) < clock.separation:
            # The model is least exact while a step rises, so a second one there earns no lower threshold.
            return float(space.thresholds.blank[0])
    modes, sigmas, variances = len(space.belief), 0.0, space.work[0, 2, 0]
    for mode in range(modes):
        sigmas += shock.size[mode] / math.sqrt(shock.variance[mode])
        variances[mode] = shock.variance[mode]
    if shock.kind == ws.RAMP:
        # A ramp pays what a jump would in its place, so that the likelihood alone chooses between them.
        _read_variances(space.trace.scores[n, ws.JUMP], space.tables.constants, variances)
    return _penalty(space.thresholds, shock.kind, sigmas < 0, variances, modes)


@compiled
def _gain_of_pair(first: Any, second: Any, modes: int) -> float:
    """Two shocks that undo each other may each seem needed, while the two together are not."""
    gain = 0.0
    for mode in range(modes):
        slope = second.with_previous[mode] / first.variance[mode]
        rest = max(second.variance[mode] - slope * second.with_previous[mode], 1e-6 * second.variance[mode])
        gain += (
            first.size[mode] ** 2 / first.variance[mode]
            + (second.size[mode] - slope * first.size[mode]) ** 2 / rest
        )
    return gain


@compiled
def _may_nudge(shock: Any, cell: Any, no_reading_between: bool) -> bool:
    """A jump that is wanted right beside another is most often that one, at the end of the next interval.

    The score of a move cannot show that, since it takes the middle of the interval. So the move is tried.
    """
    is_beside = abs(shock.index - cell.start) == 1 or (no_reading_between and cell.width == 1)
    return bool(is_beside and shock.kind == ws.JUMP and not shock.nudged)


@compiled
def _offer(change: Any, benefit: float, action: int, shock: int, n: int, kind: int) -> None:
    if benefit > change.benefit:
        change.benefit, change.action, change.shock, change.cell, change.kind = (
            benefit,
            action,
            shock,
            n,
            kind,
        )


@inlined
def propose(space: ws.Workspace, first: int, drops: int, only_drops: bool) -> float:
    """Find the best change between each two shocks from number `first` on. Returns the greatest benefit."""
    clock, shocks, changes, trace = space.clock[0], space.shocks, space.changes, space.trace
    modes, least = len(space.belief), _LEAST_KEPT * space.thresholds.landing[-1]
    for gap in range(first, clock.shocks + 1):
        changes[gap].benefit, changes[gap].action = 0.0, NOTHING
    for shock in shocks[first : clock.shocks]:
        shock.statistic = 0.0
        for mode in range(modes):
            shock.statistic += shock.size[mode] ** 2 / shock.variance[mode]
    gap, penalty, unseen = first, 0.0, False
    for n in range(clock.cells):
        cell = trace.cells[n]
        time_s = time_of(space.series, cell.start + cell.width // 2)
        if cell.shock >= 0:
            shock, gap, earlier_penalty, unseen = shocks[cell.shock], cell.shock + 1, penalty, True
            shock.penalty = _penalty_of(space, shock, n)
            # A large jump's own blur hides its size for a while.
            is_young = shock.kind == ws.JUMP and clock.cursor - shock.index < clock.separation
            penalty = 0.0 if shock.proven or (is_young and not shock.guessed) else shock.penalty
            # A drop ranks below any move, which might yet save the shock.
            if shock.statistic < penalty:
                _offer(changes[gap], _WORTH_MOVING * (1 - shock.statistic / penalty), DROP, cell.shock, n, 0)
            elif penalty and earlier_penalty:
                share = _gain_of_pair(shocks[cell.shock - 1], shock, modes) / (penalty + earlier_penalty)
                _offer(changes[gap - 1], _WORTH_MOVING * (1 - share) / 2, DROP_PAIR, cell.shock, n, 0)
        for kind in range(0 if only_drops else ws.KINDS):
            if (kind == ws.GLITCH and cell.width > 1) or (
                kind == ws.RAMP and cell.start >= clock.ramps_before
            ):
                continue
            gain = _gain_of_adding(trace.scores[n, kind], space.tables.constants)
            if gain > least and _MOVES_FIRST * gain > changes[gap].benefit and cell.shock < 0:
                benefit = _benefit_of_adding(space, n, kind, gain, drops)
                _offer(changes[gap], benefit, ADD, gap, n, kind)
                for number in range(
                    max(gap - 1, first), min(gap + 1, clock.shocks) if kind == ws.JUMP else 0
                ):
                    if _may_nudge(shocks[number], cell, unseen and number < gap):
                        _offer(changes[gap], _MOVES_FIRST * benefit, NUDGE, number, n, kind)
            for number in range(max(gap - 1, first), min(gap + (cell.shock < 0), clock.shocks)):
                shock = shocks[number]
                if shock.id and time_s > shock.detected_at_s:
                    # What came after an event was announced is another event.
                    continue
                if shock.moves < _MOST_MOVES and not shock.proven and (cell.shock < 0 or kind != shock.kind):
                    gain = gain_of_moving(shock, trace.scores[n, kind], cell)
                    worth = _WORTH_MOVING * (2 if shock.statistic > _WELL_ABOVE * least else 1)
                    if gain > worth and shock.statistic + gain > least:
                        _offer(changes[gap], _MOVES_FIRST * gain, MOVE, number, n, kind)
        unseen &= not trace.steps[n, 0].weight
    greatest = 0.0
    for gap in range(first, clock.shocks + 1):
        greatest = max(greatest, changes[gap].benefit)
    return greatest


@inlined
def make_changes(space: ws.Workspace, first: int, drops: int, greatest: float) -> int:
    """Make each proposed change that beats those on either side of it. Returns how many are in `dropped`."""
    clock, shocks, changes, trace = space.clock[0], space.shocks, space.changes, space.trace
    last, cells = clock.shocks, clock.cells
    # From the end, so that the numbers of the earlier shocks hold.
    for gap in range(last, first - 1, -1):
        change = changes[gap]
        beaten = (gap > first and changes[gap - 1].benefit >= change.benefit) or (
            gap < last and changes[gap + 1].benefit > change.benefit
        )
        if change.action == NOTHING or beaten or change.benefit < _WAITING_SHARE * greatest:
            continue
        cell = trace.cells[change.cell]
        if change.action in (DROP, DROP_PAIR):
            for number in range(change.shock, change.shock - (2 if change.action == DROP_PAIR else 1), -1):
                for index in shocks[number].first_index, shocks[number].index:
                    space.dropped[drops % len(space.dropped)], drops = index, drops + 1
                clock.shocks -= 1
                for later in range(number, clock.shocks):
                    shocks[later] = shocks[later + 1]
            continue
        if change.action == ADD:
            cells += ws.CELLS_PER_SHOCK
            if clock.shocks + 1 >= len(shocks) or min(cells, clock.cursor - clock.anchor) >= len(trace.cells):
                continue
            for later in range(clock.shocks, gap, -1):
                shocks[later] = shocks[later - 1]
            clock.shocks += 1
            shocks[gap].id, shocks[gap].moves, shocks[gap].nudged = 0, 0, False
            # Only a fit of the whole stretch may put ramps, and it is no answer to a crossing.
            gain = _gain_of_adding(trace.scores[change.cell, change.kind], space.tables.constants)
            shocks[gap].guessed = clock.ramps_before > 0 and gain < space.thresholds.blank[0]
            shocks[gap].proven = _was_dropped_near(space.dropped, cell, drops)
        shock = shocks[change.shock]
        for mode in range(len(space.belief)):
            score = trace.scores[change.cell, change.kind, mode]
            if change.action == ADD:
                shock.variance[mode] = 1 / _known(space.tables.constants[mode], score.information)
                shock.size[mode] = score.projection * shock.variance[mode]
            else:
                _, shock.size[mode], shock.variance[mode] = in_place_of(
                    shock, score, mode, shock.index <= cell.start
                )
        # A ramp is scored as if it began at the cell's end.
        index = cell.start + (cell.width - 1 if change.kind == ws.RAMP else cell.width // 2)
        if change.action == ADD:
            shock.first_index, shock.index = index, -1
        is_back = shock.moves and index == shock.came_from
        shock.came_from, shock.index = shock.index, index
        shock.kind, shock.moves = change.kind, shock.moves + (_MOST_MOVES // 2 if is_back else 1)
        shock.nudged |= change.action == NUDGE
    return drops
