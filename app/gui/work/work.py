"""The analysis that the window edits, with its undo stack."""

from pathlib import Path
from typing import Any

from PyQt6.QtCore import QObject, pyqtSignal

from akfcore.mass import Device, Segment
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
        """The source by which exclusions and notes are counted. The recordings of one live run share one."""
        return 0 if self.analysis.live else self.source

    @property
    def name(self) -> str:
        """That of the file on show, if there are several."""
        return self.analysis.names[self.timeline]

    @property
    def device(self) -> Device:
        return self.analysis.devices[self.name]

    @property
    def segments_on_show(self) -> list[Segment]:
        return [segment for segment in self.analysis.segments if segment.source in ("", self.name)]

    def edit(self, text: str, **changes: Any) -> None:
        """Change some parts, in a way that can be undone. `text` follows "Undo" in the menu."""
        old = self.analysis
        if self.update(**changes):
            # Only what differs, so that undoing it spares what has come since in the other parts.
            changes = {
                name: value
                for name, value in self.analysis
                if name in changes and value != getattr(old, name)
            }
            before = {name: getattr(old, name) for name in changes}
            self.undo.remember(text, lambda _: self.update(**before), lambda _: self.update(**changes))

    def update(self, **changes: Any) -> bool:
        """Change some parts for good, and say whether that made any difference."""
        before, self.analysis = self.analysis, self.analysis.replace(**changes)
        if self.analysis == before:
            return False
        self.source = min(self.source, max(len(self.analysis.sources) - 1, 0))
        self.changed.emit()
        return True

    def edit_device(self, device: Device) -> None:
        """A recording among several that came with a different device keeps that."""
        old, analysis = self.device, self.analysis
        self.edit(
            "the change of the device",
            device=device if analysis.device == old else analysis.device,
            sources=[one.replace(device=device) if one.device == old else one for one in analysis.sources],
        )

    def calibrate(self, device: Device) -> None:
        """One calibration serves all files."""
        sources = [source.replace(device=None) for source in self.analysis.sources]
        self.edit("the calibration", device=device, sources=sources)
