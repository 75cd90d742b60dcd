"""Each mode's frequency, the detector's statistic and the phase on one time axis, live or from a file."""

import math
from collections.abc import Sequence

import numpy as np
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QScrollBar, QVBoxLayout, QWidget

from app.engine import History, Trace
from app.gui.common.forms import Choice
from app.gui.common.picture import Curve, Lane, Mark, Picture, Range
from app.gui.common.side_panel import ModeChoice
from app.gui.common.strip_chart import StripChart
from app.gui.common.widgets import Label, action, action_button, keep_place, row, tooltip
from app.gui.events.event_list import EventList
from app.gui.trace import lanes
from app.quantity import format_measured, format_quantity

_SPANS_S = {
    "10 ms": 0.01,
    "100 ms": 0.1,
    "1 s": 1,
    "5 s": 5,
    "20 s": 20,
    "2 min": 120,
    "10 min": 600,
    "1 h": 3600,
}
_SCROLL_STEPS = 1_000_000_000
_FIRST_SPAN_S = 5.0
_FIGURE_BINS = 10_000  # more than a printer's dots, so the envelope looks as every sample would
_SUBSCRIPTS = str.maketrans("123456789", "₁₂₃₄₅₆₇₈₉")


class TraceView(QWidget):
    """It follows a live history until frozen. `refresh` draws, and only if something has changed.

    `marks` are the notes, the changes of settings and the segments.
    """

    picked = pyqtSignal(object)

    def __init__(self, events: EventList) -> None:
        super().__init__()
        self.span_s = _FIRST_SPAN_S
        self.live = True
        self.marks: Sequence[Mark] = ()
        self._events = events
        self.history = self._shown = History(1)  # while frozen, what is shown is a copy
        self._start_s = 0.0
        self._picked_s: float | None = None
        self._origins_hz = [math.nan]
        self._thresholds: list[tuple[float, float]] = []
        self._drawn: object = None

        self.chart = StripChart(lambda: self._picture(self.range_s, _FIGURE_BINS))
        self.plots = [self.chart]
        self.chart.zoomed.connect(self._zoomed)
        self.chart.dragged.connect(self._dragged)
        self.chart.clicked.connect(self._clicked)
        self.chart.view_reset.connect(self.reset_view)
        self.mode = ModeChoice()
        self.mode.setToolTip(tooltip("The mode of the reading, the close-up and the settings (Ctrl+1, …)."))
        self.all_modes = action(
            self, "All modes", self.refresh, "Ctrl+M", "Show every mode, or the chosen one.", checkable=True
        )
        self.all_modes.setChecked(True)
        self.unit = Choice()
        self.unit.addItems(["Hz", "ppm"])
        self.unit.setToolTip(tooltip("Unit of the frequency axis."))
        self.spans = Choice()
        self.spans.addItems([*_SPANS_S, "All"])
        self.spans.setToolTip(
            tooltip("Time in view. The wheel zooms, dragging pans, and a double click resets.")
        )
        self.spans.activated.connect(lambda: self.set_span(_SPANS_S.get(self.spans.currentText(), math.inf)))
        self.freeze = action(
            self,
            "Freeze",
            self.refresh,
            "F6",
            "Hold the display. Tracking and recording go on.",
            checkable=True,
        )
        self.freeze.toggled.connect(self._hold)
        self.readout = Label(wrap=False)
        self.readout.setMinimumWidth(1)
        self.scroll_bar = keep_place(QScrollBar(Qt.Orientation.Horizontal))
        self.scroll_bar.actionTriggered.connect(self._scrolled)
        self._all_button, self._freeze_button = action_button(self.all_modes), action_button(self.freeze)
        top = row(
            self.mode, self._all_button, self.readout, self.unit, self.spans, self._freeze_button, margin=4
        )
        top.setStretchFactor(self.readout, 1)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        column.addLayout(top)
        column.addWidget(self.chart, 1)
        column.addWidget(self.scroll_bar)
        self.set_span(self.span_s)
        self.show_history(self.history, 1, live=True)

    @property
    def following(self) -> bool:
        return self.live and not self.freeze.isChecked()

    @property
    def range_s(self) -> Range:
        """The time in view."""
        return self.chart.picture.range_s

    @property
    def run_s(self) -> Range:
        """The first and the last time of the run."""
        return self._run_s or self.history.span_s or (0.0, 0.0)

    def show_history(self, history: History, modes: int, *, live: bool, run_s: Range | None = None) -> None:
        """Give `run_s` where the history holds only a part of the run, or none of it."""
        self.history = self._shown = history
        self._run_s = run_s
        self.live, self._origins_hz, self._thresholds, self._drawn = live, [math.nan] * modes, [], None
        self.mode.set_count(modes)
        self.freeze.setChecked(False)
        self.freeze.setEnabled(live)
        self._freeze_button.setVisible(live)
        self._all_button.setVisible(modes > 1)

    def set_threshold(self, threshold: float | None, time_s: float) -> None:
        """From `time_s` on. The past keeps the threshold that it had. Less than a pixel is no change."""
        if threshold and not (
            self._thresholds and math.isclose(threshold, self._thresholds[-1][1], rel_tol=0.02)
        ):
            self._thresholds.append((time_s, threshold))

    def set_span(self, span_s: float) -> None:
        """Show this much time, round the middle of the view. Infinity is all of it."""
        self._start_s = (sum(self.range_s) - span_s) / 2
        self.span_s = span_s
        names = [name for name, listed_s in {**_SPANS_S, "All": math.inf}.items() if listed_s == span_s]
        self.spans.setPlaceholderText(format_quantity(span_s, "s", 2))
        self.spans.setCurrentIndex(self.spans.findText(names[0]) if names else -1)

    def show_at_least(self, span_s: float) -> None:
        """Suit the span to a rig's pace."""
        self.set_span(
            min((s for s in _SPANS_S.values() if s >= max(span_s, _FIRST_SPAN_S)), default=math.inf)
        )

    def zoom(self, factor: float) -> None:
        """Round the event that is pointed out, if it is in view."""
        start_s, end_s = self.range_s
        self._limit_span(factor * (end_s - start_s))
        if self._picked_s is not None and start_s <= self._picked_s <= end_s:
            self._start_s = self._picked_s - factor * (end_s - start_s) / 2

    def reset_view(self) -> None:
        """Back to the latest samples of a run, or to the whole of a file."""
        self.freeze.setChecked(False)
        if not self.live:
            self.set_span(math.inf)

    def point_out(self, time_s: float | None) -> None:
        """Mark an event's time, and bring it into view unless the view is following the run."""
        self._picked_s = time_s
        if time_s is not None and not self.following and not 0 < time_s - self._start_s < self.span_s:
            self._start_s = time_s - self.span_s / 2
            if time_s > self._extent_s[1]:
                self._hold(self.live)  # it came after the freeze

    def refresh(self) -> None:
        if not self.isVisible():
            return
        first_s, last_s = self._extent_s
        span_s = self.span_s if math.isfinite(self.span_s) else last_s - first_s or 1.0
        latest_start_s = max(first_s, last_s - span_s)
        self._start_s = latest_start_s if self.following else min(max(self._start_s, first_s), latest_start_s)
        self._place_scroll_bar(first_s, last_s, span_s)
        pixels = max(round(self.chart.width() * self.devicePixelRatioF()), 100)
        # Times count in pixels, so a view of hours is drawn again only every few seconds.
        state = (
            [round(pixels * time_s / span_s) for time_s in (self._start_s, last_s)],
            round(pixels * math.log(span_s)),
            (self._events.revision, self._picked_s, self.marks, len(self._thresholds)),
            (self._modes_on_show, self.unit.currentText()),
        )
        if state != self._drawn:
            self._drawn = state
            self.chart.show_picture(self._picture((self._start_s, self._start_s + span_s), pixels))

    def show_reading(self, mode: int) -> None:
        """Put the latest estimate in figures above the plot."""
        text = ""
        if self.live and (span_s := self.history.span_s):
            trace = self.history.view(span_s[1], span_s[1], 1)
            if trace.time_s.size and math.isfinite(estimate_hz := trace.estimate_hz[mode, -1]):
                text = format_measured(estimate_hz, trace.sigma_hz[mode, -1]) + " Hz"
        self.readout.setText(text)

    @property
    def _modes_on_show(self) -> Sequence[int]:
        return range(len(self._origins_hz)) if self.all_modes.isChecked() else [self.mode.currentIndex()]

    @property
    def _extent_s(self) -> Range:
        return self._run_s or self._shown.span_s or (0.0, 0.0)

    def _picture(self, range_s: Range, bins: int) -> Picture:
        trace, modes = self._shown.view(*range_s, bins), self._modes_on_show
        times_s = self._events.times_s
        times_s = times_s[times_s.searchsorted(range_s[0]) : times_s.searchsorted(range_s[1], "right")]
        onsets = Curve("Event", "good", times_s, times_s, style="ticks")
        shown = [self._frequency_lane(trace, mode, onsets, max(5 / len(modes), 1.6)) for mode in modes]
        shown.append(lanes.statistic_lane(trace, self._thresholds, range_s[1]))
        is_log = np.isfinite(trace.reading_hz).any() and not np.isfinite(trace.drive_hz).any()
        if not is_log:
            shown.append(lanes.phase_lane(trace, modes))
        picked = [] if self._picked_s is None else [Mark(self._picked_s, "", "text")]
        return Picture(range_s, shown, [*self.marks, *picked])

    def _frequency_lane(self, trace: Trace, mode: int, onsets: Curve, height: float) -> Lane:
        origin_hz = self._origins_hz[mode] = lanes.round_origin(trace, mode, self._origins_hz[mode])
        label = f"f{mode + 1}".translate(_SUBSCRIPTS) if len(self._origins_hz) > 1 else "f"
        if origin_hz and math.isfinite(origin_hz):
            label += f" {'−' if origin_hz > 0 else '+'} {format_quantity(abs(origin_hz), 'Hz', 13)}"
        # A log of frequency offsets has no resonance to divide by.
        relative = self.unit.currentText() == "ppm" and origin_hz > 0
        curves = lanes.frequency_curves(trace, mode, 0.0, origin_hz, 1e6 / origin_hz if relative else 1.0)
        return Lane(label, "ppm" if relative else "Hz", [*curves, onsets], height)

    def _hold(self, frozen: bool) -> None:
        """A live history forgets detail as it grows, so a frozen view draws from a copy."""
        self._shown, self._drawn = self.history.frozen() if frozen else self.history, None

    def _place_scroll_bar(self, first_s: float, last_s: float, span_s: float) -> None:
        self.scroll_bar.setVisible(not self.following)
        if not self.following and not self.scroll_bar.isSliderDown():
            steps_per_s = _SCROLL_STEPS / max(last_s - first_s, span_s)
            page = max(round(span_s * steps_per_s), 10)
            self.scroll_bar.setRange(0, _SCROLL_STEPS - page)
            self.scroll_bar.setPageStep(page)
            self.scroll_bar.setSingleStep(page // 10)
            self.scroll_bar.setValue(round((self._start_s - first_s) * steps_per_s))

    def _scrolled(self) -> None:
        first_s, last_s = self._extent_s
        self._start_s = first_s + (last_s - first_s) * self.scroll_bar.sliderPosition() / _SCROLL_STEPS

    def _zoomed(self, start_s: float, end_s: float) -> None:
        self._limit_span(end_s - start_s)
        self._start_s = start_s
        self.refresh()

    def _dragged(self, start_s: float, _: float) -> None:
        """A drag leaves the live edge. The wheel alone does not."""
        self.freeze.setChecked(self.live)
        self._start_s = start_s

    def _limit_span(self, span_s: float) -> None:
        first_s, last_s = self._extent_s
        whole = not self.live and span_s >= (last_s - first_s) * 0.999
        self.set_span(math.inf if whole else min(max(span_s, 1e-5), 1e7))

    def _clicked(self, time_s: float, near_s: float) -> None:
        distances_s = np.abs(self._events.times_s - time_s)
        if distances_s.size and distances_s.min() < near_s:
            self.picked.emit(self._events.shown[int(distances_s.argmin())].key)
