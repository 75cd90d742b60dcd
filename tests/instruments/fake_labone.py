"""A stand-in for LabOne's data server, under the real toolkit, with the simulated rig behind it."""

import json
import math
from dataclasses import dataclass

import numpy as np
from zhinst.core import errors

from drivers.simulator.rig import SimulatedRig

SERIAL = "dev1234"


@dataclass(frozen=True)
class Hardware:
    clock_hz: int
    highest_hz: float
    outputs: int
    base: tuple[int, int, tuple[tuple[int, ...], ...]]  # demodulators, oscillators, each output's mixers
    upgraded: tuple[str, int]  # the option, and how many of each it gives


HARDWARE = {
    "MFLI": Hardware(60_000_000, 5e6, 1, (2, 1, ((1,),)), ("MD", 4)),
    "UHFLI": Hardware(1_800_000_000, 600e6, 2, (8, 2, ((3,), (7,))), ("MF", 8)),
    "HF2LI": Hardware(210_000_000, 50e6, 2, (6, 2, ((6,), (7,))), ("MFK", 6)),
}


class FakeLabOne:
    """Called like ziDAQServer, it returns itself. Time passes only within polls.

    The rig's mode i is driven by `mixers[i]`, an (output, mixer) pair, and seen by `demodulators[i]` if that
    shares the mixer's oscillator.
    """

    def __init__(self, simulation, model="MFLI", *, option=False):
        self.model, self.hardware = model, HARDWARE.get(model, HARDWARE["MFLI"])
        self.rig = SimulatedRig(simulation)
        self.options = self.hardware.upgraded[0] + "\nPID" if option else ""
        self.writes, self.calls, self.opened_with = [], [], []
        self.connected, self.subscribed = False, set()
        self.failure = None  # raised by every call
        self.in_use = self.other_release = False
        self.meddle = lambda data: data  # may alter what a poll returns
        self._tick = 2**60 + 1  # beyond what a float holds exactly
        self._build_nodes(simulation, option)
        self._apply()

    def _build_nodes(self, simulation, option):
        hf2, count = self.model == "HF2LI", self.hardware.upgraded[1]
        demodulators, oscillators, mixers = self.hardware.base
        modes = range(len(simulation.modes))
        if option:
            demodulators, oscillators, mixers = count, count, [range(count)] * self.hardware.outputs
            self.mixers, self.demodulators = [(0, mode) for mode in modes], list(modes)
        else:
            self.mixers = [(mode, mixers[mode][0]) for mode in modes]
            self.demodulators = [mode * (3 if hf2 else 1) for mode in modes]
        nodes = self.nodes = {"clockbase": self.hardware.clock_hz, "status/flags/binary": 0}
        nodes |= {f"oscs/{index}/freq": 1e5 for index in range(oscillators)}
        for index in range(demodulators):
            leaves = dict.fromkeys(("enable", "adcselect", "sinc", "trigger", "sample"), 0)
            leaves |= {"order": 4, "timeconstant": 0.01, "rate": 1e3, "harmonic": 1}
            leaves["oscselect"] = index if option else index * oscillators // demodulators
            nodes |= {f"demods/{index}/{leaf}": value for leaf, value in leaves.items()}
        for output, channels in enumerate(mixers):
            nodes |= {f"sigouts/{output}/on": 0, f"sigouts/{output}/range": 10.0 if hf2 else 1.0}
            for mixer in channels:
                nodes |= {f"sigouts/{output}/enables/{mixer}": 0, f"sigouts/{output}/amplitudes/{mixer}": 0.0}
        owner = "plls" if hf2 else "extrefs"
        nodes |= dict.fromkeys((f"{owner}/0/enable", f"{owner}/0/oscselect"), 0)
        nodes |= dict.fromkeys(("pids/0/enable", "pids/0/output", "pids/0/outputchannel"), 0)
        for mode, demod, (output, mixer) in zip(
            simulation.modes, self.demodulators, self.mixers, strict=True
        ):
            self._store(f"oscs/{self._oscillator(mixer)}/freq", mode.f0_hz)
            self._store(f"demods/{demod}/rate", simulation.sample_rate_hz)
            nodes |= {
                f"demods/{demod}/order": mode.order,
                f"demods/{demod}/timeconstant": mode.tc_s,
                f"sigouts/{output}/on": 1,
                f"sigouts/{output}/enables/{mixer}": 1,
                f"sigouts/{output}/amplitudes/{mixer}": mode.drive_amplitude_v / self._unit_v(output),
            }

    def __call__(self, host, port, api_level, allow_version_mismatch=False):
        self._check("open")
        self.host, self.port = host, port
        self.opened_with.append((host, port, api_level, allow_version_mismatch))
        if self.model == "HF2LI" and port != 8005:
            raise errors.ConnectionError("Connection refused")
        if self.model == "HF2LI" and api_level > 1:
            raise errors.CoreError("Unsupported API level for specified server")
        if self.other_release and not allow_version_mismatch:
            raise errors.CoreError("Version mismatch detected. The server is at LabOne version '0.0.5'")
        return self

    def connectDevice(self, serial, interface):
        self._check(f"connectDevice {interface}")
        if self.in_use:
            raise errors.DeviceInUseError("Device is in use")
        if serial != SERIAL:
            raise errors.DeviceNotFoundError("Device not found")
        self.connected = True

    def disconnect(self):
        self.subscribed.clear()
        self._check("disconnect")

    def listNodes(self, pattern, **_):
        return [f"/{SERIAL}/{path}".upper() for path in self.nodes]

    def listNodesJSON(self, pattern):
        described = {}
        for path, value in self.nodes.items() if SERIAL in pattern else ():
            kind = "Double" if isinstance(value, float) else "Integer (64 bit)"
            kind, uses = ("ZIDemodSample", "Stream") if path.endswith("sample") else (kind, "Write, Setting")
            described[f"/{SERIAL}/{path}"] = {"Type": kind, "Properties": f"Read, {uses}"}
        return json.dumps(described)

    def getString(self, path):
        self._check("get")
        return {
            "/zi/devices/connected": SERIAL.upper() if self.connected else "",
            "/zi/devices": json.dumps({SERIAL.upper(): {"INTERFACE": "1GbE"}}),
            f"/{SERIAL}/features/devtype": self.model,
            f"/{SERIAL}/features/options": self.options,
        }[path]

    def getDouble(self, path):
        self._check("get")
        return float(self.nodes[_short(path)])

    def getInt(self, path):
        return int(self.getDouble(path))

    def syncSetDouble(self, path, value):
        self._check("set")
        self.writes.append((_short(path), value))
        self._store(_short(path), value)
        self._apply()
        return self.nodes[_short(path)]

    def syncSetInt(self, path, value):
        assert isinstance(self.nodes[_short(path)], int), f"{path} was written as an integer"
        return self.syncSetDouble(path, value)

    def sync(self):
        self._check("sync")

    def subscribe(self, path):
        self._check("subscribe")
        self.subscribed.add(path.lower())

    def unsubscribe(self, path):
        self._check("unsubscribe")
        self.subscribed.discard(path.lower())

    def poll(self, recording_time_s, timeout_ms, flags=0, flat=False):
        self._check(f"poll {flags}")
        rate_hz = self.rig.config.sample_rate_hz
        block = self.rig.advance(math.ceil(recording_time_s * rate_hz))
        period = round(self.hardware.clock_hz / rate_hz)
        ticks = np.uint64(self._tick) + np.arange(1, len(block) + 1, dtype=np.uint64) * np.uint64(period)
        self._tick += period * len(block)
        data = {}
        for mode, (demod, (_, mixer)) in enumerate(zip(self.demodulators, self.mixers, strict=True)):
            path, base = f"/{SERIAL}/demods/{demod}/sample", f"demods/{demod}"
            streaming = self.nodes[f"{base}/enable"] and not self.nodes[f"{base}/trigger"]
            if path in self.subscribed and streaming and self.nodes[f"{base}/rate"] == rate_hz:
                signal = block.signal[mode] * (self.nodes[f"{base}/oscselect"] == self._oscillator(mixer))
                data[path] = {
                    "timestamp": ticks,
                    "x": signal.real,
                    "y": signal.imag,
                    "frequency": block.drive_hz[mode],
                    "phase": 2 * np.pi * (block.drive_hz[mode] * block.time_s % 1),
                    "time": dict.fromkeys(("dataloss", "blockloss", "ratechange", "invalidtimestamp"), False),
                }
        return self.meddle(data)

    def _check(self, call):
        if self.failure:
            raise self.failure
        self.calls.append(call)

    def _store(self, path, value):
        clock_hz = self.hardware.clock_hz
        if path.endswith("/freq"):
            value = round(min(value, self.hardware.highest_hz) * 2**48 / clock_hz) * clock_hz / 2**48
        elif path.endswith("/rate"):
            value = clock_hz / (8 * round(clock_hz / value / 8))
        elif path.endswith("/timeconstant"):
            value = float(np.float32(value))
        elif "/amplitudes/" in path:
            value = round(value * 2**17) / 2**17
        self.nodes[path] = value

    def _oscillator(self, mixer):
        return mixer - 6 if self.model == "HF2LI" and mixer >= 6 else self.nodes[f"demods/{mixer}/oscselect"]

    def _unit_v(self, output):
        return self.nodes[f"sigouts/{output}/range"] if self.model == "HF2LI" else 1.0

    def _apply(self):
        nodes, rig = self.nodes, self.rig
        rig.reconfigure(rig.config.replace(sample_rate_hz=nodes[f"demods/{self.demodulators[0]}/rate"]))
        for mode, (demod, (output, mixer)) in enumerate(zip(self.demodulators, self.mixers, strict=True)):
            rig.set_filter(mode, nodes[f"demods/{demod}/order"], nodes[f"demods/{demod}/timeconstant"])
            rig.set_drive(mode, nodes[f"oscs/{self._oscillator(mixer)}/freq"])
            playing = nodes[f"sigouts/{output}/on"] * nodes[f"sigouts/{output}/enables/{mixer}"]
            amplitude = nodes[f"sigouts/{output}/amplitudes/{mixer}"]
            rig.modes[mode].drive_amplitude_v = playing * amplitude * self._unit_v(output)


def _short(path):
    return path.lower().removeprefix(f"/{SERIAL}/")
