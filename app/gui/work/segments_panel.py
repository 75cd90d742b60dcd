"""The sample's name, and the named segments of the run."""

import itertools
from collections.abc import Sequence

from PyQt6.QtCore import QItemSelectionModel, Qt, pyqtSignal
from PyQt6.QtWidgets import QHeaderView, QLineEdit, QTableWidget, QTableWidgetItem, QVBoxLayout, QWidget

from akfcore.errors import InputError
from akfcore.mass import Segment
from app.gui.common.widgets import Label, action, action_button, row
from app.gui.results import Results
from app.gui.work.work import Work
from app.quantity import format_quantity, parse_quantity

_COLUMNS = {"name": "Segment", "start_s": "From", "end_s": "To", "source": "File"}
_FILE_COLUMN = 3
_ROW_ALONE = QItemSelectionModel.SelectionFlag.ClearAndSelect | QItemSelectionModel.SelectionFlag.Rows


class SegmentsPanel(QWidget):
    """`added` says that a new segment waits for its name."""

    refused = pyqtSignal(str)
    added = pyqtSignal()

    def __init__(self, work: Work, results: Results) -> None:
        super().__init__()
        self._work, self._results = work, results
        self._trace = trace = results.trace
        self._shown: Sequence[Segment] = ()
        self.sample = QLineEdit()
        self.sample.setPlaceholderText("What is being weighed")
        self.sample.editingFinished.connect(self._name_sample)
        self.table = QTableWidget(0, len(_COLUMNS))
        self.table.setHorizontalHeaderLabels(_COLUMNS.values())
        self.table.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        self.table.setMinimumHeight(30)
        self.table.itemChanged.connect(self._edited)
        columns, rows = self.table.horizontalHeader(), self.table.verticalHeader()
        assert columns is not None
        assert rows is not None
        columns.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        rows.setDefaultSectionSize(self.fontMetrics().height() + 6)
        rows.hide()
        self.up_to_now = action(
            self,
            "End a segment now",
            self._add_up_to_now,
            "Ctrl+G",
            "Name the time since the last segment ended, or since tracking began.",
        )
        self.from_view = action(
            self,
            "Add the view",
            lambda: self.add(*trace.range_s),
            tip="Name the time that the trace shows. Dragging on the trace with Shift held does the same.",
        )
        self.remove = action(self, "Remove", self._remove, tip="Remove the chosen segments.")
        buttons = map(action_button, (self.up_to_now, self.from_view, self.remove))
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        column.addLayout(row(Label("Sample", wrap=False), self.sample, *buttons, margin=3))
        column.addWidget(self.table)
        trace.chart.stretch_chosen.connect(self.add)
        work.changed.connect(self._show)
        self._show()

    def add(self, start_s: float, end_s: float) -> None:
        """Cut to the run, and named by its number until the user types a name."""
        (first_s, last_s), segments = self._trace.run_s, self._work.analysis.segments
        start_s, end_s = max(start_s, first_s), min(end_s, last_s)
        if start_s >= end_s:
            self.refused.emit("That holds no time of the run, so no segment was made.")
            return
        names = (f"Segment {number}" for number in itertools.count(len(segments) + 1))
        name = next(name for name in names if all(name != segment.name for segment in segments))
        self._work.edit(
            "the new segment",
            segments=(*segments, Segment(name=name, start_s=start_s, end_s=end_s, source=self._work.name)),
        )
        self.added.emit()
        # Ctrl or Shift is still held, with which Qt would keep the other rows chosen, for Remove to take.
        self.table.setCurrentCell(len(segments), 0, _ROW_ALONE)
        self.table.editItem(self.table.currentItem())

    def _add_up_to_now(self) -> None:
        first_s, last_s = self._trace.run_s
        starts_s = [segment.end_s for segment in self._work.segments_on_show]
        starts_s += [start_s for start_s, _ in self._results.tracked_s[:1]]
        self.add(max(starts_s, default=first_s), last_s)

    def _remove(self) -> None:
        chosen = {index.row() for index in self.table.selectedIndexes()}
        kept = [segment for place, segment in enumerate(self._shown) if place not in chosen]
        self._work.edit("the removal of a segment", segments=kept)

    def _name_sample(self) -> None:
        self.sample.setModified(False)
        self._work.edit("the sample's name", sample=self.sample.text().strip())

    def _edited(self, item: QTableWidgetItem) -> None:
        segments, field, text = list(self._shown), list(_COLUMNS)[item.column()], item.text().strip()
        try:
            if field == "name" and (not text or any(text == part.name for part in self._work.analysis.parts)):
                raise InputError("Each segment needs a name of its own.")
            value = text if field == "name" else parse_quantity(text, "s")
            segments[item.row()] = segments[item.row()].replace(**{field: value})
        except InputError as error:
            self.refused.emit(str(error))
        old, new, analysis = self._shown[item.row()], segments[item.row()], self._work.analysis
        # The spectrum goes on showing, overlaying or subtracting the same segment.
        selection = analysis.selection
        if selection == selection.during(old):
            selection = selection.during(new)
        view = analysis.view | {
            key: new.name for key in ("blank", "overlay") if analysis.view.get(key) == old.name
        }
        self._work.edit("the change of a segment", segments=segments, selection=selection, view=view)
        self._fill()

    def _show(self) -> None:
        analysis = self._work.analysis
        if not self.sample.isModified() and self.sample.text() != analysis.sample:
            self.sample.setText(analysis.sample)
        self.table.setColumnHidden(_FILE_COLUMN, analysis.names == [""])
        if analysis.segments != self._shown:
            self._shown = analysis.segments
            self._fill()

    def _fill(self) -> None:
        self.table.blockSignals(True)
        self.table.setRowCount(len(self._shown))
        for place, segment in enumerate(self._shown):
            times = (format_quantity(time_s, "s", 7) for time_s in (segment.start_s, segment.end_s))
            for column, text in enumerate((segment.name, *times, segment.source)):
                # An item may be the one whose edit is being handled, so it must not be replaced.
                if item := self.table.item(place, column):
                    item.setText(text)
                else:
                    item = QTableWidgetItem(text)
                    if column == _FILE_COLUMN:
                        item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsEditable)
                    self.table.setItem(place, column, item)
        self.table.blockSignals(False)
