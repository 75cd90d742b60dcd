"""What every emulated lock-in has: a resonator that lives on between commands, and numbered settings."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

from akfcore.errors import InputError
from drivers.simulator.config import Simulation
from drivers.simulator.rig import SimulatedRig

_INTERNAL_RATE_HZ = 20e3
_LONGEST_CATCH_UP_S = 10.0  # a computer that slept does not replay the night


class Emulator(ABC):
    """A bad command raises KeyError, and a bad argument ValueError: each model reports them its own way."""

    identity: ClassVar[str]
    greeting: ClassVar[bytes] = b""
    command_ends: ClassVar[bytes]
    highest_hz: ClassVar[float]
    time_constants_s: ClassVar[Sequence[float]]
    tc_command: ClassVar[str]
    slope_command: ClassVar[str]
    # For each other numbered setting: its first value, and the values that it accepts.
    choices: ClassVar[Mapping[str, tuple[int, range]]]

    def __init__(self, simulation: Simulation, clock: Callable[[], float] = time.perf_counter) -> None:
        mode = simulation.modes[0]
        if len(simulation.modes) > 1 or mode.f0_hz > self.highest_hz:
            raise InputError(
                f"This instrument drives one mode of at most {self.highest_hz:g} Hz: change simulator.modes."
            )
        self.rig = SimulatedRig(simulation.replace(sample_rate_hz=_INTERNAL_RATE_HZ, write_latency_s=0))
        self._ranges = {name: accepted for name, (_, accepted) in self.choices.items()}
        self._ranges |= {self.tc_command: range(len(self.time_constants_s)), self.slope_command: range(4)}
        self.settings = {name: first for name, (first, _) in self.choices.items()}
        self.settings[self.slope_command] = min(max(mode.order, 1), 4) - 1
        nearest_s = min(self.time_constants_s, key=lambda tc_s: abs(math.log(tc_s / mode.tc_s)))
        self.choose(self.tc_command, self.time_constants_s.index(nearest_s))
        self.tune(mode.f0_hz)
        self.signal_v = complex(self.rig.advance(1).signal[0, -1])
        self._peak_v = 0.0
        self._clock = clock
        self._origin_s = clock() - self.rig.time_s

    @abstractmethod
    def answer(self, message: str) -> bytes:
        """The bytes that one message brings forth, with their terminators."""

    @abstractmethod
    def _rounded_hz(self, frequency_hz: float) -> float: ...

    def catch_up(self) -> None:
        """Let the resonator live until now."""
        behind_s = self._clock() - self._origin_s - self.rig.time_s
        self._origin_s += max(behind_s - _LONGEST_CATCH_UP_S, 0)
        if (samples := round(min(behind_s, _LONGEST_CATCH_UP_S) * _INTERNAL_RATE_HZ)) > 0:
            signal_v = self.rig.advance(samples).signal[0]
            self.signal_v = complex(signal_v[-1])
            self._peak_v = max(self._peak_v, abs(signal_v).max())

    def choose(self, name: str, value: int) -> None:
        if value not in self._ranges[name]:
            raise ValueError(value)
        self.settings[name] = value
        tc_s = self.time_constants_s[self.settings[self.tc_command]]
        self.rig.set_filter(0, self.settings[self.slope_command] + 1, tc_s)

    def tune(self, frequency_hz: float) -> None:
        self.frequency_hz = self._rounded_hz(within(frequency_hz, 1e-3, self.highest_hz))
        self.rig.set_drive(0, self.frequency_hz)

    @property
    def amplitude_v(self) -> float:
        return self.rig.modes[0].drive_amplitude_v

    @amplitude_v.setter
    def amplitude_v(self, amplitude_v: float) -> None:
        self.rig.modes[0].drive_amplitude_v = amplitude_v

    def _take_peak_v(self) -> float:
        """The largest signal since the last call, as a latching overload flag sees it."""
        peak_v, self._peak_v = max(self._peak_v, abs(self.signal_v)), 0.0
        return peak_v


def within(value: float, lowest: float, highest: float) -> float:
    if not lowest <= value <= highest:
        raise ValueError(value)
    return value


def series(mantissas: Sequence[int], first_exponent: int, count: int) -> tuple[float, ...]:
    """A table that runs 1, 3, 10, 30 or 1, 2, 5, 10."""
    return tuple(
        float(f"{mantissas[index % len(mantissas)]}e{first_exponent + index // len(mantissas)}")
        for index in range(count)
    )
