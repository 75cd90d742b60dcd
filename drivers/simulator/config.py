"""The true parameters of a simulated rig, which the estimator never sees."""

from typing import Literal, Self

from pydantic import model_validator

from akfcore.errors import InputError
from akfcore.mode import MAX_MODES
from akfcore.params import Params, setting


class SimulatedMode(Params):
    f0_hz: float = setting(1e7, label="Resonance", unit="Hz", gt=0, help="Resonance at the start.")
    q: float = setting(1e4, label="Q", gt=0, help="Quality factor.")
    amplitude_v: float = setting(
        1e-3, label="Amplitude", unit="V", gt=0, help="Signal at resonance, at the initial drive amplitude."
    )
    drive_amplitude_v: float = setting(0.1, label="Drive", unit="V", gt=0, help="Initial drive amplitude.")
    phase0_deg: float = setting(0.0, label="Phase", unit="°", help="Phase of the signal at resonance.")
    feedthrough_x_v: float = setting(0.0, label="Feedthrough X", unit="V", help="In-phase background.")
    feedthrough_y_v: float = setting(0.0, label="Feedthrough Y", unit="V", help="Quadrature background.")
    order: int = setting(3, label="Filter order", ge=0, le=8, help="RC stages in the demodulator.")
    tc_s: float = setting(20e-6, label="Time constant", unit="s", gt=0, help="Time constant of each stage.")
    s_th_per_hz: float = setting(
        1e-17, label="S_th", unit="1/Hz", ge=0, help="Thermomechanical noise at the initial drive amplitude."
    )
    kd: float = setting(0.3, label="K_d", ge=0, help="Detection noise over thermomechanical noise.")
    drift_hz_per_s: float = setting(0.0, label="Drift", unit="Hz/s", help="Steady drift of the resonance.")
    wander_hz2_per_s: float = setting(0.0, label="Wander", unit="Hz²/s", ge=0, help="Random walk.")


class Species(Params):
    mass_da: float = setting(label="Mass", unit="Da", gt=0, help="Mass of one particle.")
    abundance: float = setting(1.0, label="Abundance", gt=0, help="Share of the landings, in any unit.")


class Simulation(Params):
    """Particles are drawn from `species`. With none, shifts are drawn from the given range."""

    modes: tuple[SimulatedMode, ...] = setting(
        (SimulatedMode(),), label="Modes", min_length=1, max_length=MAX_MODES, help="The device's modes."
    )
    sample_rate_hz: float = setting(50e3, label="Sample rate", unit="Sa/s", gt=0, help="Rate of the stream.")
    seed: int | None = setting(None, label="Seed", blank="random", ge=0, help="Makes a run repeatable.")
    write_latency_s: float = setting(
        1e-3, label="Write latency", unit="s", ge=0, help="Delay before a new drive frequency takes effect."
    )
    landings_per_s: float = setting(0.0, label="Landing rate", unit="/s", ge=0, help="Mean rate of landings.")
    event_decay_s: float | None = setting(
        None,
        label="Event decay",
        unit="s",
        blank="permanent",
        gt=0,
        help="Time constant with which each simulated shift decays.",
    )
    shift_min_hz: float = setting(-80.0, label="Lowest shift", unit="Hz", help="For the first mode.")
    shift_max_hz: float = setting(-10.0, label="Highest shift", unit="Hz", help="For the first mode.")
    species: tuple[Species, ...] = setting((), label="Species", help="The mixture that lands.")
    geometry: Literal["clamped-beam", "cantilever", "string"] = setting(
        "clamped-beam", label="Geometry", help="Sets the mode shapes."
    )
    device_mass_kg: float = setting(1e-16, label="Device mass", unit="kg", gt=0, help="Total mass.")
    position_min: float = setting(0.25, label="Landing zone from", ge=0, le=1, help="Fraction of the length.")
    position_max: float = setting(0.75, label="Landing zone to", ge=0, le=1, help="Fraction of the length.")

    @model_validator(mode="after")
    def _ranges_are_ordered(self) -> Self:
        if self.shift_min_hz > self.shift_max_hz or self.position_min > self.position_max:
            raise InputError("A range of shifts or positions has its minimum above its maximum: swap them.")
        return self
