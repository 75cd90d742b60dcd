"""Reading the instrument's settings, and judging them against the wiring."""

import math
from collections.abc import Collection, Iterator, Sequence

from drivers.lockin import Channel, InstrumentState
from drivers.wiring import SAME_HZ, Wiring
from drivers.zurich.controllers import Owner, find_owner
from drivers.zurich.device import Device
from drivers.zurich.models import Model
from drivers.zurich.outputs import Outputs
from drivers.zurich.routes import Route, misfits

_OSCILLATOR_STEPS = 2**48  # up to the clock's frequency
_UNDRIVEN = "one of its tones is off: switch the output off and on"
_INPUT_SETTINGS = ("on", "range", "ac", "imp50", "diff", "float", "scaling", "bw")
_OUTPUT_SETTINGS = ("range", "imp50", "diff", "offset")


class Survey:
    """One look at the instrument. `suspended` has the modes whose PLL NEMScope has switched off."""

    def __init__(
        self, device: Device, model: Model, wiring: Wiring, outputs: Outputs, suspended: Collection[int]
    ) -> None:
        self._device, self._model, self._wiring, self._outputs = device, model, wiring, outputs
        self._suspended = suspended

    def state(self, routes: Sequence[Route]) -> InstrumentState:
        device = self._device
        channels: list[Channel] = []
        strays: list[str] = []
        warnings: list[str] = []
        with device.reading_once():
            tones = tuple(self._outputs.tones())
            output_on = any(tone.on for tone in tones) or self._outputs.plays_a_stray()
            undriven = {tone.mode for tone in tones if output_on and not tone.on}
            for mode, route in enumerate(routes):
                owner = self._owner(route)
                fault = self._fault(mode, route, owner) or (_UNDRIVEN if mode in undriven else "")
                channels.append(self._channel(mode, route, owner, fault))
                strays += self._miswirings(mode, route)
                warnings += self._warnings(mode, route, owner)
            strays += self._outputs.strays()
            held_v = self._outputs.auxiliary_v()
            rate_hz = device.read(routes[0].demod("rate"))
        return InstrumentState(
            f"Zurich Instruments {device.model} {device.serial}",
            rate_hz,
            tuple(channels),
            output_on,
            tuple(warnings),
            tones,
            tuple(strays),
            stays_on=tuple(f"{volts:g} V from {unit}" for unit, volts in held_v.items()),
        )

    def frequency_hz(self, route: Route) -> float:
        """The mechanical frequency. Without down-mixing, it is the one that is demodulated."""
        if route.drive and (route.bias or self._is_deaf(route)):
            return self._wiring.harmonic * self._outputs.playing_hz(route.drive)
        return self._device.read(route.demod("freq"))

    def bias_is_astray(self, mode: int, route: Route) -> bool:
        """Without MOD, a drive that is moved in LabOne leaves its bias behind."""
        if route.bias is None or route.bias_oscillator is None:
            return False
        expected_hz = self._wiring.bias_hz(mode, self.frequency_hz(route))
        return abs(self._outputs.playing_hz(route.bias) - expected_hz) > SAME_HZ

    def _owner(self, route: Route) -> Owner | None:
        owner = find_owner(self._device, route.oscillator if route.shares is None else route.shares)
        signal_input = self._device.read(route.demod("adcselect"))
        if owner and self._wiring.external and owner.listens_to not in (None, signal_input):
            # An HF2 follows a reference on its other input with a PLL, and any model may be set up so.
            return Owner(owner.unit, "an external reference", "external", owner.locked)
        return owner

    def _channel(self, mode: int, route: Route, owner: Owner | None, fault: str) -> Channel:
        read, harmonic = self._device.read, self._wiring.harmonic
        source = self._input(route)
        # A mixer may take its demodulator's phase shift to the output, which would cancel it.
        turns_the_drive = route.drive is not None and route.drive.index == route.demodulator
        range_hz = owner.range_hz if owner else None
        channel = Channel(
            frequency_hz=self.frequency_hz(route),
            amplitude_v=self._outputs.amplitude_v(route.drive) if route.drive else 0.0,
            order=int(read(route.demod("order"))),
            tc_s=read(route.demod("timeconstant")),
            frequency_step_hz=harmonic * read("clockbase") / _OSCILLATOR_STEPS,
            steerable=owner is None,
            obstacle=f"{owner.name} owns its oscillator: switch off {owner.unit} in LabOne" if owner else "",
            fault=fault,
            reference=owner.reference if owner else "internal",
            phase_deg=0.0 if turns_the_drive else read(route.demod("phaseshift")),
            panel=tuple(self._panel(route, source)),
            input_range_v=self._input_range_v(source),
            input_used=self._input_used(source),
            pll_range_hz=(harmonic * range_hz[0], harmonic * range_hz[1]) if range_hz else None,
        )
        return channel.mirrored() if route.bias and self._wiring.mirrors(mode) else channel

    def _fault(self, mode: int, route: Route, owner: Owner | None) -> str:
        if self._is_deaf(route):
            return "the instrument is not set up for this wiring: see the warning that says how it differs"
        if self.bias_is_astray(mode, route):
            return "its bias does not follow its drive: set the drive frequency here, which moves both"
        if self._device.is_on(route.demod("bypass")):
            return f"its filter is bypassed: switch off {route.demod('bypass')} in LabOne"
        if owner and owner.reference == "external" and not owner.locked:
            return "its external reference is unlocked: check that signal"
        return ""

    def _is_deaf(self, route: Route) -> bool:
        """Whether the demodulator misses the motion. At an unstated harmonic, it still hears it."""
        wrong = misfits(self._device, route)
        if route.bias or self._wiring.harmonic > 1:
            return bool(wrong)
        return any(not path.endswith("harmonic") for path in wrong)

    def _miswirings(self, mode: int, route: Route) -> Iterator[str]:
        if wrong := misfits(self._device, route):
            nodes = ", ".join(f"{path} is {wrong[path]:.9g}, not {route.needs[path]:.9g}" for path in wrong)
            heard_hz = self._device.read(route.demod("freq"))
            played_hz = self._outputs.playing_hz(route.mixers[0])
            yield (
                f"mode {mode + 1} is driven at {played_hz:.9g} Hz and read at {heard_hz:.9g} Hz, with "
                f'settings that the wiring "{self._wiring.kind}" does not have ({nodes}): choose the wiring '
                "that fits, or change them in LabOne, or start with instrument.write_wiring on"
            )
        followers = {int(value) for path, value in route.needs.items() if path.endswith("oscselect")}
        for oscillator in followers - {route.oscillator}:
            if owner := find_owner(self._device, oscillator):
                yield f"{owner.unit} steers oscs/{oscillator}, which mode {mode + 1} needs: switch it off"

    def _warnings(self, mode: int, route: Route, owner: Owner | None) -> Iterator[str]:
        listening = self._wiring.kind == "pll"
        if owner and owner.reference == "pll":
            if not listening:
                yield (
                    f"Mode {mode + 1} cannot be steered, since {owner.name} owns its oscillator. NEMScope "
                    f'listens. Choose the wiring "pll" if that is meant, or switch off {owner.unit}.'
                )
            if not owner.locked:
                yield f"The instrument's PLL for mode {mode + 1} is not locked."
        elif listening and mode not in self._suspended:
            yield f"No PLL of the instrument steers mode {mode + 1}: switch it on in LabOne."
        if self._device.is_on(route.demod("sinc")):
            yield f"Mode {mode + 1} has the sinc filter on, which is not modelled: switch it off in LabOne."

    def _panel(self, route: Route, source: str | None) -> Iterator[tuple[str, float]]:
        paths = [route.demod(leaf) for leaf in ("adcselect", "harmonic", "sinc", "bypass")]
        paths += [f"{source}/{leaf}" for leaf in _INPUT_SETTINGS if source]
        for mixer in route.mixers:
            paths += [f"demods/{mixer.index}/phaseshift", *(mixer.sigout(leaf) for leaf in _OUTPUT_SETTINGS)]
            if mixer.unit is not None:
                paths += [f"mods/{mixer.unit}/{part}/phaseshift" for part in ("carrier", "sidebands/0")]
            yield f"the sign of {mixer.amplitude}", math.copysign(1, self._device.read(mixer.amplitude))
        yield from (
            (path, self._device.read(path)) for path in dict.fromkeys(paths) if self._device.has(path)
        )
        # A gate's voltage tunes the resonance.
        yield from ((f"{unit}/offset", volts) for unit, volts in self._outputs.auxiliary_v().items())

    def _input(self, route: Route) -> str | None:
        index = int(self._device.read(route.demod("adcselect")))
        return self._model.inputs[index] if index < len(self._model.inputs) else None

    def _input_range_v(self, source: str | None) -> float | None:
        """None for an input with a scaling, since no document says whether the range includes that."""
        if not source or self._device.read(f"{source}/scaling", absent=1) != 1:
            return None
        return self._device.read(f"{source}/range") / math.sqrt(2)  # The range is peak, and x and y are rms.

    def _input_used(self, source: str | None) -> float | None:
        if not source or not self._device.has(f"{source}/max"):
            return None
        return max(abs(self._device.read(f"{source}/{end}")) for end in ("min", "max"))
