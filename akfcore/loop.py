"""The slow loop, which keeps the drive near the resonance."""

import cmath
import math
from typing import Literal

import numpy as np

from akfcore.block import Block
from akfcore.mode import Mode
from akfcore.params import Params, setting

Hold = Literal["no lock", "overload", "no data", "at limit"]

WEAKEST = 0.08  # |z| at six linewidths from the resonance
_LEAST_USABLE = 0.5  # share of a block, to steer by it
_NO_DATA_S = 0.1  # A driver may leave samples out for less than this round a move, which is no fault.
_LARGEST_SHARE = 0.5  # of the error, corrected in one block
_SIZING_RESPONSES = 10  # response times after a landing, by which its size is near the limit of the noise
_DELAY_RAD = 0.3  # phase that the demodulator's delay may cost at the loop's bandwidth


class Loop(Params):
    """Settings common to every mode's loop."""

    law: Literal["off", "pi", "akf"] = setting(
        "off",
        label="Loop",
        help="Off leaves the drive to you. PI holds the phase at its setpoint. "
        "AKF makes the drive follow the estimate.",
    )
    setpoint_deg: float = setting(
        0.0,
        label="Phase setpoint",
        unit="°",
        ge=-75,
        le=75,
        help="Phase to hold, from the phase at resonance. Above 0 the drive sits below the resonance.",
    )
    bandwidth_hz: float | None = setting(
        None,
        label="Loop bandwidth",
        unit="Hz",
        blank="automatic",
        gt=0,
        help="Automatic is 1/20 of the linewidth for PI and 1/2 for AKF. "
        "It is capped where the rate of updates or the demodulator's delay requires.",
    )
    slew_hz_per_s: float | None = setting(
        None, label="Slew limit", unit="Hz/s", blank="none", gt=0, help="Fastest that the loop moves a drive."
    )
    dead_band_hz: float = setting(
        0.0,
        label="Dead band",
        unit="Hz",
        ge=0,
        help="Smallest move that is written. A coarse oscillator gets 0.75 of its step in any case.",
    )


def drive_for(resonance_hz: float, mode: Mode, loop: Loop) -> float:
    """The drive at which the phase settles on the setpoint. The amplitude is then cos(setpoint)."""
    setpoint_rad = math.radians(loop.setpoint_deg)
    pulled_hz = resonance_hz - mode.pull_hz * math.sin(setpoint_rad) ** 2
    return pulled_hz - mode.linewidth_hz / 2 * math.tan(setpoint_rad)


def fastest_bandwidth_hz(mode: Mode, interval_s: float) -> float:
    """The most that stays stable with one move in each interval, behind the demodulator's delay."""
    rate = -math.log1p(-_LARGEST_SHARE) / interval_s
    if mode.order:
        rate = min(rate, _DELAY_RAD / (mode.order * mode.tc_s))
    return rate / math.tau


class SlowLoop:
    """One mode's controller. Make a new one, from the present drive, whenever something else has moved it.

    The PI law is written as a first-order approach to the resonance that the phase implies, which puts its
    zero on the resonator's pole. That resonance is reckoned from the drive that the samples report, not
    from the one last asked for, so that neither a late write nor a rounded one can make the loop hunt.
    `hold` says why the drive is not being steered, if it is not. A loop that starts as `lost` has to see
    the resonance for some blocks before it steers.
    """

    def __init__(self, drive_hz: float, *, lost: bool = False) -> None:
        self.hold: Hold | None = "no lock" if lost else None
        self._command_hz = self._written_hz = drive_hz
        self._previous: tuple[float, float, float] | None = None  # time, phase, steady-state resonance
        self._doubt, self._usable_at_s = float(lost), -math.inf
        self._target_hz, self._due_since_s = math.nan, math.inf

    def step(
        self,
        block: Block,
        index: int,
        mode: Mode,
        loop: Loop,
        *,
        limits_hz: tuple[float, float] = (0.0, math.inf),
        resolution_hz: float = 0.0,
        estimate_hz: float | None = None,
        few_moves: bool = False,
    ) -> float | None:
        """The frequency to write after a block, if any.

        The law "akf" waits while `estimate_hz` is NaN, and steers by the phase while it is None.
        `few_moves` is for a source whose every move costs samples. A move that is due then waits until the
        landing that caused it has been sized and the target holds still, and goes all the way.
        """
        previous, self._previous = self._previous, None
        if block.overload[index].any():
            self.hold = "overload"
            return None
        usable = np.isfinite(block.signal[index])
        if usable.mean() < _LEAST_USABLE:
            if block.time_s[-1] > self._usable_at_s + _NO_DATA_S:
                self.hold = "no data"
            return None
        self._usable_at_s = float(block.time_s[-1])
        z = complex(mode.normalise(block.signal[index, usable].mean()))
        time_s, phase_rad = float(block.time_s[usable].mean()), cmath.phase(z)
        setpoint_rad = math.radians(loop.setpoint_deg)
        # |z| makes the error exact while the resonator rings. It is never below cos θ once settled.
        error = math.sin(phase_rad - setpoint_rad) / max(abs(z), math.cos(phase_rad), WEAKEST)
        detuning_hz = mode.linewidth_hz / 2 * error / math.cos(setpoint_rad)
        # The resonance will move as the amplitude goes from cos θ to its value at the setpoint. The measured
        # amplitude is not used here, since an error in its calibration would then hold the phase off.
        pull_hz = mode.pull_hz * (math.cos(setpoint_rad) ** 2 - math.cos(phase_rad) ** 2)
        steady_hz = float(block.drive_hz[index, usable].mean()) + detuning_hz + pull_hz
        self._previous = time_s, phase_rad, steady_hz
        if previous is None:
            return None
        interval_s = time_s - previous[0]
        if not self._is_locked(z, mode, interval_s) or loop.law == "off":
            return None
        if loop.law == "akf" and estimate_hz is not None:
            target_hz = drive_for(estimate_hz, mode, loop)
        else:
            turns = math.remainder(phase_rad - previous[1], math.tau) / math.tau
            target_hz = (steady_hz + previous[2]) / 2 + turns / interval_s
        if not math.isfinite(target_hz):
            return None
        last_target_hz, self._target_hz = self._target_hz, target_hz
        start_hz, least_hz = self._command_hz, max(loop.dead_band_hz, 0.75 * resolution_hz)
        bandwidth_hz = loop.bandwidth_hz or mode.linewidth_hz / (20 if loop.law == "pi" else 2)
        rate = math.tau * min(bandwidth_hz, fastest_bandwidth_hz(mode, interval_s))
        self._move(
            start_hz, (target_hz - start_hz) * -math.expm1(-rate * interval_s), loop, interval_s, limits_hz
        )
        if abs(self._command_hz - self._written_hz) <= least_hz:
            self._due_since_s = math.inf
            return None
        if few_moves:
            self._due_since_s = min(self._due_since_s, time_s)
            waited = time_s >= self._due_since_s + _SIZING_RESPONSES * (mode.tau_s + mode.order * mode.tc_s)
            if not (waited and abs(target_hz - last_target_hz) < least_hz / 2):
                return None
            self._move(start_hz, target_hz - start_hz, loop, interval_s, limits_hz)
        return self._command_hz

    def wrote(self, drive_hz: float) -> None:
        """Tell the loop what the oscillator made of its last request."""
        self._written_hz, self._due_since_s = drive_hz, math.inf

    def _is_locked(self, z: complex, mode: Mode, interval_s: float) -> bool:
        """A settled resonator has |z| = cos θ. A signal that stays off that circle is something else."""
        size, cosine = abs(z), math.cos(cmath.phase(z))
        weak = size < WEAKEST
        stray = abs(size - cosine) > 0.1 + 0.6 * max(size, cosine)
        patience_s = (0.5 if weak else 4) * mode.tau_s + 4 * mode.order * mode.tc_s
        self._doubt += ((weak or stray) - self._doubt) * min(interval_s / patience_s, 0.3)
        lost = self._doubt > (0.3 if self.hold == "no lock" else 0.7)
        self.hold = "no lock" if lost else None
        return not (lost or weak)

    def _move(
        self, start_hz: float, move_hz: float, loop: Loop, interval_s: float, limits_hz: tuple[float, float]
    ) -> None:
        if loop.slew_hz_per_s:
            move_hz = math.copysign(min(abs(move_hz), loop.slew_hz_per_s * interval_s), move_hz)
        wanted_hz = start_hz + move_hz
        # The clamped command is the only integrator, so nothing winds up.
        self._command_hz = min(max(wanted_hz, limits_hz[0]), limits_hz[1])
        if self._command_hz != wanted_hz:
            self.hold = "at limit"
