"""Work that takes many blocks: a sweep, or a measurement of the calibration or the noise."""

from concurrent.futures import Future
from functools import partial
from typing import TYPE_CHECKING

from akfcore.block import Block
from akfcore.errors import InputError
from app.engine.measurement import Measurement
from app.engine.session import Session
from app.engine.snapshot import SweepData
from app.engine.sweep import Sweep
from app.quantity import format_quantity
from app.settings import DrivenMode

if TYPE_CHECKING:
    from akfcore.sweep import SweepFit

_MOST_SWEEPS = 20
_REMEDIES = {"stopped": "start", "sweeping": "let the sweep end", "output off": "switch the output on"}


class Tasks:
    """Starts, feeds and ends them. With `background`, the noise is fitted off the worker's thread."""

    def __init__(self, session: Session, *, background: bool) -> None:
        self.sweep: Sweep | None = None
        self.measurement: Measurement | None = None
        self.sweeps: tuple[SweepData, ...] = ()
        self._session, self._link, self._background = session, session.link, background
        self._declined = False
        self._panel_changes = 0

    @property
    def progress(self) -> float | None:
        task = self.sweep or self.measurement
        return task.progress if task else None

    def start_sweep(
        self,
        index: int,
        range_hz: tuple[float, float],
        points: int,
        settle_s: float | None,
        *,
        both_ways: bool,
        amplitude_v: float | None,
    ) -> Future[SweepData]:
        self._require_signal("sweep")
        mode, link = self._mode(index), self._link
        link.suspend_pll(index)
        try:
            self.sweep = Sweep(
                link, index, mode, range_hz, points, settle_s, both_ways=both_ways, amplitude_v=amplitude_v
            )
        except Exception:
            link.resume_pll(index)
            self._session.sync(wrote=True)
            raise
        self._session.begin_sweep()
        self._panel_changes = self._session.panel.changes
        return self.sweep.done

    def apply_fit(self, index: int, fit: "SweepFit") -> None:
        # A sweep of the amplitude alone leaves the phase to be taken from the signal.
        calibration = "given" if fit.has_phase else "start"
        mode = fit.apply(self._mode(index)).replace(calibration=calibration)
        mode.check_frequency(mode.f0_hz)
        self.cancel()
        self._session.calibrate(index, mode)
        self.allow_measuring()

    def measure_noise(self, seconds: float | None) -> Future[None]:
        self._require_signal("measure the noise")
        if any(mode.calibration != "given" for mode in self._session.settings.modes):
            raise InputError("Measuring the noise needs the calibration: sweep and apply the fit first.")
        measurement = Measurement(self._session.pipeline.setup, asked=True, seconds=seconds)
        self.cancel()
        self.measurement, self._declined = measurement, False
        return measurement.done

    def cancel(self) -> None:
        """End a sweep, or else a noise measurement, which then does not start again unasked."""
        sweep, measurement, self.measurement = self.sweep, self.measurement, None
        if measurement:
            self._declined = not sweep
            measurement.done.cancel()
        if sweep:
            try:
                self._end_sweep(sweep)
            finally:
                sweep.done.cancel()

    def allow_measuring(self) -> None:
        """The user has acted, so a measurement that failed or was cancelled gets another try."""
        self._declined = False

    def follow(self) -> None:
        """Keep up with the session, and measure what the tracker still lacks. Call it after each `sync`."""
        if self._link.down and self.sweep:
            self.cancel()
        pipeline = self._session.pipeline
        if self.measurement:
            self.measurement.follow(pipeline.setup)
        elif pipeline.setup.tracking and not (pipeline.active or self._declined):
            self.measurement = Measurement(pipeline.setup)

    def add(self, block: Block) -> None:
        if self.sweep:
            self._advance_sweep(self.sweep, block)
        measurement = self.measurement if self._session.pipeline.setup.tracking else None
        if measurement and measurement.add(block, background=self._background):
            # What was learnt across a change on the panel would be wrong. Such a change starts it again.
            self._session.read_panel()
            if self._session.pipeline.setup.tracking:
                self._conclude(measurement)

    def finish(self) -> None:
        """A run that is shorter than its noise measurement makes do with the samples that it has."""
        self.follow()
        while self.measurement and self.measurement.progress and not self.measurement.asked:
            self._conclude(self.measurement)

    def _advance_sweep(self, sweep: Sweep, block: Block) -> None:
        try:
            ended = sweep.add(block)
            if ended:
                self._session.read_panel()
            if self._session.panel.changes != self._panel_changes:
                self._end_sweep(sweep)
                sweep.done.set_exception(InputError("The instrument changed during the sweep: sweep again."))
            elif ended:
                self._end_sweep(sweep)
                self._keep(sweep.data)
                sweep.done.set_result(sweep.data)
        except Exception as error:
            sweep.done.set_exception(error)
            self._end_sweep(sweep)
            raise

    def _end_sweep(self, sweep: Sweep) -> None:
        if self.sweep:
            self.sweep = None
            self._session.end_sweep(partial(self._restore, sweep))

    def _restore(self, sweep: Sweep) -> None:
        try:
            sweep.restore(self._session.settings.modes[sweep.data.mode])
        finally:
            self._link.resume_pll(sweep.data.mode)

    def _keep(self, data: SweepData) -> None:
        self.sweeps = (*self.sweeps[1 - _MOST_SWEEPS :], data)
        columns = {
            "frequency_hz": data.frequency_hz,
            "x": data.signal_v.real,
            "y": data.signal_v.imag,
            "overload": data.overload,
        }
        self._session.archive.add_curve("sweep", columns, {"mode": data.mode, "drive_v": data.drive_v})

    def _conclude(self, measurement: Measurement) -> None:
        journal, self.measurement = self._session.journal, None
        try:
            self._session.learn(measurement.result())
        except Exception as error:
            measurement.done.set_exception(error)
            if not isinstance(error, InputError):
                self._declined = True
                raise
            journal.complain("warning", f"The measurement of the signal and its noise failed. {error}")
            return
        for number, mode in enumerate(self._session.settings.modes, 1):
            found = _calibration_text(mode) if measurement.calibrates else _noise_text(mode)
            journal.say("change" if measurement.asked else "info", f"Mode {number} has {found}.")
        measurement.done.set_result(None)
        self.follow()
        if measurement.calibrates and self.measurement:
            self.measurement.inherit(measurement)

    def _mode(self, index: int) -> DrivenMode:
        modes = self._session.settings.modes
        if not 0 <= index < len(modes):
            raise InputError(f"There is no mode {index + 1}: the settings have {len(modes)}.")
        return modes[index]

    def _require_signal(self, action: str) -> None:
        if self._session.pause in _REMEDIES:
            raise InputError(f"Cannot {action} now: {_REMEDIES[self._session.pause]} first.")


def _calibration_text(mode: DrivenMode) -> str:
    amplitude = format_quantity(mode.amplitude_v, "V")
    return f"{amplitude} at {mode.phase0_deg:.2f}°, taking the resonance to be at f0"


def _noise_text(mode: DrivenMode) -> str:
    parts = [
        f"S_th {mode.s_th_per_hz:.3g} /Hz",
        f"K_d {mode.kd:.3g}",
        f"wander {mode.wander_hz2_per_s:.3g} Hz²/s",
    ]
    if mode.flicker:
        parts.append(f"flicker {mode.flicker:.2g}")
    return ", ".join([*parts, *(f"a {line.describe()}" for line in mode.lines)])
