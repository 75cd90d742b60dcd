"""Where the latest particles landed: mass against position on a beam, and a map on a membrane."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import pyqtSignal

from akfcore.mass import DA_PER_UNIT, Particle, Selection, Spectrum
from akfcore.mass.posterior import Z_95
from app.gui.common.plots import Plot
from app.gui.common.theme import theme
from app.mass_figures import POSITION_LABEL, map_axis

MOST_POINTS = 1000  # markers are drawn one by one, so more would slow every frame
_SHADES = 24  # pyqtgraph draws each colour's marker once, so a few colours are far quicker than many


class _Landings(Plot):
    """A marker for each of the latest events. A click on one picks its event."""

    picked = pyqtSignal(object)

    def __init__(self, x: tuple[str, str], y: tuple[str, str], size: int) -> None:
        super().__init__(x, y)
        self.kept = self.points(0, size=size)
        self.flagged = self.points(1, "Flagged", symbol="t1", size=7)
        self.left_out = self.points("muted", "Left out", symbol="x", size=7)
        for markers in (self.kept, self.flagged, self.left_out):
            markers.sigPointsClicked.connect(self._pick)
        self.legend.setColumnCount(2)
        self._cross = pg.ErrorBarItem()
        self._ring = pg.ScatterPlotItem(size=13, brush=None)
        self.add(self._cross, lambda: self._cross.setOpts(pen=theme.pen("text")), ignoreBounds=True)
        self.add(self._ring, lambda: self._ring.setPen(theme.pen("text")), ignoreBounds=True)

    def mark(self, particle: Particle | None, unit: str) -> None:
        """Ring a particle, with its 95% intervals."""
        self._cross.hide()
        self._ring.clear()
        if particle and particle.mass_da and particle.position is not None:
            height, sigma = self._height(particle, unit)
            x, y = np.array([[particle.position], [height]])
            self._cross.setData(
                x=x, y=y, height=2 * Z_95 * sigma, width=2 * Z_95 * (particle.position_sigma or 0)
            )
            self._cross.show()
            self._ring.setData(x, y)

    def _height(self, particle: Particle, unit: str) -> tuple[float, float]:
        """Where a particle goes on the upright axis, and the sigma of that."""
        raise NotImplementedError

    def _place(self, particles: Sequence[Particle], selection: Selection, unit: str) -> list[Particle]:
        """Set the markers, and return the particles that have one."""
        groups: dict[Any, list[Particle]] = {self.kept: [], self.flagged: [], self.left_out: []}
        if selection.source:
            particles = [particle for particle in particles if particle.source == selection.source]
        for particle in particles[-MOST_POINTS:]:
            if particle.mass_da is not None and particle.position is not None:
                markers = self.flagged if particle.doubtful else self.kept
                groups[self.left_out if selection.reason(particle) else markers].append(particle)
        for markers, members in groups.items():
            points = [(one.position, self._height(one, unit)[0]) for one in members]
            x, y = np.array(points, np.float64).reshape(-1, 2).T
            markers.setData(x, y, data=members, **self._style(markers, members))
        self.legend.setVisible(bool(groups[self.flagged] or groups[self.left_out]))
        return [one for members in groups.values() for one in members]

    def _style(self, markers: Any, members: Sequence[Particle]) -> dict[str, Any]:
        return {}

    def _pick(self, _markers: object, points: Sequence[Any]) -> None:
        self.picked.emit(points[0].data().key)


class PositionPlot(_Landings):
    def __init__(self) -> None:
        super().__init__((POSITION_LABEL, ""), ("Mass (kDa)", ""), size=4)
        self._unit = ""
        self._fitted: list[float] = []

    def draw(
        self, particles: Sequence[Particle], selection: Selection, spectrum: Spectrum, unit: str
    ) -> None:
        self._place(particles, selection, unit)
        self.set_axis("left", f"{spectrum.label} ({unit})")
        # One wild mass from near a clamp must not set the scale. A user's zoom is kept, until the unit
        # changes.
        zoomed = self._fitted != self.viewRange()[1] and not self.plotItem.vb.autoRangeEnabled()[1]
        if unit != self._unit or not zoomed:
            low, high = np.divide(spectrum.range_da, DA_PER_UNIT[unit])
            self.setYRange(low, high + (high - low) / 8, padding=0)
            self._unit, self._fitted = unit, list(self.viewRange()[1])

    def _height(self, particle: Particle, unit: str) -> tuple[float, float]:
        return abs(particle.mass_da or 0) / DA_PER_UNIT[unit], (particle.mass_sigma_da or 0) / DA_PER_UNIT[
            unit
        ]


class LandingMap(_Landings):
    """The colour of a marker is its particle's mass."""

    def __init__(self) -> None:
        super().__init__(("x", ""), ("y", ""), size=6)
        colours = pg.colormap.get("viridis").getSubset(0.15, 0.85)  # its darkest end is lost on a dark theme
        self.shades = [pg.mkBrush(colour) for colour in colours.getLookupTable(nPts=_SHADES, mode="qcolor")]
        self.scale = pg.ColorBarItem(colorMap=colours, interactive=False, width=8, colorMapMenu=False)
        self.scale.axis.setWidth(None)  # as wide as its ticks need
        self.scale.axis.setStyle(hideOverlappingLabels=False)
        self.plotItem.layout.addItem(self.scale, 2, 5)
        self.legend.anchor((0, 1), (0, 1), (4, -2))  # few particles are weighed near a clamp
        self._range_da = (0.0, 1.0)
        self._ends: tuple[float, float] | None = None
        self.view_reset.connect(self._show_all)

    def draw(
        self, particles: Sequence[Particle], selection: Selection, spectrum: Spectrum, unit: str
    ) -> None:
        self._range_da = spectrum.range_da
        placed = self._place(particles, selection, unit)
        x, y = np.array([(one.position, one.position_y) for one in placed], np.float64).reshape(-1, 2).T
        (x_label, x_end), (y_label, y_end) = map_axis("x", x), map_axis("y", y)
        self.set_axis("bottom", x_label)
        self.set_axis("left", y_label)
        self.scale.setLevels(tuple(np.divide(self._range_da, DA_PER_UNIT[unit])))
        self.scale.axis.setLabel(f"{spectrum.label} ({unit})")
        self.scale.axis.enableAutoSIPrefix(False)
        self.scale.axis.autoSIPrefixScale = 1.0
        self.scale.axis.setPen(theme.pen("muted"))
        self.scale.axis.setTextPen(theme.pen("muted"))
        if self._ends != (x_end, y_end):
            self._ends = x_end, y_end
            self._show_all()

    def _show_all(self) -> None:
        x_end, y_end = self._ends or (1, 1)
        self.setRange(xRange=(0, x_end), yRange=(0, y_end), padding=0.02)

    def _height(self, particle: Particle, unit: str) -> tuple[float, float]:
        return particle.position_y or 0.0, particle.position_y_sigma or 0.0

    def _style(self, markers: Any, members: Sequence[Particle]) -> dict[str, Any]:
        if markers is not self.kept or not members:
            return {"symbolBrush": self.shades[0]} if markers is self.kept else {}
        shade = np.interp([abs(one.mass_da or 0) for one in members], self._range_da, (0, _SHADES - 1))
        return {"symbolBrush": [self.shades[round(one)] for one in shade]}
