"""The full fit of a stretch that holds one line, with its diagnosis and its warnings."""

import math
from dataclasses import replace

import numpy as np

from akfcore.readings import find_glitches
from akfcore.sweep._curve import Real
from akfcore.sweep._faults import Diagnosis, Fault, diagnose
from akfcore.sweep._line import (
    PULL_PRICE,
    find_line,
    stands_out,
    with_each_background,
    with_pull,
    without_line,
)
from akfcore.sweep._prepare import CLIPPED, MIN_POINTS, Readings
from akfcore.sweep._result import BISTABLE_LINEWIDTHS, PULL_SIGMAS, Frame, SweepFit, measure
from akfcore.sweep._solve import Points, Solution, best_of, refine, weighted
from akfcore.sweep._survey import POINTS_TO_RESOLVE, Resonance

# Below this Q the line is visibly not a Lorentzian.
_LOW_Q = 100
# More points are averaged down. Across such a window, that widens the line by under 1 part in 1000.
_MOST_FITTED_POINTS = 1000
_NOTHING = "No resonance stands out in this sweep. Check the drive and the wiring, or try another range."
_WARNINGS: dict[Fault, str] = {
    "clipping": CLIPPED,
    "second": "There is a second resonance, or a glitch, near {other_hz:.9g} Hz. The figures are those of "
    "the stronger line. Tracking assumes that it is alone.",
    "damping": "The damping is nonlinear: it changes with the amplitude, which tracking does not allow for. "
    "Q is that at the peak. Lower the drive and sweep again.",
    "hysteresis": "The upward and downward passes disagree (hysteresis). The sweep was too fast, or the "
    "resonance moved meanwhile, as when a particle lands. The fit and its sigmas allow for that.",
    "jump": "The resonance jumped {times} during the sweep, as when a particle lands. The fit allows for "
    "that, and f0 is where it was last seen. For the best Q, sweep again while nothing lands.",
    "stray": "One point, at {stray_hz:.9g} Hz, is off the line. It was left out as a glitch.",
    "misfit": "The sweep is not the shape of one resonance. It may hold other resonances, or "
    "have been too fast, or the resonance may have moved meanwhile. Q may be off by more than its sigma.",
}


def fit_stretch(readings: Readings) -> tuple[SweepFit, Real]:
    """The fit, and the frequencies of the glitches that it left out."""
    readings, strays_hz = readings.averaged(_MOST_FITTED_POINTS), np.empty(0)
    if _is_constant(readings):
        return SweepFit(warnings=(_NOTHING,)), strays_hz
    frame, plain = _first_fit(readings)
    # Too few points on the line cannot tell one shape or fault from another.
    rough = best_of([plain, with_pull(plain)]) if _is_resolved(plain) else plain
    if not stands_out(rough):
        return SweepFit(warnings=(_NOTHING,)), strays_hz
    if not _is_resolved(plain):
        return _conclude(frame, Diagnosis(None, plain, [plain])), strays_hz
    points = weighted(plain.points, rough)
    # A smaller glitch shows once the line is taken away, as does a first point that had not settled.
    glitches = find_glitches(points.terms(rough.curve).view(np.complex128))
    if glitches.any() and readings[~glitches].frequencies >= MIN_POINTS:
        strays_hz = readings.frequency_hz[glitches]
        frame, plain = _first_fit(readings[~glitches])
        rough = best_of([plain, with_pull(plain)])
        points = weighted(plain.points, rough)
    plain, faultless = _without_faults(points, plain, rough)
    diagnosis = diagnose(plain, faultless)
    # A fault passes for noise near the peak, so the noise is judged again without it.
    again = weighted(points, diagnosis.best)
    if not 1 / 3 < (1 + again.thermal_ratio) / (1 + points.thermal_ratio) < 3:
        # From the best fit so far, since a large pull is found from some starts only.
        diagnosis = diagnose(*_without_faults(again, plain, best_of(faultless)))
    return _conclude(frame, diagnosis), strays_hz


def unexplained_share(readings: Readings) -> float:
    """What a quick fit leaves of the line, beyond the noise. It is infinite if there is no line."""
    readings = readings.averaged(_MOST_FITTED_POINTS // 4)
    if _is_constant(readings) or readings.frequencies < MIN_POINTS:
        return math.inf
    _, plain = _first_fit(readings)
    best = best_of([plain, with_pull(plain)])
    if not (stands_out(best) and abs(best.curve.centre) < 1 and best.curve.width < 1.2):
        return math.inf
    error = best.points.error(best.curve)
    # Neighbours share a wrong shape, and share noise only by chance. That chance is the floor.
    shared = max(float(np.vdot(error[1:], error[:-1]).real), best.misfit / math.sqrt(error.size))
    return float(shared / without_line(best).misfit)


def _is_constant(readings: Readings) -> bool:
    signal = readings.signal
    return bool(abs(signal - signal.mean()).max() <= 1e-12 * abs(signal[0]))


def _first_fit(readings: Readings) -> tuple[Frame, Solution]:
    """The units of the fit, and a linear resonance on a straight background."""
    frequency_hz, signal, order = readings.frequency_hz, readings.signal, readings.order
    low_hz, high_hz = float(frequency_hz.min()), float(frequency_hz.max())
    frame = Frame((low_hz + high_hz) / 2, (high_hz - low_hz) / 2, float(abs(signal - signal.mean()).max()))
    time = (order - order[0]) / np.ptp(order)
    sign, plain = find_line(
        Points(frame.scaled(frequency_hz), signal / frame.unit_v, time, readings.has_phase)
    )
    zero_hz_at = float(frame.scaled(0.0))
    if 0 < plain.curve.centre - zero_hz_at < 2 * _LOW_Q * plain.curve.width:
        plain = plain.extended((), 0, zero_hz_at=zero_hz_at)
    return replace(frame, sign=sign), plain


def _is_resolved(solution: Solution) -> bool:
    return solution.points.count_within(solution.curve.centre, solution.curve.width) >= POINTS_TO_RESOLVE


def _without_faults(points: Points, plain: Solution, rough: Solution) -> tuple[Solution, list[Solution]]:
    """The plain fit of these points, and every fit with no fault. The other arguments are starts."""
    plain = refine(points, plain.curve, plain.free, plain.price)
    faultless = with_each_background(plain)
    if "stiffening" in rough.free:
        faultless += with_each_background(refine(points, rough.curve, rough.free, rough.price))
    else:
        faultless.append(with_pull(best_of(faultless)))
    return plain, faultless


def _conclude(frame: Frame, diagnosis: Diagnosis) -> SweepFit:
    fault = diagnosis.fault
    best, fit = _settle_pull(frame, diagnosis.best, diagnosis.tried)
    curve, resolved = best.curve, _is_resolved(best)
    notes = [_describe(fault, frame, best)] if fault else []
    if not (abs(curve.centre) < 1 and fit.q_sigma < 0.5 * fit.q):
        notes.append("No resonance is resolved within this sweep. Try a wider range, or finer steps.")
        return SweepFit(warnings=tuple(notes))
    if fit.is_bistable:
        notes.append(
            f"The resonance is so nonlinear that it is bistable: its pull is "
            f"{abs(fit.pull_hz) / fit.linewidth_hz:.2f} linewidths, and tracking holds up to "
            f"{BISTABLE_LINEWIDTHS:.2f}. Lower the drive and sweep again."
        )
    if not resolved:
        notes.append(
            "The steps are too coarse for this line, so its figures are rough. Sweep a narrower range."
        )
    if curve.width > 1.2:
        notes.append("The sweep covers less than the linewidth. Sweep a wider range.")
    step_hz = frame.half_span_hz * float(np.median(abs(np.diff(best.points.u))))
    linewidth_hz = fit.linewidth_hz if resolved else max(fit.linewidth_hz, POINTS_TO_RESOLVE * step_hz)
    lines = [Resonance(fit.f0_hz, linewidth_hz, fit.amplitude_v, resolved)]
    if fault == "second":
        width_hz, height_v = 2 * curve.other_width * frame.half_span_hz, abs(curve.other_peak) * frame.unit_v
        lines.append(Resonance(frame.hertz(curve.other_centre), width_hz, height_v, resolved=True))
    is_clean = resolved and fault not in ("clipping", "damping", "misfit")
    return replace(fit, warnings=tuple(notes), resonances=tuple(lines), is_clean=is_clean)


def _settle_pull(frame: Frame, best: Solution, tried: list[Solution]) -> tuple[Solution, SweepFit]:
    """Keep a pull only if it stands clear of zero when all the accounts of the sweep are allowed for."""
    # A small pull may show only now that the fault is out of the way.
    pulled = best if "stiffening" in best.free else with_pull(best)
    if _is_resolved(best) and best_of([best, pulled]) is pulled:
        fit = measure(frame, pulled, tried, pulled)
        if abs(fit.pull_hz) > PULL_SIGMAS * fit.pull_sigma_hz or fit.is_bistable:
            return pulled, fit
    if best is pulled:
        free = [name for name in pulled.free if name != "stiffening"]
        best = refine(pulled.points, pulled.curve._replace(stiffening=0.0), free, pulled.price - PULL_PRICE)
    return best, measure(frame, best, tried, pulled)


def _describe(fault: Fault, frame: Frame, best: Solution) -> str:
    jumps, stray = len(best.curve.jumps), np.argmin(best.points.weight)
    return _WARNINGS[fault].format(
        other_hz=frame.hertz(best.curve.other_centre),
        stray_hz=frame.hertz(best.points.u[stray]),
        times="once" if jumps == 1 else f"about {jumps} times",
    )
