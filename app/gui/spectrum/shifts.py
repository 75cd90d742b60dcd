"""The shifts themselves, which need no geometry: a histogram of one mode's, or one mode against another."""

from collections.abc import Sequence
from typing import Any

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QVBoxLayout, QWidget

from akfcore.mass import Particle
from app.gui.common.forms import Choice
from app.gui.common.widgets import row
from app.gui.spectrum.plots import FilledPlot, corners
from app.gui.spectrum.positions import MOST_POINTS
from app.mass_figures import shift_histogram, shift_label, shifts_hz


class ShiftsPage(QWidget):
    picked = pyqtSignal(object)

    def __init__(self) -> None:
        super().__init__()
        self._particles: Sequence[Particle] = ()
        self._mode_count = 0
        self.plot = FilledPlot((shift_label(0), "Hz"), ("Events", ""))
        self.points = self.plot.points(0, size=4)
        self.points.sigPointsClicked.connect(self._pick)
        self.up, self.across = Choice(), Choice()
        for choice, name in ((self.up, "Upright axis"), (self.across, "Level axis")):
            choice.setAccessibleName(name)
            choice.setSizeAdjustPolicy(Choice.SizeAdjustPolicy.AdjustToContents)
            choice.activated.connect(self._choose)
        self._offer(1)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(3)
        column.addLayout(row(self.up, self.across, None))
        column.addWidget(self.plot, 1)

    @property
    def modes(self) -> tuple[int, int | None]:
        """The mode along each axis. None stands for the count."""
        return self.across.currentData(), self.up.currentData()

    def draw(self, particles: Sequence[Particle]) -> None:
        self._particles, events = particles, [particle.event for particle in particles]
        if events:
            self._offer(len(events[-1].shift_hz))
        across, up = self.modes
        self.plot.set_axis("bottom", shift_label(across), "Hz")
        self.plot.trace.setVisible(up is None)
        self.points.setVisible(up is not None)
        if up is None:
            edges, counts = shift_histogram(shifts_hz(events, across))
            self.plot.trace.setData(*corners(edges, counts))
            self.plot.setYRange(0, 1.1 * max(counts.max(), 1), padding=0)
            self.plot.set_axis("left", f"Events per {edges[1] - edges[0]:.3g} Hz")
        else:
            latest = events[-MOST_POINTS:]
            self.points.setData(
                shifts_hz(latest, across), shifts_hz(latest, up), data=list(particles[-MOST_POINTS:])
            )
            self.plot.set_axis("left", shift_label(up), "Hz")

    def _offer(self, count: int) -> None:
        if count == self._mode_count:
            return
        self._mode_count = count
        self.up.clear()
        self.across.clear()
        self.up.addItem("Count", None)
        for mode in range(count):
            self.across.addItem(f"against mode {mode + 1}", mode)
            if count > 1:
                self.up.addItem(f"Mode {mode + 1}", mode)
        self.up.setEnabled(count > 1)
        self.across.setEnabled(count > 1)

    def _choose(self) -> None:
        self.plot.reset_view()
        self.draw(self._particles)

    def _pick(self, _markers: object, points: Sequence[Any]) -> None:
        self.picked.emit(points[0].data().key)
