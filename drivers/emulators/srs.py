"""Stanford Research Systems' SR830, SR860 and SR865A."""

import cmath
import math
import re
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from drivers.emulators.emulator import Emulator, series, within

_EXECUTION_ERROR, _COMMAND_ERROR = 1 << 4, 1 << 5


class _Srs(Emulator):
    """A bad command gets no reply: it only sets a bit of *ESR."""

    command_ends = b"\r\n"
    tc_command, slope_command = "OFLT", "OFSL"
    syntax: ClassVar[str]
    frequency_digits: ClassVar[int]
    internal_reference: ClassVar[tuple[str, int]]
    snap_counts: ClassVar[range]
    snap_codes: ClassVar[Sequence[int]]  # of X, Y, R, θ and the frequency
    _errors = 0

    @abstractmethod
    def _rounded_v(self, amplitude_v: float) -> float: ...

    @abstractmethod
    def _overload_bits(self) -> int: ...

    def _rounded_hz(self, frequency_hz: float) -> float:
        return round(frequency_hz, min(self.frequency_digits - 1 - math.floor(math.log10(frequency_hz)), 4))

    def _replies(self, message: str) -> list[str]:
        replies = []
        for command in filter(None, map(str.strip, message.upper().split(";"))):
            try:
                if not (parts := re.fullmatch(self.syntax, command)):
                    raise KeyError(command)
                if parts["query"]:
                    replies.append(self._query(parts["name"], parts["arguments"] or ""))
                else:
                    self._set(parts["name"], parts["arguments"] or "")
            except KeyError:
                self._errors |= _COMMAND_ERROR
            except ValueError:
                self._errors |= _EXECUTION_ERROR
        return replies

    def _query(self, name: str, arguments: str) -> str:
        match name:
            case "*IDN":
                return self.identity
            case "*ESR":
                errors, self._errors = self._errors, 0
                return str(errors)
            case "LIAS":
                return str(self._overload_bits())
            case "FREQ":
                return f"{self.frequency_hz:.10g}"
            case "SLVL":
                return f"{self.amplitude_v:.6g}"
            case "SNAP":
                z = self.signal_v
                values = (z.real, z.imag, abs(z), math.degrees(cmath.phase(z)), self.frequency_hz)
                codes = [int(code) for code in arguments.split(",")]
                if len(codes) not in self.snap_counts:
                    raise ValueError(arguments)
                return ",".join(f"{values[self.snap_codes.index(code)]:.6g}" for code in codes)
        return str(self.settings[name])

    def _set(self, name: str, argument: str) -> None:
        if name == "FREQ":
            source, internal = self.internal_reference
            if self.settings[source] != internal:
                raise ValueError(argument)
            self.tune(float(argument))
        elif name == "SLVL":
            self.amplitude_v = self._rounded_v(float(argument))
        else:
            self.choose(name, int(argument))


class SR830(_Srs):
    """Seen through an Ethernet adapter on its GPIB port, or with `on_rs232` on its serial port."""

    identity = "Stanford_Research_Systems,SR830,s/n00000,ver1.07"
    highest_hz = 102e3
    frequency_digits = 5
    time_constants_s = series((1, 3), -5, 20)
    choices: ClassVar = {
        "FMOD": (1, range(2)),
        "HARM": (1, range(1, 20000)),
        "OUTX": (1, range(2)),
        "SENS": (26, range(27)),
        "SYNC": (0, range(2)),
    }
    syntax = r"(?P<name>[*A-Z]{4})(?P<query>\?)?(?P<arguments>[^?]*)"
    internal_reference = ("FMOD", 1)
    snap_counts, snap_codes = range(2, 7), (1, 2, 3, 4, 9)
    on_rs232 = False

    def answer(self, message: str) -> bytes:
        replies = self._replies(message.replace(" ", ""))
        if self.settings["OUTX"] != (0 if self.on_rs232 else 1):
            return b""
        return "".join(reply + ("\r" if self.on_rs232 else "\n") for reply in replies).encode()

    def _rounded_v(self, amplitude_v: float) -> float:
        return round(within(amplitude_v, 0.004, 5) * 500) / 500

    def _overload_bits(self) -> int:
        peak_v, full_scale_v = self._take_peak_v(), series((2, 5, 10), -9, 27)[self.settings["SENS"]]
        return (peak_v > 1) << 0 | (peak_v > full_scale_v) << 2


class SR860(_Srs):
    """Seen on its raw TCP port."""

    identity = "Stanford_Research_Systems,SR860,000000,V1.51"
    greeting = b"Welcome to the lock-in's remote interface\r\n"
    highest_hz = 500e3
    frequency_digits = 6
    time_constants_s = series((1, 3), -6, 22)
    choices: ClassVar = {
        "ADVFILT": (0, range(2)),
        "HARM": (1, range(1, 100)),
        "IRNG": (0, range(5)),
        "RSRC": (0, range(4)),
        "SYNC": (0, range(2)),
    }
    # A space must precede the arguments, and must not precede the question mark.
    syntax = r"(?P<name>[*A-Z]+)(?P<query>\?)?(?: +(?P<arguments>[^?]*))?"
    internal_reference = ("RSRC", 0)
    snap_counts, snap_codes = range(2, 4), (0, 1, 2, 3, 15)

    def answer(self, message: str) -> bytes:
        replies = self._replies(message)
        return (";".join(replies) + "\n").encode() if replies else b""

    def _rounded_v(self, amplitude_v: float) -> float:
        return round(float(f"{within(amplitude_v, 1e-9, 2):.3g}"), 9)

    def _overload_bits(self) -> int:
        return (self._take_peak_v() > (1, 0.3, 0.1, 0.03, 0.01)[self.settings["IRNG"]]) << 4


class SR865A(SR860):
    identity = "Stanford_Research_Systems,SR865A,000000,V1.51"
    highest_hz = 4e6
