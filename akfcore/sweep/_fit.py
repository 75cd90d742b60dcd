"""From a measured sweep to a calibration, with uncertainties and warnings."""

import cmath
import math
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from akfcore.errors import InputError
from akfcore.mode import Mode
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
from akfcore.sweep._faults import SIGNIFICANT, Fault, diagnose, strongest_first

_AnyMode = TypeVar("_AnyMode", bound=Mode)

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
    "misfit": "The sweep is not the shape of one linear resonance. It may have been too fast, or the "
    "resonance may have moved meanwhile.",
}


@dataclass(frozen=True)
class _Frame:
    """The units in which the fit is made."""

    middle_hz: float
    half_span_hz: float
    unit_v: float
    sign: Literal[1, -1] = 1

    def scaled(self, frequency_hz: ArrayLike) -> Real:
        return (np.asarray(frequency_hz, dtype=np.float64) - self.middle_hz) / self.half_span_hz

    def hertz(self, u: float) -> float:
        return self.middle_hz + u * self.half_span_hz

    def volts(self, value: Complex) -> Complex:
        return self.unit_v * (value if self.sign > 0 else value.conj())


@dataclass(frozen=True)
class SweepFit:
    """One resonance. Sigmas are standard errors. If none was `found`, the numbers are NaN.

    Amplitude and phase are those of the resonance alone, and the background is the rest of the signal at
    f0. `phase_sign` is +1 if the phase falls as the frequency rises. `delay_s` and the background's slope
    are zero unless the data need them. `residual_v` is the rms misfit of one quadrature.
    """

    f0_hz: float = math.nan
    f0_sigma_hz: float = math.nan
    q: float = math.nan
    q_sigma: float = math.nan
    amplitude_v: float = math.nan
    amplitude_sigma_v: float = math.nan
    phase0_deg: float = math.nan
    phase0_sigma_deg: float = math.nan
    background_x_v: float = math.nan
    background_x_sigma_v: float = math.nan
    background_y_v: float = math.nan
    background_y_sigma_v: float = math.nan
    background_slope_v_per_hz: float = math.nan
    delay_s: float = math.nan
    residual_v: float = math.nan
    phase_sign: Literal[1, -1] = 1
    warnings: tuple[str, ...] = ()
    _shape: tuple[_Frame, Curve] | None = field(default=None, repr=False)

    @property
    def found(self) -> bool:
        return self._shape is not None

    @property
    def linewidth_hz(self) -> float:
        return self.f0_hz / self.q

    def curve(self, frequency_hz: ArrayLike) -> Complex:
        """The fitted x + iy in volts, to draw over the data."""
        if self._shape is None:
            return np.full(np.shape(frequency_hz), complex(math.nan, math.nan))
        frame, curve = self._shape
        return frame.volts(curve.at(frame.scaled(frequency_hz)))

    def apply(self, mode: _AnyMode) -> _AnyMode:
        """The mode with this calibration. Its demodulator and noise stay."""
        if not self.found:
            raise InputError("The sweep shows no resonance, so there is nothing to apply. Sweep again.")
        return mode.replace(
            f0_hz=self.f0_hz,
            q=self.q,
            q_uncertainty=self.q_sigma / self.q,
            amplitude_v=self.amplitude_v,
            phase0_deg=self.phase0_deg,
            phase_sign=self.phase_sign,
            background_x_v=self.background_x_v,
            background_y_v=self.background_y_v,
        )


def fit_sweep(
    frequency_hz: ArrayLike, signal: ArrayLike, *, drive: ArrayLike | None = None, overload: ArrayLike = False
) -> SweepFit:
    """Fit one resonance to x + iy in volts, given in the order in which it was measured.

    Points that are NaN or marked in `overload` are left out. If `drive` holds several levels of drive
    amplitude, only the weakest is fitted.
    """
    frequency_hz, signal, notes = _usable(frequency_hz, signal, drive, overload)
    low_hz, high_hz = float(frequency_hz.min()), float(frequency_hz.max())
    frame = _Frame((low_hz + high_hz) / 2, (high_hz - low_hz) / 2, float(abs(signal - signal.mean()).max()))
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
    fit = _measure(frame, points, best, rivals if best is flexible else [])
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
    return frequency_hz[keep], signal[keep], notes


def _first_fit(frame: _Frame, u: Real, signal: Complex) -> tuple[_Frame, Points, Solution]:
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
    variance = min(solution.variance for solution in solutions)
    scores = np.array([solution.misfit / variance for solution in solutions]) + list(_BACKGROUNDS.values())
    odds = np.exp((scores.min() - scores) / 2)
    rivals = [(chance, rival.curve) for chance, rival in zip(odds / odds.sum(), solutions, strict=True)]
    return solutions[np.argmin(scores)], rivals


def _stands_out(points: Points, best: Solution) -> bool:
    """Whether the line explains more than a smooth background does."""
    flat = Curve(delay=best.curve.delay)
    without = refine(points, flat, OFFSET + SLOPE + DELAY)
    # A badly distorted line leaves so much misfit that nothing counts as significant.
    return best.gain_over(without) > SIGNIFICANT or (best.misfit < without.misfit / 4 and points.u.size > 30)


def _measure(
    frame: _Frame, points: Points, solution: Solution, rivals: list[tuple[float, Curve]]
) -> SweepFit:
    def quantities(curve: Curve) -> Real:
        centre, f0_hz = np.array(curve.centre), frame.hertz(curve.centre)
        peak_v, background_v = frame.volts(
            np.array([curve.peak, curve.background(centre)]) * curve.turn(centre)
        )
        q = f0_hz / (2 * curve.width * frame.half_span_hz)
        return np.array(
            [curve.centre, q, abs(peak_v), cmath.phase(peak_v), background_v.real, background_v.imag]
        )

    def change(other: Curve) -> Real:
        difference = quantities(other) - values
        difference[3] = math.sin(difference[3])  # the phase may have wrapped
        return difference

    curve, step = solution.curve, 1e-7
    values = quantities(curve)
    slopes = [change(curve._replace(**{name: getattr(curve, name) + step})) / step for name in solution.free]
    # The floor lets an unused rail pass; any other parameter that the data leave open gets a huge error.
    _, singular, axes = np.linalg.svd(np.nan_to_num(solution.jacobian), full_matrices=False)
    variances = solution.variance * ((axes @ slopes / np.maximum(singular, 1e-6)[:, None]) ** 2).sum(axis=0)
    # A slope and a delay can fit equally well and still disagree on the amplitude.
    variances += sum(chance * change(rival) ** 2 for chance, rival in rivals)
    sigmas = np.sqrt(variances).tolist()
    centre, q, amplitude_v, phase_rad, x_v, y_v = values.tolist()
    slope = complex(curve.slope_x, curve.slope_y) + 2 * centre * complex(curve.bend_x, curve.bend_y)
    return SweepFit(
        f0_hz=frame.hertz(centre),
        f0_sigma_hz=sigmas[0] * frame.half_span_hz,
        q=q,
        q_sigma=sigmas[1],
        amplitude_v=amplitude_v,
        amplitude_sigma_v=sigmas[2],
        phase0_deg=math.degrees(phase_rad),
        phase0_sigma_deg=math.degrees(sigmas[3]),
        background_x_v=x_v,
        background_x_sigma_v=sigmas[4],
        background_y_v=y_v,
        background_y_sigma_v=sigmas[5],
        background_slope_v_per_hz=abs(slope) * frame.unit_v / frame.half_span_hz,
        delay_s=curve.delay / (2 * math.pi * frame.half_span_hz),
        residual_v=frame.unit_v * math.sqrt(np.mean(abs(solution.residual / points.weight) ** 2) / 2),
        phase_sign=frame.sign,
        _shape=(frame, curve),
    )
