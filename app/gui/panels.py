"""The frame of the main window: views in the middle, and movable panels round them."""

from PyQt6.QtCore import QSize, Qt
from PyQt6.QtWidgets import QDockWidget, QMainWindow, QTabWidget, QWidget

_Area = Qt.DockWidgetArea
_SIZE = QSize(1600, 900)


class Panels:
    def __init__(
        self,
        window: QMainWindow,
        settings: QWidget,
        spectrum: QWidget,
        close_up: QWidget,
        events: QWidget,
        log: QWidget,
    ) -> None:
        self._window = window
        window.setCorner(Qt.Corner.BottomLeftCorner, _Area.LeftDockWidgetArea)
        window.setCorner(Qt.Corner.BottomRightCorner, _Area.RightDockWidgetArea)
        window.setTabPosition(_Area.AllDockWidgetAreas, QTabWidget.TabPosition.South)
        self.settings = self._dock("Settings", settings)
        self.spectrum = self._dock("Mass spectrum", spectrum)
        self.close_up = self._dock("Close-up", close_up)
        self.events = self._dock("Events", events)
        self.log = self._dock("Log and notes", log)
        self.all = self.settings, self.spectrum, self.close_up, self.events, self.log

    def reset(self) -> None:
        """The first layout, in proportion to the window."""
        window = self._window
        areas = (
            _Area.LeftDockWidgetArea,
            *[_Area.RightDockWidgetArea] * 2,
            *[_Area.BottomDockWidgetArea] * 2,
        )
        for dock, area in zip(self.all, areas, strict=True):
            dock.setFloating(False)
            window.addDockWidget(area, dock)
            dock.show()
        window.tabifyDockWidget(self.events, self.log)
        self.events.raise_()
        width, height, line = window.width(), window.height(), window.fontMetrics().height()
        window.resizeDocks(
            [self.settings, self.spectrum], [20 * line, round(0.27 * width)], Qt.Orientation.Horizontal
        )
        window.resizeDocks(
            [self.spectrum, self.close_up],
            [round(0.5 * height), round(0.38 * height)],
            Qt.Orientation.Vertical,
        )
        window.resizeDocks([self.events], [round(0.22 * height)], Qt.Orientation.Vertical)

    def restore(self, geometry: str, layout: str) -> None:
        """Take up what Qt saved, in hexadecimal. With nothing saved, suit the screen."""
        window = self._window
        if not window.restoreGeometry(bytes.fromhex(geometry)) and (screen := window.screen()):
            room = screen.availableSize()
            window.resize(_SIZE.boundedTo(room).expandedTo(window.minimumSizeHint()))
            if window.size() != _SIZE:
                window.setWindowState(Qt.WindowState.WindowMaximized)
        self.reset()
        window.restoreState(bytes.fromhex(layout))

    def _dock(self, title: str, widget: QWidget) -> QDockWidget:
        dock = QDockWidget(title, self._window)
        dock.setObjectName(title)
        dock.setWidget(widget)
        return dock
