"""Any profiled lock-in behind the `LockIn` protocol. Amplitudes are those of its front panel."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from akfcore.block import Block
from drivers.lockin import Channel, InstrumentError, InstrumentState, LockIn, Tone
from drivers.visa import clock
from drivers.visa.commands import Choice
from drivers.visa.config import VisaConfig
from drivers.visa.link import Link, number
from drivers.visa.panel import Panel, require_within
from drivers.visa.polling import Poller
from drivers.visa.profile import load_profile
from drivers.visa.readout import Readout
from drivers.visa.sine_out import SineOut
from drivers.visa.stream import NoStreamError, Stream
from drivers.wiring import NAMES, Wiring

_OWN_OSCILLATOR = ("direct", "half")
_EXTERNAL_REFERENCE = ("generators", "stated")
# A generator that moves can unlock the reference for a moment. Those samples are spoilt, but it is no fault.
_UNLOCK_PATIENCE_S = 0.5
_UNLOCKED = "the reference is unlocked: check its cable, and that its source is on"
_KNOB_TURNED = "a setting was just changed on the lock-in: leave its front panel alone while tracking"


class VisaLockIn(LockIn):
    """Reads one mode, by polling or from the stream.

    After each block it asks for the status and, if there is time, for a setting or two. Once a setting has
    changed, samples are handed over as NaN until `state` has reported it.
    """

    def __init__(self, config: VisaConfig, modes: int, wiring: Wiring | None = None) -> None:
        self._config, self._wiring = config, wiring or Wiring()
        self._profile = profile = load_profile(config.profile)
        if modes != 1:
            raise InstrumentError(f"A VISA lock-in has one oscillator: track one mode, not {modes}.")
        if self._wiring.kind not in (*_OWN_OSCILLATOR, *_EXTERNAL_REFERENCE):
            raise InstrumentError(
                f'The {profile.name} cannot do the wiring "{NAMES[self._wiring.kind]}" by itself: '
                f'choose "{NAMES["generators"]}", or another wiring.'
            )
        self._link = Link(config, profile)
        self._panel = Panel(self._link, profile)
        self._readout = Readout(self._panel, profile)
        self._sine_out = profile.amplitude and SineOut(
            self._panel, self._link.turns, profile.name, profile.amplitude
        )
        self._poller, self._stream = Poller(self._link, profile.reading), Stream(self._link, config)
        self._reader: Poller | Stream = self._poller
        self._no_stream = ""  # why a stream that was asked for is not used
        self._running = self._changed = self._spoilt = self._overloaded = False
        self._locked_at_s = -math.inf

    def connect(self) -> InstrumentState:
        self.close()
        self._panel.forget()
        try:
            self._link.open()
            self._poller.measure_link()
            self._choose_reader()
            self._locked_at_s = -math.inf
            return self.state()
        except InstrumentError:
            self.close()
            raise

    def state(self) -> InstrumentState:
        profile, readout = self._profile, self._readout
        turned = self._read_settings()
        amplitude_v, on = self._sine_out.state() if self._sine_out else (0.0, True)
        self.keep_up()
        # The first reply may tell of an unlock that is long over.
        unlocked = self._read_status() and self._read_status()
        unlocked &= not self._running or clock.now_s() > self._locked_at_s + _UNLOCK_PATIENCE_S
        with self._falling_back():
            self._reader.review_rate()
        channel = Channel(
            frequency_hz=readout.frequency_hz,
            amplitude_v=amplitude_v,
            order=int(readout.look_up(profile.order)),
            tc_s=readout.look_up(profile.time_constant),
            frequency_step_hz=readout.frequency_step_hz,
            steerable=not self._obstacle,
            obstacle=self._obstacle,
            fault=_UNLOCKED if unlocked else _KNOB_TURNED if turned else "",
            reference="external" if readout.is_external else "internal",
            phase_deg=readout.phase_deg,
            panel=readout.watched,
            input_range_v=readout.input_range_v,
            moves_cost_samples=self._reader is self._stream,
        )
        warnings = [*profile.warnings, *(check.warning for check in readout.failed_checks)]
        warnings += [*self._panel.warnings, *self._reader.warnings]
        if self._no_stream:
            warnings.append(
                f"The {profile.name} is polled and its stream is not used, since {self._no_stream}."
            )
        return InstrumentState(
            f"{profile.name} ({self._link.identity})",
            self._reader.rate_hz,
            (channel,),
            on,
            tuple(warnings),
            tones=self._tones(amplitude_v, on),
            strays=tuple(
                f"the {profile.name} has {name} on: switch it off"
                for name in self._panel.switched_on(profile.modulations)
            ),
            stays_on=self._stays_on(),
        )

    def wire(self) -> None:
        reference, harmonic = self._profile.reference, self._profile.harmonic
        own = self._wiring.kind in _OWN_OSCILLATOR
        if reference:
            self._panel.read(
                reference.query, [reference.command(reference.internal if own else reference.external)]
            )
        # On an external reference, the right harmonic depends on what is cabled to the reference input.
        if harmonic and own and self._wiring.harmonic in harmonic.values:
            self._write_choice(harmonic, self._wiring.harmonic)
        self._changed = self._read_settings()

    def set_sample_rate(self, rate_hz: float) -> float:
        if not 0 < rate_hz < math.inf:
            raise InstrumentError(f"The sample rate cannot be {rate_hz}: give a finite number above zero.")
        self._poller.set_rate(rate_hz)
        self._stream.asked_hz = rate_hz
        self._retune_stream()
        return self._reader.rate_hz

    def set_filter(self, mode: int, order: int, tc_s: float) -> tuple[int, float]:
        name, orders, times = self._profile.name, self._profile.order, self._profile.time_constant
        if order not in orders.values:
            choices = ", ".join(f"{value:g}" for value in orders.values)
            raise InstrumentError(f"The {name} has no filter of order {order}: use {choices}.")
        require_within(name, "time constant", tc_s, (min(times.values), max(times.values)), "s")
        self._write_choice(orders, order)
        self._write_choice(times, min(times.values, key=lambda value: abs(math.log(value / tc_s))))
        self._changed = self._read_settings()  # On some instruments, each of these changes other settings.
        self._retune_stream()
        return int(self._readout.look_up(orders)), self._readout.look_up(times)

    def set_frequency(self, mode: int, frequency_hz: float) -> float:
        name, frequency, readout = self._profile.name, self._profile.frequency, self._readout
        if readout.is_external:
            raise InstrumentError(f"The frequency cannot be set, since {self._obstacle}.")
        harmonic = readout.harmonic
        require_within(name, "frequency", frequency_hz, (harmonic * frequency.min, frequency.max), "Hz")
        # The write would hide a turn of the knob.
        self._changed |= self._running and self._panel.has_changed(frequency.query)
        with self._reader.moving(frequency.switching_s) if self._running else nullcontext():
            self._panel.read_number(
                frequency.query, [frequency.command_for(frequency_hz / readout.multiplier)]
            )
            self._reader.drive_hz = readout.frequency_hz
        if abs(readout.frequency_hz - frequency_hz) > 1.5 * readout.frequency_step_hz:
            raise InstrumentError(
                f"The {name} is at {readout.frequency_hz:.10g} Hz after {frequency_hz:.10g} Hz was "
                "set: check that its reference is internal, and the profile's [frequency]."
            )
        return readout.frequency_hz

    def set_amplitude(self, mode: int, amplitude_v: float) -> float:
        if not self._sine_out:
            raise InstrumentError(
                f"The {self._profile.name} has no amplitude to set: leave the drive amplitude blank, "
                "or drive the device from a generator."
            )
        return self._sine_out.set_amplitude(amplitude_v)

    def set_output(self, on: bool) -> None:
        if self._sine_out:
            self._sine_out.switch(on)

    def start(self) -> None:
        self.stop()
        self._choose_reader()
        self._read_status()  # clears what was latched before
        self._panel.read_number(self._readout.frequency_query)
        self._changed = self._spoilt = self._overloaded = False
        self._reader.drive_hz, self._running = self._readout.frequency_hz, True
        with self._falling_back():
            self._reader.start(0.0)

    def read_block(self, duration_s: float) -> Block:
        if not self._running:
            raise InstrumentError("The stream is not running: start it first.")
        block = Block.empty(1)
        with self._falling_back():
            block = self._reader.read(duration_s)
        if not len(block):
            return block
        for query in self._readout.next_in_turn():
            if self._reader.has_time_for_a_query and not self._changed:
                self._changed = self._panel.has_changed(query)
        self._read_status(ask=not self._link.framing.status_bytes)
        if self._overloaded:
            block = replace(block, overload=np.ones_like(block.overload))
        if self._spoilt or self._changed:
            block = replace(block, signal=np.full_like(block.signal, math.nan))
        self._spoilt = self._overloaded = False
        return block

    def stream_time_s(self) -> float | None:
        return self._reader.time_s if self._running else None

    def keep_up(self) -> None:
        if self._running:
            self._reader.keep_up()

    def stop(self) -> None:
        self._running = False
        self._reader.stop()

    def close(self) -> None:
        self.stop()
        self._link.close()

    @property
    def _obstacle(self) -> str:
        name, readout = self._profile.name, self._readout
        if readout.is_external:
            return f"the {name} follows an external reference: choose its internal one, or another wiring"
        if any(check.blocks_loop for check in readout.failed_checks):
            return f"a setting of the {name} is not as its profile expects: see the warning"
        if self._wiring.kind in _OWN_OSCILLATOR and readout.harmonic != self._wiring.harmonic:
            return (
                f"the {name} reads harmonic {readout.harmonic} and the wiring needs {self._wiring.harmonic}: "
                "choose the wiring that you have, or set instrument.write_wiring"
            )
        return ""

    def _tones(self, amplitude_v: float, on: bool) -> tuple[Tone, ...]:
        source, readout = f"the {self._profile.name}'s sine output", self._readout
        tones = [Tone(0, "drive", source, readout.oscillator_hz, amplitude_v, on)] if self._sine_out else []
        if readout.dc_offset_v:
            tones.append(Tone(0, "offset", source, 0.0, readout.dc_offset_v, True))
        return tuple(tones)

    def _stays_on(self) -> tuple[str, ...]:
        name, readout = self._profile.name, self._readout
        stays_on = list(self._sine_out.stays_on) if self._sine_out else []
        if readout.dc_offset_v:
            stays_on.append(f"{readout.dc_offset_v:g} V DC from the {name}'s sine output")
        stays_on += [f"{volts:g} V from the {name}'s {port}" for port, volts in readout.auxiliary_v.items()]
        if not (self._sine_out or readout.is_external):
            stays_on.append(f"the {name}'s reference output")
        return tuple(stays_on)

    def _read_settings(self) -> bool:
        """Read them all. Say whether one was changed during the run, if their values do not show it."""
        panel, readout = self._panel, self._readout
        before = dict(panel.known)
        readout.refresh(self.keep_up)
        differing = {query for query in readout.steady_queries if panel.known[query] != before.get(query)}
        self._reader.drive_hz = readout.frequency_hz
        changed, self._changed = self._changed or bool(differing), False
        self._spoilt |= changed
        return self._running and changed and differing <= {readout.frequency_query}

    def _read_status(self, *, ask: bool = True) -> bool:
        """Note what has spoilt the samples still to be handed over, and say whether it was an unlock."""
        status, link = self._profile.status, self._link
        if status is None:
            return False
        if ask:
            link.status |= int(link.ask_setting(status.query, number))
        bits, link.status = link.status, 0
        self._overloaded |= any(bits >> bit & 1 for bit in status.overload_bits)
        unlocked = any(bits >> bit & 1 for bit in status.unlock_bits)
        self._spoilt |= unlocked
        if not unlocked:
            self._locked_at_s = clock.now_s()
        return unlocked

    def _write_choice(self, choice: Choice, value: float) -> None:
        self._panel.read(choice.query, choice.commands_for(value))

    def _retune_stream(self) -> None:
        if self._reader is self._stream:
            with self._falling_back():
                self._stream.retune()

    def _choose_reader(self) -> None:
        self._reader, self._no_stream = self._poller, ""
        if self._config.stream:
            with self._falling_back():
                if not self._profile.reading.stream:
                    raise NoStreamError("it has none: switch visa.stream off")
                self._stream.measure_link()
                self._reader = self._stream

    @contextmanager
    def _falling_back(self) -> Iterator[None]:
        try:
            yield
        except NoStreamError as error:
            self._stream.stop()
            self._reader, self._no_stream = self._poller, str(error)
            if self._running:
                self._poller.drive_hz = self._stream.drive_hz
                self._poller.start(self._stream.time_s)
