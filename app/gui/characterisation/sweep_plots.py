"""A sweep's amplitude, phase and circle, with the fit drawn over them."""

import numpy as np
from numpy.typing import NDArray
from PyQt6.QtGui import QResizeEvent
from PyQt6.QtWidgets import QGridLayout, QWidget

from akfcore.sweep import SweepFit
from app.gui.common.plots import Plot
from app.quantity import format_quantity

WIDE_ENOUGH_FOR_TWO = 640  # pixels, for plots side by side
_MOST_POINTS = 5000
_SHOWN_LINEWIDTHS = 50  # on each side of a fitted line. The survey's page shows the whole of a wide sweep.


class SweepPlots(QWidget):
    def __init__(self) -> None:
        super().__init__()
        amplitude = Plot(("Frequency", "Hz"), ("Amplitude", "V"))
        phase = Plot(("Frequency", "Hz"), ("Phase", "°"))
        circle = Plot(("X", "V"), ("Y", "V"))
        self.plots = [amplitude, phase, circle]
        self.points = [
            plot.points(0, "Measured" if plot is amplitude else None, size=4) for plot in self.plots
        ]
        self.returning = [
            plot.points(2, "Way back" if plot is amplitude else None, size=4) for plot in self.plots
        ]
        self.curves = [plot.curve(1, "Fit" if plot is amplitude else None) for plot in self.plots]
        share_frequency_axis(amplitude, phase)
        circle.setAspectLocked()
        self._has_phase = True
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(0)
        self._grid.addWidget(amplitude, 0, 0)
        self._grid.addWidget(phase, 1, 0)
        self._grid.addWidget(circle, 0, 1, 2, 1)
        self._grid.setColumnStretch(0, 3)

    def draw(
        self, frequency_hz: NDArray[np.float64], signal_v: NDArray[np.complex128], fit: SweepFit | None = None
    ) -> None:
        self._has_phase = fit is None or fit.has_phase
        # The way back is whatever runs against the first step.
        steps_hz = np.diff(frequency_hz, prepend=frequency_hz[:1])
        is_back = steps_hz * steps_hz[1:2].sum() < 0
        shown = np.arange(frequency_hz.size)
        if fit and fit.found:
            shown = shown[abs(frequency_hz - fit.f0_hz) < _SHOWN_LINEWIDTHS * fit.linewidth_hz]
        shown = shown[:: 1 + shown.size // _MOST_POINTS]
        frequency_hz, signal_v, is_back = frequency_hz[shown], signal_v[shown], is_back[shown]
        origin_hz = float(frequency_hz[0]) if frequency_hz.size else 0.0
        label = f"Frequency − {format_quantity(origin_hz, 'Hz', 11)}" if origin_hz else "Frequency"
        fine_hz = np.empty(0)
        if fit and fit.found:
            origin_hz, label = fit.f0_hz, "Frequency − resonance"
            # However wide the sweep, half the points go round the circle.
            near_hz = fit.f0_hz + fit.linewidth_hz / 2 * np.tan(np.linspace(-1.55, 1.55, 300))
            ends_hz = frequency_hz.min(), frequency_hz.max()
            fine_hz = np.union1d(np.linspace(*ends_hz, 300), near_hz.clip(*ends_hz))
        for plot in self.plots[:2]:
            plot.set_axis("bottom", label, "Hz")
        # Phases are taken about the mean, so that they wrap as far from the data as they can.
        mean_rad = float(np.angle(signal_v.sum()))
        if fit and fit.found and fit.has_phase:  # on the turn where the figure beside the plot lies
            mean_rad += 2 * np.pi * round((np.radians(fit.phase0_deg) - mean_rad) / (2 * np.pi))
        for items, at_hz, volts in (
            (self.points, frequency_hz[~is_back], signal_v[~is_back]),
            (self.returning, frequency_hz[is_back], signal_v[is_back]),
            (self.curves, fine_hz, (fit or SweepFit()).curve(fine_hz)),
        ):
            phase_rad = mean_rad + np.angle(volts * np.exp(-1j * mean_rad))
            if items is self.curves:
                phase_rad[1:][abs(np.diff(phase_rad)) > np.pi] = np.nan
            items[0].setData(at_hz - origin_hz, abs(volts))
            items[1].setData(at_hz - origin_hz, np.degrees(phase_rad))
            items[2].setData(volts.real, volts.imag)
        legend, back = self.plots[0].legend, self.returning[0]
        legend.removeItem(back)
        if is_back.any():
            legend.addItem(back, back.name())
        legend.resize(0, 0)
        self._arrange()
        for plot in self.plots:
            plot.reset_view()

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._arrange()

    def _arrange(self) -> None:
        amplitude, phase, circle = self.plots
        has_circle = self._has_phase and self.width() >= WIDE_ENOUGH_FOR_TWO
        amplitude.showAxis("bottom", not self._has_phase)
        phase.setVisible(self._has_phase)
        circle.setVisible(has_circle)
        self._grid.setColumnStretch(1, 2 * has_circle)


def share_frequency_axis(upper: Plot, lower: Plot) -> None:
    upper.hideAxis("bottom")
    lower.setXLink(upper)
    for plot in (upper, lower):
        plot.getAxis("left").setWidth(plot.fontMetrics().horizontalAdvance("-000.00") + 24)
