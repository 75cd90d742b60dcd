"""The experiment's state, and what each block and each change does to it."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace

from akfcore.block import Block
from akfcore.errors import InputError
from akfcore.results import Update
from akfcore.tracking import LogNoise
from app.engine.events import EventLog
from app.engine.history import History
from app.engine.journal import Journal
from app.engine.link import Link
from app.engine.measurement import Measurement
from app.engine.readback import Readback, rig_warnings
from app.engine.snapshot import SweepData
from app.engine.steering import Steering
from app.engine.sweep import Sweep, settling_s
from app.pipeline import Pipeline, Setup
from app.settings import DrivenMode, Settings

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
        realtime: bool,
    ) -> None:
        self.settings = settings
        self.link = link
        self.journal = Journal(link)
        self.steering = Steering(link)
        self.pipeline = Pipeline(Setup(settings, 1.0, "stopped"), log_noise)
        self.sweeping: Sweep | None = None
        self.measuring: Measurement | None = None
        self.prepared = False
        self._events, self._history, self._realtime = events, history, realtime
        self._readback = Readback()
        self._settled_s = -math.inf
        self._broken = self._declined = False

    @property
    def pause(self) -> str | None:
        """Why the signal is neither tracked nor steered by, if it is not. The lock is judged apart."""
        if not self.link.streaming or self._broken:
            return "stopped"
        if self.sweeping:
            return "sweeping"
        if not self.link.state.output_on:
            return "output off"
        return "settling" if self.link.time_s < self._settled_s else None

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.link.known is None:
            return ()
        warnings = rig_warnings(self.settings, self.link.state) + self.steering.warnings()
        if self.link.down:
            warnings.append("The link to the instrument is down. The drive is held while it is retried.")
        elif self.link.silent:
            warnings.append("The instrument sends no samples, so the drive is held.")
        if self.pipeline.active and self.pipeline.tracker:
            warnings += self.pipeline.tracker.warnings
        return tuple(warnings)

    def prepare(self) -> None:
        """Write what the settings ask for. After the first start, each change has been written already."""
        link, asked = self.link, self.settings
        self.recover()
        if not self.prepared:
            link.write_settings(None, asked)
            self._readback = Readback()  # the calibration is meant for the drive just written
        self.prepared = True
        moved = self.steering.approach(asked)
        if asked.instrument.switch_output_on and not link.state.output_on:
            link.set_output(True)
            moved = True
        wrote = asked.instrument.write_filter or any(m.drive_hz or m.drive_amplitude_v for m in asked.modes)
        self.sync(disturbed=moved or wrote)

    def recover(self) -> None:
        """The user has acted, so what failed or was cancelled gets another try."""
        self._broken = self._declined = False
        self.journal.error = None

    def sync(self, *, disturbed: bool = False, restart: bool = False) -> None:
        """Bring the settings, the tracker and the recording into line with the instrument."""
        if self.link.known is None:
            return
        if self.prepared or not self.settings.instrument.write_filter:
            self.settings, changed = self._readback.adopt(self.settings, self.link.state)
            disturbed |= changed
        if disturbed:
            self._settled_s = self.link.time_s + _WRITE_LATENCY_S + max(map(settling_s, self.settings.modes))
        if self.pause or self.link.down or self.link.silent:
            self.steering.reset()
        pause = self.pause or ("no lock" if self.steering.lost else None)
        setup = Setup(self.settings, self._readback.sample_rate_hz, pause)
        for step in [replace(setup, pause="restart"), setup] if restart else [setup]:
            if step != self.pipeline.setup:
                self.pipeline.configure(step)
                self.journal.configure(step)
                if self.measuring:
                    self.measuring.follow(step)
        if setup.tracking and not (self.pipeline.active or self.measuring or self._declined):
            self.measuring = Measurement(setup)

    def process(self, block: Block) -> None:
        self.journal.append(block)
        if block.lost:
            self.journal.complain("warning", "Samples were lost, and the gap is marked.")
        try:
            update = self.pipeline.process(block)
        except Exception:
            self._broken = True
            raise
        self._show(block, update)
        if not len(block):
            return
        if self.sweeping:
            self._advance_sweep(self.sweeping, block)
        elif not self.pause:
            self.steering.step(block, update, self.pipeline)
        measurement = self.measuring if self.pipeline.setup.tracking else None
        if measurement and measurement.add(block, background=self._realtime):
            self._conclude(measurement)

    def finish(self) -> None:
        """Finalise the events. A run shorter than its noise measurement makes do with what it has."""
        while self.measuring and self.measuring.progress and not self.measuring.asked:
            self._conclude(self.measuring)
            self.sync()
        self._show(Block.empty(len(self.settings.modes)), self.pipeline.finish())

    def clear(self) -> None:
        self.sync(restart=True)  # or the open event would come back
        self.process(Block.empty(len(self.settings.modes)))
        self._events.clear()
        self.link.landings.clear()
        if self._history:
            self._history.clear()

    def change(self, new: Settings) -> None:
        old, link = self.settings, self.link
        if _rig(new) != _rig(old):
            raise InputError(
                "Another instrument or number of modes needs a new connection: disconnect first."
            )
        for index, (was, now) in enumerate(zip(old.modes, new.modes, strict=True)):
            if self.sweeping and now.drive_hz not in (None, was.drive_hz):
                raise InputError("A sweep is moving the drive: cancel it first.")
            if new.loop.law != "off" and old.loop.law == "off" and now.drive_hz == was.drive_hz:
                new = new.with_mode(index, drive_hz=None)  # the loop will leave it behind
        if link.known:
            link.write_settings(old, new)
        if link.simulator and new.simulator != old.simulator:
            link.simulator.reconfigure(new.simulator)
            link.refresh()
        for index, (was, now) in enumerate(zip(old.modes, new.modes, strict=True)):
            if now.amplitude_v != was.amplitude_v:
                self._readback.recalibrated(index)
        self.settings = new
        self.recover()
        may_close = old.loop.law == "off" and link.streaming and not self.sweeping and not link.down
        moved = may_close and self.steering.approach(new)
        if new.modes != old.modes:
            self.steering.reset()
        self.sync(disturbed=moved)

    def calibrate(self, index: int, fit: Callable[[DrivenMode], DrivenMode]) -> None:
        mode = fit(self._mode(index))
        mode.check_frequency(mode.f0_hz)
        self.cancel()
        self.change(self.settings.with_mode(index, **dict(mode) | {"calibration": "given", "drive_hz": None}))
        if self.link.known and self.link.state.channels[index].steerable:
            self.link.set_frequency(index, mode.f0_hz)
        self.journal.say("info", f"Mode {index + 1} is calibrated: {mode.f0_hz:.10g} Hz, Q {mode.q:.5g}.")
        self.sync(disturbed=True)

    def set_output(self, on: bool) -> None:
        try:
            self.link.set_output(on)
        finally:
            if not on:
                self.cancel()
                self._declined = False
        self.journal.say("info", f"The output is {'on' if on else 'off'}.")

    def sweep(
        self, index: int, start_hz: float, stop_hz: float, points: int, settle_s: float | None
    ) -> Future[SweepData]:
        self._require_signal("sweep")
        self.sweeping = Sweep(self.link, index, self._mode(index), (start_hz, stop_hz), points, settle_s)
        return self.sweeping.done

    def measure_noise(self, seconds: float | None) -> Future[None]:
        self._require_signal("measure the noise")
        if any(mode.calibration != "given" for mode in self.settings.modes):
            raise InputError("Measuring the noise needs the calibration: sweep and apply the fit first.")
        measurement = Measurement(self.pipeline.setup, asked=True, seconds=seconds)
        self.cancel()
        self.measuring, self._declined = measurement, False
        return measurement.done

    def cancel(self) -> None:
        """End a sweep, or else a noise measurement, which then does not start again unasked."""
        sweep, measurement, self.measuring = self.sweeping, self.measuring, None
        if measurement:
            self._declined = not sweep
            measurement.done.cancel()
        if sweep:
            try:
                self._end_sweep(sweep)
            finally:
                sweep.done.cancel()

    def _show(self, block: Block, update: Update) -> None:
        self._events.add(update)
        if self._history:
            self._history.append(block, update, self.settings.modes, self.pipeline.setup.sample_rate_hz)

    def _advance_sweep(self, sweep: Sweep, block: Block) -> None:
        try:
            if sweep.add(block):
                self._end_sweep(sweep)
                sweep.done.set_result(sweep.data)
        except Exception as error:
            self.sweeping = None
            sweep.done.set_exception(error)
            self._end_sweep(sweep)
            raise

    def _end_sweep(self, sweep: Sweep) -> None:
        self.sweeping = None
        self.sync(disturbed=True)
        sweep.restore(self.settings.modes[sweep.data.mode])

    def _conclude(self, measurement: Measurement) -> None:
        self.measuring = None
        try:
            self.settings = self.settings.replace(modes=measurement.result())
        except Exception as error:
            measurement.done.set_exception(error)
            if not isinstance(error, InputError):
                self._declined = True
                raise
            self.journal.complain("warning", f"The measurement of the signal and its noise failed. {error}")
            return
        for number, mode in enumerate(self.settings.modes, 1):
            if measurement.calibrates:
                found = (
                    f"{mode.amplitude_v:.4g} V at {mode.phase0_deg:.2f}°, taking the resonance to be at f0"
                )
            else:
                found = f"S_th {mode.s_th_per_hz:.3g} /Hz, K_d {mode.kd:.3g}"
                found += f", wander {mode.wander_hz2_per_s:.3g} Hz²/s"
            self.journal.say("info", f"Mode {number} has {found}.")
        measurement.done.set_result(None)
        if measurement.calibrates:
            self.sync()
            if self.measuring:
                self.measuring.inherit(measurement)

    def _mode(self, index: int) -> DrivenMode:
        if not 0 <= index < len(self.settings.modes):
            raise InputError(f"There is no mode {index + 1}: the settings have {len(self.settings.modes)}.")
        return self.settings.modes[index]

    def _require_signal(self, action: str) -> None:
        remedies = {"stopped": "start", "sweeping": "let the sweep end", "output off": "switch the output on"}
        if self.pause in remedies:
            raise InputError(f"Cannot {action} now: {remedies[self.pause]} first.")


def _rig(settings: Settings) -> object:
    """What a connection is made for."""
    driver = settings.instrument.driver
    where = len(settings.simulator.modes) if driver == "simulator" else getattr(settings, driver)
    return driver, where, len(settings.modes)
