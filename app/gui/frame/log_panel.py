"""The log, and the line in which to type a note."""

from collections.abc import Sequence
from datetime import datetime

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtGui import QTextCharFormat, QTextCursor
from PyQt6.QtWidgets import QLineEdit, QPlainTextEdit, QVBoxLayout, QWidget

from app.analysis.saved import Remark
from app.gui.common.theme import Tone, theme
from app.gui.common.wording import in_window_words
from app.gui.work.live_run import MARK_LEVELS
from app.recording import Note

_MOST_LINES = 2000
_STYLES: dict[str, tuple[str, Tone]] = {
    "note": ("Note: ", "accent"),
    "change": ("Changed: ", "text"),
    "warning": ("Warning: ", "warning"),
    "error": ("Error: ", "danger"),
}


class LogPanel(QWidget):
    noted = pyqtSignal(str)

    def __init__(self) -> None:
        super().__init__()
        self._lines: list[tuple[str, Tone]] = []
        self._journal: object = None
        self.text = QPlainTextEdit()
        self.text.setReadOnly(True)
        self.text.setMaximumBlockCount(_MOST_LINES)
        self.text.setMinimumHeight(30)
        self.entry = QLineEdit()
        self.entry.returnPressed.connect(self._note)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 2)
        column.setSpacing(2)
        column.addWidget(self.text)
        column.addWidget(self.entry)
        theme.changed.connect(self._repaint)

    def add(self, level: str, text: str, time_s: float | None = None, clock: datetime | None = None) -> None:
        """`time_s` is the time on the trace."""
        prefix, tone = _STYLES.get(level, ("", "text"))
        text = text if level in MARK_LEVELS else in_window_words(text)
        stamps = [f"{clock:%d %b %H:%M:%S}"] if clock else []
        stamps += [] if time_s is None else [f"{time_s:.3f} s"]
        line = "   ".join([*stamps, prefix + text]), tone
        self._lines = [*self._lines[1 - _MOST_LINES :], line]
        self._write(*line)

    def show_journal(self, journal: Sequence[Note], notes: Sequence[Remark], warnings: Sequence[str]) -> None:
        """Show a file's log in place of this one. Every note and change is kept, however long the log."""
        if (journal, notes, warnings) == self._journal:
            return
        self._journal, self._lines = (journal, notes, warnings), []
        self.text.clear()
        latest = len(journal) - _MOST_LINES // 2
        lines = {(note.time_s, "note", note.text): None for note in notes}
        for number, line in enumerate(journal):
            if line.level in MARK_LEVELS or number >= latest:
                lines[line.time_s, line.level, line.text] = None
        for time_s, level, text in sorted(lines, key=lambda line: line[0]):
            self.add(level, text, time_s)
        for text in warnings:
            self.add("warning", text)

    def allow_notes(self, fate: str) -> None:
        """`fate` says where a note goes. With none, there is nothing to write notes on."""
        self.entry.setEnabled(bool(fate))
        self.entry.setPlaceholderText(fate and f"Type a note and press Enter. {fate}")

    def _note(self) -> None:
        if text := self.entry.text().strip():
            self.noted.emit(text)
        self.entry.clear()

    def _write(self, text: str, tone: Tone) -> None:
        bar = self.text.verticalScrollBar()
        assert bar
        at_end = bar.value() == bar.maximum()
        style = QTextCharFormat()
        style.setForeground(theme.colour(tone))
        cursor = self.text.textCursor()
        cursor.movePosition(QTextCursor.MoveOperation.End)
        cursor.insertText(text if cursor.atStart() else f"\n{text}", style)
        if at_end:
            bar.setValue(bar.maximum())

    def _repaint(self) -> None:
        self.text.clear()
        for line in self._lines:
            self._write(*line)
