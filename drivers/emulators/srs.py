"""Stanford Research Systems' SR830, SR844, SR860 and SR865A."""

import cmath
import math
import re
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from drivers.emulators.emulator import within
from drivers.emulators.lockin import EmulatedLockIn, series
from drivers.emulators.stream import STREAM_SETTINGS, Streamer, fastest_rate_hz

_EXECUTION_ERROR, _COMMAND_ERROR = 1 << 4, 1 << 5


class _Srs(EmulatedLockIn):
    """A bad command gets no reply: it only sets a bit of *ESR."""

    command_ends = b"\r\n"
    tc_command, slope_command, harmonic_command = "OFLT", "OFSL", "HARM"
    auxiliary_command: ClassVar[str] = "AUXV"
    syntax: ClassVar[str]
    snap_counts: ClassVar[range]
    snap_codes: ClassVar[Sequence[int]]  # of X, Y, R, θ and the frequency
    _errors = 0

    @abstractmethod
    def _status_bits(self) -> int: ...

    @cached_property
    def offsets_percent(self) -> list[float]:
        """Of the full scale, for X and Y."""
        return [0.0, 0.0]

    def _rounded_hz(self, frequency_hz: float) -> float:
        return round(frequency_hz, min(self.frequency_digits - 1 - math.floor(math.log10(frequency_hz)), 4))

    def _replies(self, message: str) -> list[str]:
        replies = []
        for command in filter(None, map(str.strip, message.upper().split(";"))):
            try:
                if not (parts := re.fullmatch(self.syntax, command)):
                    raise KeyError(command)
                arguments = [argument.strip() for argument in (parts["arguments"] or "").split(",")]
                if parts["query"]:
                    replies.append(self._query(parts["name"], arguments))
                else:
                    self._set(parts["name"], arguments)
            except KeyError:
                self._errors |= _COMMAND_ERROR
            except ValueError:
                self._errors |= _EXECUTION_ERROR
        return replies

    def _query(self, name: str, arguments: list[str]) -> str:
        match name:
            case "*IDN":
                return self.identity
            case "*ESR":
                errors, self._errors = self._errors, 0
                return str(errors)
            case "LIAS":
                return str(self._status_bits())
            case "FREQ":
                return f"{self._shown_hz():.10g}"
            case "PHAS":
                return f"{self.phase_deg:.6g}"
            case self.auxiliary_command:
                return f"{self.auxiliary_v[arguments[0]]:.3f}"
            case "SNAP":
                z = self.signal_v
                values = (z.real, z.imag, abs(z), math.degrees(cmath.phase(z)), self._shown_hz())
                if len(arguments) not in self.snap_counts:
                    raise ValueError(arguments)
                return ",".join(f"{values[self.snap_codes.index(int(code))]:.6g}" for code in arguments)
        return str(self.settings[name])

    def _set(self, name: str, arguments: list[str]) -> None:
        if name == self.auxiliary_command and arguments[0] in self.auxiliary_v:
            output, volts = arguments
            self.auxiliary_v[output] = within(float(volts), -10.5, 10.5)
            return
        (argument,) = arguments
        if name == "FREQ":
            if not self.is_internal:
                raise ValueError(argument)
            self.tune(float(argument))
        elif name == "PHAS":
            self.phase_deg = math.remainder(within(float(argument), -360, 360), 360)
        else:
            self.choose(name, int(argument))


class _OlderSrs(_Srs):
    """Seen through an Ethernet adapter on its GPIB port, or with `on_rs232` on its serial port."""

    syntax = r"(?P<name>[*A-Z]{4})(?P<query>\?)?(?P<arguments>[^?]*)"
    reference_command, internal, external = "FMOD", 1, 0
    snap_counts = range(2, 7)
    sensitivities_v: ClassVar[Sequence[float]]
    on_rs232 = False

    def answer(self, message: str) -> bytes:
        replies = self._replies(message.replace(" ", ""))
        if self.settings["OUTX"] != (0 if self.on_rs232 else 1):
            return b""
        return "".join(reply + ("\r" if self.on_rs232 else "\n") for reply in replies).encode()

    @property
    def _full_scale_v(self) -> float:
        return self.sensitivities_v[self.settings["SENS"]]

    def _offset_v(self) -> complex:
        return complex(*self.offsets_percent) / 100 * self._full_scale_v


class SR830(_OlderSrs):
    identity = "Stanford_Research_Systems,SR830,s/n00000,ver1.07"
    highest_hz = 102e3
    frequency_digits = 5
    time_constants_s = series((1, 3), -5, 20)
    sensitivities_v = series((2, 5, 10), -9, 27)
    harmonics = range(20000)
    choices: ClassVar = {
        "FMOD": (1, range(2)),
        "ICPL": (0, range(2)),
        "ILIN": (0, range(4)),
        "ISRC": (0, range(4)),
        "OUTX": (1, range(2)),
        "RMOD": (1, range(3)),
        "SENS": (26, range(27)),
        "SYNC": (0, range(2)),
    }
    snap_codes = (1, 2, 3, 4, 9)

    def _query(self, name: str, arguments: list[str]) -> str:
        match name, arguments:
            case "SLVL", _:
                return f"{self.amplitude_v:.6g}"
            case "OEXP", ["1" | "2" as channel]:
                return f"{self.offsets_percent[int(channel) - 1]:.2f},0"
        return super()._query(name, arguments)

    def _set(self, name: str, arguments: list[str]) -> None:
        match name, arguments:
            case "SLVL", [volts]:
                self.amplitude_v = round(within(float(volts), 0.004, 5) * 500) / 500
            case "OEXP", ["1" | "2" as channel, percent, "0"]:
                self.offsets_percent[int(channel) - 1] = within(float(percent), -105, 105)
            case _:
                super()._set(name, arguments)

    def _status_bits(self) -> int:
        peak_v = self._take_peak_v()
        return (peak_v > 1) << 0 | (peak_v > self._full_scale_v) << 2 | self._take_unlock() << 3


class SR844(_OlderSrs):
    """Its reference output is a square wave of fixed size, so it has no command for an amplitude.

    At 2F, the frequency in its commands is the one that it detects, and the reference is half of that.
    """

    identity = "Stanford_Research_Systems,SR844,s/n00000,ver1.005"
    lowest_hz, highest_hz = 25e3, 200e6
    frequency_digits = 3
    time_constants_s = series((1, 3), -4, 18)
    sensitivities_v = series((1, 3), -7, 15)
    orders = (0, 1, 2, 3, 4)
    harmonics = (1, 2)
    choices: ClassVar = {
        "DRAT": (0, range(3)),
        "FMOD": (1, range(2)),
        "INPZ": (0, range(2)),
        "OUTX": (1, range(2)),
        "REFZ": (0, range(2)),
        "SENS": (14, range(15)),
        "WRSV": (1, range(3)),
    }
    snap_codes = (1, 2, 3, 5, 8)
    auxiliary_command, auxiliary_numbers = "AUXO", range(1, 3)

    def _rounded_hz(self, frequency_hz: float) -> float:
        return super()._rounded_hz(self.harmonic * frequency_hz) / self.harmonic

    def _shown_hz(self) -> float:
        return self.harmonic * super()._shown_hz()

    def _query(self, name: str, arguments: list[str]) -> str:
        match name, arguments:
            case "DOFF", ["1" | "2" as channel, "0"]:
                return f"{self.offsets_percent[int(channel) - 1]:.2f}"
        return super()._query(name, arguments)

    def _set(self, name: str, arguments: list[str]) -> None:
        match name, arguments:
            case "DOFF", ["1" | "2" as channel, "0", percent]:
                self.offsets_percent[int(channel) - 1] = within(float(percent), -110, 110)
            case "FREQ", [detected_hz]:
                super()._set(name, [str(within(float(detected_hz), 0, self.highest_hz) / self.harmonic)])
            case "HARM", ["0" | "1" as code] if self.is_internal:
                reference_hz = self._shown_hz() / self.harmonics[int(code)]
                self.oscillator.frequency_hz = within(reference_hz, self.lowest_hz, self.highest_hz)
                super()._set(name, arguments)
            case _:
                super()._set(name, arguments)

    def _status_bits(self) -> int:
        peak_v = self._take_peak_v()
        return self._take_unlock() << 0 | (peak_v > 1) << 4 | (peak_v > self._full_scale_v) << 6


class SR860(_Srs):
    """Seen on its raw TCP port. Unlike the real one, it also takes STREAM ON there."""

    identity = "Stanford_Research_Systems,SR860,000000,V1.51"
    greeting = b"Welcome to the lock-in's remote interface\r\n"
    highest_hz = 500e3
    frequency_digits = 6
    time_constants_s = series((1, 3), -6, 22)
    harmonics = range(100)
    reference_command, internal, external = "RSRC", 0, 1
    choices: ClassVar = {
        "ADVFILT": (0, range(2)),
        "ICPL": (0, range(2)),
        "IRNG": (0, range(5)),
        "ISRC": (0, range(2)),
        "IVMD": (0, range(2)),
        "RSRC": (0, range(4)),
        "SCNENBL": (0, range(2)),
        "SYNC": (0, range(2)),
        **STREAM_SETTINGS,
    }
    # A space must precede the arguments, and must not precede the question mark.
    syntax = r"(?P<name>[*A-Z]+)(?P<query>\?)?(?: +(?P<arguments>[^?]*))?"
    snap_counts, snap_codes = range(2, 4), (0, 1, 2, 3, 15)
    auxiliary_numbers = range(4)
    dc_level_v = 0.0

    @cached_property
    def streamer(self) -> Streamer:
        return Streamer(self.rig)

    @cached_property
    def offsets_on(self) -> list[int]:
        return [0, 0]

    @cached_property
    def ratios_on(self) -> list[int]:
        return [0, 0]

    def answer(self, message: str) -> bytes:
        replies = self._replies(message)
        return (";".join(replies) + "\n").encode() if replies else b""

    def _query(self, name: str, arguments: list[str]) -> str:
        match name, arguments:
            case "SLVL", _:
                return f"{self.amplitude_v:.6g}"
            case "SOFF", _:
                return f"{self.dc_level_v:.6g}"
            case "COFA", ["0" | "1" as channel]:
                return str(self.offsets_on[int(channel)])
            case "COFP", ["0" | "1" as channel]:
                return f"{self.offsets_percent[int(channel)]:.2f}"
            case "CRAT", ["0" | "1" as channel]:
                return str(self.ratios_on[int(channel)])
            case "STREAM", _:
                return str(int(self.streamer.on))
            case "STREAMRATEMAX", _:
                return f"{fastest_rate_hz(self._filter[1]):.10g}"
        return super()._query(name, arguments)

    def _set(self, name: str, arguments: list[str]) -> None:
        match name, arguments:
            case "SLVL", [volts]:
                self.amplitude_v = round(float(f"{within(float(volts), 1e-9, 2):.3g}"), 9)
            case "SOFF", [volts]:
                self.dc_level_v = within(float(volts), -5, 5)
            case "COFA", ["0" | "1" as channel, "0" | "1" as on]:
                self.offsets_on[int(channel)] = int(on)
            case "COFP", ["0" | "1" as channel, percent]:
                self.offsets_percent[int(channel)] = within(float(percent), -999.99, 999.99)
            case "CRAT", ["0" | "1" as channel, "0" | "1" as on]:
                self.ratios_on[int(channel)] = int(on)
            case "STREAM", ["ON" | "1"]:
                self.streamer.start(self.settings, self._filter[1])
            case "STREAM", ["OFF" | "0"]:
                self.streamer.stop()
            case _:
                super()._set(name, arguments)

    def _offset_v(self) -> complex:
        """The sensitivity stays at 1 V."""
        x, y = (on * percent / 100 for on, percent in zip(self.offsets_on, self.offsets_percent, strict=True))
        return complex(x, y)

    def _show(self, readings_v: NDArray[np.complex128]) -> None:
        super()._show(readings_v)
        self.streamer.add(readings_v, self._input_range_v, self.unlocked)

    @property
    def _input_range_v(self) -> float:
        """The ranges are peak values, and the readings rms."""
        return (1, 0.3, 0.1, 0.03, 0.01)[self.settings["IRNG"]] / math.sqrt(2)

    def _status_bits(self) -> int:
        return self._take_unlock() << 3 | (self._take_peak_v() > self._input_range_v) << 4


class SR865A(SR860):
    identity = "Stanford_Research_Systems,SR865A,000000,V1.51"
    highest_hz = 4e6
