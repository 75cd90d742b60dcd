"""From a whole sweep to a calibration: which stretch of it is fitted, and what else it holds."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from akfcore.readings import Tally
from akfcore.sweep._prepare import CLIPPED, MIN_POINTS, Readings, usable
from akfcore.sweep._result import SweepFit
from akfcore.sweep._stretch import fit_stretch, unexplained_share
from akfcore.sweep._survey import Resonance, clear_of, lone_points, survey

# Of a wide sweep, this many linewidths on each side are fitted. They hold nearly all that it says of Q.
_WINDOW_LINEWIDTHS = 10
# If that leaves Q less certain than this share of it, fewer are tried.
_GOOD_Q, _NARROW_LINEWIDTHS = 0.02, 2.5
_MOST_LONE_LISTED = 10
_NO_PHASE = (
    "The sweep is of the amplitude alone. Tracking will still need the phase at resonance, its sign and the "
    "background: sweep with X and Y, or take them from the start of a trace that begins on resonance."
)


def fit_sweep(
    frequency_hz: ArrayLike, signal: ArrayLike, *, drive: ArrayLike | None = None, overload: ArrayLike = False
) -> SweepFit:
    """Fit one resonance to x + iy in volts, given in the order in which it was measured.

    A real signal is taken for the amplitude alone. Points that are NaN or marked in `overload` are left
    out. If `drive` holds several levels of drive amplitude, only the weakest is fitted. Of a wide sweep
    the tallest resonance is fitted, and all are listed.
    """
    tally = Tally("Hz")
    readings, notes = usable(frequency_hz, signal, drive, overload, tally)
    fit = _fit_tallest(readings, tally)
    if not (fit.is_clean or fit.is_bistable or CLIPPED in fit.warnings):
        fit = _fit_passes_apart(readings, fit) or fit
    if fit.found and not readings.has_phase:
        notes.append(_NO_PHASE)
    if len(readings.passes()) == 1:
        # The detuning then changes by the span less the drift, and the line seems wider in proportion.
        fit = replace(fit, drift_limit_hz=float(np.ptp(readings.frequency_hz)) * fit.q_sigma / fit.q)
    return replace(
        fit,
        has_phase=readings.has_phase,
        is_clean=fit.is_clean and CLIPPED not in notes,
        warnings=tuple(dict.fromkeys((*notes, *tally.notes(), *fit.warnings))),
    )


def misfit_share(frequency_hz: ArrayLike, signal: ArrayLike) -> float:
    """A quick test of whether numbers are a sweep: the share of the tallest line that its fit cannot explain.

    Noise does not count. It is infinite if there is no resonance.
    """
    readings, _ = usable(frequency_hz, signal, None, False, Tally("Hz"))
    readings = readings[~lone_points(readings.signal)]
    lines = survey(readings.frequency_hz, readings.signal, readings.has_phase)
    if _is_wide(readings, lines):
        readings = _window(readings, lines, _WINDOW_LINEWIDTHS)
    return unexplained_share(readings)


def _fit_passes_apart(readings: Readings, fit_of_both: SweepFit) -> SweepFit | None:
    """One pass's fit, if the resonance moved too far for one curve to describe both."""
    passes = readings.passes()
    if len(passes) != 2 or min(readings[one].frequencies for one in passes) < MIN_POINTS:
        return None
    there, back = (_fit_tallest(readings[one], Tally("Hz")) for one in passes)
    moved_hz = back.f0_hz - there.f0_hz
    if not abs(moved_hz) > back.linewidth_hz / 2:
        if fit_of_both.found or there.is_clean == back.is_clean:
            return None
        sound, which = (back, "last") if back.is_clean else (there, "first")
        warning = (
            f"The passes disagree, as when a particle lands, and only the {which} is fitted. "
            "Sweep again while nothing lands."
        )
        return replace(sound, is_clean=False, warnings=(warning, *sound.warnings))
    # A steady drift makes one pass look as much too sharp as it makes the other too broad.
    q = (there.q + back.q) / 2
    q_sigma = min(math.hypot(there.q_sigma, back.q_sigma, (there.q - back.q) / 2), q / 2)
    warning = (
        f"The passes disagree: the resonance moved by {moved_hz:+.4g} Hz, as when particles land. "
        "Q is their mean, and the other figures are those of the last. Sweep again while nothing lands."
    )
    return replace(back, q=q, q_sigma=q_sigma, is_clean=False, warnings=(warning, *back.warnings))


def _fit_tallest(readings: Readings, tally: Tally) -> SweepFit:
    lone = lone_points(readings.signal)
    smooth = readings[~lone]
    tally.add("glitch", readings.frequency_hz[lone])
    lines = survey(smooth.frequency_hz, smooth.signal, smooth.has_phase)
    is_wide = _is_wide(smooth, lines)
    fit, strays_hz = fit_stretch(_window(smooth, lines, _WINDOW_LINEWIDTHS) if is_wide else smooth)
    is_poor = not (fit.is_clean and fit.q_sigma < _GOOD_Q * fit.q) and CLIPPED not in fit.warnings
    if is_poor and (is_wide or len(lines) > 1) and lines[0].resolved:
        # Ripple or other lines can make the background too rich for so wide a stretch.
        narrow_fit, narrow_strays_hz = fit_stretch(_window(smooth, lines, _NARROW_LINEWIDTHS))
        if narrow_fit.found and not narrow_fit.q_sigma > fit.q_sigma / 2:
            fit, strays_hz, is_wide = narrow_fit, narrow_strays_hz, True
    tally.add("glitch", strays_hz)
    if fit.found and not is_wide:
        return fit
    # In a survey, a lone point may be all that shows of a narrow line.
    listed = [*lines, *_as_resonances(readings, lone, lines)]
    notes = list(fit.warnings)
    if fit.found:
        listed[0] = fit.resonances[0]
    elif lines and not lines[0].resolved:
        notes = [
            f"There is a peak near {lines[0].frequency_hz:.9g} Hz, but the steps are too coarse for it. "
            "Sweep a narrower range round it."
        ]
    elif lines:
        notes = [
            f"There is a peak near {lines[0].frequency_hz:.9g} Hz that could not be fitted. Sweep round it."
        ]
    elif listed:
        notes = ["No resonance is resolved. A lone point may be a very narrow line: sweep round it."]
    if len(lines) > 1:
        which = " The figures are those of the tallest." if fit.found else ""
        notes.append(f"The sweep holds {len(lines)} resonances.{which}")
    return replace(
        fit, resonances=tuple(sorted(listed, key=lambda one: one.frequency_hz)), warnings=tuple(notes)
    )


def _as_resonances(readings: Readings, lone: NDArray[np.bool_], lines: list[Resonance]) -> list[Resonance]:
    """The tallest lone points that are not part of a listed line."""
    found = []
    for index in np.flatnonzero(lone[1:-1]) + 1:
        before_hz, own_hz, after_hz = readings.frequency_hz[index - 1 : index + 2].tolist()
        before, own, after = readings.signal[index - 1 : index + 2]
        if before_hz != after_hz and all(abs(own_hz - one.frequency_hz) > one.linewidth_hz for one in lines):
            height_v = float(abs(own - (before + after) / 2))
            found.append(Resonance(own_hz, abs(after_hz - before_hz) / 2, height_v, resolved=False))
    return sorted(found, key=lambda one: -one.height_v)[:_MOST_LONE_LISTED]


def _is_wide(readings: Readings, lines: list[Resonance]) -> bool:
    """Whether only a part is to be fitted. In a sweep that is not wide, two lines are fitted together."""
    if not lines:
        return False
    return len(lines) > 2 or bool(
        np.ptp(readings.frequency_hz) > 4 * _WINDOW_LINEWIDTHS * lines[0].linewidth_hz
    )


def _window(readings: Readings, lines: list[Resonance], linewidths: float) -> Readings:
    """The points round the tallest line, clear of the others, or else the nearest few."""
    tallest, *others = lines
    distance_hz = abs(readings.frequency_hz - tallest.frequency_hz)
    inside = distance_hz <= linewidths * tallest.linewidth_hz
    inside &= clear_of(readings.frequency_hz, tallest.frequency_hz, others)
    return readings[inside | (distance_hz <= np.unique(distance_hz)[: MIN_POINTS + 1][-1])]
