"""A channel's components put together as one state space, and worked out for steps of every length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from akfcore.tracking.compiling.rows import WIDTH, aligned_zeros
from akfcore.tracking.model import components
from akfcore.tracking.model import layout as at
from akfcore.tracking.model.channel import Channel, flicker_times
from akfcore.tracking.model.components import FLICKER_RATIO, Component
from akfcore.tracking.model.layout import DRIFT, READING, RESONANCE, Array, Tables

# A relaxation of the flicker that adds less than this share to the white noise is counted as white.
_WHITE_FLICKER_SHARE = 0.05
# The drift may change by as much as it is known, within this many look-backs.
_DRIFT_MEMORY = 64
_LATEST_ONSET_SIGMAS = 3.0


@dataclass(frozen=True)
class StateSpace:
    """One mode over one tick.

    `matrices` and the two `means` are as in `layout`; `variances` are the prior's.
    """

    channel: Channel
    names: tuple[str, ...]
    matrices: Array
    means: Array
    settled: Array
    variances: Array
    unseen_variance: float
    readout_stop: int


def assemble(channel: Channel, look_back: int, decay_s: float | None) -> StateSpace:
    """In each tick the resonance and the noise's components move, the readout follows, and it is read."""
    tick, noise = 0.5**channel.sample_level, channel.noise
    flicker, as_white, as_wander, unseen_variance = _flicker(channel, look_back, tick)
    parts = flicker + channel.components(tick)
    if decay_s:
        parts.append(components.transient(decay_s / channel.interval_s, tick))
    readout = channel.readout(tick)
    fast = slice(len(at.STATE_NAMES), len(at.STATE_NAMES) + len(readout.gain))
    names = [*at.STATE_NAMES, *(f"readout {n}" for n in range(len(readout.gain)))]
    size = len(names) + sum(len(part.transition) for part in parts)

    # Here RESONANCE is still the bare level, without the components that are added to it.
    move, follow, read, whole = (np.eye(size) for _ in range(4))
    moved, variances, landing = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    move[RESONANCE, DRIFT], read[READING], landing[RESONANCE] = tick, np.eye(size)[fast.start], not decay_s
    wander = noise.wander_hz2_per_s * channel.interval_s + as_wander
    memory = _DRIFT_MEMORY * max(look_back, 4096)
    moved[RESONANCE, RESONANCE] = wander * tick
    moved[DRIFT, DRIFT] = (channel.white_density / memory**2 + wander) * tick / memory**2
    for part in parts:
        own = slice(len(names), len(names) + len(part.transition))
        names += [f"{part.name} {n}" for n in range(len(part.transition))]
        move[own, own], moved[own, own], variances[own], landing[own] = (
            part.transition,
            part.noise,
            part.variance,
            part.jump,
        )
        if part.in_reading:
            read[READING, own.start] = 1
        else:
            whole[RESONANCE, own.start] = 1
    follow[fast, fast] = readout.transition
    follow[fast] += np.outer(readout.gain, whole[RESONANCE])
    # From here on RESONANCE is the whole resonance, so that the estimate is a single state.
    read = whole @ read

    def in_readout(white: float, detection: float = 0.0, reading: float = 0.0) -> Array:
        covariance = np.zeros((size, size))
        covariance[fast, fast] = white * readout.white + detection * readout.detection
        covariance = read @ covariance @ read.T
        covariance[READING, READING] += reading
        return covariance

    jumps = np.tile(landing, (len(readout.jumps), 1))
    jumps[:, fast] = readout.jumps
    jumps = jumps @ read.T
    means = np.tile(jumps.mean(axis=0), (2, 1))
    means[at.MOVE_MEAN, fast.stop :] = 0
    white, detection = noise.white_hz2_s / channel.interval_s, noise.detection_hz2_s / channel.interval_s
    matrices = np.zeros((at.JUMP_SPREAD + 1, size, size))
    matrices[at.TRANSITION] = read @ follow @ move @ (2 * np.eye(size) - whole)
    matrices[at.SLOW_NOISE] = read @ follow @ moved @ (read @ follow).T + in_readout(as_white)
    matrices[at.SIGNAL_NOISE] = in_readout(white, detection, channel.white_reading_hz2)
    of_white, of_detection, as_itself = channel.leak
    matrices[at.LEAK_NOISE] = in_readout(
        of_white * white + of_detection * detection,
        as_itself * detection,
        as_itself * channel.white_reading_hz2,
    )
    matrices[at.BLUR_NOISE] = in_readout(1.0)
    matrices[at.JUMP_SPREAD] = np.cov(jumps, rowvar=False, bias=True) if len(jumps) > 1 else 0.0

    settled = np.zeros(size)
    settled[RESONANCE], settled[fast] = 1, readout.settled
    variances[RESONANCE] = variances[fast] = channel.constants["widest_variance"]
    return StateSpace(channel, tuple(names), matrices, means, settled, variances, unseen_variance, fast.stop)


def _flicker(channel: Channel, look_back: int, tick: float) -> tuple[list[Component], float, float, float]:
    """The relaxations that need a state. The faster ones act as white noise, and the slower as wander.

    Returns those components, the density of that white noise, that wander, and the variance left out.
    """
    variance = components.flicker_variance(channel.noise.flicker_hz2)
    if not variance:
        return [], 0.0, 0.0, 0.0
    times = flicker_times(look_back)
    is_white = 2 * variance * times < _WHITE_FLICKER_SHARE * channel.white_density
    parts = [components.relaxation(f"flicker of {time:g}", time, variance, tick) for time in times[~is_white]]
    as_wander = 2 * variance / (times[-1] * (FLICKER_RATIO - 1))
    return parts, 2 * variance * times[is_white].sum(), as_wander, variance * np.count_nonzero(is_white)


def tabulate(spaces: Sequence[StateSpace]) -> Tables:
    """Each mode's matrices for cells of 1, 2, 4, … samples, and for steps of 1, 2, 4, … ticks."""
    modes, levels = len(spaces), at.CELL_LEVELS + at.TICK_LEVELS
    width = WIDTH * math.ceil(max(len(space.names) for space in spaces) / WIDTH)
    tables = Tables(
        np.zeros(modes, at.CONSTANTS),
        aligned_zeros(modes, levels, at.JUMP_SPREAD + 1, width, width),
        aligned_zeros(modes, levels, at.FADES + 1, width),
        aligned_zeros(modes, width),
        np.zeros((modes, 2, width * (width + 1)), np.uint8),
        np.zeros((modes, 2, levels, width * (width + 1))),
    )
    for mode, space in enumerate(spaces):
        channel, size = space.channel, len(space.names)
        ticks = _doublings(space.matrices, space.means, at.TICK_LEVELS, averaging=False)
        cells = _doublings(*ticks[channel.sample_level], at.CELL_LEVELS, averaging=True)
        matrices = tables.matrices[mode, :, :, :size, :size]
        matrices[:], tables.vectors[mode, :, : at.FADES, :size] = zip(*cells, *ticks, strict=True)
        matrices[:, at.TRANSPOSED] = matrices[:, at.TRANSITION].swapaxes(1, 2)
        matrices[:, at.JUMP_SPREAD] *= _for_late_onsets(matrices, tables.vectors[mode])[:, None, None]
        lengths = 2.0 ** np.concatenate(
            [np.arange(at.CELL_LEVELS), np.arange(at.TICK_LEVELS) - channel.sample_level]
        )
        tables.vectors[mode, :, at.FADES, :2] = np.exp(
            -lengths[:, None] / np.maximum(channel.blur_times, 1e-9)
        )
        for kind in at.TRANSITION, at.TRANSPOSED:
            # One more column, which is always in use, marks the end of each row.
            padded = np.pad(matrices[:, kind], ((0, 0), (0, 0), (0, 1)), constant_values=1)
            rows, columns = np.nonzero(padded.any(axis=0))
            tables.columns[mode, kind, : len(rows)] = np.where(columns < size, columns, at.END_OF_ROW)
            tables.values[mode, kind, :, : len(rows)] = padded[:, rows, columns]
        tables.settled[mode, :size] = space.settled
        for name, value in channel.constants.items():
            tables.constants[name][mode] = value
        constants = tables.constants[mode]
        constants["states"], constants["readout_stop"] = size, space.readout_stop
        constants["sample_level"], constants["unseen_variance"] = channel.sample_level, space.unseen_variance
        constants["white_density"] = channel.white_density
        constants["least_variance"] = channel.white_reading_hz2 / 2**at.CELL_LEVELS
        constants["least_blur"] = 1e-2 * math.sqrt(channel.white_reading_hz2)
    return tables


def _for_late_onsets(matrices: Array, vectors: Array) -> Array:
    """By level, the factor on a jump's spread that keeps a reading of none of it from being an outlier.

    Where a step is long against the readout, few readings catch a jump rising, but those are far off.
    """
    spread, shown = matrices[:, at.JUMP_SPREAD, READING, READING], vectors[:, at.JUMP_MEAN, READING]
    needed = (shown / _LATEST_ONSET_SIGMAS) ** 2
    return np.divide(needed, spread, out=np.ones_like(spread), where=(needed > spread) & (spread > 1e-20))


def _doublings(matrices: Array, means: Array, count: int, *, averaging: bool) -> list[tuple[Array, Array]]:
    """A step, and that step taken 2, 4, … times.

    With `averaging` the reading is the mean of all of theirs.
    """
    steps, halve = [(matrices, means)], np.ones(matrices.shape[-1])
    halve[READING] = 0.5 if averaging else 1.0
    for _ in range(count - 1):
        first, onward = matrices, matrices[at.TRANSITION].copy()
        onward[READING, READING] = averaging  # the first half's reading is kept, to be added to the second's
        matrices = first + onward @ first @ onward.T
        matrices[at.TRANSITION], matrices[at.TRANSPOSED] = onward @ first[at.TRANSITION], 0
        # A jump is as likely in the first half as in the second.
        early = means @ onward.T
        apart = (early - means)[at.JUMP_MEAN] / 2
        matrices[at.JUMP_SPREAD] = matrices[at.JUMP_SPREAD] / 2 + np.outer(apart, apart)
        matrices *= halve[:, None]
        matrices[at.SLOW_NOISE :] *= halve
        means = (early + means) / 2 * halve
        steps.append((matrices, means))
    return steps
