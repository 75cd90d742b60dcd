"""What is compared, and how it is cut down to a size that runs in seconds."""

import math
from dataclasses import dataclass
from typing import Self

from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.params import Params, setting
from app.settings import Settings

_MOST_SAMPLES = 8_000
_MOST_STEPS = 64_000


class Experiment(Params):
    """The defaults are the reference beam."""

    f0_hz: float = setting(1e7, label="Resonance", unit="Hz", ge=1e-3, le=1e16, help="Resonance frequency.")
    q: float = setting(1e4, label="Q", ge=1, le=1e12, help="Quality factor.")
    s_th_per_hz: float = setting(
        1e-17, label="S_th", unit="1/Hz", ge=1e-40, le=1, help="Two-sided density of thermomechanical noise."
    )
    kd: float = setting(0.3, label="K_d", ge=0, le=1e4, help="Detection noise over thermomechanical noise.")
    order: int = setting(3, label="Filter order", ge=0, le=8, help="RC stages in the demodulator.")
    tc_s: float | None = setting(
        None, label="Time constant", unit="s", blank="one sample", gt=0, le=1e6, help="Of each RC stage."
    )
    sample_rate_hz: float = setting(
        50e3, label="Sample rate", unit="Sa/s", ge=1e-6, le=1e12, help="Rate of the readings."
    )
    jump_hz: float | None = setting(
        None, label="Jump", unit="Hz", blank="0.1 linewidth", help="Size of the jumps, which go up and down."
    )
    bandwidth_hz: float | None = setting(
        None,
        label="FLL bandwidth",
        unit="Hz",
        blank="automatic",
        gt=0,
        help="Two-sided noise bandwidth of the FLL and of the SSO's counter. "
        "By default ten times FF's, or as much as the demodulator allows.",
    )
    trials: int = setting(200, label="Jumps", ge=10, le=100_000, help="Number of simulated jumps.")
    seed: int = setting(0, label="Seed", ge=0, help="Another seed gives other noise.")

    @classmethod
    def of_rig(cls, settings: Settings, index: int, sample_rate_hz: float | None = None) -> Self:
        """One mode of a rig. What the rig does not state is taken from its simulator's mode."""
        simulator, mode = settings.simulator, settings.modes[index]
        values = simulator.modes[min(index, len(simulator.modes) - 1)].model_dump()
        values |= mode.model_dump(exclude_none=True) if mode.calibration != "none" else {}
        values["tc_s"] = values["tc_s"] or None
        return cls(
            **{name: value for name, value in values.items() if name in cls.model_fields},
            sample_rate_hz=sample_rate_hz or settings.instrument.sample_rate_hz or simulator.sample_rate_hz,
        )


@dataclass(frozen=True)
class Plan:
    """The experiment as it is simulated. Each trial is one jump and the `samples` after it.

    `mode` is the `stated` one, unless that would take too long.
    """

    stated: Mode
    mode: Mode
    sample_rate_hz: float
    jump_hz: float
    response_s: float  # of the FLL and the SSO
    samples: int
    notes: tuple[str, ...]


def plan(experiment: Experiment) -> Plan:
    interval_s = 1 / experiment.sample_rate_hz
    kd, order, tc_s = experiment.kd, experiment.order, experiment.tc_s or interval_s
    tau_s = experiment.q / (math.pi * experiment.f0_hz)
    asked_s = experiment.bandwidth_hz and 0.5 / experiment.bandwidth_hz
    # Long enough for every scheme to settle, and for the AKF to near the bound.
    duration_s = 40 * max(tau_s * max(1, kd), 2.5 * (order * tc_s + interval_s), (asked_s or 0) / 2)
    mode = stated = Mode(
        **experiment.model_dump(include={"f0_hz", "q", "s_th_per_hz", "kd", "order"}),
        tc_s=tc_s,
        wander_hz2_per_s=0.0,
    )
    notes = []
    if duration_s > _MOST_SAMPLES * interval_s or (order and 4 * duration_s > _MOST_STEPS * tc_s):
        # Detection noise that a short filter lets alias into the samples is kept, as a larger K_d.
        aliasing = max(1, interval_s * mode.noise_bandwidth_hz(1 / interval_s))
        longest_s = (asked_s or math.inf) / (order + 3)
        interval_s = max(interval_s, min(duration_s / _MOST_SAMPLES, longest_s))
        mode = mode.replace(tc_s=max(tc_s, interval_s / 2), kd=kd * math.sqrt(aliasing))
        notes.append(
            f"To finish in seconds, the demodulator is simulated at {1 / interval_s:.4g} Sa/s"
            + (f" with a time constant of {mode.tc_s:.3g} s" if order else "")
            + ", with the same density of noise. Only the earliest times differ."
        )
    if order and 20 * tau_s < mode.tc_s:
        mode = mode.replace(q=math.pi * mode.f0_hz * mode.tc_s / 20)
        notes.append(
            f"The resonator is far faster than the demodulator. To finish in seconds it is simulated with a "
            f"Q of {mode.q:.3g}, at which it still is, and with the same frequency noise."
        )
    delay_s = order * mode.tc_s + interval_s
    if asked_s and asked_s < delay_s:
        raise InputError(
            f"An FLL of {experiment.bandwidth_hz:g} Hz would ring or oscillate behind this demodulator. "
            f"Give a bandwidth of at most {0.49 / delay_s:.3g} Hz, or a faster filter."
        )
    # Beyond these the open-loop phase saturates, or the SSO's counter slips a cycle.
    largest_hz = min(mode.linewidth_hz, 0.25 / interval_s)
    jump_hz = min(mode.linewidth_hz / 10, largest_hz) if experiment.jump_hz is None else experiment.jump_hz
    if not 0 < abs(jump_hz) <= largest_hz:
        raise InputError(f"The jump cannot be {jump_hz:g} Hz: give one up to {largest_hz:.4g} Hz, not zero.")
    response_s = asked_s or max(tau_s / 10, 2.5 * delay_s)
    samples = round(max(duration_s, 20 * response_s) / interval_s)
    if samples > 100 * _MOST_SAMPLES:
        raise InputError("This FLL is too fast to simulate beside so slow a resonator: lower its bandwidth.")
    return Plan(stated, mode, 1 / interval_s, abs(jump_hz), response_s, samples, tuple(notes))
