"""The list of an analysis's files, with what adds to it and takes from it."""

from collections.abc import Sequence

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QMenu, QWidget

from app.gui.common.forms import Choice
from app.gui.common.tasks import TaskBar
from app.gui.common.widgets import action, menu_button, row, tooltip


class FileList(QWidget):
    """`choice` is the file whose trace and settings are on show. `task` analyses the others."""

    adding = pyqtSignal()
    removing = pyqtSignal()
    sharing = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.choice = Choice()
        self.choice.setAccessibleName("File on show")
        self.choice.setToolTip(
            tooltip("The file whose trace is on show. The table and the spectrum have them all.")
        )
        self.choice.setSizeAdjustPolicy(Choice.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.add = action(self, "Add files…", self.adding.emit)
        self.remove = action(self, "Take this file out of the analysis", self.removing.emit)
        self.share = action(self, "Use this file's settings for all", self.sharing.emit)
        menu = QMenu(self)
        menu.addActions([self.add, self.remove, self.share])
        self.task = TaskBar()
        top = row(self.choice, menu_button("Files", menu))
        top.setStretchFactor(self.choice, 1)
        self.setLayout(top)
        self.show_files([], 0, separate=False)

    def show_files(self, names: Sequence[str], on_show: int, *, separate: bool) -> None:
        """Files are `separate` unless they are the recordings of one live run."""
        self.choice.clear()
        self.choice.addItems(names)
        self.choice.setCurrentIndex(on_show)
        self.choice.setEnabled(len(names) > 1)
        self.add.setEnabled(separate)
        self.remove.setEnabled(separate and len(names) > 1)
        self.share.setEnabled(len(names) > 1)
