"""The noise of the run or the file: its spectrum and Allan deviation, the model, and what limits it."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from PyQt6.QtCore import QTimer
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QCheckBox, QVBoxLayout, QWidget

from akfcore.errors import InputError
from akfcore.results import Event
from app.engine import Engine, History
from app.gui.characterisation.allan_plot import AllanPlot
from app.gui.characterisation.noise_plot import NoisePlot
from app.gui.common.forms import Choice
from app.gui.common.side_panel import ModeChoice
from app.gui.common.tasks import in_background, when_done
from app.gui.common.widgets import Label, action, action_button, ask_save_path, row, tooltip
from app.noise import NoiseReport, report_noise
from app.quantity import format_quantity
from app.recent import Excerpt
from app.recording import Curve
from app.settings import Settings
from app.stability import Stability, measure_stability
from app.targets import write_file

_REFRESH_MS = 1000
# So that the tracker is never short of time: few readings, and a rest this many times as long as the work.
_MOST_READINGS = 1 << 17
_REST = 10
_WAITING = "There are too few readings yet."
_WORKING = "Working out the noise…"
_NO_MODEL = "The spectrum comes once the detector's model “lockin” has tracked some hundred samples."


@dataclass(frozen=True)
class _Source:
    """A run or a file. `offset_hz` is what a frequency log's readings count from."""

    history: History
    state: Callable[[], tuple[Settings, Sequence[Event], Excerpt | None]]
    offset_hz: Sequence[float] = ()
    engine: Engine | None = None


@dataclass(frozen=True)
class _Result:
    mode: int
    stability: Stability
    noise: NoiseReport | None
    has_jumps: bool  # the Allan deviation counts some as noise
    cost_s: float


class AllanView(QWidget):
    """It computes off the GUI thread, at most once a second, and only while it is in view."""

    def __init__(self) -> None:
        super().__init__()
        self._source = _Source(History(1), lambda: (Settings(), (), None))
        self._result: _Result | None = None
        self._curves: Sequence[Curve] = ()
        self._since_s = -math.inf
        self._asked: object = None
        self._busy = False
        self.mode = ModeChoice()
        self.units = Choice()
        self.units.addItems(("Fractional", "Hertz"))
        self.units.setAccessibleName("Units")
        self.units.setToolTip(tooltip("Of the Allan deviation. Fractions need the resonance frequency."))
        self._wants_fractions = True
        self.skip_events = QCheckBox("Leave out events")
        self.skip_events.setToolTip(tooltip("Take no average across a jump, so that only the noise shows."))
        self.restart = action(self, "Restart", self._restart, tip="Use only the readings from now on.")
        self.keep = action(
            self,
            "Keep",
            self._keep,
            tip="Put this Allan curve in the recording, the analysis and the report.",
        )
        self.save = action(self, "Save…", self._save, tip="Save this Allan curve as a table.")
        self.verdict, self.status = Label(), Label(_WAITING, "muted")
        # Apart from the status, which the next refresh would overwrite before it was read.
        self.refusal = Label(tone="danger")
        self.spectrum, self.allan = NoisePlot(), AllanPlot()
        self.plots = [self.spectrum, self.allan]
        buttons = [action_button(one) for one in (self.restart, self.keep, self.save)]
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addLayout(row(self.mode, self.units, self.skip_events, *buttons, None))
        layout.addLayout(row(*self.plots), 1)
        for label in (self.verdict, self.status, self.refusal):
            layout.addWidget(label)
        self.refusal.hide()
        self._timer = QTimer(self)
        self._timer.start(_REFRESH_MS)
        for signal in (self._timer.timeout, self.mode.activated, self.skip_events.clicked):
            signal.connect(self.refresh)
        self.units.activated.connect(self._choose_units)
        self._draw()

    @property
    def stability(self) -> Stability | None:
        return self._result.stability if self._result else None

    def set_engine(self, engine: Engine | None) -> None:
        if engine is None:
            self.set_file(History(1), Settings(), ())
            return
        self._use(
            _Source(
                engine.history,
                lambda: (engine.snapshot.settings, engine.events.all(), engine.recent.excerpt()),
                engine.offset_hz,
                engine,
            )
        )

    def set_file(
        self,
        history: History,
        settings: Settings,
        events: Sequence[Event],
        offset_hz: Sequence[float] = (),
        excerpt: Excerpt | None = None,
    ) -> None:
        self._use(_Source(history, lambda: (settings, events, excerpt), offset_hz))

    def set_curves(self, curves: Sequence[Curve]) -> None:
        """Show each mode's latest Allan curve among these, as from a recording or a saved analysis."""
        self._curves = curves
        modes = [curve.info.get("mode", 0) + 1 for curve in curves if curve.kind == "allan"]
        self.mode.set_count(max([self.mode.count(), *modes]))
        self._draw()

    def showEvent(self, event: QShowEvent | None) -> None:
        self.refresh()

    def refresh(self) -> None:
        if self._busy or not self.isVisible():
            return
        source, (settings, events, excerpt) = self._source, self._source.state()
        span_s, index, skip = source.history.span_s, self.mode.currentIndex(), self.skip_events.isChecked()
        if span_s and span_s[1] < self._since_s:
            self._since_s = -math.inf
        asked = source, span_s, self._since_s, index, skip, settings
        if asked == self._asked:
            return
        self._asked, since_s = asked, self._since_s
        if index >= len(settings.modes):  # only a kept curve knows of this mode
            self._result = None
            self._draw()
            return

        def done(result: _Result) -> None:
            self._busy = False
            self._timer.start(max(_REFRESH_MS, round(1000 * _REST * result.cost_s)))
            if source is self._source:
                self._result = result
                self._draw()
            chosen = self._source, self._since_s, self.mode.currentIndex(), self.skip_events.isChecked()
            if chosen != (source, since_s, index, skip):
                self.refresh()

        self._busy = True
        future = in_background(lambda: _measure(source, settings, events, excerpt, index, since_s, skip=skip))
        when_done(future, self, done, self._failed)

    def _use(self, source: _Source) -> None:
        self._source, self._since_s, self._result = source, -math.inf, None
        self.refusal.say("")
        self.mode.set_count(len(source.state()[0].modes))
        # As on the command line, a log's deviation is by default the one that any other program gives.
        self.skip_events.setChecked(not source.offset_hz)
        self._draw()
        self.refresh()

    def _restart(self) -> None:
        self._since_s = (self._source.history.span_s or (0, -math.inf))[1]
        self.refresh()

    def _choose_units(self, index: int) -> None:
        self._wants_fractions = index == 0
        self._draw()

    def _keep(self) -> None:
        engine, result = self._source.engine, self._result
        self.refusal.say("")
        if engine and result:
            frequency_hz = result.stability.frequency_hz
            info = {"mode": result.mode, "frequency_hz": frequency_hz if frequency_hz > 0 else None}
            kept = engine.keep_curve("allan", result.stability.columns, info)
            when_done(kept, self, lambda _: self._draw(), self.refusal.say)

    def _save(self) -> None:
        stability = self.stability  # as it is now, since the run goes on while the dialog is open
        self.refusal.say("")
        if stability and (path := ask_save_path(self, "Save the Allan curve", "allan.csv", "CSV (*.csv)")):
            try:
                write_file(path, stability.as_text())
            except InputError as error:
                self.refusal.say(str(error))

    def _failed(self, message: str) -> None:
        self._busy = False
        self.status.say(message, "danger")

    def _kept_curve(self) -> Curve | None:
        engine, mode = self._source.engine, self.mode.currentIndex()
        curves = engine.snapshot.curves if engine else self._curves
        own = [curve for curve in curves if curve.kind == "allan" and curve.info.get("mode", 0) == mode]
        return own[-1] if own else None

    def _draw(self) -> None:
        result, kept = self._result, self._kept_curve()
        if result and not np.any(result.stability.allan.deviation_hz > 0):
            result = None
        stability, noise = (result.stability, result.noise) if result else (None, None)
        kept_hz = (kept.info.get("frequency_hz") if kept else None) or math.nan
        frequency_hz = stability.frequency_hz if stability else kept_hz
        # A log of shifts from an unknown resonance has no fractions.
        fractional = self._wants_fractions and frequency_hz > 0
        self.units.setEnabled(frequency_hz > 0)
        self.units.setCurrentIndex(0 if fractional else 1)
        self.allan.draw(stability, kept, frequency_hz if fractional else None)
        self.spectrum.draw(noise)
        self.restart.setEnabled(self._source.engine is not None)
        self.keep.setEnabled(bool(result and self._source.engine))
        self.save.setEnabled(bool(result))
        self.verdict.say(
            noise.verdict if noise else "", "warning" if noise and not noise.measured.fits else "text"
        )
        is_due = self._result is None and self._source.history.span_s is not None
        self.status.say(_notes(result) if result else _WORKING if is_due else _WAITING, "muted")


def _measure(
    source: _Source,
    settings: Settings,
    events: Sequence[Event],
    excerpt: Excerpt | None,
    index: int,
    since_s: float,
    *,
    skip: bool,
) -> _Result:
    began_s, history = time.thread_time(), source.history
    offset_hz = source.offset_hz[index] if source.offset_hz else 0.0
    channel = excerpt.channels[index] if excerpt else None
    stability = measure_stability(
        history, settings, index, events if skip else (), _MOST_READINGS, offset_hz, since_s, channel
    )
    tracked_s = sum(end_s - start_s for start_s, end_s in history.tracked_s)
    spacing_s = tracked_s / len(events) if events and tracked_s else math.inf
    noise = report_noise(excerpt, index, spacing_s, since_s) if excerpt else None
    has_jumps = not skip and any(event.time_s > since_s for event in events)
    return _Result(index, stability, noise, has_jumps, time.thread_time() - began_s)


def _notes(result: _Result) -> str:
    spectrum = _NO_MODEL
    if result.noise:
        spectrum = (
            f"One-sided spectrum: the last {format_quantity(result.noise.duration_s, 's', 3)}, without jumps."
        )
        spectrum += f" {result.noise.response}" if result.noise.response else ""
    notes = [spectrum, "Allan deviation:", *result.stability.notes]
    if result.noise and result.has_jumps:
        notes.append("The model has no jumps in it: leave out events to compare the two.")
    return " ".join(notes)
