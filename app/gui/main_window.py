"""The main window. It shows one source at a time: an instrument, a file under review, or a replay."""

import time
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path

from PyQt6.QtCore import Qt, QTimer, pyqtSignal
from PyQt6.QtGui import QCloseEvent
from PyQt6.QtWidgets import QMainWindow, QTabWidget

from akfcore.errors import InputError
from akfcore.mass import Device
from app.analysis.saved import Analysis, Remark
from app.engine import Engine, History, Snapshot
from app.figures import Panel
from app.gui.characterisation.allan_view import AllanView
from app.gui.characterisation.compare_view import CompareView
from app.gui.characterisation.sweep_view import SweepView
from app.gui.common.tasks import TaskBar
from app.gui.common.theme import theme
from app.gui.common.widgets import ALWAYS_USABLE, confirm, recent, scrolled
from app.gui.frame.banner import Banner
from app.gui.frame.controls import Controls, fixed_bar
from app.gui.frame.log_panel import LogPanel
from app.gui.frame.menus import build_menus
from app.gui.frame.panels import Panels
from app.gui.frame.status import StatusBar
from app.gui.remembered import Preferences, Remembered
from app.gui.results import Results
from app.gui.review import ReviewPanel
from app.gui.review.reviewing import Reviewing
from app.gui.setup.connect import ConnectDialog
from app.gui.setup.connection import Connection
from app.gui.setup.settings_panel import FILE_PAGES, RIG_PAGES, SettingsPanel
from app.gui.setup.tuning import Setting, Tuning
from app.gui.trace.view import TraceView
from app.gui.work.live_run import RunFollower
from app.gui.work.recovery import RecoveryFile
from app.gui.work.saving import Saving
from app.gui.work.segments_panel import SegmentsPanel
from app.gui.work.work import Work
from app.settings import Settings, load_settings

_FRAME_MS = 25, 200
_CATCH_UP_MS = 200
_REMEMBER_MS = 10_000


class MainWindow(QMainWindow):
    """`review_requested` carries files that need a window of their own, since this one is running a rig."""

    review_requested = pyqtSignal(object)
    closing = pyqtSignal()

    def __init__(self, remembered: Remembered) -> None:
        super().__init__()
        self._remembered, self._keep_rig, self._asking = remembered, False, True
        self._rig_remembered: Settings | None = None
        self._follower: RunFollower | None = None
        self._device_passed_on: Device | None = None
        self._cpu_s, self._frame_s = time.thread_time(), 0.0
        self.connection = Connection(remembered.rig or Settings())
        self.work = Work()
        self.tuning = Tuning(self, self.connection, self.work.undo)
        self.controls = Controls(self, self.connection, self.tuning)
        self.results = Results(self.work)
        self.saving = Saving(self, self.work, self.results.events, remembered.recovery_folder)
        self.settings, self.review = SettingsPanel(self.connection, self.tuning), ReviewPanel()
        self.reviewing = Reviewing(self)
        self.segments = SegmentsPanel(self.work, self.results)
        self.sweep, self.allan, self.compare = SweepView(), AllanView(), CompareView()
        self.banner, self.status, self.log = Banner(), StatusBar(), LogPanel()
        self.views = QTabWidget()
        self.dialog: ConnectDialog | None = None
        self._lay_out()
        self._wire()
        self.work.start(Analysis(device=self.connection.snapshot.settings.device))
        self.show_source()
        self.warn(*remembered.problems)
        self.frame_timer, self._slow_timer, self._rig_timer = QTimer(self), QTimer(self), QTimer(self)
        self.frame_timer.setTimerType(Qt.TimerType.PreciseTimer)
        self.frame_timer.timeout.connect(self.draw_frame)
        self.frame_timer.start(_FRAME_MS[0])
        self._slow_timer.timeout.connect(self.catch_up)
        self._slow_timer.start(_CATCH_UP_MS)
        self._rig_timer.timeout.connect(self._remember_rig)
        self._rig_timer.start(_REMEMBER_MS)

    def panels_in_view(self) -> list[Panel]:
        """The plots of the view on show, for a figure."""
        view = self.views.currentWidget()
        assert isinstance(view, TraceView | SweepView | AllanView | CompareView)
        return [panel for plot in view.plots if plot.isVisible() for panel in plot.panels()]

    def open(self, *paths: Path, recovered: RecoveryFile | None = None) -> None:
        """Review a saved analysis, or recordings and traces, or offer to connect to a rig."""
        if len(paths) == 1 and paths[0].suffix.lower() == ".toml":
            self.ask_to_load_rig(paths[0])
        elif self.connection.engine and not self.connection.replaying:
            self.review_requested.emit(paths)
        elif self.saving.may_drop("open another file"):
            self.connection.close()
            self.saving.begin(None)
            self.reviewing.open(paths, recovered)
            self.work.start(Analysis())
            self.show_source(FILE_PAGES)
            self.panels.bring_forward(self.panels.settings)  # it holds the progress, and any refusal

    def connect_to(self, settings: Settings, *, remember: bool = True) -> None:
        """A simulator starts at once. A real instrument is only read, until the user asks for more."""

        def failed(reason: str) -> None:
            self.disconnect_instrument()
            self.ask_to_connect(settings, reason)

        self.disconnect_instrument()
        self.reviewing.close()
        self.sweep.set_curves(())
        self.connection.open(Engine(settings))
        self.saving.begin(None)
        self.work.start(Analysis(device=settings.device))
        self.show_source()
        self.saving.run, self._keep_rig = self._follower, remember
        self.connection.send(
            Engine.start if self.connection.simulated else Engine.connect, self._connected, failed
        )

    def disconnect_instrument(self) -> None:
        """The events and the trace stay on show, and can still be saved."""
        self.connection.close()
        self._remember()
        self._keep_rig = False
        self.sweep.set_engine(None)
        self._take_news()

    def show_source(self, pages: Sequence[str] = RIG_PAGES) -> None:
        """Turn every view to the connection's engine, or empty it if there is none."""
        engine, settings = self.connection.engine, self.connection.snapshot.settings
        self._follower = RunFollower(engine, real=self.connection.real) if engine else None
        self.work.undo.clear()  # its changes of settings were made on another engine
        self.banner.clear()
        modes = len(settings.modes)
        self.results.show_source(engine.history if engine else History(modes), modes, live=True)
        self.sweep.set_engine(None if self.connection.replaying else engine)
        self.allan.set_engine(engine)
        self.settings.show_pages(pages)
        self.views.setCurrentWidget(self.results.trace)
        self.catch_up()

    def show_mode(self, index: int) -> None:
        if index < self.results.trace.mode.count():
            self.results.trace.mode.setCurrentIndex(index)
            self.catch_up()

    def warn(self, *texts: str) -> None:
        self.banner.notify(*texts)
        for text in texts:
            self.log.add("warning", text, clock=datetime.now())

    def ask_to_connect(self, settings: Settings | None = None, error: str = "") -> None:
        def accepted() -> None:
            chosen = dialog.settings  # the dialog is gone once a question has been answered
            if self.may_end_run("Connect") and self.saving.may_drop("connect"):
                self.connect_to(chosen)

        for earlier in self.findChildren(ConnectDialog):
            earlier.close()
        self.dialog = dialog = ConnectDialog(settings or self.connection.snapshot.settings, self)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.show_error(error)
        dialog.accepted.connect(accepted)
        dialog.show()

    def ask_to_load_rig(self, path: Path) -> None:
        """A rig's file can set a drive, so it takes effect only through the connect dialog."""
        try:
            self.ask_to_connect(load_settings(path, self.warn))
        except InputError as error:
            self.warn(str(error))

    def may_end_run(self, deed: str) -> bool:
        """Ask before something ends a recording, or a real device's run."""
        snapshot = self.connection.snapshot
        if not (snapshot.recording or (self.connection.real and snapshot.running)):
            return True
        ended = "the run and its recording" if snapshot.recording else "the run"
        return confirm(self, f"This ends {ended}. The instrument's output stays as it is.", deed)

    def close_unasked(self) -> None:
        self._asking = False
        self.close()

    def closeEvent(self, event: QCloseEvent | None) -> None:
        awaits_answer = not self.views.isEnabled()
        if self._asking and (
            awaits_answer or not (self.may_end_run("Quit") and self.saving.may_drop("quit"))
        ):
            assert event
            event.ignore()
            return
        self.closing.emit()
        for timer in (self.frame_timer, self._slow_timer, self._rig_timer):
            timer.stop()
        self.disconnect_instrument()
        self.saving.close(asked=self._asking)
        for bar in self.findChildren(TaskBar):
            bar.stop()

    def draw_frame(self) -> None:
        self._take_news()
        # Slow drawing lowers the frame rate, so that time is always left for the buttons and the worker.
        began_s, self._cpu_s = self._cpu_s, time.thread_time()
        self._frame_s += (self._cpu_s - began_s - self._frame_s) / 20
        interval_ms = min(max(round(1300 * self._frame_s), _FRAME_MS[0]), _FRAME_MS[1])
        if interval_ms != self.frame_timer.interval():
            self.frame_timer.setInterval(interval_ms)

    def catch_up(self) -> None:
        """Everything that need not move with each frame."""
        snapshot, mode, path = self.connection.snapshot, self.results.mode, self.reviewing.path
        self.controls.refresh(snapshot, has_fit=self.sweep.has_fit, sweeping=self.sweep.busy)
        self.banner.refresh(snapshot, "" if path else self.controls.hint, analysing=self.reviewing.busy)
        self.status.refresh(snapshot, mode, self._reviewed() or "Not connected")
        self.log.allow_notes(self._fate_of_notes(snapshot))
        if self.connection.engine or not path:
            self._follow_settings(snapshot, mode)
        self.results.catch_up()
        self.status.landings.say(self.results.rate.summary)
        self.saving.catch_up()
        named = self.work.path or path
        title = named.name if named else snapshot.settings.name
        self.setWindowTitle(f"{title.replace('[*]', '[*][*]')}[*] – NEMScope" if title else "NEMScope[*]")
        self.setWindowModified(self.work.edited)

    def _reviewed(self) -> str:
        path, count = self.reviewing.path, len(self.work.analysis.names)
        if path is None:
            return ""
        return f"Reviewing {count} files" if count > 1 else f"Reviewing {path.name}"

    def _follow_settings(self, snapshot: Snapshot, mode: int) -> None:
        settings = snapshot.settings
        self.settings.refresh(snapshot, mode)
        self.compare.set_rig(settings, snapshot.instrument.sample_rate_hz if snapshot.instrument else None)
        self.results.trace.set_threshold(snapshot.threshold, snapshot.time_s)

    def _take_news(self) -> None:
        follower = self._follower
        messages = follower.take_messages() if follower else []
        for message in messages:
            self.log.add(message.level, message.text, message.time_s, message.clock)
        if notes := [Remark(time_s=one.time_s, text=one.text) for one in messages if one.level == "note"]:
            self.work.update(notes=(*self.work.analysis.notes, *notes))
        if follower and any(message.level == "change" for message in messages):
            self.results.show_changes(follower.log)
        self.results.draw_frame(follower.take_events() if follower else {})

    def _fate_of_notes(self, snapshot: Snapshot) -> str:
        if snapshot.instrument:
            return f"It is kept with {'the recording' if snapshot.recording else 'the analysis'}."
        ended = self.reviewing.outcome or self.saving.run
        return "It goes at the picked event, or in the middle of the view." if ended else ""

    def _note(self, text: str) -> None:
        if self.connection.engine:
            self.connection.send(lambda engine: engine.note(text))
        else:
            picked, trace = self.results.table.current, self.results.trace
            note = Remark(
                time_s=picked.event.time_s if picked else sum(trace.range_s) / 2,
                text=text,
                source=self.work.timeline,
            )
            self.log.add("note", text, note.time_s)
            self.work.edit("the note", notes=(*self.work.analysis.notes, note))

    def _connected(self) -> None:
        snapshot = self.connection.snapshot
        if snapshot.instrument:
            response_s = max(mode.tau_s for mode in snapshot.settings.modes)
            self.results.trace.show_at_least(max(15 * response_s, 500 / snapshot.instrument.sample_rate_hz))
        self._remember()

    def _pass_on_device(self) -> None:
        """The device is a part of the rig too, and so goes into its file and its recordings."""
        device = self.work.device
        if not self.reviewing.path and device != self._device_passed_on:
            self._device_passed_on = device
            self.connection.change(lambda settings: settings.replace(device=device))

    def _go_to_sweep(self) -> None:
        """The first press shows the range, since a sweep moves the drive. The second sweeps."""
        if self.views.currentWidget() is self.sweep:
            self.sweep.sweep.trigger()
        else:
            self.views.setCurrentWidget(self.sweep)
            self.sweep.form.editors["start_hz"].setFocus()

    def _fit_applied(self, mode: int, before: Snapshot) -> None:
        """On to the next mode that needs a sweep, or back to the trace."""
        self.tuning.remember_measurement(f"the fit of mode {mode + 1}", before, moved_mode=mode)
        modes = self.connection.snapshot.settings.modes
        waiting = [index for index, other in enumerate(modes) if other.calibration == "none"]
        self.show_mode(mode)
        if waiting:
            self.sweep.mode.setCurrentIndex(waiting[0])
        else:
            self.views.setCurrentWidget(self.results.trace)
        self._remember()

    def _level_used(self, mode: int, level_v: float, before: Snapshot) -> None:
        self.tuning.remember(Setting(("modes",), "drive_amplitude_v", mode), before, level_v)

    def _remember(self) -> None:
        preferences = Preferences(
            theme=theme.name,
            unit="ppm" if self.results.trace.unit.currentText() == "ppm" else "Hz",
            folder=str(recent.folder),
            geometry=self.saveGeometry().data().hex(),
            layout=self.saveState().data().hex(),
        )
        self._try_to_remember(lambda: self._remembered.save_preferences(preferences))
        self._remember_rig()

    def _remember_rig(self) -> None:
        """Every few seconds too, so that a crash does not cost the day's calibration."""
        rig = self.connection.snapshot.settings
        if self._keep_rig and rig != self._rig_remembered:
            self._rig_remembered = rig
            self._try_to_remember(lambda: self._remembered.save_rig(rig))

    def _try_to_remember(self, save: Callable[[], None]) -> None:
        try:
            save()
        except (OSError, InputError) as error:
            self.log.add("warning", f"The settings cannot be remembered: {error}", clock=datetime.now())

    def _lay_out(self) -> None:
        results, preferences = self.results, self._remembered.preferences
        views = {
            "Trace": results.trace,
            "Sweep": self.sweep,
            "Noise": self.allan,
            "Compare schemes": self.compare,
        }
        for title, view in views.items():
            self.views.addTab(view, title)
        line = self.fontMetrics().height()
        self.views.setMinimumSize(32 * line, 15 * line)  # so that the window fits a small screen
        self.settings.add_pages(file=scrolled(self.review), device=scrolled(results.device_page))
        self.setCentralWidget(self.views)
        self.setStatusBar(self.status)
        for bar in self.controls.bars:
            self.addToolBar(bar)
        banner_bar = fixed_bar("banner bar")
        banner_bar.addWidget(self.banner)
        banner_bar.setProperty(ALWAYS_USABLE, True)  # a fault must be readable while a question stands
        self.addToolBarBreak()
        self.addToolBar(banner_bar)
        self.panels = Panels(
            self,
            settings=self.settings,
            rate=results.rate,
            spectrum=results.spectrum,
            close_up=results.close_up,
            events=results.table,
            log=self.log,
            segments=self.segments,
        )
        self.panels.restore(preferences.geometry, preferences.layout)
        results.trace.unit.setCurrentText(preferences.unit)
        build_menus(self)

    def _wire(self) -> None:
        send = self.connection.send
        self.connection.refused.connect(self.banner.refuse)
        self.connection.answered.connect(self.catch_up)
        self.controls.connect_requested.connect(self.ask_to_connect)
        self.controls.sweep_requested.connect(self._go_to_sweep)
        self.controls.apply_requested.connect(self.sweep.apply.trigger)
        self.banner.cancelled.connect(lambda: send(Engine.cancel))
        self.log.noted.connect(self._note)
        self.work.changed.connect(self._pass_on_device)
        self.saving.failed.connect(self.warn)
        self.segments.refused.connect(self.banner.refuse)
        self.segments.added.connect(lambda: self.panels.bring_forward(self.panels.segments))
        self.results.table.latest.triggered.connect(lambda: self.banner.refuse(""))
        self.sweep.applied.connect(self._fit_applied)
        self.sweep.levels.used.connect(self._level_used)
        for choice in (*self.settings.mode_choices, self.sweep.mode):
            choice.activated.connect(self.show_mode)
