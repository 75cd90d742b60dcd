"""The sweep across one resonance, its fit, and the calibration that follows from it."""

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QWidget

from akfcore.sweep import SweepFit
from app.engine import Engine, SweepData
from app.gui.characterisation.sweep_page import Results, SweepPage
from app.gui.characterisation.sweep_plans import SweepRange, around
from app.gui.characterisation.sweep_plots import SweepPlots
from app.gui.common.forms import ParamsForm
from app.gui.common.side_panel import ModeChoice
from app.gui.common.tasks import when_done
from app.gui.common.widgets import action, action_button, row
from app.sweeps import fit_file, from_measured, summarise
from drivers.files import SweepFile


class ResonancePage(SweepPage):
    """`has_fit` is true while a fit waits for `apply`.

    `applied` then carries the mode's index, and the engine's snapshot from before.
    """

    applied = pyqtSignal(int, object)

    def __init__(self, mode: ModeChoice) -> None:
        super().__init__(
            mode,
            "Sweep",
            "Start the instrument if need be, and step the drive.",
            "Sweep the drive across the resonance. If you do not know where it is, take a survey first.",
        )
        self.fit: SweepFit | None = None
        self.has_fit = False
        self.form = ParamsForm(SweepRange())
        self.apply = action(
            self, "Apply fit", self._apply, tip="Calibrate the mode, and drive it at resonance."
        )
        self.zoom = action(self, "Centre range", self._centre_range, tip="Set the range from the fit.")
        self.results = Results()
        self.graphs = SweepPlots()
        self.plots = self.graphs.plots
        self._ranges_hz: dict[
            int, tuple[float | None, float | None]
        ] = {}  # of the modes that are not on show
        self._range_mode = 0
        buttons = QWidget()
        buttons.setLayout(row(action_button(self.apply), action_button(self.zoom), None))
        self.arrange(self.form, [buttons, self.results], self.graphs)
        self.task.succeeded.connect(lambda result: self.show_fit(*result))
        mode.currentIndexChanged.connect(self._show_range_of)

    def begin(self, engine: Engine) -> None:
        if self.form.commit():
            request = self.form.value.request(engine.snapshot, self.mode.currentIndex())
            self._set_fit(None)
            self.sweep(request)

    def draw_progress(self, data: SweepData) -> None:
        self.graphs.draw(data.frequency_hz, data.signal_v)

    def measured(self, data: SweepData) -> None:
        sweep = from_measured(data)
        self.sweeps = [sweep]
        self.set_busy(False)
        self.draw_progress(data)
        self.task.start("Fitting", lambda _: (sweep, fit_file(sweep)))

    def show_fit(self, sweep: SweepFile, fit: SweepFit) -> None:
        self.sweeps = [sweep]
        self.graphs.draw(sweep.frequency_hz, sweep.signal, fit)
        self._set_fit(fit)

    def set_range(self, start_hz: float | None, stop_hz: float | None) -> None:
        self.form.revert()
        self.form.set_value(self.form.value.replace(start_hz=start_hz, stop_hz=stop_hz))

    def enable(self) -> None:
        super().enable()
        self.apply.setEnabled(self.engine is not None and bool(self.fit and self.fit.found))
        self.zoom.setEnabled(bool(self.fit and self.fit.resonances))

    def _set_fit(self, fit: SweepFit | None) -> None:
        self.fit, self.has_fit = fit, bool(fit and fit.found)
        self.results.set_rows(summarise(fit or SweepFit()))
        self.status.say("\n".join(fit.warnings) if fit else "", "warning")
        self.enable()

    def _show_range_of(self, index: int) -> None:
        """Each mode has its own range, or the next mode would be calibrated on the last one's peak."""
        if index >= 0 and index != self._range_mode:
            self._ranges_hz[self._range_mode] = self.form.value.start_hz, self.form.value.stop_hz
            self._range_mode = index
            self.set_range(*self._ranges_hz.get(index, (None, None)))

    def _apply(self) -> None:
        index, before = self.mode.currentIndex(), self.engine and self.engine.snapshot

        def done(_: None) -> None:
            self.has_fit = False
            warnings = self.fit.warnings if self.fit else ()
            text = "\n".join((f"The fit is applied to mode {index + 1}.", *warnings))
            self.status.say(text, "warning" if warnings else "good")
            self.applied.emit(index, before)

        if self.engine and self.fit:
            when_done(self.engine.apply_fit(index, self.fit), self, done, self.refuse)

    def _centre_range(self) -> None:
        if self.fit and self.fit.resonances:
            tallest = max(self.fit.resonances, key=lambda line: line.height_v)
            self.set_range(*around(tallest))
