"""The lines under the tool bar: faults, refusals, warnings, the activity and the next step."""

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QFrame, QMessageBox, QProgressBar, QPushButton, QSizePolicy

from akfcore.tracking import is_compiled
from app.engine import Snapshot
from app.engine.readback import SET_UP_WARNINGS
from app.gui.common.widgets import Label, keep_place, restyle, row, tell
from app.gui.common.wording import in_window_words

SWEEPING = "Sweeping. Tracking is paused."
_ACTIVITIES = {
    "connecting": "Connecting…",
    "sweeping": SWEEPING,
    "measuring": "Measuring the noise. Landings may go on meanwhile.",
}
_COMPILING = "Compiling the filter for this computer. This happens only once, and can take a minute."
_ALL_WELL = "No warnings."
_LINES = 2


class Banner(QFrame):
    """It always has the same height, so nothing below it moves. A button shows whatever does not fit.

    A notice stays until it is dismissed. A refusal also goes once the run's state has changed, as it may
    no longer be true.
    """

    cancelled = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.setObjectName("banner")
        self.lines: list[str] = []
        self._notices: tuple[str, ...] = ()
        self._refusal = ""
        self._refused_in: object = None
        self._error: str | None = None
        self._dismissed: str | None = None
        self.text = Label()
        self.text.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.text.setFixedHeight(_LINES * self.fontMetrics().lineSpacing())
        self.progress = QProgressBar()
        self.progress.setTextVisible(False)
        self.progress.setFixedSize(110, 8)
        self.more = QPushButton("Show all")
        self.more.clicked.connect(lambda: tell(self, "\n\n".join(self.lines), QMessageBox.Icon.NoIcon))
        self.cancel = keep_place(QPushButton("Cancel"))
        self.cancel.clicked.connect(self.cancelled)
        self.dismiss = keep_place(QPushButton("Dismiss"))
        self.dismiss.clicked.connect(self.clear)
        layout = row(self.text, self.progress, keep_place(self.more), self.dismiss, self.cancel)
        layout.setContentsMargins(8, 2, 6, 2)
        layout.setStretchFactor(self.text, 1)
        self.setLayout(layout)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def notify(self, *texts: str) -> None:
        self._notices = texts

    def refuse(self, text: str) -> None:
        self._refusal, self._refused_in = text, None

    def clear(self) -> None:
        self._notices, self._refusal, self._dismissed = (), "", self._error

    def refresh(self, snapshot: Snapshot, hint: str, *, analysing: bool) -> None:
        self._error = snapshot.error
        if snapshot.error is None:
            self._dismissed = None
        state = snapshot.phase, snapshot.recording, snapshot.instrument and snapshot.instrument.output_on
        if self._refused_in not in (None, state):
            self._refusal = ""
        self._refused_in = state
        error = snapshot.error if snapshot.error != self._dismissed else None
        compiling = (snapshot.phase == "compiling" or analysing) and not is_compiled()
        activity = _COMPILING if compiling else _ACTIVITIES.get(snapshot.phase)
        # The hint says these better.
        warnings = [text for text in snapshot.warnings if text not in SET_UP_WARNINGS]
        # A warning that stands gives the reason for a pause already.
        pause = snapshot.pause if snapshot.running and not snapshot.warnings and hint != SWEEPING else None
        told = (error, self._refusal, *self._notices)
        self._show(list(dict.fromkeys(filter(None, (*told, *warnings, activity or pause or hint)))))
        restyle(self, "danger" if error else "warning" if any(told) or warnings else "accent")
        self.progress.setVisible(activity is not None)
        self.progress.setRange(0, 0 if activity and snapshot.progress is None else 100)
        self.progress.setValue(round(100 * (snapshot.progress or 0)))
        self.cancel.setVisible(snapshot.progress is not None)
        self.dismiss.setVisible(any(told))

    def _show(self, texts: list[str]) -> None:
        """One message may take both lines. Of several, each gets one, and the last line takes the rest."""
        self.lines = [in_window_words(text) for text in texts]
        font, width = self.fontMetrics(), self.text.width()
        rows = [*self.lines[: _LINES - 1], "  ".join(self.lines[_LINES - 1 :])] if texts else [_ALL_WELL]
        rows = [" ".join(text.split()) for text in rows if text]
        # A wrapped line ends early by up to a long word.
        room = width if len(rows) > 1 else _LINES * width - 8 * font.height()
        shown = [font.elidedText(text, Qt.TextElideMode.ElideRight, room) for text in rows]
        self.text.setText("\n".join(shown))
        restyle(self.text, "text" if texts else "muted")
        self.more.setVisible(shown != rows)
