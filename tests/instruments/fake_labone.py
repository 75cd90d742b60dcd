"""A stand-in for LabOne's data server, under the real toolkit, with the simulated rig behind it."""

import json
import math

import numpy as np
from scipy.signal import lfilter
from zhinst.core import errors

from drivers.simulator.pll import SimulatedPll
from drivers.simulator.rig import SimulatedRig
from drivers.wiring import DIRECT
from tests.instruments.labone_nodes import HARDWARE, build_tree

SERIAL = "dev1234"
BIAS_V = 0.05  # at which a mixed-down signal has the rig's amplitude
_FINE = 16  # steps to a sample, for filtering the beat


class FakeLabOne:
    """Called like ziDAQServer, it returns itself. Time passes only within polls.

    The rig's mode i is driven by `mixers[i]`, an (output, mixer) pair, at `wiring.harmonic` times what that
    plays. It is mixed with the tone of `biases[i]`, if any, and heard by `demodulators[i]` if that is at the
    right frequency. With `set_up`, the instrument is found as its user would have left it for that wiring.
    """

    def __init__(self, simulation, model="MFLI", *, option=False, wiring=DIRECT, set_up=True):
        self.model, self.hardware = model, HARDWARE.get(model, HARDWARE["MFLI"])
        self.rig, self.wiring = SimulatedRig(simulation), wiring
        self.pll = SimulatedPll(self.rig)
        self.options = self.hardware.upgraded[0] + "\nPID\nMOD" if option else ""
        self.writes, self.calls, self.opened_with = [], [], []
        self.connected, self.subscribed = False, set()
        self.failure = None  # raised by every call
        self.in_use = self.other_release = False
        self.meddle = lambda data: data  # may alter what a poll returns
        self._tick = 2**60 + 1  # beyond what a float holds exactly
        self._rng = np.random.default_rng(7)
        self.nodes, self._descriptions = build_tree(model, option)
        self._cable(option)
        self._set_up(simulation, wiring if set_up else None)
        oscillators = [path for path in self.nodes if path.startswith("oscs/")]
        self._running_hz = {path: self.nodes[path] for path in oscillators}
        self._turns = dict(zip(oscillators, self._rng.random(len(oscillators)), strict=True))
        self._moves, self._beat_memory = [], {}
        self._drives_hz = [None] * len(self.rig.modes)
        self.apply()

    def _cable(self, option):
        modes, kind, last = range(len(self.rig.modes)), self.wiring.kind, self.hardware.outputs - 1
        self.biases = [None] * len(modes)
        if not option:
            self.demodulators = [self.hardware.base_demodulators[mode] for mode in modes]
            self.mixers = [(mode, self.hardware.base_mixers[mode]) for mode in modes]
        elif kind == "downmix-mod":
            self.demodulators = [4 * mode + 2 for mode in modes]
            self.mixers = [(0, 4 * mode + 3) for mode in modes]
            self.biases = [(last, 4 * mode + 1) for mode in modes]
        else:
            width = 3 if kind == "downmix" else self.wiring.harmonic
            self.demodulators = [width * mode for mode in modes]
            self.mixers = [(0, width * mode + (width > 1)) for mode in modes]
            if kind == "downmix":
                self.biases = [(last, 3 * mode + 2) for mode in modes]

    def _set_up(self, simulation, wiring):
        nodes = self.nodes
        for index, mode in enumerate(simulation.modes):
            demod, (output, mixer) = f"demods/{self.demodulators[index]}", self.mixers[index]
            self._store(f"{demod}/rate", simulation.sample_rate_hz)
            nodes |= {f"{demod}/order": mode.order, f"{demod}/timeconstant": mode.tc_s}
            self._play(output, mixer, mode.drive_amplitude_v)
            if self.biases[index] and self.wiring.kind == "downmix":
                self._play(*self.biases[index], BIAS_V)
            elif self.biases[index]:
                output, sideband = self.biases[index][0], f"mods/{index}/sidebands/0"
                nodes |= {f"{sideband}/amplitude": BIAS_V / self._unit_v(output), f"{sideband}/enable": 1}
                nodes[f"sigouts/{output}/on"] = 1
            if wiring:
                self._tune(index, mode.f0_hz)
        if not wiring:
            nodes |= {path: 0 for path in nodes if path.endswith("oscselect")}

    def _play(self, output, mixer, amplitude_v):
        self.nodes |= {f"sigouts/{output}/on": 1, f"sigouts/{output}/enables/{mixer}": 1}
        self.nodes[f"sigouts/{output}/amplitudes/{mixer}"] = amplitude_v / self._unit_v(output)

    def _tune(self, index, f0_hz):
        nodes, wiring, demod = self.nodes, self.wiring, self.demodulators[index]
        drive = self._oscillator(self.mixers[index][1])
        self._store(f"oscs/{drive}/freq", f0_hz / wiring.harmonic)
        if not self.biases[index]:
            nodes |= {f"demods/{demod}/oscselect": drive, f"demods/{demod}/harmonic": wiring.harmonic}
        else:
            offset_hz, (output, bias) = wiring.bias_offsets_hz[index], self.biases[index]
            self._store(f"oscs/{self._oscillator(demod)}/freq", abs(offset_hz))
            self._store(f"oscs/{self._oscillator(bias)}/freq", f0_hz + offset_hz)
        if wiring.kind == "downmix-mod":
            unit = {"enable": 1, "mode": 2, "output": output + 1, "carrier/oscselect": drive}
            unit |= {"carrier/harmonic": wiring.harmonic, "sidebands/0/mode": 1 if offset_hz > 0 else 2}
            unit["sidebands/0/oscselect"] = self._oscillator(demod)
            nodes |= {f"mods/{index}/{leaf}": value for leaf, value in unit.items()}
        if wiring.kind == "pll":
            self.lock(index)

    def lock(self, mode):
        """Switch on a PLL for this mode, as its user would."""
        oscillator = self._oscillator(self.mixers[mode][1])
        centre_hz = self.nodes[f"oscs/{oscillator}/freq"]
        if self.model == "HF2LI":
            branch = "plls"
            unit = {
                "oscselect": oscillator,
                "freqcenter": centre_hz,
                "freqrange": centre_hz / 100,
                "locked": 1,
            }
        else:
            branch = "pids"
            unit = {"mode": 1, "output": 2, "outputchannel": oscillator, "center": centre_hz, "pll/locked": 1}
            unit |= {"limitlower": -centre_hz / 100, "limitupper": centre_hz / 100}
        self.nodes |= {f"{branch}/{mode}/{leaf}": value for leaf, value in (unit | {"enable": 1}).items()}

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
        described = self._descriptions.items() if SERIAL in pattern else ()
        return json.dumps({f"/{SERIAL}/{path}": description for path, description in described})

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
        path = _short(path)
        if path.startswith("demods/") and path.endswith("/freq"):
            return self.frequency_hz(int(path.split("/")[1]))
        return float(self.nodes[path])

    def getInt(self, path):
        return int(self.getDouble(path))

    def syncSetDouble(self, path, value):
        self._check("set")
        self.writes.append((_short(path), value))
        self._store(_short(path), value)
        self.apply()
        return self.nodes[_short(path)]

    def syncSetInt(self, path, value):
        assert isinstance(self.nodes[_short(path)], int), f"{path} was written as an integer"
        choices = self._descriptions[_short(path)].get("Options")
        assert not choices or str(value) in choices, f"the vendor lists no choice {value} for {path}"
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
        block = self.pll.advance(math.ceil(recording_time_s * rate_hz))
        period = round(self.hardware.clock_hz / rate_hz)
        ticks = np.uint64(self._tick) + np.arange(1, len(block) + 1, dtype=np.uint64) * np.uint64(period)
        self._tick += period * len(block)
        frequency_hz, turns = self._run_oscillators(block)
        signals = {demod: self._heard(mode, block, turns) for mode, demod in enumerate(self.demodulators)}
        data = {}
        for path in self.subscribed:
            demod = int(path.split("/")[3])
            base, oscillator = f"demods/{demod}", f"oscs/{self._oscillator(demod)}/freq"
            streaming = self.nodes[f"{base}/enable"] and not self.nodes[f"{base}/trigger"]
            if streaming and self.nodes[f"{base}/rate"] == rate_hz:
                signal = signals.get(demod, np.zeros(len(block), complex))
                signal = signal * np.exp(-1j * math.radians(self.nodes[f"{base}/phaseshift"]))
                data[path] = {
                    "timestamp": ticks,
                    "x": signal.real,
                    "y": signal.imag,
                    "frequency": frequency_hz[oscillator],
                    "phase": 2 * np.pi * (np.round(turns[oscillator] * 2**16) / 2**16 % 1),
                    "time": dict.fromkeys(("dataloss", "blockloss", "ratechange", "invalidtimestamp"), False),
                }
        return self.meddle(data)

    def frequency_hz(self, index):
        """What demodulator or mixer `index` works at."""
        nodes = self.nodes
        for unit, carrier in enumerate(self.hardware.carriers):
            if nodes.get(f"mods/{unit}/enable") and 0 <= index - carrier <= 2:
                return self._modulated_hz(f"mods/{unit}", index - carrier) or self._own_hz(index)
        return self._own_hz(index)

    def playing_v(self):
        """The peak voltage that all outputs play together."""
        tones = [path.split("/") for path in self.nodes if "/amplitudes/" in path]
        mixers = {(int(tone[1]), int(tone[3])) for tone in tones} | set(filter(None, self.biases))
        return sum(abs(self._level_v(*mixer)) for mixer in mixers)

    def apply(self):
        """Let the rig follow the nodes. A test that has changed them directly calls this."""
        nodes, rig, wiring = self.nodes, self.rig, self.wiring
        rig.reconfigure(rig.config.replace(sample_rate_hz=nodes[f"demods/{self.demodulators[0]}/rate"]))
        self.pll.steering.clear()
        for mode, (demod, mixer) in enumerate(zip(self.demodulators, self.mixers, strict=True)):
            filtered = nodes[f"demods/{demod}/order"], nodes[f"demods/{demod}/timeconstant"]
            if filtered != (rig.modes[mode].config.order, rig.modes[mode].config.tc_s):
                rig.set_filter(mode, *filtered)
            drive_hz = wiring.harmonic * self.frequency_hz(mixer[1])
            if drive_hz != self._drives_hz[mode]:
                self._drives_hz[mode] = drive_hz
                rig.set_drive(mode, drive_hz)
            usual_v = rig.modes[mode].config.drive_amplitude_v
            rig.modes[mode].drive_amplitude_v = usual_v * (self._level_v(*mixer) / usual_v) ** wiring.harmonic
            if nodes.get(f"plls/{mode}/enable") or nodes.get(f"pids/{mode}/enable"):
                self.pll.steering.add(mode)

    def _check(self, call):
        if self.failure:
            raise self.failure
        self.calls.append(call)

    def _store(self, path, value):
        clock_hz = self.hardware.clock_hz
        if path.endswith("/freq"):
            highest_hz = self.nodes["system/properties/maxfreq"]
            value = round(min(value, highest_hz) * 2**48 / clock_hz) * clock_hz / 2**48
            if self.connected:
                # Two writes never take effect together.
                due_s = self.rig.time_s + self.rig.config.write_latency_s * self._rng.uniform(0.1, 0.9)
                self._moves.append((due_s, path, value))
        elif path.endswith("/rate"):
            value = clock_hz / (8 * round(clock_hz / value / 8))
        elif path.endswith("/timeconstant"):
            value = float(np.float32(value))
        elif "amplitude" in path:
            value = round(value * 2**17) / 2**17
        self.nodes[path] = value

    def _oscillator(self, index):
        return index - 6 if self.model == "HF2LI" and index >= 6 else self.nodes[f"demods/{index}/oscselect"]

    def _own_hz(self, index):
        return self.nodes[f"oscs/{self._oscillator(index)}/freq"] * self.nodes.get(
            f"demods/{index}/harmonic", 1
        )

    def _modulated_hz(self, unit, place):
        def part_hz(part):
            oscillator = self.nodes[f"{unit}/{part}/oscselect"]
            return self.nodes[f"oscs/{oscillator}/freq"] * self.nodes[f"{unit}/{part}/harmonic"]

        if place == 0:
            return part_hz("carrier")
        sideband = f"sidebands/{place - 1}"
        side = self.nodes[f"{unit}/{sideband}/mode"] if self.nodes[f"{unit}/mode"] == 2 else place
        return abs(part_hz("carrier") + {1: 1, 2: -1}[side] * part_hz(sideband)) if side else None

    def _unit_v(self, output):
        return self.nodes[f"sigouts/{output}/range"] if self.model == "HF2LI" else 1.0

    def _level_v(self, output, mixer):
        nodes = self.nodes
        level = nodes[f"sigouts/{output}/enables/{mixer}"] * nodes[f"sigouts/{output}/amplitudes/{mixer}"]
        for unit, carrier in enumerate(self.hardware.carriers):
            routed = nodes.get(f"mods/{unit}/enable") and nodes[f"mods/{unit}/output"] in (output + 1, 3)
            if routed and mixer == carrier + 1:
                level += (
                    nodes[f"mods/{unit}/sidebands/0/enable"] * nodes[f"mods/{unit}/sidebands/0/amplitude"]
                )
        return nodes[f"sigouts/{output}/on"] * level * self._unit_v(output)

    def _run_oscillators(self, block):
        """Each oscillator's frequency, and its phase in turns, at each sample."""
        interval_s = 1 / self.rig.config.sample_rate_hz
        frequency_hz = {path: np.full(len(block), hz) for path, hz in self._running_hz.items()}
        for due_s, path, hz in self._moves:
            frequency_hz[path][block.time_s > due_s] = hz
        self._moves = [move for move in self._moves if move[0] >= block.time_s[-1]]
        for mode, (_, mixer) in enumerate(self.mixers):
            path = f"oscs/{self._oscillator(mixer)}/freq"
            if self.frequency_hz(mixer) == self.nodes[path]:
                frequency_hz[path] = block.drive_hz[mode] / self.wiring.harmonic
            if mode in self.pll.steering:
                self.nodes[path] = self.rig.modes[mode].drive_hz / self.wiring.harmonic
                self._drives_hz[mode] = self.rig.modes[mode].drive_hz
        turns = {}
        for path, hz in frequency_hz.items():
            turns[path] = self._turns[path] + np.cumsum(hz * interval_s % 1)
            self._turns[path], self._running_hz[path] = turns[path][-1] % 1, hz[-1]
        return frequency_hz, turns

    def _heard(self, mode, block, turns):
        demod, drive, bias = self.demodulators[mode], self.mixers[mode][1], self.biases[mode]
        signal = block.signal[mode]
        beat_hz = self.wiring.harmonic * self.frequency_hz(drive) - (
            self.frequency_hz(bias[1]) if bias else 0
        )
        if abs(abs(beat_hz) - self.frequency_hz(demod)) > 1:
            return np.zeros_like(signal)
        if bias:
            signal = signal * self._level_v(*bias) / BIAS_V
            side = math.copysign(1, beat_hz)
            if self.wiring.kind == "downmix":
                of = [turns[f"oscs/{self._oscillator(index)}/freq"] for index in (drive, bias[1], demod)]
                slip = self.wiring.harmonic * of[0] - of[1] - side * of[2]
                signal = signal * self._filtered(mode, np.exp(2j * np.pi * slip))
            signal = signal if side > 0 else signal.conj()
        return signal

    def _filtered(self, mode, beat):
        """The beat's own phase as it leaves the demodulator's filter, integrated in fine steps."""
        true = self.rig.modes[mode].config
        last, stages = self._beat_memory.get(mode, (beat[0], [beat[0]] * 8))
        fine = np.interp(np.arange(1, len(beat) * _FINE + 1) / _FINE, np.arange(len(beat) + 1), [last, *beat])
        step = 1 / (_FINE * self.rig.config.sample_rate_hz * true.tc_s)
        keep = 1 / (1 + step)
        for stage in range(true.order):
            fine, _ = lfilter([1 - keep], [1, -keep], fine, zi=[keep * stages[stage]])
            stages[stage] = fine[-1]
        self._beat_memory[mode] = beat[-1], stages
        return fine[_FINE - 1 :: _FINE]


def _short(path):
    return path.lower().removeprefix(f"/{SERIAL}/")
