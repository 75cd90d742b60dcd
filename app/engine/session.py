"""The settings in force, and what each block and each change does to the tracking."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from akfcore.block import Block
from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.results import Update
from akfcore.tracking import LogNoise
from app.engine.archive import Archive
from app.engine.changes import describe_changes
from app.engine.events import EventLog
from app.engine.history import History
from app.engine.journal import Journal
from app.engine.link import Link
from app.engine.panel import Panel
from app.engine.pile_up import pile_up_notices
from app.engine.readback import rig_warnings
from app.engine.script import Script
from app.engine.steering import Steering
from app.engine.sweep import settling_s
from app.pipeline import Pipeline, Setup
from app.played import planned
from app.quantity import format_quantity
from app.settings import DrivenMode, Settings

_NOTICE_INTERVAL_S = 600.0  # the tracker's notices hold counts, so their text changes all the time
_WRITE_LATENCY_S = 0.1  # allowed for a change to show in the samples


class Session:
    """Used from the worker's thread alone. Whatever changes the state ends with `sync`."""

    def __init__(
        self,
        settings: Settings,
        link: Link,
        events: EventLog,
        history: History | None,
        log_noise: Sequence[LogNoise],
        script: Script | None,
    ) -> None:
        self.settings = settings
        self.link = link
        self.journal = Journal(link.timeline)
        self.archive = Archive(self.journal, link.timeline)
        self.steering = Steering(link, self.journal, len(settings.modes))
        self.pipeline = Pipeline(Setup(settings, 1.0, "stopped"), log_noise)
        self.resonance_hz: tuple[float | None, ...] = (None,) * len(settings.modes)
        self.sweeping = False
        self.panel = Panel(link, self.journal, self.pipeline.events_since)
        self._events, self._history, self._script = events, history, script
        self._settled_s = -math.inf
        self._notices: tuple[str, ...] = ()
        self._noticed_s = 0.0
        self._prepared = self._broken = self._keep_off = False

    @property
    def pause(self) -> str | None:
        """Why the signal is neither tracked nor steered by, if it is not. The lock is judged apart."""
        if not self.link.streaming or self._broken:
            return "stopped"
        if self.sweeping:
            return "sweeping"
        if self.link.silenced or not self.link.state.output_on:
            return "output off"
        if any(channel.fault for channel in self.link.state.channels):
            return "fault"
        return "settling" if self.settling_left_s > 0 else None

    @property
    def settling_left_s(self) -> float:
        return self._settled_s - self.link.time_s

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.link.known is None:
            return ()
        warnings = rig_warnings(self.settings, self.link.state)
        warnings += self.panel.readback.warnings(self.settings)
        warnings += self.steering.warnings(self.settings)
        warnings += self.archive.warnings(self.link.timeline.remaining_s)
        if self.link.down:
            warnings.append("The link to the instrument is down. The drive is held while it is retried.")
        elif self.link.silent:
            warnings.append("The instrument sends no samples, so the drive is held.")
        return (*warnings, *self.pipeline.warnings)

    def expect_start(self) -> None:
        """The user has pressed Start, which outranks an earlier Output off but not a later one."""
        self._keep_off = False

    def prepare(self) -> None:
        """Write what the settings ask for. After the first start, each change has been written already."""
        link, asked = self.link, self.settings
        self._recover()
        if not self._prepared:
            if link.state.tones and not link.simulator:
                for text in planned(asked.wiring, asked.modes):
                    self.journal.say("info", text)
            link.write_settings(None, asked)
            self.panel.forget()  # the calibration is meant for the drive just written
        self._prepared = True
        moved = self.steering.approach(asked)
        if asked.instrument.switch_output_on and not (link.state.output_on or self._keep_off):
            link.set_output(True)
            moved = True
        wrote = asked.instrument.write_filter or asked.instrument.write_wiring
        wrote |= any(m.drive_hz or m.drive_amplitude_v or m.bias_amplitude_v for m in asked.modes)
        self.sync(disturbed=moved or wrote, wrote=True)

    def sync(self, *, disturbed: bool = False, wrote: bool = False) -> None:
        """Bring the settings, the tracker and the recording into line with the instrument.

        Unless NEMScope `wrote` to it since the last call, whatever differs was changed on its panel.
        """
        if self.link.known is None:
            return
        if self._script:
            self._sync_with_script(self._script)
            return
        if self._prepared or not self.settings.instrument.write_filter:
            self.settings, changed = self.panel.adopt(
                self.settings, wrote=wrote or self.link.silenced, follow_levels=not self.sweeping
            )
            disturbed |= changed
        if disturbed:
            self._settled_s = self.link.time_s + _WRITE_LATENCY_S + max(map(settling_s, self.settings.modes))
        if self.pause or self.link.down or self.link.silent:
            self.steering.reset()
        pause = self.pause or ("no lock" if self.steering.lost else None)
        rate_hz = self.panel.readback.sample_rate_hz
        if self.pipeline.active and not pause and rate_hz != self.pipeline.setup.sample_rate_hz:
            self.journal.say(
                "warning",
                f"The samples now come at {format_quantity(rate_hz, 'Sa/s', 2)}, so the tracker starts "
                "afresh. A landing within a few samples of this moment is missed.",
            )
        self._configure(Setup(self.settings, rate_hz, pause, self.panel.void_since_s))

    def read_panel(self) -> None:
        """Read the instrument's state, and take back whatever a change on its panel has caused."""
        self.panel.look(self.sync)

    def process(self, block: Block) -> None:
        """Record and track a block, and steer by it."""
        if self._script is None:
            self._process(block)
            return
        for part in self._script.parts(block):
            self.sync()
            self._process(part)

    def rewind(self) -> None:
        """A replayed file has ended, and the next start plays it again."""
        if self._script:
            self._script.rewind()

    def finish(self) -> None:
        """Make the events final."""
        self._show(Block.empty(len(self.settings.modes)), self.pipeline.finish())
        self._log_notices()

    def clear(self) -> None:
        # The tracker starts afresh, or an open event would come back.
        self._configure(replace(self.pipeline.setup, pause="restart"))
        self.sync()
        self.process(Block.empty(len(self.settings.modes)))
        self._events.clear()
        self.journal.forget_marks()
        self.link.forget_landings()
        if self._history:
            self._history.clear()

    def change(self, new: Settings) -> None:
        """A change that the user has asked for."""
        old = self.settings
        self._apply(new)
        self._log_changes(old, new)

    def calibrate(self, index: int, mode: DrivenMode) -> None:
        """Take a mode from a sweep's fit, and move its drive to the resonance."""
        self.panel.readback.recalibrated(index)
        self._apply(self._drive_released(self.settings.with_mode(index, **dict(mode)), index))
        if self.link.known and self.link.state.channels[index].steerable:
            self.link.set_frequency(index, mode.f0_hz)
        at = format_quantity(mode.f0_hz, "Hz", 8)
        self.journal.say("change", f"Mode {index + 1} is calibrated: {at}, Q {mode.q:.5g}.")
        self.sync(disturbed=True, wrote=True)

    def learn(self, modes: Sequence[Mode]) -> None:
        """Take the calibration or the noise that was measured."""
        self.settings = self.settings.replace(modes=modes)
        self.sync()

    def open_loop(self, reason: str) -> None:
        opened = " The loop is open, and the drive is held." if self.settings.loop.law != "off" else ""
        self.settings = self.settings.with_loop(law="off")
        if opened or not (self.journal.error or "").startswith(reason):
            self.journal.complain("error", reason + opened)

    def set_output(self, on: bool) -> None:
        self._keep_off = not on
        try:
            self.link.set_output(on)
        finally:
            self.sync(disturbed=not on, wrote=True)
        state = self.link.state
        if on:
            self.journal.say("info", "The output is on.")
        elif state.stays_on:
            self.journal.say("warning", f"Output off leaves this on: {'; '.join(state.stays_on)}.")
        else:
            self.journal.say("info", "The output is off.")

    def begin_sweep(self) -> None:
        self.sweeping = True
        self.sync(wrote=True)

    def end_sweep(self, restore: Callable[[], None]) -> None:
        """`restore` puts the drive back. Only after that are its levels followed again."""
        try:
            restore()
        finally:
            self.sweeping = False
            self.sync(disturbed=True, wrote=True)

    def _process(self, block: Block) -> None:
        if self.link.silenced:
            self.sync()  # another thread has cut the output, perhaps within this block
        self.archive.append(block)
        if block.lost:
            self.journal.complain("warning", "Samples were lost, and the gap is marked.")
        try:
            update = self.pipeline.process(block)
        except Exception:
            self._broken = True
            raise
        self._show(block, update)
        if self.link.time_s > self._noticed_s + _NOTICE_INTERVAL_S:
            self._log_notices()
        if len(block) and not self.pause:
            self.steering.step(block, update, self.pipeline)

    def _apply(self, new: Settings) -> None:
        old, link = self.settings, self.link
        if new.connection != old.connection:
            raise InputError(
                "Another instrument, wiring or number of modes needs a new connection: disconnect first."
            )
        for index, (was, now) in enumerate(zip(old.modes, new.modes, strict=True)):
            moves_drive = now.drive_hz not in (None, was.drive_hz)
            if self.sweeping and (moves_drive or now.drive_amplitude_v != was.drive_amplitude_v):
                raise InputError("A sweep is moving the drive: cancel it first.")
            if new.loop.law != "off" and old.loop.law == "off" and now.drive_hz == was.drive_hz:
                new = self._drive_released(new, index)
        if link.known:
            link.write_settings(old, new)
        if link.simulator and new.simulator != old.simulator:
            link.simulator.reconfigure(new.simulator)
            link.refresh()
        for index, (was, now) in enumerate(zip(old.modes, new.modes, strict=True)):
            if now.amplitude_v != was.amplitude_v:
                self.panel.readback.recalibrated(index)
        self.resonance_hz = tuple(
            resonance_hz if now.f0_hz == was.f0_hz else None
            for resonance_hz, was, now in zip(self.resonance_hz, old.modes, new.modes, strict=True)
        )
        self.settings = new
        self._recover()
        may_close = old.loop.law == "off" and link.streaming and not self.sweeping and not link.down
        moved = may_close and self.steering.approach(new)
        if new.modes != old.modes:
            self.steering.reset()
        self.sync(disturbed=moved, wrote=True)

    def _drive_released(self, settings: Settings, index: int) -> Settings:
        """Without a typed drive frequency that NEMScope is about to leave behind.

        On an external reference it states where the drive is, so it stays.
        """
        if self.link.known and self.link.state.channels[index].reference == "external":
            return settings
        return settings.with_mode(index, drive_hz=None)

    def _recover(self) -> None:
        """The user has acted, so what failed gets another try."""
        self._broken = False
        self.journal.forget_error()

    def _sync_with_script(self, script: Script) -> None:
        """In a replay, the recording says what the instrument did."""
        recorded, old = script.setup, self.settings
        self.settings = script.apply(old)
        if self.settings is not old:
            self._log_changes(old, self.settings.replace(loop=old.loop))
        void_s = (
            None if recorded.void_since_s is None else recorded.void_since_s + self.link.timeline.offset_s
        )
        self._configure(Setup(self.settings, recorded.sample_rate_hz, self.pause or recorded.pause, void_s))

    def _log_notices(self) -> None:
        """What the tracker has left out or assumed, as far as that is news."""
        notices = self.pipeline.tracker.notices if self.pipeline.tracker else ()
        notices += pile_up_notices(
            self.pipeline.events_since(self._noticed_s), self.pipeline.setup.sample_rate_hz
        )
        for text in notices:
            if text not in self._notices:
                self.journal.say("warning", text)
        self._notices, self._noticed_s = notices, self.link.time_s

    def _log_changes(self, old: Settings, new: Settings) -> None:
        if texts := list(describe_changes(old, new)):
            self.journal.say("change", "; ".join(texts))

    def _configure(self, setup: Setup) -> None:
        if setup != self.pipeline.setup:
            self.pipeline.configure(setup)
            self.archive.configure(setup)

    def _show(self, block: Block, update: Update) -> None:
        self._events.add(update)
        self.archive.add_events(update)
        self.panel.note_events(update.events)
        if self._history:
            settings, rate_hz = self.settings, self.pipeline.setup.sample_rate_hz
            self._history.append(block, update, settings.modes, rate_hz, settings.loop.setpoint_deg)
        if len(block):
            self.resonance_hz = tuple(
                now_hz if math.isfinite(now_hz) else was_hz
                for was_hz, now_hz in zip(self.resonance_hz, update.frequency_hz[:, -1].tolist(), strict=True)
            )
