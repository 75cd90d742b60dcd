"""Simulated devices with the faults of real ones, and the scoring of events against their truth.

The benchmark `real` and the tests share them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akfcore import Block, Detector, Event, Mode, Tracker, learn_log_noise, learn_noise
from benchmarks.trials import rms, track
from drivers.simulator.config import Simulation
from drivers.simulator.log import Logger, simulate_log
from drivers.simulator.particles import Landing
from drivers.simulator.rig import SimulatedRig

Array = NDArray[np.float64]

_CALIBRATION = {"f0_hz", "q", "amplitude_v", "phase0_deg", "order", "tc_s", "pull_hz"}


@dataclass(frozen=True)
class Device:
    """A log if it has a `logger`, and otherwise a lock-in whose drive is re-centred after each landing.

    Landings come at random, `spacing` samples apart on average, and lower each mode by `sizes_hz` times its
    share of the first mode's frequency. `response` is the time in samples that a step takes to show.
    """

    modes: Sequence[dict[str, Any]]
    rate_hz: float
    samples: int
    spacing: float
    sizes_hz: tuple[float, float]
    response: float = 0.0
    logger: Logger | None = None
    more: dict[str, Any] = field(default_factory=dict)

    @property
    def apart_s(self) -> float:
        """A landing is due to be found if no other is this close."""
        return max(5 * self.response, 2.5) / self.rate_hz

    def config(self, seed: int) -> Simulation:
        return Simulation(
            modes=self.modes, sample_rate_hz=self.rate_hz, seed=seed, write_latency_s=0, **self.more
        )

    def simulate(self, seed: int, *, blank: bool = False) -> tuple[Block, list[Landing]]:
        config, rng = self.config(seed), np.random.default_rng(seed + 1000)
        shares = np.array([mode.f0_hz for mode in config.modes]) / config.modes[0].f0_hz
        count = 0 if blank else round(self.samples / self.spacing)
        landings = [
            Landing(onset / self.rate_hz, tuple(-rng.uniform(*self.sizes_hz, len(shares)) * shares))
            for onset in np.sort(rng.uniform(0.01, 0.99, count)) * self.samples
        ]
        if self.logger:
            return simulate_log(config, self.logger, self.samples, landings), landings
        rig, parts = SimulatedRig(config), []
        for landing in landings:
            rig.land(landing.shift_hz, landing.time_s)
        for start in range(0, self.samples, 100):
            parts.append(rig.advance(min(100, self.samples - start)))
            for index, mode in enumerate(config.modes):
                rig.set_drive(index, mode.f0_hz + sum(landed.shift_hz[index] for landed in rig.landings))
        return Block.join(parts), landings

    def tracker(self, block: Block, detector: Detector) -> Tracker:
        """With nothing given but what a sweep gives."""
        if self.logger:
            return Tracker.for_log(learn_log_noise(block, self.rate_hz), self.rate_hz, detector)
        modes = [Mode(**mode.model_dump(include=_CALIBRATION)) for mode in self.config(0).modes]
        return Tracker(learn_noise(block, modes, self.rate_hz), self.rate_hz, detector)

    def run(self, seed: int) -> "Result":
        block, landings = self.simulate(seed)
        events = track(self.tracker(block, Detector()), block)[1]
        return judge(events, landings, self.apart_s)


@dataclass(frozen=True)
class Result:
    """`errors_hz` and `sigmas_hz` are those of the due landings that were found, by landing and mode."""

    due: int
    events: int
    false: int
    errors_hz: Array
    sigmas_hz: Array
    found_events: tuple[Event, ...] = ()

    def __add__(self, other: "Result") -> "Result":
        return Result(
            self.due + other.due,
            self.events + other.events,
            self.false + other.false,
            np.vstack([self.errors_hz, other.errors_hz]),
            np.vstack([self.sigmas_hz, other.sigmas_hz]),
            self.found_events + other.found_events,
        )

    @property
    def found(self) -> float:
        return len(self.errors_hz) / self.due

    @property
    def false_share(self) -> float:
        return self.false / max(self.events, 1)

    @property
    def coverage(self) -> float:
        return float(np.mean(np.abs(self.errors_hz) < 1.96 * self.sigmas_hz))

    @property
    def error_hz(self) -> float:
        """The rms error of the first mode."""
        return rms(self.errors_hz[:, 0])


def judge(
    events: Sequence[Event], landings: Sequence[Landing], apart_s: float, due: Sequence[bool] | None = None
) -> Result:
    """A landing is due if no other is within `apart_s`. An event is false if no landing is."""
    onsets_s, modes = np.array([landing.time_s for landing in landings]), len(landings[0].shift_hz)
    times_s = np.array([event.time_s for event in events] + [math.inf])
    gaps_s = np.diff(onsets_s, prepend=-math.inf, append=math.inf)
    is_due = np.minimum(gaps_s[:-1], gaps_s[1:]) > apart_s if due is None else np.array(due)
    distances_s = np.abs(times_s[:, None] - onsets_s)
    pairs = [
        (events[distances_s[:, n].argmin()], landings[n])
        for n in np.flatnonzero(is_due & (distances_s.min(axis=0) < apart_s)).tolist()
    ]
    return Result(
        int(is_due.sum()),
        len(events),
        int(np.count_nonzero(distances_s[:-1].min(axis=1) > apart_s)),
        np.reshape([np.subtract(event.shift_hz, truth.shift_hz) for event, truth in pairs], (-1, modes)),
        np.reshape([event.sigma_hz for event, _ in pairs], (-1, modes)),
        tuple(event for event, _ in pairs),
    )


def _pair(**both: float) -> list[dict[str, Any]]:
    return [{"f0_hz": 2e7, **both}, {"f0_hz": 5.5e7, **both}]


_BEAM = {"f0_hz": 1.2e7, "q": 6e3, "order": 4, "tc_s": 40e-6, "s_th_per_hz": 3e-17, "kd": 0.7}
_LINES = [
    {"frequency_hz": 60, "swing_hz": 8, "wobble_hz": 0.03, "wobble_s": 3},
    {"frequency_hz": 180, "swing_hz": 3, "wobble_hz": 0.09, "wobble_s": 3},
    {"frequency_hz": 23.7, "swing_hz": 5, "wobble_hz": 0.2, "wobble_s": 1},
    {"frequency_hz": 1.9, "swing_hz": 10},
]
DEVICES = {
    "slow log, one landing in 10 readings": Device(
        _pair(s_th_per_hz=0, flicker=2e-7), 5, 3000, 10, (150, 600), logger=Logger(reading_noise_hz=15)
    ),
    "gated counter": Device(
        [{"s_th_per_hz": 1e-18, "flicker": 1e-9}],
        10,
        12_000,
        50,
        (0.8, 2),
        logger=Logger(gated=True, counter_noise_hz=0.15),
    ),
    "first-order PLL, flicker": Device(
        _pair(s_th_per_hz=2e-17, flicker=1e-7), 2000, 60_000, 400, (25, 100), 8, Logger(bandwidth_hz=40)
    ),
    "PI loop that overshoots": Device(
        _pair(s_th_per_hz=2e-17, flicker=5e-8),
        2000,
        60_000,
        400,
        (20, 300),
        12,
        Logger(bandwidth_hz=50, damping=0.5, zero_hz=50),
    ),
    "third-order loop with a slow tail": Device(
        _pair(s_th_per_hz=2e-17, flicker=1e-7),
        1000,
        40_000,
        300,
        (40, 400),
        4,
        Logger(bandwidth_hz=60, damping=1.3, zero_hz=33, lag_s=3e-4),
    ),
    "second-order PLL, noise after it": Device(
        [{"s_th_per_hz": 0, "flicker": 2e-8}],
        1000,
        60_000,
        500,
        (15, 200),
        14,
        Logger(bandwidth_hz=20, damping=0.6, reading_noise_hz=2),
    ),
    "PLL behind a moving average": Device(
        [{"s_th_per_hz": 1e-16, "flicker": 5e-8}],
        500,
        40_000,
        300,
        (20, 200),
        7,
        Logger(bandwidth_hz=30, averaged=12),
    ),
    "modes that share 90% of their noise": Device(
        _pair(s_th_per_hz=2e-17, flicker=1e-7),
        2000,
        60_000,
        400,
        (35, 100),
        4,
        Logger(bandwidth_hz=80),
        {"shared_noise": 0.9},
    ),
    "log whose noise swings ninefold": Device(
        [{"s_th_per_hz": 5e-17, "flicker": 1e-7}],
        1000,
        400_000,
        2000,
        (50, 100),
        3,
        Logger(bandwidth_hz=50),
        {"noise_swing": 3, "noise_period_s": 400},
    ),
    "lock-in, white noise": Device([_BEAM], 2e4, 160_000, 1500, (20, 100), 7),
    "lock-in, flicker": Device([_BEAM | {"flicker": 2e-7}], 2e4, 160_000, 1500, (30, 60), 7),
    "lock-in, four lines": Device([_BEAM], 2e4, 160_000, 1500, (20, 100), 7, more={"lines": _LINES}),
    "lock-in, pull of 0.7 linewidth": Device([_BEAM | {"pull_hz": 1400}], 2e4, 160_000, 1500, (50, 300), 7),
}


def _blank(logger: Logger | None, **mode: float) -> Device:
    return Device([{"s_th_per_hz": 0.0, **mode}], 1, 10_000, 1, (0, 0), logger=logger)


# Each is of 10,000 seconds.
BLANKS = {
    "white": _blank(Logger(reading_noise_hz=1)),
    "rounded counter": _blank(Logger(reading_noise_hz=1, digit_hz=3)),
    "gated counter": _blank(Logger(counter_noise_hz=1, gated=True), flicker=1e-8),
    "flicker": _blank(Logger(reading_noise_hz=1), flicker=1e-7),
    "wander": _blank(Logger(reading_noise_hz=1), wander_hz2_per_s=2e-3),
    "wander that barely shows": _blank(Logger(reading_noise_hz=1), wander_hz2_per_s=2e-5),
    "PLL": _blank(Logger(bandwidth_hz=0.03), flicker=1e-7, s_th_per_hz=1e-13),
    "lock-in, flicker": _blank(None, f0_hz=1e5, q=1e6, tc_s=1, s_th_per_hz=1e-17, flicker=1e-9),
}
