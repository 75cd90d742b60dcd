"""Which demodulator, oscillator and output serve each mode. Planning it changes nothing on the device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from drivers.lockin import InstrumentError
from drivers.zurich.config import ZurichChannel
from drivers.zurich.device import Device

_MAX_INDEX = 8
_PID_STEERS_OSCILLATOR = 2


@dataclass(frozen=True)
class Model:
    """`option` gives each demodulator an oscillator and an output amplitude of its own."""

    option: str
    base_demodulators: tuple[int, ...]  # without the option, one for each signal output
    base_mixers: tuple[int, ...]
    input_clip_bit: int  # of status/flags/binary, for the first input
    output_clip_bit: int
    amplitude_is_fraction: bool = False
    fixed_mixers: tuple[int, ...] = ()  # these play the first oscillators, whatever the demodulators do


_MODELS = {
    "MFLI": Model("MD", (0,), (1,), 0, 5),
    "UHFLI": Model("MF", (0, 1), (3, 7), 0, 5),
    "HF2LI": Model("MF", (0, 3), (6, 7), 6, 4, amplitude_is_fraction=True, fixed_mixers=(6, 7)),
}


@dataclass(frozen=True)
class Route:
    demodulator: int
    output: int
    mixer: int
    oscillator: int

    def demod(self, leaf: str) -> str:
        return f"demods/{self.demodulator}/{leaf}"

    def sigout(self, leaf: str) -> str:
        return f"sigouts/{self.output}/{leaf}"

    @property
    def amplitude(self) -> str:
        return self.sigout(f"amplitudes/{self.mixer}")

    @property
    def enable(self) -> str:
        return self.sigout(f"enables/{self.mixer}")

    @property
    def frequency(self) -> str:
        return f"oscs/{self.oscillator}/freq"


class Wiring:
    """A mode's oscillator is the one that its mixer plays, or a spare one if an earlier mode has that."""

    def __init__(self, device: Device, channels: Sequence[ZurichChannel], modes: int) -> None:
        if device.model not in _MODELS:
            raise InstrumentError(
                f"{device.serial} is of the model {device.model}, which NEMScope cannot drive: "
                f"use one of {', '.join(_MODELS)}."
            )
        self._device = device
        self.model = _MODELS[device.model]
        self._has_option = any(option.startswith(self.model.option) for option in device.options)
        if not self._has_option and modes > len(self.model.base_mixers):
            raise InstrumentError(
                f"Without the {self.model.option} option, the {device.model} has too few oscillators for "
                f"{modes} modes: track at most {len(self.model.base_mixers)}."
            )
        wishes = [*channels, *[ZurichChannel()] * modes][:modes]
        defaults = [self._default_route(mode, wish) for mode, wish in enumerate(wishes)]
        self.routes: list[Route] = []
        for route, wish in zip(defaults, wishes, strict=True):
            if wish.mixer is None:
                route = self._with_mixer_in_use(route, reserved=[*defaults, *self.routes])
            self.routes.append(self._checked(route))

    def playing_hz(self, route: Route) -> float:
        """The drive frequency, which is that of another oscillator until the routes are applied."""
        return self._device.read(f"oscs/{self._oscillator_of(route)}/freq")

    def apply(self) -> None:
        """Put each mode on its oscillator. No output changes its frequency."""
        for route in self.routes:
            selectors = [route.demod("oscselect")]
            if self._oscillator_of(route) != route.oscillator:
                self._device.write(route.frequency, self.playing_hz(route))
                selectors.append(f"demods/{route.mixer}/oscselect")
            for path in selectors:
                if self._device.read(path, absent=route.oscillator) != route.oscillator:
                    self._device.select(path, route.oscillator)

    def obstacle(self, route: Route) -> str:
        """What keeps us from steering this mode's oscillator, if anything."""
        read = self._device.read
        for unit, name in (("extrefs", "an external reference"), ("plls", "a PLL"), ("pids", "a PID")):
            for index in range(_MAX_INDEX):
                base = f"{unit}/{index}"
                if not read(f"{base}/enable", absent=0):
                    continue
                if read(f"{base}/output", absent=_PID_STEERS_OSCILLATOR) != _PID_STEERS_OSCILLATOR:
                    continue
                target = f"{base}/outputchannel" if unit == "pids" else f"{base}/oscselect"
                if read(target, absent=route.oscillator) == route.oscillator:
                    return f"{name} owns its oscillator: switch off {base} in LabOne"
        for index in (route.demodulator, route.mixer):
            if read(f"demods/{index}/harmonic", absent=1) != 1:
                return f"demods/{index} works at a harmonic: set its harmonic to 1 in LabOne"
        return ""

    def _default_route(self, mode: int, wish: ZurichChannel) -> Route:
        if self._has_option:
            demodulator = mode if wish.demodulator is None else wish.demodulator
            output, mixer = wish.output or 0, demodulator
        else:
            output = mode if wish.output is None else wish.output
            side = min(output, len(self.model.base_mixers) - 1)  # a missing output is reported later
            demodulator = self.model.base_demodulators[side] if wish.demodulator is None else wish.demodulator
            mixer = self.model.base_mixers[side]
        oscillator = int(self._device.read(f"demods/{demodulator}/oscselect", absent=0))
        return Route(demodulator, output, mixer if wish.mixer is None else wish.mixer, oscillator)

    def _with_mixer_in_use(self, route: Route, reserved: Sequence[Route]) -> Route:
        """Adopt the drive that the user has set up in LabOne, so as not to add a second one."""
        free = sorted(set(range(_MAX_INDEX)) - {other.mixer for other in reserved})
        for candidate in (route, *(replace(route, mixer=mixer) for mixer in free)):
            enabled = self._device.read(candidate.enable, absent=0)
            if enabled and (candidate is route or self._oscillator_of(candidate) == route.oscillator):
                return candidate
        return route

    def _checked(self, route: Route) -> Route:
        mode = len(self.routes) + 1
        for path in (route.demod("sample"), route.amplitude):
            if not self._device.has(path):
                raise InstrumentError(
                    f"This {self._device.model} has no {path} for mode {mode}: check zurich.channels."
                )
        if any(route.demodulator == other.demodulator or route.mixer == other.mixer for other in self.routes):
            raise InstrumentError(
                f"Mode {mode} shares its demodulator or mixer with an earlier one: check zurich.channels."
            )
        taken = {other.oscillator for other in self.routes}
        if (playing := self._oscillator_of(route)) not in taken:
            return replace(route, oscillator=playing)
        taken |= {
            int(self._device.read(f"demods/{index}/oscselect", absent=0)) for index in range(_MAX_INDEX)
        }
        for spare in range(_MAX_INDEX):
            if spare not in taken and self._device.has(f"oscs/{spare}/freq"):
                return replace(route, oscillator=spare)
        raise InstrumentError(
            f"Mode {mode} shares its oscillator with an earlier one, and none is spare: in LabOne, "
            "give each mode's demodulator an oscillator of its own."
        )

    def _oscillator_of(self, route: Route) -> int:
        """Mixer m plays the frequency of demodulator m."""
        if route.mixer in self.model.fixed_mixers:
            return self.model.fixed_mixers.index(route.mixer)
        return int(self._device.read(f"demods/{route.mixer}/oscselect", absent=route.oscillator))
