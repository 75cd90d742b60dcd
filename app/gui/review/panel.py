"""The side panel of an open file: its facts, its settings, and what can be done with it."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from PyQt6 import sip
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QGridLayout, QPushButton, QTabWidget, QVBoxLayout, QWidget

from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.params import Params
from app.analysis import Options, analyse, open_file
from app.analysis.estimates import writing_estimates
from app.analysis.options import Changes
from app.analysis.review import Review, review
from app.gui.common.forms import Choice, ParamsForm
from app.gui.common.tasks import Progress, TaskBar
from app.gui.common.widgets import Label, ask_open_path, ask_save_path, keep_place, tell, tooltip
from app.gui.common.wording import in_window_words
from app.gui.review.columns import ColumnsDialog, Question, TraceFacts
from app.gui.review.files import FileList
from app.gui.setup import advice
from app.gui.setup.settings_panel import LOG_FIELDS, SIGNAL_FIELDS
from app.quantity import format_quantity
from app.settings import Settings, load_settings
from drivers.files import LayoutError

_SPEEDS = (1, 0.1, 10, 100, 1000)
_KINDS = {"iq": "X and Y", "phase": "phase", "frequency": "frequency log"}


class ReviewPanel(QWidget):
    """`analysed` carries each new `Review`. `replay_requested` carries one, and a speed.

    `options_edited` carries all that the user has stated about the file, whenever that changes.
    A failed or cancelled analysis leaves the last result as it is, and `failed` carries the reason.
    """

    analysed = pyqtSignal(object)
    failed = pyqtSignal(str)
    options_edited = pyqtSignal(object)
    replay_requested = pyqtSignal(object, float)

    def __init__(self) -> None:
        super().__init__()
        self.review: Review | None = None
        self.dialog: ColumnsDialog | None = None
        self.detector_form = self._form(Detector())
        self.mode_forms: list[ParamsForm] = []
        self._path: Path | None = None
        self._options = Options()
        self._forms_made_for: object = None
        self._name, self.summary, self.status = Label(), Label(tone="muted"), Label()
        self._name.setProperty("heading", True)
        self._tabs = QTabWidget()
        self._tabs.setDocumentMode(True)
        if bar := self._tabs.tabBar():
            bar.setDrawBase(False)
        self._tabs.addTab(_page(self.detector_form), "Detector")
        self.files = FileList()
        # Their text comes and goes, and must not move the controls below.
        for label in (self.summary, self.status):
            keep_place(label).setMinimumHeight(2 * self.fontMetrics().lineSpacing())
        self.task = TaskBar()
        self.task.succeeded.connect(self._finished)
        self.task.failed.connect(lambda message: self.status.say(in_window_words(message), "danger"))
        self.task.cancelled.connect(lambda: self.status.say("Cancelled.", "muted"))
        self.task.failed.connect(self.failed)
        self.task.cancelled.connect(lambda: self.failed.emit("It was cancelled."))
        self.task.busy_changed.connect(self._enable)
        layout = QVBoxLayout(self)
        for widget in (self._name, self.files, self.summary):
            layout.addWidget(widget)
        layout.addLayout(self._buttons())
        layout.addWidget(self.task)
        layout.addWidget(self.files.task)
        layout.addWidget(self.status)
        layout.addWidget(self._tabs)
        layout.addStretch()
        self._enable()

    def await_file(self, path: Path) -> None:
        """Show the name of a file that has yet to be read."""
        self.task.abandon()
        self._path = self.review = None
        if self.dialog and not sip.isdeleted(self.dialog):
            self.dialog.close()
        # A name with no spaces would widen the panel, so let it break anywhere.
        self._name.setText("\u200b".join(path.name))
        self._name.setToolTip(tooltip(str(path)))
        self.summary.say("")
        self.status.say("")
        self._enable()

    def open(self, path: str | Path, options: Options | None = None, known: Review | None = None) -> None:
        """Analyse a file, unless its result is `known`."""
        self.await_file(Path(path))
        self._path, self._options = Path(path), options or Options()
        if known:
            self._show(known)
        else:
            self._analyse()

    def use_options(self, options: Options) -> None:
        """Analyse with these, unless they are the ones that the panel has."""
        if self._path and options != self._options:
            self._options = options
            self._analyse()

    def as_edited(self, settings: Settings) -> Settings:
        """`settings` with what the forms show, whether or not that has been analysed."""
        for index, form in enumerate(self.mode_forms):
            settings = settings.with_mode(index, **{name: getattr(form.value, name) for name in form.editors})
        return settings.replace(detector=self.detector_form.value)

    def adopt(self, mode: int | None, name: str, value: object) -> None:
        """Take a change of a mode, or else of the detector, as if it had been typed here."""
        form = self.detector_form if mode is None else self.mode_forms[mode]
        if name in form.editors:
            form.set_value(form.value.replace(**{name: value}))
            self._edited()

    def _form(self, value: Params, fields: Collection[str] | None = None) -> ParamsForm[Any]:
        form: ParamsForm[Any] = ParamsForm(
            value, fields, check=lambda new: advice.check_possible(form.value, new), doubt=advice.doubt
        )
        form.changed.connect(self._edited)
        return form

    def _buttons(self) -> QGridLayout:
        grid = QGridLayout()

        def button(place: int, text: str, help: str) -> QPushButton:
            made = QPushButton(text)
            made.setToolTip(tooltip(help))
            grid.addWidget(made, *divmod(place, 2))
            return made

        self.again_button = button(0, "Analyse again", "Analyse the whole file with the settings below.")
        self.columns_button = button(1, "Assign columns…", "Say which column holds what.")
        self.rig_button = button(2, "Use a rig file…", "Analyse with the settings of a rig file.")
        self.estimates_button = button(3, "Save estimates…", "Write the estimate at every sample.")
        self.replay_button = button(4, "Replay as live", "Play the file through the live view.")
        self.again_button.clicked.connect(self._analyse_again)
        self.columns_button.clicked.connect(self._assign_columns)
        self.rig_button.clicked.connect(self._use_rig)
        self.estimates_button.clicked.connect(self._save_estimates)
        self.replay_button.clicked.connect(
            lambda: self.replay_requested.emit(self.review, self.speed.currentData())
        )
        self.speed = Choice()
        self.speed.setToolTip(tooltip("Speed of the replay."))
        for speed in _SPEEDS:
            self.speed.addItem("in real time" if speed == 1 else f"at {speed}× speed", speed)
        grid.addWidget(self.speed, 2, 1)
        return grid

    def _enable(self) -> None:
        idle, done = self._path is not None and not self.task.busy, self.review is not None
        for widget in (self.again_button, self.columns_button, self.rig_button):
            widget.setEnabled(idle)
        for needs_result in (self.estimates_button, self.replay_button, self.speed, self._tabs):
            needs_result.setEnabled(idle and done)
        self._tabs.setVisible(done)

    def _analyse(self) -> None:
        path, options = self._path, self._options
        assert path

        def work(progress: Progress) -> Review | Question:
            try:
                return review(open_file(path, options), progress)
            except LayoutError as error:
                return Question.about(path, "trace", error.cause)

        self.status.say("")
        self.task.start("Analysing", work)

    def _finished(self, result: Review | Question | str) -> None:
        if isinstance(result, Review):
            self._show(result)
            self.analysed.emit(result)
        elif isinstance(result, Question):
            self._ask(result)
            self.failed.emit(result.cause)
        else:
            self.status.say(result, "good")

    def _show(self, result: Review) -> None:
        self.review, source = result, result.source
        self.summary.say(
            f"{format_quantity(result.duration_s, 's')} of {_KINDS[source.kind]} "
            f"at {format_quantity(source.sample_rate_hz, 'Sa/s')}\n"
            f"{result.samples:,} samples, {result.lost_samples:,} lost"
        )
        self.detector_form.set_value(result.settings.detector)
        modes, fields = result.settings.modes, LOG_FIELDS if source.kind == "frequency" else SIGNAL_FIELDS
        if (len(modes), fields) != self._forms_made_for:
            self._forms_made_for = len(modes), fields
            while page := self._tabs.widget(1):
                self._tabs.removeTab(1)
                page.deleteLater()
            self.mode_forms = [self._form(mode, fields) for mode in modes]
            for number, form in enumerate(self.mode_forms, 1):
                self._tabs.addTab(_page(form), f"Mode {number}")
        for form, mode in zip(self.mode_forms, modes, strict=True):
            form.set_value(mode)
        self._mark_ineffective()
        self._enable()

    def _mark_ineffective(self) -> None:
        for form in (self.detector_form, *self.mode_forms):
            form.mark_ineffective(advice.ineffective(form.value))

    def _edited(self) -> None:
        """Only what the user has changed is stated, so the rest is found afresh to suit it."""
        if self.review is None:
            return
        options, shown = self.review.source.options, self.review.settings
        modes = options.mode_changes(len(shown.modes))
        for stated, form, mode in zip(modes, self.mode_forms, shown.modes, strict=False):
            stated |= _differences(form, mode)
            stated |= {"order": form.value.order} if "tc_s" in stated else {}
        detector = options.detector | _differences(self.detector_form, shown.detector)
        if "false_alarms_per_hour" in detector:
            detector["threshold"] = self.detector_form.value.threshold
        self._state(replace(options, modes=modes, detector=detector))
        self._mark_ineffective()
        self.status.say("The settings have changed: analyse again to see their effect.", "warning")

    def _state(self, options: Options) -> None:
        self._options = options
        self.options_edited.emit(options)

    def _analyse_again(self) -> None:
        if all(form.commit() for form in (self.detector_form, *self.mode_forms)):
            self._analyse()

    def _assign_columns(self) -> None:
        path = self._path
        assert path
        self.task.start("Reading", lambda _: Question.about(path, "trace"))

    def _ask(self, question: Question) -> None:
        self.status.say(question.cause, "warning")
        options = self._options
        self.dialog = dialog = ColumnsDialog(
            self, question, options.columns, _facts(options), options.table, options.mode_files
        )
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.accepted.connect(lambda: self._answered(dialog.applied_to(self._options)))
        dialog.show()

    def _answered(self, options: Options) -> None:
        self._state(options)
        self._analyse()

    def _use_rig(self) -> None:
        if path := ask_open_path(self, "Use a rig file", "Rig files (*.toml);;All files (*)"):
            try:
                config = load_settings(path, lambda text: tell(self, text))
            except InputError as error:
                self.status.say(str(error), "danger")
            else:
                self._state(replace(self._options, config=config, modes=(), detector={}))
                self._analyse()

    def _save_estimates(self) -> None:
        assert self.review
        path, options = self.review.path, self.review.source.options
        out = ask_save_path(
            self, "Save estimates", f"{path.stem}_estimates.csv", "CSV (*.csv);;NumPy (*.npz)"
        )
        if out is None:
            return

        def work(progress: Progress) -> str:
            source = open_file(path, options)
            with writing_estimates(out, source) as sink:
                analyse(source, progress, sink)
            return f"Saved {out.name}."

        self.task.start("Saving", work)


def _page(form: QWidget) -> QWidget:
    page = QWidget()
    layout = QVBoxLayout(page)
    layout.setContentsMargins(0, 8, 0, 0)
    layout.addWidget(form)
    layout.addStretch()
    return page


def _facts(options: Options) -> TraceFacts:
    """What the dialog's form has been told before."""
    first = options.modes[0] if options.modes else {}
    return TraceFacts(
        rate_hz=options.rate_hz,
        keep_glitches=options.keep_glitches,
        f0_hz=[mode["f0_hz"] for mode in options.modes if "f0_hz" in mode],
        q=[mode["q"] for mode in options.modes if "q" in mode],
        order=first.get("order") or None,
        tc_s=first.get("tc_s") or None,
    )


def _differences(form: ParamsForm[Any], old: Params) -> Changes:
    return {name: value for name, value in form.value if name in form.editors and value != getattr(old, name)}
