"""The true parameters of a simulated rig, which the estimator never sees."""

from akfcore.mode import MAX_MODES
from akfcore.params import Params, setting
from drivers.simulator.sample import Sample, Species

__all__ = ["SimulatedLine", "SimulatedMode", "Simulation", "Species"]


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
    flicker: float = setting(0.0, label="Flicker", ge=0, help="Plateau of the fractional Allan deviation.")
    pull_hz: float = setting(
        0.0, label="Pull", unit="Hz", help="How far the initial drive amplitude has moved the peak."
    )


class SimulatedLine(Params):
    """Mains, a pump or a cooler. It swings every mode by the same fraction of its frequency."""

    frequency_hz: float = setting(50.0, label="Frequency", unit="Hz", gt=0, help="Frequency of the line.")
    swing_hz: float = setting(label="Swing", unit="Hz", ge=0, help="Peak swing of the first mode.")
    wobble_hz: float = setting(0.0, label="Wobble", unit="Hz", ge=0, help="Rms change of the frequency.")
    wobble_s: float = setting(10.0, label="Wobble time", unit="s", gt=0, help="How long a change lasts.")


class Simulation(Sample):
    """A device, its demodulators, and the sample that lands on it."""

    modes: tuple[SimulatedMode, ...] = setting(
        (SimulatedMode(),), label="Modes", min_length=1, max_length=MAX_MODES, help="The device's modes."
    )
    sample_rate_hz: float = setting(50e3, label="Sample rate", unit="Sa/s", gt=0, help="Rate of the stream.")
    input_range_v: float | None = setting(
        None,
        label="Input range",
        unit="V",
        blank="ample",
        gt=0,
        help="The signal at which the simulated input overloads. If blank, 1000 times the first signal.",
    )
    seed: int | None = setting(None, label="Seed", blank="random", ge=0, help="Makes a run repeatable.")
    write_latency_s: float = setting(
        1e-3, label="Write latency", unit="s", ge=0, help="Delay before a new drive frequency takes effect."
    )
    pll_bandwidth_hz: float = setting(
        50.0,
        label="PLL bandwidth",
        unit="Hz",
        gt=0,
        help='Of the simulated lock-in\'s PLL, in the wiring "pll".',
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
    lines: tuple[SimulatedLine, ...] = setting((), label="Lines", help="Narrow lines in the resonances.")
    shared_noise: float = setting(
        0.0,
        label="Shared noise",
        ge=0,
        le=1,
        help="Share of the flicker's and wander's power that is common.",
    )
    noise_swing: float = setting(
        1.0, label="Noise swing", ge=1, help="Factor by which the rms of the noise slowly rises and falls."
    )
    noise_period_s: float = setting(
        86400.0, label="Noise period", unit="s", gt=0, help="Period of that rise and fall."
    )
