"""Signal Recovery's 7270. Its FIR output filter is stood in for by RC stages."""

import re
from functools import cached_property
from typing import ClassVar

from drivers.emulators.emulator import within
from drivers.emulators.lockin import EmulatedLockIn, series

_COMPLETE, _BAD_COMMAND, _BAD_PARAMETER, _UNLOCKED, _OUTPUT_OVERLOAD, _INPUT_OVERLOAD = 1, 2, 4, 8, 16, 64
_SHORTEST_SLOW_TC = 8  # 5 ms: anything shorter needs the fast mode
_SENSITIVITIES_V = series((1, 2, 5), -9, 28)


class SignalRecovery7270(EmulatedLockIn):
    """Every command is answered: as on port 50000, or with `ends_in_cr` as on port 50001."""

    identity = "7270"
    command_ends = b"\0"
    highest_hz = 250e3
    frequency_digits = 6  # of a measured reference
    time_constants_s = series((1, 2, 5), -5, 31)
    harmonics = range(128)
    tc_command, slope_command, harmonic_command = "TC", "SLOPE", "REFN"
    reference_command, internal, external = "IE", 0, 2
    choices: ClassVar = {
        "FASTMODE": (1, range(2)),
        "IE": (0, range(3)),
        "IMODE": (0, range(3)),
        "NOISEMODE": (0, range(2)),
        "SEN": (27, range(1, 28)),
        "SYNC": (0, range(3)),
        "VMODE": (1, range(4)),
    }
    ends_in_cr = False
    _errors = 0

    @cached_property
    def offsets(self) -> dict[str, tuple[int, int]]:
        """Whether each is on, and its size in 1/10000 of full scale."""
        return {"XOF": (0, 0), "YOF": (0, 0)}

    def answer(self, message: str) -> bytes:
        reply, errors = "", 0
        try:
            if not (parts := re.fullmatch(r"([A-Z]+)(\.?) *(.*)", message.strip().upper())):
                raise KeyError(message)
            if parts[1] + parts[2] == "DAC." and parts[3] in self.auxiliary_v:
                reply = f"{self.auxiliary_v[parts[3]]:+.4E}"
            elif parts[3]:
                self._set(parts[1] + parts[2], parts[3])
            else:
                reply = self._query(parts[1] + parts[2])
        except KeyError:
            errors = _BAD_COMMAND
        except ValueError:
            errors = _BAD_PARAMETER
        self._errors = errors
        if self.ends_in_cr:
            return reply.encode() + b"\r"
        return (reply and reply + "\n").encode() + bytes([0, self._status(), self._overloads()])

    def _rounded_hz(self, frequency_hz: float) -> float:
        return round(frequency_hz, 3)

    def _offset_v(self) -> complex:
        x, y = (on * counts for on, counts in self.offsets.values())
        return complex(-x, y) / 10000 * _SENSITIVITIES_V[self.settings["SEN"]]

    def _query(self, name: str) -> str:
        """A dot selects floating point. Without it, numbers are in mHz, µV or 1/10000 of full scale."""
        z = self.signal_v.conjugate()  # this make counts phase the other way
        match name:
            case "ID":
                return self.identity
            case "ST":
                return str(self._status())
            case "N":
                return str(self._overloads())
            case "XY.":
                return f"{z.real:+.4E},{z.imag:+.4E}"
            case "XY":
                counts = z * 10000 / _SENSITIVITIES_V[self.settings["SEN"]]
                return f"{counts.real:.0f},{counts.imag:.0f}"
            case "OF.":
                return f"{self.oscillator.frequency_hz:+.8E}"
            case "OF":
                return f"{self.oscillator.frequency_hz * 1e3:.0f}"
            case "OA.":
                return f"{self.amplitude_v:+.6E}"
            case "OA":
                return f"{self.amplitude_v * 1e6:.0f}"
            case "FRQ.":
                return f"{self._shown_hz():+.8E}"
            case "REFP.":
                return f"{-self.phase_deg:+.5E}"
            case "XOF" | "YOF":
                return "{},{}".format(*self.offsets[name])
            case "TC.":
                return f"{self.time_constants_s[self.settings['TC']]:+.1E}"
        return str(self.settings[name])

    def _set(self, name: str, argument: str) -> None:
        if name in ("OF.", "OF"):
            self.tune(float(argument) if name == "OF." else int(argument) / 1e3)
        elif name in ("OA.", "OA"):
            self.amplitude_v = round(
                within(float(argument) if name == "OA." else int(argument) / 1e6, 0, 5), 6
            )
        elif name == "REFP.":
            self.phase_deg = -within(float(argument), -360, 360)
        elif name == "DAC." and argument[0] in self.auxiliary_v:
            output, volts = argument.split()
            self.auxiliary_v[output] = within(float(volts), -10, 10)
        elif name in self.offsets:
            on, counts = map(int, argument.split())
            self.offsets[name] = on, counts
        elif name == "FASTMODE":
            self.choose(name, int(argument))
            if self.settings[name]:
                self.choose("SLOPE", min(self.settings["SLOPE"], 1))
            else:
                self.choose("TC", max(self.settings["TC"], _SHORTEST_SLOW_TC))
        else:
            fast, value = self.settings["FASTMODE"], int(argument)
            if (name == "TC" and not fast and value < _SHORTEST_SLOW_TC) or (
                name == "SLOPE" and fast and value > 1
            ):
                raise ValueError(argument)
            self.choose(name, value)

    def _overloads(self) -> int:
        limit_v = 3 * _SENSITIVITIES_V[self.settings["SEN"]]
        return (abs(self.signal_v.real) > limit_v) | (abs(self.signal_v.imag) > limit_v) << 1

    def _status(self) -> int:
        overloads = _OUTPUT_OVERLOAD * bool(self._overloads()) | _INPUT_OVERLOAD * (abs(self.signal_v) > 2.5)
        return _COMPLETE | self._errors | _UNLOCKED * self.unlocked | overloads
