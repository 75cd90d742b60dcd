"""The engine's hold on one instrument: guarded writes, reading, and reconnection."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from akfcore.block import Block
from akfcore.errors import InputError
from app.engine.blanking import Blanking, least_move_hz
from app.engine.timeline import Timeline
from app.settings import DrivenMode, Settings
from drivers.guard import Guard
from drivers.lockin import ConnectionLostError, InstrumentError, InstrumentState, LockIn, Role
from drivers.registry import open_rig
from drivers.simulator.lockin import SimulatedLockIn
from drivers.simulator.particles import Landing
from drivers.stated import StatedDrive
from drivers.wiring import Wiring

_SILENCE_S = 1.0
_SILENCES_UNTIL_DROPPED = 10
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 30.0


def make_lockin(settings: Settings, realtime: bool) -> LockIn:
    return open_rig(settings.instrument.driver, settings, len(settings.modes), realtime=realtime)


class Link:
    """`known` is the instrument's latest state, and `down` says that it is being reconnected.

    `silent` says that samples have stopped coming, and `silenced` that Output off is on its way.
    """

    def __init__(self, lockin: LockIn) -> None:
        self.simulator = lockin if isinstance(lockin, SimulatedLockIn) else None
        self.landings: list[Landing] = []
        self.known: InstrumentState | None = None
        self.streaming = self.down = self.silent = self.silenced = False
        self.recordable = True
        self.timeline = Timeline()
        self._lockin = lockin
        self._heard_at = self._started_at = self._stream_at = self._retry_at = -math.inf
        self._retry_s = _FIRST_RETRY_S
        self.wiring = Wiring()
        self._blanking = Blanking()
        self._suspended: set[int] = set()
        self._owed: list[Callable[[], object]] = []

    @property
    def state(self) -> InstrumentState:
        if self.known is None:
            raise InputError("No instrument is connected: connect first.")
        return self.known

    @property
    def time_s(self) -> float:
        return self.timeline.time_s

    @property
    def quiet_s(self) -> float:
        """How long it is since the last sample, or since the start."""
        return time.monotonic() - max(self._heard_at, self._started_at)

    @property
    def blanked(self) -> bool:
        """Whether samples of the latest block were left out because a generator was moving."""
        return self._blanking.blanked

    @property
    def blind(self) -> bool:
        """Whether the next samples will be left out because a generator has moved."""
        return self._blanking.lasts_beyond(self.time_s)

    def least_move_hz(self, mode: int) -> float:
        return least_move_hz(self._modes[mode], self.state.channels[mode])

    def connect(self, settings: Settings) -> None:
        try:
            state = self._lockin.connect()
            if len(state.channels) != len(settings.modes):
                raise InputError(
                    f"{state.identity} has {len(state.channels)} mode(s) and the settings have "
                    f"{len(settings.modes)}: give both the same number."
                )
        except Exception:
            self._lockin.close()
            raise
        self.wiring = settings.wiring
        self._modes: Sequence[DrivenMode] = settings.modes
        self._guard = Guard(self._lockin, settings.modes, state)
        self._stated = StatedDrive(settings.wiring, [mode.drive_hz for mode in settings.modes])
        self._adopt(state)

    def start(self, seconds: float | None) -> None:
        self._require()
        self._start_stream()
        self.timeline.begin_run(seconds, stood_still=bool(self.simulator))
        self.streaming, self._started_at = True, time.monotonic()

    def stop(self) -> None:
        self.streaming = self.silent = False
        if not self.down:
            self._lockin.stop()

    def close(self) -> None:
        self._lockin.close()
        self.known, self.down = None, False

    def drop(self) -> None:
        """Give the connection up, and plan the next attempt."""
        self._lockin.close()
        self.down = True
        self._retry_at = time.monotonic() + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)

    def retry(self) -> bool:
        """Connect again if an attempt is due, and say whether that worked."""
        if time.monotonic() < self._retry_at:
            return False
        try:
            self._adopt(self._lockin.connect())
            self.down = False
            self._pay()
            self.refresh()
            if self.streaming:
                self._start_stream()
                self.timeline.resume_run()
        except InstrumentError:
            self.drop()
        return not self.down

    def read(self, duration_s: float) -> Block:
        block = self._lockin.read_block(duration_s)
        now, rate_hz = time.monotonic(), self.state.sample_rate_hz
        if not len(block):
            quiet = (now - max(self._heard_at, self._stream_at)) / max(_SILENCE_S, 10 / rate_hz)
            self.silent |= quiet > 1
            if quiet > _SILENCES_UNTIL_DROPPED:
                raise ConnectionLostError("The instrument has stopped sending samples.")
            return block
        self._heard_at, self._retry_s = now, _FIRST_RETRY_S
        self.silent, self.recordable = False, block.kind == "iq"
        block = self.timeline.place(block, rate_hz)
        for landing in self.simulator.new_landings() if self.simulator else ():
            self.landings.append(replace(landing, time_s=landing.time_s + self.timeline.offset_s))
        return self._blanking.apply(self._stated.label(block)) if len(block) else block

    def refresh(self) -> None:
        """Read the state again. Users turn knobs, and so do some instruments."""
        if self.known:
            self._adopt(self._lockin.state())

    def set_frequency(self, mode: int, frequency_hz: float) -> float:
        self._require()
        channels = list(self._reported.channels)
        try:
            actual_hz = self._guard.set_frequency(mode, frequency_hz, self.state)
        finally:  # Even a move that fails may have got as far as one generator.
            self._blanking.moved(mode, self._modes[mode], channels[mode], self._present_s)
        channels[mode] = replace(channels[mode], frequency_hz=actual_hz)
        self._adopt(replace(self._reported, channels=tuple(channels)))
        if channels[mode].fault:
            self.refresh()  # a bias that had been left behind has now followed
        return actual_hz

    def set_amplitude(self, mode: int, amplitude_v: float) -> float:
        self._require()
        self._look_before_raising(mode, "drive", amplitude_v)
        actual_v = self._guard.set_amplitude(mode, amplitude_v, self.state)
        self.refresh()
        return actual_v

    def suspend_pll(self, mode: int) -> None:
        """Take the drive from the instrument's PLL, as for a sweep, if the wiring says that it has one."""
        if self.wiring.kind == "pll" and self.state.channels[mode].reference == "pll":
            self._require()
            self._suspended.add(mode)
            self._lockin.set_pll(mode, False)
            self.refresh()

    def resume_pll(self, mode: int) -> None:
        """Give the drive back, if `suspend_pll` took it."""
        if mode in self._suspended:
            self._suspended.remove(mode)
            if self.insist(partial(self._lockin.set_pll, mode, True)):
                self.refresh()

    def silence(self) -> threading.Thread:
        """Switch the output off at once, on a thread of its own, whatever the worker is doing.

        The worker must join that thread and call `set_output(False)`, which reports a failure and reads the
        state. Until then `silenced` holds, and the output cannot be switched on.
        """
        self.silenced = True
        thread = threading.Thread(target=self._cut_output, name="output off", daemon=True)
        thread.start()
        return thread

    def set_output(self, on: bool) -> None:
        if not on:
            self.silenced = False
        state = self.state
        if on:
            self._require()
            self.refresh()  # On a slow link this takes a second, in which Output off may be pressed.
            if not self.silenced:
                self._guard.set_output(True, self._reported)
            if self.silenced:
                self._cut_output()  # Its thread may have passed a source before that was switched on.
                raise InputError("The output was not switched on, since Output off has been pressed.")
        elif not self.insist(partial(self._guard.set_output, False, state)):
            raise InstrumentError("The link is down. The output will be switched off as soon as it is back.")
        self.refresh()

    def insist(self, write: Callable[[], object]) -> bool:
        """Write now, or else as soon as the link is back. Say whether it was now."""
        self._owed.append(write)
        if not self.down:
            try:
                self._pay()
            except ConnectionLostError:
                self.drop()
        return not self.down

    def write_settings(self, old: Settings | None, new: Settings) -> None:
        """Write what differs, or with no `old` all that is asked for. A blank value asks for nothing."""
        writes: list[Callable[[], object]] = []
        if new.instrument.write_wiring and not (old and old.instrument.write_wiring):
            writes.append(partial(self._wire, new))
        rate_hz = new.instrument.sample_rate_hz
        if rate_hz and not (old and old.instrument.sample_rate_hz == rate_hz):
            writes.append(partial(self._lockin.set_sample_rate, rate_hz))
        for mode, now in enumerate(new.modes):
            was = old.modes[mode] if old else None
            if (now.order, now.tc_s) != (was.order, was.tc_s) if was else new.instrument.write_filter:
                writes.append(partial(self._lockin.set_filter, mode, now.order, now.tc_s))
            if now.drive_amplitude_v and not (was and was.drive_amplitude_v == now.drive_amplitude_v):
                self._guard.check_amplitude(mode, now.drive_amplitude_v, now)
                writes.append(partial(self.set_amplitude, mode, now.drive_amplitude_v))
            if now.bias_amplitude_v and not (was and was.bias_amplitude_v == now.bias_amplitude_v):
                self._guard.check_bias(mode, now.bias_amplitude_v, now)
                writes.append(partial(self._set_bias, mode, now.bias_amplitude_v))
            if now.drive_hz and not (was and was.drive_hz == now.drive_hz):
                # An external drive is only stated. Under a PLL, a rig file's drive is where it began.
                reference = self.state.channels[mode].reference
                if reference == "internal" or (reference == "pll" and was):
                    writes.append(partial(self.set_frequency, mode, now.drive_hz))
        if writes:
            self._require()
        before = self._modes
        self._follow(new.modes)
        try:
            for write in writes:
                write()
        except Exception:
            self._follow(before)
            raise
        if writes:
            self.refresh()

    def forget_landings(self) -> None:
        self.landings = []

    def drop_particle(self) -> None:
        if self.simulator is None:
            raise InputError("Only the simulator can drop a particle.")
        self.simulator.rig.land()

    def _adopt(self, reported: InstrumentState) -> None:
        self._reported = reported
        self.known = self._guard.explain(self._stated.describe(reported))

    def _follow(self, modes: Sequence[DrivenMode]) -> None:
        """Take up new limits and stated drives."""
        self._modes = self._guard.limits = modes
        self._stated.stated_hz = [mode.drive_hz for mode in modes]
        self._adopt(self._reported)

    def _wire(self, settings: Settings) -> None:
        """A drive that had to be rewired means nothing where it is, so it goes to its resonance."""
        before = self.state.channels
        self._lockin.wire()
        self.refresh()
        for index, (mode, was, now) in enumerate(
            zip(settings.modes, before, self.state.channels, strict=True)
        ):
            rewired = was.fault or not was.steerable
            if rewired and now.steerable and mode.calibration != "none" and mode.drive_hz is None:
                self.set_frequency(index, mode.f0_hz)

    def _present_s(self) -> float | None:
        return self.timeline.on_run_time(self._lockin.stream_time_s())

    def _set_bias(self, mode: int, amplitude_v: float) -> None:
        self._look_before_raising(mode, "bias", amplitude_v)
        self._guard.set_bias(mode, amplitude_v, self.state)

    def _look_before_raising(self, mode: int, role: Role, amplitude_v: float) -> None:
        """A modulation may have come on since the last look. Lowering a level waits for nothing."""
        if amplitude_v >= self.state.lowest_v(mode, role):
            self.refresh()

    def _cut_output(self) -> None:
        # Even if the lock-in's link is down, a generator may still be reached.
        if self.known:
            with suppress(InstrumentError):
                self._lockin.set_output(False)

    def _pay(self) -> None:
        while self._owed:
            write = self._owed.pop(0)
            try:
                write()
            except ConnectionLostError:
                self._owed.insert(0, write)
                raise

    def _start_stream(self) -> None:
        self._lockin.start()
        self._stream_at = time.monotonic()

    def _require(self) -> None:
        if self.state and self.down:
            raise InstrumentError("The link to the instrument is down: wait until it is back.")
