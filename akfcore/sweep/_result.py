"""What a fit means in hertz and volts, with its uncertainties."""

import cmath
import math
from dataclasses import dataclass, field
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.sweep._curve import Complex, Curve, Points, Real, Solution

_AnyMode = TypeVar("_AnyMode", bound=Mode)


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
    _shape: tuple[Frame, Curve] | None = field(default=None, repr=False)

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


def measure(frame: Frame, points: Points, solution: Solution, rivals: list[tuple[float, Curve]]) -> SweepFit:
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
    variances = solution.variance() * ((axes @ slopes / np.maximum(singular, 1e-6)[:, None]) ** 2).sum(axis=0)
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
