"""What a fit means in hertz and volts, with its uncertainties."""

import cmath
import math
from dataclasses import dataclass, field
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.sweep._curve import BISTABLE_STIFFENING, Complex, Curve, Real
from akfcore.sweep._solve import Solution, scores, slopes
from akfcore.sweep._survey import Resonance

_AnyMode = TypeVar("_AnyMode", bound=Mode)
BISTABLE_LINEWIDTHS = BISTABLE_STIFFENING / 2
PULL_SIGMAS = 3  # A pull counts only if it is this far from zero.
_NEGLIGIBLE_CHANCE = 1e-4
_PULL, _AMPLITUDE, _PHASE = 2, 3, 4  # their places in `_quantities`


@dataclass(frozen=True)
class Frame:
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

    f0 is the peak at the sweep's own amplitude, and `pull_hz` is how far that amplitude has moved it. The
    pull is zero unless the data need one, and its sigma then says how large a pull they could hide.
    Without `has_phase` the sweep was of the amplitude alone, and the phase and background are NaN.
    `resonances` lists all that the sweep holds, by frequency, whether or not one could be fitted.
    `is_clean` says that the sweep is of one unsaturated resonance that the model describes.

    In one pass, a steady drift gives exactly the line of another Q. `drift_limit_hz` is the drift over the
    whole sweep that would move Q by its sigma. It is NaN if there are more passes, since those show a drift.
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
    pull_hz: float = math.nan
    pull_sigma_hz: float = math.nan
    has_phase: bool = True
    is_clean: bool = False
    resonances: tuple[Resonance, ...] = ()
    drift_limit_hz: float = field(default=math.nan, kw_only=True)
    _shape: tuple[Frame, Curve] | None = field(default=None, repr=False)

    @property
    def found(self) -> bool:
        return self._shape is not None

    @property
    def linewidth_hz(self) -> float:
        return self.f0_hz / self.q

    @property
    def is_bistable(self) -> bool:
        return abs(self.pull_hz) > BISTABLE_LINEWIDTHS * self.linewidth_hz

    def curve(self, frequency_hz: ArrayLike) -> Complex:
        """The fitted x + iy in volts, or else the amplitude, on the upper branch if there are two."""
        if self._shape is None:
            return np.full(np.shape(frequency_hz), complex(math.nan, math.nan))
        frame, curve = self._shape
        u = frame.scaled(frequency_hz)
        signal_v = frame.volts(curve.signal(u, curve.branches(u)[0]))
        return signal_v if self.has_phase else abs(signal_v) + 0j

    def apply(self, mode: _AnyMode) -> _AnyMode:
        """The mode with this calibration, as far as the sweep gives one. Its demodulator and noise stay."""
        if not self.found:
            raise InputError("The sweep shows no resonance, so there is nothing to apply. Sweep again.")
        mode = mode.replace(
            f0_hz=self.f0_hz,
            q=self.q,
            q_uncertainty=self.q_sigma / self.q,
            pull_hz=self.pull_hz,
            amplitude_v=self.amplitude_v,
        )
        if not self.has_phase:
            return mode
        return mode.replace(
            phase0_deg=self.phase0_deg,
            phase_sign=self.phase_sign,
            background_x_v=self.background_x_v,
            background_y_v=self.background_y_v,
        )


def measure(frame: Frame, best: Solution, rivals: list[Solution], pulled: Solution) -> SweepFit:
    """`pulled` is the best fit with its pull free. `rivals` are all the accounts of the sweep."""
    curve, has_phase = best.curve, best.points.has_phase
    values = _quantities(frame, curve, has_phase)
    variances = _variances(frame, best)
    # Accounts that fit about as well can still disagree, as a slope and a delay do on the amplitude.
    others = [one for one in rivals if one is not best]
    ranks = scores([best, *others])
    odds = np.exp((ranks.min() - ranks) / 2)
    if ranks.min() < ranks[0]:
        variances = np.maximum(variances, _variances(frame, others[int(np.argmin(ranks[1:]))]))
    for chance, other in zip(odds[1:] / odds.sum(), others, strict=True):
        if chance > _NEGLIGIBLE_CHANCE:
            variances += chance * _change(_quantities(frame, other.curve, has_phase), values) ** 2
    if pulled is not best:
        variances[_PULL] = (
            _variances(frame, pulled)[_PULL] + _quantities(frame, pulled.curve, has_phase)[_PULL] ** 2
        )
    if not has_phase:
        variances[_AMPLITUDE] += (frame.unit_v * np.ptp(_twin_heights(curve))) ** 2
        values[_PHASE:] = variances[_PHASE:] = math.nan
    centre, q, pull_hz, amplitude_v, phase_rad, x_v, y_v = values.tolist()
    centre_sigma, q_sigma, pull_sigma_hz, amplitude_sigma_v, phase_sigma_rad, x_sigma_v, y_sigma_v = np.sqrt(
        variances
    ).tolist()
    slope = complex(curve.slope_x, curve.slope_y) + 2 * centre * complex(curve.bend_x, curve.bend_y)
    error = best.points.error(curve)
    return SweepFit(
        f0_hz=frame.hertz(centre),
        f0_sigma_hz=centre_sigma * frame.half_span_hz,
        q=q,
        q_sigma=q_sigma,
        pull_hz=pull_hz,
        pull_sigma_hz=pull_sigma_hz,
        amplitude_v=amplitude_v,
        amplitude_sigma_v=amplitude_sigma_v,
        phase0_deg=math.degrees(phase_rad),
        phase0_sigma_deg=math.degrees(phase_sigma_rad),
        background_x_v=x_v,
        background_x_sigma_v=x_sigma_v,
        background_y_v=y_v,
        background_y_sigma_v=y_sigma_v,
        background_slope_v_per_hz=abs(slope) * frame.unit_v / frame.half_span_hz,
        delay_s=curve.delay / (2 * math.pi * frame.half_span_hz),
        residual_v=frame.unit_v * math.sqrt(np.vdot(error, error).real / best.points.readings),
        phase_sign=frame.sign,
        has_phase=has_phase,
        _shape=(frame, curve),
    )


def _quantities(frame: Frame, curve: Curve, has_phase: bool) -> Real:
    """The centre, Q, the pull, the amplitude, the phase, and the background's x and y."""
    centre, half_width_hz = np.array(curve.centre), curve.width * frame.half_span_hz
    peak_v, background_v = frame.volts(np.array([curve.peak, curve.background(centre)]) * curve.turn(centre))
    amplitude_v = abs(peak_v) if has_phase else frame.unit_v * min(_twin_heights(curve))
    return np.array(
        [
            curve.centre,
            frame.hertz(curve.centre) / (2 * half_width_hz),
            curve.stiffening * half_width_hz,
            amplitude_v,
            cmath.phase(peak_v),
            background_v.real,
            background_v.imag,
        ]
    )


def _twin_heights(curve: Curve) -> tuple[float, float]:
    """On a background, two lines of different heights give the same amplitude at every frequency."""
    return abs(curve.peak), abs(curve.peak + 2 * complex(curve.background(np.array(curve.centre))))


def _change(quantities: Real, reference: Real) -> Real:
    difference = quantities - reference
    difference[_PHASE] = math.sin(difference[_PHASE])  # It may have wrapped.
    return difference


def _variances(frame: Frame, solution: Solution) -> Real:
    """Of each quantity, by linear propagation from the fitted parameters."""
    curve, has_phase = solution.curve, solution.points.has_phase
    reference = _quantities(frame, curve, has_phase)
    gradient = slopes(
        lambda one: _change(_quantities(frame, one, has_phase), reference), curve, solution.free
    ).T
    # The floor lets an unused rail pass; any other parameter that the data leave open gets a huge error.
    _, singular, axes = np.linalg.svd(solution.jacobian, full_matrices=False)
    return np.asarray(
        solution.variance * ((axes @ gradient / np.maximum(singular, 1e-6)[:, None]) ** 2).sum(axis=0)
    )
