"""The dialog that learns a fingerprint while a known species lands, and shows how its accuracy grows."""

from collections.abc import Sequence
from pathlib import Path

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QDialog, QDialogButtonBox, QLineEdit, QPushButton, QVBoxLayout, QWidget

from akfcore.mass import Fingerprint, learn_fingerprint, learning_curve, parse_mass
from akfcore.mass.advice import fingerprint_warnings
from akfcore.mass.loads import Floats, Indices
from akfcore.results import Event
from app.fingerprints import SUFFIX, save_fingerprint
from app.gui.common.plots import Plot
from app.gui.common.tasks import in_background, when_done
from app.gui.common.widgets import Label, room_for, row, save_as

FILE_KINDS = f"Fingerprint (*{SUFFIX})"
_GROWTH = (
    1.1  # learning takes a second or two, so it is repeated only once there are this many times the events
)


class FingerprintDialog(QDialog):
    """It follows the run for as long as it is open. `learnt` carries the path of the saved file."""

    learnt = pyqtSignal(object)

    def __init__(self, events: Sequence[Event], parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("Learn a fingerprint")
        self._events = events
        self._tried: tuple[Sequence[Event], str] = ((), "")
        self._busy = False
        self._result: Fingerprint | None = None
        self.known_mass = QLineEdit()
        self.known_mass.setPlaceholderText("such as 800 kDa")
        self.known_mass.editingFinished.connect(self.learn)
        self.known_mass.textChanged.connect(lambda: self.save_button.setEnabled(False))
        self.learn_button = QPushButton("Learn now")
        self.learn_button.setDefault(True)
        self.learn_button.clicked.connect(self.learn)
        self.plot = Plot(
            ("Landings in the calibration", ""), ("Median error (%)", ""), log_x=True, log_y=True
        )
        self.plot.setMinimumHeight(12 * self.fontMetrics().lineSpacing())
        self.curve, self.points = self.plot.curve(0), self.plot.points(0)
        self.outcome = Label("Type the mass of the species that is landing.", "muted")
        self.save_button = QPushButton("Save and use…")
        self.save_button.setEnabled(False)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Close)
        buttons.addButton(self.save_button, QDialogButtonBox.ButtonRole.AcceptRole)
        buttons.accepted.connect(self._save)
        buttons.rejected.connect(self.reject)
        column = QVBoxLayout(self)
        column.addWidget(
            Label(
                "Let one known species land, until the error stops falling. Events that you have excluded, "
                "or that lie outside the spectrum's times, are not used."
            )
        )
        column.addLayout(row(Label("Known mass", wrap=False), self.known_mass, self.learn_button))
        column.addWidget(self.plot, 1)
        column.addWidget(room_for(self.outcome, lines=7))
        column.addWidget(buttons)
        self.setMinimumWidth(self.fontMetrics().horizontalAdvance("0" * 66))
        self.resize(self.minimumSizeHint())

    def set_events(self, events: Sequence[Event]) -> None:
        self._events, (tried, text) = events, self._tried
        # Fewer events mean that the user has left some out, which must count at once.
        if text == self.known_mass.text() and not len(tried) <= len(events) < _GROWTH * len(tried):
            self.learn()

    def learn(self) -> None:
        events, text = self._events, self.known_mass.text()
        if self._busy or not text:
            return
        if (events, text) == self._tried:
            self.save_button.setEnabled(self._result is not None)
            return
        self._tried, self._busy = (events, text), True

        def work() -> tuple[Fingerprint, tuple[Indices, Floats]]:
            fingerprint = learn_fingerprint(events, parse_mass(text))
            return fingerprint, learning_curve(fingerprint)

        if self._result is None:
            self.outcome.say(f"Learning from {len(events)} events…", "muted")
        when_done(in_background(work), self, self._show, self._failed)

    def _show(self, learnt: tuple[Fingerprint, tuple[Indices, Floats]]) -> None:
        self._result, (counts, errors) = learnt
        for item in (self.curve, self.points):
            item.setData(counts, 100 * errors)
        warnings = fingerprint_warnings(self._result)
        self.outcome.say(" ".join([self._result.describe(), *warnings]), "warning" if warnings else "good")
        self._finish()

    def _failed(self, message: str) -> None:
        self._result = None
        for item in (self.curve, self.points):
            item.clear()
        self.outcome.say(message, "warning")
        self._finish()

    def _finish(self) -> None:
        self._busy = False
        current = self._tried[1] == self.known_mass.text()
        self.save_button.setEnabled(current and self._result is not None)
        if current:
            self.set_events(self._events)
        else:
            self.learn()

    def _save(self) -> None:
        fingerprint = self._result
        assert fingerprint

        def write(path: Path) -> None:
            save_fingerprint(fingerprint, path)

        if path := save_as(self, "Save the fingerprint", f"device{SUFFIX}", FILE_KINDS, write):
            self.learnt.emit(path.resolve())
            self.accept()
