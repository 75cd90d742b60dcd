"""The table of events, which also knows which one is picked."""

from PyQt6.QtCore import QModelIndex, Qt, pyqtSignal
from PyQt6.QtWidgets import QApplication, QHeaderView, QTableView

from akfcore.mass import Particle
from akfcore.mass.particle import Key
from app.gui.common.widgets import action
from app.gui.events.event_list import EventList
from app.gui.events.table_model import TIME_COLUMN, EventModel


class EventTable(QTableView):
    """A click on a heading sorts. In order of time and with no row picked, it keeps the latest in view.

    `exclusion_requested` carries keys, and whether to exclude or to include them.
    """

    picked = pyqtSignal()
    exclusion_requested = pyqtSignal(object, bool)

    def __init__(self, events: EventList) -> None:
        super().__init__()
        self._events = events
        self._fitted: object = None
        self.listing = EventModel(events)
        self.setModel(self.listing)
        self.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.setVerticalScrollMode(QTableView.ScrollMode.ScrollPerItem)
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.setTabKeyNavigation(False)
        self.setHorizontalScrollMode(QTableView.ScrollMode.ScrollPerPixel)
        rows, columns = self.verticalHeader(), self.horizontalHeader()
        assert rows is not None
        assert columns is not None
        rows.hide()
        rows.setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        rows.setMinimumSectionSize(0)
        rows.setDefaultSectionSize(self.fontMetrics().height() + 6)
        columns.setStretchLastSection(True)
        columns.setHighlightSections(False)
        columns.setSortIndicator(TIME_COLUMN, Qt.SortOrder.AscendingOrder)
        self.setSortingEnabled(True)
        columns.setSortIndicatorShown(False)  # it would cover the heading, which has an arrow of its own
        self.listing.modelReset.connect(self._size_columns)
        self._size_columns()

        self.previous = action(self, "Previous event", lambda: self.step(-1), "Alt+Up")
        self.next = action(self, "Next event", lambda: self.step(1), "Alt+Down")
        self.latest = action(self, "Follow the latest event", self.clearSelection, "Esc")
        self.exclusion = action(self, "Exclude or include", self._toggle_exclusion, "Ctrl+E")
        self.copy = action(self, "Copy the rows", self._copy, "Ctrl+C")
        self.copy.setShortcutContext(Qt.ShortcutContext.WidgetShortcut)
        for stepper in (self.previous, self.next):
            stepper.setAutoRepeat(True)
        self.addActions([self.previous, self.next, self.latest, self.exclusion, self.copy])
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.ActionsContextMenu)
        selection = self.selectionModel()
        assert selection
        self._selection = selection
        selection.selectionChanged.connect(self.picked)

    @property
    def current(self) -> Particle | None:
        """The event that the user has picked."""
        row = self.currentIndex().row()
        if row < 0 or not self._selection.hasSelection():
            return None
        return self._events.by_key.get(self.listing.rows[row].key)

    def pick(self, key: Key) -> None:
        self.listing.catch_up()
        if (row := self.listing.row_of(key)) is not None:
            self._go_to(row)

    def step(self, rows: int) -> None:
        self.listing.catch_up()
        if count := len(self.listing.rows):
            start = self.currentIndex().row() if self.current else -1 if rows > 0 else count
            self._go_to(min(max(start + rows, 0), count - 1))

    def catch_up(self, *, follow: bool) -> None:
        """Show the list as it is now. `follow` scrolls to the latest event, unless the user is busy here."""
        by_time = self.listing.sorted_by <= TIME_COLUMN and not self.listing.descending
        busy = self._selection.hasSelection() or self.underMouse()
        if self.listing.catch_up() and follow and by_time and not busy:
            self.scrollToBottom()
        self._fit_columns()

    def _fit_columns(self) -> None:
        """Widen the columns that the rows in view have outgrown. Qt's own way reads a thousand rows."""
        first, last = max(self.rowAt(0), 0), self.rowAt(self.height())
        rows = range(first, last if last >= 0 else len(self.listing.rows))
        state = rows, self._events.revision, self.listing.sorted_by, self.listing.descending
        if not self.isVisible() or state == self._fitted:
            return
        self._fitted = state
        for column in range(self.listing.columnCount()):
            longest = max((self.listing.text(row, column) for row in rows), key=len, default="")
            width = self.fontMetrics().horizontalAdvance(f"{longest}00")
            if width > self.columnWidth(column):
                self.setColumnWidth(column, width)

    def _go_to(self, row: int) -> None:
        flag = self._selection.SelectionFlag
        self._selection.setCurrentIndex(self.listing.index(row, 0), flag.ClearAndSelect | flag.Rows)

    def _size_columns(self) -> None:
        for column in range(self.listing.columnCount(QModelIndex())):
            heading = self.listing.headerData(column, Qt.Orientation.Horizontal)
            self.setColumnWidth(column, self.fontMetrics().horizontalAdvance(heading + "▲ 00"))

    def _rows(self) -> list[int]:
        return sorted(index.row() for index in self._selection.selectedRows())

    def _toggle_exclusion(self) -> None:
        keys = {self.listing.rows[row].key for row in self._rows()}
        self.exclusion_requested.emit(keys, not keys <= self._events.excluded)

    def _copy(self) -> None:
        columns = range(self.listing.columnCount())
        lines = ["\t".join(self.listing.text(row, column) for column in columns) for row in self._rows()]
        if clipboard := QApplication.clipboard():
            clipboard.setText("\n".join(lines))
