"""The analysis that the window edits, with its undo stack."""

from pathlib import Path
from typing import Any

from PyQt6.QtCore import QObject, pyqtSignal

from akfcore.mass import Device
from app.analysis.saved import Analysis
from app.gui.common.undo import UndoStack


class Work(QObject):
    """Every view takes its part from `analysis` when that has `changed`, and edits it only through here.

    `path` is the file that it was opened from or saved to, and `source` the place of the file on show among
    its sources. `edited` says that it holds something which no file does.
    """

    changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.undo = UndoStack()
        self.start(Analysis())

    def start(self, analysis: Analysis, path: Path | None = None) -> None:
        self.analysis, self.path, self.source = analysis, path, 0
        self._kept: Analysis | None = analysis
        self.undo.clear()
        self.changed.emit()

    @property
    def edited(self) -> bool:
        return self.analysis != self._kept

    def mark_kept(self, analysis: Analysis | None) -> None:
        """This state is in a file. None says that none is."""
        self._kept = analysis

    @property
    def timeline(self) -> int:
        """The source by which exclusions are counted. The recordings of one live run share one."""
        return 0 if self.analysis.live else self.source

    @property
    def device(self) -> Device:
        sources = self.analysis.sources
        return (sources[self.source].device if sources else None) or self.analysis.device

    def edit(self, text: str, **changes: Any) -> None:
        """Change some parts, in a way that can be undone. `text` follows "Undo" in the menu."""
        before = {name: getattr(self.analysis, name) for name in changes}
        if self.update(**changes):
            self.undo.remember(text, lambda _: self.update(**before), lambda _: self.update(**changes))

    def update(self, **changes: Any) -> bool:
        """Change some parts for good, and say whether that made any difference."""
        before, self.analysis = self.analysis, self.analysis.replace(**changes)
        if self.analysis == before:
            return False
        self.changed.emit()
        return True

    def edit_device(self, device: Device) -> None:
        """Among several files, one that came with a device of its own is changed alone."""
        sources = list(self.analysis.sources)
        if sources and sources[self.source].device:
            sources[self.source] = sources[self.source].replace(device=device)
            self.edit("the change of the device", sources=sources)
        else:
            self.edit("the change of the device", device=device)
