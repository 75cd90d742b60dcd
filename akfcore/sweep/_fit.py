"""From a measured sweep to a calibration, with uncertainties and warnings."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from akfcore.errors import InputError
from akfcore.sweep._curve import (
    BEND,
    DELAY,
    LINE,
    OFFSET,
    SLOPE,
    Complex,
    Curve,
    Points,
    Real,
    Solution,
    refine,
    search,
)
from akfcore.sweep._faults import SIGNIFICANT, Fault, diagnose, glitches, strongest_first
from akfcore.sweep._result import Frame, SweepFit, measure

_MIN_POINTS = 12
_MAX_POINTS = 100_000
# Below this Q the line is visibly not a Lorentzian.
_LOW_Q = 100
# Each background, with the fall in chi-squared that it must bring over a constant one.
_BACKGROUNDS = {
    OFFSET: 0,
    OFFSET + DELAY: 6,
    OFFSET + SLOPE: 7,
    OFFSET + SLOPE + BEND: 20,
    OFFSET + SLOPE + DELAY: 18,
}
_CLIPPED = "The signal is clipped by an overload. Raise the input range or lower the drive, and sweep again."
_WARNINGS: dict[Fault, str] = {
    "clipping": _CLIPPED,
    "second": "There is a second resonance, or a glitch, near {other_hz:.9g} Hz. The figures are those of "
    "the stronger line. Tracking assumes that it is alone.",
    "nonlinear": "The resonance is nonlinear: it bends with amplitude, and may jump and show hysteresis. "
    "Lower the drive and sweep again.",
    "hysteresis": "The upward and downward passes disagree (hysteresis). Sweep more slowly, or lower the "
    "drive if the resonance is nonlinear.",
    "jump": "The resonance jumped during the sweep, as when a particle lands. The figures are for after "
    "the jump. For the best Q, sweep again while nothing lands.",
    "misfit": "The sweep is not the shape of one linear resonance. It may hold other resonances, or "
    "have been too fast, or the resonance may have moved meanwhile.",
}


def fit_sweep(
    frequency_hz: ArrayLike, signal: ArrayLike, *, drive: ArrayLike | None = None, overload: ArrayLike = False
) -> SweepFit:
    """Fit one resonance to x + iy in volts, given in the order in which it was measured.

    Points that are NaN or marked in `overload` are left out. If `drive` holds several levels of drive
    amplitude, only the weakest is fitted.
    """
    frequency_hz, signal, notes = _usable(frequency_hz, signal, drive, overload)
    low_hz, high_hz = float(frequency_hz.min()), float(frequency_hz.max())
    frame = Frame((low_hz + high_hz) / 2, (high_hz - low_hz) / 2, float(abs(signal - signal.mean()).max()))
    nothing = "No resonance stands out in this sweep. Check the drive and the wiring, or try another range."
    if frame.unit_v <= 1e-12 * abs(signal[0]):
        return SweepFit(warnings=(*notes, nothing))
    frame, points, plain = _first_fit(frame, frame.scaled(frequency_hz), signal / frame.unit_v)
    points = _weighted(points, plain)
    plain = refine(points, plain.curve, plain.free)
    flexible, rivals = _choose_background(points, plain.curve)
    fault, best = diagnose(points, plain, flexible)
    if fault == "second":
        best = strongest_first(points, best)
    if not _stands_out(points, best):
        return SweepFit(warnings=(*notes, nothing))
    if fault:
        notes.append(_WARNINGS[fault].format(other_hz=frame.hertz(best.curve.other_centre)))
    fit = measure(frame, points, best, rivals if best is flexible else [])
    if not (abs(best.curve.centre) < 1 and fit.q_sigma < 0.5 * fit.q):
        notes.append("No resonance is resolved within this sweep. Try a wider range, or finer steps.")
        return SweepFit(warnings=tuple(dict.fromkeys(notes)))
    if not points.resolve(best.curve.centre, best.curve.width):
        notes.append("The steps are too coarse for this line. Sweep a narrower range, or take more points.")
    if best.curve.width > 1.2:
        notes.append("The sweep covers less than the linewidth. Sweep a wider range.")
    return replace(fit, warnings=tuple(dict.fromkeys(notes)))


def _usable(
    frequency_hz: ArrayLike, signal: ArrayLike, drive: ArrayLike | None, overload: ArrayLike
) -> tuple[Real, Complex, list[str]]:
    frequency_hz, signal = np.asarray(frequency_hz, np.float64), np.asarray(signal, np.complex128)
    levels = np.abs(np.asarray(np.nan if drive is None else drive, np.float64))
    overload = np.asarray(overload, np.bool_)
    shapes = {signal.shape, *(extra.shape for extra in (levels, overload) if extra.ndim)}
    if frequency_hz.ndim != 1 or shapes != {frequency_hz.shape}:
        raise InputError("A sweep needs one signal, drive and overload for each frequency, in flat arrays.")
    if frequency_hz.size > _MAX_POINTS:
        raise InputError(f"The sweep has {frequency_hz.size} points. Average it down to {_MAX_POINTS}.")
    keep = np.isfinite(frequency_hz) & np.isfinite(signal) & ~overload
    notes = [_CLIPPED] if np.any(overload) else []
    if np.any(levels > 0):
        weakest = levels[levels > 0].min()
        if np.any(levels > 1.05 * weakest):
            notes.append(f"The sweep holds several drive levels. Only the weakest, {weakest:.4g}, is fitted.")
        keep &= (levels > 0) & (levels <= 1.05 * weakest)
    if (count := np.unique(frequency_hz[keep]).size) < _MIN_POINTS:
        cause = f"The sweep has {count} usable frequencies, and a fit needs at least {_MIN_POINTS}."
        raise InputError(" ".join([cause, *notes]))
    if frequency_hz[keep].min() < 0:
        raise InputError("The sweep has negative frequencies. Give the frequencies themselves, not offsets.")
    if (stray := np.flatnonzero(keep)[glitches(signal[keep])]).size:
        notes.append(
            f"{stray.size} lone point(s) were left out, the first at {frequency_hz[stray[0]]:.9g} Hz. "
            "Each is a glitch, or a line narrower than the steps."
        )
        keep[stray] = False
    return frequency_hz[keep], signal[keep], notes


def _first_fit(frame: Frame, u: Real, signal: Complex) -> tuple[Frame, Points, Solution]:
    """Find the line and its sense of rotation, with and without a long cable."""
    trials = []
    for sense in (frame, replace(frame, sign=-1)):
        points = Points(u, signal if sense.sign > 0 else signal.conj(), np.ones(u.size))
        free = LINE + OFFSET + SLOPE
        trials.append((sense, points, refine(points, search(u, points.signal), free)))
        for delay in _delays(points):
            trials.append((sense, points, refine(points, search(u, points.signal, delay), free + DELAY)))
    frame, points, best = min(trials, key=lambda trial: trial[2].cost)
    zero_hz_at = float(frame.scaled(0.0))
    if 0 < best.curve.centre - zero_hz_at < 2 * _LOW_Q * best.curve.width:
        best = refine(points, best.curve._replace(zero_hz_at=zero_hz_at), best.free)
    return frame, points, best


def _delays(points: Points) -> list[float]:
    """The phase's slope at the two ends of the sweep, if it is steep enough to mislead the search."""
    order = np.argsort(points.u)
    slopes = []
    for end in (order[: max(order.size // 5, 3)], order[-max(order.size // 5, 3) :]):
        u, phase = points.u[end] - points.u[end].mean(), np.unwrap(np.angle(points.signal[end]))
        slopes.append(float(u @ phase / (u @ u + 1e-30)))
    delay = -min(slopes, key=abs)
    return [delay] if abs(delay) > 0.2 else []


def _weighted(points: Points, solution: Solution) -> Points:
    """Thermomechanical noise peaks with the line and detection noise is flat. Find the likeliest mix."""
    # Differences between neighbours keep a smooth misfit from passing for noise.
    scatter = abs(np.diff(solution.residual)) ** 2 + 1e-20
    power = abs(solution.curve.line(points.u)) ** 2
    ratios = np.r_[0, np.geomspace(0.5, 1e4, 15)]
    variances = 1 + ratios[:, None] * power
    pairs = variances[:, 1:] + variances[:, :-1]
    cost = scatter.size * np.log((scatter / pairs).mean(axis=1)) + np.log(pairs).sum(axis=1)
    cost[0] -= 1
    return replace(points, weight=variances[np.argmin(cost)] ** -0.5)


def _choose_background(points: Points, start: Curve) -> tuple[Solution, list[tuple[float, Curve]]]:
    """The best fit, and each background's fit with its probability."""
    solutions = [
        refine(points, start._replace(**dict.fromkeys(set(SLOPE + DELAY) - set(terms), 0.0)), LINE + terms)
        for terms in _BACKGROUNDS
    ]
    variance = min(solution.variance() for solution in solutions)
    scores = np.array([solution.misfit / variance for solution in solutions]) + list(_BACKGROUNDS.values())
    odds = np.exp((scores.min() - scores) / 2)
    rivals = [(chance, rival.curve) for chance, rival in zip(odds / odds.sum(), solutions, strict=True)]
    return solutions[np.argmin(scores)], rivals


def _stands_out(points: Points, best: Solution) -> bool:
    """Whether the line explains more than a smooth background does."""
    flat = Curve(delay=best.curve.delay)
    without = refine(points, flat, OFFSET + SLOPE + DELAY)
    return best.gain_over(without) > SIGNIFICANT
