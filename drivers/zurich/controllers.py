"""The instrument's own controllers: external references, PLLs and PIDs."""

from dataclasses import dataclass

from drivers.lockin import Reference
from drivers.zurich.device import Device
from drivers.zurich.models import INDICES

_PID_AS_PLL, _PID_AS_REFERENCE = 1, 2  # of pids/n/mode
_PID_TO_OSCILLATOR = 2  # of pids/n/output
_PID_TO_LEVEL = (0, 1, 7)  # the amplitudes of the two signal outputs, and an output's offset
_SIGNAL_INPUTS = 2  # an HF2's PLL on any later input follows an external reference


@dataclass(frozen=True)
class Owner:
    """What steers an oscillator. `unit` is its branch of the node tree, such as pids/0."""

    unit: str
    name: str
    reference: Reference
    locked: bool
    range_hz: tuple[float, float] | None = None
    listens_to: float | None = None  # a PLL's input, numbered as in demods/n/adcselect


def find_owner(device: Device, oscillator: int) -> Owner | None:
    read = device.read
    for unit in enabled_units(device, "extrefs"):
        if read(f"{unit}/oscselect") == oscillator:
            return Owner(unit, "an external reference", "external", bool(read(f"{unit}/locked")))
    for unit in enabled_units(device, "plls"):
        if read(f"{unit}/oscselect") == oscillator:
            locked, source = bool(read(f"{unit}/locked")), read(f"{unit}/adcselect")
            if source >= _SIGNAL_INPUTS:
                return Owner(unit, "an external reference", "external", locked)
            centre_hz, reach_hz = read(f"{unit}/freqcenter"), read(f"{unit}/freqrange")
            return Owner(unit, "a PLL", "pll", locked, (centre_hz - reach_hz, centre_hz + reach_hz), source)
    for unit in enabled_units(device, "pids"):
        if _steers_an_oscillator(device, unit) and read(f"{unit}/outputchannel") == oscillator:
            return _pid(device, unit)
    return None


def level_controllers(device: Device) -> list[str]:
    """The PIDs that set an output's amplitude or offset, where no limit of ours can hold them."""
    return [unit for unit in enabled_units(device, "pids") if _sets_a_level(device, unit)]


def enabled_units(device: Device, kind: str) -> list[str]:
    return [f"{kind}/{index}" for index in INDICES if device.is_on(f"{kind}/{index}/enable")]


def _pid(device: Device, unit: str) -> Owner:
    mode = device.read(f"{unit}/mode", absent=0)
    locked = not mode or bool(device.read(f"{unit}/pll/locked"))
    if mode == _PID_AS_REFERENCE:
        return Owner(unit, "an external reference", "external", locked)
    if device.has(f"{unit}/limitlower"):
        lower_hz, upper_hz = device.read(f"{unit}/limitlower"), device.read(f"{unit}/limitupper")
    else:  # an HF2 has one range, for both sides
        upper_hz = device.read(f"{unit}/range")
        lower_hz = -upper_hz
    centre_hz = device.read(f"{unit}/center")
    range_hz = centre_hz + lower_hz, centre_hz + upper_hz
    if mode != _PID_AS_PLL:
        return Owner(unit, "a PID", "pll", locked, range_hz)
    detector = int(device.read(f"{unit}/inputchannel"))
    return Owner(unit, "a PLL", "pll", locked, range_hz, device.read(f"demods/{detector}/adcselect"))


def _steers_an_oscillator(device: Device, unit: str) -> bool:
    """The vendor's lists of different years disagree on the number, so the device's own word counts too."""
    path = f"{unit}/output"
    return device.read(path) == _PID_TO_OSCILLATOR or "oscillator" in device.meaning(path)


def _sets_a_level(device: Device, unit: str) -> bool:
    """A number that one list gives to a level and another to an oscillator is a level, unless in a PLL."""
    path = f"{unit}/output"
    if device.read(f"{unit}/mode", absent=0) and _steers_an_oscillator(device, unit):
        return False
    return device.read(path) in _PID_TO_LEVEL or "signal output" in device.meaning(path)
