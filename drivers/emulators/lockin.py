"""What every emulated lock-in has: a reference, a demodulator, and numbered settings."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from akfcore.errors import InputError
from drivers.emulators.device import Device, Output, Signal
from drivers.emulators.emulator import Emulator, within
from drivers.simulator.config import Simulation

# No manual gives these for every model. They are only meant to be awkward in a realistic way.
_REFERENCE_RESPONSE_S = 1e-3  # of the loop that follows an external reference
_UNLOCKED_RAD = 0.5  # a larger error of that loop counts as an unlock
_FREE_RUNNING_HZ = 7.0  # its error in frequency when there is no reference


class EmulatedLockIn(Emulator):
    """It starts on its internal reference, driving the device from its own oscillator if that can."""

    lowest_hz: ClassVar[float] = 1e-3
    highest_hz: ClassVar[float]
    frequency_digits: ClassVar[int]
    time_constants_s: ClassVar[Sequence[float]]
    orders: ClassVar[Sequence[int]] = (1, 2, 3, 4)
    tc_command: ClassVar[str]
    slope_command: ClassVar[str]
    harmonic_command: ClassVar[str]
    harmonics: ClassVar[Sequence[int]]  # by the number in that command
    reference_command: ClassVar[str]
    internal: ClassVar[int]
    external: ClassVar[int]
    auxiliary_numbers: ClassVar[range] = range(1, 5)  # of its auxiliary outputs, in the commands
    # For each other numbered setting: its first value, and the values that it accepts.
    choices: ClassVar[Mapping[str, tuple[int, range]]]

    def __init__(self, simulation: Simulation, clock: Callable[[], float] = time.perf_counter) -> None:
        mode = simulation.modes[0]
        self.device = Device(simulation, clock, self._detect)
        self.rig = self.device.rig
        self.oscillator: Output = self.device.drive
        self.phase_deg = 0.0
        self.signal_v = 0j
        self.auxiliary_v = dict.fromkeys(map(str, self.auxiliary_numbers), 0.0)
        self._flicker = np.random.default_rng(simulation.seed)
        self._slip_rad = self._lag_rad = self._peak_v = 0.0
        self._was_unlocked = False
        self._ranges = {name: accepted for name, (_, accepted) in self.choices.items()} | {
            self.tc_command: range(len(self.time_constants_s)),
            self.slope_command: range(len(self.orders)),
            self.harmonic_command: range(self.harmonics.index(1), len(self.harmonics)),
        }
        self.settings = {name: first for name, (first, _) in self.choices.items()}
        self.settings[self.slope_command] = self.orders.index(min(max(mode.order, 1), 4))
        self.settings[self.harmonic_command] = self.harmonics.index(1)
        nearest_s = min(self.time_constants_s, key=lambda tc_s: abs(math.log(tc_s / mode.tc_s)))
        self.choose(self.tc_command, self.time_constants_s.index(nearest_s))
        self.tune(min(max(mode.f0_hz, self.lowest_hz), self.highest_hz))
        self.device.catch_up()

    @abstractmethod
    def _rounded_hz(self, frequency_hz: float) -> float: ...

    @abstractmethod
    def _offset_v(self) -> complex:
        """What the offsets of X and Y take away from a reading."""

    def choose(self, name: str, value: int) -> None:
        if value not in self._ranges[name]:
            raise ValueError(value)
        self.settings[name] = value
        self.rig.set_filter(0, *self._filter)

    def tune(self, frequency_hz: float) -> None:
        self.oscillator.frequency_hz = self._rounded_hz(within(frequency_hz, self.lowest_hz, self.highest_hz))

    def drive_device(self, frequency_hz: float, harmonic: int = 1) -> None:
        """Set the front panel to read this frequency, with a force at that harmonic of the oscillator."""
        if not harmonic * self.lowest_hz <= frequency_hz <= self.highest_hz:
            raise InputError(
                f"This instrument reads a mode of at least {harmonic * self.lowest_hz:g} Hz and at most "
                f"{self.highest_hz:g} Hz: change simulator.modes, or mix the signal down."
            )
        self.device.multiple = harmonic
        self.choose(self.harmonic_command, self.harmonics.index(harmonic))
        self.tune(frequency_hz / harmonic)

    def follow_reference(self, harmonic: int = 1) -> None:
        """Set the front panel for an external reference."""
        self.choose(self.reference_command, self.external)
        self.choose(self.harmonic_command, self.harmonics.index(harmonic))

    @property
    def amplitude_v(self) -> float:
        return self.oscillator.amplitude_v

    @amplitude_v.setter
    def amplitude_v(self, amplitude_v: float) -> None:
        self.oscillator.amplitude_v = amplitude_v

    @property
    def harmonic(self) -> int:
        return self.harmonics[self.settings[self.harmonic_command]]

    @property
    def is_internal(self) -> bool:
        return self.settings[self.reference_command] == self.internal

    @property
    def unlocked(self) -> bool:
        if self.is_internal:
            return False
        return self._external_hz is None or abs(self._lag_rad) > _UNLOCKED_RAD

    @property
    def _filter(self) -> tuple[int, float]:
        order, tc = self.settings[self.slope_command], self.settings[self.tc_command]
        return self.orders[order], self.time_constants_s[tc]

    @property
    def _external_hz(self) -> float | None:
        reference_hz = self.device.reference_hz
        return reference_hz if reference_hz and self.lowest_hz <= reference_hz <= self.highest_hz else None

    def _shown_hz(self) -> float:
        """An external reference is measured, so that the last digit flickers. With none it reads 0."""
        if self.is_internal:
            return self.oscillator.frequency_hz
        if self._external_hz is None:
            return 0.0
        digit_hz = 10.0 ** (math.floor(math.log10(self._external_hz)) + 1 - self.frequency_digits)
        return self._rounded_hz(self._external_hz + 0.9 * digit_hz * self._flicker.uniform(-1, 1))

    def _detect(self, signal: Signal) -> None:
        """The simulator has filtered the envelope already. It remains to compare it with the reference."""
        elapsed_s = signal.interval_s * np.arange(1, signal.envelope_v.size + 1)
        reference_hz = self.oscillator.frequency_hz if self.is_internal else self._external_hz
        beat_hz = signal.carrier_hz - self.harmonic * reference_hz if reference_hz else _FREE_RUNNING_HZ
        if self.is_internal:
            self._slip_rad += signal.skip_rad  # nothing tells the lock-in of it, so it stays
        else:
            self._lag_rad = math.remainder(self._lag_rad + signal.skip_rad, math.tau)
        if not beat_hz and (self.device.drive is self.oscillator or not self.is_internal):
            self._slip_rad = 0.0  # the reference is tied to the drive again
        self._was_unlocked |= self.unlocked
        lag_rad = self._lag_rad * np.exp(-elapsed_s / _REFERENCE_RESPONSE_S)
        slip_rad = self._slip_rad + math.tau * beat_hz * elapsed_s
        self._lag_rad, self._slip_rad = float(lag_rad[-1]), math.remainder(slip_rad[-1], math.tau)
        order, tc_s = self._filter
        gain = (1 + 1j * math.tau * beat_hz * tc_s) ** -order
        turn = np.exp(1j * (slip_rad + lag_rad - math.radians(self.phase_deg)))
        self._peak_v = max(self._peak_v, abs(signal.envelope_v).max())
        self._show(signal.envelope_v * gain * turn - self._offset_v())

    def _show(self, readings_v: NDArray[np.complex128]) -> None:
        self.signal_v = complex(readings_v[-1])

    def _take_peak_v(self) -> float:
        """The largest signal since the last call, as a latching overload flag sees it."""
        peak_v, self._peak_v = max(self._peak_v, abs(self.signal_v)), 0.0
        return peak_v

    def _take_unlock(self) -> bool:
        """Whether the reference was unlocked since the last call."""
        was_unlocked, self._was_unlocked = self._was_unlocked or self.unlocked, False
        return was_unlocked


def series(mantissas: Sequence[int], first_exponent: int, count: int) -> tuple[float, ...]:
    """A table that runs 1, 3, 10, 30 or 1, 2, 5, 10."""
    return tuple(
        float(f"{mantissas[index % len(mantissas)]}e{first_exponent + index // len(mantissas)}")
        for index in range(count)
    )
