"""The spectrum as a plot and as a table of peaks. Each draws what it is given, and keeps no particles."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem

from akfcore.mass import DA_PER_UNIT, Peak, Spectrum
from akfcore.mass.peaks import PEAK_HEADINGS
from akfcore.mass.spectrum import Range
from app.export import Display
from app.gui.common.plots import Plot
from app.gui.common.theme import theme

_MOST_PEAK_LABELS = 6
_CLICK_PIXELS = 6  # how far a click may miss a narrow peak
_OVERLAY_COLOUR = 2
_INDENT = "  "  # parts a right-aligned column from the one before it


class FilledPlot(Plot):
    """A plot with one filled curve, `trace`."""

    def __init__(self, x: tuple[str, str], y: tuple[str, str]) -> None:
        super().__init__(x, y)
        self.trace = pg.PlotCurveItem(fillLevel=0)
        self.add(self.trace, self._paint_trace)

    def _paint_trace(self) -> None:
        self.trace.setPen(theme.pen(0))
        self.trace.setBrush(theme.colour(0, 0.3))


def corners(x: Any, y: Any) -> tuple[Any, Any]:
    """The points of a curve. If `x` holds the edges of bins, two for each bin."""
    return (x.repeat(2)[1:-1], y.repeat(2)) if x.size > y.size else (x, y)


class SpectrumPlot(FilledPlot):
    """The density or the histogram, with the fullest peaks labelled. A click picks a peak, or None.

    `zoomed` carries `zoom_da` whenever the user has changed that.
    """

    peak_picked = pyqtSignal(object)
    zoomed = pyqtSignal(object)

    def __init__(self) -> None:
        super().__init__(("Mass (kDa)", ""), ("Particles per kDa", ""))
        self._unit = "kDa"
        self._peaks: Sequence[Peak] = ()
        self.overlay = self.curve(_OVERLAY_COLOUR, "Overlay")
        self.legend.hide()
        self._marker = self.line("warning")
        self._marker.hide()
        self.labels = [self._add_label() for _ in range(_MOST_PEAK_LABELS)]
        self.setMouseEnabled(y=False)
        self.setLimits(xMin=0)
        self.scene().sigMouseClicked.connect(self._pick)
        self.view_reset.connect(lambda: self.zoom_to(None))
        for signal in (
            self.plotItem.vb.sigRangeChangedManually,
            self.view_reset,
            self.plotItem.autoBtn.clicked,
        ):
            signal.connect(lambda *_: self.zoomed.emit(self.zoom_da))

    @property
    def zoom_da(self) -> Range | None:
        """The range that the user chose, or None while it follows the masses."""
        box = self.plotItem.vb
        low, high = (end * DA_PER_UNIT[self._unit] for end in box.viewRange()[0])
        return None if box.autoRangeEnabled()[0] else (low, high)

    def zoom_to(self, range_da: Range | None) -> None:
        if range_da:
            self.setXRange(*np.divide(range_da, DA_PER_UNIT[self._unit]), padding=0)
        else:
            self.plotItem.vb.enableAutoRange(x=True)

    def draw(self, spectrum: Spectrum, display: Display) -> None:
        curves = display.curves(spectrum)
        if curves.unit != self._unit:
            self._unit = curves.unit
            self.zoom_to(display.range_da)
        self.trace.setData(*corners(curves.x, curves.y))
        self.overlay.setData(*(() if curves.overlay is None else corners(curves.x, curves.overlay)))
        self.legend.setVisible(curves.overlay is not None)
        if curves.overlay is not None:
            self.overlay.opts["name"] = html.escape(display.overlay_label(spectrum))
            self.legend.getLabel(self.overlay).setText(self.overlay.opts["name"])
        self.set_axis("bottom", f"{spectrum.label} ({curves.unit})")
        self.set_axis("left", f"Particles per {curves.per}")
        self.setYRange(*np.multiply(curves.y_range, 1.25), padding=0)

    def mark(self, mass_da: float | None) -> None:
        self._marker.setVisible(bool(mass_da))
        self._marker.setPos(abs(mass_da or 0) / DA_PER_UNIT[self._unit])

    def label_peaks(self, peaks: Sequence[Peak]) -> None:
        self._peaks, (x, y) = peaks, self.trace.getData()
        width = self.fontMetrics().horizontalAdvance("00000")
        room = (x[-1] - x[0]) * width / max(self.plotItem.vb.width(), 1)
        placed: list[float] = []
        for label in self.labels:
            label.hide()
        for peak in sorted(peaks, key=lambda peak: -peak.count):
            centre = peak.centre_da / DA_PER_UNIT[self._unit]
            clear = all(abs(centre - other) > room for other in placed)
            if x[0] < centre < x[-1] and clear and len(placed) < len(self.labels):
                label = self.labels[len(placed)]
                label.setText(np.format_float_positional(centre, 4, fractional=False, trim="-"))
                label.setPos(centre, y[np.abs(x - centre) < room / 2].max(initial=0))
                label.show()
                placed.append(centre)

    def _add_label(self) -> Any:
        label = pg.TextItem(anchor=(0.5, 1))
        return self.add(label, lambda: label.setColor(theme.colour("text")), ignoreBounds=True)

    def _pick(self, click: Any) -> None:
        box, scale = self.plotItem.vb, DA_PER_UNIT[self._unit]
        if click.button() != Qt.MouseButton.LeftButton or not box.sceneBoundingRect().contains(
            click.scenePos()
        ):
            return
        mass_da, slack_da = (
            box.mapSceneToView(click.scenePos()).x() * scale,
            _CLICK_PIXELS * box.viewPixelSize()[0] * scale,
        )
        near = [peak for peak in self._peaks if abs(peak.centre_da - mass_da) < max(peak.fwhm_da, slack_da)]
        self.peak_picked.emit(min(near, key=lambda peak: abs(peak.centre_da - mass_da), default=None))


class PeakTable(QTableWidget):
    """A click on a row picks its peak."""

    peak_picked = pyqtSignal(object)

    def __init__(self) -> None:
        super().__init__(0, 1 + len(PEAK_HEADINGS))
        self._peaks: Sequence[Peak] = ()
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        self.setHorizontalScrollMode(QTableWidget.ScrollMode.ScrollPerPixel)
        self.setShowGrid(False)
        self.setAlternatingRowColors(True)
        columns, rows = self.horizontalHeader(), self.verticalHeader()
        assert columns is not None
        assert rows is not None
        columns.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        columns.setDefaultAlignment(Qt.AlignmentFlag.AlignRight)
        rows.hide()
        self.cellClicked.connect(lambda row, _: self.peak_picked.emit(self._peaks[row]))

    def draw(self, peaks: Sequence[Peak], label: str, unit: str) -> None:
        self._peaks = peaks
        self.setHorizontalHeaderLabels([label, *PEAK_HEADINGS])
        self.setRowCount(len(peaks))
        for row, peak in enumerate(peaks):
            for column, text in enumerate(peak.row(unit)):
                item = QTableWidgetItem(_INDENT * bool(column) + text)
                item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
                self.setItem(row, column, item)
