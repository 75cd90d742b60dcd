"""Sweeps at rising drive levels, the onset of bistability, and the level to work at."""

from dataclasses import replace

import numpy as np
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QWidget

from akfcore.sweep import DriveAdvice
from app.engine import Engine, SweepData
from app.gui.characterisation.level_plots import LevelPlots
from app.gui.characterisation.sweep_page import Results, SweepPage, Table
from app.gui.characterisation.sweep_plans import LevelRange, Request, SweepRange, present_level_v
from app.gui.common.forms import ParamsForm
from app.gui.common.side_panel import ModeChoice
from app.gui.common.tasks import when_done
from app.gui.common.widgets import action, action_button, confirm, row
from app.quantity import format_quantity
from app.sweeps import (
    LEVEL_HEADINGS,
    Level,
    advise,
    fit_level,
    from_measured,
    level_row,
    summarise_advice,
)

_NEAR_THE_ONSET = 0.9


class LevelPage(SweepPage):
    """Each level is a sweep of its own, after which the engine puts the drive back.

    `sweep_form` gives the range and the points. `used` carries the mode's index, the level that it has been
    set to, and the engine's snapshot from before.
    """

    used = pyqtSignal(int, float, object)

    def __init__(self, mode: ModeChoice, sweep_form: ParamsForm[SweepRange]) -> None:
        super().__init__(
            mode,
            "Sweep",
            "Sweep at each level in turn, and put the present level back.",
            "A stronger drive lowers the noise until the resonance bends over. This repeats the sweep of the "
            "Resonance page at rising levels, and stops short of bistability, or at an overload.",
        )
        self.levels: list[Level] = []
        self.advice = DriveAdvice()
        self.form = ParamsForm(LevelRange())
        self.use = action(self, "Use recommended level", self._use, tip="Set the mode's drive to that level.")
        self.results = Results()
        self.table = Table(LEVEL_HEADINGS)
        self.graphs = LevelPlots()
        self.plots = self.graphs.plots
        self._sweep_form = sweep_form
        self._to_come: list[Request] = []
        self._swept_mode: int | None = None  # None for levels from a file, which may be of another rig
        buttons = QWidget()
        buttons.setLayout(row(action_button(self.use), None))
        self.arrange(self.form, [buttons, self.results, self.table], self.graphs)
        self.task.succeeded.connect(self._fitted)

    def begin(self, engine: Engine) -> None:
        if not (self.form.commit() and self._sweep_form.commit()):
            return
        snapshot, index = engine.snapshot, self.mode.currentIndex()
        request = self._sweep_form.value.request(snapshot, index)
        levels_v, present_v = self.form.value.levels_v(snapshot, index), present_level_v(snapshot, index)
        present, highest = format_quantity(present_v, "V"), format_quantity(levels_v[-1], "V")
        question = f"Raise mode {index + 1}’s drive from {present} to as much as {highest}, and back?"
        if levels_v[-1] > present_v and not confirm(self, question, "Sweep levels"):
            return
        if engine is self.engine:  # The instrument may have gone while the question stood.
            self.show_levels([], index)
            self._to_come = [replace(request, amplitude_v=level_v) for level_v in levels_v]
            self._next()

    def set_engine(self, engine: Engine | None) -> None:
        self._swept_mode = None
        super().set_engine(engine)

    def draw_progress(self, data: SweepData) -> None:
        self.graphs.draw_sweep(len(self.levels), data.drive_v, data.frequency_hz, data.signal_v)

    def measured(self, data: SweepData) -> None:
        self.task.start("Fitting", lambda _: fit_level(data.drive_v, from_measured(data)))

    def show_levels(self, levels: list[Level], swept_mode: int | None = None) -> None:
        self.levels, self.sweeps, self._swept_mode = levels, [level.sweep for level in levels], swept_mode
        self.advice = advise(levels)
        self.table.set_rows([level_row(level) for level in levels])
        self.results.set_rows(summarise_advice(self.advice) if levels else {})
        self.graphs.draw(levels, self.advice)
        # Bistability is what this page looks for, and the table shows it.
        warnings = [
            f"At {format_quantity(level.drive_v, 'V', 3)}: {level.fit.warnings[0]}"
            for level in levels
            if not (level.fit.is_clean or level.fit.is_bistable)
        ]
        self.status.say("\n".join([self.advice.reason, *warnings]), "warning" if warnings else "muted")
        self.enable()

    def enable(self) -> None:
        super().enable()
        has_advice = self._swept_mode is not None and self.advice.recommended_v > 0
        self.use.setEnabled(has_advice and not self.busy)

    def _next(self) -> None:
        request = self._to_come.pop(0)
        number = len(self.levels) + 1
        self.status.say(f"Sweeping level {number} of up to {number + len(self._to_come)}.", "muted")
        self.sweep(request)

    def _fitted(self, level: Level) -> None:
        if not self.busy:
            return
        # A line that was sound and is no longer may be overdriven, so the drive rises no further.
        is_spoilt = not level.fit.is_clean and any(earlier.fit.is_clean for earlier in self.levels)
        self.show_levels([*self.levels, level], self._swept_mode)
        last_v = _NEAR_THE_ONSET * self.advice.onset_v
        if self._to_come and (self._to_come[0].amplitude_v or 0) > last_v:
            # The onset is known by now, and going nearer to it would only strain the device.
            is_new = level.drive_v < _NEAR_THE_ONSET * last_v
            self._to_come = [replace(self._to_come[0], amplitude_v=last_v)] if is_new else []
        if not self._to_come or level.fit.is_bistable or np.any(level.sweep.overload) or is_spoilt:
            self.set_busy(False)
        else:
            self._next()

    def _use(self) -> None:
        index, level_v = self._swept_mode, self.advice.recommended_v
        if self.engine is None or index is None:
            return
        level_v = min(float(f"{level_v:.3g}"), self.levels[-1].drive_v)
        text = f"Mode {index + 1} is driven at {format_quantity(level_v, 'V')}. Sweep it and apply the fit."
        before = self.engine.snapshot

        def done(_: None) -> None:
            self.status.say(text, "good")
            self.used.emit(index, level_v, before)

        future = self.engine.change(lambda settings: settings.with_mode(index, drive_amplitude_v=level_v))
        when_done(future, self, done, self.refuse)
