"""The node tree of a fake Zurich instrument.

Where the vendor's lists are among the optional test data, they decide which nodes exist, with their types and
access, so that the fake can disagree with the driver. Without them, the tree is what the fake simulates.
"""

import functools
import itertools
import json
import re
from dataclasses import dataclass

from tests.conftest import DATA


@dataclass(frozen=True)
class Hardware:
    clock_hz: int
    highest_hz: float
    vendor_list: str
    base: tuple[int, int]  # demodulators and oscillators, without the option
    base_demodulators: tuple[int, ...]  # one on the oscillator of each output
    base_mixers: tuple[int, ...]
    upgraded: tuple[str, int]  # the option, and how many of each it gives
    carriers: tuple[int, ...]  # the first demodulator of each MOD unit

    @property
    def outputs(self):
        return len(self.base_mixers)


_MF = Hardware(60_000_000, 5e6, "nodedoc_dev1234_mfli.json", (2, 1), (0,), (1,), ("MD", 4), (0,))
HARDWARE = {
    "MFLI": _MF,
    "MFIA": _MF,
    "UHFLI": Hardware(
        1_800_000_000, 600e6, "nodedoc_dev1234_uhfli.json", (8, 2), (0, 4), (3, 7), ("MF", 8), (0, 4)
    ),
    "HF2LI": Hardware(
        210_000_000, 50e6, "list_nodes_hf2_dev.txt", (6, 2), (0, 3), (6, 7), ("MFK", 6), (0, 3)
    ),
}

# The first value of each node that the fake simulates. A # stands for any index.
_MOD_PART = {"oscselect": 0, "harmonic": 1, "enable": 0, "amplitude": 0.0, "phaseshift": 0.0}
_COMMON = {
    "clockbase": 0.0,
    "status/flags/binary": 0,
    "system/properties/maxfreq": 0.0,
    "oscs/#/freq": 1e5,
    **{f"demods/#/{leaf}": 0 for leaf in ("enable", "adcselect", "sinc", "trigger", "sample", "oscselect")},
    **{"demods/#/order": 4, "demods/#/timeconstant": 0.01, "demods/#/rate": 1e3, "demods/#/harmonic": 1},
    **{"demods/#/freq": 0.0, "demods/#/phaseshift": 0.0, "sigins/#/range": 1.0, "sigins/#/ac": 0},
    **{"sigouts/#/on": 0, "sigouts/#/range": 1.0, "sigouts/#/offset": 0.0},
    **{"sigouts/#/enables/#": 0, "sigouts/#/amplitudes/#": 0.0},
    **{f"mods/#/{leaf}": 0 for leaf in ("enable", "mode", "output", "sidebands/#/mode")},
    **{
        f"mods/#/{part}/{leaf}": value
        for part in ("carrier", "sidebands/#")
        for leaf, value in _MOD_PART.items()
    },
    **{"auxouts/#/outputselect": 0, "auxouts/#/offset": 0.0},
}
_HF2 = {
    **{f"plls/#/{leaf}": 0 for leaf in ("enable", "oscselect", "adcselect", "locked")},
    **{"plls/#/freqcenter": 0.0, "plls/#/freqrange": 0.0},
    **{"sigouts/#/range": 10.0, "sigouts/#/add": 0, "sigouts/#/waveforms/#": 0},
}
# The HF2's list is of an instrument without the PID option. The toolkit's own list describes these.
_HF2_PIDS = {
    **{f"pids/#/{leaf}": 0 for leaf in ("enable", "output", "outputchannel")},
    **{"pids/#/center": 0.0, "pids/#/range": 0.0},
}
_LATER = {
    **{f"extrefs/#/{leaf}": 0 for leaf in ("enable", "oscselect", "locked")},
    **{f"pids/#/{leaf}": 0 for leaf in ("enable", "mode", "output", "outputchannel", "pll/locked")},
    "pids/#/inputchannel": 0,
    **{f"pids/#/{leaf}": 0.0 for leaf in ("center", "limitlower", "limitupper")},
    **{"demods/#/bypass": 0, "sigins/#/min": -0.25, "sigins/#/max": 0.2},
    **{"sigins/#/on": 1, "sigins/#/scaling": 1.0, "currins/#/scaling": 1.0, "imps/#/enable": 0},
}
_PID_OUTPUTS = {"0": '"sigout0_amp": Signal Output 1 amplitudes', "2": '"oscillator_frequency": Oscillator'}


def build_tree(model, option):
    """The value and the description of each node."""
    hardware = HARDWARE.get(model, _MF)
    simulated = _COMMON | (_HF2 if model == "HF2LI" else _LATER)
    listed = vendor_nodes(hardware.vendor_list) or {
        pattern: _describe(pattern, value) for pattern, value in simulated.items()
    }
    if model == "HF2LI" and option:
        simulated, listed = simulated | _HF2_PIDS, listed | {pattern: {} for pattern in _HF2_PIDS}
    values, descriptions = {}, {}
    for pattern, description in listed.items():
        for path in _paths(pattern, model, hardware, option):
            descriptions[path] = description | {"Node": f"/DEV1234/{path}".upper()}
            values[path] = simulated.get(pattern, 0.0 if description.get("Type") == "Double" else 0)
    values |= {"clockbase": float(hardware.clock_hz), "system/properties/maxfreq": hardware.highest_hz}
    demodulators, oscillators = (hardware.upgraded[1],) * 2 if option else hardware.base
    values |= {f"demods/{n}/oscselect": n * oscillators // demodulators for n in range(demodulators)}
    if model == "UHFLI" and not option:
        for path in descriptions:
            if re.fullmatch(r"demods/./oscselect", path):
                descriptions[path]["Properties"] = "Read"
    return values, descriptions


@functools.cache
def vendor_nodes(name):
    """Each kind of node in a list. The lists are of one set of options, and the UHFLI's is abridged."""
    path = DATA / "zurich" / name
    if not path.exists():
        return {}
    text = path.read_text(encoding="utf-8")
    nodes = json.loads(text) if name.endswith(".json") else dict.fromkeys(text.split(), {})  # noqa: RUF024
    return {kind_of(node): nodes[node] for node in nodes}


def kind_of(path):
    return re.sub(r"/\d+\b", "/#", path.lower()).removeprefix("/dev1234/")


def _describe(pattern, value):
    if pattern.endswith("sample"):
        return {"Type": "ZIDemodSample", "Properties": "Read, Stream"}
    kind = "Double" if isinstance(value, float) else "Integer (64 bit)"
    options = {"Options": _PID_OUTPUTS} if pattern == "pids/#/output" else {}
    return {"Type": kind, "Properties": "Read, Write, Setting", "Description": "", **options}


def _paths(pattern, model, hardware, option):
    demodulators, oscillators = (hardware.upgraded[1],) * 2 if option else hardware.base
    counts = {"demods": demodulators, "oscs": oscillators, "sigouts": hardware.outputs, "sidebands": 2}
    counts |= {"extrefs": 2, "imps": 2, "auxouts": 4}
    counts |= {"sigins": hardware.outputs, "mods": len(hardware.carriers) * option, "plls": 2, "pids": 4}
    counts |= dict.fromkeys(("enables", "amplitudes", "waveforms"), 8 if model == "HF2LI" else demodulators)
    names = re.findall(r"(\w+)/#", pattern)
    for indices in itertools.product(*(range(counts.get(name, 1)) for name in names)):
        is_mixer = names[:1] == ["sigouts"] and len(names) == 2
        if option or not is_mixer or indices[1] == hardware.base_mixers[indices[0]]:
            yield pattern.replace("#", "{}").format(*indices)
