"""The landing rate in figures and against time, with the share of landings that come too close together."""

import math

import numpy as np
from PyQt6.QtWidgets import QVBoxLayout, QWidget

from app.gui.common.picture import Curve, Lane, Picture, extent
from app.gui.common.strip_chart import StripChart
from app.gui.common.widgets import Label, tooltip
from app.landing_rate import Counts, Landings
from app.quantity import format_duration, format_measured

_SECONDS_IN = {"/s": 1, "/min": 60, "/h": 3600}
_LEAST_RATE = 0.5  # in the unit on show
_HEADROOM = 1.15
_LOWEST_TOP_PERCENT = 10


class RateView(QWidget):
    """`summary` is the gist in a few words, for the status bar."""

    def __init__(self) -> None:
        super().__init__()
        self.summary = ""
        self.figures = Label(wrap=False)
        self.figures.setMinimumWidth(1)
        self.figures.setContentsMargins(6, 2, 2, 2)
        self.figures.setToolTip(
            tooltip(
                "Landings in the time that was tracked, ± one sigma. Excluded events are not counted.\n"
                "Too close: flagged “overlap”, as too near another to be sized alone. Two that land "
                "within the filter's response count as one, so lower the flux before this share is large."
            )
        )
        self.chart = StripChart()
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        column.addWidget(self.figures)
        column.addWidget(self.chart, 1)

    def draw(self, landings: Landings, *, live: bool) -> None:
        """The figures are those of the latest landings in a live run, and of them all in a file."""
        counts, bins = landings.recent() if live else landings.whole(), landings.against_time()
        if counts is None or bins is None:
            self.summary = ""
            self.figures.setText("Nothing has been tracked.\n")
            self.chart.show_picture(Picture())
            return
        unit = _unit_for(counts.per_s[0])
        rate, sigma = (_SECONDS_IN[unit] * float(value[0]) for value in (counts.per_s, counts.sigma_per_s))
        count, crowded = counts.landings[0], counts.crowded[0]
        share = f"{crowded / max(count, 1):.0%} too close"
        self.summary = f"Landings {rate:.3g} {unit}, {share}" if count else "No landings"
        period = ("the last " if live else "") + format_duration(counts.tracked_s[0])
        self.figures.setText(
            f"{format_measured(rate, sigma)} {unit} in {period}\n{share} together ({crowded} of {count})"
        )
        self.chart.show_picture(_picture(bins, unit))


def _unit_for(per_s: float) -> str:
    fitting = [unit for unit, seconds in _SECONDS_IN.items() if not 0 < per_s * seconds < _LEAST_RATE]
    return fitting[0] if fitting else "/h"


def _picture(bins: Counts, unit: str) -> Picture:
    steps_s = bins.edges_s.repeat(2)[1:-1]
    rate, sigma = (_SECONDS_IN[unit] * values.repeat(2) for values in (bins.per_s, bins.sigma_per_s))
    percent = 100 * bins.crowded_share.repeat(2)
    highest, most_percent = extent(rate + sigma)[1], extent(percent)[1]
    # With no landing at all, the band would fill the lane and pass for a rate.
    band = (np.maximum(rate - sigma, 0), rate + sigma) if bins.landings.any() else None
    rates = Curve("", 0, steps_s, rate, band=band)
    top_percent = max(_LOWEST_TOP_PERCENT, 0 if math.isnan(most_percent) else most_percent)
    return Picture(
        (steps_s[0], steps_s[-1]),
        [
            Lane("Rate", unit, [rates], 3, (0, _HEADROOM * highest)),
            Lane(
                "Close",
                "%",
                [Curve("", 1, steps_s, percent)],
                2,
                (-top_percent / 20, _HEADROOM * top_percent),
            ),
        ],
    )
