"""The menu that chooses a second spectrum to overlay or subtract: a segment of the run, or another file."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QMenu, QWidget

from akfcore.errors import InputError
from akfcore.mass import Device, Segment, Selection, Spectrum
from app.analysis import Options
from app.gui.common.tasks import TaskBar
from app.gui.common.widgets import ask_open_path
from app.runs import OtherFile, Run, find_segment, read_other_file


def add_choice(menu: QMenu, text: str, chosen: bool) -> QAction:
    """An entry with a tick if it is the one in force. An ampersand in a user's name stays one."""
    entry = QAction(text.replace("&", "&&"), menu)
    entry.setCheckable(True)
    entry.setChecked(chosen)
    menu.addAction(entry)
    return entry


class ComparisonMenu(QMenu):
    """`name` is a segment's, a range of times, a file's path, or empty. `task` shows a file being read."""

    changed = pyqtSignal()

    def __init__(self, title: str, parent: QWidget) -> None:
        super().__init__(title, parent)
        self.name = ""
        self._options = Options()
        self.task = TaskBar()
        self._owner = parent
        self._segments: Sequence[Segment] = ()
        self._file: OtherFile | None = None
        self._failure = ""
        self.task.succeeded.connect(self._read)
        self.task.failed.connect(self._failed)
        self.task.cancelled.connect(lambda: self.choose(""))
        self._fill()

    def set_segments(self, segments: Sequence[Segment]) -> None:
        self._segments = segments
        self._fill()

    def set_options(self, options: Options) -> None:
        """How a file is read. One that has been chosen is read again."""
        if options != self._options:
            self._options = options
            self._begin_reading()

    def choose(self, name: str) -> None:
        if name != self.name:
            self.name = name
            self._begin_reading()
            self.changed.emit()
        self._fill()

    def spectrum(self, run: Run, device: Device, selection: Selection) -> Spectrum | None:
        """None if nothing is chosen. One that is not at hand raises `InputError`, which says why."""
        if not self.name:
            return None
        if self._segment:
            return run.segment(selection, self._segment)
        if self._file:
            return self._file.spectrum(device, selection)
        if self.task.busy:
            raise InputError(f"{Path(self.name).name} is still being read.")
        raise InputError(self._failure or f"There is no segment {self.name!r} any more: choose another.")

    @property
    def warnings(self) -> Sequence[str]:
        """Those of the analysis of the file."""
        return self._file.warnings if self._file else ()

    @property
    def _segment(self) -> Segment | None:
        return find_segment(self.name, self._segments)

    def _begin_reading(self) -> None:
        self._file, self._failure, path = None, "", Path(self.name)
        self.task.abandon()
        if self.name and not self._segment and path.is_absolute():
            self.task.start(f"Reading {path.name}", partial(read_other_file, path, self._options))

    def _fill(self) -> None:
        self.clear()
        names = {"": "None"} | {segment.name: segment.name for segment in self._segments}
        names.setdefault(self.name, Path(self.name).name)
        for name, text in names.items():
            add_choice(self, text, name == self.name).triggered.connect(
                lambda _, name=name: self.choose(name)
            )
        self.addSeparator()
        self.addAction("Another file…", self._ask_for_file)

    def _ask_for_file(self) -> None:
        if path := ask_open_path(self._owner, "Compare with a recording, a saved analysis or a log"):
            self.choose(str(path.resolve()))

    def _read(self, other: OtherFile) -> None:
        self._file = other
        self.changed.emit()

    def _failed(self, message: str) -> None:
        self._failure = message
        self.changed.emit()
