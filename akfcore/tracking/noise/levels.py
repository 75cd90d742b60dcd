"""The noise model that fits a measured spectrum, with no more components than the spectrum calls for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from akfcore.mode import MAX_LINES, Line
from akfcore.tracking.model.channel import Channel, LogChannel
from akfcore.tracking.model.description import Response
from akfcore.tracking.model.layout import Array
from akfcore.tracking.noise.spectrum import Bands, fit_shapes

# By how much a component must lower the deviance, which chance does once in a few hundred times.
SIGNIFICANT = 7.0
# Where events have absorbed so many values of the spectrum, slow noise rules their errors well before it
# is significant. There it stays if it is likelier than not, by Akaike's rule.
_SLOW, _BUSY, _LIKELY = ("flicker_hz2", "wander_hz2_per_s"), 3.0, 2.0
# A component with a shape to choose has many more chances.
_SIGNIFICANT_SHAPE = 25.0
# K_d is kept in this range, since neither noise can be told from zero beside the other.
_KD_RANGE = 1e-3, 30.0
# Tried as relaxations, where flicker and wander do not fit: time constants in samples.
_RELAXATION_TIMES, _MOST_RELAXATIONS = 3.0 ** np.arange(9), 4
# A line's frequency is never taken to be steadier than this share of itself, nor looser than that.
_LINE_WIDTHS = 1e-4, 0.25


@dataclass(frozen=True)
class Unknowns:
    """The names of the levels of `Noise` that are to be learnt. The others stay as they are.

    With `kd`, the detection noise follows the white. With `shapes`, lines and relaxations are learnt too.
    Those levels that are not `optional` are never set to zero for want of evidence.
    """

    levels: frozenset[str]
    optional: frozenset[str] = frozenset()
    shapes: bool = True
    kd: float | None = None
    least_reading_hz2: float = 0.0


class Fit(NamedTuple):
    deviance: float
    channel: Channel


def fit_levels(channel: Channel, bands: Bands, unknowns: Unknowns, resolution: float = 0.0) -> Fit:
    """The best levels for the channel's present shapes, less those that are not needed."""
    # The model's floor is not in the readings. With it on both sides, what lies below it has no weight.
    bands = bands._replace(density=bands.density + channel.floor_hz2 * bands.heard)
    shapes = channel.shapes(bands.frequencies)
    if unknowns.kd is not None:
        shapes["white_hz2_s"] = shapes["white_hz2_s"] + unknowns.kd**2 * shapes.pop("detection_hz2_s")
    free: dict[str | Line, Array] = {name: shape for name, shape in shapes.items() if name in unknowns.levels}
    known = channel.floor_hz2 + sum(
        getattr(channel.noise, name) * shapes[name] for name in shapes if name not in free
    )
    known = known + np.full(len(bands.counts), unknowns.least_reading_hz2 * ("reading_hz2" in free))
    for line in channel.noise.lines:
        shape = channel.line_shape(line, bands.frequencies, resolution if line.frequency_hz else 0.0)
        if unknowns.shapes:
            free[line] = shape
        else:
            known = known + shape

    def fit(parts: dict[str | Line, Array]) -> tuple[dict[str | Line, float], float]:
        amounts, deviance = fit_shapes(
            bands, np.reshape(list(parts.values()), (len(parts), len(known))), known
        )
        return dict(zip(parts, amounts.tolist(), strict=True)), deviance

    found, deviance = fit(free)
    is_busy = np.sum(bands.counts * (1 - bands.heard)) > _BUSY
    for part in reversed(list(free)):
        if part in unknowns.optional or (isinstance(part, Line) and not part.frequency_hz):
            rest = {other: shape for other, shape in free.items() if other != part}
            without, higher = fit(rest) if found[part] else (found, deviance)
            if higher < deviance + (_LIKELY if is_busy and part in _SLOW else SIGNIFICANT):
                free, found, deviance = rest, {other: without[other] for other in rest}, higher
    # Of two models that fit alike, the one with fewer components is the likelier.
    deviance += SIGNIFICANT * np.count_nonzero(list(found.values()))
    return Fit(
        deviance,
        _with_amounts(channel, found, unknowns, float(np.min(bands.density / shapes["white_hz2_s"]))),
    )


def _with_amounts(
    channel: Channel, found: dict[str | Line, float], unknowns: Unknowns, most_white: float
) -> Channel:
    levels = {name: found.get(name, 0.0) for name in unknowns.levels}
    if "reading_hz2" in levels:
        levels["reading_hz2"] += unknowns.least_reading_hz2
    if not isinstance(channel, LogChannel):
        white = levels.get("white_hz2_s", channel.noise.white_hz2_s)
        if "white_hz2_s" in levels:
            lowest = levels.get("detection_hz2_s", 0.0) / _KD_RANGE[1] ** 2 or 1e-3 * most_white
            white = levels["white_hz2_s"] = max(white, lowest)
        if unknowns.kd is not None:
            levels["detection_hz2_s"] = white * unknowns.kd**2
        elif "detection_hz2_s" in levels:
            levels["detection_hz2_s"] = max(levels["detection_hz2_s"], white * _KD_RANGE[0] ** 2)
    if not unknowns.shapes:
        return channel.with_noise(**levels)
    lines = []
    for line in channel.noise.lines:
        amount = found.get(line, 0.0)
        if line.frequency_hz:
            # The filter itself measures a line's swing. The spectrum shows its skirts, which go with its
            # width.
            low_hz, high_hz = (share * line.frequency_hz for share in _LINE_WIDTHS)
            lines.append(line.replace(width_hz=min(max(amount * line.width_hz, low_hz), high_hz)))
        elif amount:
            lines.append(line.replace(rms_hz=line.rms_hz * math.sqrt(amount)))
    return channel.with_noise(**levels, lines=tuple(lines))


def fit_noise(channel: Channel, bands: Bands, unknowns: Unknowns, resolution: float = 0.0) -> Fit:
    """As `fit_levels`.

    Where the plain components leave a misfit, a coloured noise and relaxations are tried.
    """

    def fit(candidate: Channel) -> Fit:
        return fit_levels(candidate, bands, unknowns, resolution)

    best = fit(channel)
    if not unknowns.shapes or is_adequate(best.deviance, bands):
        return best
    if isinstance(channel, LogChannel):
        quick = replace(unknowns, optional=frozenset())
        colour = best_filter(
            lambda found: fit_levels(channel.with_noise(colour=found), bands, quick, resolution).deviance,
            channel,
            bands,
        )
        rival = fit(channel.with_noise(colour=colour))
        best = rival if rival.deviance < best.deviance - _SIGNIFICANT_SHAPE else best
    while not is_adequate(best.deviance, bands):
        lines = best.channel.noise.lines
        if len(lines) == MAX_LINES or sum(not line.frequency_hz for line in lines) == _MOST_RELAXATIONS:
            break
        extra = _best_relaxation(best.channel, bands, unknowns, resolution)
        rival = fit(best.channel.with_noise(lines=(*lines, extra)))
        if rival.deviance > best.deviance - _SIGNIFICANT_SHAPE + SIGNIFICANT:
            break
        best = rival
    return best


def _best_relaxation(channel: Channel, bands: Bands, unknowns: Unknowns, resolution: float) -> Line:
    quick, lines = replace(unknowns, optional=frozenset()), channel.noise.lines
    places = (False, True) if isinstance(channel, LogChannel) and channel.response.time_s else (False,)
    # The fit scales it. Until then it must be too faint to raise the channel's floor.
    faint_hz = 1e-3 * math.sqrt(bands.density.min() + channel.floor_hz2)
    candidates = [
        Line(
            frequency_hz=0,
            rms_hz=faint_hz,
            width_hz=1 / (math.tau * time * channel.interval_s),
            in_reading=in_reading,
        )
        # One whose corner is below the lowest bands cannot be told from wander, which is the safer reading.
        for time in _RELAXATION_TIMES[
            : max(np.count_nonzero(_RELAXATION_TIMES * 8 * math.tau * bands.frequencies[0] < 1), 1)
        ]
        for in_reading in places
    ]
    taken = {(line.width_hz, line.in_reading) for line in lines}
    return min(
        (
            line
            for line in candidates
            if (line.width_hz, line.in_reading) not in taken or len(candidates) <= len(taken)
        ),
        key=lambda line: (
            fit_levels(channel.with_noise(lines=(*lines, line)), bands, quick, resolution).deviance
        ),
    )


def best_filter(deviance: Callable[[Response], float], channel: LogChannel, bands: Bands) -> Response:
    """The loop of the first or second order with the lowest `deviance`, before the log's moving average."""
    from scipy.optimize import minimize

    longest = 1 / (math.tau * bands.frequencies[0])

    def loop(logs: Array) -> Response:
        time = min(max(math.exp(logs[0]), 0.2), longest) * channel.interval_s
        damping = min(max(math.exp(logs[1]), 0.1), 5.0) if len(logs) > 1 else None
        return Response(time, damping, window_s=channel.averaged * channel.interval_s)

    def refined(*rest: float) -> tuple[float, Response]:
        start = min(
            (np.array([log, *rest]) for log in np.arange(-0.5, math.log(longest), 1.3)),
            key=lambda logs: deviance(loop(logs)),
        )
        simplex = start + 0.4 * np.tri(len(start) + 1, len(start), -1)
        options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 1.0, "maxfev": 40}
        found = minimize(lambda logs: deviance(loop(logs)), start, method="Nelder-Mead", options=options)
        return found.fun + SIGNIFICANT * len(start), loop(found.x)

    first_order = refined()
    if is_adequate(first_order[0], bands):
        return first_order[1]
    return min(first_order, refined(-0.3), key=lambda found: found[0])[1]


def is_adequate(deviance: float, bands: Bands) -> bool:
    """Whether so little misfit is left that no further component could be significant, or matter."""
    return deviance < 1.3 * len(bands.counts) + 2 * _SIGNIFICANT_SHAPE
