"""Changes that the user can take back."""

from collections.abc import Callable
from dataclasses import dataclass

from PyQt6.QtCore import QObject, pyqtSignal

# A step may be declined by the user, or refused later by the instrument. It then calls what it is given.
Step = Callable[[Callable[[], None]], object]


@dataclass(eq=False)
class _Change:
    text: str
    undo: Step
    redo: Step


class UndoStack(QObject):
    """Unlike Qt's own, it keeps a change in its place if the step that should take it back has failed."""

    changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self._done: list[_Change] = []
        self._undone: list[_Change] = []

    @property
    def to_undo(self) -> str:
        """The change that `undo` would take back, in words, or else nothing."""
        return self._done[-1].text if self._done else ""

    @property
    def to_redo(self) -> str:
        return self._undone[-1].text if self._undone else ""

    def remember(self, text: str, undo: Step, redo: Step) -> None:
        """A change has just been made. `text` follows "Undo" in the menu."""
        self._done.append(_Change(text, undo, redo))
        self._undone.clear()
        self.changed.emit()

    def clear(self) -> None:
        self._done.clear()
        self._undone.clear()
        self.changed.emit()

    def undo(self) -> None:
        if self._done:
            change = self._done[-1]
            self._move(change, self._done, self._undone)
            change.undo(lambda: self._move(change, self._undone, self._done))

    def redo(self) -> None:
        if self._undone:
            change = self._undone[-1]
            self._move(change, self._undone, self._done)
            change.redo(lambda: self._move(change, self._done, self._undone))

    def _move(self, change: _Change, source: list[_Change], target: list[_Change]) -> None:
        if change in source:
            source.remove(change)
            target.append(change)
            self.changed.emit()
