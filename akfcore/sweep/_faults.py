"""Names what is wrong with a sweep: each fault is fitted, and the one that explains most is reported."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from akfcore.sweep._curve import LINE, Points, Solution, refine, search

Fault = Literal["clipping", "second", "nonlinear", "hysteresis", "misfit"]

# Noise alone almost never gives such a fall in chi-squared, even after a search for a second line.
SIGNIFICANT = 40.0
# No real line is perfect. A fault counts once it moves some point by this fraction of the peak.
_MATERIAL = 0.015
_OTHER = ("other_centre", "other_log_width", "other_x", "other_y")
_RAILS = ("x_min", "x_max", "y_min", "y_max")


def diagnose(points: Points, plain: Solution, flexible: Solution) -> tuple[Fault | None, Solution]:
    """The fault, if any, and the best account of the sweep.

    `plain` has a straight background. `flexible` is the best faultless fit, whose background may have
    bent to hide a fault.
    """
    if _is_noise(flexible) and flexible.gain_over(plain) < SIGNIFICANT:
        return None, flexible
    starts = [plain] if flexible.free == plain.free else [plain, flexible]
    fault, best = min(
        (trial for start in starts for trial in _trials(points, start)),
        key=lambda trial: trial[1].misfit * math.exp(3 * len(trial[1].free) / points.u.size),
    )
    change = abs(points.expected(best.curve) - points.expected(flexible.curve)).max()
    if best.gain_over(flexible) > SIGNIFICANT and change > _MATERIAL * abs(flexible.curve.peak):
        return fault, best
    return ("misfit" if _is_distorted(points, flexible) else None), flexible


def _is_noise(solution: Solution) -> bool:
    """Neither a pattern among neighbours nor a stray point."""
    power = abs(solution.residual) ** 2
    patterned = solution.correlation > 1.5 / math.sqrt(power.size)
    return not patterned and power.max() < 6 * power.mean()


def _is_distorted(points: Points, solution: Solution) -> bool:
    """Whether neighbours on the line share an error that is both real and large."""
    error = solution.residual / points.weight
    shared = np.average((error[1:] * error[:-1].conj()).real, weights=abs(solution.curve.line(points.u[1:])))
    real = solution.correlation > 4 / math.sqrt(error.size)
    return bool(real and shared > (_MATERIAL * abs(solution.curve.peak)) ** 2)


def _trials(points: Points, start: Solution) -> Iterator[tuple[Fault, Solution]]:
    curve, free, signal = start.curve, start.free, points.signal
    # The rails start a little inside the data, or nothing would pull on them.
    x_min, x_max, y_min, y_max = np.quantile([signal.real, signal.imag], [0.01, 0.99], axis=1).T.ravel()
    swollen = curve._replace(peak_x=1.3 * curve.peak_x, peak_y=1.3 * curve.peak_y)
    boxed = swollen._replace(x_min=x_min, x_max=x_max, y_min=y_min, y_max=y_max)
    yield "clipping", refine(points, boxed, free + _RAILS)
    capped = swollen._replace(radius_max=float(np.quantile(abs(signal), 0.99)))
    yield "clipping", refine(points, capped, (*free, "radius_max"))
    yield "nonlinear", refine(points, curve, (*free, "stiffening", "damping"))
    if np.ptp(points.direction) == 2:
        yield "hysteresis", refine(points, curve, (*free, "lag"))
    other = search(points.u, start.residual / points.weight, curve.delay)
    paired = refine(points, curve._replace(**dict(zip(_OTHER, other[:4], strict=True))), free + _OTHER)
    # A line far outside the sweep is only background.
    if abs(paired.curve.other_centre) < 1.2 and paired.curve.other_width < 1:
        yield "second", paired


def strongest_first(points: Points, paired: Solution) -> Solution:
    """Make the taller of two lines the one that is reported, unless it is a single stray point."""
    curve = paired.curve
    spanned = np.count_nonzero(abs(points.u - curve.other_centre) < curve.other_width)
    if abs(curve.other_peak) <= abs(curve.peak) or spanned < 2:
        return paired
    values = [getattr(curve, name) for name in _OTHER + LINE]
    return refine(points, curve._replace(**dict(zip(LINE + _OTHER, values, strict=True))), paired.free)
