"""Finding a device: the live signal, above the pages for a survey, one resonance and the drive level."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtWidgets import QTabWidget, QVBoxLayout, QWidget

from akfcore.sweep import Resonance, SweepFit
from app import sweeps
from app.engine import Engine
from app.gui.characterisation.level_page import LevelPage
from app.gui.characterisation.live_signal import LiveReadout
from app.gui.characterisation.resonance_page import ResonancePage
from app.gui.characterisation.survey_page import SurveyPage
from app.gui.characterisation.sweep_page import SweepPage
from app.gui.characterisation.sweep_plans import around
from app.gui.common.forms import Choice
from app.gui.common.plots import Plot
from app.gui.common.side_panel import ModeChoice
from app.gui.common.tasks import Progress, TaskBar
from app.gui.common.widgets import action, action_button, ask_open_path, row
from app.gui.review import ColumnsDialog, Question
from app.recording import Curve
from drivers.files import LayoutError, SweepFile, read_sweep

_REFRESH_MS = 200
# A sweep of more linewidths than this is shown as a survey.
_SURVEY_LINEWIDTHS = 100


@dataclass(frozen=True)
class _Opened:
    """A stored sweep with its fits. `kept` are all the sweeps of its recording, if it is from one."""

    sweep: SweepFile
    fit: SweepFit
    levels: list[sweeps.Level]
    kept: list[Curve] | None = None


class SweepView(QWidget):
    """`form`, `apply` and `applied` are those of the Resonance page, which the tool bar leads through."""

    def __init__(self) -> None:
        super().__init__()
        self._engine: Engine | None = None
        self._kept: list[Curve] = []
        self._live_curves: Sequence[Curve] = ()
        self.mode = ModeChoice()
        self.live = LiveReadout()
        self.resonance, self.survey = ResonancePage(self.mode), SurveyPage(self.mode)
        self.levels = LevelPage(self.mode, self.resonance.form)
        self._pages: dict[str, SweepPage] = {
            "Resonance": self.resonance,
            "Survey": self.survey,
            "Drive level": self.levels,
        }
        self.form, self.apply, self.applied = (
            self.resonance.form,
            self.resonance.apply,
            self.resonance.applied,
        )
        self.sweep = action(self, "Sweep", self._sweep)
        self.open = action(self, "Open file…", self._ask_for_file, tip="Fit a saved sweep, or a recording's.")
        self.earlier = Choice()
        self.earlier.setAccessibleName("Earlier sweeps")
        self.earlier.setSizeAdjustPolicy(Choice.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.earlier.setMinimumContentsLength(14)
        self.task = TaskBar()
        self.tabs = QTabWidget()
        self.tabs.setDocumentMode(True)
        corner = QWidget()
        corner.setLayout(row(self.earlier, action_button(self.open)))
        self.tabs.setCornerWidget(corner)
        for title, page in self._pages.items():
            self.tabs.addTab(page, title)
            page.busy_changed.connect(self._enable)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addLayout(row(self.mode, self.live, None, margin=4))
        layout.addWidget(self.tabs, 1)
        opening = QWidget()  # It takes room only while a file is being fitted.
        opening.setLayout(row(self.task, margin=4))
        layout.addWidget(opening)
        opening.hide()
        self.task.busy_changed.connect(opening.setVisible)
        self.survey.picked.connect(self._pick)
        self.earlier.activated.connect(self._show_kept)
        self.task.succeeded.connect(self._show)
        self.task.failed.connect(lambda message: self._page.refuse(message))
        timer = QTimer(self)
        timer.timeout.connect(self._refresh)
        timer.start(_REFRESH_MS)
        self.set_curves(())

    @property
    def has_fit(self) -> bool:
        return self.resonance.has_fit

    @property
    def busy(self) -> bool:
        """Whether a sweep that the user began has yet to be fitted. That spans the pauses between levels."""
        return self._engine is not None and any(page.busy or page.task.busy for page in self._pages.values())

    @property
    def plots(self) -> list[Plot]:
        return [plot for plot in self._page.plots if not plot.isHidden()]

    @property
    def _page(self) -> SweepPage:
        return list(self._pages.values())[self.tabs.currentIndex()]

    def set_engine(self, engine: Engine | None) -> None:
        """A fit stays, so that a file's can be applied after connecting."""
        self._engine = engine
        self.mode.set_count(len(engine.snapshot.settings.modes) if engine else 1)
        for page in self._pages.values():
            page.set_engine(engine)

    def set_curves(self, curves: Sequence[Curve]) -> None:
        """Offer the sweeps among these, as from a recording or a saved analysis."""
        self._kept = [curve for curve in curves if curve.kind == "sweep"]
        self.earlier.clear()
        self.earlier.addItem("Earlier sweeps")
        self.earlier.addItems(
            f"{number}: {sweeps.describe_kept(curve)}" for number, curve in enumerate(self._kept, 1)
        )
        if view := self.earlier.view():
            view.setMinimumWidth(view.sizeHintForColumn(0) + 24)
        self._enable()

    def open_file(self, path: Path, columns: str | None = None, table: str | None = None) -> None:
        def work(_: Progress) -> _Opened | Question:
            kept = sweeps.kept_sweeps(path)
            try:
                return _fit(sweeps.from_curve(kept[-1]) if kept else read_sweep(path, columns, table), kept)
            except LayoutError as error:
                return Question.about(path, "sweep", error.cause)

        self.task.start("Fitting", work)

    def _sweep(self) -> None:
        """The range is shown before the drive moves through it."""
        if self._page is self.resonance:
            self.resonance.run.trigger()
        elif not self._page.busy:
            self.tabs.setCurrentWidget(self.resonance)

    def _pick(self, line: Resonance) -> None:
        self.resonance.set_range(*around(line))
        self.resonance.status.say("The range is set round the peak that you picked. Press Sweep.", "muted")
        self.tabs.setCurrentWidget(self.resonance)

    def _ask_for_file(self) -> None:
        if path := ask_open_path(self, "Open a sweep"):
            self.open_file(path)

    def _show_kept(self, number: int) -> None:
        if number:
            curve = self._kept[number - 1]
            self.task.start("Fitting", lambda _: _fit(sweeps.from_curve(curve)))

    def _show(self, result: _Opened | Question) -> None:
        if isinstance(result, Question):
            self.dialog = dialog = ColumnsDialog(self, result)
            dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
            dialog.accepted.connect(lambda: self.open_file(result.path, dialog.columns, dialog.table))
            dialog.show()
            return
        if any(page.busy for page in self._pages.values()):
            return
        if result.kept:
            self.set_curves(result.kept)
        self.resonance.show_fit(result.sweep, result.fit)
        self.tabs.setCurrentWidget(self.resonance)
        span_hz = result.sweep.frequency_hz.max() - result.sweep.frequency_hz.min()
        if result.levels:
            self.levels.show_levels(result.levels)
            self.tabs.setCurrentWidget(self.levels)
        elif any(span_hz > _SURVEY_LINEWIDTHS * line.linewidth_hz for line in result.fit.resonances):
            self.survey.show_fit(result.sweep, result.fit)
            self.tabs.setCurrentWidget(self.survey)

    def _refresh(self) -> None:
        if not self.isVisible():
            return
        snapshot = self._engine.snapshot if self._engine else None
        self.live.show_signal(
            snapshot.signals[self.mode.currentIndex()] if snapshot and snapshot.signals else None
        )
        if snapshot and snapshot.curves and snapshot.curves is not self._live_curves:
            self._live_curves = snapshot.curves
            self.set_curves(snapshot.curves)

    def _enable(self) -> None:
        """While one page has the instrument, the others wait."""
        is_free = not any(page.busy for page in self._pages.values())
        for index, page in enumerate(self._pages.values()):
            self.tabs.setTabEnabled(index, is_free or page.busy)
        self.mode.setEnabled(is_free)
        self.open.setEnabled(is_free)
        self.earlier.setEnabled(is_free and bool(self._kept))


def _fit(sweep: SweepFile, kept: list[Curve] | None = None) -> _Opened:
    return _Opened(sweep, sweeps.fit_file(sweep), sweeps.fit_levels(sweep), kept)
