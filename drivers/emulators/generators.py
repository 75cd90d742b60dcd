"""Emulated RF generators: the SRS SG384, the R&S SMB100A and the two-channel Keysight 33522B."""

import math
import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from drivers.emulators.device import Device, Output
from drivers.emulators.emulator import Emulator, within

_SWITCHES = {"0": 0, "OFF": 0, "1": 1, "ON": 1}
_INFINITY = 9.9e37  # as SCPI writes it


def _dbm(volts_rms: float, load_ohm: float = 50) -> float:
    return 10 * math.log10(volts_rms**2 / load_ohm / 1e-3)


def _volts_rms(dbm: float, load_ohm: float = 50) -> float:
    return math.sqrt(1e-3 * 10 ** (within(dbm, -200, 50) / 10) * load_ohm)


class EmulatedGenerator(Emulator):
    """Its outputs start switched off, and their amplitudes are rms volts into 50 Ω.

    A new frequency is reported at once and played after `switching_s`, at a random phase if `skips_phase`.
    """

    command_ends = b"\r\n"
    reply_end: ClassVar[str] = "\n"
    output_names: ClassVar[Sequence[str]] = ("RF",)
    lowest_hz: ClassVar[float]
    highest_hz: ClassVar[float]
    decimals_of_hz: ClassVar[int]
    switching_s: ClassVar[float]
    defaults: ClassVar[Mapping[str, str]]  # of the settings that are only stored

    def __init__(self, device: Device, *, skips_phase: bool = True, seed: int | None = None) -> None:
        self.device, self.skips_phase = device, skips_phase
        level_v = _volts_rms(round(_dbm(device.nominal_v), 2))
        self.outputs = [Output(10e6, level_v, on=False) for _ in self.output_names]
        self.asked_hz = [output.frequency_hz for output in self.outputs]
        self.settings = [dict(self.defaults) for _ in self.outputs]
        self.errors = 0
        self._phases = np.random.default_rng(seed)

    @abstractmethod
    def _obey(self, command: str) -> str | None: ...

    def answer(self, message: str) -> bytes:
        replies = []
        for command in filter(None, map(str.strip, message.upper().split(";"))):
            try:
                reply = self.identity if command == "*IDN?" else self._obey(command)
            except (KeyError, ValueError):
                self.errors += 1
            else:
                if reply is not None:
                    replies.append(reply)
        return (";".join(replies) + self.reply_end).encode() if replies else b""

    def play(self, frequency_hz: float) -> int | None:
        """Let a free output play this, as if it had done so for long. Say which, if there is one."""
        for channel, output in enumerate(self.outputs):
            if not output.on and self.lowest_hz <= frequency_hz <= self.highest_hz:
                output.frequency_hz = self.asked_hz[channel] = self._rounded_hz(frequency_hz)
                output.on = True
                return channel
        return None

    def tune(self, channel: int, frequency_hz: float) -> None:
        output = self.outputs[channel]
        self.asked_hz[channel] = frequency_hz = self._rounded_hz(frequency_hz)

        def arrive() -> None:
            if self.skips_phase and frequency_hz != output.frequency_hz:
                output.skip_rad += self._phases.uniform(-math.pi, math.pi)
            output.frequency_hz = frequency_hz

        self.device.later(self.switching_s, arrive)

    def _rounded_hz(self, frequency_hz: float) -> float:
        return round(within(frequency_hz, self.lowest_hz, self.highest_hz), self.decimals_of_hz)


class SG384(EmulatedGenerator):
    """Its two connectors share the one frequency, and each covers its own band.

    Outside its band a connector is off, and says so. If it was on, it comes on again with the way back.
    """

    identity = "Stanford Research Systems,SG384,s/n000000,ver1.21.26"
    reply_end = "\r\n"
    output_names = ("N", "BNC")
    lowest_hz, highest_hz, decimals_of_hz = 1e-6, 4.05e9, 6
    switching_s = 6e-3
    defaults: ClassVar = {"MODL": "0", "OFSL": "0.000", "PHAS": "0.0"}
    _bands_hz = ((950e3, 4.05e9), (0.0, 62.5e6))
    _levels_dbm = ((-110, 16.5), (-47, 13))

    @cached_property
    def _waiting(self) -> list[bool]:
        """Whether each connector is off only because the frequency is outside its band."""
        return [False, False]

    def tune(self, channel: int, frequency_hz: float) -> None:
        super().tune(channel, frequency_hz)
        output, (low_hz, high_hz) = self.outputs[channel], self._bands_hz[channel]
        enabled, in_band = output.on or self._waiting[channel], low_hz <= frequency_hz <= high_hz
        output.on, self._waiting[channel] = enabled and in_band, enabled and not in_band

    def play(self, frequency_hz: float) -> int | None:
        reaching = [low_hz <= frequency_hz <= high_hz for low_hz, high_hz in self._bands_hz]
        if any(output.on for output in self.outputs) or not any(reaching):
            return None
        for channel, output in enumerate(self.outputs):
            output.frequency_hz = self.asked_hz[channel] = self._rounded_hz(frequency_hz)
            output.on = channel == reaching.index(True)
        return reaching.index(True)

    def _obey(self, command: str) -> str | None:
        if not (parts := re.fullmatch(r"([A-Z]{4}) *(\?)? *([-+.\dE]*)", command)):
            raise KeyError(command)
        name, query, argument = parts.groups()
        channel = int(name.endswith("L"))
        output = self.outputs[channel]
        match name, query:
            case "FREQ", "?":
                return f"{self.asked_hz[0]:.6f}"
            case "FREQ", _:
                for each in range(len(self.outputs)):
                    self.tune(each, float(argument))
            case "AMPR" | "AMPL", "?":
                return f"{_dbm(output.amplitude_v):.2f}"
            case "AMPR" | "AMPL", _:
                output.amplitude_v = _volts_rms(round(within(float(argument), *self._levels_dbm[channel]), 2))
            case "ENBR" | "ENBL", "?":
                return str(int(output.on))
            case "ENBR" | "ENBL", _:
                within(self.asked_hz[0], *self._bands_hz[channel])
                output.on = bool(_SWITCHES[argument])
            case _, "?":
                return self.settings[0][name]
            case _ if name in self.defaults:
                self.settings[0][name] = argument
            case _:
                raise KeyError(name)
        return None


class _Scpi(EmulatedGenerator):
    """`headers` maps each command's pattern, as the manual prints it, to a short name. # is a channel."""

    headers: ClassVar[Mapping[str, str]]

    @abstractmethod
    def _level(self, channel: int) -> str: ...

    @abstractmethod
    def _set_level(self, channel: int, value: float, unit: str) -> None: ...

    def _number(self, value: float) -> str:
        return f"{value:.15g}"

    def _obey(self, command: str) -> str | None:
        header, _, argument = command.partition(" ")
        name, channel = self._look_up(header.removesuffix("?"))
        if header.endswith("?"):
            return self._query(name, channel)
        self._set(name, channel, argument.strip())
        return None

    def _query(self, name: str, channel: int) -> str:
        if name == "frequency":
            return self._number(self.asked_hz[channel] + self._frequency_offset_hz(channel))
        if name == "output":
            return str(int(self.outputs[channel].on))
        return self._level(channel) if name == "level" else self.settings[channel][name]

    def _set(self, name: str, channel: int, argument: str) -> None:
        if name == "frequency":
            self.tune(channel, float(argument.removesuffix("HZ")) - self._frequency_offset_hz(channel))
        elif name == "output":
            self.outputs[channel].on = bool(_SWITCHES[argument])
        elif name == "level":
            unit = argument.lstrip("+-.0123456789E ")
            self._set_level(
                channel, float(argument.removesuffix(unit)), unit or self.settings[channel]["unit"]
            )
        else:
            self.settings[channel][name] = str(_SWITCHES.get(argument, argument))

    def _frequency_offset_hz(self, channel: int) -> float:
        return float(self.settings[channel].get("frequency offset", 0))

    def _look_up(self, header: str) -> tuple[str, int]:
        for printed, name in self.headers.items():
            # The lower-case end of a keyword and the parts in brackets may be left out.
            pattern = re.sub("[a-z]+", lambda end: f"(?:{end[0].upper()})?", printed)
            pattern = pattern.replace("[", "(?:").replace("]", ")?").replace("#", r"(?P<channel>\d)?")
            if parts := re.fullmatch(pattern, ":" + header.removeprefix(":")):
                return name, int(within(int(parts.groupdict().get("channel") or 1), 1, len(self.outputs))) - 1
        raise KeyError(header)


class SMB100A(_Scpi):
    """Its offsets of level and frequency change what is shown, and not what is played."""

    identity = "Rohde&Schwarz,SMB100A,1406.6000k02/000000,3.1.19.15-3.20.390.24"
    lowest_hz, highest_hz, decimals_of_hz = 9e3, 6e9, 3
    switching_s = 3e-3
    headers: ClassVar = {
        "[:SOURce#]:FREQuency[:CW]": "frequency",
        "[:SOURce#]:FREQuency:MODE": "frequency mode",
        "[:SOURce#]:CORRection[:STATe]": "user correction",
        "[:SOURce#]:FREQuency:MULTiplier": "frequency multiplier",
        "[:SOURce#]:FREQuency:OFFSet": "frequency offset",
        "[:SOURce#]:POWer[:LEVel][:IMMediate][:AMPLitude]": "level",
        "[:SOURce#]:POWer[:LEVel][:IMMediate]:OFFSet": "level offset",
        "[:SOURce#]:POWer:MODE": "level mode",
        "[:SOURce#]:MODulation[:ALL][:STATe]": "modulation",
        "[:SOURce#]:PHASe": "phase",
        ":OUTPut#[:STATe]": "output",
        ":UNIT:POWer": "unit",
    }
    defaults: ClassVar = {
        "frequency mode": "CW",
        "frequency multiplier": "1",
        "frequency offset": "0",
        "level offset": "0",
        "level mode": "CW",
        "modulation": "0",
        "phase": "0",
        "unit": "DBM",
        "user correction": "0",
    }

    def _level(self, channel: int) -> str:
        settings = self.settings[channel]
        dbm = round(_dbm(self.outputs[channel].amplitude_v) + float(settings["level offset"]), 2)
        return self._number(dbm if settings["unit"] == "DBM" else _volts_rms(dbm))

    def _set_level(self, channel: int, value: float, unit: str) -> None:
        if unit not in ("DBM", "V"):
            raise ValueError(unit)
        dbm = (value if unit == "DBM" else _dbm(value)) - float(self.settings[channel]["level offset"])
        self.outputs[channel].amplitude_v = _volts_rms(round(within(dbm, -145, 18), 2))


class Keysight33522B(_Scpi):
    """It shows the voltage that the load it was told of would get, and clips a level that it cannot play."""

    identity = "Agilent Technologies,33522B,MY00000000,4.00-1.19-2.00-58-00"
    output_names = ("1", "2")
    lowest_hz, highest_hz, decimals_of_hz = 1e-6, 30e6, 6
    switching_s = 2e-3
    _extras = ("AM", "FM", "PM", "FSKey", "BPSK", "SUM", "BURSt", "SWEep")
    headers: ClassVar = {
        "[:SOURce#]:FREQuency": "frequency",
        "[:SOURce#]:FREQuency:MODE": "frequency mode",
        "[:SOURce#]:FUNCtion": "function",
        "[:SOURce#]:PHASe": "phase",
        "[:SOURce#]:VOLTage": "level",
        "[:SOURce#]:VOLTage:OFFSet": "offset",
        "[:SOURce#]:VOLTage:UNIT": "unit",
        "[:SOURce#]:COMBine:FEED": "feed",
        "[:SOURce#]:FREQuency:COUPle[:STATe]": "frequency coupling",
        "[:SOURce#]:VOLTage:COUPle[:STATe]": "amplitude coupling",
        "[:SOURce#]:TRACk": "tracking",
        ":OUTPut#": "output",
        ":OUTPut#:LOAD": "load",
        ":OUTPut#:POLarity": "polarity",
        **{f"[:SOURce#]:{extra}:STATe": extra for extra in _extras},
    }
    defaults: ClassVar = {
        "frequency mode": "CW",
        "function": "SIN",
        "phase": "+0.0E+00",
        "offset": "+0.0E+00",
        "unit": "VPP",
        "load": "50",
        "polarity": "NORM",
        "feed": "NONE",
        "tracking": "OFF",
        **dict.fromkeys((*_extras, "frequency coupling", "amplitude coupling"), "0"),
    }

    def _number(self, value: float) -> str:
        return f"{value:+.15E}"

    def _query(self, name: str, channel: int) -> str:
        return self._number(self._load_ohm(channel)) if name == "load" else super()._query(name, channel)

    def _set(self, name: str, channel: int, argument: str) -> None:
        before_hz = self.asked_hz[channel]
        if name == "tracking":
            self.settings[channel][name] = argument  # its reply is a word, unlike those of other switches
        elif name.endswith("coupling"):
            for each in range(len(self.outputs)):
                super()._set(name, each, argument)
        else:
            super()._set(name, channel, argument)
        other, own = 1 - channel, self.settings[channel]
        tracks = any(settings["tracking"] != "OFF" for settings in self.settings)
        if tracks or own["amplitude coupling"] == "1":
            self.outputs[other].amplitude_v = self.outputs[channel].amplitude_v
        if tracks:
            self.tune(other, self.asked_hz[channel])
        elif own["frequency coupling"] == "1":
            self.tune(other, self.asked_hz[other] + self.asked_hz[channel] - before_hz)

    def _load_ohm(self, channel: int) -> float:
        load = self.settings[channel]["load"]
        return _INFINITY if load.startswith("INF") else float(load)

    def _shown_over_played(self, channel: int) -> float:
        return 2 * self._load_ohm(channel) / (self._load_ohm(channel) + 50)

    def _level(self, channel: int) -> str:
        rms_v = self.outputs[channel].amplitude_v * self._shown_over_played(channel)
        shown = {"VRMS": rms_v, "VPP": math.sqrt(8) * rms_v, "DBM": _dbm(rms_v, self._load_ohm(channel))}
        return self._number(float(f"{shown[self.settings[channel]['unit']]:.12g}"))

    def _set_level(self, channel: int, value: float, unit: str) -> None:
        if unit == "DBM":
            rms_v = _volts_rms(value, self._load_ohm(channel))
        else:
            rms_v = float(f"{value:.4g}") / {"VRMS": 1, "VPP": math.sqrt(8)}[unit]
        peak_to_peak_v = math.sqrt(8) * rms_v / self._shown_over_played(channel)
        self.outputs[channel].amplitude_v = min(max(peak_to_peak_v, 1e-3), 10) / math.sqrt(8)
