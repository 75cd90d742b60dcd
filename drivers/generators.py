"""A rig whose tones come from generators, read by any lock-in on an external reference."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Literal

import numpy as np

from akfcore.block import Block
from akfcore.errors import InputError
from akfcore.mode import MAX_MODES
from akfcore.params import setting
from drivers.lockin import (
    Channel,
    ConnectionLostError,
    Generator,
    GeneratorState,
    InstrumentError,
    InstrumentState,
    LockIn,
    Tone,
)
from drivers.stated import reference_fits
from drivers.visa.config import GeneratorConfig
from drivers.wiring import SAME_HZ, Wiring


class RigGenerator(GeneratorConfig):
    """A generator's output, and its part in the rig."""

    role: Literal["drive", "bias"] = setting("drive", label="Plays", help="The tone that this output plays.")
    mode: int = setting(1, label="For mode", ge=1, le=MAX_MODES, help="The mode that it serves, from 1.")
    unrelated_outputs: tuple[str, ...] = setting(
        (),
        label="Unrelated outputs",
        blank="none",
        help="Other outputs of this instrument that do not reach the device, such as one that feeds the "
        "reference. They may be on, and are not switched off.",
    )


def check_generators(generators: Sequence[RigGenerator], wiring: Wiring, modes: int) -> None:
    if generators and wiring.kind != "generators":
        raise InputError(
            'Generators are listed, but not used: set wiring.kind to "generators", or remove them.'
        )
    if wiring.kind != "generators":
        return
    roles = ("drive", "bias") if wiring.mixes_down else ("drive",)
    needed = {(mode, role) for mode in range(1, modes + 1) for role in roles}
    given = {(generator.mode, generator.role) for generator in generators}
    if needed - given:
        mode, role = min(needed - given)
        raise InputError(f"No generator plays the {role} of mode {mode}: add one.")
    if given - needed:
        mode, role = min(given - needed)
        remedy = "remove it" if mode > modes else "give the bias offset, or remove it"
        raise InputError(f"The rig has no {role} for mode {mode}, but a generator plays one: {remedy}.")
    outputs = [(generator.resource.upper(), generator.output.upper()) for generator in generators]
    if not all(resource for resource, _ in outputs):
        raise InputError("Give each generator's VISA resource, such as GPIB0::27::INSTR.")
    if len(set(outputs)) < len(outputs):
        raise InputError("Two generators have the same resource and output, which can play only one tone.")


class _Source:
    """One generator, with what it last reported."""

    def __init__(self, config: RigGenerator, generator: Generator) -> None:
        self.config, self.generator = config, generator
        self.mode, self.role = config.mode - 1, config.role
        self.name = f"the {config.role} generator at {config.resource}"
        self.retuned = False  # by hand, between the last two looks
        self._state: GeneratorState | None = None

    @property
    def state(self) -> GeneratorState:
        if (state := self._state) is None:
            raise InstrumentError("The generators are not connected: connect first.")
        return state

    def connect(self) -> None:
        self._state = self.generator.connect()

    def close(self) -> None:
        self._state = None
        self.generator.close()

    def refresh(self, between: Callable[[], None]) -> None:
        before_hz, self._state = self.state.frequency_hz, self.generator.state(between)
        # The samples since the look before were given the old frequency, and the new one came at any time.
        self.retuned = self.state.frequency_hz != before_hz

    def set_frequency(self, frequency_hz: float) -> float:
        self.retuned = False
        self._state = replace(self.state, frequency_hz=self.generator.set_frequency(frequency_hz))
        return self.state.frequency_hz


class GeneratorRig(LockIn):
    """The lock-in's reference must be made from the tones themselves: by a mixer, or from a sync output.

    A skip in a generator's phase is then common to signal and reference, and fades with the ring-down.
    The first drive generator of a mode defines its frequency.
    """

    def __init__(
        self,
        lockin: LockIn,
        configs: Sequence[RigGenerator],
        wiring: Wiring,
        make: Callable[[RigGenerator], Generator],
    ) -> None:
        self._lockin, self._wiring = lockin, wiring
        self._sources = [_Source(config, make(config)) for config in configs]
        self._moved = False  # since the lock-in's state was last read

    def connect(self) -> InstrumentState:
        self.close()
        try:
            for source in self._sources:
                source.connect()
            return self._combined(self._lockin.connect())
        except InstrumentError:
            self.close()
            raise

    def state(self) -> InstrumentState:
        for source in self._sources:
            source.refresh(self._lockin.keep_up)
        return self._combined(self._lockin.state())

    def wire(self) -> None:
        self._lockin.wire()
        self._fetch_followers()

    def set_sample_rate(self, rate_hz: float) -> float:
        return self._lockin.set_sample_rate(rate_hz)

    def set_filter(self, mode: int, order: int, tc_s: float) -> tuple[int, float]:
        return self._lockin.set_filter(mode, order, tc_s)

    def set_frequency(self, mode: int, frequency_hz: float) -> float:
        before_hz = self._frequency_hz(mode)
        try:
            self._move(mode, frequency_hz)
        except ConnectionLostError:
            raise
        except InstrumentError:
            if self._frequency_hz(mode) != before_hz:  # the drive went, and its bias could not follow
                self._move(mode, before_hz)
            raise
        return self._frequency_hz(mode)

    def set_amplitude(self, mode: int, amplitude_v: float) -> float:
        return max(source.generator.set_amplitude(amplitude_v) for source in self._playing(mode, "drive"))

    def set_bias(self, mode: int, amplitude_v: float) -> float:
        if not self._wiring.mixes_down:
            return super().set_bias(mode, amplitude_v)
        return max(source.generator.set_amplitude(amplitude_v) for source in self._playing(mode, "bias"))

    def set_output(self, on: bool) -> None:
        if on:
            self._fetch_followers()
            self._moved = True  # the reference comes with the tones, and takes a moment to lock
            for source in self._sources:
                source.generator.set_output(True)
            return
        # All at once, so that an instrument that does not answer keeps no other playing.
        with ThreadPoolExecutor(len(self._sources) + 1) as pool:
            outcomes = {each.name: pool.submit(each.generator.set_output, False) for each in self._sources}
            own = pool.submit(self._lockin.set_output, False)
        errors = {name: error for name, outcome in outcomes.items() if (error := outcome.exception())}
        if errors:
            lost = any(isinstance(error, ConnectionLostError) for error in errors.values())
            raise (ConnectionLostError if lost else InstrumentError)(
                f"Switch off {' and '.join(errors)} by hand: it may still be on. "
                + " ".join(map(str, errors.values()))
            )
        own.result()

    def start(self) -> None:
        self._lockin.start()

    def read_block(self, duration_s: float) -> Block:
        block = self._lockin.read_block(duration_s)
        modes = range(block.modes)
        mirrors = np.array([[self._wiring.mirrors(mode)] for mode in modes])
        signal = np.where(mirrors, block.signal.conj(), block.signal)
        return replace(
            block, signal=signal, drive_hz=np.array([[self._frequency_hz(mode)] for mode in modes])
        )

    def stream_time_s(self) -> float | None:
        return self._lockin.stream_time_s()

    def stop(self) -> None:
        self._lockin.stop()

    def close(self) -> None:
        self._lockin.close()
        for source in self._sources:
            source.close()

    @property
    def _output_on(self) -> bool:
        return any(source.state.on for source in self._sources)

    def _playing(self, mode: int, role: str | None = None) -> list[_Source]:
        return [source for source in self._sources if source.mode == mode and role in (None, source.role)]

    def _frequency_hz(self, mode: int) -> float:
        return self._wiring.harmonic * self._playing(mode, "drive")[0].state.frequency_hz

    def _due_hz(self, source: _Source) -> float:
        """What a generator should play, given the first drive."""
        frequency_hz = self._frequency_hz(source.mode)
        if source.role == "bias":
            return self._wiring.bias_hz(source.mode, frequency_hz)
        return self._wiring.drive_hz(frequency_hz)

    def _is_astray(self, source: _Source) -> bool:
        return (
            abs(source.state.frequency_hz - self._due_hz(source)) > source.state.frequency_step_hz + SAME_HZ
        )

    def _move(self, mode: int, frequency_hz: float) -> None:
        self._moved = True
        first = self._playing(mode, "drive")[0]
        first.set_frequency(self._wiring.drive_hz(frequency_hz))
        for source in self._playing(mode):
            if source is not first:
                source.set_frequency(self._due_hz(source))

    def _fetch_followers(self) -> None:
        """Bring each tone that was left behind to its place beside its drive."""
        for source in filter(self._is_astray, self._sources):
            source.set_frequency(self._due_hz(source))

    def _combined(self, lockin: InstrumentState) -> InstrumentState:
        # A move or a silence upsets the reference by itself, and the lock-in may remember that it did.
        steady = not self._moved and all(source.state.on for source in self._sources)
        self._moved = False
        warnings = [*lockin.warnings, *(text for source in self._sources for text in source.state.warnings)]
        channels = tuple(self._channel(mode, read, steady) for mode, read in enumerate(lockin.channels))
        generators = dict.fromkeys(source.state.identity for source in self._sources)
        others = list(self._other_outputs())
        return replace(
            lockin,
            identity=f"{lockin.identity} with {' and '.join(generators)}",
            channels=channels,
            output_on=self._output_on,
            warnings=tuple(warnings),
            tones=tuple(self._tones()),
            strays=(*lockin.strays, *self._strays(others)),
            stays_on=(*others, *lockin.stays_on),
        )

    def _channel(self, mode: int, read: Channel, steady: bool) -> Channel:
        sources, drives = self._playing(mode), self._playing(mode, "drive")
        external = read.reference == "external"
        not_external = "the lock-in's reference is not external: select that, or set instrument.write_wiring"
        watched = tuple(
            (f"{name} of {source.name}", value)
            for source in sources
            for name, value in (("the offset", source.state.offset_v), *source.state.panel)
        )
        return replace(
            read.mirrored() if self._wiring.mirrors(mode) else read,
            frequency_hz=self._frequency_hz(mode),
            amplitude_v=max(source.state.amplitude_v for source in drives),
            frequency_step_hz=self._wiring.harmonic * drives[0].state.frequency_step_hz,
            steerable=external,
            obstacle="" if external else not_external,
            fault=self._fault(mode, read, steady) if external else not_external,
            reference="internal",
            panel=read.panel + watched,
            moves_cost_samples=True,
            switching_s=max(source.state.switching_s for source in sources),
        )

    def _fault(self, mode: int, read: Channel, steady: bool) -> str:
        if astray := next(filter(self._is_astray, self._playing(mode)), None):
            actual_hz, due_hz = astray.state.frequency_hz, self._due_hz(astray)
            return (
                f"{astray.name} is at {actual_hz:.10g} Hz, not {due_hz:.10g} Hz: "
                "set the drive frequency here, which moves all its tones"
            )
        for source in self._playing(mode):
            if source.retuned:
                return f"{source.name} has just been retuned on its panel"
            if self._output_on and not source.state.on:
                return f"{source.name} is off: switch the output off and on"
        if not steady:
            return ""
        expected_hz = self._wiring.demodulated_hz(mode, self._frequency_hz(mode))
        if read.fault or reference_fits(read, expected_hz):
            return read.fault
        return (
            f"the lock-in reads at {read.frequency_hz:.10g} Hz, and the signal is at {expected_hz:.10g} Hz: "
            "check its reference and its harmonic"
        )

    def _tones(self) -> Iterator[Tone]:
        for source in self._sources:
            state = source.state
            yield Tone(source.mode, source.role, source.name, state.frequency_hz, state.amplitude_v, state.on)
            if state.offset_v:
                yield Tone(source.mode, "offset", source.name, 0.0, state.offset_v, state.on)

    def _other_outputs(self) -> Iterator[str]:
        """The generators' outputs that are playing, although they are neither in the rig nor unrelated."""
        playing: dict[tuple[str, str], str] = {}
        known = set()
        for source in self._sources:
            resource = source.config.resource
            known |= {
                (resource.upper(), n.upper()) for n in (source.state.output, *source.config.unrelated_outputs)
            }
            playing |= {
                (resource.upper(), n.upper()): f"output {n} of {resource}" for n in source.state.others_on
            }
        return (name for output, name in playing.items() if output not in known)

    def _strays(self, other_outputs: Sequence[str]) -> Iterator[str]:
        for name in other_outputs:
            yield f"{name} is on: switch it off, or list it in unrelated_outputs if it goes elsewhere"
        for source in self._sources:
            if source.state.modulation:
                yield f"{source.name} plays no steady sine ({source.state.modulation}): switch that off"
