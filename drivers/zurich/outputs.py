"""All that the signal outputs play: the modes' own tones, and whatever else is on them."""

import math
from collections.abc import Collection, Iterator, Sequence

from drivers.lockin import InstrumentError, Role, Tone
from drivers.zurich.controllers import enabled_units, level_controllers
from drivers.zurich.device import Device
from drivers.zurich.models import INDICES, Model
from drivers.zurich.routes import Mixer, Route

_AUXILIARY_MANUAL = -1  # of auxouts/n/outputselect
_MOD_PARTS = ("carrier", "sidebands/0", "sidebands/1")


class Outputs:
    """Every output is taken to reach the device, but for those that the user has called `unrelated`."""

    def __init__(
        self, device: Device, model: Model, routes: Sequence[Route], unrelated: Collection[int]
    ) -> None:
        self._device, self._model, self._routes = device, model, routes
        self._mixers = [mixer for route in routes for mixer in route.mixers]
        self._used = sorted({mixer.output for mixer in self._mixers})
        self._watched = [
            output for output in model.outputs if output in self._used or output not in unrelated
        ]

    def tones(self) -> Iterator[Tone]:
        for mode, route in enumerate(self._routes):
            roles: dict[Role, Mixer | None] = {"drive": route.drive, "bias": route.bias}
            for role, mixer in roles.items():
                if mixer:
                    on = self._is_on(mixer.output) and self._device.is_on(mixer.enable)
                    yield Tone(
                        mode, role, mixer.amplitude, self.playing_hz(mixer), self.amplitude_v(mixer), on
                    )
            for output in {mixer.output for mixer in route.mixers}:
                if offset_v := self._offset_v(output):
                    yield Tone(mode, "offset", f"sigouts/{output}/offset", 0.0, offset_v, self._is_on(output))

    def strays(self) -> Iterator[str]:
        """On an output that no mode uses, only what plays now counts, since Output on leaves it off."""
        live = [output for output in self._watched if output in self._used or self._is_on(output)]
        for output in live:
            remedy = "switch it off in LabOne"
            if output not in self._used:
                remedy += (
                    f", or if output {output} does not reach the device, put it in zurich.unrelated_outputs"
                )
            for stray in self._strays_on(output):
                yield f"{stray}: {remedy}"
        units = [unit for kind in ("awgs", "imps") for unit in enabled_units(self._device, kind)]
        for unit in (*units, *level_controllers(self._device)) if live else ():
            yield f"{unit} is on, and can set what the outputs play: switch it off in LabOne"

    def plays_a_stray(self) -> bool:
        return any(self._is_on(output) and self._strays_on(output) for output in self._watched)

    def auxiliary_v(self) -> dict[str, float]:
        """The auxiliary outputs that hold a voltage, as for a gate. They have no switch."""
        read = self._device.read
        units = [f"auxouts/{index}" for index in INDICES]
        manual = [unit for unit in units if read(f"{unit}/outputselect", absent=0) == _AUXILIARY_MANUAL]
        return {unit: read(f"{unit}/offset") for unit in manual if read(f"{unit}/offset")}

    def playing_hz(self, mixer: Mixer) -> float:
        return self._device.read(self._model.frequency_path(mixer.index))

    def amplitude_v(self, mixer: Mixer) -> float:
        return abs(self._device.read(mixer.amplitude)) * self._unit_v(mixer.output)

    def set_amplitude(self, mixer: Mixer, amplitude_v: float) -> float:
        device = self._device
        if not 0 <= amplitude_v < math.inf:
            raise InstrumentError(f"The amplitude cannot be {amplitude_v:g} V: give zero or more.")
        if amplitude_v > self.amplitude_v(mixer):
            others = [other for other in self._mixers if other != mixer and device.is_on(other.enable)]
            self._require_range(mixer.output, others, amplitude_v)
        # A negative amplitude inverts the tone, and the calibrated phase depends on that.
        unit_v = math.copysign(self._unit_v(mixer.output), device.read(mixer.amplitude))
        margin_v = 0.0
        while True:
            request_v = max(amplitude_v - margin_v, 0.0)
            taken_v = abs(device.write(mixer.amplitude, request_v / unit_v) * unit_v)
            if taken_v <= amplitude_v:
                return taken_v
            if request_v == 0:
                raise InstrumentError(f"The amplitude stays at {taken_v:g} V: is a PID setting it?")
            # The device rounds to its nearest step, of a size that it does not tell.
            margin_v = max(2 * margin_v, taken_v - amplitude_v, taken_v * 1e-9)

    def switch_on(self) -> None:
        for output in self._used:
            self._require_range(output, self._mixers)
        for mixer in self._mixers:
            self._device.select(mixer.enable, 1)
        for output in self._used:
            self._device.select(f"sigouts/{output}/on", 1)

    def switch_off(self) -> None:
        self._device.select_all([f"sigouts/{output}/on" for output in self._watched], 0)

    def _require_range(self, output: int, mixers: Sequence[Mixer], added_v: float = 0.0) -> None:
        """An output plays the sum of its tones and its offset."""
        total_v = added_v + abs(self._offset_v(output))
        total_v += sum(self.amplitude_v(mixer) for mixer in mixers if mixer.output == output)
        range_v = self._device.read(f"sigouts/{output}/range")
        if total_v > range_v and not self._device.is_on(f"sigouts/{output}/autorange"):
            raise InstrumentError(
                f"Output {output} would play {total_v:g} V in all, beyond its {range_v:g} V range: "
                "lower an amplitude, or change the range in LabOne."
            )

    def _strays_on(self, output: int) -> list[str]:
        return [*self._stray_mixers(output), *self._stray_mods(output), *self._additions(output)]

    def _stray_mixers(self, output: int) -> Iterator[str]:
        for mixer in (Mixer(output, index) for index in INDICES):
            if not self._device.is_on(mixer.enable) or not (amplitude_v := self.amplitude_v(mixer)):
                continue
            # A MOD sideband may show as the mixer of its demodulator too, and is then the same tone.
            ours = [own for own in self._mixers if (own.output, own.index) == (output, mixer.index)]
            if not ours or amplitude_v > self.amplitude_v(ours[0]):
                yield (
                    f"{mixer.amplitude} adds {amplitude_v:g} V at {self.playing_hz(mixer):.9g} Hz, "
                    "which is no mode's tone"
                )
            elif self._device.read(mixer.sigout(f"waveforms/{mixer.index}"), absent=0):
                yield f"{mixer.sigout(f'waveforms/{mixer.index}')} is a square wave"

    def _stray_mods(self, output: int) -> Iterator[str]:
        read, ours = self._device.read, {mixer.amplitude for mixer in self._mixers}
        for unit in enabled_units(self._device, "mods"):
            if not int(read(f"{unit}/output")) >> output & 1:
                continue
            for part in (f"{unit}/{part}" for part in _MOD_PARTS):
                amplitude_v = abs(read(f"{part}/amplitude")) * self._unit_v(output)
                # The HF2's list says that `enable` is for the stream, so there it may not silence a tone.
                enabled = self._device.is_on(f"{part}/enable") or self._device.model == "HF2LI"
                if amplitude_v and enabled and f"{part}/amplitude" not in ours:
                    yield f"{part}/amplitude adds {amplitude_v:g} V, which is no mode's tone"

    def _additions(self, output: int) -> Iterator[str]:
        if self._device.is_on(f"sigouts/{output}/add"):
            yield f"sigouts/{output}/add passes an input's signal on, of a size that NEMScope cannot see"
        if output not in self._used and (offset_v := self._offset_v(output)):
            yield f"sigouts/{output}/offset adds {offset_v:g} V"

    def _is_on(self, output: int) -> bool:
        return self._device.is_on(f"sigouts/{output}/on")

    def _offset_v(self, output: int) -> float:
        return self._device.read(f"sigouts/{output}/offset") * self._unit_v(output)

    def _unit_v(self, output: int) -> float:
        return self._device.read(f"sigouts/{output}/range") if self._model.amplitude_is_fraction else 1.0
